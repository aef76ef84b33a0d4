"""Running tasks on a Dask cluster."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from dgsim.engine.loader import Setup
from dgsim.engine.workers import process
from dgsim.engine.workers.process import Job, Task
from dgsim.errors import EngineError, InputError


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
        self._sent: Any = None

    def run(self, setup: Setup, task: Task, jobs: list[tuple[int, Job]]) -> Iterator[tuple[int, tuple[Any, int]]]:
        """Yield each job's index and reply as it ends. Dask redoes the work of a worker that dies."""
        import distributed

        try:
            self._client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise EngineError(
                f"The scheduler at {self._address} has no workers. Start one with `dask worker {self._address}`."
            ) from None
        if self._sent is None:
            # As a task's value the scheduler can make it again, should its holder die.
            self._sent = self._client.submit(_Sealed.open, _Sealed(setup), key=f"setup-{setup.key}")
        futures = {
            self._client.submit(_on_worker, self._sent, _Sealed((task, job)), pure=False): index for index, job in jobs
        }
        try:
            for future in distributed.as_completed(list(futures), loop=self._client.loop):
                yield futures.pop(future), future.result()
        except (distributed.KilledWorker, OSError, ImportError, distributed.CancelledError) as error:
            raise EngineError(
                f"The cluster at {self._address} failed: {error}. Check that its workers run this version of "
                "dgsim, then run again with --resume."
            ) from None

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
