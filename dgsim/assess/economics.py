"""Money: net present value, its parts, the cash flow and payback.

Investment falls at the start. Year y's money is escalated by (1 + escalation)^(y - 1) and
discounted by (1 + discount_rate)^y, as in Meena et al. (2019). A replacement is discounted, but not escalated.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.plan import Plan
from dgsim.engine.devices import Device
from dgsim.inputs.study.sections import EconomicsSection
from dgsim.states.table import EVERY_YEAR, States

_COSTS = ("investment", "om", "curtailment", "export", "fuel", "replacement")  # their present values count against


def _factors(section: EconomicsSection) -> tuple[Floats, Floats]:
    years = np.arange(1.0, section.years + 1)
    return (1 + section.escalation) ** (years - 1), (1 + section.discount_rate) ** -years


def present_worth(section: EconomicsSection, states: States) -> Floats:
    """Return the present value, per hour of the mean year, of what costs 1 in the first year, in each state."""
    escalation, discount = _factors(section)
    worth = escalation * discount
    return np.asarray(np.concatenate([[worth.sum()], worth * section.years])[states.year])


def present_price(section: EconomicsSection, states: States) -> Floats:
    """Return the present value, per hour of the mean year, of one kW bought in each state."""
    return np.asarray(states.price * present_worth(section, states))


def _replacements(section: EconomicsSection, device: Device) -> Floats:
    """Return 1 for each year at whose end a device is bought again. That is never the horizon's last."""
    years = np.arange(1, section.years + 1)
    return np.where((years % (device.life_years or section.years) == 0) & (years < section.years), 1.0, 0.0)


def lifetime_costs(section: EconomicsSection | None, devices: Sequence[Device]) -> Floats:
    """Return (devices, 2) present costs per kW and per kWh, fuel apart. With no horizon, that is the investment."""
    costs = np.array([(device.capex_per_kw, device.capex_per_kwh) for device in devices])
    bought = 1 - np.array([device.investment_credit for device in devices])
    if section is None:
        return np.asarray(costs * bought[:, None])
    escalation, discount = _factors(section)
    costs *= (bought + [_replacements(section, device) @ discount for device in devices])[:, None]
    costs[:, 0] += [device.om_per_kw_year * escalation @ discount for device in devices]
    return costs


def appraise(
    section: EconomicsSection,
    devices: Sequence[Device],
    plan: Plan,
    states: States,
    gains: Mapping[str, Floats],
    upgrades: float,
) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Return the present values, and the cash flow's columns from year 0.

    `gains` has named parts of what each state earns in an hour, at the first year's prices. `upgrades` is the
    investment in those. A part that the plan lacks, such as a credit, is left out.
    """
    escalation, discount = _factors(section)
    built = [(devices[plant.resource], devices[plant.resource].investment(plant.kw, plant.kwh)) for plant in plan]
    at_start = np.eye(section.years + 1)[0]
    flows = {}
    for name, money in gains.items():
        by_year = np.bincount(states.year, states.hours * money, section.years + 1)
        flows[name] = np.append(0, (by_year[EVERY_YEAR] + by_year[1:] * section.years) * escalation)
    flows["investment"] = 0 - at_start * (upgrades + sum(cost for _, cost in built))
    flows["om"] = np.append(0, -sum(devices[p.resource].om_per_kw_year * p.kw for p in plan) * escalation)
    if credit := sum(device.investment_credit * cost for device, cost in built):
        flows["credit"] = at_start * credit
    if np.any(again := sum(_replacements(section, device) * cost for device, cost in built)):
        flows["replacement"] = np.append(0, 0 - again)
    net = np.sum(list(flows.values()), axis=0)
    present, priced = net * np.append(1, discount), section.price is not None
    columns = {
        "year": np.arange(section.years + 1.0),
        **flows,
        "net": net,
        "present_value": present,
        "cumulative_present_value": np.cumsum(present),
    }
    values = {name: float(flow @ np.append(1, discount)) for name, flow in flows.items()}
    summary: dict[str, Any] = {
        "npv": float(present.sum()) if priced else None,
        **{name: 0.0 - value if name in _COSTS else value for name, value in values.items()},
        "payback_years": _payback(net) if priced else None,
        "discounted_payback_years": _payback(present) if priced else None,
    }
    return summary, columns


def _payback(flow: Floats) -> float | None:
    """Return when the running total turns positive for good, taking each year's money as spread evenly."""
    total = np.cumsum(flow)
    if total[-1] < 0 or not flow.any():
        return None
    behind = np.flatnonzero(total < 0)
    return float(behind[-1] - total[behind[-1]] / flow[behind[-1] + 1]) if len(behind) else 0.0
