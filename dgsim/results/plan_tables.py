"""A solved plan as tables."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from dgsim import schema
from dgsim.arrays import Floats
from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.plan import Plan, batteries
from dgsim.assess.solver import Outcome
from dgsim.engine.figures import CIRCUIT_KVAR, LOADING, LOSS_KW, SOURCE_KW, VMAX, VMIN, Worst
from dgsim.states.table import NONE, SEASONS

_VIOLATION_COLUMNS = {
    **dict.fromkeys(("cause", "limit", "place", "bus"), str),
    **dict.fromkeys(("value", "bound", "hours"), float),
    "state": str,
    **dict.fromkeys(("base_value", "worst", "base_worst", "base_hours"), float),
}


def plan_rows(case: Case, plan: Plan) -> list[schema.Plant]:
    """Return a plan as result.json holds it."""
    rows: list[schema.Plant] = []
    for plant, name in zip(plan, case.solver.elements(plan), strict=True):
        rows.append(
            {"bus": plant.site.label, "resource": case.devices[plant.resource].name, "kw": plant.kw, "element": name}
        )
        if plant.level_kw:
            rows[-1]["level_kw"] = list(plant.level_kw)
        if plant.kwh:
            rows[-1]["kwh"] = plant.kwh
    return rows


def plan_table(case: Case, plan: Plan) -> pd.DataFrame:
    """Return a plan as plan.csv holds it."""
    table = pd.DataFrame(plan_rows(case, plan), columns=["bus", "resource", "kw"])
    table = table.astype({"bus": str, "resource": str, "kw": float})
    if any(device.stores for device in case.devices):
        table["kwh"] = np.array([plant.kwh for plant in plan], dtype=np.float64)
    for level in range(max((len(plant.level_kw) for plant in plan), default=0)):
        table[f"kw_level_{level + 1}"] = [plant.level_kw[level] if plant.level_kw else np.nan for plant in plan]
    return table


def state_table(case: Case, outcome: Outcome) -> pd.DataFrame:
    """Return states.csv."""
    solved, plan, resources = outcome.sweep, outcome.plan, case.study.resource
    rows = slice(len(solved.status))
    states, base = case.states.take(rows), case.base.sweep.figures[rows]
    columns: dict[str, Any] = {"hours": case.hours_of(solved), "load": states.load}
    columns |= {resource.name: states.output[:, i] for i, resource in enumerate(resources) if not resource.durations_h}
    figure_columns = {"loss_kw": LOSS_KW, "source_kw": SOURCE_KW, "vmin_pu": VMIN, "vmax_pu": VMAX}
    figure_columns |= {"max_loading": LOADING, "loss_kvar": CIRCUIT_KVAR}
    columns |= {name: solved.figures[:, column] for name, column in figure_columns.items()}
    columns |= {"base_loss_kw": base[:, LOSS_KW], "base_source_kw": base[:, SOURCE_KW]}
    if batteries(plan).any():
        columns |= {f"base_{name}": base[:, figure_columns[name]] for name in ("vmin_pu", "vmax_pu", "max_loading")}
    output = outcome.power.real / np.array([plant.kw for plant in plan])
    if not np.allclose(output, states.output[:, [plant.resource for plant in plan]]) or any(
        case.devices[plant.resource].switched for plant in plan
    ):
        columns |= dict(zip(case.solver.elements(plan), output.T, strict=True))
    if any(case.devices[plant.resource].follows_curves for plant in plan):
        total = outcome.power[:, ~batteries(plan)].sum(axis=1)
        columns |= {"generation_kw": total.real, "generation_kvar": total.imag}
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
    if case.sources.export_price is not None:
        columns["export_price"] = states.export_price
    if outcome.operations is not None:
        columns["tap_operations"], columns["capacitor_operations"] = outcome.operations.T
    return pd.DataFrame(columns)[solved.solved].reset_index(drop=True)


def dispatch_table(case: Case, outcome: Outcome) -> pd.DataFrame:
    assert outcome.units is not None
    states = case.states.take(slice(len(outcome.units)))
    units = dict(zip(case.solver.elements(outcome.plan), outcome.units.T.astype(np.int64), strict=True))
    return pd.DataFrame({"year": states.year, "hour": states.hour, **units})


def storage_table(case: Case, outcome: Outcome) -> pd.DataFrame | None:
    """Return storage.csv, if the plan has a battery or a controller commanded the model's own."""
    columns: list[tuple[str, Floats, Floats]] = []
    if outcome.stored_kwh is not None:
        each = zip(case.solver.elements(outcome.plan), outcome.power.real.T, outcome.stored_kwh.T, strict=True)
        columns += itertools.compress(each, batteries(outcome.plan))
    if (own := outcome.own_storage) is not None:
        columns += zip(own.elements, own.kw.T, own.kwh.T, strict=True)
    states = case.states.take(slice(len(outcome.power)))
    parts = [
        pd.DataFrame({"year": states.year, "hour": states.hour, "element": element, "kw": kw + 0.0, "kwh": kwh})
        for element, kw, kwh in columns
    ]
    return pd.concat(parts).sort_values(["year", "hour"], kind="stable", ignore_index=True) if parts else None


def violation_table(case: Case, outcome: Outcome) -> pd.DataFrame:
    """Return violations.csv: every place that is outside a limit with the plan, and whose doing that is."""
    rules, solved, when = case.constraints, outcome.sweep, case.when(outcome.plan)
    network, base = case.network, case.base.sweep.outside
    caused, before = solved.caused.excess > TOLERANCE, base.excess > TOLERANCE
    outside = solved.outside.excess > TOLERANCE
    fed = {branch.name: network.buses[branch.buses[1]].name for branch in network.branches}

    def row(cause: str, found: Finding, *over_year: float) -> tuple[Any, ...]:
        bus = found.place.removeprefix("bus ").partition(".")[0]
        bus = fed.get(found.place, bus if bus in network.bus_index else "")
        figures = found.value, found.bound, found.hours
        return cause, found.limit, found.place, bus, *figures, found.state, found.base, *(over_year or [None] * 3)

    def rows(cause: str, worst: Worst, among: Any) -> list[tuple[Any, ...]]:
        chosen = rules.ranked(worst, among)
        findings = zip(chosen.tolist(), rules.findings(worst, chosen, when, None), strict=True)
        table = []
        for i, found in findings:
            sign = rules.bounds.locate(i)[0].sign
            table.append(row(cause, found, sign * solved.outside.value[i], sign * base.value[i], base.hours[i]))
        return table

    of_feeder = {limit.key for limit in rules.bounds.limits}
    others = [
        row("plan" if outcome.plan else "existing", f) for f in case.violations(outcome) if f.limit not in of_feeder
    ]
    table = [
        *rows("plan", solved.caused, caused),
        *others,
        *rows("existing", solved.outside, outside & before & ~caused),
        *rows("allowance", solved.outside, outside & ~before & ~caused),
    ]
    return pd.DataFrame(table, columns=list(_VIOLATION_COLUMNS)).astype(_VIOLATION_COLUMNS)
