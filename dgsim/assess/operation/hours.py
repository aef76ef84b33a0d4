"""Running a plan through hours in order: as it comes, dispatched, or under a user's controller."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.constraints.bounds import Bounds
from dgsim.assess.constraints.reverse import ReverseHours
from dgsim.assess.operation.control import Controller, Machine, Operation, Stretch, operate, operate_in_engine
from dgsim.assess.operation.dispatch import Dispatcher
from dgsim.assess.plan import Plan, Plant, batch_of, delivered_power, hookups_of, offered_kw, power_of
from dgsim.assess.solver import Outcome, Solver
from dgsim.engine.figures import Sweep, join
from dgsim.engine.hours import run_through
from dgsim.engine.workers.process import EngineDiedError, Job
from dgsim.errors import EngineError, InputError

T = TypeVar("T")


class TimeSolver(Solver):
    """Solves each year hour by hour, from the control state that the script leaves."""

    in_time_order = True

    def solve(
        self,
        plan: Plan,
        bounds: Bounds,
        states: Ints | None = None,
        *,
        stage: str = "",
        peaks: bool = True,
        start: Floats | None = None,
        reverse: ReverseHours | None = None,
        controller: Controller | None = None,
    ) -> Outcome:
        """Solve a plan through every year, or through `states`, which are whole days that each start afresh."""
        assert start is None
        length = len(self.states) // int(self.states.year.max()) if states is None else 24
        starts = range(0, len(self.states), length) if states is None else states[::24].tolist()
        spans = [slice(first, first + length) for first in starts]
        bounds = self.for_plan(plan, bounds)
        if controller is not None:
            parts = list(self._under_controller(plan, bounds, spans, stage, controller))
        elif any(self.devices[plant.resource].switched for plant in plan):
            parts = self._dispatched(plan, bounds, spans, stage, reverse)
        else:
            parts = list(self._as_it_comes(plan, bounds, spans, stage))
        solved = join([part.log.sweep for part in parts])
        return Outcome(
            plan,
            solved,
            delivered_power(plan, self.devices, np.concatenate([part.power for part in parts]), solved),
            np.concatenate([part.units for part in parts]),
            np.concatenate([part.log.operations for part in parts]),
            parts[-1].failure,
        )

    def solve_each(self, plans: Sequence[Plan], bounds: Bounds, reverse: ReverseHours) -> Iterator[Sweep]:
        return (self.solve(plan, bounds, reverse=reverse).sweep for plan in plans)

    def _as_it_comes(self, plan: Plan, bounds: Bounds, spans: Sequence[slice], stage: str) -> Iterator[Operation]:
        hours = [self.states.take(span) for span in spans]
        jobs = [(batch_of(plan, self.devices, self.states.take(span)), bounds.take(span)) for span in spans]
        logs = self._once_each(run_through, jobs, stage)
        units = [float(self._unit_count(plant)) for plant in plan]
        for table, log in zip(hours, logs, strict=True):
            power = power_of(plan, self.devices, offered_kw(plan, self.devices, table))
            yield Operation(log, power, np.tile(units, (len(table), 1)), None)

    def _dispatched(
        self, plan: Plan, bounds: Bounds, spans: Sequence[slice], stage: str, reverse: ReverseHours | None
    ) -> list[Operation]:
        devices = [self.devices[plant.resource] for plant in plan]
        switching = {name: d.switching for name, d in zip(self.elements(plan), devices, strict=True) if d.switched}
        jobs = []
        for span in spans:
            days = slice(span.start // 24, span.stop // 24)
            allowed = reverse.allowed[days].astype(int).tolist() if reverse and reverse.limited else None
            dispatcher = Dispatcher(switching, allowed, self.network.remembers)
            jobs.append((replace(self._stretch(plan, bounds, span), year=0), dispatcher))
        return self._once_each(operate_in_engine, jobs, stage)

    def _under_controller(
        self, plan: Plan, bounds: Bounds, spans: Sequence[slice], stage: str, controller: Controller
    ) -> Iterator[Operation]:
        tick = self.ticker(stage, len(self.states))
        for span in spans:
            stretch = self._stretch(plan, bounds, span)
            try:
                operation = operate(self.pool.call_next, self.network, stretch, controller, tick, must_solve=True)
            except EngineDiedError as error:
                raise EngineError(f"The OpenDSS engine aborted in year {stretch.year} ({error}). Run again.") from None
            yield operation
            if operation.failure is not None:
                return

    def _once_each(self, task: Callable[..., T], jobs: Sequence[Job], stage: str) -> list[T]:
        """Run only the distinct jobs, and return a value for every one. Without growth, all years are one."""
        places: dict[bytes, int] = {}
        order = [places.setdefault(pickle.dumps(job), len(places)) for job in jobs]
        values = self.run_tasks(task, [jobs[order.index(place)] for place in range(len(places))], stage)
        return [values[place] for place in order]

    def _stretch(self, plan: Plan, bounds: Bounds, span: slice) -> Stretch:
        table = self.states.take(span)
        hookups, onto = hookups_of(plan, self.devices)
        machines = tuple(
            Machine(
                name,
                plant.site.label,
                int(row.argmax()),
                plant.kw,
                self._unit_count(plant),
                self.devices[plant.resource],
            )
            for plant, name, row in zip(plan, self.elements(plan), onto, strict=True)
        )
        year, hour = int(table.year[0]), int(table.hour[0])
        available = offered_kw(plan, self.devices, table)
        return Stretch(
            year,
            hour,
            hookups,
            machines,
            table.conditions(),
            table.load,
            table.price,
            available,
            table.hours,
            bounds.take(span),
        )

    def _unit_count(self, plant: Plant) -> int:
        device = self.devices[plant.resource]
        count = device.unit_count(plant.kw)
        if count is None and device.switching == "unit":
            raise InputError(
                f'{plant.kw:g} kW of "{device.name}" at bus {plant.site.label} is no whole number of '
                f'{device.unit_kw[0]:g} kW units. Change the size, or use switching = "farm".'
            )
        return count or 1
