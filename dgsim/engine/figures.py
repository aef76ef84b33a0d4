"""What is kept of many solutions: a few figures of each state, and the worst of each constraint."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dgsim.arrays import Bools, Complexes, Floats, Ints
from dgsim.engine.status import SOLVED

# The columns of Sweep.figures. An objective weighs the first four. LOSS_KVAR is the series loss alone; CIRCUIT_KVAR
# is OpenDSS's total, with line charging. EXCESS is past the nearest bound, and OUTSIDE past the limits as written.
LOSS_KW, LOSS_KVAR, DROP_SQUARED, SOURCE_KW, VMIN, VMAX, LOADING, EXCESS, OUTSIDE, CIRCUIT_KVAR = range(10)
METRICS, FIGURES = 4, 10


class ByState(NamedTuple):
    """A value for some constraints in each state. Most constraints never come near a limit, and have no column."""

    columns: Ints  # the constraints, rising
    rows: Ints  # each state's row of `values`; equal states share one
    values: NDArray[np.float32]  # differences from a limit, which are small enough for single precision

    def take(self, states: Ints | slice) -> ByState:
        """Return the table of some states alone."""
        used, rows = np.unique(self.rows[states], return_inverse=True)
        return ByState(self.columns, rows, self.values[used])

    def at(self, states: Ints, constraints: Ints, missing: float) -> Floats:
        """Return the value of each constraint in its own state."""
        found = np.full(len(states), missing)
        listed = np.isin(constraints, self.columns)
        found[listed] = self.values[self.rows[states[listed]], self.columns.searchsorted(constraints[listed])]
        return found

    @classmethod
    def joined(cls, parts: Sequence[ByState]) -> ByState:
        """Return tables of successive states as one, with -inf where a part had no column."""
        columns = np.unique(np.concatenate([part.columns for part in parts]))
        starts = np.cumsum([0, *(len(part.values) for part in parts)])
        values = np.full((starts[-1], len(columns)), -np.inf, dtype=np.float32)
        for part, start in zip(parts, starts, strict=False):
            values[start : start + len(part.values), columns.searchsorted(part.columns)] = part.values
        return cls(
            columns, np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)]), values
        )


class Worst(NamedTuple):
    """For each constraint, the state in which it goes furthest past some bound, or comes nearest."""

    excess: Floats  # -inf if the bound never applied
    value: Floats
    state: Ints
    hours: Floats  # a year, past the bound

    def then(self, later: Worst, offset: int) -> Worst:
        """Return the worst over these states and some later ones, whose numbers start at `offset`."""
        worse = later.excess > self.excess
        return Worst(
            np.where(worse, later.excess, self.excess),
            np.where(worse, later.value, self.value),
            np.where(worse, later.state + offset, self.state),
            self.hours + later.hours,
        )


@dataclass(frozen=True)
class Sweep:
    """What solving some states showed. Figures are NaN for a state that was not solved."""

    status: Ints
    figures: Floats  # (states, FIGURES)
    worst_constraint: Ints  # the one nearest to its bound, or furthest past it, in each state
    positions: Floats  # (states, any): the taps and capacitor steps, as `positions.pack` gives them
    delivered: Complexes  # (states, hookups): kW + j kvar; with no columns unless some inverter follows curves
    outside: Worst  # against the limits as written
    caused: Worst  # against the bounds that forgive what is not the plan's doing
    near: ByState | None = None  # if it was asked for: how far past its limit each constraint is, where it is near

    @property
    def solved(self) -> Bools:
        """Which states were solved."""
        return self.status == SOLVED  # type: ignore[no-any-return]

    @property
    def peak(self) -> Floats:
        """Each constraint's highest value."""
        return self.outside.value

    def first(self, count: int) -> Sweep:
        """Return the figures of the first states alone."""
        return self._take(slice(count))

    def spread(self, first: Ints, inverse: Ints) -> Sweep:
        """Turn a sweep of the states `first` into one of all the states, each of which is like one of those."""
        return replace(
            self._take(inverse),
            outside=self.outside._replace(state=first[self.outside.state]),
            caused=self.caused._replace(state=first[self.caused.state]),
            near=self.near and self.near._replace(rows=self.near.rows[inverse]),
        )

    def _take(self, states: Ints | slice) -> Sweep:
        return replace(
            self,
            status=self.status[states],
            figures=self.figures[states],
            worst_constraint=self.worst_constraint[states],
            positions=self.positions[states],
            delivered=self.delivered[states],
        )


class Joiner:
    """Makes one sweep of those of successive states, holding only one value per constraint meanwhile."""

    def __init__(self) -> None:
        self._by_state: list[tuple[Ints, Floats, Ints, Floats, Complexes]] = []
        self._near: list[ByState] = []
        self._worst: tuple[Worst, Worst] | None = None
        self._count = 0

    def add(self, part: Sweep) -> None:
        """Take the next states."""
        self._by_state.append((part.status, part.figures, part.worst_constraint, part.positions, part.delivered))
        self._near += [part.near] if part.near else []
        if self._worst is None:
            self._worst = part.outside, part.caused
        else:
            self._worst = self._worst[0].then(part.outside, self._count), self._worst[1].then(part.caused, self._count)
        self._count += len(part.status)

    def finish(self) -> Sweep:
        """Return all the states."""
        assert self._worst is not None
        status, figures, worst_constraint, positions, delivered = map(np.concatenate, zip(*self._by_state, strict=True))
        near = ByState.joined(self._near) if self._near else None
        return Sweep(status, figures, worst_constraint, positions, delivered, *self._worst, near)


def join(parts: Iterable[Sweep]) -> Sweep:
    """Return sweeps of successive states as one."""
    joiner = Joiner()
    for part in parts:
        joiner.add(part)
    return joiner.finish()
