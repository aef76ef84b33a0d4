"""How far a plan must be cut to pass: in its size, or in its export hour by hour.

Shares are narrowed down on the few states that have failed before. Only a plan that then passes in every state is
given back, and a state that it fails in joins those few.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.connection.limits import change_limits_pu, strongest_states, swing
from dgsim.assess.connection.request import Request
from dgsim.assess.connection.screen import FAIL
from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.constraints.caps import broken_caps
from dgsim.assess.hosting.site import allowed_size
from dgsim.assess.plan import batteries, offered_kw
from dgsim.assess.sizes import size_grid
from dgsim.engine.figures import EXCESS, SOURCE_KW, Sweep
from dgsim.states.table import NONE

_RESOLUTION = 0.01  # of the share that is found
_LEAST_SHARE = 1e-3
_CHEAP_SWEEP = 2_000_000  # the effort up to which every share is simply solved in every state
_SUSPECTS = 4  # states of one failed sweep that are kept; half as many for each hour of a schedule
_ATTEMPTS = 7  # in every state; after each failure the cut doubles


def is_cheap(request: Request) -> bool:
    """Say whether a sweep costs too little to be worth sparing."""
    # A battery's hours depend on each other, so some states alone say nothing.
    return len(request.case.states) * request.case.solver.effort <= _CHEAP_SWEEP or batteries(request.plan).any().item()


def suspects(request: Request, among: Bools | None = None, count: int = _SUSPECTS) -> Ints:
    """Return the states, of all or some, in which a solved plan is furthest past a limit or nearest to one."""
    excess = excess_by_state(request, request.outcome.sweep, np.arange(len(request.case.states)))
    states = np.arange(len(excess)) if among is None else np.flatnonzero(among)
    _, distinct = np.unique(-excess[states], return_index=True)
    return states[distinct[:count]]


def may_pass(request: Request, states: Ints) -> bool:
    """Say whether a plan passes in some states, and in all that needs no sweep."""
    if batteries(request.plan).any():
        return not request.failures
    if broken_caps(request.plan, request.case.caps) or (_excess_in(request, states) > 0).any() or _trips(request) > 1:
        return False
    return not request.faults.ratings or request.interrupting.result != FAIL


def smaller(asked: Request) -> Request:
    """Return the plan with every plant cut by the least share that passes; with no plant at all if none does."""
    grids = {
        plant.resource: size_grid(asked.case, plant.resource, max(p.kw for p in asked.plan)) for plant in asked.plan
    }

    def cut(share: float) -> Request:
        sizes = ((plant, allowed_size(grids[plant.resource], share * plant.kw)) for plant in asked.plan)
        plan = (
            replace(p, kw=kw, kwh=p.kwh * kw / p.kw, level_kw=tuple(each * kw / p.kw for each in p.level_kw))
            for p, kw in sizes
            if kw
        )
        return replace(asked, plan=tuple(plan))

    states, most = suspects(asked), 1.0
    for attempt in range(_ATTEMPTS):
        low, high, found = 0.0, most, cut(0)
        while high > _LEAST_SHARE and high - low > _RESOLUTION * low:
            share = most if attempt and high == most and not low else (low + high) / 2
            request = cut(share)
            if not request.plan or (not request.failures if is_cheap(asked) else may_pass(request, states)):
                low, found = share, request
            else:
                high = share * (1 - 1e-9)
        if not found.plan or not found.failures:
            return found
        states, most = np.union1d(states, suspects(found)), low * (1 - _RESOLUTION * 2**attempt)
    return cut(0)


def scheduled(asked: Request) -> Request | None:
    """Return the plan under the highest export limit for each hour that passes; one limit, if states have no hour."""
    if batteries(asked.plan).any():
        return None  # its battery follows a schedule already
    case = asked.case
    hour = case.states.hour % 24 if (case.states.hour != NONE).all() else np.zeros(len(case.states), dtype=np.int64)
    limited = partial(_limited, asked)

    def failing(excess: Floats, states: Ints) -> Bools:
        return np.bincount(hour[states], excess > 0, len(most)) > 0

    most, every = np.full(hour.max() + 1, trip_share(asked)), np.arange(len(hour))
    request, states = asked, every if is_cheap(asked) else every[:0]
    for attempt in range(_ATTEMPTS):
        hours = np.flatnonzero(failing(excess_by_state(request, request.outcome.sweep, every), every))
        states = np.unique(np.concatenate([states, *(suspects(request, hour == h, _SUSPECTS // 2) for h in hours)]))
        if attempt:  # taps carry over, so an hour can fail for what came before it
            most[hours if len(hours) else slice(None)] *= 1 - _RESOLUTION * 2 ** (attempt - 1)
        low = np.where(failing(_excess_in(limited(most), states), states), 0, most)
        while (unsettled := (most > _LEAST_SHARE) & (most - low > _RESOLUTION * low)).any():
            shares, left = np.where(unsettled, (low + most) / 2, low), states[unsettled[hour[states]] | is_cheap(asked)]
            fails = failing(_excess_in(limited(shares), left), left)
            low, most = np.where(unsettled & ~fails, shares, low), np.where(unsettled & fails, shares, most)
        request, most = limited(low), low
        if not request.failures or not low.any():
            break
    return request


def trip_share(asked: Request) -> float:
    """Return the share of their nameplate that plants may export, for the change of voltage on a trip to pass."""
    case, low, high, share = asked.case, 0.0, math.inf, 1.0
    sizes = {p.resource: max(each.kw for each in asked.plan if each.resource == p.resource) for p in asked.plan}
    highest = offered_kw(asked.plan, case.devices, case.states).max(axis=0) / [sizes[p.resource] for p in asked.plan]
    while low < 1 and high > _LEAST_SHARE and high - low > _RESOLUTION * low:
        over = _trips(_limited(asked, np.array([share])))
        if 1 - _RESOLUTION < over <= 1:
            return share
        low, high = (share, high) if over <= 1 else (low, min(share, float(highest.max())))
        # It hardly depends on the hour, and is nearly in step with the output wherever there is a solution.
        guess = min(share, high) / max(over * (1 + _RESOLUTION / 4), _LEAST_SHARE)
        share = guess if low < guess < high else (low + high) / 2
    return low


def _limited(asked: Request, shares: Floats) -> Request:
    """Return the plan with each resource's export held to shares of its largest plant: one, or one for each hour."""
    case, resources = asked.case, list(asked.case.study.resource)
    for number in {plant.resource for plant in asked.plan}:
        kw = max(plant.kw for plant in asked.plan if plant.resource == number)
        count = max(len(shares), len(case.devices[number].export_limit_kw))
        limits = np.minimum(shares * kw, case.devices[number].limit_kw(np.arange(count)))
        keys = {"export_limit_kw": tuple(allowed_size(None, each) for each in limits.tolist())}
        resources[number] = resources[number].model_copy(update=keys)
    return replace(asked, case=case.variant(resource=resources))


def excess_by_state(request: Request, solved: Sweep, states: Ints) -> Floats:
    """Return how far past its limits each of some states is, with reverse flow among them."""
    case = request.case
    least_kw = case.constraints.reverse.least_source_kw(offered_kw(request.plan, case.devices, case.states).sum(axis=1))
    if case.constraints.bounds.no_worse:
        least_kw = np.fmin(least_kw, case.base.sweep.figures[:, SOURCE_KW] - TOLERANCE * case.network.gross_load_kw)
    reverse = (least_kw[states] - solved.figures[:, SOURCE_KW]) / max(case.network.gross_load_kw, 1)
    excess = np.where(solved.solved, np.maximum(solved.figures[:, EXCESS] - TOLERANCE / 10, reverse), np.inf)
    return np.where(case.base.sweep.solved[states], excess, -np.inf)


def _excess_in(request: Request, states: Ints) -> Floats:
    case = request.case
    if len(states) == len(case.states) or not len(states):
        return excess_by_state(request, request.outcome.sweep, states) if len(states) else np.zeros(0)
    return excess_by_state(request, case.try_states(request.plan, case.constraints.bounds, states), states)


def _trips(request: Request) -> float:
    """Return the largest change of voltage on a trip, as a share of its limit, without a sweep."""
    case = request.case
    states = strongest_states(case, offered_kw(request.plan, case.devices, case.states).sum(axis=1))
    found = swing(case, request.plan, states, case.start(states))
    return float(np.nan_to_num(found.change_pu / change_limits_pu(case)[found.point], nan=math.inf).max(initial=0))
