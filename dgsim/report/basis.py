"""The end of every page: what was assumed, and what the result came from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import PureWindowsPath
from typing import Any

from dgsim.report.blocks import MISSING, Block, Items, Table, counted, number

_MOST_FILES = 20
_METHODS = {
    "segments": "Each season and hour of the day, with its own spread of load and weather",
    "annual": "One spread of load and weather for the whole year",
    "hourly": "Hour by hour, in time order",
}
_CAPS = {
    "max_bus_kw": ("{} kW per bus", ",g"),
    "max_total_kw": ("{} kW in all", ",g"),
    "max_penetration": ("{} penetration", ".1%"),
    "max_reverse_hours": ("{} hours of reverse flow a day", "g"),
    "max_voltage_change_pu": ("{} pu of voltage change when the plant trips", "g"),
    "max_reverse_kw": ("{} kW of reverse flow", ",g"),
}


def file_name(path: object) -> str:
    """Return the last part of a path from any system."""
    return PureWindowsPath(str(path)).name


def feeder_words(summary: Mapping[str, Any], model: str) -> str:
    """Describe the feeder."""
    feeder = summary["feeder"]
    size = f"{counted(feeder['buses'], 'bus', 'buses')}, {counted(feeder['nodes'], 'node')}"
    place = "/".join(PureWindowsPath(model).parts[-2:])  # every model is called Master.dss
    return f"{place}: {size}, {number(feeder.get('load_kw'))} kW of load as written"


def _load(load: Mapping[str, Any]) -> str:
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


def _assumptions(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    study, states = summary["study"], summary["states"]
    yield "Feeder", feeder_words(summary, study["feeder"]["model"])
    if study["feeder"]["commands"]:
        yield "Commands", "; ".join(study["feeder"]["commands"])
    yield "Load", _load(study["load"])
    if "weather" in study:
        yield "Weather", file_name(study["weather"]["file"])
    method = study["states"]["method"]
    how = f"{_METHODS[method]}: " if "weather" in study or method == "hourly" else ""
    yield "States", f"{how}{states['solved']:,} of {states['total']:,} solved in OpenDSS"
    limits = study["limits"] | (study.get("hosting", {}) if summary["job"] == "hosting" else {})
    caps = [words.format(number(limits[key], style)) for key, (words, style) in _CAPS.items() if key in limits]
    text = f"Voltage from {limits['vmin_pu']:g} to {limits['vmax_pu']:g} pu; at most "
    yield "Limits", text + ", ".join([f"{number(limits['max_loading'], '.0%')} of normal ratings", *caps])
    text = "Must be cured: the limits hold as written"
    if limits["existing"] == "no-worse":
        text = "May stay, but not get worse"
        if limits["allowance_pu"]:
            text += f"; tap-step allowance {limits['allowance_pu']:g} pu, if taps or capacitors switch"
    yield "Existing violations", text
    if money := study.get("economics"):
        price = money.get("price", "none")
        price = f"{price:g} per kWh" if isinstance(price, int | float) else file_name(price)
        rates = (number(money[key], ".2%") for key in ("discount_rate", "escalation"))
        text = "{}; discount rate {}; escalation {}; price: {}"
        yield "Economics", text.format(counted(money["years"], "year"), *rates, price)
    if search := summary.get("search"):
        goal = f" for objective {search['objective']}" if "objective" in search else ""
        sites = study["search"].get("sites") if goal else None
        text = f"{search['method'].capitalize()}{goal}, over {counted(search['candidates'], 'candidate')}"
        text += f", at most {counted(sites, 'site')}" if sites else ""
        text += f": {counted(search['power_flows'], 'power flow')} in {number(search['seconds'], ',.1f')} s"
        yield "Search", text


def _resources(summary: Mapping[str, Any]) -> Table:
    priced = "economics" in summary["study"]
    rows = []
    for given, found in zip(summary["study"]["resource"], summary["resources"], strict=True):
        kind = {"pv": "PV", "wind": "Wind", "firm": "Firm"}[given["kind"]]
        details = [kind, found.get("equipment"), file_name(given.get("profile", ""))]
        details.append(given["switching"] != "none" and f"switched by {given['switching']}")
        factor = given["power_factor"]
        row = [
            given["name"],
            ", ".join(filter(None, details)),
            ", ".join(f"{kw:,g}" for kw in given["unit_kw"]) or "any",
            number(given.get("max_kw")),
            f"{abs(factor):g}" + ("" if abs(factor) == 1 else " supplying" if factor > 0 else " absorbing"),
            number(found["capacity_factor"], ".1%"),
        ]
        rows.append(row + [number(given[key], ",g") for key in ("capex_per_kw", "om_per_kw_year") if priced])
    head = ["Resource", "Kind", "Unit, kW", "Most per bus, kW", "Power factor", "Capacity factor"]
    return Table("", head + ["Cost per kW", "O&M per kW a year"] * priced, "llrrrrrr", rows)


def assumptions(summary: Mapping[str, Any]) -> list[Block]:
    """Describe the study."""
    return [Table("", (), "ll", list(_assumptions(summary))), _resources(summary)]


def warnings(summary: Mapping[str, Any]) -> list[Block]:
    """List the warnings."""
    return [Items(summary["warnings"]) if summary.get("warnings") else "None."]


def provenance(summary: Mapping[str, Any]) -> list[Block]:
    """List the input files and the versions."""
    files = [(file_name(path), str(digest or MISSING)[:16]) for path, digest in summary["inputs"].items()]
    note = f"The first {_MOST_FILES} of {len(files):,}. " if len(files) > _MOST_FILES else ""
    note += "result.json has the full paths and hashes."
    versions = "; ".join(f"{name}: {version}" for name, version in summary["versions"].items())
    return [Table("", ("File", "SHA-256 begins"), "ll", files[:_MOST_FILES], note), f"{versions}."]
