"""Limits, places and sizes in a planner's words. The results, the terminal and the report all use these.

The command line imports this for --help, so it imports only the standard library.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from dgsim.schema import UNSOLVED, Finding, PlanSummary, Plant, ScreenResult, Summary

_LIMITS = {
    "vmin_pu": "low voltage",
    "vmax_pu": "high voltage",
    "max_loading": "overload",
    "max_bus_kw": "the most kW allowed at a bus",
    "max_total_kw": "the most kW allowed on the feeder",
    "max_investment": "the investment allowed",
    "export_limit_kw": "the export limit",
    "max_penetration": "the penetration allowed",
    "max_reverse_hours": "reverse flow",
    "reverse_flow": "reverse flow",
    "max_voltage_change_pu": "the voltage change when it trips",
    "convergence": "a power flow with no solution",
    "protection": "a fuse, recloser or relay that opens",
    "max_kw": "the most kW allowed at a bus",
    "max_share": "the share of the peak load allowed",
    "share": "the share of the peak load required",
}


SCREENS = {
    "voltage": "Voltage",
    "loading": "Loading",
    "voltage_change": "Voltage change on a trip",
    "reverse_flow": "Reverse flow",
    "peak_load_share": "Share of peak load",
    "minimum_load": "Share of minimum load",
    "fault_contribution": "Share of fault current",
    "interrupting_rating": "Interrupting rating",
    "regulator_movement": "Regulator movement",
    "tap_operations": "Tap operations",
}


def screen_words(screen: str) -> str:
    """Name a screen, or another limit of the study that stands among them."""
    return SCREENS.get(screen) or sentence(limit_words(screen))[:-1]


def screen_place(screen: ScreenResult) -> str:
    """Say where a screen's value was found."""
    if screen["screen"] in ("reverse_flow", "fault_contribution") and screen["place"]:
        return f"bus {screen['place']}"
    return place_words("_pu" * screen["screen"].startswith("voltage"), screen["place"])


def screen_figure(screen: ScreenResult, figure: float | None) -> str:
    """Write a screen's value or limit with its unit; nothing if it has none."""
    name = screen["screen"]
    if figure is None:
        return ""
    if name == "voltage":
        return f"{figure:.{digits_to_tell(screen['value'] or 0, screen['limit'] or 0, 4)}f} pu"
    if name == "reverse_flow" and "hours a day" in screen["text"]:
        return f"{figure:.3g} h a day"
    if name == "reverse_flow" or name.endswith(("_kw", ".share", ".max_share")):
        return f"{kw_words(figure)} kW"
    if name in SCREENS or name == "max_penetration":
        return f"{figure:,.{digits_to_tell(100 * (screen['value'] or 0), 100 * (screen['limit'] or 0), 1)}%}"
    return f"{figure:.5g}"


def limit_words(key: str) -> str:
    """Turn a limit's key, such as "vmax_pu" or "pv.max_kw", into what stops a plant."""
    resource, _, own = key.rpartition(".")
    return _LIMITS.get(own, f"the limit {own}") + (f" for {resource}" if resource else "")


def kw_down(kw: float) -> str:
    """Write a capacity without ever rounding it up."""
    digits = 0 if kw >= 50 else 1 if kw >= 5 else 2
    text = f"{math.floor(kw * 10**digits + 1e-9) / 10**digits:,.{digits}f}"
    return text.rstrip("0").removesuffix(".") if digits else text


def headline_of(summary: Summary) -> str:
    """Return the start of a result's answer, which is all of it unless the result is a plan's."""
    headline = str(summary.get("headline", ""))
    return headline if headline and summary["answer"].startswith(headline) else summary["answer"]


def size_words(plant: Plant) -> str:
    """Write a plant's kW, and a battery's kWh too."""
    return f"{kw_words(plant['kw'])} kW" + f" ({kw_words(plant.get('kwh', 0))} kWh)" * ("kwh" in plant)


def plan_words(plan: Sequence[Plant]) -> str:
    """Say what a plan builds."""
    if len(plan) > 4:
        buses = {plant["bus"].partition(".")[0] for plant in plan}
        return f"{kw_words(sum(plant['kw'] for plant in plan))} kW at {counted(len(buses), 'bus', 'buses')}"
    return listed([f"{size_words(p)} of {p['resource']} at bus {p['bus']}" for p in plan]) or "no new generation"


def built_words(summary: PlanSummary) -> str:
    """Say what a result's plan builds, with its upgrades."""
    return upgraded_words(summary["plan"], summary.get("upgrades", ()))


def upgraded_words(plan: Sequence[Plant], upgrades: Sequence[str]) -> str:
    """Say what a plan and some upgrades build."""
    names = [f'"{name}"' for name in upgrades]
    wires = f"the upgrade{'s' * (len(names) > 1)} {listed(names)}" * bool(names)
    return wires if wires and not plan else plan_words(plan) + f", and {wires}" * bool(wires)


def listed(parts: Sequence[str]) -> str:
    """Write "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def sentence(clause: str) -> str:
    """Make a sentence of a clause."""
    return f"{clause[0].upper()}{clause[1:]}."


def counted(count: int, one: str, several: str = "") -> str:
    """Write "1 bus" or "2 buses"."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def place_words(limit: str, place: str) -> str:
    """Turn a voltage's node, such as "18.3", into words, as it could be taken for a number."""
    bus, *nodes = place.split(".")
    if limit.endswith("_pu") and nodes and set(nodes) <= {"1", "2", "3"}:
        return f"bus {bus}, phase {''.join('ABC'[int(node) - 1] for node in nodes)}"
    return place


def hours_words(hours: float) -> str:
    """Say for how long in a year something lasts."""
    if hours >= 8759.5:
        return "all year"
    if hours < 0.95:
        return "for under an hour a year"
    return f"for {counted(round(hours), 'hour')} a year"


def breach_words(found: Finding) -> str:
    """Say what a finding is, where, by how much, when and for how long, as a clause."""
    limit, place, value, bound = found["limit"], found["place"], found["value"] or 0, found["bound"] or 0
    if limit in ("vmin_pu", "vmax_pu"):
        digits = digits_to_tell(value, bound, 4)
        way = "falls to" if limit == "vmin_pu" else "reaches"
        text = f"the voltage at {place_words(limit, place)}{',' * ('.' in place)} {way} {value:.{digits}f} pu"
        text += (
            f", where {round(bound, digits):g} pu is allowed"
            if digits == 4
            else f", where {bound:.{digits}f} pu is allowed"
        )
    elif limit == "max_loading":
        digits = digits_to_tell(100 * value, 100 * bound, 1)
        text = f"{place} carries {value:.{digits}%} of its rating, where {bound:.{digits}%} is allowed"
    elif limit == "max_reverse_hours":
        text = f"power flows back into the source for {value:.3g} hours a day, where {bound:.3g} are allowed"
    elif limit in UNSOLVED:
        text = f"{place} in {counted(round(value), 'state')}"
    elif limit == "max_penetration":
        text = f"the penetration is {value:.1%} of the peak load, where {bound:.1%} is allowed"
    elif limit == "max_investment":
        text = f"the plants cost {value:,.0f}, where {bound:,.0f} is allowed"
    elif limit.endswith(".export_limit_kw"):
        text = f"the plan exports {value:,.1f} kW at {place}, where {bound:,.1f} kW is allowed"
    elif limit.rpartition(".")[2] in _LIMITS:
        text = f"{place} has {kw_words(value)} kW, and {limit_words(limit)} is {kw_words(bound)} kW"
    else:
        text = f"{limit} at {place} reaches {value:.5g}, where {bound:.5g} is allowed"
    hours = found.get("hours")
    text += f" ({found['state']})" if found["state"] else ""
    return text + (f"; this happens {hours_words(hours)}" if hours and limit != "max_reverse_hours" else "")


def bound_words(found: Finding) -> str:
    """Explain a bound that is not the one in the study, in a sentence; or return nothing."""
    limit, bound, written, base = found["limit"], found["bound"], found.get("written"), found.get("base")
    if bound is None or written is None or abs(bound - written) < 1e-6:
        return ""
    if limit == "max_reverse_hours":
        return (
            f"The bound there is not the study's {written:g}, because the feeder reverses for that long with no plan."
        )
    if base is None:
        return ""
    shown = "{:.1%}" if limit == "max_loading" else "{:.4f} pu" if limit.endswith("_pu") else "{:.5g}"
    room = "a load's current to move with its voltage" if limit == "max_loading" else "the steps of taps and capacitors"
    start = f"The bound there is not the study's {shown.format(written)}: with no plan it is {shown.format(base)} then"
    if (base - written) * (bound - written) <= 0:
        return f"{start}, and it may move from there by a little, to leave room for {room}."
    more = f", beyond some room for {room}" if abs(bound - base) > 1e-6 else ""
    return f"{start}, and a plan only has to make that no worse{more}."


def digits_to_tell(value: float, bound: float, least: int) -> int:
    """Return enough decimals to tell a value from its bound, up to two more than usual."""
    return next(
        (n for n in range(least, least + 2) if round(value, n) != round(bound, n)),
        least + 2 * (abs(value - bound) > 10.0 ** -(least + 2)),
    )


def mwh_style(*mwh: float | None) -> str:
    """Return the format for some energies that are read together, with more decimals on a small network."""
    return ",.3f" if 0 < max(abs(each or 0) for each in mwh) < 10 else ",.1f"


def loss_change_words(was: float, now: float) -> str:
    """Write "from 682.2 to 326.4 MWh (-52.2%)". A share too small to show is left out."""
    style, share = mwh_style(was, now), now / was - 1 if was > 0 else 0
    return f"from {was:{style}} to {now:{style}} MWh" + f" ({share:+.1%})" * (abs(share) >= 0.0005)


def kw_words(kw: float) -> str:
    """Write a size in kW, with decimals only if it is small."""
    return f"{kw:,.0f}" if kw >= 50 else f"{round(kw, 2):g}"
