"""Hosting capacity of single sites. `capacities` is a task, and runs beside the engine.

Sensitivities say which state will bind and at what size. OpenDSS solves that state until the size
is pinned down, and then every other state once, at that size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.constraints.bounds import Bounds
from dgsim.engine.devices import Device, Hookup
from dgsim.engine.feeder import SOLVED, Conditions, Feeder
from dgsim.engine.network import Connection, Network, Solutions
from dgsim.engine.tangent import Linearised, Probes, Tangent

_RESOLUTION = 0.008  # the answer lies at most this share below the limit
_SMALLEST_KW = 1.0
_GUIDED_STEPS = 6


class Capacity(NamedTuple):
    """The largest size at a site, and what stops it."""

    kw: float
    limit: str
    element: str
    state: int  # a row of the question's states, or -1


@dataclass(frozen=True)
class Question:
    """One resource's states and limits."""

    key: str  # equal for equal questions
    conditions: Floats
    output: Floats
    corners: Ints  # the states to linearise
    device: Device
    bounds: Bounds
    already_broken: Bools  # rows that pass their limit with no plant, which a large one may cure
    least_source_kw: Floats  # by state; -inf where reverse flow is free
    max_change_pu: float  # inf if it is not a criterion
    most_kw: float
    most_limit: str
    sizes: Floats | None  # the allowed ones; None if continuous


def capacities(feeder: Feeder, question: Question, sites: Sequence[Connection]) -> list[Capacity]:
    """Return the hosting capacity of each site, alone on the feeder."""
    if feeder.cache.get("question") != question.key:
        feeder.install(())
        feeder.cache["tangents"] = tangents = {}
        for state in question.corners.tolist():
            if feeder.solve(Conditions(*question.conditions[state]), ()) == SOLVED:
                needed = (False, True) if question.max_change_pu < math.inf else (False,)
                probes = Probes.at(sites[:1], [0.0])
                tangents[state] = [Linearised(feeder, probes, frozen=frozen) for frozen in needed]
        feeder.cache["question"] = question.key
    bias: dict[int, float] = {}
    return [_Site(feeder, question, site, bias).capacity() for site in sites]


class _Line:
    """The linear model of one state: every criterion's excess against the plant's kW.

    The criteria are the network's rows, then reverse flow, then the voltage change at each point.
    """

    def __init__(self, network: Network, question: Question, around: list[Linearised], site: Connection) -> None:
        probes = Probes.at([site], [question.device.kvar_per_kw])
        changes = [each.tangent.solve(each.injection(probes).toarray()[:, 0]) for each in around]
        tangent: Tangent = around[0].tangent
        self._network, self._question, self._tangent, self._change = network, question, tangent, changes[0]
        self._d_pu, self._d_current = tangent.d_pu @ changes[0], tangent.d_current @ changes[0]
        self._d_source = float(tangent.d_source @ changes[0])
        self._d_change = np.abs(around[1].tangent.d_pu @ changes[1]) if len(around) > 1 else np.zeros(0)

    def excess(self, kw: float, state: int) -> Floats:
        tangent = self._tangent
        solution = tangent.moved(kw * self._change, kw * self._d_pu, kw * self._d_current)
        source_kw = tangent.source_kw + kw * self._d_source
        return _excess(self._network, self._question, state, solution, source_kw, kw * self._d_change)


def _excess(
    network: Network, question: Question, state: int, solution: Solutions, source_kw: float, change: Floats
) -> Floats:
    reverse = max(question.least_source_kw[state] - source_kw, -1e9) / 1e4
    over = question.bounds.values(network, solution) - question.bounds.upper
    return np.concatenate([over, [reverse], change - question.max_change_pu])


class _Site:
    def __init__(self, feeder: Feeder, question: Question, site: Connection, bias: dict[int, float]) -> None:
        self._feeder, self._question, self._bias = feeder, question, bias
        feeder.install((Hookup(question.device.element, site),))
        self._lines = {
            s: _Line(feeder.network, question, around, site) for s, around in feeder.cache["tangents"].items()
        }
        self._passed: dict[int, float] = {}  # the size that each state was last solved at, and held
        self._uncured: dict[int, int] = {}

    def capacity(self) -> Capacity:
        question = self._question
        guesses = {state: self._crossing(state, question.most_kw) for state in self._lines}
        order = sorted(guesses, key=lambda state: guesses[state][0])
        order += [state for state in range(len(question.output)) if state not in guesses]
        found = Capacity(self._allowed(question.most_kw), question.most_limit, "", -1)
        if guesses and guesses[order[0]][0] < question.most_kw:
            guess, row = guesses[order[0]]
            # Neighbouring buses are mispredicted alike, so the last one's error corrects this one's start.
            kind = self._moves_with_taps(row)
            found = self._narrow(order[0], guess * self._bias.get(kind, 1.0), found, None)
            if guess > 0 and found.kw > 0 and question.sizes is None:
                self._bias[kind] = float(np.clip(found.kw / guess, 0.7, 1.5))
        waiting = list(order)
        while waiting and found.kw > 0:
            state = waiting.pop(0)
            if self._passed.get(state) != found.kw:
                excess = self._solve(state, found.kw)
                if self._passed.get(state) != found.kw:
                    found = self._narrow(state, found.kw, found, excess)
                    waiting += [other for other in order if other not in waiting]
        uncured = next(iter(self._uncured.items()), None)
        return found if uncured is None or not found.kw else self._stopped(0.0, *uncured)

    def _narrow(self, state: int, kw: float, above: Capacity, excess: Floats | None) -> Capacity:
        """Find the largest size that one state takes, up to the capacity so far."""
        network = self._feeder.network
        low, high, stop = 0.0, math.inf, None
        kw = min(kw, above.kw)
        found: dict[float, Floats] = {}
        for step in range(60):
            kw = self._allowed(kw)
            if kw <= low:
                break
            excess = self._solve(state, kw) if step or excess is None else excess
            found[kw] = excess
            holds = self._passed.get(state) == kw
            row = int(excess.argmax()) if len(excess) else -1
            if holds:
                low = kw
            else:
                high, stop = kw, row
            if low >= above.kw:
                return above
            if high - low <= max(_RESOLUTION * low, _SMALLEST_KW) or self._next_size(low) >= high:
                break
            guess, row = self._crossing(state, min(high, 1.05 * above.kw), kw, excess) if len(excess) else (low, -1)
            if stop is not None and stop >= 0 and low in found:
                # Between two solutions OpenDSS's own slope is known, and near a tap it is not the model's.
                under, over = found[low][stop], found[high][stop]
                guess, row = low + (high - low) * under / (under - over), stop
            # A tap can step at any size, so a voltage limit must be seen to break, not only predicted to.
            trusted = not (network.steps and self._moves_with_taps(row))
            if holds and trusted and low <= guess < max(low * (1 + _RESOLUTION), self._next_size(low) / 1.002):
                return self._stopped(low, state, row)
            kw = guess * (1 - 0.4 * _RESOLUTION)
            kw = max(kw, low * (1 + 0.99 * _RESOLUTION), self._next_size(low))
            kw = min(kw, high / (1 + 0.99 * _RESOLUTION), above.kw)
            if step >= _GUIDED_STEPS or not len(excess) or guess < 0.3 * kw:
                kw = (low + high) / 2 if high < math.inf else min(1.3 * max(kw, low), above.kw)
            kw = max(kw, self._next_size(low))
        if stop is None:
            stop = self._crossing(state, above.kw)[1]
        return self._stopped(low, state, stop)

    def _solve(self, state: int, kw: float) -> Floats:
        """Solve a state, and return each criterion's excess; none at all if there is no solution."""
        feeder, question = self._feeder, self._question
        power = kw * question.output[state] * complex(1, question.device.kvar_per_kw)
        if feeder.solve(Conditions(*question.conditions[state]), [power]) != SOLVED:
            return np.zeros(0)
        solution, source_kw = feeder.solution(), feeder.totals()[2]
        change = np.zeros(0)
        if question.max_change_pu < math.inf:
            if feeder.solve_frozen([0j]) != SOLVED:
                return np.zeros(0)
            change = np.abs(feeder.network.voltages_pu(feeder.volts()) - solution.pu)
        excess = _excess(feeder.network, question, state, solution, source_kw, change)
        curable = self._curable(state, kw) & (excess > 0)
        self._uncured.pop(state, None)
        if curable.any():
            self._uncured[state] = int(np.where(curable, excess, 0).argmax())
            excess[curable] = -1
        if excess.max() <= 0:
            self._passed[state] = kw
        return excess

    def _model(self, state: int, kw: float) -> Floats:
        conditions = self._question.conditions
        nearest = (
            state
            if state in self._lines
            else min(self._lines, key=lambda s: abs(conditions[s, 0] - conditions[state, 0]))
        )
        return self._lines[nearest].excess(kw * self._question.output[state], state)

    def _curable(self, state: int, kw: float) -> Bools:
        """Return the criteria that were broken to begin with, and that more kW still improves."""
        broken = self._question.already_broken
        curable = np.zeros(
            len(broken) + 1 + self._feeder.network.points * (self._question.max_change_pu < math.inf), bool
        )
        if broken.any():
            curable[: len(broken)] = (
                broken & (self._model(state, 1.01 * kw + 1) < self._model(state, kw))[: len(broken)]
            )
        return curable

    def _crossing(self, state: int, most_kw: float, at_kw: float = 0, found: Floats | None = None) -> tuple[float, int]:
        """Return the size at which the model first breaks a criterion, and which.

        What was `found` at a size corrects the model, whose error grows with the square of the size.
        """
        error = None if found is None else found - self._model(state, at_kw)
        power = 2 if state in self._lines else 0

        def excess(kw: float) -> Floats:
            values = self._model(state, kw)
            values = values if error is None else values + error * min(kw / at_kw, 3) ** power
            return np.where(self._curable(state, kw), -1, values)

        low, high = 0.0, most_kw
        if excess(high).max() <= 0:
            return high, int(excess(high).argmax())
        while high - low > 5e-4 * high and high > 0.1 * _SMALLEST_KW:
            middle = (low + high) / 2 if low else high / 4
            low, high = (middle, high) if excess(middle).max() <= 0 else (low, middle)
        return low, int(excess(high).argmax())

    def _moves_with_taps(self, row: int) -> bool:
        bounds = self._question.bounds
        return row < len(bounds.upper) and bounds.locate(row)[0].moves_with_taps

    def _allowed(self, kw: float) -> float:
        sizes = self._question.sizes
        if sizes is not None:
            return float(sizes[sizes.searchsorted(kw + 1e-9, "right") - 1])
        return math.floor(kw * 100 + 1e-6) / 100 if kw >= _SMALLEST_KW else 0.0

    def _next_size(self, kw: float) -> float:
        sizes = self._question.sizes
        if sizes is None:
            return max(kw + 0.01, _SMALLEST_KW)
        return float(sizes[sizes.searchsorted(kw + 1e-9)]) if kw < sizes[-1] else math.inf

    def _stopped(self, kw: float, state: int, row: int) -> Capacity:
        network = self._feeder.network
        rows = len(self._question.bounds.upper)
        if row < 0:
            return Capacity(kw, "convergence", "", state)
        if row == rows:
            return Capacity(kw, "reverse_flow", network.buses[network.sources[0]].name, state)
        if row > rows:
            return Capacity(kw, "max_voltage_change_pu", network.point_name(row - rows - 1), state)
        return Capacity(kw, *self._question.bounds.describe(network, row), state)
