"""The tables that a study names: hourly profiles, plans and load classes."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from dgsim.arrays import Floats
from dgsim.errors import InputError, suggest
from dgsim.inputs.study.sections import LOAD_CLASSES
from dgsim.inputs.tables.numerals import is_number
from dgsim.inputs.tables.stamps import (
    HOUR,
    HOURS_PER_YEAR,
    Stamps,
    hour_of_year,
    hour_range,
    in_one_year,
    is_leap_day,
    is_typical_year,
    looks_ending,
    read_stamps,
    refuse_repeats,
    time_columns,
    time_step,
)
from dgsim.inputs.tables.table import Table, bare, find_table, read_grid, read_table, words

What = Literal["load", "output", "price"]

_MAX_PER_UNIT = {"load": 3.0, "output": 1.5}
_YEAR_LENGTHS = (8736, HOURS_PER_YEAR, 8784)
_LEAP_DAY = slice(59 * 24, 60 * 24)
_VALUE_NAMES = {
    "load": r"load|demand|mult\w*|pu|p u|per unit|value",
    "output": r"output|generation|pu|p u|per unit|value",
    "price": r"price|tariff|cost|rate|lmp|[km] ?wh|value",
}
_BUS = ("bus", "bus name", "bus id", "bus no", "bus number", "busname", "node")
_RESOURCE = ("resource", "resource name")
_KW = ("kw", "size kw", "p kw", "rated kw", "capacity kw", "power kw", "nameplate kw")
_CLASS = ("class", "load class", "customer class")


class PlanRow(NamedTuple):
    """A row of a plan table. `resource` is "" where the table names none."""

    bus: str
    resource: str
    kw: float
    level_kw: tuple[float, ...] = ()


def read_profile(path: Path, what: What) -> Floats:
    """Return 24 or 8,760 hourly values from 1 January 00:00: per unit, or a price per kWh."""
    table = find_table(read_grid(path, lambda sheet: len(sheet.rows) >= 24))
    if not len(table):
        raise InputError(f"{path}: there are no rows of numbers. Give a {what} for 24 hours or for a year.")
    column = _value_column(table, what)
    values = _prices(table, column) if what == "price" else _per_unit(table, column, what)
    stamps = read_stamps(table)
    return _in_row_order(values, table) if stamps is None else _by_stamps(values, stamps, table)


def _value_column(table: Table, what: What) -> int:
    timing = {column for columns in time_columns(table).values() for column in columns}
    others = [i for i in range(len(table.headers)) if i not in timing]
    numeric = [i for i in others if any(map(is_number, table.cells(i)[:100]))]
    if not timing and len(numeric) == 2 and all(cell.isdigit() for cell in table.cells(numeric[1]) if cell):
        raise InputError(
            f"{table.path}: the columns {table.label(numeric[0])} and {table.label(numeric[1])} may be one "
            "number cut at its decimal comma. Keep one column of values, with decimal points."
        )
    named = [i for i in others if re.search(rf"\b({_VALUE_NAMES[what]})\b", words(table.headers[i]))]
    # A column with the right name is the one meant even when its cells are wrong.
    for found in ([i for i in named if i in numeric], named, numeric, others):
        if len(found) == 1:
            return found[0]
    if not numeric:
        raise InputError(f'{table.path}: there is no column of values. Add one headed "{what}".')
    raise InputError(
        f"{table.path}: the columns {', '.join(map(table.label, numeric))} could each hold the {what}. "
        f'Keep one, or head only that one "{what}"; head a column of times "hour" or "time".'
    )


def _per_unit(table: Table, column: int, what: What) -> Floats:
    header = table.headers[column]
    values = table.numbers(column, thousands=False)
    signed = np.array([cell.endswith("%") for cell in table.cells(column)])
    limit = _MAX_PER_UNIT[what]
    base = "the model's load" if what == "load" else "the nameplate kW"
    if "%" in header or re.search(r"\b(pct|percent\w*|per cent)\b", words(header)):
        if not signed.any() and 0 < values.max() <= 1.5:
            problem = "is the largest value, but the header says percent. Give percent, or correct the header."
            raise table.error(int(values.argmax()), column, problem)
        values = np.where(signed, values, values / 100)
    elif re.search(r"\b[km]?(w|wh|va)\b", words(header)) and not re.search(
        r"/|\b(per|pu|p u|normali[sz]ed)\b", header.lower().replace("_", " ")
    ):
        raise InputError(
            f"{table.path}, column {table.label(column)}: the header names a unit of power or energy, but a "
            f'profile is per unit. Divide the values by {base}, and head the column "{what}".'
        )
    if values.min() < 0:
        problem = f"is negative. Give the {what} per unit, from 0 up, with no marker for missing hours."
        raise table.error(int((values < 0).argmax()), column, problem)
    if values.max() > limit:
        raise table.error(
            int(values.argmax()),
            column,
            f"is too large: a profile is per unit, where 1 is {base}, up to {limit:g}. Divide kW by "
            f"{base}; for percent, put % in the header.",
        )
    return values


def _prices(table: Table, column: int) -> Floats:
    header = table.headers[column].lower()
    # Where the header names no unit, a title may.
    if not re.search(r"[km]wh", header):
        titles = " ".join(cell for row in table.titles for cell in row).lower()
        header += " " + " ".join(re.findall(r"\S* ?(?:/|per)[ _]?[km]wh", titles))
    per_mwh = "mwh" in header and "kwh" not in header
    cents = re.search(r"(?<![a-z])(c|ct|cts|cents?|p|pence|\u00a2)[ _]*(/|per|_)[ _]*kwh|\bcents\b", header)
    return table.numbers(column) / (1000 if per_mwh else 100 if cents else 1)


def _wrong_length(table: Table, found: str) -> InputError:
    return InputError(
        f"{table.path}: lines {table.lines[0]} to {table.lines[-1]} hold {found}. A profile covers 24 hours "
        "or a year (8,760, 8,784 or 8,736 hours); for steps under an hour, add a time column."
    )


def _in_row_order(values: Floats, table: Table) -> Floats:
    for hours in _YEAR_LENGTHS:
        per_hour, rest = divmod(len(values), hours)
        if per_hour > 1 and not rest and _cycles_daily(values, per_hour):
            values = values.reshape(hours, per_hour).mean(axis=1)
    if len(values) not in (24, *_YEAR_LENGTHS):
        raise _wrong_length(table, f"{len(values):,} values")
    return _to_8760(np.delete(values, _LEAP_DAY) if len(values) == 8784 else values)


def _cycles_daily(values: Floats, per_hour: int) -> bool:
    """Tell one year in short steps from several hourly years, by where the daily cycle lies."""
    spectrum = np.abs(np.fft.rfft(values))
    return bool(60 % per_hour == 0 and spectrum[len(values) // 24 // per_hour] > 1.5 * spectrum[len(values) // 24])


def _to_8760(values: Floats) -> Floats:
    return np.append(values, values[-24:]) if len(values) == 8736 else values


def _by_stamps(values: Floats, stamps: Stamps, table: Table) -> Floats:
    if stamps.utc_offset == 0:
        raise InputError(
            f"{table.path}: its times are in UTC, but a profile runs on the site's local standard time. "
            "Convert them; if the site keeps UTC, remove the mark (Z, +00:00, or UTC in the header)."
        )
    times = stamps.times
    refuse_repeats(times, table.lines, table.path)
    step = time_step(times)
    if step > HOUR:
        raise _wrong_length(table, f"a value every {step / HOUR:g} hours")
    if stamps.side == "ending" or (stamps.side is None and looks_ending(times)):
        times = times - step
    times = in_one_year(times) if is_typical_year(times) and not is_leap_day(times).any() else times
    hourly = pd.Series(values, index=times.floor("h")).groupby(level=0).mean()
    hours = pd.DatetimeIndex(hourly.index)
    if len(hours) not in (24, *_YEAR_LENGTHS) and not len(_gaps(hours)):
        raise _wrong_length(table, f"{len(hours):,} hours")
    if len(gaps := _gaps(hours)):
        line = table.lines[int(np.argmax(times == times[times < gaps[0]].max()))]
        raise InputError(
            f"{table.path}: the hour after line {line} has no row ({len(gaps):,} missing in all). A profile "
            "needs every hour of a day or of a year, in standard time; add or correct the rows."
        )
    values = np.asarray(hourly, dtype=float)
    if len(values) == 24:
        return np.roll(values, hours[0].hour)
    if len(values) == 8784:
        leap = is_leap_day(hours)
        if not stamps.dated:
            return np.delete(values, _LEAP_DAY)
        # A 366th day that is not 29 February is the first day over again.
        values, hours = values[~leap][:HOURS_PER_YEAR], hours[~leap]
    return np.roll(_to_8760(values), int(hour_of_year(hours[:1])[0]))


def _gaps(hours: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return hour_range(hours[0], hours[-1], hours).difference(hours)


def read_plan(path: Path) -> list[PlanRow]:
    """Return the rows of a table of bus, resource, kw and optionally kw_level_1, kw_level_2..."""

    def is_header(row: Sequence[str]) -> bool:
        return _names(row, _BUS) and any(_is_kw(cell) for cell in row)

    table = read_table(path, is_header, "bus, resource and kw")
    sizes = [i for i, header in enumerate(table.headers) if _is_kw(header)]
    sizes = [i for i in sizes if bare(table.headers[i]) == "kw"] or sizes
    if len(sizes) != 1:
        found = ", ".join(map(table.label, range(len(table.headers))))
        raise InputError(f'{path}: of the columns {found}, exactly one must be the size in kW. Head it "kw".')
    kw = _sizes(table, sizes[0], blanks=False)
    resource = table.find(_RESOURCE)
    resources = [""] * len(table) if resource is None else table.cells(resource)
    return [PlanRow(*row) for row in zip(_buses(table), resources, kw.tolist(), _levels(table), strict=True)]


def _is_kw(header: str) -> bool:
    other_unit = re.search(r"\b(mw|w|[km]va|[km]wh)\b", words(header))
    return not other_unit and (words(header) in _KW or bare(header) in _KW)


def _sizes(table: Table, column: int, blanks: bool) -> Floats:
    kw = table.numbers(column, blanks=blanks)
    for row, cell in enumerate(table.cells(column)):
        if kw[row] < 0 or cell.endswith("%"):
            raise table.error(row, column, "is not a size. Give kW, from 0 up.")
    return kw


def _levels(table: Table) -> list[tuple[float, ...]]:
    count = sum(bool(re.fullmatch(r"kw level \d+", bare(header))) for header in table.headers)
    columns = []
    for level in range(1, count + 1):
        column = table.find([f"kw level {level}"])
        if column is None:
            raise InputError(f"{table.path}: the column kw_level_{level} is missing. Number the levels from 1.")
        columns.append(column)
    values = np.array([_sizes(table, i, blanks=True) for i in columns]).reshape(count, len(table)).T
    levels: list[tuple[float, ...]] = []
    for row, given in enumerate(values):
        blank = np.isnan(given)
        if blank.any() and not blank.all():
            problem = "leaves out one level. Give kW for every level of this row, or for none."
            raise table.error(row, columns[int(blank.argmax())], problem)
        levels.append(() if blank.all() else tuple(given.tolist()))
    return levels


def read_classes(path: Path) -> dict[str, str]:
    """Return each bus, in lower case, with its load class, from a table of bus and class."""
    table = read_table(path, lambda row: _names(row, _BUS) and _names(row, _CLASS), "bus and class")
    column = table.find(_CLASS)
    if column is None or not len(table):
        raise InputError(f"{path}: no bus has a class. Add a row for each bus, such as 14,residential.")
    classes: dict[str, str] = {}
    for row, (bus, cell) in enumerate(zip(_buses(table), table.cells(column), strict=True)):
        name = words(cell)
        if name not in LOAD_CLASSES:
            problem = f"is not a load class.{suggest(name, LOAD_CLASSES)} Use {', '.join(LOAD_CLASSES)}."
            raise table.error(row, column, problem)
        if classes.setdefault(bus.lower(), name) != name:
            problem = f'is a second class for bus "{bus}", which is {classes[bus.lower()]} above. Keep one.'
            raise table.error(row, column, problem)
    return classes


def _names(row: Sequence[str], names: Collection[str]) -> bool:
    return any(bare(cell) in names for cell in row)


def _buses(table: Table) -> list[str]:
    column = table.find(["bus"])
    column = table.find(_BUS) if column is None else column
    assert column is not None  # the header was found by it
    buses = table.cells(column)
    for row, bus in enumerate(buses):
        if not bus or not bus.isprintable():
            raise table.error(row, column, "is not a bus name. Enter the name as the model has it.")
    # Where the decimal mark is a comma, a spreadsheet saves bus 14.2 as 14,2.
    return [bus.replace(",", ".") if re.fullmatch(r"\d+,[1-3]", bus) else bus for bus in buses]
