"""The pages of front, scenarios and sites, which set several plans side by side."""

from __future__ import annotations

from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dgsim.report import basis, canvas, labels
from dgsim.report.blocks import MISSING, Block, Notice, Page, Picture, Table, number
from dgsim.schema import Plant, Reportable, TableSummary
from dgsim.words import size_words

_MOST_PLANTS = 8
_STATUS = {"complete": "Complete", "incomplete": "Incomplete", "infeasible": "No plan passes", "base": MISSING}


def page(result: Reportable[TableSummary]) -> Page:
    """Describe a table of plans."""
    summary, table, plans = result.summary, result.tables["summary"], result.tables["plans"]
    title, describe = {
        "front": ("Investment against loss", _front),
        "scenarios": ("Mixes of resources", _scenarios),
        "sites": ("Number of sites", _sites),
    }[summary["job"]]
    sections = {
        "The plans": describe(summary, table, plans) if len(table) else [],
        "Warnings": basis.warnings(summary),
        "Assumptions": basis.study_assumptions(summary["study"]),
        "Inputs and versions": basis.provenance(cast(Any, summary)),
    }
    text = (
        "Each passes every limit in OpenDSS, but the search within each budget is brief. A plan of less loss may exist."
    )
    notices = [Notice("These are the best plans that were found.", text)] * (summary["job"] == "front")
    return Page(title, sections, summary["succeeded"], notices=notices)


def _builds(plans: pd.DataFrame, upgrades: str = "", **keys: object) -> str:
    own = plans[np.all([plans[column] == value for column, value in keys.items()], axis=0)]
    rows = [
        cast(Plant, {key: value for key, value in row.items() if value == value and value != 0})
        for row in own.to_dict("records")
    ]
    lines = [f"Bus {row['bus']}: {size_words(row)} {row['resource']}" for row in rows]
    if len(lines) > _MOST_PLANTS:
        lines[_MOST_PLANTS - 1 :] = [f"and {len(lines) - _MOST_PLANTS + 1:,} more"]
    return "\n".join(lines + [f"Upgrades: {upgrades}"] * bool(upgrades)) or "Nothing"


def _front(summary: TableSummary, table: pd.DataFrame, plans: pd.DataFrame) -> list[Block]:
    priced, knee = bool(table["npv"].notna().any()), summary.get("knee") or 1
    rows = [
        [
            f"{row}{' *' * (row == knee)}",
            number(cost),
            number(loss, ",.1f"),
            *[number(npv)] * priced,
            _builds(plans, row=row),
        ]
        for row, (cost, loss, npv) in enumerate(table.to_numpy().tolist(), start=1)
    ]
    head = ("Row", "Investment", "Loss, MWh a year", *["Net present value"] * priced, "Plan")
    note = "* The cheapest plan that gives nine tenths of the greatest saving. Past it, more money buys little."
    caption = "The least annual loss that was found for each investment."
    return [
        Picture("front", partial(_front_chart, table, knee - 1, priced), caption),
        Table("", head, "lrr" + "r" * priced + "l", rows, note),
    ]


def _front_chart(table: pd.DataFrame, knee: int, priced: bool) -> Figure:
    figure, axes = canvas.panels(3.0 + 1.6 * priced, "Investment", "", rows=1 + priced, left_in=1.15, own_scales=True)
    for ax, (column, label) in zip(
        axes, (("loss_mwh", "Loss (MWh a year)"), ("npv", "Net present value")), strict=False
    ):
        ax.plot(table["investment"], table[column], "o-", color=canvas.AFTER, markersize=4.5, label=column)
        ax.plot(*table[["investment", column]].iloc[knee], "D", color=canvas.PALETTE[1], markersize=8)
        ax.set_ylabel(label)
        ax.yaxis.set_major_formatter(canvas.thousands())
        ax.xaxis.set_major_formatter(canvas.thousands())
        ax.locator_params(axis="x", nbins=6)
    axes[0].set_ylim(0, 1.08 * table["loss_mwh"].max() or 1)
    keys = [
        canvas.key("A plan", canvas.AFTER, "o"),
        canvas.key("Past this, more money buys little", canvas.PALETTE[1], "D"),
    ]
    canvas.legend(figure, keys)
    return figure


def _scenarios(_: TableSummary, table: pd.DataFrame, plans: pd.DataFrame) -> list[Block]:
    money = [key for key in ("npv", "present_cost") if key in table]
    rows = [
        [
            row["scenario"],
            MISSING if row["status"] == "base" else "Any" if row["sizes"] == "relaxed" else "As given",
            number(row["loss_mwh"], ",.1f"),
            number(row["loss_saved"], ".1%"),
            *(number(row[key]) for key in money),
            _STATUS[row["status"]],
            _builds(plans, scenario=row["scenario"], sizes=row["sizes"], upgrades=row.get("upgrades", "")),
        ]
        for row in table.to_dict("records")
    ]
    head = ("Mix", "Sizes", "Loss, MWh a year", "Saved", *map(labels.heading, money), "Search", "Plan")
    shown = table[(table["sizes"] == "discrete") & (table["status"] != "infeasible")]
    draw = partial(_bars, [canvas.name(each, 34) for each in shown["scenario"]], shown["loss_mwh"], "Loss (MWh a year)")
    caption = "The annual loss with the best plan of each mix, in the study's own sizes."
    return [Picture("scenarios", draw, caption), Table("", head, "llrr" + "r" * len(money) + "ll", rows)]


def _sites(_: TableSummary, table: pd.DataFrame, plans: pd.DataFrame) -> list[Block]:
    rows = [
        [
            str(row["sites"]),
            number(row["loss_mwh"], ",.1f"),
            *(number(row[key]) for key in ("loss_value", "cost", "benefit")),
            _STATUS[row["status"]],
            _builds(plans, sites=row["sites"]),
        ]
        for row in table.to_dict("records")
    ]
    head = ("Most sites", "Loss, MWh a year", "Value of the loss saved", "Cost", "Benefit", "Search", "Plan")
    note = "Money is at its present value. The energy that is generated earns nothing here."
    shown = table[table["status"] != "infeasible"]
    draw = partial(_bars, [f"{each} site{'s' * (each > 1)}" for each in shown["sites"]], shown["benefit"], "Benefit")
    caption = "The value of the loss saved, less the cost of the plants."
    return [Picture("sites", draw, caption), Table("", head, "lrrrrll", rows, note)]


def _bars(names: list[str], values: pd.Series, label: str) -> Figure:
    left = 0.4 + 0.072 * max(map(len, names), default=0)
    figure, (ax,) = canvas.panels(0.9 + 0.3 * len(names), label, "", left_in=left, top_in=0.15)
    bars = ax.barh(range(len(names)), values, 0.65, color=canvas.AFTER, label=label)
    ax.bar_label(
        bars, [number(value, ",.1f" if abs(value) < 1e4 else ",.0f") for value in values], fontsize=8, padding=3
    )
    ax.set_yticks(range(len(names)), names)
    ax.invert_yaxis()
    ax.grid(False)
    ax.margins(x=0.15)
    ax.locator_params(axis="x", nbins=6)
    ax.xaxis.set_major_formatter(canvas.thousands())
    return figure
