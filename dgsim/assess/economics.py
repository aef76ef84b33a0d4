"""Money: net present value, its parts, the cash flow and payback.

Investment falls at the start. Year y's money is escalated by (1 + escalation)^(y - 1) and
discounted by (1 + discount_rate)^y, as in Meena et al. (2019).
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


def _factors(section: EconomicsSection) -> tuple[Floats, Floats]:
    years = np.arange(1.0, section.years + 1)
    return (1 + section.escalation) ** (years - 1), (1 + section.discount_rate) ** -years


def present_price(section: EconomicsSection, states: States) -> Floats:
    """Return the present value, per hour of the mean year, of one kW bought in each state."""
    escalation, discount = _factors(section)
    worth = escalation * discount
    by_year = np.concatenate([[worth.sum()], worth * section.years])
    return np.asarray(states.price * by_year[states.year])


def lifetime_cost_per_kw(section: EconomicsSection, devices: Sequence[Device]) -> Floats:
    """Return investment plus the present value of O&M, for each device."""
    escalation, discount = _factors(section)
    return np.array([d.capex_per_kw + d.om_per_kw_year * escalation @ discount for d in devices])


def appraise(
    section: EconomicsSection,
    devices: Sequence[Device],
    plan: Plan,
    states: States,
    saved_kw: Mapping[str, Floats],
    upgrades: float,
) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Return the present values, and the cash flow's columns from year 0.

    `saved_kw` splits the kW no longer bought in each state into named parts. `upgrades` is the investment in those.
    """
    escalation, discount = _factors(section)
    investment = upgrades + sum(devices[p.resource].capex_per_kw * p.kw for p in plan)
    om = sum(devices[p.resource].om_per_kw_year * p.kw for p in plan) * escalation
    flows = {}
    for name, kw in saved_kw.items():
        by_year = np.bincount(states.year, states.hours * states.price * kw, section.years + 1)
        flows[name] = (by_year[EVERY_YEAR] + by_year[1:] * section.years) * escalation
    net = np.concatenate([[-investment], sum(flows.values()) - om])
    present = net * np.concatenate([[1], discount])
    columns = {
        "year": np.arange(section.years + 1.0),
        **{name: np.concatenate([[0], flow]) for name, flow in flows.items()},
        "investment": np.concatenate([[-investment], np.zeros(section.years)]),
        "om": np.concatenate([[0], -om]),
        "net": net,
        "present_value": present,
        "cumulative_present_value": np.cumsum(present),
    }
    priced = section.price is not None
    summary: dict[str, Any] = {
        "npv": float(present.sum()) if priced else None,
        "investment": float(investment),
        "om": float(om @ discount),
        **{name: float(flow @ discount) if priced else None for name, flow in flows.items()},
        "payback_years": _payback(net) if priced else None,
        "discounted_payback_years": _payback(present) if priced else None,
    }
    if priced:
        summary["curtailment"] = 0.0 - summary["curtailment"]  # a cost, like investment and O&M
    return summary, columns


def _payback(flow: Floats) -> float | None:
    """Return when the running total turns positive for good, taking each year's money as spread evenly."""
    total = np.cumsum(flow)
    if total[-1] < 0 or not flow.any():
        return None
    behind = np.flatnonzero(total < 0)
    return float(behind[-1] - total[behind[-1]] / flow[behind[-1] + 1]) if len(behind) else 0.0
