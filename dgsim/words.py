"""Limits, places and sizes in a planner's words. The results, the terminal and the report all use these.

The command line imports this for --help, so it imports only the standard library.
"""

from __future__ import annotations

import math

_LIMITS = {
    "vmin_pu": "low voltage",
    "vmax_pu": "high voltage",
    "max_loading": "overload",
    "max_bus_kw": "the most kW allowed at a bus",
    "max_total_kw": "the most kW allowed on the feeder",
    "max_penetration": "the penetration allowed",
    "max_reverse_hours": "reverse flow",
    "reverse_flow": "reverse flow",
    "max_voltage_change_pu": "the voltage change when it trips",
    "convergence": "a power flow with no solution",
    "max_kw": "the most kW allowed at a bus",
    "max_share": "the share of the peak load allowed",
    "share": "the share of the peak load required",
}


def limit_words(key: str) -> str:
    """Turn a limit's key, such as "vmax_pu" or "pv.max_kw", into what stops a plant."""
    resource, _, own = key.rpartition(".")
    return _LIMITS.get(own, f"the limit {own}") + (f" for {resource}" if resource else "")


def kw_down(kw: float) -> str:
    """Write a capacity without ever rounding it up."""
    digits = 0 if kw >= 50 else 1 if kw >= 5 else 2
    text = f"{math.floor(kw * 10**digits + 1e-9) / 10**digits:,.{digits}f}"
    return text.rstrip("0").removesuffix(".") if digits else text
