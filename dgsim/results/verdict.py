"""A plan's answer in words: PASS or FAIL first, then what, where, when, by how much and for how long."""

from __future__ import annotations

from collections.abc import Iterator

from dgsim.schema import FigureKey, Finding, PlanSummary
from dgsim.words import (
    bound_words,
    breach_words,
    built_words,
    hours_words,
    limit_words,
    listed,
    loss_change_words,
    mwh_style,
)

_EXTREMES: dict[FigureKey, tuple[str, int, str]] = {
    "vmin_pu": ("lowest voltage", -1, "{:.4f} pu"),
    "vmax_pu": ("highest voltage", 1, "{:.4f} pu"),
    "max_loading": ("highest loading", 1, "{:.1%}"),
}


def answer_of(headline: str, *sentences: str) -> dict[str, str]:
    """Return a summary's `headline` and `answer`."""
    return {"answer": " ".join(filter(None, (headline, *sentences))), "headline": headline}


def verdict(summary: PlanSummary) -> dict[str, str]:
    """Return the `headline` and `answer` of a solved plan."""
    plan, limits = built_words(summary), summary["limits"]
    if limits["violations"]:
        first, *others = limits["violations"]
        kinds = dict.fromkeys(limit_words(found["limit"]) for found in others if found["limit"] != first["limit"])
        also = f"It also fails for {listed(list(kinds))}." if kinds else ""
        more = bound_words(first), _peak(summary, first), also
        return answer_of(f"FAIL: with {plan}, {breach_words(first)}.", *more, *effect(summary))
    if not summary["with_plan"]["violation_hours"]:
        return answer_of(f"PASS: with {plan}, the feeder keeps every limit.", *effect(summary))
    if not summary["plan"] and not summary.get("upgrades"):
        return answer_of("PASS: nothing is built, so nothing is made worse.", *effect(summary))
    return answer_of(f"PASS: with {plan}, no limit is newly broken, and no violation gets worse.", *effect(summary))


def _peak(summary: PlanSummary, first: Finding) -> str:
    """Give the year's extreme if it lies beyond a violation, as it can where the bound differs from state to state."""
    reached = first["value"] or 0
    for key, (name, sign, style) in _EXTREMES.items():
        was, now = summary["base"].get(key), summary["with_plan"].get(key)
        if key == first["limit"] and was and now and min(sign * (now - reached), sign * (now - was)) > 1e-4:
            return f"The year's {name} goes from {style.format(was)} to {style.format(now)}."
    return ""


def effect(summary: PlanSummary) -> Iterator[str]:
    """Yield sentences on what the plan does to the loss, what it gives up, and what was wrong already."""
    before, after = summary["base"], summary["with_plan"]
    was, now, npv = before["loss_mwh"], after["loss_mwh"], summary.get("economics", {}).get("npv")
    if now is None or was is None:
        yield "No state could be solved."
        return
    if summary["plan"] or summary.get("upgrades"):
        money = f", and the net present value is {npv:,.0f}" if npv is not None else ""
        yield f"Annual loss goes {loss_change_words(was, now)}{money}."
    else:
        yield f"Annual loss is {now:{mwh_style(now)}} MWh."
    available = after["generation_mwh"] + after["curtailed_mwh"]
    if after["curtailed_mwh"] > 1e-5 * available:
        share = after["curtailed_mwh"] / available
        yield f"{after['curtailed_mwh']:,.1f} MWh a year is curtailed, or {share:.1%} of what the plan could give."
    if "discharged_mwh" in after:
        yield (
            f"Storage gives {after['discharged_mwh']:,.1f} MWh a year, and loses {after['storage_loss_mwh']:,.1f} MWh "
            "itself, which is no part of the feeder's loss."
        )
    if summary.get("needs_control"):
        yield "The pass depends on its controller: with every plant giving all that it can, the plan fails."
    if after["violation_hours"] and not summary["limits"]["violations"]:
        yield _already(summary)


def _already(summary: PlanSummary) -> str:
    was, now = summary["base"]["violation_hours"], summary["with_plan"]["violation_hours"]
    remaining = summary["limits"].get("existing", [])
    text = f"With no plan the feeder is already outside its limits {hours_words(was)}" if was else ""
    if summary["plan"] and was:
        text += f", and with it {hours_words(now)}"
    if remaining:
        return f"{text}. At the worst, {breach_words({**remaining[0], 'hours': None})}."
    if was:
        return f"{text}, by no more than is allowed for the steps of taps and capacitors."
    return f"The feeder is outside its limits {hours_words(now)}, but only as far as the steps of its controls explain."
