"""The hosting capacity of single sites. `capacities` is a task, and runs beside the engine.

Sensitivities say which state will bind and at what size. OpenDSS solves that state until the size is pinned down,
and then every other state once, at that size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Bools, Floats
from dgsim.assess.hosting.criteria import Baseline, Line, Question
from dgsim.engine.controls import Position
from dgsim.engine.devices import Hookup
from dgsim.engine.feeder import SOLVED, Conditions, Feeder
from dgsim.engine.network import Connection
from dgsim.engine.smoothing import held

RESOLUTION = 0.008  # the answer lies at most this share below the size at which a criterion breaks
_SMALLEST_KW = 0.1
_GUIDED_STEPS = 6  # after these the model is not converging, and the bracket is halved instead
_SWITCHING_STEPS = 6  # halvings, to find the size just before a capacitor switches


class Capacity(NamedTuple):
    """The size up to which a site keeps every limit, and what stops it."""

    kw: float
    limit: str
    element: str
    state: int  # among the question's states, or -1
    certain: bool = True  # no landing of the taps breaks a limit below it


def capacities(feeder: Feeder, question: Question, sites: Sequence[tuple[Connection, Bools]]) -> list[Capacity]:
    """Return the capacity of each site, alone on the feeder. Each comes with the constraints that it is spared."""
    if feeder.cache.get("question") != question.key:
        feeder.cache["question"], feeder.cache["baselines"] = question.key, {}
    found = [Capacity(allowed_size(question.sizes, question.most_kw), question.most_limit, "", -1)] * len(sites)
    for edge in question.edges:
        with held(feeder, edge):
            if edge not in feeder.cache["baselines"]:
                solves = feeder.solves
                feeder.cache["baselines"][edge] = Baseline(feeder, question, edge, sites[0][0])
                feeder.solves = solves  # a base case, which each worker makes for itself
            bias: dict[int, float] = {}
            found = [
                _Site(feeder, question, feeder.cache["baselines"][edge], *site).capacity(so_far, bias)
                for site, so_far in zip(sites, found, strict=True)
            ]
    return found


def allowed_size(sizes: Floats | None, kw: float) -> float:
    """Return the largest size that may be reported and is not above `kw`. Continuous sizes keep three digits."""
    if sizes is not None:
        return float(sizes[sizes.searchsorted(kw + 1e-9, "right") - 1])
    return math.floor(kw * _per_kw(kw) + 1e-6) / _per_kw(kw) if kw >= _SMALLEST_KW else 0.0


def _per_kw(kw: float) -> int:
    return 1 if kw >= 500 else 10 if kw >= 50 else 100


class _Site:
    def __init__(self, feeder: Feeder, question: Question, base: Baseline, site: Connection, spared: Bools) -> None:
        self._feeder, self._question, self._base = feeder, question, base
        feeder.install((Hookup(question.device.element, site),))
        self._lines = {s: Line(feeder.network, question, around, site) for s, around in base.linearised.items()}
        self._weights = np.append(
            question.weights, np.ones(feeder.network.points * (question.max_change_pu < math.inf))
        )
        self._spared = np.flatnonzero(spared)
        self._solved: dict[int, tuple[float, Floats]] = {}  # the largest size that each state held, and its excesses
        self._positions = {state: {0.0: unloaded.position} for state, unloaded in base.states.items()}  # by size
        self._uncertain: set[int] = set()

    def capacity(self, found: Capacity, bias: dict[int, float]) -> Capacity:
        """Lower a capacity until every state holds it.

        Neighbouring sites are mispredicted alike, so `bias` carries the model's error in each state to the next.
        """
        if not self._base.states:
            return found._replace(certain=False)  # the regulators cannot be held, so only whole sweeps can tell
        guesses = {state: self._crossing(state, found.kw)[0] for state in self._lines}
        order = sorted(guesses, key=lambda state: guesses[state] * bias.get(state, 1.0))
        order += [state for state in self._base.states if state not in guesses]
        first, before = order[0], found
        if guesses[first] < found.kw:
            found = self._narrow(first, guesses[first] * float(np.clip(bias.get(first, 1.0), 0.7, 1.5)), found, None)
        for state in order:
            if found.kw > 0 and self._held(state) < found.kw:
                excess = self._solve(state, found.kw)
                found = found if self._held(state) == found.kw else self._narrow(state, found.kw, found, excess)
        for state in self._lines:
            if found.kw > 0 and (below := self._breach_on_the_way(state, found.kw)):
                found = self._narrow(state, below[0], found, below[1])
        for state, guess in guesses.items():
            if 0 < guess < before.kw and found.kw > 0 and self._question.sizes is None:
                seen = self._held(state) / guess  # in a state that does not bind, the error is at least this
                bias[state] = seen if state == found.state else max(seen * (1 + 2 * RESOLUTION), bias.get(state, 1.0))
        complete = len(self._base.states) == len(self._question.output)
        return found._replace(certain=found.certain and complete and not self._uncertain)

    def _held(self, state: int) -> float:
        return self._solved[state][0] if state in self._solved else 0.0

    def _breach_on_the_way(self, state: int, most_kw: float) -> tuple[float, Floats] | None:
        """Return a size up to `most_kw` that fails in a state which holds a larger one, with its excesses.

        A voltage can rise and fall again as a plant grows: smoothly, or because a capacitor switches off.
        """
        kw, at_end = self._solved[state]
        start = self._model(state, 0)
        slope = (self._model(state, 1e-3 * kw) - start) / 1e-3
        bend = at_end - start - slope
        humped = np.flatnonzero((slope > 0) & (slope < -2 * bend))
        tops = start[humped] - slope[humped] ** 2 / (4 * bend[humped])
        if len(tops) and tops.max() > start[humped[tops.argmax()]] / 4:  # most of the way to its bound
            worst = humped[tops.argmax()]
            size = allowed_size(self._question.sizes, min(-kw * slope[worst] / (2 * bend[worst]), most_kw))
            if size and not _holds(excess := self._solve(state, size)):
                return size, excess
        known = self._positions[state]
        for _ in range(_SWITCHING_STEPS):
            high = min((s for s in known if s <= kw and known[s].capacitors != known[0].capacitors), default=0)
            low = max((s for s in known if s < high), default=most_kw)
            size = allowed_size(self._question.sizes, min((low + high) / 2, most_kw))
            if size <= low or high - low < 2 * RESOLUTION * most_kw:
                break
            if not _holds(excess := self._solve(state, size)):
                return size, excess
        return None

    def _narrow(self, state: int, kw: float, above: Capacity, excess: Floats | None) -> Capacity:
        """Find the size up to which one state holds, but no more than the capacity so far."""
        low, high, stop = 0.0, math.inf, None
        kw = max(min(kw, above.kw), self._next_size(0))
        found: dict[float, Floats] = {}
        for step in range(60):
            kw = allowed_size(self._question.sizes, kw)
            if kw <= low:
                break
            found[kw] = excess = self._solve(state, kw) if step or excess is None else excess
            if holds := _holds(excess):
                low = kw
            else:
                high, stop = kw, int(excess.argmax()) if len(excess) else -1
            if low >= above.kw:
                return above
            if high - low <= RESOLUTION * low or self._next_size(low) >= high:
                break
            guess, criterion = low, -1
            if stop is not None and stop >= 0 and low in found:  # between two solutions OpenDSS's own slope is known
                under, over = found[low][stop], found[high][stop]
                guess, criterion = low + (high - low) * under / (under - over), stop
            elif len(excess) and len(found) > 2 and holds:  # the model has undershot twice
                smaller = sorted(found)[-3]
                with np.errstate(divide="ignore", invalid="ignore"):
                    room = np.where(excess > found[smaller], excess / (found[smaller] - excess), np.inf)
                guess, criterion = min(low + (low - smaller) * room.min(), 2 * low), int(room.argmin())
            elif len(excess):
                guess, criterion = self._crossing(state, min(high, 1.05 * above.kw), kw, excess)
            if holds and low <= guess < max(low * (1 + RESOLUTION), self._next_size(low) / 1.002):
                stop = criterion
                break
            kw = max(guess * (1 - 0.4 * RESOLUTION), low * (1 + 0.99 * RESOLUTION))
            kw = min(kw, high / (1 + 0.99 * RESOLUTION), above.kw)
            if step >= _GUIDED_STEPS or not len(excess) or guess < 0.3 * kw:
                kw = (low + high) / 2 if high < math.inf else min(1.3 * max(kw, low), above.kw)
            kw = max(kw, self._next_size(low))
        stop = self._crossing(state, above.kw)[1] if stop is None else stop
        return Capacity(low, *self._describe(stop), state, above.certain)

    def _solve(self, state: int, kw: float) -> Floats:
        """Solve a state, and return each criterion's excess; none at all if there is no solution."""
        feeder, question, network = self._feeder, self._question, self._feeder.network
        power = complex(question.device.power(kw * question.output[state]))
        start = self._likely_position(state, kw)
        if feeder.solve_from(start, Conditions(*question.conditions[state]), [power]) != SOLVED:
            return np.zeros(0)
        self._positions[state][kw], solution = feeder.controls.position(), feeder.solution()
        values, change = question.values(network, solution, feeder.totals()[2]), np.zeros(0)
        if question.max_change_pu < math.inf:
            if feeder.solve_frozen([0j]) != SOLVED:
                return np.zeros(0)
            change = np.abs(network.voltages_pu(feeder.volts()) - solution.pu)
        upper, certain = self._base.upper(state)
        excess = self._excess(values - upper, change)
        if _holds(excess):
            if kw > self._held(state):
                self._solved[state] = kw, excess
            if not _holds(self._excess(np.maximum(values, self._base.states[state].values) - certain, change)):
                self._uncertain.add(state)
        return excess

    def _likely_position(self, state: int, kw: float) -> Position:
        """Return where to start the controls from, so that few rounds of control are left.

        The capacitors are those of the next smaller size, and the taps are in line with the two nearest sizes.
        """
        known = self._positions[state]
        capacitors = known[max(size for size in known if size <= kw)].capacitors
        near, *others = sorted((s for s in known if known[s].capacitors == capacitors), key=lambda s: abs(s - kw))
        taps = np.array(known[near].taps)
        if others:
            taps += (known[others[0]].taps - taps) * np.clip((kw - near) / (others[0] - near), -2, 1)
        return Position(tuple(taps.tolist()), capacitors)

    def _excess(self, over: Floats, change: Floats) -> Floats:
        over[self._spared] = -1
        return np.asarray(
            np.concatenate([np.maximum(over, -1e9), change - self._question.max_change_pu]) * self._weights
        )

    def _model(self, state: int, kw: float) -> Floats:
        loads = self._question.conditions[:, 0]
        line = self._lines[min(self._lines, key=lambda other: (other != state, abs(loads[other] - loads[state])))]
        delivered, start = kw * self._question.output[state], self._base.states[state].values
        return self._excess(start + line.rise(delivered) - self._base.upper(state)[0], delivered * line.change_per_kw)

    def _crossing(self, state: int, most_kw: float, at_kw: float = 0, found: Floats | None = None) -> tuple[float, int]:
        """Return the size at which the model first breaks a criterion, and which.

        What was `found` at a size corrects the model, whose error grows with the square of the size.
        """
        error = None if found is None else found - self._model(state, at_kw)
        power = 2 if state in self._lines else 1

        def excess(kw: float) -> Floats:
            values = self._model(state, kw)
            return values if error is None else values + error * min(kw / at_kw, 3) ** power

        low, high = 0.0, most_kw
        if (at_high := excess(high)).max() <= 0:
            return high, int(at_high.argmax())
        while high - low > 5e-4 * high and high > 0.1 * _SMALLEST_KW:
            middle = (low + high) / 2 if low else high / 4
            at_middle = excess(middle)
            low, high, at_high = (middle, high, at_high) if at_middle.max() <= 0 else (low, middle, at_middle)
        return low, int(at_high.argmax())

    def _next_size(self, kw: float) -> float:
        sizes = self._question.sizes
        if sizes is None:
            return max(kw + 1 / _per_kw(kw), _SMALLEST_KW)
        return float(sizes[sizes.searchsorted(kw + 1e-9)]) if kw < sizes[-1] else math.inf

    def _describe(self, criterion: int) -> tuple[str, str]:
        network, bounds = self._feeder.network, self._question.bounds
        count = len(bounds.written)
        if criterion < 0:
            return "convergence", ""
        if criterion == count:
            return "reverse_flow", network.buses[network.sources[0]].name
        if criterion > count:
            return "max_voltage_change_pu", network.point_name(criterion - count - 1)
        return bounds.describe(network, criterion)


def _holds(excess: Floats) -> bool:
    return bool(len(excess)) and excess.max() <= 0
