"""Keeping a run's finished power flows on disk, so that it can be resumed.

A search makes the same requests whenever it is given the same answers. A resumed run therefore starts
from the beginning, and is answered from here until it passes the point where the first one stopped.
"""

from __future__ import annotations

import hashlib
import io
import json
import pickle
import shutil
import sqlite3
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dgsim.engine.workers.process import Job, Task
from dgsim.errors import InputError
from dgsim.results.folder import prepare

FOLDER = ".dgsim-resume"
_COMMIT_EVERY_S = 0.5
_READABLE = {
    *("numpy.dtype", "numpy.ndarray", "numpy._core.multiarray._reconstruct", "numpy._core.multiarray.scalar"),
    *("numpy._core.numeric._frombuffer", "dgsim.engine.hours.Log"),
    *("dgsim.engine.figures.Sweep", "dgsim.engine.figures.Worst", "dgsim.engine.figures.ByState"),
    *("dgsim.assess.operation.running.Operation", "dgsim.assess.hosting.site.Capacity"),
    *("dgsim.assess.operation.running.OwnLog", "dgsim.assess.operation.response.Response"),
    "dgsim.assess.operation.response.Cuts",
}


class _OnlyResults(pickle.Unpickler):
    """A result folder may come from someone else, so reading it must not run their code."""

    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}" not in _READABLE:
            raise pickle.UnpicklingError(name)
        return super().find_class(module, name)


def changed(before: Mapping[str, Any], now: Mapping[str, Any], prefix: str = "") -> list[str]:
    """Name the keys whose values differ."""
    names = []
    for key in {**before, **now}:
        old, new = before.get(key), now.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            names += changed(old, new, f"{key}." if key not in ("study", "inputs") else "")
        elif old != new:
            names.append(f"{prefix}{key}")
    return names


def refuse_if_changed(folder: Path, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Raise InputError if a run's inputs are not those of the run that it would resume."""
    if differences := changed(before, json.loads(json.dumps(now))):
        raise InputError(
            f"{folder}: cannot resume, as the inputs have changed since that run: {', '.join(differences[:5])}. "
            "Put them back, or run without --resume to start again."
        )


class Checkpoint:
    """The journal of one run. `identity` is what must not have changed for it to be resumed."""

    def __init__(self, out: Path, identity: Mapping[str, Any], resume: bool) -> None:
        prepare(out)
        self.folder = out / FOLDER
        marker = self.folder / "inputs.json"
        try:
            if resume and marker.exists():
                refuse_if_changed(out, json.loads(marker.read_text(encoding="utf-8")), identity)
            else:
                shutil.rmtree(self.folder, ignore_errors=True)
                self.folder.mkdir()
                marker.with_suffix(".new").write_text(json.dumps(identity), encoding="utf-8")
                marker.with_suffix(".new").replace(marker)
            self._database = sqlite3.connect(self.folder / "solved.sqlite")
            self._database.execute("PRAGMA synchronous = OFF")  # it must outlive a kill, not a power cut
            self._database.execute("CREATE TABLE IF NOT EXISTS replies (key BLOB PRIMARY KEY, reply BLOB)")
            self._earlier = {key for (key,) in self._database.execute("SELECT key FROM replies")}
        except (OSError, sqlite3.Error, json.JSONDecodeError) as error:
            raise InputError(
                f"{self.folder}: cannot keep or read the run's progress ({error}). Stop any other run that "
                "writes to this folder, or run without --resume."
            ) from None
        self._committed = time.monotonic()

    def key(self, task: Task, job: Job) -> bytes:
        """Return what identifies a task."""
        buffer = io.BytesIO()
        pickler = pickle.Pickler(buffer, protocol=4)
        pickler.fast = True  # equal values must give equal bytes, whichever objects are shared
        pickler.dump((task.__name__, job))
        return hashlib.sha256(buffer.getvalue()).digest()

    def has(self, key: bytes) -> bool:
        """Say whether an earlier run kept a reply."""
        return key in self._earlier

    def get(self, key: bytes) -> tuple[Any, int]:
        """Return a kept reply."""
        try:
            (data,) = self._database.execute("SELECT reply FROM replies WHERE key = ?", (key,)).fetchone()
            return _OnlyResults(io.BytesIO(data)).load()  # type: ignore[no-any-return]
        except (sqlite3.Error, pickle.UnpicklingError, EOFError):
            raise InputError(f"{self.folder}: the kept progress is damaged. Run without --resume.") from None

    def put(self, key: bytes, reply: tuple[Any, int]) -> None:
        """Keep a reply."""
        try:
            self._database.execute("INSERT OR IGNORE INTO replies VALUES (?, ?)", (key, pickle.dumps(reply, 4)))
            if time.monotonic() - self._committed > _COMMIT_EVERY_S:
                self._database.commit()
                self._committed = time.monotonic()
        except sqlite3.Error as error:
            raise InputError(f"{self.folder}: cannot keep the run's progress ({error}). Free some disk.") from None

    def close(self, *, finished: bool) -> None:
        """Keep the progress, or if the result is safely written, drop it."""
        if not finished:
            self._database.commit()
        self._database.close()
        if finished:
            shutil.rmtree(self.folder, ignore_errors=True)
