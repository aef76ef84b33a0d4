"""What the screens of a request to connect need from the engine, beside fault levels. Each function is a task."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.engine.feeder import Conditions, Feeder
from dgsim.engine.loader import enabled, property_of
from dgsim.engine.sensing import Sensing
from dgsim.engine.status import SOLVED
from dgsim.engine.sweep import Batch

# The properties whose least is the most kW that each kind of element can give.
_RATINGS = {"Generator": ("kw",), "PVSystem": ("pmpp", "kva"), "Storage": ("kwrated", "kva")}


class Protection(NamedTuple):
    """A breaker's relay, a recloser or a fuse."""

    name: str  # such as "Recloser.midline"
    element: str  # that it opens
    bus: int  # at which it stands
    phases: tuple[int, ...]  # of that bus, which its element is on
    behind: int  # the first bus that it cuts off, or -1

    @property
    def sectionalises(self) -> bool:
        """Whether it bounds a line section. A fuse does not."""
        return not self.name.startswith("Fuse.") and self.behind >= 0


class Swings(NamedTuple):
    """What a sudden fall of the plan's output does in each state, before any control acts. NaN with no solution."""

    change_pu: Floats  # at the point that comes nearest to its limit
    point: Ints
    band_share: Floats  # of the regulator whose voltage moves by the greatest share of its band
    regulator: list[str]
    at_points: Floats  # (states, points): the change at each
    held: list[list[str]]  # the commands that keep the model's own machines from answering it


def protection(feeder: Feeder) -> list[Protection]:
    """Return the model's protective devices."""
    dss, found = feeder.dss, []
    elements = {element.name.lower(): element for element in feeder.wiring.elements}
    for kind, devices in (("Relay", dss.Relays), ("Recloser", dss.Reclosers), ("Fuse", dss.Fuses)):
        for device in devices:
            if element := elements.get((device.SwitchedObj() or device.MonitoredObj()).lower()):
                buses, parent = element.buses, feeder.wiring.parent
                behind = next((bus for bus in buses if parent[bus] in buses and not element.is_open), -1)
                terminal = min(max(device.SwitchedTerm(), 1), len(buses)) - 1
                at, nodes = buses[terminal], element.nodes[terminal].tolist()
                phases = tuple(phase for phase in feeder.network.buses[at].phases if phase in nodes)
                found.append(Protection(f"{kind}.{device.Name()}", element.name, at, phases, behind))
    return found


def existing_generation_kw(feeder: Feeder) -> Floats:
    """Return the kW of the model's own generation at each bus, with its negative loads."""
    dss, found = feeder.dss, np.zeros(len(feeder.network.buses))
    for kind, keys in _RATINGS.items():
        for element in enabled(dss, kind):
            if kind != "Generator" or element.partition(".")[2] in feeder.generator_names:
                kw = min(float(property_of(dss, element, key)) for key in keys)
                found[_bus(feeder)] += max(kw, 0)
    for load in dss.Loads:
        found[_bus(feeder)] += max(-load.kW(), 0)
    return found


def load_kw(feeder: Feeder, conditions: Floats) -> Floats:
    """Return the load at each bus in some states: at nominal voltage, or as solved where loads follow shapes."""
    dss, found = feeder.dss, np.zeros((len(conditions), len(feeder.network.buses)))
    if feeder.setup.flat_loads:
        for load in dss.Loads:
            scale = conditions[:, 0] * feeder.load_mult if load.Status() == 0 else 1
            found[:, _bus(feeder)] += max(load.kW(), 0) * scale
        return found * [bool(bus.phases) for bus in feeder.network.buses]
    feeder.install(())
    for row, state in zip(found, conditions.tolist(), strict=True):
        if feeder.solve(Conditions(*state), ()) != SOLVED:
            row[:] = np.nan
        for _ in dss.Loads:
            row[_bus(feeder)] += max(dss.CktElement.TotalPowers()[0], 0)
    return found


def _bus(feeder: Feeder) -> int:
    """Return the bus of the active element."""
    return feeder.network.bus_index[feeder.dss.CktElement.BusNames()[0].partition(".")[0].lower()]


def swings(feeder: Feeder, batch: Batch, left: float, limit_pu: Floats) -> Swings:
    """Solve each state, and again with only a share of the plan's power `left`. Each point has its `limit_pu`."""
    feeder.install(batch.hookups)
    sensing, regulators, network = Sensing.of(feeder), feeder.controls.regulators, feeder.network
    bands = np.zeros(len(regulators))
    for i, regulator in enumerate(regulators):
        feeder.dss.RegControls.Name(regulator.control)
        bands[i] = feeder.dss.RegControls.ForwardBand() * sensing.ratios[i]
    count = len(batch)
    found = Swings(
        np.full(count, np.nan),
        np.zeros(count, np.int64),
        np.full(count, np.nan),
        [""] * count,
        np.full((count, network.points), np.nan),
        [[] for _ in range(count)],
    )
    for state in range(count):
        if batch.solve(feeder, state) != SOLVED:
            continue
        pu, seen = network.voltages_pu(feeder.volts()), sensing.seen(feeder)
        found.held[state] = feeder.controls.machines_held()
        if feeder.solve_frozen([left * power for power in feeder.plants.power]) != SOLVED:
            continue
        change, shares = np.abs(network.voltages_pu(feeder.volts()) - pu), np.abs(sensing.seen(feeder) - seen) / bands
        found.at_points[state], found.point[state] = change, (change / limit_pu).argmax()
        found.change_pu[state], found.band_share[state] = change[found.point[state]], shares.max(initial=0)
        found.regulator[state] = f"RegControl.{regulators[shares.argmax()].control}" if regulators else ""
    return found
