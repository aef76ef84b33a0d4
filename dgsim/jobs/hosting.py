"""Hosting capacity: the largest plant that each candidate bus takes on its own."""

from __future__ import annotations

import time

from dgsim.assess.case import Case
from dgsim.assess.hosting.capacity import hosting_capacities
from dgsim.jobs.session import Folder, StudyLike, opened, resumable
from dgsim.progress import Progress
from dgsim.results.hosting_result import hosting_result
from dgsim.results.result import HostingResult


def hosting(
    study: StudyLike,
    *,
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
        return resumable(case, "hosting", out, resume, lambda _: _hosting(case))


def _hosting(case: Case) -> HostingResult:
    sites = case.candidates()
    _ = case.constraints  # the base case is set-up, not search
    started, flows = time.perf_counter(), case.solver.power_flows
    running = case.unswitched()
    found = [hosting_capacities(running, resource, sites) for resource in range(len(case.devices))]
    return hosting_result(case, sites, found, case.solver.power_flows - flows, time.perf_counter() - started)
