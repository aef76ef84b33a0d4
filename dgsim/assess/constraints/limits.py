"""The kinds of limit that hold in every solution. Each is a block of constraints, one for each place.

A new kind is a subclass of `Limit`, under `@register`. A study turns it on by giving its key a number under [limits].
Workers import this module, so it needs neither pandas nor pydantic.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from dgsim.arrays import Floats
from dgsim.engine.network import ROOT3, Network, Solutions
from dgsim.engine.tangent import Tangent
from dgsim.inputs.study.registry import LIMIT_KEYS

if TYPE_CHECKING:
    from dgsim.inputs.study.limits import LimitsSection

TAP_STEP_PU = 0.00625  # 10 % in 16 steps
LOADING_LEEWAY = 0.02  # a load's current moves with its voltage, by about this much over a regulator's band


class Leeway(NamedTuple):
    """What no-worse allows for, beyond a place's own value with no plan."""

    allowance_pu: float
    steps: bool  # regulators or switched capacitors act
    band_pu: Floats  # at each point: the dead band or step of the controls that move it


@dataclass(frozen=True)
class Limit(ABC):
    """One kind of limit, as a study writes it. Its constraints are `sign * measure <= sign * written`."""

    key: ClassVar[str]  # under [limits]
    thing: ClassVar[str] = "place"  # what each of its places is
    sign: ClassVar[int] = 1  # -1 for a lower limit
    weight: ClassVar[float] = 1.0  # what one of its units counts as, in pu of voltage, when breaches are ranked
    moves_with_taps: ClassVar[bool] = True
    on_branches: ClassVar[bool] = False  # its places are the rated branches, which only a plant behind them can burden

    written: float

    @classmethod
    def from_study(cls, section: LimitsSection) -> Self | None:
        """Return the limit that a study sets, if it sets one."""
        written = getattr(section, cls.key, None)
        return None if written is None else cls(written)

    @abstractmethod
    def measure(self, network: Network, solutions: Solutions) -> Floats:
        """Return the quantity at each place, along the last axis."""

    @abstractmethod
    def place(self, network: Network, index: int) -> str:
        """Name a place."""

    def at_each_place(self, network: Network) -> Floats | float:
        """Return the limit as written, at each place or at all alike."""
        return self.written

    def leeway(self, controls: Leeway) -> Floats | float:
        """Return how far each place may pass its own value in the same state with no plan."""
        return controls.allowance_pu / self.weight

    def forgiven(self, base: Floats, leeway: Floats, controls: Leeway) -> Floats:
        """Return how far past its limit each place may be under no-worse; what is negative forgives nothing.

        `base` is how far past it is with no plan, as (states, some places), and `leeway` is at those places.
        """
        return np.asarray(np.minimum(base.max(axis=0) + controls.allowance_pu / self.weight, base + leeway))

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


@dataclass(frozen=True)
class _Voltage(Limit):
    thing = "node"

    under_1_kv: float | None = None

    @classmethod
    def from_study(cls, section: LimitsSection) -> Self:
        return cls(getattr(section, cls.key), getattr(section, f"lv_{cls.key}"))

    def at_each_place(self, network: Network) -> Floats | float:
        if self.under_1_kv is None:
            return self.written
        low = np.array([bus.kv_ln * ROOT3 < 1 for bus in network.buses])[network.point_bus]
        return np.where(low, self.under_1_kv, self.written)

    def leeway(self, controls: Leeway) -> Floats | float:
        return np.maximum(controls.allowance_pu, controls.band_pu)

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

    key, thing = "max_loading", "element"
    weight = 0.1  # 10 % of a rating counts like 0.01 pu
    moves_with_taps, on_branches = False, True

    def measure(self, network: Network, solutions: Solutions) -> Floats:
        return solutions.loading

    def place(self, network: Network, index: int) -> str:
        return str(network.branches[network.rated[index]].name)

    def leeway(self, controls: Leeway) -> Floats | float:
        return LOADING_LEEWAY * self.written * controls.steps

    def forgiven(self, base: Floats, leeway: Floats, controls: Leeway) -> Floats:
        grown = (self.written + base) * (1 + LOADING_LEEWAY) - self.written
        return np.where((base > 0) | controls.steps, grown, base)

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
