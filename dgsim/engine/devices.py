"""What a plan builds. A `Device` is a kind of plant, and its `Element` is how OpenDSS models it.

The engine and plan.dss both take a plant's text from its element.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from dgsim.arrays import Complexes, Floats, Ints
from dgsim.engine.loader import Dss
from dgsim.engine.network import Connection
from dgsim.inputs.dss.syntax import quote


@dataclass(frozen=True)
class Element(ABC):
    """A class of OpenDSS element, with its settings. Plants with equal elements at one site share one in the engine."""

    kind: ClassVar[str]  # OpenDSS's name for its class in the engine
    script_kind: ClassVar[str]  # and in plan.dss
    follows_curves: ClassVar[bool] = False

    @abstractmethod
    def properties(self, site: Connection, power: complex) -> str:
        """Return its OpenDSS text, name and bus apart, when it gives `power` in kW + j kvar."""

    def script(self, name: str, site: Connection, kw: float, power: complex, kwh: float = 0.0) -> list[str]:
        """Return the lines of plan.dss for a plant of some nameplate, which gives `power` unless its controls act."""
        return [f"New {name} bus1={quote(site.terminal())} {self.properties(site, power)}"]

    @staticmethod
    def wiring(site: Connection) -> str:
        """Return the text that fits any element to a site."""
        return f"phases={site.phases} conn={'delta' if site.delta else 'wye'} kv={site.kv:.6g}"

    @abstractmethod
    def count(self, dss: Dss) -> int:
        """Return how many of its class the circuit has. That is the number of the newest."""

    @abstractmethod
    def select(self, dss: Dss, number: int) -> None:
        """Make one the active element."""

    @abstractmethod
    def set_power(self, dss: Dss, number: int, power: complex) -> None:
        """Set one's kW + j kvar."""


@dataclass(frozen=True)
class Generator(Element):
    """A Generator that delivers exactly what is asked of it, at any voltage that a feeder can have."""

    kind = script_kind = "Generator"

    def properties(self, site: Connection, power: complex) -> str:
        fixed = "model=1 status=fixed vminpu=0.5 vmaxpu=1.5"
        return f"{self.wiring(site)} {fixed} kw={power.real:.10g} kvar={power.imag:.10g}"

    def count(self, dss: Dss) -> int:
        return int(dss.Generators.Count())

    def select(self, dss: Dss, number: int) -> None:
        dss.Generators.Idx(number)

    def set_power(self, dss: Dss, number: int, power: complex) -> None:
        generators = dss.Generators
        generators.Idx(number)
        generators.kW(power.real)
        generators.kvar(power.imag)


class Hookup(NamedTuple):
    """An element at a site: what the engine installs."""

    element: Element
    site: Connection
    kw: float = 0.0  # the nameplate of an inverter that follows its curves; with 0 it gives what it is asked


@dataclass(frozen=True)
class Device:
    """One resource of a study, as it is built, paid for and run. Sizes are nameplate kW."""

    name: str
    element: Element = field(default_factory=Generator)
    unit_kw: tuple[float, ...] = ()  # a size is a sum of these; with none, any size may be built
    capex_per_kw: float = 0.0
    om_per_kw_year: float = 0.0
    kvar_per_kw: float = 0.0
    efficiency: float = 1.0
    switching: str = "none"  # or "farm", or "unit"
    per_level: bool = False  # its output is chosen for each load level
    kva_per_kw: float = math.inf  # the inverter's rating, if the study gives one
    export_limit_kw: tuple[float, ...] = ()  # one value, or one for each hour of the day
    import_limit_kw: float = math.inf  # of a battery, with all else at its bus
    durations_h: tuple[float, ...] = ()  # a battery's kWh per kW is one of these; generation has none
    round_trip: float = 1.0
    capex_per_kwh: float = 0.0
    fuel_per_kwh: float = 0.0
    life_years: int | None = None
    investment_credit: float = 0.0

    @property
    def stores(self) -> bool:
        """Whether it is a battery."""
        return bool(self.durations_h)

    def investment(self, kw: float, kwh: float) -> float:
        """Return what a plant costs to build, before any credit."""
        return self.capex_per_kw * kw + self.capex_per_kwh * kwh

    @property
    def follows_curves(self) -> bool:
        """Whether what it gives depends on its voltage."""
        return self.element.follows_curves

    @property
    def rating_per_kw(self) -> float:
        """Its kVA per kW of nameplate."""
        return self.kva_per_kw if self.kva_per_kw < math.inf else math.hypot(1, self.kvar_per_kw)

    def limit_kw(self, hour: Ints) -> Floats:
        """Return the most that a plant may export in some hours of the day or year."""
        limits = np.array(self.export_limit_kw or (math.inf,))
        return np.asarray(limits[hour % len(limits)])

    def site_limits(self, hour: Ints) -> list[tuple[int, Floats]]:
        """Return what a battery holds its bus to, each as a sign on the kW there, and the most that this may be."""
        limits = [(1, self.limit_kw(hour)), (-1, np.full(len(hour), self.import_limit_kw))]
        return [(sign, kw) for sign, kw in limits if np.isfinite(kw).all()]

    def offered(self, kw: float, available: Floats, limit_kw: Floats) -> Floats:
        """Return the kW that a plant of some nameplate sets out to give: what its rating and export limit let by."""
        within_rating = kw * self.kva_per_kw / math.hypot(1, self.kvar_per_kw) if kw else 0.0
        return np.minimum(available, np.minimum(limit_kw, within_rating))

    def hookup(self, site: Connection, kw: float) -> Hookup:
        """Return what the engine installs for a plant."""
        return Hookup(self.element, site, kw * self.follows_curves)

    @property
    def switched(self) -> bool:
        """Whether the dispatcher decides, hour by hour, how much of it runs."""
        return self.switching != "none"

    def power(self, kw: Floats) -> Complexes:
        """Return kW + j kvar when it delivers `kw`."""
        return np.asarray(kw * complex(1, self.kvar_per_kw))

    def rated_power(self, kw: float) -> complex:
        """Return the kW + j kvar that a plant of some size sets out to give at its rated output."""
        most = np.array(max(self.export_limit_kw, default=math.inf))
        return float(self.offered(kw, np.array(kw * self.efficiency), most)) * complex(1, self.kvar_per_kw)

    def unit_count(self, kw: float) -> int | None:
        """Return how many units make a size, or None if it is no whole number of a single unit."""
        count = kw / self.unit_kw[0] if len(self.unit_kw) == 1 else 1
        return round(count) if abs(count - round(count)) < 1e-6 and round(count) else None


def kvar_per_kw(power_factor: float) -> float:
    """Return the kvar supplied per kW. A negative power factor absorbs."""
    return math.copysign(math.tan(math.acos(abs(power_factor))), power_factor) + 0.0
