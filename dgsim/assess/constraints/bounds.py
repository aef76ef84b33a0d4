"""A feeder's limits as one vector of constraints, with an upper bound in each state. The engine is sent this."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.constraints.limits import LIMITS, Leeway, Limit
from dgsim.engine.figures import ByState
from dgsim.engine.network import Network, Solutions
from dgsim.engine.recorder import Excess
from dgsim.errors import InputError, suggest
from dgsim.schema import LIMIT_TOLERANCE

if TYPE_CHECKING:
    from dgsim.inputs.study.limits import LimitsSection

TOLERANCE = LIMIT_TOLERANCE
REVERSE_KW = -1e-3  # below this the source's flow counts as reversed
NEAR_PU = 0.002  # or its equivalent in another limit: as near as counts as binding
_NO_LIMIT = 1e6  # at a place that the study ignores


@dataclass(frozen=True, eq=False)
class Bounds:
    """The blocks lie end to end. A lower limit's values and bounds are negated, so that higher is always worse.

    A plan is *blamed* for passing `written + forgiven`, unless it is idle or the constraint is `spared`. Under
    no-worse that decides. Under strict the written limits do, and blame only says whose doing a breach is.
    """

    limits: tuple[Limit, ...]
    sizes: tuple[int, ...]
    written: Floats
    no_worse: bool = False
    forgiven: ByState | None = None
    spared: Bools | None = None  # the branches that carry none of the plan's power
    upgraded: Bools | None = None  # with upgrades, which act even when the plan is idle: the branches that they burden
    margin: Floats | None = None  # that a search keeps from each bound
    reach: Floats | None = None  # for the base case: keep every value that comes this near its limit

    @classmethod
    def as_written(cls, section: LimitsSection, network: Network) -> Bounds:
        """Return the bounds that a study writes. Raises InputError if it ignores a place that does not exist."""
        limits = tuple(limit for kind in LIMITS.values() if (limit := kind.from_study(section)) is not None)
        example = Solutions(network.volts, network.voltages_pu(network.volts), np.zeros(len(network.rated)))
        sizes = tuple(len(limit.measure(network, example)) for limit in limits)
        blocks = [
            np.broadcast_to(limit.sign * limit.at_each_place(network), n)
            for limit, n in zip(limits, sizes, strict=True)
        ]
        bounds = cls(limits, sizes, np.concatenate(blocks))
        if section.ignore:
            bounds.written[bounds._named(network, section.ignore)] = _NO_LIMIT
        return bounds

    def _named(self, network: Network, names: Sequence[str]) -> Bools:
        places = [self.describe(network, constraint)[1].lower() for constraint in range(len(self.written))]
        buses = [bus if (bus := place.partition(".")[0]) in network.bus_index else "" for place in places]
        wanted = {name.strip().lower(): name for name in names}
        known = {*network.bus_index, *(branch.name.lower() for branch in network.branches), *places}
        for name in wanted.keys() - known:
            hint = suggest(name, [*network.bus_index, *(branch.name for branch in network.branches)])
            raise InputError(
                f'"{wanted[name]}" is no bus, node, line or transformer of the model.{hint or " Check its spelling."}'
            )
        return np.array([place in wanted or bus in wanted for place, bus in zip(places, buses, strict=True)])

    def leeway(self, controls: Leeway) -> Floats:
        """Return how far each constraint may pass its own value with no plan."""
        return np.concatenate(
            [np.broadcast_to(limit.leeway(controls), n) for limit, n in zip(self.limits, self.sizes, strict=True)]
        )

    def for_base_case(self, controls: Leeway) -> Bounds:
        """Return the bounds to solve the base case with, so that it keeps all that `forgiving` needs."""
        return replace(self, reach=self.leeway(controls) + NEAR_PU / self.weights)

    def forgiving(self, base: ByState, controls: Leeway, no_worse: bool) -> Bounds:
        """Return the bounds that allow, state by state, for how near or far past its limits the base case is."""
        table, leeway = np.zeros_like(base.values), self.leeway(controls)
        for limit, block in self.blocks():
            own = slice(*base.columns.searchsorted([block.start, block.stop]))
            found = limit.forgiven(base.values[:, own].astype(np.float64), leeway[base.columns[own]], controls)
            table[:, own] = np.maximum(found, 0)
        used = table.any(axis=0)
        forgiven = ByState(base.columns[used], base.rows, table[:, used]) if used.any() else None
        return replace(self, forgiven=forgiven, no_worse=no_worse)

    def sparing(self, carrying: Bools) -> Bounds:
        """Return the bounds for a plan whose power flows only in some of the rated branches."""
        carrying = carrying if self.upgraded is None else carrying | self.upgraded
        spared = [
            ~carrying if limit.on_branches else np.zeros(n, bool)
            for limit, n in zip(self.limits, self.sizes, strict=True)
        ]
        return replace(self, spared=np.concatenate(spared))

    def take(self, states: Ints | slice) -> Bounds:
        """Return the bounds of some of the states."""
        return self if self.forgiven is None else replace(self, forgiven=self.forgiven.take(states))

    def tightest(self, groups: Ints) -> Bounds:
        """Return, for each group of the states, the bounds that hold in all of its states."""
        if self.forgiven is None:
            return self
        order = np.argsort(groups, kind="stable")
        rows = np.split(self.forgiven.rows[order], np.flatnonzero(np.diff(groups[order])) + 1)
        least = np.array([self.forgiven.values[np.unique(each)].min(axis=0) for each in rows])
        return replace(self, forgiven=ByState(self.forgiven.columns, np.arange(len(rows)), least))

    def upper(self, state: int) -> Floats:
        """Return the bounds that decide in one state, for a plan that is not idle there."""
        upper = self.written.copy()
        if self.no_worse and self.forgiven is not None:
            upper[self.forgiven.columns] += self.forgiven.values[self.forgiven.rows[state]]
        if self.no_worse and self.spared is not None:
            upper[self.spared] = _NO_LIMIT
        return upper if self.margin is None else upper - self.margin

    def excess(self, values: Floats, states: Ints, idle: Bools) -> Excess:
        """Judge the values of some states, in which the plan may be idle."""
        outside = values - self.written
        caused = outside.copy()
        if self.forgiven is not None:
            caused[:, self.forgiven.columns] -= self.forgiven.values[self.forgiven.rows[states]]
        if self.spared is not None:
            caused[:, self.spared] = -_NO_LIMIT
        if self.upgraded is None:
            caused[idle] = -_NO_LIMIT
        decisive = caused if self.no_worse else outside
        return Excess(outside, caused, decisive if self.margin is None else decisive + self.margin)

    @property
    def weights(self) -> Floats:
        """What makes the constraints' excesses comparable."""
        return np.repeat([limit.weight for limit in self.limits], self.sizes)

    def blocks(self) -> Iterator[tuple[Limit, slice]]:
        """Yield each kind of limit, and where its constraints lie."""
        start = 0
        for limit, size in zip(self.limits, self.sizes, strict=True):
            yield limit, slice(start, start + size)
            start += size

    def block(self, kind: type[Limit]) -> slice:
        """Return where one kind's constraints lie."""
        return next(block for limit, block in self.blocks() if isinstance(limit, kind))

    def locate(self, constraint: int) -> tuple[Limit, int]:
        """Return a constraint's kind of limit, and its index among that kind's places."""
        return next((limit, constraint - block.start) for limit, block in self.blocks() if constraint < block.stop)

    def describe(self, network: Network, constraint: int) -> tuple[str, str]:
        """Return a constraint's study key, and its node or element."""
        limit, index = self.locate(constraint)
        return limit.key, limit.place(network, index)

    def values(self, network: Network, solutions: Solutions) -> Floats:
        """Return each constraint's value in some solutions."""
        return np.concatenate([limit.sign * limit.measure(network, solutions) for limit in self.limits], axis=-1)

    def smooth_excess(self, values: Floats, upper: Floats) -> Floats:
        """Return a weighted excess of each value, as nearly quadratic in the power injected as can be."""
        return np.concatenate([limit.smooth_excess(values[b], upper[b]) for limit, b in self.blocks()])
