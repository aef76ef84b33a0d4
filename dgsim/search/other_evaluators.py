"""Evaluators for plans that the guide states alone cannot judge, and the choice among them."""

from __future__ import annotations

import math

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.constraints.bounds import REVERSE_KW, TOLERANCE
from dgsim.assess.plan import Plan
from dgsim.assess.solver import Outcome
from dgsim.engine.figures import EXCESS, SOURCE_KW, Sweep
from dgsim.search.active_set import ActiveSet
from dgsim.search.evaluator import PlanEvaluator, Trial
from dgsim.search.problem import Clock, Problem
from dgsim.search.storage_evaluator import StorageEvaluator
from dgsim.states.reduction import keep_moments


def evaluator_for(problem: Problem, clock: Clock) -> PlanEvaluator:
    """Return the evaluator for the study's own objective, with any batteries dispatched."""
    stores = any(device.stores for device in problem.case.devices)
    return (StorageEvaluator if stores else steady_evaluator)(problem, clock)


def steady_evaluator(problem: Problem, clock: Clock) -> PlanEvaluator:
    """Return the evaluator for plans that give all they can, on the study's own objective."""
    case, options = problem.case, problem.options
    cheap = len(case.states) * case.solver.effort < options.budget / options.in_order_plans
    in_order = cheap and (case.solver.carries_controls or (case.solver.in_time_order and case.network.remembers))
    return (InOrderEvaluator if in_order else PlanEvaluator)(problem, clock)


class InOrderEvaluator(PlanEvaluator):
    """Tries each plan on all the states in their order, since its taps in one depend on those before."""

    tries_every_state = True

    @property
    def plan_effort(self) -> int:
        return self.sweep_effort

    def _solve(self, trial: Trial) -> None:
        case = self.case
        solved = case.solver.solve(trial.plan, self.active.bounds, peaks=False, reverse=case.constraints.reverse).sweep
        self.effort += self.plan_effort
        if self._note_worst(trial, np.arange(len(case.states)), solved):
            trial.value, trial.loss_mwh = case.value(trial.plan, solved), case.loss_mwh(solved)


class OwnObjectiveEvaluator(PlanEvaluator):
    """Solves each plan in every state, and asks the user's function what it is worth."""

    tries_every_state = True
    caveat = ""
    scale = 0.0  # its units are unknown
    has_surrogate = False

    def try_no_plan(self) -> None:
        """The user's function need not be defined for it."""

    def final_value(self, outcome: Outcome) -> float:
        assert self.problem.own_objective is not None
        if outcome.plan in self.trials:
            return self.trials[outcome.plan].value
        return self.problem.own_objective(outcome) if outcome.plan else math.nan

    def _solve(self, trial: Trial) -> None:
        assert self.problem.own_objective is not None
        outcome = self.case.assess(trial.plan, stage="")
        trial.excess = 0.0
        if self.case.violations(outcome):
            trial.excess = float(np.nanmax(outcome.sweep.figures[:, EXCESS], initial=TOLERANCE))
        if outcome.sweep.solved.any():
            trial.value = self.problem.own_objective(outcome)


class DispatchEvaluator(PlanEvaluator):
    """Tries each plan with its turbines dispatched, on every day or on some that stand for all."""

    caveat = ""
    has_surrogate = False

    def __init__(self, problem: Problem, clock: Clock) -> None:
        case, options = problem.case, problem.options
        table, count = case.states, len(case.states) // 24
        days, hours = np.arange(count), table.hours[::24]
        self.tries_every_state = count <= options.all_days
        if not self.tries_every_state:
            worth = case.objective.worth_of_energy(table)
            daily = [(column * worth).reshape(count, 24).mean(axis=1) for column in (table.load, *table.output.T)]
            degree = options.day_moments if len(case.devices) == 1 else options.day_moments_if_mixed
            days, hours = keep_moments(np.column_stack(daily), hours, degree)
        states = (24 * days[:, None] + np.arange(24)).ravel()
        active = ActiveSet(case, options, states, np.repeat(hours, 24) * case.base.sweep.solved[states])
        super().__init__(problem, clock, active)
        self.reverse_hours: Floats = case.constraints.reverse.allowed[days]
        self.running_kw: dict[Plan, Floats] = {}

    @property
    def plan_effort(self) -> int:
        options = self.options
        return len(self.active.states) * options.dispatch_trials * (options.dispatch_overhead + self.case.solver.effort)

    def take_in(self, plan: Plan, solved: Sweep, failures: int) -> None:
        """The dispatcher already does all that can be done, so a plan that fails is simply dropped."""

    def _solve(self, trial: Trial) -> None:
        case, active, rules = self.case, self.active, self.case.constraints
        days = None if self.tries_every_state else active.states
        outcome = case.solver.solve(trial.plan, rules.bounds, days, reverse=rules.reverse)
        solved = outcome.sweep
        self.effort += self.plan_effort
        self.running_kw[trial.plan] = outcome.power.real
        trial.excess = float(rules.decisive(solved).excess.max()) - TOLERANCE
        reversed_hours = (solved.figures[:, SOURCE_KW] < REVERSE_KW).reshape(-1, 24).sum(axis=1)
        if (reversed_hours > self.reverse_hours).any() or not solved.solved[active.hours > 0].all():
            trial.excess = max(trial.excess, TOLERANCE)
        self._note_value(trial, solved, outcome.power)
        if self.tries_every_state and trial.feasible:
            trial.outcome = outcome
