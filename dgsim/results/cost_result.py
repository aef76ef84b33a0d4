"""Turning the cheapest answers of each kind into a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from dgsim.results import record
from dgsim.results.plan_tables import plan_rows
from dgsim.results.result import PlanResult
from dgsim.results.search_result import search_result
from dgsim.results.verdict import answer_of, effect
from dgsim.schema import Alternative
from dgsim.search.driver import Found
from dgsim.search.least_cost import MIXED, NO_WIRES, WIRES_ONLY, Answer, LeastCost, first_failing_year
from dgsim.search.pruning import Pruned
from dgsim.words import breach_words, counted, limit_words, listed, sentence, upgraded_words

_LEADS = {WIRES_ONLY: "upgrades alone", NO_WIRES: "plants or batteries alone", MIXED: "both together"}


def cost_result(cheapest: LeastCost, found: Found, seconds: float) -> PlanResult:
    """Return the result of `run` for least cost. `found` is the search that gave the best answer."""
    best, searches = cheapest.best, [answer.found for answer in cheapest.answers.values() if answer.found]
    left_out = ", and ".join(dict.fromkeys(filter(None, (*(each.left_out for each in searches), cheapest.left_out))))
    flows = sum(each.power_flows for each in searches)
    found = replace(
        found,
        left_out=left_out,
        bound=None if best.case.study.upgrade else found.bound,
        seconds=seconds,
        power_flows=flows,
    )
    if found.best is None:  # so that the plan which comes nearest can be looked into
        found = replace(found, best=Pruned(best.outcome, best.cost, [], ()), closest=None)
    result, year = search_result(best.case, found, False, None), first_failing_year(best.case)
    kinds = [_alternative(kind, cheapest.answers[kind]) for kind in _LEADS if kind in cheapest.answers]
    summary: Any = result.summary
    summary["least_cost"] = record.plain(
        {"cost": best.cost if best.passes else None, "first_failing_year": year, "alternatives": kinds}
    )
    summary |= _answer(summary, best, kinds, year)
    table = pd.DataFrame(
        [(a["kind"], a["passes"], a["cost"], upgraded_words(a["plan"], a["upgrades"]), a["remaining"]) for a in kinds],
        columns=["kind", "passes", "cost", "builds", "remaining"],
    )
    return PlanResult(summary, {**result.tables, "alternatives": table}, result.scripts)


def _alternative(kind: str, answer: Answer) -> Alternative:
    return {
        "kind": kind,
        "passes": answer.passes,
        "cost": answer.cost,
        "plan": plan_rows(answer.case, answer.outcome.plan),
        "upgrades": [upgrade.name for upgrade in answer.case.upgrades],
        "remaining": " ".join(
            sentence(breach_words(each.as_record())) for each in answer.case.violations(answer.outcome)
        ),
    }


def _answer(summary: Any, best: Answer, kinds: list[Alternative], year: int | None) -> dict[str, str]:
    years, ahead = summary["states"]["years"], best.case.study.load.years_ahead
    if year is None and not best.outcome.plan and not best.case.upgrades:
        span = f" for all {counted(years, 'year')}" * (years > 1)
        return answer_of(f"PASS: the feeder keeps every limit{span}, so nothing needs to be built.")
    fails = f"first fails in year {year} of {years}" if years > 1 else "fails in the year studied"
    fails = f"With nothing built, the feeder {fails}{f', which starts {ahead} years ahead' * bool(ahead)}." * bool(year)
    built = upgraded_words(plan_rows(best.case, best.outcome.plan), [each.name for each in best.case.upgrades])
    if not best.passes:
        remains = listed([breach_words(each.as_record()) for each in best.case.violations(best.outcome)])
        remedy = "List further upgrades, or allow more sites, larger plants or storage."
        if caps := list(dict.fromkeys(limit_words(cap.limit) for cap in best.case.caps)):
            remedy += f" The study limits the plants by {listed(caps)}."
        sources = {best.case.network.buses[bus].name for bus in best.case.network.sources}
        if sources & {each.place.partition(".")[0] for each in best.case.violations(best.outcome, 100)}:
            remedy = "The source itself is at a voltage limit. Change its setting, or list its bus in limits.ignore."
        headline = "FAIL. Nothing that was tried keeps the limits."
        late = "The time limit stopped the search. Raise search.time_limit_s." * bool(
            best.found and best.found.timed_out
        )
        return answer_of(
            headline, fails, f"The nearest, which this result shows, is {built}, with which {remains}.", late or remedy
        )
    others = [
        f"{_LEADS[each['kind']]} cost {each['cost']:,.0f}"
        if each["passes"]
        else f"{_LEADS[each['kind']]} are not enough"
        for each in kinds
        if not (each["passes"] and each["cost"] == best.cost)
    ]
    headline = f"PASS: the cheapest way found to keep the limits is {built}, at a present cost of {best.cost:,.0f}."
    return answer_of(headline, fails, sentence(listed(others)) if others else "", *effect(summary))
