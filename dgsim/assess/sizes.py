"""The sizes that a resource may have."""

from __future__ import annotations

import math

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.case import Case
from dgsim.inputs.caps import MAX_SIZES
from dgsim.inputs.study.study import problem

HUNDREDTHS = 100  # sizes are kept to 0.01 kW


def largest_kw(case: Case, resource: int) -> float:
    """Return the most of a resource that the limits on nameplate allow at one bus; inf if they set none."""
    shortest_h = min(case.devices[resource].durations_h, default=0)
    return min((cap.high / w for cap in case.caps if (w := cap.weight(resource, shortest_h)) > 0), default=math.inf)


def useful_kw(case: Case, resource: int, most_kw: float) -> float:
    """Return the least size that is at its export limit whenever it runs, if that is under `most_kw`; or else more."""
    device, output = case.devices[resource], case.states.output[:, resource]
    if device.stores or not output.any():
        return math.inf
    kw = float((device.limit_kw(case.states.hour)[output > 0] / output[output > 0]).max())
    grid = size_grid(case, resource, kw + 2 * max(device.unit_kw, default=0)) if kw < most_kw else None
    return kw if grid is None else float(grid[grid.searchsorted(kw - 1e-9)])


def size_grid(case: Case, resource: int, most_kw: float) -> Floats | None:
    """Return a resource's sizes from zero up, or None if they are continuous."""
    units = sorted({round(unit * HUNDREDTHS) for unit in case.devices[resource].unit_kw})
    if not units:
        return None
    step = math.gcd(*units)
    count = int(most_kw * HUNDREDTHS / step + 1e-6) + 1
    if count > MAX_SIZES:
        raise problem(
            case.study,
            f"resource[{resource + 1}].unit_kw",
            f"steps of {step / HUNDREDTHS:g} kW make {count:,} sizes, over the limit of {MAX_SIZES:,}. Set "
            "max_kw, use larger units, or remove unit_kw for continuous sizes.",
        )
    if len(units) == 1:
        return np.round(np.arange(count) * case.devices[resource].unit_kw[0], 6)
    reachable = np.arange(count) == 0
    for unit in units:
        shift = unit // step
        while shift < count:
            reachable[shift:] |= reachable[:-shift].copy()
            shift *= 2
    return np.flatnonzero(reachable) * step / HUNDREDTHS
