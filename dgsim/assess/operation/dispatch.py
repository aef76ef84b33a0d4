"""The built-in dispatcher: how many turbines of each farm run, to buy the least energy within the limits.

It is an ordinary controller. A few trial solutions fit a quadratic in the turbine counts; that
orders the combinations, and OpenDSS then tries them, best first, until none left can be better.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.constraints.bounds import REVERSE_KW
from dgsim.assess.operation.control import Step, smooth_excess
from dgsim.assess.operation.setpoints import Measurement, Setting

Counts = tuple[int, ...]

_MAX_COMBINATIONS = 40_000
_MAX_TRIALS = 300  # per hour
_FIT_ERROR_PU = 0.001  # assumed until a trial shows more
_FIT_ERROR_LOSS = 0.004  # likewise, as a share of the range of the loss
_STEP_ERROR_PU = 0.02  # a regulator's band
_STEP_ERROR_LOSS = 0.04  # the share of the loss that a few tap steps move
_NEAR_PU = 0.03  # only constraints this near their bound are fitted


@dataclass(frozen=True)
class _Choice:
    counts: Counts
    cost: float
    reverse: bool
    within_limits: bool


class Dispatcher:
    """Switches each element's turbines singly ("unit") or all together ("farm").

    `reverse_hours` is the allowance of each day in turn, or None. `steps` says that controls move in
    steps, so that fits deserve less trust and a day planned ahead must be checked hour by hour.
    """

    def __init__(self, switching: Mapping[str, str], reverse_hours: Sequence[int] | None, steps: bool) -> None:
        self._switching = dict(switching)
        self._reverse_hours = None if reverse_hours is None else tuple(reverse_hours)
        self._steps = steps

    def __call__(self, step: Step) -> dict[str, Setting]:
        if step.previous is None:
            self._day = -1
        if step.hour_of_day == 0:
            self._day += 1
            self._planned = self._plan_day(step)
        hour = _Hour(step, self._switching, self._steps)
        planned = self._planned[step.hour_of_day]
        if planned is None:
            allowed = self._reverse_hours is None or self._reverse_hours[self._day] >= 24
            return hour.setpoints(hour.best(allowed).counts)
        choice, allowed = planned
        if self._steps:
            choice = hour.best(allowed)
        return hour.setpoints(choice.counts)

    def _plan_day(self, step: Step) -> Sequence[tuple[_Choice, bool] | None]:
        """Spend the day's hours of reverse flow where they earn most."""
        allowance = 24 if self._reverse_hours is None else self._reverse_hours[self._day]
        if not 0 < allowance < 24:
            return [None] * 24
        hours = [_Hour(step.ahead(count), self._switching, self._steps) for count in range(24)]
        free = [hour.best(True) for hour in hours]
        if sum(choice.reverse for choice in free) <= allowance:
            return [(choice, choice.reverse) for choice in free]
        forward = [hour.best(False) if choice.reverse else choice for hour, choice in zip(hours, free, strict=True)]
        gains = [
            math.inf if held.reverse or (loose.within_limits and not held.within_limits) else held.cost - loose.cost
            for held, loose in zip(forward, free, strict=True)
        ]
        spent = sorted((h for h in range(24) if free[h].reverse), key=lambda h: -gains[h])[:allowance]
        return [(free[h], True) if h in spent else (forward[h], False) for h in range(24)]


class _Hour:
    def __init__(self, step: Step, switching: Mapping[str, str], steps: bool) -> None:
        self._step, self._steps = step, steps
        self._elements = [element for element in switching if step.available_kw[element] > 0]
        self._idle = {element: Setting(units=0) for element in switching if element not in self._elements}
        self._full = tuple(step.units[element] for element in self._elements)
        self._single = tuple(switching[element] == "unit" for element in self._elements)
        self._price = 1.0 if math.isnan(step.price) else step.price or 1e-12
        self._tried: dict[Counts, Measurement] = {}

    def setpoints(self, counts: Counts) -> dict[str, Setting]:
        return self._idle | {e: Setting(units=n) for e, n in zip(self._elements, counts, strict=True)}

    def best(self, reverse_allowed: bool) -> _Choice:
        # More turbines always buy less, so if the extreme is allowed nothing beats it.
        extreme = self._full if self._price > 0 else (0,) * len(self._full)
        if self._allowed(self._try(extreme), reverse_allowed) or not self._elements:
            return self._choice(extreme)
        combinations, terms, samples = _lattice(self._full, self._single)
        for counts in combinations[samples].tolist():
            self._try(tuple(counts))
        if len(samples) < len(combinations):
            self._refine(combinations, terms, samples, reverse_allowed)
        allowed = [counts for counts, found in self._tried.items() if self._allowed(found, reverse_allowed)]
        if allowed:
            return self._choice(min(allowed, key=lambda counts: self._price * self._tried[counts].source_kw))
        return self._choice(min(self._tried, key=lambda counts: self._breach(self._tried[counts], reverse_allowed)))

    def _refine(self, combinations: Ints, terms: Floats, samples: Ints, reverse_allowed: bool) -> None:
        found = [self._tried[tuple(counts)] for counts in combinations[samples].tolist()]
        solved = [i for i, measurement in enumerate(found) if measurement.converged]
        if not solved:
            return
        fit = np.linalg.pinv(terms[samples[solved]])
        sign = math.copysign(1, self._price)
        source = terms @ (fit @ [found[i].source_kw for i in solved])
        margins = np.array([self._excess(found[i]) for i in solved])
        near = margins.max(axis=0) > -_NEAR_PU
        excess = (terms @ (fit @ margins[:, near])).max(axis=1, initial=-1)
        losses = [found[i].loss_kw for i in solved]
        error_kw = _FIT_ERROR_LOSS * (max(losses) - min(losses)) + _STEP_ERROR_LOSS * max(losses) * self._steps
        error_pu = _STEP_ERROR_PU if self._steps else _FIT_ERROR_PU
        if len(solved) < len(found):
            error_kw, error_pu = max(losses), 1.0
        best = min(
            (sign * m.source_kw for m in self._tried.values() if self._allowed(m, reverse_allowed)),
            default=np.inf,
        )
        waiting = np.ones(len(combinations), dtype=bool)
        waiting[samples] = False
        for _ in range(_MAX_TRIALS):
            promising = waiting & (excess < error_pu) & (sign * source < best + error_kw)
            if not reverse_allowed:
                promising &= source > -error_kw
            # The likely ones go first, so that the uncertain ones have something to beat.
            likely = promising & (excess < 0) & (reverse_allowed | (source >= 0))
            among = np.flatnonzero(likely if likely.any() else promising)
            if not len(among):
                return
            row = among[np.argmin(sign * source[among] if likely.any() else excess[among])]
            waiting[row] = False
            measurement = self._try(tuple(combinations[row].tolist()))
            if measurement.converged:
                error_kw = max(error_kw, 1.5 * abs(measurement.source_kw - source[row]))
                if near.any():
                    error_pu = max(error_pu, 1.5 * abs(self._excess(measurement)[near].max() - excess[row]))
            if self._allowed(measurement, reverse_allowed):
                best = min(best, sign * measurement.source_kw)

    def _try(self, counts: Counts) -> Measurement:
        if counts not in self._tried:
            self._tried[counts] = self._step.trial(self.setpoints(counts))
        return self._tried[counts]

    def _choice(self, counts: Counts) -> _Choice:
        found = self._tried[counts]
        return _Choice(counts, self._price * found.source_kw, found.source_kw < REVERSE_KW, found.within_limits)

    def _allowed(self, found: Measurement, reverse_allowed: bool) -> bool:
        return found.within_limits and (reverse_allowed or found.source_kw >= REVERSE_KW)

    def _excess(self, found: Measurement) -> Floats:
        return smooth_excess(self._step, found)

    def _breach(self, found: Measurement, reverse_allowed: bool) -> tuple[float, float]:
        if not found.converged:
            return math.inf, math.inf
        return max(float(self._excess(found).max()), 0), 0 if reverse_allowed else -found.source_kw


@cache
def _lattice(full: Counts, single: tuple[bool, ...]) -> tuple[Ints, Floats, Ints]:
    """Return the combinations, their quadratic terms, and the rows that are solved to fit those."""
    axes = [range(n + 1) if one_by_one else (0, n) for n, one_by_one in zip(full, single, strict=True)]
    size = len(full)
    on_or_off = itertools.product((0, 1), repeat=size) if size <= 4 else _pairs(size)
    samples = {tuple(n * on for n, on in zip(full, pattern, strict=True)) for pattern in on_or_off}
    samples |= {tuple(n // 2 * (i == j and single[i]) for j, n in enumerate(full)) for i in range(size)}
    if math.prod(map(len, axes)) <= _MAX_COMBINATIONS:
        rest = np.array(list(itertools.product(*axes)))
    else:
        generator = np.random.default_rng(0)
        level = generator.uniform(0, 1, (_MAX_COMBINATIONS, 1))
        draws = generator.binomial(np.where(single, full, 1), level)
        rest = draws * np.where(single, 1, full)
    combinations = np.unique(np.concatenate([sorted(samples), rest]), axis=0).astype(np.int64)
    share = combinations / np.array(full)
    squares = [share[:, i] * share[:, j] for i in range(size) for j in range(i, size) if i != j or single[i]]
    terms = np.column_stack([np.ones(len(share)), share, *squares])
    rows = [i for i, counts in enumerate(combinations.tolist()) if tuple(counts) in samples]
    return combinations, terms, np.array(rows, dtype=np.int64)


def _pairs(size: int) -> list[Counts]:
    chosen = [(), *itertools.combinations_with_replacement(range(size), 2), tuple(range(size))]
    return [tuple(int(i in on) for i in range(size)) for on in chosen]
