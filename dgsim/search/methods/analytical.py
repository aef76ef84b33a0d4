"""The analytical method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.plan import Plant
from dgsim.engine.tangent import Wanted
from dgsim.errors import EngineError
from dgsim.search.evaluator import PlanEvaluator
from dgsim.search.methods.base import Coverage, Method

_GOLDEN = 0.381966


class Analytical(Method):
    """The procedure of Hung et al. (2014), once for each site.

    At the mean load, each bus gets the size at which the objective's slope is zero: the paper's
    equation 29, with its sums over branches taken from the admittance matrix. OpenDSS picks the best
    bus. The size is then divided by the capacity factor, and adjusted over all states.
    """

    def __init__(self, evaluator: PlanEvaluator) -> None:
        super().__init__(evaluator)
        self._placed: list[int] = []
        self.coverage = Coverage("the analytical method chooses each site at the mean load only")

    def search(self) -> None:
        """Place and size the sites, or if they are placed, size them again."""
        evaluator, space = self.evaluator, self.space
        evaluator.trial(())
        x = np.zeros(space.size)
        again = list(self._placed)
        for number in range(len(again) or min(evaluator.case.study.search.sites or 1, space.most_buses)):
            variable, mean_kw = self._locate(x, again[number : number + 1])
            if not again:
                self._placed.append(variable)
            x[variable] = self._adjust(x, variable, mean_kw / max(evaluator.case.capacity_factors[0], 1e-9))
        closest = min(evaluator.trials.values(), key=lambda trial: trial.excess).plan
        self.coverage = replace(self.coverage, closest=closest)

    def _locate(self, x: Floats, among: Sequence[int]) -> tuple[int, float]:
        case, space = self.evaluator.case, self.space
        every = case.timeline.states
        mean_load = every.hours @ every.load / every.hours.sum()
        # Scaling to the mean load keeps a state's make-up. Components are zero at the mean make-up.
        shaped = every.components.shape[1] > 0
        distance = (every.components**2).sum(axis=1) if shaped else np.abs(every.load - mean_load)
        state = every.take(distance.argmin(keepdims=True))
        state = replace(state, scale=state.scale * mean_load / np.maximum(state.load, 1e-9), output=np.ones((1, 1)))
        factor = float(case.capacity_factors[0])

        def figures(kw: Floats) -> Floats:
            plants = [(space.sites[v // len(space.decisions)], float(kw[v])) for v in np.flatnonzero(kw).tolist()]
            return np.asarray(case.solver.metrics(tuple(Plant(site, 0, size) for site, size in plants), state)[0])

        weights = case.objective.at_the_mean(self.evaluator.active.weights, lambda: figures(0 * x))
        placed = space.plan(np.arange(space.size), x)
        wanted = Wanted(weights[None], np.ones(1, dtype=bool), np.zeros(1, dtype=bool))
        found = case.solver.expand(placed, replace(state, output=np.full((1, 1), factor)), space.probes, wanted)[0]
        if found is None or found.hessian is None:
            raise EngineError("OpenDSS has no solution at the mean load.")
        slope = found.gradient[space.probe] + space.cost / max(factor, 1e-9)
        bend = np.maximum(found.hessian.diagonal()[space.probe], 1e-30)
        size = np.clip(-slope / bend, 0, space.upper * factor)
        free = np.flatnonzero((x == 0) & (space.decision == 0))
        tried_at = list(among) or free[np.argsort((slope * size + bend * size**2 / 2)[free])].tolist()
        values = []
        for variable in tried_at[: self.options.analytical_solved]:
            self.evaluator.clock.check()
            kw = x * factor + size[variable] * (np.arange(space.size) == variable)
            values.append(weights @ figures(kw) + space.cost @ kw / max(factor, 1e-9))
        variable = tried_at[int(np.nan_to_num(values, nan=np.inf).argmin())]
        return variable, float(size[variable])

    def _adjust(self, x: Floats, variable: int, first_kw: float) -> float:
        """Search on the paper's factor k, by golden sections."""
        evaluator, space = self.evaluator, self.space
        base_feasible = evaluator.trial(()).feasible

        def rank(kw: float) -> tuple[float, float]:
            trial = evaluator.trial(
                space.plan(np.arange(space.size), np.where(np.arange(space.size) == variable, kw, x))
            )
            return (0, trial.value) if trial.feasible else (1, kw if base_feasible else trial.excess)

        low, high = 0.0, min(self.options.analytical_range * first_kw, float(space.upper[variable]))
        tried = [high]
        inner = low + _GOLDEN * (high - low), high - _GOLDEN * (high - low)
        for _ in range(self.options.analytical_steps):
            tried += inner
            if rank(inner[0]) < rank(inner[1]):
                high = inner[1]
                inner = low + _GOLDEN * (high - low), inner[0]
            else:
                low = inner[0]
                inner = inner[1], high - _GOLDEN * (high - low)
        if space.discrete[variable]:
            tried += [min(space.above(variable, kw), space.upper[variable]) for kw in tried[-2:]]
        return space.below(variable, min([0.0, *tried], key=rank) + 1e-4)
