"""The tables that name parts of the model: plans, load classes and interrupting ratings."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.errors import InputError, suggest
from dgsim.inputs.study.sections import LOAD_CLASSES
from dgsim.inputs.tables.table import Table, bare, read_table, words

_BUS = ("bus", "bus name", "bus id", "bus no", "bus number", "busname", "node")
_RESOURCE = ("resource", "resource name")
_KW = ("kw", "size kw", "p kw", "rated kw", "capacity kw", "power kw", "nameplate kw")
_STORED, _KWH_PER = ("", "size", "rated", "capacity", "storage", "nameplate"), {"kwh": 1, "mwh": 1000}
_DEVICE = ("element", "device", "name", "device name")
_LEAST_AMPS, _MOST_AMPS = 500, 300_000  # what is outside is a continuous rating, or in the wrong unit
_CLASS = ("class", "load class", "customer class")


class PlanRow(NamedTuple):
    """A row of a plan table. `resource` is "" where the table names none."""

    bus: str
    resource: str
    kw: float
    level_kw: tuple[float, ...] = ()
    kwh: float | None = None


def read_plan(path: Path) -> list[PlanRow]:
    """Return the rows of a table of bus, resource, kw and optionally kwh and kw_level_1, kw_level_2..."""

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
    units = {i: unit[0] for i, header in enumerate(table.headers) if (unit := re.findall(r"\b[km]wh\b", words(header)))}
    # Other columns of energy, such as a year's yield, may stand beside a plan.
    stored = [i for i, unit in units.items() if words(table.headers[i]).removesuffix(unit).strip() in _STORED]
    kwh = (
        _sizes(table, stored[0], blanks=True) * _KWH_PER[units[stored[0]]] if stored else np.full(len(table), math.nan)
    )
    columns = (
        _buses(table),
        resources,
        kw.tolist(),
        _levels(table),
        [None if math.isnan(each) else each for each in kwh.tolist()],
    )
    return [PlanRow(*row) for row in zip(*columns, strict=True)]


def settings_in_plan(path: Path) -> list[str]:
    """Return the headers of a plan table that look like a plant's settings, which only a study can give."""
    headers = read_table(path, lambda row: _names(row, _BUS), "bus").headers
    return [
        each for each in headers if bare(each) in ("pf", "power factor", "kvar", "kva", "control", "export limit kw")
    ]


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


def read_ratings(path: Path) -> dict[str, float]:
    """Return each device, as it is written, with the amperes that it can interrupt."""
    table = read_table(path, lambda row: _names(row, _DEVICE) and any(map(_amps_per_unit, row)), "element and amps")
    columns = [i for i, header in enumerate(table.headers) if _amps_per_unit(header)]
    columns = [i for i in columns if "interrupting" in words(table.headers[i])] or columns
    if len(columns) > 1 or not len(table):
        raise InputError(f'{path}: give a row for each device, and one column of ratings, headed "amps" or "kA".')
    names, amps = table.find(["element"]), table.numbers(columns[0]) * _amps_per_unit(table.headers[columns[0]])
    names = table.find(_DEVICE) if names is None else names
    assert names is not None  # the header was found by it
    ratings: dict[str, float] = {}
    for row, name in enumerate(table.cells(names)):
        if not _LEAST_AMPS <= amps[row] <= _MOST_AMPS:
            raise table.error(row, columns[0], 'is no interrupting rating. Head the column "amps" or "kA" to suit it.')
        if not name or name.lower() in map(str.lower, ratings):
            raise table.error(row, names, "does not name a further device. Give each one row.")
        ratings[name] = float(amps[row])
    return ratings


def _amps_per_unit(header: str) -> int:
    units = set(words(header).split())
    return 1000 if units & {"ka", "kaic"} else int(bool(units & {"a", "amps", "amperes", "aic"}))
