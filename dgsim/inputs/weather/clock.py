"""How far a weather file's clock is from the site's standard time, and checking that by the sun."""

from __future__ import annotations

from typing import NamedTuple

from dgsim.errors import InputError
from dgsim.inputs.series.hours import time_of_day
from dgsim.inputs.study.weather import WeatherSection
from dgsim.inputs.weather.formats import Facts


class Shift(NamedTuple):
    """The hours to add to the file's times, and the UTC offset that they then have."""

    shift_h: float
    utc_offset: float | None


def find_shift(facts: Facts, section: WeatherSection, notes: list[str]) -> Shift:
    """Work out the step from the file's clock to local standard time."""
    local = facts.utc_offset if section.utc_offset is None else section.utc_offset
    stamped = {"utc": 0.0, "local": None, None: facts.stamp_offset}[section.clock]
    if stamped is None:
        return Shift(0.0, local)
    if local is None:
        if facts.longitude is None:
            raise InputError(
                f"{section.file}: its times are in UTC, and it does not say where the site is. Set "
                "weather.utc_offset to the site's standard time, in hours ahead of UTC, or feeder.site_timezone."
            )
        local = float(round(facts.longitude / 15))
        notes.append(
            f"it does not give the site's time zone; UTC{local:+g} was taken from the longitude. Set "
            "weather.utc_offset if the site's standard time differs."
        )
    return Shift(local - stamped, local)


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
        f"its irradiance centres on {time_of_day(centre_h)}, but solar noon should be near {time_of_day(noon)}. If its "
        'times are in UTC, set weather.clock = "utc" and weather.utc_offset; if they mark the end of each '
        'hour, weather.stamps = "ending"; check weather.longitude too.'
    )
    if too_early <= gap <= too_late or section.clock == "local":
        notes.append(problem)
    else:
        raise InputError(f'{section.file}: {problem} To keep the times, set weather.clock = "local".')
