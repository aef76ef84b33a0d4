"""Placing sites one after another by a screen."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dgsim.assess.plan import Plan
from dgsim.search.evaluator import PlanEvaluator
from dgsim.search.methods.base import Coverage, Method
from dgsim.search.methods.exhaustive import Exhaustive
from dgsim.search.problem import Problem
from dgsim.search.screens import scores


class Successive(Method):
    """Place sites one by one by a screen, sizing all so far together each time (Shukla et al. 2010)."""

    def __init__(self, evaluator: PlanEvaluator) -> None:
        super().__init__(evaluator)
        self._chosen: list[int] = []
        self.coverage = Coverage("sites were placed one after another, and never moved")

    @classmethod
    def narrow(cls, problem: Problem) -> Problem:
        return problem  # the screen is used again for each site

    def search(self) -> None:
        """Place the sites, or if they are placed, size them again."""
        evaluator, space = self.evaluator, self.space
        ranking = evaluator.case.study.search.screen or "loss-saving"
        plan: Plan = ()
        while True:
            if len(self._chosen) < space.most_buses:
                score = scores(evaluator, space, ranking, plan)
                score[self._chosen] = -np.inf
                self._chosen.append(int(score.argmax()))
            sizing = Exhaustive(evaluator, space.within(self._chosen))
            sizing.search()
            best = evaluator.best()
            plan = best.plan if best else sizing.coverage.closest
            self.coverage = replace(self.coverage, closest=plan)
            if len(self._chosen) == space.most_buses:
                return
