"""The plans of least loss for each of several budgets. Each search starts from what the one before has learned."""

from __future__ import annotations

from typing import NamedTuple

from dgsim.assess.case import Case
from dgsim.assess.plan import investment
from dgsim.assess.solver import Outcome
from dgsim.search.driver import Found, search, search_near


class Front(NamedTuple):
    """Plans that keep the limits, by rising investment and falling loss."""

    outcomes: list[Outcome]
    first: Found  # the search with no budget but the study's own


def front_of(case: Case, count: int) -> Front:
    """Find the plan of least loss, and then those for equal steps of its investment."""
    first = search(case)
    outcomes = [case.unplanned] * (not case.violations(case.unplanned))
    if first.best is not None and first.best.outcome.plan and first.evaluator is not None:
        outcomes.append(last := first.best.outcome)
        evaluator, most = first.evaluator, investment(last.plan, case.devices)
        for step in range(count - 1, 0, -1):
            case.progress("Searching within each budget", count - step, count)
            if investment(last.plan, case.devices) > (budget := most * step / count):
                evaluator, outcome = search_near(case.variant(limits={"max_investment": budget}), evaluator, last.plan)
                if outcome is None or not outcome.plan:
                    break
                outcomes.append(last := outcome)
    kept: list[Outcome] = []
    for outcome in sorted(outcomes, key=lambda each: (investment(each.plan, case.devices), case.loss_mwh(each.sweep))):
        if not kept or case.loss_mwh(outcome.sweep) < case.loss_mwh(kept[-1].sweep):
            kept.append(outcome)
    return Front(kept, first)
