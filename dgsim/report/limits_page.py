"""The part of a plan's page that says what is broken, what binds, and in which state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from dgsim.report import canvas, voltages
from dgsim.report.blocks import MISSING, Block, Picture, Table, limit_format, limit_name, number, place_name
from dgsim.report.layout import Layout
from dgsim.schema import LIMIT_TOLERANCE, UNSOLVED, Finding, PlanSummary
from dgsim.words import bound_words, breach_words, counted, digits_to_tell

# The direction in which each limit is broken.
_WORSE: dict[Literal["vmin_pu", "vmax_pu", "max_loading"], int] = {"vmin_pu": -1, "vmax_pu": 1, "max_loading": 1}
_CAUSES = {"plan": "caused by the plan", "existing": "already there", "allowance": "within the allowance for tap steps"}


def section(summary: PlanSummary, tables: Mapping[str, pd.DataFrame], layout: Layout) -> list[Block]:
    """Describe the limits."""
    found, closest = summary["limits"], summary["search"].get("closest") if "search" in summary else None
    groups = {
        "Broken by the closest plan": closest["violations"] if closest else [],
        f"Broken{' with no new generation' * (not summary['plan'])}: the worst places": found["violations"],
        "Limits that leave no room for more": found["binding"],
    }
    blocks: list[Block] = [_findings(title, findings) for title, findings in groups.items() if findings]
    if summary["with_plan"]["feasible"] and found["allowance_used"]:
        title = "Exceeded, but within the allowance for tap steps"
        blocks.append(_findings(title, found["allowance_used"], "Without the allowance"))
    if summary["with_plan"]["feasible"] and found.get("existing"):
        blocks.append(_findings("Already there, and not the plan's doing", found["existing"], "Limit"))
    if not blocks and summary["with_plan"]["feasible"]:
        already = "The plan is not close to any limit, but for those that the feeder already breaks. See Warnings."
        blocks = [already if already_outside(summary) else "No limit is broken, or close to it."]
    if "violations" in tables and len(counts := tables["violations"]["cause"].value_counts()):
        parts = [f"{counts[cause]:,} {words}" for cause, words in _CAUSES.items() if cause in counts]
        blocks.append(f"violations.csv lists every place that is outside a limit: {', '.join(parts)}.")
    return blocks + deciding_state(summary, tables["voltages"], layout)


def marks(tables: Mapping[str, pd.DataFrame], layout: Layout) -> dict[str, list[int]]:
    """Return the buses to mark on the map: those with a violation that the plan causes, and with one already there."""
    table = tables.get("violations")
    if table is None:
        return {}
    rows = {cause: set(layout.find_all(table["bus"][table["cause"] == cause]).tolist()) - {-1} for cause in _CAUSES}
    return {"existing": sorted(rows["existing"] - rows["plan"]), "plan": sorted(rows["plan"])}


def already_outside(summary: PlanSummary) -> bool:
    """Say whether some limit, as written, is broken both without the plan and with it."""
    if "existing" in summary["limits"]:
        return bool(summary["limits"]["existing"])
    limits = summary["study"]["limits"]  # a result of release 0.1.0 has only the extremes
    return any(
        all(
            value is not None and sign * (value - limits[key]) > LIMIT_TOLERANCE
            for value in (summary["base"][key], summary["with_plan"][key])
        )
        for key, sign in _WORSE.items()
    )


def _findings(title: str, findings: Sequence[Finding], bound: str = "Allowed") -> Table:
    rows, timed = [], any(found.get("hours") for found in findings)
    for found in findings:
        limit = found["limit"]
        style, unit = limit_format(limit)
        style = f".{digits_to_tell(found['value'] or 0, found['bound'] or 0, 4)}f" if unit == "pu" else style
        values = [number(value, style, unit) for value in (found["value"], found["bound"])]
        if limit in UNSOLVED:
            values = [counted(int(found["value"] or 0), "state"), MISSING]
        values += [number(found.get("hours"), ",.1f")] * timed
        rows.append([limit_name(limit), place_name(limit, found["place"]), *values, found["state"] or MISSING])
    head = ("What", "Where", "Reached", bound, *["Hours a year"] * timed, "When")
    notes = [f"{place_name(f['limit'], f['place'])}: {words}" for f in findings if (words := bound_words(f))]
    return Table(title, head, "llrr" + "r" * timed + "l", rows, " ".join(notes[:2]) if bound == "Allowed" else "")


def deciding_state(summary: PlanSummary, table: pd.DataFrame, layout: Layout) -> list[Block]:
    worst = summary.get("worst")
    if not worst or np.allclose(table["worst_pu"], table["vm_pu"], 0, LIMIT_TOLERANCE):  # then Voltage shows it
        return []
    planned = bool(summary["plan"])
    series = (
        {"base_worst_pu": ("Without the plan", canvas.BEFORE)}
        if planned and table["base_worst_pu"].notna().any()
        else {}
    )
    series |= {"worst_pu": ("With the plan" if planned else "No new generation", canvas.AFTER)}
    caption = f"Voltage in the deciding state: {worst['state']}."
    if worst["finding"]:
        caption += f" Here {breach_words({**worst['finding'], 'state': '', 'hours': None})}."
    draw = partial(voltages.profile, layout, table, series, summary["study"]["limits"])
    return [Picture("deciding_state", draw, f"{caption} worst.dss gives this state in plain OpenDSS.")]
