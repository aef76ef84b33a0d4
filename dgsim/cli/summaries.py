"""Results as a few lines in the terminal."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import dgsim
from dgsim.cli.terminal import say, show_table, warn
from dgsim.report import labels
from dgsim.schema import Economics, FigureKey, ModelCheck, PlanSummary, Search, StudySummary, WeatherCheck
from dgsim.words import (
    bound_words,
    breach_words,
    headline_of,
    kw_down,
    limit_words,
    place_words,
    plan_words,
    screen_figure,
    screen_place,
    screen_words,
    sentence,
    upgraded_words,
)

if TYPE_CHECKING:
    import pandas as pd

    from dgsim.results.result import ConnectionResult, HostingResult, PlanResult, Result, TableResult

_MAX_ROWS, _MAX_STUDIES = 20, 200
_BEFORE_AND_AFTER: tuple[FigureKey, ...] = (
    "loss_mwh",
    "vmin_pu",
    "vmax_pu",
    "max_loading",
    "generation_mwh",
    "curtailed_mwh",
    "discharged_mwh",
    "storage_loss_mwh",
    "reverse_hours",
    "violation_hours",
    "tap_operations",
    "capacitor_operations",
)


def _figure(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def _row(key: FigureKey, *values: float | None) -> tuple[str, ...]:
    label = labels.FIGURES[key]
    return (label.short or label.text, *(_figure(value, label.style_for(*values)) for value in values))


def _show_effect(summary: PlanSummary) -> None:
    before, after = summary["base"], summary["with_plan"]
    rows = [
        _row(key, before.get(key), after.get(key)) for key in _BEFORE_AND_AFTER if before.get(key) or after.get(key)
    ]
    if labels.objective(summary["study"]["search"]["objective"]).has_indices:
        rows += [(key.upper(), "1.0000", _figure(after[key], ".4f")) for key in labels.INDICES]
    show_table(("", "Before", "After"), rows)
    if ignored := summary["study"]["limits"].get("ignore"):
        say(f"  These figures include the places where no limit applies: {', '.join(ignored)}.")


def _show_money(money: Economics) -> None:
    values = [(part.text, part.sign * (money.get(key) or 0)) for key, part in labels.MONEY.items()]
    values.append((labels.NPV, money["npv"] or 0))
    if rows := [(label, f"{value:,.0f}") for label, value in values if round(value)]:
        show_table(("Present value", ""), rows)


def _show_search(search: Search) -> None:
    gap = "" if search["gap"] is None else f"; {labels.gap_words(format(search['gap'], '.1%'))}"
    extent = (
        "Every plan was scored or ruled out" if search["complete"] else f"It is incomplete: {search['left_out']}{gap}"
    )
    work = f"{search['power_flows']:,} power flows in {search['seconds']:.1f} s"
    say(f"The {search['method']} search solved {work}. {extent}.")


def _show_plants(result: PlanResult) -> None:
    search = result.summary.get("search")
    table, shares = result.plan, search.get("contributions", []) if search else []
    if search and shares and "least_cost" not in result.summary:
        table = table.assign(**{labels.gain_heading(search): [labels.gain_words(each) for each in shares]})
    show_frame(table, "Plan")
    if search and (dropped := search.get("dropped")):
        say(f"  Left out, as the gain was only noise: {plan_words(dropped)}.")


def show_plan(result: PlanResult) -> None:
    """Print the plan, the feeder before and after, and the limits that are broken or bind."""
    summary, limits = result.summary, result.summary["limits"]
    if (cheapest := summary.get("least_cost")) and len(cheapest["alternatives"]) > 1:
        rows = [
            (
                each["kind"],
                "yes" if each["passes"] else "no",
                f"{each['cost']:,.0f}",
                upgraded_words(each["plan"], each["upgrades"]),
            )
            for each in cheapest["alternatives"]
        ]
        show_table(("Kind", "Keeps the limits", "Present cost", "What is built"), rows)
    if len(result.plan):
        _show_plants(result)
    _show_effect(summary)
    if money := summary.get("economics"):
        _show_money(money)
    groups = {
        "Limits broken (violations.csv has them all)": limits["violations"],
        "Limits that leave no room for more": limits["binding"],
        "Already there, and not the plan's doing": limits.get("existing", []) if result.feasible else [],
    }
    explained: set[str] = set()
    for title, found in groups.items():
        if found:
            say(f"\n{title}")
            for finding in found:
                clause = breach_words(finding)
                why = bound_words(finding)
                say(f"  {clause[0].upper()}{clause[1:]}. {'' if finding['limit'] in explained else why}".rstrip())
                explained |= {finding["limit"]} if why else set()
    if result.feasible and len(result.plan) and not limits["binding"]:
        say("\nThe plan is not close to any limit.")
    _show_readings(summary)
    states = summary["states"]
    say(f"\n{states['solved']:,} of {states['total']:,} states solved in OpenDSS.")
    if search := summary.get("search"):
        _show_search(search)


def show_connection(result: ConnectionResult) -> None:
    """Print the screens, what was found by those that do not pass, and the remedies."""
    screens, remedies = result.summary["screens"], result.summary["remedies"]
    rows = [
        (
            screen_words(each["screen"]),
            each["result"],
            screen_figure(each, each["value"]),
            screen_figure(each, each["limit"]),
            screen_place(each),
        )
        for each in screens
    ]
    show_table(("Screen", "Result", "Value", "Limit", "Where"), rows)
    for number, each in enumerate(screen for screen in screens if screen["result"] != "pass"):
        say("\n" * (not number) + f"  {screen_words(each['screen'])} ({each['result']}): {each['text']}")
    if remedies:
        tried = [
            (
                each["change"],
                "yes" if each["passes"] else "no",
                kw_down(each["kw"]),
                f"{each['energy_lost_mwh']:,.1f}",
                f"{each['cost']:,.0f}",
            )
            for each in remedies
        ]
        show_table(("Remedy", "Passes", "kW", "MWh lost a year", "Cost"), tried)
    for number, remedy in enumerate(each for each in remedies if not each["passes"]):
        say("\n" * (not number) + f"  {sentence(remedy['change'])[:-1]} is not enough. {remedy['text']}")
    _show_readings(result.summary)


def show_hosting(result: HostingResult) -> None:
    """Print the capacities, the smallest first if there are many."""
    table = result.hosting if len(result.hosting) <= _MAX_ROWS else result.hosting.sort_values("kw", kind="stable")
    shown = table[["bus", "resource"]].assign(kW=[kw_down(kw) for kw in table["kw"]])
    shown["stopped by"] = ["nothing" if limit == "none" else limit_words(limit) for limit in table["limit"]]
    shown["at"] = [place_words(*pair) for pair in zip(table["limit"], table["element"], strict=True)]
    show_frame(shown, "Hosting capacity")
    _show_readings(result.summary)


def _show_readings(summary: StudySummary) -> None:
    for number, reading in enumerate(summary.get("readings", ())):
        say("\n" * (not number) + reading["text"])


def show_studies(result: TableResult) -> None:
    """Print a row per study, and for a batch, what went wrong with each model."""
    table = result.table
    if "cause" not in table:
        show_frame(table, most=_MAX_STUDIES)
        return
    show_frame(table.drop(columns=["cause", "folder"]), most=_MAX_STUDIES)
    for model, cause in zip(table["model"], table["cause"], strict=True):
        if cause:
            warn(cause, model)


def show(result: Result) -> None:
    """Print the result of any job that takes a study, its answer first."""
    say(result.answer)
    if isinstance(result, dgsim.ConnectionResult):
        show_connection(result)
    elif isinstance(result, dgsim.PlanResult):
        show_plan(result)
    elif isinstance(result, dgsim.HostingResult):
        show_hosting(result)
    elif isinstance(result, dgsim.TableResult):
        show_studies(result)


def show_scores(table: pd.DataFrame) -> None:
    """Print every candidate's scores by the screens."""
    show_frame(table, most=len(table))
    say("\nThese scores are estimates for ranking the buses, not OpenDSS solutions of a plan. Higher is better.")


def show_frame(table: pd.DataFrame, title: str = "", most: int = _MAX_ROWS) -> None:
    """Print a table's first rows."""

    def cell(name: str, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if value != value:
            return "-"
        if name in ("investment", "npv", "present_cost"):
            return f"{value:,.0f}"
        if name == "loss_saved":
            return f"{value:.1%}"
        return format(value, ",.1f" if abs(value) >= 10 or not value else ".3g" if "kw" in name else ".5f")

    names = [str(name) for name in table.columns]
    rows = [[cell(*pair) for pair in zip(names, row, strict=True)] for row in table.head(most).itertuples(index=False)]
    show_table([labels.heading(name) for name in names], rows, title)
    if len(table) > most:
        say(f"  ... and {len(table) - most:,} more")


def conclude(result: Result, folder: Path) -> None:
    """Print the warnings and where the result is. The verdict stands again, as the top may have scrolled away."""
    say()
    for warning in result.warnings:
        warn(warning)
    say(headline_of(result.summary))
    page = folder / "report.html"
    say(f"Written to {folder}" + (f"; open {page}" if page.exists() else ""))


def show_model(found: ModelCheck) -> None:
    """Print what `check` found."""
    say(f"{found['model']}: circuit {found['name']}, {found['frequency_hz']:g} Hz")
    rows: list[tuple[str, ...]] = [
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
        _row("vmin_pu", found["vmin_pu"]),
        _row("vmax_pu", found["vmax_pu"]),
        _row("max_loading", found["max_loading"]),
    ]
    show_table(("As written", ""), rows)
    say(f"\n{len(found['warnings']) or 'No'} warning{'s' * (len(found['warnings']) != 1)}.")


def show_weather(found: WeatherCheck) -> None:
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
    names = {"pv": "PV, horizontal", "pv_tilted": "PV, tilted at the latitude", "wind": "Wind, 80 m hub"}
    factors = found["capacity_factors"]
    show_table(
        ("Capacity factor, generic equipment", ""),
        [(names[k], f"{factors[k]:.3f}") for k in names if k in factors],
    )
