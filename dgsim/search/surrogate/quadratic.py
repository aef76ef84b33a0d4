"""The quadratic model of the objective at a linearisation point, and the linear model of the limits.

It ranks plans and never reaches a result. Limits enter as cuts: a constraint of the feeder becomes a
cut only once some plan is predicted to break it, so no nodes x candidates array is held.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dgsim.arrays import Bools, Floats
from dgsim.assess.plan import Plan
from dgsim.engine.figures import LOSS_KW, SOURCE_KW
from dgsim.engine.tangent import Tangent, Wanted
from dgsim.errors import EngineError
from dgsim.search.evaluator import NO_SOLUTION, REVERSE, PlanEvaluator, Trial
from dgsim.search.space import Space


class Cut(NamedTuple):
    """One linearised limit: slopes @ x <= high, in pu or its equivalent."""

    slopes: Floats
    high: float
    most_slack: float


class Quadratic:
    """The objective is about `constant + gradient @ x + x @ hessian @ x / 2`, with x in kW."""

    def __init__(self, evaluator: PlanEvaluator, space: Space, point: Plan) -> None:
        evaluator.clock.check()
        case = evaluator.case
        self.space, self._evaluator = space, evaluator
        self._point = space.vector(point)
        self._bounds, self._options = evaluator.active.bounds, evaluator.options
        states = case.states.take(evaluator.active.states)
        self._outputs = space.outputs(case.states, point)
        outputs = self._outputs[evaluator.active.states]
        # Curvature changes little from state to state, so one typical state supplies it for all.
        strength = evaluator.active.weights[:, LOSS_KW] + evaluator.active.weights[:, SOURCE_KW]
        strength = np.maximum(strength if strength.any() else evaluator.active.weights.sum(axis=1), 0)
        pull = strength * (outputs**2).sum(axis=1)
        middle = pull @ states.load / (pull.sum() or 1)
        typical = int(np.argmin(np.abs(states.load - middle) + 1e6 * (strength == 0)))
        wanted = Wanted(
            evaluator.active.weights,
            np.arange(len(states)) == typical,
            np.isin(evaluator.active.states, list(evaluator.active.watched)),
            offered=space.offered(outputs),
        )
        found = case.solver.expand(point, states, space.probes, wanted, start=case.start(evaluator.active.states))
        solved = [(i, expansion) for i, expansion in enumerate(found) if expansion is not None]
        curvature = next((e.hessian for _, e in solved if e.hessian is not None), None)
        if curvature is None:
            raise EngineError(f"OpenDSS has no solution at {case.when(point)(int(evaluator.active.states[typical]))}.")
        self._tangents = {int(evaluator.active.states[i]): e.tangent for i, e in solved if e.tangent is not None}
        self._targets = {state: evaluator.active.targets(state) for state in self._tangents}
        moments = outputs.T @ (outputs * (strength / (strength[typical] or 1))[:, None])
        self.hessian: Floats = (
            moments[np.ix_(space.decision, space.decision)] * curvature[np.ix_(space.probe, space.probe)]
        )
        slope = space.cost + sum(e.gradient[space.probe] * outputs[i, space.decision] for i, e in solved)
        value = sum(float(evaluator.active.weights[i] @ e.metrics) for i, e in solved) + case.cost(point)
        known = evaluator.trials.get(point)
        value = known.value if known is not None and known.feasible else value  # which may have been solved in order
        bend = self.hessian @ self._point
        self.gradient: Floats = slope - bend
        self.constant = float(value - slope @ self._point + bend @ self._point / 2)
        self.cuts: list[Cut] = []

    def value(self, x: Floats) -> float:
        """Return the model's value of a plan."""
        used = np.flatnonzero(x)
        part = x[used]
        return float(self.constant + self.gradient[used] @ part + part @ self.hessian[np.ix_(used, used)] @ part / 2)

    def separate(self, x: Floats, slack: float, beyond: float) -> bool:
        """Add cuts for the limits that `x` is predicted to pass by more than `beyond`. Say if there were any."""
        found, spared = [], self._spared(x)
        for state, tangent in self._tangents.items():
            if self._bounds.no_worse and not self._at_probes(x, state).any():
                continue
            change = tangent.response(self._at_probes(x - self._point, state))
            for constraint, excess in self._excesses(state, tangent, change, spared):
                over = excess - min(slack, self._most_slack(constraint))
                if over > beyond:
                    found.append((over, excess, state, constraint, change))
        found.sort(key=lambda breach: -breach[0])
        for _, excess, state, constraint, change in found[: self._options.cuts_at_once]:
            self.cuts.append(self._cut(x, excess, state, constraint, self._tangents[state], change))
        return bool(found)

    def cut_from(self, trial: Trial) -> Cut | None:
        """Return a cut through what OpenDSS found for a rejected plan, with some room to spare."""
        if trial.constraint == NO_SOLUTION or not self._tangents:
            return None
        load = self._evaluator.case.states.load
        nearest = min(self._tangents, key=lambda s: (s != trial.state, abs(load[s] - load[trial.state])))
        x, tangent = self.space.vector(trial.plan), self._tangents[nearest]
        change = tangent.response(self._at_probes(x, trial.state) - self._at_probes(self._point, nearest))
        return self._cut(
            x,
            self._options.repair_by * trial.excess + self._options.inside_pu,
            trial.state,
            trial.constraint,
            tangent,
            change,
        )

    def _at_probes(self, x: Floats, state: int) -> Floats:
        space = self.space
        return np.bincount(space.probe, x * self._outputs[state][space.decision], space.probe_count).astype(np.float64)

    def _spared(self, x: Floats) -> Bools:
        """Say of each constraint whether it is on a branch that cannot block a plan."""
        sites = np.flatnonzero(x) // len(self.space.decisions)
        spared = self._bounds.sparing(np.asarray(self.space.carrying[sites].any(axis=0))).spared
        assert spared is not None
        return spared & self._bounds.no_worse

    def _most_slack(self, constraint: int) -> float:
        if constraint == REVERSE:
            return self._options.reverse_slack_pu
        return np.inf if self._bounds.locate(constraint)[0].moves_with_taps else self._options.slack_pu

    def _excesses(self, state: int, tangent: Tangent, change: Floats, spared: Bools) -> list[tuple[int, float]]:
        """Return the worst constraint of each kind of limit, and how far past its target it is."""
        active = self._evaluator.active
        over = self._bounds.values(self._evaluator.case.network, tangent.predict(change)) - self._targets[state]
        over[spared] = -np.inf
        found = [
            (block.start + int(over[block].argmax()), limit.weight * float(over[block].max()))
            for limit, block in self._bounds.blocks()
            if block.stop > block.start
        ]
        if active.forward[state]:
            source_kw = tangent.source_kw + tangent.d_source @ change
            found.append((REVERSE, float(active.reverse_excess(source_kw)) + self._options.inside_pu))
        return found

    def _cut(self, x: Floats, excess: float, state: int, constraint: int, tangent: Tangent, change: Floats) -> Cut:
        if constraint == REVERSE:
            at_probes = tangent.slopes(-self._evaluator.active.reverse_weight * tangent.d_source)
        else:
            limit, index = self._bounds.locate(constraint)
            at_probes = limit.sign * limit.weight * limit.slopes(self._evaluator.case.network, tangent, change, index)
        slopes = at_probes[self.space.probe] * self._outputs[state][self.space.decision]
        high = float(slopes @ x - excess)
        if constraint != REVERSE and limit.on_branches and self._bounds.no_worse:
            # A plan with nothing behind the branch is never blocked by it.
            slopes = slopes * self.space.carrying[:, index].repeat(len(self.space.decisions))
            high = max(float(slopes @ x - excess), 0)
        return Cut(slopes, high, self._most_slack(constraint))
