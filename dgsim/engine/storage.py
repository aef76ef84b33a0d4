"""Storage: a plan's batteries, and the model's own Storage elements under a controller."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dgsim.engine.devices import Generator
from dgsim.engine.loader import Dss, enabled, property_of
from dgsim.engine.network import Connection
from dgsim.inputs.dss.syntax import quote

_RESTORED = ("dispmode", "%charge", "%discharge", "state")


@dataclass(frozen=True)
class Battery(Generator):
    """In the engine it is a Generator that gives or takes what it is asked, as its charge is kept outside."""

    script_kind = "Storage"

    round_trip: float = 1.0

    def script(self, name: str, site: Connection, kw: float, power: complex, kwh: float = 0.0) -> list[str]:
        one_way = f"{100 * math.sqrt(self.round_trip):.8g}"
        return [
            f"! {name} is half full and discharging. storage.csv has its kW in each hour.",
            f"New {name} bus1={quote(site.terminal())} {self.wiring(site)} kwrated={kw:.10g} kva={kw:.10g} "
            f"kwhrated={kwh:.10g} %stored=50 %reserve=0 %effcharge={one_way} %effdischarge={one_way} %idlingkw=0 "
            f"vminpu=0.5 vmaxpu=1.5 dispmode=external pf=1 kw={power.real:.10g}",
        ]


class Store(NamedTuple):
    """What decides how far any storage can charge or discharge in an hour."""

    element: str
    bus: str
    kw: float
    kwh: float
    charging: float  # its efficiency
    discharging: float
    reserve_kwh: float = 0.0
    idling_kw: float = 0.0

    def most_discharge_kw(self, stored_kwh: float) -> float:
        """Return what it can give for a whole hour."""
        return max(min(self.kw, (stored_kwh - self.reserve_kwh) * self.discharging - self.idling_kw), 0.0)

    def most_charge_kw(self, stored_kwh: float) -> float:
        """Return what it can take for a whole hour."""
        return min(self.kw, (self.kwh - stored_kwh) / self.charging + self.idling_kw) * (stored_kwh < self.kwh)


class OwnStorage:
    """The model's Storage elements. One that has been commanded in an hour that was kept obeys nothing else again."""

    def __init__(self, dss: Dss) -> None:
        self._dss, self.stores = dss, [_described(dss, element) for element in enabled(dss, "Storage")]
        self._taken: set[str] = set()
        self._undo: list[str] = []

    def command(self, kw: Mapping[str, float], keep: bool) -> None:
        """Set some of them for an hour, with + for discharge. The others that were taken over before stand idle."""
        dss, undo = self._dss, []
        for element in sorted({*kw, *self._taken}):
            edit = f"Edit {quote(element)}"
            if element not in self._taken:
                undo.append(" ".join([edit, *(f"{key}={property_of(dss, element, key)}" for key in _RESTORED)]))
            for control in enabled(dss, "StorageController"):
                listed = property_of(dss, control, "elementlist").lower().strip("[] ").replace(",", " ").split()
                if not listed or element.partition(".")[2].lower() in listed:
                    dss.Text.Command(f"Disable {quote(control)}")
                    undo += [f"Enable {quote(control)}"] * (element not in self._taken)
            dss.Text.Command(f"{edit} dispmode=external kw={kw.get(element, 0):.10g}")
        self._undo = [] if keep else undo
        self._taken.update(kw if keep else ())

    def undo(self) -> None:
        """Give back those that only a trial has commanded."""
        for command in self._undo:
            self._dss.Text.Command(command)
        self._undo = []

    def stored_kwh(self) -> list[float]:
        """Return each one's charge."""
        return [float(property_of(self._dss, store.element, "kwhstored")) for store in self.stores]

    def delivered_kw(self) -> list[float]:
        """Return what each gives in the present solution."""
        found = []
        for store in self.stores:
            self._dss.Circuit.SetActiveElement(store.element)
            found.append(-self._dss.CktElement.TotalPowers()[0])
        return found


def _described(dss: Dss, element: str) -> Store:
    keys = ("kwrated", "kva", "kwhrated", "%effcharge", "%effdischarge", "%reserve", "%idlingkw")
    kw, kva, kwh, charging, discharging, reserve, idling = (float(property_of(dss, element, key)) for key in keys)
    bus = property_of(dss, element, "bus1").partition(".")[0].lower()
    return Store(
        element, bus, min(kw, kva), kwh, charging / 100, discharging / 100, kwh * reserve / 100, kw * idling / 100
    )
