"""A feeder's limits as one vector of constraints, each with an upper bound. This is what the engine is sent."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.constraints.limits import LIMITS, Limit
from dgsim.engine.network import Network, Solutions
from dgsim.schema import LIMIT_TOLERANCE

if TYPE_CHECKING:
    from dgsim.inputs.study.limits import LimitsSection

TOLERANCE = LIMIT_TOLERANCE
REVERSE_KW = -1e-3  # below this the source's flow counts as reversed


@dataclass(frozen=True, eq=False)
class Bounds:
    """The blocks lie end to end. A lower limit's values and bounds are negated, so that higher is always worse."""

    limits: tuple[Limit, ...]
    sizes: tuple[int, ...]
    upper: Floats

    @classmethod
    def as_written(cls, section: LimitsSection, network: Network) -> Bounds:
        """Return the bounds that a study writes."""
        given = {key: getattr(section, key, None) for key in LIMITS}
        limits = tuple(LIMITS[key](value) for key, value in given.items() if value is not None)
        example = Solutions(network.volts, network.voltages_pu(network.volts), np.zeros(len(network.rated)))
        sizes = tuple(len(limit.measure(network, example)) for limit in limits)
        return cls(limits, sizes, np.repeat([limit.sign * limit.written for limit in limits], sizes))

    def with_upper(self, upper: Floats) -> Bounds:
        """Return the same constraints with other bounds."""
        return replace(self, upper=upper)

    def no_worse(self, worst: Floats, allowance_pu: float) -> Bounds:
        """Return the bounds that let each place keep its worst value with no plan."""
        relaxed = np.concatenate([limit.no_worse(worst[block], allowance_pu) for limit, block in self.blocks()])
        return self.with_upper(np.maximum(self.upper, relaxed))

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

    def smooth_excess(self, values: Floats) -> Floats:
        """Return a weighted excess of each value, as nearly quadratic in the power injected as can be."""
        return np.concatenate([limit.smooth_excess(values[b], self.upper[b]) for limit, b in self.blocks()])
