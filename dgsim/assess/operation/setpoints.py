"""What a controller reads of an hour's solution and of a battery, and what it may answer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.engine.network import Network
from dgsim.errors import InputError, suggest


@dataclass(frozen=True)
class Setting:
    """What one plant is to do for an hour, as a controller answers. A value that is left out keeps its default.

    Parameters
    ----------
    kw : float, optional
        The kW to deliver, from zero to what is available. The default is all that its running units can give.
        For storage, a negative value charges, and the default is to stand idle.
    kvar : float, optional
        The kvar to supply; a negative value absorbs. The default follows the resource's power factor.
    units : int, optional
        How many of its units run. The default is all.
    """

    kw: float | None = None
    kvar: float | None = None
    units: int | None = None


Setpoints = Mapping[str, Setting | float | tuple[float, float] | Mapping[str, float]]


class Charge(NamedTuple):
    """A battery at the start of an hour, as a controller sees it."""

    bus: str
    rated_kw: float
    rated_kwh: float
    stored_kwh: float
    most_charge_kw: float  # that it can take for the whole hour
    most_discharge_kw: float


@dataclass(frozen=True)
class Measurement:
    """One OpenDSS solution of an hour, as a controller sees it.

    Attributes
    ----------
    converged : bool
        Whether OpenDSS found a solution. If it did not, the figures are NaN.
    loss_kw, source_kw : float
        The feeder's loss, and what the source supplies, in kW.
    voltages_pu : array
        Every watched voltage in pu, in the order of `Step.vmin_pu`. `vmin_pu` and `vmax_pu` are its extremes.
    loadings : array
        Each rated line's and transformer's current over its normal rating, in the order of `Step.max_loading`.
    within_limits : bool
        Whether it keeps the hour's limits on voltage and loading.
    """

    converged: bool
    loss_kw: float
    source_kw: float
    voltages_pu: Floats
    loadings: Floats
    within_limits: bool
    _network: Network = field(repr=False)
    _values: Floats = field(repr=False, default_factory=lambda: np.zeros(0))  # of every constraint

    @property
    def vmin_pu(self) -> float:
        """The lowest voltage on the feeder."""
        return float(self.voltages_pu.min())

    @property
    def vmax_pu(self) -> float:
        """The highest voltage on the feeder."""
        return float(self.voltages_pu.max())

    @property
    def max_loading(self) -> float:
        """The highest current, over its normal rating."""
        return float(self.loadings.max(initial=0))

    def voltage_pu(self, bus: str) -> Floats:
        """Return a bus's voltage on each of its phases, or on those named, as in "14.2"."""
        network = self._network
        site = network.connect(str(bus))
        points = np.flatnonzero(network.point_bus == network.bus_index[site.bus])
        named = [p for p in points if set(map(int, network.point_phase[p].split("."))) <= set(site.nodes)]
        return self.voltages_pu[named]

    def loading(self, element: str) -> float:
        """Return the loading of a line or transformer, such as "Line.L1"."""
        names = [self._network.branches[i].name.lower() for i in self._network.rated]
        if element.lower() not in names:
            raise InputError(f'"{element}" is no rated line or transformer.{suggest(element, names)}')
        return float(self.loadings[names.index(element.lower())])
