"""Solving many states, and keeping a few figures of each and the worst of every constraint."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from dgsim.arrays import Bools, Complexes, Floats, Ints
from dgsim.engine.devices import Hookup
from dgsim.engine.feeder import SOLVED, Conditions, Feeder
from dgsim.engine.network import Network, Solutions

if TYPE_CHECKING:
    from dgsim.engine.workers.pool import Pool

# The columns of Sweep.figures. An objective weighs the first four.
LOSS_KW, LOSS_KVAR, DROP_SQUARED, SOURCE_KW, VMIN, VMAX, LOADING, EXCESS = range(8)
METRICS = 4
_TASK_NODES = 60_000


@dataclass(frozen=True)
class Batch:
    """States to solve with some elements installed."""

    hookups: tuple[Hookup, ...]
    conditions: Floats  # (states, 3), as in Conditions
    power: Complexes  # (states, hookups): kW + j kvar

    def __len__(self) -> int:
        return len(self.conditions)

    def take(self, states: Ints | slice) -> Batch:
        """Return some of the states."""
        return Batch(self.hookups, self.conditions[states], self.power[states])

    def distinct(self) -> tuple[Ints, Ints]:
        """Return the first of each group of states that the engine cannot tell apart, and each state's group."""
        return distinct_rows(
            np.column_stack([np.nan_to_num(self.conditions, nan=-1), self.power.real, self.power.imag])
        )


@dataclass(frozen=True)
class Sweep:
    """What solving some states showed. Figures are NaN for a state that was not solved."""

    status: Ints
    figures: Floats  # (states, 8)
    worst_constraint: Ints  # the constraint nearest to its bound, or furthest past it, in each state
    peak: Floats  # each constraint's highest value
    peak_state: Ints

    @property
    def solved(self) -> Bools:
        """Which states were solved."""
        return self.status == SOLVED  # type: ignore[no-any-return]

    def first(self, count: int) -> Sweep:
        """Return the figures of the first states alone."""
        head = slice(count)
        return replace(
            self, status=self.status[head], figures=self.figures[head], worst_constraint=self.worst_constraint[head]
        )

    def spread(self, first: Ints, inverse: Ints) -> Sweep:
        """Turn a sweep of a batch's distinct states into one of them all."""
        return Sweep(
            self.status[inverse],
            self.figures[inverse],
            self.worst_constraint[inverse],
            self.peak,
            first[self.peak_state],
        )


class Watch(Protocol):
    """The constraints on a feeder, as the engine needs them: values, each with an upper bound."""

    @property
    def upper(self) -> Floats:
        """Each constraint's bound."""

    @property
    def weights(self) -> Floats:
        """What makes the constraints' excesses comparable."""

    def values(self, network: Network, solutions: Solutions) -> Floats:
        """Return each constraint's value in some solutions."""


class Recorder:
    """Collects solutions as they are made."""

    def __init__(self, feeder: Feeder, bounds: Watch | None) -> None:
        self._feeder = feeder
        self._bounds = bounds
        self._parts: list[Sweep] = []
        self._size = max(1, _TASK_NODES // feeder.network.nodes)
        self._status: list[int] = []
        self._solutions: list[tuple[Complexes, Floats, tuple[float, float, float]]] = []

    def add(self, status: int) -> None:
        """Note the solution that the engine now holds."""
        feeder = self._feeder
        self._status.append(status)
        if status == SOLVED:
            self._solutions.append((feeder.volts().copy(), feeder.loading(), feeder.totals()))
        if len(self._status) >= self._size:
            self._parts = [join([*self._parts, self._digest()])]

    def finish(self) -> Sweep:
        """Return all that was noted."""
        return join([*self._parts, self._digest()])

    def _digest(self) -> Sweep:
        network = self._feeder.network
        status = np.array(self._status, dtype=np.int64)
        solved = np.flatnonzero(status == SOLVED)
        figures = np.full((len(status), 8), np.nan)
        worst_constraint = np.zeros(len(status), dtype=np.int64)
        peak = np.full(0 if self._bounds is None else len(self._bounds.upper), -np.inf)
        peak_state = np.zeros(len(peak), dtype=np.int64)
        if len(solved):
            volts, loading, totals = (np.array(part) for part in zip(*self._solutions, strict=True))
            pu = network.voltages_pu(volts)
            drop = pu[:, network.drop_ends[:, 0]] - pu[:, network.drop_ends[:, 1]]
            excess = np.zeros(len(solved))
            if self._bounds is not None:
                values = self._bounds.values(network, Solutions(volts, pu, loading))
                peak, peak_state = values.max(axis=0), solved[values.argmax(axis=0)]
                over = (values - self._bounds.upper) * self._bounds.weights
                worst_constraint[solved], excess = over.argmax(axis=1), over.max(axis=1)
            figures[solved] = np.column_stack(
                [totals[:, :2], (drop**2).sum(axis=1), totals[:, 2], pu.min(axis=1), pu.max(axis=1),
                 loading.max(axis=1, initial=0), excess]
            )  # fmt: skip
        self._status, self._solutions = [], []
        return Sweep(status, figures, worst_constraint, peak, peak_state)


def join(parts: Sequence[Sweep]) -> Sweep:
    """Return sweeps of successive states as one."""
    if len(parts) == 1:
        return parts[0]
    peak, peak_state, offset = parts[0].peak, parts[0].peak_state, len(parts[0].status)
    for part in parts[1:]:
        higher = part.peak > peak
        peak, peak_state = (
            np.where(higher, part.peak, peak),
            np.where(higher, part.peak_state + offset, peak_state),
        )
        offset += len(part.status)
    return Sweep(
        np.concatenate([part.status for part in parts]),
        np.concatenate([part.figures for part in parts]),
        np.concatenate([part.worst_constraint for part in parts]),
        peak,
        peak_state,
    )


def solve_batch(feeder: Feeder, batch: Batch, bounds: Watch | None, peaks: bool) -> Sweep:
    """Solve each state from the script's control state. Without `peaks`, none are kept. This is a task."""
    feeder.install(batch.hookups)
    recorder = Recorder(feeder, bounds)
    for conditions, power in zip(batch.conditions.tolist(), batch.power.tolist(), strict=True):
        recorder.add(feeder.solve(Conditions(*conditions), power))
    solved = recorder.finish()
    return solved if peaks else replace(solved, peak=solved.peak[:0], peak_state=solved.peak_state[:0])


def solve_batches(feeder: Feeder, batches: Sequence[Batch], bounds: Watch) -> list[Sweep]:
    """Solve several plans' batches, without their peaks. This is a task."""
    found = []
    for batch in batches:
        first, inverse = batch.distinct()
        found.append(solve_batch(feeder, batch.take(first), bounds, False).spread(first, inverse))
    return found


def solve_effort(network: Network) -> int:
    """Return the rough cost of one power flow, in units of about a microsecond."""
    return 60 + network.nodes * (8 if network.steps else 1) + network.reload_effort


def states_per_task(network: Network) -> int:
    """Return how many states make a task. It must not depend on the workers, or the figures could."""
    return max(3, 2 * _TASK_NODES // solve_effort(network))


def sweep(
    pool: Pool,
    network: Network,
    batch: Batch,
    bounds: Watch | None,
    progress: Callable[[int, int], None] | None = None,
    *,
    peaks: bool = True,
) -> Sweep:
    """Solve a batch on the pool. States that are the same to the engine are solved once."""
    first, inverse = batch.distinct()
    size = states_per_task(network)
    jobs = [(batch.take(first[i : i + size]), bounds, peaks) for i in range(0, len(first), size)]
    ended: list[int] = []

    def done(index: int) -> None:
        ended.append(index)
        if progress is not None:
            progress(min(len(ended) * size, len(first)), len(first))

    parts: list[Sweep] = []
    for part in pool.map(solve_batch, jobs, done):
        parts.append(part)
        if len(parts) > 32:  # each part holds a value per constraint
            parts = [join(parts)]
    return join(parts).spread(first, inverse)


def distinct_rows(table: Floats) -> tuple[Ints, Ints]:
    """Return the first of each distinct row, and for every row its place among those."""
    order = np.lexsort(table.T[::-1])
    ordered = table[order]
    starts = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    inverse = np.empty(len(table), dtype=np.int64)
    inverse[order] = np.cumsum(starts) - 1
    return order[starts], inverse
