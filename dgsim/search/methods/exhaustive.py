"""The fast search: the quadratic model ranks every plan, and OpenDSS solves the best of them.

The model is linearised anew at the winner until the winner stays. Discrete plans that the model cannot
tell from the winner, in value or in feasibility, are then solved too.
"""

from __future__ import annotations

import math

import numpy as np

from dgsim.assess.plan import Plan
from dgsim.search.evaluator import PlanEvaluator, Trial
from dgsim.search.methods.base import Coverage, Method
from dgsim.search.methods.pattern import pattern_search
from dgsim.search.methods.switched import Switched
from dgsim.search.problem import Clock, Problem
from dgsim.search.space import Buses, Space
from dgsim.search.surrogate.lattice import can_score
from dgsim.search.surrogate.program import Program, Solution
from dgsim.search.surrogate.quadratic import Cut, Quadratic
from dgsim.search.surrogate.ranking import Ranking


class Exhaustive(Method):
    """The fast search. With switched turbines, `start` gives `Switched` in its place."""

    def __init__(self, evaluator: PlanEvaluator, space: Space | None = None) -> None:
        super().__init__(evaluator)
        self.space, options = space or self.space, self.options
        self._steps = evaluator.case.network.steps
        self._point: Plan = ()  # of linearisation
        self._error = 0.0  # the largest model error among good plans, this round
        self._shortfall = 0.0  # how much worse than the model's plan its last repair was
        self._expensive = evaluator.plan_effort * options.expensive_plans > options.budget
        few_states = len(evaluator.active.states) <= options.non_smooth_states
        self._non_smooth = self._steps and few_states and not (self._expensive or self.space.discrete.all())
        self._repaired: set[frozenset[str]] = set()
        self._polished: set[tuple[frozenset[str], int]] = set()

    @classmethod
    def start(cls, problem: Problem, clock: Clock) -> Method:
        return Switched.start(problem, clock) if can_score(problem.space) else super().start(problem, clock)

    def search(self) -> None:
        """Search until the winner stays."""
        evaluator, options = self.evaluator, self.options
        evaluator.trial(())
        # An expensive winner that failed somewhere new needs only a repair, not a new search.
        repairing = self._expensive and bool(evaluator.active.revision)
        for number in range(1 if repairing else options.expensive_rounds if self._expensive else options.rounds):
            before, point = evaluator.best_value(), self._point
            ranking = self.linearise(point)
            rough = number == 0 and not point  # a model of the bare feeder only shows the way
            first = self._explore(ranking, rough, listing=not rough and not self._many(ranking))
            best = evaluator.best()
            if best is None:
                moves = first is not None and first != point and evaluator.trial(first).excess < math.inf
                if rough or (moves and number < options.infeasible_rounds):
                    self._point = first if moves and first is not None else point
                    continue
                self._look_further(ranking, repairing)
                if (best := evaluator.best()) is None:
                    break
            if not rough and not self._gains(before, best.value):
                self._look_further(ranking, repairing)
                if not self._gains(before, evaluator.best_value()):
                    break
            self._point = (evaluator.best() or best).plan
        else:
            self._look_further(ranking, repairing)
        if self._non_smooth:
            by_buses = {self.space.buses_of(trial.plan): trial for trial in reversed(evaluator.ranked())}
            for trial in sorted(by_buses.values(), key=lambda trial: trial.value)[: options.pattern_plans]:
                pattern_search(evaluator, self.space, trial, options.pattern_budget * options.budget)
        self._point = best.plan if (best := evaluator.best()) else self._point
        if not repairing:
            self._conclude(ranking)

    def _many(self, ranking: Ranking) -> bool:
        """Say whether listing every set is slow enough to be left until the winner stays."""
        space = ranking.program.space
        return math.comb(len(space.buses), space.most_buses) > self.options.small_space

    def _look_further(self, ranking: Ranking, repairing: bool) -> None:
        if self._many(ranking) and not repairing:
            self._explore(ranking, rough=False, listing=True)
        self._solve_near_misses(ranking.program.model)

    def linearise(self, point: Plan) -> Ranking:
        """Linearise the surrogate at a plan."""
        model = Quadratic(self.evaluator, self._shortlisted(point), point)
        self._error, self._shortfall, self._repaired = 0.0, 0.0, set()
        return Ranking(Program(model), self.evaluator.clock.check)

    def _shortlisted(self, point: Plan) -> Space:
        """On a very large feeder, keep buses spread along it, and all those near the plan's."""
        space = self.space
        room = min(self.options.ranked_buses, self.options.ranked_variables // max(map(len, space.members)))
        if len(space.buses) <= room:
            return space
        order = np.array(space.in_feeder_order())
        used = np.flatnonzero(np.isin(order, space.buses_of(point)))
        reach = room // 4 // max(len(used), 1)
        near = np.clip(used[:, None] + np.arange(-reach, reach + 1), 0, len(order) - 1)
        kept = np.union1d(np.linspace(0, len(order) - 1, room // 2).astype(np.int64), near)
        return space.within(order[kept].tolist(), space.most_buses)

    def _loss_scale(self) -> float:
        best = self.evaluator.best()
        base = self.evaluator.trials.get(()) or self.evaluator.trial(())
        share = best.loss_mwh / base.loss_mwh if best and base.loss_mwh > 0 else 1.0
        return self.evaluator.active.loss_value * share

    def _gains(self, before: float, after: float) -> bool:
        return before - after > self._loss_scale() * self.options.gain.on(self._steps)

    def margin(self) -> float:
        """Return how much better than the model says a plan may turn out."""
        return max(
            self.options.model_errors * self._error, self._loss_scale() * self.options.model_error.on(self._steps)
        )

    def _explore(self, ranking: Ranking, rough: bool, listing: bool) -> Plan | None:
        """Solve the model's best plans, and return the very best, feasible or not."""
        evaluator, program = self.evaluator, ranking.program
        space = program.space
        quota = int(
            np.clip(
                self.options.shortlist_budget * self.options.budget / evaluator.plan_effort,
                self.options.least_solved,
                self.options.shortlist,
            )
        )
        sets = ranking.good_sets([space.buses_of(self._point)])
        rounded = [
            program.settle(buses, on_grid=True) for buses in sets[: self.options.least_solved if rough else None]
        ]
        tried = {frozenset(p.site.bus for p in plan) for plan in evaluator.trials}
        found = sorted((s for s in rounded if s is not None), key=lambda solution: solution.value)
        first = program.plan(found[0]) if found else None
        solved = []
        for solution in found[: min(quota, self.options.other_sites)]:
            wanted = frozenset(p.site.bus for p in program.plan(solution)) not in tried and not (
                rough and self._expensive
            )
            if solution is found[0] or (solution.feasible and (wanted or self._promising(solution))):
                solved.append(self.attempt(program, solution))
        if listing:
            worst = evaluator.best_value() if evaluator.best() else found[0].value if found else math.inf
            # Among very many sets, only those ahead of the winner can be listed.
            worst += self.options.ahead_share * self._loss_scale() if self._many(ranking) else self.margin()
            count = len(solved)
            for rank, solution in enumerate(ranking.plans(sets, worst, lambda: worst)):
                first = first if rank or evaluator.best() else program.plan(solution)
                if rank and (count >= quota or not solution.feasible or not self._promising(solution)):
                    break
                count += program.plan(solution) not in evaluator.trials
                solved.append(self.attempt(program, solution))
        if not rough:
            self._polish_best_of(solved, program.model)
        return first

    def _promising(self, solution: Solution) -> bool:
        margin = -self.options.shortfall_trusted * self._shortfall if self._expensive else self.margin()
        return solution.value < self.evaluator.best_value() + margin

    def attempt(self, program: Program, solution: Solution) -> Trial:
        """Solve a plan of the model's. If OpenDSS rejects it, return the nearest that it accepts, if any."""
        trial = self._tried(program, solution)
        buses = frozenset(plant.site.bus for plant in trial.plan)
        if trial.feasible or not solution.feasible or not buses or buses in self._repaired:
            return trial
        if self._expensive and not self._promising(solution):
            return trial
        self._repaired.add(buses)
        trial = self._repair(program, solution, trial)
        self._shortfall = min(trial.value - solution.value, self._loss_scale())
        return trial

    def _repair(self, program: Program, solution: Solution, rejected: Trial) -> Trial:
        evaluator = self.evaluator
        trial, cuts = rejected, list[Cut]()
        while len(cuts) < self.options.repairs and (cut := program.model.cut_from(trial)) is not None:
            cuts.append(cut)
            repaired = program.settle(self._buses(program, solution), cuts, on_grid=True)
            if repaired is None or not repaired.feasible or repaired.value > evaluator.best_value() + self.margin():
                break
            trial = self._tried(program, repaired)
            if trial.feasible and (not self._steps or trial.value - solution.value < self.margin()):
                return trial
        # A tap step is no slope that a cut could follow, so fall back on halving.
        if solution.value < evaluator.best_value() and evaluator.trial(()).feasible:
            low, high, factor = 0.0, 1.0, self.options.first_halving
            for _ in range(self.options.expensive_halvings if self._expensive else self.options.halvings):
                smaller = program.space.scaled(rejected.plan, factor)
                if program.model.value(program.space.vector(smaller)) > evaluator.best_value():
                    low = factor
                elif (attempt := evaluator.trial(smaller)).feasible:
                    low, trial = factor, attempt
                else:
                    high = factor
                factor = (low + high) / 2
        return trial

    def _buses(self, program: Program, solution: Solution) -> Buses:
        space = program.space
        names = {space.sites[variable // len(space.decisions)].bus for variable in solution.variables.tolist()}
        return tuple(bus for bus, name in enumerate(space.buses) if name in names)

    def _tried(self, program: Program, solution: Solution) -> Trial:
        trial = self.evaluator.trial(program.plan(solution))
        if (
            trial.feasible
            and trial.value < self.evaluator.best_value() + self.options.error_within * self._loss_scale()
        ):
            self._error = max(self._error, abs(trial.value - program.model.value(program.space.vector(trial.plan))))
        return trial

    def _polish_best_of(self, trials: list[Trial], model: Quadratic) -> None:
        """Refit the sizes of close rivals, each on a model linearised at itself."""
        evaluator, space = self.evaluator, model.space
        if space.discrete.all():
            return
        count = min(
            self.options.polished,
            int((self.options.budget - evaluator.effort) / self.options.polish_cost / evaluator.plan_effort),
        )
        rivals = {space.buses_of(t.plan): t for t in sorted(trials, key=lambda t: -t.value) if t.feasible and t.plan}
        rivals.pop(space.buses_of(self._point), None)
        for trial in sorted(rivals.values(), key=lambda t: t.value)[: max(count, 0)]:
            # Sizes that are a little off cost little, unless it is a limit that sets them.
            error = abs(trial.value - model.value(space.vector(trial.plan)))
            reach = self.options.polish_reach * self._loss_scale() if model.cuts else error
            key = frozenset(plant.site.bus for plant in trial.plan), evaluator.active.revision
            if trial.value < evaluator.best_value() + reach and key not in self._polished:
                self._polished.add(key)
                self.polish(trial)

    def polish(self, trial: Trial) -> Trial:
        """Improve a plan's sizes, keeping its buses."""
        evaluator = self.evaluator
        local = self.space.within(self.space.buses_of(trial.plan))
        for _ in range(self.options.polish_rounds):
            program = Program(Quadratic(evaluator, local, trial.plan))
            evaluator.effort += self.options.linearising_cost * evaluator.plan_effort
            solution = program.settle(tuple(range(len(local.buses))), on_grid=True)
            if solution is None or not self._gains(trial.value, solution.value):
                break
            if solution.value - self.options.polish_optimism * (trial.value - solution.value) > evaluator.best_value():
                break
            self._repaired.discard(frozenset(local.buses))
            better = self.attempt(program, solution)
            if not better.feasible or better.value >= trial.value or not better.plan:
                break
            trial = better
        return trial

    def _solve_near_misses(self, model: Quadratic) -> None:
        """Solve the plans that the model puts just behind the winner, or just outside the limits."""
        evaluator, space = self.evaluator, model.space
        small = space.discrete.all() and space.count_plans() <= self.options.small_space
        non_smooth = space.discrete.any() or self._steps
        stages = [
            s
            for s in self.options.slacks_pu.on(self._steps)
            if (model.cuts and non_smooth if s else space.discrete.any())
        ]
        for slack in stages:
            if evaluator.effort > self.options.budget:
                return
            ranking = Ranking(Program(model, slack), evaluator.clock.check)
            sets = ranking.good_sets([])
            # Each stage leaves half of what remains to the wider ones after it.
            allowance = self.options.budget if slack == stages[-1] else (self.options.budget + evaluator.effort) / 2
            patience = self.options.outside_plans if slack else self.options.near_plans
            patience = self.options.near_plans_if_small if small else patience
            for solution in ranking.plans(sets, self._reach() if small else None, self._reach):
                if evaluator.effort > allowance or not solution.feasible or patience == 0:
                    break
                if ranking.program.plan(solution) not in evaluator.trials:
                    patience -= 1
                    self._tried(ranking.program, solution)

    def _reach(self) -> float:
        return self.evaluator.best_value() + self.margin()

    def _conclude(self, ranking: Ranking) -> None:
        evaluator, space = self.evaluator, ranking.program.space
        left_out = ranking.left_out
        if space is not self.space:
            left_out = f"only {len(space.buses):,} of the {len(self.space.buses):,} buses were ranked at a time"
        bound = None
        if left_out and space is self.space and space.size <= self.options.bound_variables:
            solution = ranking.program.settle(tuple(range(len(space.buses))))
            bound = None if solution is None else solution.value
            if bound is not None and evaluator.best() and not self._gains(evaluator.best_value(), bound):
                left_out = ""
        self.coverage = Coverage(left_out, bound, self._point)
