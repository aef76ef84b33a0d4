"""A run's own check, against faults that nobody has met yet.

A second engine loads the model afresh and is driven by plain text, with none of `Feeder`'s ways of setting up,
rewinding or reading a state. What it solves is not counted among the run's power flows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.engine import settings
from dgsim.engine.controls import solve_commands
from dgsim.engine.devices import Hookup
from dgsim.engine.feeder import Conditions, Feeder
from dgsim.engine.loader import CONTROLS_OFF, SNAPSHOT, Dss, enabled, error_number, spare_context
from dgsim.engine.positions import holding_commands
from dgsim.engine.survey import some
from dgsim.inputs.dss.syntax import quote

_WORDS = ("the loss in kW", "the source's kW", "the lowest voltage in pu", "the highest voltage in pu", "the loading")
_SHARE = 1e-3  # of a loss or a loading; two solutions of one state agree to about 1e-6
_VOLTAGE_PU = 1e-4
_INVERTER_SLACK = 20  # times as much, where inverters that stop within their own tolerance start differently


class State(NamedTuple):
    """A state as the run solved it."""

    words: str
    conditions: Conditions
    power: list[complex]  # kW + j kvar for each hookup
    position: Floats | None  # of the taps and capacitors, if they were carried there from other states
    follows_others: bool  # other controls were carried there too
    figures: tuple[float, ...]  # as in _WORDS


def recheck(feeder: Feeder, hookups: Sequence[Hookup], states: Sequence[State]) -> list[str]:
    """Return each difference from a freshly loaded model, in words. This is a task."""
    dss = spare_context()
    feeder.script_run.repeat(dss)
    written = _make_up(dss)
    feeder.install(())
    feeder.rewind()
    held = _make_up(feeder.dss)
    changed = [name for name, was in written.items() if held.get(name) != was]
    found = [f"The state of {some(changed)} is not what the script left."] * bool(changed)
    own_loads = feeder.setup.exponents is None and all(each.exponents is None for each in feeder.setup.classes)
    if feeder.timed and own_loads and not settings.shaped_storage(feeder.dss):
        # The hours need dgsim's own commands, so see that those leave the snapshot as it was.
        expected = _solved(feeder, dss, _as_snapshot(feeder, dss))
        feeder.script_run.repeat(dss)
        _send(dss, feeder.commands)
        given = _solved(feeder, dss, _as_snapshot(feeder, dss, mended=True))
        found += _differences(feeder, "As written", given, expected) if given and expected else []
    for state in states:
        # What storage or an inverter remembers of earlier states cannot be given to another engine.
        if not (state.follows_others and feeder.controls.remember_more):
            feeder.script_run.repeat(dss)
            _send(dss, feeder.commands if feeder.timed or not own_loads else _as_snapshot(feeder, dss))
            expected = _solved(feeder, dss, _state_commands(feeder, hookups, state))
            found += _differences(feeder, f"At {state.words}", state.figures, expected)
    dss.Text.Command("clear")
    return found


def _send(dss: Dss, commands: Sequence[str]) -> None:
    for command in commands:
        dss.Text.Command(command)


def _make_up(dss: Dss) -> dict[str, object]:
    """Return every switch, rating, tap and control setting, by element."""
    found: dict[str, object] = {"the control mode": dss.Solution.ControlMode() == CONTROLS_OFF}
    active = dss.CktElement
    more = dss.PDElements.First()
    while more:
        found[active.Name()] = active.NormalAmps(), active.IsOpen(1, 0), active.IsOpen(active.NumTerminals(), 0)
        more = dss.PDElements.Next()
    for winding in dss.Transformers:
        found[f"the taps of Transformer.{winding.Name()}"] = dss.Properties.Value("taps"), winding.NumTaps()
    for bank in dss.Capacitors:
        found[f"the steps of Capacitor.{bank.Name()}"] = bank.States().tolist()
    for kind in settings.CONTROL_KINDS:
        found[f"the {kind} elements"] = enabled(dss, kind)
    for control in dss.RegControls:
        bands = control.ForwardVreg(), control.ForwardBand(), control.ReverseVreg(), control.ReverseBand()
        found[f"RegControl.{control.Name()}"] = *bands, control.MaxTapChange()
    return found


def _as_snapshot(feeder: Feeder, dss: Dss, *, mended: bool = False) -> list[str]:
    """Return the least that makes the script's own case a snapshot that converges closely."""
    solution = dss.Solution
    commands = settings.mode_commands(dss, "snapshot") if solution.Mode() != SNAPSHOT else []
    commands += ["Set controlmode=static"] * (solution.ControlMode() != CONTROLS_OFF)
    needed = ("Set tolerance",) if mended else ("Set tolerance", "New Reactor.dgsim_ground")
    return commands + [command for command in feeder.commands if command.startswith(needed)]


def _state_commands(feeder: Feeder, hookups: Sequence[Hookup], state: State) -> list[str]:
    scale, clock, sun_kw_m2 = state.conditions
    commands = [
        f"New {element.kind}.dgsim_check_{i} bus1={quote(site.terminal())} {element.properties(site, power)}"
        for i, ((element, site, _), power) in enumerate(zip(hookups, state.power, strict=True))
    ]
    commands += [] if state.position is None else holding_commands(feeder, state.position)
    commands += settings.level_commands(feeder.commands, feeder.load_mult * scale)
    commands += [] if np.isnan(sun_kw_m2) else [f"BatchEdit PVSystem..* irradiance={sun_kw_m2:.12g}"]
    return commands + ([] if np.isnan(clock) else [f"Set hour={clock:.0f} sec=0"])


def _solved(feeder: Feeder, dss: Dss, commands: Sequence[str]) -> tuple[float, ...]:
    """Return the figures after some commands and a Solve, or none if there is no solution."""
    network, active = feeder.network, dss.CktElement
    try:
        _send(dss, [*commands, "MakeBusList", *feeder.base_commands, *solve_commands(feeder.controls.hidden)])
    except Exception as error:
        if error_number(error) is None:
            raise
        return ()
    if not dss.Solution.Converged():
        return ()
    by_name = dict(zip(dss.Circuit.YNodeOrder(), np.array(dss.Circuit.YNodeVArray()).view(np.complex128), strict=True))
    pu = network.voltages_pu(np.array([0, *(by_name[node] for node in feeder.dss.Circuit.YNodeOrder())]))
    loading = 0.0
    for branch in (network.branches[i] for i in network.rated):
        dss.Circuit.SetActiveElement(branch.name)
        loading = max(loading, max(active.CurrentsMagAng()[: 2 * branch.phases : 2]) / branch.normal_amps)
    source_kw = -sum(sum(active.Powers()[::2]) for _ in dss.Vsources)
    return dss.Circuit.Losses()[0] / 1000, source_kw, pu.min(), pu.max(), loading


def _differences(feeder: Feeder, where: str, given: Sequence[float], expected: Sequence[float]) -> list[str]:
    if not expected:
        return [f"{where}, the run has a solution and a freshly loaded model has none."]
    noise_kw = 1e-5 * max(feeder.network.gross_load_kw, abs(expected[1]))
    loss_kw = _SHARE * abs(expected[0]) + noise_kw
    allowed = np.array([loss_kw, loss_kw + 10 * noise_kw, _VOLTAGE_PU, _VOLTAGE_PU, _SHARE * max(expected[4], 0.1)])
    allowed *= _INVERTER_SLACK if feeder.controls.inverters_start_afresh else 1
    return [
        f"{where}, {words} is {ours:,.4f} in the run but {fresh:,.4f} in a freshly loaded model."
        for words, ours, fresh, most in zip(_WORDS, given, expected, allowed, strict=True)
        if not abs(ours - fresh) <= most
    ][:1]
