"""The one place where a plan is accepted: once it has held in every state behind the reported figures."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from enum import Enum

import numpy as np

from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.plan import total_kw
from dgsim.engine.figures import EXCESS
from dgsim.search.evaluator import PlanEvaluator, Trial
from dgsim.search.problem import OutOfTime


class Stop(Enum):
    """Why the winner may not be the method's best."""

    TIME_LIMIT = "the time limit was reached"
    KEPT_FAILING = "its best plans kept failing when they were checked in every state, so the last was scaled"


class Verifier:
    """Takes an evaluator's best plan through every state, and sends the search back to work if it fails."""

    def __init__(self, evaluator: PlanEvaluator) -> None:
        self._evaluator, self._case, self._options = evaluator, evaluator.case, evaluator.options
        self._space = evaluator.problem.space
        self.stopped: Stop | None = None
        self._failures = 0

    def winner(self, search_again: Callable[[], None]) -> Trial | None:
        """Return the best plan that holds in every state, with its outcome; None if there is none."""
        evaluator = self._evaluator
        with contextlib.suppress(OutOfTime):
            evaluator.try_no_plan()
        winner = self._first_to_hold(search_again)
        if winner is not None and self._is_noise(winner) and self.confirm(evaluator.trials[()]):
            return evaluator.trials[()]
        return winner and self._smallest_equal(winner)

    def confirm(self, trial: Trial) -> bool:
        """Solve a plan in every state. If it fails, the evaluator takes that in."""
        if trial.outcome is not None:
            return True
        outcome = self._case.assess(trial.plan, stage="Checking the best plan in every state")
        if not self._case.violations(outcome):
            trial.outcome = outcome
            return True
        solved = outcome.sweep
        trial.excess = max(float(np.nanmax(solved.figures[:, EXCESS], initial=0)), TOLERANCE)
        self._failures += 1
        self._evaluator.take_in(trial.plan, solved, self._failures)
        return False

    def _first_to_hold(self, search_again: Callable[[], None]) -> Trial | None:
        evaluator, clock = self._evaluator, self._evaluator.clock
        stopped = Stop.KEPT_FAILING
        for _ in range(self._options.failed_sweeps):
            with clock.lifted():
                best = evaluator.best()
            if best is None or self.confirm(best):
                return best
            try:
                clock.check()
                search_again()
            except OutOfTime:
                stopped = Stop.TIME_LIMIT
                break
        self.stopped = stopped
        with clock.lifted():
            best = evaluator.best()
            trims = self._options.last_raises if self._case.objective.only_costs else self._options.last_trims
            for factor in trims if best is not None else ():
                assert best is not None
                trial = evaluator.trial(self._space.scaled(best.plan, factor))
                if trial.feasible and self.confirm(trial):
                    return trial
        return None

    def _smallest_equal(self, winner: Trial) -> Trial:
        """Of the plans whose values differ only by noise, return the one with the fewest kW."""
        evaluator, options, case = self._evaluator, self._options, self._case
        assert winner.outcome is not None
        share = options.equal_share
        if case.network.steps and (base_mwh := case.loss_mwh(case.base.sweep)) > 0:
            share = options.equal_if_stepped * case.loss_mwh(winner.outcome.sweep) / base_mwh
        equal, best = share * evaluator.scale, evaluator.final_value(winner.outcome)
        less_kw = (1 - options.sliver) * total_kw(winner.plan)
        smaller = [t for t in evaluator.ranked() if t.value <= winner.value + equal and total_kw(t.plan) < less_kw]
        for trial in sorted(smaller, key=lambda trial: total_kw(trial.plan))[: options.equal_plans]:
            if self.confirm(trial) and trial.outcome and evaluator.final_value(trial.outcome) <= best + equal:
                return trial
        return winner

    def _is_noise(self, winner: Trial) -> bool:
        """Say whether a plan beats nothing only by the solver's noise, or by a sliver within a limit's tolerance."""
        nothing, space = self._evaluator.trials.get(()), self._space
        if not winner.plan or nothing is None or not nothing.feasible:
            return False
        least_kw = min(self._options.sliver * space.scale_kw, space.upper.min() / 2)
        sliver = total_kw(winner.plan) < least_kw and not space.discrete.any()
        return sliver or abs(nothing.value - winner.value) < self._options.equal_share * self._evaluator.scale
