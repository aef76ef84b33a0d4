"""The fast search: the quadratic model ranks every plan, and OpenDSS solves the best of them.

The model is rebuilt around the winner until the winner stays. Discrete plans that the model cannot
tell from the winner, in value or in feasibility, are then solved too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dgsim.assess.plan import Plan
from dgsim.search.evaluator import BUDGET, Judge, Trial
from dgsim.search.methods.pattern import nudge
from dgsim.search.space import Buses, Space
from dgsim.search.surrogate.program import Program, Solution
from dgsim.search.surrogate.quadratic import Cut, Quadratic
from dgsim.search.surrogate.ranking import Ranking

_SHORTLIST = 30
_RUNNERS_UP = 8
_MAX_ROUNDS = 12
_MAX_BUSES = 800
_MAX_VARIABLES = 3000
_MAX_BOUND_VARIABLES = 2100
_FEW_STATES = 12
_SMALL_SPACE = 200_000
_STEP_JITTER = 0.025  # two tap steps move the loss behind them by about this share
# By whether controls step. A regulator that leaves its end stop defeats any margin, hence the last.
_SLACKS_PU = {False: (0.0, 0.001, 0.003, 0.01), True: (0.0, 0.003, 0.008, 0.02, 1.0)}


@dataclass
class Verdict:
    """How far a search got."""

    left_out: str = ""  # empty if every plan was scored or ruled out by a bound
    bound: float | None = None  # the model's value with continuous sizes at any number of sites
    closest: Plan | None = None  # the least infeasible plan seen


class Exhaustive:
    """Call `run` again whenever the judge has learned something."""

    def __init__(self, judge: Judge, space: Space) -> None:
        self._judge, self._whole = judge, space
        self._steps = judge.case.network.steps
        self._anchor: Plan = ()
        self._error = 0.0  # the largest gap between model and OpenDSS among good plans, this round
        self._shortfall = 0.0  # how much worse than the model's plan its last correction was
        self._costly = judge.plan_effort * 100 > BUDGET
        # Over few states tap steps do not average out, and a plan just across one can be the best.
        self._jumpy = self._steps and len(judge.rows) <= _FEW_STATES and not (self._costly or space.discrete.all())
        self._repaired: set[frozenset[str]] = set()
        self.verdict = Verdict("the search was stopped before it had ranked every plan")
        self._polished: set[tuple[frozenset[str], int]] = set()

    def run(self) -> None:
        """Search until the winner stays."""
        judge = self._judge
        judge.trial(())
        mending = self._costly and bool(judge.lessons)  # the winner failed somewhere new, and needs only trimming
        for number in range(1 if mending else 6 if self._costly else _MAX_ROUNDS):
            before, anchor = judge.best_value(), self._anchor
            ranking = self.centre(anchor)
            rough = number == 0 and not anchor  # a model of the bare feeder only points the way
            first = self._explore(ranking, rough, listing=not rough and not self._many(ranking))
            best = judge.best()
            if best is None:
                moves = first is not None and first != anchor and judge.trial(first).excess < math.inf
                if rough or (moves and number < 5):
                    self._anchor = first if moves and first is not None else anchor
                    continue
                self._look_further(ranking, mending)
                if (best := judge.best()) is None:
                    break
            if not rough and not self._gains(before, best.value):
                self._look_further(ranking, mending)
                if not self._gains(before, judge.best_value()):
                    break
            self._anchor = (judge.best() or best).plan
        else:
            self._look_further(ranking, mending)
        if self._jumpy:
            by_buses = {self._whole.buses_of(trial.plan): trial for trial in reversed(judge.ranked())}
            for trial in sorted(by_buses.values(), key=lambda trial: trial.value)[:3]:
                nudge(judge, self._whole, trial, BUDGET / 50)
        self._anchor = best.plan if (best := judge.best()) else self._anchor
        if not mending:
            self._conclude(ranking)

    def _many(self, ranking: Ranking) -> bool:
        """Say whether listing every set is slow enough to be left until the winner stays."""
        space = ranking.program.space
        return math.comb(len(space.buses), space.most_buses) > _SMALL_SPACE

    def _look_further(self, ranking: Ranking, mending: bool) -> None:
        if self._many(ranking) and not mending:
            self._explore(ranking, rough=False, listing=True)
        self._doubt(ranking.program.model)

    def centre(self, anchor: Plan) -> Ranking:
        """Build the model around a plan."""
        model = Quadratic(self._judge, self._shortlisted(anchor), anchor)
        self._error, self._shortfall, self._repaired = 0.0, 0.0, set()
        return Ranking(Program(model), self._judge.check_time)

    def _shortlisted(self, anchor: Plan) -> Space:
        """On a very large feeder, keep buses spread along it, and all those near the anchor's."""
        space = self._whole
        room = min(_MAX_BUSES, _MAX_VARIABLES // max(map(len, space.members)))
        if len(space.buses) <= room:
            return space
        order = np.array(space.in_feeder_order())
        used = np.flatnonzero(np.isin(order, space.buses_of(anchor)))
        reach = room // 4 // max(len(used), 1)
        near = np.clip(used[:, None] + np.arange(-reach, reach + 1), 0, len(order) - 1)
        kept = np.union1d(np.linspace(0, len(order) - 1, room // 2).astype(np.int64), near)
        return space.within(order[kept].tolist(), space.most_buses)

    def _loss_scale(self) -> float:
        best = self._judge.best()
        base = self._judge.trials.get(()) or self._judge.trial(())
        share = best.loss_mwh / base.loss_mwh if best and base.loss_mwh > 0 else 1.0
        return self._judge.loss_value * share

    def _gains(self, before: float, after: float) -> bool:
        return before - after > self._loss_scale() * (5e-4 if self._steps else 2e-6)

    def margin(self) -> float:
        """Return how much better than the model says a plan may turn out."""
        return max(2 * self._error, self._loss_scale() * (_STEP_JITTER if self._steps else 2e-4))

    def _explore(self, ranking: Ranking, rough: bool, listing: bool) -> Plan | None:
        """Solve the model's best plans, and return the very best, feasible or not."""
        judge, program = self._judge, ranking.program
        space = program.space
        quota = int(np.clip(BUDGET / 5 / judge.plan_effort, 3, _SHORTLIST))
        sets = ranking.good_sets([space.buses_of(self._anchor)])
        rounded = [program.settle(buses, on_grid=True) for buses in sets[: 3 if rough else None]]
        tried = {frozenset(p.site.bus for p in plan) for plan in judge.trials}
        found = sorted((s for s in rounded if s is not None), key=lambda solution: solution.value)
        first = program.plan(found[0]) if found else None
        solved = []
        for solution in found[: min(quota, _RUNNERS_UP)]:
            # Plans at other buses are solved even when they lose, to be shown as runners-up.
            wanted = frozenset(p.site.bus for p in program.plan(solution)) not in tried and not (rough and self._costly)
            if solution is found[0] or (solution.feasible and (wanted or self._promising(solution))):
                solved.append(self.attempt(program, solution))
        if listing:
            worst = judge.best_value() if judge.best() else found[0].value if found else math.inf
            # Among very many sets, only those ahead of the winner can be listed.
            worst += 1e-5 * self._loss_scale() if self._many(ranking) else self.margin()
            count = len(solved)
            for rank, solution in enumerate(ranking.plans(sets, worst, lambda: worst)):
                first = first if rank or judge.best() else program.plan(solution)
                if rank and (count >= quota or not solution.feasible or not self._promising(solution)):
                    break
                count += program.plan(solution) not in judge.trials
                solved.append(self.attempt(program, solution))
        if not rough:
            self._polish_best_of(solved, program.model)
        return first

    def _promising(self, solution: Solution) -> bool:
        margin = -0.5 * self._shortfall if self._costly else self.margin()
        return solution.value < self._judge.best_value() + margin

    def attempt(self, program: Program, solution: Solution) -> Trial:
        """Solve a plan of the model's. If OpenDSS rejects it, return the nearest that it accepts, if any."""
        trial = self._tried(program, solution)
        buses = frozenset(plant.site.bus for plant in trial.plan)
        if trial.feasible or not solution.feasible or not buses or buses in self._repaired:
            return trial
        if self._costly and not self._promising(solution):
            return trial
        self._repaired.add(buses)
        trial = self._correct(program, solution, trial)
        self._shortfall = min(trial.value - solution.value, self._loss_scale())
        return trial

    def _correct(self, program: Program, solution: Solution, rejected: Trial) -> Trial:
        judge = self._judge
        trial, cuts = rejected, list[Cut]()
        while len(cuts) < 4 and (cut := program.model.cut_from(trial)) is not None:
            cuts.append(cut)
            corrected = program.settle(self._buses(program, solution), cuts, on_grid=True)
            if corrected is None or not corrected.feasible or corrected.value > judge.best_value() + self.margin():
                break
            trial = self._tried(program, corrected)
            if trial.feasible and (not self._steps or trial.value - solution.value < self.margin()):
                return trial
        # A tap step is no slope that a cut could follow, so fall back on halving.
        if solution.value < judge.best_value() and judge.trial(()).feasible:
            low, high, factor = 0.0, 1.0, 0.85
            for _ in range(3 if self._costly else 6):
                smaller = program.space.scaled(rejected.plan, factor)
                if program.model.value(program.space.vector(smaller)) > judge.best_value():
                    low = factor
                elif (attempt := judge.trial(smaller)).feasible:
                    low, trial = factor, attempt
                else:
                    high = factor
                factor = (low + high) / 2
        return trial

    def _buses(self, program: Program, solution: Solution) -> Buses:
        space = program.space
        names = {space.sites[variable // len(space.kinds)].bus for variable in solution.variables.tolist()}
        return tuple(bus for bus, name in enumerate(space.buses) if name in names)

    def _tried(self, program: Program, solution: Solution) -> Trial:
        trial = self._judge.trial(program.plan(solution))
        if trial.feasible and trial.value < self._judge.best_value() + 0.05 * self._loss_scale():
            self._error = max(self._error, abs(trial.value - program.model.value(program.space.vector(trial.plan))))
        return trial

    def _polish_best_of(self, trials: list[Trial], model: Quadratic) -> None:
        """Refit the sizes of close rivals on models of their own: far from its anchor the model sizes badly."""
        judge, space = self._judge, model.space
        if space.discrete.all():
            return
        count = min(6, int((BUDGET - judge.effort) / 25 / judge.plan_effort))
        rivals = {space.buses_of(t.plan): t for t in sorted(trials, key=lambda t: -t.value) if t.feasible and t.plan}
        rivals.pop(space.buses_of(self._anchor), None)
        for trial in sorted(rivals.values(), key=lambda t: t.value)[: max(count, 0)]:
            # Sizes that are a little off cost little, unless it is a limit that sets them.
            error = abs(trial.value - model.value(space.vector(trial.plan)))
            reach = 0.03 * self._loss_scale() if model.cuts else error
            key = frozenset(plant.site.bus for plant in trial.plan), judge.lessons
            if trial.value < judge.best_value() + reach and key not in self._polished:
                self._polished.add(key)
                self.polish(trial)

    def polish(self, trial: Trial) -> Trial:
        """Improve a plan's sizes, keeping its buses."""
        judge = self._judge
        local = self._whole.within(self._whole.buses_of(trial.plan))
        for _ in range(5):
            program = Program(Quadratic(judge, local, trial.plan))
            judge.effort += 3 * judge.plan_effort
            solution = program.settle(tuple(range(len(local.buses))), on_grid=True)
            if solution is None or not self._gains(trial.value, solution.value):
                break
            if solution.value - 0.2 * (trial.value - solution.value) > judge.best_value():
                break
            self._repaired.discard(frozenset(local.buses))
            better = self.attempt(program, solution)
            if not better.feasible or better.value >= trial.value or not better.plan:
                break
            trial = better
        return trial

    def _doubt(self, model: Quadratic) -> None:
        """Solve the plans that the model puts just behind the winner, or just outside the limits."""
        judge, space = self._judge, model.space
        small = space.discrete.all() and space.count_plans() <= _SMALL_SPACE
        jumpy = space.discrete.any() or self._steps
        stages = [s for s in _SLACKS_PU[self._steps] if (model.cuts and jumpy if s else space.discrete.any())]
        for slack in stages:
            if judge.effort > BUDGET:
                return
            ranking = Ranking(Program(model, slack), judge.check_time)
            sets = ranking.good_sets([])
            # Each stage leaves half of what remains to the wider ones after it.
            allowance = BUDGET if slack == stages[-1] else (BUDGET + judge.effort) / 2
            # In a large space the winner has endless near twins, and solving them teaches nothing.
            patience = 3000 if small else 3 if slack else 25
            for solution in ranking.plans(sets, self._reach() if small else None, self._reach):
                if judge.effort > allowance or not solution.feasible or patience == 0:
                    break
                if ranking.program.plan(solution) not in judge.trials:
                    patience -= 1
                    self._tried(ranking.program, solution)

    def _reach(self) -> float:
        return self._judge.best_value() + self.margin()

    def _conclude(self, ranking: Ranking) -> None:
        judge, space = self._judge, ranking.program.space
        left_out = ranking.left_out
        if space is not self._whole:
            left_out = f"only {len(space.buses):,} of the {len(self._whole.buses):,} buses were ranked at a time"
        bound = None
        if left_out and space is self._whole and space.size <= _MAX_BOUND_VARIABLES:
            solution = ranking.program.settle(tuple(range(len(space.buses))))
            bound = None if solution is None else solution.value
            if bound is not None and judge.best() and not self._gains(judge.best_value(), bound):
                left_out = ""
        self.verdict = Verdict(left_out, bound, self._anchor)
