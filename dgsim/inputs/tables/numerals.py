"""Numbers as people write them: either decimal mark, thousands marks, percent and currency signs."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_MISSING = frozenset({"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "missing"})
_CURRENCY = "$\u20ac\u00a3\u00a5\u20b9 "
_BLANK_GROUPS = re.compile(r"[-+]?\d{1,3}(?:[ '\u2019]\d{3})+(?:[.,]\d*)?")


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|(?:\d*[{decimal}])?\d+(?:[eE][-+]?\d+)?)")


_WITH_POINT = _spelling(".", ",")
_WITH_COMMA = _spelling(",", ".")


class Readings(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. None where it cannot be."""

    point: float | None
    comma: float | None


def is_missing(cell: str) -> bool:
    """Whether the cell is blank, or one of the usual words for no value."""
    return cell.lower() in _MISSING


def readings(cell: str) -> Readings:
    """Return what the cell may mean. "50%" is 0.5."""
    if len(cell) > 400:
        return Readings(None, None)
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    divisor = 100 if cell.endswith("%") else 1
    cell = cell.removesuffix("%").strip(_CURRENCY)
    if cell.startswith("-"):
        cell = "-" + cell[1:].lstrip(_CURRENCY)
    if _BLANK_GROUPS.fullmatch(cell):
        cell = re.sub(r"[ '\u2019]", "", cell)
    point = float(cell.replace(",", "")) if _WITH_POINT.fullmatch(cell) else math.inf
    comma = float(cell.replace(".", "").replace(",", ".")) if _WITH_COMMA.fullmatch(cell) else math.inf
    return Readings(*(value / divisor if math.isfinite(value) else None for value in (point, comma)))


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return readings(cell) != (None, None)


def decimal_marks(cells: Iterable[Readings]) -> set[str]:
    """Return the decimal marks that these cells prove to be in use."""
    return {"," if r.point is None else "." for r in cells if (r.point is None) != (r.comma is None)}
