"""The limits that usually apply to a feeder: what `init` writes, and what `check` judges by."""

from __future__ import annotations

from collections import Counter

from dgsim.engine.network import ROOT3, Network
from dgsim.inputs.study.limits import LimitsSection

NOMINAL_V = 230.0
_LOWEST, _HIGHEST = 0.94, 1.10
_BASES_V = 215, 260  # to neutral: from 380 V to 440 V between phases
_IEC_PRIMARIES_KV = (6.0, 6.6, 10.0, 11.0, 15.0, 20.0, 22.0, 30.0, 33.0)
_AMERICAN_V = (120, 277)


def low_voltage_base_v(network: Network) -> float | None:
    """Return the base, in volts to neutral, of a 230/400 V level; or None if the low voltage is of another kind."""
    live = [bus for bus in network.buses if bus.phases]
    low = Counter(round(1000 * bus.kv_ln, 1) for bus in live if bus.kv_ln * ROOT3 < 1)
    bases = Counter({volts: count for volts, count in low.items() if _BASES_V[0] < volts < _BASES_V[1]})
    if 2 * bases.total() < low.total() or not bases:
        return None
    # North American models write a 120/240 V service as one phase of 240 V, and others often leave 60 Hz unchanged.
    american = any(abs(volts / known - 1) < 0.03 for volts in low for known in _AMERICAN_V)
    three_phase = any(len(bus.phases) >= 3 and round(1000 * bus.kv_ln, 1) in bases for bus in live)
    levels_kv = {bus.kv_ln * ROOT3 for bus in live}
    iec_primary = any(abs(kv / known - 1) < 0.005 for kv in levels_kv for known in _IEC_PRIMARIES_KV)
    if network.frequency_hz < 55 or (not american and (three_phase or iec_primary)):
        return bases.most_common(1)[0][0]
    return None


def usual_limits(network: Network) -> LimitsSection:
    """Return the default limits; and on a 230/400 V level, +10 % and -6 % of 230 V, in pu of the model's base."""
    base_v = low_voltage_base_v(network)
    if base_v is None:
        return LimitsSection()
    # A base of 400 V is the nominal voltage itself, and one of 380 V is a network of 220 V.
    ratio = NOMINAL_V / base_v if base_v > 1.01 * NOMINAL_V else 1.0
    return LimitsSection(lv_vmin_pu=round(_LOWEST * ratio, 3), lv_vmax_pu=round(_HIGHEST * ratio, 3))
