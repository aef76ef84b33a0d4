"""The best sizes for one set of buses on the quadratic model: a small quadratic program.

Variables are scaled to the peak load. One more, the last, measures how far the feeder's limits
are broken and is dearly penalised, so that where no plan is feasible the closest still ranks first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import daqp
import numpy as np
from scipy.linalg import block_diag

from dgsim.arrays import Floats, Ints
from dgsim.assess.plan import Plan
from dgsim.search.space import HALF_STEP_KW, Buses
from dgsim.search.surrogate.quadratic import Cut, Quadratic

# These serve the arithmetic, and are not for tuning. So are the counts of `work`, which are timings of this code.
_RIDGE = 1e-6
_BREACH_UNIT = 1e-4  # pu per unit of the last variable
_BREACH_NOISE = 2e-6
_FAR = 1e30
_ON_GRID_KW = 1e-4


class Solution(NamedTuple):
    """`value` is in the objective's units, and includes the penalty on `breach`."""

    value: float
    variables: Ints
    kw: Floats
    breach: float
    multipliers: Floats  # of the inequalities that all sets share

    @property
    def feasible(self) -> bool:
        """Whether the model takes it to keep every limit."""
        return self.breach < _BREACH_NOISE


class Program:
    """The model in scaled form. `slack` relaxes the feeder's limits, in pu."""

    def __init__(self, model: Quadratic, slack: float = 0.0) -> None:
        self.model, self.space, self._slack = model, model.space, slack
        space = self.space
        unit = space.scale_kw
        self.scale = max(float(model.hessian.diagonal().mean()) * unit**2, np.abs(model.gradient).max() * unit)
        self.scale = self.scale or 1.0
        self.hessian = np.zeros((space.size + 1, space.size + 1))
        self.hessian[:-1, :-1] = model.hessian * (unit**2 / self.scale)
        self.hessian[np.diag_indices(space.size + 1)] += np.append(np.full(space.size, _RIDGE), 1)
        self.gradient = np.append(model.gradient * unit / self.scale, 0)
        self.upper = np.append(space.upper / unit, _FAR)
        hard, soft, weight = space.totals, space.minimums, space.options.cap_breach_pu
        self.matrix = np.vstack([np.pad(hard.matrix, ((0, 0), (0, 1))), self._softened(weight * soft.matrix)])
        self.high = np.concatenate([hard.high / unit, weight * soft.high / unit])
        self._cuts = 0
        self._prepared: tuple[Buses, int, tuple[Ints, Floats, Floats, Floats, Floats]] | None = None
        self.work = 0.0  # about a microsecond each
        self._take_cuts()

    def _softened(self, matrix: Floats) -> Floats:
        return np.column_stack([matrix, np.full(len(matrix), -_BREACH_UNIT)])

    def _as_inequalities(self, cuts: Sequence[Cut]) -> tuple[Floats, Floats]:
        matrix = np.array([cut.slopes for cut in cuts]) * self.space.scale_kw
        return self._softened(matrix), np.array([cut.high + min(self._slack, cut.most_slack) for cut in cuts])

    def _take_cuts(self) -> None:
        if len(self.model.cuts) > self._cuts:
            matrix, high = self._as_inequalities(self.model.cuts[self._cuts :])
            self.matrix, self.high = np.vstack([self.matrix, matrix]), np.concatenate([self.high, high])
            self._cuts = len(self.model.cuts)

    def _prepare(self, buses: Buses) -> tuple[Ints, Floats, Floats, Floats, Floats]:
        if self._prepared is None or self._prepared[:2] != (buses, self._cuts):
            variables = self.space.variables(buses)
            columns = np.append(variables, self.space.size)
            matrix, high = self.matrix[:, columns], self.high
            local = [self.space.at_bus(bus) for bus in buses]
            if any(len(part.high) for part in local):
                blocks = block_diag(*(part.matrix for part in local), np.zeros((0, 1)))
                matrix = np.vstack([matrix, blocks])
                high = np.concatenate([high, *(part.high / self.space.scale_kw for part in local)])
            # A price on the first bit of breach keeps it at zero, however much the objective would gain.
            gradient = np.append(self.gradient[variables], 1)
            parts = variables, self.hessian[columns[:, None], columns], gradient, matrix, high
            self._prepared = buses, self._cuts, parts
        return self._prepared[2]

    def relax(
        self, buses: Buses, low: Floats | None = None, high: Floats | None = None, extra: Sequence[Cut] = ()
    ) -> Solution | None:
        """Return the best continuous sizes between bounds in kW, under the cuts so far; None if there are none."""
        variables, hessian, gradient, matrix, limit = self._prepare(buses)
        if extra:
            more, more_high = self._as_inequalities(extra)
            matrix = np.vstack([matrix, more[:, np.append(variables, self.space.size)]])
            limit = np.concatenate([limit, more_high])
        count, unit = len(variables), self.space.scale_kw
        upper = np.concatenate([self.upper[variables] if high is None else high / unit, (_FAR,), limit + 1e-10])
        lower = np.full(len(upper), -_FAR)
        lower[:count] = 0 if low is None else low / unit - 1e-10
        lower[count] = 0
        self.work += 40 + count**2 / 5 + count**3 / 500 + len(limit) * count / 50
        matrix = np.ascontiguousarray(matrix)
        x, value, status, info = daqp.solve(
            hessian, gradient, matrix, upper, lower, primal_tol=1e-9, iter_limit=1000 + 20 * count
        )
        if status != 1:
            return None
        kw = np.minimum(np.maximum(x[:count] * unit, 0 if low is None else low), upper[:count] * unit)
        multipliers = info["lam"][count + 1 : count + 1 + len(self.high)]
        return Solution(self.model.constant + self.scale * value, variables, kw, x[-1] * _BREACH_UNIT, multipliers)

    def separate(self, solution: Solution) -> bool:
        """Check a solution against every limit of the linear model. Say whether that added cuts."""
        x = np.zeros(self.space.size)
        x[solution.variables] = solution.kw
        self.work += 1500
        added = self.model.separate(x, self._slack, 1.02 * solution.breach + _BREACH_NOISE / 2)
        self._take_cuts()
        return added

    def settle(self, buses: Buses, extra: Sequence[Cut] = (), *, on_grid: bool = False) -> Solution | None:
        """Return the best sizes under every limit of the linear model; if `on_grid`, good allowed sizes."""
        solution = None
        for _ in range(self.space.options.separations):
            solution = self._round(buses, extra) if on_grid else self.relax(buses, extra=extra)
            if solution is None or not self.separate(solution):
                break
        return solution

    def bound(self) -> float | None:
        """Return the model's best value with continuous sizes at any number of sites, which no plan beats."""
        solution = self.settle(tuple(range(len(self.space.buses))))
        return None if solution is None else solution.value

    def plan(self, solution: Solution) -> Plan:
        """Return a solution as a plan."""
        snapped = solution.kw + 10 * _ON_GRID_KW * self.space.discrete[solution.variables]
        return self.space.plan(solution.variables, snapped)

    def off_grid(self, solution: Solution) -> list[tuple[float, int, float, float]]:
        """Return each size that is between two allowed ones: the cost of rounding, its place, and the two."""
        found = []
        space = self.space
        for place in np.flatnonzero(space.discrete[solution.variables] & (solution.kw > _ON_GRID_KW)).tolist():
            variable, kw = int(solution.variables[place]), float(solution.kw[place])
            under = space.below(variable, kw + 10 * _ON_GRID_KW)
            if kw - under > 10 * _ON_GRID_KW:
                over = space.above(variable, kw)
                found.append((self.hessian[variable, variable] * min(kw - under, over - kw) ** 2, place, under, over))
        return found

    def _round(self, buses: Buses, extra: Sequence[Cut]) -> Solution | None:
        """Fix sizes to the grid one at a time, the costliest first, letting the others make up for it."""
        solution = self.relax(buses, extra=extra)
        if solution is None or not self.space.discrete[solution.variables].any():
            return solution
        low, high = np.zeros(len(solution.kw)), self.space.upper[solution.variables]
        while solution is not None and (loose := self.off_grid(solution)):
            _, place, *sizes = max(loose)
            options = []
            for kw in sizes:
                low[place] = high[place] = kw
                if (found := self.relax(buses, low, high, extra)) is not None:
                    options.append((found, kw))
            solution, kw = min(options, key=lambda option: option[0].value, default=(None, 0))
            low[place] = high[place] = kw
        return solution and self._improve(buses, solution, extra)

    def _improve(self, buses: Buses, solution: Solution, extra: Sequence[Cut]) -> Solution:
        """Add, remove or move one unit at a time while that helps."""
        space, unit = self.space, self.space.scale_kw
        variables, hessian, gradient, matrix, limit = self._prepare(buses)
        fixed = space.discrete[variables]
        places = np.flatnonzero(fixed)
        curvature = np.pad(hessian[np.ix_(places, places)], (0, 1))
        for _ in range(space.options.unit_moves):
            kw = solution.kw.copy()
            kw[places] = [space.below(int(variables[p]), kw[p] + 10 * _ON_GRID_KW) for p in places]
            y = np.append(kw / unit, solution.breach / _BREACH_UNIT)
            up = np.array([*(space.above(int(variables[p]), kw[p] + HALF_STEP_KW) - kw[p] for p in places), 0]) / unit
            down = np.array([*(space.below(int(variables[p]), kw[p] - HALF_STEP_KW) - kw[p] for p in places), 0]) / unit
            barred = ~np.isfinite(up)[:, None] | np.append(kw[places] <= 0, False)
            up[~np.isfinite(up)] = 0
            slope = np.append((gradient + hessian @ y)[places], 0)
            own = [step * slope + step**2 * curvature.diagonal() / 2 for step in (up, down)]
            gain = own[0][:, None] + own[1] + np.outer(up, down) * curvature
            gain[barred | np.eye(len(up), dtype=bool)] = math.inf
            i, j = np.unravel_index(np.argsort(gain, axis=None)[: space.options.moves_tried], gain.shape)
            moved = np.pad(matrix[:, places], ((0, 0), (0, 1)))
            fits = (moved[:, i] * up[i] + moved[:, j] * down[j] <= (limit - matrix @ y)[:, None] + 1e-9).all(axis=0)
            good = np.flatnonzero(fits & (gain[i, j] < -1e-12))
            if not len(good):
                break
            step = np.zeros(len(up))
            step[i[good[0]]], step[j[good[0]]] = up[i[good[0]]], down[j[good[0]]]
            kw[places] += step[:-1] * unit
            found = self.relax(buses, kw * fixed, np.where(fixed, kw, space.upper[variables]), extra)
            if found is None or found.value >= solution.value:
                break
            solution = found
        return solution
