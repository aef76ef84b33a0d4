"""What a file says about one of its columns, wherever it says it: in the header, a title, a note or another column."""

from __future__ import annotations

import re
from collections.abc import Iterator

from dgsim.inputs.tables.numerals import is_number
from dgsim.inputs.tables.table import Table, is_data, words
from dgsim.inputs.zones import Zone, fixed, parse_zone, zones_in

_TIME_WORD = re.compile(r"time|stamp|clock|hour|zone|zeit|date|interval", re.IGNORECASE)
# "Exported 2024-01-31 13:00 UTC" dates the file, and says nothing of its rows.
_MOMENT = re.compile(r"(?<![-+\d])\d?\d:\d\d(:\d\d)? ?([AP]M )?\(?(UTC|GMT|[A-Z]{3,4})\b( ?[-+][\d:]+)?")
_ZONE_HEADER = re.compile(r"\b(time ?zone|tz|(utc|gmt) offset)\b")


def phrases(table: Table) -> list[str]:
    """Return the clauses of the titles and notes. A label stays with the cell that gives its value."""
    found: list[str] = []
    for row in (*table.titles, *table.notes):
        cells = list(filter(None, row))
        line = ""
        for number, cell in enumerate(cells):
            is_value = number and (is_number(cell) or line.endswith((":", "=")) or len(cells) == 2 > len(line.split()))
            line += f" {cell}" if is_value else f", {cell}"
        found += filter(None, map(str.strip, re.split(r", |;", line)))
    return found


def _names(phrase: str, header: str) -> bool:
    return bool(header and re.search(rf"(?<!\w){re.escape(header)}\s*(\bin\b|[:=(\[])", phrase, re.IGNORECASE))


def remarks(table: Table, column: int) -> tuple[list[str], list[str]]:
    """Return the phrases that name the column, as "wind_speed in m/s" does, and those that name no other."""
    clauses, header = phrases(table), table.headers[column]
    others = [other for other in table.headers if other != header and not re.fullmatch(r"(?i)units?|time ?zone", other)]
    return (
        [phrase for phrase in clauses if _names(phrase, header)],
        [phrase for phrase in clauses if not any(_names(phrase, other) for other in others)],
    )


def label_columns(table: Table) -> Iterator[tuple[int, list[str]]]:
    """Yield each column that holds a few words over and over, such as a unit or a zone, with those words."""
    for column in range(len(table.headers)):
        if not any(is_data(row[column]) for row in table.rows[:3] if column < len(row)):
            cells = [cell for cell in dict.fromkeys(table.cells(column)) if cell]
            if 0 < len(cells) <= 4:
                yield column, cells


def zone_column(table: Table) -> int | None:
    """Return the column that gives each row's time zone."""
    named = [
        (i, list(set(table.cells(i)) - {""})) for i, h in enumerate(table.headers) if _ZONE_HEADER.search(words(h))
    ]
    named = [(column, cells) for column, cells in named if 0 < len(cells) <= 4]
    return next((column for column, cells in (*named, *label_columns(table)) if _are_zones(cells)), None)


def _are_zones(cells: list[str]) -> bool:
    return all(cell.upper() != "Z" and parse_zone(cell) for cell in cells)


def zones_stated(table: Table, column: int) -> list[Zone]:
    """Return the clock that the header or the remarks give a column of times.

    A second zone is the site's, where the first is UTC.
    """
    header = table.headers[column]
    # In a header, "HourUTC" and "datetime_ept" are as good as "Time (EPT)".
    spaced = re.sub(r"(?i)(utc|gmt)(?=[a-z])", r"\1 ", re.sub(r"(?i)(?<=[a-z])(?=utc|gmt)", " ", header))
    if found := zones_in(re.sub(r"(?<=_)[a-z]{3,4}$", lambda end: end[0].upper(), spaced)):
        return _agreed(found)
    for group in remarks(table, column):
        found = []
        for phrase in (_MOMENT.sub("", phrase) for phrase in group):
            zones = zones_in(phrase, abbreviations=bool(_TIME_WORD.search(phrase)) or len(phrase) < 12)
            # "Converted from UTC to local time", and a local column beside a remark on UTC.
            local = re.search(r"(?<!not )local|from (utc|gmt)", f"{phrase} {header}", re.IGNORECASE)
            found += [zone for zone in zones if not (zone.is_utc and (local or len(set(zones)) > 1))]
        if found:
            return _agreed(found)
    # PVGIS, known by its heading and its way of writing times, keeps UTC without saying so.
    heading = " ".join(cell for row in table.titles for cell in row)
    return [fixed(0)] if "(decimal degrees)" in heading and re.fullmatch(r"\d{8}:\d{4}", table.cells(column)[0]) else []


def _agreed(zones: list[Zone]) -> list[Zone]:
    """Put UTC first, and keep one local zone: "Europe/Brussels (UTC+1)" is one clock, and its name says more."""
    local = sorted(
        (zone for zone in zones if not zone.is_utc), key=lambda zone: (zone.offset_h is not None, zone.standard_h())
    )
    return [zone for zone in zones if zone.is_utc][:1] + local[:1]
