"""The kinds of weather file: recognising each by its content, and what it says about the site."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dgsim.errors import InputError
from dgsim.inputs.series.layout import has_days_in_rows, profile_table
from dgsim.inputs.series.stamps import Side, time_role
from dgsim.inputs.tables.grid import Grid, grid_from_bytes
from dgsim.inputs.tables.numerals import is_number
from dgsim.inputs.tables.table import MAX_TITLE_ROWS, Table, bare, find_header, is_data, words
from dgsim.inputs.text import decode, read_bytes
from dgsim.inputs.weather.columns import height_m, quantity_of, with_stated_units
from dgsim.inputs.weather.heading import Heading, numbers
from dgsim.inputs.zones import parse_zone

_WIND_PART = re.compile(r"([uv])_?(\d{2,3})m?(?: ?[(\[]m.*)?")
_EPW_COLUMNS = {0: "year", 1: "month", 2: "day", 3: "hour", 4: "minute"}
_EPW_COLUMNS |= {6: "temp_air", 13: "ghi (W/m2)", 14: "dni (W/m2)", 15: "dhi (W/m2)", 21: "wind_speed"}


@dataclass(frozen=True)
class Facts:
    """What a file's format and heading say; None where they say nothing."""

    format: str = "table"
    latitude: float | None = None
    longitude: float | None = None
    stamp_offset: float | None = None  # hours by which the file's clock is ahead of UTC
    utc_offset: float | None = None  # of the site's standard time
    side: Side | None = None
    sun_lead_h: float | None = None  # from a stamp to the instant of its irradiance; None for interval means
    wind_height_m: float | None = None
    flat: bool = False  # whether irradiance "on the plane" is horizontal


def read_weather_grid(path: Path) -> Grid:
    """Return the file's cells. A JSON download is laid out as its CSV would be."""
    data = read_bytes(path)
    if data[:64].lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"{"):
        try:
            rows = _json_rows(json.loads(decode(data, path)[0]))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{path}: this JSON is not a whole hourly download from PVGIS or NASA POWER. Download it again, as CSV."
            ) from None
        return Grid(path, [[str(cell) for cell in row] for row in rows], range(1, len(rows) + 1), "")
    return grid_from_bytes(data, path, lambda sheet: _is_epw(sheet) or _header_row(sheet) is not None)


def _json_rows(document: Any) -> list[list[object]]:
    if "properties" in document:
        series = document["properties"]["parameter"]
        longitude, latitude = document["geometry"]["coordinates"][:2]
        return [
            [f"NASA/POWER dates in {document['header']['time_standard']}"],
            [f"Latitude {latitude} Longitude {longitude}"],
            ["time", *(f"{name} ({document['parameters'][name]['units']})" for name in series)],
            *([time, *(values[time] for values in series.values())] for time in next(iter(series.values()))),
        ]
    inputs, outputs = document["inputs"], document["outputs"]
    records = outputs.get("tmy_hourly") or outputs["hourly"]
    site = inputs["location"]
    return [
        [f"Latitude (decimal degrees): {site['latitude']}"],
        [f"Longitude (decimal degrees): {site['longitude']}"],
        [f"Irradiance Time Offset (h): {site.get('irradiance_time_offset')}"],
        [f"Slope: {inputs.get('mounting_system', {}).get('fixed', {}).get('slope', {}).get('value')}"],
        list(records[0]),
        *([record[name] for name in records[0]] for record in records),
    ]


def _is_epw(grid: Grid) -> bool:
    return grid.rows[0][0].upper() == "LOCATION" and _epw_start(grid) is not None


def _epw_start(grid: Grid) -> int | None:
    return find_header(grid, lambda row: row[0].upper() == "DATA PERIODS")


def _header_row(grid: Grid) -> int | None:
    """Return the last row above the data that names a quantity, best of all beside a time."""
    named: list[tuple[bool, int]] = []
    for index, row in enumerate(grid.rows[:MAX_TITLE_ROWS]):
        if any(map(is_data, row)):
            if named and max(named)[0]:
                break
        elif len(row) > 1 and any(
            len(cell) < 100 and (quantity_of(cell) or _WIND_PART.fullmatch(cell.lower())) for cell in row
        ):
            named.append((any(time_role(cell) or bare(cell) == "season" for cell in row), index))
    if not named:
        first = next((i for i, row in enumerate(grid.rows[:MAX_TITLE_ROWS]) if is_number(row[0])), 0)
        return first - 1 if first and quantity_of(grid.rows[first - 1][0]) else None
    # Without a time column, later rows may be a legend at the foot.
    return max(named)[1] if max(named)[0] else named[0][1]


def recognise(grid: Grid) -> tuple[Facts, Table]:
    """Return what the file says about itself, and its table with each unit in its header."""
    if _is_epw(grid):
        facts, table = _epw(grid)
    elif _is_srw(grid):
        facts, table = _srw(grid)
    elif has_days_in_rows(grid) and (
        titles := [c for row in profile_table(grid).titles for c in row if quantity_of(c)]
    ):
        table = profile_table(grid)
        facts, table = _by_heading(replace(table, headers=(*table.headers[:-1], titles[0])))
    elif (header := _header_row(grid)) is not None:
        facts, table = _by_heading(_with_wind_speeds(Table.at(grid, header)))
    else:
        raise InputError(
            f'{grid.path}: no row names a weather column; line {grid.lines[0]} is "'
            f'{", ".join(grid.rows[0])[:80]}". Use a TMY3, EPW, NSRDB, PVGIS or NASA POWER download, or a '
            "table headed time and ghi, wind_speed or both."
        )
    if facts.format in ("table", "Renewables.ninja", "Meteostat"):
        return facts, with_stated_units(table)
    # The format has settled the clock and the units, whatever else its heading mentions.
    return facts, replace(table, titles=(), notes=())


def _by_heading(table: Table) -> tuple[Facts, Table]:
    heading = Heading(table)
    text, listed = heading.text, heading.listed
    facts = Facts("table", *heading.position())
    names = [name.lower() for name in table.headers]
    site = next((row for title in table.titles if len(row := numbers(title[-4:])) == 4), None)
    if site and "date mm dd yyyy" in map(words, table.headers):
        return Facts("TMY3", site[1], site[2], site[0], site[0], "ending", wind_height_m=10), table
    if "time zone" in listed and "year" in names:
        local = listed.get("local time zone", listed["time zone"] or None)
        facts = replace(facts, stamp_offset=listed["time zone"], utc_offset=local, side="beginning")
        if re.search(r"nsrdb|psm", text, re.IGNORECASE):
            return replace(facts, format="NSRDB", sun_lead_h=0, wind_height_m=2), table
        return replace(facts, format="SAM"), table
    if "NASA/POWER" in text.upper() or "-BEGIN HEADER-" in text.upper():
        return _nasa_power(facts, table, text)
    if "(decimal degrees)" in text.lower() and names[0].startswith("time"):
        lead = heading.after(r"time offset \(h\)")
        facts = replace(facts, format="PVGIS", stamp_offset=0, side="beginning", sun_lead_h=lead or 0)
        return replace(facts, wind_height_m=10, flat=heading.after("slope") == 0), table
    if "utc offset seconds" in listed:
        # Open-Meteo gives the mean of the hour before, on a clock that may hold summer time all year.
        zone = parse_zone(heading.cells.get("timezone", ("", ""))[1])
        local = None if zone is None or zone.is_utc else zone.standard_h()
        offset = listed["utc offset seconds"] / 3600
        return replace(facts, format="Open-Meteo", stamp_offset=offset, utc_offset=local, side="ending"), table
    if (clock := heading.after("data timezone")) is not None:
        local = heading.after("site timezone")
        return replace(facts, format="WIND Toolkit", stamp_offset=clock, utc_offset=local, side="beginning"), table
    if "renewables.ninja" in text.lower():
        if facts.latitude is None and (place := re.search(r"\) - (-?[\d.]+\d)[ ,]+(-?[\d.]+\d)", text)):
            facts = replace(facts, latitude=numbers([place[1]])[0], longitude=numbers([place[2]])[0])
        return replace(facts, format="Renewables.ninja", side="beginning", wind_height_m=heading.after("height")), table
    if "wspd" in table.headers and {"wpgt", "coco", "tsun", "rhum", "dwpt", "prcp"} & set(table.headers):
        return replace(facts, format="Meteostat", wind_height_m=10), _with_units(table, {"wspd": "km/h"})
    if {"ssrd", "t2m", "u10", "u100"} & set(names) and {"valid_time", "u10", "u100"} & set(names):
        # ERA5 gives the joules of the hour before.
        table = _with_units(table, {"ssrd": "J/m2"})
        return replace(facts, format="ERA5", stamp_offset=0, side="ending"), table
    stated = re.search(r"(?i)\b(hub|anemometer|measurement|sensor|wind)[ _]height(.*)", text)
    height = stated and height_m(re.sub(r"^\W*[(\[](\w+)[)\]]\W*([\d.]+)", r"\2 \1", stated[2]))
    return replace(facts, wind_height_m=height or None), table


def _with_units(table: Table, units: dict[str, str]) -> Table:
    headers = (f"{name} ({units[name.lower()]})" if name.lower() in units else name for name in table.headers)
    return replace(table, headers=tuple(headers))


def _with_wind_speeds(table: Table) -> Table:
    """Add the wind speed at each height that has only its eastward and northward parts, as u100 and v100."""
    if any(quantity_of(header) == "wind_speed" for header in table.headers):
        return table
    parts = {part.groups(): i for i, name in enumerate(table.headers) if (part := _WIND_PART.fullmatch(name.lower()))}
    for (axis, height), east in parts.items():
        if axis == "u" and (north := parts.get(("v", height))) is not None:
            speeds = np.hypot(*(table.numbers(i, blanks=True, thousands=False) for i in (east, north)))
            width = len(table.headers)
            # Written with an exponent, a number cannot be mistaken for one with a thousands mark.
            rows = [
                [*row, *[""] * (width - len(row)), f"{speed:.9e}"]
                for row, speed in zip(table.rows, speeds, strict=True)
            ]
            table = replace(table, headers=(*table.headers, f"wind speed at {height} m (m/s)"), rows=rows)
    return table


def _is_srw(grid: Grid) -> bool:
    """Whether it is SAM's wind file: the site, a remark, then rows of names, units and heights."""
    return any(_srw_names(grid, row) for row in (1, 2))


def _srw_names(grid: Grid, row: int) -> bool:
    if len(grid.rows) < row + 4:
        return False
    names, units, heights = grid.rows[row : row + 3]
    return (
        {"speed", "direction"} <= set(map(words, names))
        and "m/s" in units
        and all(map(is_number, heights))
        and len(grid.rows[0]) >= 7
    )


def _srw(grid: Grid) -> tuple[Facts, Table]:
    start = 2 if _srw_names(grid, 2) else 1  # the remark may be blank
    columns = zip(*grid.rows[start : start + 3], strict=False)
    headers = tuple(f"{name} at {height} m ({unit})" for name, unit, height in columns)
    site = numbers(grid.rows[0][5:7])
    facts = Facts("SAM wind", site[0], site[1]) if len(site) == 2 else Facts("SAM wind")
    return facts, Table(grid.path, headers, grid.rows[start + 3 :], grid.lines[start + 3 :], grid.delimiter)


def _nasa_power(facts: Facts, table: Table, heading: str) -> tuple[Facts, Table]:
    # The units are in the heading's list of parameters, and differ between NASA's "communities".
    units = dict(re.findall(r"^(\w+)\s.*(\([^()]*\))\s*$", heading, re.MULTILINE))
    headers = tuple(f"{name} {units[name]}" if name in units else name for name in table.headers)
    if re.search(r"\bin UTC\b", heading):
        facts = replace(facts, stamp_offset=0)
    elif facts.longitude is not None:  # "LST" is the time of the nearest multiple of 15 degrees
        facts = replace(facts, stamp_offset=round(facts.longitude / 15))
    return replace(facts, format="NASA POWER", side="beginning"), replace(table, headers=headers)


def _epw(grid: Grid) -> tuple[Facts, Table]:
    start = (_epw_start(grid) or 0) + 1
    site = numbers(grid.rows[0][-4:])
    if len(site) != 4:
        raise InputError(
            f"{grid.path}, line {grid.lines[0]}: LOCATION must end with latitude, longitude, time zone and "
            "elevation. Correct the line, or download the file again."
        )
    rows, lines, titles = grid.rows[start:], grid.lines[start:], grid.rows[:start]
    width = max(map(len, rows), default=0)
    headers = tuple(_EPW_COLUMNS.get(column, "") for column in range(width))
    hourly = titles[-1][2:3] == ["1"]
    if hourly:  # the minute is 0 or 60, and means nothing
        headers = tuple("" if name == "minute" else name for name in headers)
    table = Table(grid.path, headers, rows, lines, grid.delimiter, titles)
    facts = Facts("EPW", site[0], site[1], site[2], site[2], "ending", wind_height_m=10)
    lead = Heading(table).after(r"irradiance time offset \(h\)")
    if lead is not None or "ECMWF/ERA" in grid.rows[0]:
        # PVGIS writes its UTC hours into the EPW unchanged, whatever time zone the first line names.
        lead = 0 if lead is None else lead + 1
        facts = replace(facts, format="PVGIS EPW", stamp_offset=0, utc_offset=None, sun_lead_h=lead)
    return facts, table
