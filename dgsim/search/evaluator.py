"""Trying candidate plans in OpenDSS. Every search method asks here; only the verifier accepts a plan."""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import dataclass

import numpy as np

from dgsim.arrays import Complexes, Floats, Ints
from dgsim.assess.constraints.caps import broken_caps
from dgsim.assess.plan import Plan, offered_kw
from dgsim.assess.solver import Outcome
from dgsim.engine.figures import EXCESS, LOSS_KW, METRICS, SOURCE_KW, Sweep
from dgsim.search.active_set import ActiveSet
from dgsim.search.problem import Clock, Problem

# In place of a constraint's index:
REVERSE = -1  # the source's flow
NO_SOLUTION = -2


@dataclass
class Trial:
    """A plan as OpenDSS found it."""

    plan: Plan
    value: float = math.inf  # the objective over the active set, as it is minimised
    loss_mwh: float = math.nan
    excess: float = -math.inf  # past the nearest bound; zero or less is feasible
    state: int = 0  # where, among the case's states
    constraint: int = NO_SOLUTION
    revision: int = 0  # of the active set, when it was tried
    outcome: Outcome | None = None  # once it has held in every state

    @property
    def feasible(self) -> bool:
        """Whether it kept every limit wherever it was tried."""
        return self.excess <= 0 and self.value < math.inf


class PlanEvaluator:
    """Tries plans on the active set, and remembers them. Subclasses try them in other ways."""

    has_surrogate = True  # the quadratic surrogate describes the values of its trials
    tries_every_state = False  # so that a trial's value is the plan's own
    guides_tell_gains = False  # what a plant adds may be estimated from trials, even where controls step

    def __init__(self, problem: Problem, clock: Clock, active: ActiveSet | None = None) -> None:
        self.problem, self.case, self.options, self.clock = problem, problem.case, problem.options, clock
        self.active = active or ActiveSet.of_guide_states(self.case, self.options)
        self.trials: dict[Plan, Trial] = {}
        self.effort = 0
        self._leaders: list[tuple[float, int, Trial]] = []
        self._order = itertools.count()

    @property
    def plan_effort(self) -> int:
        """What trying one plan costs."""
        return self.options.plan_overhead + len(self.active.states) * self.case.solver.effort

    @property
    def sweep_effort(self) -> int:
        """What solving one plan in every state costs."""
        return self.options.plan_overhead + len(self.case.states) * self.case.solver.effort

    @property
    def caveat(self) -> str:
        """What the plans tried here leave out, if anything."""
        if any(device.switched for device in self.case.devices):
            return "only plans that keep the limits with every turbine running were ranked"
        if self.active.reverse_hours_assigned and len(self.case.devices) > 1:
            return "reverse flow was allowed only in the hours that suit the best plan's mix of resources"
        return ""

    @property
    def scale(self) -> float:
        """What the base case's loss is worth in the objective, and so what its noise is a share of."""
        return self.active.loss_value

    def trial(self, plan: Plan) -> Trial:
        """Return how a plan fares."""
        known = self.trials.get(plan)
        if known is not None and (known.revision == self.active.revision or known.outcome or not known.feasible):
            return known
        if plan:
            self.clock.check()
        trial = Trial(plan, revision=self.active.revision)
        if broken := broken_caps(plan, self.case.caps):
            past = max(abs(cap.value - cap.bound) / max(cap.value, cap.bound) for cap in broken)
            trial.excess = self.options.cap_breach_pu * past
        else:
            self._solve(trial)
            self.case.progress("Searching", len(self.trials), 0)
        self.add(trial)
        return trial

    def aside(self, plan: Plan) -> Trial:
        """Solve a plan on the active set, without making it one of the search's plans."""
        trial = Trial(plan)
        self._solve(trial)
        return trial

    def solve_together(self, plans: list[Plan]) -> None:
        """Hear of plans that are about to be tried, in case the workers can share them."""

    def power_kw(self, plan: Plan) -> Floats:
        """Return what each plant gives in each state of the active set."""
        return offered_kw(plan, self.case.devices, self.case.states.take(self.active.states))

    def learn_from(self, other: PlanEvaluator) -> None:
        """Take over the active set and the trials of a search that differed only by its caps."""
        self.active = other.active
        for trial in other.trials.values():
            if not broken_caps(trial.plan, self.case.caps):
                self.add(trial)

    def try_no_plan(self) -> None:
        """Make sure that building nothing is among the plans."""
        self.trial(())

    def add(self, trial: Trial) -> None:
        """Remember a plan that has been solved."""
        self.trials[trial.plan] = trial
        if trial.feasible:
            heapq.heappush(self._leaders, (trial.value, next(self._order), trial))

    def ranked(self) -> list[Trial]:
        """Return the feasible trials, the best first."""
        return sorted((trial for trial in self.trials.values() if trial.feasible), key=lambda trial: trial.value)

    def best(self) -> Trial | None:
        """Return the best plan that holds on the active set as it now is."""
        while self._leaders:
            trial = self._leaders[0][2]
            if trial.feasible and self.trial(trial.plan) is trial:
                return trial
            self._leaders = [entry for entry in self._leaders if entry[2] is not trial]
            heapq.heapify(self._leaders)
        return None

    def best_value(self) -> float:
        """Return the value to beat."""
        best = self.best()
        return math.inf if best is None else best.value

    def final_value(self, outcome: Outcome) -> float:
        """Return the objective of a plan that has been solved in every state."""
        return self.case.value(outcome.plan, outcome.sweep, outcome.power)

    def take_in(self, plan: Plan, solved: Sweep, failures: int) -> None:
        """Change the active set so that a plan which failed in a sweep, and its like, fail here too."""
        reversing, anew = self.active.assign_reverse_hours(plan, solved, failures)
        if anew:
            self.trials = {key: t for key, t in self.trials.items() if t.constraint != REVERSE or t.feasible}
        self.active.extend(solved, reversing)
        # A state's taps may depend on the states before it, and with tap steps each plan fails somewhere new. Either
        # way the state alone does not tell enough.
        if self.case.network.steps and not self.tries_every_state:
            self.active.tighten(plan, solved, failures)

    def _solve(self, trial: Trial) -> None:
        active = self.active
        solved = self.case.try_states(trial.plan, active.bounds, active.states)
        self.effort += self.plan_effort
        if self._note_worst(trial, active.states, solved):
            self._note_value(trial, solved)

    def _note_value(self, trial: Trial, solved: Sweep, power: Complexes | None = None) -> None:
        """Note what a sweep of the active set is worth."""
        active = self.active
        trial.value = float(np.nansum(active.weights * solved.figures[:, :METRICS]))
        trial.value += self.case.unweighted(trial.plan, solved, active.states, active.hours, power)
        trial.loss_mwh = float(np.nansum(active.hours * solved.figures[:, LOSS_KW])) / 1000

    def _note_worst(self, trial: Trial, states: Ints, solved: Sweep) -> bool:
        """Note where some states come nearest to a bound, and say whether they keep them all."""
        case, active = self.case, self.active
        reverse = np.where(active.forward[states], active.reverse_excess(solved.figures[:, SOURCE_KW]), -np.inf)
        excess = np.where(solved.solved, np.maximum(solved.figures[:, EXCESS], reverse), np.inf)
        excess[~case.base.sweep.solved[states]] = -np.inf
        worst = int(excess.argmax())
        if excess[worst] > trial.excess:
            trial.excess, trial.state = float(excess[worst]), int(states[worst])
            trial.constraint = REVERSE if reverse[worst] == excess[worst] else int(solved.worst_constraint[worst])
            trial.constraint = trial.constraint if solved.solved[worst] else NO_SOLUTION
        if trial.excess > 0:
            active.watched.add(trial.state)
        return trial.excess <= 0
