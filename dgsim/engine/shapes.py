"""The year that a model's own shapes and clocks describe, as a few coordinates per hour."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.engine.clocked import HOURS, Follower, curve_of, followers, points_of, sampled
from dgsim.engine.feeder import Feeder
from dgsim.engine.loader import Dss
from dgsim.engine.settings import shaped_storage

_COMPONENTS = 3
_MIN_VARIANCE_SHARE = 2e-3
_FIXED = 1
_MIN_SWING = 0.05  # of its highest: a shape that moves less is a placeholder


class Shapes(NamedTuple):
    """One row per hour, for a day that repeats or for a year."""

    total: Floats  # load over the model's
    components: Floats  # the leading components of every shape in use, weighted by its kW
    shaped_share: float  # of the load that draws power, the part whose shape is no placeholder
    peak_kw: float  # the most that such load draws at once
    actual: list[str]  # shapes in kW, which LoadMult does not scale
    finer: list[str]  # shapes with several values an hour
    empty: list[str]  # shapes with no points, which OpenDSS takes as 1
    followers: list[str]  # elements other than loads that change with the hour
    storage: list[str]  # batteries on a shape


def read_shapes(feeder: Feeder) -> Shapes | None:
    """Sample every shape as OpenDSS's yearly mode does, or return None if states are snapshots. This is a task."""
    if not feeder.timed:
        return None
    dss = feeder.dss
    users: dict[str, list[float]] = defaultdict(list)  # the kW of each load, by shape
    for load in dss.Loads:
        moves = load.Status() != _FIXED
        users[(load.Yearly() or load.Daily()).lower() * moves].append(load.kW() * (feeder.load_mult if moves else 1))
    total, drawn = np.zeros(HOURS), np.zeros(HOURS)
    columns: dict[tuple[str, str], Floats] = {}
    actual, shaped_kw = [], 0.0
    for shape, sizes in users.items():
        values = sampled(dss, shape) if shape else np.ones(HOURS)
        in_kw = bool(shape) and dss.LoadShape.UseActual()
        positive_kw = sum(kw for kw in sizes if kw > 0)
        total += values * (len(sizes) if in_kw else sum(sizes))
        drawn += np.maximum(values, 0) * (len(sizes) if in_kw else positive_kw)
        actual += [shape] * in_kw
        if shape:
            columns["Loadshape", shape] = values * (len(sizes) if in_kw else sum(sizes))
            shaped_kw += positive_kw * _is_real(dss, shape, values)
    others = list(followers(dss, feeder.setup))
    moved: dict[tuple[str, str], tuple[Follower, float]] = {}
    for follower in others:
        key = follower.kind, follower.curve or follower.element
        kw = feeder.network.gross_load_kw if math.isnan(follower.kw) else follower.kw
        moved[key] = follower, kw + moved.get(key, (follower, 0.0))[1]
    for key, (follower, kw) in moved.items():
        columns[key] = columns.get(key, 0) + kw * curve_of(dss, follower)
    table = np.column_stack([total, *columns.values()])
    if np.array_equal(table[24:], table[:-24]):
        table = table[:24]
    sizes = [kw for each in users.values() for kw in each]
    in_use = {name: points_of(dss, name) for kind, name in columns if kind == "Loadshape"}
    return Shapes(
        table[:, 0] / sum(sizes) if sum(sizes) else np.ones(len(table)),
        _components(table[:, 1:]),
        shaped_kw / (sum(kw for kw in sizes if kw > 0) or 1),
        float(drawn.max()),
        actual,
        [name for name, (values, _, interval) in in_use.items() if len(values) > 1 and 0 < interval < 1],
        [name for name, (values, _, _) in in_use.items() if not len(values)],
        list(dict.fromkeys(follower.element for follower in others)),
        shaped_storage(dss),
    )


def _is_real(dss: Dss, shape: str, by_hour: Floats) -> bool:
    """Say whether a shape describes at least a day, in which the load moves."""
    values, times, interval = points_of(dss, shape)
    span_h = len(values) * interval if interval > 0 else times.max(initial=0)
    return bool(span_h >= 23 and np.ptp(by_hour) > _MIN_SWING * np.abs(by_hour).max())


def _components(table: Floats) -> Floats:
    centred = table - table.mean(axis=0)
    spread = float((centred**2).sum())
    if spread <= 1e-18 * float((table**2).sum()):
        return np.asarray(centred[:, :0])
    if centred.shape[1] > 20:  # one shape per load is common; a few directions are all that is needed
        sketch = centred @ np.random.default_rng(0).standard_normal((centred.shape[1], 20))
        basis = np.linalg.qr(centred @ (centred.T @ sketch))[0]
        centred = basis @ np.linalg.qr(centred.T @ basis)[1].T
    _, strength, axes = np.linalg.svd(centred, full_matrices=False)
    kept = max(1, min(_COMPONENTS, int((strength**2 > _MIN_VARIANCE_SHARE * spread).sum())))
    components: Floats = np.round(centred @ axes[:kept].T / strength[0], 12)
    return components
