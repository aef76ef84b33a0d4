"""Pairing another tool's branch flows with the solved ones."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from dgsim.comparison.flows import QUANTITIES, Flow
from dgsim.comparison.voltage_headers import phase_label
from dgsim.engine.network import Network
from dgsim.engine.snapshot import Snapshot
from dgsim.schema import FlowGaps

_COLUMNS = ["element", "phase", "quantity", "opendss", "other", "error"]
_UNITS = {"amps": "A", "kw": "kW", "kvar": "kvar"}
# OpenDSS exports these along with the branches.
_NOT_BRANCHES = ("vsource", "isource", "load", "generator", "pvsystem", "storage", "capacitor", "fault")
NOTABLE = 0.01  # of the largest flow, or of the loss

Terminal = tuple[int, int]  # a branch, and one of its terminals from 0


def compare_flows(flows: Sequence[Flow], network: Network, solved: Snapshot) -> tuple[FlowGaps, pd.DataFrame]:
    """Return the summary of the gaps, and a row per matched current or power."""
    by_name, by_ends = defaultdict(list), defaultdict(list)
    for i, branch in enumerate(network.branches):
        for name in (branch.name.lower(), branch.name.lower().partition(".")[2]):
            by_name[name].append(i)
        first, second = (network.buses[bus].name for bus in branch.buses[:2])
        by_ends[first, second].append((i, 0))
        by_ends[second, first].append((i, 1))

    def terminals(flow: Flow) -> list[Terminal]:
        named, between = by_name.get(flow.element, []), by_ends.get(flow.ends, [])
        if all(flow.ends):
            # Without a name, the units of a bank and parallel lines count together.
            return [t for t in between if t[0] in named][:1] if named else between
        if len(named) != 1 or flow.terminal > len(network.branches[named[0]].buses):
            return []
        ends = [network.buses[bus].name for bus in network.branches[named[0]].buses]
        if flow.ends[0]:
            return [(named[0], ends.index(flow.ends[0]))] if flow.ends[0] in ends else []
        return [(named[0], max(flow.terminal - 1, 0))]

    rows, unmatched = [], []
    for flow in flows:
        found = terminals(flow)
        phase, value = _solved(flow, found, solved)
        if math.isfinite(value):
            name = " + ".join(network.branches[i].name for i, _ in found)
            name += f" (terminal {found[0][1] + 1})" if found[0][1] else ""
            rows.append((name, phase, flow.quantity, value, flow.value, flow.value - value))
        elif flow.value and flow.element.partition(".")[0] not in _NOT_BRANCHES:
            unmatched.append((flow.element or "-".join(flow.ends)) + f".{phase}" * bool(flow.nodes))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    return _summary(rows, list(dict.fromkeys(unmatched))), table


def _solved(flow: Flow, terminals: list[Terminal], solved: Snapshot) -> tuple[str, float]:
    """Return the phase's label and OpenDSS's value, which is NaN if the branch has no such phase."""
    phase = phase_label(flow.nodes) or "total"
    amps: dict[int, complex] = defaultdict(complex)
    power = 0j
    for branch, terminal in terminals:
        for conductor, node in enumerate(solved.nodes[branch][terminal]):
            if flow.conductor == conductor + 1:
                phase = phase_label((node,))
            if flow.conductor in (0, conductor + 1) and flow.nodes in ((), (node,)):
                amps[node] += solved.currents[branch][terminal, conductor]
                power += solved.powers[branch][terminal, conductor]
    if not amps:
        return phase, math.nan
    return phase, {"amps": max(map(abs, amps.values())), "kw": power.real, "kvar": power.imag}[flow.quantity]


def _summary(rows: list[tuple[str, str, str, float, float, float]], unmatched: list[str]) -> FlowGaps:
    summary: dict[str, Any] = {"matched": len(rows), "unmatched": unmatched, "agrees": bool(rows)}
    parts = []
    largest_power = max((abs(row[3]) for row in rows if row[2] != "amps"), default=0)
    for quantity in QUANTITIES:
        own = [row for row in rows if row[2] == quantity]
        if own:
            element, phase, *_, error = max(own, key=lambda row: abs(row[5]))
            summary[f"max_error_{quantity}"] = abs(error)
            summary[f"worst_{quantity}"] = f"{element}, {phase}"
            scale = np.max([row[3] for row in own]) if quantity == "amps" else largest_power
            summary["agrees"] &= bool(abs(error) <= NOTABLE * scale)
            parts.append(f"{abs(error):,.2f} {_UNITS[quantity]} ({element}, {phase})")
    text = f"{len(rows):,} flows matched, and the largest gaps are {', '.join(parts)}" if rows else "No flow matched"
    summary["text"] = text + (f"; {len(unmatched):,} matched no branch." if unmatched else ".")
    return cast(FlowGaps, summary)  # its keys are made from the quantities' names
