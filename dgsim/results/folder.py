"""Writing a result folder so that it holds the earlier result or the new one, never a mixture.

A save has four steps, the last three of which only rename:

1. The new files are written to a staging folder inside it.
2. The earlier files are set aside, result.json first. This finds any that another program holds open, before
   a new file has arrived. The others are then put back, and the new result goes to a folder beside this one.
3. The staging folder is renamed, which commits all its files at once.
4. They are moved into place, result.json last.

So a folder that shows a result.json is whole. If a save is killed, `locate` finds the files of the earlier result
before step 3 and of the new one after it, and the next save tidies up. Release 0.1.0 had no step 2, so its
committed files may still have earlier ones in their way.
"""

from __future__ import annotations

import itertools
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from dgsim.errors import InputError

SUMMARY = "result.json"
_STAGING, _COMMITTED, _EARLIER = ".dgsim-staging-", ".dgsim-committed", ".dgsim-earlier"
_OBSOLETE = "obsolete.json"  # release 0.1.0's list of earlier files to delete


class Written(NamedTuple):
    """Where a result went. If that is not where it was asked for, `obstacle` names the file and the cause."""

    folder: Path
    obstacle: str = ""


def prepare(folder: Path, *, keep: bool = True) -> None:
    """Make sure, before long work, that its result can be written. Without `keep`, leave no new folder."""
    try:
        if keep:
            folder.mkdir(parents=True, exist_ok=True)
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write a result here ({error.strerror}). Choose another folder.") from None


def write_all(folder: Path, write: Callable[[Path], None]) -> Written:
    """Let `write` fill an empty folder, then put its files in place of the earlier result's, or else beside them."""
    prepare(folder)
    try:
        refusal = _write(folder, write)
        if refusal is None:
            return Written(folder)
        beside = _make_beside(folder)
        if again := _write(beside, write):
            raise again
    except OSError as error:
        raise InputError(
            f"{error.filename2 or error.filename or folder}: cannot be written ({error.strerror}). Close any "
            "program that has it open, or choose another folder."
        ) from None
    return Written(beside, f"{refusal.filename or folder}: cannot be replaced ({refusal.strerror})")


def locate(folder: Path, name: str) -> Path:
    """Return where one of the latest result's files is, even if its writer was interrupted."""
    if _is_committed(folder):
        waiting = folder / _COMMITTED / name
    elif not (folder / SUMMARY).exists():
        waiting = folder / _EARLIER / name
    else:
        return folder / name
    return waiting if waiting.exists() else folder / name


def read_summary(folder: Path) -> dict[str, Any]:
    """Return a folder's result.json."""
    path = locate(folder, SUMMARY)
    try:
        summary = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError:
        raise InputError(f"{folder}: no {SUMMARY} here. Name a folder that dgsim wrote a result to.") from None
    except ValueError as error:
        raise InputError(f"{path}: damaged ({error}). Run the study again.") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
        raise InputError(f"{path}: not a dgsim result. Name a folder that dgsim wrote a result to.")
    return summary


def _earlier_files(folder: Path) -> set[str]:
    try:
        return {Path(str(name)).name for name in read_summary(folder).get("files", ())}
    except InputError:
        return set()


def _is_committed(folder: Path) -> bool:
    return (folder / _COMMITTED / SUMMARY).exists()


def _write(folder: Path, write: Callable[[Path], None]) -> OSError | None:
    """Save into a folder. Returns the error that kept the files from their places; one in writing them is raised."""
    for stale in folder.glob(f"{_STAGING}*"):
        shutil.rmtree(stale, ignore_errors=True)
    staging = _staging_name(folder)
    staging.mkdir()
    try:
        write(staging)
        for path in staging.iterdir():
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        try:
            _recover(folder)
            _swap(folder, staging)
        except OSError as refusal:
            return refusal
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return None


def _swap(folder: Path, staging: Path) -> None:
    """Put the staged files in place of the earlier ones, or raise and leave the folder as it was."""
    new, committed = _names(staging), folder / _COMMITTED
    _set_aside(folder, new | _earlier_files(folder))
    try:
        staging.rename(committed)
        _move_in(committed, folder)
    except OSError:
        if _is_committed(folder):
            for name in new - _names(committed):
                (folder / name).replace(committed / name)
            (committed / SUMMARY).unlink()
        with suppress(OSError):
            _recover(folder)
        raise
    with suppress(OSError):  # the result is in place, and the next save tidies what this one cannot
        _recover(folder)


def _recover(folder: Path) -> None:
    """Finish a save that was committed, undo one that was not, and remove what either left behind."""
    committed, earlier = folder / _COMMITTED, folder / _EARLIER
    if _is_committed(folder):
        listed = committed / _OBSOLETE
        obsolete = json.loads(listed.read_text(encoding="utf-8")) if listed.exists() else []
        _discard(earlier)
        _set_aside(folder, _names(committed) - {_OBSOLETE} | {Path(name).name for name in obsolete})
        listed.unlink(missing_ok=True)
        _move_in(committed, folder)
    elif earlier.exists() and not (folder / SUMMARY).exists():
        _move_in(earlier, folder)
    _discard(earlier)
    _discard(committed)


def _set_aside(folder: Path, names: Iterable[str]) -> None:
    """Move all of some files out of the way, or raise and move none."""
    earlier = folder / _EARLIER
    earlier.mkdir()
    try:
        for name in sorted(names, key=lambda name: (name != SUMMARY, name)):
            if (folder / name).is_file():  # what is set aside gets deleted, so never a user's folder
                (folder / name).replace(earlier / name)
    except OSError:
        _move_in(earlier, folder)
        _discard(earlier)
        raise


def _move_in(source: Path, folder: Path) -> None:
    for name in sorted(_names(source), key=lambda name: (name == SUMMARY, name)):
        (source / name).replace(folder / name)


def _discard(part: Path) -> None:
    """Free a part's name at once, even if some file in it cannot be deleted yet."""
    if part.exists():
        shutil.rmtree(part.rename(_staging_name(part.parent)), ignore_errors=True)


def _names(folder: Path) -> set[str]:
    return {path.name for path in folder.iterdir()}


def _staging_name(folder: Path) -> Path:
    return folder / f"{_STAGING}{uuid.uuid4().hex[:8]}"


def _make_beside(folder: Path) -> Path:
    """Make the first free one of name-2, name-3 and so on; inside the folder, if its parent cannot be written."""
    named = folder.resolve() if folder.name in ("", "..") else folder
    try:
        return _make_numbered(named.parent, named.name)
    except OSError:
        return _make_numbered(folder, named.name)


def _make_numbered(parent: Path, name: str) -> Path:
    numbers = itertools.count(2)
    while True:
        path = parent / f"{name or 'results'}-{next(numbers)}"
        with suppress(FileExistsError):
            path.mkdir()
            return path
