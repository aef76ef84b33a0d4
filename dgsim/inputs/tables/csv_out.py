"""Writing result tables that are safe to open in a spreadsheet, and reading them back."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Final

import pandas as pd

from dgsim.errors import InputError
from dgsim.inputs.text import read_bytes

# Where lists are separated by semicolons, Excel also starts a cell after one. Apostrophes that are
# already there count as part of the formula, so that removing one always gives the original back.
_CELL_START = r"(^|[;\t\r\n])"
_FORMULA = r"(?=['\s]*[-=+@\uff1d\uff0b\uff0d\uff20])"
_LIVE = re.compile(rf"^(?='*[\t\r])|{_CELL_START}{_FORMULA}")
_DEFUSED = re.compile(rf"^'(?='*[\t\r])|{_CELL_START}'{_FORMULA}")
_MAX_RESULT_BYTES = 8 * 2**30
# From 3.1, pandas reads every digit by default and warns about the option.
_EXACT: Final = "round_trip" if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else None


def defuse(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would take as a formula."""
    return _LIVE.sub(r"\1'", text)


def restore(text: str) -> str:
    """Undo `defuse`."""
    return _DEFUSED.sub(r"\1", text) if "'" in text else text


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write the columns, without the index, as UTF-8 with every digit and no live formula."""
    text = _map_text(frame, defuse).to_csv(index=False, lineterminator="\n")
    # Excel needs the byte-order mark to see UTF-8, but it spoils the first header for other readers.
    path.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def read_written_csv(path: Path, text_columns: Sequence[str]) -> pd.DataFrame:
    """Read back what `write_csv` wrote. `text_columns` stay text, even "007", "NA" and ""."""
    data = read_bytes(path, _MAX_RESULT_BYTES)
    if not data.strip():
        return pd.DataFrame()
    text = {defuse(name) for name in text_columns}
    try:
        names = pd.read_csv(io.BytesIO(data), nrows=0).columns
        frame = pd.read_csv(
            io.BytesIO(data),
            dtype={name: str for name in names if name in text},
            keep_default_na=False,
            na_values={name: [""] for name in names if name not in text},
            float_precision=_EXACT,
            skip_blank_lines=False,
            low_memory=False,
        )
    except ValueError as error:
        raise InputError(
            f"{path}: this is not the table that dgsim wrote ({str(error).strip()}). Run the study again."
        ) from None
    return _map_text(frame, restore)


def _map_text(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """Return a copy with `change` applied to the headers and to every text cell."""
    result = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if pd.api.types.is_numeric_dtype(dtype):
            continue
        column = frame.iloc[:, position]
        texts = (cell for cell in column.unique() if isinstance(cell, str))
        changed = {old: new for old in texts if (new := change(old)) != old}
        if changed:
            result.isetitem(position, pd.Series([changed.get(c, c) for c in column.tolist()]).array)
    return result.rename(columns=lambda name: change(name) if isinstance(name, str) else name)
