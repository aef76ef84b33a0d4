"""Making every plant earn its place: what the objective would lose without each, and dropping those that add noise.

A smaller plan is accepted only as any other is: solved in every state, with no violation.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.constraints.caps import broken_caps
from dgsim.assess.plan import Plan, Plant
from dgsim.assess.sizes import useful_kw
from dgsim.assess.solver import Outcome
from dgsim.search.evaluator import PlanEvaluator
from dgsim.search.surrogate.quadratic import Quadratic
from dgsim.search.surrogate.sizing import needs_programme


class Contribution(NamedTuple):
    """What would be lost without one plant, with the others unchanged."""

    gain: float  # in the objective's units
    needed: bool  # without it a limit is broken
    estimate: bool  # from the guide states or the surrogate, not from every state


class Pruned(NamedTuple):
    """A plan in which each plant earns its place."""

    outcome: Outcome
    value: float  # of the objective, over all the states
    contributions: list[Contribution]  # of each of its plants
    dropped: Plan


def prune(evaluator: PlanEvaluator, outcome: Outcome) -> Pruned:
    """Drop the plants of an accepted plan whose gain is noise."""
    first = outcome = _without_idle_size(evaluator, outcome)
    options = evaluator.options
    for remaining in reversed(range(options.pruning_rounds)):
        contributions, smooth = _contributions(evaluator, outcome)
        smaller = _without_noise(evaluator, outcome, contributions, smooth) if remaining else None
        if smaller is None:
            break
        outcome = smaller
    return Pruned(outcome, evaluator.final_value(outcome), contributions, _without(first.plan, outcome.plan))


def _without_idle_size(evaluator: PlanEvaluator, outcome: Outcome) -> Outcome:
    """Cut each plant to the size that fills its export limit, if the plan is then as good."""
    case, value = evaluator.case, evaluator.final_value(outcome)
    for plant in outcome.plan:
        if not plant.level_kw and 0 < (kw := useful_kw(case, plant.resource, plant.kw)) < plant.kw:
            other = case.assess(tuple(replace(each, kw=kw) if each is plant else each for each in outcome.plan))
            as_good = evaluator.final_value(other) - value <= evaluator.options.equal_share * evaluator.scale
            outcome = other if as_good and not case.violations(other) else outcome
    return outcome


def _without(plan: Plan, plants: tuple[Plant, ...]) -> Plan:
    return tuple(plant for plant in plan if plant not in plants)


def _contributions(evaluator: PlanEvaluator, outcome: Outcome) -> tuple[list[Contribution], Floats]:
    """Return each plant's contribution, and its gain if the regulators moved smoothly; inf where that is not known."""
    case, options, plan = evaluator.case, evaluator.options, outcome.plan
    effort = len(plan) * max(evaluator.sweep_effort, evaluator.plan_effort) * (len(plan) > 1)
    smooth = np.full(len(plan), np.inf)
    steady = evaluator.has_surrogate and not case.network.steps and not case.solver.in_time_order
    if (steady or evaluator.guides_tell_gains) and effort > options.contribution_sweeps * options.budget:
        return _on_guide_states(evaluator, plan), smooth
    quadratic = evaluator.has_surrogate and not needs_programme(evaluator.problem.space)
    too_slow = quadratic and effort > options.contribution_budget * options.budget
    if plan and quadratic and (case.network.steps or too_slow):
        space = evaluator.problem.space.within(evaluator.problem.space.buses_of(plan))
        model, x = Quadratic(evaluator, space, plan), space.vector(plan)
        smooth = np.array([model.value(x - space.vector((plant,))) for plant in plan]) - model.value(x)
    if too_slow:
        needed = [bool(broken_caps(_without(plan, (plant,)), case.caps)) for plant in plan]
        return [Contribution(*pair, True) for pair in zip(smooth.tolist(), needed, strict=True)], smooth
    return _in_every_state(evaluator, outcome), smooth


def _on_guide_states(evaluator: PlanEvaluator, plan: Plan) -> list[Contribution]:
    plans = [plan, *(_without(plan, (plant,)) for plant in plan)]
    evaluator.solve_together(plans)
    whole, *others = map(evaluator.aside, plans)
    needed = [not other.feasible or bool(broken_caps(other.plan, evaluator.case.caps)) for other in others]
    return [Contribution(other.value - whole.value, need, True) for other, need in zip(others, needed, strict=True)]


def _in_every_state(evaluator: PlanEvaluator, outcome: Outcome) -> list[Contribution]:
    case, plan, value = evaluator.case, outcome.plan, evaluator.final_value(outcome)
    others = (case.assess(_without(plan, (plant,)), stage="Solving the plan without each plant") for plant in plan)
    return [Contribution(evaluator.final_value(each) - value, bool(case.violations(each)), False) for each in others]


def _without_noise(
    evaluator: PlanEvaluator, outcome: Outcome, contributions: list[Contribution], smooth: Floats
) -> Outcome | None:
    """Return the plan without some plants that earn nothing, or None if it needs them all."""
    case, options, plan = evaluator.case, evaluator.options, outcome.plan
    share, loss_mwh = options.least_gain.on(case.network.steps), case.loss_mwh(case.base.sweep)
    # A small plant cannot save much, so it is held only to a share of its own energy.
    energy_mwh = case.hours_of(outcome.sweep) @ np.abs(outcome.power.real) / 1000
    least = evaluator.scale * np.maximum(share * np.minimum(energy_mwh / max(loss_mwh, 1e-12), 1), options.equal_share)
    # What a plant gains only by where a tap lands is no gain.
    chance = options.tap_noise if case.solver.carries_controls else options.model_error.stepped
    chance *= evaluator.scale * case.network.steps
    gains = np.array([math.inf if each.needed else each.gain for each in contributions])
    idle = np.flatnonzero((gains <= least) | ((smooth <= least) & (gains <= chance)))
    idle = idle[np.argsort(gains[idle], kind="stable")]
    while len(idle):
        other = case.assess(_without(plan, tuple(plan[i] for i in idle)), stage="Solving the plan without each plant")
        allowed = share * evaluator.scale + chance * bool((smooth[idle] <= least[idle]).all())
        if not case.violations(other) and evaluator.final_value(other) - evaluator.final_value(outcome) <= allowed:
            return other
        idle = idle[: len(idle) // 2]
    return None
