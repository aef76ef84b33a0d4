"""What a worker loads, a fresh engine to load it in, and asking an engine what it holds."""

from __future__ import annotations

import hashlib
import sys
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, Literal

from dgsim.inputs.dss.script import Script

Dss = Any  # an OpenDSSDirect.py context, which has no usable type information

CONTROLS_HUNT = 485
CONTROLS_OFF = -1
SNAPSHOT = 0


@dataclass(frozen=True)
class LoadClass:
    """The curve of a group of loads, and their voltage exponents if those are to change."""

    name: str
    curve: tuple[float, ...]
    exponents: tuple[float, float] | None = None
    buses: frozenset[str] = frozenset()  # none: every load that no other class has


@dataclass(frozen=True)
class Setup:
    """A model and the study's settings for it: all that a worker needs to load it.

    With `shapes` "off" states are snapshots. Otherwise they are hours of OpenDSS's yearly mode, in
    which loads follow the model's own shapes, or the curves of `classes`. With "others" loads follow
    no shape, and states are hours only if something else in the model follows the clock.
    """

    script: Script
    exponents: tuple[float, float] | None = None
    shapes: Literal["off", "others", "model", "classes"] = "off"
    classes: tuple[LoadClass, ...] = field(default=())
    follows_sun: bool = False
    in_order: bool = False  # the study solves its hours in time order

    @property
    def flat_loads(self) -> bool:
        """Whether loads follow one multiplier, and no shape."""
        return self.shapes != "model" and all(len(each.curve) == 1 for each in self.classes)

    @cached_property
    def key(self) -> str:
        """Equal for setups that load the same feeder."""
        classes = [(c.name, c.curve, c.exponents, sorted(c.buses)) for c in self.classes]
        parts = (
            self.script.digest,
            self.script.master,
            self.exponents,
            self.shapes,
            classes,
            self.follows_sun,
            self.in_order,
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def new_context() -> Dss:
    """Return a fresh engine that opens nothing and runs no shell."""
    # OpenDSSDirect.py imports pandas if it can, which would double a worker's start-up.
    hidden = "pandas" not in sys.modules
    if hidden:
        sys.modules["pandas"] = None  # type: ignore[assignment]
    try:
        import opendssdirect
    finally:
        if hidden:
            del sys.modules["pandas"]
    opendssdirect.Basic.AllowChangeDir(False)
    dss = type(opendssdirect.dss)(opendssdirect.NewContext()._api_util, prefer_lists=False)
    for allow in (dss.Basic.AllowDOScmd, dss.Basic.AllowEditor, dss.Basic.AllowForms):
        allow(False)
    return dss


@cache
def spare_context() -> Dss:
    """Return a second engine, for work that must leave the first alone. Clear it afterwards."""
    return new_context()


def error_number(error: Exception) -> int | None:
    """Return OpenDSS's number for an error, or None if it is not the engine's."""
    return int(error.args[0]) if type(error).__name__ == "DSSException" else None


def names_of(dss: Dss, kind: str) -> list[str]:
    """Return the names of a class's objects, enabled or not."""
    dss.Circuit.SetActiveClass(kind)
    return list(dss.ActiveClass.AllNames()) if dss.ActiveClass.Count() else []


def enabled(dss: Dss, kind: str) -> list[str]:
    """Return the full names of a class's enabled elements."""
    found = []
    for name in names_of(dss, kind):
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        if dss.CktElement.Enabled():
            found.append(f"{kind}.{name}")
    return found


def property_of(dss: Dss, element: str, name: str) -> str:
    """Return a property of a circuit element as text."""
    dss.Circuit.SetActiveElement(element)
    return str(dss.Properties.Value(name))


def leftovers(dss: Dss) -> list[str]:
    """Return warnings about settings that the script leaves on."""
    warnings = []
    if dss.Solution.Mode() != SNAPSHOT:
        warnings.append(
            f"The script leaves OpenDSS in {dss.Solution.ModeID()} mode, but peak load here is a snapshot. To get "
            "the same in plain OpenDSS, Set mode=snapshot after the master, or run check.dss."
        )
    if dss.Solution.Year():
        warnings.append(
            f"The script sets Year={dss.Solution.Year()}, so OpenDSS grows the loads before the study's own growth "
            "does. Load totals here assume the default %Growth. Set Year=0 if that is not meant."
        )
    if both := [name for name in enabled(dss, "RegControl") if _ignores_compensation(dss, name)]:
        warnings.append(
            f"{', '.join(both[:3])}{f' and {len(both) - 3} more' * (len(both) > 3)}: both Bus= and line-drop "
            "compensation (R, X or LDC_Z) are set, as a converter may write them. OpenDSS then holds that bus at "
            "the set voltage, and ignores the compensation. Remove Bus= if the real regulator uses compensation."
        )
    return warnings


def _ignores_compensation(dss: Dss, control: str) -> bool:
    compensates = any(float(property_of(dss, control, key)) for key in ("r", "x", "ldc_z"))
    return compensates and bool(property_of(dss, control, "bus").strip())


def message_of(error: Exception) -> str:
    """Return the engine's own words for an error, on one line."""
    return " ".join(str(error.args[1]).split())


def conductors_open(dss: Dss, element: str) -> tuple[tuple[int, int], ...]:
    """Return the terminal and number of each conductor of an element that is open."""
    dss.Circuit.SetActiveElement(element)
    active = dss.CktElement
    terminals = [terminal for terminal in range(1, active.NumTerminals() + 1) if active.IsOpen(terminal, 0)]
    return tuple((t, c) for t in terminals for c in range(1, active.NumConductors() + 1) if active.IsOpen(t, c))
