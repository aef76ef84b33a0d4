"""Trying plans with batteries on a few days: those that stand for the horizon, and those that decide the limits."""

from __future__ import annotations

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.operation import days
from dgsim.assess.operation.batteries import hour_before
from dgsim.assess.operation.response import PU_PER_KW
from dgsim.assess.plan import Plan
from dgsim.assess.solver import Outcome
from dgsim.engine.figures import Sweep
from dgsim.search.active_set import ActiveSet
from dgsim.search.evaluator import PlanEvaluator, Trial
from dgsim.search.problem import Clock, Problem


class StorageEvaluator(PlanEvaluator):
    """A battery ends each of the `cycles` as it began it. The deciding ones stand for no hours."""

    has_surrogate = False
    guides_tell_gains = True

    def __init__(self, problem: Problem, clock: Clock) -> None:
        case = problem.case
        self.case, self.options = case, problem.options
        standing, hours = days.representative_days(case)
        if case.objective.only_costs and len(standing) > 1:  # then the objective needs none
            standing, hours = standing[:0], hours[:0]
        self._standing = [(days.around(case, day, 0), each) for day, each in zip(standing.tolist(), hours, strict=True)]
        broken = days.breaches(case, case.unplanned.sweep, np.arange(len(case.states))) * bool(
            case.violations(case.unplanned)
        )
        # A battery that must relieve a day may have to charge on the one before.
        self._reach = dict.fromkeys(days.extreme_days(case), 0) | dict.fromkeys(days.worst_days(broken, 2), 1)
        self.running_kw: dict[Plan, Floats] = {}
        self._solved: dict[Plan, Outcome] = {}
        super().__init__(problem, clock, self._active_set())

    def _active_set(self) -> ActiveSet:
        runs = {run.tobytes(): (run, 0.0) for run in (days.around(self.case, *each) for each in self._reach.items())}
        runs |= {run.tobytes(): (run, hours) for run, hours in self._standing}
        self.cycles: list[Ints] = [run for run, _ in runs.values()]
        states, hours = np.concatenate(self.cycles), np.concatenate([np.full(len(r), h) for r, h in runs.values()])
        self.tries_every_state = np.array_equal(states, np.arange(len(self.case.states)))
        self.before = hour_before([len(run) for run in self.cycles])
        self.running_kw.clear()
        self._solved.clear()
        return ActiveSet(self.case, self.options, states, hours * self.case.base.sweep.solved[states])

    @property
    def plan_effort(self) -> int:
        return self.options.storage_overhead + len(self.active.states) * self._hour_effort

    @property
    def sweep_effort(self) -> int:
        return self.options.storage_overhead + len(self.case.states) * self._hour_effort

    @property
    def _hour_effort(self) -> int:
        return self.options.storage_turns * (
            self.options.storage_hour + self.case.solver.effort // (1 + 3 * self.case.network.steps)
        )

    @property
    def caveat(self) -> str:
        switched = any(device.switched for device in self.case.devices)
        return "only plans that keep the limits with every turbine running were ranked" * switched

    def learn_from(self, other: PlanEvaluator) -> None:
        assert isinstance(other, StorageEvaluator)
        self._reach = dict(other._reach)
        self._active_set()
        super().learn_from(other)

    def solve_together(self, plans: list[Plan]) -> None:
        fresh = [p for p in dict.fromkeys(plans) if p not in self.running_kw and p not in self._solved]
        self._solved |= zip(fresh, days.through(self.case, fresh, self.cycles), strict=True)

    def power_kw(self, plan: Plan) -> Floats:
        if plan not in self.running_kw:
            self.aside(plan)
        return self.running_kw[plan]

    def take_in(self, plan: Plan, solved: Sweep, failures: int) -> None:
        """Add the days on which it failed. If one is there already, its neighbours must have mattered."""
        broken = days.breaches(self.case, solved, np.arange(len(self.case.states)))
        for day in days.worst_days(broken, self.options.days_added):
            self._reach[day] = 2 * self._reach[day] + 1 if day in self._reach else 0
        revision, self.active = self.active.revision, self._active_set()
        self.active.revision = revision + 1

    def _solve(self, trial: Trial) -> None:
        case, states = self.case, self.active.states
        outcome = self._solved.pop(trial.plan, None) or days.through(case, [trial.plan], self.cycles)[0]
        self.effort += self.plan_effort
        self.running_kw[trial.plan] = outcome.power.real
        trial.excess = float(days.breaches(case, outcome.sweep, states).max())
        if exports := case.broken_export_limits(outcome, states):
            trial.excess = max(trial.excess, TOLERANCE, PU_PER_KW * (exports[0].value - exports[0].bound))
        self._note_value(trial, outcome.sweep, outcome.power)
        if self.tries_every_state and trial.feasible:
            trial.outcome = outcome
