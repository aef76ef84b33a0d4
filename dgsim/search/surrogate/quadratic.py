"""The quadratic model of the objective around one plan, and the linear model of the limits.

It ranks plans and never reaches a result. Limits enter as cuts: a row of the feeder becomes a
constraint only once some plan is predicted to break it, so no nodes x candidates array is held.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.plan import Plan, batch_of
from dgsim.engine.sweep import LOADING_WEIGHT, LOSS_KW, SOURCE_KW
from dgsim.engine.tangent import Tangent, Wanted, expand
from dgsim.errors import EngineError
from dgsim.search.evaluator import NO_SOLUTION, REVERSE, Judge, Trial
from dgsim.search.space import Space

_CUTS_AT_ONCE = 3
_MAX_SLACK = {False: 0.008, True: 0.001}  # for loading and for reverse flow, which tap steps hardly move


class Cut(NamedTuple):
    """One linearised limit: slopes @ x <= high, in pu or its equivalent."""

    slopes: Floats
    high: float
    most_slack: float


class Quadratic:
    """The objective is about `constant + gradient @ x + x @ hessian @ x / 2`, with x in kW."""

    def __init__(self, judge: Judge, space: Space, anchor: Plan) -> None:
        judge.check_time()
        case = judge.case
        self.space, self._judge = space, judge
        self._anchor = space.vector(anchor)
        self._aims = judge.aims()
        states = case.states.take(judge.rows)
        self._outputs = space.outputs(case.states)
        outputs = self._outputs[judge.rows]
        # Curvature changes little from state to state, so one typical state supplies it for all.
        strength = judge.weights[:, LOSS_KW] + judge.weights[:, SOURCE_KW]
        strength = np.maximum(strength if strength.any() else judge.weights.sum(axis=1), 0)
        pull = strength * (outputs**2).sum(axis=1)
        centre = pull @ states.load / (pull.sum() or 1)
        typical = int(np.argmin(np.abs(states.load - centre) + 1e6 * (strength == 0)))
        wanted = Wanted(judge.weights, np.arange(len(states)) == typical, np.isin(judge.rows, list(judge.watched)))
        found = expand(case.pool, case.network, batch_of(anchor, case.study.resource, states), space.probes, wanted)
        solved = [(i, expansion) for i, expansion in enumerate(found) if expansion is not None]
        curvature = next((e.hessian for _, e in solved if e.hessian is not None), None)
        if curvature is None:
            raise EngineError(f"OpenDSS has no solution at {case.describe(int(judge.rows[typical]), anchor)}.")
        self._tangents = {int(judge.rows[i]): e.tangent for i, e in solved if e.tangent is not None}
        moments = outputs.T @ (outputs * (strength / (strength[typical] or 1))[:, None])
        self.hessian: Floats = moments[np.ix_(space.kind, space.kind)] * curvature[np.ix_(space.probe, space.probe)]
        slope = space.cost + sum(e.gradient[space.probe] * outputs[i, space.kind] for i, e in solved)
        value = sum(float(judge.weights[i] @ e.metrics) for i, e in solved) + case.cost(anchor)
        known = judge.trials.get(anchor)
        value = known.value if known is not None and known.feasible else value  # which may have been solved in order
        bend = self.hessian @ self._anchor
        self.gradient: Floats = slope - bend
        self.constant = float(value - slope @ self._anchor + bend @ self._anchor / 2)
        self.cuts: list[Cut] = []

    def value(self, x: Floats) -> float:
        """Return the model's value of a plan."""
        used = np.flatnonzero(x)
        part = x[used]
        return float(self.constant + self.gradient[used] @ part + part @ self.hessian[np.ix_(used, used)] @ part / 2)

    def separate(self, x: Floats, slack: float, beyond: float) -> bool:
        """Add cuts for the limits that `x` is predicted to pass by more than `beyond`. Say if there were any."""
        found = []
        for state, tangent in self._tangents.items():
            change = tangent.response(self._at_probes(x - self._anchor, state))
            for row, excess in self._excesses(state, tangent, change):
                over = excess - min(slack, self._most_slack(row))
                if over > beyond:
                    found.append((over, excess, state, row, change))
        found.sort(key=lambda breach: -breach[0])
        for _, excess, state, row, change in found[:_CUTS_AT_ONCE]:
            self.cuts.append(self._cut(x, excess, state, row, self._tangents[state], change))
        return bool(found)

    def cut_from(self, trial: Trial) -> Cut | None:
        """Return a cut through what OpenDSS found for a rejected plan, with some room to spare."""
        if trial.row == NO_SOLUTION or not self._tangents:
            return None
        load = self._judge.case.states.load
        nearest = min(self._tangents, key=lambda s: (s != trial.state, abs(load[s] - load[trial.state])))
        x, tangent = self.space.vector(trial.plan), self._tangents[nearest]
        change = tangent.response(self._at_probes(x, trial.state) - self._at_probes(self._anchor, nearest))
        return self._cut(x, 1.15 * trial.excess + 3e-6, trial.state, trial.row, tangent, change)

    def _at_probes(self, x: Floats, state: int) -> Floats:
        space = self.space
        return np.bincount(space.probe, x * self._outputs[state][space.kind], space.probe_count).astype(np.float64)

    def _most_slack(self, row: int) -> float:
        return np.inf if 0 <= row < 2 * self._judge.case.network.points else _MAX_SLACK[row == REVERSE]

    def _excesses(self, state: int, tangent: Tangent, change: Floats) -> list[tuple[int, float]]:
        """Return the worst row of each kind of limit, and how far past its aim it is."""
        points, aims = len(tangent.pu), self._aims
        pu = tangent.pu + tangent.d_pu @ change
        low, high = -pu - aims[:points], pu - aims[points : 2 * points]
        found = [(int(low.argmax()), float(low.max())), (points + int(high.argmax()), float(high.max()))]
        if len(tangent.branch):
            over = np.abs(tangent.current + tangent.d_current @ change) - aims[2 * points + tangent.branch]
            found.append((2 * points + int(tangent.branch[over.argmax()]), LOADING_WEIGHT * float(over.max())))
        if self._judge.forward[state]:
            source_kw = tangent.source_kw + tangent.d_source @ change
            found.append((REVERSE, float(self._judge.reverse_excess(source_kw)) + 3e-6))
        return found

    def _cut(self, x: Floats, excess: float, state: int, row: int, tangent: Tangent, change: Floats) -> Cut:
        points = len(tangent.pu)
        if row == REVERSE:
            functional = -self._judge.reverse_weight * tangent.d_source
        elif row < 2 * points:
            functional = tangent.d_pu[row % points].toarray().ravel() * (1 if row >= points else -1)
        else:
            # A current is a phasor, so its limit is a circle; this is the tangent to it.
            phases = np.flatnonzero(tangent.branch == row - 2 * points)
            rows = tangent.d_current[phases]
            currents = tangent.current[phases] + rows @ change
            worst = int(np.abs(currents).argmax())
            direction = np.conj(currents[worst]) / max(abs(currents[worst]), 1e-12)
            functional = LOADING_WEIGHT * (direction * rows[worst].toarray().ravel()).real
        slopes = (
            tangent.slopes(np.ascontiguousarray(functional))[self.space.probe] * self._outputs[state][self.space.kind]
        )
        return Cut(slopes, float(slopes @ x - excess), self._most_slack(row))
