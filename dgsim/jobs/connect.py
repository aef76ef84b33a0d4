"""A request to connect: the screens, and the remedies if one fails."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

from dgsim.assess.connection.faults import Faults
from dgsim.assess.connection.remedies import remedies_for
from dgsim.assess.connection.request import Request
from dgsim.assess.upgrades import upgraded
from dgsim.errors import InputError
from dgsim.inputs.tables.profiles import settings_in_plan
from dgsim.jobs.planning import PlanLike, fit_plan, plan_hashes
from dgsim.jobs.session import StudyLike, opened
from dgsim.progress import Progress
from dgsim.results.connection_result import connection_result
from dgsim.results.plan_result import full_result
from dgsim.results.result import ConnectionResult


def connect(
    study: StudyLike,
    plan: PlanLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> ConnectionResult:
    """Screen a request to connect one plant or several. If a screen fails, try each remedy over the whole study.

    Parameters
    ----------
    study : Study or path
        The study, or its TOML file. Its [connect] table has the thresholds, and each [[upgrade]] is one more remedy.
    plan : path, DataFrame, list or PlanResult
        A table of `bus`, `resource` and nameplate `kw`, a list of such tuples or mappings, or an earlier result.
    workers : int, optional
        The most local processes to use. The default is the number of cores, up to eight.
    scheduler : str, optional
        The address of a Dask cluster to solve on.
    progress : callable, optional
        Called with the stage, the steps done and their total, as the work goes on.

    Returns
    -------
    ConnectionResult
        `passed` says whether no screen fails. `screens`, `remedies` and `faults` are tables, and `answer` says it all
        in words.

    Raises
    ------
    InputError
        The study, the plan, an upgrade or a file that they name is wrong. The message gives the place and the remedy.
    EngineError
        OpenDSS aborted, or cannot solve the feeder with no new generation.
    """
    with opened(study, workers, scheduler, progress) as case:
        plants = fit_plan(case, plan)
        if not plants:
            raise InputError("The plan has no plant to connect. Give a row of bus, resource and kw, with kw above 0.")
        asked = Request(case, plants, Faults(case))
        with_each = [upgraded(case, [upgrade]) for upgrade in case.study.upgrade]  # so a wrong one stops it early
        case.progress("Solving the plan", 0, 0)
        evaluated = full_result(case, asked.outcome, "connect", inputs=plan_hashes(plan))
        case.progress("Screening it", 0, 0)
        _, warnings = asked.screens, asked.faults.warnings(plants)
        if isinstance(plan, str | PathLike) and (unread := settings_in_plan(Path(plan))):
            warnings.append(
                f"These columns of the request were not used: {', '.join(unread)}. Give a plant's settings, such as "
                "power_factor, in its [[resource]] table."
            )
        return connection_result(
            evaluated, asked, warnings, *(remedies_for(asked, with_each) if asked.failures else ([], 0))
        )
