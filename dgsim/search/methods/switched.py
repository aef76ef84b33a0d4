"""The fast search when turbines are switched: the lattice ranks plans, and OpenDSS dispatches the best."""

from __future__ import annotations

import math

import numpy as np

from dgsim.arrays import Ints
from dgsim.assess.plan import Plan
from dgsim.search.dispatch_judge import DispatchJudge
from dgsim.search.evaluator import BUDGET
from dgsim.search.methods.exhaustive import Verdict
from dgsim.search.methods.pattern import nudge
from dgsim.search.space import Buses, Space
from dgsim.search.surrogate.bounds import every_set
from dgsim.search.surrogate.lattice import Lattice

_LISTING_CELLS = 2.5e9
_RESCORED = 150


class Switched:
    """The exhaustive search over switched plans."""

    def __init__(self, judge: DispatchJudge, space: Space) -> None:
        self._judge, self._space = judge, space
        self._error = 0.0
        self._sets: list[Buses] = []
        self.verdict = Verdict("the search was stopped before it had ranked every plan")

    def centre(self, anchor: Plan) -> Lattice:
        """Build the model around a plan and its dispatch."""
        self._judge.trial(anchor)
        self._error = 0.0
        return Lattice(self._judge, self._space, anchor)

    def margin(self) -> float:
        """Return how much better than the model says a plan may turn out."""
        return max(1.5 * self._error, self._judge.loss_value * (0.05 if self._judge.case.network.steps else 0.01))

    def run(self) -> None:
        """Rank on a model of the bare feeder, then on one around the winner, and solve the best."""
        judge = self._judge
        lattice = self.centre(())
        self._solve_best(self.swapping(lattice), 2)
        lattice = self.centre(self._leader())
        left_out = ""
        ranked = self.swapping(lattice)
        count, size = len(self._space.buses), self._space.most_buses
        if math.comb(count, size) * lattice.cells() <= _LISTING_CELLS * (4 if lattice.bounded else 1):
            ranked = self._scored(lattice, np.concatenate(list(every_set(count, size))), ranked, _RESCORED)
        else:
            left_out = f"the {math.comb(count, size):,} sets of sites were too many to list, so sites were swapped"
        anchor = self._leader()
        self._solve_best(ranked, 3)
        if self._leader() != anchor:
            lattice = self.centre(self._leader())
            sets = list(dict.fromkeys(self._padded(plan) for _, plan in ranked))
            ranked = self._scored(lattice, np.array(sets), [], _RESCORED)
        self._solve_best(ranked, max(4, BUDGET // judge.plan_effort))
        if lattice.coarse:
            left_out = left_out or "only some of the sizes were tabulated, and the best plan then refined"
            nudge(judge, self._space, judge.best(), 2 * BUDGET)
        self.verdict = Verdict(left_out, closest=self._leader())

    def _leader(self) -> Plan:
        return min(self._judge.trials.values(), key=lambda trial: (max(trial.excess, 0), trial.value)).plan

    def _padded(self, plan: Plan) -> Buses:
        used = self._space.buses_of(plan)
        spare = [bus for bus in range(self._space.most_buses) if bus not in used]
        return tuple(sorted([*used, *spare][: self._space.most_buses]))

    def swapping(self, lattice: Lattice) -> list[tuple[float, Plan]]:
        """Return good plans, the best first: add a bus at a time, then swap buses while that helps."""
        count, size = len(self._space.buses), self._space.most_buses
        ranked: list[tuple[float, Plan]] = []
        buses: Buses = ()
        seen: set[Buses] = set()
        while buses not in seen:
            seen.add(buses)
            stems = [buses] if len(buses) < size else [buses[:i] + buses[i + 1 :] for i in range(size)]
            sets = np.unique(
                [sorted((*stem, bus)) for stem in stems for bus in range(count) if bus not in stem], axis=0
            )
            ranked = self._scored(lattice, sets, [], 10)
            buses = self._sets[0] if self._sets else buses
        return ranked

    def _scored(
        self, lattice: Lattice, sets: Ints, known: list[tuple[float, Plan]], keep: int
    ) -> list[tuple[float, Plan]]:
        """Return the best plans of some sets, skipping each set whose bound is no better than those."""
        judge = self._judge
        bounds = lattice.bounds(sets)
        ranked = {plan: value for value, plan in known}
        leaders: list[tuple[float, Buses]] = []
        threshold = math.inf
        for done, row in enumerate(np.argsort(bounds, kind="stable").tolist()):
            if bounds[row] >= threshold:
                break
            judge.check_time()
            judge.case.progress("Scoring sets of sites", done, len(sets))
            buses = tuple(sets[row].tolist())
            if found := lattice.score(buses, threshold):
                leaders.append((found[0][0], buses))
                ranked.update((plan, value) for value, plan in found)
                values = sorted(ranked.values())
                threshold = min(values[keep] if len(values) > keep else math.inf, values[0] + 4 * self.margin())
        self._sets = [buses for _, buses in sorted(leaders)]
        return sorted(((value, plan) for plan, value in ranked.items()), key=lambda pair: pair[0])[:keep]

    def _solve_best(self, ranked: list[tuple[float, Plan]], most: int) -> None:
        judge = self._judge
        errors: list[float] = []
        for value, plan in ranked:
            if most == 0 or (len(errors) > 3 and value + min(errors) > judge.best_value() + self.margin()):
                break
            most -= plan not in judge.trials
            trial = judge.trial(plan)
            if trial.feasible:
                errors.append(trial.value - value)
                self._error = max(errors) - min(errors)
