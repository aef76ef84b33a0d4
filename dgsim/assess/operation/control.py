"""Python in the loop: what a controller sees each hour, and what it may answer."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dgsim.arrays import Complexes, Floats
from dgsim.assess.constraints.bounds import TOLERANCE, Bounds
from dgsim.assess.constraints.limits import HighVoltage, Loading, LowVoltage
from dgsim.engine import hours
from dgsim.engine.devices import Device, Hookup
from dgsim.engine.feeder import FAILURES, SOLVED, Conditions, Feeder
from dgsim.engine.hours import Log, Reading
from dgsim.engine.inverter import Inverter
from dgsim.engine.network import Network
from dgsim.engine.storage import Store
from dgsim.errors import EngineError, InputError, suggest


@dataclass(frozen=True)
class Setting:
    """What one plant is to do for an hour, as a controller answers. A value that is left out keeps its default.

    Parameters
    ----------
    kw : float, optional
        The kW to deliver, from zero to what is available. The default is all that its running units can give.
        For storage, a negative value charges, and the default is to stand idle.
    kvar : float, optional
        The kvar to supply; a negative value absorbs. The default follows the resource's power factor.
    units : int, optional
        How many of its units run. The default is all.
    """

    kw: float | None = None
    kvar: float | None = None
    units: int | None = None


Setpoints = Mapping[str, Setting | float | tuple[float, float] | Mapping[str, float]]
Controller = Callable[["Step"], Setpoints | None]


class Machine(NamedTuple):
    """A plant, as a controller sees it."""

    element: str
    bus: str
    hookup: int
    kw: float
    units: int
    device: Device
    kwh: float = 0.0

    @property
    def store(self) -> Store:
        """It as storage, if it is a battery."""
        return Store(self.element, self.bus, self.kw, self.kwh, *[math.sqrt(self.device.round_trip)] * 2)


@dataclass(frozen=True)
class Stretch:
    """Successive hours of one year, which start from the control state that the script leaves."""

    year: int
    first_hour: int
    hookups: tuple[Hookup, ...]
    machines: tuple[Machine, ...]
    conditions: Floats
    load: Floats
    price: Floats
    available_kw: Floats  # (hours, machines); for a battery, what it gives unless it is told otherwise
    hours: Floats  # of the mean year, that each stands for
    bounds: Bounds


class OwnLog(NamedTuple):
    """What the model's own storage did, as (hours, elements)."""

    elements: list[str]
    commanded: bool
    kw: Floats
    kwh: Floats

    @classmethod
    def joined(cls, parts: Sequence[OwnLog]) -> OwnLog:
        """Return those of successive stretches as one."""
        return cls(parts[0].elements, True, *(np.concatenate([part[i] for part in parts]) for i in (2, 3)))


class Charge(NamedTuple):
    """A battery at the start of an hour, as a controller sees it."""

    bus: str
    rated_kw: float
    rated_kwh: float
    stored_kwh: float
    most_charge_kw: float  # that it can take for the whole hour
    most_discharge_kw: float


class Operation(NamedTuple):
    """What was done in a stretch, up to the hour that failed if one did."""

    log: Log
    power: Complexes  # (hours, machines)
    units: Floats
    failure: Exception | None
    stored_kwh: Floats | None = None  # at each hour's end
    own: OwnLog | None = None


@dataclass(frozen=True)
class Measurement:
    """One OpenDSS solution of an hour, as a controller sees it.

    Attributes
    ----------
    converged : bool
        Whether OpenDSS found a solution. If it did not, the figures are NaN.
    loss_kw, source_kw : float
        The feeder's loss, and what the source supplies, in kW.
    voltages_pu : array
        Every watched voltage in pu, in the order of `Step.vmin_pu`. `vmin_pu` and `vmax_pu` are its extremes.
    loadings : array
        Each rated line's and transformer's current over its normal rating, in the order of `Step.max_loading`.
    within_limits : bool
        Whether it keeps the hour's limits on voltage and loading.
    """

    converged: bool
    loss_kw: float
    source_kw: float
    voltages_pu: Floats
    loadings: Floats
    within_limits: bool
    _network: Network = field(repr=False)
    _values: Floats = field(repr=False, default_factory=lambda: np.zeros(0))  # of every constraint

    @property
    def vmin_pu(self) -> float:
        """The lowest voltage on the feeder."""
        return float(self.voltages_pu.min())

    @property
    def vmax_pu(self) -> float:
        """The highest voltage on the feeder."""
        return float(self.voltages_pu.max())

    @property
    def max_loading(self) -> float:
        """The highest current, over its normal rating."""
        return float(self.loadings.max(initial=0))

    def voltage_pu(self, bus: str) -> Floats:
        """Return a bus's voltage on each of its phases, or on those named, as in "14.2"."""
        network = self._network
        site = network.connect(str(bus))
        points = np.flatnonzero(network.point_bus == network.bus_index[site.bus])
        named = [p for p in points if set(map(int, network.point_phase[p].split("."))) <= set(site.nodes)]
        return self.voltages_pu[named]

    def loading(self, element: str) -> float:
        """Return the loading of a line or transformer, such as "Line.L1"."""
        names = [self._network.branches[i].name.lower() for i in self._network.rated]
        if element.lower() not in names:
            raise InputError(f'"{element}" is no rated line or transformer.{suggest(element, names)}')
        return float(self.loadings[names.index(element.lower())])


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

    def __init__(self, run: _Run, index: int, previous: Measurement | None) -> None:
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


class _Settled(NamedTuple):
    power: list[complex]  # of each machine
    units: list[float]
    own: dict[str, float]  # the kW of those of the model's Storage that were commanded


class _Run:
    """A plan's batteries start each year empty, so that no energy comes free."""

    def __init__(self, call: Callable[..., Any], network: Network, stretch: Stretch) -> None:
        self.call, self.network, self.stretch = call, network, stretch
        call(hours.begin, stretch.hookups, stretch.bounds, stretch.hours)
        own, own_kwh = call(hours.own_storage) if "Storage" in network.counts else ([], [])
        self.elements = [machine.element for machine in stretch.machines]
        self.own_elements: list[str] = [store.element for store in own]
        self.stores = {store.element: store for store in (*(m.store for m in stretch.machines if m.kwh), *own)}
        self.stored_kwh = dict.fromkeys(self.elements, 0.0) | dict(zip(self.own_elements, own_kwh, strict=True))
        self.own_rows: list[tuple[list[float], list[float]]] = []
        self._named = {
            name: element for element in (*self.own_elements, *self.elements) for name in _spellings(element)
        }

    def charge(self, element: str) -> Charge:
        store, kwh = self.stores[element], self.stored_kwh[element]
        return Charge(store.bus, store.kw, store.kwh, kwh, store.most_charge_kw(kwh), store.most_discharge_kw(kwh))

    def settle(self, index: int, setpoints: object) -> _Settled:
        """Return what some setpoints come to, or raise InputError for the impossible."""
        machines, available = self.stretch.machines, self.stretch.available_kw[index].tolist()
        power = [complex(kw, kw * m.device.kvar_per_kw) for m, kw in zip(machines, available, strict=True)]
        found = _Settled(power, [float(m.units) for m in machines], {})
        if setpoints is not None and not hasattr(setpoints, "items"):
            raise InputError(f"it returned {setpoints!r:.80}. Return a mapping from plan element to setting.")
        for name, value in setpoints.items() if setpoints is not None else ():
            element = self._named.get(str(name).lower())
            if element is None:
                known = ", ".join([*self.elements, *self.own_elements])
                raise InputError(f'"{name}" is not in the plan, whose elements are {known}.')
            setting = _as_setting(value, name)
            if element not in self.elements:
                found.own[element] = _obey_storage(element, self.charge(element), setting)
            elif machines[place := self.elements.index(element)].kwh:
                power[place] = _obey_storage(element, self.charge(element), setting)
            else:
                power[place], found.units[place] = _obey(machines[place], available[place], setting)
        return found

    def solve(self, task: Callable[..., Reading], index: int, settled: _Settled) -> Measurement:
        at_hookups = [0j] * len(self.stretch.hookups)
        for machine, output in zip(self.stretch.machines, settled.power, strict=True):
            at_hookups[machine.hookup] += output
        conditions = Conditions(*self.stretch.conditions[index].tolist())
        status, loss_kw, source_kw, solution, own = self.call(task, conditions, at_hookups, settled.own)
        if task is hours.commit:
            self._keep(settled.power, own)
        values = self.stretch.bounds.values(self.network, solution)
        idle = not any(settled.power) and not any(settled.own.values())
        excess = self.stretch.bounds.excess(values[None], np.array([index]), np.array([idle]))
        within = status == SOLVED and bool(excess.decisive.max() <= TOLERANCE)
        return Measurement(
            status == SOLVED, loss_kw, source_kw, solution.pu, solution.loading, within, self.network, values
        )

    def _keep(self, power: list[complex], own: tuple[list[float], list[float]]) -> None:
        self.own_rows.append(own)
        self.stored_kwh |= zip(self.own_elements, own[1], strict=True)
        for element, output in zip(self.elements, power, strict=True):
            if (store := self.stores.get(element)) is not None:
                drawn = output.real / store.discharging if output.real > 0 else output.real * store.charging
                self.stored_kwh[element] = min(max(self.stored_kwh[element] - drawn, 0.0), store.kwh)


def smooth_excess(step: Step, found: Measurement) -> Floats:
    """Return how far past each of an hour's bounds a solution is, in a form that a quadratic fits."""
    return step._bounds.smooth_excess(found._values, step._upper)


def _spellings(element: str) -> tuple[str, str]:
    return element.lower(), element.lower().partition(".")[2]


def _as_setting(value: object, name: object) -> Setting:
    if isinstance(value, Mapping) and set(value) <= {"kw", "kvar", "units"}:
        value = Setting(**value)
    elif isinstance(value, tuple | list) and len(value) == 2:
        value = Setting(*value)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        value = Setting(float(value))
    if not isinstance(value, Setting) or not all(
        part is None or (isinstance(part, numbers.Real) and math.isfinite(part))
        for part in (value.kw, value.kvar, value.units)
    ):
        raise InputError(f"{name} was set to {value!r:.80}. Give finite kW, (kW, kvar), or a dgsim.Setting.")
    return value


def _obey_storage(element: str, charge: Charge, setting: Setting) -> float:
    if setting.kvar or setting.units is not None:
        raise InputError(f"{element} is storage, so only its kW can be set.")
    kw, least, most = setting.kw or 0.0, -charge.most_charge_kw, charge.most_discharge_kw
    if not least - 1e-6 * charge.rated_kw <= kw <= most + 1e-6 * charge.rated_kw:
        raise InputError(
            f"{element} holds {charge.stored_kwh:,.1f} kWh, so in this hour it can be set from {least:,.3f} (charging) "
            f"to {most:,.3f} kW, not {kw:,.3f}. step.storage gives those bounds."
        )
    return min(max(kw, least), most)


def _obey(machine: Machine, available_kw: float, setting: Setting) -> tuple[complex, float]:
    units = machine.units if setting.units is None else setting.units
    if units != int(units) or not 0 <= units <= machine.units:
        raise InputError(f"{machine.element} has {machine.units} units, so {units} cannot run.")
    most = available_kw * units / machine.units
    kw = most if setting.kw is None else setting.kw
    if not 0 <= kw <= most + 1e-6 * machine.kw:
        raise InputError(f"{machine.element} can give 0 to {most:,.3f} kW in this hour, not {kw:,.3f}.")
    rating_kva = machine.kw * machine.device.rating_per_kw
    kvar = kw * machine.device.kvar_per_kw if setting.kvar is None else setting.kvar
    if setting.kvar and isinstance(machine.device.element, Inverter) and machine.device.element.volt_var:
        raise InputError(f"{machine.element} follows a volt-var curve, so its kvar cannot be set. Give only its kW.")
    if setting.kvar is not None and math.hypot(kw, kvar) > rating_kva * (1 + 1e-6):
        raise InputError(
            f"{machine.element} is rated {rating_kva:,.1f} kVA, so it cannot give {kw:,.1f} kW and {kvar:,.1f} kvar "
            "together. Ask for less of either. The resource's kva_per_kw, or else its power_factor, sets the rating."
        )
    stopped = setting.units is None and setting.kw == 0 and not kvar
    return complex(min(kw, most), kvar), 0.0 if stopped else float(units)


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
    run = _Run(call, network, stretch)
    stored: list[list[float]] = []
    commanded = False
    powers: list[list[complex]] = []
    running: list[list[float]] = []
    previous, failure = None, None
    for index in range(len(stretch.load)):
        try:
            settled = run.settle(index, controller(Step(run, index, previous)))
        except EngineError:
            raise
        except Exception as error:
            failure = error
            break
        previous = run.solve(hours.commit, index, settled)
        powers.append(settled.power)
        running.append(settled.units)
        stored.append([run.stored_kwh[element] for element in run.elements])
        commanded |= bool(settled.own)
        nothing = _Settled([0j] * len(settled.power), [], {})
        if must_solve and not previous.converged and not run.solve(hours.attempt, index, nothing).converged:
            continue  # the feeder fails in this hour with no plan at all
        if must_solve and not previous.converged:
            failure = InputError(f"with its setpoints {' or '.join(FAILURES.values())}.")
            break
        if tick is not None:
            tick()
    shape = len(powers), len(stretch.machines)
    own = np.reshape(run.own_rows, (len(powers), 2, len(run.own_elements)))
    return Operation(
        call(hours.end),
        np.array(powers, dtype=np.complex128).reshape(shape),
        np.reshape(running, shape),
        failure,
        np.reshape(stored, shape),
        OwnLog(run.own_elements, commanded, *own.transpose(1, 0, 2)) if run.own_elements else None,
    )


def operate_in_engine(feeder: Feeder, stretch: Stretch, controller: Controller) -> Operation:
    """Run a stretch under a built-in controller, with no round trips. This is a task."""
    operation = operate(lambda task, *args: task(feeder, *args), feeder.network, stretch, controller)
    if operation.failure is not None:
        raise operation.failure
    return operation
