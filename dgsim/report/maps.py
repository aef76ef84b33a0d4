"""The feeder map, with a plan or a value per bus on it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.transforms import IdentityTransform

from dgsim.arrays import Floats, Ints
from dgsim.report import canvas
from dgsim.report.layout import Layout
from dgsim.schema import Plant, ResourceYield

_KIND_COLOURS = {
    "wind": canvas.PALETTE[0],
    "pv": canvas.PALETTE[1],
    "firm": canvas.PALETTE[2],
    "storage": canvas.PALETTE[3],
}
_MOST_CALLOUTS = 12
_MOST_NAMED_BUSES = 45
_TOP_PT, _PAD_PT, _LABEL_ROOM_PT, _TALLEST_PT = 24.0, 36.0, 80.0, 400.0
_DIRECTIONS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])


class _Map:
    """The feeder's lines on a sheet measured in points, so that labels can be kept apart without drawing."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        width = canvas.WIDTH_IN * 72
        drawn = ~np.isnan(layout.xy[:, 0])
        known = layout.xy[drawn] if drawn.any() else np.zeros((1, 2))
        span = np.ptp(known, axis=0)
        scale = np.array([width - 2 * _PAD_PT, _TALLEST_PT]) / np.maximum(span, 1e-12)
        scale = np.minimum(scale, 60) if layout.schematic else np.full(2, scale.min())
        height = float(span[1] * scale[1]) + 2 * _LABEL_ROOM_PT
        self.size = np.array([width, height])
        self.xy = (layout.xy - known.min(axis=0) - span / 2) * scale + self.size / 2
        self.figure = canvas.Chart()
        self.ax = self.figure.add_axes((0, 0, 1, 1))
        self.ax.set(xlim=(0, width), ylim=(0, height), xticks=[], yticks=[])
        self.ax.set_axis_off()
        self._taken = np.empty((0, 4))  # left, bottom, right, top
        self._ink = self._draw_lines(np.flatnonzero(drawn & (layout.parent >= 0)))
        self._small = drawn.sum() <= _MOST_NAMED_BUSES
        if drawn.sum() <= 150:
            canvas.dots(self.ax, self.xy[drawn, 0], self.xy[drawn, 1], canvas.MUTED, 3.2, "buses")
        sources = self.xy[drawn & (layout.parent < 0)]
        self.ax.plot(*sources.T, "s", color=canvas.INK, markersize=8, zorder=3, label="source")
        self.reserve(sources, 5)
        self.keys = [canvas.key("Source", canvas.INK, "s")]
        self.mark(layout.regulated.tolist(), "Regulator", canvas.PALETTE[6], "D", 8, 4.4)

    def mark(self, buses: Sequence[int], label: str, colour: str, marker: str, size: float, order: float) -> None:
        """Put an open marker on some buses, and its entry in the legend."""
        at = self.xy[list(buses)]
        if len(at := at[~np.isnan(at[:, 0])]):
            size *= min(1, max(0.4, (30 / len(at)) ** 0.25))
            style = {
                "color": colour,
                "marker": marker,
                "linestyle": "none",
                "fillstyle": "none",
                "markeredgewidth": size / 5,
            }
            (line,) = self.ax.plot(*at.T, markersize=size, zorder=order, label=label, **style)  # type: ignore[arg-type]
            line.set_rasterized(len(at) > canvas.MANY_POINTS)
            self.keys.append(Line2D([], [], markersize=6, label=label, **style))  # type: ignore[arg-type]

    def _draw_lines(self, buses: Ints) -> Floats:
        """Draw the line to each bus, and return points along them."""
        start, end = self.xy[self.layout.parent[buses]], self.xy[buses]
        corner = np.column_stack([start[:, 0], end[:, 1]]) if self.layout.schematic else start
        corners = (start, corner, end) if self.layout.schematic else (start, end)
        main = (self.layout.phases[buses] >= 3) & ~self.layout.secondary[buses]
        moves = (start != end).any(axis=1)
        thick = 1.7 if len(buses) < 600 else 1.2
        for rows, colour, width in (
            (~main & moves, canvas.BEFORE, thick / 2),
            (main & moves, "#77838f", thick),
        ):
            x, y = (canvas.broken(*(point[rows, axis] for point in corners)) for axis in (0, 1))
            (line,) = self.ax.plot(x, y, color=colour, linewidth=width, solid_capstyle="round", label="lines")
            line.set_rasterized(rows.sum() > 4 * canvas.MANY_LINES)
        shares = np.linspace(0, 1, int(np.clip(1500 // max(len(buses), 1), 2, 16)))
        return np.vstack([a + share * (b - a) for share in shares for a, b in ((start, corner), (corner, end))])

    def trim(self, bottom_pt: float = 0.0) -> None:
        """Cut the sheet to what is on it, with room for a legend above and `bottom_pt` below."""
        used = np.concatenate([self.xy[:, 1], self._taken[:, 1], self._taken[:, 3], self.size[1:] / 2])
        low, high = float(np.nanmin(used)) - 10, float(np.nanmax(used)) + 8
        total = high - low + _TOP_PT + bottom_pt
        self.figure.set_size_inches(canvas.WIDTH_IN, total / 72)
        self.ax.set_position((0, bottom_pt / total, 1, (high - low) / total))
        self.ax.set_ylim(low, high)

    def reserve(self, centres: Floats, radius: Floats | float) -> None:
        """Keep labels off some markers."""
        reach = np.reshape(radius, (-1, 1))
        self._taken = np.vstack([self._taken, np.hstack([centres - reach, centres + reach])])

    def _room(self, at: Floats, half: Floats, gaps: Sequence[float]) -> tuple[Floats, float] | None:
        """Find the centre of a free box near a point, and what it costs: lines covered, and distance."""
        slant = np.hypot(*_DIRECTIONS.T)[:, None]
        centres = np.vstack([at + _DIRECTIONS * (half + gap / slant) for gap in gaps])
        low, high = (centres - half)[:, None], (centres + half)[:, None]
        clash = ((low < self._taken[:, 2:]) & (high > self._taken[:, :2])).all(axis=2).any(axis=1)
        clash |= ((low < 0) | (high > self.size)).any(axis=(1, 2))
        near = self._ink[(np.abs(self._ink - at) < 2 * half + max(gaps)).all(axis=1)]
        covered = ((low < near) & (near < high)).all(axis=2).sum(axis=1)
        cost = np.where(clash, np.inf, 3 * np.sqrt(covered) + np.arange(len(centres)) / 8)
        best = int(cost.argmin())
        return None if clash.all() else (centres[best], float(cost[best]))

    def callout(self, bus: int, lines: list[str], radius: float) -> None:
        """Label a bus, if there is room."""
        half = np.array([max(map(_width_pt, lines)) / 2 + 4, 5.1 * len(lines) + 4])
        if found := self._room(self.xy[bus], half, [radius + gap for gap in (5, 16, 32, 55, 85, 130)]):
            centre = found[0]
            edge = np.clip(self.xy[bus], centre - half + 4, centre + half - 4)
            self.ax.plot(*np.column_stack([self.xy[bus], edge]), color=canvas.INK, linewidth=0.5, zorder=3.5)
            box = {
                "boxstyle": "round,pad=0.3",
                "facecolor": "white",
                "edgecolor": "#cbd2d9",
                "linewidth": 0.6,
            }
            x, y = centre
            self.ax.text(x, y, "\n".join(lines), size=8, ha="center", va="center", bbox=box, zorder=6)
            self._taken = np.vstack([self._taken, [*(centre - half), *(centre + half)]])

    def name_buses(self, but: Sequence[int], gap: float) -> None:
        """On a small feeder, name every bus that has room beside it."""
        for bus in self.layout.order if self._small else ():
            if bus in but or np.isnan(self.xy[bus, 0]):
                continue
            text = canvas.name(self.layout.names[bus], 12)
            half = np.array([_width_pt(text) * 7 / 16 + 1, 4.5])
            if (found := self._room(self.xy[bus], half, [gap])) and found[1] < 3:
                x, y = centre = found[0]
                self.ax.text(x, y, text, size=7, color=canvas.MUTED, ha="center", va="center")
                self._taken = np.vstack([self._taken, [*(centre - half), *(centre + half)]])


def _width_pt(text: str) -> float:
    """Estimate a line's width at 8 points."""
    return sum(8.5 if ord(c) > 0x2FF or c in "mwMW@%" else 3.2 if c in " .,:ijlft" else 5.2 for c in text)


def _colours(resources: Sequence[ResourceYield]) -> dict[str, str]:
    """Give the first resource of each kind that kind's colour, so that PV looks the same in every report."""
    unused, spare = dict(_KIND_COLOURS), canvas.PALETTE[3:]
    colours, others = {}, 0
    for resource in resources:
        others += resource["kind"] not in unused
        colours[resource["name"]] = unused.pop(resource["kind"], spare[(others - 1) % len(spare)])
    return colours


def plan_map(
    layout: Layout,
    plan: Sequence[Plant],
    resources: Sequence[ResourceYield],
    violations: Mapping[str, Sequence[int]] | None = None,
) -> Figure:
    """Draw a disc at each site, with its area in proportion to nameplate and a slice per resource.

    `violations` gives the buses to mark, by cause.
    """
    sheet, colours = _Map(layout), _colours(resources)
    sheet.mark((violations or {}).get("existing", ()), "Violation already there", "#8a6d1d", "o", 7.5, 4.5)
    sheet.mark((violations or {}).get("plan", ()), "Violation caused by the plan", canvas.LIMIT, "x", 8, 4.6)
    sites: dict[int, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for plant in plan:
        if (bus := layout.find(plant["bus"])) >= 0 and plant["kw"] > 0 and not np.isnan(sheet.xy[bus, 0]):
            sites[bus][plant["resource"]] += plant["kw"]
    totals = dict(sorted(((bus, sum(kw.values())) for bus, kw in sites.items()), key=lambda pair: -pair[1]))
    largest_pt = 15 if len(sites) <= _MOST_CALLOUTS else 8
    radii = {bus: max(largest_pt * (kw / max(totals.values())) ** 0.5, 3) for bus, kw in totals.items()}
    slices, owners, fills = [], [], []
    for bus, total in totals.items():
        angle = 90.0
        for resource, kw in sites[bus].items():
            turn = 360 * kw / total
            slices.append(Path.unit_circle() if len(sites[bus]) == 1 else Path.wedge(angle - turn, angle))
            owners.append(bus)
            fills.append(colours[resource])
            angle -= turn
    if slices:
        discs = PathCollection(
            slices,
            [radii[bus] ** 2 for bus in owners],
            offsets=sheet.xy[owners],
            offset_transform=sheet.ax.transData,
            transform=IdentityTransform(),
            facecolors=fills,
            edgecolors="white",
            linewidths=0.8,
            zorder=4,
            label="plants",
        )
        sheet.ax.add_collection(discs, autolim=False)
    sheet.reserve(sheet.xy[list(radii)], np.array(list(radii.values())))
    built = [resource for resource in colours if any(resource in kw for kw in sites.values())]
    labelled = list(totals)[: _MOST_CALLOUTS if len(sites) <= _MOST_CALLOUTS else 6]
    for bus in labelled:
        lines = [f"{kw:,.0f} kW {canvas.name(resource, 16)}" for resource, kw in sites[bus].items()]
        if len(built) == 1 or len(lines) > 3 or len(sites) > 6:
            lines = [f"{totals[bus]:,.0f} kW"]
        sheet.callout(bus, [f"Bus {canvas.name(layout.names[bus])}", *lines], radii[bus])
    sheet.name_buses(labelled, 3)
    sheet.trim()
    keys = [canvas.key(canvas.name(resource, 16), colours[resource], "o") for resource in built]
    canvas.legend(sheet.figure, [*sheet.keys, *keys])
    return sheet.figure


def _range(values: Floats) -> tuple[float, float]:
    """Return the ends of a scale. A few buses at the substation take far more than the rest, and lie beyond it."""
    low, most, high = (float(each) for each in np.percentile(values, [0, 90, 100], method="lower"))
    high = most if low < most and high > 1.5 * most else high
    return (low, high) if high > low else (0.0, high or 1.0)


def value_map(
    layout: Layout,
    values: Mapping[int, float],
    label: str,
    callouts: Mapping[int, str],
    *,
    alarming: float = 0.0,
    high_is_bad: bool = False,
    broken: Sequence[int] = (),
) -> Figure:
    """Colour some buses by a value. The worst are darkest, and lie on top.

    If `alarming` gives a high value, that is bad, and the scale runs from 0 to it at least. Limits that the plan
    breaks are marked at the buses `broken`.
    """
    sheet, high_is_bad = _Map(layout), high_is_bad or alarming > 0
    sheet.mark(broken, "Violation caused by the plan, in some state", canvas.LIMIT, "x", 8, 4.6)
    buses = [bus for bus, value in values.items() if np.isfinite(value + sheet.xy[bus, 0])]
    buses.sort(key=values.__getitem__, reverse=not high_is_bad)
    canvas.legend(sheet.figure, sheet.keys)
    if not buses:
        sheet.trim()
        return sheet.figure
    shown = np.array([values[bus] for bus in buses])
    low, high = (0.0, max(float(shown.max()), alarming)) if alarming else _range(shown)
    wide = not high_is_bad and low > 0 and high > 12 * low
    radius = float(np.clip(45 / len(buses) ** 0.5, 2, 5))
    points = sheet.ax.scatter(
        sheet.xy[buses, 0],
        sheet.xy[buses, 1],
        c=shown,
        s=(2 * radius) ** 2,
        cmap=colormaps["viridis_r" if high_is_bad else "viridis"],
        norm=LogNorm(low, high) if wide else Normalize(low, high),
        linewidths=0,
        zorder=4,
        rasterized=len(buses) > canvas.MANY_POINTS,
        label="values",
    )
    sheet.reserve(sheet.xy[buses], radius)
    for bus, text in callouts.items():
        if not np.isnan(sheet.xy[bus, 0]):
            sheet.callout(bus, [f"Bus {canvas.name(layout.names[bus])}", *text.split("\n")], radius)
    sheet.name_buses(list(callouts), radius + 1)
    sheet.trim(bottom_pt=48)
    height_pt = sheet.figure.get_figheight() * 72
    bar = sheet.figure.colorbar(
        points,
        cax=sheet.figure.add_axes((0.2, 34 / height_pt, 0.6, 8 / height_pt)),
        orientation="horizontal",
        ticks=LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)) if wide else MaxNLocator(5),
        format=canvas.thousands(),
        label=label,
        extend="max" if shown.max() > high else "neither",
    )
    bar.minorticks_off()
    bar.ax.tick_params(color=canvas.BEFORE, labelcolor=canvas.MUTED, labelsize=8.5)
    return sheet.figure
