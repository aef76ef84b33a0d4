"""The page of a comparison with another tool."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dgsim.report import basis, canvas, maps, voltages
from dgsim.report.blocks import Block, Items, Notice, Page, Picture, Table, Tile, number
from dgsim.report.layout import Layout, lay_out
from dgsim.schema import ComparisonSummary, Reportable

_MOST_NAMES = 40
_MOST_PHASES = 7
_MOST_RINGS = 20
_SERIES = {"opendss_pu": ("OpenDSS", canvas.PALETTE[4]), "other_pu": ("The other tool", canvas.INK)}


def page(result: Reportable[ComparisonSummary]) -> Page:
    """Describe a comparison."""
    summary, table = result.summary, result.tables["comparison"]
    layout = lay_out(result.tables["buses"])
    beside = {"Angles": summary["angles"], "Branch flows": summary["flows"], "Loss": summary["loss"]}
    extras = [(label, found["text"]) for label, found in beside.items() if found]
    sections: dict[str, list[Block]] = {
        "Likely causes": [Items(summary["causes"])] if summary["causes"] else [],
        "Gaps in voltage": _gaps(summary, table, layout),
        "Beside the verdict": [Table("", (), "ll", extras)] if extras else [],
        "What matched nothing": _unmatched(summary),
        "Warnings": basis.warnings(summary),
        "What was compared": [_compared(summary)],
        "Inputs and versions": basis.provenance(summary),
    }
    tiles = [Tile("Voltages matched", number(summary["matched"]), f"tolerance {summary['tolerance_pu']:g} pu")]
    tiles += [
        Tile("Largest gap", number(summary["max_error_pu"], ".5f", "pu"), f"at bus {summary['worst_bus']}"),
        Tile("Mean gap", number(summary["mean_error_pu"], ".5f", "pu")),
        Tile("RMS gap", number(summary["rms_error_pu"], ".5f", "pu")),
    ]
    notices = []
    if summary["matched"] and (summary["unmatched"] or summary["unmatched_model"]):
        notices.append(Notice("Not everything was compared.", "The verdict covers only the voltages that matched."))
    tiles = tiles if summary["matched"] else []
    return Page("Comparison with another tool", sections, summary["passed"], tiles, notices, summary["feeder"]["name"])


def _gaps(summary: ComparisonSummary, table: pd.DataFrame, layout: Layout) -> list[Block]:
    located = table.assign(row=layout.find_all(table["bus"]), phase=table["phase"].fillna(""))
    located = located[located["row"] >= 0]
    largest = located["error_pu"].abs().groupby(located["row"]).max()
    values = dict(zip(largest.index.tolist(), largest.tolist(), strict=True))
    worst = {bus: f"{values[bus]:.5f} pu" for bus in largest.nlargest(1).index.tolist()}
    # The scale reaches the tolerance at least, so that gaps far inside it do not look alarming.
    draw = partial(maps.value_map, layout, values, "Largest gap (pu)", worst, alarming=summary["tolerance_pu"])
    if located.empty:
        return [Picture("map", draw, f"The model. None of its buses was matched. {layout.note}")]
    rows = [
        [
            row["bus"],
            row["phase"],
            number(row["opendss_pu"], ".5f"),
            number(row["other_pu"], ".5f"),
            number(row["error_pu"], "+.5f"),
        ]
        for row in summary["worst"]
    ]
    return [
        Picture(
            "error",
            partial(_errors, layout, located, summary["tolerance_pu"]),
            "The other tool's voltage less OpenDSS's, at every matched bus and phase.",
        ),
        Table("The largest gaps", ("Bus", "Phase", "OpenDSS, pu", "Other tool, pu", "Gap, pu"), "llrrr", rows),
        Picture("map", draw, f"The largest gap at each matched bus. {layout.note}"),
        Picture(
            "voltage",
            partial(voltages.two_tools, layout, located, _SERIES),
            "The matched voltages in both tools. Where they agree, the dark dot sits in the light one.",
        ),
    ]


def _errors(layout: Layout, table: pd.DataFrame, tolerance_pu: float) -> Figure:
    figure, (ax,) = canvas.panels(3.1, layout.distance_label, "Gap in voltage (pu)", left_in=1.0)
    size, keys = float(np.clip(90 / len(table) ** 0.5, 2, 5.5)), []
    for place, (phase, rows) in enumerate(table.groupby("phase")):
        colour, marker = canvas.series_style(place)
        x = layout.distance[rows["row"].to_numpy()]
        canvas.dots(ax, x, rows["error_pu"], colour, size, f"phase {phase}", marker)
        keys.append(canvas.key(f"Phase {canvas.name(phase)}" if phase else "Whole bus", colour, marker))
    over = table[table["error_pu"].abs() > tolerance_pu]
    if 0 < len(over) <= _MOST_RINGS:  # a few among thousands are easily missed
        x = layout.distance[over["row"].to_numpy()]
        ax.plot(x, over["error_pu"], "o", color=canvas.LIMIT, fillstyle="none", markersize=10, label="over")
    for gap in (-tolerance_pu, tolerance_pu):
        ax.axhline(gap, color=canvas.LIMIT, linestyle="--", linewidth=0.9)
    ax.margins(y=0.1)
    ax.yaxis.set_major_formatter(canvas.thousands())
    canvas.legend(figure, [*keys[:_MOST_PHASES], canvas.key("Tolerance", canvas.LIMIT, dashed=True)])
    return figure


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more, which result.json lists" * (len(names) > _MOST_NAMES)
    return ", ".join(map(str, names[:_MOST_NAMES])) + more


def _unmatched(summary: ComparisonSummary) -> list[Block]:
    rows = [
        (f"In the {side} ({len(names):,})", _some(names))
        for side, names in (("table", summary["unmatched"]), ("model", summary["unmatched_model"]))
        if names
    ]
    return [Table("", (), "ll", rows)] if rows else []


def _compared(summary: ComparisonSummary) -> Table:
    rows = [
        ("Model", basis.feeder_words(summary, summary["model"])),
        ("Commands", "; ".join(summary["commands"])),
        ("Load", f"{summary['load']:g} times the model's" if summary["load"] != 1 else ""),
        (
            "Generation added",
            _some([f"{number(g['kw'])} kW at bus {g['bus']}" for g in summary["generation"]]),
        ),
        ("Table", f"{basis.file_name(summary['results'])}. {summary['read_as']}"),
    ]
    return Table("", (), "ll", [row for row in rows if row[1]])
