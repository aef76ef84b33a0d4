"""Describing a solved circuit: its buses, what is watched, and what would mislead a study."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from dgsim.arrays import Complexes, Floats, Ints
from dgsim.engine.algebra import factorise
from dgsim.engine.controls import Controls
from dgsim.engine.loader import Dss, enabled, names_of
from dgsim.engine.network import ROOT3, Branch, Bus, Network
from dgsim.engine.wiring import Element, Wiring, Zone, conductor_groups, rates_by_season
from dgsim.inputs.dss.script import Script

_ENERGISED_PU = 0.35  # neutrals and dead conductors sit far below it, a working phase far above
BASE_MISMATCH = 1.065  # 13.2 kV equipment on a 12.47 kV system still passes
_UNGROUNDED_Z0_OVER_Z1 = 30
_DEFAULT_AMPS = 400.0
_COUNTED = (
    *("Line", "Transformer", "Load", "Capacitor", "RegControl", "CapControl", "Generator", "PVSystem"),
    *("Storage", "InvControl", "Fuse", "Recloser", "Relay"),
)


def some(names: Sequence[str], shown: int = 3) -> str:
    """List the first few names."""
    return ", ".join(names[:shown]) + (f" and {len(names) - shown:,} more" if len(names) > shown else "")


def system_admittance(dss: Dss) -> sp.csc_matrix[np.complex128]:
    """Return the engine's admittance matrix, without the row and column of ground."""
    # Only after a solve: asking for a matrix that is built but not yet factorised spoils the next solution.
    data, indices, pointers = dss.YMatrix.getYsparse(False)
    size = len(pointers) - 1
    matrix: sp.csc_matrix[np.complex128] = sp.csc_matrix((data, indices, pointers), shape=(size, size))
    return matrix


def assembled_admittance(dss: Dss) -> sp.csc_matrix[np.complex128]:
    """Return the same matrix, summed from its elements. That is slower, but needs no solve."""
    rows, columns, values = [], [], []
    for element in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(element)
        block = np.asarray(dss.CktElement.YPrim())
        if dss.CktElement.Enabled() and len(block) > 1:
            places = np.asarray(dss.CktElement.NodeRef())
            rows.append(np.tile(places, len(places)))
            columns.append(np.repeat(places, len(places)))
            values.append(block.view(np.complex128))
    size = dss.Circuit.NumNodes() + 1
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    matrix: sp.csc_matrix[np.complex128] = sp.csc_matrix(entries, shape=(size, size))[1:, 1:]
    return matrix


def survey(dss: Dss, script: Script, wiring: Wiring, volts: Complexes, controls: Controls) -> Network:
    """Describe the circuit from its solution as written."""
    warnings: list[str] = []
    buses = _buses(dss, wiring, volts, warnings)
    points = [(i, *point) for i, bus in enumerate(buses) for point in _points(bus, wiring, wiring.zone[i], volts)]
    point_ends = np.array([point[2] for point in points], dtype=np.int64).reshape(-1, 2)
    stated = _stated_ratings(script)
    branches = [
        Branch(
            e.name, e.buses, e.phases, e.normal_amps, _has_default_rating(dss, e, stated), tuple(e.nodes[0].tolist())
        )
        for e in wiring.elements
    ]
    rated = [
        i for i, e in enumerate(wiring.elements) if e.kind in ("line", "transformer", "autotrans") and e.normal_amps > 0
    ]
    load_kw, load_kvar, fixed_kw, unserved_kw, by_bus = _loads(dss, buses, warnings)
    dead = [bus.name for i, bus in enumerate(buses) if wiring.zone[i] < 0]
    if dead:
        warnings.append(
            f"{len(dead):,} dead (isolated) buses have no path to the source: {some(dead)}. They are left out "
            "of the limits and candidates. If they should be live, close or enable the element that feeds them."
        )
    if rates_by_season(dss):
        warnings.append(
            "The script sets SeasonRating, but a study has one rating for the year, so each line is held to the lowest "
            'of its seasons. To use normamps instead, add feeder.commands = ["Set SeasonRating=no"].'
        )
    return Network(
        name=dss.Circuit.Name(),
        buses=tuple(buses),
        sources=tuple(wiring.sources),
        branches=tuple(branches),
        rated=np.array(rated, dtype=np.int64),
        point_bus=np.array([point[0] for point in points], dtype=np.int64),
        point_phase=tuple(point[1] for point in points),
        point_ends=point_ends,
        point_base_v=np.array([point[3] for point in points]),
        drop_ends=_drop_ends(wiring, point_ends),
        volts=volts,
        load_kw=load_kw,
        load_kvar=load_kvar,
        fixed_load_kw=fixed_kw,
        unserved_kw=unserved_kw,
        bus_load_kw=by_bus[0],
        bus_load_kv=by_bus[1],
        counts={kind: count for kind in _COUNTED if (count := _count(dss, kind))},
        steps=controls.steps,
        remembers=controls.remembers,
        protection=controls.protection,
        reload_effort=controls.reload_effort * bool(controls.hidden),
        frequency_hz=dss.Solution.Frequency(),
        warnings=tuple(warnings),
    )


def _count(dss: Dss, kind: str) -> int:
    return len(names_of(dss, kind) if kind in ("Line", "Transformer", "Load") else enabled(dss, kind))


def _buses(dss: Dss, wiring: Wiring, volts: Complexes, warnings: list[str]) -> list[Bus]:
    names = list(dss.Circuit.AllBusNames())
    place_of = {node.lower(): place for place, node in enumerate(dss.Circuit.AllNodeNames())}
    order = _solution_places(dss, len(place_of))
    indexes: list[dict[int, int]] = [{} for _ in names]
    bus_index = {name: i for i, name in enumerate(names)}
    for node, position in place_of.items():
        name, _, number = node.rpartition(".")
        indexes[bus_index[name]][int(number)] = int(order[position])
    magnitude_kv = np.abs(volts) / 1000
    nominal = [_nominal_kv(zone, volts / 1000) for zone in wiring.zones]
    grounded = _grounded(dss, wiring, indexes, volts, nominal)
    fed = conductor_groups(dss, wiring, len(volts))[1]
    buses, rebased = [], []
    for i, name in enumerate(names):
        dss.Circuit.SetActiveBusi(i)
        kv_ln, zone = dss.Bus.kVBase(), wiring.zone[i]
        phases: tuple[int, ...] = ()
        derived = False
        if zone >= 0:
            live_kv = _ENERGISED_PU * nominal[zone]
            phases = tuple(n for n, p in sorted(indexes[i].items()) if fed[p] and magnitude_kv[p] > live_kv)
            if not grounded[zone] and len(phases) == 2 and all(fed[indexes[i].get(n, 0)] for n in (1, 2, 3)):
                phases = (1, 2, 3)  # one corner of a floating delta may sit near ground
            derived = bool(phases) and not _fits(kv_ln, wiring.zones[zone], nominal[zone])
            if derived:
                rebased.append(f"{name} ({nominal[zone] * ROOT3:.4g} kV, not {kv_ln * ROOT3:.4g})")
                kv_ln = nominal[zone]
        neutral = min((n for n in indexes[i] if n > 3 and n not in phases), default=0)
        x, y = (dss.Bus.X(), dss.Bus.Y()) if dss.Bus.Coorddefined() else (math.nan, math.nan)
        is_grounded = zone < 0 or grounded[zone]
        place = x, y, wiring.distance_km[i], wiring.parent[i]
        buses.append(Bus(name, kv_ln, indexes[i], phases, neutral, is_grounded, *place, derived))
    if rebased:
        warnings.append(
            f"{len(rebased):,} buses have a missing or wrong voltage base, so it was derived from the source and "
            f"transformers: {some(rebased)}. List every level in Set VoltageBases, then CalcVoltageBases, at "
            "the end of the script."
        )
    return buses


def _solution_places(dss: Dss, count: int) -> Ints:
    """Return the place in the solution of each node of AllNodeNames, whose order is another."""
    # Upper-casing is not reversible for every letter, so match nodes by the voltage vector itself.
    pointer = dss.dss_ffi.buffer(dss.YMatrix.VVector(), 16 * (count + 1))
    vector = np.frombuffer(pointer, dtype=np.complex128)
    kept = vector.copy()
    vector[:] = np.arange(count + 1)
    order = np.rint(dss.Circuit.AllBusVMag()).astype(np.int64)
    vector[:] = kept
    return np.asarray(order)


def _nominal_kv(zone: Zone, kv: Complexes) -> float:
    """Return a zone's voltage to neutral, from the rating of what feeds it and how that is connected."""
    if zone.across is None:
        return zone.nominals_kv_ln[0]
    ends = np.abs(kv[list(zone.across)])
    if zone.rating_kv < 1 and ends.min() < 0.1 * ends.max():  # a neutral that is numbered like a phase
        return zone.rating_kv
    split_phase = zone.rating_kv < 1 and abs(kv[zone.across[0]] - kv[zone.across[1]]) > 0.97 * ends.sum()
    return zone.rating_kv / (2 if split_phase else ROOT3)


def _fits(base_kv: float, zone: Zone, nominal_kv: float) -> bool:
    if not nominal_kv / 1.12 < base_kv < nominal_kv * 1.12:
        return False
    return any(1 / BASE_MISMATCH < base_kv / kv < BASE_MISMATCH for kv in zone.nominals_kv_ln)


def _grounded(
    dss: Dss, wiring: Wiring, indexes: list[dict[int, int]], volts: Complexes, nominal_kv: list[float]
) -> list[bool]:
    """Say of each zone whether its phases have a steady voltage to ground."""
    solve = None
    answers = []
    for zone, kv in zip(wiring.zones, nominal_kv, strict=True):
        places = np.array([p for n, p in indexes[zone.head].items() if n <= 3], dtype=np.int64)
        live = np.abs(volts[places])
        live = live[live > 1000 * _ENERGISED_PU * kv]
        high_leg = len(live) == 3 and live.max() > 1.5 * live.min()
        has_neutral = len(places) < len(indexes[zone.head]) and len(live) == len(places)
        if high_leg or has_neutral or zone.solid or len(places) < 2:
            answers.append(not high_leg)
            continue
        solve = solve or factorise(system_admittance(dss)).solve
        current = np.zeros((len(volts) - 1, 2), dtype=np.complex128)
        current[places - 1, 0] = 1
        current[places[:2] - 1, 1] = 1, -1
        common, differential = np.abs(solve(current)[places - 1]).max(axis=0)
        # The floor keeps a stiff source, whose Z1 is next to nothing, from looking ungrounded.
        floor_ohm = 0.01 * 3 * kv**2
        answers.append(bool(common < _UNGROUNDED_Z0_OVER_Z1 * max(differential, floor_ohm)))
    return answers


def _points(bus: Bus, wiring: Wiring, zone: int, volts: Complexes) -> Iterator[tuple[str, tuple[int, int], float]]:
    if bus.grounded or len(bus.phases) < 2:
        if bus.grounded:
            # A neutral that floats away from ground is the only reference that means anything.
            neutral = bus.index.get(bus.neutral, 0)
            reference = neutral if abs(volts[neutral]) > 150 * bus.kv_ln else 0
            yield from ((str(p), (bus.index[p], reference), 1000 * bus.kv_ln) for p in bus.phases)
        return
    phases = bus.phases[:3]
    for a, b in zip(phases, (*phases[1:], phases[0]) if len(phases) == 3 else phases[1:], strict=False):
        solved_kv = abs(volts[bus.index[a]] - volts[bus.index[b]]) / 1000
        base_kv = bus.kv_ln * ROOT3
        # Across a centre-tapped winding the base is twice the half's, not root 3 times.
        if bus.kv_ln < 0.6 and solved_kv > 1.07 * base_kv:
            options = [base_kv, *(2 * kv for kv in wiring.zones[zone].nominals_kv_ln)]
            base_kv = min(options, key=lambda kv: abs(kv - solved_kv))
        yield f"{a}.{b}", (bus.index[a], bus.index[b]), 1000 * base_kv


def _drop_ends(wiring: Wiring, point_ends: Ints) -> Ints:
    point_at = {int(place): point for point, place in enumerate(point_ends[:, 0])}
    pairs = [
        (point_at[a], point_at[b])
        for element in wiring.elements
        if element.kind == "line" and not element.is_open
        for a, b in element.places[:2, : element.phases].T.tolist()
        if a in point_at and b in point_at
    ]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def _stated_ratings(script: Script) -> set[str]:
    """Return the objects that a command rates at exactly the default, which is then no default."""
    stated = set()
    subject = ""
    for command in script.commands:
        lower = command.lower()
        if named := re.match(r"(?:(?:new|edit|batchedit)\s+(?:object\s*=\s*)?[\"']?)?(\w+\.[^\s\"'.=]*)", lower):
            subject = named[1]
        if "400" in lower and re.search(r"\bnorma\w*\s*=\s*400(?:\.0*)?(?![\d.])", lower):
            stated.add(subject)
    return stated


def _has_default_rating(dss: Dss, element: Element, stated: set[str]) -> bool:
    if element.kind != "line" or element.normal_amps != _DEFAULT_AMPS:
        return False
    dss.Lines.Name(element.name.partition(".")[2])
    if dss.Lines.Geometry() or dss.Lines.Spacing():
        return not any(name.startswith(("linegeometry.", "wiredata.", "cndata.", "tsdata.")) for name in stated)
    return not stated & {element.name.lower(), "line.", f"linecode.{dss.Lines.LineCode().lower()}"}


def _loads(dss: Dss, buses: list[Bus], warnings: list[str]) -> tuple[float, float, float, float, Floats]:
    live = {bus.index[phase] for bus in buses for phase in bus.phases}
    multiplier, year = dss.Solution.LoadMult(), dss.Solution.Year()
    growth = (1 + dss.Solution.PctGrowth() / 100) ** (year - 1) if year else 1
    bus_at = {place: i for i, bus in enumerate(buses) for place in bus.index.values()}
    by_bus = np.zeros((2, len(buses)))  # kW and kV
    total = 0j
    fixed_kw = unserved_kw = 0.0
    unserved = []
    for load in dss.Loads:
        is_fixed = load.Status() != 0
        power = complex(load.kW(), load.kvar()) * growth * (1 if is_fixed else multiplier)
        places = dss.CktElement.NodeRef().tolist()
        phases = places if load.IsDelta() and load.Phases() > 1 else places[: load.Phases()]
        served = 1.0 if load.Phases() == 1 and not live.isdisjoint(places) else np.mean([p in live for p in phases])
        if served < 1:
            unserved.append(f"Load.{load.Name()}")
            unserved_kw += power.real * (1 - served)
        total += power * float(served)
        at = bus_at.get(max(places), 0)
        by_bus[:, at] = by_bus[0, at] + abs(power.real) * served, max(by_bus[1, at], load.kV())
        fixed_kw += power.real * served * is_fixed
    if unserved:
        amount = f"{unserved_kw:,.1f}" if abs(unserved_kw) >= 1 else f"{unserved_kw:.2g}"
        warnings.append(
            f"{amount} kW of load is unserved, on dead nodes: {some(unserved)}. It causes no loss, so "
            "the loss reads low. Connect it, or correct its bus and phase."
        )
    return float(total.real), float(total.imag), float(fixed_kw), float(unserved_kw), by_bus
