"""The hosting capacity of many sites for one resource: which states are checked, and where that is not enough."""

from __future__ import annotations

import hashlib
import math
import pickle
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import TOLERANCE, Bounds
from dgsim.assess.hosting.criteria import Question
from dgsim.assess.hosting.site import RESOLUTION, Capacity, allowed_size, capacities
from dgsim.assess.plan import Plant
from dgsim.assess.selection import FULL_SWEEP_EFFORT
from dgsim.assess.sizes import size_grid
from dgsim.engine.figures import EXCESS, Sweep
from dgsim.engine.network import Connection
from dgsim.engine.smoothing import BOTTOM, TOP
from dgsim.engine.status import SOLVED, failure
from dgsim.engine.sweep import distinct_rows
from dgsim.states.reduction import corners, keep_moments_by_region

_EFFORT = 2 * FULL_SWEEP_EFFORT  # for one resource, over all its candidates; and again for whole sweeps
_UNLIMITED = 100  # times the peak load
_TASK_EFFORT = 3_000_000
# Sizes of one site that get a whole sweep, in a round. Among few states a narrow range of sizes can fail alone.
_MOST_RUNGS, _MOST_RUNGS_OVER_MANY_STATES = 50, 8
_ROUNDS = 4
_LARGE_NODES = 2000


@dataclass(frozen=True)
class Capacities:
    """A resource's capacities, whose `state` is among the case's states."""

    found: list[Capacity]
    checked: int  # the states in which each was solved
    deciding: int  # those that could have set a limit
    uncertain: int = 0  # sites at which some landing of the taps could break a limit below the capacity
    unproven: int = 0  # those at which it could do so against the study's own base case
    rungs: int = 0  # the sizes of each of those that were solved over the whole study


def hosting_capacities(
    case: Case, resource: int, sites: Sequence[Connection], only: Collection[str] = (), most_kw: float = 0
) -> Capacities:
    """Return the size up to which a plant at each site, alone on the feeder, keeps every limit, or `only` some.

    Those are followed up to `most_kw`, whatever the limits on nameplate.
    """
    rules = case.constraints
    # Under strict, with a feeder that is outside its limits, even the smallest plant fails.
    for broken in rules.broken(rules.base):
        limit, place = rules.bounds.describe(case.network, broken)
        if not only or limit in only:
            return Capacities([Capacity(0.0, limit, place, int(rules.base.outside.state[broken]))] * len(sites), 0, 0)
    most_kw, most_limit = (most_kw, "none") if only else ceiling(case, resource)
    least_source_kw = rules.reverse.least_source_kw(case.states.output[:, resource])
    if only and "reverse_flow" not in only:
        least_source_kw[:] = -np.inf
    states, deciding, bounds = _states_for(case, resource, len(sites), least_source_kw)
    if not len(states):
        return Capacities([Capacity(most_kw, most_limit, "", -1)] * len(sites), 0, 0)
    question = question_for(case, resource, states, bounds, least_source_kw, most_kw, most_limit)
    if only and "max_voltage_change_pu" not in only:
        question = replace(question, max_change_pu=math.inf)
    stage = f"Hosting capacity for {case.devices[resource].name}{', by criterion' * bool(only)}"
    parts = case.solver.run_tasks(capacities, tasks_for(case, resource, sites, question, only), stage)
    found = [one._replace(state=int(states[one.state])) if one.state >= 0 else one for part in parts for one in part]
    if only:
        return Capacities(found, len(states), deciding)
    # In time order, storage and the like stand elsewhere than in a state solved on its own.
    remembers = case.solver.in_time_order and case.network.remembers and not case.network.steps
    unproven = [i for i, one in enumerate(found) if one.kw > 0 and (remembers or not one.proven)]
    uncertain = sum(one.kw > 0 and (remembers or not (one.certain and one.proven)) for one in found)
    rungs = _sweep_sizes(case, resource, sites, found, unproven, question.sizes)
    return Capacities(found, len(states), deciding, uncertain, len(unproven), rungs)


def ceiling(case: Case, resource: int) -> tuple[float, str]:
    """Return the largest size that is tried, and the limit that sets it."""
    caps = [(cap.high / cap.weights[resource], cap.limit) for cap in case.caps if cap.weights[resource] > 0 > cap.low]
    return min([*caps, (_UNLIMITED * max(case.peak_kw, 100), "none")])


def tasks_for(
    case: Case,
    resource: int,
    sites: Sequence[Connection],
    question: Question,
    only: Collection[str] = (),
    most_sites: int = 16,
) -> list[tuple[Question, list[tuple[Connection, Bools]]]]:
    """Cut the sites into tasks. Each comes with the constraints that it is spared."""
    bounds = case.constraints.bounds
    unasked = np.repeat([bool(only) and limit.key not in only for limit in bounds.limits], bounds.sizes)
    spared = [case.solver.for_plan((Plant(site, resource, 1),), bounds).spared for site in sites]
    each = [
        (site, mask & bounds.no_worse | unasked) for site, mask in zip(sites, spared, strict=True) if mask is not None
    ]
    size = int(np.clip(_TASK_EFFORT // ((len(question.output) + 3) * case.solver.effort), 4, most_sites))
    question = replace(question, key=hashlib.sha256(pickle.dumps(question, 4)).hexdigest())
    return [(question, each[i : i + size]) for i in range(0, len(sites), size)]


def _states_for(case: Case, resource: int, sites: int, least_source_kw: Floats) -> tuple[Ints, int, Bounds]:
    """Return the states to check a resource in, how many could set a limit, and their bounds.

    Of states that differ only in the plant's output, that is the highest: the others are the same as a smaller plant.
    """
    table = replace(case.states, output=case.states.output[:, [resource]])
    running = np.flatnonzero((table.output[:, 0] > 0) & case.base.sweep.solved)
    if not len(running):
        return running, 0, case.constraints.bounds
    running = running[np.argsort(-table.output[running, 0], kind="stable")]
    coordinates, limit_kw = table.coordinates(), np.minimum(case.devices[resource].limit_kw(table.hour), 1e12)
    first, same = distinct_rows(np.column_stack([np.isfinite(least_source_kw), limit_kw, coordinates[:, :-1]])[running])
    states, bounds = running[first], case.constraints.bounds.take(running).tightest(same)
    affordable = _EFFORT // (case.solver.effort * sites * (1 + case.network.steps))
    if len(states) <= affordable or case.study.states.final == "all":
        return states, len(states), bounds
    chosen = corners(coordinates[states], 2)
    kinds = distinct_rows(np.column_stack([np.isfinite(least_source_kw), limit_kw])[states])[1]
    for alike in (np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1) if kinds.any()):
        chosen = np.union1d(chosen, alike[corners(coordinates[states[alike]], 2)])
    if affordable > 2 * len(chosen):
        hours = np.bincount(same, table.hours[running] + 1e-9).astype(np.float64)
        chosen = np.union1d(chosen, keep_moments_by_region(coordinates[states], hours, affordable - len(chosen))[0])
    return states[chosen], len(states), bounds.take(chosen)


def question_for(
    case: Case, resource: int, states: Ints, bounds: Bounds, least_source_kw: Floats, most_kw: float, limit: str
) -> Question:
    """Return what a plant is held to in some of the case's states, which have these bounds."""
    rules, leeway, table = case.constraints, case.leeway, case.states.take(states)
    coordinates = replace(table, output=table.output[:, [resource]]).coordinates()
    lightest = corners(coordinates, 2)
    lightest = lightest[np.argsort(coordinates[lightest, 0] - coordinates[lightest, -1])]
    allowance = leeway.allowance_pu / rules.bounds.weights
    change, small = case.study.hosting.max_voltage_change_pu, case.network.nodes < _LARGE_NODES
    return Question(
        "",
        table.conditions(),
        table.output[:, resource],
        case.devices[resource].limit_kw(table.hour),
        lightest[: 8 if small else 4],
        case.devices[resource],
        bounds,
        (TOP, BOTTOM) if case.network.steps else (None,),
        small or case.study.states.final == "all",
        rules.base.peak + allowance if rules.bounds.no_worse else rules.bounds.written,
        # Half, as the taps may use the other half of the allowance themselves.
        np.minimum(rules.bounds.leeway(leeway), allowance) / 2,
        least_source_kw[states],
        math.inf if change is None else change,
        most_kw,
        limit,
        size_grid(case, resource, most_kw),
    )


def _sweep_sizes(
    case: Case,
    resource: int,
    sites: Sequence[Connection],
    found: list[Capacity],
    among: list[int],
    sizes: Floats | None,
) -> int:
    """Solve a ladder of sizes at some sites as `evaluate` would, and lower each capacity to below the first that fails.

    Return how many rungs each ladder had.
    """
    sweep_effort = len(case.states) * case.solver.effort
    most = _MOST_RUNGS_OVER_MANY_STATES if case.solver.carries_controls else _MOST_RUNGS
    rungs = min(_EFFORT // (sweep_effort * len(among) or 1), most)
    rungs = max(rungs, case.study.states.final == "all") if among else 0
    passed = dict.fromkeys(among if rungs else (), 0.0)
    tops = {site: found[site].kw for site in passed}
    first = tops.copy()
    for round_ in range(_ROUNDS):
        shares = np.arange(1, rungs + 1) / (rungs + bool(round_))  # later, the top is known to fail
        ladder = [
            (site, kw)
            for site, low in passed.items()
            for kw in dict.fromkeys(allowed_size(sizes, low + share * (tops[site] - low)) for share in shares)
            if kw > low
        ]
        plans = [(Plant(sites[site], resource, kw),) for site, kw in ladder]
        tick = case.solver.ticker("Checking sizes in every state", len(plans)) if plans else None
        failed: set[int] = set()
        for (site, kw), outcome in zip(ladder, case.assess_each(plans), strict=True):
            if site not in failed and (breach := _breach(case, outcome.sweep)):
                failed.add(site)
                tops[site], found[site] = kw, breach
            elif site not in failed:
                passed[site] = kw
            assert tick is not None
            tick()
        for site, low in passed.items():
            found[site] = found[site]._replace(kw=low, confirmed=low / first[site])
        passed = {site: low for site, low in passed.items() if tops[site] > low * (1 + 3 * RESOLUTION)}
    return rungs


def _breach(case: Case, solved: Sweep) -> Capacity | None:
    if len(unsolved := case.constraints.unsolved(solved)):
        why = failure(case.network, int(solved.status[unsolved[0]]))
        return Capacity(0.0, why.limit, why.device, int(unsolved[0]), certain=False)
    excess = np.where(solved.status == SOLVED, solved.figures[:, EXCESS], -np.inf)
    state = int(excess.argmax())
    limit, place = case.constraints.bounds.describe(case.network, int(solved.worst_constraint[state]))
    return Capacity(0.0, limit, place, state, certain=False) if excess[state] > TOLERANCE / 10 else None
