"""One state in full: every voltage and flow, and checks of loads and generators. These are tasks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Complexes, Floats
from dgsim.engine.clocked import pv_by_shape
from dgsim.engine.devices import Hookup
from dgsim.engine.feeder import Conditions, Feeder
from dgsim.engine.network import ROOT3, Network, Solutions
from dgsim.engine.positions import unpack
from dgsim.engine.status import SOLVED, failure
from dgsim.errors import EngineError

_CONSTANT_IMPEDANCE = 2


class Loaded(NamedTuple):
    """What loading a model showed."""

    network: Network
    status: int  # of the model as written
    warnings: list[str]
    commands: list[str]  # that set it up for the study
    load_mult: float
    generator_names: frozenset[str]
    reloads: list[str]  # why each state needs the model loaded again
    default_hz: float  # the base frequency that the script was loaded with
    engine: str
    sleepless_pv: list[str]  # with no night in its shape, and no weather to follow
    stand_in_pv: list[str]  # on the made-up day that `init` writes


@dataclass(frozen=True)
class Snapshot:
    """A solved state."""

    volts: Complexes  # by place in the solution; Bus.index gives the places
    pu: Floats  # at the network's points
    loading: Floats  # of the network's rated branches
    loss_kw: float
    loss_kvar: float
    source_kw: float
    set_to: list[complex]  # kW + j kvar of each of our generators
    delivered: list[complex]  # and what OpenDSS says that each gives
    out_of_band: list[tuple[str, float]]  # loads outside their vminpu..vmaxpu, with their kW
    imbalance_kw: float  # the sum of every element's power, which is zero in a true solution
    tripped: bool  # a fuse, recloser, relay or switch operated
    # For each of the network's branches, (terminals, conductors); empty unless asked for.
    nodes: list[list[list[int]]]
    currents: list[Complexes]  # amperes into the terminal
    powers: list[Complexes]  # kW + j kvar into the terminal

    @property
    def solution(self) -> Solutions:
        """What the limits look at."""
        return Solutions(self.volts, self.pu, self.loading)


def describe(feeder: Feeder) -> Loaded:
    """Return what loading the model showed."""
    return Loaded(
        feeder.network,
        feeder.status,
        [*feeder.warnings, *feeder.network.warnings],
        feeder.commands,
        feeder.load_mult,
        feeder.generator_names,
        feeder.controls.hidden,
        feeder.script_run.default_hz,
        feeder.dss.Basic.Version().splitlines()[0].split(" revision")[0],
        *(([], []) if feeder.setup.follows_sun else pv_by_shape(feeder.dss)),
    )


def snapshot(
    feeder: Feeder,
    conditions: Conditions,
    hookups: Sequence[Hookup] = (),
    power: Sequence[complex] = (),
    flows: bool = False,
    start: Floats | None = None,
) -> Snapshot:
    """Solve one state from the script's control state, or with the taps and capacitors at `start`.

    Raises EngineError if it has no solution.
    """
    feeder.install(hookups)
    status = (
        feeder.solve(conditions, power)
        if start is None
        else feeder.solve_from(unpack(feeder, start), conditions, power)
    )
    if status != SOLVED:
        why = failure(feeder.network, status)
        raise EngineError(f"{feeder.setup.script.master}: {why.cause}. {why.remedy}")
    volts = feeder.volts().copy()
    nodes, currents, powers = [], [], []
    for element in feeder.wiring.elements if flows else ():
        feeder.dss.Circuit.SetActiveElement(element.name)
        active, shape = feeder.dss.CktElement, element.places.shape
        nodes.append(np.reshape(active.NodeOrder(), shape).tolist())
        currents.append(np.array(active.Currents()).view(np.complex128).reshape(shape))
        powers.append(np.array(active.Powers()).view(np.complex128).reshape(shape))
    return Snapshot(
        volts,
        feeder.network.voltages_pu(volts),
        feeder.loading(),
        *feeder.totals(),
        feeder.plants.power,
        feeder.plants.delivered(),
        _out_of_band(feeder, volts),
        float(np.sum(feeder.dss.Circuit.AllElementLosses()[::2])),
        feeder.controls.tripped(),
        nodes,
        currents,
        powers,
    )


def _out_of_band(feeder: Feeder, volts: Complexes) -> list[tuple[str, float]]:
    found = []
    for load in feeder.dss.Loads:
        ends = volts[feeder.dss.CktElement.NodeRef()]
        phases, delta = load.Phases(), load.IsDelta()
        across = np.abs(ends - np.roll(ends, -1) if delta else ends - ends[-1])[:phases]
        pu = across / (1000 * load.kV() / (ROOT3 if phases > 1 and not delta else 1))
        outside = pu.min() < load.Vminpu() or pu.max() > load.Vmaxpu()
        if outside and pu.max() > 0.05 and load.Model() != _CONSTANT_IMPEDANCE:
            found.append((f"Load.{load.Name()}", float(load.kW())))
    return found
