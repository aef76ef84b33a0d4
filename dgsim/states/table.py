"""A set of operating states, one per row."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from datetime import date, timedelta

import numpy as np

from dgsim.arrays import Floats, Ints

HOURS_PER_YEAR = 8760
SEASONS = ("winter", "spring", "summer", "fall")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
EVERY_YEAR = 0
NONE = -1


@dataclass(frozen=True)
class States:
    """States and their weights. Over a horizon, `hours` add up to one mean year."""

    hours: Floats
    load: Floats  # total load over the model's
    scale: Floats  # the multiplier that the engine applies
    clock: Floats  # the hour of the year that load shapes are read at; NaN without shapes
    components: Floats  # (states, any): coordinates of those shapes
    sun_kw_m2: Floats  # on the model's own PV; NaN leaves it as written
    output: Floats  # (states, resources): delivered kW per kW of nameplate
    price: Floats  # per kWh in the first year; NaN without one
    year: Ints  # from 1, or EVERY_YEAR
    season: Ints  # in SEASONS, or NONE
    hour: Ints  # of the day, or of the year in an hourly study; or NONE
    level: Ints  # in load.levels, or NONE
    export_price: Floats  # it is `price`, unless the study gives another

    def __len__(self) -> int:
        return len(self.hours)

    def take(self, rows: Ints | slice, hours: Floats | None = None) -> States:
        """Return some of the states, with new weights if given."""
        taken = States(*(getattr(self, field.name)[rows] for field in fields(self)))
        return taken if hours is None else replace(taken, hours=hours)

    def conditions(self) -> Floats:
        """Return what the engine needs of each state: scale, clock and sun."""
        return np.column_stack([self.scale, self.clock, self.sun_kw_m2])

    def coordinates(self) -> Floats:
        """Return what loss depends on: the load first, then its make-up, then each output."""
        shaped = self.components.shape[1] > 0
        load = [self.scale, *self.components.T] if shaped else [self.load]
        if shaped and np.ptp(self.load / np.maximum(self.scale, 1e-12)) > 0:
            load = [self.load, self.scale, *self.components.T[1:]] if self._first_is_load() else [self.load, *load]
        return np.column_stack([*load, np.nan_to_num(self.sun_kw_m2), self.output])

    def _first_is_load(self) -> bool:
        total = self.load / np.maximum(self.scale, 1e-12)
        first = self.components[:, 0]
        return bool(np.ptp(first) > 0 and abs(np.corrcoef(total, first)[0, 1]) > 0.95)

    def describe(self, row: int, names: list[str]) -> str:
        """Say in words which state a row is. Load is a share of the model's, and each output of nameplate."""
        when = []
        if self.year[row] != EVERY_YEAR and self.year.max() > 1:
            when.append(f"year {self.year[row]}")
        if self.hour[row] != NONE and self.hour.max() >= 24:
            day = date(2001, 1, 1) + timedelta(days=int(self.hour[row]) // 24)
            when.append(f"{self.hour[row] % 24:02d}:00 on {day.day} {_MONTHS[day.month - 1]}")
        elif self.hour[row] != NONE:
            season = f" in {SEASONS[self.season[row]]}" if self.season[row] != NONE else ""
            when.append(f"{self.hour[row]:02d}:00{season}")
        outputs = [f"{name} at {output:.0%}" for name, output in zip(names, self.output[row], strict=False) if name]
        return ", ".join([*when, f"load at {self.load[row]:.0%}", *outputs])
