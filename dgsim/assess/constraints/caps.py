"""Caps on nameplate. They need no power flow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.plan import Plan
from dgsim.engine.devices import Device
from dgsim.inputs.study.study import Study

_KW_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Cap:
    """A limit on a weighted sum of nameplate kW."""

    limit: str
    weights: Floats  # by resource
    high: float
    low: float = -np.inf
    per_bus: bool = False
    unit: float = 1.0  # kW per unit of the figure that is reported


def caps_for(study: Study, capacity_factors: Floats, peak_kw: float) -> list[Cap]:
    """Return the limits on nameplate."""
    limits, count = study.limits, len(study.resource)
    caps = []
    if limits.max_bus_kw is not None:
        caps.append(Cap("max_bus_kw", np.ones(count), limits.max_bus_kw, per_bus=True))
    if limits.max_total_kw is not None:
        caps.append(Cap("max_total_kw", np.ones(count), limits.max_total_kw))
    if limits.max_penetration is not None:
        caps.append(Cap("max_penetration", capacity_factors, limits.max_penetration * peak_kw, unit=peak_kw or 1))
    for resource, alone in zip(study.resource, np.eye(count), strict=True):
        if resource.max_kw is not None:
            caps.append(Cap(f"{resource.name}.max_kw", alone, resource.max_kw, per_bus=True))
        if resource.max_share is not None:
            caps.append(Cap(f"{resource.name}.max_share", alone, resource.max_share * peak_kw))
        if resource.share is not None:
            # Whole units can only come within half a unit of a share.
            play = min(resource.unit_kw, default=1.0) / 2
            caps.append(
                Cap(
                    f"{resource.name}.share",
                    alone,
                    resource.share * peak_kw + play,
                    resource.share * peak_kw - play,
                )
            )
    return caps


def _cap_values(plan: Plan, cap: Cap) -> dict[str, float]:
    values: dict[str, float] = defaultdict(float, {} if cap.per_bus else {"the feeder": 0.0})
    for plant in plan:
        values[f"bus {plant.site.bus}" if cap.per_bus else "the feeder"] += cap.weights[plant.resource] * plant.kw
    return values


def broken_caps(plan: Plan, caps: list[Cap]) -> list[Finding]:
    """Return the limits on nameplate that a plan breaks."""
    return [
        Finding(cap.limit, place, value / cap.unit, (cap.high if value > cap.high else cap.low) / cap.unit)
        for cap in caps
        for place, value in _cap_values(plan, cap).items()
        if not cap.low - _KW_TOLERANCE <= value <= cap.high + _KW_TOLERANCE
    ]


def binding_caps(plan: Plan, caps: list[Cap], devices: Sequence[Device]) -> Iterator[Finding]:
    """Yield the limits on nameplate that leave no room for one more unit."""
    for cap in caps:
        units = [min(devices[p.resource].unit_kw, default=1.0) * cap.weights[p.resource] for p in plan]
        room = min((unit for unit in units if unit > 0), default=0)
        for place, value in _cap_values(plan, cap).items():
            if value > 0 and -_KW_TOLERANCE <= cap.high - value < room + _KW_TOLERANCE * (1 if cap.low > 0 else -1):
                yield Finding(cap.limit, place, value / cap.unit, cap.high / cap.unit)
