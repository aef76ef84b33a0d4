"""Lower bounds on the quadratic model for many sets of buses at once.

Every bound is a value of the Lagrangian dual, so it holds however roughly the multipliers are
found. Arrays keep the sets on their last axis, which lets NumPy factorise them all in step.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.search.options import Options
from dgsim.search.surrogate.program import Program

_WORTH_COPYING = 0.8  # arrays are cut down once fewer than this share of the sets are left
_ENTRIES = 1_000_000  # of the sets' matrices at a time


def every_set(count: int, size: int) -> Iterator[Ints]:
    """Yield all sets of `size` out of `count`, as blocks of a table."""
    if size == 1:
        yield np.arange(count)[:, None]
        return
    rest = np.concatenate(list(every_set(count - 1, size - 1))) + 1
    starts = np.searchsorted(rest[:, 0], np.arange(count - size + 1), side="right")
    block: list[Ints] = []
    for first, start in enumerate(starts.tolist()):
        block.append(np.column_stack([np.full(len(rest) - start, first), rest[start:]]))
        if sum(map(len, block)) > 50_000 or first == len(starts) - 1:
            yield np.concatenate(block)
            block = []


def listing_work(count: int, size: int, width: int) -> float:
    """Return the rough cost in microseconds of bounding every set, with `width` variables a bus."""
    variables = size * width
    return min(math.comb(count, size), 10**30) * (variables**2 * 0.006 + variables**3 * 0.0008)


class LowerBounds:
    """Bounds for one program."""

    def __init__(self, program: Program) -> None:
        self._program = program
        members = program.space.members
        self._members = np.full((len(members), max(map(len, members))), -1)
        for bus, variables in enumerate(members):
            self._members[bus, : len(variables)] = variables
        self._ragged = bool((self._members < 0).any())
        self.work = 0.0

    def below(self, sets: Ints, threshold: float, multipliers: Floats) -> tuple[Ints, Floats]:
        """Return the sets whose bound lies below a threshold, and their bounds.

        `multipliers` are those of a good set's shared inequalities, and start every set's own.
        """
        program = self._program
        target = (threshold - program.model.constant) / program.scale
        multipliers = np.pad(np.maximum(multipliers, 0), (0, len(program.high) - len(multipliers)))
        step = max(1, _ENTRIES // (sets.shape[1] * self._members.shape[1]) ** 2)
        kept, bounds = [], []
        for start in range(0, len(sets), step):
            part = sets[start : start + step]
            alive, bound = self._block(self._members[part].reshape(len(part), -1).T, target, multipliers)
            kept.append(part[alive])
            bounds.append(bound)
        if not kept:
            return sets, np.zeros(0)
        return np.concatenate(kept), program.model.constant + program.scale * np.concatenate(bounds)

    def _block(self, variables: Ints, target: float, multipliers: Floats) -> tuple[Ints, Floats]:
        program, options = self._program, self._program.space.options
        count, width = len(variables), len(program.gradient)
        real = variables >= 0 if self._ragged else None
        flat = program.hessian.ravel()
        factor: list[list[Floats]] = []
        for i in range(count):
            factor.append([])
            for j in range(i + 1):
                entry = flat[variables[i] * width + variables[j]]
                if real is not None:
                    entry = np.where(real[i] & real[j], entry, float(i == j))
                for k in range(j):
                    entry -= factor[i][k] * factor[j][k]
                factor[i].append(np.sqrt(np.maximum(entry, 1e-12)) if i == j else entry / factor[j][j])

        def gather(values: Floats, columns: Ints | slice = slice(None)) -> Floats:
            picked = values[variables[:, columns]]
            return picked if real is None else picked * real[:, columns]

        priced = program.gradient + multipliers @ program.matrix
        offset = -multipliers @ program.high - priced[-1] ** 2 / 2
        bound = offset - (_forward(factor, gather(priced)) ** 2).sum(axis=0) / 2
        if multipliers.any():
            bound = np.maximum(bound, -(_forward(factor, gather(program.gradient)) ** 2).sum(axis=0) / 2)
        alive = np.flatnonzero(bound < target)
        if len(alive) < options.dual_least_sets:
            return alive, bound[alive]
        self.work += len(alive) * count**2 * 0.15
        priced_ones = np.union1d(np.flatnonzero(multipliers), np.arange(len(multipliers))[-options.dual_cuts :])
        factor = [[entry[alive] for entry in line] for line in factor]
        identity = np.broadcast_to(np.eye(count)[:, :, None], (count, count, len(alive)))
        # Each limit's normal, in the coordinates where the objective is a plain sum of squares.
        normals = [np.pad(_forward(factor, identity[i].copy()), ((0, 1), (0, 0))) for i in range(count)]
        for inequality in program.matrix[priced_ones]:
            normals.append(
                np.vstack([_forward(factor, gather(inequality, alive)), np.full(len(alive), inequality[-1])])
            )
        start = np.pad(_forward(factor, gather(program.gradient, alive)), ((0, 1), (0, 0)))
        highs = np.vstack([gather(program.upper, alive), np.outer(program.high[priced_ones], np.ones(len(alive)))])
        prices = np.vstack([np.zeros((count, len(alive))), np.outer(multipliers[priced_ones], np.ones(len(alive)))])
        kept, better = _ascend(np.array(normals), start, highs, prices, count, target, options)
        return alive[kept], np.maximum(bound[alive[kept]], better)


def _forward(factor: list[list[Floats]], right: Floats) -> Floats:
    """Solve the lower triangular systems in place."""
    for i, line in enumerate(factor):
        for k in range(i):
            right[i] -= line[k] * right[k]
        right[i] /= line[i]
    return right


def _ascend(
    normals: Floats, start: Floats, highs: Floats, prices: Floats, boxed: int, target: float, options: Options
) -> tuple[Ints, Floats]:
    """Raise each set's dual one multiplier at a time (Hildreth's method), dropping sets as they pass the target."""
    alive = np.arange(start.shape[1])
    point = start + np.einsum("ms,mns->ns", prices, normals)
    lengths = np.maximum(np.einsum("mns,mns->ms", normals, normals), 1e-30)
    for _ in range(options.dual_sweeps):
        for i, normal in enumerate(normals):
            free = prices[i] - np.einsum("ns,ns->s", normal, point) / lengths[i]
            new = np.maximum(free - highs[i] / lengths[i], 0)
            if i < boxed:  # a size also has a lower bound, of zero
                new += np.minimum(free, 0)
            point += (new - prices[i]) * normal
            prices[i] = new
        bound = -np.einsum("ns,ns->s", point, point) / 2 - np.einsum("ms,ms->s", np.maximum(prices, 0), highs)
        keep = bound < target
        if keep.mean() < _WORTH_COPYING:
            alive, bound, point, normals = alive[keep], bound[keep], point[:, keep], normals[:, :, keep]
            highs, prices, lengths = highs[:, keep], prices[:, keep], lengths[:, keep]
        if len(alive) < options.dual_stop_sets:
            break
    return alive[bound < target], bound[bound < target]
