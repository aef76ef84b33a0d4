"""Turning hosting capacities into a result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict

import pandas as pd

from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.hosting.capacity import Capacities
from dgsim.assess.own_check import own_check
from dgsim.engine.network import Connection
from dgsim.results import advice, record
from dgsim.results.plan_result import bus_table, figures, peak_solution, resource_summary, study_warnings
from dgsim.results.result import HostingResult
from dgsim.words import breach_words, kw_down, limit_words

_NEXT_TO_NOTHING = 0.002  # of the load
_LIGHT_LOAD = 0.5  # of the peak; a feeder's lightest load is usually 0.2 to 0.4


def hosting_result(
    case: Case, sites: Sequence[Connection], found: Sequence[Capacities], power_flows: int, seconds: float
) -> HostingResult:
    """Return the result. `found` has each resource's capacities at the `sites`."""
    rows = []
    for number, (device, each) in enumerate(zip(case.devices, found, strict=True)):
        for site, one in zip(sites, each.found, strict=True):
            state = f"{case.when()(one.state)}, {device.name} at {case.states.output[one.state, number]:.0%}"
            rows.append((site.label, device.name, one.kw, one.limit, one.element, state * (one.state >= 0)))
    table = pd.DataFrame(rows, columns=["bus", "resource", "kw", "limit", "element", "state"])
    warnings = [*_cautions(case, found), *study_warnings(case, "hosting", [peak_solution(case, ())])]
    warnings[:0] = own_check(case, case.base)
    warnings += advice.about_default_rating(case.network, table["element"].tolist(), "some capacities")
    checked = {device.name: each.checked for device, each in zip(case.devices, found, strict=True)}
    summary = record.identity(case, "hosting") | {
        "answer": _answer(case, table),
        "warnings": warnings,
        "base": figures(case, case.base),
        "states": {
            "total": len(case.timeline.states),
            "solved": max(checked.values()),
            "estimate": case.selection.estimate or any(each.checked < each.deciding for each in found),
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
    return HostingResult(record.plain(summary), tables | {"buses": bus_table(case)})


def _cautions(case: Case, found: Sequence[Capacities]) -> Iterator[str]:
    lightest = case.states.load.min() / max(case.states.load.max(), 1)
    if lightest > _LIGHT_LOAD:
        yield (
            f"Light load was never tested: the lightest load in this study is {lightest:.0%} of the peak. A feeder "
            "usually takes least generation at light load, so these capacities may be far too high. Set load.profile "
            'to a year such as "rts", or add a level such as 0.3.'
        )
    for device, each in zip(case.devices, found, strict=True):
        if each.checked < each.deciding:
            yield (
                f'Limits for "{device.name}" were checked in {each.checked:,} of the {each.deciding:,} states that '
                'could set them, the extreme ones among them. Set states.final = "all" to check every one.'
            )
        if each.uncertain:
            yield (
                f'At {each.uncertain:,} of {len(each.found):,} sites the capacity for "{device.name}" depends on where '
                f"the controls stand, as a voltage is at its limit with no plant.{_swept(each)} Evaluate a plant there "
                'with states.method = "hourly" before accepting it.'
            )


def _swept(each: Capacities) -> str:
    if not each.unproven:
        return ""
    if not each.rungs:
        return " On a feeder this large no whole sweep confirms them."
    sizes = f"{each.rungs} sizes up to the capacity were" if each.rungs > 1 else "the capacity was"
    return f" At {each.unproven:,} of them {sizes} also solved over the whole study."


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
            f"{kw_down(row['kw'])} kW at bus {row['bus']}"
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
        sentences.append(f"Hosting capacity for {name} is {span}. {stops}.")
    sentences += _already_broken(case, table)
    if case.network.steps:
        sentences.append("The figures err low, as they allow for a regulator standing anywhere in its band.")
    return " ".join(sentences)
