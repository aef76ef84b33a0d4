"""A table of means and standard deviations by season and hour, for users who have no series."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.errors import InputError, suggest
from dgsim.inputs.series.hours import solar_centre_h
from dgsim.inputs.series.reading import Reading
from dgsim.inputs.series.stamps import Stamps, read_stamps, time_columns
from dgsim.inputs.study.weather import WeatherSection
from dgsim.inputs.tables.table import Table, bare, words
from dgsim.inputs.weather.clock import check_noon, find_shift
from dgsim.inputs.weather.columns import (
    column_numbers,
    find_columns,
    is_deviation,
    is_mean,
    quantity_of,
    read_quantity,
    stated_irradiance_scale,
    wind_height,
)
from dgsim.inputs.weather.data import SEASONS, UNITS, WeatherStatistics
from dgsim.inputs.weather.formats import Facts
from dgsim.inputs.zones import parse_zone

_SEGMENTS = 4 * 24


def is_statistics(table: Table, section: WeatherSection) -> bool:
    """Whether the table gives statistics. A logger's series has means and deviations too, but dates."""
    if any(bare(header) == "season" for header in table.headers) and len(table) <= _SEGMENTS:
        return True
    if len(table) > 2 * _SEGMENTS or not any(is_deviation(h) or is_mean(h) for h in table.headers):
        return False
    stamps = read_stamps(table, section.date_order, "weather.date_order")
    return stamps is None or not stamps.dated


def read_statistics(table: Table, facts: Facts, section: WeatherSection, notes: list[str]) -> WeatherStatistics:
    """Read the table. `notes` gains what was assumed; the result's `warnings` are left to the caller."""
    table = replace(table, headers=_named_deviations(table.headers))
    means = find_columns(table, section, notes)
    deviations = find_columns(table, section, notes, deviations=True)
    for quantity in {"ghi", "wind_speed"} & (deviations.keys() - means.keys()):
        raise InputError(f"{table.path}: {table.label(deviations[quantity])} has no column of means. Add one.")
    if not {"ghi", "wind_speed"} & means.keys():
        raise InputError(f"{table.path}: statistics need the columns ghi_mean and ghi_std, or wind_mean.")
    stamps = read_stamps(table)
    zone = parse_zone(section.timezone or "") or (stamps.zone if stamps else None)
    if zone is not None:
        facts = replace(facts, stamp_offset=zone.standard_h(), utc_offset=None if zone.is_utc else zone.standard_h())
    shift = find_shift(facts, section, notes)
    rows = _segment_rows(table, stamps, section, needs_hours="ghi" in means)
    rows = np.roll(rows, round(shift.shift_h), axis=1)

    def spread(values: Floats) -> Floats:
        return np.append(values, np.nan)[rows]

    def read(quantity: str) -> tuple[Floats, Floats]:
        mean = std = np.full(len(table), np.nan)
        if quantity in means:
            mean = read_quantity(table, means[quantity], section, notes)
        if quantity in means and quantity in deviations and quantity != "temp_air":
            std = _deviations(table, means[quantity], deviations[quantity], mean)
        return spread(mean), spread(std)

    (ghi_mean, ghi_std), (wind_mean, wind_std), (temp_air, _) = map(read, ("ghi", "wind_speed", "temp_air"))
    if "ghi" in means:
        _refuse_gaps(table, np.isnan(ghi_mean) & _between_daylight(ghi_mean), "irradiance")
        ghi_mean = np.nan_to_num(ghi_mean)
        if "ghi" in deviations:
            ghi_std = np.where(ghi_mean == 0, 0.0, ghi_std)
            _refuse_gaps(table, np.isnan(ghi_std), "deviation of irradiance")
        else:
            notes.append("it gives no deviation of irradiance. Add a column ghi_std to include its spread.")
        if (centre := solar_centre_h(ghi_mean.mean(axis=0), 0.5)) is not None:
            check_noon(centre, facts.longitude, shift.utc_offset, section, notes)
    height = section.wind_height_m or 10.0
    if "wind_speed" in means:
        _refuse_gaps(table, np.isnan(wind_mean), "mean wind speed")
        height = wind_height(table.headers[means["wind_speed"]], None, section, notes)
    if section.temperature_c is not None:
        temp_air = np.full((4, 24), section.temperature_c)
    southern = facts.latitude is not None and facts.latitude < 0
    clock = "local time" if zone is None else zone.name
    if shift.shift_h:
        clock += f", moved by {shift.shift_h:+g} hours"
    readings = []
    for quantity, values in (("ghi", ghi_mean), ("wind_speed", wind_mean)):
        if quantity in means:
            season, hour = divmod(int(values.argmax()), 24)
            header, peak_hour = table.headers[means[quantity]], f"{hour:02d}:00 in {SEASONS[season]}"
            readings.append(Reading.of("weather.file", table.path, header, UNITS[quantity], clock, values, peak_hour))
    return WeatherStatistics(
        ghi_mean / 1000,
        ghi_std / 1000,
        wind_mean,
        wind_std,
        temp_air,
        "statistics",
        height,
        southern,
        readings=tuple(readings),
        utc_offset=shift.utc_offset,
    )


def _named_deviations(headers: tuple[str, ...]) -> tuple[str, ...]:
    """Give a bare "std" the quantity of the column before it."""
    named = list(headers)
    for column in range(1, len(named)):
        if is_deviation(named[column]) and not quantity_of(named[column]) and quantity_of(named[column - 1]):
            named[column] = f"{bare(named[column - 1])} {named[column]}"
    return tuple(named)


def _deviations(table: Table, mean_column: int, column: int, mean: Floats) -> Floats:
    """Return the deviations, in the unit of their means unless the header names another."""
    raw, raw_mean = column_numbers(table, column), column_numbers(table, mean_column)
    for row, cell in enumerate(table.cells(column)):
        if raw[row] < 0 or "%" in cell + table.headers[column]:
            raise table.error(row, column, "is not a standard deviation. Give it in the mean's unit, from 0 up.")
    if not (mean > 0).any():
        return raw
    top = int(np.nanargmax(mean))
    is_ghi = quantity_of(table.headers[column]) == "ghi"
    stated = stated_irradiance_scale(table.headers[column]) if is_ghi else None
    std: Floats = raw * (stated or mean[top] / raw_mean[top])
    if (bad := std > (900 if is_ghi else 45)).any():
        raise table.error(int(bad.argmax()), column, "is too large. Give it in the same unit as the mean.")
    return std


def _segment_rows(table: Table, stamps: Stamps | None, section: WeatherSection, needs_hours: bool) -> Ints:
    """Return the table's row for each season and hour, or -1."""
    hours: list[list[int]] = [list(range(24))] * len(table)
    if stamps is not None:
        column = time_columns(table).get("time", [0])[0]
        if (bad := (stamps.times.minute != 0) | (stamps.times.day > 5)).any():
            raise table.error(int(bad.argmax()), column, "is not a whole hour. Give 0 to 23, or 1 to 24.")
        ending = (section.stamps or stamps.side) == "ending"
        hours = [[(hour - ending) % 24] for hour in stamps.times.hour]
    elif needs_hours:
        raise InputError(f'{table.path}: statistics of irradiance need a column "hour", from 0 to 23.')
    season_column = table.find(["season"])
    rows = np.full((4, 24), -1)
    for row in range(len(table)):
        seasons = [0, 1, 2, 3] if season_column is None else _seasons(table, row, season_column)
        segments = np.ix_(seasons, hours[row])
        if (earlier := rows[segments].max()) >= 0:
            raise InputError(
                f"{table.path}, line {table.lines[row]}: it repeats the season and hour of line "
                f'{table.lines[earlier]}. Give each one row, with columns "season" and "hour".'
            )
        rows[segments] = row
    for season, held in zip(SEASONS, rows, strict=True):
        if held.max() < 0:
            raise InputError(f"{table.path}: {season} has no rows. Give all four seasons, or no season column.")
    return rows


def _seasons(table: Table, row: int, column: int) -> list[int]:
    # A merged cell, or a name written once, holds for the rows below it.
    cell = next((cell for cell in reversed(table.cells(column)[: row + 1]) if cell), "")
    names = re.sub(r"\band\b", "", words(cell).replace("autumn", "fall")).split()
    if not names or not set(names) <= set(SEASONS):
        problem = f"is not a season.{suggest(cell, SEASONS)} Use winter, spring, summer and fall (or autumn)."
        raise table.error(row, column, problem)
    return [SEASONS.index(name) for name in names]


def _between_daylight(ghi: Floats) -> Bools:
    lit = ghi > 0
    return np.logical_or.accumulate(lit, axis=1) & np.logical_or.accumulate(lit[:, ::-1], axis=1)[:, ::-1]


def _refuse_gaps(table: Table, missing: Bools, what: str) -> None:
    if missing.any():
        season, hour = np.argwhere(missing)[0]
        raise InputError(
            f"{table.path}: there is no {what} for the hour from {hour:02d}:00 in {SEASONS[season]}. Add it; "
            "only irradiance may be left out, and only at night."
        )
