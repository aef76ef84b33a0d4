"""What a plan builds. A `Device` is a kind of plant, and its `Element` is how OpenDSS models it.

The engine and plan.dss both take a plant's text from its element, so they cannot differ.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from dgsim.arrays import Complexes, Floats
from dgsim.engine.loader import Dss
from dgsim.engine.network import Connection


@dataclass(frozen=True)
class Element(ABC):
    """A class of OpenDSS element, with its settings. Plants with equal elements at one site share one in the engine."""

    kind: ClassVar[str]  # OpenDSS's name for the class

    @abstractmethod
    def properties(self, site: Connection, power: complex) -> str:
        """Return its OpenDSS text, name and bus apart, when it gives `power` in kW + j kvar."""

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

    kind = "Generator"

    def properties(self, site: Connection, power: complex) -> str:
        return (
            f"phases={site.phases} conn={'delta' if site.delta else 'wye'} kv={site.kv:.6g} "
            f"model=1 status=fixed vminpu=0.5 vmaxpu=1.5 kw={power.real:.10g} kvar={power.imag:.10g}"
        )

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

    @property
    def switched(self) -> bool:
        """Whether the dispatcher decides, hour by hour, how much of it runs."""
        return self.switching != "none"

    def power(self, kw: Floats) -> Complexes:
        """Return kW + j kvar when it delivers `kw`."""
        return np.asarray(kw * complex(1, self.kvar_per_kw))

    def rated_power(self, kw: float) -> complex:
        """Return the kW + j kvar that a plant of some size delivers at its rated output."""
        return kw * self.efficiency * complex(1, self.kvar_per_kw)

    def unit_count(self, kw: float) -> int | None:
        """Return how many units make a size, or None if it is no whole number of a single unit."""
        count = kw / self.unit_kw[0] if len(self.unit_kw) == 1 else 1
        return round(count) if abs(count - round(count)) < 1e-6 and round(count) else None


def kvar_per_kw(power_factor: float) -> float:
    """Return the kvar supplied per kW. A negative power factor absorbs."""
    return math.copysign(math.tan(math.acos(abs(power_factor))), power_factor) + 0.0
