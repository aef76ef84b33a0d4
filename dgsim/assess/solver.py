"""Solving a plan in OpenDSS. Nothing above this module talks to the workers."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np

from dgsim.arrays import Complexes, Floats, Ints
from dgsim.assess.constraints.bounds import Bounds
from dgsim.assess.plan import Plan, batch_of, delivered_power, element_names, hookups_of, offered_kw, power_of
from dgsim.engine.devices import Device, Hookup
from dgsim.engine.feeder import Conditions
from dgsim.engine.figures import METRICS, Sweep
from dgsim.engine.influence import Influence
from dgsim.engine.network import Network
from dgsim.engine.positions import holding_commands
from dgsim.engine.recheck import State, recheck
from dgsim.engine.snapshot import Loaded, Snapshot, snapshot
from dgsim.engine.sweep import solve_batches, solve_effort, states_per_task, sweep
from dgsim.engine.tangent import Expansion, Probes, Wanted, expand
from dgsim.engine.workers.pool import Journal, Pool
from dgsim.engine.workers.process import Job
from dgsim.errors import EngineError
from dgsim.progress import Progress
from dgsim.states.table import States

if TYPE_CHECKING:
    from dgsim.assess.constraints.reverse import ReverseHours
    from dgsim.assess.operation.control import Controller
    from dgsim.assess.operation.response import Aim
    from dgsim.assess.operation.running import OwnLog

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome:
    """A plan, solved over states. The fields that may be None belong to hours that were solved in order."""

    plan: Plan
    sweep: Sweep
    power: Complexes  # (states, plants): kW + j kvar delivered
    units: Floats | None = None
    operations: Ints | None = None  # (states, 2): tap steps and capacitor steps
    failure: Exception | None = None  # what stopped a controller, after the states that are here
    stored_kwh: Floats | None = None  # (states, plants), at each hour's end
    own_storage: OwnLog | None = None  # the model's, if a controller commanded any

    def first(self, count: int) -> Outcome:
        """Return its first states alone."""
        operations = None if self.operations is None else self.operations[:count]
        return replace(self, sweep=self.sweep.first(count), operations=operations, failure=None)


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves a study's states as a set. `operation.hours.TimeSolver` solves them through time."""

    in_time_order: ClassVar[bool] = False

    pool: Pool
    loaded: Loaded
    devices: tuple[Device, ...]
    states: States
    tour: list[Ints] | None  # the legs along which the controls carry over; None starts each state from the script
    influence: Influence
    progress: Progress

    @property
    def network(self) -> Network:
        """The feeder."""
        return self.loaded.network

    @property
    def power_flows(self) -> int:
        """How many have been solved so far."""
        return self.pool.power_flows

    @property
    def effort(self) -> int:
        """The rough cost of one power flow, in units of about a microsecond."""
        return solve_effort(self.network)

    def apart(self) -> Solver:
        """Return a solver that takes the same states as a set, each on its own."""
        return Solver(self.pool, self.loaded, self.devices, self.states, None, self.influence, self.progress)

    @property
    def carries_controls(self) -> bool:
        """Whether a state's taps and capacitors depend on the states solved before it."""
        return self.tour is not None or (self.in_time_order and self.network.steps)

    def for_plan(self, plan: Plan, bounds: Bounds) -> Bounds:
        """Return the bounds with the branches spared that carry none of a plan's power."""
        return bounds.sparing(self.influence.carrying(self.network.bus_index[plant.site.bus] for plant in plan))

    def keep_progress(self, journal: Journal) -> None:
        """Keep finished work in a journal, and take from it what it already holds."""
        self.pool.journal = journal

    def elements(self, plan: Plan) -> list[str]:
        """Name each plant's OpenDSS element."""
        return element_names(plan, self.devices, self.loaded.generator_names)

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
        """Solve a plan in some of the study's states, or all. `stage` names the work for the progress bar.

        Some states are solved each on its own, with the controls starting at `start` or else as the script leaves
        them. Without `peaks`, nothing is kept by constraint. The last three steer plants through time.
        """
        assert controller is None
        table = self.states if states is None else self.states.take(states)
        report = (lambda done, total: self.progress(stage, done, total)) if stage else None
        batch, bounds = replace(batch_of(plan, self.devices, table), start=start), self.for_plan(plan, bounds)
        bounds, tour = (bounds, self.tour) if states is None else (bounds.take(states), None)
        solved = sweep(self.pool, self.network, batch, bounds, report, peaks=peaks, tour=tour)
        return self._outcome(plan, table, solved)

    def solve_each(
        self, plans: Sequence[Plan], bounds: Bounds, reverse: ReverseHours, aim: Aim | None
    ) -> Iterator[Outcome]:
        """Solve many plans in every state, keeping nothing by constraint."""
        batches = [(batch_of(plan, self.devices, self.states), self.for_plan(plan, bounds)) for plan in plans]
        size = max(1, states_per_task(self.network) // len(self.states))
        jobs = [(batches[i : i + size], self.tour) for i in range(0, len(batches), size)]
        sweeps = (solved for part in self.pool.map(solve_batches, jobs) for solved in part)
        return (self._outcome(plan, self.states, solved) for plan, solved in zip(plans, sweeps, strict=True))

    def _outcome(self, plan: Plan, table: States, solved: Sweep) -> Outcome:
        asked = power_of(plan, self.devices, offered_kw(plan, self.devices, table))
        return Outcome(plan, solved, delivered_power(plan, self.devices, asked, solved))

    def solve_at(self, plan: Plan, bounds: Bounds, states: Ints, kw: Floats, start: Floats | None) -> Sweep:
        """Solve some states, each on its own, with the plants at given kW."""
        batch = replace(batch_of(plan, self.devices, self.states.take(states), kw), start=start)
        return sweep(self.pool, self.network, batch, self.for_plan(plan, bounds).take(states))

    def metrics(self, plan: Plan, table: States) -> Floats:
        """Return (states, METRICS) figures of a plan in any states, with no regard to the limits."""
        batch = batch_of(plan, self.devices, table)
        return sweep(self.pool, self.network, batch, None, peaks=False).figures[:, :METRICS]

    def expand(
        self,
        plan: Plan,
        table: States,
        probes: Probes,
        wanted: Wanted,
        kw: Floats | None = None,
        start: Floats | None = None,
    ) -> list[Expansion | None]:
        """Solve a plan in any states, running at `kw` if given, and return the sensitivities in each."""
        return expand(
            self.pool, self.network, replace(batch_of(plan, self.devices, table, kw), start=start), probes, wanted
        )

    def at_rated_output(self, plan: Plan, conditions: Conditions, flows: bool = False) -> Snapshot:
        """Solve one state in full. Raises EngineError if it has no solution."""
        hookups, asked = self._rated(plan)
        return self.pool.call(snapshot, conditions, hookups, asked, flows)

    def revisit(self, plan: Plan, state: int, power: Complexes, position: Floats | None) -> Snapshot | None:
        """Solve a state in full, with each plant's power and the controls as a sweep had them; None if it fails."""
        hookups, onto = hookups_of(plan, self.devices, fixed=True)
        conditions = Conditions(*self.states.take(slice(state, state + 1)).conditions()[0].tolist())
        try:
            return self.pool.call(snapshot, conditions, hookups, (power @ onto).tolist(), False, position)
        except EngineError:
            return None

    def holding_commands(self, position: Floats) -> list[str]:
        """Return the OpenDSS commands that put the taps and capacitors where a sweep had them."""
        return self.pool.call(holding_commands, position)

    def recheck(self, hookups: Sequence[Hookup], states: Sequence[State]) -> list[str]:
        """Solve some states again in a freshly loaded engine, and return each difference in words."""
        return self.pool.call(recheck, hookups, states)

    def check_delivery(self, plan: Plan, solved: Snapshot) -> None:
        """Raise EngineError unless each element gave the power that it was set to."""
        for hookup, wanted, given in zip(self._rated(plan)[0], solved.set_to, solved.delivered, strict=True):
            if abs(given - wanted) > 1e-3 * abs(wanted) + 1e-3:
                raise EngineError(
                    f"The generator at bus {hookup.site.label} gives {given.real:,.1f} kW when asked for "
                    f"{wanted.real:,.1f}. Check that bus's voltage base and grounding, or leave it out."
                )

    def _rated(self, plan: Plan) -> tuple[tuple[Hookup, ...], list[complex]]:
        hookups, onto = hookups_of(plan, self.devices)
        rated = np.array([self.devices[plant.resource].rated_power(plant.kw) for plant in plan], dtype=np.complex128)
        return hookups, (rated @ onto).tolist()

    def ask(self, task: Callable[..., T], *arguments: object) -> T:
        """Run one task beside the engine."""
        return self.pool.call(task, *arguments)

    def run_tasks(self, task: Callable[..., T], jobs: Sequence[Job], stage: str) -> list[T]:
        """Run tasks beside the engine, and return their values in order."""
        tick = self.ticker(stage, len(jobs))
        return list(self.pool.map(task, jobs, lambda _: tick()))

    def ticker(self, stage: str, total: int) -> Callable[[], None]:
        """Return a function to call as each of some steps ends. With no `stage` it says nothing."""
        ended = itertools.count(1)
        if stage:
            self.progress(stage, 0, total)
        return lambda: self.progress(stage, next(ended), total) if stage else None
