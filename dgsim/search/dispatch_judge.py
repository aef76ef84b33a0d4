"""Solving candidate plans whose turbines are switched."""

from __future__ import annotations

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.case import Case
from dgsim.assess.economics import present_price
from dgsim.assess.operation.control import REVERSE_KW, TOLERANCE
from dgsim.assess.operation.hours import run_hours
from dgsim.assess.plan import Plan
from dgsim.engine.sweep import LOSS_KW, METRICS, SOURCE_KW, Sweep, solve_effort
from dgsim.search.evaluator import Judge, Trial
from dgsim.states.reduction import keep_moments

_ALL_DAYS = 30  # up to this many, every day guides the search
_TRIALS_PER_HOUR = 10


class DispatchJudge(Judge):
    """Tries each plan with its dispatch, on every day or on some that stand for all."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        states, days = case.states, len(case.states) // 24
        self._every_day = days <= _ALL_DAYS
        chosen, hours = np.arange(days), states.hours[::24]
        if not self._every_day:
            price = (
                present_price(case.study.economics, states)
                if case.study.search.objective == "npv" and case.study.economics
                else 1.0
            )
            daily = [(column * price).reshape(days, 24).mean(axis=1) for column in (states.load, *states.output.T)]
            chosen, hours = keep_moments(np.column_stack(daily), hours, 5 if len(daily) == 2 else 3)
        self.rows = (24 * chosen[:, None] + np.arange(24)).ravel()
        self.hours = np.repeat(hours, 24) * case.base.sweep.solved[self.rows]
        self.weights = case.weights(self.rows, self.hours)
        self.allowed: Floats = case.reversal.allowed[chosen]
        self._spans = case.year_spans() if self._every_day else [slice(24 * d, 24 * d + 24) for d in chosen.tolist()]
        self._in_order = False  # its own trials always are
        self.running_kw: dict[Plan, Floats] = {}

    @property
    def plan_effort(self) -> int:
        """What trying one plan costs."""
        return len(self.rows) * _TRIALS_PER_HOUR * (100 + solve_effort(self.case.network))

    def _solve(self, trial: Trial) -> None:
        case = self.case
        outcome = run_hours(case, trial.plan, self._spans, case.ceilings)
        solved = outcome.sweep
        self.effort += self.plan_effort
        self.running_kw[trial.plan] = outcome.power.real
        trial.excess = float((solved.peak - case.ceilings).max()) - TOLERANCE
        reversed_hours = (solved.figures[:, SOURCE_KW] < REVERSE_KW).reshape(-1, 24).sum(axis=1)
        if (reversed_hours > self.allowed).any() or not solved.solved[self.hours > 0].all():
            trial.excess = max(trial.excess, TOLERANCE)
        trial.value = float(np.nansum(self.weights * solved.figures[:, :METRICS])) + case.cost(trial.plan)
        trial.loss_mwh = float(np.nansum(self.hours * solved.figures[:, LOSS_KW])) / 1000
        if self._every_day and trial.feasible:
            trial.outcome = outcome

    def _learn(self, plan: Plan, solved: Sweep) -> None:
        """The dispatcher already does all that can be done, so a plan that fails is simply dropped."""
