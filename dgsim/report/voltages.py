"""Voltage against distance from the source."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dgsim.report import canvas
from dgsim.report.layout import Layout
from dgsim.schema import LimitsEcho

_PANELS = {"A": "A", "AB": "A", "B": "B", "BC": "B", "C": "C", "CA": "C", "AC": "C"}
_BALANCED_PU = 2e-5


def _located(layout: Layout, voltages: pd.DataFrame) -> pd.DataFrame:
    """Add each voltage's bus row, distance and panel."""
    table = voltages.assign(row=layout.find_all(voltages["bus"]))
    table = table[table["row"] >= 0]
    rows = table["row"].to_numpy()
    panel = np.array([_PANELS.get(phase, "A") for phase in table["phase"].tolist()], dtype=object)
    # The two legs of a service are numbered 1 and 2 whichever phase feeds them.
    fed_by = dict(zip(rows.tolist(), panel, strict=True))
    feeding: dict[int, str] = {}
    for bus in layout.order:
        above = int(layout.parent[bus])
        if layout.secondary[bus] and above in feeding:
            feeding[bus] = feeding[above]
        elif layout.secondary[bus] and above in fed_by and layout.phases[above] == 1:
            feeding[bus] = fed_by[above]
    return table.assign(
        distance=layout.distance[rows],
        secondary=layout.secondary[rows],
        panel=[feeding.get(row, own) for row, own in zip(rows.tolist(), panel, strict=True)],
    )


def _trace(ax: Axes, layout: Layout, table: pd.DataFrame, column: str, colour: str) -> None:
    """Draw one voltage per bus: the primary joined up as the feeder is, and the secondaries as dots."""
    main, low = table[~table["secondary"]], table[table["secondary"]]
    rows, pu = main["row"].to_numpy(), main[column].to_numpy(np.float64)
    by_bus = np.full(len(layout.names) + 1, np.nan)  # the last stands for a source's parent
    by_bus[rows] = pu
    above = layout.parent[rows]
    if len(low):
        canvas.dots(ax, low["distance"], low[column], colour, 1.3 if len(low) > 50 else 3, f"{column} secondary")
    x, y = canvas.broken(layout.distance[above], layout.distance[rows]), canvas.broken(by_bus[above], pu)
    (line,) = ax.plot(
        x, y, color=colour, linewidth=1.2 if len(main) < 150 else 0.8, solid_capstyle="round", label=column
    )
    line.set_rasterized(len(main) > canvas.MANY_LINES)
    if len(main) <= 150:
        canvas.dots(ax, main["distance"], pu, colour, 3.4, f"{column} buses")


def _by_phase(table: pd.DataFrame, columns: list[str]) -> dict[str, pd.DataFrame]:
    """Return the rows of each panel by its title. Three equal phases share one."""
    parts = [part for _, part in table.groupby("panel")]
    names = [sorted(set(part.loc[~part["secondary"], "phase"]) or set(part["panel"])) for part in parts]
    first = parts[0][["row", *columns]].to_numpy(np.float64)
    if len(parts) == 3 and all(
        len(part) == len(first)
        and np.allclose(part[["row", *columns]].to_numpy(np.float64), first, 0, _BALANCED_PU, equal_nan=True)
        for part in parts
    ):
        return {f"Phases {', '.join(n for some in names for n in some)} (balanced)": parts[0]}
    titles = [f"Phase {' and '.join(some[:3])}" if any(some) else "Whole buses" for some in names]
    return dict(zip(titles, parts, strict=True))


def profile(
    layout: Layout, voltages: pd.DataFrame, series: dict[str, tuple[str, str]], limits: LimitsEcho | None
) -> Figure:
    """Draw voltages phase by phase. `series` gives each column's label and colour."""
    table = _located(layout, voltages)
    parts = _by_phase(table, list(series)) if len(table) else {"": table}
    height = 1.5 + 1.7 * len(parts)
    figure, axes = canvas.panels(height, layout.distance_label, "Voltage (pu)", rows=len(parts), top_in=0.55)
    marks = []
    for ax, (title, part) in zip(axes, parts.items(), strict=True):
        ax.set_title(title)
        for column, (_, colour) in series.items():
            _trace(ax, layout, part, column, colour)
        marks = canvas.voltage_limits(ax, limits, table[list(series)]) if limits else []
    keys = [canvas.key(label, colour) for label, colour in series.values()]
    if table["secondary"].any():
        keys.append(canvas.key("Low-voltage buses", canvas.MUTED, "."))
    canvas.legend(figure, keys + marks)
    return figure


def two_tools(layout: Layout, voltages: pd.DataFrame, series: dict[str, tuple[str, str]]) -> Figure:
    """Draw two solutions as dots, the second inside the first. Lines would break at each unmatched bus."""
    table = _located(layout, voltages)
    parts = _by_phase(table, list(series))
    height = 1.3 + 1.4 * len(parts)
    figure, axes = canvas.panels(height, layout.distance_label, "Voltage (pu)", rows=len(parts), top_in=0.55)
    size = float(np.clip(150 / len(table) ** 0.5, 2.6, 7))
    for ax, (title, part) in zip(axes, parts.items(), strict=True):
        ax.set_title(title)
        ax.margins(y=0.1)
        for (column, (_, colour)), share in zip(series.items(), (1, 0.42), strict=True):
            canvas.dots(ax, part["distance"], part[column], colour, size * share, column)
    canvas.legend(figure, [canvas.key(*entry, "o") for entry in series.values()])
    return figure


def ranges(layout: Layout, voltages: pd.DataFrame, limits: LimitsEcho, planned: bool) -> Figure:
    """Draw each bus's lowest and highest voltage over its phases and all states."""
    how = {f"{p}lowest_pu": "min" for p in ("", "base_")} | {f"{p}highest_pu": "max" for p in ("", "base_")}
    table = _located(layout, voltages).groupby(["row", "distance", "secondary"], as_index=False).agg(how)
    figure, (ax,) = canvas.panels(3.2, layout.distance_label, "Voltage (pu)")
    keys = []
    if planned:
        _trace(ax, layout, table, "base_lowest_pu", canvas.BEFORE)
        _trace(ax, layout, table, "base_highest_pu", canvas.BEFORE)
        keys.append(canvas.key("Both, without the plan", canvas.BEFORE))
    for word, colour in (("highest", canvas.PALETTE[1]), ("lowest", canvas.AFTER)):
        _trace(ax, layout, table, f"{word}_pu", colour)
        keys.append(canvas.key(word.capitalize() + ", with the plan" * planned, colour))
    canvas.legend(figure, keys + canvas.voltage_limits(ax, limits, table[list(how)]))
    return figure
