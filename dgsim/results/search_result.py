"""Turning what a search found into a result, with the cause and the remedies where it built nothing."""

from __future__ import annotations

from typing import Any

from dgsim.assess.case import Case
from dgsim.results import record
from dgsim.results.plan_result import full_result
from dgsim.results.plan_tables import plan_rows
from dgsim.results.result import PlanResult
from dgsim.results.verdict import answer_of, effect
from dgsim.schema import Contribution, Remedy
from dgsim.search.driver import Found
from dgsim.search.remedies import Diagnosis, Tried
from dgsim.words import bound_words, breach_words, listed, loss_change_words, plan_words


def search_result(case: Case, found: Found, own_objective: bool, diagnosis: Diagnosis | None) -> PlanResult:
    """Return the result of `run`."""
    best, winner = found.best, found.winner
    runners_up = [
        {
            "plan": plan_rows(case, t.plan),
            "behind": t.value - winner.value,
            "loss_mwh_more": t.loss_mwh - winner.loss_mwh,
        }
        for t in found.runners_up
        if winner is not None
    ]
    extra = {"search": _search_summary(case, found, own_objective, diagnosis), "runners_up": runners_up}
    result = full_result(case, best.outcome if best else case.unplanned, "run", extra)
    summary: Any = result.summary
    summary["warnings"][:0] = found.warnings
    if best is None:
        summary["with_plan"]["feasible"] = False
        incomplete = f"The search was incomplete: {found.left_out}." * bool(found.left_out)
        headline = "FAIL. No feasible plan was found."
        summary |= answer_of(headline, *_why_nothing(case, found, diagnosis), incomplete * (not found.timed_out))
    elif not best.outcome.plan:
        headline = "No plan was found before the time limit." if found.timed_out else "No plan beats building nothing."
        summary |= answer_of(headline, *_why_nothing(case, found, diagnosis), *effect(summary))
    return result


def _search_summary(case: Case, found: Found, own_objective: bool, diagnosis: Diagnosis | None) -> Any:
    settings, winner, best = case.study.search, found.winner, found.best
    gap = None
    if found.left_out and found.bound is not None and winner is not None:
        size = case.objective.scale(winner.value, case.value((), case.base.sweep))
        gap = max(winner.value - found.bound, 0) / size if size else None
    summary: dict[str, Any] = {
        "method": settings.method,
        "objective": "user" if own_objective else settings.objective,
        "objective_label": "your objective" if own_objective else case.objective.label,
        "complete": not found.left_out,
        "left_out": found.left_out,
        "gap": gap,
        "value": best.value if own_objective and best else None,
        "candidates": found.candidates,
        "power_flows": found.power_flows,
        "seconds": found.seconds,
    }
    if best is not None:
        contributions: list[Contribution] = [
            {
                "bus": row["bus"],
                "resource": row["resource"],
                "kw": row["kw"],
                "gain": gain,
                "needed": needed,
                "estimate": estimate,
            }
            for row, (gain, needed, estimate) in zip(
                plan_rows(case, best.outcome.plan), best.contributions, strict=bool(best.contributions)
            )
        ]
        summary |= {"contributions": contributions, "dropped": plan_rows(case, best.dropped)}
    if found.closest is not None:
        obstacles = case.violations(found.closest) or case.violations(case.unplanned)
        summary["closest"] = {
            "plan": plan_rows(case, found.closest.plan),
            "violations": [f.as_record() for f in obstacles],
        }
    if diagnosis is not None:
        summary["remedies"] = [_remedy(tried) for tried in diagnosis.tried]
    return record.plain(summary)


def _remedy(tried: Tried) -> Remedy:
    case, outcome = tried.case, tried.outcome
    if outcome is None:
        return {"change": tried.change, "plan": [], "loss_mwh": None, "gain": None}
    gain = case.value((), case.base.sweep) - case.value(outcome.plan, outcome.sweep)
    return {
        "change": tried.change,
        "plan": plan_rows(case, outcome.plan),
        "loss_mwh": case.loss_mwh(outcome.sweep),
        "gain": gain,
    }


def _why_nothing(case: Case, found: Found, diagnosis: Diagnosis | None) -> list[str]:
    if found.timed_out:
        return ["The time limit stopped the search, so one may exist. Raise search.time_limit_s."]
    if diagnosis is None:
        broken = case.violations(found.closest) if found.closest else []
        return [f"With the closest, {breach_words(finding.as_record())}." for finding in broken[:1]]
    return [*_cause(case, found, diagnosis), *_remedies(case, diagnosis)]


def _cause(case: Case, found: Found, diagnosis: Diagnosis) -> list[str]:
    if diagnosis.obstacle is None:
        if not case.capacity_factors.any() and not any(device.stores for device in case.devices):
            return ["The resources give no output in any state."]
        if found.best and found.best.dropped:
            return [
                f"The best, {plan_words(plan_rows(case, found.best.dropped))}, gains too little to tell from noise."
            ]
        return [f"Every size that the limits allow {case.objective.no_gain}."]
    obstacle, plan = diagnosis.obstacle.as_record(), plan_words(plan_rows(case, diagnosis.plan))
    if diagnosis.while_idle:
        names = [device.name for device in case.devices]
        when = "after dark" if all(resource.kind == "pv" for resource in case.study.resource) else "at times"
        give = "gives" if len(names) == 1 else "give"
        return [
            f"The feeder breaks a limit {when}, when {listed(names)} {give} nothing, so no plan can cure it: "
            f"{breach_words(obstacle)}."
        ]
    lead = f"With the closest, {plan}," if found.closest else f"Even with {plan},"
    return [f"{lead if diagnosis.plan else 'With no new generation,'} {breach_words(obstacle)}.", bound_words(obstacle)]


def _remedies(case: Case, diagnosis: Diagnosis) -> list[str]:
    sentences = []
    if failed := [tried.change for tried in diagnosis.tried if tried.outcome is None]:
        sentences.append(
            f"{'These were' if len(failed) > 1 else 'This was'} tried, and did not help: {'; '.join(failed)}."
        )
    for remedy in (_remedy(tried) for tried in diagnosis.tried if tried.outcome is not None):
        was, now = case.loss_mwh(case.base.sweep), remedy["loss_mwh"] or 0
        money = f", for a net present value of {remedy['gain']:,.0f}" * case.objective.buys_energy
        sentences.append(
            f"This was tried, and helps: with {remedy['change']}, a plan of {plan_words(remedy['plan'])} passes, "
            f"and takes annual loss {loss_change_words(was, now)}{money}."
        )
    return sentences
