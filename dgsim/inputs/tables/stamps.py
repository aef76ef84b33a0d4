"""When each row of a table applies: finding its time columns and reading them as one clock."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from dgsim.arrays import Bools, Floats, Ints
from dgsim.errors import InputError
from dgsim.inputs.tables.dates import MONTHS, NO_YEAR, DateOrder, day_number, read_moments
from dgsim.inputs.tables.numerals import is_number
from dgsim.inputs.tables.table import Table, bare, is_data, words

Side = Literal["beginning", "ending"]

HOUR = pd.Timedelta(hours=1)
HOURS_PER_YEAR = 8760
_QUALIFIERS = re.compile(
    r"\b(local|standard|utc|gmt|lst|[ecmp]st|cet|of|the|start\w*|begin\w*|end|ending|number|no|index)\b"
)
_STAMP = re.compile(r"^\d+:\d\d|^\d+\W(\d+|[A-Za-z]{3})\W\d\d|^\d.*\d:\d\d")
_ROLES = {
    "year": r"year|yr|yyyy|jahr|ano|annee",
    "month": r"month|mo|mon|monat|mes|mois",
    "day": r"day|dy|dd|doy|day year|day month|tag|dia|jour",
    "minute": r"minutes?|min",
    "date": r"date|datum|fecha|data",
    "time": r"(date ?)?time ?(stamp)?|date and time|dt|ts|t|zeit|uhrzeit|zeitstempel|period|interval"
    r"|valid time|h|he|hh|hrs?|hours?( ?ending| ?beginning| day| year)?|time day|hoy"
    r"|hora|heure|stunde|ora|uur",
}


@dataclass(frozen=True)
class Stamps:
    """A time for each row, in the table's order, on one clock without daylight saving."""

    times: pd.DatetimeIndex
    side: Side | None = None  # of its interval that a time marks, where the table shows it
    utc_offset: float | None = None  # of `times`, where the table says
    dated: bool = True  # False where the table has only hours, which then count from 1 January
    notes: tuple[str, ...] = ()


def time_role(header: str) -> str | None:
    """Return the part of a time that the header names: year, month, day, minute, date or time."""
    name = " ".join(_QUALIFIERS.sub("", re.sub(r"\b(utc|gmt) \d+( \d+)?", "", bare(header))).split())
    if not name and re.search(r"utc|gmt|start|begin|end", words(header)):
        return "time"
    if name == "t" and re.search(r"\b(c|f|k|deg\w*)\b", words(header)):
        return None
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, name)), None)


def time_columns(table: Table) -> dict[str, list[int]]:
    """Return the columns that tell the time, by role. Unnamed ones are known by their content."""
    roles: dict[str, list[int]] = {}
    for column, header in enumerate(table.headers):
        first = table.cells(column)[0] if len(table) else ""
        role = time_role(header)
        if not any(map(str.isdigit, first)) and not (role == "month" and first[:3].lower() in MONTHS):
            role = role if role == "time" and not first else None  # such as a day's name
        elif not is_number(first) and (_STAMP.search(first) or (role and is_data(first))):
            role = role if role == "date" else "time"
        elif bare(header) in ("t", "h", "data") and not _counts(table, column):
            role = None  # as likely a temperature, or the values themselves
        elif column == 0 and len(table.headers) > 1 and words(header) in ("", "index", "no", "step"):
            role = "count" if _counts(table, column) else None
        if role:
            roles.setdefault(role, []).append(column)
    return roles


def _counts(table: Table, column: int) -> bool:
    """Whether the column holds every whole number of a run."""
    cells = set(table.cells(column))
    if len(cells) < 4 or not all(cell.isdecimal() and len(cell) < 9 for cell in cells):
        return False
    numbers = {int(cell) for cell in cells}
    return max(numbers) - min(numbers) + 1 == len(numbers)


def read_stamps(table: Table, order: DateOrder | None = None, order_key: str | None = None) -> Stamps | None:
    """Return the rows' times, or None if the table has no dates or hours."""
    roles = time_columns(table)
    columns = roles.get("date", []) + roles.get("time", [])
    # Where a table gives its times twice, the local one and the start of the interval are wanted.
    columns.sort(key=lambda i: (_header_offset(table.headers[i]) == 0, _side(table.headers[i]) == "ending"))
    if not columns and len(roles) == 1:
        columns = roles.get("count", [])
    days = hours = offsets = None
    source = 0
    for column in columns:
        if days is not None and hours is not None:
            break
        read = read_moments(table, column, order, order_key)
        days = read.days if days is None else days
        # A workbook's plain dates come with 00:00.
        if hours is None and read.hours is not None and (read.hours.any() or read.days is None):
            hours, offsets, source = read.hours, read.utc_offsets, column
    days = _days_from_parts(table, roles) if days is None else days
    if hours is None and days is not None:
        hours = _hours_from_order(days, table)
    if hours is None:
        return None
    if days is None and "month" in roles and 24 < len(table) < 8736:
        raise InputError(f'{table.path}: it has months and hours, but no days. Give every day, with a column "day".')
    header = table.headers[source]
    limit = 24 if days is not None else 10**6
    if (bad := (hours < 0) | (hours > limit)).any():
        raise table.error(int(bad.argmax()), source, "is not an hour. Number the hours 0 to 23, or 1 to 24.")
    from_one = hours.min() > 0 and hours.max() % 24 == 0
    if "minute" in roles and not (hours % 1).any():
        minutes = table.numbers(roles["minute"][0])
        if (bad := (minutes < 0) | (minutes > 60)).any():
            raise table.error(int(bad.argmax()), roles["minute"][0], "is not a minute. Give 0 to 59.")
        if from_one and (minutes[hours == hours.max()] > 0).any():
            hours = hours - 1  # hours 1 to 24 name the hour that the minutes lie in
            from_one = minutes.max() == 60
        hours = hours + minutes / 60
    dated = days is not None
    if days is None:
        if ":" in table.rows[0][source] and hours[-1] == 0 and (np.diff(hours[:-1]) > 0).all():
            hours, from_one = np.append(hours[:-1], 24), True  # a spreadsheet shows 24:00 as 00:00
        days = day_number(NO_YEAR, 1, 1) + _days_from_order(hours)
    offset = _header_offset(header)
    if offsets is not None:
        offset = float(offsets.min())
        hours = hours - (offsets - offset)
    times = pd.to_datetime(np.round((days * 24 + hours) * 3600).astype(np.int64), unit="s")
    times, notes = _without_daylight_saving(pd.DatetimeIndex(times)) if dated else (times, ())
    return Stamps(times, _side(header) or ("ending" if from_one else None), offset, dated, notes)


def _side(header: str) -> Side | None:
    if re.search(r"\b(end|he)\b|ending", words(header)):
        return "ending"
    return "beginning" if re.search(r"start|begin", words(header)) else None


def _header_offset(header: str) -> float | None:
    zone = re.search(r"(?:utc|gmt)\s*(?:([-+])\s*(\d+(?:\.\d+)?)(?::(\d\d))?)?", header.lower())
    if zone is None:
        return None
    hours = float(zone[2] or 0)
    hours = hours // 100 + hours % 100 / 60 if hours >= 100 else hours + int(zone[3] or 0) / 60
    return -hours if zone[1] == "-" else hours


def _days_from_parts(table: Table, roles: dict[str, list[int]]) -> Floats | None:
    """Return the dates in columns of year, month and day, or of the day of the year."""
    if "day" not in roles:
        return None
    column = roles["day"][0]
    days = table.numbers(column)
    years = table.numbers(roles["year"][0]) if "year" in roles else np.full(len(table), NO_YEAR)
    years = np.where(years < 60, years + 2000, np.where(years < 100, years + 1900, years))
    months, into_year = np.ones(len(table)), np.zeros(len(table))
    if "month" not in roles or days.max() > 31:
        if "year" not in roles and days.max() - days.min() == 365:
            years = years - 1  # a leap year
        days, into_year = months, np.clip(days - min(days.min(), 1), 0, 366)
    elif is_number(table.cells(roles["month"][0])[0]):
        months = table.numbers(roles["month"][0])
    else:
        names = [cell[:3].lower() for cell in table.cells(roles["month"][0])]
        months = np.array([MONTHS.index(name) + 1 if name in MONTHS else 0 for name in names])
    if "year" not in roles and ((months == 2) & (days == 29)).any():
        years = years - 1
    dates = list(zip(years.tolist(), months.tolist(), days.tolist(), strict=True))
    numbers = {}
    for date in dict.fromkeys(dates):
        try:
            numbers[date] = day_number(*map(int, date))
        except ValueError:
            problem = f"with year {date[0]:g} and month {date[1]:g} is not a date. Correct the row."
            raise table.error(dates.index(date), column, problem) from None
    return np.asarray(np.add([numbers[date] for date in dates], into_year), dtype=float)


def _hours_from_order(days: Floats, table: Table) -> Floats:
    """Count the hours of a table that has dates but no time of day."""
    counts = np.unique(days, return_counts=True)[1]
    if counts[0] % 24 or (counts != counts[0]).any():
        raise InputError(
            f"{table.path}: it has dates but no time of day, as daily data does. Use hourly data, with a "
            'column "hour", or "time" such as 2024-01-31 13:00.'
        )
    return np.asarray(pd.Series(days).groupby(days).cumcount() * 24 / counts[0], dtype=float)


def _days_from_order(hours: Floats) -> Floats:
    """Count the days of a table whose hours start again each day."""
    if len(hours) < 2 * len(np.unique(hours)):
        return np.zeros(len(hours))
    return np.append(0.0, np.cumsum(np.diff(hours) < -12))


def _without_daylight_saving(times: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, tuple[str, ...]]:
    """Undo a clock that skips an hour one night in spring and repeats one in autumn."""
    if not times.has_duplicates:
        return times, ()
    jumps = np.asarray((times[1:] - times[:-1] - time_step(times)) / HOUR)
    possible = (times.hour[1:] <= 4) & times.month[1:].isin([3, 4, 9, 10, 11])
    ahead = np.append(0, np.cumsum(np.where(possible & (np.abs(jumps) == 1), jumps, 0)))
    if np.ptp(ahead) != 1 or np.count_nonzero(np.diff(ahead)) < 2:
        return times, ()
    note = "its clock follows daylight saving, and was put back to standard time."
    return times - pd.to_timedelta(ahead - ahead.min(), unit="h"), (note,)


def time_step(times: pd.DatetimeIndex) -> pd.Timedelta:
    """Return the commonest interval between the times."""
    gaps = pd.Series(times.unique().sort_values()).diff().dropna()
    return pd.Timedelta(gaps.mode().iloc[0]) if len(gaps) else HOUR


def looks_ending(times: pd.DatetimeIndex) -> bool:
    """Whether whole days run from one step after midnight to midnight, as interval ends do."""
    step = time_step(times)
    spans = ((times.min(), times.max()), (times[0], times[-1]))
    return any(first - first.normalize() == step and last == last.normalize() for first, last in spans)


def refuse_repeats(times: pd.DatetimeIndex, lines: Sequence[int], source: object) -> None:
    """Raise InputError at the first time that comes twice."""
    if times.has_duplicates:
        again = int(times.duplicated().argmax())
        first = int((times == times[again]).argmax())
        raise InputError(
            f"{source}, line {lines[again]}: its time, {times[again]:%H:%M}, repeats that of line "
            f"{lines[first]}. Give each time one row, with its date if there are several days."
        )


def is_leap_day(times: pd.DatetimeIndex) -> Bools:
    """Mark the times on 29 February."""
    return np.asarray((times.month == 2) & (times.day == 29))


def hour_of_year(times: pd.DatetimeIndex) -> Ints:
    """Return each time's hour, from 0, in a year without 29 February, which shares 1 March's hours."""
    after_leap_day = np.asarray(times.is_leap_year) & np.asarray(times.month > 2)
    day = times.day_of_year.to_numpy(np.int64) - 1 - after_leap_day
    return np.asarray(day * 24 + times.hour.to_numpy(np.int64), dtype=np.int64)


def hour_range(first: pd.Timestamp, last: pd.Timestamp, held: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return every hour from first to last, less those of 29 February that `held` leaves out."""
    hours = pd.date_range(first, last, freq="h")
    return hours[~is_leap_day(hours) | hours.isin(held)]


def is_typical_year(times: pd.DatetimeIndex) -> bool:
    """Whether the times are one year's months, taken from different years."""
    return times.max() - times.min() > pd.Timedelta(days=367) and not (
        in_one_year(times[~is_leap_day(times)]).has_duplicates
    )


def in_one_year(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Move the times to the same dates of one year without 29 February."""
    into_year = pd.to_timedelta(hour_of_year(times), unit="h") + (times - times.floor("h"))
    return pd.DatetimeIndex(pd.Timestamp(NO_YEAR, 1, 1) + into_year)
