"""What the jobs return: a summary and tables, which save to a folder and load from it whole."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, cast

import pandas as pd

from dgsim.errors import FolderInUseError, InputError
from dgsim.inputs.tables.table import read_written_csv, write_csv
from dgsim.inputs.text import read_bytes
from dgsim.results.folder import SUMMARY, locate, read_summary, write_all
from dgsim.schema import (
    ComparisonSummary,
    ConnectionSummary,
    Economics,
    Figures,
    HostingSummary,
    PlanFigures,
    PlanSummary,
    Summary,
    TableSummary,
)

FORMAT = 1
REPORT = "report.html"
_WITH_REPORT = ("run", "evaluate", "simulate", "connect", "hosting", "compare", "scenarios", "sites", "front")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a job returns. `save` writes it to a folder, and `load_result` opens it again.

    Attributes
    ----------
    answer : str
        The result in a sentence or two.
    warnings : list of str
        What could mislead, each with its remedy.
    summary : dict
        The content of result.json. docs/results.md describes each key.
    tables : mapping of str to DataFrame
        The CSV files, by name without the ending.
    scripts : mapping of str to bytes
        The OpenDSS files, and any others that are no tables, by name.
    """

    summary: Summary
    tables: Mapping[str, pd.DataFrame]
    scripts: Mapping[str, bytes] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.answer}>"

    @property
    def answer(self) -> str:
        """The result in a sentence or two."""
        return self.summary["answer"]

    @property
    def warnings(self) -> list[str]:
        """What could mislead, each with its remedy."""
        return list(self.summary["warnings"])

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the result folder. An earlier result there is replaced whole, or not at all.

        Parameters
        ----------
        folder : path
            It is made if need be. Files of your own in it are left alone.

        Returns
        -------
        Path
            The folder that was written.

        Raises
        ------
        FolderInUseError
            Another program, such as Excel, holds one of the earlier result's files. That result stays, and the new
            one is written whole to the error's `folder`, beside it.
        InputError
            The folder cannot be written.
        """
        path = Path(folder)
        written = write_all(path, self._write)
        if written.obstacle:
            raise FolderInUseError(
                f"{written.obstacle}. So the new result was written whole to {written.folder}, and not to {path}. "
                "Use it there, or close any program that has that file open and try again.",
                written.folder,
                self,
            )
        return path

    def _write(self, folder: Path) -> None:
        for name, table in self.tables.items():
            write_csv(table, folder / f"{name}.csv")
        for name, content in self.scripts.items():
            (folder / name).write_bytes(content)
        if self.summary["job"] in _WITH_REPORT:
            from dgsim.report.document import render  # only now, as matplotlib is slow to import

            (folder / REPORT).write_text(render(self), encoding="utf-8")
        stored = {
            "files": sorted(path.name for path in folder.iterdir()),
            "text_columns": {
                name: [column for column in table if not pd.api.types.is_numeric_dtype(table[column])]
                for name, table in self.tables.items()
            },
        }
        text = json.dumps({**self.summary, **stored}, indent=1, allow_nan=False)
        (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")

    def _table(self, name: str, needs: str = "") -> pd.DataFrame:
        if name not in self.tables:
            raise AttributeError(f"This result has no {name} table.{needs}")
        return self.tables[name]


@dataclass(frozen=True, eq=False, repr=False)
class PlanResult(Result):
    """A plan and its effect on the feeder, from `run`, `evaluate` and `simulate`.

    It also has all that a `Result` has. docs/results.md describes each table and key.

    Attributes
    ----------
    plan : DataFrame
        The `bus`, `resource` and nameplate `kw` of each plant.
    feasible : bool
        Whether the plan keeps every limit in every state.
    loss_mwh : float
        The loss with the plan, in MWh a year.
    base, with_plan : dict
        The yearly figures without the plan and with it, such as `loss_mwh`, `vmin_pu` and `max_loading`.
    economics : dict
        Present values in the price's currency, such as `npv`. It is empty if the study has no [economics].
    states : DataFrame
        A row per solved state, with its `hours` a year, its `loss_kw` and its extreme voltages in pu.
    voltages, flows : DataFrame
        Each voltage in pu, and each branch's A, kW and kvar, at peak load with the plan at rated output.
    dispatch : DataFrame
        The units running in each hour. Only an hourly study has it.
    storage : DataFrame
        Each battery's `kw` in each hour, with + for discharge, and its `kwh` at the hour's end.
    cash_flow : DataFrame
        The money of each year. Only a study with a price has it.
    """

    summary: PlanSummary

    @property
    def plan(self) -> pd.DataFrame:
        """bus, resource and nameplate kw."""
        return self._table("plan")

    @property
    def states(self) -> pd.DataFrame:
        """A row per solved state."""
        return self._table("states")

    @property
    def voltages(self) -> pd.DataFrame:
        """Each voltage in the case of check.dss, and its range over all states."""
        return self._table("voltages")

    @property
    def flows(self) -> pd.DataFrame:
        """Each branch's flow by phase in the case of check.dss."""
        return self._table("flows")

    @property
    def dispatch(self) -> pd.DataFrame:
        """The units running in each hour."""
        return self._table("dispatch", ' It comes with states.method = "hourly".')

    @property
    def storage(self) -> pd.DataFrame:
        """year, hour, element, kw and kwh."""
        return self._table("storage", " It comes with a battery in the plan.")

    @property
    def cash_flow(self) -> pd.DataFrame:
        """The money of each year."""
        return self._table("cash_flow", " It comes with a price under [economics].")

    @property
    def base(self) -> Figures:
        """The feeder with no plan: loss_mwh, vmin_pu, vmax_pu, max_loading and more."""
        return self.summary["base"].copy()

    @property
    def with_plan(self) -> PlanFigures:
        """The same figures with the plan."""
        return self.summary["with_plan"].copy()

    @property
    def economics(self) -> Economics:
        """npv, investment, om and more; empty without [economics]."""
        return (self.summary.get("economics") or Economics()).copy()

    @property
    def loss_mwh(self) -> float:
        """The loss per year with the plan, in MWh; NaN if no state could be solved."""
        loss = self.summary["with_plan"]["loss_mwh"]
        return math.nan if loss is None else float(loss)

    @property
    def feasible(self) -> bool:
        """Whether the plan keeps every limit in every state."""
        return bool(self.summary["with_plan"]["feasible"])


@dataclass(frozen=True, eq=False, repr=False)
class ConnectionResult(PlanResult):
    """The answer to a request to connect, from `connect`. It also has all that a `PlanResult` has, for the request.

    Attributes
    ----------
    passed : bool
        Whether no screen fails. Some may still need a review, or not have been assessed.
    screens : DataFrame
        Each `screen`, with its `result`, `value`, `limit` and `place`.
    remedies : DataFrame
        Each `remedy`, with whether it `passes`, its `kw`, `energy_lost_mwh` and `cost`. It is empty if none is needed.
    faults : DataFrame
        Each bus's fault current in A, three-phase and to ground, without the plan and with it.
    """

    summary: ConnectionSummary

    @property
    def passed(self) -> bool:
        """Whether no screen fails."""
        return self.summary["passed"]

    @property
    def screens(self) -> pd.DataFrame:
        """screen, result, value, limit and place."""
        return self._table("screens")

    @property
    def remedies(self) -> pd.DataFrame:
        """remedy, passes, kw, energy_lost_mwh and cost."""
        return self._table("remedies")

    @property
    def faults(self) -> pd.DataFrame:
        """Each bus's fault levels, without the plan and with it."""
        return self._table("faults")


@dataclass(frozen=True, eq=False, repr=False)
class HostingResult(Result):
    """The largest plant that each bus takes on its own, from `hosting`. It also has all that a `Result` has.

    Attributes
    ----------
    hosting : DataFrame
        A row per `bus` and `resource`, with the nameplate `kw`, and the `limit` and `element` that stop it.
    by_hour : DataFrame
        The most `kw` that each may export, by `month` and `hour`. It comes with `by_hour=True`, as does the next.
    curtailment : DataFrame
        The energy that a plant of 1.25, 1.5 and 2 times the capacity would lose by keeping to that.
    """

    summary: HostingSummary

    @property
    def hosting(self) -> pd.DataFrame:
        """bus, resource, kw, and the limit and element that stop it."""
        return self._table("hosting")

    @property
    def by_hour(self) -> pd.DataFrame:
        """bus, resource, month, hour and kw."""
        return self._table("hosting_by_hour", " It comes with by_hour=True.")

    @property
    def curtailment(self) -> pd.DataFrame:
        """What larger plants would lose."""
        return self._table("hosting_curtailment", " It comes with by_hour=True.")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """A model's solution against another tool's, from `compare`. It also has all that a `Result` has.

    Attributes
    ----------
    passed : bool
        Whether some voltage matched, and all that matched are within the tolerance.
    table : DataFrame
        A row per matched `bus` and `phase`, with both tools' voltages and the gap, in pu and in degrees.
    """

    summary: ComparisonSummary

    @property
    def passed(self) -> bool:
        """Whether something matched, and all of it within the tolerance."""
        return bool(self.summary["passed"])

    @property
    def table(self) -> pd.DataFrame:
        """A row per matched voltage."""
        return self._table("comparison")


@dataclass(frozen=True, eq=False, repr=False)
class TableResult(Result):
    """Studies side by side, from `scenarios`, `site_benefit`, `front` and `batch`. It has all that a `Result` has.

    Attributes
    ----------
    table : DataFrame
        A row per study. The help of each job names its columns.
    """

    summary: TableSummary

    @property
    def table(self) -> pd.DataFrame:
        """A row per study."""
        return self._table("summary")


AnyResult = PlanResult | HostingResult | Comparison | TableResult

_KINDS: dict[str, type[AnyResult]] = {
    **dict.fromkeys(("run", "evaluate", "simulate"), PlanResult),
    **dict.fromkeys(("scenarios", "sites", "front", "batch"), TableResult),
    "connect": ConnectionResult,
    "hosting": HostingResult,
    "compare": Comparison,
}


def load_result(folder: str | PathLike[str]) -> AnyResult:
    """Open a result folder, from this release or an earlier one.

    Parameters
    ----------
    folder : path
        A folder that a command, or a result's `save`, wrote.

    Returns
    -------
    PlanResult, ConnectionResult, HostingResult, Comparison or TableResult
        The kind of result that was saved there, with its `answer`, `warnings`, `summary` and `tables`.

    Raises
    ------
    InputError
        The folder holds no result, a damaged one, or one in a later release's format.
    """
    path = Path(folder)
    summary = read_summary(path)
    if summary["format"] > FORMAT:
        raise InputError(f"{path}: result format {summary['format']} is newer than this dgsim reads. Upgrade dgsim.")
    try:
        files, text_columns, kind = summary.pop("files"), summary.pop("text_columns"), _KINDS[summary["job"]]
    except KeyError as error:
        raise InputError(f"{path / SUMMARY}: damaged, as {error} is missing. Run the study again.") from None
    tables = {
        name: read_written_csv(locate(path, Path(f"{name}.csv").name), columns)
        for name, columns in text_columns.items()
    }
    scripts = {
        Path(name).name: read_bytes(locate(path, Path(name).name))
        for name in files
        if name.endswith((".dss", ".toml", ".geojson"))
    }
    return kind(cast(Any, summary), tables, scripts)
