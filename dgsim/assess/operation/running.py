"""Hours under way in the engine, with each setting held to what its plant can do."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dgsim.arrays import Complexes, Floats
from dgsim.assess.constraints.bounds import TOLERANCE, Bounds
from dgsim.assess.operation.setpoints import Charge, Measurement, Setting
from dgsim.engine import hours
from dgsim.engine.devices import Device, Hookup
from dgsim.engine.feeder import Conditions
from dgsim.engine.hours import Log, Reading
from dgsim.engine.inverter import Inverter
from dgsim.engine.network import Network
from dgsim.engine.status import SOLVED
from dgsim.engine.storage import Store
from dgsim.errors import InputError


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


class Operation(NamedTuple):
    """What was done in a stretch, up to the hour that failed if one did."""

    log: Log
    power: Complexes  # (hours, machines)
    units: Floats
    failure: Exception | None
    stored_kwh: Floats | None = None  # at each hour's end
    own: OwnLog | None = None


class Settled(NamedTuple):
    """What some setpoints come to."""

    power: list[complex]  # of each machine
    units: list[float]
    own: dict[str, float]  # the kW of those of the model's Storage that were commanded


class Run:
    """A stretch under way. A plan's batteries start each year empty, so that no energy comes free."""

    def __init__(self, call: Callable[..., Any], network: Network, stretch: Stretch) -> None:
        self.call, self.network, self.stretch = call, network, stretch
        call(hours.begin, stretch.hookups, stretch.bounds, stretch.hours)
        own, own_kwh = call(hours.own_storage) if "Storage" in network.counts else ([], [])
        self.elements = [machine.element for machine in stretch.machines]
        self.own_elements: list[str] = [store.element for store in own]
        self.stores = {store.element: store for store in (*(m.store for m in stretch.machines if m.kwh), *own)}
        self.stored_kwh = dict.fromkeys(self.elements, 0.0) | dict(zip(self.own_elements, own_kwh, strict=True))
        self.status = SOLVED  # of the last solve
        self.own_rows: list[tuple[list[float], list[float]]] = []
        self._named = {
            name: element for element in (*self.own_elements, *self.elements) for name in _spellings(element)
        }

    def charge(self, element: str) -> Charge:
        """Return a battery as it stands now."""
        store, kwh = self.stores[element], self.stored_kwh[element]
        return Charge(store.bus, store.kw, store.kwh, kwh, store.most_charge_kw(kwh), store.most_discharge_kw(kwh))

    def settle(self, index: int, setpoints: object) -> Settled:
        """Return what some setpoints come to, or raise InputError for the impossible."""
        machines, available = self.stretch.machines, self.stretch.available_kw[index].tolist()
        power = [complex(kw, kw * m.device.kvar_per_kw) for m, kw in zip(machines, available, strict=True)]
        found = Settled(power, [float(m.units) for m in machines], {})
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

    def solve(self, task: Callable[..., Reading], index: int, settled: Settled) -> Measurement:
        """Try an hour or commit it, as `task` does."""
        at_hookups = [0j] * len(self.stretch.hookups)
        for machine, output in zip(self.stretch.machines, settled.power, strict=True):
            at_hookups[machine.hookup] += output
        conditions = Conditions(*self.stretch.conditions[index].tolist())
        status, loss_kw, source_kw, solution, own = self.call(task, conditions, at_hookups, settled.own)
        self.status = status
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
