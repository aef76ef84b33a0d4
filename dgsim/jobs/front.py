"""Investment against loss."""

from __future__ import annotations

import math

import pandas as pd

from dgsim.assess.case import Case
from dgsim.assess.plan import investment
from dgsim.assess.solver import Outcome
from dgsim.errors import InputError
from dgsim.inputs.study.study import problem
from dgsim.jobs.session import StudyLike, as_study, opened
from dgsim.progress import Progress
from dgsim.results import record
from dgsim.results.plan_result import economics_of, peak_solution, study_warnings
from dgsim.results.plan_tables import plan_table
from dgsim.results.result import TableResult
from dgsim.search.front import front_of
from dgsim.words import loss_change_words, mwh_style

_MOST_PLANS = 100
_ENOUGH = 0.9  # of the greatest saving: past this, more money buys little


def front(
    study: StudyLike,
    *,
    plans: int = 10,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> TableResult:
    """Find the least loss that each of several budgets buys, whatever the study's objective and method.

    Parameters
    ----------
    study : Study or path
        The study, or its TOML file. Each resource needs its `capex_per_kw`.
    plans : int
        The number of budgets, in equal steps up to the investment of the plan of least loss.
    workers : int, optional
        The most local processes to use. The default is the number of cores, up to eight.
    scheduler : str, optional
        The address of a Dask cluster to solve on.
    progress : callable, optional
        Called with the stage, the steps done and their total, as the work goes on.

    Returns
    -------
    TableResult
        Its `table` has the `investment`, `loss_mwh` and `npv` of each plan that no other beats in both cost and loss.
        `tables["plans"]` holds the plans, by their `row` of that table from 1. `summary["knee"]` is the row past which
        more money buys little.

    Raises
    ------
    InputError
        The study or one of its files is wrong, or a resource has no cost.
    EngineError
        OpenDSS aborted, or cannot solve the feeder with no new generation.
    """
    study = as_study(study)
    if not isinstance(plans, int) or not 1 <= plans <= _MOST_PLANS:
        raise InputError(f"plans is {plans!r}. Give a whole number from 1 to {_MOST_PLANS}.")
    for number, resource in enumerate(study.resource, start=1):
        if not resource.capex_per_kw and not resource.capex_per_kwh:
            raise problem(
                study, f"resource[{number}].capex_per_kw", "missing, but the front weighs investment. Add it."
            )
    study = study.replace(search={"objective": "loss", "method": "exhaustive"})
    with opened(study, workers, scheduler, progress) as case:
        found = front_of(case, plans)
        rows = [(investment(o.plan, case.devices), case.loss_mwh(o.sweep), _npv(case, o)) for o in found.outcomes]
        table = pd.DataFrame(rows, columns=["investment", "loss_mwh", "npv"], dtype=float)
        each = [plan_table(case, o.plan).assign(row=row) for row, o in enumerate(found.outcomes, start=1)]
        base = case.loss_mwh(case.base.sweep)
        saved = base - table["loss_mwh"]
        knee = int((saved >= saved.max() - (1 - _ENOUGH) * abs(saved.max())).argmax()) if len(table) else None
        warnings = [*found.first.warnings, *study_warnings(case, "front", [peak_solution(case, ())])]
        summary = record.identity(case, "front") | {
            "answer": _answer(table, base, knee),
            "warnings": warnings,
            "succeeded": bool(len(table)),
            "knee": None if knee is None else knee + 1,
            "base_loss_mwh": base,
        }
        listed = pd.concat(
            [part for part in each if len(part)] or [plan_table(case, ()).assign(row=0)], ignore_index=True
        )
    return TableResult(record.plain(summary), {"summary": table, "plans": listed})


def _npv(case: Case, outcome: Outcome) -> float:
    priced = case.study.economics is not None and case.study.economics.price is not None
    return float(economics_of(case, outcome)[0]["npv"]) if priced else math.nan


def _answer(table: pd.DataFrame, base: float, knee: int | None) -> str:
    if knee is None:
        return "No plan keeps the limits. dgsim run says what stands in the way."
    if not table["investment"].any():
        return "No plan lowers the loss. dgsim run says what stands in the way."
    (cost, loss), (most, least) = (table.iloc[row, :2] for row in (knee, -1))
    text = f"An investment of {cost:,.0f} takes annual loss {loss_change_words(base, loss)}."
    if knee < len(table) - 1:
        more = format(loss - least, mwh_style(base))
        text += f" More money buys little: a further {most - cost:,.0f} saves only {more} MWh more."
    else:
        text += " No plan that was found saves more."
    if table["npv"].notna().any():
        best = table.iloc[int(table["npv"].argmax())]
        pays = (
            f"Among these plans, the net present value is highest, at {best['npv']:,.0f}, for an investment of "
            f"{best['investment']:,.0f}."
        )
        text += f" {pays if best['npv'] > 0 else 'None of these plans pays for itself.'}"
    return text
