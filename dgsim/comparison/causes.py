"""Likely causes of a gap between two tools, from its pattern. They explain a result and never change it."""

from __future__ import annotations

import cmath
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import permutations

import numpy as np

from dgsim.comparison.matching import Matching, Pair
from dgsim.comparison.voltage_headers import UNITS, phase_label
from dgsim.engine.network import ROOT3, Network
from dgsim.engine.survey import some

TAP_PU = 0.00625  # the usual regulator: 10 % in 16 steps
_SHOWN_STEPS = 4


def likely_causes(found: Matching, network: Network, tolerance_pu: float) -> list[str]:
    """Return a sentence for each pattern that the gaps show."""
    causes = _names(found, network)
    if any(abs(pair.error_pu) > tolerance_pu for pair in found.pairs):
        causes += _scale(found) or _magnitudes(found, network, tolerance_pu)
    return causes + _angles(found.pairs)


def _buses(pairs: Iterable[Pair]) -> str:
    names = list(dict.fromkeys(pair.name for pair in pairs))
    return f"{'bus' if len(names) == 1 else 'buses'} {some(names)}"


def _names(found: Matching, network: Network) -> list[str]:
    def core(name: str) -> str:
        return re.sub(r"^(bus|node|terminal|term|[bnt](?=\d))?0*", "", re.sub(r"[\W_]", "", name))

    paired = {pair.name for pair in found.pairs}
    free = {core(bus.name): bus.name for bus in network.buses if bus.name not in paired}
    alike = [(name, free[core(name)]) for name in found.unknown_buses if core(name) in free]
    if alike:
        return [
            f'The table spells {len(alike):,} of its buses nearly as the model does, such as "{alike[0][0]}" '
            f'for "{alike[0][1]}". Pair them with strip_prefix or [buses] in a file given with --mapping.'
        ]
    if found.unknown_buses and not paired:
        return [
            f"The table's buses are named like {some(found.unknown_buses)}, and the model's like "
            f"{some([bus.name for bus in network.buses])}. Check that both are the same feeder, then pair "
            "the names under [buses] in a file given with --mapping."
        ]
    return []


def _scale(found: Matching) -> list[str]:
    """Look for a wrong unit or basis, beside which no finer pattern means anything."""
    if found.better_unit:
        return [
            f"The table's voltages are marked as {found.units}, but they have the size of "
            f"{UNITS[found.better_unit]}. If that is what they are, give --unit {found.better_unit}."
        ]
    causes = []
    for factor, way in ((ROOT3, "times"), (1 / ROOT3, "over")):
        off = [p for p in found.pairs if abs(p.other_pu - factor * p.opendss_pu) < 0.06 * p.other_pu]
        if off:
            remedy = "Correct the table's voltage base, or its phase labels."
            if factor > 1 and len(off[0].nodes) == 1:
                remedy = "If they are line-to-line volts or kV, give --basis ll; if per unit, correct their base."
            causes.append(
                f"At {_buses(off)} the table's voltages are OpenDSS's {way} 1.732, a factor of root 3: "
                f"line-to-line and line-to-neutral are mixed up. {remedy}"
            )
    return causes


def _magnitudes(found: Matching, network: Network, tolerance_pu: float) -> list[str]:
    pairs = found.pairs
    floating = [p for p in pairs if len(p.nodes) == 1 and not network.buses[p.bus].grounded]
    causes = _ungrounded(floating, tolerance_pu)
    if causes:
        pairs = [p for p in pairs if len(p.nodes) == 2 or network.buses[p.bus].grounded]
    off = [pair for pair in pairs if abs(pair.error_pu) > tolerance_pu]
    if not off:
        return causes
    if all(abs(pair.error_pu) <= tolerance_pu + pair.rounding_pu for pair in off) and (
        (rounding := max(pair.rounding_pu for pair in off)) > tolerance_pu / 2
    ):
        causes.append(f"The table's rounding alone is worth {rounding:.2g} pu. Export it with more digits.")
    if found.whole_bus and _unbalance(pairs) > tolerance_pu:
        causes.append(
            f"The model's phases differ by up to {_unbalance(pairs):.4f} pu at a bus, which one value cannot "
            "match. Export an unbalanced load flow, phase by phase."
        )
    errors = np.array([pair.error_pu for pair in pairs])
    middle = float(np.median(errors))
    if len({pair.bus for pair in pairs}) > 2 and np.abs(errors - middle).max() < abs(middle) / 3:
        return [
            *causes,
            f"The gap is a nearly constant offset of {middle:+.4f} pu. Check the source voltage, the "
            "substation's tap and the voltage base.",
        ]
    patterns = _swapped(pairs, tolerance_pu) or _steps(pairs, network, tolerance_pu) + _drop(pairs)
    if not patterns and len({pair.bus for pair in off}) <= max(1, len({pair.bus for pair in pairs}) // 20):
        patterns = [
            f"The gap is local to {_buses(off)}. Check that row of the table, and the load, capacitor and line there."
        ]
    return causes + patterns


def _by_bus(pairs: Iterable[Pair]) -> list[list[Pair]]:
    groups = defaultdict(list)
    for pair in pairs:
        groups[pair.bus].append(pair)
    return list(groups.values())


def _unbalance(pairs: Sequence[Pair]) -> float:
    return max(float(np.ptp([pair.opendss_pu for pair in group])) for group in _by_bus(pairs))


def _ungrounded(floating: list[Pair], tolerance_pu: float) -> list[str]:
    off = [group for group in _by_bus(floating) if any(abs(p.error_pu) > tolerance_pu for p in group)]
    if not off:
        return []

    def across(a: Pair, b: Pair) -> float:
        other = cmath.rect(a.other_pu, math.radians(a.other_deg)) - cmath.rect(b.other_pu, math.radians(b.other_deg))
        own = cmath.rect(a.opendss_pu, math.radians(a.opendss_deg))
        own -= cmath.rect(b.opendss_pu, math.radians(b.opendss_deg))
        return abs(abs(other) - abs(own)) / ROOT3

    gaps = [gap for group in off for a, b in permutations(group, 2) if math.isfinite(gap := across(a, b))]
    if gaps and max(gaps) > tolerance_pu:
        return []
    advice = f"Line to line, the gap there is {max(gaps):.4f} pu." if gaps else "Compare line-to-line there."
    return [
        f"There is no ground at {_buses(group[0] for group in off)} (a delta or floating winding), so "
        f"line-to-neutral voltages depend on where each tool puts the neutral. {advice}"
    ]


def _swapped(pairs: Sequence[Pair], tolerance_pu: float) -> list[str]:
    """Find buses whose values fit the model in another order."""
    swapped = [
        group[0]
        for group in _by_bus(pairs)
        if max(abs(pair.error_pu) for pair in group) > 3 * tolerance_pu
        and np.allclose(
            sorted(p.other_pu for p in group), sorted(p.opendss_pu for p in group), rtol=0, atol=tolerance_pu
        )
    ]
    if 2 * len(swapped) < len({p.bus for p in pairs if abs(p.error_pu) > 3 * tolerance_pu}) or not swapped:
        return []
    return [f"At {_buses(swapped)} the magnitudes agree once phases are swapped. Check the phase labels."]


def _steps(pairs: Sequence[Pair], network: Network, tolerance_pu: float) -> list[str]:
    """Find where the gap jumps on the way out from the source."""
    at = {(pair.bus, pair.nodes): pair for pair in pairs}
    transformers = defaultdict(list)
    for branch in network.branches:
        if branch.name.lower().startswith(("transformer.", "autotrans.")):
            transformers[frozenset(branch.buses[:2])].append(branch.name)
    jumps: dict[tuple[int, int], dict[str, float]] = defaultdict(dict)
    heads = []
    for pair in pairs:
        bus, crossed, above = pair.bus, None, None
        while above is None and (parent := network.buses[bus].parent) >= 0:
            crossed = (parent, bus) if frozenset((parent, bus)) in transformers else crossed
            bus, above = parent, at.get((parent, pair.nodes))
        if above is None:
            heads.append(pair)
        elif crossed and abs(jump := pair.error_pu - above.error_pu) > max(tolerance_pu, TAP_PU / 3):
            jumps[crossed].setdefault(phase_label(pair.nodes), jump)
    causes = []
    first = min(heads, key=lambda pair: network.buses[pair.bus].distance_km)
    head = max((pair for pair in heads if pair.bus == first.bus), key=lambda pair: abs(pair.error_pu))
    if abs(head.error_pu) > tolerance_pu and sum(abs(p.error_pu) > tolerance_pu for p in pairs) > 3:
        causes.append(
            f"The gap is already {head.error_pu:+.4f} pu at bus {head.name}, the matched bus nearest the "
            "source. Check the source's voltage and impedance, and any transformer above that bus."
        )
    largest = sorted(jumps, key=lambda ends: -max(map(abs, jumps[ends].values())))[:_SHOWN_STEPS]
    for ends in largest:
        before, after = (network.buses[bus] for bus in ends)
        regulator = abs(before.kv_ln / after.kv_ln - 1) < 0.05
        sizes = ", ".join(
            f"{jump:+.4f} pu on {phase}" + f" ({jump / TAP_PU:+.1f} taps)" * regulator
            for phase, jump in jumps[ends].items()
        )
        remedy = "Check its ratio, tap, impedance and connection."
        if regulator:
            remedy = (
                'Set the other tool\'s taps with --command, add --command "Set ControlMode=off", and check '
                "the regulator's impedance."
            )
        causes.append(
            f"The gap steps at the {'regulator' if regulator else 'transformer'} between {before.name} and "
            f"{after.name} ({some(transformers[frozenset(ends)])}): {sizes}. {remedy}"
        )
    return causes


def _drop(pairs: Sequence[Pair]) -> list[str]:
    solved, errors = np.array([(pair.opendss_pu, pair.error_pu) for pair in pairs]).T
    if len({p.bus for p in pairs}) < 5 or min(np.ptp(solved), np.ptp(errors)) < 1e-6:
        return []
    if abs(np.corrcoef(solved, errors)[0, 1]) < 0.95:
        return []
    ratio = 1 + np.polyfit(solved, errors, 1)[0]
    return [
        f"The gap grows with the voltage drop: the table's drops are {ratio:.2f} times OpenDSS's. Check the "
        "load level (--load), the load models, generation and the lines' lengths."
    ]


def _angles(pairs: Sequence[Pair]) -> list[str]:
    given = [pair for pair in pairs if math.isfinite(pair.error_deg)]
    shifts = defaultdict(list)
    for pair in given:
        turns = round(pair.error_deg / 30)
        if turns and abs(pair.error_deg - 30 * turns) < 8:
            shifts[180 if abs(turns) == 6 else 30 * turns].append(pair)
    if {120, -120} <= shifts.keys():
        crossed = shifts.pop(120) + shifts.pop(-120)
        return [f"At {_buses(crossed)} the angles are 120 degrees off both ways. Check the order of the phases."]
    causes = []
    for shift, _ in Counter({shift: len(group) for shift, group in shifts.items()}).most_common(2):
        where = "everywhere" if len(shifts[shift]) == len(given) else f"at {_buses(shifts[shift])}"
        reason = (
            "a delta-wye transformer's 30-degree shift that only one tool has, another reference angle, or "
            "line-to-line angles against line-to-neutral"
            if shift % 60
            else "another reference angle, winding connection or order of phases"
        )
        causes.append(f"The angles are shifted by about {shift:+d} degrees {where}: {reason}.")
    return causes
