"""Writing to the terminal. Text here is never read as markup, as much of it comes from users' files."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dgsim.progress import Progress

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NUMBER = re.compile(r"[-+]?[\d,]*\.?\d+%?|-|")


def say(text: str = "") -> None:
    """Print a line of the answer."""
    print(_CONTROL.sub("?", text))


def warn(text: str, label: str = "Warning") -> None:
    """Print to standard error."""
    sys.stdout.flush()
    print(_CONTROL.sub("?", f"{label}: {text}"), file=sys.stderr)


def show_json(value: Any) -> None:
    """Print a value as JSON, and nothing else."""
    print(json.dumps(value, indent=1, allow_nan=False))


def show_table(headers: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print rows in aligned columns, numbers to the right. Nothing is cut short."""
    lines = [list(headers), *([str(cell) for cell in row] for row in rows)]
    columns = list(zip(*lines, strict=True))
    widths = [max(map(len, column)) for column in columns]
    numeric = [i > 0 and all(_NUMBER.fullmatch(cell) for cell in column[1:]) for i, column in enumerate(columns)]
    say(f"\n{title}" if title else "")
    for line in lines:
        cells = zip(line, widths, numeric, strict=True)
        say(
            "  " + "  ".join(cell.rjust(width) if right else cell.ljust(width) for cell, width, right in cells).rstrip()
        )


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Show progress on standard error: a bar in a terminal, and a line per stage in a log."""
    if not sys.stderr.isatty():
        told: set[str] = set()

        def line(stage: str, done: int, total: int) -> None:
            if stage not in told:
                told.add(stage)
                print(_CONTROL.sub("?", f"{stage}..."), file=sys.stderr, flush=True)

        yield line
        return

    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[count]}"),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None, count="")

        def update(stage: str, done: int, total: int) -> None:
            count = f"{done:,}/{total:,}" if total else f"{done:,} plans" if done else ""
            # A bar with no total pulses; one that reached its total would stop the clock.
            bar.tasks[0].total = total + 1e-9 if total else None
            bar.update(task, description=_CONTROL.sub("?", stage), completed=done * bool(total), count=count)

        yield update
