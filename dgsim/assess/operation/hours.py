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
from dgsim.assess.operation.batteries import Duty, dispatch_batteries
from dgsim.assess.operation.control import Controller, operate, operate_in_engine
from dgsim.assess.operation.dispatch import Dispatcher
from dgsim.assess.operation.response import Aim
from dgsim.assess.operation.running import Machine, Operation, OwnLog, Stretch
from dgsim.assess.plan import Plan, Plant, batch_of, batteries, delivered_power, hookups_of, offered_kw, power_of
from dgsim.assess.solver import Outcome, Solver
from dgsim.engine.figures import join
from dgsim.engine.hours import run_through, storage_buses
from dgsim.engine.workers.process import EngineDiedError, Job
from dgsim.errors import EngineError, InputError

T = TypeVar("T")
_HOURS_AT_ONCE = 20_000  # over the plans that are held in memory together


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
        aim: Aim | None = None,
    ) -> Outcome:
        """Solve a plan through every year, or through `states`, which are whole days that each start afresh."""
        assert start is None
        spans = self._years() if states is None else list(states.reshape(-1, 24))
        if controller is not None:
            return self._joined(plan, list(self._under_controller(plan, bounds, spans, stage, controller)))
        return self._run([plan], bounds, spans, stage, reverse, aim)[0]

    def solve_each(
        self, plans: Sequence[Plan], bounds: Bounds, reverse: ReverseHours, aim: Aim | None
    ) -> Iterator[Outcome]:
        size = max(2, _HOURS_AT_ONCE // len(self.states))
        groups = (plans[first : first + size] for first in range(0, len(plans), size))
        return (outcome for group in groups for outcome in self._run(group, bounds, self._years(), "", reverse, aim))

    def through_days(
        self, plans: Sequence[Plan], bounds: Bounds, cycles: Sequence[Ints], reverse: ReverseHours, aim: Aim | None
    ) -> list[Outcome]:
        """Solve plans through some runs of whole days, one after another. A battery ends each as it began it."""
        return self._run(plans, bounds, [np.concatenate(cycles)], "", reverse, aim, tuple(map(len, cycles)))

    def _years(self) -> list[Ints]:
        return list(np.arange(len(self.states)).reshape(int(self.states.year.max()), -1))

    def _run(
        self,
        plans: Sequence[Plan],
        bounds: Bounds,
        spans: Sequence[Ints],
        stage: str,
        reverse: ReverseHours | None,
        aim: Aim | None,
        cycles: tuple[int, ...] = (),
    ) -> list[Outcome]:
        """Dispatch the batteries with every turbine running, and then switch any turbines."""
        work = [(plan, replace(self._stretch(plan, bounds, span), year=0), span) for plan in plans for span in spans]
        done: dict[int, Operation] = {}
        storing = [i for i, (plan, _, _) in enumerate(work) if batteries(plan).any()]
        switched = [i for i, (plan, _, _) in enumerate(work) if any(self.devices[p.resource].switched for p in plan)]
        if storing:
            assert aim is not None and reverse is not None
            duties = [(self._duty(*work[i][1:], aim, reverse, cycles),) for i in storing]
            done |= zip(storing, self._once_each(dispatch_batteries, duties, stage), strict=True)
        if switched:
            jobs = [self._switching(*work[i], reverse, done.get(i)) for i in switched]
            for i, operation in zip(switched, self._once_each(operate_in_engine, jobs, stage), strict=True):
                done[i] = operation._replace(stored_kwh=done[i].stored_kwh) if i in done else operation
        if rest := [i for i in range(len(work)) if i not in done]:
            batches = [
                (batch_of(work[i][0], self.devices, self.states.take(work[i][2])), work[i][1].bounds) for i in rest
            ]
            for i, log in zip(rest, self._once_each(run_through, batches, stage), strict=True):
                plan, stretch, span = work[i]
                units = np.tile([float(machine.units) for machine in stretch.machines], (len(span), 1))
                done[i] = Operation(log, power_of(plan, self.devices, stretch.available_kw), units, None)
        count = len(spans)
        return [self._joined(plan, [done[n * count + i] for i in range(count)]) for n, plan in enumerate(plans)]

    def _joined(self, plan: Plan, parts: Sequence[Operation]) -> Outcome:
        solved, own = join([part.log.sweep for part in parts]), [part.own for part in parts if part.own]
        return Outcome(
            plan,
            solved,
            delivered_power(plan, self.devices, np.concatenate([part.power for part in parts]), solved),
            np.concatenate([part.units for part in parts]),
            np.concatenate([part.log.operations for part in parts]),
            parts[-1].failure,
            np.concatenate([np.asarray(part.stored_kwh) for part in parts]) if batteries(plan).any() else None,
            OwnLog.joined(own) if any(each.commanded for each in own) else None,
        )

    def _duty(self, stretch: Stretch, span: Ints, aim: Aim, reverse: ReverseHours, cycles: tuple[int, ...]) -> Duty:
        own, cycles = aim.take(span), cycles or (len(span),)
        # Only the weights within a cycle matter. Without growth, this makes all years one.
        largest = np.maximum.reduceat(np.abs(own.weights).max(axis=1) + np.abs(own.premium), np.cumsum(cycles) - cycles)
        scale = np.repeat(np.where(largest > 0, largest, 1), cycles)
        own = Aim((own.weights / scale[:, None]).round(10), (own.premium / scale).round(10))
        features = self.states.take(span).coordinates()[:, : -len(self.devices)]
        return Duty(
            stretch,
            own,
            features,
            cycles,
            reverse.allowed[span[::24] // 24],
            np.inf if reverse.most_kw is None else reverse.most_kw,
        )

    def _switching(
        self, plan: Plan, stretch: Stretch, span: Ints, reverse: ReverseHours | None, stored: Operation | None
    ) -> Job:
        devices = [self.devices[plant.resource] for plant in plan]
        switching = {name: d.switching for name, d in zip(self.elements(plan), devices, strict=True) if d.switched}
        allowed = reverse.allowed[span[::24] // 24].astype(int).tolist() if reverse and reverse.limited else None
        stretch = stretch if stored is None else replace(stretch, available_kw=stored.power.real)
        return stretch, Dispatcher(switching, allowed, self.network.remembers)

    def _under_controller(
        self, plan: Plan, bounds: Bounds, spans: Sequence[Ints], stage: str, controller: Controller
    ) -> Iterator[Operation]:
        tick = self.ticker(stage, len(self.states))
        # It may command the model's own storage too, and is then to blame for the branches that feed that.
        buses = [*(plant.site.bus for plant in plan), *self.ask(storage_buses)]
        burdened = bounds.sparing(self.influence.carrying(self.network.bus_index[bus] for bus in buses))
        for span in spans:
            stretch = replace(self._stretch(plan, bounds, span), bounds=burdened.take(span))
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

    def _stretch(self, plan: Plan, bounds: Bounds, span: Ints) -> Stretch:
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
                plant.kwh,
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
            self.for_plan(plan, bounds).take(span),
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
