"""Jobs that run several studies and put them in one table."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeVar

import pandas as pd

from dgsim.errors import DgsimError, FolderInUseError, InputError
from dgsim.inputs.study.study import Study, problem
from dgsim.jobs.hosting import hosting
from dgsim.jobs.planning import run
from dgsim.jobs.session import Folder, StudyLike, as_study
from dgsim.progress import Progress, silent
from dgsim.results import record
from dgsim.results.folder import prepare
from dgsim.results.result import FORMAT, PlanResult, Result, TableResult
from dgsim.schema import TableSummary
from dgsim.words import counted

_MAX_MIXED_RESOURCES = 6
R = TypeVar("R", bound=Result)


def scenarios(
    study: StudyLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> TableResult:
    """Run every combination of the study's resources, with their own sizes and with continuous ones.

    Parameters
    ----------
    study : Study or path
        The study, or its file. It may have up to six resources.
    workers : int, optional
        The most local processes to use. The default is the number of cores, up to 8.
    scheduler : str, optional
        The address of a Dask cluster to solve on.
    progress : callable, optional
        It is called with `(stage, done, total)` as the work goes on.

    Returns
    -------
    TableResult
        Its `table` has a row per `scenario` and kind of `sizes`, with `loss_mwh` a year, the share `loss_saved`, the
        `buses`, a `status` and each resource's kW. `tables["plans"]` holds the plans, and `answer` names the mix
        with the least loss, the highest `npv` or the least `present_cost`, as the study's objective has it.

    Raises
    ------
    InputError
        The study or one of its files is wrong, or it has too many resources.
    EngineError
        OpenDSS could not solve the feeder.
    """
    study = as_study(study)
    if not study.resource:
        raise problem(study, "resource", "missing, but scenarios compares resources. Add a [[resource]] table.")
    if len(study.resource) > _MAX_MIXED_RESOURCES:
        raise problem(study, "resource", f"scenarios combines at most {_MAX_MIXED_RESOURCES} resources. Keep fewer.")
    names = [resource.name for resource in study.resource]
    can_relax = study.search.method != "brute-force" and all(r.switching != "unit" for r in study.resource)
    results: dict[tuple[str, str], PlanResult] = {}
    for count in range(1, len(names) + 1):
        for mix in itertools.combinations(study.resource, count):
            label = " + ".join(resource.name for resource in mix)
            relaxed = [resource.model_copy(update={"unit_kw": ()}) for resource in mix]
            options = {"workers": workers, "scheduler": scheduler, "progress": _labelled(progress, label)}
            results[label, "discrete"] = run(study.replace(resource=mix), **options)  # type: ignore[arg-type]
            if can_relax:
                same = not any(resource.unit_kw for resource in mix)
                results[label, "relaxed"] = (
                    results[label, "discrete"] if same else run(study.replace(resource=relaxed), **options)  # type: ignore[arg-type]
                )
    base = _base_loss_mwh(next(iter(results.values())))
    rows = [{"scenario": "none", "sizes": "discrete", "loss_mwh": base, "loss_saved": 0.0}]
    for (label, sizes), result in results.items():
        built = result.plan.groupby("resource")["kw"].sum()
        rows.append(
            {
                "scenario": label,
                "sizes": sizes,
                **_figures(result),
                **_least_cost(result),
                **{f"{n}_kw": built.get(n, 0.0) for n in names},
            }
        )
    table = pd.DataFrame(rows).fillna(
        {f"{name}_kw": 0.0 for name in names} | {"buses": "", "status": "base", "upgrades": ""}
    )
    feasible = table[(table["sizes"] == "discrete") & table["status"].isin(["complete", "incomplete"])]
    answer = _best_mix(study, feasible, base) if len(feasible) else "No scenario has a feasible plan."
    plans = pd.concat([r.plan.assign(scenario=label, sizes=sizes) for (label, sizes), r in results.items()])
    return _combined("scenarios", study, answer, results.values(), table, plans, len(feasible) > 0)


def _best_mix(study: Study, feasible: pd.DataFrame, base_mwh: float) -> str:
    def least(values: pd.Series, scale: float) -> Any:
        # A mix that builds none of one resource ties with the smaller mix, which comes first.
        return feasible[values <= values.min() + 1e-5 * abs(scale)].iloc[0]

    if study.search.objective == "cost":
        best = least(feasible["present_cost"], feasible["present_cost"].min())
        built = "upgrades alone" if best["upgrades"] and not best["buses"] else best["scenario"]
        cost = best["present_cost"]
        return f"The least present cost comes with {built}: {cost:,.0f}." if cost else "Nothing needs to be built."
    if study.search.objective == "npv":
        best = least(-feasible["npv"], feasible["npv"].max())
        return (
            f"The highest net present value comes with {best['scenario']}: {best['npv']:,.0f}."
            if best["npv"] > 0
            else "No mix pays for itself."
        )
    best = least(feasible["loss_mwh"], base_mwh)
    return f"The least annual loss comes with {best['scenario']}: {best['loss_mwh']:,.1f} MWh, from {base_mwh:,.1f}."


def site_benefit(
    study: StudyLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> TableResult:
    """Run the study with one site, then two, up to `search.sites`, and find the number that pays best.

    Benefit is as Shukla et al. (2010) define it: the value of the loss saved over the horizon, less
    investment and O&M. The energy generated earns nothing.

    Parameters
    ----------
    study : Study or path
        The study, or its file. It needs `search.sites` and `economics.price`.
    workers : int, optional
        The most local processes to use. The default is the number of cores, up to 8.
    scheduler : str, optional
        The address of a Dask cluster to solve on.
    progress : callable, optional
        It is called with `(stage, done, total)` as the work goes on.

    Returns
    -------
    TableResult
        Its `table` has a row per number of `sites`, with `loss_mwh` a year, the `buses`, the `kw` built, and
        `loss_value`, `cost` and `benefit` as present values in the price's currency. `tables["plans"]` holds the
        plans. `summary["best_sites"]` is the best number, or None if no plan is feasible.

    Raises
    ------
    InputError
        The study or one of its files is wrong, or it lacks the price or the number of sites.
    EngineError
        OpenDSS could not solve the feeder.
    """
    study = as_study(study)
    if study.economics is None or study.economics.price is None:
        raise problem(study, "economics.price", "missing, but the benefit of sites needs it. Add the price per kWh.")
    if study.search.sites is None:
        raise problem(study, "search.sites", "missing. Give the most sites to try.")
    results, rows = {}, []
    for sites in range(1, study.search.sites + 1):
        told = _labelled(progress, f"{sites} of {study.search.sites} sites")
        results[sites] = result = run(
            study.replace(search={"sites": sites}), workers=workers, scheduler=scheduler, progress=told
        )
        money = result.economics
        saved, cost = money["loss"], money["investment"] + money["om"]
        assert saved is not None  # the study has a price
        gains = {"loss_value": saved, "cost": cost, "benefit": saved - cost}
        rows.append({"sites": sites, **_figures(result), "kw": result.plan["kw"].sum(), **gains})
    table = pd.DataFrame(rows)
    feasible = table[table["status"] != "infeasible"]
    best = feasible.iloc[int(feasible["benefit"].argmax())] if len(feasible) else None
    answer = "No number of sites has a feasible plan."
    if best is not None:
        pays = "pays best" if best["benefit"] > 0 else "loses least"
        answer = f"Of 1 to {study.search.sites} sites, {best['sites']} {pays}: a benefit of {best['benefit']:,.0f}."
        if study.search.objective == "npv":
            richest = feasible.iloc[int(feasible["npv"].argmax())]
            answer = (
                f"The net present value is highest with {counted(richest['sites'], 'site')}: {richest['npv']:,.0f}. "
                f"Counting only the loss saved, {answer[0].lower()}{answer[1:]}"
            )
    plans = pd.concat([result.plan.assign(sites=sites) for sites, result in results.items()])
    combined = _combined("sites", study, answer, results.values(), table, plans, best is not None)
    combined.summary["best_sites"] = None if best is None else int(best["sites"])
    return combined


def batch(
    study: StudyLike,
    models: Iterable[str | PathLike[str]],
    *,
    job: Literal["run", "hosting"] = "run",
    out: Folder = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> TableResult:
    """Run a study, or its hosting capacity, on each of some models. One that fails is a row with its cause.

    Parameters
    ----------
    study : Study or path
        The study, or its file.
    models : iterable of str or path
        OpenDSS master files or bundled cases. Each takes the place of `feeder.model` in turn.
    job : "run" or "hosting"
        Whether to search for a plan, or to find hosting capacity.
    out : path, optional
        The folder for the summary. Each model's result goes into a folder of its own there.
    resume : bool
        Whether to continue a batch that was stopped in `out`.
    workers : int, optional
        The most local processes to use. The default is the number of cores, up to 8.
    scheduler : str, optional
        The address of a Dask cluster to solve on.
    progress : callable, optional
        It is called with `(stage, done, total)` as the work goes on.

    Returns
    -------
    TableResult
        Its `table` has a row per `model`, with a `status`, the `cause` of a failure and the result's `folder`. A
        run adds `base_loss_mwh` and `loss_mwh` a year, the `buses` and the `kw` built. Hosting adds each resource's
        least, median and greatest capacity in kW. `summary["succeeded"]` says whether every model gave an answer.

    Raises
    ------
    InputError
        The study is wrong, no model is named, or `out` cannot be written.
    FolderInUseError
        Another program holds a file of the earlier summary, so the new one was written beside `out`.
    """
    study = as_study(study)
    listed = [models] if isinstance(models, str | PathLike) else list(models)
    if not listed or job not in ("run", "hosting"):
        raise InputError('Name at least one model, and "run" or "hosting" as the job.')
    if out is not None:
        prepare(Path(out))
    rows = []
    for number, model in enumerate(listed, start=1):
        name = f"{number:03d}-" + re.sub(r"[^\w-]+", "_", "-".join(Path(model).with_suffix("").parts[-2:]))[-60:]
        row: dict[str, Any] = {"model": str(model), "status": "failed", "cause": "", "folder": ""}
        options: dict[str, Any] = {"out": out and Path(out) / name, "resume": resume, "workers": workers}
        options |= {
            "scheduler": scheduler,
            "progress": _labelled(progress, f"{number}/{len(listed)} {Path(model).name}"),
        }
        moved: list[FolderInUseError] = []
        try:
            one = study.replace(feeder={"model": model})
            if job == "run":
                result = _even_if_moved(run, one, options, moved)
                row |= {
                    "base_loss_mwh": _base_loss_mwh(result),
                    **_figures(result),
                    **_least_cost(result),
                    "kw": result.plan["kw"].sum(),
                }
                row["cause"] = "" if result.feasible else result.answer
            else:
                for resource, kw in _even_if_moved(hosting, one, options, moved).hosting.groupby(
                    "resource", sort=False
                )["kw"]:
                    row |= {f"{resource}_{figure}_kw": kw.agg(figure) for figure in ("min", "median", "max")}
                row["status"] = "complete"
            row["folder"] = name if out is not None else ""
            for notice in moved:
                row["folder"] = os.path.relpath(notice.folder, out)
                row["cause"] = f"{row['cause']} {notice}".strip()
        except DgsimError as error:
            row["cause"] = " ".join(str(error).split())
        rows.append(row)
    table = pd.DataFrame(rows).fillna({"buses": ""})
    failed = int(table["status"].isin(["failed", "infeasible"]).sum())
    answer = f"{len(table) - failed:,} of {len(table):,} feeders gave an answer."
    combined = _combined("batch", study, answer, [], table, None, not failed and not table["cause"].any())
    if out is not None:
        combined.save(out)
    return combined


def _even_if_moved(job: Callable[..., R], study: Study, options: dict[str, Any], moved: list[FolderInUseError]) -> R:
    """Return a job's result, and add to `moved` if it had to be saved beside its folder."""
    try:
        return job(study, **options)
    except FolderInUseError as notice:
        moved.append(notice)
        result: R = notice.result
        return result


def _labelled(progress: Progress | None, label: str) -> Progress:
    return lambda stage, done, total: (progress or silent)(f"{label}: {stage}", done, total)


def _base_loss_mwh(result: PlanResult) -> float:
    loss = result.base["loss_mwh"]
    return math.nan if loss is None else loss


def _least_cost(result: PlanResult) -> dict[str, Any]:
    if "least_cost" not in result.summary:
        return {}
    cost, upgrades = result.summary["least_cost"]["cost"], " + ".join(result.summary.get("upgrades", ()))
    return {"present_cost": math.nan if cost is None else cost, "upgrades": upgrades}


def _figures(result: PlanResult) -> dict[str, Any]:
    before, complete = _base_loss_mwh(result), result.summary["search"]["complete"]
    found = {
        "loss_mwh": result.loss_mwh,
        "loss_saved": 1 - result.loss_mwh / before if before else 0.0,
        "buses": " ".join(dict.fromkeys(result.plan["bus"])),
        "status": ("complete" if complete else "incomplete") if result.feasible else "infeasible",
    }
    return found | ({"npv": result.economics["npv"]} if result.summary["study"]["search"]["objective"] == "npv" else {})


def _combined(
    job: str,
    study: Study,
    answer: str,
    results: Iterable[PlanResult],
    table: pd.DataFrame,
    plans: pd.DataFrame | None,
    succeeded: bool,
) -> TableResult:
    each = list(results)
    summary: TableSummary = {
        "format": FORMAT,
        "job": job,
        "answer": answer,
        "succeeded": succeeded,
        "warnings": list(dict.fromkeys(warning for result in each for warning in result.warnings)),
        "study": record.plain(study.model_dump(mode="json", exclude_none=True)),
    }
    if each:
        summary["inputs"], summary["versions"] = each[-1].summary["inputs"], each[-1].summary["versions"]
    tables = {"summary": table} | ({} if plans is None else {"plans": plans.reset_index(drop=True)})
    return TableResult(record.plain(summary), tables)
