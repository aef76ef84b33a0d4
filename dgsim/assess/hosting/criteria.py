"""What a plant is held to while its hosting capacity is sought. This runs beside the engine.

The criteria are the feeder's constraints, then reverse flow, then the voltage change at each point.

Where controls step, a plant's voltages jump about with its size, as its taps land here or there in their bands. So
each state is solved twice, with every regulator held at the top of its band and at the bottom. Those solutions move
smoothly with the size, and any landing lies between them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.constraints.bounds import TOLERANCE, Bounds
from dgsim.engine.controls import Position
from dgsim.engine.devices import Device
from dgsim.engine.feeder import SOLVED, Conditions, Feeder
from dgsim.engine.network import Connection, Network, Solutions
from dgsim.engine.smoothing import BLUR_PU, TOP
from dgsim.engine.tangent import Linearised, Probes

_PU_PER_KW = 1e-4  # of reverse flow, when the criteria are ranked


@dataclass(frozen=True)
class Question:
    """One resource's states and limits."""

    key: str  # equal for equal questions
    conditions: Floats
    output: Floats
    corners: Ints  # the states to linearise
    device: Device
    bounds: Bounds
    edges: tuple[int | None, ...]  # of the regulators' bands; None leaves the controls to themselves
    furthest: Floats  # the most that no-worse ever lets each constraint reach
    leeway: Floats  # how far a plant may push a value that is already past its limit at a band's edge
    least_source_kw: Floats  # by state; -inf where reverse flow is free
    max_change_pu: float  # inf if it is not a criterion
    most_kw: float
    most_limit: str
    sizes: Floats | None  # the allowed ones; None if continuous

    @property
    def weights(self) -> Floats:
        """What makes the excesses of the feeder's constraints and of reverse flow comparable."""
        return np.append(self.bounds.weights, _PU_PER_KW)

    def values(self, network: Network, solution: Solutions, source_kw: float) -> Floats:
        """Return the value of the feeder's constraints and of reverse flow."""
        return np.append(self.bounds.values(network, solution), -source_kw)


class Unloaded(NamedTuple):
    """A state with no plant, at one edge of the bands."""

    values: Floats
    position: Position


class Baseline:
    """The question's states with no plant, at one edge. Make it while the regulators are held there."""

    def __init__(self, feeder: Feeder, question: Question, edge: int | None, site: Connection) -> None:
        self._question, self.edge = question, edge
        self.states: dict[int, Unloaded] = {}
        self.linearised: dict[int, list[Linearised]] = {}
        feeder.install(())
        taps, capacitors = feeder.controls.start
        # A capacitor has a band too, within which it stays on, or off.
        side = tuple((int(edge == TOP),) * len(steps) for steps in capacitors)
        for state, conditions in enumerate(question.conditions.tolist()):
            if feeder.solve_from(Position(taps, side), Conditions(*conditions), ()) != SOLVED:
                continue
            values = question.values(feeder.network, feeder.solution(), feeder.totals()[2])
            self.states[state] = Unloaded(values, feeder.controls.position())
            taps = self.states[state].position.taps
            if state in question.corners or not self.linearised:
                needed = (False, True) if question.max_change_pu < math.inf else (False,)
                probes = Probes.at([site], [0.0])
                self.linearised[state] = [Linearised(feeder, probes, frozen=frozen) for frozen in needed]

    def upper(self, state: int) -> tuple[Floats, Floats]:
        """Return a state's bounds, and the tighter ones under which no landing of the taps can break a limit."""
        question, start = self._question, self.states[state].values
        bounds, reverse = question.bounds, -question.least_source_kw[state]
        if self.edge is None:
            upper = np.maximum(np.append(bounds.upper(state), reverse), start + TOLERANCE / 2)
            return upper, upper
        written, blur = np.append(bounds.written, reverse), BLUR_PU / question.weights
        blur[-1] = 0
        upper = np.maximum(written, start + np.maximum(np.append(question.leeway, TOLERANCE), blur))
        certain = np.maximum(written, np.minimum(start + blur, np.append(question.furthest, np.inf)))
        return upper, certain


class Line:
    """The linear model of one state: how the criteria's values move with the kW that a plant delivers."""

    def __init__(self, network: Network, question: Question, around: Sequence[Linearised], site: Connection) -> None:
        probes = Probes.at([site], [question.device.kvar_per_kw])
        changes = [each.tangent.solve(each.injection(probes).toarray()[:, 0]) for each in around]
        self._network, self._question, self._change = network, question, changes[0]
        self._tangent = tangent = around[0].tangent
        self._d_pu, self._d_current = tangent.d_pu @ changes[0], tangent.d_current @ changes[0]
        self._d_source = float(tangent.d_source @ changes[0])
        self.change_per_kw = np.abs(around[1].tangent.d_pu @ changes[1]) if len(around) > 1 else np.zeros(0)
        self._start = self._values(0)

    def rise(self, kw: float) -> Floats:
        """Return how far some kW raises each value."""
        return self._values(kw) - self._start

    def _values(self, kw: float) -> Floats:
        solution = self._tangent.moved(kw * self._change, kw * self._d_pu, kw * self._d_current)
        return self._question.values(self._network, solution, kw * self._d_source)
