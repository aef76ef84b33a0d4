"""From samples at any step to hours of the site's standard time, and from those to one year without gaps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from dgsim.arrays import Bools, Floats, Ints
from dgsim.errors import InputError
from dgsim.inputs.series.clock import Clock, in_words
from dgsim.inputs.series.dates import NO_YEAR
from dgsim.inputs.series.stamps import HOUR, Side
from dgsim.inputs.zones import fixed

HOURS_PER_YEAR = 8760
SHORT_GAP_HOURS = 3
MAX_MISSING_SHARE = 0.1
_SECOND = pd.Timedelta(seconds=1)


class Hours(NamedTuple):
    """A series by hour of the site's standard time, each stamped at its beginning; NaN where it is missing."""

    table: pd.DataFrame
    moment_h: float  # the moment within each hour that its samples stand for
    clock: str  # how the file's times were read, in words


def to_hours(
    samples: pd.DataFrame,
    clock: Clock,
    shift_h: float,
    notes: list[str],
    side: Side | None = None,
    lead_h: float | None = None,
    side_remedy: str = "",
) -> Hours:
    """Average the samples, one for each row of the table, by hour.

    `shift_h` is the step from the clock to the site's standard time. `side` overrides the table's own. `lead_h` runs
    from the beginning of a sample to the instant that it stands for; None is the middle of its interval.
    """
    samples, times, step = samples.iloc[clock.rows], clock.times, clock.step
    side = side or clock.side
    if side is None and _looks_ending(times, step):
        side = "ending"
        if side_remedy:
            notes.append(
                f"its times run from {times[0]:%H:%M} to midnight, so each was taken as the end of its interval. "
                f"{side_remedy}"
            )
    centred = side != "ending" and (times[0] - times[0].normalize()) % step == step / 2
    lead = (0 * step if centred else step / 2) if lead_h is None else lead_h * HOUR
    times = times - step if side == "ending" else times
    typical = _is_typical_year(times)
    if typical:
        kept = ~is_leap_day(times)
        samples, times = samples[kept], _in_one_year(times[kept])
    elif not clock.dated and len(times) * step == 8784 * HOUR:
        times = times - pd.Timedelta(days=366)  # into a leap year
    elif not clock.dated and times.max() - times.min() < 24 * HOUR:
        times = times + pd.Timedelta(days=79)  # a day with no date is given the sun of the equinox
    moments = times + lead + shift_h * HOUR
    # A sample centred on the stroke of an hour goes to the hour in which it began.
    hours = (moments - _SECOND if lead > 0 * step else moments).floor("h")
    moment_h = float(np.mean((moments - hours) / HOUR))
    if shift_h % 1 and step == HOUR:
        notes.append("the site's time zone is not a whole hour from the file's; the nearest hour was used.")
    if typical:
        hours = _in_one_year(hours)
    hourly = samples.set_axis(hours).groupby(level=0).mean()
    first, last = hours.min(), hours.max()
    if last - first < 23 * HOUR and first.date() == last.date():  # one day, less its night
        first, last = first.normalize(), first.normalize() + 23 * HOUR
    every = pd.date_range(first, last, freq="h")
    # A file may leave out 29 February.
    return Hours(hourly.reindex(every[~is_leap_day(every) | every.isin(hours)]), moment_h, _told(clock, side, shift_h))


def _told(clock: Clock, side: Side | None, shift_h: float) -> str:
    text = clock.name + (", at the end of each interval" if side == "ending" else "")
    if shift_h and clock.utc_offset is not None:
        return f"{text}, moved to {fixed(clock.utc_offset + shift_h).name}"
    return f"{text}, put back to standard time" if clock.saving else text


def _looks_ending(times: pd.DatetimeIndex, step: pd.Timedelta) -> bool:
    """Whether whole days run from one step after midnight to midnight, as interval ends do."""
    spans = ((times.min(), times.max()), (times[0], times[-1]))
    return any(first - first.normalize() == step and last == last.normalize() for first, last in spans)


def is_leap_day(times: pd.DatetimeIndex) -> Bools:
    """Mark the times on 29 February."""
    return np.asarray((times.month == 2) & (times.day == 29))


def _hour_of_year(times: pd.DatetimeIndex) -> Ints:
    """Return each time's hour, from 0, in a year without 29 February, which shares 1 March's hours."""
    after_leap_day = np.asarray(times.is_leap_year) & np.asarray(times.month > 2)
    day = times.day_of_year.to_numpy(np.int64) - 1 - after_leap_day
    return np.asarray(day * 24 + times.hour.to_numpy(np.int64), dtype=np.int64)


def hour_in_words(hour: int, of_year: bool = True) -> str:
    """Name an hour of the year, counted from 0, or an hour of the day."""
    return in_words(pd.Timestamp(NO_YEAR, 1, 1) + hour * HOUR, of_year)


def _is_typical_year(times: pd.DatetimeIndex) -> bool:
    """Whether the times are one year's months, taken from different years."""
    return times.max() - times.min() > pd.Timedelta(days=367) and not (
        _in_one_year(times[~is_leap_day(times)]).has_duplicates
    )


def _in_one_year(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Move the times to the same dates of one year without 29 February."""
    into_year = pd.to_timedelta(_hour_of_year(times), unit="h") + (times - times.floor("h"))
    return pd.DatetimeIndex(pd.Timestamp(NO_YEAR, 1, 1) + into_year)


def years_by_merit(times: pd.DatetimeIndex, held: Floats) -> list[int]:
    """Return the calendar years, the one that holds the most first; of equals, the latest."""
    totals = pd.Series(held).groupby(times.year.to_numpy()).sum()
    return [int(year) for year in totals.sort_values(kind="stable").index[::-1]]


def lay_out_year(values: Floats, times: pd.DatetimeIndex, years: list[int]) -> Floats:
    """Return 8,760 hours from 1 January, each from the first of `years` that has it, or else NaN.

    One day stands for all 365, and exactly 8,760 hours are taken whole, even if they hold 29 February.
    """
    slots = _hour_of_year(times)
    if len(times) == 24:
        return np.tile(np.roll(values, times[0].hour), 365)
    if len(times) == HOURS_PER_YEAR:
        return np.roll(values, slots[0])
    year = np.full(HOURS_PER_YEAR, np.nan)
    usable = ~is_leap_day(times) & ~np.isnan(values)
    for number in reversed(years):
        rows = usable & (times.year == number)
        year[slots[rows]] = values[rows]
    return year


def fill_gaps(year: Floats, source: object) -> Floats:
    """Return the 8,760 hours with short gaps interpolated, and longer ones copied from the days before."""
    year = year.copy()
    for start, stop in gaps(year):
        if stop - start <= SHORT_GAP_HOURS:
            year[start:stop] = np.linspace(year[start - 1], year[stop % len(year)], stop - start + 2)[1:-1]
    missing = np.isnan(year)
    if missing.mean() > MAX_MISSING_SHARE:
        raise InputError(
            f"{source}: {missing.sum():,} of the year's 8,760 hours have no value, the first on "
            f"{hour_in_words(int(missing.argmax())).partition(' on ')[2]}; at most {MAX_MISSING_SHARE:.0%} can be "
            "filled. Use a file that covers a whole year, or exactly one day."
        )
    for start, stop in gaps(year):
        # Going back by the gap's own length copies as many different days, not one day over and over.
        back = -((start - stop) // 24) * 24
        gap = np.arange(start, stop)
        for shift in range(back, back + len(year), 24):
            year[gap] = year[(gap - shift) % len(year)]
            gap = gap[np.isnan(year[gap])]
            if not gap.size:
                break
    if np.isnan(year).any():  # an hour of the day that no day has
        known = np.flatnonzero(~np.isnan(year))
        year[:] = np.interp(np.arange(len(year)), known, year[known], period=len(year))
    return year


def gaps(values: Floats) -> list[tuple[int, int]]:
    """Return the start and stop of each run of NaN."""
    edges = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def solar_centre_h(by_hour: Floats, moment_h: float) -> float | None:
    """Return the time of day at the centre of 24 values of sunshine, or None if they have no daily cycle."""
    weights = np.nan_to_num(by_hour)
    pull = np.sum(weights * np.exp(2j * np.pi * (np.arange(24) + moment_h) / 24))
    return float(np.angle(pull) / (2 * np.pi) * 24 % 24) if abs(pull) > 0.2 * weights.sum() else None


def time_of_day(hour: float) -> str:
    """Turn 13.5 into "13:30"."""
    minutes = round(hour * 60) % 1440
    return f"{minutes // 60:02d}:{minutes % 60:02d}"
