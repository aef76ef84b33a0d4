"""The plans that a study allows, as a vector of kW with bounds, size grids and linear limits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.case import Case
from dgsim.assess.constraints.caps import Cap
from dgsim.assess.plan import Plan, Plant, ordered
from dgsim.assess.sizes import HUNDREDTHS, largest_kw, size_grid
from dgsim.engine.devices import Device
from dgsim.engine.inverter import Inverter
from dgsim.engine.network import Connection
from dgsim.engine.tangent import Probes
from dgsim.inputs.caps import MAX_SIZES
from dgsim.search.options import Options
from dgsim.states.table import States

Buses = tuple[int, ...]  # places in Space.buses, rising

HALF_STEP_KW = 0.5 / HUNDREDTHS  # two sizes that differ by less are the same


class Decision(NamedTuple):
    """What is decided at every site: a nameplate, the output in one load level, or a battery of one duration."""

    resource: int
    level: int | None = None
    duration_h: float = 0.0


class Inequalities(NamedTuple):
    """Linear limits: matrix @ x <= high."""

    matrix: Floats
    high: Floats


def _probe_of(device: Device) -> tuple[float, Inverter | None]:
    return device.kvar_per_kw, device.element if isinstance(device.element, Inverter) else None


class Space:
    """Variable `site * len(decisions) + decision` is that decision's kW at that site. A bus may hold several sites."""

    def __init__(self, case: Case, sites: Sequence[Connection], most_buses: int | None, options: Options) -> None:
        self.case, self.sites, self.options = case, list(sites), options
        resources = case.devices
        self.decisions = [Decision(i, None, h) for i, each in enumerate(resources) for h in each.durations_h or (0.0,)]
        for number, resource in enumerate(resources):
            if resource.per_level:
                self.decisions += [Decision(number, level) for level in range(len(case.study.load.levels or ()))]
        width = len(self.decisions)
        self.size = len(self.sites) * width
        self.decision: Ints = np.tile(np.arange(width), len(self.sites))
        at_bus: dict[str, list[int]] = {}
        for number, site in enumerate(self.sites):
            at_bus.setdefault(site.bus, []).extend(range(number * width, (number + 1) * width))
        self.buses = list(at_bus)
        self.members = [np.array(variables, dtype=np.int64) for variables in at_bus.values()]
        self.most_buses = min(most_buses or len(self.buses), len(self.buses))
        # Sizes are scaled to this in the surrogate: the peak load, where there is one.
        load_kw = case.network.gross_load_kw
        self.scale_kw = max(abs(case.peak_kw), load_kw, 1.0) if load_kw else 1000.0
        tops = [min(largest_kw(case, r), options.most_peak_loads * self.scale_kw) for r in range(len(resources))]
        grids = [size_grid(case, number, top) for number, top in enumerate(tops)]
        tops = [top if grid is None else float(grid[-1]) for top, grid in zip(tops, grids, strict=True)]
        self.grids = [grids[decision.resource] if decision.level is None else None for decision in self.decisions]
        self.upper: Floats = np.array([tops[decision.resource] for decision in self.decisions])[self.decision]
        self.discrete = np.array([grid is not None for grid in self.grids])[self.decision]
        self.cost: Floats = self._costs()[self.decision]
        ratios = [_probe_of(resources[decision.resource]) for decision in self.decisions]
        distinct = list(dict.fromkeys(ratios))
        self.probes = Probes.at(self.sites, *zip(*distinct, strict=True))
        self._probe_of_decision = np.array([distinct.index(ratio) for ratio in ratios])
        site_of = np.arange(self.size) // width
        self.probe: Ints = site_of * len(distinct) + self._probe_of_decision[self.decision]
        self.probe_count = len(self.sites) * len(distinct)
        self._local: dict[int, Inequalities] = {}

    def _costs(self) -> Floats:
        """Return what each kW of each decision adds to the objective, with its fuel."""
        case = self.case
        costs = np.array(
            [(case.cost_per_kw[r] + case.cost_per_kwh[r] * h) * (level is None) for r, level, h in self.decisions]
        )
        if case.fuel is None:
            return costs
        fuel = case.fuel[:, [decision.resource for decision in self.decisions]]
        return np.asarray(costs + (fuel * self.outputs(case.states, ())).sum(axis=0))

    def within(self, buses: Sequence[int], most_buses: int | None = None) -> Space:
        """Return the space of some buses only."""
        names = {self.buses[bus] for bus in buses}
        return Space(self.case, [site for site in self.sites if site.bus in names], most_buses, self.options)

    def shortlisted(self, point: Plan, room: int) -> Space:
        """Return the space of about so many buses at most: some spread along the feeder, and those near a plan's."""
        if len(self.buses) <= room:
            return self
        order = np.array(self.in_feeder_order())
        used = np.flatnonzero(np.isin(order, self.buses_of(point)))
        reach = room // 4 // max(len(used), 1)
        near = np.clip(used[:, None] + np.arange(-reach, reach + 1), 0, len(order) - 1)
        kept = np.union1d(np.linspace(0, len(order) - 1, room // 2).astype(np.int64), near)
        return self.within(order[kept].tolist(), self.most_buses)

    def outputs(self, states: States, near: Plan) -> Floats:
        """Return the kW offered per kW of each decision, as (states, decisions).

        Under an export limit that depends on the size, which is taken to be the largest that a plan has.
        """
        resources = self.case.devices
        columns = []
        for resource, level, _ in self.decisions:
            runs = not resources[resource].per_level if level is None else states.level == level
            kw = max((plant.kw for plant in near if plant.resource == resource), default=HALF_STEP_KW)
            share = resources[resource].offered(
                1, states.output[:, resource], resources[resource].limit_kw(states.hour) / kw
            )
            columns.append(share * runs)
        return np.column_stack(columns)

    def offered(self, outputs: Floats) -> Floats:
        """Return the share of its nameplate that each kind of probe offers, from the decisions' `outputs`."""
        kinds = range(len(self.probes.ratios))
        return np.column_stack([outputs[:, self._probe_of_decision == kind].max(axis=1) for kind in kinds])

    def variables(self, buses: Sequence[int]) -> Ints:
        """Return the variables of some buses."""
        return np.concatenate([self.members[bus] for bus in buses])

    def buses_of(self, plan: Plan) -> Buses:
        """Return the buses that a plan uses."""
        return tuple(sorted({self._bus_place[plant.site.bus] for plant in plan}))

    @cached_property
    def _bus_place(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.buses)}

    @cached_property
    def _site_place(self) -> dict[Connection, int]:
        return {site: place for place, site in enumerate(self.sites)}

    @cached_property
    def carrying(self) -> Bools:
        """(sites, rated branches): whether a plant at the site sends power through the branch."""
        influence, index = self.case.solver.influence, self.case.network.bus_index
        return np.array([influence.carrying([index[site.bus]]) for site in self.sites])

    def vector(self, plan: Plan) -> Floats:
        """Return a plan's variables."""
        x = np.zeros(self.size)
        for plant in plan:
            start = self._site_place[plant.site] * len(self.decisions)
            x[start + self._nameplate(plant.resource, plant.kwh / plant.kw)] = plant.kw
            for level, kw in enumerate(plant.level_kw):
                x[start + self.decisions.index(Decision(plant.resource, level))] = kw
        return x

    def _nameplate(self, resource: int, duration_h: float = 0.0) -> int:
        """Return the decision on a resource's nameplate, of the nearest duration."""
        own = (i for i, each in enumerate(self.decisions) if each.resource == resource and each.level is None)
        return min(own, key=lambda i: abs(self.decisions[i].duration_h - duration_h))

    def rivals(self, variables: Ints) -> Bools:
        """Say of each pair of variables whether they are one battery with two durations, of which a plan has one."""
        site, decision = np.divmod(variables, len(self.decisions))
        resource, hours = np.array([(each.resource, each.duration_h) for each in self.decisions])[decision].T
        return np.asarray((site == site[:, None]) & (resource == resource[:, None]) & (hours != hours[:, None]))

    def plan(self, variables: Ints, kw: Floats) -> Plan:
        """Return the plan with these variables, each rounded down to a size that it may take."""
        width = len(self.decisions)
        values = {
            int(variable): self.below(int(variable), float(size) + 1e-4)
            for variable, size in zip(variables, kw, strict=True)
            if size > HALF_STEP_KW
        }
        plants = {}
        for variable, size in sorted(values.items(), key=lambda pair: pair[1]):  # of two durations, the larger stays
            site, decision = divmod(variable, width)
            resource, level, duration_h = self.decisions[decision]
            if level is not None:
                continue
            levels = tuple(
                min(values.get(site * width + i, 0.0), size)
                for i, other in enumerate(self.decisions)
                if other.resource == resource and other.level is not None
            )
            size = max(levels) if levels and self.grids[decision] is None else size
            if size > 0 and (any(levels) or not levels):
                plants[site, resource] = Plant(self.sites[site], resource, size, levels, round(size * duration_h, 6))
        return ordered(plants.values(), self.case.network)

    def scaled(self, plan: Plan, factor: float) -> Plan:
        """Return a plan with every size times a factor, as near as sizes allow."""
        return self.plan(np.arange(self.size), np.minimum(self.vector(plan) * factor, self.upper))

    def at_its_edge(self, plan: Plan, peak_loads: float) -> bool:
        """Say whether a size has run to the end of a range that stands in for no limit."""
        plan = tuple(
            plant
            for plant in plan
            if largest_kw(self.case, plant.resource) > self.options.most_peak_loads * self.scale_kw
        )
        return any(plant.kw > self.options.at_the_edge * peak_loads * self.scale_kw for plant in plan)

    def below(self, variable: int, kw: float) -> float:
        """Return the largest size that is not above `kw`; negative if there is none."""
        grid = self.grids[variable % len(self.decisions)]
        if grid is None:
            return math.floor(kw * HUNDREDTHS) / HUNDREDTHS
        return float(grid[grid.searchsorted(kw, "right") - 1]) if kw >= 0 else -1.0

    def above(self, variable: int, kw: float) -> float:
        """Return a discrete variable's smallest size that is not below `kw`; inf if there is none."""
        grid = self.grids[variable % len(self.decisions)]
        assert grid is not None
        return float(grid[grid.searchsorted(kw)]) if kw <= grid[-1] else math.inf

    def smallest(self, variable: int) -> float:
        """Return a discrete variable's smallest size above zero; inf if there is none."""
        return self.above(variable, HALF_STEP_KW)

    @cached_property
    def totals(self) -> Inequalities:
        """The upper limits on sums over the whole feeder."""
        caps = [cap for cap in self.case.caps if not cap.per_bus]
        matrix = np.array([self._by_nameplate(cap)[self.decision] for cap in caps]).reshape(len(caps), self.size)
        # Sizes are rounded down afterwards, so a fixed share aims at its middle from above.
        return Inequalities(matrix, np.array([cap.high - 0.49 * (cap.high - cap.low <= 1) for cap in caps]))

    @cached_property
    def minimums(self) -> Inequalities:
        """The lower limits on sums over the whole feeder, with their signs turned."""
        caps = [cap for cap in self.case.caps if cap.low > 0]
        matrix = np.array([-self._by_nameplate(cap)[self.decision] for cap in caps]).reshape(len(caps), self.size)
        return Inequalities(matrix, np.array([-cap.low - 0.5 * (cap.high - cap.low <= 1) for cap in caps]))

    def at_bus(self, bus: int) -> Inequalities:
        """Return the limits among one bus's own variables, beyond their bounds."""
        count, width = len(self.members[bus]), len(self.decisions)
        if count not in self._local:
            decisions = np.arange(count) % width
            weights = [(self._by_nameplate(cap)[decisions], cap.high) for cap in self.case.caps if cap.per_bus]
            limits = [(row, high) for row, high in weights if np.count_nonzero(row) > 1]
            for i, (resource, level, _) in enumerate(self.decisions * (count // width)):
                if level is not None:
                    within_nameplate = np.zeros(count)
                    within_nameplate[[i, i - i % width + self._nameplate(resource)]] = 1, -1
                    limits.append((within_nameplate, 0.0))
            self._local[count] = Inequalities(
                np.array([r for r, _ in limits]).reshape(-1, count), np.array([h for _, h in limits])
            )
        return self._local[count]

    def choices(self, bus: int) -> Floats:
        """Return every way to build something at a bus whose sizes are all discrete."""
        grids = self._grids_at(bus)
        sizes = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))[1:]
        limits = self.at_bus(bus)
        sizes = sizes[~((sizes > 0) @ self.rivals(self.members[bus]) & (sizes > 0)).any(axis=1)]
        return sizes[(sizes @ limits.matrix.T <= limits.high + 1e-6).all(axis=1)]

    def count_plans(self) -> int:
        """Return the number of discrete plans, before the limits on totals rule any out."""
        ways = [1] + [0] * self.most_buses  # by the number of buses used
        choices: dict[int, int] = {}
        for bus, members in enumerate(self.members):
            if len(members) not in choices:
                every = math.prod(map(len, self._grids_at(bus)))
                choices[len(members)] = len(self.choices(bus)) if 1 < every <= MAX_SIZES else every - 1
            for used in range(self.most_buses, 0, -1):
                ways[used] += ways[used - 1] * choices[len(members)]
        return sum(ways)

    def _grids_at(self, bus: int) -> list[Floats]:
        return [grid for variable in self.members[bus] if (grid := self.grids[self.decision[variable]]) is not None]

    def in_feeder_order(self) -> list[int]:
        """Return the buses depth first from the source, so that neighbours in the list lie near each other."""
        network = self.case.network
        children: list[list[int]] = [[] for _ in network.buses]
        for bus, described in enumerate(network.buses):
            if described.parent >= 0:
                children[described.parent].append(bus)
        order, stack = [], list(network.sources)
        while stack:
            bus = stack.pop()
            order.append(network.buses[bus].name)
            stack += reversed(children[bus])
        return [self._bus_place[name] for name in order if name in self._bus_place]

    def _by_nameplate(self, cap: Cap) -> Floats:
        return np.array([cap.weight(resource, hours) * (level is None) for resource, level, hours in self.decisions])
