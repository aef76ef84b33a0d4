"""A CSV, TSV or xlsx file as rows of text cells, with nothing yet made of them."""

from __future__ import annotations

import csv
import datetime as dt
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import Any

from dgsim.errors import InputError
from dgsim.inputs.caps import MAX_FILE_BYTES, MAX_TABLE_CELLS, MAX_TABLE_ROWS
from dgsim.inputs.tables.csv_out import restore
from dgsim.inputs.text import decode, read_bytes

_SAMPLE_LINES = 300
_END = "\uffff"
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F, 0x2060])


@dataclass(frozen=True)
class Grid:
    """The rows that hold anything, each trimmed and without its trailing blank cells.

    `lines` gives each row's line in the file, or its row in the sheet. `delimiter` is "" for a
    workbook, whose numbers come with a decimal point and whose dates come in ISO form.
    """

    path: Path
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]
    delimiter: str = ","


def read_grid(path: Path, wanted: Callable[[Grid], bool] | None = None) -> Grid:
    """Read the file, recognised by content. `wanted` picks among a workbook's sheets."""
    return grid_from_bytes(read_bytes(path), path, wanted)


def grid_from_bytes(data: bytes, path: Path, wanted: Callable[[Grid], bool] | None = None) -> Grid:
    """Like `read_grid`, for content that is already read."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path}: this is an old .xls workbook, or one with a password. Save it as .xlsx without a "
            "password, or as CSV."
        )
    if data.startswith(b"PK\x03\x04"):
        grid = _pick_sheet(_read_workbook(data, path), path, wanted)
    else:
        grid = _read_delimited(decode(data, path)[0], path)
    if not grid.rows:
        raise InputError(f"{path}: the file is empty. Export or save it again.")
    return grid


def _collect(numbered: Iterable[tuple[int, list[str]]], path: Path, delimiter: str) -> Grid:
    rows, lines, cells = [], [], 0
    for line, row in numbered:
        cells += len(row)
        if line > MAX_TABLE_ROWS or cells > MAX_TABLE_CELLS:
            raise InputError(
                f"{path}: the table is over the limit of {MAX_TABLE_ROWS:,} rows or {MAX_TABLE_CELLS:,} "
                "cells. Remove the rows and columns that the study does not need."
            )
        joined = "".join(row)
        if not joined.isascii():
            row = [unicodedata.normalize("NFC", cell).translate(_INVISIBLE) for cell in row]
        if "'" in joined:
            row = [restore(cell.strip()) for cell in row]
        row = list(map(str.strip, row))
        while row and not row[-1]:
            row.pop()
        if row and not row[0].startswith("```"):
            rows.append(row)
            lines.append(line)
    return Grid(path, rows, lines, delimiter)


def _read_delimited(text: str, path: Path) -> Grid:
    declared = re.match(r'\s*"?sep=(.)"?[,;\t ]*$', text[:200], re.IGNORECASE | re.MULTILINE)
    if declared:
        delimiter = declared[1]
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    else:
        delimiter = _find_delimiter(text)
    return _collect(_split(text, delimiter, path), path, delimiter)


def _split(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    # A quote that never closes swallows the rest of the file in silence, and this last line with it.
    reader = csv.reader(chain(io.StringIO(text), [_END]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):
                break
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(
        f"{path}, line {line}: a quotation mark is never closed, or a cell is far too long. Correct the "
        "line, or check that this file is a table."
    )


def _find_delimiter(text: str) -> str:
    """Return the separator that cuts the most lines into the same number of cells."""
    filled = (line for line in io.StringIO(text[: 2**20]) if line.strip())
    sample = [re.sub(r'"[^"]*"', "q", line).strip(" \n") for line in islice(filled, _SAMPLE_LINES)]
    if _is_one_column_with_decimal_commas(sample):
        return ";"

    def score(mark: str) -> int:
        lines = [line for line in sample if mark in line.strip()]
        if mark == ",":
            # Beside another separator, commas between digits are part of the numbers.
            lines = [x for x in lines if not re.search(r"[;\t|]", x.strip()) or re.search(r"\D,|,\D", x)]
        return max(Counter(line.count(mark) for line in lines).values(), default=0)

    best = max("\t;|,", key=score)
    return best if score(best) else ","


def _is_one_column_with_decimal_commas(sample: list[str]) -> bool:
    """Tell "0,51" under a single header from an hour and a whole number."""
    numeric = [bool(re.fullmatch(r"-?[\d.]+(,\d+)?([eE][-+]?\d+)?\s*%?", line)) for line in sample]
    values = [line for line, is_number in zip(sample, numeric, strict=True) if is_number]
    if len(values) <= len(sample) / 2 or not any("," in line for line in values):
        return False
    first = numeric.index(True)
    if first and "," in re.sub(r"\(.*\)|\[.*\]", "", sample[first - 1]):
        return False
    return len({line.partition(",")[0] for line in values}) < len(values)


def _read_workbook(data: bytes, path: Path) -> dict[str, Grid]:
    """Return the visible sheets that hold anything."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(
                    f"{path}: unpacked, the workbook is over the limit of {MAX_FILE_BYTES // 2**20} MB. "
                    "Save the one sheet that is needed as CSV."
                )
        sheets = {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                if sheet.sheet_state == "visible":
                    sheets[sheet.title] = _collect(_sheet_rows(sheet), path, "")
            book.close()
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{path}: this is not an .xlsx workbook, or it is damaged ({error}). Unpack it if it is a zip "
            "archive; otherwise save it as .xlsx or CSV."
        ) from None
    return {name: grid for name, grid in sheets.items() if grid.rows}


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some writers record too small a range, which would cut the table short
    for line, row in enumerate(sheet.iter_rows(), start=1):
        yield line, ["" if cell.value is None else _shown(cell.value, cell.number_format) for cell in row]


def _shown(value: object, number_format: str) -> str:
    """Return a workbook cell as text that keeps its whole value."""
    if isinstance(value, dt.datetime) and value.year <= 1900:
        value -= dt.datetime(1899, 12, 31)  # 24:00 is stored as the first day of the calendar
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    if isinstance(value, dt.datetime):
        return (value + dt.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if "%" in re.sub(r'"[^"]*"|\\.', "", number_format):
        return f"{Decimal(repr(value)).scaleb(2):f}%"
    if float(value).is_integer():
        return str(int(value)).zfill(len(number_format) if set(number_format) == {"0"} else 0)
    return repr(value)


def _pick_sheet(sheets: dict[str, Grid], path: Path, wanted: Callable[[Grid], bool] | None) -> Grid:
    fitting = [name for name, grid in sheets.items() if wanted is None or wanted(grid)]
    if len(fitting) > 1:
        names = ", ".join(f'"{name}"' for name in fitting)
        raise InputError(
            f"{path}: the sheets {names} could each be the table. Hide or delete the others, or save the "
            "right one as CSV."
        )
    return sheets[fitting[0]] if fitting else next(iter(sheets.values()), Grid(path, [], [], ""))
