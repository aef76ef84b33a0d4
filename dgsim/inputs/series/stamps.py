"""When each row of a table applies: finding its time columns and reading them as they are written."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from dgsim.arrays import Floats
from dgsim.errors import InputError
from dgsim.inputs.series.dates import MONTHS, NO_YEAR, DateOrder, Moments, day_number, read_moments
from dgsim.inputs.series.stated import zone_column, zones_stated
from dgsim.inputs.tables.numerals import is_number
from dgsim.inputs.tables.table import Table, bare, is_data, words
from dgsim.inputs.zones import Zone, fixed, parse_zone

Side = Literal["beginning", "ending"]

HOUR = pd.Timedelta(hours=1)
_QUALIFIERS = re.compile(
    r"\b(local|standard|utc|gmt|lst|[ecmp]st|cet|of|the|start\w*|begin\w*|end|ending|number|no|index)\b"
)
_STAMP = re.compile(r"^\d+:\d\d|^\d+\W(\d+|[A-Za-z]{3})\W\d\d|^\d.*\d:\d\d")
_DIGITS_ONLY = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d(\d\d){0,2})")  # 2024013113
_COUNTED = re.compile(r"\b(hour|hr|period|interval)( ending| beginning| id| number)?$")
_PARTS_OF_AN_HOUR = [{str(part + 1) for part in range(count)} for count in (2, 4, 12)]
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
    """A time for each row, as it is written and in the table's order."""

    times: pd.DatetimeIndex
    side: Side | None = None  # of its interval that a time marks, where the table shows it
    dated: bool = True  # False where the table has only hours, which then count from 1 January
    zone: Zone | None = None  # of `times`, where the table says
    offsets: Floats | None = None  # each row's hours ahead of UTC, where the rows say
    site: Zone | None = None  # where the table gives a local zone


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
        elif role is None and all(_DIGITS_ONLY.fullmatch(cell) for cell in table.cells(column)):
            role = "time"
        elif role is None and _COUNTED.search(bare(header)) and _counts(table, column):
            role = "time"  # "Settlement Period", "OPR_HR"
        if role == "time" and "time" in roles and set(table.cells(column)) in _PARTS_OF_AN_HOUR:
            role = "part"
        if role:
            roles.setdefault(role, []).append(column)
    if (zone := zone_column(table)) is not None:
        roles = {role: kept for role, found in roles.items() if (kept := [i for i in found if i != zone])}
        roles["zone"] = [zone]
    return roles


def _counts(table: Table, column: int) -> bool:
    """Whether the column holds every whole number of a run."""
    cells = {cell.rstrip("xX*") for cell in table.cells(column)}
    if len(cells) < 4 or not all(cell.isdecimal() and len(cell) < 9 for cell in cells):
        return False
    numbers = {int(cell) for cell in cells}
    return max(numbers) - min(numbers) + 1 == len(numbers)


def stamps_in_row_order(count: int, per_hour: int = 1) -> Stamps:
    """Return times from 00:00 on 1 January, for a table that has none."""
    return Stamps(pd.date_range(pd.Timestamp(NO_YEAR, 1, 1), periods=count, freq=HOUR / per_hour), dated=False)


def read_stamps(
    table: Table,
    order: DateOrder | None = None,
    order_key: str | None = None,
    notes: list[str] | None = None,
    values: int | None = None,
) -> Stamps | None:
    """Return the rows' times as they are written, or None if the table has no dates or hours.

    `order` settles 01/02/2024, and `order_key` names the key that sets it. The column `values` is never a time.
    """
    notes = [] if notes is None else notes
    roles = {role: kept for role, found in time_columns(table).items() if (kept := [i for i in found if i != values])}
    columns = roles.get("date", []) + roles.get("time", [])
    if not columns and len(roles) == 1:
        columns = roles.get("count", [])
    zones = {column: zones_stated(table, column) for column in columns}
    is_utc = {column: bool(zones[column]) and zones[column][0].is_utc for column in columns}
    is_local = {column: "local" in words(table.headers[column]) for column in columns}
    # Where a table gives its times twice, the local one and the start of the interval are wanted.
    dates_first = {column: column not in roles.get("date", []) for column in columns}
    columns.sort(key=lambda i: (is_utc[i], _side(table.headers[i]) == "ending", not is_local[i], dates_first[i]))
    days = clock = None
    source = 0
    for column in columns:
        if days is not None and clock is not None:
            break
        read = _moments(table, column, order, order_key, notes)
        days = (
            read.days
            if days is None or (read.days is not None and read.hours is not None and read.hours.any())
            else days
        )
        # A workbook's plain dates come with 00:00.
        if clock is None and read.hours is not None and (read.hours.any() or read.days is None):
            clock, source = read, column
    days = _days_from_parts(table, roles) if days is None else days
    if clock is not None:
        hours, side = _hours(table, roles, source, clock, days)
    elif days is not None:
        hours, step_h = _from_periods(_numbers_from_order(days, table), days)
        hours, side, source = hours - step_h, None, next(iter(columns), 0)
    else:
        return None
    dated = days is not None
    days = day_number(NO_YEAR, 1, 1) + _days_from_order(hours) if days is None else days
    stamps = Stamps(_times(days, hours), _side(table.headers[source]) or side, dated)
    offsets = None if clock is None else clock.utc_offsets
    twins = [i for i in columns if i != source and not is_utc[source] and (is_utc[i] or is_local[source] > is_local[i])]
    for twin in twins if offsets is None and dated else ():
        if _side(table.headers[twin]) == _side(table.headers[source]):
            stamps = _beside_utc(stamps, _moments(table, twin, order, order_key, []), is_utc[twin])
    if dated and offsets is None and not twins and not zones.get(source):
        _note_other_clock(table, stamps, source, [i for i in columns if i != source], order, notes)
    stated = zones.get(source) or next(filter(None, (zones[i] for i in roles.get("date", []) if not twins)), [])
    return _with_zone(table, stamps if offsets is None else replace(stamps, offsets=offsets), roles, stated)


def _moments(table: Table, column: int, order: DateOrder | None, order_key: str | None, notes: list[str]) -> Moments:
    header = words(table.headers[column])
    if order is None and ("mm dd" in header) != ("dd mm" in header) and "yy mm dd" not in header:
        with suppress(InputError):  # a spreadsheet may have rewritten the dates under their old header
            return read_moments(table, column, "day-first" if "dd mm" in header else "month-first", order_key, notes)
    return read_moments(table, column, order, order_key, notes)


def _hours(
    table: Table, roles: dict[str, list[int]], source: int, clock: Moments, days: Floats | None
) -> tuple[Floats, Side | None]:
    """Return each row's hours since its midnight, and "ending" if they count from 1."""
    hours = clock.hours
    assert hours is not None
    if days is None and "month" in roles and 24 < len(table) < 8736:
        raise InputError(f'{table.path}: it has months and hours, but no days. Give every day, with a column "day".')
    if clock.numbered and days is not None:
        hours = _from_periods(hours, days)[0]
    elif (
        clock.numbered
        and hours.max() <= 288
        and re.search(r"period|interval|half|quarter", words(table.headers[source]))
    ):
        hours = _from_periods(hours, np.zeros(len(hours)))[0]
    if (bad := (hours < 0) | (hours > (24 if days is not None else 10**6))).any():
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
    elif "part" in roles and not (hours % 1).any():
        parts = table.numbers(roles["part"][0])
        hours, from_one = hours - from_one + parts / parts.max(), True
    if days is None and ":" in table.rows[0][source] and hours[-1] == 0 and (np.diff(hours[:-1]) > 0).all():
        hours, from_one = np.append(hours[:-1], 24), True  # a spreadsheet shows 24:00 as 00:00
    return hours, "ending" if from_one else None


def _times(days: Floats, hours: Floats) -> pd.DatetimeIndex:
    seconds = np.round((days * 24 + hours) * 3600)
    # A logger's clock wanders by a few seconds around the minute that is meant.
    minutes = np.round(seconds / 60) * 60
    if (
        len(seconds) > 1
        and np.ptp(seconds % 60)
        and np.abs(seconds - minutes).max() <= 10
        and np.median(np.abs(np.diff(seconds))) >= 240
    ):
        seconds = minutes
    return pd.DatetimeIndex(pd.to_datetime(seconds.astype(np.int64), unit="s"))


def _note_other_clock(
    table: Table, stamps: Stamps, source: int, others: list[int], order: DateOrder | None, notes: list[str]
) -> None:
    """Warn if another column gives the same times on another clock, and nothing says which is the site's."""
    for column in others:
        with suppress(InputError):
            days, hours, *_ = read_moments(table, column, order, None, [])
            if days is not None and hours is not None and hours.any():
                apart = np.abs((_times(days, hours) - stamps.times) / HOUR)
                if 1 < apart.max() <= 14 and _side(table.headers[column]) == _side(table.headers[source]):
                    notes.append(
                        f"the columns {table.label(source)} and {table.label(column)} are on different clocks, and the "
                        'first was used. If the other is the site\'s, head it "local time".'
                    )


def _beside_utc(stamps: Stamps, twin: Moments, is_utc: bool) -> Stamps:
    """Take each row's offset from a second column of times, if that is in UTC, as one beside "local time" is."""
    if twin.days is None or twin.hours is None:
        return stamps
    utc = _times(twin.days, twin.hours)
    offsets = np.asarray((stamps.times - utc) / HOUR, dtype=float)
    if np.ptp(offsets) > 1 or np.abs(offsets).max() > 14 or not (is_utc or offsets.any()):
        return stamps
    # A year of UTC begins at 01:00 in Paris, which must not be taken for the end of an hour.
    side = stamps.side or ("beginning" if utc.min() == utc.min().normalize() else None)
    return replace(stamps, offsets=offsets, side=side, site=fixed(float(offsets.min())))


def _with_zone(table: Table, stamps: Stamps, roles: dict[str, list[int]], stated: list[Zone]) -> Stamps:
    """Add the clock that the rows give, or else the one that the header or a remark states."""
    if "zone" in roles:
        cells = table.cells(roles["zone"][0])
        zones = {cell: zone for cell in dict.fromkeys(cells) if (zone := parse_zone(cell))}
        first = next(iter(zones.values()))
        if stamps.offsets is not None or (stated and stated[0].is_utc):  # beside UTC, it is the site's zone
            stated = [*stated[:1], min(zones.values(), key=Zone.standard_h)]
        elif len(zones) == 1 or any(zone.offset_h is None for zone in zones.values()):
            stated = [first]
        else:
            stamps = replace(stamps, offsets=np.array([zones.get(cell, first).standard_h() for cell in cells]))
    site = next((zone for zone in stated if not zone.is_utc), stamps.site)
    if stamps.offsets is not None:
        return replace(stamps, zone=fixed(float(stamps.offsets.min())), site=site)
    return replace(stamps, zone=next(iter(stated), None), site=site)


def _side(header: str) -> Side | None:
    if re.search(r"\b(end|he)\b|ending", words(header)):
        return "ending"
    return "beginning" if re.search(r"start|begin", words(header)) else None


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


def _numbers_from_order(days: Floats, table: Table) -> Floats:
    """Number the rows of each day from 1, in a table that has dates but no time of day."""
    counts = np.unique(days, return_counts=True)[1]
    usual = int(np.median(counts))
    if usual % 24 or not np.isin(counts, [usual * 23 // 24, usual, usual * 25 // 24]).all() or counts.sum() % usual:
        raise InputError(
            f"{table.path}: it has dates but no time of day, as daily data does. Use hourly data, with a "
            'column "hour", or "time" such as 2024-01-31 13:00.'
        )
    return np.asarray(pd.Series(days).groupby(days).cumcount() + 1, dtype=float)


def _from_periods(numbers: Floats, days: Floats) -> tuple[Floats, float]:
    """Return the time on the clock for each numbered hour or shorter period of a day, and their length in hours.

    Markets count through the days on which the clocks change, to hour 23 and to hour 25.
    """
    last = pd.Series(numbers).groupby(days).transform("max").to_numpy(float)
    per_day = float(np.median(last)) + (numbers.min() == 0)
    step_h = 24 / per_day if per_day % 24 == 0 and 0 < per_day <= 1440 else 1.0
    hours, last = numbers * step_h, last * step_h
    long = np.isclose(last, 25)
    if numbers.min() > 0 and long.any() and long.mean() < 0.1:
        months = pd.to_datetime(days, unit="D").month
        short = np.isclose(last, 23) & months.isin([3, 4, 9, 10])
        extra = np.flatnonzero(hours[:-1] == 25)
        if len(extra) and (hours[extra + 1] == 3).all():  # 1, 2, 25, 3: hour 25 is the repeat itself
            return np.where(hours == 25, 2, hours), step_h
        hours = hours + (hours > 2) * (1.0 * short - long)
    return hours, step_h


def _days_from_order(hours: Floats) -> Floats:
    """Count the days of a table whose hours start again each day."""
    if len(hours) < 2 * len(np.unique(hours)):
        return np.zeros(len(hours))
    return np.append(0.0, np.cumsum(np.diff(hours) < -12))
