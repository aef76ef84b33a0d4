"""Caps on nameplate and on export. They need no power flow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.constraints.bounds import REVERSE_KW
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.plan import Plan, Plant
from dgsim.engine.devices import Device
from dgsim.inputs.study.study import Study
from dgsim.states.table import States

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
    per_kwh: Floats | None = None  # further weights, on what batteries store

    def weight(self, resource: int, duration_h: float) -> float:
        """Return what one kW of a resource counts as."""
        return float(self.weights[resource] + (0 if self.per_kwh is None else self.per_kwh[resource] * duration_h))


def caps_for(study: Study, capacity_factors: Floats, peak_kw: float) -> list[Cap]:
    """Return the limits on nameplate."""
    limits, count = study.limits, len(study.resource)
    caps = []
    if limits.max_bus_kw is not None:
        caps.append(Cap("max_bus_kw", np.ones(count), limits.max_bus_kw, per_bus=True))
    if limits.max_total_kw is not None:
        caps.append(Cap("max_total_kw", np.ones(count), limits.max_total_kw))
    if limits.max_investment is not None:
        per_kw, per_kwh = np.array([(each.capex_per_kw, each.capex_per_kwh) for each in study.resource]).T
        caps.append(Cap("max_investment", per_kw, limits.max_investment, per_kwh=per_kwh))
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


def _weight(cap: Cap, plant: Plant) -> float:
    return cap.weight(plant.resource, plant.kwh and plant.kwh / plant.kw)


def _cap_values(plan: Plan, cap: Cap) -> dict[str, float]:
    values: dict[str, float] = defaultdict(float, {} if cap.per_bus else {"the feeder": 0.0})
    for plant in plan:
        values[f"bus {plant.site.bus}" if cap.per_bus else "the feeder"] += _weight(cap, plant) * plant.kw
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
        units = [min(devices[p.resource].unit_kw, default=1.0) * _weight(cap, p) for p in plan]
        room = min((unit for unit in units if unit > 0), default=0)
        for place, value in _cap_values(plan, cap).items():
            if value > 0 and -_KW_TOLERANCE <= cap.high - value < room + _KW_TOLERANCE * (1 if cap.low > 0 else -1):
                yield Finding(cap.limit, place, value / cap.unit, cap.high / cap.unit)


def broken_export_limits(
    plan: Plan, devices: Sequence[Device], kw: Floats, states: States, when: Callable[[int], str]
) -> list[Finding]:
    """Return where a battery does not hold its bus to its export limit. `kw` is what each plant delivered."""
    found = []
    for plant in (each for each in plan if each.kwh and devices[each.resource].export_limit_kw and len(kw)):
        exported = kw @ [other.site.bus == plant.site.bus for other in plan]
        limit = devices[plant.resource].limit_kw(states.hour[: len(kw)])
        if (over := exported - limit > -2 * REVERSE_KW).any():
            worst, hours = int((exported - limit).argmax()), float(states.hours[: len(kw)] @ over)
            figures = float(exported[worst]), float(limit[worst]), when(worst), hours
            found.append(
                Finding(
                    f"{devices[plant.resource].name}.export_limit_kw", f"bus {plant.site.bus}", *figures, index=worst
                )
            )
    return found
