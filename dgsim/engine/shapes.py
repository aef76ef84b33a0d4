"""The year that a model's own load shapes describe, as a few coordinates per hour."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.engine.feeder import Feeder
from dgsim.engine.loader import Dss, enabled, property_of

_HOURS = 8760
_COMPONENTS = 3
_MIN_VARIANCE_SHARE = 2e-3
_FIXED = 1


class Shapes(NamedTuple):
    """One row per hour, for a day that repeats or for a year."""

    total: Floats  # load over the model's
    components: Floats  # the leading components of every shape in use, weighted by its kW
    shaped_kw: float  # load that follows a shape
    actual: list[str]  # shapes in kW, which LoadMult does not scale
    finer: list[str]  # shapes with several values an hour


def read_shapes(feeder: Feeder) -> Shapes:
    """Sample every shape as OpenDSS's yearly mode does with one-hour steps. This is a task."""
    dss = feeder.dss
    users: dict[str, list[float]] = defaultdict(list)  # the kW of each load, by shape
    flat_kw = 0.0
    for load in dss.Loads:
        shape = (load.Yearly() or load.Daily()).lower()
        if shape and load.Status() != _FIXED:
            users[shape].append(load.kW())
        else:
            flat_kw += load.kW()
    others: dict[str, float] = defaultdict(float)
    for kind, size in (("Generator", "kw"), ("PVSystem", "pmpp"), ("Storage", "kwrated"), ("Vsource", "")):
        for element in enabled(dss, kind):
            if shape := (property_of(dss, element, "yearly") or property_of(dss, element, "daily")).lower():
                others[shape] += float(property_of(dss, element, size)) if size else feeder.network.load_kw
    total = np.full(_HOURS, flat_kw)
    columns, actual, finer = [], [], []
    for shape in {**users, **others}:
        values = _sampled(dss, shape)
        in_kw = dss.LoadShape.UseActual()
        load_kw = values * (len(users[shape]) if in_kw else sum(users[shape]))
        total += load_kw
        columns.append(load_kw + values * (bool(others[shape]) if in_kw else others[shape]))
        actual += [shape] * bool(in_kw and users[shape])
        finer += [shape] * (0 < dss.LoadShape.HrInterval() < 1)
    table = np.column_stack([total, *columns])
    if np.array_equal(table[24:], table[:-24]):
        table = table[:24]
    shaped_kw = sum(map(sum, users.values()))
    return Shapes(table[:, 0] / ((flat_kw + shaped_kw) or 1), _components(table[:, 1:]), shaped_kw, actual, finer)


def _sampled(dss: Dss, name: str) -> Floats:
    shape = dss.LoadShape
    shape.Name(name)
    values = np.array(shape.PMult(), dtype=np.float64)
    hours = np.arange(1.0, _HOURS + 1)
    if not shape.Npts():
        return np.ones(_HOURS)
    if shape.HrInterval() > 0:
        return np.asarray(values[(np.rint(hours / shape.HrInterval()).astype(np.int64) - 1) % len(values)])
    times = np.array(shape.TimeArray(), dtype=np.float64)
    return np.interp(np.where(hours > times[-1], hours % max(times[-1], 1e-9), hours), times, values)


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
