"""Why a search built nothing, and which change to the study lets it build something. Each change is tried."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.plan import Plan
from dgsim.assess.solver import Outcome
from dgsim.engine.network import ROOT3
from dgsim.errors import InputError
from dgsim.search.driver import Found, search
from dgsim.search.options import Options

_LV_LIMITS = {"vmin_pu": 0.9, "vmax_pu": 1.1}  # EN 50160
_POWER_FACTORS = {"vmin_pu": 0.95, "vmax_pu": -0.95}
_ALLOWANCE_STEP_PU = 0.005
_NO_CAPS = dict.fromkeys(("max_bus_kw", "max_total_kw", "max_penetration", "max_investment"))
_COSTS = ("capex_per_kw", "capex_per_kwh", "om_per_kw_year", "fuel_per_kwh")


class Tried(NamedTuple):
    """A change to the study, and what the search then found."""

    change: str
    case: Case
    outcome: Outcome | None  # None if it did not help


@dataclass(frozen=True)
class Diagnosis:
    """What stands in the way. With no `obstacle`, no plant would improve the objective."""

    obstacle: Finding | None
    plan: Plan  # that breaks it
    while_idle: bool  # it is broken when no resource gives anything, so no plan can cure it
    tried: list[Tried]  # the last is the first that helped, if any did


def diagnose(case: Case, found: Found, options: Options) -> Diagnosis:
    """Explain a search that found no feasible plan, or none better than building nothing."""
    obstacle = _while_idle(case)
    plan: Plan = ()
    while_idle = obstacle is not None
    if obstacle is None and (found.closest or found.rejected):
        outcome = found.closest or case.assess(found.rejected or ())
        # What the plan failed to cure comes before what it broke in trying.
        uncured = {finding.limit for finding in case.violations(case.unplanned)}
        broken = case.violations(outcome) or case.violations(case.unplanned)
        obstacle, plan = min(broken, key=lambda finding: finding.limit not in uncured, default=None), outcome.plan
    each = case.solver.effort * (len(case.states) + options.remedy_trials * len(case.selection.guide))
    tried: list[Tried] = []
    for change, sections in _changes(case, obstacle, while_idle):
        if tried and (tried[-1].outcome or len(tried) * each > options.remedy_budget * options.budget):
            break
        # The fast search stands in for the slower ones, which may not take the change.
        method = "exhaustive" if case.study.search.method in ("brute-force", "optuna") else case.study.search.method
        try:
            other = case.variant(**sections | {"search": {"method": method, **sections.get("search", {})}})
            best = search(other, options=options).best
        except InputError:
            continue
        tried.append(Tried(change, other, best.outcome if best and best.outcome.plan else None))
    return Diagnosis(obstacle, plan, while_idle, tried)


def _while_idle(case: Case) -> Finding | None:
    """Return the worst limit that must be cured in a state in which no resource gives anything."""
    rules = case.constraints
    idle, near = np.flatnonzero(~case.states.output.any(axis=1)), rules.base.near
    stores = any(device.stores for device in case.devices)
    if rules.bounds.no_worse or case.upgrades or stores or near is None or not len(idle) or not len(near.columns):
        return None
    excess = near.values[near.rows[idle]]
    row, column = np.unravel_index((excess * rules.bounds.weights[near.columns]).argmax(), excess.shape)
    if excess[row, column] <= TOLERANCE:
        return None
    constraint, worst = near.columns[column], rules.base.outside
    worst = worst._replace(**{name: part.copy() for name, part in worst._asdict().items()})
    worst.excess[constraint], worst.state[constraint] = excess[row, column], idle[row]
    worst.value[constraint] = rules.bounds.written[constraint] + excess[row, column]
    hours = float(case.states.hours[idle] @ (excess[:, column] > TOLERANCE))
    return replace(rules.findings(worst, np.array([constraint]), case.when())[0], hours=hours)


def _changes(case: Case, obstacle: Finding | None, while_idle: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield changes in words and as keywords of `Case.variant`, those that give up least first."""
    study, limit = case.study, obstacle.limit if obstacle else ""

    def resources(**keys: Any) -> dict[str, Any]:
        return {
            "resource": [
                each.model_copy(update={} if each.durations_h and "power_factor" in keys else keys)
                for each in study.resource
            ]
        }

    must_cure = bool(case.violations(case.unplanned))
    if must_cure and not while_idle and obstacle is not None and (bus_behind := case.bus_behind(obstacle.place)):
        sites = case.candidates()
        if bus_behind not in {site.bus for site in sites}:
            candidates = [*(site.label for site in sites), bus_behind]
            yield f'bus "{bus_behind}" added to search.candidates', {"search": {"candidates": candidates}}
    if must_cure and not while_idle and not limit.endswith(".share") and (case.caps or study.search.sites):
        yield (
            "no limit on the number of sites or on their sizes",
            resources(max_kw=None, max_share=None) | {"limits": _NO_CAPS, "search": {"sites": None}},
        )
    if any(each.share for each in study.resource):
        loosened = [
            each.model_copy(update={"share": None, "max_share": each.share or each.max_share})
            for each in study.resource
        ]
        yield "max_share in place of share", {"resource": loosened}
    if limit in _LV_LIMITS and obstacle is not None and getattr(study.limits, f"lv_{limit}") is None:
        bus = case.network.buses[case.network.bus_index[obstacle.place.partition(".")[0]]]
        if bus.kv_ln * ROOT3 < 1 and abs(getattr(study.limits, limit) - 1) < abs(_LV_LIMITS[limit] - 1):
            yield (
                f"limits.lv_{limit} = {_LV_LIMITS[limit]}, as is usual at 230 V",
                {"limits": {f"lv_{limit}": _LV_LIMITS[limit]}},
            )
    if must_cure and study.limits.existing == "strict":
        yield 'limits.existing = "no-worse"', {"limits": {"existing": "no-worse"}}
        return
    if limit in _POWER_FACTORS and all(each.power_factor == 1 for each in study.resource):
        way = "absorbing" if _POWER_FACTORS[limit] < 0 else "supplying"
        yield f"power_factor = {_POWER_FACTORS[limit]} ({way} kvar)", resources(power_factor=_POWER_FACTORS[limit])
    if any(each.unit_kw for each in study.resource):
        yield "any size allowed, in place of unit_kw", resources(unit_kw=())
    if limit in _LV_LIMITS and obstacle is not None and obstacle.written != obstacle.bound:
        allowance = round(case.leeway.allowance_pu + _ALLOWANCE_STEP_PU, 6)
        yield f"limits.allowance_pu = {allowance:g}", {"limits": {"allowance_pu": allowance}}
    if obstacle is not None and obstacle.written is not None and limit != "max_reverse_hours":
        name = obstacle.place.partition(".")[0] if limit in _LV_LIMITS else obstacle.place
        yield f'"{name}" listed in limits.ignore', {"limits": {"ignore": [*study.limits.ignore, name]}}
    if limit in _LV_LIMITS and obstacle is not None and obstacle.value is not None:
        step = 0.01 if limit == "vmax_pu" else -0.01
        wider = round(np.ceil(obstacle.value / step + 0.5) * step, 2)
        yield f"limits.{limit} = {wider:g}", {"limits": {limit: wider, f"lv_{limit}": None}}
    if limit == "max_reverse_hours" or limit in _NO_CAPS:
        yield f"no limits.{limit}", {"limits": {limit: None}}
    if obstacle is None and (case.cost_per_kw.any() or case.cost_per_kwh.any()):
        for share in (0.5, 0.1):
            cheaper = [
                each.model_copy(update={key: share * getattr(each, key) for key in _COSTS}) for each in study.resource
            ]
            yield f"costs of {share:.0%} of those given", {"resource": cheaper}
