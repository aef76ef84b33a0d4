"""Pattern search: improving a plan by small changes solved in OpenDSS, where the surrogate cannot size it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dgsim.assess.plan import Plan
from dgsim.search.evaluator import PlanEvaluator, Trial
from dgsim.search.space import Space


def pattern_search(evaluator: PlanEvaluator, space: Space, trial: Trial | None, effort: float) -> None:
    """Move each size up and down by ever smaller steps, keeping what helps, until the effort is spent."""
    allowance = evaluator.effort + effort
    for share in space.options.pattern_steps:
        start = None
        while trial is not None and trial is not start and evaluator.effort < allowance:
            start = trial
            nearby = [evaluator.trial(plan) for plan in _neighbours(space, trial.plan, share * space.scale_kw)]
            trial = min([trial, *(other for other in nearby if other.feasible)], key=lambda each: each.value)


def _neighbours(space: Space, plan: Plan, step_kw: float) -> Iterator[Plan]:
    x = space.vector(plan)
    used = np.flatnonzero(x)
    for variable in used.tolist():
        more = space.above(variable, x[variable] + step_kw) if space.discrete[variable] else x[variable] + step_kw
        for kw in (min(more, space.upper[variable]), max(x[variable] - step_kw, 0)):
            yield space.plan(used, np.where(used == variable, kw, x[used]))
