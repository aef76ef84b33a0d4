"""Where a study's way of standing for the year, or for the source, would pass what the real feeder fails."""

from __future__ import annotations

from dgsim.assess.case import Case
from dgsim.assess.plan import batch_of
from dgsim.engine.hours import storage_drawn_down


def about_free_charge(case: Case) -> list[str]:
    """Warn of each Storage of the model that a typical day runs down."""
    years = int(case.states.year.max())
    if not (case.solver.in_time_order and "Storage" in case.network.counts and len(case.states) == 24 * years):
        return []
    drawn = case.solver.ask(storage_drawn_down, batch_of((), case.devices, case.states.take(slice(-24, None))))
    return [
        f"{name} ends the typical day with {kwh:,.0f} kWh less than it began, and yet starts every day as the "
        'script leaves it. So the feeder may fail once it has run down. Set states.period = "year", or have it '
        "recharge."
        for name, kwh in drawn.items()
    ]


def about_sources(case: Case) -> list[str]:
    """Warn if reverse flow is limited on a feeder with several sources."""
    limited = case.study.limits.max_reverse_hours is not None or case.study.hosting.max_reverse_kw is not None
    return [
        f"The model has {len(case.network.sources)} sources, and the limit on reverse flow holds only for their "
        "sum. Power may still flow back into one of them; flows.csv from dgsim evaluate shows each."
    ] * (limited and len(case.network.sources) > 1)
