"""A plan over time: loss, the hourly schedule and voltages, and money."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dgsim.report import canvas
from dgsim.schema import LimitsEcho, Plant
from dgsim.states.table import SEASONS

MOST_SCHEDULE_PANELS = 4
MOST_SCHEDULE_ROWS = 24
_MOST_BARS = 10
_HOUR = "Hour of the day (h)"


def _loss_series(planned: bool) -> dict[str, tuple[str, str]]:
    if not planned:
        return {"loss_kw": ("No new generation", canvas.AFTER)}
    return {"base_loss_kw": ("Without the plan", canvas.BEFORE), "loss_kw": ("With the plan", canvas.AFTER)}


def _over_a_day(ax: Axes, step: int) -> None:
    ax.set_xticks(range(0, 25 if step < 6 else 24, step))  # side by side, a 24 would run into the next 0
    ax.set_xlim(0, 24)


def loss_by_hour(states: pd.DataFrame, planned: bool) -> Figure:
    """Draw the mean loss in each hour of the day, by season where the states have one."""
    parts = {"All year": states}
    if "season" in states:
        parts = {s.capitalize(): part for s in SEASONS if len(part := states[states["season"] == s])}
    figure, axes = canvas.panels(2.9, _HOUR, "Mean loss (kW)", columns=len(parts), top_in=0.55)
    series = _loss_series(planned)
    for ax, (title, part) in zip(axes, parts.items(), strict=True):
        hour, weight = part["hour"].to_numpy(np.int64) % 24, part["hours"].to_numpy(np.float64)
        for column, (_, colour) in series.items():
            kw = part[column].to_numpy(np.float64)
            hours = np.bincount(hour, weight * np.isfinite(kw), 24)
            mean = np.bincount(hour, weight * np.nan_to_num(kw), 24) / np.where(hours > 0, hours, np.nan)
            ax.plot(np.arange(24) + 0.5, mean, color=colour, linewidth=1.8, label=column)
        ax.set_title(title)
        _over_a_day(ax, 6 if len(parts) > 1 else 3)
    axes[0].set_ylim(0, axes[0].get_ylim()[1] * 1.05)
    axes[0].yaxis.set_major_formatter(canvas.thousands())
    canvas.legend(figure, [canvas.key(*entry) for entry in series.values()])
    return figure


def loss_by_load(states: pd.DataFrame, planned: bool) -> Figure:
    """Draw the year's loss at each load level, or in bands of load where the levels are many."""
    load = states["load"].to_numpy(np.float64) * 100
    levels, which = np.unique(load.round(1), return_inverse=True)
    names = [f"{level:g}" for level in levels]
    if len(levels) > _MOST_BARS:
        edges = np.asarray(MaxNLocator(_MOST_BARS - 2, steps=[1, 2, 5, 10]).tick_values(load.min(), load.max()))
        which = np.digitize(load, edges[1:-1])
        names = [f"{low:g} to {high:g}" for low, high in pairwise(edges)]
    hours = states["hours"].to_numpy(np.float64)
    figure, (ax,) = canvas.panels(2.9, "Load (% of the model's), and its hours a year", "Loss (MWh a year)")
    ax.set_position((0.85 / canvas.WIDTH_IN, 0.23, 0.87, 0.64))  # the tick labels have two lines
    series, places = _loss_series(planned), np.arange(len(names))
    for number, (column, (_, colour)) in enumerate(series.items()):
        mwh = np.bincount(which, hours * np.nan_to_num(states[column].to_numpy(np.float64)), len(names)) / 1000
        bars = ax.bar(places + 0.36 * (number - (len(series) - 1) / 2), mwh, 0.34, color=colour, label=column)
        if len(names) <= 7:  # more would run into each other
            ax.bar_label(bars, [f"{value:,.{int(value < 100)}f}" for value in mwh], fontsize=7.5, padding=2)
    spent = np.bincount(which, hours, len(names))
    ax.set_xticks(places, [f"{name}\n{h:,.0f} h" for name, h in zip(names, spent, strict=True)])
    ax.margins(x=0.25 if len(names) < 4 else 0.03, y=0.12)
    ax.yaxis.set_major_formatter(canvas.thousands())
    canvas.legend(figure, [canvas.key(*entry, "s") for entry in series.values()])
    return figure


def schedule(dispatch: pd.DataFrame, plants: Sequence[Plant]) -> Figure:
    """Draw the units running: by day of the first year, by year of a typical day, or for that day alone."""
    hour, year = dispatch["hour"].to_numpy(np.int64), dispatch["year"].to_numpy(np.int64)
    names = [f"{canvas.name(p['resource'], 12)} at bus {canvas.name(p['bus'], 16)}" for p in plants]
    units = dispatch[[plant["element"] for plant in plants]].to_numpy(np.float64)
    most = max(int(units.max()), 1)
    shades: dict[str, Any] = {
        "cmap": colormaps["YlGnBu"].resampled(min(most + 1, 256)),
        "vmin": -0.5,
        "vmax": most + 0.5,
        "aspect": "auto",
        "interpolation": "none",
    }
    if hour.max() < 24 and year.max() == year.min():
        names = names[:MOST_SCHEDULE_ROWS]
        left = 0.3 + 0.072 * max(map(len, names))
        figure, axes = canvas.panels(1.4 + 0.22 * len(names), _HOUR, "", left_in=left, right_in=0.95, top_in=0.15)
        image = axes[0].imshow(units.T[: len(names)], extent=(0, len(hour), len(names), 0), **shades)
        for (row, at), running in np.ndenumerate(units.T[: len(names)] if len(names) <= 8 else units[:0]):
            colour = "white" if running > 0.55 * most else canvas.INK
            axes[0].text(at + 0.5, row + 0.5, f"{running:.0f}", size=7, color=colour, ha="center", va="center")
        axes[0].set_yticks(np.arange(len(names)) + 0.5, names)
        _over_a_day(axes[0], 3)
    else:
        daily = hour.max() >= 24
        rows = year == year.min() if daily else np.ones(len(year), dtype=bool)
        column = (hour // 24 if daily else year - 1)[rows]
        count, label = int(column.max()) + 1, "Day of the first year" if daily else "Year of the study"
        names = names[:MOST_SCHEDULE_PANELS]
        figure, axes = canvas.panels(
            0.8 + 1.45 * len(names), label, "Time of day (h)", rows=len(names), right_in=0.95, top_in=0.3
        )
        for ax, title, running in zip(axes, names, units.T, strict=False):
            grid = np.full((24, count), np.nan)
            grid[hour[rows] % 24, column] = running[rows]
            image = ax.imshow(grid, extent=(0.5, count + 0.5, 0, 24), origin="lower", **shades)
            ax.set_title(title)
            ax.set_yticks(range(0, 25, 6))
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 3, 5, 10]))
    for ax in axes:
        ax.grid(False)
    bottom, top = axes[-1].get_position().y0, axes[0].get_position().y1
    strip = figure.add_axes((1 - 0.8 / canvas.WIDTH_IN, bottom, 0.015, top - bottom))
    figure.colorbar(image, cax=strip, label="Units running", ticks=MaxNLocator(5, integer=True))
    strip.tick_params(color=canvas.BEFORE, labelcolor=canvas.MUTED, labelsize=8.5)
    return figure


def voltage_in_time(states: pd.DataFrame, limits: LimitsEcho) -> Figure:
    """Draw the feeder's lowest and highest voltage in each hour or day, over all years."""
    daily = states["hour"].max() >= 24
    extremes = states.groupby(states["hour"] // (24 if daily else 1)).agg({"vmin_pu": "min", "vmax_pu": "max"})
    figure, (ax,) = canvas.panels(2.8, "Day of the year" if daily else _HOUR, "Voltage (pu)")
    x = extremes.index.to_numpy(np.float64) + (1 if daily else 0.5)
    ax.fill_between(x, extremes["vmin_pu"], extremes["vmax_pu"], color="#e3eef8", linewidth=0, zorder=0)
    keys = []
    for column, word, colour in (
        ("vmax_pu", "Highest", canvas.PALETTE[1]),
        ("vmin_pu", "Lowest", canvas.AFTER),
    ):
        ax.plot(x, extremes[column], "-" if daily else ".-", color=colour, linewidth=1.2, label=column)
        keys.append(canvas.key(f"{word} on the feeder", colour))
    if daily:
        ax.margins(x=0)
    else:
        _over_a_day(ax, 3)
    canvas.legend(figure, keys + canvas.voltage_limits(ax, limits, extremes))
    return figure


def cash_flow(table: pd.DataFrame) -> Figure:
    """Draw each year's net money, and the running total of its present value."""
    label = "Money (the price's currency)"
    figure, (ax,) = canvas.panels(3.0, "Year (0 is the investment)", label, left_in=1.3)
    ax.bar(table["year"], table["net"], 0.7, color=canvas.BEFORE, label="net")
    total = "cumulative_present_value"
    ax.plot(table["year"], table[total], ".-", color=canvas.AFTER, linewidth=1.8, label=total)
    ax.axhline(0, color=canvas.INK, linewidth=0.7)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(canvas.thousands())
    keys = [canvas.key("Net cash flow", canvas.BEFORE, "s"), canvas.key("Present value so far", canvas.AFTER)]
    canvas.legend(figure, keys)
    return figure
