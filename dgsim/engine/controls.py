"""The state that controls carry from one solve to the next, and putting it back."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from dgsim.engine.loader import CONTROLS_OFF, Dss, Setup, conductors_open, enabled, property_of
from dgsim.inputs.dss.syntax import quote

# These keep state that the engine offers no way to reset, short of loading the model again.
_HIDDEN_STATE = ("InvControl", "ExpControl", "StorageController", "GenDispatcher", "UPFC", "ESPVLControl")
_SWITCH = {0: "closed", 1: "open", 2: "closed"}
_SLOW_RELOAD = 20_000  # in units of about a microsecond
_VOLTAGE_HOLDING = 3
HOLDS_VOLTAGE = "Generator model=3"


class Regulator(NamedTuple):
    """A controlled transformer winding."""

    control: str
    transformer: str
    number: int  # among the transformers
    winding: int
    step: float
    low: float
    high: float


class Position(NamedTuple):
    """Where the taps and capacitor steps stand."""

    taps: tuple[float, ...]
    capacitors: tuple[tuple[int, ...], ...]


@dataclass
class Memory:
    """What a script's own solves have left in the controls, which the engine does not tell."""

    opened: set[str] = field(default_factory=set)  # capacitors, whose controls then wait out a dead time
    reversed: bool = False  # a regulator may have turned round

    @contextmanager
    def noting(self, dss: Dss) -> Iterator[None]:
        """Watch one solve."""
        closed = {bank.Name() for bank in dss.Capacitors if not dss.CktElement.IsOpen(1, 0)}
        yield
        self.opened |= {bank.Name() for bank in dss.Capacitors if dss.CktElement.IsOpen(1, 0)} & closed
        turning = [regulator for regulator in _regulators(dss) if can_reverse(dss, regulator)]
        self.reversed |= any(_backward_kw(dss, regulator) > 0 for regulator in turning)


class Controls:
    """A model's controls. Make it before the first solve, to note the state that the script leaves."""

    def __init__(self, dss: Dss, setup: Setup, timed: bool, memory: Memory) -> None:
        self._dss = dss
        acting = dss.Solution.ControlMode() != CONTROLS_OFF
        self.regulators = _regulators(dss) if acting else []
        self.capacitors = _switched_capacitors(dss) if acting else []
        self.steps = bool(self.regulators or self.capacitors)
        self._reversible = [r for r in self.regulators if can_reverse(dss, r)]
        self._thresholds_kw = [
            float(property_of(dss, f"RegControl.{r.control}", "revthreshold")) for r in self._reversible
        ]
        self._starts_reversed = memory.reversed
        # Snapshots stop the clock, so a dead time that the script has started never ends.
        self._waiting = set() if timed else memory.opened
        self._banks = [self._bank(index) for index in self.capacitors]
        kinds = {"SwtControl": dss.SwtControls, "Fuse": dss.Fuses, "Recloser": dss.Reclosers, "Relay": dss.Relays}
        devices = kinds if acting else {}
        names = {
            (device.SwitchedObj() or device.MonitoredObj()).lower(): f"{kind}.{device.Name()}"
            for kind, group in devices.items()
            for device in group
        }
        switched = set(names)
        self.worked = frozenset(switched)  # the elements that a fuse, recloser, relay or switch works
        self._restarts: list[str] = []  # commands that put back what taps and steps do not cover
        for switch in dss.SwtControls if acting else ():
            if switch.State() != switch.Action() and not switch.IsLocked():
                # It acts in every solve, after the regulators have had their first turn.
                switched.discard(switch.SwitchedObj().lower())
                edit = f"Edit {quote('SwtControl.' + switch.Name())}"
                self._restarts += [
                    f"{edit} state={_SWITCH[switch.State()]}",
                    f"{edit} action={_SWITCH[switch.Action()]}",
                ]
        self._switched = sorted(switched)
        self.protection = tuple(names[element] for element in self._switched)
        self.hidden = _hidden_state(dss, setup, acting, timed)
        script = setup.script
        self.reload_effort = 8 * len(script.commands) + sum(map(len, [*script.commands, *script.data.values()])) // 6
        # After a Solve in the script the inverters start from its answer, which only a reload gives exactly.
        may_restart = self.reload_effort > _SLOW_RELOAD or not any(c.startswith("solve") for c in script.commands)
        self.inverters_start_afresh = False  # though the script's own Solve has moved them
        if "InvControl" in self.hidden and may_restart and (restarts := _volt_var_restarts(dss)):
            self.hidden.remove("InvControl")
            self._restarts += restarts
            self.inverters_start_afresh = any(c.startswith("solve") for c in script.commands)
        self.remember_more = bool(self.hidden or self._restarts)  # than taps and capacitor steps
        self.remembers = self.steps or self.remember_more
        self.start = self.position()
        self._switches = self._switch_states()

    def position(self) -> Position:
        """Read the taps and capacitor steps."""
        transformers = self._dss.Transformers
        taps = []
        for regulator in self.regulators:
            transformers.Idx(regulator.number)
            transformers.Wdg(regulator.winding)
            taps.append(transformers.Tap())
        return Position(tuple(taps), tuple(_in_service(*self._bank(index)) for index in self.capacitors))

    def _bank(self, index: int) -> tuple[tuple[int, ...], bool]:
        """Return a capacitor's steps, and whether its terminal is closed. Its control goes by the terminal."""
        self._dss.Capacitors.Idx(index)
        return tuple(self._dss.Capacitors.States().tolist()), not self._dss.CktElement.IsOpen(1, 0)

    def restart(self, *, moved: bool) -> None:
        """Put every control back as the script leaves it, short of the hidden ones."""
        for command in self._restarts:
            self._dss.Text.Command(command)
        if moved:
            self.move_to(self.start)

    def set_taps(self, taps: Sequence[float]) -> None:
        """Set each regulator's tap."""
        windings = self._dss.Transformers
        for regulator, tap in zip(self.regulators, taps, strict=True):
            windings.Idx(regulator.number)
            windings.Wdg(regulator.winding)
            windings.Tap(tap)

    def move_to(self, position: Position) -> None:
        """Set the taps and capacitor steps."""
        dss = self._dss
        self.set_taps(position.taps)
        if self.capacitors:
            # A control that has opened waits out a dead time, which changes who acts first.
            for control in dss.CapControls:
                if not self._waiting or control.Capacitor().lower() not in self._waiting:
                    control.Reset()
        for index, written, wanted in zip(self.capacitors, self._banks, position.capacitors, strict=True):
            states, closed = written if wanted == _in_service(*written) else (wanted, any(wanted))
            dss.Capacitors.Idx(index)
            (dss.Capacitors.Close if any(states) else dss.Capacitors.Open)()
            dss.Capacitors.States(list(states))
            (dss.CktElement.Close if closed else dss.CktElement.Open)(1, 0)

    def machines_held(self) -> list[str]:
        """Return the commands that keep each voltage-holding generator at the output that it has now."""
        dss, commands = self._dss, []
        for generator in dss.Generators if HOLDS_VOLTAGE in self.hidden else ():
            if generator.Model() == _VOLTAGE_HOLDING:
                kw, kvar = -dss.CktElement.TotalPowers()[:2]
                name = quote(f"Generator.{generator.Name()}")
                commands.append(f"Edit {name} model=1 status=fixed vminpu=0.5 vmaxpu=1.5 kw={kw:.10g} kvar={kvar:.10g}")
        return commands

    def operations(self, before: Position, after: Position) -> tuple[int, int]:
        """Count the tap steps and capacitor steps between two positions."""
        taps = sum(round(abs(a - b) / r.step) for r, a, b in zip(self.regulators, *(before[0], after[0]), strict=True))
        switched = sum(abs(sum(a) - sum(b)) for a, b in zip(before.capacitors, after.capacitors, strict=True))
        return taps, switched

    def left_a_mark(self) -> bool:
        """Say whether the last solve's control actions changed more than `move_to` can undo."""
        return self.tripped() or self._starts_reversed or any(_backward_kw(self._dss, r) > 0 for r in self._reversible)

    def marks(self, before: tuple[object, ...] = ()) -> tuple[object, ...]:
        """Return the state that `move_to` cannot set: each regulator's direction, then each switched element's.

        A regulator keeps the direction that it had `before` while the flow is within its threshold.
        """
        directions = []
        for i, (regulator, threshold_kw) in enumerate(zip(self._reversible, self._thresholds_kw, strict=True)):
            backward_kw = _backward_kw(self._dss, regulator)
            directions.append(backward_kw > 0 if abs(backward_kw) > threshold_kw or not before else before[i])
        return (*directions, *self._switch_states())

    @property
    def first_marks(self) -> tuple[object, ...]:
        """The marks that the script leaves; None for a direction that is not known."""
        return (*[None if self._starts_reversed else False] * len(self._reversible), *self._switches)

    def tripped(self) -> bool:
        """Say whether a fuse, recloser, relay or switch has moved since the script left it."""
        return self._switch_states() != self._switches

    def first_opened(self) -> int | None:
        """Return the place in `protection` of one that has opened since the script left it, if any has."""
        pairs = enumerate(zip(self._switch_states(), self._switches, strict=True))
        return next((place for place, (now, was) in pairs if len(now) > len(was)), None)

    def _switch_states(self) -> list[tuple[tuple[int, int], ...]]:
        # The devices' own state depends on which terminal was last looked at, so ask what they switch.
        return [conductors_open(self._dss, element) for element in self._switched]


def solve_commands(hidden: list[str]) -> list[str]:
    """Return what solves a state in plain OpenDSS, whose first solve leaves Y at odds with a model=3 generator."""
    return [*["_InitSnap", "_SolveNoControl", "BuildY"] * (HOLDS_VOLTAGE in hidden), "Solve"]


def _in_service(states: tuple[int, ...], closed: bool) -> tuple[int, ...]:
    return states if closed else (0,) * len(states)


def _backward_kw(dss: Dss, regulator: Regulator) -> float:
    dss.Transformers.Idx(regulator.number)
    return float(dss.CktElement.TotalPowers()[2 * regulator.winding - 2])


def _regulators(dss: Dss) -> list[Regulator]:
    found = {}
    known = set(dss.Transformers.AllNames())
    for control in dss.RegControls:
        name = control.Transformer().lower()
        if control.MaxTapChange() == 0 or name not in known:
            continue
        winding = dss.Transformers
        winding.Name(name)
        winding.Wdg(control.TapWinding())
        low, high = winding.MinTap(), winding.MaxTap()
        if dss.CktElement.Enabled() and high > low:
            step = (high - low) / max(winding.NumTaps(), 1)
            regulator = Regulator(control.Name(), name, winding.Idx(), control.TapWinding(), step, low, high)
            found[name, regulator.winding] = regulator
    return list(found.values())


def _switched_capacitors(dss: Dss) -> list[int]:
    found = set()
    for name in [control.Capacitor() for control in dss.CapControls]:
        dss.Capacitors.Name(name)
        found.add(dss.Capacitors.Idx())
    return sorted(found)


def can_reverse(dss: Dss, regulator: Regulator) -> bool:
    element = f"RegControl.{regulator.control}"
    return any(property_of(dss, element, key).lower()[:1] in "yt" for key in ("reversible", "cogen"))


def _volt_var_restarts(dss: Dss) -> list[str]:
    """Return commands that make volt-var controls forget their last solve; none if any is of another kind."""
    commands = []
    for pv in enabled(dss, "PVSystem"):
        dss.Circuit.SetActiveElement(pv)
        key = "kvar" if "kvar" in json.loads(dss.Element.ToJSON()) else "pf"
        commands.append(f"Edit {quote(pv)} kvar=0 {key}={property_of(dss, pv, key)}")
    for control in enabled(dss, "InvControl"):
        mode, both, listed = (property_of(dss, control, key).lower() for key in ("mode", "combimode", "derlist"))
        if mode != "voltvar" or both or "storage." in listed or not listed:
            return []
        commands.append(f"Edit {quote(control)} derlist={listed}")  # naming its inverters anew clears its memory
    return commands


def _hidden_state(dss: Dss, setup: Setup, acting: bool, timed: bool) -> list[str]:
    """Name the kinds of element whose state only a reload restores."""
    kinds = [kind for kind in _HIDDEN_STATE if acting and enabled(dss, kind)]
    if any(generator.Model() == _VOLTAGE_HOLDING for generator in dss.Generators):
        kinds.append(HOLDS_VOLTAGE)
    if timed and enabled(dss, "Storage"):
        kinds.append("Storage")
    known = set(dss.Transformers.AllNames())
    if acting and any(control.Transformer().lower() not in known for control in dss.RegControls):
        kinds.append("regulated AutoTrans")
    if (setup.follows_sun or timed) and any(
        property_of(dss, pv, "%cutin") != property_of(dss, pv, "%cutout") for pv in enabled(dss, "PVSystem")
    ):
        kinds.append("PVSystem with %cutin unlike %cutout")
    return kinds
