"""Hosting capacity: the largest plant that each candidate bus takes on its own."""

from __future__ import annotations

import hashlib
import math
import pickle
import time
from dataclasses import replace

import numpy as np
import pandas as pd

from dgsim.arrays import Floats, Ints
from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import REVERSE_KW, TOLERANCE
from dgsim.assess.hosting import Capacity, Question, capacities
from dgsim.assess.selection import FULL_SWEEP_EFFORT
from dgsim.engine.network import Connection
from dgsim.engine.sweep import SOURCE_KW, distinct_rows, solve_effort
from dgsim.jobs.session import Folder, StudyLike, opened, resumable
from dgsim.progress import Progress
from dgsim.results import advice, record
from dgsim.results.plan_result import figures, peak_solution, resource_summary, study_warnings
from dgsim.results.result import HostingResult
from dgsim.search.space import size_grid
from dgsim.states.reduction import corners, keep_moments_by_region

_EFFORT = 4 * FULL_SWEEP_EFFORT  # for one resource, over all its candidates
_UNLIMITED = 100  # times the peak load
_MIN_STATES = 24
_TASK_EFFORT = 3_000_000


def hosting(
    study: StudyLike,
    *,
    out: Folder = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> HostingResult:
    """Find, for every candidate bus and resource, the largest size that keeps every limit in every state.

    Parameters
    ----------
    study : Study or path
        The study, or its TOML file.
    out : path, optional
        The folder to save the result in. The run's progress is kept there meanwhile.
    resume : bool
        Continue the run that was stopped in `out`.
    workers : int, optional
        The most local processes to use. The default is the number of cores, up to eight.
    scheduler : str, optional
        The address of a Dask cluster to solve on.
    progress : callable, optional
        Called with the stage, the steps done and their total, as the work goes on.

    Returns
    -------
    HostingResult
        `hosting` gives each bus's capacity in nameplate kW, with the limit and the element that stop a larger plant.

    Raises
    ------
    InputError
        The study, or a file that it names, is wrong. The message gives the key and the remedy.
    EngineError
        OpenDSS aborted, or cannot solve the feeder with no new generation.
    """
    with opened(study, workers, scheduler, progress) as case:
        apart = case.out_of_time_order()
        return resumable(apart, "hosting", out, resume, lambda _: _hosting(apart))


def _hosting(case: Case) -> HostingResult:
    sites = case.candidates()
    warnings = study_warnings(case, [peak_solution(case, ())])
    started, flows = time.perf_counter(), case.solver.power_flows
    rows, solved, estimate = [], {}, case.selection.estimate
    for number, resource in enumerate(case.study.resource):
        states, distinct = _states_for(case, number, len(sites))
        solved[resource.name] = len(states)
        if len(states) < distinct:
            estimate = True
            warnings.append(
                f'Limits for "{resource.name}" were checked in {len(states):,} of its {distinct:,} distinct states, '
                'the extreme ones among them. Set states.final = "all" to check every one.'
            )
        for site, found in zip(sites, _capacities(case, number, states, sites), strict=True):
            state = "" if found.state < 0 else case.when()(int(states[found.state]))
            if found.state >= 0:
                state += f", {resource.name} {case.states.output[states[found.state], number]:.2f}"
            rows.append((site.label, resource.name, found.kw, found.limit, found.element, state))
    table = pd.DataFrame(rows, columns=["bus", "resource", "kw", "limit", "element", "state"])
    warnings += advice.about_default_rating(case.network, table["element"].tolist(), "some capacities")
    summary = record.identity(case, "hosting") | {
        "answer": _answer(table),
        "warnings": warnings,
        "base": figures(case, case.base),
        "states": {
            "total": len(case.timeline.states),
            "solved": max(solved.values()),
            "estimate": estimate,
            "by_resource": solved,
        },
        "search": {
            "method": "hosting",
            "complete": True,
            "candidates": len(sites),
            "power_flows": case.solver.power_flows - flows,
            "seconds": time.perf_counter() - started,
        },
        "feeder": record.feeder_summary(case.network) | {"peak_kw": case.peak_kw},
        "resources": resource_summary(case),
    }
    tables = {"hosting": table.drop(columns="state"), "hosting_states": table[["bus", "resource", "state"]]}
    return HostingResult(record.plain(summary), tables | {"buses": record.bus_table(case.network)})


def _states_for(case: Case, resource: int, sites: int) -> tuple[Ints, int]:
    """Return the states to check a resource in, and how many distinct ones it has."""
    states = replace(case.states, output=case.states.output[:, [resource]])
    rows = np.flatnonzero((states.output[:, 0] > 0) & case.base.sweep.solved)
    if not len(rows):
        return rows, 0
    coordinates = np.column_stack([np.isfinite(_least_source_kw(case, resource)), states.coordinates()])[rows]
    first, same = distinct_rows(coordinates)
    affordable = max(_EFFORT // (solve_effort(case.network) * sites), _MIN_STATES)
    if len(first) <= affordable or case.study.states.final == "all":
        return rows[first], len(first)
    hours = np.bincount(same, states.hours[rows] + 1e-9).astype(np.float64)
    spread, _ = keep_moments_by_region(coordinates[first, 1:], hours, affordable)
    return rows[first[np.union1d(spread, corners(coordinates[first, 1:], 2))]], len(first)


def _least_source_kw(case: Case, resource: int) -> Floats:
    """Return the source kW that each state must keep."""
    source_kw, output = case.base.sweep.figures[:, SOURCE_KW], case.states.output[:, resource]
    least = np.full(len(source_kw), -np.inf)
    if case.study.hosting.max_reverse_kw is not None:
        least[:] = REVERSE_KW - case.study.hosting.max_reverse_kw
        if case.study.limits.existing == "no-worse":
            least = np.minimum(least, np.nanmin(source_kw) + REVERSE_KW)
    held = case.constraints.reverse.held_forward(output)
    least[held] = np.maximum(least[held], REVERSE_KW)
    return least


def _capacities(case: Case, resource: int, rows: Ints, sites: list[Connection]) -> list[Capacity]:
    network, base, bounds = case.network, case.base.sweep, case.constraints.bounds
    states = replace(case.states, output=case.states.output[:, [resource]]).take(rows)
    caps = [(cap.high / cap.weights[resource], cap.limit) for cap in case.caps if cap.weights[resource] > 0 > cap.low]
    most_kw, most_limit = min([*caps, (_UNLIMITED * max(case.peak_kw, 100), "none")])
    broken = np.zeros(len(bounds.upper), dtype=bool)
    broken[case.constraints.broken(base)] = True
    idle = np.flatnonzero(broken & (case.states.output[base.peak_state, resource] == 0))
    if len(idle):  # no size can cure a limit that is broken while the plant gives nothing
        return [Capacity(0.0, *bounds.describe(network, int(idle[0])), -1)] * len(sites)
    if not len(rows):
        return [Capacity(most_kw, most_limit, "", -1)] * len(sites)
    change = case.study.hosting.max_voltage_change_pu
    coordinates = states.coordinates()
    lightest = corners(coordinates, 2)
    question = Question(
        "",
        states.conditions(),
        states.output[:, 0],
        lightest[np.argsort(coordinates[lightest, 0] - coordinates[lightest, -1])][: 8 if network.nodes < 2000 else 4],
        case.devices[resource],
        bounds.with_upper(np.where(broken, bounds.upper, np.maximum(bounds.upper, base.peak + TOLERANCE))),
        broken,
        _least_source_kw(case, resource)[rows],
        math.inf if change is None else change,
        most_kw,
        most_limit,
        size_grid(case, resource, most_kw),
    )
    question = replace(question, key=hashlib.sha256(pickle.dumps(question, 4)).hexdigest())
    size = int(np.clip(_TASK_EFFORT // ((len(rows) + 3) * solve_effort(network)), 1, 16))
    jobs = [(question, sites[i : i + size]) for i in range(0, len(sites), size)]
    parts = case.solver.run_tasks(capacities, jobs, f"Hosting capacity for {case.devices[resource].name}")
    return [found for part in parts for found in part]


def _answer(table: pd.DataFrame) -> str:
    sentences = []
    for name, rows in table.groupby("resource", sort=False):
        least, most = rows.iloc[int(rows["kw"].argmin())], rows.iloc[int(rows["kw"].argmax())]
        limit = rows["limit"].mode()[0]
        extent = f"from {least['kw']:,.0f} kW at bus {least['bus']} to {most['kw']:,.0f} kW at bus {most['bus']}"
        extent = f"{least['kw']:,.0f} kW at bus {least['bus']}" if len(rows) == 1 else extent
        stops = "no limit" if limit == "none" else limit
        sentences.append(
            f"Hosting capacity for {name} is {extent}; {stops} stops it at {(rows['limit'] == limit).sum():,} of "
            f"{len(rows):,} buses."
        )
    return " ".join(sentences)
