"""Fault levels with and without a plan, and the two screens that rest on them."""

from __future__ import annotations

import math
from functools import cached_property
from pathlib import Path

import numpy as np

from dgsim.assess.case import Case
from dgsim.assess.connection.screen import FAIL, NOT_ASSESSED, PASS, REVIEW, Screen
from dgsim.assess.plan import Plan
from dgsim.engine.faults import Contributor, Levels, fault_levels, source_is_default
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


class Faults:
    """The fault levels of a case's feeder. Each study is made when it is first needed."""

    def __init__(self, case: Case) -> None:
        """Raises InputError if the table of interrupting ratings is wrong."""
        self._case = case
        self.devices: list[Protection] = case.solver.ask(protection)
        self.ratings = self._read_ratings()

    @cached_property
    def base(self) -> Levels:
        """With the model's own generation, and no plan."""
        return self._case.solver.ask(fault_levels, (), True)

    def with_plan(self, case: Case, plan: Plan) -> Levels:
        """Return the levels with a plan, whose resources are those of a variant of the case."""
        plants = []
        for plant in plan:
            resource, kva = case.study.resource[plant.resource], plant.kw * case.devices[plant.resource].rating_per_kw
            plants.append(Contributor(plant.site, kva, resource.fault_current_pu, resource.ground_source))
        found = case.solver.ask(fault_levels, plants, True)
        # A one-phase plant can turn another phase's current by a hair, for which it must get no credit.
        return Levels(np.maximum(found.amps, self.base.amps))

    def warnings(self, plan: Plan) -> list[str]:
        """Say if the fault levels mean nothing."""
        if stiff := self._too_stiff(plan):
            return [f"{stiff} So the fault levels are far too high. {_SOURCE_REMEDY}"]
        default = "The source has OpenDSS's default short-circuit level of 2,000 MVA, which may not be the real one."
        return [f"{default} {_SOURCE_REMEDY}"] * self._case.solver.ask(source_is_default)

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
        text = f"Generation would add {amps:,.0f} A to {kind} at bus {bus}, of {of_amps:,.0f} A in all."
        times = sorted({case.study.resource[plant.resource].fault_current_pu for plant in plan})
        source = {INVERTER_FAULT_PU: ", as an inverter", MACHINE_FAULT_PU: ", as a synchronous machine"}
        like = source.get(times[0], "") * (len(times) == 1)
        text += f" The plan gives {' or '.join(f'{each:g}' for each in times)} times its rated current{like}."
        return Screen("fault_contribution", PASS if share <= limit else REVIEW, text, share, limit, bus)

    def interrupting(self, plan: Plan, levels: Levels) -> Screen:
        """The whole fault current at each device's bus, against what it can interrupt."""
        name, limit = "interrupting_rating", self._case.study.connect.max_interrupting_share
        if not self.ratings:
            text = "It needs each breaker's, recloser's and fuse's rating. Name a table of them in "
            return Screen(name, NOT_ASSESSED, f"{text}connect.interrupting_ratings.", limit=limit)
        if stiff := self._too_stiff(plan):
            return Screen(name, NOT_ASSESSED, f"{stiff} {_SOURCE_REMEDY}", limit=limit)
        now, was = np.nan_to_num(levels.highest), np.nan_to_num(self.base.highest)
        # One that the plan takes over the limit comes before one that is over it already.
        _, share, device = max(
            (was[bus] <= limit * amps < now[bus], now[bus] / amps, device)
            for device, (bus, amps) in self.ratings.items()
        )
        bus, amps = self.ratings[device]
        text = (
            f"{device} can interrupt {amps:,.0f} A, and a fault there goes from {was[bus]:,.0f} to {now[bus]:,.0f} A."
        )
        if share > limit:
            already = was[bus] > limit * amps
            text += " It is over the limit with no plant." * bool(already)
            return Screen(name, REVIEW if already else FAIL, text, float(share), limit, device)
        rated = set(map(str.lower, self.ratings))
        if lacking := [each.name for each in self.devices if not rated & {each.name.lower(), each.element.lower()}]:
            text = f"It needs the ratings of {some(lacking)} too. Of the others, {text}"
            return Screen(name, NOT_ASSESSED, text, float(share), limit, device)
        return Screen(name, PASS, text, float(share), limit, device)

    def _primary(self, bus: int) -> int:
        """Return the nearest bus above 1 kV on the way to the source, or the bus itself if there is none."""
        buses, at = self._case.network.buses, bus
        while at >= 0 and buses[at].kv_ln * ROOT3 <= 1:
            at = buses[at].parent
        return bus if at < 0 else at

    def _too_stiff(self, plan: Plan) -> str:
        """Say so if the primary that feeds a plant has a fault level that no real one has."""
        network, levels = self._case.network, np.nan_to_num(self.base.highest)
        for plant in plan:
            bus = self._primary(network.bus_index[plant.site.bus])
            kv_ln = network.buses[bus].kv_ln
            while bus >= 0 and math.isclose(network.buses[bus].kv_ln, kv_ln, rel_tol=0.2):
                if levels[bus] > _MOST_PRIMARY_A * (1 if kv_ln * ROOT3 > 1 else 3):
                    return (
                        f"The model's source is implausibly stiff: a fault at bus {network.buses[bus].name} draws "
                        f"{levels[bus] / 1000:,.0f} kA."
                    )
                bus = network.buses[bus].parent
        return ""

    def _read_ratings(self) -> dict[str, tuple[int, float]]:
        """Return each rated device's bus and amperes. A row may name a device, the branch that has it, or its bus."""
        case, network = self._case, self._case.network
        if (file := case.study.connect.interrupting_ratings) is None:
            return {}
        places = {bus.name: (f"The device at bus {bus.name}", i) for i, bus in enumerate(network.buses)}
        places |= {branch.name.lower(): (branch.name, branch.buses[0]) for branch in network.branches}
        for device in self.devices:
            places |= dict.fromkeys((device.name.lower(), device.element.lower()), (device.name, device.bus))
        short = [device.name.partition(".")[2].lower() for device in self.devices]
        places |= {own: (d.name, d.bus) for own, d in zip(short, self.devices, strict=True) if short.count(own) == 1}
        found = {}
        try:
            for name, amps in read_ratings(Path(file)).items():
                if name.lower() not in places:
                    hint = suggest(name, [d.name for d in self.devices]) or ' Name it as in "Recloser.midline".'
                    raise InputError(f'{file}: "{name}" is no recloser, relay, fuse, line or bus of the model.{hint}')
                found[places[name.lower()][0]] = places[name.lower()][1], amps
        except InputError as error:
            raise problem(case.study, "connect.interrupting_ratings", error) from None
        return found
