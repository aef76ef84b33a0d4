"""Python in the loop: each hour as a controller sees it, and running the hours under one."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.constraints.limits import HighVoltage, Loading, LowVoltage
from dgsim.assess.operation.running import Operation, OwnLog, Run, Settled, Stretch
from dgsim.assess.operation.setpoints import Charge, Measurement, Setpoints
from dgsim.engine import hours
from dgsim.engine.feeder import Feeder
from dgsim.engine.network import Network
from dgsim.engine.status import failure
from dgsim.errors import EngineError, InputError

Controller = Callable[["Step"], Setpoints | None]


class Step:
    """One hour, as a controller sees it. Mappings are by plan element, such as "Generator.pv_14".

    Attributes
    ----------
    year, hour, hour_of_day : int
        The year from 1, and the hour of the year and of the day from 0.
    load : float
        The load, as a share of the model's.
    price : float
        The price per kWh before escalation, or NaN without one.
    available_kw, rated_kw, units, bus : dict
        What each plant can give in this hour within any export limit, its nameplate kW, its units and its bus.
    storage : dict
        For each battery of the plan and each Storage of the model: its `bus`, `rated_kw`, `rated_kwh`, `stored_kwh`,
        and the `most_charge_kw` and `most_discharge_kw` that it can keep up for this hour.
    vmin_pu, vmax_pu, max_loading : array
        The hour's bounds on each voltage in pu, and on each current over its rating.
    previous : Measurement or None
        The last hour as it was committed, or None in a year's first hour.
    """

    def __init__(self, run: Run, index: int, previous: Measurement | None) -> None:
        stretch = run.stretch
        self._run, self._index = run, index
        self.year: int = stretch.year
        self.hour: int = stretch.first_hour + index
        self.hour_of_day: int = self.hour % 24
        self.load: float = float(stretch.load[index])
        self.price: float = float(stretch.price[index])
        self.previous = previous
        offers = zip(stretch.machines, stretch.available_kw[index].tolist(), strict=True)
        machines = [machine for machine in stretch.machines if not machine.kwh]
        self.available_kw: dict[str, float] = {machine.element: kw for machine, kw in offers if not machine.kwh}
        self.storage: dict[str, Charge] = {name: run.charge(name) for name in run.stores}
        self.rated_kw: dict[str, float] = {m.element: m.kw for m in machines}
        self.units: dict[str, int] = {m.element: m.units for m in machines}
        self.bus: dict[str, str] = {m.element: m.bus for m in machines}
        self._bounds = bounds = stretch.bounds
        self._upper, upper = bounds.upper(index), bounds.upper(index)  # the controller may change its own
        self.vmin_pu: Floats = -upper[bounds.block(LowVoltage)]
        self.vmax_pu: Floats = upper[bounds.block(HighVoltage)]
        self.max_loading: Floats = upper[bounds.block(Loading)]

    @cached_property
    def measured(self) -> Measurement:
        """The feeder in this hour if every plant gives all that it can. It is solved when first read."""
        return self.trial({})

    def trial(self, setpoints: Setpoints | None) -> Measurement:
        """Solve this hour with some setpoints, without committing to them."""
        return self._run.solve(hours.attempt, self._index, self._run.settle(self._index, setpoints))

    def ahead(self, count: int) -> Step:
        """Return a later hour of the same day, to try from the controls' present state."""
        if not 0 <= count < 24 - self.hour_of_day:
            raise InputError(f"ahead({count}) lies outside this day, which has {23 - self.hour_of_day} more hours.")
        return Step(self._run, self._index + count, self.previous)


def smooth_excess(step: Step, found: Measurement) -> Floats:
    """Return how far past each of an hour's bounds a solution is, in a form that a quadratic fits."""
    return step._bounds.smooth_excess(found._values, step._upper)


def operate(
    call: Callable[..., Any],
    network: Network,
    stretch: Stretch,
    controller: Controller,
    tick: Callable[[], None] | None = None,
    *,
    must_solve: bool = False,
) -> Operation:
    """Run a stretch under a controller. `call(task, *args)` reaches the engine.

    With `must_solve`, setpoints that OpenDSS cannot solve are the controller's failure.
    """
    run = Run(call, network, stretch)
    stored: list[list[float]] = []
    commanded = False
    powers: list[list[complex]] = []
    running: list[list[float]] = []
    previous, stopped = None, None
    for index in range(len(stretch.load)):
        try:
            settled = run.settle(index, controller(Step(run, index, previous)))
        except EngineError:
            raise
        except Exception as error:
            stopped = error
            break
        previous = run.solve(hours.commit, index, settled)
        powers.append(settled.power)
        running.append(settled.units)
        stored.append([run.stored_kwh[element] for element in run.elements])
        commanded |= bool(settled.own)
        if must_solve and not previous.converged:
            cause = failure(network, run.status).cause
            if not run.solve(hours.attempt, index, Settled([0j] * len(settled.power), [], {})).converged:
                continue  # the feeder fails in this hour with no plan at all
            stopped = InputError(f"with its setpoints {cause}.")
            break
        if tick is not None:
            tick()
    shape = len(powers), len(stretch.machines)
    own = np.reshape(run.own_rows, (len(powers), 2, len(run.own_elements)))
    return Operation(
        call(hours.end),
        np.array(powers, dtype=np.complex128).reshape(shape),
        np.reshape(running, shape),
        stopped,
        np.reshape(stored, shape),
        OwnLog(run.own_elements, commanded, *own.transpose(1, 0, 2)) if run.own_elements else None,
    )


def operate_in_engine(feeder: Feeder, stretch: Stretch, controller: Controller) -> Operation:
    """Run a stretch under a built-in controller, with no round trips. This is a task."""
    operation = operate(lambda task, *args: task(feeder, *args), feeder.network, stretch, controller)
    if operation.failure is not None:
        raise operation.failure
    return operation
