"""A study's states: load, weather and prices put together, for every year of the horizon."""

from __future__ import annotations

import sys
from dataclasses import dataclass, fields, replace

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.inputs.caps import MAX_STATES
from dgsim.inputs.study.study import Study, problem
from dgsim.states.climate import Climate, Spread, calendar_seasons
from dgsim.states.distributions import normal_bins
from dgsim.states.reduction import keep_moments, lobatto
from dgsim.states.sources import Sources
from dgsim.states.table import EVERY_YEAR, HOURS_PER_YEAR, NONE, States

_MEAN_DAY = (
    'states.period = "day" averages the year into one mean day, which has no windy, sunny or light-load extremes. Loss '
    "reads low, and a plan that keeps the limits here may break them in the real year. Evaluate it with period = "
    '"year" before relying on it.'
)
_RTS_HOURS = 8736


@dataclass(frozen=True)
class Timeline:
    """All of a study's states."""

    states: States
    peak: States  # one state: the first year's highest load
    years: int
    warnings: list[str]

    @property
    def mean_day(self) -> bool:
        """Whether a year was averaged into one day."""
        return _MEAN_DAY in self.warnings


def build_states(study: Study, sources: Sources, shapes: tuple[Floats, Floats] | None, has_pv: bool) -> Timeline:
    """Build the states. `shapes` is the total and components of the load shapes in use, by hour."""
    chosen = {number: ranked[0][0] for number, ranked in sources.equipment.items()}
    with_sun = has_pv and sources.weather is not None and sources.weather.mean_ghi_w_m2 is not None
    climate = None
    if sources.weather is not None and (chosen or with_sun):
        climate = Climate(study, sources.weather, chosen, with_sun)
    warnings: list[str] = []
    hours = _hours(study, sources, shapes, climate, warnings)
    if abs((total := sum(study.load.hours or [HOURS_PER_YEAR])) - HOURS_PER_YEAR) > 0.5:
        warnings.append(
            f"load.hours add up to {total:,.0f}, not 8,760, so every yearly figure covers only those hours. Add a "
            "level for the rest, if that is not meant."
        )
    if study.states.method == "hourly":
        year = _with_levels(hours, study)
    else:
        year = _with_levels(_probable(study, hours, climate), study)
    for number, resource in enumerate(study.resource, start=1):
        if len(resource.export_limit_kw) > 1 and (year.hour == NONE).any():
            raise problem(
                study,
                f"resource[{number}].export_limit_kw",
                "a value for each hour needs states that have an hour of the day. Give one value, or a load.profile "
                'with states.method = "segments" or "hourly".',
            )
    heaviest = _with_levels(hours.take(np.array([hours.load.argmax()])), study)
    peak = replace(heaviest.take(np.array([heaviest.load.argmax()])), sun_kw_m2=np.full(1, np.nan))
    years = study.economics.years if study.economics else 1
    return Timeline(_delivered(study, _over_horizon(study, year, years)), _grown(study, peak, 1), years, warnings)


def _delivered(study: Study, states: States) -> States:
    """Take each output through its array, which ages until it is replaced, and its inverter."""
    efficiency, arrays, ageing = (
        np.array([(r.efficiency, r.dc_ac_ratio, r.degradation) for r in study.resource]).reshape(-1, 3).T
    )
    age = np.maximum(states.year - 1, 0)[:, None] % np.array([r.life_years or sys.maxsize for r in study.resource], int)
    output = states.output * (1 - ageing) ** age
    return replace(states, output=np.where(arrays == 1, output, np.minimum(output * arrays, 1)) * efficiency)


def _hours(
    study: Study, sources: Sources, shapes: tuple[Floats, Floats] | None, climate: Climate | None, warnings: list[str]
) -> States:
    """Return the simultaneous curves in time order: a day if all of them repeat daily, else a year."""
    hourly = study.states.method == "hourly"
    scalar = study.load.profile != "model" and not sources.classes
    total, components = shapes if shapes is not None else (np.ones(24), np.zeros((24, 0)))
    total = np.ones(24) if scalar else total
    # Hours that the model's shapes cannot tell apart share a clock, and so can share a power flow.
    cycle = HOURS_PER_YEAR if hourly else len(components)
    count = len(study.resource)
    weather, sun = climate.in_order() if climate and hourly else (np.zeros((24, count)), np.full(24, np.nan))
    price = sources.price if sources.price is not None else np.full(24, np.nan)
    export_price = price if sources.export_price is None else sources.export_price
    curves = [sources.load if scalar else np.ones(24), total, components, weather, sun, price, export_price]
    curves += [sources.outputs.get(n, np.full(24, float(r.kind == "firm"))) for n, r in enumerate(study.resource)]
    days = [c.reshape(len(c) // 24, 24, *c.shape[1:]) for c in curves]
    repeats = all(np.array_equal(d[1:], d[:-1], equal_nan=True) for d in days)
    period = study.states.period if hourly else "auto"
    if period == "day" and not np.array_equal(days[2][1:], days[2][:-1]):
        raise problem(study, "states.period", 'the model\'s yearly shapes cannot be cut to one "day". Remove the key.')
    if period == "day" and not repeats:
        warnings.append(_MEAN_DAY)
    length = 24 if period == "day" or (period == "auto" and repeats) else HOURS_PER_YEAR
    scale, total, components, weather, sun, price, export_price, *own = (
        (d[0] if repeats else d.mean(axis=0)) if length == 24 else np.concatenate([c] * (length // len(c)))
        for c, d in zip(curves, days, strict=True)
    )
    clock = np.arange(length)
    table = States(
        hours=np.full(length, HOURS_PER_YEAR / length),
        load=scale * total,
        scale=scale,
        clock=(clock % cycle).astype(np.float64) if shapes is not None else np.full(length, np.nan),
        components=components,
        sun_kw_m2=sun,
        output=weather + np.reshape(own, (count, length)).T,
        price=price,
        year=np.full(length, EVERY_YEAR),
        season=calendar_seasons(sources.southern) if length > 24 else np.full(length, NONE),
        hour=clock if hourly else clock % 24,
        level=np.full(length, NONE),
        export_price=export_price,
    )
    if not hourly and study.load.profile == "rts":
        table = table.take(slice(_RTS_HOURS), np.full(_RTS_HOURS, HOURS_PER_YEAR / _RTS_HOURS))
    if not hourly and study.load.profile == "rts-seasonal":
        per_season = np.bincount(table.season)
        table = replace(table, hours=HOURS_PER_YEAR / 4 / per_season[table.season])
    return table


def _probable(study: Study, hours: States, climate: Climate | None) -> States:
    if study.states.method == "annual":
        year = _unlabelled(_annual_load(study, hours))
        return _crossed(year, climate.spread(None)) if climate else year
    if climate is None:
        scheduled = any(len(resource.export_limit_kw) > 1 for resource in study.resource)
        return _merged(hours if _varying(hours).size or scheduled else _unlabelled(hours))
    if len(hours) == 24:
        days = np.bincount(calendar_seasons(climate.southern)) / 24
        hours = hours.take(np.tile(np.arange(24), 4), np.repeat(days, 24))
        hours = replace(hours, season=np.repeat(np.arange(4), 24))
    parts = []
    for season in range(4):
        for hour in range(24):
            rows = np.flatnonzero((hours.season == season) & (hours.hour == hour))
            parts.append(_crossed(_condensed(hours.take(rows)), climate.spread((season, hour))))
            _refuse_too_many(study, sum(map(len, parts)))
    return _joined(parts)


def _varying(states: States) -> Floats:
    table = np.column_stack([states.coordinates(), np.nan_to_num(states.price)])
    if not np.array_equal(states.price, states.export_price, equal_nan=True):
        table = np.column_stack([table, states.export_price])
    return table[:, np.ptp(table, axis=0) > 0]


def _only_load_varies(states: States) -> bool:
    one_clock = np.ptp(np.nan_to_num(states.clock)) == 0 and np.array_equal(states.load, states.scale)
    return bool(one_clock and _varying(states).shape[1] == 1 and np.ptp(states.load) > 0)


def _merged(states: States) -> States:
    """Make one state of the hours that have the same labels and values."""
    table = np.column_stack([states.season, states.hour, _varying(states)])
    _, first, same = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return states.take(first, np.bincount(same.ravel(), states.hours).astype(np.float64))


def _condensed(segment: States) -> States:
    """Cut a segment's hours to a few that keep their moments, and their lowest and highest load."""
    merged = _merged(segment)
    if len(merged) <= 3:
        return merged
    if _only_load_varies(segment):
        levels, shares = lobatto(segment.load)
        return _at_loads(segment, levels, shares)
    ends = np.unique([merged.load.argmin(), merged.load.argmax()])
    inner = np.setdiff1d(np.arange(len(merged)), ends)
    rows, hours = keep_moments(_varying(merged)[inner], merged.hours[inner], degree=2)
    return merged.take(np.concatenate([ends, inner[rows]]), np.concatenate([merged.hours[ends], hours]))


def _annual_load(study: Study, hours: States) -> States:
    if not _only_load_varies(hours):
        return _condensed(_unlabelled(hours))
    mean = float(np.average(hours.load, weights=hours.hours))
    bins = normal_bins(
        mean,
        float(np.sqrt(np.average((hours.load - mean) ** 2, weights=hours.hours))),
        count=study.states.load_bins,
        low=float(hours.load.min()),
        high=float(hours.load.max()),
        midpoint=study.states.bin_value == "midpoint",
    )
    return _at_loads(hours, bins.value, bins.probability)


def _at_loads(like: States, loads: Floats, shares: Floats) -> States:
    states = like.take(np.zeros(len(loads), dtype=np.int64), shares * like.hours.sum())
    return replace(states, load=loads, scale=loads)


def _unlabelled(states: States) -> States:
    return replace(states, season=np.full(len(states), NONE), hour=np.full(len(states), NONE))


def _each_with(states: States, shares: Floats) -> tuple[States, Ints]:
    """Return every state once per share, and which share each row has."""
    which = np.tile(np.arange(len(shares)), len(states))
    repeated = states.take(np.repeat(np.arange(len(states)), len(shares)))
    return replace(repeated, hours=repeated.hours * shares[which]), which


def _crossed(states: States, weather: Spread) -> States:
    crossed, which = _each_with(states, weather.probability)
    return replace(crossed, output=crossed.output + weather.output[which], sun_kw_m2=weather.sun_kw_m2[which])


def _with_levels(states: States, study: Study) -> States:
    if study.load.levels is None:
        return states
    _refuse_too_many(study, len(states) * len(study.load.levels))
    crossed, which = _each_with(states, np.array(study.load.hours or [HOURS_PER_YEAR]) / HOURS_PER_YEAR)
    level = np.array(study.load.levels)[which]
    return replace(crossed, load=crossed.load * level, scale=crossed.scale * level, level=which)


def _grown(study: Study, states: States, year: int) -> States:
    factor = (1 + study.load.growth) ** (study.load.years_ahead + year - 1)
    return replace(states, load=states.load * factor, scale=states.scale * factor)


def _over_horizon(study: Study, states: States, years: int) -> States:
    changes = study.load.growth or any(resource.degradation for resource in study.resource)
    if study.states.method != "hourly" and (years == 1 or not changes):
        return _grown(study, states, 1)
    _refuse_too_many(study, len(states) * years)
    states = replace(states, hours=states.hours / years)
    return _joined([replace(_grown(study, states, y), year=np.full(len(states), y)) for y in range(1, years + 1)])


def _joined(parts: list[States]) -> States:
    return States(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(States)))


def _refuse_too_many(study: Study, count: int) -> None:
    if count > MAX_STATES:
        raise problem(
            study,
            "states",
            f"the study has {count:,} states or more, over the limit of {MAX_STATES:,}. Use fewer bins, levels or "
            'years, or method = "annual".',
        )
