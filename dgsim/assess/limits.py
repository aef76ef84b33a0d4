"""The limits: what they are for this feeder, which a plan breaks, and which bind."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.operation.control import REVERSE_KW, TOLERANCE
from dgsim.assess.plan import Plan
from dgsim.engine.feeder import FAILURES
from dgsim.engine.network import Network
from dgsim.engine.sweep import SOURCE_KW, Sweep, row_weights
from dgsim.inputs.study.limits import LimitsSection
from dgsim.inputs.study.study import Study
from dgsim.states.table import States

_KW_TOLERANCE = 1e-4
_NEAR = 0.002  # pu, or a tenth of a part of a rating: as near as counts as binding


@dataclass(frozen=True)
class Finding:
    """A limit that is broken, binds, or was relaxed."""

    limit: str
    place: str
    value: float
    bound: float
    state: str = ""

    def as_record(self) -> dict[str, object]:
        """Return it as result.json holds it."""
        return asdict(self) | {"text": str(self)}

    def __str__(self) -> str:
        if self.limit == "convergence":
            return f"{self.place} ({self.state})"
        digits = 4 if self.limit.endswith(("_pu", "loading", "penetration")) else 1
        state = f" ({self.state})" if self.state else ""
        return f"{self.limit} at {self.place}: {self.value:,.{digits}f} against {self.bound:,.{digits}f}{state}"


@dataclass(frozen=True)
class Cap:
    """A limit on a weighted sum of nameplate kW."""

    limit: str
    weights: Floats  # by resource
    high: float
    low: float = -np.inf
    per_bus: bool = False
    unit: float = 1.0  # kW per unit of the figure that is reported


def written_ceilings(limits: LimitsSection, network: Network) -> Floats:
    """Return the upper limit of each watched row, as the study writes them."""
    bounds = (-limits.vmin_pu, limits.vmax_pu, limits.max_loading)
    return np.repeat(bounds, (network.points, network.points, len(network.rated)))


def allowance(limits: LimitsSection, network: Network, worst: Floats) -> Floats:
    """Return what a tap step may add to each row's worst value under no-worse."""
    steps = limits.allowance_pu * network.steps
    # A load of constant power draws as much more current as its voltage falls.
    return np.asarray(steps * np.concatenate([np.ones(2 * network.points), np.maximum(worst[2 * network.points :], 0)]))


def ceilings_for(limits: LimitsSection, network: Network, worst: Floats) -> Floats:
    """Return the limit of each row, given its worst value with no plan."""
    written = written_ceilings(limits, network)
    if limits.existing == "strict":
        return written
    relaxed = worst + allowance(limits, network, worst)
    loading = slice(2 * network.points, None)
    relaxed[loading] = np.where(worst[loading] > written[loading], relaxed[loading], 0)
    return np.maximum(written, relaxed)


def caps_for(study: Study, capacity_factors: Floats, peak_kw: float) -> list[Cap]:
    """Return the limits on nameplate."""
    limits, count = study.limits, len(study.resource)
    caps = []
    if limits.max_bus_kw is not None:
        caps.append(Cap("max_bus_kw", np.ones(count), limits.max_bus_kw, per_bus=True))
    if limits.max_total_kw is not None:
        caps.append(Cap("max_total_kw", np.ones(count), limits.max_total_kw))
    if limits.max_penetration is not None:
        caps.append(Cap("max_penetration", capacity_factors, limits.max_penetration * peak_kw, unit=peak_kw or 1))
    for resource, alone in zip(study.resource, np.eye(count), strict=True):
        if resource.max_kw is not None:
            caps.append(Cap(f"{resource.name}.max_kw", alone, resource.max_kw, per_bus=True))
        if resource.max_share is not None:
            caps.append(Cap(f"{resource.name}.max_share", alone, resource.max_share * peak_kw))
        if resource.share is not None:
            # Whole units can only come within half a unit of a share.
            play = min(resource.unit_kw, default=1.0) / 2
            caps.append(
                Cap(
                    f"{resource.name}.share",
                    alone,
                    resource.share * peak_kw + play,
                    resource.share * peak_kw - play,
                )
            )
    return caps


def _cap_values(plan: Plan, cap: Cap) -> dict[str, float]:
    values: dict[str, float] = defaultdict(float, {} if cap.per_bus else {"the feeder": 0.0})
    for plant in plan:
        values[f"bus {plant.site.bus}" if cap.per_bus else "the feeder"] += cap.weights[plant.resource] * plant.kw
    return values


def broken_caps(plan: Plan, caps: list[Cap]) -> list[Finding]:
    """Return the limits on nameplate that a plan breaks."""
    return [
        Finding(cap.limit, place, value / cap.unit, (cap.high if value > cap.high else cap.low) / cap.unit)
        for cap in caps
        for place, value in _cap_values(plan, cap).items()
        if not cap.low - _KW_TOLERANCE <= value <= cap.high + _KW_TOLERANCE
    ]


def binding_caps(plan: Plan, caps: list[Cap], study: Study) -> Iterator[Finding]:
    """Yield the limits on nameplate that leave no room for one more unit."""
    for cap in caps:
        units = [min(study.resource[p.resource].unit_kw, default=1.0) * cap.weights[p.resource] for p in plan]
        room = min((unit for unit in units if unit > 0), default=0)
        for place, value in _cap_values(plan, cap).items():
            if value > 0 and -_KW_TOLERANCE <= cap.high - value < room + _KW_TOLERANCE * (1 if cap.low > 0 else -1):
                yield Finding(cap.limit, place, value / cap.unit, cap.high / cap.unit)


class Reversal:
    """The limit on hours of reverse flow: per day in time order, or else on the mean day."""

    def __init__(self, study: Study, states: States, base: Sweep) -> None:
        limit = study.limits.max_reverse_hours
        self._states = states
        self._base_kw = np.nan_to_num(base.figures[:, SOURCE_KW], nan=np.inf)
        self._hourly = study.states.method == "hourly"
        self.limited = limit is not None
        self.allowed = np.full(len(self._hours(base)), 24.0 if limit is None else limit)
        if study.limits.existing == "no-worse":
            self.allowed = np.maximum(self.allowed, self._hours(base))

    def _reversed(self, sweep: Sweep) -> Floats:
        return (sweep.figures[:, SOURCE_KW] < REVERSE_KW).astype(np.float64)

    def _hours(self, sweep: Sweep) -> Floats:
        if self._hourly:
            flags = self._reversed(sweep)
            return np.bincount(np.arange(len(flags)) // 24, flags).astype(np.float64)
        # A state kept for its limits alone has no hours, but still counts against none at all.
        return np.array([self._reversed(sweep) @ np.maximum(self._states.hours[: len(sweep.status)], 1e-6) / 365])

    def surplus(self, sweep: Sweep) -> Ints:
        """Return the states that must stop reversing, the deepest first, if the deepest of all may stay."""
        source = np.nan_to_num(sweep.figures[:, SOURCE_KW])
        return self._beyond_allowance(np.flatnonzero((source < REVERSE_KW) & self.limited), source)

    def held_forward(self, generation_kw: Floats) -> Ints:
        """Return the states that may not reverse as this generation is scaled up, those that would first leading.

        The hours of reverse flow go to the states that reverse sooner still.
        """
        onset = np.where(self._base_kw < REVERSE_KW, -np.inf, self._base_kw / np.maximum(generation_kw, 1e-12))
        return self._beyond_allowance(np.arange(len(onset) * self.limited), onset)

    def _beyond_allowance(self, rows: Ints, priority: Floats) -> Ints:
        """Give each day's hours to the rows of lowest `priority`, and return the other rows in that order."""
        rows = rows[np.argsort(priority[rows], kind="stable")]
        if not self._hourly:
            return np.asarray(
                rows[np.cumsum(np.maximum(self._states.hours[rows], 1e-6)) / 365 > self.allowed[0] + 1e-12]
            )
        by_day = np.argsort(rows // 24, kind="stable")
        days = rows[by_day] // 24
        place_in_day = np.arange(len(days)) - np.searchsorted(days, days)
        return rows[np.sort(by_day[place_in_day >= self.allowed[days]])]

    def finding(self, sweep: Sweep, describe: Callable[[int], str]) -> Finding:
        """Describe the worst day."""
        hours = self._hours(sweep)
        day = int(np.argmax(hours - self.allowed[: len(hours)]))
        rows = slice(24 * day, 24 * day + 24) if self._hourly else slice(0, None)
        deepest = rows.start + int(np.nan_to_num(sweep.figures[rows, SOURCE_KW], nan=np.inf).argmin())
        return Finding(
            "max_reverse_hours", "the source", float(hours[day]), float(self.allowed[day]), describe(deepest)
        )

    def binding(self, sweep: Sweep, near_kw: float, describe: Callable[[int], str]) -> Finding | None:
        """Describe the limit if a day's allowance is all spent, and some further hour only just flows forward."""
        source, hours = sweep.figures[:, SOURCE_KW], self._hours(sweep)
        spent = hours > self.allowed[: len(hours)] - 0.05
        close = ((source >= REVERSE_KW) & (source < near_kw)).any() or (hours > 0).any()
        binds = self.limited and spent.any() and close and not len(self.surplus(sweep))
        return self.finding(sweep, describe) if binds else None


def worst_rows(
    network: Network,
    sweep: Sweep,
    ceilings: Floats,
    rows: Ints,
    describe: Callable[[int], str],
    most: int = 1,
) -> list[Finding]:
    """Describe, for each kind of limit, the `most` worst of some rows, the worst first."""
    excess = ((sweep.peak - ceilings) * row_weights(network))[rows]
    found: list[Finding] = []
    counts: dict[str, int] = defaultdict(int)
    for row in rows[np.argsort(-excess, kind="stable")]:
        limit, place = network.describe_row(int(row))
        counts[limit] += 1
        if counts[limit] <= most:
            value, bound = abs(float(sweep.peak[row])), abs(float(ceilings[row]))
            found.append(Finding(limit, place, value, bound, describe(int(sweep.peak_state[row]))))
    return found


def broken_rows(sweep: Sweep, ceilings: Floats) -> Ints:
    """Return the rows that pass their limit in some state."""
    return np.flatnonzero(sweep.peak > ceilings + TOLERANCE)


def binding_rows(network: Network, sweep: Sweep, base: Sweep, ceilings: Floats) -> Ints:
    """Return the rows at their limit that the plan took there, from either side."""
    margin = (ceilings - sweep.peak) * row_weights(network)
    moved = (sweep.peak > base.peak + TOLERANCE) | (base.peak > ceilings + TOLERANCE)
    return np.flatnonzero((margin < _NEAR) & (sweep.peak <= ceilings + TOLERANCE) & moved)


def unsolved(sweep: Sweep, base: Sweep, describe: Callable[[int], str]) -> list[Finding]:
    """Describe the first state that solves without the plan but not with it."""
    failed = np.flatnonzero(~sweep.solved & base.solved[: len(sweep.status)])
    return [
        Finding("convergence", FAILURES[int(sweep.status[s])], len(failed), 0, describe(int(s))) for s in failed[:1]
    ]
