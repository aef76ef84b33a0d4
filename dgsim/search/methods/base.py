"""The life cycle that every search method follows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from dgsim.assess.plan import Plan
from dgsim.search import screens
from dgsim.search.evaluator import PlanEvaluator
from dgsim.search.other_evaluators import steady_evaluator
from dgsim.search.problem import Clock, Problem


@dataclass(frozen=True)
class Coverage:
    """How far a search got."""

    left_out: str = ""  # empty if every plan was scored or ruled out by a bound
    bound: float | None = None  # the surrogate's value with continuous sizes at any number of sites
    closest: Plan = ()  # the least infeasible plan seen


class Method(ABC):
    """A way of proposing plans. The driver calls, in this order:

    1. `check`, before any power flow, to refuse a problem that the method cannot take.
    2. `narrow`, to cut down the candidates.
    3. `start`, to make the method and its evaluator.
    4. `search`, which gives plans to the evaluator. Any trial may raise OutOfTime, and the method lets it pass.
    5. `search_again`, each time that the verifier has rejected the best plan and the active set has changed.
    6. `covered`, to learn what was left out.

    A method never accepts a plan: the verifier takes the evaluator's best.
    """

    def __init__(self, evaluator: PlanEvaluator) -> None:
        self.evaluator, self.space, self.options = evaluator, evaluator.problem.space, evaluator.options
        self.coverage = Coverage("the search was stopped before it had ranked every plan")

    @classmethod
    def check(cls, problem: Problem) -> None:
        """Raise InputError if the method cannot take the problem."""
        return

    @classmethod
    def narrow(cls, problem: Problem) -> Problem:
        """Return the problem with only the buses that the study's screen keeps."""
        settings = problem.case.study.search
        if settings.screen is None:
            return problem
        scores = screens.scores(steady_evaluator(problem, Clock()), problem.space, settings.screen)
        kept = np.argsort(-scores, kind="stable")[: settings.screen_keep]
        return replace(problem, space=problem.space.within(kept.tolist(), settings.sites))

    @classmethod
    def start(cls, problem: Problem, clock: Clock) -> Method:
        """Return the method, ready to search."""
        return cls(steady_evaluator(problem, clock))

    @abstractmethod
    def search(self) -> None:
        """Give plans to the evaluator, and keep `coverage` up to date."""

    def search_again(self) -> None:
        """Go on, under what the evaluator has taken in."""
        self.search()

    def resume(self, near: Plan) -> None:
        """Search briefly, in place of `search`, where the best plan is known to be near one."""
        self.search()

    def covered(self) -> Coverage:
        """Return how far the search got."""
        return replace(self.coverage, left_out=self.coverage.left_out or self.evaluator.caveat)
