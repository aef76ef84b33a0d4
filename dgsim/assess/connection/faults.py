"""Fault levels with and without a plan, and the two screens that rest on them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgsim.assess.case import Case
from dgsim.assess.connection.screen import FAIL, NOT_ASSESSED, PASS, REVIEW, Screen
from dgsim.assess.plan import Plan
from dgsim.engine.faults import Contributor, Levels, fault_levels, source_is_default, through_current
from dgsim.engine.network import ROOT3
from dgsim.engine.screening import Protection, protection
from dgsim.engine.survey import some
from dgsim.errors import InputError, suggest
from dgsim.inputs.study.resource import INVERTER_FAULT_PU, MACHINE_FAULT_PU
from dgsim.inputs.study.study import problem
from dgsim.inputs.tables.profiles import read_ratings

_MOST_PRIMARY_A = 63_000  # no switchgear for a distribution primary is made for more
_GENERATION = ("Generator", "PVSystem", "Storage")
_SOURCE_REMEDY = "Give the source its MVAsc3 and MVAsc1, and the substation transformer its impedance."


class Rated(NamedTuple):
    """A device of the table of ratings."""

    bus: int
    phases: tuple[int, ...]  # of that bus, which it is on
    element: str  # that it opens; nothing if the table names only its bus
    amps: float


class Faults:
    """The fault levels of a case's feeder. Each study is made when it is first needed."""

    def __init__(self, case: Case, before: Faults | None = None) -> None:
        """`before` are those of the feeder with no upgrade. Raises InputError if the table of ratings is wrong."""
        self._case = case
        self._before: Faults = self if before is None else before._before
        self.devices: list[Protection] = case.solver.ask(protection)
        self.ratings = self._read_ratings()

    @cached_property
    def base(self) -> Levels:
        """With the model's own generation, and no plan."""
        return self._case.solver.ask(fault_levels, (), True)

    def with_plan(self, case: Case, plan: Plan) -> Levels:
        """Return the levels with a plan, whose resources are those of a variant of the case."""
        found = case.solver.ask(fault_levels, _contributors(case, plan), True)
        # A one-phase plant can turn another phase's current by a hair, for which it must get no credit.
        return Levels(np.maximum(found.amps, self.base.amps))

    def warnings(self, plan: Plan) -> list[str]:
        """Say if the fault levels mean nothing."""
        if stiff := self._too_stiff(plan, self.ratings.values()):
            return [f"{stiff} So the fault levels are far too high. {_SOURCE_REMEDY}"]
        default = "The source has OpenDSS's default short-circuit level of 2,000 MVA, which may not be the real one."
        return [f"{default} {_SOURCE_REMEDY}"] * self._default_source

    @cached_property
    def _default_source(self) -> bool:
        return self._case.solver.ask(source_is_default)

    def _with_caution(self, screen: Screen) -> Screen:
        return screen.on_default("short-circuit level of the source, 2,000 MVA") if self._default_source else screen

    def contribution(self, plan: Plan, levels: Levels) -> Screen:
        """What all the generation gives of the fault current at the primary bus nearest to each plant."""
        case, limit = self._case, self._case.study.connect.max_fault_share
        has_own = any(kind in case.network.counts for kind in _GENERATION)
        none = case.solver.ask(fault_levels, (), False) if has_own else self.base
        buses = sorted({self._primary(case.network.bus_index[plant.site.bus]) for plant in plan})
        total, given = levels.amps[:, buses], levels.amps[:, buses] - none.amps[:, buses]
        # Of the kind of fault that is greater at each bus, the phase that the generation adds most to.
        greater = np.nan_to_num(levels.by_kind[:, buses]).argmax(axis=0), np.arange(len(buses))
        shares = np.nan_to_num(given[greater] / total[greater], nan=-np.inf)
        worst = np.unravel_index(shares.argmax(), shares.shape)
        amps, of_amps, bus = given[greater][worst], total[greater][worst], case.network.buses[buses[worst[0]]].name
        if not math.isfinite(amps):
            text = f"Bus {bus} has neither three phases nor a ground, so neither kind of fault was solved there."
            return Screen("fault_contribution", NOT_ASSESSED, text, limit=limit, place=bus)
        share = max(float(amps / of_amps), 0.0)
        if share <= limit and (stiff := self._too_stiff(plan)):
            return Screen("fault_contribution", NOT_ASSESSED, f"{stiff} {_SOURCE_REMEDY}", limit=limit, place=bus)
        kind = "a fault to ground" if greater[0][worst[0]] else "a three-phase fault"
        text = f"Generation would add {amps:,.0f} A to {kind} at bus {bus}, of {of_amps:,.0f} A in all"
        text += " on that phase." if np.nanmax(total[greater][worst[0]]) > of_amps + 0.5 else "."
        times = sorted({case.study.resource[plant.resource].fault_current_pu for plant in plan})
        source = {INVERTER_FAULT_PU: ", as an inverter", MACHINE_FAULT_PU: ", as a synchronous machine"}
        like = source.get(times[0], "") * (len(times) == 1)
        text += f" The plan gives {' or '.join(f'{each:g}' for each in times)} times its rated current{like}."
        return self._with_caution(
            Screen("fault_contribution", PASS if share <= limit else REVIEW, text, share, limit, bus)
        )

    def interrupting(self, case: Case, plan: Plan, levels: Levels) -> Screen:
        """The whole fault current at each device's bus, against what it can interrupt.

        It fails only if the device itself would carry too much, as part of that current comes from its other side.
        """
        name, limit = "interrupting_rating", self._case.study.connect.max_interrupting_share
        if not self.ratings:
            text = "It needs each breaker's, recloser's and fuse's rating. Name a table of them in "
            return Screen(name, NOT_ASSESSED, f"{text}connect.interrupting_ratings.", limit=limit)
        if stiff := self._too_stiff(plan, self.ratings.values()):
            return Screen(name, NOT_ASSESSED, f"{stiff} {_SOURCE_REMEDY}", limit=limit)
        found = []
        for device, (bus, phases, element, amps) in self.ratings.items():
            was, now = self._before._level_at(device, self._before.base), self._level_at(device, levels)
            change = f"goes from {was:,.0f} to" if was else "draws"
            text = (
                f"{device} may be asked to interrupt {limit * amps:,.0f} A of its {amps:,.0f} A, and a fault there "
                f"{change} {now:,.0f} A."
            )
            result = PASS if now <= limit * amps else FAIL
            if result == FAIL and was > limit * amps:
                result, text = REVIEW, f"{text} It is over the limit with no plant."
            elif result == FAIL and element:
                carried = case.solver.ask(through_current, _contributors(case, plan), element, bus, phases)
                if carried <= limit * amps:
                    result = REVIEW
                    text += f" But it carries at most {carried:,.0f} A itself, as the rest comes from its other side."
            found.append(Screen(name, result, text, float(now / amps), limit, device))
        worst = self._with_caution(max(found, key=lambda each: ((PASS, REVIEW, FAIL).index(each.result), each.value)))
        if worst.result != PASS:
            return worst
        rated = set(map(str.lower, self.ratings))
        if lacking := [each.name for each in self.devices if not rated & {each.name.lower(), each.element.lower()}]:
            text = f"It needs the ratings of {some(lacking)} too. Of the others, {worst.text}"
            return worst._replace(result=NOT_ASSESSED, text=text)
        return worst

    def _level_at(self, device: str, levels: Levels) -> float:
        """Return the highest fault current on a rated device's own phases; 0 if this feeder lacks the device."""
        if (rated := self.ratings.get(device)) is None:
            return 0.0
        phases = self._case.network.buses[rated.bus].phases[:3]
        return levels.on_phases(rated.bus, [place for place, phase in enumerate(phases) if phase in rated.phases])

    def _primary(self, bus: int) -> int:
        """Return the nearest bus above 1 kV on the way to the source, or the bus itself if there is none."""
        buses, at = self._case.network.buses, bus
        while at >= 0 and buses[at].kv_ln * ROOT3 <= 1:
            at = buses[at].parent
        return bus if at < 0 else at

    def _too_stiff(self, plan: Plan, devices: Iterable[Rated] = ()) -> str:
        """Say so if the primary that feeds a plant or a device has a fault level that no real one has."""
        network, levels = self._case.network, np.nan_to_num(self.base.highest)
        buses = [*(network.bus_index[plant.site.bus] for plant in plan), *(device.bus for device in devices)]
        for bus in map(self._primary, buses):
            kv_ln = network.buses[bus].kv_ln
            while bus >= 0 and math.isclose(network.buses[bus].kv_ln, kv_ln, rel_tol=0.2):
                if levels[bus] > _MOST_PRIMARY_A * (1 if kv_ln * ROOT3 > 1 else 3):
                    return (
                        f"The model's source is implausibly stiff: a fault at bus {network.buses[bus].name} draws "
                        f"{levels[bus] / 1000:,.0f} kA."
                    )
                bus = network.buses[bus].parent
        return ""

    def _read_ratings(self) -> dict[str, Rated]:
        """Return the rated devices. A row may name a device, the branch that has it, or its bus.

        A row for a device that only an upgrade builds, or that one takes away, is left out where it is absent.
        """
        case, network = self._case, self._case.network
        if (file := case.study.connect.interrupting_ratings) is None:
            return {}
        places = {
            bus.name: (f"The device at bus {bus.name}", i, bus.phases[:3], "") for i, bus in enumerate(network.buses)
        }
        for branch in network.branches:
            phases = tuple(phase for phase in network.buses[branch.buses[0]].phases[:3] if phase in branch.nodes)
            places[branch.name.lower()] = branch.name, branch.buses[0], phases, branch.name
        short = Counter(device.name.partition(".")[2].lower() for device in self.devices)
        for device in self.devices:
            own = device.name.partition(".")[2].lower()
            names = (device.name.lower(), device.element.lower(), *[own] * (short[own] == 1))
            places |= dict.fromkeys(names, (device.name, device.bus, device.phases[:3], device.element))
        commands = " ".join(command for upgrade in case.study.upgrade for command in upgrade.commands).lower()
        upgraded = set(re.findall(r"(?:relay|recloser|fuse)\.[^\s\"']+", commands))
        found = {}
        try:
            for name, amps in read_ratings(Path(file)).items():
                if place := places.get(name.lower()):
                    found[place[0]] = Rated(*place[1:], amps)
                elif self._before is self and name.lower() not in upgraded:
                    hint = suggest(name, [d.name for d in self.devices]) or ' Name it as in "Recloser.midline".'
                    raise InputError(f'{file}: "{name}" is no recloser, relay, fuse, line or bus of the model.{hint}')
        except InputError as error:
            raise problem(case.study, "connect.interrupting_ratings", error) from None
        return found


def _contributors(case: Case, plan: Plan) -> list[Contributor]:
    plants = []
    for plant in plan:
        resource, kva = case.study.resource[plant.resource], plant.kw * case.devices[plant.resource].rating_per_kw
        plants.append(Contributor(plant.site, kva, resource.fault_current_pu, resource.ground_source))
    return plants
