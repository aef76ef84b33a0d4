"""The state that decides a verdict, solved again in full and written for plain OpenDSS."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.case import Case
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.plan import offered_kw, power_of
from dgsim.assess.solver import Outcome
from dgsim.engine.figures import LOADING, VMAX, VMIN
from dgsim.results.scripts import worst_script
from dgsim.schema import WorstCase

_SAME = 1e-4  # in pu, or parts of a rating


class Deciding(NamedTuple):
    """The state that is furthest past a limit, or nearest to one."""

    summary: WorstCase | None  # None if it has no solution
    script: bytes
    pu: Floats | float  # at each point, with the plan
    base_pu: Floats | float
    warnings: list[str]


def deciding_state(case: Case, outcome: Outcome) -> Deciding | None:
    """Return it, unless no state was run."""
    solved, plan, solver = outcome.sweep, outcome.plan, case.solver
    if not len(solved.status):
        return None
    finding = _deciding_finding(case, outcome)
    state = (
        finding.index if finding and finding.index is not None else int(case.states.load[: len(solved.status)].argmax())
    )
    words, power = case.when(plan)(state), outcome.power[state]
    if not solved.solved[state]:  # where an inverter's curves gave nothing, it is written with what it set out to give
        offered = power_of(
            plan, case.devices, offered_kw(plan, case.devices, case.states.take(slice(state, state + 1)))
        )
        power = np.where([case.devices[plant.resource].follows_curves for plant in plan], offered[0], power)
    # A state with no solution has no taps of its own, so its script leaves the controls to act.
    position = solved.positions[state] if solved.solved[state] and case.network.steps else None
    script = worst_script(
        case, plan, state, power, [] if position is None else solver.holding_commands(position), words
    )
    if not solved.solved[state] or (again := solver.revisit(plan, state, power, position)) is None:
        return Deciding(None, script, math.nan, math.nan, [])
    original = case.original
    before = original.solver.revisit(
        (), state, power[:0], case.base.sweep.positions[state] if original.network.steps else None
    )
    extremes = float(again.pu.min()), float(again.pu.max()), float(again.loading.max(initial=0))
    warnings = []
    if (gap := np.abs(solved.figures[state, [VMIN, VMAX, LOADING]] - extremes).max()) > _SAME:
        warnings.append(
            f"worst.dss differs from the study's own solution of that state by {gap:.4f} in voltage or loading, as "
            "the model's storage or inverter controls carry more from hour to hour than it sets. Go by states.csv."
        )
    summary: WorstCase = {
        "state": words,
        "finding": finding.as_record() if finding else None,
        "loss_kw": again.loss_kw,
        "source_kw": again.source_kw,
        "vmin_pu": extremes[0],
        "vmax_pu": extremes[1],
        "max_loading": extremes[2],
    }
    if solver.in_time_order:
        summary["year"], summary["hour"] = int(case.states.year[state]), int(case.states.hour[state])
    return Deciding(summary, script, again.pu, math.nan if before is None else case.at_own_points(before.pu), warnings)


def _deciding_finding(case: Case, outcome: Outcome) -> Finding | None:
    rules, solved, when = case.constraints, outcome.sweep, case.when(outcome.plan)
    broken = [finding for finding in case.violations(outcome) if finding.index is not None]
    if broken:
        return broken[0]
    worst, nearest = rules.decisive(solved), rules.binding(solved, within_pu=1)[:1]
    if not outcome.plan or not len(nearest):
        worst = solved.outside
        nearest = rules.ranked(worst, np.isfinite(worst.excess))[:1]
    return next(iter(rules.findings(worst, nearest, when)), None)
