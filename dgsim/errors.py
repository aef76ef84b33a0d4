"""The errors that dgsim raises. Each message names the cause and the remedy."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


class DgsimError(Exception):
    """Base of every dgsim error."""

    exit_code = 3


class InputError(DgsimError, ValueError):
    """A file, key or argument is wrong."""

    exit_code = 2


class EngineError(DgsimError):
    """OpenDSS aborted, or could not solve the feeder."""


class ControllerError(DgsimError):
    """A controller raised, or asked for the impossible. `result` holds the hours already solved."""

    exit_code = 2

    def __init__(self, message: str, year: int = 0, hour: int = 0, result: Any = None) -> None:
        super().__init__(message)
        self.year = year
        self.hour = hour
        self.result = result


def suggest(word: str, known: Iterable[str]) -> str:
    """Return ' Did you mean "x"?' for the known name nearest to `word`, or '' if none is near."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    return f' Did you mean "{names[near[0]]}"?' if near else ""
