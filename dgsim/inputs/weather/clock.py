"""Bringing a weather file's times to hours of the site's standard time, and checking them by the sun."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from dgsim.arrays import Floats
from dgsim.errors import InputError
from dgsim.inputs.study.sections import WeatherSection
from dgsim.inputs.tables.stamps import (
    HOUR,
    Stamps,
    hour_range,
    in_one_year,
    is_leap_day,
    is_typical_year,
    looks_ending,
    time_step,
)
from dgsim.inputs.weather.formats import Facts

_MAX_YEARS = 200
_SECOND = pd.Timedelta(seconds=1)


class Zone(NamedTuple):
    """The hours to add to the file's times, and the UTC offset that they then have."""

    shift_h: float
    utc_offset: float | None


def find_zone(facts: Facts, section: WeatherSection, notes: list[str]) -> Zone:
    """Work out the step from the file's clock to local standard time."""
    local = facts.utc_offset if section.utc_offset is None else section.utc_offset
    stamped = {"utc": 0.0, "local": None, None: facts.stamp_offset}[section.clock]
    if stamped is None:
        return Zone(0.0, local)
    if local is None:
        if facts.longitude is None:
            raise InputError(
                f"{section.file}: its times are in UTC, and it does not say where the site is. Set "
                "weather.utc_offset to the site's standard time, in hours ahead of UTC."
            )
        local = float(round(facts.longitude / 15))
        notes.append(
            f"it does not give the site's time zone; UTC{local:+g} was taken from the longitude. Set "
            "weather.utc_offset if the site's standard time differs."
        )
    return Zone(local - stamped, local)


def to_hours(
    samples: pd.DataFrame, stamps: Stamps, facts: Facts, section: WeatherSection, zone: Zone, notes: list[str]
) -> tuple[pd.DataFrame, float]:
    """Average the samples by local hour. Also return the moment within the hour that they stand for."""
    times, step = stamps.times, time_step(stamps.times)
    side = section.stamps or facts.side or stamps.side
    if side is None and looks_ending(times):
        side = "ending"
        notes.append(
            f"its times run from {times[0]:%H:%M} to midnight, so each was taken as the end of its interval. "
            'Set weather.stamps = "beginning" if that is wrong.'
        )
    centred = side != "ending" and (times[0] - times[0].normalize()) % step == step / 2
    lead = (0 * step if centred else step / 2) if facts.sun_lead_h is None else facts.sun_lead_h * HOUR
    times = times - step if side == "ending" else times
    typical = is_typical_year(times)
    if typical:
        kept = ~is_leap_day(times)
        samples, times = samples[kept], in_one_year(times[kept])
    elif not stamps.dated and len(times) * step == 8784 * HOUR:
        times = times - pd.Timedelta(days=366)  # into a leap year
    elif not stamps.dated and times.max() - times.min() < 24 * HOUR:
        times = times + pd.Timedelta(days=79)  # a day with no date is given the sun of the equinox
    moments = times + lead + zone.shift_h * HOUR
    # A sample centred on the stroke of an hour goes to the hour in which it began.
    hours = (moments - _SECOND if lead > 0 * step else moments).floor("h")
    sun_offset_h = float(np.mean((moments - hours) / HOUR))
    if zone.shift_h % 1 and step == HOUR:
        notes.append("the site's time zone is not a whole hour from the file's; the nearest hour was used.")
    if typical:
        hours = in_one_year(hours)
    if hours.max().year - hours.min().year > _MAX_YEARS:
        raise InputError(
            f"{section.file}: its dates run from {hours.min().year} to {hours.max().year}, over the limit of "
            f"{_MAX_YEARS} years. Correct the dates."
        )
    hourly = samples.set_axis(hours).groupby(level=0).mean()
    first, last = hours.min(), hours.max()
    if last - first < 23 * HOUR and first.date() == last.date():  # one day, less its night
        first, last = first.normalize(), first.normalize() + 23 * HOUR
    return hourly.reindex(hour_range(first, last, hours)), sun_offset_h


def solar_centre_h(ghi_by_hour: Floats, sun_offset_h: float) -> float | None:
    """Return the time of day at the centre of the irradiance, or None if it has no daily cycle."""
    weights = np.nan_to_num(ghi_by_hour)
    pull = np.sum(weights * np.exp(2j * np.pi * (np.arange(24) + sun_offset_h) / 24))
    return float(np.angle(pull) / (2 * np.pi) * 24 % 24) if abs(pull) > 0.2 * weights.sum() else None


def check_noon(
    centre_h: float,
    longitude: float | None,
    utc_offset: float | None,
    section: WeatherSection,
    notes: list[str],
) -> None:
    """Warn, or refuse the file, if the sun's daily centre is not where noon should be."""
    if longitude is not None and utc_offset is not None:
        noon, (early, late), (too_early, too_late) = 12 + utc_offset - longitude / 15, (-0.7, 0.7), (-2, 2)
    else:
        # Time zones reach further west of their meridian than east, so noon is more often late.
        noon, (early, late), (too_early, too_late) = 12, (-1, 1.25), (-2, 3)
    gap = (centre_h - noon + 12) % 24 - 12
    if early <= gap <= late:
        return
    problem = (
        f"its irradiance centres on {_clock(centre_h)}, but solar noon should be near {_clock(noon)}. If its "
        'times are in UTC, set weather.clock = "utc" and weather.utc_offset; if they mark the end of each '
        'hour, weather.stamps = "ending"; check weather.longitude too.'
    )
    if too_early <= gap <= too_late or section.clock == "local":
        notes.append(problem)
    else:
        raise InputError(f'{section.file}: {problem} To keep the times, set weather.clock = "local".')


def _clock(hour: float) -> str:
    minutes = round(hour * 60) % 1440
    return f"{minutes // 60:02d}:{minutes % 60:02d}"
