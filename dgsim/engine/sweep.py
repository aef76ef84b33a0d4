"""Solving many states: each from the script's controls, from given ones, or along a tour that carries them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dgsim.arrays import Complexes, Floats, Ints
from dgsim.engine.devices import Hookup
from dgsim.engine.feeder import Conditions, Feeder
from dgsim.engine.figures import Sweep, join
from dgsim.engine.network import Network
from dgsim.engine.positions import unpack
from dgsim.engine.recorder import Divisible, Recorder, Watch
from dgsim.engine.starts import Starts

if TYPE_CHECKING:
    from dgsim.engine.workers.pool import Pool

_TASK_EFFORT = 120_000
_FEW_STATES = 12  # these gain nothing from predicted starts


@dataclass(frozen=True)
class Batch:
    """States to solve with some elements installed."""

    hookups: tuple[Hookup, ...]
    conditions: Floats  # (states, any), as in Conditions
    power: Complexes  # (states, hookups): kW + j kvar
    hours: Floats | None = None  # that each stands for; None counts states
    start: Floats | None = None  # (states, any): where the controls stand before each; None is where the script says
    toured: bool = False  # each state starts where the one before left them

    def __len__(self) -> int:
        return len(self.conditions)

    @property
    def weights(self) -> Floats:
        """The hours of each state."""
        return np.ones(len(self)) if self.hours is None else self.hours

    def take(self, states: Ints | slice) -> Batch:
        """Return some of the states."""
        start = None if self.start is None else self.start[states]
        return Batch(
            self.hookups, self.conditions[states], self.power[states], self.weights[states], start, self.toured
        )

    def coordinates(self) -> Floats:
        """Return what sets each state apart, the controls aside."""
        conditions = np.where(np.isnan(self.conditions), -1, self.conditions)
        return np.concatenate([conditions, self.power.real, self.power.imag], axis=1)

    def distinct(self, tour: Sequence[Ints] | None = None) -> tuple[Batch, Ints, Ints]:
        """Return the states that the engine can tell apart, their indices, and each state's place among them.

        Along a tour, a state can stand only for those that follow it directly.
        """
        start = [] if self.start is None else [self.start]
        table = np.column_stack([self.coordinates(), *start])
        if tour is None:
            first, inverse = distinct_rows(table)
        else:
            order, inverse = np.concatenate(tour), np.empty(len(table), dtype=np.int64)
            new = np.concatenate([np.append(True, np.diff(table[leg], axis=0).any(axis=1)) for leg in tour])
            first, inverse[order] = order[new], np.cumsum(new) - 1
        hours = np.bincount(inverse, self.weights).astype(np.float64)
        return replace(self.take(first), hours=hours, toured=tour is not None), first, inverse

    def solve(self, feeder: Feeder, state: int) -> int:
        """Solve one state on its own."""
        conditions, power = Conditions(*self.conditions[state].tolist()), self.power[state].tolist()
        if self.start is None:
            return feeder.solve(conditions, power)
        return feeder.solve_from(unpack(feeder, self.start[state]), conditions, power, hurried=True)


def solve_batch(feeder: Feeder, batch: Batch, bounds: Watch | None, peaks: bool) -> Sweep:
    """Solve each state. Without `peaks`, nothing is kept by constraint. This is a task."""
    feeder.install(batch.hookups)
    recorder = Recorder(feeder, bounds, batch.weights, peaks)
    # Only where a solution is a smooth function of these figures.
    smooth = len(batch) > _FEW_STATES and not (feeder.timed or feeder.controls.remembers)
    starts = Starts(batch.coordinates(), len(feeder.network.volts)) if smooth else None
    for state, (conditions, power) in enumerate(zip(batch.conditions.tolist(), batch.power.tolist(), strict=True)):
        follows = batch.toured and state > 0
        if follows:
            status = feeder.solve_next(recorder.position, Conditions(*conditions), power)
        elif starts is not None:
            feeder.rewind()
            status = feeder.solve_on(Conditions(*conditions), power, near=starts.predict(state))
            if feeder.last_volts is not None:
                starts.tell(feeder.last_volts)
            else:
                status = batch.solve(feeder, state)  # so that a poor start is never the cause
        else:
            status = batch.solve(feeder, state)
        recorder.add(status, idle=not any(power), follows=follows)
    return recorder.finish()


def solve_batches(feeder: Feeder, plans: Sequence[tuple[Batch, Divisible]], tour: Sequence[Ints] | None) -> list[Sweep]:
    """Solve several plans' batches, keeping nothing by constraint. This is a task."""
    found = []
    for batch, bounds in plans:
        jobs, first, inverse = _cut(batch, bounds, tour, len(batch))
        found.append(join(solve_batch(feeder, *job, False) for job in jobs).spread(first, inverse))
    return found


def solve_effort(network: Network) -> int:
    """Return the rough cost of one power flow, in units of about a microsecond."""
    return 60 + network.nodes * (8 if network.steps else 1) + network.reload_effort


def states_per_task(network: Network) -> int:
    """Return how many states make a task. It must not depend on the workers, or the figures could."""
    return max(3, _TASK_EFFORT // solve_effort(network))


def sweep(
    pool: Pool,
    network: Network,
    batch: Batch,
    bounds: Divisible | None,
    progress: Callable[[int, int], None] | None = None,
    *,
    peaks: bool = True,
    tour: Sequence[Ints] | None = None,
) -> Sweep:
    """Solve a batch on the pool, with a task for each leg of the `tour` if there is one."""
    jobs, first, inverse = _cut(batch, bounds, tour, states_per_task(network))
    ended: list[int] = []

    def done(index: int) -> None:
        ended.append(len(jobs[index][0]))
        if progress is not None:
            progress(sum(ended), len(first))

    return join(pool.map(solve_batch, [(*job, peaks) for job in jobs], done)).spread(first, inverse)


def _cut(
    batch: Batch, bounds: Divisible | None, tour: Sequence[Ints] | None, size: int
) -> tuple[list[tuple[Batch, Divisible | None]], Ints, Ints]:
    """Cut a batch's distinct states into tasks. Return those, and what `Sweep.spread` needs."""
    distinct, first, inverse = batch.distinct(tour)
    starts = list(range(0, len(first), size)) if tour is None else [int(inverse[leg[0]]) for leg in tour]
    parts = [slice(*ends) for ends in zip(starts, [*starts[1:], len(first)], strict=True)]
    return [(distinct.take(part), bounds and bounds.take(first[part])) for part in parts], first, inverse


def distinct_rows(table: Floats) -> tuple[Ints, Ints]:
    """Return the first of each distinct row, and for every row its place among those."""
    order = np.lexsort(table.T[::-1])
    ordered = table[order]
    starts = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    inverse = np.empty(len(table), dtype=np.int64)
    inverse[order] = np.cumsum(starts) - 1
    return order[starts], inverse
