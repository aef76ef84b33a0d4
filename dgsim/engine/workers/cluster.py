"""Running tasks on a Dask cluster."""

from __future__ import annotations

import itertools
import queue
import time
from collections.abc import Iterator
from typing import Any

from dgsim.engine.loader import Setup
from dgsim.engine.workers import process
from dgsim.engine.workers.process import Job, Task
from dgsim.errors import EngineError, InputError

_WAIT_S = 60.0  # for a worker to join, when there is none
_POLL_S = 0.5


class Cluster:
    """A Dask scheduler. Its workers get the model over the network, and run engines of their own."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError('A scheduler needs Dask. Install dgsim with its extra: pip install ".[dask]"') from None
        self._address = address
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, or "
                "correct the address."
            ) from None
        self._sent: dict[str, Any] = {}  # each model, by its key

    def run(self, setup: Setup, task: Task, jobs: list[tuple[int, Job]]) -> Iterator[tuple[int, tuple[Any, int]]]:
        """Yield each job's index and reply as it ends. Dask redoes the work of a worker that dies."""
        import distributed

        if setup.key not in self._sent:
            # As a task's value the scheduler can make it again, should its holder die.
            self._sent[setup.key] = self._client.submit(_Sealed.open, _Sealed(setup), key=f"setup-{setup.key}")
        # Left to itself, Dask queues every task where the model already is, and spreads them only a second later.
        workers = sorted(self._threads().items())
        turns = itertools.cycle([[name] for name, threads in workers for _ in range(threads)] or [None])
        futures = {
            self._client.submit(
                _on_worker,
                self._sent[setup.key],
                _Sealed((task, job)),
                pure=False,
                workers=turn,
                allow_other_workers=bool(turn),
            ): index
            for (index, job), turn in zip(jobs, turns, strict=False)
        }
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(ended.put)
        try:
            while futures:
                future = self._next(ended)
                yield futures.pop(future), future.result(timeout=_WAIT_S)
        except (distributed.KilledWorker, OSError, ImportError, distributed.CancelledError) as error:
            raise EngineError(
                f"The cluster at {self._address} failed: {error}. Check that its workers run this version of "
                "dgsim, then run again with --resume."
            ) from None

    def _next(self, ended: queue.SimpleQueue[Any]) -> Any:
        """Wait for a task to end, for as long as some worker could be doing it."""
        staffed_at = time.monotonic()
        while time.monotonic() - staffed_at < _WAIT_S:
            try:
                return ended.get(timeout=_POLL_S)
            except queue.Empty:
                if self._threads():
                    staffed_at = time.monotonic()
        raise EngineError(
            f"The scheduler at {self._address} has had no workers, or has not answered, for {_WAIT_S:.0f} s. Start one "
            f"with `dask worker {self._address}`, then run again with --resume."
        )

    def _threads(self) -> dict[str, int]:
        """Return the threads of each worker."""
        scheduler = self._client.scheduler
        try:
            return dict(self._client.sync(scheduler.ncores, callback_timeout=10)) if scheduler else {}
        except (OSError, RuntimeError):  # the scheduler itself has gone
            return {}

    def close(self) -> None:
        """Disconnect."""
        self._client.close()


class _Sealed:
    """A value that Dask must not search for tasks and keys."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def open(self) -> Any:
        return self._value


def _on_worker(setup: Setup, sealed: _Sealed) -> tuple[Any, int]:
    engine = process.borrow(setup.key)
    try:
        return engine.call(setup, *sealed.open())
    finally:
        process.give_back(engine)
