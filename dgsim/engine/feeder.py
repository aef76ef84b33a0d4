"""A model loaded in OpenDSS, solved one state at a time. It lives in a worker process."""

from __future__ import annotations

import math
import shutil
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dgsim.arrays import Complexes, Floats
from dgsim.engine import flaws, loader, settings
from dgsim.engine.clocked import dispatched
from dgsim.engine.controls import HOLDS_VOLTAGE, Controls, Position
from dgsim.engine.devices import Hookup
from dgsim.engine.loader import Setup
from dgsim.engine.network import Solutions
from dgsim.engine.plants import Plants
from dgsim.engine.rounds import Hunting, Steer, solve_loosely_first, solve_steered
from dgsim.engine.runner import run_script
from dgsim.engine.status import DIVERGED, HUNTING, OPENED, SOLVED
from dgsim.engine.steering import Steering
from dgsim.engine.survey import survey
from dgsim.engine.wiring import trace
from dgsim.errors import EngineError, InputError
from dgsim.inputs.caps import MAX_NODES

_LOOSE_TOLERANCE = 1e-5  # for models whose rounding noise lies above the usual one
_REUSE_FACTORS = 3  # keep the matrix's pattern and pivots across tap changes: a third of the time, the same answer
_WHOLE_MATRIX = 2
_LARGE_NODES = 1000  # on a smaller feeder, solving twice costs more than rough rounds save
_NODES_PER_SPARE, _MOST_SPARE = 20, 48  # an idle generator costs as much as a load in every iteration


class Conditions(NamedTuple):
    """What sets a state apart, the plan aside."""

    scale: float = 1.0  # on top of the script's LoadMult
    clock: float = math.nan  # the hour of the year from 0, where load shapes are in use
    sun_kw_m2: float = math.nan  # on the model's own PV; NaN leaves it as written


class Feeder:
    """One model in one engine."""

    # What a reload forgets:
    plants: Plants
    _used: bool  # something has been solved
    _moved: bool  # a control has acted
    _marked: bool  # one has changed more than `Controls.move_to` can undo
    _spoiled: bool  # a solve has failed, and left the engine in no known state

    def __init__(self, setup: Setup, scratch: Path) -> None:
        self.setup = setup
        self.dss = dss = loader.new_context()
        self.solves = 0
        self.acted = False  # whether a control did in the last solve
        self.solving_s = 0.0  # inside OpenDSS's own solves, for the benchmarks
        self.cache: dict[str, Any] = {}  # what other modules derive from this feeder once
        scratch = scratch / "model"
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        for name, content in setup.script.data.items():
            (scratch / name).write_bytes(content)
        self.after_reload: Callable[[], None] | None = None  # repeats a change that a task has made for a while
        self.base_commands: list[str] = []  # commands that give the engine the voltage bases that were derived
        self._tolerance = settings.TOLERANCE
        self._order_checked = False
        self._pointer: Any = None
        self._volts: Complexes  # a view of the engine's memory at that pointer
        self.last_volts: Complexes | None = None  # that view, while it holds a solution
        self._spare = 0
        self._guess: Complexes | None = None
        self.script_run = run_script(dss, setup.script, scratch)
        self.warnings = [*setup.script.warnings, *self.script_run.warnings, *loader.leftovers(dss)]
        self.timed = settings.keeps_time(dss, setup)
        self.commands = settings.study_commands(dss, setup, self.timed)
        self.load_mult: float = dss.Solution.LoadMult()
        self._configure()
        flaws.refuse_unfit(dss, setup.script.master)
        self.wiring = trace(dss, {name: i for i, name in enumerate(dss.Circuit.AllBusNames())})
        if not self.wiring.elements:
            raise InputError(f"{setup.script.master}: the circuit has no lines or transformers. Name the master file.")
        self.controls = Controls(dss, setup, self.timed, self.script_run.memory)
        # A dispatcher with no list of its own would take up our idle generators.
        self._spare = 0 if self.controls.hidden else min(dss.Circuit.NumNodes() // _NODES_PER_SPARE, _MOST_SPARE)
        self.plants = Plants(dss, self._spare)
        self.generator_names = frozenset(loader.names_of(dss, "Generator"))
        self._irradiance = [pv.Irradiance() for pv in dss.PVsystems]
        self._isources = loader.enabled(dss, "Isource")
        # Only a whole step of yearly mode brings the price and the load level up to date.
        self._dispatches = self.timed and bool(dispatched(dss))
        self._sets_level = settings.SETS_LEVEL in self.commands
        self._marks = self.controls.first_marks  # after the last hour that was kept
        self._turns: dict[int, tuple[int, Conditions, Sequence[complex]]] = {}  # the hour in which each last changed
        self._order = dss.Circuit.YNodeOrder()
        self.status = self._solve_as_written()
        self.network = survey(dss, setup.script, self.wiring, self.volts().copy(), self.controls)
        if not self.network.points:
            raise InputError(f"{setup.script.master}: no bus is energised. Check the source's kV, pu and bus.")
        self._use_derived_bases()
        self._guess = self.network.volts
        self._large = self.network.nodes > _LARGE_NODES and self.controls.steps and not self.controls.remember_more
        positions = {name.lower(): i for i, name in enumerate(dss.PDElements.AllNames())}
        rated = [self.wiring.elements[i] for i in self.network.rated]
        self._rated = np.array([positions[element.name.lower()] for element in rated], dtype=np.int64)
        self._rated_amps = np.array([element.normal_amps for element in rated])

    def close(self) -> None:
        """Free the engine's memory."""
        self.dss.Basic.ClearAll()

    def install(self, hookups: Sequence[Hookup], soon: Iterable[Hookup] = ()) -> None:
        """Have these plants of ours run, and no others. It saves time to name some that will be wanted `soon`."""
        if self._spoiled and tuple(hookups) != self.plants.hookups:  # after a failed solve, no matrix can be built
            self._reload()
        if self.plants.install(hookups, soon):
            self.last_volts = None
            self.dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
            # Listing the nodes is slow, and what would renumber them does so the first time.
            renumbered = not self._order_checked and self.dss.Circuit.YNodeOrder() != self._order
            self._order_checked = True
            if renumbered or self.dss.Circuit.NumNodes() != len(self._order):
                raise EngineError("OpenDSS renumbered the nodes on adding a generator. Please report this model.")

    def solve(self, conditions: Conditions, power: Sequence[complex]) -> int:
        """Solve from the control state that the script leaves. `power` is kW + j kvar per generator."""
        self.rewind()
        return self.solve_on(conditions, power)

    def solve_from(
        self, position: Position, conditions: Conditions, power: Sequence[complex], *, hurried: bool = False
    ) -> int:
        """Solve with the taps and capacitors starting at `position`, and all else as the script leaves it."""
        self.rewind(position)
        return self.solve_on(conditions, power, hurried=hurried)

    def solve_next(self, position: Position, conditions: Conditions, power: Sequence[complex]) -> int:
        """Solve the next state of a tour. `position` is where the last state that had a solution left the controls.

        Only taps, capacitors and a regulator's direction carry over: a blown fuse is whole in the next state.
        """
        if self._spoiled or self.controls.remember_more or (self._moved and self.controls.tripped()):
            return self.solve_from(position, conditions, power)
        self._marked = self._marked or (self._moved and self.controls.left_a_mark())
        return self.solve_on(conditions, power, near=self.last_volts, hurried=True)

    def rewind(self, position: Position | None = None) -> None:
        """Put the controls back as the script leaves them, but the taps and capacitors at `position` if it is given."""
        marked = self._marked or (self._moved and self.controls.left_a_mark())
        if self._spoiled or marked or (self._used and self.controls.hidden):
            self._reload()
        elif self._used:
            self.controls.restart(moved=self._moved and position is None)
        self._moved = position is not None
        self._marks, self._turns = self.controls.first_marks, {}
        if position is not None:
            self.controls.move_to(position)

    def mark(self) -> None:
        """Note that the model was edited, so that the next rewind loads it again."""
        self._marked = True

    def return_to(self, position: Position) -> None:
        """Put the controls back as the last hour that was kept left them, with its taps and capacitors."""
        if self._spoiled or (self._moved and self.controls.marks(self._marks) != self._marks):
            self._reload()
            # A blown fuse, or a regulator that has turned round, comes back only by solving that hour again.
            for _, conditions, power in sorted(self._turns.values(), key=lambda turn: turn[0]):
                self.solve_on(conditions, power)
        if self.controls.position() != position:
            self.controls.move_to(position)
            self._moved = True

    def solve_on(
        self,
        conditions: Conditions,
        power: Sequence[complex],
        *,
        advance: bool = False,
        near: Complexes | None = None,
        hurried: bool = False,
        steer: Steer | None = None,
    ) -> int:
        """Solve from the present control state, and from the voltages `near` if they are given.

        To `advance` also charges storage over the hour. If `hurried`, the controls of a large feeder first act on
        rough solutions, so a tap that is on the point of moving may land elsewhere than in a plain solve.
        """
        dss = self.dss
        solution = dss.Solution
        steering = self.plants.steering if any(power) else None
        self.plants.set_power(power if steering is None or near is None else steering.on_curves(power, near))
        solution.LoadMult(self.load_mult * conditions.scale)
        steps = advance or self._dispatches
        if self._sets_level:
            dss.LoadShape.Name(settings.LEVEL_SHAPE)
            dss.LoadShape.PMult([self.load_mult * conditions.scale])
        if self.timed:
            # OpenDSS stamps an hour by its end, and Solve moves the clock on before it solves.
            solution.DblHour((0 if math.isnan(conditions.clock) else conditions.clock) + (not steps))
        if self._irradiance and self.setup.follows_sun:
            for pv, written in zip(dss.PVsystems, self._irradiance, strict=True):
                pv.Irradiance(written if math.isnan(conditions.sun_kw_m2) else conditions.sun_kw_m2)
        if (start := self._guess if near is None else near) is not None and start is not self.last_volts:
            (self.volts() if self.last_volts is None else self.last_volts)[:] = start
        if not self._used:
            # A first solve sets up model=3 generators, and leaves Y at odds with them until it is built again.
            if HOLDS_VOLTAGE in self.controls.hidden:
                dss.YMatrix.SystemYChanged(True)
                solution.InitSnap()
                self._run(solution.SolveNoControl)
                self._spoiled = False
            dss.YMatrix.SystemYChanged(True)
        self._used = True
        steers = [*([partial(self._steer_inverters, steering, power)] if steering else ()), *filter(None, [steer])]
        if steers:
            status = self._run(lambda: solve_steered(dss, steers, before=advance, steps=steps))
        elif steps:
            status = self._run(solution.Solve)
        else:
            status = self._run((lambda: solve_loosely_first(dss)) if hurried and self._large else solution.SolveSnap)
        if advance and status == SOLVED and self._marks and (self.acted or (steers and self._moved)):
            before, self._marks = self._marks, self.controls.marks(self._marks)
            changed = [i for i, mark in enumerate(self._marks) if mark != before[i]]
            self._turns |= dict.fromkeys(changed, (self.solves, conditions, power))
            self._marked |= bool(changed)
        return status

    def _steer_inverters(self, steering: Steering, asked: Sequence[complex]) -> bool:
        if (power := steering.move(asked, self.plants.power, self.volts())) is not None:
            self.plants.set_power(power)
            self.dss.YMatrix.LoadsNeedUpdating(True)
        return power is not None

    def solve_frozen(self, power: Sequence[complex]) -> int:
        """Change the generators' output and solve again before any control can act. Rewind afterwards."""
        for command in self.controls.machines_held():
            self.dss.Text.Command(command)
        self.plants.set_power(power)
        self.dss.YMatrix.LoadsNeedUpdating(True)
        return self._run(self.dss.Solution.SolveNoControl)

    def volts(self) -> Complexes:
        """Return the engine's own voltage vector, ground first. The next solve overwrites it."""
        pointer = self.dss.YMatrix.VVector()  # the vector may move whenever Y is built
        if pointer != self._pointer:
            self._pointer, self._volts = pointer, self._vector(pointer)
        return self._volts

    def injected(self) -> Complexes:
        """Return the currents that loads and generators inject at the voltages now in `volts`."""
        self.dss.YMatrix.ZeroInjCurr()
        self.dss.YMatrix.GetPCInjCurr()
        return self._vector(self.dss.YMatrix.IVector()).copy()

    def loading(self) -> Floats:
        """Return each rated branch's current over its normal rating."""
        if not len(self._rated):
            return np.zeros(0)
        # The engine's own percentages read past the end of an array where ratings are seasonal.
        amps: Floats = self.dss.PDElements.AllMaxCurrents()
        return np.asarray(amps[self._rated] / self._rated_amps)

    def solution(self) -> Solutions:
        """Return a copy of the solution that the engine now holds."""
        volts = self.volts().copy()
        return Solutions(volts, self.network.voltages_pu(volts), self.loading())

    def totals(self) -> tuple[float, float, float]:
        """Return the loss in kW and kvar, and the kW that the grid supplies."""
        loss = self.dss.Circuit.Losses()
        return loss[0] / 1000, loss[1] / 1000, self.source_kw()

    def source_kw(self) -> float:
        """Return the kW that the grid supplies. An Isource is generation, not grid."""
        source_kw: float = -self.dss.Circuit.TotalPower()[0]
        for element in self._isources:
            self.dss.Circuit.SetActiveElement(element)
            source_kw += self.dss.CktElement.TotalPowers()[0]
        return source_kw

    def _vector(self, pointer: Any) -> Complexes:
        return np.frombuffer(self.dss.dss_ffi.buffer(pointer, 16 * len(self._order) + 16), dtype=np.complex128)

    def _run(self, solve: Any) -> int:
        solution = self.dss.Solution
        self.solves += 1
        started = time.perf_counter()
        try:
            solve()
            self.last_volts = volts = self.volts()
            status = SOLVED if solution.Converged() and math.isfinite(abs(volts.dot(volts))) else DIVERGED
        except Hunting:
            status = HUNTING
        except Exception as error:
            number = loader.error_number(error)
            if number is None:
                raise
            status = HUNTING if number == loader.CONTROLS_HUNT else DIVERGED
        self.solving_s += time.perf_counter() - started
        self.acted = solution.ControlIterations() > 1
        self._moved |= self.acted
        if status != SOLVED:
            self._spoiled, self.last_volts = True, None
            if (device := self.controls.first_opened()) is not None:
                return OPENED + device
        return status

    def _configure(self) -> None:
        dss = self.dss
        for command in self.commands:
            dss.Text.Command(command)
        for command in ("ReprocessBuses", *self.base_commands):
            dss.Text.Command(command)
        dss.Solution.Convergence(self._tolerance)
        if dss.Circuit.NumNodes() > MAX_NODES:
            raise InputError(
                f"{self.setup.script.master}: {dss.Circuit.NumNodes():,} nodes is over the limit of "
                f"{MAX_NODES:,}. Study one feeder or substation at a time."
            )
        dss.YMatrix.SolverOptions(_REUSE_FACTORS)
        try:
            dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        except Exception as error:
            if loader.error_number(error) is None:
                raise
            flaws.refuse_broken_elements(dss, self.setup.script.master)
            raise InputError(
                f"{self.setup.script.master}: OpenDSS cannot build the admittance matrix: "
                f"{loader.message_of(error)} Correct that element."
            ) from None
        self.plants, self.last_volts = Plants(dss, self._spare), None
        self._used = self._moved = self._marked = self._spoiled = False

    def _reload(self) -> None:
        hookups = self.plants.hookups
        self.script_run.repeat(self.dss)
        self._configure()
        self.install(hookups)
        if self.after_reload is not None:
            self.after_reload()

    def _solve_as_written(self) -> int:
        """Leave a solution to survey, and return how the model as written fared."""
        floating, unfed = (flaws.grounding_commands(self.dss, self.wiring, rest=rest) for rest in (False, True))
        self.commands += floating
        self._spoiled = bool(floating)
        status = self.solve(Conditions(), ())
        if status == DIVERGED:
            flaws.refuse_broken_elements(self.dss, self.setup.script.master)
            if unfed:
                self.commands += unfed
                status = self.solve(Conditions(), ())
        if status != SOLVED:
            # With loads as impedances and controls at rest there is always something to describe.
            self.rewind()
            self._run(self.dss.Solution.SolveDirect)
            self._spoiled = True
        if not np.isfinite(self.volts()).all():
            raise InputError(
                f"{self.setup.script.master}: the solution is not a number (NaN). Look for a conductor or winding with "
                "no path to ground, or an impedance of zero."
            )
        return status

    def _use_derived_bases(self) -> None:
        """Give the engine the bases, without which it asks a node for more digits than it has; then try again."""
        self.base_commands = flaws.base_commands(self.network)
        if self.status == SOLVED and not self.base_commands:
            return
        self._spoiled = True
        self.status = self.solve(Conditions(), ())
        if self.status == DIVERGED:
            self._tolerance = _LOOSE_TOLERANCE
            self.status = self.solve(Conditions(), ())
            if self.status == DIVERGED:
                self._tolerance = settings.TOLERANCE
            else:
                self.commands.append(f"Set tolerance={_LOOSE_TOLERANCE}")
                self.warnings.append(
                    f"The model converges only to {_LOOSE_TOLERANCE} pu, so losses carry more noise than usual. "
                    "Look for near-zero impedances, and for windings with nothing to ground."
                )
        if self.status == SOLVED:
            self.network = replace(self.network, volts=self.volts().copy())
