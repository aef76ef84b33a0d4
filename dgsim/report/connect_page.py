"""The page of connect, which can be sent to the applicant."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dgsim.report import basis, canvas, limits_page, maps
from dgsim.report.blocks import MISSING, Block, Items, Notice, Page, Picture, Table, Tile, number
from dgsim.report.layout import Layout, lay_out
from dgsim.schema import ConnectionSummary, Reportable
from dgsim.words import counted, kw_down, kw_words, screen_figure, screen_words, sentence

_SCOPE = Notice(
    "This is a screening, not a protection or stability study.",
    "It rests on steady-state solutions of the utility's feeder model. It does not cover the coordination of "
    "protection, islanding, grounding, harmonics, flicker or stability, and it is no permission to connect.",
)
_RESULTS = (
    "Fail: the plant breaks a limit. Review: it does not pass a rule of thumb, which calls for an engineer's "
    "judgement and need not stop it. Not assessed: the study lacks the data, and this is no pass."
)


def page(result: Reportable[ConnectionSummary]) -> Page:
    """Describe the answer to a request to connect."""
    summary, tables = result.summary, result.tables
    layout = lay_out(tables["buses"])
    sections: dict[str, list[Block]] = {
        "The screens": _screens(summary),
        "What would let it connect": _remedies(summary, tables),
        "The deciding state": _deciding_state(summary, tables, layout),
        "Fault levels": _faults(summary, tables["faults"], layout),
        "Warnings": basis.warnings(summary),
        "Assumptions": basis.assumptions(summary, summary["study"]["hosting"], ""),
        "Inputs and versions": basis.provenance(summary),
    }
    return Page(
        "Request to connect", sections, summary["passed"], list(_tiles(summary)), [_SCOPE], summary["feeder"]["name"]
    )


def _tiles(summary: ConnectionSummary) -> Iterator[Tile]:
    plan, results = summary["plan"], [screen["result"] for screen in summary["screens"]]
    where = f"at bus {plan[0]['bus']}" if len(plan) == 1 else f"in {counted(len(plan), 'plant')}"
    yield Tile("Asked for", f"{kw_words(sum(plant['kw'] for plant in plan))} kW", where)
    yield Tile("Its energy a year", number(summary["with_plan"]["generation_mwh"], ",.0f", "MWh"))
    others = ", ".join(
        f"{results.count(each)} {each}" for each in ("fail", "review", "not assessed") if each in results
    )
    yield Tile("Screens passed", f"{results.count('pass')} of {len(results)}", others)
    if remedies := summary["remedies"]:
        yield Tile("Remedies that pass", f"{sum(each['passes'] for each in remedies)} of {len(remedies)}")


def _screens(summary: ConnectionSummary) -> list[Block]:
    rows = [
        [
            screen_words(each["screen"]),
            each["result"].upper() if each["result"] == "fail" else each["result"].capitalize(),
            *(
                screen_figure(each, each[key]).replace("%", "\N{NO-BREAK SPACE}%") or MISSING
                for key in ("value", "limit")
            ),
            each["text"],
        ]
        for each in summary["screens"]
    ]
    return [Table("", ("Screen", "Result", "Value", "Limit", "What was found"), "lbrrl", rows, _RESULTS)]


def _remedies(summary: ConnectionSummary, tables: Mapping[str, pd.DataFrame]) -> list[Block]:
    remedies, energy = summary["remedies"], summary["with_plan"]["generation_mwh"]
    if not remedies:
        return []
    priced = any(each["energy_lost_value"] is not None for each in remedies)
    rows = [
        [
            sentence(each["change"])[:-1],
            "Yes" if each["passes"] else "No",
            kw_down(each["kw"]),
            number(each["energy_lost_mwh"], ",.1f"),
            number(each["energy_lost_mwh"] / energy if energy else None, ".1%"),
            *[number(each["energy_lost_value"])] * priced,
            number(each["cost"]) if each["upgrades"] or each["cost"] else MISSING,
        ]
        for each in remedies
    ]
    head = ("Remedy", "Passes", "kW", "MWh lost a year", "Share lost", *["Its present value"] * priced, "Investment")
    note = "Each was solved over the whole study. One that passes breaks no limit, but may still need a review."
    if summary["pairs_tried"]:
        note += (
            f" Of {counted(summary['pairs_tried'], 'pair')} of remedies that were tried, those that pass are listed."
        )
    blocks: list[Block] = [Table("", head, "lbrrrrr", rows, note)]
    notes = [
        f"{sentence(each['change'])[:-1]} is not enough. {each['text']}" for each in remedies if not each["passes"]
    ]
    for each in remedies:
        if each["passes"] and each["remedy"].endswith("smaller") and len(each["plan"]) > 1:
            sizes = "; ".join(f"{kw_down(p['kw'])} kW of {p['resource']} at bus {p['bus']}" for p in each["plan"])
            notes.append(f"The smaller plan has {sizes}.")
        if each["passes"] and each["remedy"] == "storage":
            limit = max(
                max(cast(list[float], keys.get("export_limit_kw", [0]))) for keys in [{}, *each["keys"].values()]
            )
            held = f", and its bus to {kw_words(limit)} kW either way" * bool(limit)
            notes.append(
                f"The battery stands at the plant's bus. Its control must hold the feeder to its limits{held}."
            )
        if each["passes"] and any("power_factor" in keys and "control" not in keys for keys in each["keys"].values()):
            notes += _larger_inverter(summary, each["keys"])
    blocks += [Items(list(dict.fromkeys(notes)))] * bool(notes)
    shown = next((each["remedy"] for each in remedies if each["passes"] and "export_schedule" in each["remedy"]), "")
    schedule = tables["export_schedule"].query("remedy == @shown") if shown else None
    if schedule is not None and schedule.groupby("resource")["kw"].nunique().max() > 1:
        caption = "The export schedule: the most that each plant may deliver in each hour of the day, on every day."
        blocks.append(Picture("export_schedule", partial(_schedule, schedule), caption))
    return blocks


def _larger_inverter(summary: ConnectionSummary, keys: Mapping[str, object]) -> list[str]:
    unrated = any(each["name"] in keys and "kva_per_kw" not in each for each in summary["study"]["resource"])
    return ["At an absorbing power factor, the inverter is taken to be large enough to give its full kW too."] * unrated


def _schedule(schedule: pd.DataFrame) -> Figure:
    figure, (ax,) = canvas.panels(2.6, "Hour of the day (h)", "Export limit (kW)", left_in=0.95)
    keys, alone = [], schedule["resource"].nunique() == 1
    for place, (name, rows) in enumerate(schedule.groupby("resource", sort=False)):
        kw, colour = rows["kw"].to_numpy(), canvas.series_style(place)[0]
        ax.stairs(kw, np.arange(25), color=colour, linewidth=1.8, baseline=None, label=str(name))
        keys.append(canvas.key(canvas.name(name), colour))
        for hour, value in enumerate(kw if alone else ()):
            ax.annotate(kw_down(value), (hour + 0.5, value), (0, 3), textcoords="offset points", ha="center", size=6)
    ax.set(xlim=(0, 24), ylim=(0, 1.15 * schedule["kw"].max()), xticks=range(0, 25, 3))
    ax.yaxis.set_major_formatter(canvas.thousands())
    canvas.legend(figure, keys)
    return figure


def _deciding_state(summary: ConnectionSummary, tables: Mapping[str, pd.DataFrame], layout: Layout) -> list[Block]:
    worst, voltages = summary.get("worst"), tables["voltages"]
    marks = limits_page.marks(tables, layout)
    if not worst:
        caption = f"The disc is the plant. OpenDSS has no solution in the deciding state. {layout.note}"
        return [Picture("map", partial(maps.plan_map, layout, summary["plan"], summary["resources"], marks), caption)]
    callouts: dict[int, str] = {}
    for plant in summary["plan"][:6]:
        row, words = layout.find(plant["bus"]), f"{kw_words(plant['kw'])} kW {canvas.name(plant['resource'], 16)}"
        callouts[row] = "\n".join(filter(None, (callouts.get(row), words)))

    def picture(name: str, values: pd.Series, extreme: str, label: str, caption: str) -> Picture:
        by_bus = values.groupby(layout.find_all(voltages["bus"])).agg(extreme)
        shown = {int(row): float(value) for row, value in zip(by_bus.index, by_bus, strict=True)}
        draw = partial(
            maps.value_map, layout, shown, label, callouts, high_is_bad=extreme == "max", broken=marks["plan"]
        )
        return Picture(name, draw, f"{caption} {layout.note}")

    failed = {each["screen"]: each["text"] for each in summary["screens"] if each["result"] == "fail"}
    blocks: list[Block] = []
    if "voltage_change" in failed and voltages["trip_change_pu"].notna().any():
        name = "trip" if failed.keys() & {"voltage", "loading"} else "map"
        label = "Change of voltage when the plant trips (%)"
        blocks.append(picture(name, 100 * voltages["trip_change_pu"], "max", label, failed["voltage_change"]))
        if name == "map":
            return blocks
    low = bool(worst["finding"] and worst["finding"]["limit"] == "vmin_pu")
    label = f"{'Lowest' if low else 'Highest'} voltage of each bus with the plant (pu)"
    caption = f"The state furthest past a limit on voltage or loading, or nearest to one: {worst['state']}."
    first = picture("map", voltages["worst_pu"], "min" if low else "max", label, caption)
    return [first, *limits_page.deciding_state(summary, voltages, layout), *blocks]


def _faults(summary: ConnectionSummary, faults: pd.DataFrame, layout: Layout) -> list[Block]:
    roles = {layout.names[row]: "The source" for row in layout.order if layout.parent[row] < 0}
    roles |= {
        each["place"]: "The nearest primary bus"
        for each in summary["screens"]
        if each["screen"] == "fault_contribution"
    }
    roles |= {plant["bus"].partition(".")[0]: "The plant" for plant in summary["plan"][:12]}
    shown = faults[faults["bus"].isin(list(roles))]
    order = ("base_3ph_a", "plan_3ph_a", "base_1ph_a", "plan_1ph_a")
    rows = [[row["bus"], roles[row["bus"]], *(number(row[key]) for key in order)] for row in shown.to_dict("records")]
    head = ("Bus", "", "Three-phase, A", "With the plant", "To ground, A", "With the plant")
    note = (
        "Bolted faults, with loads and capacitors off, regulators at neutral and the source's voltage as written. "
        "faults.csv has every bus."
    )
    return [Table("", head, "llrrrr", rows, note)]
