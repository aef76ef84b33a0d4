"""The fast search for batteries, an export price or least cost: a programme ranks plans, and OpenDSS tries them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from dgsim.assess.plan import Plan
from dgsim.search.evaluator import PlanEvaluator, Trial
from dgsim.search.methods.base import Coverage, Method
from dgsim.search.other_evaluators import evaluator_for
from dgsim.search.problem import Clock, Problem
from dgsim.search.space import Buses
from dgsim.search.surrogate.sizing import Sized, Sizing


class Programmed(Method):
    """The model is made anew at the best plan until that stays."""

    def __init__(self, evaluator: PlanEvaluator) -> None:
        super().__init__(evaluator)
        self._point: Plan = ()
        self._error = 0.0  # the model's largest, this round
        self._attempted: dict[Buses, Trial] = {}

    @classmethod
    def start(cls, problem: Problem, clock: Clock) -> Programmed:
        return cls(evaluator_for(problem, clock))

    def search(self) -> None:
        evaluator, options = self.evaluator, self.options
        evaluator.trial(())
        for number in range(options.programme_rounds):
            before, point = evaluator.best_value(), self._point
            model = self.linearise(point)
            sets, every = model.good_sets(model.space.buses_of(point))
            self._point = self._solve_best(model, sets, options.least_solved if not point else options.shortlist)
            # Rounds are long if the sets cannot be listed, so then they go on only while the sites change.
            same = self._point == point if every else self.space.buses_of(point) == self.space.buses_of(self._point)
            if not self._point or (number and (same or before - evaluator.best_value() < self._least_gain())):
                break
        if self.space.discrete.all():
            self._solve_outside(model, sets)
        left_out = "there were too many sets of sites to try them all, so sites were added and swapped one at a time"
        if len(self.space.buses_of(self._leader())) >= options.sizing_buses:
            left_out += ", up to a limit on their number"
        self.coverage = Coverage(
            left_out * (not every or model.space is not self.space), self._bound(model, every), self._leader()
        )

    def search_again(self) -> None:
        """Size the best sets of buses again, on the days or states that have joined. If it is quick, search anew."""
        self.refit_leaders()
        self._point, evaluator = self._leader() or self._point, self.evaluator
        if evaluator.best() is None or evaluator.plan_effort * self.options.expensive_plans < self.options.budget:
            self.search()

    def resume(self, near: Plan) -> None:
        self._point = near
        model = self.linearise(near)
        self._point = self._solve_best(model, model.good_sets(model.space.buses_of(near))[0], self.options.least_solved)

    def linearise(self, point: Plan) -> Sizing:
        """Return the model at a plan."""
        room = min(
            max(self.options.sizing_nodes // self.evaluator.case.network.nodes, 30), self.options.ranked_buses // 4
        )
        self._error, self._attempted = 0.0, {}
        return Sizing(self.evaluator, self.space.shortlisted(point, room), point)

    def _leader(self) -> Plan:
        """Return the best plan, or else the one that comes nearest to keeping the limits."""
        best = self.evaluator.best()
        return (
            best
            or min(
                self.evaluator.trials.values(),
                key=lambda trial: (round(trial.excess, 5), self.evaluator.case.cost(trial.plan)),
            )
        ).plan

    def _least_gain(self) -> float:
        best, nothing = self.evaluator.best(), self.evaluator.trial(())
        size = self.evaluator.case.objective.scale(best.value, nothing.value) if best else 0.0
        return self.options.sizing_gain * (size if math.isfinite(size) else 0.0)

    def margin(self) -> float:
        """Return how much better than the model says a plan may turn out."""
        noise = self.evaluator.scale * self.options.tap_noise * self.evaluator.case.network.steps
        return 0.0 if self.evaluator.case.objective.only_costs else max(self.options.model_errors * self._error, noise)

    def _solve_best(self, model: Sizing, sets: Sequence[Sized], most: int, refitting: bool = True) -> Plan:
        """Solve the model's best plans while they may beat the best so far. Return where to make the model next."""
        evaluator, options = self.evaluator, self.options
        most = min(most, max(options.sets_effort // evaluator.plan_effort // 2, options.least_solved))
        ranked, solved = (
            model.plans(sets, options.sets_effort // 2 // model.effort(model.space.most_buses)),
            list[Trial](),
        )

        def promising(node: Sized) -> bool:
            hopeless = node.breach > 0 and (bool(solved) or evaluator.best() is not None)
            return not hopeless and node.value < evaluator.best_value() + self.margin() - self._least_gain() / 100

        fresh = ((node, plan) for node, plan in ranked if not promising(node) or plan not in evaluator.trials)
        while len(solved) < most and (
            pair := list(itertools.takewhile(lambda each: promising(each[0]), itertools.islice(fresh, 2)))
        ):
            evaluator.solve_together([plan for _, plan in pair])
            for node, plan in pair:
                solved.append(trial := evaluator.trial(plan))
                self._error = max(self._error, abs(trial.value - node.value) if trial.feasible else 0)
        rivals = {self.space.buses_of(trial.plan): trial for trial in reversed(solved) if trial.plan}
        for trial in list(reversed(rivals.values()))[: options.programme_refits * refitting]:
            if not trial.feasible or trial.value < evaluator.best_value() + self.margin():
                self.refit(trial.plan)
        return self._leader() or next((trial.plan for trial in solved), ())

    def attempt(self, model: Sizing, root: Sized) -> Trial:
        """Solve the model's best plan at some buses. If OpenDSS rejects it, return the best that it accepts there."""
        if root.buses not in self._attempted:
            _, plan = next(model.plans([root], self.options.branch_solves), (None, ()))
            known = set(self.evaluator.trials)
            if not (trial := self.evaluator.trial(plan)).feasible:
                self.refit(plan)
            since = (each for key, each in self.evaluator.trials.items() if key not in known)
            self._attempted[root.buses] = min((trial, *since), key=lambda each: (max(each.excess, 0), each.value))
        return self._attempted[root.buses]

    def refit_leaders(self) -> None:
        """Size again the best plan, and those that would have been better but have failed in some state."""
        evaluator = self.evaluator
        failed = [
            each
            for each in list(evaluator.trials.values())
            if not each.feasible and each.value < evaluator.best_value()
        ]
        steps = evaluator.case.network.steps
        for trial in sorted(failed, key=lambda each: each.excess)[: self.options.programme_refits]:
            self.refit(trial.plan, min(trial.excess, self.options.slack_pu) * steps)
        self.refit(self._leader())

    def refit(self, plan: Plan, margin_pu: float = 0.0) -> None:
        """Improve a plan's sizes on models of its own, keeping its buses. Each failure tightens their limits."""
        evaluator, local = self.evaluator, self.space.within(self.space.buses_of(plan))
        for _ in range(self.options.refit_rounds if plan else 0):
            model, before = Sizing(evaluator, local, plan), evaluator.trial(plan)
            model.margin_pu = margin_pu
            root = model.size(tuple(range(len(local.buses))))
            node, plan = next(model.plans([root] if root else [], self.options.branch_solves), (None, ()))
            if node is None or not plan or node.value > evaluator.best_value() - self._least_gain() / 4:
                return
            trial = evaluator.trial(plan)
            if trial.excess == math.inf or (node.breach and trial.excess > 0.95 * before.excess > 0):
                return
            if trial.feasible and (plan == before.plan or abs(trial.value - node.value) < self._least_gain()):
                return
            stuck = not before.feasible or evaluator.case.network.steps
            margin_pu += self.options.repair_by * max(trial.excess, 0) * (1 if stuck else 0.1)

    def _solve_outside(self, model: Sizing, sets: Sequence[Sized]) -> None:
        """Solve the plans that would win but for a limit, in case the model is wrong about it."""
        evaluator = self.evaluator
        for slack in self.options.programme_slacks_pu.on(evaluator.case.network.steps):
            if (
                evaluator.effort < self.options.budget
                and len(sets) * model.effort(model.space.most_buses) < self.options.sets_effort
            ):
                model.margin_pu = -slack
                self._solve_best(
                    model, list(filter(None, (model.size(each.buses) for each in sets))), self.options.shortlist, False
                )
        model.margin_pu = 0.0

    def _bound(self, model: Sizing, every: bool) -> float | None:
        count = len(model.space.buses)
        if every or model.space is not self.space or count * model.effort(count) > self.options.sets_effort:
            return None
        whole = model.size(tuple(range(count)))
        return whole.value if whole and not whole.breach else None
