"""Reading the study's weather file. docs/files.md lists the formats and what is assumed."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dgsim.arrays import Floats
from dgsim.errors import InputError
from dgsim.inputs.series.clock import Clock, in_words, standard_time
from dgsim.inputs.series.hours import solar_centre_h, to_hours
from dgsim.inputs.series.reading import Reading
from dgsim.inputs.series.stamps import HOUR, Stamps, read_stamps, stamps_in_row_order, time_columns
from dgsim.inputs.study.weather import WeatherSection
from dgsim.inputs.tables.table import Table
from dgsim.inputs.weather.clock import check_noon, find_shift
from dgsim.inputs.weather.columns import column_numbers, find_columns, read_quantity, wind_height
from dgsim.inputs.weather.data import QUANTITIES, SEASONS, UNITS, Weather, WeatherStatistics
from dgsim.inputs.weather.formats import Facts, read_weather_grid, recognise
from dgsim.inputs.weather.statistics import is_statistics, read_statistics
from dgsim.inputs.zones import fixed, parse_zone

__all__ = ["SEASONS", "Weather", "WeatherStatistics", "read_weather"]

_LABELS = {"ghi": "irradiance", "wind_speed": "wind speed", "temp_air": "air temperature"}


def read_weather(section: WeatherSection) -> Weather | WeatherStatistics:
    """Read a download, a plain table or a table of statistics, recognised by its content."""
    path = Path(section.file)
    facts, table = recognise(read_weather_grid(path))
    if not len(table):
        raise InputError(f"{path}: there are no rows under the header. Download or export it again.")
    facts = _with_position(facts, section)
    notes: list[str] = []
    read = read_statistics if facts.format == "table" and is_statistics(table, section) else _read_series
    weather = read(table, facts, section, notes)
    return replace(weather, warnings=tuple(f"{path.name}: {note}" for note in notes))


def _with_position(facts: Facts, section: WeatherSection) -> Facts:
    latitude = facts.latitude if section.latitude is None else section.latitude
    longitude = facts.longitude if section.longitude is None else section.longitude
    if longitude is not None and 180 < longitude <= 360:
        longitude -= 360
    for name, value, limit in (
        ("latitude", latitude, 90),
        ("longitude", longitude, 180),
        ("utc_offset", facts.utc_offset if section.utc_offset is None else None, 14),
    ):
        if value is not None and abs(value) > limit:
            raise InputError(f"{section.file}: its {name} of {value:g} is not possible. Set weather.{name}.")
    return replace(facts, latitude=latitude, longitude=longitude)


def _read_series(table: Table, facts: Facts, section: WeatherSection, notes: list[str]) -> Weather:
    stamps = _stamps(table, facts, section, notes)
    found = find_columns(table, section, notes)
    clock, facts = _clock(table, stamps, found, facts, section, notes)
    samples = _samples(table, found, facts, section, notes, clock.step / HOUR)
    shift = find_shift(facts, section, notes)
    remedy = 'Set weather.stamps = "beginning" if that is wrong.'
    side = section.stamps or facts.side
    hourly, sun_offset_h, told = to_hours(samples, clock, shift.shift_h, notes, side, facts.sun_lead_h, remedy)
    _fill_nights(hourly, notes)
    if section.temperature_c is not None:
        hourly["temp_air"] = section.temperature_c
    used = {name: column for name, column in found.items() if name != "temp_air" or section.temperature_c is None}
    _note_gaps(hourly, notes)
    utc_offset = shift.utc_offset
    if (centre := solar_centre_h(_by_hour(hourly["ghi"]), sun_offset_h)) is not None:
        check_noon(centre, facts.longitude, utc_offset, section, notes)
        if utc_offset is None and facts.longitude is not None:
            utc_offset = _offset_by_sun(centre, facts.longitude, notes)
    elif hourly["ghi"].max() > 0:
        notes.append("its irradiance does not follow day and night. Check the column and the times.")
    height = section.wind_height_m or facts.wind_height_m or 10.0
    if hourly["wind_speed"].notna().any():
        height = wind_height(table.headers[found["wind_speed"]], facts.wind_height_m, section, notes)
    return Weather(
        hourly=hourly,
        format=facts.format,
        latitude=facts.latitude,
        longitude=facts.longitude,
        utc_offset=utc_offset,
        wind_height_m=float(height),
        southern=_is_southern(hourly, facts.latitude, notes),
        sun_offset_h=sun_offset_h,
        source=str(table.path),
        readings=_readings(table, used, hourly, told),
    )


def _stamps(table: Table, facts: Facts, section: WeatherSection, notes: list[str]) -> Stamps:
    if stamps := read_stamps(table, section.date_order, "weather.date_order", notes):
        return stamps
    if len(table) not in (24, 8760, 8784) or (time_columns(table) and len(table) == 24):
        raise InputError(
            f"{table.path}: no column gives the time of day, as in daily or monthly data. Use hourly data, "
            'with a column "time" such as 2024-01-31 13:00, or "hour".'
        )
    if facts.format != "SAM wind":
        notes.append("it has no time column; its rows were taken as hours from 00:00 on 1 January.")
    stamps = stamps_in_row_order(len(table))
    return replace(stamps, times=stamps.times + HOUR) if section.stamps == "ending" else stamps


def _clock(
    table: Table, stamps: Stamps, found: dict[str, int], facts: Facts, section: WeatherSection, notes: list[str]
) -> tuple[Clock, Facts]:
    """Return the file's clock, and the facts with what that shows."""
    given = fixed(0) if section.clock == "utc" else parse_zone(section.timezone or "")
    by_format = stamps.zone is None and facts.stamp_offset is not None
    if by_format:
        stamps = replace(stamps, zone=fixed(facts.stamp_offset or 0))
    values = np.column_stack([column_numbers(table, column) for column in found.values()] or [np.zeros(len(table))])
    clock = standard_time(table, stamps, values, given, "weather.timezone", notes)
    if clock.step > HOUR:
        raise InputError(
            f"{table.path}: it has a row every {clock.step / HOUR:g} hours. Use hourly or finer data, or a table "
            "of means and deviations by hour."
        )
    if clock.saving and stamps.offsets is None:
        notes.append("its clock follows daylight saving, and was put back to standard time.")
    # A format's clock may be another than the site's.
    site = facts.utc_offset if clock.site_offset is None or (by_format and not section.timezone) else clock.site_offset
    return clock, replace(facts, stamp_offset=clock.utc_offset, utc_offset=site)


def _readings(table: Table, found: dict[str, int], hourly: pd.DataFrame, clock: str) -> tuple[Reading, ...]:
    columns = {"ghi": found.get("plane", found.get("plane_beam"))} | found
    readings = []
    for quantity, unit in UNITS.items():
        values, column = hourly[quantity].to_numpy(float), columns.get(quantity)
        if column is not None and not np.isnan(values).all():
            peak_hour = in_words(hourly.index[int(np.nanargmax(values))], dated=len(hourly) > 24)
            readings.append(
                Reading.of("weather.file", table.path, table.headers[column], unit, clock, values, peak_hour)
            )
    return tuple(readings)


def _samples(
    table: Table,
    found: dict[str, int],
    facts: Facts,
    section: WeatherSection,
    notes: list[str],
    step_h: float,
) -> pd.DataFrame:
    def read(quantity: str) -> Floats:
        if quantity not in found:
            return np.full(len(table), np.nan)
        return read_quantity(table, found[quantity], section, notes, step_h)

    samples = pd.DataFrame({quantity: read(quantity) for quantity in QUANTITIES})
    plane = found.get("plane", found.get("plane_beam"))
    if "ghi" not in found and plane is not None:
        if not facts.flat:
            raise InputError(
                f'{table.path}: "{table.headers[plane]}" is on a tilted plane, but dgsim needs '
                "horizontal irradiance. Download it with a slope of 0 and set the resource's tilt_deg. To "
                'use it as it is, head the column "ghi" and leave tilt_deg at 0.'
            )
        samples["ghi"] = read("plane") if "plane" in found else read("plane_beam") + read("plane_diffuse")
    if samples[["ghi", "wind_speed"]].isna().to_numpy().all():
        raise InputError(
            f"{table.path}: none of the columns ({', '.join(filter(None, table.headers))[:200]}) holds "
            'values of horizontal irradiance or wind speed. Head them "ghi" and "wind_speed".'
        )
    return samples


def _by_hour(values: pd.Series[float]) -> Floats:
    means = values.groupby(pd.DatetimeIndex(values.index).hour).mean()
    return np.asarray(means.reindex(range(24)), dtype=float)


def _fill_nights(hourly: pd.DataFrame, notes: list[str]) -> None:
    """Set irradiance to zero at night in a file that leaves nights out, or its mean would double."""
    known = hourly["ghi"].notna()
    share = _by_hour(known.astype(float))
    if not known.any() or np.count_nonzero(share <= 0.1 * np.nanmax(share)) < 3:
        return
    days = pd.DatetimeIndex(hourly.index).normalize()
    risen, up = known.groupby(days).cummax(), known[::-1].groupby(days[::-1]).cummax()[::-1]
    hourly.loc[risen != up, "ghi"] = 0.0
    notes.append("it has no irradiance at night; hours before each day's first value and after its last are 0.")


def _note_gaps(hourly: pd.DataFrame, notes: list[str]) -> None:
    for quantity, label in _LABELS.items():
        missing = hourly[quantity].isna()
        if not missing.all():
            if missing.any():
                notes.append(f"{label} is missing in {missing.sum():,} of its {len(hourly):,} hours.")
        elif quantity != "temp_air":
            notes.append(f'it has no {label} (a column such as "{quantity}").')
        elif hourly["ghi"].notna().any():
            notes.append("it has no air temperature. weather.temperature_c sets one for PV.")
    if len(hourly) == 24:
        notes.append("it holds one day, which stands for the whole year.")
    elif (months := pd.DatetimeIndex(hourly.index).month.nunique()) < 12:
        notes.append(f"it covers only {months} of the year's 12 months.")


def _offset_by_sun(centre_h: float, longitude: float, notes: list[str]) -> float:
    """Return the longitude's time zone, or the one that the sun shows if that is clearly another."""
    shown, nominal = centre_h - 12 + longitude / 15, round(longitude / 15)
    offset = float(nominal if abs(shown - nominal) < 0.75 else round(shown))
    notes.append(f"its times were taken as local, at UTC{offset:+g}. Set weather.utc_offset if that is wrong.")
    return offset


def _is_southern(hourly: pd.DataFrame, latitude: float | None, notes: list[str]) -> bool:
    """Go by the latitude, or else by the length of the days, which a rainy season does not change."""
    ghi = hourly["ghi"].dropna()
    month = pd.DatetimeIndex(ghi.index).month
    december, june = ((ghi[month.isin(months)] > 5).mean() for months in ([11, 12, 1], [5, 6, 7]))
    if latitude is not None:
        if (december - june) * np.sign(latitude) > 0.08:
            notes.append(f"its seasons are those of the other hemisphere than latitude {latitude:g}. Check the sign.")
        return latitude < 0
    southern = bool(december > june + 0.02)
    if southern:
        notes.append("its days are longest in December, so southern seasons were used. weather.latitude sets this.")
    elif len(hourly) > 24 and not june > december + 0.02:
        notes.append("it gives no latitude; northern seasons were assumed. Set weather.latitude if it is southern.")
    return southern
