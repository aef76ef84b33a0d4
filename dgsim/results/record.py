"""The parts that every result has: where it came from, and the feeder as tables."""

from __future__ import annotations

import contextlib
import math
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from dgsim.assess.case import Case
from dgsim.engine.network import ROOT3, Network
from dgsim.engine.snapshot import Snapshot
from dgsim.results.result import FORMAT
from dgsim.version import __version__

# Every package that can change a result: by solving, searching, or reading an input.
PACKAGES = (
    *("opendssdirect.py", "dss-python", "dss-python-backend", "numpy", "scipy", "clarabel", "daqp", "optuna"),
    *("pandas", "pvlib", "openpyxl", "pydantic", "tzdata"),
)


def plain(value: Any) -> Any:
    """Return a value as JSON holds it: lists and plain numbers, with None for NaN."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def _libraries() -> dict[str, str]:
    found = {}
    for name in PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):  # tzdata is needed on Windows alone
            found[name] = metadata.version(name)
    return found


def versions(engine: str) -> dict[str, str]:
    """Return the versions behind a result."""
    return {"dgsim": __version__, "engine": engine, "python": platform.python_version(), **_libraries()}


def identity(case: Case, job: str) -> dict[str, Any]:
    """Return what a result depends on."""
    study = case.study.model_dump(mode="json", exclude_none=True)
    study["limits"]["allowance_pu"] = case.leeway.allowance_pu  # its default depends on the feeder
    return {
        "format": FORMAT,
        "job": job,
        "study": study,
        **({"upgrades": [upgrade.name for upgrade in case.upgrades]} if case.upgrades else {}),
        "inputs": case.script.hashes | case.sources.hashes,
        "versions": versions(case.solver.loaded.engine),
    }


def feeder_summary(network: Network) -> dict[str, Any]:
    """Return the feeder's size."""
    return {
        "name": network.name,
        "buses": len(network.buses),
        "nodes": network.nodes,
        "load_kw": network.load_kw,
    }


def bus_table(network: Network) -> pd.DataFrame:
    """Return the buses, with what a map needs. `parent` is the next bus towards the source."""
    buses = network.buses
    return pd.DataFrame(
        {
            "bus": [bus.name for bus in buses],
            "parent": [buses[bus.parent].name if bus.parent >= 0 else "" for bus in buses],
            "phases": [len(bus.phases) for bus in buses],
            "kv": [bus.kv_ln * ROOT3 for bus in buses],
            "distance_km": [bus.distance_km for bus in buses],
            "x": [bus.x for bus in buses],
            "y": [bus.y for bus in buses],
        }
    )


def voltage_table(network: Network, solved: Snapshot | None) -> pd.DataFrame:
    """Return each watched voltage, in the long layout that `compare` reads."""
    ends = network.point_ends
    across = np.full(len(ends), np.nan) if solved is None else solved.volts[ends[:, 0]] - solved.volts[ends[:, 1]]
    return pd.DataFrame(
        {
            "bus": [network.buses[bus].name for bus in network.point_bus],
            "phase": [phase_letters(phase) for phase in network.point_phase],
            "vm_pu": np.abs(across) / network.point_base_v,
            "va_deg": np.degrees(np.angle(across)),
        }
    )


def phase_letters(nodes: str) -> str:
    """Turn "2" into "B", and "1.2" into "AB"."""
    return "".join("ABC"[int(node) - 1] if 1 <= int(node) <= 3 else node for node in nodes.split("."))


def flow_table(network: Network, solved: Snapshot | None) -> pd.DataFrame:
    """Return the flow into the first terminal of each branch, phase by phase."""
    rows = []
    for i, branch in enumerate(network.branches if solved is not None else ()):
        assert solved is not None
        ends = [network.buses[bus].name for bus in branch.buses[:2]]
        for phase in range(branch.phases):
            amps, power = float(abs(solved.currents[i][0, phase])), solved.powers[i][0, phase]
            loading = amps / branch.normal_amps if branch.normal_amps > 0 else math.nan
            letter = phase_letters(str(solved.nodes[i][0][phase]))
            rows.append((branch.name, *ends, letter, amps, power.real, power.imag, loading))
    columns = ["element", "from_bus", "to_bus", "phase", "amps", "kw", "kvar", "loading"]
    return pd.DataFrame(rows, columns=columns)
