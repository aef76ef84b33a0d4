"""A plan: what is built where, and the power that it gives in each state."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dgsim.arrays import Bools, Complexes, Floats
from dgsim.engine.devices import Device, Element, Generator, Hookup, kvar_per_kw
from dgsim.engine.figures import Sweep
from dgsim.engine.inverter import Inverter
from dgsim.engine.network import Connection, Network
from dgsim.engine.storage import Battery
from dgsim.engine.sweep import Batch
from dgsim.errors import InputError, suggest
from dgsim.states.table import States

if TYPE_CHECKING:
    from dgsim.inputs.study.resource import Resource
    from dgsim.inputs.tables.profiles import PlanRow


@dataclass(frozen=True)
class Plant:
    """One resource at one site."""

    site: Connection
    resource: int  # its place among the study's resources
    kw: float  # nameplate
    level_kw: tuple[float, ...] = ()  # what it runs at in each load level, where that is chosen
    kwh: float = 0.0  # that a battery stores


Plan = tuple[Plant, ...]


def ordered(plants: Iterable[Plant], network: Network) -> Plan:
    """Return a plan in the model's bus order, so that equal plans compare equal."""
    return tuple(sorted(plants, key=lambda p: (network.bus_index[p.site.bus], p.site.label, p.resource)))


def total_kw(plan: Plan) -> float:
    """Return a plan's nameplate."""
    return sum(plant.kw for plant in plan)


def investment(plan: Plan, devices: Sequence[Device]) -> float:
    """Return what a plan's plants cost to build, before any credit."""
    return sum(devices[plant.resource].investment(plant.kw, plant.kwh) for plant in plan)


def batteries(plan: Plan) -> Bools:
    """Say which plants are batteries."""
    return np.array([plant.kwh > 0 for plant in plan], dtype=bool)


def devices_of(resources: Sequence[Resource]) -> tuple[Device, ...]:
    """Return the device that each resource of a study is."""
    return tuple(
        Device(
            resource.name,
            _element_of(resource),
            unit_kw=resource.unit_kw,
            capex_per_kw=resource.capex_per_kw,
            om_per_kw_year=resource.om_per_kw_year,
            kvar_per_kw=kvar_per_kw(resource.power_factor),
            efficiency=resource.efficiency,
            switching=resource.switching,
            per_level=resource.dispatch == "per-level",
            kva_per_kw=resource.kva_per_kw or math.inf,
            export_limit_kw=resource.export_limit_kw,
            import_limit_kw=math.inf if resource.import_limit_kw is None else resource.import_limit_kw,
            durations_h=resource.durations_h,
            round_trip=resource.round_trip,
            capex_per_kwh=resource.capex_per_kwh,
            fuel_per_kwh=resource.fuel_per_kwh,
            life_years=resource.life_years,
            investment_credit=resource.investment_credit,
        )
        for resource in resources
    )


def _element_of(resource: Resource) -> Element:
    volt_var, volt_watt = resource.curves
    if resource.kind == "storage":
        return Battery(resource.round_trip)
    if not volt_var and not volt_watt:
        return Generator()
    kva_per_kw = resource.kva_per_kw or 1 / abs(resource.power_factor)
    return Inverter(resource.name, volt_var, volt_watt, kva_per_kw, resource.efficiency)


def available_kw(plan: Plan, states: States) -> Floats:
    """Return what each plant can deliver in each state, as (states, plants)."""
    table = np.empty((len(states), len(plan)))
    for i, plant in enumerate(plan):
        size = np.array(plant.level_kw)[states.level] if plant.level_kw else plant.kw
        table[:, i] = size * states.output[:, plant.resource]
    return table


def offered_kw(plan: Plan, devices: Sequence[Device], states: States) -> Floats:
    """Return what each plant sets out to give: what is available, within its rating and its export limit."""
    table = available_kw(plan, states)
    for i, plant in enumerate(plan):
        device = devices[plant.resource]
        if device.export_limit_kw or device.kva_per_kw < math.inf:
            table[:, i] = device.offered(plant.kw, table[:, i], device.limit_kw(states.hour))
    return table


def delivered_power(plan: Plan, devices: Sequence[Device], asked: Complexes, solved: Sweep) -> Complexes:
    """Return each plant's kW + j kvar in a sweep: what it was `asked`, unless its inverter's curves moved that."""
    if not solved.delivered.size:
        return asked
    at_hookup = solved.delivered[:, hookups_of(plan, devices)[1].argmax(axis=1)] * solved.solved[:, None]
    return np.where([devices[plant.resource].follows_curves for plant in plan], at_hookup, asked)


def hookups_of(plan: Plan, devices: Sequence[Device], *, fixed: bool = False) -> tuple[tuple[Hookup, ...], Floats]:
    """Return what the engine installs for a plan, and the (plants, hookups) matrix that sums plants onto those.

    If they are `fixed`, inverters give what they are asked, as for a state whose solution is known.
    """
    each = [devices[plant.resource].hookup(plant.site, 0 if fixed else plant.kw) for plant in plan]
    hookups = tuple(dict.fromkeys(each))
    onto = np.array([[own == hookup for hookup in hookups] for own in each], dtype=np.float64)
    return hookups, onto.reshape(len(plan), len(hookups))


def power_of(plan: Plan, devices: Sequence[Device], kw: Floats) -> Complexes:
    """Return kW + j kvar for each plant's kW, as (states, plants)."""
    power = np.empty(kw.shape, dtype=np.complex128)
    for i, plant in enumerate(plan):
        power[:, i] = devices[plant.resource].power(kw[:, i])
    return power


def batch_of(plan: Plan, devices: Sequence[Device], states: States, kw: Floats | None = None) -> Batch:
    """Return the engine's work for a plan, running at `kw` or else at all that it offers."""
    hookups, onto = hookups_of(plan, devices)
    power = power_of(plan, devices, offered_kw(plan, devices, states) if kw is None else kw)
    return Batch(hookups, states.conditions(), power @ onto, states.hours)


def element_names(plan: Plan, devices: Sequence[Device], taken: Collection[str]) -> list[str]:
    """Name each plant's OpenDSS element, in plain letters and unlike any in `taken`."""
    names: list[str] = []
    for plant in plan:
        stem = re.sub(r"[^a-z0-9_-]", "_", f"{devices[plant.resource].name}_{plant.site.label}".lower())
        name, number = stem, 1
        while name in taken or name in names:
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
    return [f"{devices[plant.resource].element.script_kind}.{name}" for plant, name in zip(plan, names, strict=True)]


def _kwh(row: PlanRow, device: Device) -> float:
    if not device.stores:
        if row.kwh:
            raise InputError(f'kwh is given, but "{device.name}" is no storage. Leave that cell empty.')
        return 0.0
    if row.kwh is None and len(device.durations_h) == 1:
        return row.kw * device.durations_h[0]
    if row.kw and not 0 < (row.kwh or 0) < math.inf:
        raise InputError(f'the kWh of "{device.name}" is not known. Give it, above 0, in a column headed kwh.')
    return row.kwh or 0.0


def plan_from_rows(
    rows: Iterable[PlanRow], resources: Sequence[Device], network: Network, levels: int, origin: str
) -> Plan:
    """Fit a user's plan to the feeder, and report all its problems together."""
    numbers = {resource.name.lower(): i for i, resource in enumerate(resources)}
    plants: dict[tuple[Connection, int], Plant] = {}
    problems = []
    for count, row in enumerate(rows, start=1):
        try:
            name = row.resource.strip().lower() or (next(iter(numbers)) if len(numbers) == 1 else "")
            if name not in numbers:
                raise InputError(
                    f'resource "{row.resource}" is not in the study.{suggest(name, numbers)} It has '
                    f"{', '.join(resource.name for resource in resources) or 'none'}."
                )
            if not 0 <= row.kw < math.inf:
                raise InputError(f"kw is {row.kw}. Give the nameplate kW, zero or more.")
            if row.level_kw and (len(row.level_kw) != levels or not all(0 <= kw <= row.kw for kw in row.level_kw)):
                raise InputError(f"give a kw_level from 0 to kw for each of the study's {levels} load levels.")
            plant = Plant(
                network.connect(row.bus),
                numbers[name],
                float(row.kw),
                tuple(row.level_kw),
                _kwh(row, resources[numbers[name]]),
            )
            if (plant.site, plant.resource) in plants:
                raise InputError(f'"{name}" at bus "{row.bus}" is listed twice. Put their sum in one row.')
            plants[plant.site, plant.resource] = plant
        except InputError as error:
            problems.append(f"{origin}, row {count}: {error}")
    if problems:
        raise InputError("\n".join(problems))
    return tuple(plant for plant in plants.values() if plant.kw > 0)
