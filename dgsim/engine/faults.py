"""Fault levels at every bus, from OpenDSS's fault study.

Loads and capacitors are off, regulators are at neutral, and the source's voltage is as written. In that study a
PVSystem or a Storage lowers the current or aborts the engine, so every generating plant is replaced by a Generator
that gives no power, behind the reactance that lets its fault current by.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.engine.devices import Element
from dgsim.engine.feeder import Feeder
from dgsim.engine.loader import Dss, enabled, error_number, message_of, property_of, spare_context
from dgsim.engine.network import ROOT3, Connection
from dgsim.engine.settings import CONTROL_KINDS
from dgsim.errors import EngineError
from dgsim.inputs.dss.syntax import quote

_INVERTER_PU = 1.2  # times its rated current, for the model's own
_CURRENT_LIMITED = 7  # the Generator model that stands for an inverter
_OFF = ("Load", "Capacitor", "Isource", "Generator", "PVSystem", "Storage", "Monitor", "EnergyMeter", *CONTROL_KINDS)
_DEFAULT_SOURCE_MVA = 2000.0


class Contributor(NamedTuple):
    """A generating plant, as a fault sees it."""

    site: Connection
    kva: float
    fault_pu: float  # times its rated current
    ground_source: bool


class Levels(NamedTuple):
    """The amperes of bolted faults. NaN where a bus has no such fault."""

    amps: Floats  # (2, buses, 3): three-phase and to ground, on each phase

    @property
    def by_kind(self) -> Floats:
        """Those on each bus's worst phase, as (2, buses)."""
        return np.asarray(np.fmax.reduce(self.amps, axis=2))

    def on_phases(self, bus: int, places: Sequence[int]) -> float:
        """Return the highest fault that involves only some phases of a bus, given by their places; 0 if it has none."""
        three_phase, to_ground = np.nan_to_num(self.amps[:, bus, list(places)]).max(axis=1, initial=0)
        return float(max(to_ground, three_phase * (0, 0, ROOT3 / 2, 1)[len(places)]))

    @property
    def highest(self) -> Floats:
        """The greater of the two kinds."""
        return np.asarray(np.fmax.reduce(self.by_kind))


def source_is_default(feeder: Feeder) -> bool:
    """Say whether the script leaves a source at OpenDSS's own short-circuit level. This is a task."""
    levels = (float(property_of(feeder.dss, source, "mvasc3")) for source in enabled(feeder.dss, "Vsource"))
    return any(math.isclose(mva, _DEFAULT_SOURCE_MVA, rel_tol=1e-6) for mva in levels)


def fault_levels(feeder: Feeder, plants: Sequence[Contributor], existing: bool) -> Levels:
    """Return the levels with some plants, and with or without the model's `existing` generation. This is a task."""
    with _fault_study(feeder, plants, existing) as dss:
        return _read(feeder, dss)


def through_current(
    feeder: Feeder, plants: Sequence[Contributor], element: str, bus: int, phases: tuple[int, ...]
) -> float:
    """Return the most that a device at one bus of an element carries, for a fault on either side. This is a task."""
    at, returns, most = feeder.network.buses[bus], _return_nodes(feeder)[bus], 0.0
    # Each as the nodes at its two ends.
    faults: list[tuple[tuple[int, ...], tuple[int, ...]]] = [((phase,), (returns,)) for phase in phases if at.grounded]
    if len(phases) > 1:
        faults.append((phases[:1], phases[1:]) if len(phases) == 2 else (phases, (returns,) * 3))
    with _fault_study(feeder, plants, True) as dss:
        for number, between in enumerate(faults):
            ends = [".".join(map(str, [at.name, *nodes])) for nodes in between]
            name = f"Fault.dgsim_{number}"
            dss.Text.Command(f"New {name} phases={len(between[0])} bus1={quote(ends[0])} bus2={quote(ends[1])} r=1e-6")
            for _ in range(2):  # a Generator's unbalanced part starts from the solution before
                dss.Solution.SolveDirect()
            fault, device = (_currents_in(dss, each, at.name) for each in (name, element))
            for phase in between[0]:
                most = max(most, abs(device[phase]), abs(device[phase] + fault[phase]))
            dss.Text.Command(f"Disable {name}")
    return most


def _currents_in(dss: Dss, element: str, bus: str) -> dict[int, complex]:
    """Return the current into an element from each node of a bus, at its first terminal there."""
    dss.Circuit.SetActiveElement(element)
    active = dss.CktElement
    terminal = [name.partition(".")[0].lower() for name in active.BusNames()].index(bus)
    own = slice(terminal * active.NumConductors(), (terminal + 1) * active.NumConductors())
    return dict(zip(active.NodeOrder()[own].tolist(), active.Currents().view(np.complex128)[own], strict=True))


@contextmanager
def _fault_study(feeder: Feeder, plants: Sequence[Contributor], existing: bool) -> Iterator[Dss]:
    dss = spare_context()
    feeder.script_run.repeat(dss)
    dss.Text.Command("ReprocessBuses")  # an element that was made after the script's last solve has no nodes yet
    commands = [command for command in feeder.commands if command.startswith("New Reactor.dgsim_ground")]
    commands += [f"Disable {kind}.*" for kind in _OFF if enabled(dss, kind)]
    commands += [
        f"Edit {quote('Transformer.' + r.transformer)} wdg={r.winding} tap=1" for r in feeder.controls.regulators
    ]
    for number, plant in enumerate([*plants, *(_existing(dss) if existing else ())]):
        commands += _stand_ins(f"dgsim_fault_{number}", plant)
    try:
        for command in (*commands, "Set mode=snapshot", "Set controlmode=off", "Solve", "Solve mode=faultstudy"):
            dss.Text.Command(command)
        yield dss
    except Exception as error:
        if error_number(error) is None:
            raise
        raise EngineError(f"OpenDSS's fault study failed: {message_of(error)}") from None
    finally:
        dss.Text.Command("clear")


def _existing(dss: Dss) -> Iterator[Contributor]:
    """Yield the model's own generation. Its machines keep their connection, and their subtransient reactance."""
    for element in (*enabled(dss, "Generator"), *enabled(dss, "PVSystem"), *enabled(dss, "Storage")):
        machine = element.startswith("Generator.") and float(property_of(dss, element, "model")) != _CURRENT_LIMITED
        fault_pu = 1 / float(property_of(dss, element, "xdpp")) if machine else _INVERTER_PU
        conn, kv, kva, bus = (property_of(dss, element, key) for key in ("conn", "kv", "kva", "bus1"))
        nodes, phases = tuple(dss.CktElement.NodeOrder().tolist()), dss.CktElement.NumPhases()
        site = Connection("", bus.partition(".")[0], nodes, phases, conn.lower() in ("delta", "ll"), float(kv), ())
        if float(kva) > 0:
            yield Contributor(site, float(kva), fault_pu, machine)


def _stand_ins(name: str, plant: Contributor) -> Iterator[str]:
    site, parts = plant.site, [plant.site]
    if site.phases == 3 and not plant.ground_source:  # in grounded wye a Generator would be one
        parts = [replace(site, nodes=site.nodes[:3], delta=True)]
    elif site.phases == 2:  # the fault study takes one phase or three
        ends = [(site.nodes[i], *(site.nodes[i + 1 : i + 2] if site.delta else site.nodes[2:])) for i in (0, 1)]
        parts = [replace(site, nodes=nodes, phases=1, kv=site.phase_volts / 1000) for nodes in ends]
    # A one-phase Generator in delta would be put from its first phase to ground. In wye it lies between its two nodes.
    for number, part in enumerate(replace(each, delta=each.delta and each.phases > 1) for each in parts):
        yield (
            f"New Generator.{name}_{number} bus1={quote(part.terminal())} {Element.wiring(part)} status=fixed "
            f"kw=0.001 kvar=0 kva={plant.kva / len(parts):.8g} xdp={1 / plant.fault_pu:.8g}"
        )


def _return_nodes(feeder: Feeder) -> list[int]:
    """Return the node that a one-phase fault at each bus goes to: a neutral wire if a line carries one, or ground.

    A winding's star point is no such wire. A fault to it would pass by its grounding impedance.
    """
    wires = {place for each in feeder.wiring.elements if each.kind == "line" for place in each.places.ravel().tolist()}
    return [bus.neutral * (bus.index.get(bus.neutral) in wires) for bus in feeder.network.buses]


def _read(feeder: Feeder, dss: Dss) -> Levels:
    buses, returns = feeder.network.buses, _return_nodes(feeder)
    levels = Levels(np.full((2, len(buses), 3), np.nan))
    # A bus's matrices are in the order of this list, which need not be that of its nodes' numbers.
    nodes = (name.rpartition(".") for name in dss.Circuit.AllNodeNames())
    for number, (name, parts) in enumerate(itertools.groupby(nodes, key=lambda parts: parts[0])):
        row, own = feeder.network.bus_index.get(name, -1), [int(node) for _, _, node in parts]
        phases = [own.index(node) for node in sorted(own) if node in buses[row].phases][:3]
        if row < 0 or not phases:
            continue
        dss.Circuit.SetActiveBusi(number)
        ohms = dss.Bus.ZscMatrix().view(np.complex128).reshape(len(own), len(own))
        volts = dss.Bus.Voc().view(np.complex128)
        if len(phases) >= 3:
            levels.amps[0, row] = np.abs(dss.Bus.Isc().view(np.complex128)[phases])
        if buses[row].grounded:
            loop = np.eye(len(own))[phases] - (np.array(own) == returns[row])
            levels.amps[1, row, : len(phases)] = np.abs(loop @ volts / np.einsum("pi,ij,pj->p", loop, ohms, loop))
    return levels
