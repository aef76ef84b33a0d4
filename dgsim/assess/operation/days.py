"""Which days of an hourly study are solved in place of all: those that stand for the rest, and those that decide."""

from __future__ import annotations

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import REVERSE_KW, TOLERANCE
from dgsim.assess.operation.hours import TimeSolver
from dgsim.assess.operation.response import PU_PER_KW
from dgsim.assess.plan import Plan
from dgsim.assess.solver import Outcome
from dgsim.engine.figures import EXCESS, SOURCE_KW, Sweep
from dgsim.engine.sweep import distinct_rows
from dgsim.states.reduction import keep_moments

_ALL_DAYS = 8  # up to this many distinct days stand for themselves


def around(case: Case, day: int, reach: int) -> Ints:
    """Return the hours of a day and of some on either side, within its own year, whose ends meet."""
    length = len(case.states) // 24 // int(case.states.year.max())
    days = np.arange(length) if 2 * reach + 1 >= length else (day + np.arange(-reach, reach + 1)) % length
    return np.asarray(24 * (day - day % length + days)[:, None] + np.arange(24)).ravel()


def through(case: Case, plans: list[Plan], cycles: list[Ints]) -> list[Outcome]:
    """Solve plans through some runs of days."""
    assert isinstance(case.solver, TimeSolver)
    rules = case.constraints
    return case.solver.through_days(plans, rules.bounds, cycles, rules.reverse, case.dispatch_aim)


def breaches(case: Case, solved: Sweep, states: Ints) -> Floats:
    """Return how far past its limits each of some whole days' hours is, with reverse flow among them; or 0."""
    source_kw = np.nan_to_num(solved.figures[:, SOURCE_KW])
    too_long = (source_kw < REVERSE_KW).reshape(-1, 24).sum(axis=1) > case.constraints.reverse.allowed[
        states[::24] // 24
    ]
    excess = np.maximum(
        solved.figures[:, EXCESS] - TOLERANCE / 10, PU_PER_KW * (REVERSE_KW - source_kw) * too_long.repeat(24)
    )
    return np.where(solved.solved, np.maximum(excess, 0), 1.0 * case.base.sweep.solved[states])


def worst_days(by_hour: Floats, count: int) -> list[int]:
    """Return the days with the highest hour and with the highest sums, of those that have any."""
    daily = by_hour.reshape(-1, 24)
    _, distinct = np.unique(-daily.sum(axis=1), return_index=True)
    return [day for day in dict.fromkeys([int(by_hour.argmax()) // 24, *distinct[:count].tolist()]) if daily[day].any()]


def extreme_days(case: Case) -> list[int]:
    """Return the day of the peak load, and for each kind of generation those on which it most exceeds the load."""
    states = case.states
    days = worst_days(states.load, 0)
    for output in (column for column in states.output.T if column.any()):
        surplus = output - states.load / (states.load.max() or 1) / 2
        days += worst_days(surplus - min(surplus.max() - 0.3, 0), 0) + worst_days(np.maximum(surplus, 0), 1)
    return list(dict.fromkeys(days))


def representative_days(case: Case) -> tuple[Ints, Floats]:
    """Return days, and the hours that each of their hours stands for. They keep what a battery's value depends on."""
    states, count = case.states, len(case.states) // 24
    # Years that differ only by what their money is worth are alike.
    worth = case.objective.worth_of_energy(states)
    by_year = np.bincount(states.year, np.abs(worth))[states.year]
    by_year = np.where(by_year > 0, by_year / by_year.max(initial=1e-300), 1)
    price, load = (worth / by_year).reshape(count, 24), states.load.reshape(count, 24)
    price, weight = price / (np.abs(price).max() or 1), (states.hours * by_year)[::24]
    outputs = [column.reshape(count, 24) for column in states.output.T]
    first, same = distinct_rows(np.column_stack([price, load, *outputs]).round(9))
    days, weights = first, np.bincount(same, weight).astype(np.float64)
    if len(first) > _ALL_DAYS:
        ranked, battery = np.sort(price, axis=1), next(device for device in case.devices if device.stores)
        hours = int(np.clip(np.mean(battery.durations_h), 1, 12))
        spread = np.maximum(battery.round_trip * ranked[:, -hours:] - ranked[:, :hours], 0).sum(axis=1)
        daily = np.column_stack(
            [(load * price).mean(axis=1), load.std(axis=1), spread, *((each * price).mean(axis=1) for each in outputs)]
        )
        kept, weights = keep_moments(daily[first], weights, 4 if count == states.year.max() else 2)
        days = first[kept]
    return days, weights / by_year[24 * days]
