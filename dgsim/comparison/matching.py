"""Pairing another tool's voltages with the model's, both in per unit of the model's base."""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Complexes
from dgsim.comparison.mapping import TableMapping
from dgsim.comparison.voltage_headers import UNITS, Basis, Nodes, Unit, phase_label
from dgsim.comparison.voltages import Entry, Value, Voltages
from dgsim.engine.network import ROOT3, Bus, Network
from dgsim.engine.survey import some
from dgsim.errors import InputError

_DEAD_PU = 0.35
_FITS = 0.08  # under half the step from percent to a 120 V base, so the two never both fit
_SAME_PU = 3e-4  # the most that two records of one voltage may differ, beyond their rounding


@dataclass(frozen=True)
class Pair:
    """One voltage in both tools."""

    bus: int
    name: str
    nodes: Nodes
    opendss_pu: float
    other_pu: float
    opendss_deg: float
    other_deg: float
    rounding_pu: float

    @property
    def error_pu(self) -> float:
        """The other tool's magnitude less OpenDSS's."""
        return self.other_pu - self.opendss_pu

    @property
    def error_deg(self) -> float:
        """The other tool's angle less OpenDSS's, from -180 to 180."""
        return (self.other_deg - self.opendss_deg + 180) % 360 - 180


@dataclass
class Matching:
    """The pairs, what is left over on either side, and how the table was taken."""

    pairs: list[Pair] = field(default_factory=list)
    unmatched: list[str] = field(default_factory=list)
    unmatched_model: list[str] = field(default_factory=list)
    unknown_buses: list[str] = field(default_factory=list)
    dead_in_table: list[str] = field(default_factory=list)  # but energised in the model
    dead_in_model: list[str] = field(default_factory=list)  # but live in the table
    units: str = ""
    better_unit: Unit | None = None  # fits the model, where the table's stated unit does not
    whole_bus: bool = False  # the table gives one value for all of a bus's phases
    assumptions: list[str] = field(default_factory=list)


class _Placed(NamedTuple):
    entry: Entry
    bus: int
    nodes: Nodes
    solved: complex  # in per unit of base_v
    base_v: float
    table_base_v: float  # what the entry's volts are over: base_v, unless it stands for every phase


def match(table: Voltages, mapping: TableMapping, network: Network, volts: Complexes) -> Matching:
    """Pair each of the table's voltages with the solved one of the same bus and phase."""
    return _Matcher(table, mapping, network, volts).run()


def per_unit(unit: Unit, base_v: float) -> float:
    """Return what 1 of a unit is in per unit."""
    return {"pu": 1, "percent": 0.01, "120V": 1 / 120, "V": 1 / base_v, "kV": 1000 / base_v}[unit]


def _name(bus: str, nodes: Nodes) -> str:
    return f"{bus}.{phase_label(nodes)}" if nodes else bus


class _Matcher:
    def __init__(self, table: Voltages, mapping: TableMapping, network: Network, volts: Complexes) -> None:
        self.table, self.mapping, self.network, self.volts = table, mapping, network, volts
        self.found = Matching()
        self.watched: dict[int, dict[Nodes, float]] = defaultdict(dict)
        for bus, phase, base_v in zip(network.point_bus, network.point_phase, network.point_base_v, strict=True):
            self.watched[int(bus)][tuple(map(int, phase.split(".")))] = float(base_v)
        self.rebased: list[str] = []
        self.at_odds: list[str] = []
        self.folders: dict[str, set[str]] = defaultdict(set)
        for entry in table.entries:
            if entry.values:
                self.folders[entry.name.lower()].add(entry.folder)

    def run(self) -> Matching:
        placed = [place for entry in self.table.entries for place in self._place(entry)]
        placed, unit = self._settle_units(placed)
        groups: dict[tuple[int, Nodes], list[_Placed]] = defaultdict(list)
        for place in placed:
            groups[place.bus, place.nodes].append(place)
        found = self.found
        found.pairs = [self._one_of(group, unit) for group in groups.values()]
        found.unmatched = list(dict.fromkeys(found.unmatched))
        found.unknown_buses = list(dict.fromkeys(found.unknown_buses))
        found.unmatched_model = self._lacking()
        paired = {_name(pair.name, pair.nodes) for pair in found.pairs}
        found.dead_in_table = [name for name in dict.fromkeys(found.dead_in_table) if name not in paired]
        self._state_assumptions(placed)
        return found

    def _bus_name(self, entry: Entry) -> str:
        name = self.mapping.bus(entry.name, entry.folder)
        inside = f"{entry.folder}_{entry.name}".lower()
        # Converters make a name unique by putting its folder in front.
        if entry.folder and name == entry.name.lower() and inside in self.network.bus_index:
            return inside
        return name

    def _place(self, entry: Entry) -> list[_Placed]:
        name, found = self._bus_name(entry), self.found
        if not name:
            return []
        number = self.network.bus_index.get(name)
        nodes = entry.nodes
        if entry.basis == "ll" and len(nodes) == 1 and nodes[0] <= 3:
            nodes = (nodes[0], nodes[0] % 3 + 1)
        if number is None:
            if entry.values:
                repeats = len(self.folders[entry.name.lower()]) > 1
                found.unmatched.append(_name(f"{entry.folder.lower()}/{name}" if repeats else name, nodes))
                found.unknown_buses.append(name)
            return []
        bus = self.network.buses[number]
        targets = [nodes] if nodes else list(self.watched[number])
        if not targets or not set(nodes) <= set(bus.phases):
            if entry.values and not self._idle(entry, bus):
                found.unmatched.append(_name(name, nodes))
                found.dead_in_model += [_name(name, nodes)] * (set(nodes) <= set(bus.index))
            return []
        if not entry.values:
            found.dead_in_table += [_name(name, target) for target in targets]
            return []
        placed = []
        for target in targets:
            across = self.volts[bus.index[target[0]]] - sum(self.volts[bus.index[n]] for n in target[1:])
            base_v = self._base_v(number, target)
            table_base_v = base_v if nodes else 1000 * bus.kv_ln * (ROOT3 if entry.basis == "ll" else 1)
            placed.append(_Placed(entry, number, target, complex(across) / base_v, base_v, table_base_v))
        return placed

    def _idle(self, entry: Entry, bus: Bus) -> bool:
        """Whether the entry is a neutral or a dead conductor, as it is in the model."""
        if not set(entry.nodes) <= set(bus.index):
            return False
        base_v = 1000 * bus.kv_ln or 120.0
        return min(v.number * per_unit(v.unit or "pu", base_v) for v in entry.values) < _DEAD_PU

    def _base_v(self, number: int, nodes: Nodes) -> float:
        bus, watched = self.network.buses[number], self.watched[number]
        if len(nodes) == 1:
            return 1000 * bus.kv_ln
        first, second = (self.network.volts[bus.index[node]] for node in nodes)
        split_phase = abs(first - second) > 0.95 * (abs(first) + abs(second))
        usual = 1000 * bus.kv_ln * (2 if split_phase else ROOT3)
        return watched.get(nodes) or watched.get(nodes[::-1]) or usual

    def _settle_units(self, placed: list[_Placed]) -> tuple[list[_Placed], Unit]:
        """Return the unit of values whose header has none, and set the basis of volts with no phase."""
        if not placed:
            return placed, "pu"
        stated = list(dict.fromkeys(v.unit for place in placed for v in place.entry.values if v.unit))
        bare = [place for place in placed if place.entry.values[0].unit is None]
        sample = bare or [place for place in placed if place.entry.values[0].unit == stated[0]]
        open_basis = all(not place.entry.nodes and place.entry.basis is None for place in placed)
        fits = _fitting(sample, open_basis)
        unit: Unit = "pu"
        if bare:
            unit = self._only_fit(bare, fits)
            stated.append(unit)
        elif fits and stated[0] not in (fit for fit, _ in fits):
            self.found.better_unit = fits[0][0]
        self.found.units = " and ".join(UNITS[name] for name in dict.fromkeys(stated))
        if open_basis and (absolute := [name for name in stated if name in ("V", "kV")]):
            last = [place for place in placed if place.entry.values[-1].unit in (absolute[0], None)]
            basis = "ll" if (absolute[0], "ll") in fits + _fitting(last, True, -1) else "ln"
            self.found.assumptions.append(
                f"The table does not say, and its voltages were taken as line-to-"
                f"{'line' if basis == 'll' else 'neutral'} from their size. Set --basis if they are not."
            )
            if basis == "ll":
                placed = [place._replace(table_base_v=place.table_base_v * ROOT3) for place in placed]
        return placed, unit

    def _only_fit(self, bare: list[_Placed], fits: list[tuple[Unit, Basis]]) -> Unit:
        units = list(dict.fromkeys(unit for unit, _ in fits))
        if len(units) != 1:
            entry = bare[0].entry
            verdict = f"could be in {' or '.join(UNITS[u] for u in units)}" if units else "fit no unit"
            root3 = not units and _fitting([p._replace(solved=p.solved * ROOT3) for p in bare], False)
            raise InputError(
                f"{self.table.path}: the header gives no unit, and the voltages {verdict} (line "
                f"{entry.line}: {entry.values[0].number:g} at bus {entry.name}, whose base is "
                f"{bare[0].base_v:,.0f} V). Give --unit, one of {', '.join(UNITS)}."
                + (" They look root 3 too high: if they are line-to-line, give --basis ll." if root3 else "")
            )
        self.found.assumptions.append(
            f"The header gives no unit, and the voltages were taken as {UNITS[units[0]]} from their size. "
            "Set --unit if they are not."
        )
        return units[0]

    def _base_ratio(self, place: _Placed) -> float:
        """Return the table's own voltage base over the model's."""
        bus, nominal = self.network.buses[place.bus], place.entry.nominal_kv
        if not nominal > 0:
            return 1.0
        readings = {"ll": [ROOT3], "ln": [1.0], None: [ROOT3, 1.0]}[self.table.nominal_basis]
        ratio = min((nominal / r / bus.kv_ln for r in readings), key=lambda r: abs(math.log(r)))
        split_phase = len(bus.phases) < 3 and abs(nominal / 2 / bus.kv_ln - 1) < 0.01
        shown = len(f"{nominal:g}".partition(".")[2])
        rounded = abs(ratio - 1) < min(0.5 / 10**shown / nominal, 0.01) + 1e-9
        return 1.0 if split_phase or rounded or abs(ratio - 1) < 1e-4 else ratio

    def _pair(self, place: _Placed, unit: Unit) -> Pair:
        entry, name, ratio = place.entry, self.network.buses[place.bus].name, self._base_ratio(place)

        def converted(value: Value) -> tuple[float, float]:
            own = value.unit or unit
            factor = per_unit(own, place.table_base_v) * (1 if own in ("V", "kV") else ratio)
            return value.number * factor, value.rounding * factor

        # With no base of its own, OpenDSS writes volts in its pu column.
        values = [v for v in entry.values if v.unit != "pu" or entry.nominal_kv != 0] or entry.values
        if ratio != 1 and any((value.unit or unit) not in ("V", "kV") for value in values):
            self.rebased.append(f"{name} ({entry.nominal_kv:g} kV)")
        readings = [converted(value) for value in values]
        relative = [converted(value) for value in values if value.unit not in ("V", "kV")]
        if relative and entry.basis is None:
            # Beside per unit, a column of kV is often the nominal voltage, or the same one line to line.
            (size, slack), *_ = relative
            echoes = (1, ROOT3, size * ROOT3, size / ROOT3)
            readings = [r for r in readings if r in relative or min(abs(r[0] - e) for e in echoes) > r[1] + 2 * slack]
        other, rounding = min(readings, key=lambda reading: reading[1])
        if odd := [r for r in readings if abs(r[0] - other) > _SAME_PU + rounding + r[1]]:
            self.at_odds.append(_name(name, place.nodes))
            other, rounding = max([(other, rounding), *odd], key=lambda r: abs(r[0] - abs(place.solved)))
        # A bus's one angle is phase A's.
        degrees = entry.degrees if entry.nodes or place.nodes == (1,) else math.nan
        solved_deg = math.degrees(cmath.phase(place.solved))
        return Pair(place.bus, name, place.nodes, abs(place.solved), other, solved_deg, degrees, rounding)

    def _one_of(self, group: list[_Placed], unit: Unit) -> Pair:
        """Return the pair of a node that the table may list more than once."""
        if len({place.entry.folder for place in group}) > 1:
            level = [place for place in group if abs(self._base_ratio(place) - 1) < 0.15] or group
            self.found.unmatched += [
                _name(f"{p.entry.folder}/{p.entry.name}".lower(), p.nodes) for p in group if p not in level
            ]
            group = level
        pairs = [self._pair(place, unit) for place in group]
        for place, pair in zip(group, pairs, strict=True):
            if abs(pair.other_pu - pairs[0].other_pu) > _SAME_PU:
                first, second = group[0].entry, place.entry
                remedy = "Keep one solved case in the table, with one row for each."
                if first.folder != second.folder:
                    remedy = (
                        f'They are in the folders "{first.folder}" and "{second.folder}". Choose one with '
                        f'--folder, or write "{second.folder}/{second.name}" = "its bus in the model" under '
                        "[buses] in a file given with --mapping."
                    )
                raise InputError(
                    f"{self.table.path}, lines {first.line} and {second.line}: bus {second.name}, phase "
                    f"{phase_label(pair.nodes)}, is listed twice with different voltages. {remedy}"
                )
        return max(pairs, key=lambda pair: abs(pair.error_pu))

    def _lacking(self) -> list[str]:
        given: dict[int, set[frozenset[int]]] = defaultdict(set)
        for pair in self.found.pairs:
            given[pair.bus].add(frozenset(pair.nodes))
        # A table may give line-to-line where the model watches line-to-ground, or the reverse.
        return [
            _name(self.network.buses[bus].name, nodes)
            for bus, points in self.watched.items()
            for nodes in points
            if frozenset(nodes) not in given[bus]
            and not set(nodes) <= {node for other in given[bus] if len(other) != len(nodes) for node in other}
        ]

    def _state_assumptions(self, placed: list[_Placed]) -> None:
        found, notes = self.found, self.found.assumptions
        found.whole_bus = any(not place.entry.nodes for place in placed)
        if found.whole_bus:
            notes.append("The table gives one voltage for a bus, so it is compared with each of its phases.")
        if any(len(place.entry.nodes) == 1 and len(place.nodes) == 2 for place in placed):
            notes.append("The line-to-line voltages are labelled A, B and C, and were taken as AB, BC and CA.")
        if self.mapping.scale != 1:
            notes.append(f"The table's magnitudes were multiplied by the mapping's scale, {self.mapping.scale:g}.")
        if rebased := list(dict.fromkeys(self.rebased)):
            notes.append(
                f"The table's nominal voltage is not the model's base at {some(rebased)}. Its per-unit "
                "values there were converted to the model's base; check which base is meant."
            )
        if self.at_odds:
            notes.append(
                f"The table gives some voltages in two units that disagree: {some(self.at_odds)}. The one "
                "further from OpenDSS was used. Check the table's voltage bases, or choose a column with "
                "--unit."
            )
        lifted = [p.name for p in found.pairs if len(p.nodes) == 1 and self.network.buses[p.bus].neutral]
        if lifted:
            notes.append(
                f"Voltages are taken to ground, not to the neutral conductor, at {some(list(dict.fromkeys(lifted)))}."
            )


def _fitting(placed: Sequence[_Placed], open_basis: bool, which: int = 0) -> list[tuple[Unit, Basis]]:
    """Return each unit, with its basis, in which most of the values lie near the solved ones."""
    numbers = np.array([place.entry.values[which].number for place in placed])
    solved = np.array([abs(place.solved) for place in placed])
    options: list[tuple[Unit, Basis]] = [(unit, "ln") for unit in UNITS]
    options += [("V", "ll"), ("kV", "ll")] if open_basis else []
    fits: dict[tuple[Unit, Basis], float] = {}
    for unit, basis in options if placed else ():
        factors = np.array([per_unit(unit, p.table_base_v * (ROOT3 if basis == "ll" else 1)) for p in placed])
        near = np.abs(numbers * factors - solved) < _FITS * solved
        if near.mean() > 0.5:
            fits[unit, basis] = float(near.mean())
    # On a feeder that is mostly 120 V secondaries, only its primary tells volts from a 120 V base.
    return [option for option, share in fits.items() if share == max(fits.values())]
