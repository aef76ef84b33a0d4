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
from dgsim.engine.feeder import Conditions, Feeder
from dgsim.engine.network import Connection, Network, Solutions
from dgsim.engine.smoothing import BLUR_PU, TOP, Holder
from dgsim.engine.status import SOLVED
from dgsim.engine.tangent import Linearised, Probes

_PU_PER_KW = 1e-4  # of reverse flow, when the criteria are ranked


@dataclass(frozen=True)
class Question:
    """One resource's states and limits."""

    key: str  # equal for equal questions
    conditions: Floats
    output: Floats
    limit_kw: Floats  # on its export, by state
    corners: Ints  # the states to linearise
    device: Device
    bounds: Bounds  # in each state, the tightest of those that it stands for
    edges: tuple[int | None, ...]  # of the regulators' bands; None leaves the controls to themselves
    # Whether each size starts with every capacitor on at the top, or off at the bottom. A plant can keep one there that
    # the feeder alone would switch. It takes four times as long as starting where the next smaller size left them.
    resets_capacitors: bool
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
        taps, self._capacitors = feeder.controls.start
        frozen = (False, True) if question.max_change_pu < math.inf else (False,)
        for edge in question.edges:
            holder.hold(edge)
            for state, conditions in enumerate(question.conditions.tolist()):
                if holder.solve(Position(taps, self.side(edge)), None, Conditions(*conditions), ()) != SOLVED:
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

    def side(self, edge: int | None) -> tuple[tuple[int, ...], ...]:
        """Return the capacitors' steps to start from. Each has a band too, within which it stays on, or off."""
        return tuple((int(edge == TOP),) * len(steps) for steps in self._capacitors)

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
    """The linear model of one state: how the criteria's values move with the kW and kvar that a plant delivers."""

    def __init__(self, network: Network, question: Question, around: Sequence[Linearised], site: Connection) -> None:
        # A plant at a fixed power factor moves along one direction, and an inverter on its curves along two.
        self._ratio = question.device.kvar_per_kw
        probes = Probes.at([site], [self._ratio, self._ratio + 1][: 1 + question.device.follows_curves])
        changes = [each.tangent.solve(each.injection(probes).toarray()) for each in around]
        self._network, self._question, self._changes = network, question, np.ascontiguousarray(changes[0].T)
        self._tangent = tangent = around[0].tangent
        self._d_pu, self._d_current = (
            np.ascontiguousarray((d @ changes[0]).T) for d in (tangent.d_pu, tangent.d_current)
        )
        self._d_source = tangent.d_source @ changes[0]
        self._frozen_pu = (
            (around[1].tangent.d_pu @ changes[1]).T if len(around) > 1 else np.zeros((len(probes.ratios), 0))
        )
        self.terminals = probes.terminals
        per_kw, per_kvar = (
            self.terminals.change(tangent.volts, self._moved_volts(power))[0] if question.device.follows_curves else 0
            for power in (1 + 0j, 1j)
        )
        self.pu_per_kva = complex(per_kw, per_kvar)
        self.start = self._values(0j)

    def rise(self, power: complex) -> Floats:
        """Return how far some kW + j kvar raise each value."""
        return self._values(power) - self.start

    def trip(self, power: complex) -> Floats:
        """Return how far each voltage moves when they are lost, if that is a criterion."""
        return np.abs(self._along(power) @ self._frozen_pu)

    def taps(self, power: complex) -> Floats:
        """Return the share by which they move each tap."""
        return np.asarray(self._along(power) @ self._changes[:, 2 * self._network.nodes :])

    def moved(self, point: Point, power: complex) -> Point:
        """Return where some more would take a solution."""
        taps = point.position.taps * (1 + self.taps(power))
        return Point(point.position._replace(taps=tuple(taps.tolist())), point.volts + self._moved_volts(power))

    def _moved_volts(self, power: complex) -> Complexes:
        return np.append(0, (self._along(power) @ self._changes[:, : 2 * self._network.nodes]).view(np.complex128))

    def _along(self, power: complex) -> Floats:
        beyond = power.imag - self._ratio * power.real
        return np.array([power.real - beyond, beyond] if len(self._changes) > 1 else [power.real])

    def _values(self, power: complex) -> Floats:
        along = self._along(power)
        solution = self._tangent.moved(along.dot(self._changes), along.dot(self._d_pu), along.dot(self._d_current))
        return self._question.values(self._network, solution, along.dot(self._d_source))
