"""Python in the loop: what a controller sees each hour, and what it may answer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.constraints.limits import HighVoltage, Loading, LowVoltage
from dgsim.engine import hours
from dgsim.engine.network import Network
from dgsim.errors import InputError, suggest

if TYPE_CHECKING:
    from dgsim.assess.operation.running import Run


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
Controller = Callable[["Step"], Setpoints | None]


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


class Step:
    """One hour, as a controller sees it. Mappings are by plan element, such as "Generator.pv_14".

    Attributes
    ----------
    year, hour, hour_of_day : int
        The year from 1, and the hour of the year and of the day from 0.
    load : float
        The load, as a share of the model's.
    price : float
        The price per kWh before escalation, or NaN without one.
    available_kw, rated_kw, units, bus : dict
        What each plant can give in this hour within any export limit, its nameplate kW, its units and its bus.
    storage : dict
        For each battery of the plan and each Storage of the model: its `bus`, `rated_kw`, `rated_kwh`, `stored_kwh`,
        and the `most_charge_kw` and `most_discharge_kw` that it can keep up for this hour.
    vmin_pu, vmax_pu, max_loading : array
        The hour's bounds on each voltage in pu, and on each current over its rating.
    previous : Measurement or None
        The last hour as it was committed, or None in a year's first hour.
    """

    def __init__(self, run: Run, index: int, previous: Measurement | None) -> None:
        stretch = run.stretch
        self._run, self._index = run, index
        self.year: int = stretch.year
        self.hour: int = stretch.first_hour + index
        self.hour_of_day: int = self.hour % 24
        self.load: float = float(stretch.load[index])
        self.price: float = float(stretch.price[index])
        self.previous = previous
        offers = zip(stretch.machines, stretch.available_kw[index].tolist(), strict=True)
        machines = [machine for machine in stretch.machines if not machine.kwh]
        self.available_kw: dict[str, float] = {machine.element: kw for machine, kw in offers if not machine.kwh}
        self.storage: dict[str, Charge] = {name: run.charge(name) for name in run.stores}
        self.rated_kw: dict[str, float] = {m.element: m.kw for m in machines}
        self.units: dict[str, int] = {m.element: m.units for m in machines}
        self.bus: dict[str, str] = {m.element: m.bus for m in machines}
        self._bounds = bounds = stretch.bounds
        self._upper, upper = bounds.upper(index), bounds.upper(index)  # the controller may change its own
        self.vmin_pu: Floats = -upper[bounds.block(LowVoltage)]
        self.vmax_pu: Floats = upper[bounds.block(HighVoltage)]
        self.max_loading: Floats = upper[bounds.block(Loading)]

    @cached_property
    def measured(self) -> Measurement:
        """The feeder in this hour if every plant gives all that it can. It is solved when first read."""
        return self.trial({})

    def trial(self, setpoints: Setpoints | None) -> Measurement:
        """Solve this hour with some setpoints, without committing to them."""
        return self._run.solve(hours.attempt, self._index, self._run.settle(self._index, setpoints))

    def ahead(self, count: int) -> Step:
        """Return a later hour of the same day, to try from the controls' present state."""
        if not 0 <= count < 24 - self.hour_of_day:
            raise InputError(f"ahead({count}) lies outside this day, which has {23 - self.hour_of_day} more hours.")
        return Step(self._run, self._index + count, self.previous)


def smooth_excess(step: Step, found: Measurement) -> Floats:
    """Return how far past each of an hour's bounds a solution is, in a form that a quadratic fits."""
    return step._bounds.smooth_excess(found._values, step._upper)
