"""The limit on hours of reverse flow at the source, which ties the states of a day together."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.constraints.bounds import REVERSE_KW
from dgsim.assess.constraints.finding import Finding
from dgsim.engine.figures import SOURCE_KW, Sweep
from dgsim.inputs.study.study import Study
from dgsim.states.table import States


class ReverseHours:
    """The limit on hours of reverse flow: per day in time order, or else on the mean day."""

    def __init__(self, study: Study, states: States, base: Sweep) -> None:
        limit = study.limits.max_reverse_hours
        self._states, self.most_kw = states, study.hosting.max_reverse_kw
        self._base_kw = np.nan_to_num(base.figures[:, SOURCE_KW], nan=np.inf)
        self._hourly = study.states.method == "hourly"
        self._limit, self.limited = limit, limit is not None
        self.allowed = np.full(len(self._hours(base)), 24.0 if limit is None else limit)
        if study.limits.existing == "no-worse":
            self.allowed = np.maximum(self.allowed, self._hours(base))

    def never(self) -> Bools:
        """Say of each state whether its day has no hour of reverse flow to spend."""
        days = np.arange(len(self._states)) // 24 * self._hourly
        return np.asarray(self.allowed[days] == 0)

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

    def least_source_kw(self, generation_kw: Floats) -> Floats:
        """Return the source kW that each state must keep, under this limit and `hosting.max_reverse_kw`."""
        least = np.full(len(generation_kw), -np.inf if self.most_kw is None else REVERSE_KW - self.most_kw)
        least[self.held_forward(generation_kw)] = REVERSE_KW
        return least

    def _beyond_allowance(self, states: Ints, priority: Floats) -> Ints:
        """Give each day's hours to the states of lowest `priority`, and return the other states in that order."""
        states = states[np.argsort(priority[states], kind="stable")]
        if not self._hourly:
            return np.asarray(
                states[np.cumsum(np.maximum(self._states.hours[states], 1e-6)) / 365 > self.allowed[0] + 1e-12]
            )
        by_day = np.argsort(states // 24, kind="stable")
        days = states[by_day] // 24
        place_in_day = np.arange(len(days)) - np.searchsorted(days, days)
        return states[np.sort(by_day[place_in_day >= self.allowed[days]])]

    def finding(self, sweep: Sweep, describe: Callable[[int], str]) -> Finding:
        """Describe the worst day."""
        hours = self._hours(sweep)
        day = int(np.argmax(hours - self.allowed[: len(hours)]))
        states = slice(24 * day, 24 * day + 24) if self._hourly else slice(0, None)
        deepest = states.start + int(np.nan_to_num(sweep.figures[states, SOURCE_KW], nan=np.inf).argmin())
        reached, allowed = float(hours[day]), float(self.allowed[day])
        spent = float(self._states.hours[: len(sweep.status)] @ self._reversed(sweep))
        return Finding(
            "max_reverse_hours", "the source", reached, allowed, describe(deepest), spent, self._limit, index=deepest
        )

    def binding(self, sweep: Sweep, near_kw: float, describe: Callable[[int], str]) -> Finding | None:
        """Describe the limit if a day's allowance is all spent, and some further hour only just flows forward."""
        source, hours = sweep.figures[:, SOURCE_KW], self._hours(sweep)
        spent = hours > self.allowed[: len(hours)] - 0.05
        close = ((source >= REVERSE_KW) & (source < near_kw)).any() or (hours > 0).any()
        binds = self.limited and spent.any() and close and not len(self.surplus(sweep))
        return self.finding(sweep, describe) if binds else None
