"""Sizes and the dispatch of batteries as one convex programme on a `Response`. Clarabel solves it.

The variables are the sizes; then for each battery its discharge, charge and stored energy in each hour; then the export
in hours that pay less for it; then how far each limit that cannot be taken for granted is passed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.operation.response import Cuts, Response

Sparse = Any
DISCHARGE, CHARGE, STORED = range(3)
_PENALTY, _LEAST_PENALTY = 2000.0, 0.05  # times the dearest kW, for a kW past a limit; and that share for a weak limit
_WEAR = 2e-6  # of the dearest hour, for each kWh through a battery, so that it is never cycled for nothing
_HELD_PU = 2e-7  # a cut that is passed by less holds
_LAZY_ROUNDS, _FEW_CUTS = 8, 1000  # cuts join as they are passed: if more than a few, the worst of each state
_DENSE = 12  # entries for each variable
_NOISE = 1e-6  # of a battery's kW
_MOST_SWITCHES, _MOST_NODES = 1000, 300  # for choosing exactly in which hours a battery charges


class Cell(NamedTuple):
    """A battery in the programme."""

    probe: int
    kw: Floats  # its rating, for each kW of each size
    kwh: Floats
    one_way: float  # its efficiency


class Solved(NamedTuple):
    """A solution."""

    value: float
    breach: Floats  # by state: how far the worst cut is passed
    sizes: Floats
    kw: Floats  # (states, probes)
    flows: Floats  # (batteries, 3, states): DISCHARGE, CHARGE and STORED


@dataclass(eq=False)
class Programme:
    """Each size gives `outputs` kW per kW at its probe. A battery's charge follows on from the state `before` each."""

    response: Response
    probe: Ints  # by size
    outputs: Floats  # (states, sizes)
    cost: Floats
    cells: Sequence[Cell]
    before: Ints
    unit_kw: float  # a typical size
    among_sizes: tuple[Floats, Floats] | None = None  # matrix @ sizes <= high
    _used: Bools | None = field(default=None, repr=False)  # the cuts that were ever needed

    def __post_init__(self) -> None:
        model, (count, sizes) = self.response, self.outputs.shape
        probes, hours = model.gradient.shape[1], np.arange(count)
        self._exporting = np.flatnonzero(model.premium > 0)
        self._flows = sizes + np.arange(len(self.cells) * 3 * count).reshape(len(self.cells), 3, count)
        self._width = width = sizes + self._flows.size + len(self._exporting)
        at, of = np.nonzero(self.outputs)
        parts: list[tuple[Any, Any, Any]] = [(at * probes + self.probe[of], of, self.outputs[at, of])]
        for cell, own in zip(self.cells, self._flows, strict=True):
            parts += [(hours * probes + cell.probe, own[way], sign) for way, sign in ((DISCHARGE, 1), (CHARGE, -1))]
        self._to_kw = _matrix(parts, (count * probes, width))
        linear = self._to_kw.T @ model.gradient.ravel()
        linear[:sizes] += self.cost
        linear[width - len(self._exporting) :] = model.premium[self._exporting]
        curved = sp.kron(sp.diags(model.strength), _convex(model.hessian), format="csr") * self.unit_kw
        self._curved = (self._to_kw.T @ curved @ self._to_kw).tocsc()
        hourly = max(np.abs(model.gradient).max(initial=0), curved.max())
        self._scale = float(max(np.abs(linear).max(), np.abs(self.cost).max(), hourly)) or 1.0
        linear[self._flows[:, :STORED].ravel()] += _WEAR * (hourly or self._scale)
        self._linear, self._curved = linear / self._scale, self._curved / self._scale
        self._equal, self._within, self._high = self._structure()

    def _structure(self) -> tuple[Sparse, Sparse, Floats]:
        """Return the balance of each battery's charge, and the limits other than the cuts."""
        count, hours, model = len(self.before), np.arange(len(self.before)), self.response
        balances, within = [sp.csr_matrix((0, self._width))], [sp.csr_matrix((0, self._width))]
        for cell, (discharge, charge, stored) in zip(self.cells, self._flows, strict=True):
            terms = ((stored, 1), (stored[self.before], -1), (charge, -cell.one_way), (discharge, 1 / cell.one_way))
            balances.append(_matrix([(hours, column, value) for column, value in terms], (count, self._width)))
            for own, rating in (((discharge, charge), cell.kw), ((stored,), cell.kwh)):
                parts = [(hours, np.full(count, size), -rating[size]) for size in np.flatnonzero(rating)]
                within.append(_matrix([*parts, *((hours, each, 1) for each in own)], (count, self._width)))
        high = [np.zeros(2 * count * len(self.cells))]
        at = self._exporting
        exported = sp.eye(len(at), self._width, self._width - len(at))
        within.append(self._rows(Cuts(at, -model.d_source[at], np.zeros(len(at)))) - exported)
        high.append(model.source_kw[at])
        if self.among_sizes is not None:
            matrix, most = self.among_sizes
            largest = np.maximum(np.abs(matrix).max(axis=1, initial=0), 1e-12)
            within.append(
                sp.hstack([matrix / largest[:, None], sp.csr_matrix((len(most), self._width - len(self.cost)))])
            )
            high.append(most / largest)
        return sp.vstack(balances, format="csr"), sp.vstack(within, format="csr"), np.concatenate(high) / self.unit_kw

    def _rows(self, cuts: Cuts) -> Sparse:
        count, probes = cuts.slopes.shape
        columns = (cuts.state[:, None] * probes + np.arange(probes)).ravel()
        by_kw = sp.csr_matrix(
            (cuts.slopes.ravel(), columns, np.arange(count + 1) * probes), (count, self._to_kw.shape[0])
        )
        return by_kw @ self._to_kw

    def solve(self, least: Floats, most: Floats, flows: tuple[Floats, Floats] | None = None) -> Solved | None:
        """Return the best sizes within some bounds, or None if there are none. `flows` bounds those likewise.

        A battery may charge and discharge at once here, which wastes energy. `solve_exclusive` forbids that.
        """
        cuts, (lower, upper) = self.response.cuts, self._bounds(least, most, flows)
        if self._used is None:
            self._used = self._first_cuts(most)
        for _ in range(_LAZY_ROUNDS):
            if (found := _minimise(*self._standard_form(lower, upper))) is None:
                return None
            solved = self._solution(found)
            excess = cuts.excess(solved.kw)
            allowed = np.zeros(len(self.before))
            np.maximum.at(allowed, cuts.state[self._used], excess[self._used] * self._movable[self._used])
            missed = np.where(self._used | ~self._movable, -np.inf, excess - allowed[cuts.state] - _HELD_PU)
            if not (missed > 0).any():
                break
            self._used |= (missed > 0) & (_highest_in_each(cuts.state, missed) | ((missed > 0).sum() <= _FEW_CUTS))
        return solved

    def solve_exclusive(self, sizes: Floats, flows: tuple[Floats, Floats]) -> Solved | None:
        """Return the best dispatch of given sizes in which no battery charges and discharges at once."""
        relaxed = self.solve(sizes, sizes, flows)
        if relaxed is None or not self._both(relaxed).any():
            return relaxed
        best = self._rounded(relaxed, flows)
        # Where waste pays by a negative price, or by absorbing what a limit cannot, the order of the hours matters.
        gain = abs(relaxed.value - self.response.value(0 * relaxed.kw))
        dear = best is not None and self._paid().any() and best.value - relaxed.value > 1e-3 * gain
        if best is None or dear or best.breach.sum() > 1.01 * relaxed.breach.sum() + 10 * _HELD_PU:
            exact = self._switched(relaxed, flows)
            found = [each for each in (best, exact and self._rounded(exact, flows)) if each]
            return min(found, key=lambda each: (round(each.breach.sum(), 6), each.value), default=None)
        return best

    def _paid(self) -> Bools:
        model = self.response
        return np.asarray((model.gradient[:, [cell.probe for cell in self.cells]].T > 0) & (model.strength == 0))

    def _both(self, solved: Solved) -> Bools:
        ratings = np.array([cell.kw @ solved.sizes for cell in self.cells])
        return np.asarray(solved.flows[:, :STORED].min(axis=1) > 10 * _NOISE * ratings[:, None])

    def _rounded(self, solved: Solved, flows: tuple[Floats, Floats]) -> Solved | None:
        """Hold each battery to the way that it mostly runs in each hour, and solve again."""
        for least_kw in (10 * _NOISE * self.unit_kw, -1):  # first only where it runs at all
            net, upper = solved.flows[:, DISCHARGE] - solved.flows[:, CHARGE], flows[1].copy()
            running = (solved.flows[:, :STORED].max(axis=1) > least_kw) & (flows[0] < flows[1])[:, :STORED].any(axis=1)
            upper[:, CHARGE][running & (net > 0)] = upper[:, DISCHARGE][running & (net <= 0)] = 0
            again = self.solve(solved.sizes, solved.sizes, (flows[0], upper))
            if again is None or not self._both(solved := again).any():
                break
        return again

    def _switched(self, relaxed: Solved, flows: tuple[Floats, Floats]) -> Solved | None:
        """Choose exactly when to charge, where waste pays, by HiGHS on the objective's slopes at `relaxed`."""
        from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and seldom needed

        cell, hour = np.nonzero(self._both(relaxed) | self._paid())
        if len(cell) > _MOST_SWITCHES:
            return None
        curved, linear, equal, within, high, lower, upper = self._standard_form(
            *self._bounds(relaxed.sizes, relaxed.sizes, flows)
        )
        x, count, switch = np.zeros(len(linear)), len(cell), np.arange(len(cell))
        x[: len(relaxed.sizes)], x[self._flows] = relaxed.sizes / self.unit_kw, relaxed.flows / self.unit_kw
        rating = np.array([each.kw @ relaxed.sizes for each in self.cells])[cell] / self.unit_kw
        parts = [(switch, self._flows[cell, DISCHARGE, hour], 1), (switch, len(x) + switch, -rating)]
        parts += [(count + switch, self._flows[cell, CHARGE, hour], 1), (count + switch, len(x) + switch, rating)]
        widened = [sp.hstack([each, sp.csr_matrix((each.shape[0], count))]) for each in (equal, within)]
        found = milp(
            np.append(linear + curved @ x, np.zeros(count)),
            integrality=np.repeat([0, 1], [len(x), count]),
            bounds=Bounds(np.append(lower, np.zeros(count)), np.append(upper, np.ones(count))),
            constraints=[
                LinearConstraint(widened[0], 0, 0),
                LinearConstraint(widened[1], ub=high),
                LinearConstraint(_matrix(parts, (2 * count, len(x) + count)), ub=np.append(0 * rating, rating)),
            ],
            options={"node_limit": _MOST_NODES, "mip_rel_gap": 3e-4},
        )
        return None if found.x is None else self._solution(found.x[: len(x)])

    def _bounds(self, least: Floats, most: Floats, flows: tuple[Floats, Floats] | None) -> tuple[Floats, Floats]:
        lower, upper = np.zeros(self._width), np.full(self._width, np.inf)
        lower[: len(least)], upper[: len(most)] = least, most
        if flows is not None:
            lower[self._flows], upper[self._flows] = flows
        for cell, own in zip(self.cells, self._flows, strict=True):
            upper[own] = upper[own] if cell.kw @ most else 0
        return lower / self.unit_kw, upper / self.unit_kw

    def _first_cuts(self, most: Floats) -> Bools:
        """Start with the first cut that each probe alone meets either way. Note which cuts the plan can move."""
        cuts = self.response.cuts
        taken = (
            np.bincount(
                [cell.probe for cell in self.cells], [cell.kw @ most for cell in self.cells], cuts.slopes.shape[1]
            )
            if self.cells
            else 0
        )
        given = (self.outputs * most) @ (self.probe[:, None] == np.arange(cuts.slopes.shape[1])) + taken
        up, down = (np.maximum(sign * cuts.slopes, 0) for sign in (1, -1))
        rise, fall = ((a * given[cuts.state] + b * taken).sum(axis=1) for a, b in ((up, down), (down, up)))
        self._movable = (rise > cuts.high) & (rise + fall > 5 * _HELD_PU)
        used = np.zeros(len(cuts.high), dtype=bool)
        for slopes in (*up.T, *down.T):
            nearness = np.where(self._movable & (slopes > 0), -cuts.high / np.maximum(slopes, 1e-300), -np.inf)
            used |= _highest_in_each(cuts.state, nearness) & (nearness > -np.inf)
        return used

    def _standard_form(
        self, lower: Floats, upper: Floats
    ) -> tuple[Sparse, Floats, Sparse, Sparse, Floats, Floats, Floats]:
        """Return the programme with the cuts in use. One that fails with no plan may be passed, at a price."""
        assert self._used is not None
        cuts = self.response.cuts.take(self._used)
        steepest = np.abs(cuts.slopes).max(axis=1, initial=0)
        soft = np.flatnonzero(cuts.high < 0)
        price = _PENALTY * np.maximum(steepest[soft] / steepest[soft].max(initial=1e-300), _LEAST_PENALTY)
        rows = self._rows(cuts._replace(slopes=cuts.slopes / steepest[:, None]))
        passing = _matrix([(soft, np.arange(len(soft)), -1)], (len(steepest), len(soft)))
        return (
            sp.block_diag([self._curved, sp.csc_matrix((len(soft), len(soft)))], format="csc"),
            np.append(self._linear, price),
            sp.hstack([self._equal, sp.csr_matrix((self._equal.shape[0], len(soft)))], format="csr"),
            sp.bmat([[self._within, None], [rows, passing]], format="csr"),
            np.append(self._high, cuts.high / steepest / self.unit_kw),
            np.append(lower, np.zeros(len(soft))),
            np.append(upper, np.full(len(soft), np.inf)),
        )

    def _solution(self, x: Floats) -> Solved:
        own, cuts = x[: self._width] * self.unit_kw, self.response.cuts
        sizes, kw = own[: len(self.cost)], (self._to_kw @ own).reshape(self.response.gradient.shape)
        breach = np.zeros(len(self.before))
        np.maximum.at(breach, cuts.state, cuts.excess(kw) - _HELD_PU)
        return Solved(self.response.value(kw) + float(self.cost @ sizes), breach, sizes, kw, own[self._flows])


def _matrix(parts: Sequence[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Sparse:
    """Return the matrix with some values at some rows and columns."""
    rows, columns, values = (
        np.concatenate(each) for each in zip(*(np.broadcast_arrays(*p) for p in parts), strict=True)
    )
    return sp.csr_matrix((values.astype(np.float64), (rows, columns)), shape)


def _convex(hessian: Floats) -> Floats:
    values, vectors = np.linalg.eigh(hessian)
    return np.asarray(vectors * np.maximum(values, 0) @ vectors.T)


def _highest_in_each(state: Ints, values: Floats) -> Bools:
    """Say which value is the highest of its state. The states are in order."""
    starts = np.flatnonzero(np.diff(state, prepend=-1))
    if not len(starts):
        return np.zeros(0, dtype=bool)
    highest = np.flatnonzero(
        values == np.repeat(np.maximum.reduceat(values, starts), np.diff(starts, append=len(state)))
    )
    return np.isin(np.arange(len(state)), highest[np.diff(state[highest], prepend=-1) > 0])


def _minimise(
    curved: Sparse, linear: Floats, equal: Sparse, within: Sparse, high: Floats, lower: Floats, upper: Floats
) -> Floats | None:
    """Solve it without the variables that are fixed, nor the rows that have no other."""
    free, x = np.flatnonzero(lower < upper), np.where(lower < upper, 0, lower)
    capped = np.flatnonzero(np.isfinite(upper[free]))
    identity = sp.eye(len(free), format="csr")
    matrix = sp.vstack([equal[:, free], within[:, free], -identity, identity[capped]], format="csr")
    right = np.concatenate([-equal @ x, high - within @ x, -lower[free], upper[free][capped]])
    matrix.eliminate_zeros()
    live = np.diff(matrix.indptr) > 0
    if not len(free):
        return x
    balances = int(live[: equal.shape[0]].sum())
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1  # so that the answer is the same on any machine
    # Many sites fill the factors in, and then the supernodal solver is several times the faster.
    settings.direct_solve_method = "faer" if curved.nnz + within.nnz > _DENSE * len(linear) else "qdldl"
    cones = [clarabel.ZeroConeT(balances), clarabel.NonnegativeConeT(int(live.sum()) - balances)]
    square = sp.triu(curved[free][:, free], format="csc")
    solver = clarabel.DefaultSolver(
        square, (linear + curved @ x)[free], matrix[live].tocsc(), right[live], cones, settings
    )
    found = solver.solve()
    if "Infeasible" in str(found.status) or not np.isfinite(found.x).all() or found.r_prim > 1e-5:
        return None
    x[free] = np.clip(found.x, lower[free], upper[free])
    return x
