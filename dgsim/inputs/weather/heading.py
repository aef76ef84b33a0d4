"""The numbers that a weather file's heading gives, such as the site's position."""

from __future__ import annotations

import re
from collections.abc import Sequence

from dgsim.inputs.tables.numerals import is_number, readings
from dgsim.inputs.tables.table import Table, bare

_NUMBER = r"([-+]?\d+(?:[.,]\d+)?)"
_BETWEEN = r"[ \t:=\"']*"
_NEGATIVE = r"[sw]\b|south|west"


def numbers(cells: Sequence[str]) -> list[float]:
    """Return the cells that are numbers, as a heading writes them: with no thousands marks."""
    return [min((v for v in readings(c) if v is not None), key=abs) for c in cells if is_number(c)]


class Heading:
    """The rows above a table."""

    def __init__(self, table: Table) -> None:
        self.text = "\n".join(" ".join(row) for row in table.titles)
        # A heading may be a row of names over a row of values; and a column may repeat one value.
        self.cells: dict[str, tuple[str, str]] = {}
        pairs = [*zip(table.titles, table.titles[1:], strict=False), *((table.headers, r) for r in table.rows[:1])]
        for names, values in pairs:
            if not any(map(is_number, names)):
                self.cells |= {bare(name): (name, value) for name, value in zip(names, values, strict=False)}
        self.listed = {key: numbers([value])[0] for key, (_, value) in self.cells.items() if is_number(value)}

    def after(self, label: str) -> float | None:
        """Return the number that follows the pattern."""
        found = re.search(rf"\b{label}{_BETWEEN}{_NUMBER}", self.text, re.IGNORECASE)
        return float(found[1].replace(",", ".")) if found else None

    def position(self) -> tuple[float | None, float | None]:
        """Return the latitude and longitude, north and east being positive."""
        pair = re.search(r"(?i)\blat\w*[ ,/]+lon\w*\W*?([-+]?\d+(?:\.\d+)?)[ ,;/]+([-+]?\d+(?:\.\d+)?)", self.text)
        if pair:
            return float(pair[1]), float(pair[2])
        return self._degrees("latitude|lat"), self._degrees("longitude|long|lon")

    def _degrees(self, names: str) -> float | None:
        listed = [" ".join(self.cells[name]) for name in names.split("|") if name in self.listed]
        pattern = rf"(?i)\b(?:{names})( ?[(\[][^)\]]*[)\]])?{_BETWEEN}{_NUMBER}[ \u00b0]*({_NEGATIVE})?"
        found = re.search(pattern, "\n".join([*listed, self.text]))
        if found is None:
            return None
        value = float(found[2].replace(",", "."))
        # "Long (deg W)" counts westwards, but "(east +, west -)" only explains the sign.
        labelled = re.fullmatch(rf"(?i)\W*(deg\w*\W*)?({_NEGATIVE})\W*", found[1] or "")
        return -abs(value) if found[3] or labelled else value
