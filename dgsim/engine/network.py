"""What a feeder is made of, as plain values, and how a generator fits on one of its buses."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Bools, Complexes, Floats, Ints
from dgsim.errors import InputError, suggest

ROOT3 = math.sqrt(3)
# On IEEE 123, with its many short laterals, the share is under a tenth.
_ONE_PHASE_SHARE = 1 / 3


@dataclass(frozen=True)
class Bus:
    """One bus. Nodes are numbered as in the script; `index` gives each one's place in the solution."""

    name: str
    kv_ln: float
    index: dict[int, int]
    phases: tuple[int, ...]  # the energised phase nodes; none on a dead bus
    neutral: int  # an explicit neutral node, or 0 for ground
    grounded: bool
    x: float  # NaN without coordinates
    y: float
    distance_km: float
    parent: int  # the next bus towards the source, or -1
    derived: bool  # the script gave no usable kv_ln


@dataclass(frozen=True)
class Branch:
    """A line, transformer or other series element."""

    name: str
    buses: tuple[int, ...]
    phases: int
    normal_amps: float
    default_rating: bool
    nodes: tuple[int, ...]  # of its first bus, which it is on


@dataclass(frozen=True)
class Connection:
    """How a generator is wired to a bus."""

    label: str  # the bus as a plan names it
    bus: str
    nodes: tuple[int, ...]
    phases: int
    delta: bool
    kv: float
    pairs: tuple[tuple[int, int], ...]  # places in the solution of each phase's two ends
    order: tuple[int, ...] = field(default=(), compare=False)  # the bus's nodes, as the model first names them

    @property
    def phase_volts(self) -> float:
        """The rated voltage across each of its phases."""
        return 1000 * self.kv / (ROOT3 if self.phases > 1 and not self.delta else 1)

    def terminal(self) -> str:
        """Return the bus with its nodes, as OpenDSS writes them."""
        return ".".join([self.bus, *map(str, self.nodes)])


class Solutions(NamedTuple):
    """One solution, or a stack of them. Nodes, points and branches lie along the last axis."""

    volts: Complexes  # by place in the solution
    pu: Floats  # at the network's points
    loading: Floats  # of the network's rated branches


@dataclass(frozen=True)
class Network:
    """A loaded feeder. In a solution, place 0 is ground and each node has a place after it.

    Voltage is watched at points: phase to ground, or phase to phase where the system has no ground.
    """

    name: str
    buses: tuple[Bus, ...]
    sources: tuple[int, ...]
    branches: tuple[Branch, ...]
    rated: Ints  # the branches whose loading is watched
    point_bus: Ints
    point_phase: tuple[str, ...]  # "2", or "1.2" between phases
    point_ends: Ints  # (points, 2)
    point_base_v: Floats
    drop_ends: Ints  # (line phases, 2): the points at the two ends of each
    volts: Complexes  # the model as written, solved
    load_kw: float  # served, at nominal voltage, with the script's own LoadMult
    load_kvar: float
    fixed_load_kw: float  # the part that no multiplier moves
    unserved_kw: float  # on dead nodes
    bus_load_kw: Floats  # by bus, with negative loads counted by their size
    bus_load_kv: Floats  # by bus: the highest rating among its loads, or 0
    counts: dict[str, int]
    steps: bool  # regulators or switched capacitors move the voltage in steps
    remembers: bool  # some control carries its state from one hour to the next
    protection: tuple[str, ...]  # the fuses, reclosers, relays and switches that can act in a solution
    reload_effort: int  # what each state costs beyond its power flow, where the model must be loaded again
    frequency_hz: float
    warnings: tuple[str, ...]

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.volts) - 1

    @property
    def points(self) -> int:
        """The number of watched voltages."""
        return len(self.point_bus)

    @property
    def gross_load_kw(self) -> float:
        """The load with negative loads counted by their size, which an exporting network does not cancel."""
        return float(self.bus_load_kw.sum())

    @cached_property
    def bus_index(self) -> dict[str, int]:
        """Each bus's place in `buses`, by name."""
        return {bus.name: i for i, bus in enumerate(self.buses)}

    def voltages_pu(self, volts: Complexes) -> Floats:
        """Return the voltage at each point, for one solution or a stack of them."""
        across = volts[..., self.point_ends[:, 0]]
        if self._between_phases.any():
            across = across - volts[..., self.point_ends[:, 1]]
        magnitude: Floats = np.abs(across)
        return magnitude / self.point_base_v

    @cached_property
    def _between_phases(self) -> Bools:
        return self.point_ends[:, 1] != 0  # type: ignore[no-any-return]

    def point_name(self, point: int) -> str:
        """Return a point's bus and nodes, such as "18.3"."""
        return f"{self.buses[self.point_bus[point]].name}.{self.point_phase[point]}"

    def default_candidates(self) -> list[str]:
        """Return the energised buses of the main level but the source: three-phase ones, unless its streets are not."""
        live = [b for i, b in enumerate(self.buses) if len(b.phases) > (not b.grounded) and i not in self.sources]
        primary = [b for b in live if 1 < b.kv_ln * ROOT3 < 50]
        low = [b for b in live if b.kv_ln * ROOT3 <= 1]
        # A low-voltage network behind a stub of medium voltage has no other primary.
        if len(primary) <= 2 and len(low) > len(primary) and self._streets_are_one_phase(low):
            return [b.name for b in low]
        if self._streets_are_one_phase(primary):
            return [b.name for b in primary]
        three, primary_three, low_three = ([b.name for b in of if len(b.phases) >= 3] for of in (live, primary, low))
        if len(primary_three) <= 2 and len(low_three) > 3 * len(primary_three):
            return low_three
        return primary_three or three or [b.name for b in primary or live]

    def _streets_are_one_phase(self, level: list[Bus]) -> bool:
        """Say whether much of the load's way through a level, in kW x km, is on fewer than three phases."""
        children: dict[int, list[int]] = {}
        for i, bus in enumerate(self.buses):
            children.setdefault(bus.parent, []).append(i)
        outwards = list(self.sources)
        for i in outwards:
            outwards += children.get(i, [])
        beyond_kw = self.bus_load_kw.copy()
        for i in reversed(outwards[len(self.sources) :]):
            beyond_kw[self.buses[i].parent] += beyond_kw[i]
        carried = [
            (beyond_kw[self.bus_index[bus.name]] * (bus.distance_km - self.buses[bus.parent].distance_km), bus)
            for bus in level
        ]
        few_phases = sum(kw_km for kw_km, bus in carried if len(bus.phases) < 3)
        return bool(few_phases > _ONE_PHASE_SHARE * sum(kw_km for kw_km, _ in carried))

    def connect(self, label: str) -> Connection:
        """Fit a generator to a bus, or to the phases that the label names, as in "14.2"."""
        name, *named = label.strip().lower().split(".")
        if name not in self.bus_index:
            same_number = [b for b in self.bus_index if b.lstrip("0") == name.lstrip("0")]
            hint = suggest(same_number[0] if same_number else name, self.bus_index)
            raise InputError(f'bus "{label}" is not in the model.{hint or " Check its spelling."}')
        bus = self.buses[self.bus_index[name]]
        if not bus.phases:
            raise InputError(f'bus "{name}" is not energised. Choose another, or close the switch to it.')
        wanted = [part for part in named if part not in ("0", str(bus.neutral))]
        if len(set(wanted)) < len(wanted) or not set(wanted) <= set(map(str, bus.phases)):
            raise InputError(
                f'"{label}" names a phase that bus "{name}" does not have. Its energised phases are '
                f"{', '.join(map(str, bus.phases))}."
            )
        phases = tuple(sorted(map(int, wanted))) or bus.phases[:3]
        label = ".".join([name, *map(str, phases)]) if wanted and phases != bus.phases else name
        if len(phases) == 2 and wanted:
            label = ".".join([name, *map(str, phases)])
        places = [bus.index[phase] for phase in phases]
        if len(phases) == 1 and not bus.grounded:
            raise InputError(
                f'"{label}" is on a system with no ground, where a one-phase unit goes between two '
                f'phases. Name both, as in "{name}.1.2".'
            )
        if len(phases) == 2:
            ends = np.abs(self.volts[places]).mean()
            ratio = abs(self.volts[places[0]] - self.volts[places[1]]) / ends
            split_phase = bus.grounded and ratio > 1.9
            if wanted or split_phase or not bus.grounded:
                kv = bus.kv_ln * (2 if split_phase else ROOT3)
                return Connection(label, name, phases, 1, True, kv, ((places[0], places[1]),), tuple(bus.index))
        if not bus.grounded:
            pairs = tuple(zip(places, [*places[1:], places[0]], strict=True))
            return Connection(label, name, phases, 3, True, bus.kv_ln * ROOT3, pairs)
        nodes = (*phases, bus.neutral) if bus.neutral else phases
        pairs = tuple((place, bus.index.get(bus.neutral, 0)) for place in places)
        kv = bus.kv_ln * (ROOT3 if len(phases) > 1 else 1)
        return Connection(label, name, nodes, len(phases), False, kv, pairs, tuple(bus.index))
