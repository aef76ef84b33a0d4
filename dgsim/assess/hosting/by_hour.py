"""Hosting capacity by month and hour, and the energy that a larger plant would lose by keeping to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import REVERSE_KW, TOLERANCE
from dgsim.assess.hosting.capacity import Capacities, ceiling, question_for, tasks_for
from dgsim.assess.hosting.site import allowed_size, capacities_by_group
from dgsim.engine.figures import OUTSIDE
from dgsim.engine.network import Connection
from dgsim.engine.shapes import read_shapes
from dgsim.engine.sweep import distinct_rows
from dgsim.inputs.study.study import problem
from dgsim.states.build import build_states
from dgsim.states.reduction import corners
from dgsim.states.table import HOURS_PER_YEAR, States

CELLS = 12 * 24  # months x hours of the day
_MONTH_OF_DAY = np.repeat(np.arange(12), [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_EFFORT = 60_000_000  # for one resource, over all its sites
_STEPPED_SOLVES = 10  # of each hour, where controls step: both edges of the bands, and the sizes at which they switch
_BASE_EFFORT, _FEWEST_LOADS = 8_000_000, 40  # each worker solves every load with no plant


@dataclass(frozen=True)
class ByHour:
    """One resource's capacities."""

    kw: Floats  # (sites, CELLS), the hour running fastest
    sampled: bool  # only the extreme hours of each cell were solved


def hours_of_year(case: Case) -> States:
    """Return the 8,760 hours of a study's first year, and of its last if the load grows."""
    study = case.study
    if len(study.load.levels or ()) > 1:
        raise problem(
            study, "load.levels", "capacity by hour needs to know when each load occurs. Give load.profile instead."
        )
    hourly = study.replace(states={"method": "hourly", "period": "year"}, load={"hours": None})
    shapes = case.solver.ask(read_shapes)
    curves = None if shapes is None else (shapes.total, shapes.components)
    states = build_states(hourly, case.sources, curves, "PVSystem" in case.network.counts).states
    kept = states.take(np.flatnonzero(np.isin(states.year, [1, states.year.max() if study.load.growth else 1])))
    return replace(kept, hours=np.full(len(kept), HOURS_PER_YEAR / len(kept)))


def cell_of(hours: States) -> Ints:
    """Return each hour's month and hour of the day, as one number."""
    return np.asarray(_MONTH_OF_DAY[hours.hour // 24] * 24 + hours.hour % 24)


def capacities_by_hour(
    case: Case, resource: int, sites: Sequence[Connection], fixed: Capacities, hours: States
) -> ByHour:
    """Return the most that a plant at each site may export in every hour of each cell.

    Where a landing of the taps has lowered a site's `fixed` capacity, these are lowered by the same share.
    """
    cell, exporting = cell_of(hours), replace(hours, output=np.ones_like(hours.output))
    coordinates = exporting.coordinates()
    varying = np.unique(coordinates[:, np.ptp(coordinates, axis=0) > 0], axis=1)
    if in_order := varying.shape[1] <= 1 and not hours.components.size:
        rows, spans = _ladder(hours.load, cell, max(_BASE_EFFORT // case.solver.effort // 2, _FEWEST_LOADS))
        groups, sampled = [np.array([rung]) for rung in range(len(rows))], False
    else:
        first, same = distinct_rows(coordinates)
        solves = len(first) * len(sites) * (_STEPPED_SOLVES if case.network.steps else 1)
        sampled = solves * case.solver.effort > _EFFORT and case.study.states.final != "all"
        members = [np.unique(same[cell == each]) for each in range(CELLS)]
        members = [each[corners(coordinates[first[each]], 2)] if sampled else each for each in members]
        used, kinds = np.unique(np.concatenate(members)), list(dict.fromkeys(map(tuple, members)))
        rows, groups = first[used], [used.searchsorted(each) for each in kinds]
        spans = [slice(place := kinds.index(tuple(each)), place + 1) for each in members]
    plain = case.study.resource[resource].model_copy(update={"export_limit_kw": ()})
    resources = [plain if i == resource else each for i, each in enumerate(case.study.resource)]
    sample = case.variant(resource=resources).over(exporting.take(rows))
    limits = case.study.limits
    # An allowance of hours is a limit on each day, which a table for every such hour cannot spend.
    most_back = 0.0 if (limits.max_reverse_hours or 0) < 24 and case.constraints.reverse.limited else np.inf
    most_back = min(most_back, np.inf if (kw := case.study.hosting.max_reverse_kw) is None else kw)
    every, bounds = np.arange(len(rows)), sample.constraints.bounds
    question = question_for(
        sample, resource, every, bounds, np.full(len(rows), REVERSE_KW - most_back), *ceiling(case, resource)
    )
    question = replace(question, sizes=None)  # an export can have any value
    jobs = [(*job, groups, in_order) for job in tasks_for(sample, resource, sites, question, most_sites=4)]
    stage = f"Hosting capacity by hour for {case.devices[resource].name}"
    found = np.array([each for part in case.solver.run_tasks(capacities_by_group, jobs, stage) for each in part])
    if not bounds.no_worse:  # where the feeder is outside its limits already, no plant keeps them
        broken = sample.base.sweep.figures[:, OUTSIDE] > TOLERANCE
        found[:, [bool(broken[group].any()) for group in groups]] = 0
    found = np.array(
        [[allowed_size(None, kw * one.confirmed) for kw in own] for own, one in zip(found, fixed.found, strict=True)]
    )
    return ByHour(np.column_stack([found[:, span].min(axis=1) for span in spans]), sampled)


def _ladder(load: Floats, cell: Ints, most: int) -> tuple[Ints, list[slice]]:
    """Return hours of rising load, and the run of them that covers the loads of each cell."""
    ends = np.array([(load[cell == each].min(), load[cell == each].max()) for each in range(CELLS)])
    rungs = np.unique(ends)
    if len(rungs) > most:
        even = np.geomspace(max(rungs[0], rungs[-1] / 100), rungs[-1], most - 1)
        rungs = np.union1d(rungs[np.minimum(rungs.searchsorted(even), len(rungs) - 1)], rungs[[0, -1]])
    order = np.argsort(load, kind="stable")
    spans = [slice(rungs.searchsorted(low, "right") - 1, rungs.searchsorted(high) + 1) for low, high in ends]
    return order[load[order].searchsorted(rungs)], spans


def curtailed_mwh(case: Case, resource: int, kw: float, limits_kw: Floats, hours: States) -> tuple[float, float]:
    """Return what a plant of some nameplate could give in a year, and what it loses under a limit for each cell."""
    device = case.devices[resource]
    offered = device.offered(kw, kw * hours.output[:, resource], device.limit_kw(hours.hour))
    lost = np.maximum(offered - limits_kw[cell_of(hours)], 0)
    return float(hours.hours @ offered) / 1000, float(hours.hours @ lost) / 1000
