"""The fast search: the quadratic model ranks every plan, and OpenDSS solves the best of them.

The model is linearised anew at the winner until the winner stays. Discrete plans that would win but for
a limit are then solved too, as the model may be wrong about that.
"""

from __future__ import annotations

import itertools
import math

from dgsim.assess.plan import Plan
from dgsim.search.evaluator import PlanEvaluator, Trial
from dgsim.search.methods.base import Coverage, Method
from dgsim.search.methods.pattern import pattern_search
from dgsim.search.methods.programmed import Programmed
from dgsim.search.methods.switched import Switched
from dgsim.search.problem import Clock, Problem
from dgsim.search.space import Buses, Space
from dgsim.search.surrogate.lattice import can_score
from dgsim.search.surrogate.program import Program, Solution
from dgsim.search.surrogate.quadratic import Cut, Quadratic
from dgsim.search.surrogate.ranking import Ranking
from dgsim.search.surrogate.sizing import needs_programme


class Exhaustive(Method):
    """The fast search. Where its model cannot serve, `start` gives `Switched` or `Programmed` in its place."""

    def __init__(self, evaluator: PlanEvaluator, space: Space | None = None) -> None:
        super().__init__(evaluator)
        self.space, options = space or self.space, self.options
        self._steps = evaluator.case.network.steps
        self._point: Plan = ()  # of linearisation
        self._error = 0.0  # the largest model error among good plans, this round
        self._shortfall = 0.0  # how much worse than the model's plan its last repair was
        self._expensive = evaluator.plan_effort * options.expensive_plans > options.budget
        self._repaired: set[frozenset[str]] = set()

    @classmethod
    def start(cls, problem: Problem, clock: Clock) -> Method:
        if needs_programme(problem.space):
            return Programmed.start(problem, clock)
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
        if any(device.export_limit_kw for device in evaluator.case.devices):  # output is no longer in step with size
            pattern_search(evaluator, evaluator.problem.space, evaluator.best(), options.budget)
        self._point = best.plan if (best := evaluator.best()) else self._point
        if not repairing:
            self._conclude(ranking)

    def resume(self, near: Plan) -> None:
        ranking = self.linearise(near)
        program, start = ranking.program, ranking.program.space.buses_of(near)
        sized = (
            program.settle(buses, on_grid=True) for buses in ranking.good_sets([start])[: self.options.other_sites]
        )
        for solution in sorted(filter(None, sized), key=lambda each: each.value)[: self.options.least_solved]:
            if self._promising(solution):
                self.attempt(program, solution)
        if (best := self.evaluator.best()) is not None:
            self.refit(best)
        self._point = (self.evaluator.best() or self.evaluator.trial(())).plan

    def _many(self, ranking: Ranking) -> bool:
        """Say whether listing every set is slow enough to be left until the winner stays."""
        space = ranking.program.space
        return math.comb(len(space.buses), space.most_buses) > self.options.small_space

    def _look_further(self, ranking: Ranking, repairing: bool) -> None:
        if self._many(ranking) and not repairing:
            self._explore(ranking, rough=False, listing=True)
        self._solve_outside(ranking.program.model)
        self._refit_rivals(ranking.program.model)

    def _refit_rivals(self, model: Quadratic) -> None:
        """Where a limit sets continuous sizes, a surrogate that is linearised far away sizes a rival badly."""
        evaluator, space = self.evaluator, self.evaluator.problem.space
        if self._expensive or not model.cuts or space.discrete.all() or self.space is not space:
            return
        reach = evaluator.best_value() + self.options.refit_reach * self._loss_scale()
        rivals = {space.buses_of(trial.plan): trial for trial in reversed(evaluator.ranked()) if trial.value < reach}
        for trial in sorted(rivals.values(), key=lambda trial: trial.value)[1 : 1 + self.options.refitted]:
            self.refit(trial)

    def refit(self, trial: Trial) -> None:
        """Improve a plan's sizes on surrogates of its own, keeping its buses."""
        for _ in range(self.options.refit_rounds if trial.plan else 0):
            local = self.space.within(self.space.buses_of(trial.plan))
            program = Program(Quadratic(self.evaluator, local, trial.plan))
            solution = program.settle(tuple(range(len(local.buses))), on_grid=True)
            if solution is None or not self._gains(trial.value, solution.value) or not self._promising(solution):
                return
            self._repaired.discard(frozenset(local.buses))
            before, trial = trial, self.attempt(program, solution)
            if not trial.feasible or trial.value >= before.value or not trial.plan:
                return

    def linearise(self, point: Plan) -> Ranking:
        """Linearise the surrogate at a plan."""
        room = min(self.options.ranked_buses, self.options.ranked_variables // max(map(len, self.space.members)))
        model = Quadratic(self.evaluator, self.space.shortlisted(point, room), point)
        self._error, self._shortfall, self._repaired = 0.0, 0.0, set()
        return Ranking(Program(model), self.evaluator.clock.check)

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
        quota = self.options.least_solved if self._expensive else self.options.shortlist
        sets = ranking.good_sets([space.buses_of(self._point)])
        rounded = [
            program.settle(buses, on_grid=True) for buses in sets[: self.options.least_solved if rough else None]
        ]
        tried = {frozenset(plant.site.bus for plant in plan) for plan in evaluator.trials}
        found = sorted((s for s in rounded if s is not None), key=lambda solution: solution.value)
        first = program.plan(found[0]) if found else None
        count = 0
        # The winner's own sizes come first, so that they converge however many rivals are as good.
        if self._point and (own := program.settle(space.buses_of(self._point), on_grid=True)) and self._promising(own):
            self.attempt(program, own)
        for solution in found[: min(quota, self.options.other_sites)]:
            buses = frozenset(plant.site.bus for plant in program.plan(solution))
            wanted = buses not in tried and not (rough and self._expensive)
            if solution is found[0] or (solution.feasible and (wanted or self._promising(solution))):
                self.attempt(program, solution)
                count += 1
        if listing:
            worst = evaluator.best_value() if evaluator.best() else found[0].value if found else math.inf
            # Among very many sets, only those ahead of the winner can be listed.
            worst += self.options.ahead_share * self._loss_scale() if self._many(ranking) else self.margin()
            for rank, solution in enumerate(ranking.plans(sets, worst, lambda: worst)):
                first = first if rank or evaluator.best() else program.plan(solution)
                if rank and (count >= quota or not solution.feasible or not self._promising(solution)):
                    break
                count += program.plan(solution) not in evaluator.trials
                self.attempt(program, solution)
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
            for _ in range(self.options.halvings):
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

    def _solve_outside(self, model: Quadratic) -> None:
        """In a small discrete space, solve the plans that would win but for a limit, in case the model is wrong."""
        evaluator, options, space = self.evaluator, self.options, model.space
        small = space.discrete.all() and space.count_plans() <= options.small_space
        for slack in options.slacks_pu.on(self._steps) if small and model.cuts else ():
            ranking = Ranking(Program(model, slack), evaluator.clock.check)
            plans = ranking.plans(ranking.good_sets([]), evaluator.best_value(), evaluator.best_value)
            new = (each for each in plans if not each.feasible or ranking.program.plan(each) not in evaluator.trials)
            for solution in itertools.islice(new, options.outside_plans):
                if evaluator.effort > options.budget or not solution.feasible:
                    break
                self._tried(ranking.program, solution)

    def _conclude(self, ranking: Ranking) -> None:
        best, ranked = self.evaluator.best(), ranking.program.space
        left_out, bound = ranking.left_out, None
        if ranked is not self.space:
            left_out = f"only {len(ranked.buses):,} of the {len(self.space.buses):,} buses were ranked at a time"
        if left_out:
            bound = ranking.program.bound()
            reached = ranked is self.space and bound is not None and best and not self._gains(best.value, bound)
            left_out = "" if reached else left_out
        self.coverage = Coverage(left_out, bound, self._point)
