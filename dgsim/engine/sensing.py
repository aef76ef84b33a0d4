"""The voltage that each regulator sees, with its line-drop compensation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.engine.controls import Regulator, can_reverse
from dgsim.engine.feeder import Feeder
from dgsim.engine.loader import property_of
from dgsim.engine.wiring import Element


class Sensor(NamedTuple):
    """A regulator sees the voltage across two places, plus `ohms` times the current into one of its conductors."""

    ends: tuple[int, int]
    element: str  # its transformer, in lower case
    number: int  # among the transformers
    conductor: int
    ohms: complex
    ratio: float  # of the voltage transformer
    plain: bool  # it never turns round, watches one given phase, and taps the winding that it watches


class Sensing:
    """The sensors of a feeder's regulators, in their order."""

    def __init__(self, feeder: Feeder) -> None:
        elements = {element.name.lower(): element for element in feeder.wiring.elements}
        self.sensors = [
            _sensor(feeder, r, elements[f"transformer.{r.transformer}"]) for r in feeder.controls.regulators
        ]
        self.ratios = np.array([sensor.ratio for sensor in self.sensors])
        self.plain = np.array([sensor.plain for sensor in self.sensors], dtype=bool)
        self._ends = np.array([sensor.ends for sensor in self.sensors], dtype=np.int64).reshape(-1, 2).T

    @classmethod
    def of(cls, feeder: Feeder) -> Sensing:
        """Return a feeder's, which are found only once."""
        if "sensing" not in feeder.cache:
            feeder.cache["sensing"] = cls(feeder)
        sensing: Sensing = feeder.cache["sensing"]
        return sensing

    def seen(self, feeder: Feeder) -> Floats:
        """Return what each sees in the solution that the engine holds, in primary volts."""
        volts = feeder.volts()
        seen = volts[self._ends[0]] - volts[self._ends[1]]
        for i, sensor in enumerate(self.sensors):
            if sensor.ohms:
                feeder.dss.Transformers.Idx(sensor.number)
                seen[i] += sensor.ohms * feeder.dss.CktElement.Currents().view(np.complex128)[sensor.conductor]
        return np.asarray(np.abs(seen))


def _sensor(feeder: Feeder, regulator: Regulator, element: Element) -> Sensor:
    dss, control = feeder.dss, feeder.dss.RegControls
    control.Name(regulator.control)
    ratio = control.PTRatio()
    ohms = complex(control.ForwardR(), control.ForwardX()) * ratio / control.CTPrimary()
    winding, remote = control.Winding() - 1, control.MonitoredBus().lower()
    text = property_of(dss, f"RegControl.{regulator.control}", "ptphase")
    phase = min(int(text), element.phases) - 1 if text.isdigit() else 0
    places = element.places[winding]
    dss.Transformers.Idx(regulator.number)
    dss.Transformers.Wdg(winding + 1)
    delta = dss.Transformers.IsDelta() and element.phases > 1
    ends = int(places[phase]), int(places[(phase + 1) % element.phases if delta else element.phases])
    bus_name, *nodes = remote.split(".")
    if bus_name in feeder.network.bus_index:
        index = feeder.network.buses[feeder.network.bus_index[bus_name]].index
        node = int(nodes[phase]) if phase < len(nodes) else phase + 1
        ends, ohms = (index.get(node, ends[0]), 0), 0
    plain = text.isdigit() and not remote and winding + 1 == regulator.winding and not can_reverse(dss, regulator)
    return Sensor(ends, element.name.lower(), regulator.number, winding * len(places) + phase, ohms, ratio, plain)
