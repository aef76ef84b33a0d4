"""What reaches what on a feeder: how far the controls can move each voltage, and where a plant's power can flow."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from dgsim.arrays import Bools, Floats, Ints
from dgsim.engine.algebra import factorise
from dgsim.engine.controls import Regulator
from dgsim.engine.feeder import Conditions, Feeder
from dgsim.engine.loader import Dss, property_of
from dgsim.engine.network import ROOT3
from dgsim.engine.survey import system_admittance


@dataclass(frozen=True, eq=False)
class Influence:
    """A *mesh* is a branch on its own, or branches that share loops, among which power may take any way."""

    band_pu: Floats  # at each point: the largest dead band or step of the controls that move it
    regulated: tuple[int, ...]  # the bus that each regulator feeds
    parent: Ints  # the next bus towards the source, or -1
    mesh_above: Ints  # the mesh that joins each bus to its parent
    mesh: Ints  # of each rated branch

    def carrying(self, buses: Iterable[int]) -> Bools:
        """Say of each rated branch whether it lies on some way from these buses to a source."""
        on_the_way = np.zeros(max(self.mesh.max(initial=0), self.mesh_above.max()) + 1, dtype=bool)
        for bus in buses:
            while self.parent[bus] >= 0:
                on_the_way[self.mesh_above[bus]], bus = True, self.parent[bus]
        return on_the_way[self.mesh]


def influence(feeder: Feeder) -> Influence:
    """Work it out. This is a task."""
    network = feeder.network
    parent = np.array([bus.parent for bus in network.buses], dtype=np.int64)
    paths = _paths_up(parent)
    fed = {
        element.name.lower(): max(element.buses, key=lambda bus: len(paths(bus)))
        for element in feeder.wiring.elements
        if element.winding_kv
    }
    regulated = [fed[f"transformer.{regulator.transformer}"] for regulator in feeder.controls.regulators]
    own = np.zeros(len(parent))
    for regulator, bus in zip(feeder.controls.regulators, regulated, strict=True):
        own[bus] = max(own[bus], regulator.step, dead_band_pu(feeder.dss, regulator))
    band = np.array([own[paths(bus)].max() for bus in range(len(parent))]) if own.any() else own
    mesh_above, mesh = _meshes(feeder, parent)
    band_pu = np.maximum(band[network.point_bus], _capacitor_steps_pu(feeder))
    return Influence(band_pu, tuple(regulated), parent, mesh_above, mesh[network.rated])


def dead_band_pu(dss: Dss, regulator: Regulator) -> float:
    control, windings = dss.RegControls, dss.Transformers
    control.Name(regulator.control)
    band_v = max(control.ForwardBand(), control.ReverseBand() * control.IsReversible()) * control.PTRatio()
    sensed = control.Winding()
    windings.Idx(regulator.number)
    windings.Wdg(sensed)
    to_neutral = dss.CktElement.NumPhases() > 1 and not windings.IsDelta()
    return float(band_v / (1000 * windings.kV() / (ROOT3 if to_neutral else 1)))


def _capacitor_steps_pu(feeder: Feeder) -> Floats:
    """Return the most that one step of any switched capacitor moves each point, before a regulator answers."""
    dss, network = feeder.dss, feeder.network
    most = np.zeros(network.points)
    if not feeder.controls.capacitors:
        return most
    feeder.install(())
    feeder.solve(Conditions(), ())  # only for its admittance matrix, so it may fail
    solve, volts = factorise(system_admittance(dss)).solve, network.volts
    for number in feeder.controls.capacitors:
        dss.Capacitors.Idx(number)
        places = np.array(dss.CktElement.NodeRef()[: dss.CktElement.NumPhases()])
        places = places[np.abs(volts[places]) > 1]
        steps = property_of(dss, dss.CktElement.Name(), "kvar").strip("[] ").replace(",", " ").split()
        change = np.zeros(len(volts), dtype=np.complex128)
        change[places] = np.conj(1000j * max(map(float, steps)) / max(len(places), 1) / volts[places])
        change[1:] = solve(change[1:])
        most = np.maximum(most, np.abs(network.voltages_pu(volts + change) - network.voltages_pu(volts)))
    return most


def _meshes(feeder: Feeder, parent: Ints) -> tuple[Ints, Ints]:
    """Return the mesh above each bus, and that of each series element.

    Each bus's link to its parent and each element is a vertex. An element is joined to every link on the tree's way
    between its buses: one for most, and a whole loop for one that closes it. Sources count as one bus.
    """
    paths, count = _paths_up(parent), len(parent)
    pairs = []
    for number, element in enumerate(feeder.wiring.elements):
        first, *others = element.buses
        for bus in () if element.is_open else others:
            if parent[bus] == first or parent[first] == bus:
                way = {bus if parent[bus] == first else first}
            else:
                way = set(paths(first)[:-1]) ^ set(paths(bus)[:-1])
            pairs += [(count + number, link) for link in way]
    ends, size = np.array(pairs, dtype=np.int64).reshape(-1, 2).T, count + len(feeder.wiring.elements)
    labels = connected_components(coo_matrix((np.ones(len(pairs)), (ends[0], ends[1])), (size, size)), directed=False)[
        1
    ]
    return labels[:count].astype(np.int64), labels[count:].astype(np.int64)


def _paths_up(parent: Ints) -> Callable[[int], list[int]]:
    above = parent.tolist()

    def path(bus: int) -> list[int]:
        found = [bus]
        while above[found[-1]] >= 0:
            found.append(above[found[-1]])
        return found

    return path
