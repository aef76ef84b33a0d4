"""A study made ready: its feeder loaded, its states built, its base case solved and its constraints set."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dgsim.arrays import Complexes, Floats, Ints
from dgsim.assess.constraints.bounds import Bounds
from dgsim.assess.constraints.caps import Cap, broken_export_limits, caps_for
from dgsim.assess.constraints.constraints import Constraints, When
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.constraints.limits import TAP_STEP_PU, Leeway
from dgsim.assess.constraints.reverse import ReverseHours
from dgsim.assess.objectives import OBJECTIVES, Objective, least_energy
from dgsim.assess.operation.control import Controller
from dgsim.assess.operation.hours import TimeSolver
from dgsim.assess.operation.response import Aim
from dgsim.assess.plan import Plan, devices_of, offered_kw
from dgsim.assess.selection import Selection, select
from dgsim.assess.setup import about_fixed_load, check_loads, script_for, setup_for
from dgsim.assess.solver import Outcome, Solver
from dgsim.engine.devices import Device
from dgsim.engine.figures import LOSS_KW, METRICS, SOURCE_KW, Sweep
from dgsim.engine.influence import influence
from dgsim.engine.network import Connection, Network
from dgsim.engine.shapes import read_shapes
from dgsim.engine.snapshot import describe
from dgsim.engine.status import failure
from dgsim.engine.workers import process
from dgsim.engine.workers.pool import Pool
from dgsim.errors import EngineError, InputError
from dgsim.inputs.dss.script import Script
from dgsim.inputs.study.connection import Upgrade
from dgsim.inputs.study.study import Study, problem
from dgsim.progress import Progress, silent
from dgsim.states.build import Timeline, build_states
from dgsim.states.sources import Sources, read_sources
from dgsim.states.table import States

_MAX_UNSOLVED_SHARE = 0.02
_VARIABLE_SECTIONS = {"limits", "search", "hosting", "resource"}


@contextmanager
def open_case(
    study: Study, workers: int | None = None, scheduler: str | None = None, progress: Progress = silent
) -> Iterator[Case]:
    """Read a study's inputs and load its feeder. The workers are released when the block ends."""
    progress("Reading the inputs", 0, 0)
    process.warm_up()
    if OBJECTIVES[study.search.objective].only_costs:
        study = study.replace(limits={"existing": "strict"})
    script, sources = script_for(study), read_sources(study)
    with Pool(setup_for(study, script, sources), workers, scheduler) as pool:
        progress("Loading the model", 0, 0)
        loaded = pool.call(describe)
        network = loaded.network
        sources = sources.for_model(network.load_kw)
        shapes = pool.call(read_shapes)
        warnings = [*loaded.warnings, *about_fixed_load(network), *check_loads(study, sources, network, shapes)]
        warnings += sources.warnings
        curves = None if shapes is None else (shapes.total, shapes.components)
        timeline = build_states(study, sources, curves, "PVSystem" in network.counts)
        selection = select(study, timeline.states, network)
        kind = TimeSolver if study.states.method == "hourly" else Solver
        devices, tour = devices_of(study.resource), selection.tour(study, network)
        solver = kind(pool, loaded, devices, selection.states, tour, pool.call(influence), progress)
        yield Case(study, script, sources, timeline, selection, solver, (*warnings, *timeline.warnings))


@dataclass(frozen=True, eq=False)
class Case:
    """What `open_case` gives. The base case is solved when it is first needed, and its variants share it."""

    study: Study
    script: Script
    sources: Sources
    timeline: Timeline
    selection: Selection
    solver: Solver
    input_warnings: tuple[str, ...]
    spares_storage: bool = False  # batteries run only to keep the limits, whatever the objective
    _bases: dict[bytes, Outcome] = field(default_factory=dict, repr=False)  # by what was asked of the solver

    def variant(self, **sections: Any) -> Case:
        """Return the case with other limits or search settings, or other sizes, costs or power factors.

        The keywords are those of `Study.replace`. The feeder and the states stay as they are.
        """
        assert sections.keys() <= _VARIABLE_SECTIONS
        study = self.study.replace(**sections)
        return replace(self, study=study, solver=replace(self.solver, devices=devices_of(study.resource)))

    def over(self, states: States) -> Case:
        """Return the case with other states, each solved on its own, and so with a base case of its own."""
        solver = replace(self.solver.apart(), states=states)
        return replace(self, solver=solver, selection=replace(self.selection, states=states), _bases={})

    def unswitched(self) -> Case:
        """Return the case in which every plant gives all that it can."""
        return self.variant(resource=[each.model_copy(update={"switching": "none"}) for each in self.study.resource])

    @property
    def upgrades(self) -> tuple[Upgrade, ...]:
        """What is built with every plan. Only an `assess.upgrades.Upgraded` has any."""
        return ()

    @property
    def original(self) -> Case:
        """The case with no upgrades, whose solver gives the base case."""
        return self

    def at_own_points(self, pu: Floats) -> Floats:
        """Return the voltages of the `original` feeder at this one's points."""
        return pu

    @property
    def unplanned(self) -> Outcome:
        """The feeder with any upgrades, but no plant."""
        return self.base

    @property
    def network(self) -> Network:
        """The feeder."""
        return self.solver.network

    @property
    def states(self) -> States:
        """The states behind the reported figures."""
        return self.solver.states

    @property
    def devices(self) -> tuple[Device, ...]:
        """What may be built: one for each resource of the study."""
        return self.solver.devices

    @property
    def progress(self) -> Progress:
        """Where long work says how far it has come."""
        return self.solver.progress

    @cached_property
    def objective(self) -> Objective:
        """What the study minimises."""
        return OBJECTIVES[self.study.search.objective](self.study, self.devices)

    @cached_property
    def capacity_factors(self) -> Floats:
        """Each resource's mean output per kW of nameplate."""
        every = self.timeline.states
        return np.asarray(every.hours @ every.output / every.hours.sum())

    @cached_property
    def peak_kw(self) -> float:
        """The first year's highest load, at nominal voltage."""
        multiplied = self.study.load.profile != "model" and not self.sources.classes
        fixed_kw = self.network.fixed_load_kw * multiplied  # a shape's total already allows for fixed loads
        return float(fixed_kw + (self.network.load_kw - fixed_kw) * self.timeline.peak.load[0])

    @cached_property
    def caps(self) -> list[Cap]:
        """The limits on nameplate."""
        return caps_for(self.study, self.capacity_factors, self.peak_kw)

    @cached_property
    def leeway(self) -> Leeway:
        """What no-worse allows for on this feeder."""
        given, steps = self.study.limits.allowance_pu, self.network.steps
        return Leeway(TAP_STEP_PU * steps if given is None else given, steps, self.solver.influence.band_pu)

    @cached_property
    def _written(self) -> Bounds:
        try:
            return Bounds.as_written(self.study.limits, self.network)
        except InputError as error:
            raise problem(self.study, "limits.ignore", error) from None

    @cached_property
    def base(self) -> Outcome:
        """The feeder with no plan. Raises EngineError if too much of the year has no solution."""
        written = self._written.for_base_case(self.leeway)
        key = pickle.dumps(written)
        if key not in self._bases:
            self._bases[key] = self.solver.solve((), written, stage="Solving the base case")
        share, cause, remedy = self._unsolved(self._bases[key].sweep)
        if share > _MAX_UNSOLVED_SHARE:
            raise EngineError(f"{self.script.master}: {cause} {remedy}")
        return self._bases[key]

    @cached_property
    def constraints(self) -> Constraints:
        """All that a plan must keep."""
        base = self.base.sweep
        assert base.near is not None
        bounds = self._written.forgiving(base.near, self.leeway, self.study.limits.existing == "no-worse")
        reverse = ReverseHours(self.study, self.states, base)
        return Constraints(self.network, base, self.states.hours, bounds, reverse, self.caps)

    @property
    def warnings(self) -> list[str]:
        """What could mislead about the inputs and the base case."""
        share, cause, remedy = self._unsolved(self.base.sweep)
        left_out = f"{cause} Those states ({share:.2%} of the year) are left out, and the rest weighted up. {remedy}"
        return [*self.input_warnings, *[left_out] * bool(cause)]

    def _unsolved(self, base: Sweep) -> tuple[float, str, str]:
        """Return the share of the year that has no solution, with the cause and the remedy in words."""
        failed = np.flatnonzero(~base.solved)
        if not len(failed):
            return 0.0, "", ""
        why = failure(self.network, int(base.status[failed[0]]))
        cause = (
            f"With no new generation {why.cause} in {len(failed):,} of {len(self.states):,} states, "
            f"the first being: {self.when()(int(failed[0]))}."
        )
        return self.states.hours[failed].sum() / self.states.hours.sum(), cause, why.remedy

    def when(self, plan: Plan = ()) -> When:
        """Return a function that says in words which state an index is, with the outputs if there is a plan."""
        used = {plant.resource for plant in plan if not plant.kwh}
        names = [device.name * (number in used) for number, device in enumerate(self.devices)]
        return lambda state: self.states.describe(state, names)

    def candidates(self) -> list[Connection]:
        """Return the sites that the study allows."""
        search, network = self.study.search, self.network
        sites, problems = [], []
        for label in search.candidates or network.default_candidates():
            try:
                site = network.connect(label)
                if search.per_phase and site.phases > 1:
                    nodes = site.nodes[: site.phases]
                    parts = [f"{a}.{b}" for a, b in zip(nodes, nodes[1:] + nodes[:1], strict=True)]
                    sites += [network.connect(f"{site.bus}.{part}") for part in (parts if site.delta else nodes)]
                else:
                    sites.append(site)
            except InputError as error:
                problems.append(str(problem(self.study, "search.candidates", error)))
        if problems:
            raise InputError("\n".join(problems))
        if not sites:
            raise problem(
                self.study,
                "search.candidates",
                "the model has no energised bus but the source. Check it with dgsim check.",
            )
        return list(dict.fromkeys(sites))

    def bus_behind(self, element: str) -> str:
        """Return the bus at which a plant would relieve a line or transformer; nothing for any other name."""
        parent = self.solver.influence.parent
        ends = next((branch.buses for branch in self.network.branches if branch.name == element), ())
        return next((self.network.buses[bus].name for bus in ends if parent[bus] in ends), "")

    def assess(self, plan: Plan, controller: Controller | None = None, stage: str = "Solving the plan") -> Outcome:
        """Solve a plan over the states behind the reported figures."""
        if not plan and controller is None:
            return self.unplanned
        rules = self.constraints
        return self.solver.solve(
            plan, rules.bounds, stage=stage, reverse=rules.reverse, controller=controller, aim=self.dispatch_aim
        )

    def assess_each(self, plans: Sequence[Plan]) -> Iterator[Outcome]:
        """Solve many plans over those states, keeping nothing by constraint."""
        return self.solver.solve_each(plans, self.constraints.bounds, self.constraints.reverse, self.dispatch_aim)

    @cached_property
    def dispatch_aim(self) -> Aim | None:
        """What batteries are dispatched for, if the study has any."""
        if not any(device.stores for device in self.devices):
            return None
        if self.spares_storage:
            return Aim(least_energy(self.states), np.zeros(len(self.states)))
        weights = self.objective.dispatch_weights(self.states, self.base.sweep.figures[:, :METRICS])
        return Aim(weights, self.objective.export_premium(self.states))

    def start(self, states: Ints) -> Floats | None:
        """Return where the controls stand before some states that are solved out of their order.

        Where they carry over, that is where the base case has them: the plan is switched on in each state.
        """
        return self.unplanned.sweep.positions[states] if self.solver.carries_controls else None

    def try_states(self, plan: Plan, bounds: Bounds, states: Ints, peaks: bool = False) -> Sweep:
        """Solve a plan in some states alone. Where the controls carry over, that only comes near `assess`."""
        return self.solver.apart().solve(plan, bounds, states, peaks=peaks, start=self.start(states)).sweep

    def violations(self, outcome: Outcome, most: int = 1) -> list[Finding]:
        """Return what a plan breaks: for each kind of limit, the `most` worst places."""
        broken = self.constraints.violations(outcome.plan, outcome.sweep, self.when(outcome.plan), most)
        return broken + self.broken_export_limits(outcome)

    def broken_export_limits(self, outcome: Outcome, states: Ints | slice = slice(None)) -> list[Finding]:
        """Return where a battery does not hold its bus to its export limit, in an outcome of all states or some."""
        plan = outcome.plan
        if not any(plant.kwh for plant in plan):
            return []
        return broken_export_limits(plan, self.devices, outcome.power.real, self.states.take(states), self.when(plan))

    def hours_of(self, solved: Sweep) -> Floats:
        """Return each state's hours, with those of unsolved states spread over the rest."""
        hours = self.states.hours[: len(solved.status)]
        kept = hours * solved.solved
        return kept * (hours.sum() / kept.sum()) if 0 < kept.sum() < hours.sum() else kept

    def weights(self, states: Ints | slice, hours: Floats) -> Floats:
        """Return the objective's weights on the figures of some states, when they stand for `hours`."""
        return self.objective.weights(self.states.take(states, hours), self.base.sweep.figures[states, :METRICS])

    @cached_property
    def cost_per_kw(self) -> Floats:
        """What each kW of each resource adds to the objective."""
        return self.objective.cost_per_kw()

    @cached_property
    def cost_per_kwh(self) -> Floats:
        """Likewise for each kWh of a battery."""
        return self.objective.cost_per_kwh()

    @cached_property
    def fuel(self) -> Floats | None:
        """What each kW that each resource delivers in each state adds to it, if any costs fuel."""
        return self.objective.fuel(self.states)

    @cached_property
    def export_is_priced(self) -> bool:
        """Whether the objective has a kink where the source reverses."""
        return bool(self.objective.export_premium(self.states).any())

    def cost(self, plan: Plan) -> float:
        """Return what building a plan adds to the objective, with the fuel for all that it offers."""
        cost = sum(self.cost_per_kw[p.resource] * p.kw + self.cost_per_kwh[p.resource] * p.kwh for p in plan)
        if self.fuel is not None:
            cost += (self.fuel[:, [p.resource for p in plan]] * offered_kw(plan, self.devices, self.states)).sum()
        return float(cost)

    def unweighted(
        self, plan: Plan, solved: Sweep, states: Ints | slice, hours: Floats, power: Complexes | None = None
    ) -> float:
        """Return the part of the objective that `weights` leave out, when some states stand for `hours`.

        That is the plan's cost, less the fuel for what it offered but did not deliver, and what export earns less.
        """
        value = self.cost(plan)
        if self.export_is_priced:
            premium = self.objective.export_premium(self.states.take(states, hours))
            value += np.nansum(premium * np.maximum(-solved.figures[:, SOURCE_KW], 0))
        if power is not None and self.fuel is not None:
            table = self.states.take(states, hours)
            fuel = np.asarray(self.objective.fuel(table))[:, [plant.resource for plant in plan]]
            value -= (fuel * (offered_kw(plan, self.devices, table) - power.real)).sum()
        return float(value)

    def value(self, plan: Plan, solved: Sweep, power: Complexes | None = None) -> float:
        """Return the objective, as it is minimised."""
        every, hours = slice(None), self.hours_of(solved)
        weighted = float(np.nansum(self.weights(every, hours) * solved.figures[:, :METRICS]))
        return weighted + self.unweighted(plan, solved, every, hours, power)

    def loss_mwh(self, solved: Sweep) -> float:
        """Return the loss in a year."""
        return float(np.nansum(self.hours_of(solved) * solved.figures[:, LOSS_KW])) / 1000
