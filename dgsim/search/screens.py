"""Ranking candidates by one figure each. A score is an estimate, not an OpenDSS solution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.case import Case
from dgsim.assess.plan import Plan
from dgsim.engine.feeder import Conditions
from dgsim.search.evaluator import PlanEvaluator
from dgsim.search.space import Space
from dgsim.search.surrogate.quadratic import Quadratic


def voltage_regulation_index(case: Case, space: Space) -> Floats:
    """Return each bus's (V now - V grown) / V grown at peak load, on its worst phase (Shawon et al. 2023).

    The load grows over `years_ahead` and the rest of the horizon, and for at least one year.
    """
    load, network = case.study.load, case.network
    scale, clock, sun = case.timeline.peak.conditions()[0].tolist()
    now = scale / (1 + load.growth) ** load.years_ahead
    grown = now * (1 + load.growth) ** max(load.years_ahead + case.timeline.years - 1, 1)
    before, after = (case.solver.at_rated_output((), Conditions(s, clock, sun)).pu for s in (now, grown))
    by_bus = np.full(len(network.buses), -np.inf)
    np.maximum.at(by_bus, network.point_bus, (before - after) / after)
    return by_bus[[network.bus_index[name] for name in space.buses]]


def loss_scores(evaluator: PlanEvaluator, space: Space, plan: Plan, ranking: str) -> Floats:
    """Return, for each bus, what more generation there would do for the objective; higher is better.

    "loss-sensitivity" is the gain from the first kW. "loss-saving" is the gain at the best size.
    """
    scores, plans = [], []
    for start in range(0, len(space.buses), space.options.screened_at_once):
        buses = range(start, min(start + space.options.screened_at_once, len(space.buses)))
        part = space.within([*buses, *space.buses_of(plan)])
        model = Quadratic(evaluator, part, plan)
        x = part.vector(plan)
        slope, bend = model.gradient + model.hessian @ x, np.maximum(model.hessian.diagonal(), 1e-30)
        size = np.clip(-slope / bend, 0, part.upper - x)
        gain = -slope if ranking == "loss-sensitivity" else -slope * size - bend * size**2 / 2
        # A plant whose output is chosen per level has a variable for each, and gains in all of them.
        width = len(part.decisions)
        nameplate = (
            np.arange(part.size) // width * width + np.array([k.resource for k in part.decisions])[part.decision]
        )
        gain = np.bincount(nameplate, gain, part.size).astype(np.float64)
        part.grids = [None] * width  # rounding to whole units would blur the ranking
        for bus in buses:
            best = max(nameplate[part.members[part.buses.index(space.buses[bus])]], key=gain.__getitem__)
            scores.append(gain[best])
            grown = x + size * (nameplate == best)
            grown[best] = grown[nameplate == best].max()
            plans.append(part.plan(np.flatnonzero(grown), grown[grown != 0]))
    if ranking == "loss-sensitivity":
        return np.array(scores)
    return _confirmed(evaluator, plan, np.array(scores), plans)


def _confirmed(evaluator: PlanEvaluator, plan: Plan, savings: Floats, plans: Sequence[Plan]) -> Floats:
    """Solve the leaders in OpenDSS: neighbours differ by less than the model's error."""
    case, states = evaluator.case, evaluator.case.states.take(evaluator.active.states)

    def value(built: Plan) -> float:
        return float((evaluator.active.weights * case.solver.metrics(built, states)).sum()) + case.cost(built)

    leaders = np.argsort(-savings, kind="stable")[: evaluator.options.screen_solved]
    found = value(plan) - np.array([value(plans[bus]) for bus in leaders])
    gaining = (found > 0) & (savings[leaders] > 0)
    leaders, found = leaders[gaining], found[gaining]
    if len(leaders):
        # The rest are scaled alike, so that the model's optimism cannot lift them above the leaders.
        savings = savings * (found / savings[leaders]).min()
        savings[leaders] = found
    return savings


def scores(evaluator: PlanEvaluator, space: Space, ranking: str, plan: Plan = ()) -> Floats:
    """Return each bus's score by a named screen; higher is better."""
    if ranking == "vri":
        return voltage_regulation_index(evaluator.case, space)
    return loss_scores(evaluator, space, plan, ranking)
