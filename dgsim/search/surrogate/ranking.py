"""Plans in the order that the quadratic model ranks them.

A beam search finds good sets of buses. Every set is then bounded, where they are few enough to list,
and a best-first branch and bound over sets and sizes yields one plan after another.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.search.space import HALF_STEP_KW, Buses
from dgsim.search.surrogate.bounds import LowerBounds, every_set, listing_work
from dgsim.search.surrogate.program import Program, Solution


class _Node(NamedTuple):
    bound: float
    order: int
    buses: Buses
    low: Floats | None = None
    high: Floats | None = None
    solution: Solution | None = None
    cuts: int = 0


class Ranking:
    """After `plans`, `left_out` says what was neither scored nor ruled out; it is empty if nothing was."""

    def __init__(self, program: Program, check_time: Callable[[], None]) -> None:
        self.program, self._check_time = program, check_time
        self._space, self._options = program.space, program.space.options
        self._bounds = LowerBounds(program)
        self._scored: dict[Buses, tuple[Solution, int]] = {}
        self._multipliers: Floats = np.zeros(0)
        self._good: list[Buses] = []
        self.left_out = "" if self._space.most_buses == len(self._space.buses) else self._unlisted()

    def good_sets(self, start: list[Buses]) -> list[Buses]:
        """Return good sets of buses, the best first: grow them a bus at a time, then swap while that helps."""
        self._good = self._good or self._beam_search(start)
        return self._good

    def _beam_search(self, start: list[Buses]) -> list[Buses]:
        count, size = len(self._space.buses), self._space.most_buses
        if size == count:
            return [tuple(range(count))]
        if size * max(map(len, self._space.members)) > self._options.beam_variables:
            return [self._pruned_set()]
        beam: list[Buses] = [()]
        for _ in range(size):
            beam = self._best_of(_grown(beam, count))
        beam += [buses for buses in start if len(buses) == size]
        swapped: set[Buses] = set()
        while fresh := [buses for buses in beam if buses not in swapped]:
            swapped.update(fresh)
            smaller = [buses[:i] + buses[i + 1 :] for buses in fresh for i in range(size)]
            beam = self._best_of(np.vstack([np.array(beam), _grown(smaller, count)]))
            if len(swapped) > self._options.beam_swaps * self._options.beam:
                break
        return beam

    def _pruned_set(self) -> Buses:
        """For many sites: start from every bus, and drop the least used until few enough are left."""
        space, buses = self._space, tuple(range(len(self._space.buses)))
        while len(buses) > space.most_buses and (solution := self.program.settle(buses)) is not None:
            x = np.zeros(space.size)
            x[solution.variables] = solution.kw
            keep = len(buses) - max(1, (len(buses) - space.most_buses) // self._options.prune_parts)
            buses = tuple(sorted(sorted(buses, key=lambda bus: -x[space.members[bus]].sum())[:keep]))
        return buses[: space.most_buses]

    def _score(self, buses: Buses) -> float:
        cuts = len(self.program.high)
        if buses not in self._scored or self._scored[buses][1] != cuts:
            solution = self.program.relax(buses)
            if solution is None:
                return math.inf
            self._scored[buses] = solution, cuts
        return self._scored[buses][0].value

    def _best_of(self, sets: Ints) -> list[Buses]:
        self._check_time()
        sets, width = np.unique(sets, axis=0), self._options.beam
        for _ in range(self._options.beam_rounds):
            known = sorted(self._score(b) for b in list(self._scored)[-4 * width :] if len(b) == sets.shape[1])
            threshold = known[width - 1] + 1e-9 * self.program.scale if len(known) >= width else math.inf
            kept, bounds = self._bounds.below(sets, threshold, self._multipliers)
            if not len(kept):
                kept, bounds = self._bounds.below(sets, math.inf, self._multipliers)
            top: list[tuple[float, Buses]] = []
            for index in np.argsort(bounds, kind="stable")[: self._options.beam_sized]:
                if len(top) == width and bounds[index] >= -top[0][0]:
                    break
                buses = tuple(kept[index].tolist())
                (heapq.heappush if len(top) < width else heapq.heappushpop)(top, (-self._score(buses), buses))
            beam = [buses for _, buses in sorted(top, key=lambda entry: (-entry[0], entry[1]))]
            before = len(self.program.high)
            best = self.program.settle(beam[0])
            if best is not None:
                self._multipliers = best.multipliers
            if len(self.program.high) == before:
                break
        return beam

    def plans(self, sets: list[Buses], threshold: float | None, cutoff: Callable[[], float]) -> Iterator[Solution]:
        """Yield solutions on the size grids, the best first, while their value is below `cutoff()`.

        They come from `sets`, and with a `threshold` from every other set that may lie below it.
        """
        program = self.program
        order = itertools.count()
        heap = [_Node(-math.inf, next(order), buses) for buses in sets]
        others, bounds = self._listed(threshold)
        waiting, given = 0, set(sets)
        budget = program.work + self._options.branching_effort
        seen: set[tuple[bytes, bytes]] = set()
        while heap or waiting < len(bounds):
            if waiting < len(bounds) and (not heap or bounds[waiting] < heap[0].bound):
                buses = tuple(others[waiting].tolist())
                if buses not in given:
                    heapq.heappush(heap, _Node(float(bounds[waiting]), next(order), buses))
                waiting += 1
                continue
            node = heapq.heappop(heap)
            if node.bound >= cutoff():
                return
            if program.work > budget:
                if not seen:
                    self.left_out = self.left_out or "there were too many combinations of sizes to go through"
                return
            self._check_time()
            solution = node.solution
            if solution is None or node.cuts != len(program.high):
                if (solution := program.relax(node.buses, node.low, node.high)) is not None:
                    heapq.heappush(heap, node._replace(bound=solution.value, solution=solution, cuts=len(program.high)))
                continue
            loose = program.off_grid(solution)
            used = solution.kw > HALF_STEP_KW
            key = solution.variables[used].tobytes(), solution.kw[used].round(2).tobytes()
            if not loose and key not in seen:
                if program.separate(solution):
                    heapq.heappush(heap, node)
                    continue
                seen.add(key)
                yield solution
                budget += 2000  # the caller pays for plans that it solves
            for low, high in self._branches(node, solution, loose):
                heapq.heappush(heap, _Node(node.bound, next(order), node.buses, low, high))

    def _branches(
        self, node: _Node, solution: Solution, loose: list[tuple[float, int, float, float]]
    ) -> Iterator[tuple[Floats, Floats]]:
        """Split a node at a size between two allowed ones, or else into all that it holds but its solution."""
        space = self._space
        low = np.zeros(len(solution.kw)) if node.low is None else node.low.copy()
        high = space.upper[solution.variables] if node.high is None else node.high.copy()
        splits: list[tuple[int, float, float, float | None]] = [(*max(loose)[1:], None)] if loose else []
        for place in np.flatnonzero(space.discrete[solution.variables]).tolist() if not loose else ():
            variable = int(solution.variables[place])
            size = space.below(variable, float(solution.kw[place]) + 0.002)
            splits.append(
                (place, space.below(variable, size - HALF_STEP_KW), space.above(variable, size + HALF_STEP_KW), size)
            )
        for place, under, over, fixed in splits:
            if under >= low[place]:
                yield low.copy(), np.where(np.arange(len(low)) == place, under, high)
            if over <= high[place]:
                yield np.where(np.arange(len(low)) == place, over, low), high.copy()
            if fixed is not None:
                low[place] = high[place] = fixed

    def _unlisted(self) -> str:
        count = math.comb(len(self._space.buses), self._space.most_buses)
        shown = f"{count:,}" if count < 10**15 else "more than 10^15"
        return f"the {shown} sets of sites were too many to score or rule out, so were searched by swapping sites"

    def _listed(self, threshold: float | None) -> tuple[Ints, Floats]:
        """Return every set whose bound lies below the threshold, the lowest first."""
        space = self._space
        count, size = len(space.buses), space.most_buses
        nothing = np.zeros((0, size), dtype=np.int64), np.zeros(0)
        if size == count:
            return nothing
        width = max(map(len, space.members))
        if threshold is None or listing_work(count, size, width) > self._options.listing_effort:
            return nothing
        self.left_out = ""
        parts = [nothing]
        budget = self._bounds.work + self._options.listing_effort
        for sets in every_set(count, size):
            self._check_time()
            parts.append(self._bounds.below(sets, threshold, self._multipliers))
            if self._bounds.work > budget or sum(len(part[1]) for part in parts) > self._options.most_sets_kept:
                self.left_out = self._unlisted()
                break
        sets, bounds = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.argsort(bounds, kind="stable")
        return sets[order], bounds[order]


def _grown(sets: list[Buses], count: int) -> Ints:
    """Return each set with each other bus added."""
    base = np.array(sets, dtype=np.int64).reshape(len(sets), len(sets[0])).repeat(count, axis=0)
    added = np.tile(np.arange(count), len(sets))[:, None]
    return np.sort(np.hstack([base, added])[(base != added).all(axis=1)], axis=1)
