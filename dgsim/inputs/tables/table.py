"""The one reader of users' tables: finds the header, and turns columns of text into numbers.

`read_grid` gives the raw cells, `Table.at` or `find_table` the table among them, and `Table.numbers`
a column's values. Cells stay text until asked for as numbers, so bus 007 stays 007.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dgsim.arrays import Floats
from dgsim.errors import InputError
from dgsim.inputs.tables.csv_out import read_written_csv, write_csv
from dgsim.inputs.tables.grid import Grid, read_grid
from dgsim.inputs.tables.numerals import Readings, decimal_marks, is_missing, is_number, readings

__all__ = [
    "Grid",
    "Table",
    "bare",
    "find_header",
    "find_table",
    "is_data",
    "read_grid",
    "read_table",
    "read_written_csv",
    "words",
    "write_csv",
]

HeaderTest = Callable[[Sequence[str]], bool]

MAX_TITLE_ROWS = 200
_UNIT = re.compile(
    r"[\[(].*[\])]|(?![#\d]).*/.*|-+|%|p\.?u\.?|per.unit|[km]?(w|wh|va|var|v)|(\u00b0|deg\w*)? ?[cfk]|h|hh:mm.*|yyyy.*"
    r"|k?a|amps|m|mph|knots|utc|units?|text|[$\u20ac\u00a3]|usd|eur|.*per [km]wh",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)
_NAME_COLUMN = re.compile(r"bus|node|name|element|\bid\b")


def words(header: str) -> str:
    """Return a header as lower-case words: "WindSpeed_10m" and "Wind speed (10 m)" are alike."""
    text = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header))
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", text.lower()))


def is_data(cell: str) -> bool:
    """Whether the cell looks like a number, a date or a time rather than a label."""
    return is_number(cell) or bool(re.match(r"\d{1,8}[-/.:]\d|(\d+\W)?[A-Za-z]{3}\W+\d+\W+\d", cell))


@dataclass(frozen=True)
class Table:
    """Columns of text under their headers, which keep their letter case. Columns go by position."""

    path: Path
    headers: tuple[str, ...]
    rows: Sequence[Sequence[str]] = field(repr=False)
    lines: Sequence[int] = field(repr=False)
    delimiter: str = ","
    titles: Sequence[Sequence[str]] = ()
    notes: Sequence[Sequence[str]] = ()  # comments among the rows, and what stands at the foot

    @classmethod
    def at(cls, grid: Grid, header: int | None) -> Table:
        """Return the table whose header is row `header` of the grid, or that has none.

        A row of units joins the headers, in brackets. Comments, repeats of the header, and totals and
        notes at the foot are left out.
        """
        names = [] if header is None else list(grid.rows[header])
        start, stop = 0 if header is None else header + 1, len(grid.rows)
        above = list(names)
        if names and start < stop and _is_units(grid.rows[start]):
            names += [""] * (len(grid.rows[start]) - len(names))
            for column, unit in enumerate(grid.rows[start]):
                if unit := unit.strip("-[]()"):
                    names[column] = f"{names[column]} ({unit})"
            start += 1
        while stop > start and _is_foot(grid.rows[stop - 1], len(names)):
            stop -= 1
        kept = [i for i in range(start, stop) if grid.rows[i] != above and grid.rows[i][0][:2] != "# "]
        for i in kept if names and grid.delimiter == "," else ():
            if len(grid.rows[i]) > len(names):
                raise InputError(
                    f"{grid.path}, line {grid.lines[i]}: {len(grid.rows[i])} cells under {len(names)} "
                    f'headers ("{",".join(grid.rows[i])[:60]}"). Name every column, and write numbers '
                    "with a decimal point and no thousands commas."
                )
        rows = [grid.rows[i] for i in kept]
        names += [""] * (max(map(len, rows), default=0) - len(names))
        lines = [grid.lines[i] for i in kept]
        notes = [row for row in grid.rows[start:stop] if row[0][:2] == "# "] + list(grid.rows[stop:])
        return cls(grid.path, tuple(names), rows, lines, grid.delimiter, grid.rows[: header or 0], notes)

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self, column: int) -> list[str]:
        """Return the column's text, with "" where a row is short."""
        return [row[column] if column < len(row) else "" for row in self.rows]

    def label(self, column: int) -> str:
        """Name the column for a message."""
        return f'"{self.headers[column]}"' if self.headers[column] else str(column + 1)

    def error(self, row: int, column: int, problem: str) -> InputError:
        """Return an error about one cell. `problem` follows the cell's quoted text."""
        cell = self.rows[row][column] if column < len(self.rows[row]) else ""
        shown = f'"{cell[:60]}"' if cell else "the empty cell"
        return InputError(f"{self.path}, line {self.lines[row]}, column {self.label(column)}: {shown} {problem}")

    def find(self, names: Collection[str]) -> int | None:
        """Return the column whose `words`, less any part in brackets, are one of `names`."""
        found = [i for i, header in enumerate(self.headers) if bare(header) in names]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: the columns {self.label(found[0])} and {self.label(found[1])} mean the "
                "same. Remove or rename one."
            )
        return found[0] if found else None

    def numbers(self, column: int, *, blanks: bool = False, thousands: bool = True) -> Floats:
        """Return the column as finite numbers, or NaN where `blanks` allows an empty cell or "n/a".

        Whether 1.234 or 1,234 has a decimal or a thousands mark is settled by the column's other cells,
        then by the table's. `thousands=False` says that the quantity never reaches 1,000.
        """
        cells = self.cells(column)
        read = {cell: readings(cell) for cell in dict.fromkeys(cells)}
        values: dict[str, float] = {}
        marks: set[str] | None = None
        for cell, (point, comma) in read.items():
            if point is None or comma is None or point == comma:
                value = comma if point is None else point
                if value is None and not (blanks and is_missing(cell)):
                    remedy = "Enter one" if is_missing(cell) else "Write the number alone"
                    if not cell and not self.delimiter:
                        remedy += "; if it is a formula, open and save the workbook so that it has a value"
                    raise self.error(cells.index(cell), column, f"is not a number. {remedy}.")
                values[cell] = np.nan if value is None else value
            elif not thousands or (not self.delimiter and "." in cell):
                values[cell] = min(point, comma, key=abs)
            else:
                marks = self._decimal_marks(read.values()) if marks is None else marks
                settled = marks or ({"."} if self.delimiter == "," and "." in cell else set())
                if len(settled) != 1:
                    low, high = sorted((point, comma), key=abs)
                    raise self.error(
                        cells.index(cell),
                        column,
                        f"is ambiguous: its mark may be a decimal mark or a thousands separator. Write "
                        f"{low:.4f} or {high:g}.",
                    )
                values[cell] = point if "." in settled else comma
        return np.array([values[cell] for cell in cells], dtype=float)

    def _decimal_marks(self, column: Collection[Readings]) -> set[str]:
        # Bus 14.2 says nothing about the decimal mark.
        others = [i for i, header in enumerate(self.headers) if not _NAME_COLUMN.search(words(header))]
        return decimal_marks(column) or decimal_marks(readings(cell) for i in others for cell in set(self.cells(i)))


def bare(header: str) -> str:
    """Return the header's `words` without any part in brackets, which holds a unit or a remark."""
    return words(re.sub(r"[(\[].*", "", header)) or words(header)


def find_header(grid: Grid, is_header: HeaderTest) -> int | None:
    """Return the first row that passes the test, below any titles."""
    return next((i for i, row in enumerate(grid.rows[:MAX_TITLE_ROWS]) if is_header(row)), None)


def find_table(grid: Grid) -> Table:
    """Return the table of numbers in the grid, whatever its headers say, or if it has none."""
    numeric = [
        any(map(is_data, row)) or (all(map(is_missing, row)) and not _is_units(row))
        for row in grid.rows[: MAX_TITLE_ROWS + 10]
    ]
    # Titles may hold numbers and dates too, but seldom ten rows of them without a break.
    first = next((i for i in range(len(numeric)) if all(numeric[i : i + 10])), len(numeric))
    # Three rows with no label at all are data, so what broke their run was a bad cell.
    unlabelled = [all(map(is_data, row)) for row in grid.rows[:first]]
    first = next((i for i in range(first - 2) if all(unlabelled[i : i + 3])), first)
    if first >= 2 and _is_units(grid.rows[first - 1]):
        wide_enough = len(grid.rows[first - 2]) >= len(grid.rows[first - 1])
        if wide_enough and not numeric[first - 2] and grid.lines[first - 2] + 1 == grid.lines[first - 1]:
            first -= 1
    return Table.at(grid, first - 1 if first else None)


def read_table(path: Path, is_header: HeaderTest, expected: str) -> Table:
    """Read the table under the first row that passes `is_header`. `expected` describes that row."""
    grid = read_grid(path, lambda sheet: find_header(sheet, is_header) is not None)
    header = find_header(grid, is_header)
    if header is None:
        raise InputError(
            f'{path}: no row names the columns; line {grid.lines[0]} is "{", ".join(grid.rows[0])[:80]}". '
            f"The table needs a header with {expected}."
        )
    return Table.at(grid, header)


def _is_units(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if cell]
    if any(is_data(cell) for cell in filled):
        return False
    return 2 * sum(bool(_UNIT.fullmatch(cell)) and cell.lower() != "n/a" for cell in filled) > len(filled)


def _is_foot(row: Sequence[str], width: int) -> bool:
    """Whether a last row is a total or a sentence."""
    labels = [cell for cell in row if cell and not is_data(cell)]
    if len(labels) == 1 and _TOTAL.fullmatch(labels[0]):
        return True
    prose = len(row[0].split()) >= 3 or ": " in row[0] or row[0].startswith("# ")
    return prose and not is_data(row[0]) and len(row) < max(width, 2) and not any(map(is_number, row))
