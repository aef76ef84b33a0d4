"""The screens on what a plan does to the regulators. Both are rules of thumb."""

from __future__ import annotations

import numpy as np

from dgsim.assess.case import Case
from dgsim.assess.connection.limits import swing_as_solved
from dgsim.assess.connection.screen import NOT_ASSESSED, PASS, REVIEW, Screen
from dgsim.assess.solver import Outcome


def regulator_screens(case: Case, outcome: Outcome) -> list[Screen]:
    """Return regulator_movement and tap_operations."""
    if case.solver.influence.regulated:
        return [_movement(case, outcome), _tap_operations(case, outcome)]
    names = ("regulator_movement", "tap_operations")
    if "RegControl" in case.network.counts:
        text = (
            "The model's regulators are held at fixed taps. Let their controls act, to see what the plan does to them."
        )
        return [Screen(name, NOT_ASSESSED, text) for name in names]
    return [Screen(name, PASS, "The model has no regulator.") for name in names]


def _movement(case: Case, outcome: Outcome) -> Screen:
    settings, name = case.study.connect, "regulator_movement"
    # The swing is a share of the rated output, which the states may never reach.
    rated_kw = sum(case.devices[plant.resource].rated_power(plant.kw).real for plant in outcome.plan)
    most_kw = float(outcome.power.real.sum(axis=1).max())
    left = max(1 - settings.output_swing * rated_kw / most_kw, 0.0) if most_kw > 0 else 1.0
    _, found = swing_as_solved(case, outcome, left)
    if np.isnan(found.band_share).all():
        return Screen(name, NOT_ASSESSED, "It needs a state in which the plan gives power and OpenDSS has a solution.")
    row, limit = int(np.nanargmax(found.band_share)), settings.max_band_share
    share, regulator = float(found.band_share[row]), found.regulator[row]
    text = (
        f"A sudden fall of {(1 - left) * most_kw:,.0f} kW moves the voltage that {regulator} sees by {share:.0%} of "
        "its band."
    )
    return Screen(name, PASS if share <= limit else REVIEW, text, share, limit, regulator)


def _tap_operations(case: Case, outcome: Outcome) -> Screen:
    name, limit = "tap_operations", case.study.connect.max_tap_increase
    if outcome.operations is None or case.base.operations is None:
        return Screen(
            name, NOT_ASSESSED, 'It needs the hours in their order. Set states.method = "hourly".', limit=limit
        )
    was, now = (float(case.states.hours @ each[:, 0]) for each in (case.base.operations, outcome.operations))
    if not was and not np.ptp(case.states.load) and not np.ptp(outcome.power.real.sum(axis=1)):
        return Screen(
            name, NOT_ASSESSED, "It needs a load that changes from hour to hour. Set load.profile.", limit=limit
        )
    rise = now / was - 1 if was else np.inf if now else 0.0
    text = f"The regulators go from {was:,.0f} to {now:,.0f} tap steps a year, counted from hour to hour."
    return Screen(name, PASS if rise <= limit else REVIEW, text, rise, limit, "all regulators")
