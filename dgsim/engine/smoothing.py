"""Holding each regulator at one place in its band, with taps so fine that no step shows.

A real regulator may stand anywhere in its band, depending on what came before. The two edges bound what any order of
events can give, and the middle gives figures that owe nothing to where a tap happens to land. They are OpenDSS
solutions, with its own line-drop compensation, reversing and end stops.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Complexes, Floats
from dgsim.engine.controls import Position
from dgsim.engine.feeder import Conditions, Feeder
from dgsim.engine.sensing import Sensing
from dgsim.engine.status import SOLVED

BOTTOM, MIDDLE, TOP = -1, 0, 1
_FINER = 128  # times as many taps
_BAND_STEPS = 2  # of those: the band that is left, which is as narrow as cannot hunt
_TOLERANCE = 1e-5  # a tenth of that band, and half the iterations of the usual one
BLUR_PU = 3e-4  # two solutions that are held alike can differ by up to this
_ROUGH = 0.03  # of a move: the tolerance of the solution after it, as the next move will be about this large
_MOST_MOVES = 12  # of ours in one solve; OpenDSS's regulators do whatever is left
_NUDGE = 0.004  # of a tap, to see what it moves


class _Setting(NamedTuple):
    forward: tuple[float, float]  # set point and band, in volts
    reverse: tuple[float, float]
    most_change: int
    taps: int


class Response(NamedTuple):
    """What a relative change of each tap does, with the others standing still."""

    seen: Floats  # (regulators, taps): to the logarithm of the voltage that each sees
    volts: Complexes  # (taps, places)


@contextmanager
def holding(feeder: Feeder) -> Iterator[Holder]:
    """Give the regulators over to a Holder for a while."""
    holder = Holder(feeder)
    try:
        yield holder
    finally:
        holder.hold(None)


class Holder:
    """Solves states with the regulators held.

    OpenDSS's regulators close only a part of their error in each round, and those in series take turns. So all the
    taps are first moved at once by Newton's method, and the regulators are left to confirm them.
    """

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._regulators = feeder, feeder.controls.regulators
        self._written, self._tolerance = _read(feeder), feeder.dss.Solution.Convergence()
        self._edge: int | None = None
        self._sensing = Sensing.of(feeder)
        self._stops = np.array([(regulator.low, regulator.high) for regulator in self._regulators]).reshape(-1, 2).T
        self._band = np.array([_BAND_STEPS * regulator.step / _FINER for regulator in self._regulators])
        self._targets = np.zeros(0)
        self.response: Response | None = None

    def hold(self, edge: int | None) -> None:
        """Hold the regulators at the BOTTOM, MIDDLE or TOP of their bands. None leaves them to themselves."""
        feeder = self._feeder
        if edge == self._edge or not self._regulators:
            return
        self._edge = edge
        if edge is None:
            feeder.after_reload = None
            _write(feeder, self._written, self._tolerance)
            return
        fine = []
        for share, setting in zip(self._band.tolist(), self._written, strict=True):
            band = share * setting.forward[0]
            # The narrow band lies just outside the real one's edge, so that it errs on the far side.
            forward, reverse = ((volts + edge * (width + band) / 2, band) for volts, width in setting[:2])
            fine.append(_Setting(forward, reverse, setting.most_change * _FINER, setting.taps * _FINER))
        self._targets = np.array([setting.forward[0] for setting in fine]) * self._sensing.ratios
        feeder.after_reload = lambda: _write(feeder, fine, _TOLERANCE)
        feeder.after_reload()

    def learn(self) -> None:
        """Find the `response` around the solution that the engine holds, which is then spoilt."""
        feeder, position = self._feeder, self._feeder.controls.position()
        volts, seen, columns = feeder.volts().copy(), self._sensing.seen(feeder), []
        inwards = np.where(position.taps > self._stops.mean(axis=0), -_NUDGE, _NUDGE)
        for nudge in np.diag(inwards):
            feeder.controls.set_taps((position.taps * (1 + nudge)).tolist())
            if seen.min() < 1 or feeder.solve_frozen(()) != SOLVED:
                return
            columns.append((np.log(self._sensing.seen(feeder) / seen), feeder.volts() - volts))
        if columns:
            seen_by_tap, volts_by_tap = (np.array(part) / inwards[:, None] for part in zip(*columns, strict=True))
            self.response = Response(seen_by_tap.T, volts_by_tap)

    def solve(self, start: Position, volts: Complexes | None, conditions: Conditions, power: Sequence[complex]) -> int:
        """Solve a state from some taps and capacitors, and from some voltages if they are given."""
        feeder, taps = self._feeder, np.clip(start.taps, *self._stops)
        feeder.rewind(start._replace(taps=tuple(taps.tolist())))
        moves, solution = iter(range(_MOST_MOVES)), feeder.dss.Solution

        def steer() -> bool:
            if solution.ControlIterations() > 1:
                taps[:] = feeder.controls.position().taps
            rough = solution.Convergence() > _TOLERANCE
            size = 0.0 if next(moves, None) is None else self._move(taps)
            solution.Convergence(max(_ROUGH * size, _TOLERANCE))
            return rough or size > 0

        steers = self._edge is not None and self.response is not None
        return feeder.solve_on(conditions, power, near=volts, steer=steer if steers else None)

    def _move(self, taps: Floats) -> float:
        """Take one step of Newton's method and return its size, unless each regulator is in its band or at a stop."""
        assert self.response is not None
        feeder, (low, high) = self._feeder, self._stops
        short = np.log(self._targets / np.maximum(self._sensing.seen(feeder), 1))
        free = np.flatnonzero(self._sensing.plain & np.where(short > 0, taps < high, taps > low))
        if not (np.abs(short[free]) > self._band[free] / 2).any():
            return 0.0
        step = np.zeros(len(taps))
        step[free] = np.linalg.lstsq(self.response.seen[free[:, None], free], short[free], rcond=1e-2)[0]
        moved = np.clip(taps * (1 + step), low, high)
        feeder.volts()[:] += (moved / taps - 1) @ self.response.volts
        feeder.controls.set_taps(moved.tolist())
        size, taps[:] = np.abs(moved - taps).max(), moved
        return float(size)


def _read(feeder: Feeder) -> list[_Setting]:
    control, windings, found = feeder.dss.RegControls, feeder.dss.Transformers, []
    for regulator in feeder.controls.regulators:
        control.Name(regulator.control)
        bands = (control.ForwardVreg(), control.ForwardBand()), (control.ReverseVreg(), control.ReverseBand())
        most_change = control.MaxTapChange()
        windings.Idx(regulator.number)
        windings.Wdg(regulator.winding)
        found.append(_Setting(*bands, most_change, windings.NumTaps()))
    return found


def _write(feeder: Feeder, settings: list[_Setting], tolerance: float) -> None:
    feeder.dss.Solution.Convergence(tolerance)
    control, windings = feeder.dss.RegControls, feeder.dss.Transformers
    for regulator, setting in zip(feeder.controls.regulators, settings, strict=True):
        windings.Idx(regulator.number)
        windings.Wdg(regulator.winding)
        windings.NumTaps(setting.taps)
        control.Name(regulator.control)
        control.ForwardVreg(setting.forward[0])
        control.ForwardBand(setting.forward[1])
        control.ReverseVreg(setting.reverse[0])
        control.ReverseBand(setting.reverse[1])
        control.MaxTapChange(setting.most_change)
