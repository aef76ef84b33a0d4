"""Dates and times of day as people spell them."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.inputs.tables.numerals import is_number
from dgsim.inputs.tables.table import Table
from dgsim.inputs.zones import parse_zone

DateOrder = Literal["day-first", "month-first"]

NO_YEAR = 2001  # stands in where dates have no year; it has no 29 February
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = dt.date(1970, 1, 1).toordinal()
_SPREADSHEET_DAYS_AT_EPOCH = 25569
_REMEDY = "Write dates and times as 2024-01-31 13:00."
_CLOCK = re.compile(
    r"(?:^|(?<=[\st_,]))(?P<h>\d{1,2})(?=[:h]|\s*[ap]\.?m)(?:[:h](?P<m>\d\d)?(?::(?P<s>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?$"
)
_COMPACT = re.compile(r"((?:19|20|21)\d\d)(\d\d)(\d\d)(?:[:t _]?(\d\d)(\d\d)?(\d\d)?)?(z)?")
_SPAN = re.compile(
    r"(.*\d:\d\d\D{0,10}?)\s+(?:-|\u2013|to)\s+.*\d:\d\d\D{0,10}"
    r"|(\d\d?(?::\d\d)?)\s*[-\u2013]\s*\d\d?(?::\d\d)?"
)
_ZONE_NAME = re.compile(r"(?<=[\dm])\s+\(?([a-z]{1,3}t|utc)\)?$")
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*")


class Moments(NamedTuple):
    """A column of dates, times or both. Each part is None where the column has none."""

    days: Floats | None  # since 1970-01-01
    hours: Floats | None
    utc_offsets: Floats | None = None
    numbered: bool = False  # whether `hours` are plain numbers, which may count shorter periods


def day_number(year: int, month: int, day: int) -> int:
    """Return the days since 1970-01-01. Raises ValueError for a date that does not exist."""
    if not 1800 <= year <= 2200 or max(abs(month), abs(day)) > 31:
        raise ValueError(year)
    return dt.date(year, month, day).toordinal() - _EPOCH


def read_moments(
    table: Table, column: int, order: DateOrder | None, order_key: str | None, notes: list[str]
) -> Moments:
    """Read a column of dates, times of day, both, or hour numbers.

    `order_key` names the setting that settles 01/02/2024. Without one, a single date is accepted
    either way round, as the caller does not need to know which day it is.
    """
    cells = table.cells(column)
    if is_number(cells[0]) and not _COMPACT.fullmatch(cells[0]):
        # Markets mark the hour that autumn repeats, as in 02X or 2*.
        plain = [[re.sub(r"(?<=^\d)[a-z*]$|(?<=^\d\d)[a-z*]$", "", cell.lower())] for cell in cells]
        marked = any(new != cell.lower() for (new,), cell in zip(plain, cells, strict=True))
        source = replace(table, headers=(table.headers[column],), rows=plain) if marked else table
        return _from_numbers(source.numbers(0 if marked else column))
    dates: list[str] = []
    clock = np.full((len(cells), 2), np.nan)
    split = {cell: _split(cell.lower()) for cell in dict.fromkeys(cells)}
    for row, cell in enumerate(cells):
        parts = split[cell]
        if parts is None or (dates and bool(parts[0]) != bool(dates[0])):
            raise table.error(row, column, f"is not a date or time like the others. {_REMEDY}")
        dates.append(parts[0])
        clock[row] = parts[1:]
    hours, offsets = clock.T
    if np.isnan(offsets).any() and not np.isnan(offsets).all():
        # A zone's name may stand only in the hours around a change of the clocks.
        if not re.search(r"(?i)[a-z]t\b", cells[int(np.isfinite(offsets).argmax())]):
            row = int(np.isnan(offsets).argmax())
            raise table.error(row, column, "has no UTC offset, but other rows have. Give it in all or in none.")
        offsets[:] = np.nan
    return Moments(
        _days(table, column, dates, order, order_key, notes) if dates[0] else None,
        None if np.isnan(hours).all() else np.nan_to_num(hours),  # spreadsheets leave out 00:00
        None if np.isnan(offsets).all() else offsets,
    )


def _from_numbers(values: Floats) -> Moments:
    if 1e11 < values.min() <= values.max() < 5e12:  # Unix milliseconds
        values = values / 1000
    if 1e8 < values.min() <= values.max() < 5e9:  # Unix seconds
        return Moments(values // 86400, values % 86400 / 3600, np.zeros(len(values)))
    if 10_000 < values.min() <= values.max() < 100_000:  # a spreadsheet's serial dates
        minutes = np.round((values - _SPREADSHEET_DAYS_AT_EPOCH) * 1440)
        return Moments(minutes // 1440, minutes % 1440 / 60 if (minutes % 1440).any() else None)
    if 0 < values.max() <= 1:  # a spreadsheet's times, as parts of a day
        return Moments(None, np.round(values * 1440) / 60)
    if 2300 <= values.max() <= 2400 and (values % 100 < 60).all():  # 1330 for 13:30
        return Moments(None, values // 100 + values % 100 / 60)
    return Moments(None, values, numbered=not (values % 1).any())


def _split(cell: str) -> tuple[str, float, float] | None:
    """Return the date's text, the hour and the UTC offset; "" and NaN for the parts left out."""
    if compact := _COMPACT.fullmatch(cell):
        year, month, day, hh, mm, _, utc = compact.groups()
        hour = int(hh) + int(mm or 0) / 60 if hh else np.nan
        return f"{year}-{month}-{day}", hour, 0.0 if utc else np.nan
    if span := _SPAN.fullmatch(cell):
        cell = span[1] or (span[2] if ":" in span[2] else f"{span[2]}:00")
    cell = re.sub(r"(?<=-\d\dt\d\d)(?=$|[-+z])", ":00", cell)  # 2024-01-31T13
    zone = None
    if ":" in cell and (name := _ZONE_NAME.search(cell)) and _CLOCK.search(cell[: name.start()]):
        cell, zone = cell[: name.start()], parse_zone(name[1])
    clock = _CLOCK.search(cell)
    if clock is None:
        return (cell, np.nan, np.nan) if cell else None
    hour, minute = int(clock["h"]), int(clock["m"] or 0)
    if hour > (12 if clock["half"] else 24) or minute > 59:
        return None
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    offset = 0.0 if clock["utc"] else np.nan if zone is None or zone.offset_h is None else zone.offset_h
    if clock["sign"]:
        offset = (int(clock["zh"]) + int(clock["zm"] or 0) / 60) * (-1 if clock["sign"] == "-" else 1)
    seconds = float((clock["s"] or "0").replace(",", "."))
    return (
        re.sub(r"(?<=\d)t$|[\s_,]+$", "", cell[: clock.start()]),
        hour + minute / 60 + seconds / 3600,
        offset,
    )


def _days(
    table: Table, column: int, dates: list[str], order: DateOrder | None, order_key: str | None, notes: list[str]
) -> Floats:
    fields = {
        text: re.findall(r"[a-z]+|\d+", _WEEKDAY.sub("", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)))
        for text in dict.fromkeys(dates)
    }
    numeric = {
        text: parts
        for text, parts in fields.items()
        if len(parts) in (2, 3) and all(part.isdigit() for part in parts) and len(parts[0]) <= 2
    }
    short = [parts for parts in numeric.values() if len(parts) == 3 and len(parts[2]) <= 2]
    if order is None and len({p[2] for p in short}) > max(len({p[0] for p in short}), 27):
        # 24-01-31: it is the last field that runs through the days.
        fields |= {text: [str(_full_year(parts[0])), *parts[1:]] for text, parts in numeric.items()}
    elif numeric and order is None:
        order = _settle_order(numeric, single_is_fine=order_key is None)
        if order is None:
            remedy = f'Set {order_key} = "day-first" or "month-first".' if order_key else _REMEDY
            row = next(i for i, text in enumerate(dates) if len(set(numeric.get(text, [])[:2])) == 2)
            raise table.error(row, column, f"is ambiguous: the day or the month may come first. {remedy}")
    days = {}
    for text, parts in fields.items():
        try:
            days[text] = day_number(*_year_month_day(parts, order))
        except ValueError:
            read_as = f" when read {order}" if text in numeric else ""
            raise table.error(dates.index(text), column, f"is not a date{read_as}. {_REMEDY}") from None
    converted = [text for text in fields if re.fullmatch(r"\d{4}-\d\d-\d\d", text)]
    if numeric and converted and all(int(fields[text][-1]) <= 12 for text in converted):
        swapped = days | {
            text: day_number(*_year_month_day([fields[text][i] for i in (0, 2, 1)], None)) for text in converted
        }
        if swapped != days and not _in_order(days):
            cause = "a spreadsheet has swapped the day and the month of the first 12 days of each month"
            if not _in_order(swapped):
                problem = f"is written unlike other dates of its column, as when {cause}. Import the dates as text."
                raise table.error(dates.index(converted[0]), column, problem)
            notes.append(f"{cause}, and left the other dates as text. They were swapped back.")
            days = swapped
    return np.array([days[text] for text in dates], dtype=float)


def _in_order(days: dict[str, int]) -> bool:
    steps = np.diff(list(days.values()))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _settle_order(dates: dict[str, list[str]], single_is_fine: bool) -> DateOrder | None:
    pairs = [(int(parts[0]), int(parts[1])) for parts in dates.values()]
    for first, second in pairs:
        if max(first, second) > 12:
            return "day-first" if first > 12 else "month-first"
    # No country writes the month first with dots.
    if all("." in text for text in dates) or all(first == second for first, second in pairs):
        return "day-first"
    if single_is_fine and len(pairs) <= 2:  # a day, and perhaps the midnight that closes it
        return "month-first" if pairs[0][0] == pairs[-1][0] else "day-first"
    return None


def _full_year(text: str) -> int:
    year = int(text)
    return year if len(text) > 2 else year + (2000 if year < 60 else 1900)


def _year_month_day(parts: list[str], order: DateOrder | None) -> tuple[int, int, int]:
    if len(parts) not in (2, 3):
        raise ValueError(parts)
    names = [part for part in parts if not part.isdigit()]
    if names:
        numbers = [part for part in parts if part != names[0]]
        if numbers and len(numbers[0]) == 4:
            numbers.reverse()
        day, year = [*numbers, str(NO_YEAR)][:2]
        return _full_year(year), MONTHS.index(names[0][:3]) + 1, int(day)
    if len(parts[0]) == 4:
        year, month, day = parts
    else:
        day, month = parts[:2] if order == "day-first" else parts[1::-1]
        year = parts[2] if len(parts) == 3 else str(NO_YEAR)
    return _full_year(year), int(month), int(day)
