"""Running a model's script in an engine, the first time with care and afterwards by rote."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from pathlib import Path

from dgsim.engine.controls import Memory
from dgsim.engine.gate import Gate
from dgsim.engine.loader import CONTROLS_HUNT, SNAPSHOT, Dss, error_number, message_of
from dgsim.errors import InputError
from dgsim.inputs.dss.script import STUDY_COMMANDS, Script
from dgsim.inputs.dss.syntax import tokens, verb

_DUPLICATE = 266
_LONG_RUN = 100_000  # steps x nodes
_USUAL_HZ = 60.0
_DRAWING = ("buscoords", "latlongcoords", "setbusxy", "interpolate", "rotate")
_NEED_METERS = ("allocateloads", "capacity", "reduce", "remove", "energymeter.")


@dataclass
class Run:
    """A script as the engine took it."""

    scratch: Path  # which holds its data files
    default_hz: float = _USUAL_HZ
    commands: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    memory: Memory = field(default_factory=Memory)
    failed: set[int] = field(default_factory=set)  # the commands whose errors do not matter

    def start(self, dss: Dss) -> None:
        """Empty an engine."""
        dss.Text.Command("clear")
        dss.Text.Command(f"set defaultbasefrequency={self.default_hz}")
        dss.Basic.DataPath(str(self.scratch))

    def repeat(self, dss: Dss) -> None:
        """Leave an engine as the script leaves it."""
        self.start(dss)
        run = dss.Text.Command
        for index, command in enumerate(self.commands):
            try:
                run(command)
            except Exception as error:
                if index not in self.failed or error_number(error) is None:
                    raise


def run_script(dss: Dss, script: Script, scratch: Path) -> Run:
    """Run the model's commands from a clean engine, at the frequency that it means."""
    run = _Runner(dss, script, Run(scratch)).finish()
    source_hz, solved_hz = _frequencies(dss)
    if source_hz == solved_hz:
        return run
    # Whichever of the two is not OpenDSS's default was chosen by the author.
    meant_hz = source_hz if solved_hz == _USUAL_HZ else solved_hz
    run = _Runner(dss, script, Run(scratch, meant_hz)).finish()
    if len(set(_frequencies(dss))) > 1:
        raise InputError(
            f"{script.master}: the source's frequency is {source_hz:g} Hz but the circuit is solved at {solved_hz:g} "
            "Hz, where the source gives no voltage. Set DefaultBaseFrequency before New Circuit, and no other."
        )
    run.warnings.append(
        f"The script leaves the source's frequency at {source_hz:g} Hz and the circuit's at {solved_hz:g} Hz, so "
        f"{meant_hz:g} Hz was taken for both. Start the script with Set DefaultBaseFrequency={meant_hz:g}."
    )
    return run


def _frequencies(dss: Dss) -> tuple[float, float]:
    solved_hz = round(dss.Solution.Frequency(), 6)
    return next((round(source.Frequency(), 6) for source in dss.Vsources), solved_hz), solved_hz


class _Runner:
    def __init__(self, dss: Dss, script: Script, run: Run) -> None:
        self._dss, self._script, self._run = dss, script, run
        self._gate = Gate(dss)
        uses_meters = any(command.startswith(_NEED_METERS) for command in script.commands)
        self._bystanders = ("monitor",) if uses_meters else ("monitor", "energymeter", "sensor")

    def finish(self) -> Run:
        dss, script, run = self._dss, self._script, self._run
        run.start(dss)
        for index, command in enumerate(script.commands):
            where = script.where(index)
            try:
                upgrade = index >= script.first_upgrade
                strict = upgrade or script.origins[index][0] == STUDY_COMMANDS
                command = self._gate.allow(command, strict=strict, upgrade=upgrade)
            except InputError as error:
                if self._gate.kind not in self._bystanders:
                    raise InputError(f"{where}: {error}") from None
                self._pass_over(command, str(error), where, made=False)
                continue
            if command.startswith("solve"):
                self._solve(command, where)
            else:
                self._send(command, where)
        if not dss.Basic.NumCircuits():
            raise InputError(
                f"{script.master}: the script defines no circuit. Name the master file, the one that has or "
                'redirects to "New Circuit".'
            )
        return run

    def _solve(self, command: str, where: str) -> None:
        dss = self._dss
        self._send("set" + command.removeprefix("solve"), where)
        if not dss.Basic.NumCircuits():
            self._send("solve", where)  # for the engine's own refusal
        steps = dss.Solution.Number() * (dss.Solution.Mode() != SNAPSHOT)
        if steps > 100 and steps * (60 + dss.Circuit.NumNodes()) > _LONG_RUN:
            self._run.warnings.append(
                f"{where}: this Solve of {steps:,} time steps was skipped, so controls start from where they stood "
                "before it. Remove it from the master."
            )
            return
        with self._run.memory.noting(dss):
            self._send("solve", where)

    def _send(self, command: str, where: str) -> None:
        self._run.commands.append(command)
        try:
            self._dss.Text.Command(command)
        except Exception as error:
            if error_number(error) is None:
                raise
            self._run.failed.add(len(self._run.commands) - 1)
            self._recover(error, command, where)

    def _recover(self, error: Exception, command: str, where: str) -> None:
        """Carry on past what OpenDSS for Windows only remarks on, and what plays no part; refuse the rest."""
        number, message, warn = error_number(error), message_of(error), self._run.warnings.append
        if number == _DUPLICATE:
            head, element = tokens(command, 2)
            self._send("edit" + command[head.end :], where)
            warn(f"{where}: {element.value} is defined twice, and the second changes the first. Rename one.")
        elif number == CONTROLS_HUNT:
            warn(f"{where}: the script's own Solve ran out of control iterations. Raise its MaxControlIter.")
        elif verb(command) == "?":
            warn(f"{where}: a query failed ({message}). Remove it.")
        elif verb(command) in _DRAWING:
            warn(f"{where}: some coordinates could not be read ({message}). Correct them to draw the map.")
        elif self._gate.kind in self._bystanders:
            self._pass_over(command, message, where, made=True)
        else:
            raise InputError(f"{where}: OpenDSS refused this command: {command[:200]}\n{message}\nCorrect that line.")

    def _pass_over(self, command: str, message: str, where: str, *, made: bool) -> None:
        """Switch off a broken instrument. It is still made, so that the lines which continue it go to no other."""
        kind = self._gate.kind
        head = "" if made or verb(command) != "new" else self._gate.allow(command[: tokens(command, 2)[-1].end])
        for each in filter(None, (head, "more enabled=no" if verb(command) == "new" else "")):
            self._run.failed.add(len(self._run.commands))
            self._run.commands.append(each)
            with contextlib.suppress(Exception):
                self._dss.Text.Command(each)
        self._run.warnings.append(
            f"{where}: this {kind} is faulty ({message.removesuffix(' Correct that line.').rstrip('.')}). It plays no "
            "part in a study, and was skipped. Correct or remove it before you run check.dss."
        )
