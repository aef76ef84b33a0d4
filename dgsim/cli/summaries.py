"""Results as a few lines in the terminal."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dgsim.cli.terminal import say, show_table, warn

if TYPE_CHECKING:
    import pandas as pd

    from dgsim.results.result import HostingResult, PlanResult, Result

_MAX_ROWS = 20
_BEFORE_AND_AFTER = {
    "loss_mwh": ("Loss, MWh a year", ",.1f"),
    "vmin_pu": ("Lowest voltage, pu", ".4f"),
    "vmax_pu": ("Highest voltage, pu", ".4f"),
    "max_loading": ("Highest loading", ".1%"),
    "generation_mwh": ("Generated, MWh a year", ",.1f"),
    "curtailed_mwh": ("Curtailed, MWh a year", ",.1f"),
    "reverse_hours": ("Reverse flow, hours a year", ",.1f"),
    "violation_hours": ("Outside limits, hours a year", ",.1f"),
    "tap_operations": ("Tap steps a year", ",.0f"),
    "capacitor_operations": ("Capacitor steps a year", ",.0f"),
}
_MONEY = {
    "energy": "Energy available",
    "curtailment": "less curtailment",
    "loss": "Loss saved",
    "demand": "Change in demand",
    "investment": "less investment",
    "om": "less O&M",
    "npv": "Net present value",
}


def _figure(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def show_plan(result: PlanResult) -> None:
    """Print the plan, the feeder before and after, and the limits that bind."""
    summary, before, after = result.summary, result.base, result.with_plan
    if len(result.plan):
        show_frame(result.plan, "Plan")
    rows = [
        (label, _figure(before[key], style), _figure(after[key], style))
        for key, (label, style) in _BEFORE_AND_AFTER.items()
        if before.get(key) or after.get(key)
    ]
    if summary["study"]["search"]["objective"] == "imo":
        rows += [(key.upper(), "1.0000", _figure(after[key], ".4f")) for key in ("ilp", "ilq", "ivd", "aimo")]
    show_table(("", "Before", "After"), rows)
    money = [
        (label, f"{value:,.0f}") for key, label in _MONEY.items() if round(value := result.economics.get(key) or 0)
    ]
    if money:
        show_table(("Present value", ""), money)
    for key, title in (("violations", "Limits broken"), ("binding", "Limits that bind")):
        if found := summary["limits"][key]:
            say(f"\n{title}")
            for finding in found:
                say(f"  {finding['text']}")
    if result.feasible and not summary["limits"]["binding"]:
        say("\nNo limit binds.")
    states = summary["states"]
    say(f"\n{states['solved']:,} of {states['total']:,} states solved in OpenDSS.")
    if search := summary.get("search"):
        gap = "" if search["gap"] is None else f"; on the model, no plan is more than {search['gap']:.1%} better"
        extent = (
            "every plan was scored or ruled out" if search["complete"] else f"incomplete: {search['left_out']}{gap}"
        )
        effort = f"{search['power_flows']:,} power flows in {search['seconds']:.1f} s"
        say(f"Search ({search['method']}): {effort}; {extent}.")


def show_hosting(result: HostingResult) -> None:
    """Print the capacities, the smallest first if there are many."""
    table = result.hosting
    show_frame(table if len(table) <= _MAX_ROWS else table.sort_values("kw", kind="stable"), "Hosting capacity")


def show_frame(table: pd.DataFrame, title: str = "", most: int = _MAX_ROWS) -> None:
    """Print a table's first rows."""

    def cell(name: str, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if value != value:
            return "-"
        return (
            f"{value:.1%}"
            if name == "loss_saved"
            else f"{value:,.1f}"
            if abs(value) >= 10 or not value
            else f"{value:.5f}"
        )

    names = [str(name) for name in table.columns]
    rows = [[cell(*pair) for pair in zip(names, row, strict=True)] for row in table.head(most).itertuples(index=False)]
    show_table(names, rows, title)
    if len(table) > most:
        say(f"  ... and {len(table) - most:,} more")


def conclude(result: Result, folder: Path) -> None:
    """Print the warnings, the answer and where the result is."""
    say()
    for warning in result.warnings:
        warn(warning)
    say(result.answer)
    page = folder / "report.html"
    say(f"Written to {folder}" + (f"; open {page}" if page.exists() else ""))


def show_model(found: Mapping[str, Any]) -> None:
    """Print what `check` found."""
    say(f"{found['model']}: circuit {found['name']}, {found['frequency_hz']:g} Hz")
    rows = [
        ("Buses", f"{found['buses']:,}"),
        ("Nodes", f"{found['nodes']:,}"),
        ("Default candidates", f"{found['candidates']:,}"),
        *((kind, f"{count:,}") for kind, count in found["elements"].items()),
    ]
    show_table(("Holds", ""), rows)
    say(f"\n  Voltage levels, kV line to line: {', '.join(f'{kv:g}' for kv in found['levels_kv'])}")
    rows = [
        ("Load, kW", f"{found['load_kw']:,.1f}"),
        ("Load, kvar", f"{found['load_kvar']:,.1f}"),
        ("Source, kW", _figure(found["source_kw"], ",.1f")),
        ("Loss, kW", _figure(found["loss_kw"], ",.2f")),
        *((label, _figure(found[key], style)) for key, (label, style) in _BEFORE_AND_AFTER.items() if key in found),
    ]
    show_table(("As written", ""), rows)
    say(f"\n{len(found['warnings']) or 'No'} warning{'s' * (len(found['warnings']) != 1)}.")


def show_weather(found: Mapping[str, Any]) -> None:
    """Print what `weather` found."""
    say(f"{found['file']}: {found['format']}")
    rows = [
        ("Hours", f"{found['hours']:,}"),
        ("Latitude", _figure(found["latitude"], ".3f")),
        ("Longitude", _figure(found["longitude"], ".3f")),
        ("Local time, hours from UTC", _figure(found["utc_offset"], "+g")),
        ("Mean GHI, W/m2", _figure(found["mean_ghi_w_m2"], ".2f")),
        ("Mean GHI of the fitted states, W/m2", _figure(found["fitted_mean_ghi_w_m2"], ".2f")),
        (f"Mean wind at {found['wind_height_m']:g} m, m/s", _figure(found["mean_wind_m_s"], ".3f")),
    ]
    show_table(("Read", ""), rows)
    labels = {"pv": "PV, horizontal", "pv_tilted": "PV, tilted at the latitude", "wind": "Wind, 80 m hub"}
    factors = found["capacity_factors"]
    show_table(
        ("Capacity factor, generic equipment", ""),
        [(labels[k], f"{factors[k]:.3f}") for k in labels if k in factors],
    )
