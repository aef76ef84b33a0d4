"""What all figures share: their look, their frames, and safe handling of users' names."""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from dgsim.arrays import Floats
from dgsim.schema import LimitsEcho

WIDTH_IN = 8.0
INK, MUTED, BEFORE, AFTER, LIMIT = "#1f2933", "#5f6b78", "#a3adb8", "#0b66b1", "#c23b22"
# Told apart with the common kinds of colour blindness.
PALETTE = ("#0b66b1", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6b4c9a", "#7a7a35")
# Past these, markers and lines go into the page as a bitmap, which keeps it small on any feeder.
MANY_POINTS, MANY_LINES = 500, 2000

_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Segoe UI", "Arial"],
    "text.parse_math": False,  # a $ in a bus name is just a $
    "text.color": INK,
    "axes.edgecolor": BEFORE,
    "axes.labelcolor": INK,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "svg.fonttype": "none",  # the browser draws the text, so it can show any script
    "svg.hashsalt": "dgsim",  # the same result gives the same page
}
_STYLING = threading.RLock()  # matplotlib's settings belong to the whole process


@contextmanager
def styled() -> Iterator[None]:
    """Set the caller's matplotlib settings aside while figures are made."""
    with _STYLING, matplotlib.style.context(["default", _STYLE]):
        yield


@contextmanager
def _any_script() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


class Chart(Figure):
    """A Figure that does not warn of letters missing from its font, and shows itself in a notebook."""

    def draw(self, renderer: RendererBase) -> None:
        with _any_script():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with _any_script():
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png")
        return stream.getvalue()


def svg(figure: Figure) -> bytes:
    """Return a figure as the page holds it."""
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", dpi=180, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return stream.getvalue()


def name(text: object, most: int = 24) -> str:
    """Return a user's name as a label. Long bus names mostly differ at their ends, so the middle goes."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in str(text))
    if len(shown) > most:
        shown = f"{shown[: most // 2 - 1]}…{shown[-(most // 2) :]}"
    return f"\u200b{shown}" if shown.startswith("_") else shown  # legends skip labels that start with _


def panels(
    height_in: float,
    x_label: str,
    y_label: str,
    *,
    rows: int = 1,
    columns: int = 1,
    left_in: float = 0.85,
    right_in: float = 0.2,
    top_in: float = 0.4,
    own_scales: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Return a row or a column of panels. Margins are fixed, as a layout engine doubles the drawing time."""
    figure = Chart(figsize=(WIDTH_IN, height_in))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=left_in / WIDTH_IN,
        right=1 - right_in / WIDTH_IN,
        bottom=0.5 / height_in,
        top=1 - top_in / height_in,
        wspace=0.12,
        hspace=0.26,
    )
    axes: list[Axes] = []
    for place in range(rows * columns):
        first = axes[0] if axes else None
        ax = figure.add_subplot(grid[place], sharex=first, sharey=None if own_scales else first)
        lowest, leftmost = place // columns == rows - 1, place % columns == 0
        ax.tick_params(color=BEFORE, labelcolor=MUTED, labelsize=8.5, labelbottom=lowest, labelleft=leftmost)
        ax.grid(axis="y", color="#e6e9ed", linewidth=0.7)
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_locator(MaxNLocator(10, steps=[1, 2, 5, 10], integer="number" in x_label))
        ax.set_xlabel(x_label if lowest else "")
        ax.set_ylabel(y_label if leftmost else "")
        axes.append(ax)
    return figure, axes


def legend(figure: Figure, handles: Sequence[Artist]) -> None:
    """Put a legend above the panels, where it hides nothing."""
    letters = sum(len(str(handle.get_label())) + 7 for handle in handles)
    figure.legend(
        handles=handles,
        loc="upper center",
        ncols=max(min(len(handles), len(handles) * 125 // max(letters, 1)), 1),
        frameon=False,
        fontsize=8.5,
        borderaxespad=0.1,
        columnspacing=1.4,
        handletextpad=0.5,
    )


def key(label: str, colour: str, marker: str = "", dashed: bool = False) -> Line2D:
    """Return a legend's entry: a marker, or else a line."""
    entry = Line2D([], [], label=label, color=colour, marker=marker, markersize=6)
    entry.set_linestyle("none" if marker else "--" if dashed else "-")
    return entry


def series_style(place: int) -> tuple[str, str]:
    """Return a colour and a marker. The marker tells series apart in a grey print."""
    return PALETTE[place % len(PALETTE)], "o^sDvP<X"[place % 8]


def dots(ax: Axes, x: ArrayLike, y: ArrayLike, colour: str, size: float, label: str, marker: str = "o") -> None:
    """Plot points."""
    (line,) = ax.plot(x, y, marker, color=colour, markersize=size, markeredgewidth=0, label=label)
    line.set_rasterized(np.size(x) > MANY_POINTS)


def broken(*corners: Floats) -> Floats:
    """Join one coordinate of many short lines into one line with gaps, which is far quicker to draw."""
    return np.column_stack([*corners, np.full(len(corners[0]), np.nan)]).ravel()


def thousands() -> FuncFormatter:
    """Return a formatter that writes 12,500."""
    return FuncFormatter(lambda value, _: f"{round(value, 9) + 0:,.10g}".replace("-", "\N{MINUS SIGN}"))


def voltage_limits(ax: Axes, limits: LimitsEcho, values: ArrayLike) -> list[Line2D]:
    """Draw the limits, but not one so far away that it would flatten the plot. Returns the legend's entries."""
    seen = np.asarray(values, dtype=np.float64)
    seen = np.append(seen[np.isfinite(seen)], 1.0)
    entries = []
    for label, style, given in (
        ("Limits as written", "--", (limits["vmin_pu"], limits["vmax_pu"])),
        ("Limits under 1 kV", ":", (limits.get("lv_vmin_pu"), limits.get("lv_vmax_pu"))),
    ):
        near = [pu for pu in given if pu is not None and seen.min() - 0.11 < pu < seen.max() + 0.11]
        for pu in near:
            ax.axhline(pu, color=LIMIT, linestyle=style, linewidth=0.9)
        entry = key(label, LIMIT)
        entry.set_linestyle(style)  # type: ignore[arg-type]
        entries += [entry] * bool(near)
    return entries
