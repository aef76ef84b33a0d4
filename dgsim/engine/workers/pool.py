"""Running tasks on one feeder: in local engines, or on a Dask cluster."""

from __future__ import annotations

import copy
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, Protocol, Self, TypeVar

from dgsim.engine.loader import Setup
from dgsim.engine.workers import process
from dgsim.engine.workers.cluster import Cluster
from dgsim.engine.workers.process import Engine, Job, Task
from dgsim.errors import InputError

T = TypeVar("T")

_DEFAULT_MAX_WORKERS = 8
_SHARE_AFTER_S = 0.7  # about what it costs to start another engine


class Journal(Protocol):
    """Where finished tasks are kept, so that a resumed run need not repeat them."""

    def key(self, task: Task, job: Job) -> bytes:
        """Return what identifies a task."""

    def has(self, key: bytes) -> bool:
        """Say whether a reply is kept."""

    def get(self, key: bytes) -> tuple[Any, int]:
        """Return a kept reply."""

    def put(self, key: bytes, reply: tuple[Any, int]) -> None:
        """Keep a reply."""


def default_workers() -> int:
    """Return the number of cores that this process may use, up to eight."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _DEFAULT_MAX_WORKERS)


class Pool:
    """Engines that hold one feeder. More than one is started only when work queues up."""

    def __init__(self, setup: Setup, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and workers < 1:
            raise InputError(f"workers is {workers}. Give 1 or more, or leave it out to use every core.")
        self.setup = setup
        self.power_flows = 0
        self.journal: Journal | None = None
        self._workers = workers or default_workers()
        self._cluster = Cluster(scheduler) if scheduler else None
        self._engines = [process.borrow(setup.key)]
        self._free = list(self._engines)
        self._loading: dict[Future[Any], Engine] = {}
        self._threads = ThreadPoolExecutor(self._workers, thread_name_prefix="dgsim")
        self._queued_s = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Hand idle engines back, and stop any that are still at work."""
        self._collect_loaded()
        for engine in self._engines:
            if engine in self._free:
                process.give_back(engine)
            else:
                engine.retire()
        self._engines.clear()
        self._free.clear()
        self._threads.shutdown(wait=False)
        if self._cluster is not None:
            self._cluster.close()

    def for_another(self, setup: Setup) -> Pool:
        """Return the same engines for another model, which each loads when it is next asked. This pool closes both."""
        other = copy.copy(self)
        other.setup, other.journal, other.power_flows = setup, None, 0
        return other

    def call(self, task: Callable[..., T], *args: Any) -> T:
        """Run one task in the local engine."""
        return self._count(self._engines[0].call(self.setup, task, args))  # type: ignore[no-any-return]

    def call_next(self, task: Callable[..., T], *args: Any) -> T:
        """Run one of a series of tasks that build on each other's state, in the local engine."""
        return self._count(self._engines[0].call_once(self.setup, task, args))  # type: ignore[no-any-return]

    def map(
        self,
        task: Callable[..., T],
        jobs: Sequence[Job],
        done: Callable[[int], None] | None = None,
        *,
        keep: bool = True,
    ) -> Iterator[T]:
        """Yield the task's value for each job, in order. `done` hears each job's index as it ends.

        With `keep`, values go into the journal and come from it.
        """
        journal = self.journal if keep else None
        keys = [journal.key(task, job) for job in jobs] if journal else []
        kept = {i for i, key in enumerate(keys) if journal and journal.has(key)}
        todo = [(i, job) for i, job in enumerate(jobs) if i not in kept]
        remote = self._cluster is not None and len(jobs) > 1
        replies = self._cluster.run(self.setup, task, todo) if remote and self._cluster else self._run(task, todo)
        early: dict[int, tuple[Any, int]] = {}
        for index in range(len(jobs)):
            while index not in early:
                finished, reply = (index, journal.get(keys[index])) if journal and index in kept else next(replies)
                if journal and finished not in kept:
                    journal.put(keys[finished], reply)
                early[finished] = reply
                if done is not None:
                    done(finished)
            yield self._count(early.pop(index))

    def _count(self, reply: tuple[Any, int]) -> Any:
        self.power_flows += reply[1]
        return reply[0]

    def _run(self, task: Task, jobs: list[tuple[int, Job]]) -> Iterator[tuple[int, tuple[Any, int]]]:
        waiting = deque(jobs)
        running: dict[Future[Any], tuple[int, Engine]] = {}
        try:
            while waiting or running:
                self._collect_loaded()
                started = time.perf_counter()
                if not running and (len(waiting) == 1 or (len(self._engines) == 1 and not self._worth_sharing())):
                    index, job = waiting.popleft()
                    reply = self._engines[0].call(self.setup, task, job)
                    if waiting:
                        spent = time.perf_counter() - started
                        self._queued_s = max(self._queued_s + spent, spent * len(waiting) / 2)
                    yield index, reply
                    continue
                self._hire(len(waiting))
                while waiting and self._free:
                    engine, (index, job) = self._free.pop(0), waiting.popleft()
                    running[self._threads.submit(engine.call, self.setup, task, job)] = index, engine
                # The time-out lets Ctrl-C through on Windows.
                finished, _ = wait([*running, *self._loading], timeout=0.25, return_when=FIRST_COMPLETED)
                for future in finished & running.keys():
                    index, engine = running.pop(future)
                    self._free.append(engine)
                    yield index, future.result()
        finally:
            for future, (_, engine) in running.items():
                if not future.done():
                    engine.retire()
                    wait([future])
                    spare = Engine()
                    self._engines[self._engines.index(engine)] = engine = spare
                self._free.append(engine)

    def _worth_sharing(self) -> bool:
        return self._workers > 1 and self._queued_s >= _SHARE_AFTER_S

    def _hire(self, waiting: int) -> None:
        while len(self._engines) < min(self._workers, waiting):
            engine = process.borrow(self.setup.key)
            self._engines.append(engine)
            self._loading[self._threads.submit(engine.call, self.setup, _loaded, ())] = engine

    def _collect_loaded(self) -> None:
        for future in [future for future in self._loading if future.done()]:
            self._free.append(self._loading.pop(future))


def _loaded(_: object) -> None:
    """Do nothing: asking for it loads the feeder."""
