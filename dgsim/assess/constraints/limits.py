"""The kinds of limit that hold in every solution. Each is a block of constraints, one for each place.

A new kind is a subclass of `Limit`, under `@register`. A study turns it on by giving its key a number under [limits].
Workers import this module, so it needs neither pandas nor pydantic.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from dgsim.arrays import Floats
from dgsim.engine.network import Network, Solutions
from dgsim.engine.tangent import Tangent
from dgsim.inputs.study.registry import LIMIT_KEYS


@dataclass(frozen=True)
class Limit(ABC):
    """One kind of limit, as a study writes it. Its constraints are `sign * measure <= sign * written`."""

    key: ClassVar[str]  # under [limits]
    things: ClassVar[str] = "places"  # what its places are
    sign: ClassVar[int] = 1  # -1 for a lower limit
    weight: ClassVar[float] = 1.0  # what one of its units counts as, in pu of voltage, when breaches are ranked
    moves_with_taps: ClassVar[bool] = True

    written: float

    @abstractmethod
    def measure(self, network: Network, solutions: Solutions) -> Floats:
        """Return the quantity at each place, along the last axis."""

    @abstractmethod
    def place(self, network: Network, index: int) -> str:
        """Name a place."""

    def no_worse(self, worst: Floats, allowance_pu: float) -> Floats:
        """Return what each place may reach, given its worst with no plan. Both are times `sign`."""
        return worst + allowance_pu / self.weight

    def smooth_excess(self, values: Floats, bounds: Floats) -> Floats:
        """Return a weighted excess over the bounds that is as nearly quadratic in the power injected as can be."""
        return self.weight * (values - bounds)

    def slopes(self, network: Network, tangent: Tangent, change: Floats, index: int) -> Floats:
        """Return how one place's quantity moves per kW at each probe, around a change from the tangent's state.

        This takes a solve with the Jacobian for each probe. A kind that knows its gradient needs only one.
        """
        here = self.measure(network, tangent.predict(change))[index]
        steps = (tangent.response(one_kw) for one_kw in np.eye(tangent.injection.shape[1]))
        return np.array([self.measure(network, tangent.predict(change + step))[index] - here for step in steps])


LIMITS: dict[str, type[Limit]] = {}
Kind = TypeVar("Kind", bound=type[Limit])


def register(kind: Kind) -> Kind:
    """Let studies set a kind of limit."""
    LIMITS[kind.key] = kind
    LIMIT_KEYS.add(kind.key)
    return kind


class _Voltage(Limit):
    things = "nodes"

    def measure(self, network: Network, solutions: Solutions) -> Floats:
        return solutions.pu

    def place(self, network: Network, index: int) -> str:
        return network.point_name(index)

    def slopes(self, network: Network, tangent: Tangent, change: Floats, index: int) -> Floats:
        return tangent.slopes(tangent.d_pu[index].toarray().ravel())


@register
class LowVoltage(_Voltage):
    """The lowest voltage at each point, in pu."""

    key, sign = "vmin_pu", -1


@register
class HighVoltage(_Voltage):
    """The highest voltage at each point, in pu."""

    key = "vmax_pu"


@register
class Loading(Limit):
    """The highest phase current of each line and transformer, over its normal rating."""

    key, things = "max_loading", "elements (overloaded)"
    weight = 0.1  # 10 % of a rating counts like 0.01 pu
    moves_with_taps = False

    def measure(self, network: Network, solutions: Solutions) -> Floats:
        return solutions.loading

    def place(self, network: Network, index: int) -> str:
        return str(network.branches[network.rated[index]].name)

    def no_worse(self, worst: Floats, allowance_pu: float) -> Floats:
        # A load of constant power draws as much more current as its voltage falls.
        return np.where(worst > self.written, worst + allowance_pu * np.maximum(worst, 0), 0)

    def smooth_excess(self, values: Floats, bounds: Floats) -> Floats:
        return self.weight * ((values / bounds) ** 2 - 1) / 2  # it is a current's square that is quadratic

    def slopes(self, network: Network, tangent: Tangent, change: Floats, index: int) -> Floats:
        # A current is a phasor, so its limit is a circle; this is the tangent to it.
        phases = np.flatnonzero(tangent.branch == index)
        maps = tangent.d_current[phases]
        currents = tangent.current[phases] + maps @ change
        worst = int(np.abs(currents).argmax())
        direction = np.conj(currents[worst]) / max(abs(currents[worst]), 1e-12)
        return tangent.slopes(np.ascontiguousarray((direction * maps[worst].toarray().ravel()).real))
