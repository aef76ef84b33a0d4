"""Holding each regulator at one place in its band, with taps so fine that no step shows.

A real regulator may stand anywhere in its band, depending on what came before. The two edges bound what any order of
events can give, and the middle gives figures that owe nothing to where a tap happens to land. They are OpenDSS
solutions, with its own line-drop compensation, reversing and end stops.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from dgsim.engine.feeder import Feeder

BOTTOM, MIDDLE, TOP = -1, 0, 1
_FINER = 128  # times as many taps
_BAND_STEPS = 2  # of those: the band that is left, which is as narrow as cannot hunt
_TOLERANCE = 1e-5  # a tenth of that band, and half the iterations of the usual one
BLUR_PU = 3e-4  # two solutions that are held alike can differ by up to this


class _Setting(NamedTuple):
    forward: tuple[float, float]  # set point and band, in volts
    reverse: tuple[float, float]
    most_change: int
    taps: int


@contextmanager
def held(feeder: Feeder, edge: int | None) -> Iterator[None]:
    """Hold the regulators at the BOTTOM, MIDDLE or TOP of their bands for a while. None leaves them alone."""
    if edge is None or not feeder.controls.regulators:
        yield
        return
    written = _read(feeder)
    fine = []
    for regulator, setting in zip(feeder.controls.regulators, written, strict=True):
        band = _BAND_STEPS * regulator.step / _FINER * setting.forward[0]
        # The narrow band lies just outside the real one's edge, so that it errs on the far side.
        forward, reverse = ((volts + edge * (width + band) / 2, band) for volts, width in setting[:2])
        fine.append(_Setting(forward, reverse, setting.most_change * _FINER, setting.taps * _FINER))
    tolerance = feeder.dss.Solution.Convergence()
    feeder.after_reload = lambda: _write(feeder, fine, _TOLERANCE)
    feeder.after_reload()
    try:
        yield
    finally:
        feeder.after_reload = None
        _write(feeder, written, tolerance)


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
