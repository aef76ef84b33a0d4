"""A model of how each of many states responds to the kW at some sites. `observe` runs beside the engine.

Every state is solved in OpenDSS, and the model passes through those solutions. Only its slopes are estimates: they
come from a few *anchor* states, which are linearised. Nothing here is reported.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dgsim.arrays import Bools, Complexes, Floats, Ints
from dgsim.assess.constraints.bounds import Bounds
from dgsim.assess.constraints.limits import Loading
from dgsim.engine.feeder import Feeder
from dgsim.engine.figures import LOSS_KW, METRICS, SOURCE_KW, Sweep
from dgsim.engine.hours import Log, run_through
from dgsim.engine.network import Network, Solutions
from dgsim.engine.recorder import Excess
from dgsim.engine.status import SOLVED
from dgsim.engine.sweep import Batch, solve_batch, solve_effort
from dgsim.engine.tangent import Linearised, Probes

Values = NDArray[Any]  # real or complex
PU_PER_KW = 1e-4  # of reverse flow or export, among the other limits
_ANCHORS, _ANCHOR_EFFORT = (6, 24), 1_000_000  # the fewest and most, and what buys those between
_KEPT_SLOPES = 2_000_000  # over all states: buys limits beyond those that bind first
_WORK_CELLS = 2_000_000
_TINY = 1e-13  # a slope, in pu per kW


class Aim(NamedTuple):
    """What is minimised in some states."""

    weights: Floats  # (states, METRICS)
    premium: Floats  # for each kW that flows back into the source, as export earns less than import costs

    def take(self, states: Ints | slice) -> Aim:
        """Return the aim in some of them."""
        return Aim(self.weights[states], self.premium[states])

    def value(self, solved: Sweep) -> float:
        """Return it for a sweep of them all."""
        exported = np.maximum(-solved.figures[:, SOURCE_KW], 0)
        return float(np.nansum(self.weights * solved.figures[:, :METRICS]) + np.nansum(self.premium * exported))


class Cuts(NamedTuple):
    """Linear limits, each in one state: slopes @ kw[state] <= high, in pu or its equivalent."""

    state: Ints
    slopes: Floats
    high: Floats

    def take(self, rows: Ints | Bools) -> Cuts:
        """Return some of them."""
        return Cuts(self.state[rows], self.slopes[rows], self.high[rows])

    def excess(self, kw: Floats) -> Floats:
        """Return how far past each some kW are."""
        return np.asarray(np.einsum("rp,rp->r", self.slopes, kw[self.state]) - self.high)

    @classmethod
    def joined(cls, *parts: Cuts) -> Cuts:
        """Return several as one, in the order of their states."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.take(np.argsort(whole.state, kind="stable"))


@dataclass(frozen=True)
class Response:
    """With `kw` at the probes, a state adds `gradient @ kw + strength * kw @ hessian @ kw / 2` to the objective."""

    constant: float
    gradient: Floats  # (states, probes)
    hessian: Floats  # (probes, probes)
    strength: Floats
    source_kw: Floats  # with nothing at the probes
    d_source: Floats  # (states, probes)
    premium: Floats
    cuts: Cuts

    def within(self, probes: Ints) -> Response:
        """Return the model with nothing at any other probe."""
        return replace(
            self,
            gradient=self.gradient[:, probes],
            hessian=self.hessian[np.ix_(probes, probes)],
            d_source=self.d_source[:, probes],
            cuts=self.cuts._replace(slopes=self.cuts.slopes[:, probes]),
        )

    def value(self, kw: Floats) -> float:
        """Return the objective."""
        exported = np.maximum(-self.source_kw - (self.d_source * kw).sum(axis=1), 0)
        curved = self.strength @ (kw @ self.hessian * kw).sum(axis=1) / 2
        return float(self.constant + (self.gradient * kw).sum() + curved + self.premium @ exported)

    def staying_near(self, kw: Floats, stiffness: Floats) -> Response:
        """Return the model with a price on moving from some kW. `stiffness` is per kW, in its own steepest slopes."""
        slope = self.gradient + self.strength[:, None] * (kw @ self.hessian)
        hessian = np.diag(stiffness * (np.abs(slope).max() or 1))
        return replace(self, gradient=slope - kw @ hessian, hessian=hessian, strength=np.ones(len(kw)))

    def source_above(self, least_kw: Floats) -> Cuts:
        """Return the cuts that keep the source's kW up, in the states that have a least value."""
        states = np.flatnonzero(np.isfinite(least_kw))
        return Cuts(states, -PU_PER_KW * self.d_source[states], PU_PER_KW * (self.source_kw - least_kw)[states])


@dataclass(frozen=True)
class Observation:
    """Some states to solve with a plan, and where to take slopes."""

    batch: Batch
    bounds: Bounds
    aim: Aim
    in_order: bool
    features: Floats  # (states, any): what else than `kw` sets the states apart
    probes: Probes
    kw: Floats  # (states, probes): what the plan has at those
    reach_kw: Floats  # how far each probe's kW may move; a limit that is further off is left out
    offered: Floats | None = None  # as `Wanted` has it
    frozen: bool = False  # the slopes are those of changes too small to move a tap


class _Anchor(NamedTuple):
    gradient: Floats
    hessian: Floats
    d_source: Floats
    slopes: Floats  # (constraints, probes); those of loading are not used
    current: Complexes  # in each phase of each rated branch, over its rating
    d_current: Complexes
    branch: Ints


def observe(feeder: Feeder, seen: Observation) -> tuple[Log, Response | None]:
    """Solve the states, and return them with their model; None if no anchor has a solution. This is a task."""
    direction = np.abs(seen.aim.weights).sum(axis=0)
    direction = direction / np.linalg.norm(direction) if direction.any() else 1.0 * (np.arange(METRICS) == LOSS_KW)
    points = _standardised(np.column_stack([seen.features, seen.kw[:, seen.kw.any(axis=0)]]))
    count = np.clip(min(_ANCHOR_EFFORT // solve_effort(feeder.network) // 10, len(points) // 12), *_ANCHORS)
    feeder.install(seen.batch.hookups)
    anchors = {
        state: _linearise(feeder, seen, state, direction)
        for state in _spread(points, int(count))
        if seen.batch.solve(feeder, state) == SOLVED
    }
    if not anchors:
        return _solve(feeder, seen, seen.bounds), None
    cutter = _Cutter(seen, anchors, points)
    log = _solve(feeder, seen, cutter)
    solved, (weights, premium), kw = log.sweep.solved, seen.aim, seen.kw
    source_kw, each = np.nan_to_num(log.sweep.figures[:, SOURCE_KW]), list(anchors.values())
    hessian = np.mean([anchor.hessian for anchor in each], axis=0)
    scale, forgone = weights @ direction * solved, premium * (source_kw < 0) * solved
    strength = np.maximum(scale - forgone, 0)
    # Where export earns more than import costs, the objective is not convex, so the flow's present way is assumed.
    slope = (
        cutter.carried([anchor.gradient for anchor in each], hessian, slice(None))
        * (scale - np.minimum(forgone, 0))[:, None]
    )
    d_source = np.array([anchor.d_source for anchor in each])[cutter.nearest] * solved[:, None]
    source_kw -= (d_source * kw).sum(axis=1)
    gradient, cuts = slope - strength[:, None] * (kw @ hessian), Cuts.joined(*cutter.cuts)
    model = Response(0.0, gradient, hessian, strength, source_kw, d_source, np.maximum(premium, 0) * solved, cuts)
    return log, replace(model, constant=seen.aim.value(log.sweep) - model.value(kw))


def _solve(feeder: Feeder, seen: Observation, watch: Bounds | _Cutter) -> Log:
    if seen.in_order:
        return run_through(feeder, seen.batch, watch)
    return Log(solve_batch(feeder, seen.batch, watch, True), np.zeros((len(seen.batch), 2), np.int64))


def _standardised(table: Floats) -> Floats:
    width = np.ptp(table, axis=0)
    return np.asarray((table - table.mean(axis=0))[:, width > 1e-9] / width[width > 1e-9])


def _spread(points: Floats, count: int) -> list[int]:
    """Return rows, each as far as can be from those before it, starting in the middle."""
    chosen = [int((points**2).sum(axis=1).argmin())]
    distance = ((points - points[chosen[0]]) ** 2).sum(axis=1)
    while len(chosen) < count and distance.max() > 1e-6:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    return chosen


def _linearise(feeder: Feeder, seen: Observation, state: int, direction: Floats) -> _Anchor:
    offered = None if seen.offered is None else seen.offered[state]
    local = Linearised(feeder, seen.probes, frozen=seen.frozen, asked=seen.batch.power[state].tolist(), offered=offered)
    tangent, network = local.tangent, feeder.network
    change = tangent.solve(tangent.injection.toarray())
    d_pu, d_current = tangent.d_pu @ change, tangent.d_current @ change
    here = seen.bounds.values(network, tangent.predict(0 * change[:, 0]))
    moved = (tangent.moved(*parts) for parts in zip(change.T, d_pu.T, d_current.T, strict=True))
    slopes = np.array([seen.bounds.values(network, solution) - here for solution in moved]).T
    gradient, d_source = local.gradient(direction) @ change, tangent.d_source @ change
    return _Anchor(gradient, local.hessian(direction), d_source, slopes, tangent.current, d_current, tangent.branch)


class _Cutter:
    """Stands in for the bounds while the states are solved, and turns what comes near them into cuts."""

    reach = None

    def __init__(self, seen: Observation, anchors: dict[int, _Anchor], points: Floats) -> None:
        self._seen, self._anchors, self._at = seen, list(anchors.values()), np.array(list(anchors))
        self.weights = seen.bounds.weights
        self.nearest = np.argmin([((points - points[state]) ** 2).sum(axis=1) for state in anchors], axis=0)
        self._features = _standardised(seen.features)
        centred = self._features[self._at] - self._features[self._at].mean(axis=0)
        self._fit = np.linalg.pinv(centred, rcond=0.03) if centred.size else centred.T
        self._d_current = np.mean([anchor.d_current for anchor in self._anchors], axis=0)
        self._most = int(np.clip(_KEPT_SLOPES // seen.kw.size, 8, 200))
        self.cuts = [Cuts(np.zeros(0, np.int64), np.zeros((0, seen.kw.shape[1])), np.zeros(0))]

    def values(self, network: Network, solutions: Solutions) -> Floats:
        return self._seen.bounds.values(network, solutions)

    def carried(self, at_anchors: list[Values], slopes: Values, states: Ints | slice) -> Values:
        """Carry a quantity from the nearest anchors to some states: by its slopes in kW, and by a fit in the rest."""
        kw, nearest = self._seen.kw, self.nearest[states]
        rest = np.array(at_anchors) - kw[self._at] @ slopes.T
        apart = self._features[states] - self._features[self._at[nearest]]
        return np.asarray(rest[nearest] + kw[states] @ slopes.T + apart @ (self._fit @ rest))

    def excess(self, values: Floats, states: Ints, idle: Bools) -> Excess:
        bounds, reach_kw = self._seen.bounds, self._seen.reach_kw
        busy = bounds.excess(values, states, np.zeros(len(states), dtype=bool))
        loading, branch = bounds.block(Loading), self._anchors[0].branch
        current = self.carried([anchor.current for anchor in self._anchors], self._d_current, states)
        # The circle that each current must keep within is moved by the model's error in that branch.
        firsts = np.flatnonzero(np.diff(branch, prepend=-1))
        highest = np.maximum.reduceat(np.abs(current), firsts, axis=1) if len(firsts) else current.real
        radius = np.maximum(highest - busy.decisive[:, loading], 1e-6)[:, branch]
        over = busy.decisive.copy()
        over[:, loading] = -np.inf
        for number in np.unique(self.nearest[states]).tolist():
            anchor, own = self._anchors[number], np.flatnonzero(self.nearest[states] == number)
            straight = np.flatnonzero(over[own].max(axis=0) + np.abs(anchor.slopes) @ reach_kw > 0)
            phases = np.flatnonzero(
                (np.abs(current[own]) - radius[own]).max(axis=0) + np.abs(anchor.d_current) @ reach_kw > 0
            )
            cells = len(own) * (len(straight) + 2 * len(phases)) * len(reach_kw)
            for part in np.array_split(own, min(cells // _WORK_CELLS + 1, len(own))) if cells else ():
                slopes = np.broadcast_to(anchor.slopes[straight], (len(part), len(straight), len(reach_kw)))
                pairs = [(over[np.ix_(part, straight)] * self.weights[straight], slopes * self.weights[straight, None])]
                pairs += _on_circle(
                    current[np.ix_(part, phases)], anchor.d_current[phases], radius[np.ix_(part, phases)]
                )
                self._keep(states[part], *(np.concatenate(each, axis=1) for each in zip(*pairs, strict=True)))
        return bounds.excess(values, states, idle) if idle.any() else busy

    def _keep(self, states: Ints, over: Floats, slopes: Floats) -> None:
        """Keep in each state the limits that are nearest, and the first that each probe alone meets either way."""
        kept, rows = over + np.abs(slopes) @ self._seen.reach_kw > 0, np.arange(len(states))[:, None]
        if over.shape[1] > self._most:
            chosen = np.zeros_like(kept)
            nearness = over / (np.abs(slopes).max(axis=2) + _TINY)
            chosen[rows, np.argpartition(-nearness, self._most, axis=1)[:, : self._most]] = True
            chosen[rows[:, 0], over.argmax(axis=1)] = True
            along = over[:, :, None] / (np.abs(slopes) + _TINY)
            for sign in (1, -1):
                chosen[rows, np.where(sign * slopes > _TINY, along, -np.inf).argmax(axis=1)] = True
            kept &= chosen
        row, column = np.nonzero(kept)
        own = slopes[row, column]
        self.cuts.append(Cuts(states[row], own, (own * self._seen.kw[states[row]]).sum(axis=1) - over[row, column]))


def _on_circle(current: Complexes, d_current: Complexes, radius: Floats) -> list[tuple[Floats, Floats]]:
    """Return the excess and slopes of two tangents to each current's circle, where the probes would take it across.

    Plants of one power factor all move a current the same way, so for them these two are exact.
    """
    strongest = d_current[np.arange(len(d_current)), np.abs(d_current).argmax(axis=1)]
    turn = np.exp(-1j * np.angle(strongest))
    current, d_current = current * turn, d_current * turn[:, None]
    across = np.clip(current.imag / radius, -0.98, 0.98)
    normals = (sign * np.sqrt(1 - across**2) - 1j * across for sign in (1, -1))
    return [
        (Loading.weight * ((normal * current).real - radius), Loading.weight * (normal[:, :, None] * d_current).real)
        for normal in normals
    ]
