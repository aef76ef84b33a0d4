"""Solving hours in order, with taps, capacitors and storage carried from each to the next.

Each function is a task. `begin` starts a run, and the others build on the state that it leaves.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Complexes, Floats, Ints
from dgsim.engine.devices import Hookup
from dgsim.engine.feeder import Conditions, Feeder
from dgsim.engine.figures import Sweep
from dgsim.engine.network import Solutions
from dgsim.engine.recorder import Recorder, Watch
from dgsim.engine.status import SOLVED
from dgsim.engine.storage import OwnStorage, Store
from dgsim.engine.sweep import Batch

Commands = Mapping[str, float]  # kW for some of the model's own storage
_NONE: Commands = {}


class Reading(NamedTuple):
    """One solution. Unless `status` is SOLVED, the figures are NaN."""

    status: int
    loss_kw: float
    source_kw: float
    solution: Solutions
    storage: tuple[list[float], list[float]] = ([], [])  # the kW and kWh of the model's own, once an hour is kept


class Log(NamedTuple):
    """The hours of a run."""

    sweep: Sweep
    operations: Ints  # (hours, 2): tap steps and capacitor steps since the hour before


class _Run:
    def __init__(self, feeder: Feeder, bounds: Watch | None, hours: Floats) -> None:
        self.recorder = Recorder(feeder, bounds, hours)
        self.position = feeder.controls.position()
        self.charge = [storage.puSOC() for storage in feeder.dss.Storages]
        self.operations: list[tuple[int, int]] = []
        self.own = OwnStorage(feeder.dss)
        self.disturbed = self._begun = False

    def start(self, feeder: Feeder) -> Complexes | None:
        """Return the run's last voltages, which are the best start for its next solve."""
        start, self._begun = feeder.last_volts if self._begun else None, True
        return start


def begin(feeder: Feeder, hookups: Sequence[Hookup], bounds: Watch | None, hours: Floats) -> None:
    """Start from the state that the script leaves."""
    feeder.install(hookups)
    feeder.rewind()
    feeder.cache["run"] = _Run(feeder, bounds, hours)


def storage_buses(feeder: Feeder) -> list[str]:
    """Return the buses of the model's storage."""
    return [store.bus for store in OwnStorage(feeder.dss).stores]


def own_storage(feeder: Feeder) -> tuple[list[Store], list[float]]:
    """Return the model's storage, and the kWh in each."""
    own: OwnStorage = feeder.cache["run"].own
    return own.stores, own.stored_kwh()


def attempt(feeder: Feeder, conditions: Conditions, power: Sequence[complex], storage: Commands = _NONE) -> Reading:
    """Solve an hour without keeping it."""
    run = _settled(feeder)
    run.disturbed = True
    _command(feeder, run, storage, keep=False)
    return _read(feeder, feeder.solve_on(conditions, power, near=run.start(feeder)))


def commit(feeder: Feeder, conditions: Conditions, power: Sequence[complex], storage: Commands = _NONE) -> Reading:
    """Solve an hour and move on."""
    run = _settled(feeder)
    _command(feeder, run, storage, keep=True)
    reading = _read(feeder, _advance(feeder, conditions, power, any(storage.values())))
    return reading._replace(storage=(run.own.delivered_kw(), run.own.stored_kwh())) if run.own.stores else reading


def _command(feeder: Feeder, run: _Run, storage: Commands, keep: bool) -> None:
    if storage:
        feeder.mark()
    if run.own.stores:
        run.own.command(storage, keep)


def end(feeder: Feeder) -> Log:
    """Return the hours committed."""
    run: _Run = feeder.cache.pop("run")
    return Log(run.recorder.finish(), np.array(run.operations, dtype=np.int64).reshape(-1, 2))


def run_through(feeder: Feeder, batch: Batch, bounds: Watch | None) -> Log:
    """Solve a batch as successive hours."""
    begin(feeder, batch.hookups, bounds, batch.weights)
    for conditions, power in zip(batch.conditions.tolist(), batch.power.tolist(), strict=True):
        _advance(feeder, Conditions(*conditions), power)
    return end(feeder)


def storage_drawn_down(feeder: Feeder, batch: Batch) -> dict[str, float]:
    """Return the kWh by which each of the model's storage ends some hours lower than it began them, if it does."""
    begin(feeder, (), None, batch.weights)
    stores, before = own_storage(feeder)
    for conditions in batch.conditions.tolist():
        _advance(feeder, Conditions(*conditions), ())
    after = own_storage(feeder)[1]
    end(feeder)
    drawn = zip(stores, before, after, strict=True)
    return {store.element: was - now for store, was, now in drawn if was - now > 0.02 * store.kwh}


def _settled(feeder: Feeder) -> _Run:
    """Undo whatever was tried, or failed, since the last committed hour."""
    run: _Run = feeder.cache["run"]
    if run.disturbed:
        run.own.undo()
        feeder.return_to(run.position)
        for storage, charge in zip(feeder.dss.Storages, run.charge, strict=True) if run.charge else ():
            if storage.puSOC() != charge:
                storage.puSOC(charge)
        run.disturbed = False
    return run


def _advance(feeder: Feeder, conditions: Conditions, power: Sequence[complex], commanded: bool = False) -> int:
    run = _settled(feeder)
    status = feeder.solve_on(conditions, power, advance=True, near=run.start(feeder))
    run.recorder.add(status, idle=not any(power) and not commanded, follows=bool(run.operations))
    run.disturbed = status != SOLVED
    moves = (0, 0)
    if status == SOLVED:
        position = run.recorder.position
        if (
            run.operations and position is not run.position
        ):  # the first hour only settles from where the script left the controls
            moves = feeder.controls.operations(run.position, position)
        run.position = position
        if run.charge:
            run.charge = [storage.puSOC() for storage in feeder.dss.Storages]
    run.operations.append(moves)
    return status


def _read(feeder: Feeder, status: int) -> Reading:
    network = feeder.network
    if status != SOLVED:
        nothing = network.volts * np.nan, np.full(network.points, np.nan), np.full(len(network.rated), np.nan)
        return Reading(status, np.nan, np.nan, Solutions(*nothing))
    loss_kw, _, source_kw = feeder.totals()
    return Reading(status, loss_kw, source_kw, feeder.solution())
