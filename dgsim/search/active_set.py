"""The states in which plans are tried, and the bounds that they are held to there.

A search starts with the guide states. Whenever its best plan fails in another state, that state joins them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import REVERSE_KW, TOLERANCE
from dgsim.assess.plan import Plan, offered_kw
from dgsim.assess.selection import with_idle
from dgsim.engine.figures import LOSS_KW, METRICS, SOURCE_KW, Sweep
from dgsim.search.options import Options
from dgsim.states.reduction import keep_moments_by_region


class ActiveSet:
    """`states` are indices into the case's states. Those that joined for a limit stand for no hours."""

    def __init__(self, case: Case, options: Options, states: Ints, hours: Floats) -> None:
        self._case, self._options = case, options
        self.states, self.hours = states, hours
        self.weights = case.weights(states, hours)
        self.watched = set(np.intersect1d(case.selection.corners, states).tolist())  # the surrogate has their limits
        rules = case.constraints
        self.forward = rules.reverse.never()  # by state: the source may not reverse
        self.reverse_hours_assigned = False
        self.revision = 0  # a trial from an earlier one must be repeated
        # A search stays inside the bounds; the tolerance is only for constraints that start at theirs.
        start = rules.base.outside.excess
        at_bound = (start > -TOLERANCE) & (rules.bounds.no_worse | (start <= TOLERANCE))
        self.bounds = replace(rules.bounds, margin=np.where(at_bound, -TOLERANCE, 0.0))

    @classmethod
    def of_guide_states(cls, case: Case, options: Options) -> ActiveSet:
        """Return the set that a search starts with: the guide states that have a solution."""
        guide, every = case.selection.guide, case.selection.guide_hours
        if case.export_is_priced:  # a few moments say little of how much flows back
            states, factor = case.states, case.objective.worth_of_energy(case.states)
            premium = case.objective.export_premium(states) / np.maximum(states.hours, 1e-12)
            table = np.column_stack([states.coordinates(), premium])
            rows, hours = np.arange(len(states)), states.hours
            if len(rows) > options.export_states:
                rows, hours = keep_moments_by_region(table, hours, options.export_states, factor)
            guide, every = with_idle(rows, hours, guide)
        solved = case.base.sweep.solved[guide]
        active = cls(case, options, guide[solved], every[solved] * every.sum() / every[solved].sum())
        if case.objective.only_costs:
            active.extend(case.unplanned.sweep, case.constraints.reverse.surplus(case.unplanned.sweep))
        return active

    @property
    def loss_value(self) -> float:
        """What the base case's loss is worth in the objective: the scale of every error in it."""
        figures = self._case.base.sweep.figures[self.states]
        own = np.abs(self.weights[:, :SOURCE_KW] * figures[:, :SOURCE_KW]).sum()
        return float(own + np.abs(self.weights[:, SOURCE_KW]) @ figures[:, LOSS_KW]) or 1e-9

    def targets(self, state: int) -> Floats:
        """Return what a surrogate should hold each constraint to: just inside its bound, but not below its start."""
        upper, every = self.bounds.upper(state), np.arange(len(self.bounds.written))
        start = self._case.constraints.base_value(np.full(len(every), state), every)
        inside = upper - self._options.inside_pu / self.bounds.weights
        return np.maximum(inside, np.where(start <= upper, np.minimum(start + TOLERANCE / 2, upper), -np.inf))

    @property
    def reverse_weight(self) -> float:
        """What one kW of reverse flow counts as, in pu."""
        return self._options.reverse_pu / max(self._case.network.gross_load_kw, 1)

    def reverse_excess(self, source_kw: Floats | float) -> Floats:
        """Return how far reversed the source is, on the scale of the other limits."""
        return np.asarray((REVERSE_KW - np.asarray(source_kw)) * self.reverse_weight)

    def extend(self, solved: Sweep, reversing: Ints) -> None:
        """Add the states in which a sweep breaks a limit, reverses or has no solution."""
        rules = self._case.constraints
        worst_first = rules.decisive(solved).state[rules.broken(solved)]
        causes = (list(dict.fromkeys(worst_first.tolist())), reversing.tolist(), rules.unsolved(solved).tolist())
        states = np.array([s for cause in causes for s in cause[: self._options.states_added]], dtype=np.int64)
        states = states[rules.base.solved[states]]
        new = np.setdiff1d(states, self.states)
        self.states = np.concatenate([self.states, new])
        self.hours = np.concatenate([self.hours, np.zeros(len(new))])
        self.weights = np.concatenate([self.weights, np.zeros((len(new), METRICS))])
        self.watched.update(states.tolist())
        self.revision += 1

    def tighten(self, plan: Plan, solved: Sweep, failures: int) -> None:
        """Lower the bounds that a plan broke in a sweep until it breaks them here too, where its taps may differ."""
        case, options, rules = self._case, self._options, self._case.constraints
        broken, margin = rules.broken(solved), self.bounds.margin
        assert margin is not None
        here = rules.decisive(case.try_states(plan, self.bounds, self.states, peaks=True)).excess[broken]
        wanted = options.tighten_by * rules.decisive(solved).excess[broken] - here
        wanted += options.tighten_more_pu * (failures - 1) / self.bounds.weights[broken]
        # The feeder as it stands must stay inside, or there would be nothing to fall back on.
        room = -rules.base.outside.excess[broken]
        room = np.maximum(room, self.bounds.no_worse * case.leeway.allowance_pu / self.bounds.weights[broken])
        room = np.where(
            self.bounds.no_worse | (rules.base.outside.excess[broken] <= TOLERANCE), room - TOLERANCE, np.inf
        )
        margin = margin.copy()
        margin[broken] = np.maximum(margin[broken], np.minimum(wanted, room))
        self.bounds = replace(self.bounds, margin=margin)

    def assign_reverse_hours(self, plan: Plan, solved: Sweep, failures: int) -> tuple[Ints, bool]:
        """If a plan reverses for too long, decide which states must flow forward.

        Return those, the first to reverse leading, and whether they replace an earlier choice.
        """
        reverse = self._case.constraints.reverse
        surplus = reverse.surplus(solved)
        if not len(surplus) or not reverse.allowed.any():
            return surplus, False
        # An oversized plan reverses deepest in other states than those that a smaller one reverses in.
        held = reverse.held_forward(offered_kw(plan, self._case.devices, self._case.states).sum(axis=1))
        settled = self.forward[held].all() or failures > self._options.reassign_reverse_hours
        if not settled:
            self.forward[:] = False
        self.reverse_hours_assigned = True
        chosen = surplus if settled else held
        self.forward[chosen] = True
        return chosen, not settled
