"""Which states are solved: those behind the reported figures, and the few that guide a search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.economics import present_price
from dgsim.engine.network import Network
from dgsim.engine.sweep import distinct_rows, solve_effort, states_per_task
from dgsim.inputs.study.study import Study
from dgsim.states.reduction import corners, keep_moments, keep_moments_by_region
from dgsim.states.table import States
from dgsim.states.tour import tour_of

# Nodes x distinct states, with nodes counted eight times where taps or capacitors move.
FULL_SWEEP_EFFORT = 50_000_000
_FEW_STATES = 48
_CHEAP_SWEEP_EFFORT = 40_000
_MIN_LARGER_SET = 150
_FEW_LEVELS = 12
_LEG_TASKS, _LEAST_LEG_STATES = 6, 80  # a leg's first state is slow, and its taps come from the script's side


@dataclass(frozen=True)
class Selection:
    """`guide`, `guide_hours` and `corners` refer to the rows of `states`."""

    states: States
    estimate: bool  # states is a reduced set
    guide: Ints
    guide_hours: Floats
    corners: Ints

    def tour(self, study: Study, network: Network) -> list[Ints] | None:
        """Return the order in which the controls are carried, or None where each state starts from the script.

        A few load levels each start from the script, as they would in the user's own OpenDSS.
        """
        if not network.steps or study.states.method == "hourly":
            return None
        count = len(distinct_rows(self.states.coordinates())[0])
        if count <= max(_FEW_LEVELS, len(study.load.levels or ())):
            return None
        return tour_of(self.states, max(_LEAST_LEG_STATES, _LEG_TASKS * states_per_task(network)))


def select(study: Study, states: States, network: Network) -> Selection:
    """Choose the states to solve."""
    coordinates = states.coordinates()
    priced = study.economics is not None and study.economics.price is not None
    price = present_price(study.economics, states) if study.economics and priced else None
    first, same = distinct_rows(coordinates)
    effort = solve_effort(network)
    extremes = first[corners(coordinates[first], len(study.resource) + 1)]
    # Moments say little about tap steps, so a cheap regulated feeder is searched on all its states.
    few = len(first) <= _FEW_STATES or (network.steps and len(first) * effort <= _CHEAP_SWEEP_EFFORT)
    if few and price is None:
        rows, hours = first, np.bincount(same, states.hours).astype(np.float64)
    elif few and len(states) <= 24 * 20:
        rows, hours = np.arange(len(states)), states.hours
    else:
        rows, hours = keep_moments(coordinates, states.hours, 4, price)
    if study.load.levels is not None and any(resource.dispatch == "per-level" for resource in study.resource):
        rows, hours = _in_each(states.level, coordinates, states.hours, price, 0)
    guide, guide_hours = with_idle(rows, hours, extremes)

    final = study.states.final
    affordable = FULL_SWEEP_EFFORT // effort
    if study.states.method == "hourly" or few or final == "all" or (final == "auto" and len(first) <= affordable):
        return Selection(states, False, guide, guide_hours, extremes)
    count = max(affordable // 2, _MIN_LARGER_SET) if final == "auto" else 0
    if len(first) <= count:
        return Selection(states, False, guide, guide_hours, extremes)
    if count or states.year.max() > 1:
        # A cash flow needs each year's energy, so each year keeps its own moments.
        rows, hours = _in_each(states.year, coordinates, states.hours, states.price if priced else None, count)
    rows, hours = with_idle(rows, hours, guide)
    return Selection(
        states.take(rows, hours),
        True,
        np.searchsorted(rows, guide),
        guide_hours,
        np.searchsorted(rows, extremes),
    )


def _in_each(labels: Ints, coordinates: Floats, hours: Floats, price: Floats | None, count: int) -> tuple[Ints, Floats]:
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    rows, weights = [], []
    for group in groups:
        arguments = coordinates[group], hours[group]
        factor = None if price is None else price[group]
        kept, kept_hours = (
            keep_moments_by_region(*arguments, count // len(groups), factor)
            if count
            else keep_moments(*arguments, 4, factor)
        )
        rows.append(group[kept])
        weights.append(kept_hours)
    return np.concatenate(rows), np.concatenate(weights)


def with_idle(rows: Ints, hours: Floats, extra: Ints) -> tuple[Ints, Floats]:
    """Add rows with no hours, which are there for their limits, and sort."""
    every = np.union1d(rows, extra).astype(np.int64)
    weights = np.zeros(len(every))
    weights[np.searchsorted(every, rows)] = hours
    return every, weights
