"""Solving candidate plans in OpenDSS. Every search method asks here, and only here is a plan accepted.

A plan is tried on the few guide states. The best is then confirmed on all the states behind the
reported figures, and any state that it fails there joins the guide states.
"""

from __future__ import annotations

import copy
import heapq
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess import limits
from dgsim.assess.case import Case
from dgsim.assess.operation.control import REVERSE_KW, TOLERANCE
from dgsim.assess.operation.hours import Outcome, run_hours
from dgsim.assess.plan import Plan, available_kw, batch_of
from dgsim.engine.sweep import EXCESS, LOSS_KW, METRICS, SOURCE_KW, Sweep, row_weights, solve_effort, sweep

REVERSE = -1  # in place of a row: the source's flow
NO_SOLUTION = -2
BUDGET = 20_000_000  # of solve_effort: what a search may spend on plans that it only doubts

_PLAN_EFFORT = 1500
_ALL_WATCHED = 12
_LEARNED_AT_ONCE = 8
_MAX_FAILED_SWEEPS = 8
_MARGIN_PU = 3e-4


class OutOfTime(Exception):
    """The search's time limit has passed."""


@dataclass
class Trial:
    """A plan as OpenDSS found it."""

    plan: Plan
    value: float = math.inf  # the objective over the guide states, as it is minimised
    loss_mwh: float = math.nan
    excess: float = -math.inf  # past the nearest limit; zero or less is feasible
    state: int = 0  # where, as a row of the case's states
    row: int = NO_SOLUTION
    lessons: int = 0  # how many times the guide states had changed when it was tried
    outcome: Outcome | None = None  # once confirmed

    @property
    def feasible(self) -> bool:
        """Whether it kept every limit wherever it was tried."""
        return self.excess <= 0 and self.value < math.inf


class Judge:
    """Tries plans, and remembers them."""

    def __init__(self, case: Case) -> None:
        self.case = case
        selection, base = case.selection, case.base.sweep
        solved = base.solved[selection.guide]
        self.rows: Ints = selection.guide[solved]
        hours = selection.guide_hours[solved]
        self.hours: Floats = hours * selection.guide_hours.sum() / hours.sum()
        self.weights = case.weights(self.rows, self.hours)
        few = len(self.rows) <= _ALL_WATCHED
        self.watched = set((self.rows if few else np.intersect1d(selection.corners, self.rows)).tolist())
        allowed = case.reversal.allowed
        self.forward = (
            allowed[np.arange(len(case.states)) // 24] if case.hourly else allowed.repeat(len(case.states))
        ) == 0
        # A search stays inside the limits as written; the tolerance is only for rows that start at theirs.
        self._start = np.where(base.peak <= case.ceilings + TOLERANCE, base.peak, -np.inf)
        self.ceilings = np.maximum(case.ceilings, np.minimum(self._start, case.ceilings) + TOLERANCE)
        self.trials: dict[Plan, Trial] = {}
        self._leaders: list[tuple[float, int, Trial]] = []
        self._order = itertools.count()
        remembers = case.hourly and case.network.remembers
        self._in_order = remembers and len(case.states) * solve_effort(case.network) < BUDGET / 100
        self.effort = 0
        self.lessons = 0
        self.deadline = math.inf
        self.reverse_hours_assigned = False
        self.cut_short = ""  # why the winner may not be the method's best
        self._suspect: int | None = None
        self._failed_sweeps = 0
        # Among discrete plans a margin could shut out the best one, so cheap sweeps are simply repeated.
        affordable = BUDGET // (_PLAN_EFFORT + len(case.states) * solve_effort(case.network))
        self._patient = affordable > 2 * _MAX_FAILED_SWEEPS and all(r.unit_kw for r in case.study.resource)
        self._max_failures = min(affordable, 60) if self._patient else _MAX_FAILED_SWEEPS

    @property
    def _no_worse(self) -> bool:
        return self.case.study.limits.existing == "no-worse"

    def aims(self) -> Floats:
        """Return what a model should hold each row to: just inside its limit, but not below where it starts."""
        inside = self.ceilings - 3e-6 / row_weights(self.case.network)
        return np.maximum(inside, np.minimum(self._start + TOLERANCE / 2, self.ceilings))

    @property
    def plan_effort(self) -> int:
        """What trying one plan costs."""
        return _PLAN_EFFORT + len(self.case.states if self._in_order else self.rows) * solve_effort(self.case.network)

    @property
    def loss_value(self) -> float:
        """What the base case's loss is worth in the objective: the scale of every doubt about it."""
        figures = self.case.base.sweep.figures[self.rows]
        own = np.abs(self.weights[:, :SOURCE_KW] * figures[:, :SOURCE_KW]).sum()
        return float(own + np.abs(self.weights[:, SOURCE_KW]) @ figures[:, LOSS_KW]) or 1e-9

    def check_time(self) -> None:
        """Raise OutOfTime once the limit has passed."""
        if time.perf_counter() > self.deadline:
            raise OutOfTime

    def trial(self, plan: Plan) -> Trial:
        """Return how a plan fares on the guide states."""
        known = self.trials.get(plan)
        if known is not None and (known.lessons == self.lessons or known.outcome or not known.feasible):
            return known
        if plan:
            self.check_time()
        trial = Trial(plan, lessons=self.lessons)
        broken = limits.broken_caps(plan, self.case.caps)
        if broken:
            trial.excess = 0.1 * max(abs(b.value - b.bound) / max(b.value, b.bound) for b in broken)
        else:
            (self._solve_in_order if self._in_order else self._solve)(trial)
            self.case.progress("Searching", len(self.trials), 0)
        self.add(trial)
        return trial

    def _solve(self, trial: Trial) -> None:
        case = self.case
        places = np.arange(len(self.rows))
        # Most plans that fail do so where the last one did.
        first = places[self.rows == self._suspect] if len(places) > 2 else places[:0]
        figures = np.empty((len(places), METRICS))
        self.effort += _PLAN_EFFORT
        for part in (first, np.setdiff1d(places, first)) if len(first) else (places,):
            rows = self.rows[part]
            batch = batch_of(trial.plan, case.study.resource, case.states.take(rows))
            solved = sweep(case.pool, case.network, batch, self.ceilings, peaks=False)
            self.effort += len(rows) * solve_effort(case.network)
            figures[part] = solved.figures[:, :METRICS]
            if not self._note_worst(trial, rows, solved):
                return
        trial.value = float((self.weights * figures).sum()) + case.cost(trial.plan)
        trial.loss_mwh = float(self.hours @ figures[:, LOSS_KW]) / 1000

    def _solve_in_order(self, trial: Trial) -> None:
        """Try a plan on all the hours, since its taps in one depend on the hours before."""
        case = self.case
        solved = run_hours(case, trial.plan, case.year_spans(), self.ceilings).sweep
        self.effort += self.plan_effort
        if self._note_worst(trial, np.arange(len(case.states)), solved):
            trial.value = case.value(trial.plan, solved)
            trial.loss_mwh = float(np.nansum(case.hours_of(solved) * solved.figures[:, LOSS_KW])) / 1000

    def _note_worst(self, trial: Trial, rows: Ints, solved: Sweep) -> bool:
        """Note where some states come nearest to a limit, and say whether they keep them all."""
        reverse = np.where(self.forward[rows], self.reverse_excess(solved.figures[:, SOURCE_KW]), -np.inf)
        excess = np.where(solved.solved, np.maximum(solved.figures[:, EXCESS], reverse), np.inf)
        excess[~self.case.base.sweep.solved[rows]] = -np.inf
        worst = int(excess.argmax())
        if excess[worst] > trial.excess:
            trial.excess, trial.state = float(excess[worst]), int(rows[worst])
            trial.row = REVERSE if reverse[worst] == excess[worst] else int(solved.worst_row[worst])
            trial.row = trial.row if solved.solved[worst] else NO_SOLUTION
        # Solved out of order, an hour of the bare feeder may differ from the base case, which is feasible.
        if self.case.hourly and self._no_worse and not trial.plan:
            trial.excess = min(trial.excess, 0)
        if trial.excess > 0:
            self._suspect = trial.state
            self.watched.add(trial.state)
        return trial.excess <= 0

    def reverse_excess(self, source_kw: Floats | float) -> Floats:
        """Return how far reversed the source is, on the scale of the other limits."""
        return np.asarray(np.asarray(REVERSE_KW - np.asarray(source_kw)) * self.reverse_weight)

    @property
    def reverse_weight(self) -> float:
        """What one kW of reverse flow counts as."""
        return 0.1 / max(self.case.network.load_kw, 1)

    def ranked(self) -> list[Trial]:
        """Return the feasible trials, the best first."""
        return sorted((trial for trial in self.trials.values() if trial.feasible), key=lambda trial: trial.value)

    def best(self) -> Trial | None:
        """Return the best plan that holds on the guide states as they now are."""
        while self._leaders:
            trial = self._leaders[0][2]
            if trial.feasible and self.trial(trial.plan) is trial:
                return trial
            self._leaders = [entry for entry in self._leaders if entry[2] is not trial]
            heapq.heapify(self._leaders)
        return None

    def add(self, trial: Trial) -> None:
        """Remember a plan that has been solved."""
        self.trials[trial.plan] = trial
        if trial.feasible:
            heapq.heappush(self._leaders, (trial.value, next(self._order), trial))

    def best_value(self) -> float:
        """Return the value to beat."""
        best = self.best()
        return math.inf if best is None else best.value

    def confirm(self, trial: Trial) -> bool:
        """Solve a plan on all the states. If it fails, learn from that."""
        if trial.outcome is not None:
            return True
        case = self.case
        solved = self._near_its_worst(trial)
        if solved is None:
            outcome = case.assess(trial.plan, stage="Checking the best plan in every state")
            if not case.violations(outcome):
                trial.outcome = outcome
                return True
            solved = outcome.sweep
        trial.excess = max(float(np.nanmax(solved.figures[:, EXCESS], initial=0)), TOLERANCE)
        self._failed_sweeps += 1
        self._learn(trial.plan, solved)
        return False

    def _near_its_worst(self, trial: Trial) -> Sweep | None:
        """Before a long sweep, solve the states most like the plan's worst. Return them if one fails."""
        case = self.case
        if case.hourly or trial.excess < -0.01 or len(case.states) * solve_effort(case.network) < BUDGET / 4:
            return None
        points = case.states.coordinates()
        distance = np.abs((points - points[trial.state]) / np.maximum(np.ptp(points, axis=0), 1e-9)).sum(axis=1)
        rows = np.argsort(distance + 1e6 * ~case.base.sweep.solved, kind="stable")[: len(points) // 12]
        batch = batch_of(trial.plan, case.study.resource, case.states.take(rows))
        solved = sweep(case.pool, case.network, batch, case.ceilings)
        if solved.solved.all() and not len(limits.broken_rows(solved, case.ceilings)):
            return None
        # The other states are filled in from the base case, which teaches nothing new.
        whole = copy.deepcopy(case.base.sweep)
        whole.status[rows], whole.figures[rows] = solved.status, solved.figures
        return replace(whole, peak=solved.peak, peak_state=rows[solved.peak_state])

    def _learn(self, plan: Plan, solved: Sweep) -> None:
        case = self.case
        broken = limits.broken_rows(solved, case.ceilings)
        excess = (solved.peak - case.ceilings)[broken]
        worst_first = solved.peak_state[broken[np.argsort(-excess * row_weights(case.network)[broken])]]
        surplus = self._assign_reverse_hours(plan, solved)
        failed = np.flatnonzero(~solved.solved & case.base.sweep.solved)
        groups = (list(dict.fromkeys(worst_first.tolist())), surplus.tolist(), failed.tolist())
        states = np.array([s for group in groups for s in group[:_LEARNED_AT_ONCE]], dtype=np.int64)
        states = states[case.base.sweep.solved[states]]
        new = np.setdiff1d(states, self.rows)
        self.rows = np.concatenate([self.rows, new])
        self.hours = np.concatenate([self.hours, np.zeros(len(new))])
        self.weights = np.concatenate([self.weights, np.zeros((len(new), METRICS))])
        self.watched.update(states.tolist())
        self._suspect = int(states[0]) if len(states) else None
        # An hour's taps depend on the hours before it, and with tap steps each plan fails somewhere
        # new. Either way the state alone does not teach enough, so the rows get a margin too.
        repeated = self._failed_sweeps > (self._max_failures // 2 if self._patient else 1)
        if case.network.steps and not self._in_order and (case.hourly or repeated):
            margin = 1.2 * excess + _MARGIN_PU * (self._failed_sweeps - 1) / row_weights(case.network)[broken]
            # The bare feeder must stay feasible, or there would be nothing to fall back on.
            self.ceilings[broken] = np.maximum(self.ceilings[broken] - margin, self._start[broken] + TOLERANCE)
        self.lessons += 1

    def _assign_reverse_hours(self, plan: Plan, solved: Sweep) -> Ints:
        """If a plan reverses for too long, decide which states must flow forward. Return the first of them."""
        reversal = self.case.reversal
        surplus = reversal.surplus(solved)
        if not len(surplus) or not reversal.allowed.any():
            return surplus
        # An oversized plan reverses deepest in other states than those that a smaller one reverses in.
        held = reversal.held_forward(available_kw(plan, self.case.states).sum(axis=1))
        settled = self.forward[held].all() or self._failed_sweeps > 3
        if not settled:
            self.forward[:] = False
            self.trials = {key: trial for key, trial in self.trials.items() if trial.row != REVERSE or trial.feasible}
        self.reverse_hours_assigned = True
        chosen = surplus if settled else held
        self.forward[chosen] = True
        return chosen

    def conclude(self, search_again: Callable[[], None], shrink: Callable[[Plan, float], Plan]) -> Trial | None:
        """Return the best plan that holds in every state, searching again while a final sweep fails."""
        reason = "its best plans kept failing in states outside the guide set, so the last was scaled down"
        for _ in range(self._max_failures):
            best = self._best_in_any_time()
            if best is None:
                return None
            if self.confirm(best):
                return self._best_of_near(best)
            try:
                self.check_time()
                # It failed narrowly, so a little less of it is likely to be as good as any other plan.
                smaller = (self.trial(shrink(best.plan, factor)) for factor in (0.99, 0.97, 0.93, 0.85))
                next((trial for trial in smaller if trial.feasible), None)
                search_again()
            except OutOfTime:
                reason = "the time limit was reached"
                break
        self.deadline, self.cut_short = math.inf, reason
        best = self.best()
        if best is not None:
            for factor in (1, 0.95, 0.85, 0.7, 0.5, 0.25, 0):
                trial = self.trial(shrink(best.plan, factor))
                if trial.feasible and self.confirm(trial):
                    return self._best_of_near(trial)
        return None

    def _best_in_any_time(self) -> Trial | None:
        deadline, self.deadline = self.deadline, math.inf
        best = self.best()
        self.deadline = deadline
        return best

    def _best_of_near(self, winner: Trial) -> Trial:
        """Let all the states decide between plans that the guide states can hardly tell apart."""
        case = self.case
        if len(self.rows) < len(case.states) and winner.outcome is not None:
            error = abs(case.value(winner.plan, winner.outcome.sweep) - winner.value)
            jumpy = case.network.steps and error > 1e-7 * self.loss_value
            margin = max(3 * error, self.loss_value * 5e-3 * jumpy)
            affordable = BUDGET // 2 // (_PLAN_EFFORT + len(case.states) * solve_effort(case.network))
            near = [trial for trial in self.ranked() if trial.value < winner.value + margin and trial is not winner]
            for trial in near[: min(affordable, 40 if jumpy else 3)]:
                if time.perf_counter() < self.deadline:
                    self.confirm(trial)
        confirmed = [(case.value(t.plan, t.outcome.sweep), t) for t in self.ranked() if t.outcome is not None]
        return min(confirmed, key=lambda pair: pair[0])[1]
