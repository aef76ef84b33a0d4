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
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Bools, Complexes, Floats, Ints
from dgsim.assess.constraints.bounds import TOLERANCE, Bounds
from dgsim.engine.controls import Position
from dgsim.engine.devices import Device
from dgsim.engine.feeder import SOLVED, Conditions, Feeder
from dgsim.engine.network import Connection, Network, Solutions
from dgsim.engine.smoothing import BLUR_PU, TOP, Holder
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
    bounds: Bounds  # in each state, the tightest of those that it stands for
    edges: tuple[int | None, ...]  # of the regulators' bands; None leaves the controls to themselves
    furthest: Floats  # the most that no-worse ever lets each constraint reach
    leeway: Floats  # how far a plant may push a value that is already past its limit at a band's edge
    least_source_kw: Floats  # by state; -inf where reverse flow is free
    max_change_pu: float  # inf if it is not a criterion
    most_kw: float
    most_limit: str
    sizes: Floats | None  # the allowed ones; None if continuous

    @cached_property
    def weights(self) -> Floats:
        """What makes the excesses of the feeder's constraints and of reverse flow comparable."""
        return np.append(self.bounds.weights, _PU_PER_KW)

    @cached_property
    def on_branches(self) -> Bools:
        """Which of those are currents."""
        return np.append(np.repeat([limit.on_branches for limit in self.bounds.limits], self.bounds.sizes), False)

    def values(self, network: Network, solution: Solutions, source_kw: float) -> Floats:
        """Return the value of the feeder's constraints and of reverse flow."""
        return np.append(self.bounds.values(network, solution), -source_kw)


class Situation(NamedTuple):
    """One of the question's states, at one edge of the bands."""

    state: int
    edge: int | None


class Point(NamedTuple):
    """Where a solution left the controls and the voltages, for a solve near it to start from."""

    position: Position
    volts: Complexes


class Unloaded(NamedTuple):
    """A situation with no plant."""

    values: Floats
    point: Point
    room: Floats  # from each value up to its bound


class Baseline:
    """The question's situations with no plant. Those that have no solution are left out."""

    def __init__(self, feeder: Feeder, holder: Holder, question: Question, site: Connection) -> None:
        self._question = question
        self.unloaded: dict[Situation, Unloaded] = {}
        self.linearised: dict[int, list[Linearised]] = {}  # by state, at the first edge
        feeder.install(())
        taps, capacitors = feeder.controls.start
        frozen = (False, True) if question.max_change_pu < math.inf else (False,)
        for edge in question.edges:
            holder.hold(edge)
            # A capacitor has a band too, within which it stays on, or off.
            side = tuple((int(edge == TOP),) * len(steps) for steps in capacitors)
            for state, conditions in enumerate(question.conditions.tolist()):
                if holder.solve(Position(taps, side), None, Conditions(*conditions), ()) != SOLVED:
                    continue
                solution, situation = feeder.solution(), Situation(state, edge)
                values = question.values(feeder.network, solution, feeder.source_kw())
                point = Point(feeder.controls.position(), solution.volts)
                self.unloaded[situation] = Unloaded(values, point, self._upper(situation, values) - values)
                taps = point.position.taps
                if state not in self.linearised and (state in question.corners or not self.linearised):
                    probes = Probes.at([site], [0.0])
                    self.linearised[state] = [Linearised(feeder, probes, frozen=each) for each in frozen]
                if holder.response is None and edge is not None:
                    holder.learn()
        self.response = holder.response
        loads = question.conditions[:, 0]
        # The state whose linear model stands in for each.
        self.nearest = [
            min(self.linearised, key=lambda other: (other != state, abs(loads[other] - load)), default=-1)
            for state, load in enumerate(loads)
        ]
        self.blur = BLUR_PU / question.weights * (question.edges != (None,))
        self.blur[-1] = 0

    def _upper(self, situation: Situation, start: Floats) -> Floats:
        question = self._question
        bounds, reverse = question.bounds, -question.least_source_kw[situation.state]
        if situation.edge is None:
            return np.maximum(np.append(bounds.upper(situation.state), reverse), start + TOLERANCE / 2)
        leeway = np.append(np.maximum(question.leeway, BLUR_PU / bounds.weights), TOLERANCE)
        return np.asarray(np.maximum(np.append(bounds.written, reverse), start + leeway))

    def could_break(self, situation: Situation, values: Floats, spared: Ints) -> tuple[bool, bool]:
        """Say whether some landing of the taps could break a limit, up to the size that gave a situation's `values`.

        The first answer is for any order of the hours, and the second for the study's own base case.
        """
        if situation.edge is None:
            return False, False
        question, start = self._question, self.unloaded[situation].values[:-1]
        reached = np.maximum(values[:-1], start)
        reached[spared] = -np.inf
        anyhow = np.maximum(question.bounds.written, np.minimum(start + self.blur[:-1], question.furthest))
        return bool((reached > anyhow).any()), bool((reached > question.bounds.upper(situation.state)).any())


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
        self.taps_per_kw = changes[0][2 * network.nodes :]  # as a share of each
        self.start = self._values(0)

    def rise(self, kw: float) -> Floats:
        """Return how far some kW raises each value."""
        return self._values(kw) - self.start

    def moved(self, point: Point, kw: float) -> Point:
        """Return where some more kW would take a solution."""
        volts = point.volts.copy()
        volts[1:] += kw * self._change[: 2 * len(volts) - 2].view(np.complex128)
        taps = point.position.taps * (1 + kw * self.taps_per_kw)
        return Point(point.position._replace(taps=tuple(taps.tolist())), volts)

    def _values(self, kw: float) -> Floats:
        solution = self._tangent.moved(kw * self._change, kw * self._d_pu, kw * self._d_current)
        return self._question.values(self._network, solution, kw * self._d_source)
