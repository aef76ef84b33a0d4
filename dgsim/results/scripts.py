"""plan.dss, check.dss, worst.dss and trip.dss: a result as plain OpenDSS, for anyone to check."""

from __future__ import annotations

import math

from dgsim.arrays import Complexes
from dgsim.assess.case import Case
from dgsim.assess.plan import Plan
from dgsim.engine.controls import solve_commands
from dgsim.engine.flaws import base_commands
from dgsim.engine.settings import level_commands
from dgsim.inputs.dss.syntax import quote
from dgsim.states.table import States


def plan_script(case: Case, plan: Plan) -> bytes:
    """Return plan.dss. Each bus is written in the bytes that the model's own files use for it."""
    lines = [b"! The plan, at rated output after efficiency. Redirect this file after the model's master."]
    lines.append(
        b"! OpenDSS's default tolerance is loose. To match dgsim closely, also Set tolerance=1e-7 maxiter=200."
    )
    built = _at_rated_output(case, plan)
    if case.upgrades:
        names, bases = ", ".join(upgrade.name for upgrade in case.upgrades), base_commands(case.network)
        built = [f"! Upgrades: {names}", *case.script.upgrade_commands, *["MakeBusList"] * bool(bases), *bases, *built]
    return b"\n".join([*lines, *map(case.script.encode, built)]) + b"\n"


def _at_rated_output(case: Case, plan: Plan) -> list[str]:
    lines = []
    for plant, name in zip(plan, case.solver.elements(plan), strict=True):
        device = case.devices[plant.resource]
        if device.export_limit_kw:
            limits = ", ".join(f"{kw:g}" for kw in device.export_limit_kw)
            who = f"The plan at the bus of {name}" if device.stores else name
            lines.append(f"! {who} is held to {limits} kW{' in the hours from midnight' * (',' in limits)}.")
        lines += device.element.script(name, plant.site, plant.kw, device.rated_power(plant.kw), plant.kwh)
    return lines


def check_script(case: Case, plan: Plan) -> bytes:
    """Return check.dss: the first year's peak load, with the plan at rated output."""
    title = [
        "! The study's peak-load case with the plan at rated output, for plain OpenDSS.",
        "! voltages.csv, flows.csv and check in result.json hold dgsim's solution of it.",
    ]
    # Upgrades must come before the study's own commands, so then plan.dss cannot serve.
    built = _at_rated_output(case, plan) if case.upgrades else ["Redirect plan.dss"]
    return _state_script(case, title, case.timeline.peak, built)


def worst_script(case: Case, plan: Plan, state: int, power: Complexes, holding: list[str], words: str) -> bytes:
    """Return worst.dss: one of the case's states, with each plant's power and the commands that hold the controls."""
    title = [
        f"! The state that is furthest past a limit, or nearest to one, for plain OpenDSS: {words}.",
        "! worst in result.json, and worst_pu in voltages.csv, hold dgsim's solution of it.",
        *["! The taps and capacitors are held where the study had them."] * bool(holding),
    ]
    plants = _plants(case, plan, power.tolist())
    return _state_script(case, title, case.states.take(slice(state, state + 1)), [*plants, *holding])


def trip_script(case: Case, plan: Plan, state: int, power: Complexes, holding: list[str], machines: list[str]) -> bytes:
    """Return trip.dss, which solves a state and then solves it again without the plan, before any control acts."""
    title = [
        f"! The state in which a trip of the plan moves a voltage most, for plain OpenDSS: {case.when(plan)(state)}.",
        "! Compare the voltages after its two solutions. trip_change_pu in voltages.csv holds dgsim's difference.",
    ]
    before = _state_script(
        case, title, case.states.take(slice(state, state + 1)), [*_plants(case, plan, power.tolist()), *holding]
    )
    lines = ["! The plan trips.", *machines, *(f"Disable {name}" for name in _names(case, plan)), "_SolveNoControl"]
    return before + b"\n".join([*map(case.script.encode, lines), b""])


def _names(case: Case, plan: Plan) -> list[str]:
    pairs = zip(plan, case.solver.elements(plan), strict=True)
    return [f"{case.devices[plant.resource].element.kind}.{name.partition('.')[2]}" for plant, name in pairs]


def _plants(case: Case, plan: Plan, power: list[complex]) -> list[str]:
    lines = []
    for plant, name, own in zip(plan, _names(case, plan), power, strict=True):
        element = case.devices[plant.resource].element
        terminal, properties = quote(plant.site.terminal()), element.properties(plant.site, own)
        lines.append(f"New {name} bus1={terminal} {properties}")
    return lines


def _state_script(case: Case, title: list[str], state: States, further: list[str]) -> bytes:
    scale, clock, sun_kw_m2 = state.conditions()[0].tolist()
    bases = base_commands(case.network)
    head = [
        *title,
        "Clear",
        f"Set DefaultBaseFrequency={case.solver.loaded.default_hz:g}",
        f"Redirect {quote(case.script.master)}",
    ]
    lines = [
        *case.script.further_commands,
        *case.solver.loaded.commands,
        "MakeBusList" if bases else "",
        *bases,
        *further,
        "" if math.isnan(sun_kw_m2) else f"BatchEdit PVSystem..* irradiance={sun_kw_m2:.12g}",
        *level_commands(case.solver.loaded.commands, case.solver.loaded.load_mult * scale),
        "" if math.isnan(clock) else f"Set hour={clock:.0f} sec=0",
        *solve_commands(case.solver.loaded.reloads),
    ]
    return b"\n".join([*(line.encode() for line in head), *map(case.script.encode, filter(None, lines)), b""])
