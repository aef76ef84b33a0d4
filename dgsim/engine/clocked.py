"""What in a model follows the clock, its loads apart: generation on shapes, time switches and price curves."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.engine.loader import Dss, Setup, enabled, property_of
from dgsim.errors import InputError

HOURS = 8760
STAND_IN = "stand_in_clear_sky"  # the name of the shape that `init` gives to PV which has none
_SIZES = {"Generator": "kw", "PVSystem": "pmpp", "Storage": "kwrated", "Vsource": "", "Isource": ""}
_NIGHT_SHARE = 0.5  # of its highest: a shape that never falls below this has no night


class Follower(NamedTuple):
    """An element, and one curve that it follows."""

    element: str
    kind: str  # the curve's class: Loadshape, TShape or PriceShape; or "" for the time of day
    curve: str
    kw: float  # roughly how much power the curve moves; NaN for about as much as the load


def shape_of(dss: Dss, element: str, prefix: str = "") -> str:
    """Return the shape that an element follows through a year: its yearly one, or else its daily one."""
    return (property_of(dss, element, f"{prefix}yearly") or property_of(dss, element, f"{prefix}daily")).lower()


def followers(dss: Dss, setup: Setup) -> Iterator[Follower]:
    """Yield everything but loads that changes with the hour. PV that follows the weather does not."""
    follows_sun = setup.follows_sun
    for kind, size in _SIZES.items():
        for element in enabled(dss, kind):
            kw = abs(float(property_of(dss, element, size))) if size else np.nan
            fixed = kind == "Generator" and property_of(dss, element, "status").lower() == "fixed"
            if (shape := shape_of(dss, element)) and not fixed and not (kind == "PVSystem" and follows_sun):
                yield Follower(element, "Loadshape", shape, kw)
            if kind == "PVSystem" and not follows_sun and (shape := shape_of(dss, element, "t")):
                yield Follower(element, "TShape", shape, kw / 10)
    for element, signal in dispatched(dss):
        kw = abs(float(property_of(dss, element, _SIZES[element.partition(".")[0]])))
        if signal == "price" and (curve := dss.Settings.PriceCurve()):
            yield Follower(element, "PriceShape", curve, kw)
        elif signal == "loadlevel" and not setup.flat_loads:
            yield Follower(element, "Loadshape", dss.Solution.DefaultYearly().lower(), kw)
    for element in enabled(dss, "CapControl"):
        if property_of(dss, element, "type").lower() == "time":
            yield Follower(element, "", "", np.nan)
        elif shape := property_of(dss, element, "controlsignal"):
            yield Follower(element, "Loadshape", shape.lower(), np.nan)
    for element in enabled(dss, "StorageController"):
        if shape := shape_of(dss, element):
            yield Follower(element, "Loadshape", shape, np.nan)
        if {"time", "schedule"} & {property_of(dss, element, key).lower() for key in ("modedischarge", "modecharge")}:
            yield Follower(element, "", "", np.nan)


def dispatched(dss: Dss) -> list[tuple[str, str]]:
    """Return each element that runs on a signal, with "price" or "loadlevel"."""
    elements = [*enabled(dss, "Generator"), *enabled(dss, "Storage")]
    signals = [(element, property_of(dss, element, "dispmode").lower()) for element in elements]
    return [(element, signal) for element, signal in signals if signal in ("price", "loadlevel")]


def curve_of(dss: Dss, follower: Follower) -> Floats:
    """Return what a follower is told in each hour of the year, scaled to at most one."""
    if follower.kind:
        values = sampled(dss, follower.curve, follower.kind)
        return values / (np.abs(values).max() or 1)
    time_of_day = np.arange(HOURS) % 24 + 1.0
    if not follower.element.startswith("CapControl"):
        return time_of_day / 24
    on, off = (float(property_of(dss, follower.element, key)) for key in ("onsetting", "offsetting"))
    return ((time_of_day - on) % 24 < (off - on) % 24).astype(np.float64)


def points_of(dss: Dss, name: str, kind: str = "Loadshape") -> tuple[Floats, Floats, float]:
    """Return a curve's values, their hours where those are listed, and else the hours between them."""
    if kind == "Loadshape":
        shape = dss.LoadShape
        shape.Name(name)
        count, interval = shape.Npts(), shape.HrInterval()
        listed = shape.TimeArray() if count and interval <= 0 else ()
        return np.array(shape.PMult(), dtype=np.float64)[:count], np.array(listed, dtype=np.float64), interval
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(name)
    values, hours, step = (
        np.array(dss.Properties.Value(key).strip("[] ").replace(",", " ").split(), dtype=np.float64)
        for key in ("temp" if kind == "TShape" else "price", "hour", "interval")
    )
    return values, hours, float(step[0])


def sampled(dss: Dss, name: str, kind: str = "Loadshape") -> Floats:
    """Read a curve as OpenDSS's yearly mode does with one-hour steps."""
    values, times, interval = points_of(dss, name, kind)
    hours = np.arange(1.0, HOURS + 1)
    if not np.isfinite(values).all():
        raise InputError(f"{kind}.{name} holds a value that is not a number. Correct it, or the file that it reads.")
    if not len(values):
        return np.ones(HOURS)
    if interval > 0:
        return np.asarray(values[(np.rint(hours / interval).astype(np.int64) - 1) % len(values)])
    if len(times) != len(values):
        return np.full(HOURS, values[0])
    return np.interp(np.where(hours > times[-1], hours % max(times[-1], 1e-9), hours), times, values)


def pv_by_shape(dss: Dss) -> tuple[list[str], list[str]]:
    """Return the PV that produces all night unless it is given weather, and the PV that is on the stand-in day."""
    sleepless, standing_in = [], []
    has_night = {"": False}
    for element in enabled(dss, "PVSystem"):
        shape = shape_of(dss, element)
        if shape not in has_night:
            values = sampled(dss, shape)
            has_night[shape] = bool(values.min() <= _NIGHT_SHARE * values.max())
        if shape == STAND_IN:
            standing_in.append(element)
        elif not has_night[shape] and all(float(property_of(dss, element, key)) > 0 for key in ("irradiance", "pmpp")):
            sleepless.append(element)
    return sleepless, standing_in
