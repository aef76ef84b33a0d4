"""Turning a solved plan into a result: its figures, tables, scripts and the sentence that sums it up."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from dgsim.arrays import Bools, Floats
from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import REVERSE_KW, TOLERANCE
from dgsim.assess.constraints.caps import binding_caps
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.constraints.limits import HighVoltage, LowVoltage
from dgsim.assess.economics import appraise
from dgsim.assess.objectives import INDICES, index_weights
from dgsim.assess.plan import Plan, available_kw
from dgsim.assess.solver import Outcome
from dgsim.engine.feeder import Conditions
from dgsim.engine.snapshot import Snapshot
from dgsim.engine.sweep import (
    LOADING,
    LOSS_KVAR,
    LOSS_KW,
    SOURCE_KW,
    VMAX,
    VMIN,
    Sweep,
)
from dgsim.errors import EngineError
from dgsim.results import advice, record
from dgsim.results.result import FORMAT, PlanResult
from dgsim.results.scripts import check_script, plan_script
from dgsim.states.table import NONE, SEASONS

_SHOWN_VIOLATIONS = 5


def plan_rows(case: Case, plan: Plan) -> list[dict[str, Any]]:
    """Return a plan as result.json holds it."""
    return [
        {
            "bus": plant.site.label,
            "resource": case.study.resource[plant.resource].name,
            "kw": plant.kw,
            "element": name,
        }
        | ({"level_kw": list(plant.level_kw)} if plant.level_kw else {})
        for plant, name in zip(plan, case.solver.elements(plan), strict=True)
    ]


def plan_table(case: Case, plan: Plan) -> pd.DataFrame:
    """Return a plan as plan.csv holds it."""
    table = pd.DataFrame(plan_rows(case, plan), columns=["bus", "resource", "kw"])
    table = table.astype({"bus": str, "resource": str, "kw": float})
    for level in range(max((len(plant.level_kw) for plant in plan), default=0)):
        table[f"kw_level_{level + 1}"] = [plant.level_kw[level] if plant.level_kw else np.nan for plant in plan]
    return table


def figures(case: Case, outcome: Outcome) -> dict[str, Any]:
    """Return a plan's figures per year."""
    solved, count = outcome.sweep, len(outcome.sweep.status)
    states, hours = case.states.take(slice(count)), case.hours_of(solved)
    table = solved.figures[solved.solved]

    def energy(kw: Floats) -> float:
        return float(np.nansum(hours * kw)) / 1000

    delivered = outcome.power.real.sum(axis=1)
    source_kw, loss_kw = solved.figures[:, SOURCE_KW], solved.figures[:, LOSS_KW]
    consumed = energy(source_kw + delivered - loss_kw)
    found = {
        "loss_mwh": energy(loss_kw) if len(table) else np.nan,
        "vmin_pu": table[:, VMIN].min(initial=np.inf),
        "vmax_pu": table[:, VMAX].max(initial=-np.inf),
        "max_loading": table[:, LOADING].max(initial=0),
        "source_mwh": energy(source_kw),
        "generation_mwh": energy(delivered),
        "curtailed_mwh": energy(available_kw(outcome.plan, states).sum(axis=1) - delivered),
        "energy_share": energy(delivered) / consumed if consumed > 0 else np.nan,
        "violation_hours": float(hours @ _outside_limits(case, solved)),
        "reverse_hours": float(hours @ (source_kw < REVERSE_KW)),
    }
    if outcome.operations is not None:
        found["tap_operations"], found["capacitor_operations"] = (states.hours @ outcome.operations).tolist()
    return found


def _outside_limits(case: Case, solved: Sweep) -> Bools:
    """Say which states break the limits as written, whatever `existing` forgives."""
    written, table = case.study.limits, solved.figures
    over = [
        written.vmin_pu - table[:, VMIN],
        table[:, VMAX] - written.vmax_pu,
        table[:, LOADING] - written.max_loading,
    ]
    return np.asarray((np.array(over) > TOLERANCE).any(axis=0))


def _indices(case: Case, outcome: Outcome) -> dict[str, float]:
    hours, rows = case.hours_of(outcome.sweep), slice(len(outcome.sweep.status))
    found = {
        name: float(
            np.nansum(index_weights(hours, case.base.sweep.figures[rows, metric]) * outcome.sweep.figures[:, metric])
        )
        for name, metric in INDICES.items()
    }
    return found | {"aimo": float(np.dot(case.study.search.weights, list(found.values())))}


def _economics(case: Case, outcome: Outcome) -> tuple[dict[str, Any], pd.DataFrame]:
    states = case.states.take(slice(None), case.hours_of(outcome.sweep))
    saved = np.nan_to_num(case.base.sweep.figures - outcome.sweep.figures)
    available, delivered = available_kw(outcome.plan, states).sum(axis=1), outcome.power.real.sum(axis=1)
    parts = {
        "energy": available,
        "curtailment": delivered - available,
        "loss": saved[:, LOSS_KW],
        # Loads that follow the voltage draw more when generation raises it.
        "demand": saved[:, SOURCE_KW] - saved[:, LOSS_KW] - delivered,
    }
    assert case.study.economics is not None
    summary, columns = appraise(case.study.economics, case.devices, outcome.plan, states, parts)
    return summary, pd.DataFrame(columns).astype({"year": int})


def state_table(case: Case, outcome: Outcome) -> pd.DataFrame:
    """Return states.csv."""
    solved, plan, resources = outcome.sweep, outcome.plan, case.study.resource
    rows = slice(len(solved.status))
    states, base = case.states.take(rows), case.base.sweep.figures[rows]
    columns: dict[str, Any] = {"hours": case.hours_of(solved), "load": states.load}
    columns |= {resource.name: states.output[:, i] for i, resource in enumerate(resources)}
    figure_columns = {"loss_kw": LOSS_KW, "source_kw": SOURCE_KW, "vmin_pu": VMIN, "vmax_pu": VMAX}
    figure_columns |= {"max_loading": LOADING, "loss_kvar": LOSS_KVAR}
    columns |= {name: solved.figures[:, column] for name, column in figure_columns.items()}
    columns |= {"base_loss_kw": base[:, LOSS_KW], "base_source_kw": base[:, SOURCE_KW]}
    output = outcome.power.real / np.array([plant.kw for plant in plan])
    if not np.allclose(output, states.output[:, [plant.resource for plant in plan]]) or any(
        case.devices[plant.resource].switched for plant in plan
    ):
        columns |= dict(zip(case.solver.elements(plan), output.T, strict=True))
    if (states.year > 0).any():
        columns["year"] = states.year
    if (states.season != NONE).any():
        columns["season"] = np.array(SEASONS)[states.season]
    if (states.hour != NONE).any():
        columns["hour"] = states.hour
    if (states.level != NONE).any():
        columns["level"] = states.level + 1
    if np.isfinite(states.price).any():
        columns["price"] = states.price
    if outcome.operations is not None:
        columns["tap_operations"], columns["capacitor_operations"] = outcome.operations.T
    return pd.DataFrame(columns)[solved.solved].reset_index(drop=True)


def _dispatch_table(case: Case, outcome: Outcome) -> pd.DataFrame:
    assert outcome.units is not None
    states = case.states.take(slice(len(outcome.units)))
    units = dict(zip(case.solver.elements(outcome.plan), outcome.units.T.astype(np.int64), strict=True))
    return pd.DataFrame({"year": states.year, "hour": states.hour, **units})


def peak_solution(case: Case, plan: Plan, flows: bool = False) -> Snapshot | None:
    """Solve the case of check.dss, and make sure that each generator gives what was asked of it."""
    solved = None
    with contextlib.suppress(EngineError):
        solved = case.solver.at_rated_output(plan, Conditions(*case.timeline.peak.conditions()[0]), flows)
    if solved is not None and np.abs(solved.pu - 1).max() < 0.45:
        case.solver.check_delivery(plan, solved)
    return solved


def study_warnings(case: Case, solutions: list[Snapshot | None]) -> list[str]:
    """Return what could mislead about the model, the inputs and the base case."""
    settings = case.study.limits
    written = case.constraints.written
    warnings = advice.about_limits(case.network, case.base.sweep.peak, written, settings.existing == "no-worse")
    warnings = [*case.warnings, *advice.about_model(case.solver.loaded, [s for s in solutions if s]), *warnings]
    if case.selection.estimate:
        warnings.append(
            f"Loss is an estimate from {len(case.states):,} states that stand for all {len(case.timeline.states):,}, "
            'and limits were checked on those. Set states.final = "all" to solve every one.'
        )
    return warnings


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
    binding = rules.worst(solved, rules.binding(solved), when)
    binding += binding_caps(outcome.plan, case.caps, case.devices)
    if outcome.plan and (reverse := rules.reverse.binding(solved, 0.02 * case.peak_kw, when)):
        binding.append(reverse)
    bare = rules.written.no_worse(rules.base.peak, 0)
    used = np.flatnonzero((solved.peak > bare.upper + 5e-5) & (solved.peak <= rules.bounds.upper + TOLERANCE))
    return {
        "violations": case.violations(outcome, _SHOWN_VIOLATIONS),
        "binding": binding,
        "allowance_used": rules.worst(solved, used, when, bounds=bare),
    }


def quick_result(case: Case, outcome: Outcome, job: str) -> PlanResult:
    """Return the parts of a result that need no further power flow."""
    findings = _limit_findings(case, outcome)
    whole = len(outcome.sweep.status) == len(case.states)
    after = figures(case, outcome) | _indices(case, outcome)
    after["feasible"] = whole and not findings["violations"]
    summary = {
        "plan": plan_rows(case, outcome.plan),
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
        tables["dispatch"] = _dispatch_table(case, outcome)
    if case.study.economics is not None and whole:
        summary["economics"], cash_flow = _economics(case, outcome)
        if case.study.economics.price is not None:
            tables["cash_flow"] = cash_flow
    head = {"format": FORMAT, "job": job, "answer": _answer(summary), "warnings": []}
    return PlanResult(record.plain(head | summary), tables)


def full_result(
    case: Case, outcome: Outcome, job: str, extra: dict[str, Any] | None = None, inputs: dict[str, str] | None = None
) -> PlanResult:
    """Return the whole result. `extra` adds to the summary, or replaces parts of it; `inputs` are further hashes."""
    network, plan = case.network, outcome.plan
    case.progress("Collecting the result", 0, 0)
    quick = quick_result(case, outcome, job)
    before, after = peak_solution(case, ()), peak_solution(case, plan, flows=True)
    voltages = record.voltage_table(network, after)
    voltages["base_pu"] = np.nan if before is None else before.pu
    for prefix, solved in (("", outcome.sweep), ("base_", case.base.sweep)):
        peak, bounds = np.where(np.isfinite(solved.peak), solved.peak, np.nan), case.constraints.bounds
        voltages[f"{prefix}lowest_pu"] = -peak[bounds.block(LowVoltage)]
        voltages[f"{prefix}highest_pu"] = peak[bounds.block(HighVoltage)]
    summary: dict[str, Any] = {**record.identity(case, job), **quick.summary}
    summary["inputs"] |= inputs or {}
    summary["check"] = after and {"loss_kw": after.loss_kw, "source_kw": after.source_kw}
    decisive = [f["place"] for name in ("binding", "violations") for f in summary["limits"][name]]
    summary["warnings"] = study_warnings(case, [before, after])
    summary["warnings"] += advice.about_default_rating(network, decisive, "this plan")
    summary["warnings"] += [
        f"The tap-step allowance is in use: {used['text']}. Set limits.allowance_pu = 0 to forbid that."
        for used in summary["limits"]["allowance_used"]
    ]
    if after is None:
        summary["warnings"].append("The case of check.dss, peak load at rated output, has no solution.")
    tables = {
        "voltages": voltages,
        "flows": record.flow_table(network, after),
        "buses": record.bus_table(network),
    }
    scripts = {"plan.dss": plan_script(case, plan), "check.dss": check_script(case)}
    summary = summary | (extra or {})
    last = ("study", "inputs", "versions")
    summary = {key: summary[key] for key in (*(k for k in summary if k not in last), *last)}
    return PlanResult(record.plain(summary), {**quick.tables, **tables}, scripts)


def in_words(rows: list[dict[str, Any]]) -> str:
    """Say what a plan builds."""
    if len(rows) > 4:
        return f"{sum(row['kw'] for row in rows):,.0f} kW at {len({row['bus'].split('.')[0] for row in rows})} buses"
    parts = [f"{row['kw']:,.0f} kW of {row['resource']} at bus {row['bus']}" for row in rows]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]])) or "no new generation"


def _answer(summary: dict[str, Any]) -> str:
    before, after = summary["base"]["loss_mwh"], summary["with_plan"]["loss_mwh"]
    violations, npv = summary["limits"]["violations"], summary.get("economics", {}).get("npv")
    text = f"With {in_words(summary['plan'])}, "
    if not np.isfinite(after):
        text += "no state could be solved"
    elif summary["plan"]:
        change = f" ({after / before - 1:+.1%})" if before > 0 else ""
        text += f"annual loss goes from {before:,.1f} to {after:,.1f} MWh{change}"
        text += f" and the net present value is {npv:,.0f}" if npv is not None else ""
    else:
        text += f"annual loss is {after:,.1f} MWh"
    if violations:
        return f"{text}. A limit is broken: {violations[0]['text']}."
    if summary["with_plan"]["violation_hours"]:
        return f"{text}. The feeder is outside its limits in some states, but only as far as no-worse allows."
    return f"{text}, within the limits."
