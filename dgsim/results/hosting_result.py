"""Turning hosting capacities into a result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgsim.arrays import Floats
from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.hosting.by_hour import CELLS, ByHour, curtailed_mwh
from dgsim.assess.hosting.capacity import Capacities
from dgsim.assess.own_check import own_check
from dgsim.engine.network import Connection
from dgsim.results import advice, record
from dgsim.results.geography import geojson
from dgsim.results.plan_result import (
    about_light_load,
    bus_table,
    figures,
    peak_solution,
    resource_summary,
    study_warnings,
)
from dgsim.results.result import HostingResult
from dgsim.states.table import States
from dgsim.words import breach_words, counted, kw_down, limit_words, listed

_NEXT_TO_NOTHING = 0.002  # of the load
_LARGER = (1.25, 1.5, 2.0)  # times the capacity


class Published(NamedTuple):
    """What was found beside the one capacity of each site, by resource."""

    asked: list[str]
    by_criterion: dict[int, dict[str, Floats]]
    by_hour: dict[int, ByHour]
    hours: States | None  # behind those


def hosting_result(
    case: Case,
    sites: Sequence[Connection],
    by_resource: Mapping[int, Capacities],
    more: Published,
    power_flows: int,
    seconds: float,
) -> HostingResult:
    """Return the result, given each resource's capacities at the `sites`."""
    rows, found = [], {case.devices[number].name: each for number, each in by_resource.items()}
    for number, each in by_resource.items():
        device = case.devices[number]
        for site, one in zip(sites, each.found, strict=True):
            state = f"{case.when()(one.state)}, {device.name} at {case.states.output[one.state, number]:.0%}"
            rows.append((site.label, device.name, one.kw, one.limit, one.element, state * (one.state >= 0)))
    table = pd.DataFrame(rows, columns=["bus", "resource", "kw", "limit", "element", "state"])
    for name in next(iter(more.by_criterion.values()), ()):
        table[f"{name}_kw"] = np.concatenate([columns[name] for columns in more.by_criterion.values()])
    sampled = (
        "Capacity by hour was solved in the extreme hours of each month and hour of the day. Set states.final = "
        '"all" to solve every hour.'
    )
    warnings = [
        *_cautions(case, found),
        *[sampled] * any(each.sampled for each in more.by_hour.values()),
        *study_warnings(case, "hosting", [peak_solution(case, ())]),
    ]
    warnings[:0] = own_check(case, case.base)
    warnings += advice.about_default_rating(case.network, table["element"].tolist(), "some capacities")
    checked = {name: each.checked for name, each in found.items()}
    summary = record.identity(case, "hosting") | {
        "answer": _answer(case, table),
        "warnings": warnings,
        **({"also": more.asked} if more.asked else {}),
        "base": figures(case, case.base),
        "states": {
            "total": len(case.timeline.states),
            "solved": max(checked.values()),
            "estimate": case.selection.estimate or any(each.checked < each.deciding for each in found.values()),
            "by_resource": checked,
        },
        "search": {
            "method": "hosting",
            "complete": True,
            "candidates": len(sites),
            "power_flows": power_flows,
            "seconds": seconds,
        },
        "feeder": record.feeder_summary(case.network) | {"peak_kw": case.peak_kw},
        "resources": resource_summary(case),
        "readings": [asdict(reading) for reading in case.sources.readings],
    }
    tables = {"hosting": table.drop(columns="state"), "hosting_states": table[["bus", "resource", "state"]]}
    tables |= {"buses": bus_table(case), **_hourly_tables(case, sites, by_resource, more)}
    points = geojson(tables["hosting"], tables["buses"])
    if points and (lost := len(table) - points.count(b'"Feature"')):
        warnings.append(f"hosting.geojson lacks {counted(lost, 'row')} of hosting.csv, for want of coordinates.")
    return HostingResult(record.plain(summary), tables, {"hosting.geojson": points} if points else {})


def _hourly_tables(
    case: Case, sites: Sequence[Connection], found: Mapping[int, Capacities], more: Published
) -> dict[str, pd.DataFrame]:
    if more.hours is None:
        return {}
    month, hour = np.divmod(np.arange(CELLS), 24)
    cells, larger = [], []
    for number, each in more.by_hour.items():
        name = case.devices[number].name
        for site, one, kw in zip(sites, found[number].found, each.kw, strict=True):
            cells.append(
                pd.DataFrame({"bus": site.label, "resource": name, "month": month + 1, "hour": hour, "kw": kw})
            )
            for times in _LARGER if one.kw > 0 and one.limit != "none" else ():
                could, lost = curtailed_mwh(case, number, times * one.kw, kw, more.hours)
                larger.append((site.label, name, times, times * one.kw, lost, lost / could if could else 0.0))
    columns = {"bus": str, "resource": str} | dict.fromkeys(("times", "kw", "curtailed_mwh", "curtailed_share"), float)
    return {
        "hosting_by_hour": pd.concat(cells, ignore_index=True),
        "hosting_curtailment": pd.DataFrame(larger, columns=list(columns)).astype(columns),
    }


def _cautions(case: Case, found: Mapping[str, Capacities]) -> Iterator[str]:
    yield from about_light_load(case, "these capacities may be far too high")
    for name, each in found.items():
        if each.checked < each.deciding:
            yield (
                f'Limits for "{name}" were checked in {each.checked:,} of the {each.deciding:,} states that '
                'could set them, the extreme ones among them. Set states.final = "all" to check every one.'
            )
        if each.uncertain:
            yield (
                f'At {each.uncertain:,} of {len(each.found):,} sites the capacity for "{name}" depends on where '
                f"the taps and capacitors happen to stand.{_swept(each)} Evaluate a plant there "
                'with states.method = "hourly" before accepting it.'
            )


def _swept(each: Capacities) -> str:
    if not each.unproven:
        return ""
    if not each.rungs:
        return " On a feeder this large no whole sweep confirms them."
    sizes = f"{each.rungs} sizes up to the capacity" if each.rungs > 1 else "the capacity"
    return f" For {each.unproven:,} of those sites, dgsim has confirmed {sizes} in every state."


def _already_broken(case: Case, table: pd.DataFrame) -> list[str]:
    """Explain capacities of next to nothing, which a voltage that is outside its limit with no plant sets."""
    rules, base = case.constraints, case.base.sweep.outside
    none = table[table["kw"] <= _NEXT_TO_NOTHING * case.network.gross_load_kw]
    stops = set(zip(none["limit"], none["element"], strict=True))
    for found in rules.findings(base, rules.ranked(base, base.excess > TOLERANCE), case.when(), None) if stops else ():
        if found.limit.endswith("_pu") and (found.limit, found.place) in stops:
            return [
                "Where it is next to nothing, a plant would add to a violation that is already there: with no plant, "
                f"{breach_words(found.as_record())}. Set limits.allowance_pu to accept a small change, or try a plant "
                "with a negative power_factor."
            ]
    return []


def _answer(case: Case, table: pd.DataFrame) -> str:
    if len(case.constraints.broken(case.base.sweep)):
        return (
            "Hosting capacity is 0 kW at every bus, because the feeder already breaks a limit with no new generation: "
            f"{breach_words(case.violations(case.base)[0].as_record())}. "
            'Set limits.existing = "no-worse" to judge a plant on its own effect.'
        )
    sentences = []
    for name, rows in table.groupby("resource", sort=False):
        least, most = (
            f"{'no limit' if row['limit'] == 'none' else kw_down(row['kw']) + ' kW'} at bus {row['bus']}"
            for row in (rows.iloc[int(rows["kw"].argmin())], rows.iloc[int(rows["kw"].argmax())])
        )
        limit = rows["limit"].mode()[0]
        count = f"{(rows['limit'] == limit).sum():,} of {len(rows):,} buses"
        stops = (
            f"No limit was found at {count}"
            if limit == "none"
            else f"At {count}, a larger plant is stopped by {limit_words(limit)}"
        )
        span = least if len(rows) == 1 else f"from {least} to {most}"
        if len(rows) > 1 and rows["kw"].nunique() == 1:
            span = f"{kw_down(rows['kw'].max())} kW at every bus"
        span = "unlimited" if (rows["limit"] == "none").all() else span
        sentences.append(f"Hosting capacity for {name} is {span}. {stops}.")
        resource = next(each for each in case.study.resource if each.name == name)
        if cuts := listed(
            ["its volt-watt curve"] * bool(resource.curves[1]) + ["its export limit"] * bool(resource.export_limit_kw)
        ):
            sentences.append(
                f"That is nameplate, and the plant keeps the limits partly by {cuts}. So a plant of that size may lose "
                "most of its energy; dgsim evaluate says how much."
            )
    sentences += _already_broken(case, table)
    if case.network.steps:
        sentences.append("The figures err low, as they allow for each voltage control standing anywhere in its band.")
    return " ".join(sentences)
