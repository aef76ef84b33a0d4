"""Writing a result folder so that it holds the earlier result or the new one, never a mixture.

Files are written to a staging folder inside it. Renaming that folder commits them all at once; they
are then moved into place, and a move that was interrupted is finished by the next reader or writer.
"""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dgsim.errors import InputError

SUMMARY = "result.json"
_STAGING, _COMMITTED = ".dgsim-staging-", ".dgsim-committed"
_OBSOLETE = "obsolete.json"


def prepare(folder: Path, *, keep: bool = True) -> None:
    """Make sure, before long work, that its result can be written. Without `keep`, leave no new folder."""
    try:
        if keep:
            folder.mkdir(parents=True, exist_ok=True)
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write a result here ({error.strerror}). Choose another folder.") from None


def write_all(folder: Path, write: Callable[[Path], None]) -> None:
    """Let `write` fill an empty folder, then put its files in place of the earlier result's."""
    prepare(folder)
    try:
        _finish(folder)
        for stale in folder.glob(f"{_STAGING}*"):
            shutil.rmtree(stale, ignore_errors=True)
        staging = folder / f"{_STAGING}{os.getpid()}"
        staging.mkdir()
        try:
            write(staging)
            new = {path.name for path in staging.iterdir()}
            (staging / _OBSOLETE).write_text(json.dumps(sorted(_earlier_files(folder) - new)), encoding="utf-8")
            for path in staging.iterdir():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
            staging.rename(folder / _COMMITTED)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        _finish(folder)
    except OSError as error:
        kept = f" The new result is kept in {folder / _COMMITTED}." if (folder / _COMMITTED).exists() else ""
        raise InputError(
            f"{error.filename2 or error.filename or folder}: cannot be written ({error.strerror}). Close any "
            f"program that has it open, or choose another folder.{kept}"
        ) from None


def locate(folder: Path, name: str) -> Path:
    """Return where one of the latest result's files is, even if its writer was interrupted."""
    waiting = folder / _COMMITTED / name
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


def _finish(folder: Path) -> None:
    committed = folder / _COMMITTED
    if not committed.exists():
        return
    if (committed / _OBSOLETE).exists():
        for name in json.loads((committed / _OBSOLETE).read_text(encoding="utf-8")):
            (folder / Path(name).name).unlink(missing_ok=True)
        (committed / _OBSOLETE).unlink()
    for path in sorted(committed.iterdir(), key=lambda path: path.name == SUMMARY):
        path.replace(folder / path.name)
    committed.rmdir()
