"""What would let a plan connect. Each remedy is solved in every state, and put through the screens that can fail."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dgsim.assess.case import Case
from dgsim.assess.connection.cutting import may_pass, scheduled, smaller, suspects
from dgsim.assess.connection.faults import Faults
from dgsim.assess.connection.request import Request
from dgsim.assess.connection.screen import FAIL, NOT_ASSESSED, Screen
from dgsim.assess.connection.storing import with_storage
from dgsim.assess.upgrades import upgraded
from dgsim.errors import InputError
from dgsim.inputs.study.connection import Upgrade

_PAIR_EFFORT = 400_000_000  # for the sweeps of pairs
_LEAST_PAIRS = 2

Change = Callable[[Request], Request | None]  # None if the plan has it already


class Remedy(NamedTuple):
    """A remedy, or a pair, and the plan with it."""

    names: tuple[str, ...]
    request: Request
    asked: Request

    @property
    def obstacles(self) -> list[Screen]:
        """The screens that it fails; or the one that the request failed, if it only cannot be assessed any more."""
        if self.request.failures or not self.asked.faults.ratings or self.asked.interrupting.result != FAIL:
            return self.request.failures
        return [self.request.interrupting] * (self.request.interrupting.result == NOT_ASSESSED)

    @property
    def passes(self) -> bool:
        """Whether something is left of the plan, and it fails no screen."""
        return bool(self.request.plan) and not self.obstacles and bool(self.request.delivered_kw.any())


def remedies_for(asked: Request, with_each: Sequence[Case]) -> tuple[list[Remedy], int]:
    """Return each remedy alone and the pairs that pass, and how many pairs were tried.

    `with_each` has the case with each listed upgrade. Cutting a plan nearly always passes, so pairs are tried unless
    some remedy passes that leaves the plan whole.
    """
    settings: dict[str, Change] = {
        "power_factor": _absorbing,
        "volt-var": _curves("volt-var"),
        "volt-var-watt": _curves("volt-var-watt"),
    }
    cuts: dict[str, Change] = {"smaller": smaller, "export_schedule": scheduled}
    changes = {"smaller": smaller, **settings, **cuts}
    changes |= {"storage": with_storage} if any(device.stores for device in asked.case.devices) else {}
    found = [remedy for name, change in changes.items() if (remedy := _tried((name,), change, asked))]
    built = [remedy for case in with_each if (remedy := _tried((case.upgrades[0].name,), _on(case), asked))]
    found += built
    if any(remedy.passes and remedy.names[0] not in cuts for remedy in found):
        return found, 0
    states, sweep_effort = suspects(asked), len(asked.case.states) * asked.case.solver.effort
    sweeps, tried = max(_PAIR_EFFORT // sweep_effort, _LEAST_PAIRS), 0
    # With nothing to show, even a cut plan on an upgraded feeder is an answer.
    seconds = settings if any(remedy.passes for remedy in found) else settings | cuts
    for names, request in _pairs(asked, built, seconds):
        if not sweeps:
            break
        tried += 1
        if request.plan and may_pass(request, states):
            sweeps -= 1
            if (pair := Remedy(names, request, asked)).passes:
                found.append(pair)
    return found, tried


def _tried(names: tuple[str, ...], change: Change, asked: Request) -> Remedy | None:
    asked.case.progress(f"Trying the remedy {' + '.join(names)}", 0, 0)
    request = change(asked)
    if request is None:
        return None
    remedy = Remedy(names, request, asked)
    _ = remedy.passes  # now, while the engines hold its feeder
    return remedy


def _pairs(
    asked: Request, built: Sequence[Remedy], seconds: dict[str, Change]
) -> Iterator[tuple[tuple[str, ...], Request]]:
    """Yield each upgrade with each other remedy, and then with each other upgrade; the cheapest first."""
    for first in sorted(built, key=lambda remedy: remedy.request.case.upgrades[0].cost):
        for name, change in seconds.items():
            if (request := change(first.request)) is not None:
                yield (*first.names, name), request
    both = itertools.combinations(asked.case.study.upgrade, 2)
    for upgrades in sorted(both, key=lambda pair: pair[0].cost + pair[1].cost):
        if (case := _together(asked.case, upgrades)) and (request := _on(case)(asked)):
            yield tuple(upgrade.name for upgrade in upgrades), request
    if "smaller" in seconds:
        for name, cut in itertools.product(list(seconds)[:-2], list(seconds)[-2:]):
            if (request := seconds[name](asked)) and (request := seconds[cut](request)):
                yield (name, cut), request


def _together(case: Case, upgrades: Sequence[Upgrade]) -> Case | None:
    try:
        return upgraded(case, upgrades)
    except InputError:  # each is sound, but they cannot both be built
        return None


def _on(case: Case) -> Change:
    def change(asked: Request) -> Request | None:
        try:
            plan = tuple(replace(plant, site=case.network.connect(plant.site.label)) for plant in asked.plan)
        except InputError:  # the upgrade cuts the plant's own bus off
            return None
        return Request(case, plan, Faults(case, asked.faults))

    return change


def _with_keys(asked: Request, **keys: Any) -> Request | None:
    study, used = asked.case.study, {plant.resource for plant in asked.plan if not plant.kwh}
    resources = list(study.resource)
    for number in used:
        old, resources[number] = resources[number], resources[number].model_copy(update=keys)
        if resources[number].fault_current_pu != old.fault_current_pu:  # a setting makes no inverter of a machine
            resources[number] = resources[number].model_copy(update={"fault_pu": old.fault_current_pu})
    if [each.model_dump() for each in resources] == [each.model_dump() for each in study.resource]:
        return None
    return replace(asked, case=asked.case.variant(resource=resources))


def _curves(control: str) -> Change:
    unused = {} if "watt" in control else {"volt_watt": ()}
    return lambda asked: _with_keys(asked, control=control, power_factor=1.0, **unused)


def _absorbing(asked: Request) -> Request | None:
    """Return the plan at the first of the study's power factors that passes, or else at the last."""
    request = None
    for factor in asked.case.study.connect.power_factors:
        request = _with_keys(asked, power_factor=factor, control="none", volt_var=(), volt_watt=()) or request
        if request is not None and may_pass(request, suspects(asked)) and not request.failures:
            break
    return request
