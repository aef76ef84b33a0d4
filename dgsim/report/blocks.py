"""The parts that a page is made of. They hold plain text, which the template escapes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from matplotlib.figure import Figure

from dgsim.words import place_words

MISSING = "\N{EN DASH}"

_LIMITS = {
    "vmin_pu": "Low voltage",
    "vmax_pu": "High voltage",
    "max_loading": "Loading",
    "max_bus_kw": "Size per bus",
    "max_total_kw": "Total size",
    "max_investment": "Investment",
    "export_limit_kw": "Export limit",
    "max_penetration": "Penetration",
    "max_reverse_hours": "Reverse flow",
    "reverse_flow": "Reverse flow",
    "max_voltage_change_pu": "Voltage change",
    "convergence": "No solution",
    "protection": "Protection opens",
    "none": "No limit found",
    "max_kw": "Size per bus",
    "max_share": "Share of peak load",
    "share": "Fixed share of peak load",
}


@dataclass(frozen=True)
class Table:
    """`align` has a letter per column: r for a number, l for text, b for bold text, d for text after a rule."""

    kind: ClassVar[str] = "table"
    title: str
    head: Sequence[str]
    align: str
    rows: Sequence[Sequence[str]]
    note: str = ""
    folded: bool = False  # opened by a click, and left out in print


@dataclass(frozen=True)
class Picture:
    """A figure, drawn only when it is wanted."""

    kind: ClassVar[str] = "picture"
    name: str
    draw: Callable[[], Figure]
    caption: str


@dataclass(frozen=True)
class Items:
    """A list of sentences."""

    kind: ClassVar[str] = "items"
    texts: Sequence[str]


Block = str | Table | Picture | Items


class Tile(NamedTuple):
    """A headline figure."""

    label: str
    value: str
    detail: str = ""


class Notice(NamedTuple):
    """What the reader must know before acting on the answer."""

    title: str
    text: str


@dataclass(frozen=True)
class Page:
    """A report. Sections are by title, and an empty one is left out."""

    title: str
    sections: dict[str, list[Block]]
    good: bool = True
    tiles: Sequence[Tile] = ()
    notices: Sequence[Notice] = ()
    feeder: str = ""  # the circuit's name


def number(value: float | None, style: str = ",.0f", unit: str = "") -> str:
    """Write a figure that may be missing. What rounds to zero has no sign."""
    if value is None or not math.isfinite(value):
        return MISSING
    text = format(value, style)
    if not any(digit in text for digit in "123456789"):
        text = text.lstrip("+-")
    return f"{text} {unit}".rstrip().replace("-", "\N{MINUS SIGN}").replace("%", "\N{NO-BREAK SPACE}%")


def place_name(limit: str, place: str) -> str:
    """Turn a voltage's node, such as "18.3", into words; it could be taken for a number."""
    words = place_words(limit, place)
    return words.replace("bus", "Bus", 1) if words != place else place or MISSING


def limit_format(limit: str) -> tuple[str, str]:
    """Return the format and unit of a limit's values. One that is registered elsewhere may have any unit."""
    key = limit.rpartition(".")[2]
    if key.endswith("_pu"):
        return ".4f", "pu"
    if key in ("max_loading", "max_penetration"):
        return ".1%", ""
    if key == "max_investment":
        return ",.0f", ""
    if key == "max_reverse_hours":
        return ".2f", "h a day"
    return (",.0f", "kW") if key in _LIMITS or key.endswith("_kw") else (",.5g", "")


def limit_name(limit: str) -> str:
    """Turn a limit's key, such as "vmax_pu" or "pv.max_kw", into words."""
    resource, _, key = limit.rpartition(".")
    return _LIMITS.get(key, key) + (f" ({resource})" if resource else "")
