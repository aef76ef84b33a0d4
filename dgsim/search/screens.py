"""Ranking candidates by one figure each, and the two methods that place sites one after another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.case import Case
from dgsim.assess.plan import Plan, Plant, batch_of
from dgsim.engine.feeder import Conditions
from dgsim.engine.snapshot import snapshot
from dgsim.engine.sweep import METRICS, sweep
from dgsim.engine.tangent import Wanted, expand
from dgsim.errors import EngineError
from dgsim.search.evaluator import Judge
from dgsim.search.methods.exhaustive import Exhaustive, Verdict
from dgsim.search.space import Space
from dgsim.search.surrogate.quadratic import Quadratic

_MAX_PLACED = 100  # buses at which the analytical size is tried in OpenDSS
_CONFIRMED = 5  # buses whose saving at the best size is solved in OpenDSS
_GOLDEN = 0.381966


def voltage_regulation_index(case: Case, space: Space) -> Floats:
    """Return each bus's (V now - V grown) / V grown at peak load, on its worst phase (Shawon et al. 2023).

    The load grows over `years_ahead` and the rest of the horizon, and for at least one year.
    """
    load, network = case.study.load, case.network
    scale, clock, sun = case.timeline.peak.conditions()[0].tolist()
    now = scale / (1 + load.growth) ** load.years_ahead
    grown = now * (1 + load.growth) ** max(load.years_ahead + case.timeline.years - 1, 1)
    before, after = (case.pool.call(snapshot, Conditions(s, clock, sun)).pu for s in (now, grown))
    by_bus = np.full(len(network.buses), -np.inf)
    np.maximum.at(by_bus, network.point_bus, (before - after) / after)
    return by_bus[[network.bus_index[name] for name in space.buses]]


def loss_scores(judge: Judge, space: Space, plan: Plan, ranking: str) -> Floats:
    """Return, for each bus, what more generation there would do for the objective; higher is better.

    "loss-sensitivity" is the gain from the first kW. "loss-saving" is the gain at the best size.
    """
    scores, plans = [], []
    for start in range(0, len(space.buses), 500):
        buses = range(start, min(start + 500, len(space.buses)))
        part = space.within([*buses, *space.buses_of(plan)])
        model = Quadratic(judge, part, plan)
        x = part.vector(plan)
        slope, bend = model.gradient + model.hessian @ x, np.maximum(model.hessian.diagonal(), 1e-30)
        size = np.clip(-slope / bend, 0, part.upper - x)
        gain = -slope if ranking == "loss-sensitivity" else -slope * size - bend * size**2 / 2
        # A plant whose output is chosen per level has a variable for each, and gains in all of them.
        width = len(part.kinds)
        nameplate = np.arange(part.size) // width * width + np.array([k.resource for k in part.kinds])[part.kind]
        gain = np.bincount(nameplate, gain, part.size).astype(np.float64)
        part.grids = [None] * width  # rounding to whole units would blur the ranking
        for bus in buses:
            best = max(nameplate[part.members[part.buses.index(space.buses[bus])]], key=gain.__getitem__)
            scores.append(gain[best])
            grown = x + size * (nameplate == best)
            grown[best] = grown[nameplate == best].max()
            plans.append(part.plan(np.flatnonzero(grown), grown[grown != 0]))
    if ranking == "loss-sensitivity":
        return np.array(scores)
    return _confirmed(judge, plan, np.array(scores), plans)


def _confirmed(judge: Judge, plan: Plan, savings: Floats, plans: Sequence[Plan]) -> Floats:
    """Solve the leaders in OpenDSS: neighbours differ by less than the model's error."""
    case, states = judge.case, judge.case.states.take(judge.rows)

    def value(built: Plan) -> float:
        solved = sweep(case.pool, case.network, batch_of(built, case.study.resource, states), None, peaks=False)
        return float((judge.weights * solved.figures[:, :METRICS]).sum()) + case.cost(built)

    leaders = np.argsort(-savings, kind="stable")[:_CONFIRMED]
    found = value(plan) - np.array([value(plans[bus]) for bus in leaders])
    gaining = (found > 0) & (savings[leaders] > 0)
    leaders, found = leaders[gaining], found[gaining]
    if len(leaders):
        # The rest are scaled alike, so that the model's optimism cannot lift them above the leaders.
        savings = savings * (found / savings[leaders]).min()
        savings[leaders] = found
    return savings


def scores(judge: Judge, space: Space, ranking: str, plan: Plan = ()) -> Floats:
    """Return each bus's score by a named screen; higher is better."""
    if ranking == "vri":
        return voltage_regulation_index(judge.case, space)
    return loss_scores(judge, space, plan, ranking)


class Successive:
    """Place sites one by one by a screen, sizing all so far together each time (Shukla et al. 2010)."""

    def __init__(self, judge: Judge, space: Space) -> None:
        self._judge, self._space = judge, space
        self._chosen: list[int] = []
        self.verdict = Verdict("sites were placed one after another, and never moved")

    def run(self) -> None:
        """Place the sites, or if they are placed, size them again."""
        judge, space = self._judge, self._space
        ranking = judge.case.study.search.screen or "loss-saving"
        plan: Plan = ()
        while True:
            if len(self._chosen) < space.most_buses:
                score = scores(judge, space, ranking, plan)
                score[self._chosen] = -np.inf
                self._chosen.append(int(score.argmax()))
            sizing = Exhaustive(judge, space.within(self._chosen))
            sizing.run()
            best = judge.best()
            self.verdict.closest = plan = best.plan if best else sizing.verdict.closest or ()
            if len(self._chosen) == space.most_buses:
                return


class Analytical:
    """The procedure of Hung et al. (2014), once for each site.

    At the mean load, each bus gets the size at which the objective's slope is zero: the paper's
    equation 29, with its sums over branches taken from the admittance matrix. OpenDSS picks the best
    bus. The size is then divided by the capacity factor, and adjusted over all states.
    """

    def __init__(self, judge: Judge, space: Space) -> None:
        self._judge, self._space = judge, space
        self._placed: list[int] = []
        self.verdict = Verdict("the analytical method chooses each site at the mean load only")

    def run(self) -> None:
        """Place and size the sites, or if they are placed, size them again."""
        judge, space = self._judge, self._space
        judge.trial(())
        x = np.zeros(space.size)
        again = list(self._placed)
        for number in range(len(again) or min(judge.case.study.search.sites or 1, space.most_buses)):
            variable, mean_kw = self._locate(x, again[number : number + 1])
            if not again:
                self._placed.append(variable)
            x[variable] = self._adjust(x, variable, mean_kw / max(judge.case.capacity_factors[0], 1e-9))
        self.verdict.closest = min(judge.trials.values(), key=lambda trial: trial.excess).plan

    def _locate(self, x: Floats, among: Sequence[int]) -> tuple[int, float]:
        case, space = self._judge.case, self._space
        every = case.timeline.states
        mean_load = every.hours @ every.load / every.hours.sum()
        # Scaling to the mean load keeps a state's make-up. Components are zero at the mean make-up.
        shaped = every.components.shape[1] > 0
        distance = (every.components**2).sum(axis=1) if shaped else np.abs(every.load - mean_load)
        state = every.take(distance.argmin(keepdims=True))
        state = replace(state, scale=state.scale * mean_load / np.maximum(state.load, 1e-9), output=np.ones((1, 1)))
        resources, factor = case.study.resource, float(case.capacity_factors[0])

        def figures(kw: Floats) -> Floats:
            plants = [(space.sites[v // len(space.kinds)], float(kw[v])) for v in np.flatnonzero(kw).tolist()]
            batch = batch_of(tuple(Plant(site, 0, size) for site, size in plants), resources, state)
            return sweep(case.pool, case.network, batch, None, peaks=False).figures[0, :METRICS]

        weights = self._judge.weights.sum(axis=0)
        if case.study.search.objective == "imo":
            weights = np.append(case.study.search.weights / np.maximum(np.abs(figures(0 * x)[:3]), 1e-30), 0)
        placed = space.plan(np.arange(space.size), x)
        batch = batch_of(placed, resources, replace(state, output=np.full((1, 1), factor)))
        wanted = Wanted(weights[None], np.ones(1, dtype=bool), np.zeros(1, dtype=bool))
        found = expand(case.pool, case.network, batch, space.probes, wanted)[0]
        if found is None or found.hessian is None:
            raise EngineError("OpenDSS has no solution at the mean load.")
        slope = found.gradient[space.probe] + space.cost / max(factor, 1e-9)
        bend = np.maximum(found.hessian.diagonal()[space.probe], 1e-30)
        size = np.clip(-slope / bend, 0, space.upper * factor)
        free = np.flatnonzero((x == 0) & (space.kind == 0))
        options = list(among) or free[np.argsort((slope * size + bend * size**2 / 2)[free])][:_MAX_PLACED].tolist()
        values = []
        for variable in options:
            self._judge.check_time()
            kw = x * factor + size[variable] * (np.arange(space.size) == variable)
            values.append(weights @ figures(kw) + space.cost @ kw / max(factor, 1e-9))
        variable = options[int(np.nan_to_num(values, nan=np.inf).argmin())]
        return variable, float(size[variable])

    def _adjust(self, x: Floats, variable: int, first_kw: float) -> float:
        """Search on the paper's factor k, by golden sections."""
        judge, space = self._judge, self._space
        base_feasible = judge.trial(()).feasible

        def rank(kw: float) -> tuple[float, float]:
            trial = judge.trial(space.plan(np.arange(space.size), np.where(np.arange(space.size) == variable, kw, x)))
            return (0, trial.value) if trial.feasible else (1, kw if base_feasible else trial.excess)

        low, high = 0.0, min(2 * first_kw, float(space.upper[variable]))
        tried = [high]
        inner = low + _GOLDEN * (high - low), high - _GOLDEN * (high - low)
        for _ in range(14):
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
