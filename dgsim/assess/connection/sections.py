"""The screens that weigh generation against the load of its line section. Both are rules of thumb.

A section ends at a recloser or a relay's breaker, or at the end of the line.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.case import Case
from dgsim.assess.connection.screen import NOT_ASSESSED, PASS, REVIEW, Screen
from dgsim.assess.plan import Plan
from dgsim.engine.screening import Protection, existing_generation_kw, load_kw
from dgsim.states.reduction import corners
from dgsim.states.table import NONE
from dgsim.words import kw_words

LIGHT_LOAD = 0.5  # of the peak; a feeder's lightest load is usually 0.2 to 0.4


def lightest_load(case: Case) -> float:
    """Return the study's lightest load, as a share of the model's or of its own peak, whichever is more."""
    return float(case.states.load.min() / max(case.states.load.max(), 1))


class Sections:
    """A feeder's line sections, each known by its first bus."""

    def __init__(self, case: Case, devices: list[Protection]) -> None:
        self._case, self._parent = case, case.solver.influence.parent
        self._names = dict.fromkeys(case.network.sources, "the source")
        self._names |= {device.behind: device.name for device in reversed(devices) if device.sectionalises}
        self._head = np.arange(len(self._parent))
        for bus in range(len(self._head)):
            while self._head[bus] not in self._names and self._parent[self._head[bus]] >= 0:
                above = self._parent[self._head[bus]]
                self._head[bus] = self._head[above] if above < bus else above
        self._existing_kw = case.solver.ask(existing_generation_kw)

    def peak_load_share(self, plan: Plan) -> Screen:
        """All the generation on each section that has a plant, against that section's own peak load."""
        case, limit = self._case, self._case.study.connect.max_peak_load_share
        if looped := self._looped(plan):
            return Screen("peak_load_share", NOT_ASSESSED, looped, limit=limit)
        load = self._loads(np.arange(len(case.states)))
        heads = np.unique(self._head[self._buses(plan)]).tolist()
        share, head, kw, peak = max(self._shares(plan, {h: self._head == h for h in heads}, load, np.nanmax))
        text = (
            f"The line section behind {self._names[head]} would have {kw_words(kw)} kW of generation, and its peak "
            f"load is {kw_words(peak)} kW.{self._one_section()}"
        )
        return Screen("peak_load_share", PASS if share <= limit else REVIEW, text, share, limit, self._names[head])

    def minimum_load(self, plan: Plan) -> Screen:
        """All the generation behind each device upstream of a plant, against the least load behind it."""
        case, settings = self._case, self._case.study.connect
        if (lightest := lightest_load(case)) > LIGHT_LOAD:
            text = (
                f"It needs the feeder's light load, and the study's lightest is {lightest:.0%} of the peak. Set "
                'load.profile to a measured year or to "rts", or add a level such as 0.3.'
            )
            return Screen("minimum_load", NOT_ASSESSED, text, limit=settings.max_minimum_load_share)
        if looped := self._looped(plan):
            return Screen("minimum_load", NOT_ASSESSED, looped, limit=settings.max_minimum_load_share)
        (start, end), hour = settings.daytime_hours, case.states.hour
        by_day = (hour != NONE).all() and all(case.study.resource[plant.resource].kind == "pv" for plant in plan)
        load = self._loads(np.flatnonzero((start <= hour % 24) & (hour % 24 < end) if by_day else np.ones(len(hour))))
        upstream = {head for bus in self._buses(plan) for head in self._above(bus)}
        heads, whose = np.unique(self._head, return_inverse=True)
        behind = {head: np.array([head in self._above(each) for each in heads])[whose] for head in sorted(upstream)}
        share, head, kw, least = max(self._shares(plan, behind, load, np.nanmin))
        text = (
            f"Behind {self._names[head]} there would be {kw_words(kw)} kW of generation, and the least load"
            f"{f' from {start}:00 to {end}:00' * bool(by_day)} is {kw_words(least)} kW.{self._one_section()}"
        )
        limit = settings.max_minimum_load_share
        return Screen("minimum_load", PASS if share < limit else REVIEW, text, share, limit, self._names[head])

    def _looped(self, plan: Plan) -> str:
        """Say so if a device that bounds a plant's section, or one upstream, cuts nothing off on its own."""
        mesh, buses = self._case.solver.influence.mesh_above, self._buses(plan)
        upstream, own = {head for bus in buses for head in self._above(bus)}, self._head[buses]
        for head, name in self._names.items():
            bounds = self._parent[head] >= 0 and (head in upstream or self._head[self._parent[head]] in own)
            if bounds and (mesh == mesh[head]).sum() > 1:
                return (
                    f"{name} lies in a closed loop, so it does not end a line section on its own. If a tie in that "
                    "loop is normally open, open it in feeder.commands."
                )
        return ""

    def _one_section(self) -> str:
        alone = len(self._names) == len(self._case.network.sources)
        return " The model has no recloser or relay, so the whole feeder is taken as one section." * alone

    def _buses(self, plan: Plan) -> list[int]:
        return [self._case.network.bus_index[plant.site.bus] for plant in plan]

    def _above(self, bus: int) -> list[int]:
        """Return the sections on the way from a bus to its source."""
        heads = [int(self._head[bus])]
        while self._parent[heads[-1]] >= 0:
            heads.append(int(self._head[self._parent[heads[-1]]]))
        return heads

    def _loads(self, among: Ints) -> Floats:
        """Return the load at each bus in those of some states at which a section's may be highest or lowest."""
        states = self._case.states.take(among)
        table = np.column_stack([states.load, states.components * states.scale[:, None], 0 * states.load])
        extremes = np.concatenate([table.argmin(axis=0), table.argmax(axis=0), corners(table, 1)])
        return self._case.solver.ask(load_kw, states.take(np.unique(extremes)).conditions())

    def _shares(
        self, plan: Plan, parts: dict[int, Bools], load: Floats, extreme: Callable[[Floats], np.floating]
    ) -> Iterator[tuple[float, int, float, float]]:
        """Yield, for each part of the feeder, generation over load, its first bus, and the two in kW."""
        generation = self._existing_kw.copy()
        added, most = np.zeros(len(generation)), np.full(len(generation), np.inf)
        for plant, bus in zip(plan, self._buses(plan), strict=True):
            limit = max(self._case.devices[plant.resource].export_limit_kw, default=np.inf)
            added[bus] += plant.kw if plant.kwh else min(plant.kw, limit)
            most[bus] = min(most[bus], limit if plant.kwh else np.inf)  # a battery's limit holds for its whole bus
        generation += np.minimum(added, most)
        for head, buses in parts.items():
            kw, against = float(generation[buses].sum()), float(extreme(load[:, buses].sum(axis=1)))
            yield kw / against if against > 0 else np.inf, head, kw, against
