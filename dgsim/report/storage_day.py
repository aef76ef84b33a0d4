"""A battery's deciding day: the load, the plan's output, the charge and the limit."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date, timedelta
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dgsim.report import canvas
from dgsim.report.blocks import Block, Picture
from dgsim.schema import PlanSummary

_QUANTITIES = {
    "max_loading": "Highest loading (%)",
    "vmin_pu": "Lowest voltage (pu)",
    "vmax_pu": "Highest voltage (pu)",
}
_EDGES = np.arange(25)


def section(summary: PlanSummary, tables: Mapping[str, pd.DataFrame]) -> list[Block]:
    """Describe the day on which a limit decides, or else the one on which the batteries give most."""
    if "storage" not in tables or not len(tables["storage"]):
        return []
    storage, states, worst = tables["storage"], tables["states"], summary.get("worst")
    given = storage["kw"].clip(lower=0).groupby([storage["year"], storage["hour"] // 24]).sum()
    year, day = given.index[int(given.to_numpy().round(3).argmax())]
    limits, why = summary["limits"], "the day on which storage gives most"
    if worst and "hour" in worst and (limits["violations"] or (limits["binding"] and "least_cost" not in summary)):
        year, day, why = worst["year"], worst["hour"] // 24, "the day on which a limit decides"
    on_day = [
        each[(each["year"] == year) & (each["hour"] // 24 == day)].assign(hour=lambda rows: rows["hour"] % 24)
        for each in (storage, states)
    ]
    when = date(2001, 1, 1) + timedelta(days=int(day))
    named = f"{when.day} {when:%B}" if storage["hour"].max() >= 24 else "The typical day"
    caption = f"{named}{f' of year {year}' * (summary['states']['years'] > 1)}, {why}. storage.csv has every hour."
    key = worst["finding"]["limit"] if worst and worst["finding"] else ""
    draw = partial(_day, summary, on_day[0], on_day[1], key if key in _QUANTITIES else "max_loading")
    return [Picture("storage_day", draw, caption)]


def _day(summary: PlanSummary, storage: pd.DataFrame, states: pd.DataFrame, key: str) -> Figure:
    figure, (power, flow, charge, limit) = canvas.panels(
        6.6, "Hour of the day (h)", "", rows=4, left_in=0.95, own_scales=True
    )
    batteries, hours = (each.groupby("hour").sum(numeric_only=True).reindex(range(24)) for each in (storage, states))
    output = sum(
        (
            p["kw"] * hours[p["element"] if p["element"] in hours else p["resource"]]
            for p in summary["plan"]
            if "kwh" not in p
        ),
        0 * batteries["kw"],
    )
    ours = sum(
        (p["kw"] * hours[p["element"]] for p in summary["plan"] if "kwh" in p and p["element"] in hours), 0 * output
    )
    lines = {
        "Load and loss": (hours["source_kw"] + output + ours, canvas.INK),
        "From the source": (hours["source_kw"], canvas.AFTER),
    }
    lines |= {"Generation": (output, canvas.PALETTE[1])} if output.any() else {}
    flow.bar(_EDGES[:-1] + 0.5, batteries["kw"], 0.8, color=canvas.PALETTE[2], label="storage")
    for label, (kw, colour) in lines.items():
        power.stairs(kw, _EDGES, color=colour, baseline=None, linewidth=1.5, label=label)
    flow.axhline(0, color=canvas.MUTED, linewidth=0.7)
    power.set_ylim(bottom=min(0, 1.1 * hours["source_kw"].min()))
    one_way = np.sqrt(
        np.mean(
            [each.get("round_trip", 1) for each in summary["study"]["resource"] if each["kind"] == "storage"] or [1]
        )
    )
    first = batteries["kw"].iloc[0]
    kwh = np.append(batteries["kwh"].iloc[0] + first * (1 / one_way if first > 0 else one_way), batteries["kwh"])
    charge.fill_between(_EDGES, 0, kwh, color=canvas.PALETTE[2], alpha=0.35, linewidth=0)
    charge.plot(_EDGES, kwh, color=canvas.PALETTE[2], label="kwh")
    if full := sum(plant.get("kwh", 0) for plant in summary["plan"]):
        charge.axhline(full, color=canvas.LIMIT, linestyle="--", linewidth=0.9)
    charge.set_ylim(0, 1.1 * max(full, np.nanmax(kwh), 1e-3))
    scale = 100 if key == "max_loading" else 1
    for column, colour in ((f"base_{key}", canvas.BEFORE), (key, canvas.AFTER)):
        if column in hours:
            limit.stairs(scale * hours[column], _EDGES, color=colour, baseline=None, linewidth=1.5, label=column)
    limit.axhline(scale * dict(summary["study"]["limits"])[key], color=canvas.LIMIT, linestyle="--", linewidth=0.9)  # type: ignore[operator]
    for ax, label in (
        (power, "Power (kW)"),
        (flow, "Discharge (kW)"),
        (charge, "Stored (kWh)"),
        (limit, _QUANTITIES[key]),
    ):
        ax.set(ylabel=label, xlim=(0, 24), xticks=range(0, 25, 3))
        ax.yaxis.set_major_formatter(canvas.thousands())
    limit.margins(y=0.15)
    keys = [canvas.key(label, colour) for label, (_, colour) in lines.items()]
    canvas.legend(figure, [*keys, canvas.key("Storage; below 0 it charges", canvas.PALETTE[2], "s")])
    entries = ("Without the plan", canvas.BEFORE, ""), ("With it", canvas.AFTER, ""), ("Limit", canvas.LIMIT, "", True)
    limit.legend(
        handles=[canvas.key(*entry) for entry in entries],
        ncols=3,
        frameon=False,
        fontsize=8.5,
        loc="lower center",
        bbox_to_anchor=(0.5, 0.95),
    )
    return figure
