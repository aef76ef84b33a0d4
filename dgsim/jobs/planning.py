"""The jobs that end in a plan's result: run, evaluate and simulate."""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd

from dgsim.assess.case import Case
from dgsim.assess.operation.control import Controller
from dgsim.assess.plan import Plan, plan_from_rows
from dgsim.assess.solver import Outcome
from dgsim.errors import ControllerError, InputError
from dgsim.inputs.study.study import problem
from dgsim.inputs.tables.profiles import PlanRow, read_plan
from dgsim.jobs.session import Folder, Names, StudyLike, as_study, opened, resumable
from dgsim.progress import Progress
from dgsim.results import record
from dgsim.results.cost_result import cost_result
from dgsim.results.plan_result import figures, full_result, quick_result
from dgsim.results.result import PlanResult
from dgsim.results.search_result import search_result
from dgsim.results.verdict import answer_of
from dgsim.search.driver import search
from dgsim.search.least_cost import least_cost
from dgsim.search.options import Options
from dgsim.search.remedies import diagnose
from dgsim.states.sources import file_hash

PlanLike = PlanResult | pd.DataFrame | str | PathLike[str] | Iterable[Mapping[str, Any] | tuple[Any, ...]]
_COLUMNS = ("bus", "resource", "kw", "kwh")


def run(
    study: StudyLike,
    *,
    objective: Callable[[PlanResult], float] | None = None,
    upgrades: Names = (),
    out: Folder = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> PlanResult:
    """Search for the best sites and sizes, and for least cost the upgrades too.

    If no plan keeps the limits, the result's `feasible` is false.

    Parameters
    ----------
    study : Study or path
        The study, or its TOML file.
    objective : callable, optional
        Your own objective, for `search.method = "optuna"`. It takes a plan's result and returns a number to minimise.
    upgrades : list of str, optional
        The names of the study's `[[upgrade]]` tables that are built with the plan. The base case stays without them.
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
    PlanResult
        `plan` gives each plant's bus and nameplate kW, `feasible` whether the limits are kept, and `loss_mwh` the
        loss in MWh a year. `base` and `with_plan` hold the figures without and with the plan, and `answer` says it
        all in words.

    Raises
    ------
    InputError
        The study, or a file that it names, is wrong. The message gives the key and the remedy.
    EngineError
        OpenDSS aborted, or cannot solve the feeder with no new generation.
    """
    study = as_study(study)
    if objective is not None and study.search.method != "optuna":
        raise problem(study, "search.method", 'an objective of your own needs method = "optuna". Set it.')
    with opened(study, workers, scheduler, progress, upgrades) as case:

        def users(outcome: Outcome) -> float:
            assert objective is not None
            value = objective(quick_result(case, outcome, "run"))
            if not isinstance(value, numbers.Real) or math.isnan(value):
                raise InputError(f"The objective returned {value!r:.60}. Return one number, to be minimised.")
            return float(value)

        def cheapest() -> PlanResult:
            started = time.perf_counter()
            found = least_cost(case, search)
            return cost_result(found, found.best.found or search(found.best.case), time.perf_counter() - started)

        def work(kept: Path | None) -> PlanResult:
            if case.objective.only_costs and objective is None:
                return cheapest()
            found = search(case, objective and users, kept and kept / "optuna.log")
            built = found.best is not None and bool(found.best.outcome.plan)
            explained = not built and not found.timed_out and objective is None
            return search_result(
                case, found, objective is not None, diagnose(case, found, Options()) if explained else None
            )

        return resumable(case, "run", out, resume, work)


def evaluate(
    study: StudyLike,
    plan: PlanLike,
    *,
    upgrades: Names = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> PlanResult:
    """Solve a given plan over the study's states, and say whether it keeps the limits.

    Parameters
    ----------
    study : Study or path
        The study, or its TOML file.
    plan : path, DataFrame, list or PlanResult
        A table of `bus`, `resource` and nameplate `kw`, a list of such tuples or mappings, or an earlier result.
        A battery may also have `kwh`.
    upgrades : list of str, optional
        The names of the study's `[[upgrade]]` tables that are built with the plan. The base case stays without them.
    workers : int, optional
        The most local processes to use. The default is the number of cores, up to eight.
    scheduler : str, optional
        The address of a Dask cluster to solve on.
    progress : callable, optional
        Called with the stage, the steps done and their total, as the work goes on.

    Returns
    -------
    PlanResult
        `plan` gives each plant's bus and nameplate kW, `feasible` whether the limits are kept, and `loss_mwh` the
        loss in MWh a year. `base` and `with_plan` hold the figures without and with the plan, and `answer` says it
        all in words.

    Raises
    ------
    InputError
        The study, the plan or a file that it names, is wrong. The message gives the place and the remedy.
    EngineError
        OpenDSS aborted, or cannot solve the feeder with no new generation.
    """
    with Evaluator(study, upgrades=upgrades, workers=workers, scheduler=scheduler, progress=progress) as evaluator:
        return evaluator.evaluate(plan)


class Evaluator:
    """Evaluates many plans under one study, reading its inputs and solving its base case only once.

    Use it in a `with` block, which releases its engines.

    Parameters
    ----------
    study : Study or path
        The study, or its TOML file.
    upgrades : list of str, optional
        The names of the study's `[[upgrade]]` tables that are built with the plan. The base case stays without them.
    workers : int, optional
        The most local processes to use. The default is the number of cores, up to eight.
    scheduler : str, optional
        The address of a Dask cluster to solve on.
    progress : callable, optional
        Called with the stage, the steps done and their total, as the work goes on.

    Raises
    ------
    InputError
        The study, or a file that it names, is wrong. The message gives the key and the remedy.
    EngineError
        OpenDSS aborted, or cannot solve the feeder with no new generation.
    """

    def __init__(
        self,
        study: StudyLike,
        *,
        upgrades: Names = (),
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        self._open = ExitStack()
        self._case: Case | None = self._open.enter_context(opened(study, workers, scheduler, progress, upgrades))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._case = None
        self._open.close()

    def evaluate(self, plan: PlanLike) -> PlanResult:
        """Return a plan's whole result, as `dgsim.evaluate` does."""
        case, outcome = self._solve(plan)
        return full_result(case, outcome, "evaluate", inputs=plan_hashes(plan))

    def figures(self, plan: PlanLike) -> dict[str, Any]:
        """Return only a plan's yearly figures, such as `loss_mwh`, and whether it is `feasible`."""
        case, outcome = self._solve(plan)
        return dict(record.plain(figures(case, outcome) | {"feasible": not case.violations(outcome)}))

    def _solve(self, plan: PlanLike) -> tuple[Case, Outcome]:
        if self._case is None:
            raise InputError("This Evaluator's `with` block has ended. Make another.")
        return self._case, self._case.assess(fit_plan(self._case, plan))


def simulate(
    study: StudyLike,
    plan: PlanLike,
    controller: Controller | None = None,
    *,
    upgrades: Names = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> PlanResult:
    """Run a plan hour by hour, whatever the study's `states.method`.

    Parameters
    ----------
    study : Study or path
        The study, or its TOML file.
    plan : path, DataFrame, list or PlanResult
        A table of `bus`, `resource` and nameplate `kw`, a list of such tuples or mappings, or an earlier result.
        A battery may also have `kwh`.
    controller : callable, optional
        Called each hour with a `Step`. It returns a mapping from plan element to kW, `(kW, kvar)` or a `Setting`.
    upgrades : list of str, optional
        The names of the study's `[[upgrade]]` tables that are built with the plan. The base case stays without them.
    workers : int, optional
        The most local processes to use. The default is the number of cores, up to eight.
    scheduler : str, optional
        The address of a Dask cluster to solve the years on. Under a controller, every hour is solved locally.
    progress : callable, optional
        Called with the stage, the steps done and their total, as the work goes on.

    Returns
    -------
    PlanResult
        `plan` gives each plant's bus and nameplate kW, `feasible` whether the limits are kept, and `loss_mwh` the
        loss in MWh a year. `base` and `with_plan` hold the figures without and with the plan, and `answer` says it
        all in words.

    Raises
    ------
    InputError
        The study, or a file that it names, is wrong. The message gives the key and the remedy.
    EngineError
        OpenDSS aborted, or cannot solve the feeder with no new generation.
    ControllerError
        The controller raised, or asked for the impossible. The error's `result` holds the hours before.
    """
    study = as_study(study).replace(states={"method": "hourly"})
    if controller is not None and not callable(controller):
        raise InputError("controller must be a function that takes a step and returns setpoints.")
    with opened(study, workers, scheduler, progress, upgrades) as case:
        outcome = case.assess(fit_plan(case, plan), controller)
        if outcome.failure is None:
            return full_result(case, outcome, "simulate", inputs=plan_hashes(plan), controlled=controller is not None)
        done = len(outcome.power)
        year, hour = int(case.states.year[done]), int(case.states.hour[done])
        cause = str(outcome.failure)
        if not isinstance(outcome.failure, InputError):
            cause = f"it raised {type(outcome.failure).__name__}: {cause}"
        message = f"The controller failed at hour {hour} of year {year}: {cause}"
        kept = full_result(
            case, outcome.first(done), "simulate", {**answer_of(message), "incomplete": True}, plan_hashes(plan)
        )
        message += f"\nThe {done:,} hours solved before it are in this error's `result`."
        raise ControllerError(message, year, hour, kept) from outcome.failure


def plan_rows_of(plan: PlanLike) -> tuple[list[PlanRow], str]:
    """Return the rows of a plan in any of its forms, and what to call it in a message."""
    if isinstance(plan, str | PathLike):
        return read_plan(Path(plan)), str(plan)
    table = plan.plan if isinstance(plan, PlanResult) else plan
    rows = []
    try:
        for entry in table.to_dict("records") if isinstance(table, pd.DataFrame) else table:
            named = (
                entry if isinstance(entry, Mapping) else dict(zip(_COLUMNS[: max(len(entry), 3)], entry, strict=True))
            )
            row: dict[str, Any] = {str(key).strip().lower(): value for key, value in named.items()}
            columns = (row[key] for n in range(1, len(row)) if (key := f"kw_level_{n}") in row)
            levels = tuple(float(kw) for kw in row.get("level_kw", columns) if not math.isnan(kw))
            bus, kwh = row["bus"], row.get("kwh")
            bus = int(bus) if isinstance(bus, float) and bus.is_integer() else bus
            rows.append(
                PlanRow(
                    str(bus),
                    str(row.get("resource", "")),
                    float(row["kw"]),
                    levels,
                    None if kwh is None or pd.isna(kwh) else float(kwh),
                )
            )
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f'plan, row {len(rows) + 1}: each row needs bus, resource and kw, as in ("14", "pv", 750).'
        ) from None
    return rows, "plan"


def plan_hashes(plan: PlanLike) -> dict[str, str]:
    return {str(Path(plan).absolute()): file_hash(Path(plan))} if isinstance(plan, str | PathLike) else {}


def fit_plan(case: Case, plan: PlanLike) -> Plan:
    """Fit a user's plan to a case."""
    rows, origin = plan_rows_of(plan)
    return plan_from_rows(rows, case.devices, case.network, len(case.study.load.levels or ()), origin)
