"""Turning a screened request and its remedies into a result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dgsim.assess.connection.remedies import Remedy
from dgsim.assess.connection.request import Request
from dgsim.assess.connection.screen import FAIL, HARD, NOT_ASSESSED, REVIEW
from dgsim.assess.economics import present_price
from dgsim.assess.plan import investment, total_kw
from dgsim.results import record
from dgsim.results.plan_result import about_light_load
from dgsim.results.plan_tables import plan_rows
from dgsim.results.result import ConnectionResult, PlanResult
from dgsim.results.scripts import trip_script
from dgsim.results.verdict import answer_of
from dgsim.schema import RemedyTried
from dgsim.states.sources import file_hash
from dgsim.words import counted, kw_down, kw_words, listed, plan_words, screen_words

_SCREEN_COLUMNS = {"screen": str, "result": str, "value": float, "limit": float, "place": str}
_REMEDY_COLUMNS = {"remedy": str, "passes": bool, "kw": float, "energy_lost_mwh": float, "cost": float}
_KEYS = (
    "power_factor",
    "control",
    "volt_var",
    "volt_watt",
    "export_limit_kw",
    "import_limit_kw",
    "fault_pu",
)  # that a remedy may change


def connection_result(
    evaluated: PlanResult, asked: Request, warnings: list[str], remedies: Sequence[Remedy], pairs_tried: int
) -> ConnectionResult:
    """Return the result. `evaluated` is that of the plan as it was asked for, and `warnings` come before its own."""
    case, screens = asked.case, [screen._asdict() for screen in asked.screens]
    tried = [_tried(asked, remedy) for remedy in remedies]
    summary: dict[str, Any] = {**evaluated.summary, **_answer(asked, tried, pairs_tried)}
    summary["warnings"] = [*about_light_load(case, "the plan may fail there"), *warnings, *summary["warnings"]]
    if file := case.study.connect.interrupting_ratings:
        summary["inputs"] |= {file: file_hash(Path(file))}
    summary |= {"passed": not asked.failures, "screens": screens, "remedies": tried, "pairs_tried": pairs_tried}
    live = [bool(bus.phases) for bus in case.network.buses]
    levels = dict(
        zip(
            ("base_3ph_a", "base_1ph_a", "plan_3ph_a", "plan_1ph_a"),
            (*asked.faults.base.by_kind, *asked.levels.by_kind),
            strict=True,
        )
    )
    tables = {
        "voltages": evaluated.voltages.assign(trip_change_pu=asked.trip_change_pu),
        "screens": pd.DataFrame(screens, columns=list(_SCREEN_COLUMNS)).astype(_SCREEN_COLUMNS),
        "remedies": pd.DataFrame(tried, columns=list(_REMEDY_COLUMNS)).astype(_REMEDY_COLUMNS),
        "faults": pd.DataFrame({"bus": [bus.name for bus in case.network.buses], **levels})[live].reset_index(
            drop=True
        ),
    }
    schedules = [
        (each["remedy"], name, hour, kw)
        for each in tried
        for name, keys in each["keys"].items()
        if isinstance(limits := keys.get("export_limit_kw"), tuple) and "export_schedule" in each["remedy"]
        for hour, kw in enumerate(limits * (24 // len(limits)))
    ]
    if schedules:
        tables["export_schedule"] = pd.DataFrame(schedules, columns=["remedy", "resource", "hour", "kw"])
    return ConnectionResult(
        record.plain(summary), {**evaluated.tables, **tables}, {**evaluated.scripts, **_trip(asked)}
    )


def _trip(asked: Request) -> dict[str, bytes]:
    if asked.trip_state is None:
        return {}
    case, solved, (state, machines) = asked.case, asked.outcome, asked.trip_state
    holding = case.solver.holding_commands(solved.sweep.positions[state]) if case.network.steps else []
    return {"trip.dss": trip_script(case, asked.plan, state, solved.power[state], holding, machines)}


def _tried(asked: Request, remedy: Remedy) -> RemedyTried:
    request, study, states = remedy.request, asked.case.study, asked.case.states
    lost_kw = asked.delivered_kw - request.delivered_kw
    priced = study.economics is not None and study.economics.price is not None
    changed = {
        new.name: {key: getattr(new, key) for key in _KEYS if getattr(new, key) != getattr(old, key)}
        for old, new in zip(study.resource, request.case.study.resource, strict=True)
    }
    added = tuple(plant for plant in request.plan if plant.kwh and "storage" in remedy.names)
    if remedy.passes:
        text = ""
    else:
        text = remedy.obstacles[0].text if request.plan and remedy.obstacles else "No size or export above 0 passes."
    return {
        "remedy": " + ".join(remedy.names),
        "passes": remedy.passes,
        "kw": total_kw(tuple(plant for plant in request.plan if plant not in added)),
        "energy_lost_mwh": max(float(states.hours @ lost_kw) / 1000, 0.0),
        "cost": sum(upgrade.cost for upgrade in request.case.upgrades) + investment(added, request.case.devices),
        "energy_lost_value": (
            max(float(states.hours @ (lost_kw * present_price(study.economics, states))), 0.0)
            if priced and study.economics
            else None
        ),
        "change": ", with ".join(_in_words(name, request) for name in remedy.names),
        "keys": {name: keys for name, keys in changed.items() if keys},
        "plan": plan_rows(request.case, request.plan),
        "upgrades": [upgrade.name for upgrade in request.case.upgrades],
        "text": text,
    }


def _in_words(name: str, request: Request) -> str:
    resources = [request.case.study.resource[plant.resource] for plant in request.plan]
    if name == "smaller":
        size = kw_down(total_kw(request.plan))
        return {0: "a smaller plant", 1: f"a smaller plant of {size} kW"}.get(
            len(resources), f"a smaller plan of {size} kW in all"
        )
    if name == "storage":
        kw, kwh = (sum(getattr(plant, size) for plant in request.plan if plant.kwh) for size in ("kw", "kwh"))
        return f"storage of {kw_words(kw)} kW and {kw_words(kwh)} kWh"
    if name == "power_factor":
        return f"a power factor of {min(abs(each.power_factor) for each in resources):g}, absorbing"
    if name == "export_schedule" and request.failures:
        return "an export schedule"
    if name == "export_schedule":
        limits = np.concatenate([resource.export_limit_kw for resource in resources])
        low, high = kw_down(limits.min()), kw_down(limits.max())
        words = f"an export limit of {low} kW" if low == high else f"an export schedule, from {low} to {high} kW"
        return words + " for each plant" * (len(resources) > 1)
    return {"volt-var": "volt-var", "volt-var-watt": "volt-var with volt-watt"}.get(name, f'the upgrade "{name}"')


def _answer(asked: Request, tried: Sequence[RemedyTried], pairs_tried: int) -> dict[str, str]:
    plan = plan_words(plan_rows(asked.case, asked.plan))
    controlled = next((each.text for each in asked.screens if each.result == REVIEW and each.screen in HARD), "")
    names = {
        result: [screen_words(screen.screen).lower() for screen in asked.screens if screen.result == result]
        for result in (FAIL, REVIEW, NOT_ASSESSED)
    }
    review = f"These need an engineer's review: {listed(names[REVIEW])}." * bool(names[REVIEW])
    lacking = f"These were not assessed: {listed(names[NOT_ASSESSED])}." * bool(names[NOT_ASSESSED])
    guessed = [screen_words(screen.screen).lower() for screen in asked.screens if screen.rests_on_default]
    if guessed:
        lacking = f"{lacking} These rest on a default of OpenDSS's, not on the model's data: {listed(guessed)}.".strip()
    if names[FAIL]:
        headline = f"FAIL: {plan} may not connect as asked, because of {listed(names[FAIL])}."
        return answer_of(headline, asked.failures[0].text, *_best(tried, pairs_tried), review, lacking)
    light = "Light load, at which a plant most often fails, was not tested." * bool(about_light_load(asked.case, ""))
    if asked.case.timeline.mean_day:
        light = "Only a mean day was tested, which has no extremes, so the plant may fail in the real year."
    if names[REVIEW]:
        headline = f"REVIEW: {plan} breaks no limit, but does not pass {counted(len(names[REVIEW]), 'rule')} of thumb."
        headline = f"REVIEW: {plan} may connect only if its battery is controlled." if controlled else headline
        return answer_of(headline, controlled, review, lacking, light)
    return answer_of(
        f"PASS: {plan} passes every screen{' that could be assessed' * bool(names[NOT_ASSESSED])}.", lacking, light
    )


def _best(tried: Sequence[RemedyTried], pairs_tried: int) -> Iterator[str]:
    """Name the remedy that loses least energy with nothing built, and the cheapest that must be built."""
    passing = [each for each in tried if each["passes"]]
    if not passing:
        yield f"No remedy passes{', alone or in a pair' * bool(pairs_tried)}."
    for upgrades in (False, True):
        if own := [each for each in passing if bool(each["upgrades"] or "storage" in each["remedy"]) == upgrades]:
            best = min(own, key=lambda each: (each["cost"], round(each["energy_lost_mwh"], 3)))
            lost = (
                f"loses {best['energy_lost_mwh']:,.1f} MWh a year"
                if best["energy_lost_mwh"] >= 0.05
                else "loses no energy"
            )
            cost = f"costs {best['cost']:,.0f} and " * bool(best["cost"])
            also = "also " * (upgrades and len(own) < len(passing))
            yield f"It {also}passes with {best['change']}, which {cost}{lost}."
