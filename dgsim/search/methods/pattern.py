"""Improving a plan with no model at all, where steps defeat one: by small changes solved in OpenDSS."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dgsim.assess.plan import Plan
from dgsim.search.evaluator import Judge, Trial
from dgsim.search.space import Space

_SHARES = (0.08, 0.04, 0.02, 0.01, 0.005)  # of the peak load


def nudge(judge: Judge, space: Space, trial: Trial | None, effort: float) -> None:
    """Move each size up and down by ever smaller steps, keeping what helps, until the effort is spent."""
    allowance = judge.effort + effort
    for share in _SHARES:
        start = None
        while trial is not None and trial is not start and judge.effort < allowance:
            start = trial
            nearby = [judge.trial(plan) for plan in _neighbours(space, trial.plan, share * space.unit_kw)]
            trial = min([trial, *(other for other in nearby if other.feasible)], key=lambda each: each.value)


def _neighbours(space: Space, plan: Plan, step_kw: float) -> Iterator[Plan]:
    x = space.vector(plan)
    used = np.flatnonzero(x)
    for variable in used.tolist():
        more = space.above(variable, x[variable] + step_kw) if space.discrete[variable] else x[variable] + step_kw
        for kw in (min(more, space.upper[variable]), max(x[variable] - step_kw, 0)):
            yield space.plan(used, np.where(used == variable, kw, x[used]))
