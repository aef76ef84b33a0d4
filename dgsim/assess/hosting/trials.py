"""A plant at one site, at any size and in any situation: solved in OpenDSS, or estimated. This runs beside the engine.

An *excess* is how far past its bound each criterion is, on a common scale. It is empty where there is no solution.
"""

from __future__ import annotations

import math

import numpy as np

from dgsim.arrays import Bools, Floats
from dgsim.assess.hosting.criteria import Baseline, Line, Question, Situation
from dgsim.engine.feeder import Conditions, Feeder
from dgsim.engine.inverter import Inverter
from dgsim.engine.network import Connection
from dgsim.engine.sensing import Sensing
from dgsim.engine.smoothing import Holder
from dgsim.engine.status import DIVERGED, SOLVED, failure

SMALLEST_KW = 0.1
_CROSSING = 1e-3  # the share of the size to which the model's own limit is found
# A situation goes unsolved only if it holds with this many times the largest error seen, and this share of its rise.
_ERRORS, _RISE_SHARE = 2.0, 0.06


class Trials:
    """`largest` has the largest size that each situation was solved at and held, with its excess."""

    def __init__(
        self, feeder: Feeder, holder: Holder, question: Question, base: Baseline, site: Connection, spared: Bools
    ) -> None:
        self._feeder, self._holder, self._site, self.question, self.base = feeder, holder, site, question, base
        self._lines: dict[int, Line] = {}
        self._weights = np.append(
            question.weights, np.ones(feeder.network.points * (question.max_change_pu < math.inf))
        )
        self._spared = np.flatnonzero(spared)
        self.largest: dict[Situation, tuple[float, Floats]] = {}
        self.points = {situation: {0.0: unloaded.point} for situation, unloaded in base.unloaded.items()}  # by size
        self._failed = DIVERGED  # how the last solve that had no solution ended
        self._unloaded_pu: dict[Situation, float] = {}  # at the plant
        self._rises: dict[Situation, Floats] = {}  # at those largest sizes
        self._errors: list[tuple[float, Floats]] = []  # of the model, with the kVA that was delivered
        controls = feeder.controls
        self._stops = np.array([(regulator.low, regulator.high) for regulator in controls.regulators]).reshape(-1, 2).T
        # A capacitor that switches, or a regulator that turns round, is a jump that the model knows nothing of.
        self._smooth = not (controls.capacitors or controls.remember_more) and Sensing.of(feeder).plain.all()

    def __contains__(self, situation: Situation) -> bool:
        return situation in self.base.unloaded

    def forget(self) -> None:
        """Drop what is known of the model's errors."""
        self._errors.clear()

    def held(self, situation: Situation) -> float:
        """Return the largest size that a situation was solved at and held."""
        return self.largest[situation][0] if situation in self.largest else 0.0

    def solve(self, situation: Situation, kw: float) -> Floats:
        """Solve a situation, and return its excess."""
        feeder, question, network = self._feeder, self.question, self._feeder.network
        known = self.points[situation]
        # The capacitors will most likely be those of the next smaller size.
        capacitors = known[max(size for size in known if size <= kw)].position.capacitors
        near = min((s for s in known if known[s].position.capacitors == capacitors), key=lambda s: abs(s - kw))
        start = self._line(situation).moved(known[near], self._power(situation, kw) - self._power(situation, near))
        if question.resets_capacitors:
            start = start._replace(position=start.position._replace(capacitors=self.base.side(situation.edge)))
        self._holder.hold(situation.edge)
        feeder.install([question.device.hookup(self._site, kw)])
        power = [self._asked(situation, kw)]
        if (status := self._holder.solve(*start, Conditions(*question.conditions[situation.state]), power)) != SOLVED:
            self._failed = status
            return np.zeros(0)
        solution, change = feeder.solution(), np.zeros(0)
        known[kw] = start._replace(position=feeder.controls.position(), volts=solution.volts)
        source_kw = feeder.source_kw() if question.least_source_kw[situation.state] > -math.inf else 0.0
        rise = question.values(network, solution, source_kw) - self.base.unloaded[situation].values
        if question.max_change_pu < math.inf:
            if feeder.solve_frozen([0j]) != SOLVED:
                return np.zeros(0)
            change = np.abs(network.voltages_pu(feeder.volts()) - solution.pu)
        excess = self._excess(situation, rise, change)
        if excess.max() <= 0 and kw > self.held(situation):
            self.largest[situation], self._rises[situation] = (kw, excess), rise
            if self._smooth and (delivered := abs(self._power(situation, kw))):
                self._errors.append((delivered, np.abs(excess - self.model(situation, kw))))
        return excess

    def model(self, situation: Situation, kw: float) -> Floats:
        """Return the linear model's excess."""
        line, power = self._line(situation), self._power(situation, kw)
        return self._excess(situation, line.rise(power), line.trip(power))

    def surely_holds(self, situation: Situation, kw: float) -> bool:
        """Say whether a situation is so far from every limit at a size that it need not be solved."""
        if not self._errors:
            return False
        line, power, unloaded = self._line(situation), self._power(situation, kw), self.base.unloaded[situation]
        taps, delivered = unloaded.point.position.taps * (1 + np.outer([0, 1.5], line.taps(power))), abs(power)
        if ((taps <= self._stops[0]) | (taps >= self._stops[1])).any():
            return False
        rise = line.rise(power)
        # A current that the plant turns round grows sooner from a lighter load than the line's own.
        lighter = np.maximum(line.start - unloaded.values, 0) * self.question.on_branches
        rise += _RISE_SHARE * np.abs(rise) + 2 * lighter + self.base.blur
        excess = self._excess(situation, rise, (1 + _RISE_SHARE) * line.trip(power))
        for at_kw, error in self._errors:
            if (excess + _ERRORS * max(delivered / at_kw, (delivered / at_kw) ** 2) * error).max() > 0:
                return False
        return True

    def could_break(self, situation: Situation, kw: float) -> tuple[bool, bool]:
        """Say whether some landing of the taps could break a limit up to a size, as `Baseline.could_break` does."""
        if situation.edge is None:
            return False, False
        if self.held(situation) >= kw > 0:
            rise = self._rises[situation] * (kw / self.held(situation))
        else:
            rise = self._line(situation).rise(self._power(situation, kw))
        unloaded = self.base.unloaded[situation]
        anyhow, in_study = self.base.could_break(situation, unloaded.values + rise, self._spared)
        untried = not self.question.resets_capacitors and unloaded.point.position.capacitors != self.base.side(
            situation.edge
        )
        return anyhow or untried, in_study

    def crossing(
        self, situation: Situation, most_kw: float, at_kw: float = 0, found: Floats | None = None
    ) -> tuple[float, int]:
        """Return the size at which the model first breaks a criterion, and which.

        What was `found` at a size corrects the model, whose error grows with the square of the size.
        """
        error = None if found is None else found - self.model(situation, at_kw)
        power = 2 if situation.state in self.base.linearised else 1

        def excess(kw: float) -> Floats:
            values = self.model(situation, kw)
            return values if error is None else values + error * min(kw / at_kw, 3) ** power

        low, high, steps = 0.0, most_kw, 0
        if (at_high := excess(high)).max() <= 0:
            return high, int(at_high.argmax())
        at_low = np.minimum(excess(low), 0)
        while high - low > _CROSSING * high and high > 0.1 * SMALLEST_KW:
            over, steps = at_high > 0, steps + 1
            # Each criterion is nearly straight, so its chord says where it breaks. Halving guards against the rest.
            share = (at_low[over] / (at_low[over] - at_high[over])).min() if steps < 6 or steps % 2 else 0.5
            middle = low + share * (high - low)
            middle = min(max(middle, low * (1 + 0.9 * _CROSSING), 0.05 * SMALLEST_KW), high * (1 - 0.9 * _CROSSING))
            if (at_middle := excess(middle)).max() <= 0:
                low, at_low = middle, at_middle
            else:
                high, at_high = middle, at_middle
        return low, int(at_high.argmax())

    def describe(self, criterion: int) -> tuple[str, str]:
        """Return a criterion's name and place. One that is negative stands for no solution."""
        network, bounds = self._feeder.network, self.question.bounds
        count = len(bounds.written)
        if criterion < 0:
            return failure(network, self._failed)[:2]
        if criterion == count:
            return "reverse_flow", network.buses[network.sources[0]].name
        if criterion > count:
            return "max_voltage_change_pu", network.point_name(criterion - count - 1)
        return bounds.describe(network, criterion)

    def _asked(self, situation: Situation, kw: float) -> complex:
        device, state = self.question.device, situation.state
        offered = device.offered(kw, kw * self.question.output[state], self.question.limit_kw[state])
        return float(offered) * complex(1, device.kvar_per_kw)

    def _power(self, situation: Situation, kw: float) -> complex:
        """Return the kW + j kvar that the model expects a plant to deliver."""
        asked, inverter = self._asked(situation, kw), self.question.device.element
        if not isinstance(inverter, Inverter):
            return asked
        line = self._line(situation)
        if situation not in self._unloaded_pu:
            self._unloaded_pu[situation] = float(line.terminals.pu(self.base.unloaded[situation].point.volts)[0])
        return inverter.settles_at(kw, asked, self._unloaded_pu[situation], line.pu_per_kva)

    def _line(self, situation: Situation) -> Line:
        state = self.base.nearest[situation.state]
        if state not in self._lines:
            self._lines[state] = Line(self._feeder.network, self.question, self.base.linearised[state], self._site)
        return self._lines[state]

    def _excess(self, situation: Situation, rise: Floats, change: Floats) -> Floats:
        over = np.maximum(rise - self.base.unloaded[situation].room, -1e9)
        over[self._spared] = -1
        return np.asarray(np.concatenate([over, change - self.question.max_change_pu]) * self._weights)
