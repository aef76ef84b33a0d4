"""The page of hosting capacity."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from dgsim.report import basis, canvas, maps
from dgsim.report.blocks import (
    MISSING,
    Block,
    Notice,
    Page,
    Picture,
    Table,
    Tile,
    limit_name,
    number,
    place_name,
)
from dgsim.report.layout import Layout, lay_out
from dgsim.schema import HostingSummary, Reportable
from dgsim.words import counted, kw_down, screen_words

_WHOLE_TABLE_ROWS = 40
_SMALLEST, _LARGEST = 15, 5
_MOST_FOLDED_ROWS = 4000  # over all resources, to keep the file small
_MOST_DRAWN_RESOURCES = 6
_LIMIT_ORDER = ("vmax_pu", "max_loading", "vmin_pu")  # these keep their colours from one report to the next


def page(result: Reportable[HostingSummary]) -> Page:
    """Describe a hosting result. The first resource's figures have plain names, and the others' a suffix."""
    summary, table = result.summary, result.tables["hosting"]
    layout = lay_out(result.tables["buses"])
    table = table.assign(state=result.tables["hosting_states"]["state"].to_numpy())
    table = table.assign(row=layout.find_all(table["bus"])).fillna({"element": "", "state": ""})
    sections: dict[str, list[Block]] = {}
    tiles = []
    for place, (name, rows) in enumerate(table.groupby("resource", sort=False)):
        blocks = _pictures(layout, rows, f"_{name}" if place else "") if place < _MOST_DRAWN_RESOURCES else []
        sections[f"Capacity for {name}"] = [*blocks, _stops(rows), *_listing(rows, len(table))]
        if "hosting_by_hour" in result.tables and place < _MOST_DRAWN_RESOURCES:
            sections[f"By month and hour, for {name}"] = _by_hour(result.tables, rows, f"_{name}" if place else "")
        least, most = rows.iloc[int(rows["kw"].argmin())], rows.iloc[int(rows["kw"].argmax())]
        tiles += [
            Tile(f"Least for {name}", _size(least), f"at bus {least['bus']}"),
            Tile(
                f"Median for {name}",
                f"{kw_down(rows['kw'].median())} kW",
                f"of {counted(len(rows), 'site')}",
            ),
            Tile(f"Most for {name}", _size(most), f"at bus {most['bus']}"),
        ]
    notices = [
        Notice(
            "Each capacity is for one plant on its own.",
            "They cannot be added up: a plant at one bus changes what the others can take.",
        )
    ]
    if summary["states"]["estimate"]:
        text = "The limits were checked in a reduced set, which includes the extreme ones. See Warnings."
        notices.append(Notice("Not every operating state was checked.", text))
    sections["Warnings"] = basis.warnings(summary)
    sections["Assumptions"] = basis.assumptions(
        summary, summary["study"]["hosting"], basis.effort_words(summary["search"])
    )
    sections["Inputs and versions"] = basis.provenance(summary)
    tiles = tiles if len(tiles) <= 3 else tiles[1::3]
    return Page("Hosting capacity", sections, True, tiles, notices, summary["feeder"]["name"])


def _size(row: pd.Series) -> str:
    return ("over " if row["limit"] == "none" else "") + f"{kw_down(row['kw'])} kW"


def _pictures(layout: Layout, rows: pd.DataFrame, suffix: str) -> list[Block]:
    rows = rows[rows["row"] >= 0]
    if rows.empty:
        return []
    least = rows.sort_values("kw", kind="stable").drop_duplicates("row")
    values = dict(zip(least["row"].tolist(), least["kw"].tolist(), strict=True))
    ends = {int(least["row"].iloc[end]): _size(least.iloc[end]) for end in (0, -1)}
    caption = "The largest plant that each candidate bus takes"
    caption += ", on its weakest phase." if len(least) < len(rows) else "."
    draw = partial(maps.value_map, layout, values, "Hosting capacity (kW)", ends)
    return [
        Picture(f"map{suffix}", draw, f"{caption} {layout.note}"),
        Picture(
            f"capacity{suffix}",
            partial(_against_distance, layout, rows),
            "Hosting capacity along the feeder, by the limit that stops a larger plant.",
        ),
    ]


def _against_distance(layout: Layout, rows: pd.DataFrame) -> Figure:
    low, high = rows["kw"].min(), rows["kw"].max()
    wide = low > 0 and high > 30 * low
    figure, (ax,) = canvas.panels(3.0, layout.distance_label, "Hosting capacity (kW)", left_in=1.0, top_in=0.45)
    size, keys = float(np.clip(60 / len(rows) ** 0.5, 2.5, 6)), []
    for place, limit in enumerate(dict.fromkeys([*_LIMIT_ORDER, *rows["limit"].unique()])):
        if len(some := rows[rows["limit"] == limit]):
            colour, marker = canvas.series_style(place)
            canvas.dots(ax, layout.distance[some["row"].to_numpy()], some["kw"], colour, size, limit, marker)
            keys.append(canvas.key(canvas.name(limit_name(limit), 36), colour, marker))
    if wide:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
        ax.yaxis.set_minor_locator(NullLocator())
    else:
        ax.set_ylim(-0.03 * (high or 1), 1.08 * (high or 1))
    ax.yaxis.set_major_formatter(canvas.thousands())
    canvas.legend(figure, keys)
    return figure


def _by_hour(tables: Mapping[str, pd.DataFrame], rows: pd.DataFrame, suffix: str) -> list[Block]:
    """Show the site of least capacity, and the median one. The tables have them all."""
    ranked = rows[rows["kw"] > 0].sort_values("kw", kind="stable") if rows["kw"].any() else rows
    buses = list(dict.fromkeys(ranked["bus"].iloc[[0, len(ranked) // 2]]))
    cells, larger = (
        each[(each["resource"] == rows["resource"].iloc[0]) & each["bus"].isin(buses)]
        for each in (tables["hosting_by_hour"], tables["hosting_curtailment"])
    )
    caption = (
        "The most that may be exported in every such hour, at the site of least capacity and at the median one. "
        "hosting_by_hour.csv has every site."
    )
    lines = [
        [bus, f"{times:g}", kw_down(kw), number(mwh, ",.1f"), number(share, ".1%")]
        for bus, _, times, kw, mwh, share in larger.to_numpy().tolist()
    ]
    head = ("Bus", "Times its capacity", "kW", "MWh lost a year", "Share lost")
    table = Table(
        "A larger plant that keeps to those values", head, "lrrrr", lines, "hosting_curtailment.csv has every site."
    )
    return [Picture(f"by_hour{suffix}", partial(_months, cells, buses), caption), *[table] * bool(lines)]


def _months(cells: pd.DataFrame, buses: list[str]) -> Figure:
    figure, axes = canvas.panels(0.7 + 2.1 * len(buses), "Hour of the day (h)", "Month", rows=len(buses), right_in=1.15)
    for ax, bus in zip(axes, buses, strict=True):
        kw = cells.loc[cells["bus"] == bus, "kw"].to_numpy().reshape(12, 24)
        image = ax.imshow(kw, cmap="YlGnBu", extent=(0, 24, 12.5, 0.5), aspect="auto", interpolation="none")
        ax.set(title=f"Bus {canvas.name(bus)}", xticks=range(0, 25, 3))
        ax.set_yticks([1, 4, 7, 10], ["Jan", "Apr", "Jul", "Oct"])
        ax.grid(False)
        box = ax.get_position()
        strip = figure.add_axes((box.x1 + 0.015, box.y0, 0.015, box.height))
        figure.colorbar(image, cax=strip, label="Export (kW)", format=canvas.thousands())
        strip.tick_params(color=canvas.BEFORE, labelcolor=canvas.MUTED, labelsize=8.5)
    return figure


def _stops(rows: pd.DataFrame) -> Table:
    lines = []
    for limit, count in rows["limit"].value_counts().items():
        some = rows[rows["limit"] == limit]
        sizes = (kw_down(some["kw"].min()), kw_down(some["kw"].max()))
        places = some["element"].value_counts()
        shared = places.iloc[0] > 1 or count == 1
        usual = place_name(str(limit), str(places.index[0])) if shared else MISSING
        lines.append([limit_name(str(limit)), f"{count:,}", *sizes, usual])
    return Table("What stops a larger plant", ("Limit", "Sites", "From kW", "To kW", "Most often at"), "lrrrl", lines)


def _listing(rows: pd.DataFrame, all_rows: int) -> list[Block]:
    def table(title: str, some: pd.DataFrame, note: str = "", folded: bool = False) -> Table:
        cells = [
            [
                bus,
                "over " * (limit == "none") + kw_down(kw),
                limit_name(limit),
                place_name(limit, at),
                when or MISSING,
            ]
            for bus, kw, limit, at, when in some[["bus", "kw", "limit", "element", "state"]].to_numpy().tolist()
        ]
        alone = [column for column in some.columns if column.endswith("_kw")]
        for line, values in zip(cells, some[alone].to_numpy(np.float64).tolist(), strict=True):
            line[2:2] = [MISSING if np.isnan(kw) else kw_down(kw) for kw in values]
        head = ("Bus", "kW", *(f"{screen_words(column[:-3])} alone" for column in alone), "Stopped by", "Where", "When")
        note += " A dash means that a criterion was not reached." * bool(some[alone].isna().any(axis=None))
        return Table(title, head, f"lr{'r' * len(alone)}lll", cells, note.strip(), folded)

    if len(rows) <= _WHOLE_TABLE_ROWS:
        return [table("Bus by bus", rows)]
    ranked = rows.sort_values("kw", kind="stable")
    blocks: list[Block] = [
        table(f"The {_SMALLEST} smallest", ranked.head(_SMALLEST)),
        table(
            f"The {_LARGEST} largest",
            ranked.tail(_LARGEST)[::-1],
            f"hosting.csv has all {len(rows):,} sites.",
        ),
    ]
    if all_rows <= _MOST_FOLDED_ROWS:
        blocks.append(table(f"All {len(rows):,} sites", rows, folded=True))
    return blocks
