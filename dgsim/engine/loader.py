"""Running a script in the engine, and setting it up for a study."""

from __future__ import annotations

import hashlib
import sys
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from dgsim.errors import InputError
from dgsim.inputs.dss.script import STUDY_COMMANDS, Script
from dgsim.inputs.dss.syntax import quote, tokens, verb

Dss = Any  # an OpenDSSDirect.py context, which has no usable type information

TOLERANCE = 1e-7
MAX_ITERATIONS = 200
MAX_CONTROL_ITERATIONS = 200
CONTROLS_HUNT = 485
_DUPLICATE = 266
_STATIC_CONTROLS, CONTROLS_OFF = 0, -1
_SNAPSHOT = 0
_EXEMPT = 2
_LONG_RUN = 100_000  # steps x nodes
_WIDE_BAND = "vminpu=0.6 vmaxpu=1.4"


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
    which loads follow the model's own shapes, or the curves of `classes`.
    """

    script: Script
    exponents: tuple[float, float] | None = None
    shapes: Literal["off", "model", "classes"] = "off"
    classes: tuple[LoadClass, ...] = field(default=())
    follows_sun: bool = False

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
    steps = dss.Solution.Number() * (dss.Solution.Mode() != _SNAPSHOT)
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
    if dss.Solution.Mode() != _SNAPSHOT:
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


def study_commands(dss: Dss, setup: Setup) -> list[str]:
    """Return the commands that turn the model, as its script leaves it, into the study's case."""
    solution = dss.Solution
    commands = []
    if setup.exponents is not None and dss.Loads.Count():
        commands.append(f"BatchEdit Load..* {_load_model(setup.exponents)}")
    if setup.shapes == "classes":
        commands += _class_commands(dss, setup.classes)
    if setup.shapes != "off":
        commands += _shape_commands(dss, setup)
        commands.append("Set mode=yearly stepsize=1h number=1 SampleEnergyMeters=no")
    elif solution.Mode() != _SNAPSHOT:
        commands.append("Set mode=snapshot")
    if any(command.startswith("Set mode") for command in commands):
        # Setting the mode resets the controls, so put back what the script left.
        commands += [
            f"Edit {quote('Capacitor.' + c.Name())} states=[{' '.join(map(str, c.States()))}]" for c in dss.Capacitors
        ]
        commands.append(f"Set controlmode={'off' if solution.ControlMode() == CONTROLS_OFF else 'static'}")
    elif solution.ControlMode() not in (_STATIC_CONTROLS, CONTROLS_OFF):
        commands.append("Set controlmode=static")
    commands.append(
        f"Set tolerance={TOLERANCE} maxiterations={max(solution.MaxIterations(), MAX_ITERATIONS)} "
        f"maxcontroliter={max(solution.MaxControlIterations(), MAX_CONTROL_ITERATIONS)}"
    )
    return commands


def _load_model(exponents: tuple[float, float]) -> str:
    if exponents == (0, 0):
        return f"model=1 {_WIDE_BAND}"
    return f"model=4 cvrwatts={exponents[0]} cvrvars={exponents[1]} {_WIDE_BAND}"


def _class_commands(dss: Dss, classes: tuple[LoadClass, ...]) -> list[str]:
    commands = [
        f"New Loadshape.dgsim_{c.name} npts={len(c.curve)} interval=1 mult=[{' '.join(map(str, c.curve))}]"
        for c in classes
    ]
    by_bus = {bus: c for c in classes for bus in c.buses}
    rest = next(c for c in classes if not c.buses)
    for load in dss.Loads:
        group = by_bus.get(dss.CktElement.BusNames()[0].partition(".")[0].lower(), rest)
        # Yearly mode would move exempt loads, which a study's multiplier leaves alone.
        status = " status=fixed" if load.Status() == _EXEMPT else ""
        model = f" {_load_model(group.exponents)}" if group.exponents is not None else ""
        commands.append(f"Edit {quote('Load.' + load.Name())} yearly=dgsim_{group.name}{status}{model}")
    return commands


def _shape_commands(dss: Dss, setup: Setup) -> list[str]:
    commands = ["BatchEdit Monitor..* enabled=no"] if dss.Monitors.Count() else []
    for element in enabled(dss, "Generator"):
        daily = property_of(dss, element, "daily")
        if daily and not property_of(dss, element, "yearly"):
            commands.append(f"Edit {quote(element)} yearly={quote(daily)}")
    if setup.follows_sun and dss.PVsystems.Count():
        commands.append("New Loadshape.dgsim_flat npts=1 interval=1 mult=[1]")
        commands.append("BatchEdit PVSystem..* yearly=dgsim_flat")
    return commands
