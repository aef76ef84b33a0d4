"""The fast search when turbines are switched: the lattice ranks plans, and OpenDSS dispatches the best."""

from __future__ import annotations

import math

import numpy as np

from dgsim.arrays import Ints
from dgsim.assess.plan import Plan
from dgsim.search.methods.base import Coverage, Method
from dgsim.search.methods.pattern import pattern_search
from dgsim.search.other_evaluators import DispatchEvaluator
from dgsim.search.problem import Clock, Problem
from dgsim.search.space import Buses
from dgsim.search.surrogate.bounds import every_set
from dgsim.search.surrogate.lattice import Lattice


class Switched(Method):
    """The exhaustive search over switched plans."""

    evaluator: DispatchEvaluator

    def __init__(self, evaluator: DispatchEvaluator) -> None:
        super().__init__(evaluator)
        self._error = 0.0
        self._sets: list[Buses] = []

    @classmethod
    def start(cls, problem: Problem, clock: Clock) -> Switched:
        return cls(DispatchEvaluator(problem, clock))

    def search_again(self) -> None:
        """The next best plan is already with the evaluator."""

    def linearise(self, point: Plan) -> Lattice:
        """Linearise the surrogate at a plan and its dispatch."""
        self.evaluator.trial(point)
        self._error = 0.0
        return Lattice(self.evaluator, self.space, point)

    def margin(self) -> float:
        """Return how much better than the model says a plan may turn out."""
        least = self.evaluator.active.loss_value * self.options.switched_error.on(self.evaluator.case.network.steps)
        return max(self.options.switched_errors * self._error, least)

    def search(self) -> None:
        """Rank on a model of the bare feeder, then on one around the winner, and solve the best."""
        evaluator = self.evaluator
        first, second, last = self.options.switched_solved
        lattice = self.linearise(())
        self._solve_best(self.swapping(lattice), first)
        lattice = self.linearise(self._leader())
        left_out = ""
        count, size = len(self.space.buses), self.space.most_buses
        if math.comb(count, size) * lattice.cells() <= self.options.listing_cells * (4 if lattice.bounded else 1):
            ranked = self._scored(lattice, np.concatenate(list(every_set(count, size))), self.options.rescored)
        else:
            ranked = self.swapping(lattice)
            left_out = f"the {math.comb(count, size):,} sets of sites were too many to list, so sites were swapped"
        point = self._leader()
        self._solve_best(ranked, second)
        if self._leader() != point:
            lattice = self.linearise(self._leader())
            sets = list(dict.fromkeys(self._padded(plan) for _, plan in ranked))
            ranked = self._scored(lattice, np.array(sets), self.options.rescored)
        self._solve_best(ranked, max(last, self.options.switched_budget // evaluator.plan_effort))
        if lattice.coarse:
            left_out = (
                left_out or "only some sizes were tried at each site, and then those of the best plan were refined"
            )
            pattern_search(
                evaluator, self.space, evaluator.best(), self.options.switched_pattern_budget * self.options.budget
            )
        self.coverage = Coverage(left_out, closest=self._leader())

    def _leader(self) -> Plan:
        return min(self.evaluator.trials.values(), key=lambda trial: (max(trial.excess, 0), trial.value)).plan

    def _padded(self, plan: Plan) -> Buses:
        used = self.space.buses_of(plan)
        spare = [bus for bus in range(self.space.most_buses) if bus not in used]
        return tuple(sorted([*used, *spare][: self.space.most_buses]))

    def swapping(self, lattice: Lattice) -> list[tuple[float, Plan]]:
        """Return good plans, the best first: add a bus at a time, then swap buses while that helps."""
        count, size = len(self.space.buses), self.space.most_buses
        ranked: list[tuple[float, Plan]] = []
        buses: Buses = ()
        seen: set[Buses] = set()
        while buses not in seen:
            seen.add(buses)
            stems = [buses] if len(buses) < size else [buses[:i] + buses[i + 1 :] for i in range(size)]
            sets = np.unique(
                [sorted((*stem, bus)) for stem in stems for bus in range(count) if bus not in stem], axis=0
            )
            ranked = self._scored(lattice, sets, self.options.swap_plans)
            buses = self._sets[0] if self._sets else buses
        return ranked

    def _scored(self, lattice: Lattice, sets: Ints, keep: int) -> list[tuple[float, Plan]]:
        """Return the best plans of some sets, in the order of their bounds, until those are well behind.

        The bound knows nothing of whole turbines. Switched one by one, they cost every set about the same, so the
        least that a set has turned out above its bound is counted for the rest too.
        """
        evaluator = self.evaluator
        totals, by_total = lattice.bounds(sets)
        bounds = by_total.min(axis=1)
        ranked: dict[Plan, float] = {}
        leaders: list[tuple[float, Buses]] = []
        threshold = above = math.inf
        by_unit = lattice.bounded and evaluator.case.devices[0].switching == "unit"
        for done, index in enumerate(np.argsort(bounds, kind="stable").tolist()):
            likely = by_total[index] < threshold
            if by_unit and done >= self.options.least_scored and leaders:
                likely &= by_total[index] + above < min(leaders)[0] + 2 * self.margin()
            if not likely.any():
                break
            evaluator.clock.check()
            evaluator.case.progress("Scoring sets of sites", done, len(sets))
            buses = tuple(sets[index].tolist())
            if found := lattice.score(buses, threshold, totals[likely]):
                leaders.append((found[0][0], buses))
                above = min(above, found[0][0] - bounds[index])
                ranked.update((plan, value) for value, plan in found)
                values = sorted(ranked.values())
                reach = values[0] + self.options.switched_reach * self.margin()
                threshold = min(values[keep] if len(values) > keep else math.inf, reach)
        self._sets = [buses for _, buses in sorted(leaders)]
        return sorted(((value, plan) for plan, value in ranked.items()), key=lambda pair: pair[0])[:keep]

    def _solve_best(self, ranked: list[tuple[float, Plan]], most: int) -> None:
        evaluator = self.evaluator
        errors: list[float] = []
        for value, plan in ranked:
            if most == 0 or (
                len(errors) > self.options.switched_least_errors
                and value + min(errors) > evaluator.best_value() + self.margin()
            ):
                break
            most -= plan not in evaluator.trials
            trial = evaluator.trial(plan)
            if trial.feasible:
                errors.append(trial.value - value)
                self._error = max(errors) - min(errors)
