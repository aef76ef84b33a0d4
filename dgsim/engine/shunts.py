"""The kvar of line charging and of transformers' magnetising, which OpenDSS counts in a circuit's loss."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dgsim.arrays import Complexes, Floats
from dgsim.engine.feeder import Feeder
from dgsim.engine.loader import Dss, property_of
from dgsim.engine.network import ROOT3
from dgsim.engine.wiring import Element


def primitive(dss: Dss, name: str) -> Complexes:
    """Return an element's own admittance matrix."""
    dss.Circuit.SetActiveElement(name)
    values = np.asarray(dss.CktElement.YPrim()).view(np.complex128)
    size = round(len(values) ** 0.5)
    return values.reshape(size, size).T


class Shunts:
    """`form` is the matrix whose quadratic form in the series elements' terminal voltages is the kvar they draw."""

    def __init__(self, feeder: Feeder) -> None:
        elements = feeder.wiring.elements
        self._places = np.concatenate([element.places.ravel() for element in elements])
        self.form: Any = sp.block_diag([_block(feeder.dss, element) for element in elements], format="csr")
        self.form.eliminate_zeros()

    @classmethod
    def of(cls, feeder: Feeder) -> Shunts:
        """Return a feeder's, which are found only once."""
        if "shunts" not in feeder.cache:
            feeder.cache["shunts"] = cls(feeder)
        shunts: Shunts = feeder.cache["shunts"]
        return shunts

    def kvar(self, volts: Complexes) -> Floats | float:
        """Return what they draw in each of a stack of solutions. Charging is negative."""
        if not self.form.nnz:
            return 0.0
        terminal = volts.T[self._places]
        return np.asarray((terminal.conj() * (self.form @ terminal)).real.sum(axis=0))


def _block(dss: Dss, element: Element) -> Floats:
    size, width = element.places.size, element.places.shape[1]
    block = np.zeros((size, size))
    if element.kind == "line" and not element.is_open:
        own = primitive(dss, element.name)
        half = -(own[:width, :width] + own[:width, width:]).imag / 1000  # the series part cancels
        block[:width, :width] = block[width:, width:] = half
    elif element.kind == "transformer" and (share := float(property_of(dss, element.name, "%imag")) / 100):
        # OpenDSS puts it across the second winding, on the first winding's kVA.
        windings, phases = dss.Transformers, element.phases
        windings.Name(element.name.partition(".")[2])
        windings.Wdg(1)
        kvar = share * windings.kVA() / phases
        windings.Wdg(2)
        delta = windings.IsDelta() and phases > 1
        rated_v = 1000 * windings.kV() * windings.Tap() / (ROOT3 if phases > 1 and not delta else 1)
        for phase in range(phases):
            across = np.zeros(size)
            across[[width + phase, width + ((phase + 1) % phases if delta else phases)]] = 1, -1
            block += kvar / rated_v**2 * np.outer(across, across)
    return block
