"""The end of every page: what was assumed, and what the result came from."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import PureWindowsPath
from typing import cast

from dgsim.report.blocks import MISSING, Block, Items, Table, number
from dgsim.schema import (
    Effort,
    FeederSummary,
    HostingEcho,
    HostingSummary,
    LimitsEcho,
    LoadEcho,
    PlanSummary,
    ResourceEcho,
    StudyEcho,
    StudySummary,
    Summary,
)
from dgsim.words import counted

_MOST_FILES = 20
_KINDS = {"pv": "PV", "wind": "Wind", "firm": "Firm", "storage": "Storage"}
_GOALS = {
    "loss": "the least loss",
    "npv": "the highest net present value",
    "cost": "the least cost",
    "imo": "the least multiobjective index",
    "user": "your own objective",
}
_METHODS = {
    "segments": "Each season and hour of the day, with its own spread of load and weather",
    "annual": "One spread of load and weather for the whole year",
    "hourly": "Hour by hour, in time order",
}


def file_name(path: object) -> str:
    """Return the last part of a path from any system."""
    return PureWindowsPath(str(path)).name


def feeder_words(summary: FeederSummary, model: str) -> str:
    """Describe the feeder."""
    feeder = summary["feeder"]
    size = f"{counted(feeder['buses'], 'bus', 'buses')}, {counted(feeder['nodes'], 'node')}"
    place = "/".join(PureWindowsPath(model).parts[-2:])  # every model is called Master.dss
    return f"{place}: {size}, {number(feeder['load_kw'])} kW of load as written"


def _load(load: LoadEcho) -> str:
    if "levels" in load:
        pairs = zip(load["levels"], load.get("hours", [8760]), strict=False)
        text = ", ".join(f"{level * 100:g} % of the model's for {hours:,g} h" for level, hours in pairs)
    elif "classes" in load:
        text = f"By class, from {file_name(load['classes'])}"
    else:
        special = {"peak": "As written, all year", "model": "The model's own load shapes"}
        text = special.get(load["profile"], f"Profile {file_name(load['profile'])}")
    if load["voltage_model"] != "model":
        text += f"; voltage model: {load['voltage_model']}"
    if load["growth"]:
        text += f"; growing {number(load['growth'], '.2%')} a year"
        text += f", from {counted(load['years_ahead'], 'year')} ahead" if load["years_ahead"] else ""
    return text


def _caps(limits: LimitsEcho, hosting: HostingEcho) -> list[str]:
    caps = [
        (limits["max_loading"], "{} of normal ratings", ".0%"),
        (limits.get("max_bus_kw"), "{} kW per bus", ",g"),
        (limits.get("max_total_kw"), "{} kW in all", ",g"),
        (limits.get("max_investment"), "{} of investment", ",.0f"),
        (limits.get("max_penetration"), "{} penetration", ".1%"),
        (limits.get("max_reverse_hours"), "{} hours of reverse flow a day", "g"),
        (hosting.get("max_voltage_change_pu"), "{} pu of voltage change when the plant trips", "g"),
        (hosting.get("max_reverse_kw"), "{} kW of reverse flow", ",g"),
    ]
    return [words.format(number(value, style)) for value, words, style in caps if value is not None]


def effort_words(search: Effort, objective: str = "", sites: int | None = None) -> str:
    """Describe a search."""
    goal = f", for {_GOALS.get(objective, objective)}" if objective else ""
    text = f"{search['method'].capitalize()}{goal}, over {counted(search['candidates'], 'candidate')}"
    text += f", at most {counted(sites, 'site')}" if sites else ""
    return f"{text}: {counted(search['power_flows'], 'power flow')} in {number(search['seconds'], ',.1f')} s"


def _assumptions(summary: PlanSummary | HostingSummary, hosting: HostingEcho, search: str) -> Iterator[tuple[str, str]]:
    study, states = summary["study"], summary["states"]
    yield "Feeder", feeder_words(summary, study["feeder"]["model"])
    if study["feeder"]["commands"]:
        yield "Commands", "; ".join(study["feeder"]["commands"])
    for upgrade in study.get("upgrade", ()):
        if summary["job"] == "connect" or upgrade["name"] in cast(PlanSummary, summary).get("upgrades", ()):
            role = "Upgrade, as a remedy" if summary["job"] == "connect" else "Upgrade, with the plan"
            yield role, f"{upgrade['name']}, for {number(upgrade['cost'])}: {'; '.join(upgrade['commands'])}"
    yield "Load", _load(study["load"])
    if "weather" in study:
        yield "Weather", file_name(study["weather"]["file"])
    for reading in summary.get("readings", ()):
        yield "Read", reading["text"]
    method = study["states"]["method"]
    how = f"{_METHODS[method]}: " if "weather" in study or method == "hourly" else ""
    yield "States", f"{how}{states['solved']:,} of {states['total']:,} solved in OpenDSS"
    yield from _rules(study, hosting)
    if search:
        yield "Search", search


def study_assumptions(study: StudyEcho) -> list[Block]:
    """Describe the study behind several results."""
    rows = [("Feeder", "/".join(PureWindowsPath(study["feeder"]["model"]).parts[-2:])), ("Load", _load(study["load"]))]
    rows += [("Weather", file_name(study["weather"]["file"]))] if "weather" in study else []
    resources = [
        (each["name"], ", ".join(filter(None, (_KINDS[each["kind"]], *_details(each), _costs(each)))))
        for each in study["resource"]
    ]
    return [Table("", (), "ll", [*rows, *_rules(study, {}), *resources])]


def _rules(study: StudyEcho, hosting: HostingEcho) -> Iterator[tuple[str, str]]:
    limits = study["limits"]
    text = f"Voltage from {limits['vmin_pu']:g} to {limits['vmax_pu']:g} pu"
    if "lv_vmin_pu" in limits or "lv_vmax_pu" in limits:
        low, high = limits.get("lv_vmin_pu", limits["vmin_pu"]), limits.get("lv_vmax_pu", limits["vmax_pu"])
        text += f", and from {low:g} to {high:g} pu under 1 kV"
    yield "Limits", f"{text}; at most {', '.join(_caps(limits, hosting))}"
    if ignored := limits.get("ignore"):
        yield "No limit applies at", ", ".join(ignored)
    text = "Must be cured: the limits hold as written"
    if limits["existing"] == "no-worse":
        text = "May stay, but not get worse in any state"
        if limits.get("allowance_pu"):
            text += f"; allowance {limits['allowance_pu']:g} pu"
    yield "Existing violations", text
    if money := study.get("economics"):
        price, export = (
            f"{each:g} {money.get('price_unit', 'per kWh')}" if isinstance(each, int | float) else file_name(each)
            for each in (money.get("price", "none"), money.get("export_price", ""))
        )
        rates = (number(money[key], ".2%") for key in ("discount_rate", "escalation"))
        text = "{}; discount rate {}; escalation {}; price: {}"
        yield (
            "Economics",
            text.format(counted(money["years"], "year"), *rates, price) + f"; for export: {export}" * bool(export),
        )


def _costs(given: ResourceEcho) -> str:
    return f"{given['capex_per_kw']:,g} per kW" * bool(given["capex_per_kw"])


def _details(given: ResourceEcho) -> Iterator[str]:
    if given["kind"] == "storage":
        hours = " or ".join(f"{each:g}" for each in given.get("duration_h") or [4])
        yield f"{hours} h, round trip {number(given.get('round_trip'), '.0%')}"
    figures = [
        (given.get("capex_per_kwh"), "{} per kWh", ",g"),
        (given.get("fuel_per_kwh"), "fuel {} per kWh", "g"),
        (given.get("degradation"), "loses {} a year", ".2%"),
        (given.get("life_years"), "lasts {} years", "g"),
        (given.get("investment_credit"), "credit {}", ".0%"),
    ]
    yield from (words.format(number(value, style)) for value, words, style in figures if value)
    if given.get("control", "none") != "none":
        yield given["control"]
    if "kva_per_kw" in given:
        yield f"{given['kva_per_kw']:g} kVA per kW"
    if given.get("dc_ac_ratio", 1) != 1:
        yield f"DC/AC ratio {given['dc_ac_ratio']:g}"
    if limits := given.get("export_limit_kw"):
        yield f"export limit {min(limits):,g}{f' to {max(limits):,g}' * (len(set(limits)) > 1)} kW"


def _resources(summary: StudySummary) -> Table:
    priced = "economics" in summary["study"] or any(each["capex_per_kw"] for each in summary["study"]["resource"])
    rows = []
    for given, found in zip(summary["study"]["resource"], summary["resources"], strict=True):
        details = [_KINDS[given["kind"]], found.get("equipment"), file_name(given.get("profile", ""))]
        details.append(f"switched by {given['switching']}" if given["switching"] != "none" else "")
        details += _details(given)
        factor = given["power_factor"]
        row = [
            given["name"],
            ", ".join(filter(None, details)),
            ", ".join(f"{kw:,g}" for kw in given["unit_kw"]) or "any",
            number(given.get("max_kw")),
            f"{abs(factor):g}" + ("" if abs(factor) == 1 else " supplying" if factor > 0 else " absorbing"),
            number(None if given["kind"] == "storage" else found["capacity_factor"], ".1%"),
        ]
        rows.append(row + [number(given[key], ",g") for key in ("capex_per_kw", "om_per_kw_year") if priced])
    head = ["Resource", "Kind", "Unit, kW", "Most per bus, kW", "Power factor", "Capacity factor"]
    return Table("", head + ["Cost per kW", "O&M per kW a year"] * priced, "llrrrrrr", rows)


def assumptions(summary: PlanSummary | HostingSummary, hosting: HostingEcho, search: str) -> list[Block]:
    """Describe the study, with those criteria of hosting that applied, and the search in words if there was one."""
    return [Table("", (), "ll", list(_assumptions(summary, hosting, search))), _resources(summary)]


def warnings(summary: Summary) -> list[Block]:
    """List the warnings."""
    return [Items(summary["warnings"]) if summary["warnings"] else "None."]


def provenance(summary: FeederSummary) -> list[Block]:
    """List the input files and the versions."""
    files = [(file_name(path), str(digest or MISSING)[:16]) for path, digest in summary["inputs"].items()]
    note = f"The first {_MOST_FILES} of {len(files):,}. " if len(files) > _MOST_FILES else ""
    note += "result.json has the full paths and hashes."
    versions = "; ".join(f"{name}: {version}" for name, version in summary["versions"].items())
    return [Table("", ("File", "SHA-256 begins"), "ll", files[:_MOST_FILES], note), f"{versions}."]
