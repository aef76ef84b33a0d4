"""Judging solutions beside the engine as they are made, so that only a little of each has to travel."""

from __future__ import annotations

from typing import NamedTuple, Protocol, Self

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.engine.feeder import Feeder
from dgsim.engine.figures import FIGURES, ByState, Joiner, Sweep, Worst
from dgsim.engine.flows import Flows
from dgsim.engine.network import Network, Solutions
from dgsim.engine.positions import pack
from dgsim.engine.shunts import Shunts
from dgsim.engine.status import SOLVED
from dgsim.schema import LIMIT_TOLERANCE

_BLOCK_NODES = 60_000  # solutions are judged in blocks of about this many voltages


class Excess(NamedTuple):
    """How far past its bound each constraint is in some solutions; negative is inside."""

    outside: Floats  # of the limits as written
    caused: Floats  # of the bounds that forgive what is not the plan's doing
    decisive: Floats  # whichever of those the study goes by, after any margin of a search's


class Watch(Protocol):
    """The constraints on a feeder in some states, as the engine needs them."""

    @property
    def weights(self) -> Floats:
        """What makes the constraints' excesses comparable."""

    @property
    def reach(self) -> Floats | None:
        """If given, every value that comes this near its limit is kept."""

    def values(self, network: Network, solutions: Solutions) -> Floats:
        """Return each constraint's value in some solutions."""

    def excess(self, values: Floats, states: Ints, idle: Bools) -> Excess:
        """Judge the values of some states, in which the plan may be idle."""


class Divisible(Watch, Protocol):
    """Constraints that can be cut into tasks."""

    def take(self, states: Ints | slice) -> Self:
        """Return the constraints in some of the states."""


class Recorder:
    """Collects the solutions of states that stand for `hours`. Without `peaks`, nothing is kept by constraint."""

    def __init__(self, feeder: Feeder, bounds: Watch | None, hours: Floats, peaks: bool = True) -> None:
        self._feeder, self._bounds, self._hours, self._peaks = feeder, bounds, hours, peaks
        self._joiner, self._done = Joiner(), 0
        self._size = max(1, _BLOCK_NODES // feeder.network.nodes)
        self._status: list[int] = []
        self._positions: list[list[float]] = []
        self._steered = len(feeder.plants.hookups) if feeder.plants.steering else 0
        self._delivered: list[list[complex]] = []
        self._flows = Flows.of(feeder)
        self._volts = np.empty((min(self._size, len(hours)), len(feeder.network.volts)), dtype=np.complex128)
        self._currents: list[Floats] = []
        self._solved: list[tuple[float, bool]] = []  # the source's kW, and whether the plan was idle
        self.position = feeder.controls.start  # after the last state that had a solution
        self._packed = pack(self.position)

    def add(self, status: int, idle: bool, follows: bool) -> None:
        """Note the solution that the engine now holds. If it `follows`, its controls started at `position`."""
        feeder = self._feeder
        self._status.append(status)
        if status == SOLVED:
            self._volts[len(self._solved)] = feeder.last_volts
            self._currents += self._flows.read()
            self._solved.append((feeder.source_kw(), idle))
            if feeder.controls.steps and (feeder.acted or not follows):
                self.position = feeder.controls.position()
                self._packed = pack(self.position)
        self._positions.append(self._packed)
        if self._steered:
            self._delivered.append(feeder.plants.power)
        if len(self._status) >= self._size:
            self._judge()

    def finish(self) -> Sweep:
        """Return all that was noted."""
        if self._status or not self._done:
            self._judge()
        return self._joiner.finish()

    def _judge(self) -> None:
        network, bounds = self._feeder.network, self._bounds
        status = np.array(self._status, dtype=np.int64)
        solved = np.flatnonzero(status == SOLVED)
        figures = np.full((len(status), FIGURES), np.nan)
        worst_constraint = np.zeros(len(status), dtype=np.int64)
        count = len(bounds.weights) if bounds is not None and self._peaks else 0
        outside = caused = Worst(
            np.full(count, -np.inf), np.full(count, -np.inf), np.zeros(count, np.int64), np.zeros(count)
        )
        near = None
        if bounds is not None and bounds.reach is not None:
            near = ByState(np.zeros(0, np.int64), np.arange(len(status)), np.zeros((len(status), 0), np.float32))
        if len(solved):
            volts, (source_kw, idle) = self._volts[: len(solved)], map(np.array, zip(*self._solved, strict=True))
            loss, loading = self._flows.of_block(volts, self._currents)
            pu = network.voltages_pu(volts)
            drop = pu[:, network.drop_ends[:, 0]] - pu[:, network.drop_ends[:, 1]]
            furthest = past_written = np.zeros(len(solved))
            if bounds is not None:
                values, weights = bounds.values(network, Solutions(volts, pu, loading)), bounds.weights
                excess = bounds.excess(values, self._done + solved, idle)
                weighted = excess.decisive * weights
                worst_constraint[solved], furthest = weighted.argmax(axis=1), weighted.max(axis=1)
                past_written = excess.outside.max(axis=1)
                if count:
                    hours = self._hours[self._done + solved]
                    outside = _worst(values.argmax(axis=0), values, excess.outside, solved, hours)
                    caused = _worst(excess.caused.argmax(axis=0), values, excess.caused, solved, hours)
                if bounds.reach is not None:
                    close = excess.outside > -bounds.reach
                    columns = np.flatnonzero(close.any(axis=0))
                    table = np.full((len(status), len(columns)), -np.inf, dtype=np.float32)
                    table[solved] = np.where(close[:, columns], excess.outside[:, columns], -np.inf)
                    near = ByState(columns, np.arange(len(status)), table)
            series_kvar = loss.imag - Shunts.of(self._feeder).kvar(volts)
            figures[solved] = np.column_stack(
                [loss.real, series_kvar, (drop**2).sum(axis=1), source_kw, pu.min(axis=1), pu.max(axis=1),
                 loading.max(axis=1, initial=0), furthest, past_written, loss.imag]
            )  # fmt: skip
        positions = np.array(self._positions).reshape(len(status), len(self._packed))
        delivered = np.array(self._delivered, dtype=np.complex128).reshape(len(status), self._steered)
        self._joiner.add(Sweep(status, figures, worst_constraint, positions, delivered, outside, caused, near))
        self._done += len(status)
        self._status, self._positions, self._currents, self._solved, self._delivered = [], [], [], [], []


def _worst(rows: Ints, values: Floats, excess: Floats, states: Ints, hours: Floats) -> Worst:
    each = np.arange(len(rows))
    worst, spent = excess[rows, each], np.zeros(len(rows))
    past = np.flatnonzero(worst > LIMIT_TOLERANCE)
    spent[past] = hours @ (excess[:, past] > LIMIT_TOLERANCE)
    return Worst(worst, values[rows, each], states[rows], spent)
