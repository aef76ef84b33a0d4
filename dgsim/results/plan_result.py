"""Turning a solved plan into a result: its figures, tables, scripts and the sentence that sums it up."""

from __future__ import annotations

import contextlib
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from dgsim.arrays import Floats
from dgsim.assess.case import Case
from dgsim.assess.cautions import about_free_charge, about_sources
from dgsim.assess.connection.sections import LIGHT_LOAD, lightest_load
from dgsim.assess.constraints.bounds import REVERSE_KW, TOLERANCE
from dgsim.assess.constraints.caps import binding_caps
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.constraints.limits import HighVoltage, LowVoltage
from dgsim.assess.economics import appraise
from dgsim.assess.objectives import INDICES, index_weights
from dgsim.assess.own_check import own_check
from dgsim.assess.plan import Plan, available_kw, batteries, offered_kw, power_of
from dgsim.assess.slips import likely_slips
from dgsim.assess.solver import Outcome
from dgsim.engine.feeder import Conditions
from dgsim.engine.figures import LOADING, LOSS_KW, OUTSIDE, SOURCE_KW, VMAX, VMIN
from dgsim.engine.snapshot import Snapshot
from dgsim.errors import EngineError
from dgsim.results import advice, record
from dgsim.results.deciding_state import deciding_state
from dgsim.results.plan_tables import dispatch_table, plan_rows, plan_table, state_table, storage_table, violation_table
from dgsim.results.result import FORMAT, PlanResult
from dgsim.results.scripts import check_script, plan_script
from dgsim.results.verdict import verdict

_SHOWN_VIOLATIONS = 5


def figures(case: Case, outcome: Outcome) -> dict[str, Any]:
    """Return a plan's figures per year."""
    solved, count = outcome.sweep, len(outcome.sweep.status)
    states, hours = case.states.take(slice(count)), case.hours_of(solved)
    table = solved.figures[solved.solved]

    def energy(kw: Floats) -> float:
        return float(np.nansum(hours * kw)) / 1000

    stores = batteries(outcome.plan)
    delivered, stored = outcome.power.real[:, ~stores].sum(axis=1), outcome.power.real[:, stores]
    source_kw, loss_kw = solved.figures[:, SOURCE_KW], solved.figures[:, LOSS_KW]
    consumed = energy(source_kw + delivered + stored.sum(axis=1) - loss_kw)
    found = {
        "loss_mwh": energy(loss_kw) if len(table) else np.nan,
        "vmin_pu": table[:, VMIN].min(initial=np.inf),
        "vmax_pu": table[:, VMAX].max(initial=-np.inf),
        "max_loading": table[:, LOADING].max(initial=0),
        "source_mwh": energy(source_kw),
        "generation_mwh": energy(delivered),
        "curtailed_mwh": energy(available_kw(outcome.plan, states).sum(axis=1) - delivered),
        "energy_share": energy(delivered) / consumed if consumed > 0 else np.nan,
        "violation_hours": float(hours @ (solved.figures[:, OUTSIDE] > TOLERANCE)),
        "reverse_hours": float(hours @ (source_kw < REVERSE_KW)),
    }
    if stores.any():
        found["discharged_mwh"] = energy(np.maximum(stored, 0).sum(axis=1))
        one_way = np.sqrt([case.devices[plant.resource].round_trip for plant in outcome.plan])[stores]
        found["storage_loss_mwh"] = energy(
            np.where(stored > 0, stored / one_way - stored, stored * one_way - stored).sum(axis=1)
        )
    if outcome.operations is not None:
        found["tap_operations"], found["capacitor_operations"] = (states.hours @ outcome.operations).tolist()
    return found


def _indices(case: Case, outcome: Outcome) -> dict[str, float]:
    hours, rows = case.hours_of(outcome.sweep), slice(len(outcome.sweep.status))
    found = {
        name: float(
            np.nansum(index_weights(hours, case.base.sweep.figures[rows, metric]) * outcome.sweep.figures[:, metric])
        )
        for name, metric in INDICES.items()
    }
    return found | {"aimo": float(np.dot(case.study.search.weights, list(found.values())))}


def economics_of(case: Case, outcome: Outcome) -> tuple[dict[str, Any], pd.DataFrame]:
    states = case.states.take(slice(None), case.hours_of(outcome.sweep))
    saved = np.nan_to_num(case.base.sweep.figures - outcome.sweep.figures)
    stores, kw, plan = batteries(outcome.plan), outcome.power.real, outcome.plan
    available, delivered = available_kw(plan, states).sum(axis=1), kw[:, ~stores].sum(axis=1)
    parts = {
        "energy": available,
        "curtailment": delivered - available,
        "loss": saved[:, LOSS_KW],
        # Loads that follow the voltage draw more when generation raises it.
        "demand": saved[:, SOURCE_KW] - saved[:, LOSS_KW] - kw.sum(axis=1),
        **({"storage": kw[:, stores].sum(axis=1)} if stores.any() else {}),
    }
    gains = {name: states.price * part for name, part in parts.items()}
    if case.sources.export_price is not None:
        was, now = (np.maximum(-each.sweep.figures[:, SOURCE_KW], 0) for each in (case.base, outcome))
        gains["export"] = (states.export_price - states.price) * np.nan_to_num(now - was)
    if any(fuel := [case.devices[plant.resource].fuel_per_kwh for plant in plan]):
        gains["fuel"] = -kw @ fuel
    assert case.study.economics is not None
    summary, columns = appraise(
        case.study.economics, case.devices, plan, states, gains, sum(each.cost for each in case.upgrades)
    )
    return summary, pd.DataFrame(columns).astype({"year": int})


def peak_solution(case: Case, plan: Plan, flows: bool = False) -> Snapshot | None:
    """Solve the case of check.dss, and make sure that each generator gives what was asked of it."""
    solved = None
    with contextlib.suppress(EngineError):
        solved = case.solver.at_rated_output(plan, Conditions(*case.timeline.peak.conditions()[0]), flows)
    if solved is not None and np.abs(solved.pu - 1).max() < 0.45:
        case.solver.check_delivery(plan, solved)
    return solved


def study_warnings(case: Case, job: str, solutions: list[Snapshot | None]) -> list[str]:
    """Return what could mislead about the model, the inputs and the base case."""
    settings = case.study.limits
    written = case.constraints.bounds
    warnings = advice.about_limits(case.network, case.base.sweep.peak, written, settings.existing == "no-worse")
    warnings = [] if case.objective.only_costs else warnings  # those are what it is asked to cure
    warnings = [
        *likely_slips(case.study, job),
        *about_free_charge(case),
        *case.warnings,
        *about_sources(case),
        *advice.about_model(case.solver.loaded, [s for s in solutions if s]),
        *warnings,
    ]
    if case.selection.estimate:
        warnings.append(
            f"Loss is an estimate from {len(case.states):,} states that stand for all {len(case.timeline.states):,}, "
            'and limits were checked on those. Set states.final = "all" to solve every one.'
        )
    return warnings


def about_light_load(case: Case, so: str) -> list[str]:
    """Return a warning if the study has no light load, with what follows from that."""
    return [
        f"Light load was never tested: the lightest load in this study is {lightest_load(case):.0%} of the peak. A "
        f'feeder usually takes least generation at light load, so {so}. Set load.profile to a year such as "rts", or '
        "add a level such as 0.3."
    ] * (lightest_load(case) > LIGHT_LOAD)


def resource_summary(case: Case) -> list[dict[str, Any]]:
    """Return each resource's capacity factor, and the equipment that was matched to the site."""
    return [
        {"name": resource.name, "kind": resource.kind, "capacity_factor": case.capacity_factors[number]}
        | (
            {"equipment": ranked[0][0].name, "considered": {item.name: factor for item, factor in ranked}}
            if (ranked := case.sources.equipment.get(number))
            else {}
        )
        for number, resource in enumerate(case.study.resource)
    ]


def _limit_findings(case: Case, outcome: Outcome) -> dict[str, list[Finding]]:
    rules, solved, when = case.constraints, outcome.sweep, case.when(outcome.plan)
    binding = rules.findings(rules.decisive(solved), rules.binding(solved), when)
    binding += binding_caps(outcome.plan, case.caps, case.devices)
    if outcome.plan and (reverse := rules.reverse.binding(solved, 0.02 * case.peak_kw, when)):
        binding.append(reverse)
    remaining = (rules.base.outside.excess > TOLERANCE) & (solved.outside.excess > TOLERANCE)
    remaining &= solved.caused.excess <= TOLERANCE
    # Past both the limit and the place's own worst with no plan, and yet within its bound.
    beyond = solved.outside._replace(excess=solved.outside.excess - np.maximum(rules.base.outside.excess, 0))
    used = (beyond.excess > 5e-5) & (rules.decisive(solved).excess <= TOLERANCE)
    used &= solved.caused.excess > -1  # not where the plan is never to blame
    return {
        "violations": case.violations(outcome, _SHOWN_VIOLATIONS),
        "binding": binding,
        "existing": rules.findings(solved.outside, rules.ranked(solved.outside, remaining), when),
        "allowance_used": rules.findings(beyond, rules.ranked(beyond, used), when),
    }


def bus_table(case: Case) -> pd.DataFrame:
    """Return buses.csv, with the buses that a regulator feeds."""
    regulated = np.isin(np.arange(len(case.network.buses)), case.solver.influence.regulated)
    return record.bus_table(case.network).assign(regulator=regulated.astype(np.int64))


def _needs_control(case: Case, outcome: Outcome, quick: PlanResult, controlled: bool) -> bool | None:
    """Say whether a plan that passes under control would fail if it gave all it could; None if it has no control."""
    plan = outcome.plan
    if not quick.feasible or not (controlled or any(case.devices[plant.resource].switched for plant in plan)):
        return None
    if np.allclose(outcome.power, power_of(plan, case.devices, offered_kw(plan, case.devices, case.states))):
        return False
    free, generation = case.unswitched(), tuple(plant for plant in plan if not plant.kwh)
    return bool(free.violations(free.assess(generation, stage="Solving the plan with no control")))


def _about_batteries(case: Case, outcome: Outcome, controlled: bool) -> list[str]:
    if outcome.stored_kwh is None or not len(outcome.stored_kwh):
        return []
    if not controlled:
        dearer = case.dispatch_aim is not None and bool((case.dispatch_aim.premium < 0).any())
        return [
            "Storage is dispatched with perfect foresight, and within the feeder's limits. A real control does less "
            "well, and one that ignores those limits may break them.",
            *[
                "In some hours export earns more than import costs. That is counted in the figures, but the dispatch "
                "does not seek it out, so a better one may exist."
            ]
            * dearer,
        ]
    left_kwh = float(outcome.stored_kwh[23::24].sum(axis=1).max(initial=0)) * (case.states.hour.max() < 24)
    return [
        f"The typical day ends with {left_kwh:,.0f} kWh in storage, but starts empty. That energy is paid for on every "
        'day, and never given back. Set states.period = "year" to carry it over midnight.'
    ] * bool(left_kwh > 0.01 * sum(plant.kwh for plant in outcome.plan))


def quick_result(case: Case, outcome: Outcome, job: str) -> PlanResult:
    """Return the parts of a result that need no further power flow."""
    findings = _limit_findings(case, outcome)
    whole = len(outcome.sweep.status) == len(case.states)
    after = figures(case, outcome) | _indices(case, outcome)
    after["feasible"] = whole and not findings["violations"]
    summary = {
        "plan": plan_rows(case, outcome.plan),
        "upgrades": [upgrade.name for upgrade in case.upgrades],
        "base": figures(case, case.base),
        "with_plan": after,
        "states": {
            "total": len(case.timeline.states),
            "solved": int(outcome.sweep.solved.sum()),
            "estimate": case.selection.estimate,
            "years": case.timeline.years,
        },
        "limits": {name: [f.as_record() for f in found] for name, found in findings.items()},
        "feeder": record.feeder_summary(case.network) | {"peak_kw": case.peak_kw},
        "resources": resource_summary(case),
    }
    tables = {"plan": plan_table(case, outcome.plan), "states": state_table(case, outcome)}
    if outcome.units is not None:
        tables["dispatch"] = dispatch_table(case, outcome)
    if (storage := storage_table(case, outcome)) is not None:
        tables["storage"] = storage
    if case.study.economics is not None and whole:
        summary["economics"], cash_flow = economics_of(case, outcome)
        if case.study.economics.price is not None:
            tables["cash_flow"] = cash_flow
    plain = record.plain(summary)
    return PlanResult(record.plain({"format": FORMAT, "job": job, **verdict(plain), "warnings": []}) | plain, tables)


def full_result(
    case: Case,
    outcome: Outcome,
    job: str,
    extra: dict[str, Any] | None = None,
    inputs: dict[str, str] | None = None,
    controlled: bool = False,
) -> PlanResult:
    """Return the whole result. `extra` adds to the summary, or replaces parts of it; `inputs` are further hashes.

    `controlled` says that a controller of the user's ran the plan.
    """
    network, plan = case.network, outcome.plan
    case.progress("Collecting the result", 0, 0)
    quick = quick_result(case, outcome, job)
    before, after = peak_solution(case.original, ()), peak_solution(case, plan, flows=True)
    voltages = record.voltage_table(network, after)
    voltages["base_pu"] = np.nan if before is None else case.at_own_points(before.pu)
    for prefix, solved in (("", outcome.sweep), ("base_", case.base.sweep)):
        peak, bounds = np.where(np.isfinite(solved.peak), solved.peak, np.nan), case.constraints.bounds
        voltages[f"{prefix}lowest_pu"] = -peak[bounds.block(LowVoltage)]
        voltages[f"{prefix}highest_pu"] = peak[bounds.block(HighVoltage)]
    summary: dict[str, Any] = {**record.identity(case, job), **quick.summary}
    summary["inputs"] |= inputs or {}
    summary["check"] = after and {"loss_kw": after.loss_kw, "source_kw": after.source_kw}
    decisive = [f["place"] for name in ("binding", "violations") for f in summary["limits"][name]]
    summary["warnings"] = own_check(case, outcome) + study_warnings(case.original, job, [before, after])
    summary["warnings"] += advice.about_default_rating(network, decisive, "this plan")
    summary["warnings"] += _about_batteries(case, outcome, controlled)
    if after is None:
        summary["warnings"].append("The case of check.dss, peak load at rated output, has no solution.")
    scripts = {"plan.dss": plan_script(case, plan), "check.dss": check_script(case, plan)}
    summary["worst"], summary["readings"] = None, [asdict(reading) for reading in case.sources.readings]
    if (deciding := deciding_state(case, outcome)) is not None:
        scripts["worst.dss"], summary["worst"] = deciding.script, deciding.summary
        voltages["worst_pu"], voltages["base_worst_pu"] = deciding.pu, deciding.base_pu
        summary["warnings"] += deciding.warnings
    if (needs_control := _needs_control(case, outcome, quick, controlled)) is not None:
        summary["needs_control"] = needs_control
        summary |= verdict(record.plain(summary))
    tables = {
        "violations": violation_table(case, outcome),
        "voltages": voltages,
        "flows": record.flow_table(network, after),
        "buses": bus_table(case),
    }
    summary = summary | (extra or {})
    last = ("study", "inputs", "versions")
    summary = {key: summary[key] for key in (*(k for k in summary if k not in last), *last)}
    return PlanResult(record.plain(summary), {**quick.tables, **tables}, scripts)
