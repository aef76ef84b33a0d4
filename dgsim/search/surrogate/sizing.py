"""Sizes and dispatch chosen together, on a model of each guide state.

This serves where one quadratic cannot: for batteries, for an export price, and for an objective that is only a cost.
It ranks plans, and never reaches a result.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.operation.batteries import INSIDE_PU, held_forward
from dgsim.assess.operation.programme import Cell, Programme
from dgsim.assess.operation.response import PU_PER_KW, Aim, Cuts, Observation, Response, observe
from dgsim.assess.plan import Plan, batch_of, batteries, offered_kw
from dgsim.assess.sizes import largest_kw
from dgsim.engine.figures import EXCESS, SOURCE_KW
from dgsim.errors import EngineError
from dgsim.search.evaluator import PlanEvaluator
from dgsim.search.space import HALF_STEP_KW, Buses, Space
from dgsim.search.storage_evaluator import StorageEvaluator
from dgsim.search.surrogate.lattice import can_score

_ON_GRID = 2e-5  # of the peak load: a size this near to an allowed one is that one


def needs_programme(space: Space) -> bool:
    """Say whether a study is searched on this model. Switched turbines have one of their own for any price."""
    case = space.case
    stores = any(device.stores for device in case.devices)
    return stores or case.objective.only_costs or (case.export_is_priced and not can_score(space))


class Sized(NamedTuple):
    """The best sizes for some buses within some bounds. They sort with the best first."""

    breach: float  # the sum over the states of how far the model's limits are passed
    value: float
    buses: Buses
    sizes: tuple[float, ...]
    least: tuple[float, ...]
    most: tuple[float, ...]


class Sizing:
    """The model at a plan. Its limits lie `margin_pu` further in than usual, or further out if that is negative."""

    def __init__(self, evaluator: PlanEvaluator, space: Space, point: Plan) -> None:
        evaluator.clock.check()
        self.space, self._evaluator, self.margin_pu, self.solves = space, evaluator, 0.0, 0
        case, states = evaluator.case, evaluator.active.states
        self._table = table = case.states.take(states, evaluator.active.hours)
        self._outputs = space.outputs(case.states, point)[states]
        uncapped = np.array([largest_kw(case, each.resource) == math.inf for each in space.decisions])[space.decision]
        likely = np.where(
            uncapped, np.minimum(space.upper, space.options.likely_peak_loads * space.scale_kw), space.upper
        )
        self._most = np.array([space.below(variable, kw + 1e-6) for variable, kw in enumerate(likely.tolist())])
        self._response = self._observe(point)
        self._holds = (case.unplanned.sweep.figures[states, EXCESS] <= TOLERANCE) & ~np.isin(
            states, case.constraints.reverse.surplus(case.unplanned.sweep)
        )
        self._holds |= case.constraints.bounds.no_worse and not case.upgrades
        self._before = evaluator.before if isinstance(evaluator, StorageEvaluator) else np.arange(len(table))
        self._programmes: dict[tuple[Buses, float], Programme] = {}
        self._best: dict[tuple[Buses, float], Sized | None] = {}

    def _observe(self, point: Plan) -> Response:
        evaluator, space, table = self._evaluator, self.space, self._table
        case, active, stores = evaluator.case, evaluator.active, batteries(point)
        power = np.where(
            stores, evaluator.power_kw(point) if stores.any() else 0, offered_kw(point, case.devices, table)
        )
        kw = np.zeros((len(table), space.probe_count))
        for plant, own in zip(point, power.T, strict=True):
            kw[:, space.probe[space.vector((plant,)).argmax()]] += own
        in_order = isinstance(evaluator, StorageEvaluator)
        batch = replace(
            batch_of(point, case.devices, table, power), start=None if in_order else case.start(active.states)
        )
        seen = Observation(
            batch,
            active.bounds.take(active.states),
            Aim(active.weights, case.objective.export_premium(table)),
            in_order,
            table.coordinates()[:, : -len(case.devices)],
            space.probes,
            kw,
            np.bincount(space.probe, self._most).astype(np.float64) + np.abs(kw).max(axis=0),
            space.offered(self._outputs),
        )
        log, response = case.solver.run_tasks(observe, [(seen,)], "")[0]
        if response is None:
            raise EngineError(f"OpenDSS has no solution at {case.when(point)(int(active.states[0]))}.")
        held = active.forward[active.states]
        if in_order:
            allowed = case.constraints.reverse.allowed[active.states[::24] // 24]
            held = held_forward(
                log.sweep.figures[:, SOURCE_KW], case.base.sweep.figures[active.states, SOURCE_KW], allowed, seen.aim
            )
        return replace(response, cuts=Cuts.joined(response.cuts, response.source_above(np.where(held, 0, -np.inf))))

    def distances(self) -> Floats:
        """Return how far apart each two buses are electrically."""
        probes = self.space.probe[[members[0] for members in self.space.members]]
        coupling = self._response.hessian[np.ix_(probes, probes)]
        return np.asarray(np.abs(coupling.diagonal() + coupling.diagonal()[:, None] - 2 * coupling))

    def effort(self, buses: int) -> int:
        """Return what sizing some buses costs."""
        options, stores = self.space.options, any(each.duration_h for each in self.space.decisions)
        sites = len(self.space.sites) * buses // len(self.space.buses)
        return options.sizing_overhead + len(self._table) * sites * (
            options.sizing_hour if stores else options.sizing_hour // 8
        )

    def _programme(self, buses: Buses) -> Programme:
        if (buses, self.margin_pu) in self._programmes:
            return self._programmes[buses, self.margin_pu]
        space, variables, hours = self.space, self.space.variables(buses), np.arange(len(self._table))
        probes, probe = np.unique(space.probe[variables], return_inverse=True)
        response = self._response.within(probes)
        decisions = [space.decisions[each] for each in space.decision[variables]]
        durations, same = (
            np.array([each.duration_h for each in decisions]),
            space.rivals(variables) | np.eye(len(variables), dtype=bool),
        )
        bus_of = np.repeat(np.arange(len(buses)), [len(space.members[bus]) for bus in buses])
        cells, cuts = [], [response.cuts]
        for first in np.unique(same.argmax(axis=1)[durations > 0]).tolist():
            device = space.case.devices[decisions[first].resource]
            cells.append(
                Cell(int(probe[first]), 1.0 * same[first], durations * same[first], math.sqrt(device.round_trip))
            )
            for sign, limit_kw in device.site_limits(self._table.hour):
                beside = np.tile(np.isin(np.arange(len(probes)), probe[bus_of == bus_of[first]]), (len(hours), 1))
                cuts.append(Cuts(hours, np.where(beside, sign * PU_PER_KW, 0), PU_PER_KW * limit_kw))
        joined = Cuts.joined(*cuts)
        high = joined.high - 3 * INSIDE_PU - self.margin_pu
        response = replace(
            response, cuts=joined._replace(high=np.where(self._holds[joined.state], np.maximum(high, 0), high))
        )
        limits = [(each.matrix[:, variables], each.high) for each in (space.totals, space.minimums)]
        for place, bus in enumerate(buses):
            own = space.at_bus(bus)
            limits.append((own.matrix @ np.eye(len(variables))[bus_of == place], own.high))
        matrix, high = (np.concatenate(part) for part in zip(*limits, strict=True))
        outputs, cost = self._outputs[:, space.decision[variables]], space.cost[variables]
        if len(self._programmes) > space.options.programmes_kept:
            self._programmes.clear()
        programme = Programme(response, probe, outputs, cost, cells, self._before, space.scale_kw / 4, (matrix, high))
        self._programmes[buses, self.margin_pu] = programme
        return programme

    def size(self, buses: Buses) -> Sized | None:
        """Return the best sizes at some buses, if any size could be built."""
        if (buses, self.margin_pu) not in self._best:
            most = self._most[self.space.variables(buses)]
            self._best[buses, self.margin_pu] = self._within(buses, 0 * most, most)
        return self._best[buses, self.margin_pu]

    def _within(self, buses: Buses, least: Floats, most: Floats) -> Sized | None:
        self._evaluator.clock.check()
        self.solves += 1
        if (least > most).any() or (solved := self._programme(buses).solve(least, most)) is None:
            return None
        # Of sets that are as good, the one with fewer buses comes first.
        value = solved.value + len(buses) * 1e-6 * (
            self._evaluator.scale + float(self._programme(buses).cost @ solved.sizes)
        )
        return Sized(
            round(float(solved.breach.sum()), 5),
            value,
            buses,
            *(tuple(each.tolist()) for each in (solved.sizes, least, most)),
        )

    def plans(self, sets: Sequence[Sized], most_solves: int) -> Iterator[tuple[Sized, Plan]]:
        """Yield the plans of some sets of buses, with sizes that may be built, the best first.

        Once some solves are spent, only the first plan is still sought, by following the best branch down.
        """
        heap, stop, yielded = sorted(sets), self.solves + most_solves, False
        while heap and not (yielded and self.solves >= stop):
            node = heapq.heappop(heap)
            variables = self.space.variables(node.buses)
            sizes, branches = self._branches(node, variables.tolist(), hurried=self.solves >= stop)
            if sizes is not None:
                yield node, self.space.plan(variables, sizes)
                yielded = True
            children = sorted(filter(None, (self._within(node.buses, *bounds) for bounds in branches)))
            if self.solves >= stop and children and not (children[0].breach and heap and not heap[0].breach):
                heap = children
            else:
                for child in children:
                    heapq.heappush(heap, child)

    def _branches(
        self, node: Sized, variables: list[int], hurried: bool
    ) -> tuple[Floats | None, list[tuple[Floats, Floats]]]:
        """Return a node's sizes if they may be built, and bounds that between them hold all its other plans.

        If `hurried`, many sizes that are not whole are all rounded at once, which loses some of those plans.
        """
        space, near = self.space, _ON_GRID * self.space.scale_kw
        sizes, least, most = map(np.array, (node.sizes, node.least, node.most))
        sizes[sizes < near] = 0
        place, rivals = np.arange(len(sizes)), space.rivals(np.array(variables))
        if (clash := rivals @ (sizes > 0) & (sizes > 0)).any():
            kept = int((sizes * clash).argmax())
            return None, [(least, np.where(rivals[kept], 0, most)), (least, np.where(place == kept, 0, most))]
        whole = [i for i in place.tolist() if space.discrete[variables[i]]]
        below = {i: space.below(variables[i], sizes[i] + near) for i in whole}
        if off := [i for i in whole if sizes[i] - below[i] > near]:
            if hurried and len(off) > space.options.branched_sizes:
                down, up, loose = sizes.copy(), sizes.copy(), ~np.isin(place, off)
                down[off], up[off] = [below[i] for i in off], [space.above(variables[i], sizes[i]) for i in off]
                return None, [
                    (np.where(loose, least, kw), np.where(loose, most, np.minimum(kw, most))) for kw in (down, up)
                ]
            i = max(off, key=lambda i: min(sizes[i] - below[i], space.above(variables[i], sizes[i]) - sizes[i]))
            above = space.above(variables[i], sizes[i])
            return None, [(least, np.where(place == i, below[i], most)), (np.where(place == i, above, least), most)]
        branches = []
        for i in whole:
            sizes[i] = below[i]
            under, over = (
                space.below(variables[i], below[i] - HALF_STEP_KW),
                space.above(variables[i], below[i] + HALF_STEP_KW),
            )
            branches += [(least, np.where(place == i, under, most)), (np.where(place == i, over, least), most)]
            least, most = np.where(place == i, below[i], least), np.where(place == i, below[i], most)
        return sizes, branches

    def good_sets(self, start: Buses) -> tuple[list[Sized], bool]:
        """Return sets of buses with their best sizes, the best first, and whether those are all the sets."""
        space, options = self.space, self.space.options
        count, sizes = len(space.buses), range(1, space.most_buses + 1)
        if every := sum(math.comb(count, n) * self.effort(n) for n in sizes) <= options.sets_effort:
            sets = [buses for n in sizes for buses in itertools.combinations(range(count), n)]
        elif (
            space.most_buses == count
            and not space.case.objective.only_costs
            and 8 * self.effort(count) < options.sets_effort
        ):
            every, sets = True, [tuple(range(count))]  # for least cost, that would share one plant among equal buses
        else:
            self._add_and_swap(start)
            sets = [buses for buses, margin in self._best if margin == self.margin_pu]
        return sorted(filter(None, map(self.size, sets))), every

    def _add_and_swap(self, buses: Buses) -> None:
        options, distances = self.space.options, self.distances()
        best, settled = self.size(buses) if buses else None, set[int]()
        while len(buses) < self.space.most_buses and (best is None or best.breach or len(buses) < options.sizing_buses):
            found = self._best_with(buses, distances)
            if found is None and len(buses) < options.sizing_buses:  # a fixed share can need several buses
                buses = tuple(sorted({*buses, int(distances[list(buses) or [0]].min(axis=0).argmax())}))
            elif found is not None and self._beats(found, best):
                settled, best, buses = set(found.buses) - set(buses), found, found.buses
            else:
                break
        stop = self.solves + options.sets_effort // self.effort(max(len(buses), 1))
        for turn in range(2 * len(buses)):
            if not (waiting := [bus for bus in buses if bus not in settled]) or (turn > 1 and self.solves > stop):
                break
            found = self._best_with(tuple(bus for bus in buses if bus != waiting[0]), distances)
            if found is not None and self._beats(found, best):
                settled, best, buses = set(found.buses) - set(buses), found, found.buses
            else:
                settled.add(waiting[0])

    def _beats(self, found: Sized, best: Sized | None) -> bool:
        if best is None or found.breach != best.breach:
            return best is None or found.breach < 0.99 * best.breach
        return best.value - found.value > self.space.options.sizing_gain * abs(self._response.constant - best.value)

    def _best_with(self, others: Buses, distances: Floats) -> Sized | None:
        """Find the best bus to join some others: among some far apart, and then among the neighbours of the best."""
        options = self.space.options
        spread = [int(distances[0].argmax())]
        while len(spread) < min(options.spread_buses, len(distances)):
            spread.append(int(distances[spread].min(axis=0).argmax()))
        tried: dict[int, Sized] = {}
        while fresh := [bus for bus in spread if bus not in others and bus not in tried]:
            for bus in fresh:
                tried[bus] = self.size(tuple(sorted((*others, bus)))) or Sized(math.inf, math.inf, (), (), (), ())
                self._evaluator.case.progress("Sizing sets of sites", self.solves, 0)
            leader = min(tried, key=tried.__getitem__)
            nearest = np.argsort(distances[leader], kind="stable")
            spread = nearest[np.minimum(options.neighbours, len(nearest) - 1)].tolist()
        return min((each for each in tried.values() if each.buses), default=None)
