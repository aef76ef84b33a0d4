"""The series elements of a loaded circuit, and the voltage zones that they join."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from dgsim.arrays import Bools, Ints
from dgsim.engine.loader import Dss, enabled, property_of
from dgsim.engine.network import ROOT3

_KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}


@dataclass(frozen=True)
class Element:
    """A series element: one whose loss OpenDSS counts."""

    name: str
    kind: str
    buses: tuple[int, ...]
    places: Ints  # (terminals, conductors): each conductor's place in the solution
    nodes: Ints  # and its node number
    phases: int
    normal_amps: float
    length_km: float
    is_open: bool
    winding_kv: tuple[float, ...]


@dataclass
class Zone:
    """Buses joined with no transformer between them."""

    head: int
    rating_kv: float  # of the source or winding that feeds it
    nominals_kv_ln: list[float]  # every rating that touches it, the feeding one first
    across: tuple[int, int] | None = None  # the places of a one-phase winding's ends, if both are phases
    solid: bool = True  # known to be grounded, without a test


@dataclass(frozen=True)
class Wiring:
    """How each bus is reached from a source. A bus that is not has zone -1."""

    elements: list[Element]
    sources: list[int]
    zones: list[Zone]
    zone: list[int]
    parent: list[int]
    distance_km: list[float]


def trace(dss: Dss, bus_index: dict[str, int]) -> Wiring:
    """Walk the circuit outwards from its sources."""
    elements = _series_elements(dss, bus_index)
    count = len(bus_index)
    wiring = Wiring(elements, [], [], [-1] * count, [-1] * count, [0.0] * count)
    for source in enabled(dss, "Vsource"):
        kv = float(property_of(dss, source, "basekv"))
        bus = bus_index[dss.CktElement.BusNames()[0].partition(".")[0].lower()]
        if wiring.zone[bus] < 0:
            wiring.sources.append(bus)
            wiring.zone[bus] = len(wiring.zones)
            wiring.zones.append(Zone(bus, kv, [kv / ROOT3 if dss.CktElement.NumPhases() > 1 else kv]))
    touching = defaultdict(list)
    for element in elements:
        if not element.is_open:
            for bus in set(element.buses):
                touching[bus].append(element)
    # A zone is filled before any transformer is crossed, so that a loop cannot split it in two.
    # A bond between neutrals may join two voltages, so it counts only for a bus that nothing else reaches.
    within, crossings = deque(wiring.sources), deque[tuple[int, int, Element]]()
    bonds = deque[tuple[int, int, Element]]()
    while within or crossings or bonds:
        if not within:
            start, bus, element = (crossings or bonds).popleft()
            if wiring.zone[bus] >= 0:
                continue
            wiring.zone[bus] = len(wiring.zones) if element.winding_kv else wiring.zone[start]
            wiring.parent[bus], wiring.distance_km[bus] = start, wiring.distance_km[start] + element.length_km
            if element.winding_kv:
                wiring.zones.append(_zone_fed_by(element, start, bus, wiring))
            within.append(bus)
        start = within.popleft()
        for element in touching[start]:
            for bus in element.buses:
                if wiring.zone[bus] >= 0:
                    continue
                if element.winding_kv:
                    crossings.append((start, bus, element))
                elif not ((element.nodes >= 1) & (element.nodes <= 3)).any(axis=1).all():
                    bonds.append((start, bus, element))
                else:
                    wiring.zone[bus], wiring.parent[bus] = wiring.zone[start], start
                    wiring.distance_km[bus] = wiring.distance_km[start] + element.length_km
                    within.append(bus)
    for element in elements:
        for bus, kv in zip(element.buses, element.winding_kv, strict=False):
            if wiring.zone[bus] >= 0:
                wiring.zones[wiring.zone[bus]].nominals_kv_ln += _readings(kv, element.phases)
    # A 433 V winding may feed a 400 V system, and only the loads say so.
    for load in dss.Loads:
        zone = wiring.zone[bus_index[dss.CktElement.BusNames()[0].partition(".")[0].lower()]]
        kv = load.kV() / (ROOT3 if load.Phases() > 1 or load.IsDelta() else 1)
        if zone >= 0 and kv > 0 and kv not in wiring.zones[zone].nominals_kv_ln:
            wiring.zones[zone].nominals_kv_ln.append(kv)
    return wiring


def _readings(kv: float, phases: int) -> list[float]:
    """A one-phase winding may lie phase to ground, phase to phase, or across a split phase."""
    return [kv / ROOT3] if phases > 1 else [kv, kv / ROOT3, kv / 2]


def _zone_fed_by(element: Element, start: int, bus: int, wiring: Wiring) -> Zone:
    winding = element.buses.index(bus)
    kv = element.winding_kv[winding]
    # A delta winding leaves its spare conductor on node 0 too, so three-phase zones are tested.
    one_phase_to_ground = element.phases == 1 and 0 in element.places[winding]
    upstream_grounded = wiring.zones[wiring.zone[start]].solid
    solid = one_phase_to_ground and (upstream_grounded or kv < 1)
    between_phases = element.phases == 1 and all(1 <= node <= 3 for node in element.nodes[winding, :2])
    across = (int(element.places[winding, 0]), int(element.places[winding, 1])) if between_phases else None
    return Zone(bus, kv, _readings(kv, element.phases), across, solid)


def conductor_groups(dss: Dss, wiring: Wiring, count: int) -> tuple[Ints, Bools]:
    """Number each place by the places that conductors join it to, and say whether a source is among those.

    A load can back-feed a place that no source does.
    """
    links: list[list[int]] = []
    for element in wiring.elements:
        places = element.places
        if not element.is_open:
            links += (
                [[int(places.max()), int(p)] for p in places.ravel()] if element.winding_kv else places[:2].T.tolist()
            )
    first, second = np.array([link for link in links if all(link)], dtype=np.int64).reshape(-1, 2).T
    labels = connected_components(coo_matrix((np.ones(len(first)), (first, second)), (count, count)), directed=False)[1]
    sources = []
    for source in enabled(dss, "Vsource"):
        dss.Circuit.SetActiveElement(source)
        sources += [place for place in dss.CktElement.NodeRef() if place]
    return labels.astype(np.int64), np.isin(labels, labels[sources])


def _series_elements(dss: Dss, bus_index: dict[str, int]) -> list[Element]:
    seasonal = rates_by_season(dss)
    active = dss.CktElement
    names = []
    more = dss.PDElements.First()
    while more:
        if not dss.PDElements.IsShunt():
            names.append(active.Name())
        more = dss.PDElements.Next()
    elements = []
    for name in names:
        kind, _, short = name.partition(".")
        kind = kind.lower()
        length_km = 0.0
        winding_kv: Sequence[float] = ()
        if kind == "line":
            dss.Lines.Name(short)
            length_km = 0.0 if dss.Lines.IsSwitch() else _length_km(dss)
        elif kind in ("transformer", "autotrans"):
            winding_kv = [float(kv) for kv in property_of(dss, name, "kvs").strip("[] ,").split(",")]
        dss.Circuit.SetActiveElement(name)
        terminals, phases = active.NumTerminals(), active.NumPhases()
        is_open = any(
            active.IsOpen(terminal, 0) and all(active.IsOpen(terminal, p + 1) for p in range(phases))
            for terminal in (1, 2)
        )
        elements.append(
            Element(
                name,
                kind,
                tuple(bus_index[bus.partition(".")[0].lower()] for bus in active.BusNames()),
                np.array(active.NodeRef(), dtype=np.int64).reshape(terminals, -1),
                np.array(active.NodeOrder(), dtype=np.int64).reshape(terminals, -1),
                phases,
                _lowest_rating(dss, name) if seasonal and kind == "line" else active.NormalAmps(),
                length_km,
                is_open,
                tuple(winding_kv),
            )
        )
    return elements


def rates_by_season(dss: Dss) -> bool:
    """Say whether the script has OpenDSS choose among each line's seasonal ratings."""
    dss.Text.Command("get seasonrating")
    return bool(dss.Text.Result().lower().startswith("y"))


def _lowest_rating(dss: Dss, line: str) -> float:
    ratings = [float(amps) for amps in property_of(dss, line, "ratings").strip("[] ").replace(",", " ").split()]
    return min(ratings) if len(ratings) > 1 else float(dss.CktElement.NormalAmps())


def _length_km(dss: Dss) -> float:
    """A length with no unit is in its line code's unit; failing that OpenDSS takes it as km."""
    length, units = dss.Lines.Length(), int(dss.Lines.Units())
    if not units and (code := dss.Lines.LineCode()):
        dss.LineCodes.Name(code)
        units = int(dss.LineCodes.Units())
    return float(length) * _KM_PER_UNIT.get(units, 1.0)
