"""The smallest battery beside each plant that lets a plan connect.

Sizes are narrowed down on the days that have failed. Only a plan that then passes in every hour is given back.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dgsim.assess.case import Case
from dgsim.assess.connection.cutting import excess_by_state, trip_share
from dgsim.assess.connection.request import Request
from dgsim.assess.constraints.caps import broken_caps
from dgsim.assess.hosting.site import allowed_size
from dgsim.assess.operation import days
from dgsim.assess.plan import Plant, investment
from dgsim.assess.sizes import largest_kw, size_grid
from dgsim.engine.network import Connection

_RESOLUTION = 0.01  # of the size that is found
_MOST_SHARE = 4.0  # of the plants' kW
_ATTEMPTS = 5  # over the whole study


def with_storage(asked: Request) -> Request | None:
    """Return the plan with the cheapest of the study's batteries that passes, or else the largest that was tried."""
    kinds = [(i, hours) for i, device in enumerate(asked.case.devices) for hours in device.durations_h]
    if not kinds or any(plant.kwh for plant in asked.plan):
        return None
    sites: dict[Connection, float] = {}
    for plant in asked.plan:
        sites[plant.site] = sites.get(plant.site, 0) + plant.kw
    limit_kw = max(sites.values()) * trip_share(asked)
    case = _limited(asked.case, limit_kw)
    every, failed = np.arange(len(case.states)), asked
    reach: dict[int, int] = dict.fromkeys(days.extreme_days(case), 1)

    def built(kind: tuple[int, float], share: float) -> Request:
        resource, hours = kind
        sizes = ((site, _allowed(case, resource, share * kw)) for site, kw in sites.items())
        plants = (Plant(site, resource, kw, kwh=round(kw * hours, 6)) for site, kw in sizes if kw)
        return replace(asked, case=case, plan=(*asked.plan, *plants))

    def may_pass(request: Request) -> bool:
        cycles = list({(run := days.around(case, *each)).tobytes(): run for each in reach.items()}.values())
        outcome, states = days.through(case, [request.plan], cycles)[0], np.concatenate(cycles)
        return not (excess_by_state(request, outcome.sweep, states) > 0).any() and not case.broken_export_limits(
            outcome, states
        )

    least = dict.fromkeys(kinds, 0.0)
    for attempt in range(_ATTEMPTS):
        for day in days.worst_days(np.maximum(excess_by_state(failed, failed.outcome.sweep, every), 0), 2):
            reach[day] = 2 * reach[day] + 1 if attempt and day in reach else 1
        found = {}
        for kind, low in least.items():
            high = _MOST_SHARE if may_pass(built(kind, _MOST_SHARE)) else math.inf
            while (
                high < math.inf
                and high - low > _RESOLUTION * max(high, 0.1)
                and built(kind, low * (1 + 1e-6)).plan != built(kind, high).plan
            ):
                middle = (low + high) / 2
                low, high = (low, middle) if may_pass(built(kind, middle)) else (middle, high)
            found[kind] = high
        passing = [
            kind
            for kind in kinds
            if found[kind] < math.inf and not broken_caps(built(kind, found[kind]).plan, case.caps)
        ]
        if not passing:
            return built(kinds[-1], 1.0)
        best = min(
            passing, key=lambda kind: (investment(built(kind, found[kind]).plan, case.devices), found[kind] * kind[1])
        )
        if not (failed := built(best, found[best])).failures:
            break
        if (first := failed.failures[0]).screen == "voltage_change" and first.value > first.limit:
            limit_kw *= first.limit / first.value / (1 + _RESOLUTION)  # a battery runs at other loads than the plant
            case = _limited(asked.case, limit_kw)
            continue
        least[best] = min(found[best] * (1 + _RESOLUTION * 2**attempt), _MOST_SHARE)
    return failed


def _limited(case: Case, limit_kw: float) -> Case:
    """Return the case in which a battery holds its bus, either way, to what a trip's change of voltage allows."""
    limit, resources = allowed_size(None, limit_kw), list(case.study.resource)
    for number, device in enumerate(case.devices):
        if device.stores:
            exports = tuple(min(kw, limit) for kw in device.export_limit_kw or (limit,))
            keys = {"export_limit_kw": exports, "import_limit_kw": min(device.import_limit_kw, limit)}
            resources[number] = resources[number].model_copy(update=keys)
    return replace(case.variant(resource=resources), spares_storage=True)


def _allowed(case: Case, resource: int, kw: float) -> float:
    """Return the smallest size that may be built and is not below `kw`, or else the largest."""
    most = largest_kw(case, resource)
    grid = size_grid(case, resource, min(most, kw + 2 * max(case.devices[resource].unit_kw, default=0)))
    if grid is None:
        return min(math.ceil(kw) if kw >= 50 else math.ceil(10 * kw) / 10, most)
    return float(grid[min(int(grid.searchsorted(kw - 1e-9)), len(grid) - 1)])
