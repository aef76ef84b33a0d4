"""The state that controls carry from one solve to the next, and putting it back."""

from __future__ import annotations

import json
from typing import NamedTuple

from dgsim.engine.loader import CONTROLS_OFF, Dss, Setup, enabled, property_of
from dgsim.inputs.dss.syntax import quote

# These keep state that the engine offers no way to reset, short of loading the model again.
_HIDDEN_STATE = ("InvControl", "ExpControl", "StorageController", "GenDispatcher", "UPFC", "ESPVLControl")
_SWITCH = {0: "closed", 1: "open", 2: "closed"}
_SLOW_RELOAD = 20_000  # in units of about a microsecond
_VOLTAGE_HOLDING = 3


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


class Controls:
    """A model's controls. Make it before the first solve, to note the state that the script leaves."""

    def __init__(self, dss: Dss, setup: Setup, timed: bool) -> None:
        self._dss = dss
        acting = dss.Solution.ControlMode() != CONTROLS_OFF
        self.regulators = _regulators(dss) if acting else []
        self.capacitors = _switched_capacitors(dss) if acting else []
        self.steps = bool(self.regulators or self.capacitors)
        self._reversible = [r for r in self.regulators if _can_reverse(dss, r)]
        devices = (dss.Fuses, dss.Reclosers, dss.Relays, dss.SwtControls) if acting else ()
        switched = {(device.SwitchedObj() or device.MonitoredObj()).lower() for kind in devices for device in kind}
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
        self.hidden = _hidden_state(dss, setup, acting, timed)
        script = setup.script
        self.reload_effort = 8 * len(script.commands) + sum(map(len, [*script.commands, *script.data.values()])) // 6
        # After a Solve in the script the inverters start from its answer, which only a reload gives exactly.
        may_restart = self.reload_effort > _SLOW_RELOAD or not any(c.startswith("solve") for c in script.commands)
        if "InvControl" in self.hidden and may_restart and (restarts := _volt_var_restarts(dss)):
            self.hidden.remove("InvControl")
            self._restarts += restarts
        self.remember_more = bool(self.hidden or self._restarts)  # than taps and capacitor steps
        self.remembers = self.steps or self.remember_more
        self.start = self.position()
        self._switches = self._switch_states()

    def position(self) -> Position:
        """Read the taps and capacitor steps."""
        transformers, capacitors = self._dss.Transformers, self._dss.Capacitors
        taps = []
        for regulator in self.regulators:
            transformers.Idx(regulator.number)
            transformers.Wdg(regulator.winding)
            taps.append(transformers.Tap())
        states = []
        for index in self.capacitors:
            capacitors.Idx(index)
            states.append(tuple(capacitors.States().tolist()))
        return Position(tuple(taps), tuple(states))

    def restart(self, *, moved: bool) -> None:
        """Put every control back as the script leaves it, short of the hidden ones."""
        for command in self._restarts:
            self._dss.Text.Command(command)
        if moved:
            self.move_to(self.start)

    def move_to(self, position: Position) -> None:
        """Set the taps and capacitor steps."""
        dss = self._dss
        for regulator, tap in zip(self.regulators, position.taps, strict=True):
            dss.Transformers.Idx(regulator.number)
            dss.Transformers.Wdg(regulator.winding)
            dss.Transformers.Tap(tap)
        if self.capacitors:
            # A control that has opened waits out a dead time, which changes who acts first.
            for control in dss.CapControls:
                control.Reset()
        for index, states in zip(self.capacitors, position.capacitors, strict=True):
            dss.Capacitors.Idx(index)
            if any(states):
                dss.Capacitors.Close()
            else:
                dss.Capacitors.Open()
            dss.Capacitors.States(list(states))

    def operations(self, before: Position, after: Position) -> tuple[int, int]:
        """Count the tap steps and capacitor steps between two positions."""
        taps = sum(round(abs(a - b) / r.step) for r, a, b in zip(self.regulators, *(before[0], after[0]), strict=True))
        switched = sum(abs(sum(a) - sum(b)) for a, b in zip(before.capacitors, after.capacitors, strict=True))
        return taps, switched

    def left_a_mark(self) -> bool:
        """Say whether the last solve's control actions changed more than `move_to` can undo."""
        return self.tripped() or any(self._reversed(regulator) for regulator in self._reversible)

    def tripped(self) -> bool:
        """Say whether a fuse, recloser, relay or switch has moved since the script left it."""
        return self._switch_states() != self._switches

    def _reversed(self, regulator: Regulator) -> bool:
        self._dss.Transformers.Idx(regulator.number)
        return bool(self._dss.CktElement.TotalPowers()[2 * regulator.winding - 2] > 0)

    def _switch_states(self) -> list[bool]:
        # The devices' own state depends on which terminal was last looked at, so ask what they switch.
        states = []
        for element in self._switched:
            self._dss.Circuit.SetActiveElement(element)
            active = self._dss.CktElement
            states += [active.IsOpen(terminal + 1, 0) for terminal in range(active.NumTerminals())]
        return states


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


def _can_reverse(dss: Dss, regulator: Regulator) -> bool:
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
        kinds.append("Generator model=3")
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
