"""The value of every plan at one set of buses, with its best dispatch in every hour.

The quadratic model gives the energy bought with each combination of running turbines in each hour.
A running minimum over the counts then turns that into the cost of each plan.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.constraints.limits import HighVoltage, Loading, LowVoltage
from dgsim.assess.plan import Plan
from dgsim.assess.sizes import largest_kw
from dgsim.engine.figures import METRICS, SOURCE_KW
from dgsim.engine.tangent import Expansion, Tangent, Wanted
from dgsim.errors import EngineError
from dgsim.search.other_evaluators import DispatchEvaluator
from dgsim.search.space import Buses, Space

Table = Any  # float32, to halve the memory that each pass reads


def can_score(space: Space) -> bool:
    """Say whether turbines are switched, and a set's combinations of sizes are few enough to tabulate."""
    few = space.most_buses * max(map(len, space.members)) <= space.options.lattice_variables
    return few and any(d.switched for d in space.case.devices) and not any(d.per_level for d in space.case.devices)


class _Surface(NamedTuple):
    """A figure in each hour, as a quadratic in the kW running: idle + slope @ p + strength * p @ hessian @ p / 2."""

    idle: Floats
    slope: Floats  # (variables, hours)
    hessian: Floats
    strength: Floats

    def table(self, variables: Ints, outputs: Floats, terms: Table) -> Table:
        """Return the figure for each combination, given as its quadratic terms, in each hour."""
        i, j = np.triu_indices(len(variables))
        bend = self.hessian[variables[i], variables[j], None] * outputs[i] * outputs[j] * self.strength
        return terms @ np.vstack([self.idle, self.slope[variables] * outputs, bend]).astype(np.float32)


class Lattice:
    """The model of the energy bought, hour by hour, linearised at one plan and its dispatch."""

    def __init__(self, evaluator: DispatchEvaluator, space: Space, point: Plan) -> None:
        case = evaluator.case
        self.space, self._evaluator = space, evaluator
        states = case.states.take(evaluator.active.states)
        self._outputs = space.outputs(states, point).T[space.decision]  # (variables, hours)
        offered = space.offered(space.outputs(states, point))
        self._for_money = case.objective.buys_energy
        price = np.nan_to_num(states.price, nan=1)
        self._price = evaluator.active.weights[:, SOURCE_KW] if self._for_money else np.where(price == 0, 1e-6, price)
        running = evaluator.running_kw.get(point, np.zeros((len(states), len(point))))
        held = np.zeros((space.size, len(states)))
        for i, plant in enumerate(point):
            held[space.vector((plant,)).argmax()] = running[:, i]
        middle = np.argsort(np.abs(states.load - states.load.mean()) + 1e6 * (evaluator.active.hours == 0))[:1]
        none = np.zeros(len(states), dtype=bool)

        def expanded(weights: Floats) -> tuple[_Surface, list[Expansion]]:
            one = Wanted(weights[middle], ~none[:1], ~none[:1], offered=offered[middle])
            typical = case.solver.expand(point, states.take(middle), space.probes, one, running[middle])[0]
            if typical is None or typical.hessian is None or typical.tangent is None:
                raise EngineError(
                    f"OpenDSS has no solution at {case.when(point)(int(evaluator.active.states[middle[0]]))}."
                )
            wanted = Wanted(weights, none, none, *self._gauges(typical.tangent), offered=offered)
            found = case.solver.expand(point, states, space.probes, wanted, running)
            # An hour with no solution has no weight, so any figures will do for it.
            hours = [expansion or next(filter(None, found)) for expansion in found]
            hessian = typical.hessian[np.ix_(space.probe, space.probe)]
            strength = weights.sum(axis=1) / weights[middle].sum()
            at_point = np.array([hour.gradient[space.probe] for hour in hours]).T
            slope = at_point - hessian @ held * strength
            values = (weights * [hour.metrics for hour in hours]).sum(axis=1)
            return _Surface(values - ((at_point + slope) * held).sum(axis=0) / 2, slope, hessian, strength), hours

        self._source, hours = expanded(np.eye(METRICS)[[SOURCE_KW] * len(states)])
        self._objective = None if self._for_money else expanded(evaluator.active.weights)[0]
        self._pu = np.array([hour.pu for hour in hours]).T - self._d_pu @ held
        self._current = np.array([hour.current for hour in hours]).T - self._d_current @ held
        self.bounded = self._for_money and space.size == len(space.buses) and self._price.min() >= 0
        self._sizes, self.coarse = self._size_axes()
        self._shapes: dict[tuple[int, ...], tuple[Floats, Table]] = {}

    def _gauges(self, tangent: Tangent) -> tuple[Ints, Ints]:
        """Choose the voltages and currents that each variable would first take to a limit."""
        space, case = self.space, self._evaluator.case
        bounds, peak = case.constraints.bounds, case.base.sweep.peak
        low, high = bounds.block(LowVoltage), bounds.block(HighVoltage)
        room = bounds.written[high] - peak[high]
        rating = bounds.written[bounds.block(Loading)][tangent.branch]
        carries = space.carrying[:, tangent.branch] | (not bounds.no_worse)  # (sites, phases)
        first_points, first_phases = [], []
        for probe in range(space.probe_count):
            change = tangent.response(np.eye(1, space.probe_count, probe)[0])
            first_points.append(int(np.argmax(tangent.d_pu @ change / np.maximum(room, 1e-4))))
            if len(rating):
                first_phases.append(int(np.argmax(np.abs(tangent.d_current @ change) / rating)))
        shared = [int(np.argmax(peak[low] - bounds.written[low])), int(np.argmin(room))]
        points = np.unique(shared + first_points)
        busiest = [int(np.argmax(np.abs(tangent.current) / rating * carries.all(axis=0)))] if len(rating) else []
        phases = np.unique(busiest + first_phases).astype(np.int64)
        # Each variable's own gauges, and those that all share.
        self._own_points = np.searchsorted(points, [[*shared, first_points[p]] for p in space.probe])
        self._own_phases = np.searchsorted(phases, [busiest + first_phases[p : p + 1] for p in space.probe])
        gauged = np.concatenate(
            [low.start + points, high.start + points, bounds.block(Loading).start + tangent.branch[phases]]
        )
        upper = (
            np.array([bounds.upper(state)[gauged] for state in self._evaluator.active.states.tolist()]).T + TOLERANCE
        )
        lowest, self._high, self._rating = np.split(upper, [len(points), 2 * len(points)])  # each (gauges, hours)
        self._low = -lowest

        def slopes(maps: Any) -> Floats:
            return tangent.slopes(np.ascontiguousarray(maps.toarray().T)).T[:, space.probe]

        self._d_pu = slopes(tangent.d_pu[points])
        self._d_current = slopes(tangent.d_current[phases].real) + 1j * slopes(tangent.d_current[phases].imag)
        return points, phases

    def _size_axes(self) -> tuple[list[Floats], bool]:
        """Return the sizes that are tabulated for each kind, and whether some were left out."""
        space = self.space
        axes = space.most_buses * max(map(len, space.members))
        room = max(2, int((space.options.lattice_cells / len(self._price)) ** (1 / axes)))
        sizes, coarse = [], False
        for kind, grid in zip(space.decisions, space.grids, strict=True):
            top = min(largest_kw(space.case, kind.resource), space.options.likely_peak_loads * space.scale_kw)
            every = np.linspace(0, top, space.options.lattice_steps + 1) if grid is None else grid[grid <= top + 1e-6]
            coarse |= grid is None or len(every) > room or len(every) < len(grid)
            sizes.append(every[np.unique(np.linspace(0, len(every) - 1, min(room, len(every))).round().astype(int))])
        return sizes, coarse

    def cells(self) -> int:
        """Return the size of one set's table."""
        variables = self.space.variables(range(self.space.most_buses))
        return math.prod(len(self._sizes[kind]) for kind in self.space.decision[variables]) * len(self._price)

    def _combinations(self, kinds: tuple[int, ...]) -> tuple[Floats, Table]:
        if kinds not in self._shapes:
            kw = np.array(list(itertools.product(*(self._sizes[kind] for kind in kinds))))
            i, j = np.triu_indices(len(kinds))
            terms = np.column_stack([np.ones(len(kw)), kw, kw[:, i] * kw[:, j] * np.where(i == j, 0.5, 1)])
            self._shapes[kinds] = kw, terms.astype(np.float32)
        return self._shapes[kinds]

    def score(
        self, buses: Buses, threshold: float = math.inf, totals: Floats | None = None
    ) -> list[tuple[float, Plan]]:
        """Return a set's best plans below a threshold, with their values. `totals` are the only total kW to try."""
        space = self.space
        variables = space.variables(buses)
        kinds = tuple(space.decision[variables].tolist())
        kw, terms = self._combinations(kinds)
        outputs = self._outputs[variables]
        source = self._source.table(variables, outputs, terms)
        worth = self._objective and self._objective.table(variables, outputs, terms)
        fixed = kw @ space.cost[variables] + np.where(self._within_caps(buses, variables, kw), 0, np.inf)
        likely = totals is None or not self.bounded or np.isin(kw.sum(axis=1).round(6), totals)
        if not len(plans := np.flatnonzero((fixed < np.inf) & likely)):
            return []
        modes = [space.case.devices[space.decisions[kind].resource].switching for kind in kinds]
        shape = [len(self._sizes[kind]) for kind in kinds]

        def switch(table: Table) -> Table:
            return _switch(table, shape, modes)[plans]

        # Leaving the feeder's limits out gives a bound, at a fraction of the cost.
        found = fixed[plans] + self._dispatched(source, None, switch, worth, plans)
        if found.min() < threshold and (barred := self._barred(variables, kw)) is not None:
            plans = plans[found < threshold]
            found = fixed[plans] + self._dispatched(source, barred, switch, worth, plans)
        best = np.argsort(found, kind="stable")[: space.options.lattice_plans]
        return [
            (float(found[index]), space.plan(variables, kw[plans[index]])) for index in best if found[index] < threshold
        ]

    def _within_caps(self, buses: Buses, variables: Ints, kw: Floats) -> Any:
        fits = np.ones(len(kw), dtype=bool)
        for limits in (self.space.totals, self.space.minimums):
            fits &= (kw @ limits.matrix[:, variables].T <= limits.high + 1e-6).all(axis=1)
        start = 0
        for bus in buses:
            limits, count = self.space.at_bus(bus), len(self.space.members[bus])
            fits &= (kw[:, start : start + count] @ limits.matrix.T <= limits.high + 1e-6).all(axis=1)
            start += count
        return fits

    def _barred(self, variables: Ints, kw: Floats) -> Any:
        """Return which combinations break a limit in which hours, or None if none can."""
        outputs, most, sizes = self._outputs[variables], kw[-1], kw.astype(np.float32)
        barred = np.zeros((len(self._price), len(kw)), dtype=bool)  # by hour first, as few hours are at risk
        for node in np.unique(self._own_points[variables]):
            rise = self._d_pu[node, variables, None] * outputs
            for sign, limit in ((1, self._high[node]), (-1, self._low[node])):
                room = sign * (limit - self._pu[node])
                risky = most @ np.maximum(sign * rise, 0) > room
                barred[risky] |= (sign * rise[:, risky].T).astype(np.float32) @ sizes.T > room[risky, None].astype(
                    np.float32
                )
        for phase in np.unique(self._own_phases[variables]).astype(np.int64):
            rise = self._d_current[phase, variables, None] * outputs
            ends = np.abs([self._current[phase] + corner @ rise for corner in (0 * most, most, *np.diag(most))])
            risky = ends.max(axis=0) > self.space.options.lattice_risky * self._rating[phase]
            barred[risky] |= (
                np.abs(self._current[phase, risky, None] + rise[:, risky].T @ kw.T) > self._rating[phase, risky, None]
            )
        if self.space.case.study.limits.existing == "no-worse":
            barred &= (outputs > 0).T @ (kw > 0).T  # with nothing running the feeder is as it was
        return np.ascontiguousarray(barred.T) if barred.any() else None

    def _dispatched(
        self, source: Table, barred: Any, switch: Callable[[Table], Table], worth: Table, plans: Ints | None
    ) -> Floats:
        """Return the least that some plans pay, with the hours of reverse flow spent where they earn most.

        With no `plans`, the source is a lower bound, and may stop at zero. With `worth`, return its sum over that
        dispatch instead. It rides along as the imaginary part of the cost, since NumPy orders complex numbers by
        their real parts first.
        """
        penalty = np.float32(100 * np.abs(self._price).max() * self.space.scale_kw)
        cost = source * self._price.astype(np.float32)
        refused: Any = penalty
        if worth is not None:
            cost, refused = cost + 1j * worth, np.complex64(complex(penalty, 100 * self._evaluator.active.loss_value))
        if barred is not None:
            np.putmask(cost, barred, refused)
        # With nothing barred, every turbine runs if that pays.
        all_run = plans is not None and barred is None and self._price.min() > 0
        free, allowed = cost[plans] if all_run else switch(cost.copy()), self._evaluator.reverse_hours
        forward = free
        if allowed.min() < 24:
            np.putmask(cost, source < 0, 0 if plans is None else refused)
            forward = switch(cost)
        paid = forward.sum(axis=-1, dtype=np.result_type(cost, np.float64))
        if allowed.max() > 0 and allowed.min() < 24:
            gains = (forward - free).reshape(*forward.shape[:-1], -1, 24)
            gains.sort(axis=-1)
            spent = (np.arange(24)[::-1] < allowed[:, None]).ravel().astype(np.float32)
            paid -= gains.reshape(forward.shape) @ spent
        return np.asarray(paid if worth is None else paid.imag)

    def bounds(self, sets: Ints) -> tuple[Floats, Floats]:
        """Return the total kW that plans can have, and a (sets, totals) lower bound on their values."""
        if not self.bounded:
            return np.zeros(1), np.full((len(sets), 1), -np.inf)
        totals = np.unique(self._combinations((0,) * sets.shape[1])[0].sum(axis=1).round(6))
        parts = np.array_split(sets, max(1, len(sets) * len(self._price) // 5_000))
        return totals, np.concatenate([self._by_total(part, totals) for part in parts])

    def _by_total(self, sets: Ints, totals: Floats) -> Floats:
        """Bound each set's plans by their total kW, as if it could be shared out anew in every hour."""
        ridge = 1e-6 * self._source.hessian.diagonal().mean() * np.eye(sets.shape[1])
        inverse = np.linalg.inv(self._source.hessian[sets[:, :, None], sets[:, None, :]] + ridge)
        slope = self._source.slope[sets]
        pulled = inverse @ slope
        offset = (totals[:, None] * self._outputs[0]).astype(np.float32) + pulled.sum(axis=1, dtype=np.float32)[:, None]
        least = (self._source.idle - (slope * pulled).sum(axis=1) / 2).astype(np.float32)
        source = least[:, None] + offset**2 / (2 * inverse.sum(axis=(1, 2), dtype=np.float32))[:, None, None]
        paid = self._dispatched(
            source, None, lambda table: _switch(table, [len(sets), len(totals)], ["none", "unit"]), None, None
        )
        return np.asarray(paid + totals * self.space.cost[0])


def _switch(table: Table, shape: list[int], modes: list[str]) -> Table:
    """Give each plan, in place, the least cost among the combinations that it can run."""
    cube = table.reshape(*shape, -1)
    for axis, mode in enumerate(modes):
        along = np.moveaxis(cube, axis, 0)
        for size in range(1, shape[axis]) if mode != "none" else ():
            np.minimum(along[size], along[size - 1 if mode == "unit" else 0], out=along[size])
    return table
