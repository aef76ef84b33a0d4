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
from dgsim.engine.figures import LOADING, SOURCE_KW
from dgsim.engine.network import ROOT3
from dgsim.engine.screening import Swings, swings
from dgsim.schema import UNSOLVED
from dgsim.states.reduction import corners
from dgsim.words import breach_words, digits_to_tell, hours_words, kw_words, place_words, sentence

_USUAL_CHANGE_PU = 0.03  # IEEE 1547-2018, 7.2.2
_KEYS = {"voltage": ("vmax_pu", "vmin_pu", "convergence"), "loading": ("max_loading", "protection")}
_NEAR_FULL = 0.9  # of the plan's highest output: only such states can have the largest change
_SWING_EFFORT = 1_500_000  # buys states beyond the corners


def hard_screens(case: Case, outcome: Outcome, trip: tuple[Ints, Swings]) -> list[Screen]:
    """Return those screens, and one more for each other limit of the study that the plan breaks.

    `trip` is from `swing_as_solved`.
    """
    broken = case.violations(outcome)
    screens = [_feeder_limit(case, outcome, name, broken) for name in _KEYS]
    if any(branch.default_rating and branch.name == screens[1].place for branch in case.network.branches):
        screens[1] = screens[1].on_default("rating of 400 A, as the line has no normamps")
    screens += [_voltage_change(case, outcome, *trip), _reverse_flow(case, outcome, broken)]
    if any(each.limit in UNSOLVED for each in broken):
        text = "OpenDSS has no solution with the plan in some states, so this cannot be known."
        known = [each.result == FAIL and (np.isfinite(each.value) or each.screen in _KEYS) for each in screens]
        screens = [s if sure else Screen(s.screen, NOT_ASSESSED, text) for s, sure in zip(screens, known, strict=True)]
    covered = {key for keys in _KEYS.values() for key in keys} | {"max_reverse_hours"}
    return screens + [_found(each.limit, FAIL, each) for each in broken if each.limit not in covered]


def _found(name: str, result: str, found: Finding, lead: str = "") -> Screen:
    figures = () if found.limit in UNSOLVED else (found.value, found.bound, found.place)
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
                screen = _found(name, PASS, found, "where the plan comes nearest to a limit, ")
                highest = float(np.nanmax(solved.figures[:, LOADING], initial=0))
                more = f" The feeder's highest loading is {highest:.1%}, elsewhere or in another state."
                return screen._replace(text=screen.text + more * (name == "loading" and highest > found.value + 0.01))
    if name == "loading" and not len(case.network.rated):
        return Screen(name, NOT_ASSESSED, "No line or transformer has a rating. Give each its normamps.")
    return Screen(name, PASS, "The plan moves no place towards its limit.")


def without_control(case: Case, plan: Plan, screens: list[Screen]) -> list[Screen]:
    """Call for a review of each screen that passes as batteries are dispatched, but not at their full power."""
    stores, rules = batteries(plan), case.constraints
    if not stores.any():
        return screens
    states = np.union1d(case.selection.corners, case.base.sweep.outside.state[rules.broken(case.base.sweep)][:8])
    states = states[case.base.sweep.solved[states]]
    table, start, found = case.states.take(states), case.start(states), dict[str, Screen]()
    for sign, way in ((1, "Discharging"), (-1, "Charging")):
        kw = np.where(stores, [sign * plant.kw for plant in plan], offered_kw(plan, case.devices, table))
        for place, plant in enumerate(plan):
            if plant.kwh:
                device, others = (
                    case.devices[plant.resource],
                    kw @ [p is not plant and p.site.bus == plant.site.bus for p in plan],
                )
                least, most = (
                    np.minimum(-device.import_limit_kw - others, 0),
                    np.maximum(device.limit_kw(table.hour) - others, 0),
                )
                kw[:, place] = np.clip(kw[:, place], least, most)
        solved = case.solver.solve_at(plan, rules.bounds, states, kw, start)
        for each in rules.findings(
            rules.decisive(solved), rules.broken(solved), lambda row: case.when(plan)(int(states[row]))
        ):
            names = (name for name, keys in _KEYS.items() if each.limit in keys)
            found |= {name: _found(name, REVIEW, replace(each, hours=None), f"{way} at full power, ") for name in names}
        trip = swing(case, plan, states, start, kw=kw)
        change = trip.change_pu[row := worst_trip(case, trip)]
        if change > (limit := float(change_limits_pu(case)[trip.point[row]])):
            text, point = f"{way} at full power, a trip moves the voltage by {change:.1%}.", trip.point[row]
            found["voltage_change"] = Screen(
                "voltage_change", REVIEW, text, float(change), limit, case.network.point_name(point)
            )
        allowed_kw = _reverse_allowed_kw(case)[states]
        beyond = np.nan_to_num(-solved.figures[:, SOURCE_KW] - allowed_kw, nan=-np.inf)
        if sign > 0 and beyond[row := int(beyond.argmax())] > -REVERSE_KW:
            back_kw, source = float(beyond[row] + allowed_kw[row]), case.network.buses[case.network.sources[0]].name
            text = f"{way} at full power, {kw_words(back_kw)} kW flows back into the source."
            found["reverse_flow"] = Screen("reverse_flow", REVIEW, text, back_kw, float(allowed_kw[row]), source)
    condition = (
        "It passes only as it is dispatched, so a control that keeps this limit must be a condition of connecting."
    )
    return [
        found[each.screen]._replace(text=f"{found[each.screen].text} {condition}")
        if each.result == PASS and each.screen in found
        else each
        for each in screens
    ]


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


def worst_trip(case: Case, found: Swings) -> int:
    """Return which of some trips comes nearest to its limit, or goes furthest past it."""
    return int(np.nan_to_num(found.change_pu / change_limits_pu(case)[found.point]).argmax())


def _voltage_change(case: Case, outcome: Outcome, states: Ints, found: Swings) -> Screen:
    if not outcome.power.real.any():
        return Screen("voltage_change", PASS, "The plan gives nothing in any state.")
    if not len(states) or np.isnan(found.change_pu).any():
        return Screen("voltage_change", FAIL, "OpenDSS has no solution with the plan at full output, or once it trips.")
    limits = change_limits_pu(case)[found.point]
    row = worst_trip(case, found)
    change, limit, place = float(found.change_pu[row]), float(limits[row]), case.network.point_name(found.point[row])
    digits = digits_to_tell(100 * change, 100 * limit, 1)
    text = (
        f"When the plan trips, the voltage at {place_words('_pu', place)} moves by {change:.{digits}%} before any "
        f"control acts, where {limit:.{digits}%} is allowed ({case.when(outcome.plan)(int(states[row]))})."
    )
    return Screen("voltage_change", FAIL if change > limit + TOLERANCE else PASS, text, change, limit, place)


def _reverse_allowed_kw(case: Case) -> Floats:
    base_kw = np.nan_to_num(-case.base.sweep.figures[:, SOURCE_KW]) * case.constraints.bounds.no_worse
    return np.asarray(np.maximum(case.study.hosting.max_reverse_kw or 0.0, base_kw))


def _reverse_flow(case: Case, outcome: Outcome, broken: list[Finding]) -> Screen:
    """It is a limit if the study sets one, and otherwise a rule of thumb."""
    most_kw, source = case.study.hosting.max_reverse_kw, case.network.buses[case.network.sources[0]].name
    if hours := next((found for found in broken if found.limit == "max_reverse_hours"), None):
        return _found("reverse_flow", FAIL, replace(hours, place=source))
    back_kw, allowed = np.nan_to_num(-outcome.sweep.figures[:, SOURCE_KW], nan=-np.inf), _reverse_allowed_kw(case)
    state = int(np.where(outcome.power.real.any(axis=1), back_kw - allowed, -np.inf).argmax())
    value, limit = float(back_kw[state]), float(allowed[state])
    when = case.when(outcome.plan)(state)
    if len(case.network.sources) > 1 and value <= limit - REVERSE_KW:
        text = "The model has more than one source, and only their sum is followed. Check each with worst.dss."
        return Screen("reverse_flow", NOT_ASSESSED, text, limit=limit)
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
