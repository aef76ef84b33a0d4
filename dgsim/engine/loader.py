"""Running a script in the engine, and asking what it then holds."""

from __future__ import annotations

import hashlib
import sys
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from dgsim.errors import InputError
from dgsim.inputs.dss.script import STUDY_COMMANDS, Script
from dgsim.inputs.dss.syntax import tokens, verb

Dss = Any  # an OpenDSSDirect.py context, which has no usable type information

CONTROLS_HUNT = 485
_DUPLICATE = 266
CONTROLS_OFF = -1
SNAPSHOT = 0
_LONG_RUN = 100_000  # steps x nodes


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


def error_number(error: Exception) -> int | None:
    """Return OpenDSS's number for an error, or None if it is not the engine's."""
    return int(error.args[0]) if type(error).__name__ == "DSSException" else None


def run_script(dss: Dss, script: Script, scratch: Path, frequency_hz: float = 60) -> list[str]:
    """Run the model's commands from a clean engine, and return warnings."""
    warnings: list[str] = []
    run = dss.Text.Command
    run("clear")
    run(f"set defaultbasefrequency={frequency_hz}")
    dss.Basic.DataPath(str(scratch))
    for index, command in enumerate(script.commands):
        if script.origins[index][0] == STUDY_COMMANDS:
            _refuse_missing_target(dss, command, script.where(index))
        try:
            if command.startswith("solve") and _is_long_run(dss, command):
                warnings.append(
                    f"{script.where(index)}: this Solve of {dss.Solution.Number():,} time steps was skipped, so "
                    "controls start from where they stood before it. Remove it from the master."
                )
            else:
                run(command)
        except Exception as error:
            if error_number(error) is None:
                raise
            warnings.append(_recover(dss, error, command, script.where(index)))
    if not dss.Basic.NumCircuits():
        raise InputError(
            f"{script.master}: the script defines no circuit. Name the master file, the one that has or "
            'redirects to "New Circuit".'
        )
    return warnings


def _is_long_run(dss: Dss, solve: str) -> bool:
    """Apply a Solve's options, and say whether it would then run a long time series."""
    dss.Text.Command("set" + solve.removeprefix("solve"))
    steps = dss.Solution.Number() * (dss.Solution.Mode() != SNAPSHOT)
    return bool(steps > 100 and steps * (60 + dss.Circuit.NumNodes()) > _LONG_RUN)


def _refuse_missing_target(dss: Dss, command: str, where: str) -> None:
    """OpenDSS passes over an Edit of something that does not exist."""
    words = tokens(command)
    if verb(command) not in ("edit", "enable", "disable", "open", "close") or words[0].name or len(words) < 2:
        return
    kind, _, name = words[1].value.lower().partition(".")
    if name in ("", "*") or kind not in map(str.lower, dss.Basic.Classes()) or not dss.Basic.NumCircuits():
        return
    if name not in map(str.lower, names_of(dss, kind)):
        raise InputError(f"{where}: {words[1].value} is not in the model. Check its name.")


def _recover(dss: Dss, error: Exception, command: str, where: str) -> str:
    """Carry on past what OpenDSS for Windows only remarks on; refuse the rest."""
    number = error_number(error)
    message = " ".join(str(error.args[1]).split())
    if number == _DUPLICATE:
        words = tokens(command)
        try:
            dss.Text.Command("edit" + command[words[0].end :])
        except Exception as second:
            return _recover(dss, second, command, where)
        return f"{where}: {words[1].value} is defined twice, and the second changes the first. Rename one."
    if number == CONTROLS_HUNT:
        return f"{where}: the script's own Solve ran out of control iterations. Raise its MaxControlIter."
    if verb(command) == "?":
        return f"{where}: a query failed ({message}). Remove it."
    if verb(command) in ("buscoords", "latlongcoords"):
        return f"{where}: some coordinates could not be read ({message}). Correct the file to draw the map."
    raise InputError(f"{where}: OpenDSS refused this command: {command[:200]}\n{message}\nCorrect that line.")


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
    return warnings
