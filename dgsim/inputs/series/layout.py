"""Finding a profile's table, and unfolding one that has a day in each row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgsim.inputs.series.stamps import time_role
from dgsim.inputs.tables.numerals import is_number
from dgsim.inputs.tables.table import MAX_TITLE_ROWS, Grid, Table, find_table, is_data
from dgsim.inputs.units import parse_unit, price_unit_in_remark

# "13:00", "13:00-13:30", "1:00 PM", "14", "HE14", "Hour 14" and "kWh 14", with any unit after them.
_TIME = r"\d{1,3}(?::\d\d){0,2}(?: ?[ap]m)?"
_SLOT = re.compile(rf"(?i)(?P<before>\D{{0,20}}?)(?P<time>{_TIME}(?: ?(?:-|\u2013|to) ?{_TIME})?)(?P<after>\D{{0,20}})")


def profile_table(grid: Grid) -> Table:
    """Return the grid's table, with one time in each row."""
    for number, row in enumerate(grid.rows[: min(MAX_TITLE_ROWS, len(grid.rows) - 1)]):
        if slots := _slots(row):
            return _unfolded(Table.at(grid, number), slots)
    return find_table(_units_apart(grid))


def _units_apart(grid: Grid) -> Grid:
    """Turn cells such as "1.6 MW" into numbers, beside a column that holds their unit."""

    def split(cell: str) -> tuple[str, str] | None:
        found = re.fullmatch(r"([-+]?\d[\d.,]*) ?([^\d%]+)", cell)
        return (found[1], found[2]) if found and (parse_unit(found[2]) or price_unit_in_remark(found[2])) else None

    sample = grid.rows[len(grid.rows) // 2]
    column = next((i for i, cell in enumerate(sample) if split(cell)), None)
    if column is None:
        return grid
    rows = [
        [
            *row[:column],
            *(split(row[column]) or (row[column], "" if any(map(is_data, row)) else "unit")),
            *row[column + 1 :],
        ]
        if len(row) >= max(len(sample) - 1, column + 1)
        else row
        for row in grid.rows
    ]
    return replace(grid, rows=rows)


def has_days_in_rows(grid: Grid) -> bool:
    """Whether some header runs through the times of a day."""
    return any(map(_slots, grid.rows[:MAX_TITLE_ROWS]))


def _slots(row: Sequence[str]) -> dict[int, re.Match[str]]:
    """Return the headers that run through a day, by column, or nothing if the row is not such a header."""
    found = {i: slot for i, cell in enumerate(row) if len(row) >= 24 and (slot := _SLOT.fullmatch(cell))}
    if len(found) < 24 or any(is_data(cell) for i, cell in enumerate(row) if i not in found):
        return {}
    times = [slot["time"] for slot in found.values()]
    if all(time.isdigit() for time in times):
        numbers = list(map(int, times))
        # The hour that autumn repeats may have a column of its own, such as 3A and 3B.
        in_order = numbers[0] <= 1 and set(np.diff(numbers)) <= {0, 1} and len(set(numbers)) >= 24
        return found if in_order and len(set(numbers)) in (24, 25, 48, 50, 96, 100, 288) else {}
    return found if len(set(times)) >= 24 and not any(time.isdigit() for time in times) else {}


def _unfolded(table: Table, slots: dict[int, re.Match[str]]) -> Table:
    """Return a row for each day and time that has a value. Totals and other numbers beside the day are left out."""
    kept = [
        column
        for column, header in enumerate(table.headers)
        if column not in slots
        and (
            time_role(header) in ("year", "month", "day", "date")
            or column == 0
            or not any(map(is_number, table.cells(column)[:5]))
        )
    ]
    first, *_, last = slots.values()
    label = f"{first['before']} {first['after']}".strip(" _-")
    times = {column: slot["time"] for column, slot in slots.items()}
    if re.fullmatch(r"0?0:00(:00)?|12:00 ?am", last["time"], re.IGNORECASE) and re.match(r"0?[01]:|12:", first["time"]):
        times[max(slots)] = "24:00"
    # The hour that one day of the year has may be filled with 0 on the others.
    spare = list(slots)[len(slots) * 24 // 25 :] if last["time"] in ("25", "50", "100") else []
    rows, lines = [], []
    for row, line in zip(table.rows, table.lines, strict=True):
        day = [row[column] if column < len(row) else "" for column in kept]
        held = [i for i in times if i < len(row) and row[i] and (i not in spare or re.search("[1-9]", row[i]))]
        cells = [[*day, times[column], row[column]] for column in held]
        rows += cells
        lines += [line] * len(cells)
    side = " ending" if re.search(r"\bhe\b|end", label.lower()) else ""
    timing = ("period" if last["time"].isdigit() else "time") + side
    values = "value" if time_role(label) or not label else f"value ({label.strip('()[] ')})"
    return replace(table, headers=(*(table.headers[i] for i in kept), timing, values), rows=rows, lines=lines)
