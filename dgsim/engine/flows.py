"""The loss and loading of many solutions at once.

OpenDSS gets an element's currents by multiplying its solved voltages by its own admittance matrix, one element at a
time. For the elements that no control changes, the same product is taken here over a whole block of solutions.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dgsim.arrays import Complexes, Floats
from dgsim.engine.feeder import Feeder
from dgsim.engine.shunts import primitive

_STEADY_KINDS = ("line", "transformer", "reactor")


class Flows:
    """The series elements' conductors lie end to end, the steady elements' first."""

    def __init__(self, feeder: Feeder) -> None:
        dss, controls, elements = feeder.dss, feeder.controls, feeder.wiring.elements
        self._dss = dss
        controlled = {*controls.worked, *(f"transformer.{regulator.transformer}" for regulator in controls.regulators)}
        changes = [element.kind not in _STEADY_KINDS or element.name.lower() in controlled for element in elements]
        order = np.argsort(changes, kind="stable").tolist()
        self._changing = [elements[i].name for i in order if changes[i]]
        blocks = [primitive(dss, elements[i].name) for i in order if not changes[i]]
        places = np.concatenate([elements[i].places.ravel() for i in order])
        # An autotransformer reports its current otherwise than it flows, so OpenDSS is asked the loss of odd kinds.
        odd = [elements[i].kind not in _STEADY_KINDS for i in order]
        self._odd = [elements[i].name for i, is_odd in zip(order, odd, strict=True) if is_odd]
        self._loss_places = np.where(np.repeat(odd, [elements[i].places.size for i in order]), 0, places)
        own: Any = sp.block_diag([*blocks, np.zeros((0, 0))], format="csr", dtype=np.complex128)
        self._admittance = sp.csr_matrix(
            (own.data, places[own.indices], own.indptr), (own.shape[0], len(feeder.network.volts))
        )
        starts = dict(zip(order, np.cumsum([0, *(elements[i].places.size for i in order)]).tolist(), strict=False))
        rated = feeder.network.rated.tolist()
        width = max((elements[i].phases for i in rated), default=1)
        # The first terminal's phases of each rated branch, the last of them repeated to fill a row.
        phases = [[starts[i] + min(p, elements[i].phases - 1) for i in rated] for p in range(width)]
        self._phases = np.array(phases, dtype=np.int64)
        self._amps = np.array([elements[i].normal_amps for i in rated])

    @classmethod
    def of(cls, feeder: Feeder) -> Flows:
        """Return a feeder's, which are found only once."""
        if "flows" not in feeder.cache:
            feeder.cache["flows"] = cls(feeder)
        flows: Flows = feeder.cache["flows"]
        return flows

    def read(self) -> list[Floats]:
        """Return, of the engine's present solution, the currents of elements that change and the loss of odd ones."""
        found = []
        for name in self._changing:
            self._dss.Circuit.SetActiveElement(name)
            found.append(self._dss.CktElement.Currents())
        for name in self._odd:
            self._dss.Circuit.SetActiveElement(name)
            found.append(self._dss.CktElement.Losses())
        return found

    def of_block(self, volts: Complexes, read: list[Floats]) -> tuple[Complexes, Floats]:
        """Return the loss in kW + j kvar, and each rated branch's loading, from solutions and what each one `read`."""
        by_place = np.ascontiguousarray(volts.T)
        currents = self._admittance @ by_place
        if read:
            currents = np.concatenate([currents, np.concatenate(read).view(np.complex128).reshape(len(volts), -1).T])
        count = len(self._loss_places)
        loss = np.einsum("cs,cs->s", by_place[self._loss_places], currents[:count].conj()) + currents[count:].sum(
            axis=0
        )
        return loss / 1000, np.abs(currents[self._phases]).max(axis=0).T / self._amps
