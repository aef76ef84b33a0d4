"""The screens that a plan can fail: voltage, loading, the change of voltage when it trips, and reverse flow."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.case import Case
from dgsim.assess.connection.screen import FAIL, NOT_ASSESSED, PASS, REVIEW, Screen
from dgsim.assess.constraints.bounds import REVERSE_KW, TOLERANCE
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.plan import Plan, batch_of, batteries, offered_kw
from dgsim.assess.solver import Outcome
from dgsim.engine.figures import SOURCE_KW
from dgsim.engine.network import ROOT3
from dgsim.engine.screening import Swings, swings
from dgsim.states.reduction import corners
from dgsim.words import breach_words, digits_to_tell, hours_words, kw_words, place_words, sentence

_USUAL_CHANGE_PU = 0.03  # IEEE 1547-2018, 7.2.2
_KEYS = {"voltage": ("vmax_pu", "vmin_pu", "convergence"), "loading": ("max_loading",)}
_NEAR_FULL = 0.9  # of the plan's highest output: only such states can have the largest change
_SWING_EFFORT = 1_500_000  # buys states beyond the corners


def hard_screens(case: Case, outcome: Outcome) -> list[Screen]:
    """Return those screens, and one more for each other limit of the study that the plan breaks."""
    broken = case.violations(outcome)
    screens = [_feeder_limit(case, outcome, name, broken) for name in _KEYS]
    screens += [_voltage_change(case, outcome), _reverse_flow(case, outcome, broken)]
    covered = {key for keys in _KEYS.values() for key in keys} | {"max_reverse_hours"}
    return screens + [_found(each.limit, FAIL, each) for each in broken if each.limit not in covered]


def _found(name: str, result: str, found: Finding, lead: str = "") -> Screen:
    figures = () if found.limit == "convergence" else (found.value, found.bound, found.place)
    return Screen(name, result, sentence(lead + breach_words(found.as_record())), *figures)


def _feeder_limit(case: Case, outcome: Outcome, name: str, broken: list[Finding]) -> Screen:
    if own := [found for found in broken if found.limit in _KEYS[name]]:
        return _found(name, FAIL, own[0])
    rules, solved = case.constraints, outcome.sweep
    worst = rules.decisive(solved)
    # The nearest to its bound of those that the plan moves towards it; failing that, of all that it could.
    for among in (rules.binding(solved, within_pu=1), rules.ranked(worst, worst.excess > -1e3)):
        for found in rules.findings(worst, among, case.when(outcome.plan)):
            if found.limit in _KEYS[name]:
                return _found(name, PASS, found, "at the nearest, ")
    if name == "loading" and not len(case.network.rated):
        return Screen(name, NOT_ASSESSED, "No line or transformer has a rating. Give each its normamps.")
    return Screen(name, PASS, "The plan moves no place towards its limit.")


def change_limits_pu(case: Case) -> Floats:
    """Return how far the voltage at each point may move when the plan trips."""
    study, network = case.study, case.network
    medium = study.connect.max_voltage_change_pu or study.hosting.max_voltage_change_pu or _USUAL_CHANGE_PU
    low = np.array([bus.kv_ln * ROOT3 < 1 for bus in network.buses])[network.point_bus]
    return np.where(low, study.connect.lv_max_voltage_change_pu, medium)


def strongest_states(case: Case, kw: Floats) -> Ints:
    """Return states in which a plan that gives `kw` is near its highest output, from light load to heavy."""
    near = np.flatnonzero((kw >= _NEAR_FULL * kw.max()) & (kw > 0) & case.base.sweep.solved)
    if not len(near):
        return near
    table = np.column_stack([case.states.load[near], kw[near]])
    _, first = np.unique(table, axis=0, return_index=True)
    highest = first[np.argsort(-table[first, 1], kind="stable")[: min(_SWING_EFFORT // case.solver.effort // 8, 60)]]
    ends = (corners(table * (sign, 1), 1) for sign in (1, -1))
    return np.asarray(near[np.unique(np.concatenate([highest, *ends]))])


def swing(
    case: Case, plan: Plan, states: Ints, start: Floats | None, left: float = 0.0, kw: Floats | None = None
) -> Swings:
    """Let a plan's output fall suddenly to a share that is `left`, in some states whose controls `start` there."""
    batch = replace(batch_of(plan, case.devices, case.states.take(states), kw), start=start)
    return case.solver.ask(swings, batch, left, change_limits_pu(case))


def swing_as_solved(case: Case, outcome: Outcome, left: float = 0.0) -> tuple[Ints, Swings]:
    """Do that in the states of the plan's highest output, with the controls where its sweep had them."""
    states = strongest_states(case, np.abs(outcome.power.real.sum(axis=1)) * outcome.sweep.solved)
    offered = offered_kw(outcome.plan, case.devices, case.states.take(states))
    kw = np.where(batteries(outcome.plan), outcome.power.real[states], offered)
    start = outcome.sweep.positions[states] if case.network.steps else None
    return states, swing(case, outcome.plan, states, start, left, kw)


def _voltage_change(case: Case, outcome: Outcome) -> Screen:
    states, found = swing_as_solved(case, outcome)
    if not outcome.power.real.any():
        return Screen("voltage_change", PASS, "The plan gives nothing in any state.")
    if not len(states) or np.isnan(found.change_pu).any():
        return Screen("voltage_change", FAIL, "OpenDSS has no solution with the plan at full output, or once it trips.")
    limits = change_limits_pu(case)[found.point]
    row = int((found.change_pu / limits).argmax())
    change, limit, place = float(found.change_pu[row]), float(limits[row]), case.network.point_name(found.point[row])
    digits = digits_to_tell(100 * change, 100 * limit, 1)
    text = (
        f"When the plan trips, the voltage at {place_words('_pu', place)} moves by {change:.{digits}%} before any "
        f"control acts, where {limit:.{digits}%} is allowed ({case.when(outcome.plan)(int(states[row]))})."
    )
    return Screen("voltage_change", FAIL if change > limit + TOLERANCE else PASS, text, change, limit, place)


def _reverse_flow(case: Case, outcome: Outcome, broken: list[Finding]) -> Screen:
    """It is a limit if the study sets one, and otherwise a rule of thumb."""
    most_kw, source = case.study.hosting.max_reverse_kw, case.network.buses[case.network.sources[0]].name
    if hours := next((found for found in broken if found.limit == "max_reverse_hours"), None):
        return _found("reverse_flow", FAIL, replace(hours, place=source))
    back_kw, base_kw = (np.nan_to_num(-each.sweep.figures[:, SOURCE_KW], nan=-np.inf) for each in (outcome, case.base))
    allowed = np.maximum(most_kw or 0.0, base_kw if case.constraints.bounds.no_worse else 0.0)
    allowed = np.broadcast_to(allowed, back_kw.shape)
    state = int(np.where(outcome.power.real.any(axis=1), back_kw - allowed, -np.inf).argmax())
    value, limit = float(back_kw[state]), float(allowed[state])
    when = case.when(outcome.plan)(state)
    if value <= -REVERSE_KW:
        text = f"No power flows back into the source. The least that it supplies is {kw_words(-value)} kW ({when})."
        return Screen("reverse_flow", PASS, text, 0.0, limit, source)
    lasts = hours_words(float(case.states.hours @ (back_kw > -REVERSE_KW)))
    text = f"Power flows back into the source {lasts}, by up to {kw_words(value)} kW ({when})"
    if most_kw is None and case.constraints.reverse.limited:
        return Screen("reverse_flow", PASS, f"{text}, which limits.max_reverse_hours allows.", value, place=source)
    if value <= limit - REVERSE_KW:
        return Screen("reverse_flow", PASS, f"{text}, where {kw_words(limit)} kW is allowed.", value, limit, source)
    if most_kw is None:
        text += ". The substation's protection and tap changer must be fit for that."
        return Screen("reverse_flow", REVIEW, text, value, limit, source)
    return Screen("reverse_flow", FAIL, f"{text}, where {kw_words(limit)} kW is allowed.", value, limit, source)
