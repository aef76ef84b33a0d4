"""The errors that dgsim raises. Each message names the cause and the remedy."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class DgsimError(Exception):
    """The base of every dgsim error. Its message names the cause and the remedy.

    Attributes
    ----------
    exit_code : int
        The status with which the command line ends on this error.
    """

    exit_code = 3


class InputError(DgsimError, ValueError):
    """A file, key or argument is wrong. The message says which, and how to mend it. It is also a ValueError.

    Attributes
    ----------
    exit_code : int
        The command line ends with status 2.
    """

    exit_code = 2


class FolderInUseError(InputError):
    """A file in the result folder could not be replaced, so the new result was written whole to another folder.

    Nothing is lost. It is an error so that a program does not go on to read the earlier result as the new one.

    Attributes
    ----------
    folder : Path
        The folder that holds the new result.
    result : Result
        The new result.
    """

    def __init__(self, message: str, folder: Path = Path(), result: Any = None) -> None:
        super().__init__(message)
        self.folder = folder
        self.result = result


class EngineError(DgsimError):
    """OpenDSS aborted, or could not solve the feeder. Having no feasible plan is not an error.

    Attributes
    ----------
    exit_code : int
        The command line ends with status 3.
    """


class ControllerError(DgsimError):
    """A controller given to `simulate` raised an error, or asked for the impossible.

    Attributes
    ----------
    year : int
        The year in which it failed, counted from 1.
    hour : int
        The hour of that year, counted from 0.
    result : PlanResult
        The hours that were solved before it.
    """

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
