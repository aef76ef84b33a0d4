"""Dispatching a plan's batteries with perfect foresight. `dispatch_batteries` is a task, and runs beside the engine.

OpenDSS solves every hour, a programme chooses the dispatch on a model through those solutions, and the two take turns
until they agree. What is returned is always a dispatch that OpenDSS has solved.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.constraints.bounds import REVERSE_KW, TOLERANCE
from dgsim.assess.operation.programme import CHARGE, DISCHARGE, STORED, Cell, Programme, Solved
from dgsim.assess.operation.response import PU_PER_KW, Aim, Cuts, Observation, Response, observe
from dgsim.assess.operation.running import Operation, Stretch
from dgsim.engine.feeder import Feeder
from dgsim.engine.figures import EXCESS, SOURCE_KW, Sweep
from dgsim.engine.sweep import Batch
from dgsim.engine.tangent import Probes

INSIDE_PU = 1e-5  # the programme aims this far inside each limit
# Once the dispatch has settled, what is left is where the taps have landed. So only the days around a breach are
# dispatched anew, by changes too small to move a tap: `_STIFFNESS` keeps them to about a twentieth of the rating.
_TURNS, _STIFFNESS = 18, 20
_WHOLE_TURNS, _MOVED = 5, 0.1  # it has settled after so many turns, or one that moves less than this share of it
_PATIENCE = 4  # such turns, after which a battery that still causes a breach does less in that hour and those before it
_SETTLED = {False: 2e-4, True: 1e-2}  # of what the batteries gain, by whether controls step: less is not worth a turn
_IDLE = 2e-5  # of its rating: less is the solver's noise


@dataclass(frozen=True)
class Duty:
    """Hours for which batteries are dispatched. Their charge ends each of the `cycles` as it began it."""

    stretch: Stretch
    aim: Aim
    features: Floats  # (hours, any): the load and its make-up
    cycles: tuple[int, ...]  # their lengths, in hours
    reverse_hours: Floats  # allowed on each day
    most_reverse_kw: float


def hour_before(cycles: Sequence[int]) -> Ints:
    """Return the hour that each follows. The first of a cycle follows its last."""
    before, ends = np.arange(sum(cycles)) - 1, np.cumsum(cycles)
    before[ends - cycles] = ends - 1
    return before


def held_forward(source_kw: Floats, unavoidable_kw: Floats, allowed: Floats, aim: Aim) -> Bools:
    """Say in which hours the source may not reverse, so that each day keeps to what it is `allowed`.

    A day's allowance goes first to the hours that reverse deepest by `unavoidable_kw`. Then it goes to those whose
    export by `source_kw` earns most over the day's cheapest hour, and then to the deepest.
    """
    first, then = (np.nan_to_num(kw, nan=np.inf).reshape(-1, 24) for kw in (unavoidable_kw, source_kw))
    earns = (aim.weights[:, SOURCE_KW] - aim.premium).reshape(-1, 24)
    forgone = np.minimum(then, 0) * (earns - earns.min(axis=1, keepdims=True))
    order = np.lexsort((then, np.where(then < REVERSE_KW, forgone, 0), np.where(first < REVERSE_KW, first, 0)))
    spent = (then < REVERSE_KW).sum(axis=1) >= allowed
    return np.asarray((order.argsort(axis=1) >= allowed[:, None]) & spent[:, None]).ravel()


def dispatch_batteries(feeder: Feeder, duty: Duty) -> Operation:
    """Return the best dispatch that was found to keep the limits, or else the one that passes them least."""
    turns, best, score = _Turns(feeder, duty), None, (math.inf, math.inf)
    for turn in range(_TURNS):
        operation, model = turns.solve()
        breach, value = turns.breach(operation.log.sweep), duty.aim.value(operation.log.sweep)
        if best is None or (breach.sum(), value) < score:
            best, score = operation, (float(breach.sum()), value)
        if model is None or (turns.mending and not breach.any()) or not turns.redispatch(model, breach, turn):
            break
    assert best is not None
    return best


class _Turns:
    def __init__(self, feeder: Feeder, duty: Duty) -> None:
        self._feeder, self._duty, stretch = feeder, duty, duty.stretch
        self._own = [i for i, machine in enumerate(stretch.machines) if machine.device.stores]
        self._batteries = [stretch.machines[i] for i in self._own]
        self._sizes, count = np.array([battery.kw for battery in self._batteries]), len(stretch.load)
        self._probes = Probes.at([stretch.hookups[battery.hookup].site for battery in self._batteries], [0.0])
        self._flows = np.zeros((len(self._own), 3, count))
        self._most = np.full(self._flows.shape, np.inf)
        self._margin, self._least_kw = np.zeros(count), np.full(count, -np.inf)  # from the source
        self.mending = 0  # the turns since the dispatch as a whole has settled
        self._idle: Sweep | None = None
        self._exports = self._export_cuts()

    @property
    def _kw(self) -> Floats:
        net = (self._flows[:, DISCHARGE] - self._flows[:, CHARGE]).T
        return np.where(np.abs(net) > _IDLE * self._sizes, np.clip(net, -self._sizes, self._sizes), 0.0)

    def _export_cuts(self) -> Cuts:
        """A battery's limits on export and import hold for all that the plan has at its bus."""
        stretch, hours = self._duty.stretch, np.arange(len(self._margin))
        buses = np.array([stretch.hookups[machine.hookup].site.bus for machine in stretch.machines])
        parts = [Cuts(hours[:0], np.zeros((0, len(self._own))), np.zeros(0))]
        for place, battery in zip(self._own, self._batteries, strict=True):
            for sign, limit_kw in battery.device.site_limits(hours):
                beside = sign * (buses == buses[place])
                room = limit_kw - stretch.available_kw @ beside
                parts.append(Cuts(hours, np.tile(PU_PER_KW * beside[self._own], (len(hours), 1)), PU_PER_KW * room))
        return Cuts.joined(*parts)

    def solve(self) -> tuple[Operation, Response | None]:
        """Solve every hour with the present dispatch."""
        duty, stretch, kw = self._duty, self._duty.stretch, self._kw
        power = np.asarray(
            stretch.available_kw * [complex(1, each.device.kvar_per_kw) for each in stretch.machines], np.complex128
        )
        power[:, self._own] = kw
        onto = np.eye(len(stretch.hookups))[[machine.hookup for machine in stretch.machines]]
        batch = Batch(stretch.hookups, stretch.conditions, power @ onto, stretch.hours)
        features = np.column_stack([duty.features, stretch.available_kw])
        seen = Observation(
            batch,
            stretch.bounds,
            duty.aim,
            True,
            features,
            self._probes,
            kw,
            2.2 * self._sizes,
            frozen=self.mending > 0,
        )
        log, model = observe(self._feeder, seen)
        self._idle = self._idle or log.sweep
        stored = np.zeros(power.shape)
        stored[:, self._own] = np.minimum(self._flows[:, STORED].T, [battery.kwh for battery in self._batteries])
        units = np.tile([float(machine.units) for machine in stretch.machines], (len(power), 1))
        return Operation(log, power, units, None, stored), model

    def breach(self, solved: Sweep) -> Floats:
        """Return how far past its limits each hour is, or 0."""
        assert self._idle is not None
        source_kw = solved.figures[:, SOURCE_KW]
        held = held_forward(source_kw, self._idle.figures[:, SOURCE_KW], self._duty.reverse_hours, self._duty.aim)
        self._least_kw = np.where(held, 0, -self._duty.most_reverse_kw)
        excess = self._excess(solved, self._kw)
        return np.where(excess > 0, excess + TOLERANCE, 0)

    def _excess(self, solved: Sweep, kw: Floats) -> Floats:
        assert self._idle is not None
        reverse = PU_PER_KW * (self._least_kw + REVERSE_KW - solved.figures[:, SOURCE_KW])
        # Loading counts a tenth among the limits, and its own tolerance must hold.
        excess = np.maximum(solved.figures[:, EXCESS] - TOLERANCE / 10, reverse)
        np.maximum.at(excess, self._exports.state, self._exports.excess(kw) + PU_PER_KW * REVERSE_KW)
        return np.where(solved.solved, excess, 1.0 * self._idle.solved)

    def redispatch(self, model: Response, breach: Floats, turn: int) -> bool:
        """Choose a dispatch on the model. Say whether it promises enough to be worth solving."""
        assert self._idle is not None
        steps, kw = self._feeder.network.steps, self._kw
        idle_holds = self._excess(self._idle, 0 * kw) <= 0
        if turn:
            self._margin = self._margin + breach if steps and self.mending else 0.2 * breach
            stubborn = (breach > 0) & idle_holds & ((self.mending >= _PATIENCE) | (breach >= 1))
            for back in range(max(3 * (self.mending - _PATIENCE), 1)):
                hours = np.roll(stubborn, -back) & idle_holds
                self._most[:, :STORED, hours] = (0.5 * (self.mending < _PATIENCE + 2) * np.abs(kw[hours]).T)[:, None]
        cuts = Cuts.joined(model.cuts, self._exports, model.source_above(self._least_kw))
        margin, near = INSIDE_PU + self._margin, breach if self.mending else None
        if near is not None and steps:
            model = model.staying_near(kw, _STIFFNESS / self._sizes)
        for share in (1, 0.05):  # a battery that is only just large enough has no room for the whole margin
            high = cuts.high - share * margin[cuts.state]
            aimed = cuts._replace(high=np.where(idle_holds[cuts.state], np.maximum(high, 0), high))
            if (found := self._choose(replace(model, cuts=aimed), near)) is None:
                return False
            if not 0 < found.breach.sum() < margin[~idle_holds].sum():
                break
        assert found is not None
        left = np.zeros(len(breach))
        np.maximum.at(left, cuts.state, cuts.excess(found.kw) * ~idle_holds[cuts.state])
        if breach.any():
            hopeless = left.sum() > 0.95 * breach.sum() and left.max() > 10 * INSIDE_PU
            worth_it = not (turn and hopeless)
        else:
            gain = self._duty.aim.value(self._idle) - found.value
            worth_it = model.value(kw) - found.value > _SETTLED[steps] * abs(gain)
        before, self._flows = kw, found.flows
        moved = np.abs(self._kw - before).sum() > _MOVED * np.abs(self._kw).sum()
        self.mending += bool(self.mending or not moved or turn + 1 >= _WHOLE_TURNS)
        return bool(worth_it) and not np.array_equal(before, self._kw)

    def _choose(self, model: Response, near: Floats | None) -> Solved | None:
        """Return the best dispatch. If it can, it changes only the days around the hours that are `near`."""
        alone, count = np.eye(len(self._sizes)), len(self._margin)
        cells = [
            Cell(i, alone[i], alone[i] * battery.kwh / battery.kw, math.sqrt(battery.device.round_trip))
            for i, battery in enumerate(self._batteries)
        ]
        own, before = np.arange(len(cells)), hour_before(self._duty.cycles)
        programme = Programme(
            model, own, np.zeros((count, len(own))), np.zeros(len(own)), cells, before, self._sizes.max()
        )
        if near is not None and count > 24:
            days = near.reshape(-1, 24).any(axis=1)
            free = np.repeat(days | np.roll(days, 1) | np.roll(days, -1), 24)
            bounds = np.where(free, 0, self._flows), np.where(free, self._most, self._flows)
            if (found := programme.solve_exclusive(self._sizes, bounds)) is not None and not found.breach[free].any():
                return found
        return programme.solve_exclusive(self._sizes, (0 * self._flows, self._most))
