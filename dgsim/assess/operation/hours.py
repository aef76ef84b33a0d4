"""Running a plan through hours in order: as it comes, dispatched, or under a user's controller."""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dgsim.arrays import Complexes, Floats, Ints
from dgsim.assess.operation.control import Controller, Machine, Operation, Stretch, operate, operate_in_engine
from dgsim.assess.operation.dispatch import Dispatcher
from dgsim.assess.plan import Plan, Plant, available_kw, batch_of, kvar_per_kw, sites_of, with_kvar
from dgsim.engine.hours import run_through
from dgsim.engine.sweep import Sweep, join
from dgsim.engine.workers.process import EngineDiedError
from dgsim.errors import EngineError, InputError

if TYPE_CHECKING:
    from dgsim.assess.case import Case


@dataclass(frozen=True)
class Outcome:
    """A plan, solved over states. The last three fields belong to hourly studies."""

    plan: Plan
    sweep: Sweep
    power: Complexes  # (states, plants): kW + j kvar delivered
    units: Floats | None = None
    operations: Ints | None = None  # (states, 2): tap steps and capacitor steps
    failure: Exception | None = None  # what stopped a controller, after the states that are here


def unit_count(case: Case, plant: Plant) -> int:
    """Return how many units a plant has: one, unless it is a whole number of a single unit size."""
    resource = case.study.resource[plant.resource]
    count = plant.kw / resource.unit_kw[0] if len(resource.unit_kw) == 1 else 1
    if abs(count - round(count)) < 1e-6 and round(count):
        return round(count)
    if resource.switching == "unit":
        raise InputError(
            f'{plant.kw:g} kW of "{resource.name}" at bus {plant.site.label} is no whole number of '
            f'{resource.unit_kw[0]:g} kW units. Change the size, or use switching = "farm".'
        )
    return 1


def run_hours(
    case: Case,
    plan: Plan,
    spans: Sequence[slice],
    ceilings: Floats | None,
    stage: str = "",
    controller: Controller | None = None,
) -> Outcome:
    """Solve spans of the study's hours. Each starts from the control state that the script leaves."""
    resources = case.study.resource
    switched = any(resources[plant.resource].switching != "none" for plant in plan)
    if controller is not None:
        parts = list(_under_controller(case, plan, spans, controller, stage))
    elif switched:
        parts = list(_dispatched(case, plan, spans, stage))
    else:
        parts = list(_as_it_comes(case, plan, spans, ceilings, stage))
    return Outcome(
        plan,
        join([part.log.sweep for part in parts]),
        np.concatenate([part.power for part in parts]),
        np.concatenate([part.units for part in parts]),
        np.concatenate([part.log.operations for part in parts]),
        parts[-1].failure,
    )


def _once_each(jobs: Sequence[tuple[object, ...]]) -> tuple[list[tuple[object, ...]], list[int]]:
    """Return the distinct jobs, and each job's place among them. Without growth, all years are one."""
    places: dict[bytes, int] = {}
    order = [places.setdefault(pickle.dumps(job), len(places)) for job in jobs]
    return [jobs[order.index(place)] for place in range(len(places))], order


def _report(case: Case, stage: str, total: int) -> Callable[[int], None]:
    ended = itertools.count(1)
    if stage:
        case.progress(stage, 0, total)
    return lambda _: case.progress(stage, next(ended), total) if stage else None


def _as_it_comes(
    case: Case, plan: Plan, spans: Sequence[slice], ceilings: Floats | None, stage: str
) -> Iterator[Operation]:
    resources = case.study.resource
    hours = [case.states.take(span) for span in spans]
    jobs, order = _once_each([(batch_of(plan, resources, states), ceilings) for states in hours])
    logs = list(case.pool.map(run_through, jobs, _report(case, stage, len(jobs))))
    units = [float(unit_count(case, plant)) for plant in plan]
    for states, place in zip(hours, order, strict=True):
        power = with_kvar(plan, resources, available_kw(plan, states))
        yield Operation(logs[place], power, np.tile(units, (len(states), 1)), None)


def _stretch(case: Case, plan: Plan, span: slice) -> Stretch:
    states, resources = case.states.take(span), case.study.resource
    sites = sites_of(plan)[0]
    machines = tuple(
        Machine(
            element,
            plant.site.label,
            sites.index(plant.site),
            plant.kw,
            unit_count(case, plant),
            kvar_per_kw(resources[plant.resource].power_factor),
        )
        for plant, element in zip(plan, case.elements(plan), strict=True)
    )
    year, hour = int(states.year[0]), int(states.hour[0])
    available = available_kw(plan, states)
    return Stretch(
        year, hour, sites, machines, states.conditions(), states.load, states.price, available, case.ceilings
    )


def _dispatched(case: Case, plan: Plan, spans: Sequence[slice], stage: str) -> Iterator[Operation]:
    modes = [case.study.resource[plant.resource].switching for plant in plan]
    switching = {element: mode for element, mode in zip(case.elements(plan), modes, strict=True) if mode != "none"}
    jobs = []
    for span in spans:
        allowed = case.reversal.allowed[span.start // 24 : span.stop // 24].astype(int).tolist()
        dispatcher = Dispatcher(switching, allowed if case.reversal.limited else None, case.network.remembers)
        jobs.append((replace(_stretch(case, plan, span), year=0), dispatcher))
    distinct, order = _once_each(jobs)
    operations = list(case.pool.map(operate_in_engine, distinct, _report(case, stage, len(distinct))))
    return (operations[place] for place in order)


def _under_controller(
    case: Case, plan: Plan, spans: Sequence[slice], controller: Controller, stage: str
) -> Iterator[Operation]:
    report = _report(case, stage, len(case.states))
    for span in spans:
        stretch = _stretch(case, plan, span)
        try:
            operation = operate(
                case.pool.call_next, case.network, stretch, controller, lambda: report(0), must_solve=True
            )
        except EngineDiedError as error:
            raise EngineError(f"The OpenDSS engine aborted in year {stretch.year} ({error}). Run again.") from None
        yield operation
        if operation.failure is not None:
            return
