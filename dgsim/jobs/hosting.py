"""Hosting capacity: the largest plant that each candidate bus takes on its own."""

from __future__ import annotations

import time

from dgsim.assess.case import Case
from dgsim.assess.hosting.by_criterion import capacities_by_criterion
from dgsim.assess.hosting.by_hour import capacities_by_hour, hours_of_year
from dgsim.assess.hosting.capacity import hosting_capacities
from dgsim.inputs.study.study import problem
from dgsim.jobs.session import Folder, StudyLike, opened, resumable
from dgsim.progress import Progress
from dgsim.results.hosting_result import Published, hosting_result
from dgsim.results.result import HostingResult


def hosting(
    study: StudyLike,
    *,
    by_criterion: bool = False,
    by_hour: bool = False,
    out: Folder = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> HostingResult:
    """Find, for each candidate bus and resource, the size up to which a plant keeps every limit in every state.

    Parameters
    ----------
    study : Study or path
        The study, or its TOML file.
    by_criterion : bool
        Add a column for each criterion, with the capacity under it alone.
    by_hour : bool
        Also find the most that may be exported by month and hour, and the energy that a larger plant would then lose.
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
        `by_hour` and `curtailment` are there if they were asked for.

    Raises
    ------
    InputError
        The study, or a file that it names, is wrong. The message gives the key and the remedy.
    EngineError
        OpenDSS aborted, or cannot solve the feeder with no new generation.
    """
    with opened(study, workers, scheduler, progress) as case:
        asked = [name for name, wanted in (("by_criterion", by_criterion), ("by_hour", by_hour)) if wanted]
        return resumable(case, "hosting", out, resume, lambda _: _hosting(case, asked), {"also": asked or None})


def _hosting(case: Case, asked: list[str]) -> HostingResult:
    if all(device.stores for device in case.devices):
        raise problem(
            case.study, "resource", 'hosting capacity is for generation. Add a resource, such as kind = "firm".'
        )
    sites, hours = case.candidates(), hours_of_year(case) if "by_hour" in asked else None
    _ = case.constraints  # the base case is set-up, not search
    started, flows = time.perf_counter(), case.solver.power_flows
    running, resources = case.unswitched(), [i for i, device in enumerate(case.devices) if not device.stores]
    found = {resource: hosting_capacities(running, resource, sites) for resource in resources}
    more = Published(
        asked,
        {
            each: capacities_by_criterion(running, each, sites, found[each])
            for each in resources
            if "by_criterion" in asked
        },
        {each: capacities_by_hour(running, each, sites, found[each], hours) for each in resources if hours is not None},
        hours,
    )
    return hosting_result(case, sites, found, more, case.solver.power_flows - flows, time.perf_counter() - started)
