"""The kinds of weather file: recognising each by its content, and what it says about the site."""

from __future__ import annotations

import csv
import io
import json
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dgsim.errors import InputError
from dgsim.inputs.tables.grid import Grid, grid_from_bytes
from dgsim.inputs.tables.numerals import is_number, readings
from dgsim.inputs.tables.stamps import Side, Stamps, time_role
from dgsim.inputs.tables.table import MAX_TITLE_ROWS, Table, bare, find_header, is_data, words
from dgsim.inputs.text import decode, read_bytes
from dgsim.inputs.weather.columns import Columns, quantity_of

_NUMBER = r"([-+]?\d+(?:[.,]\d+)?)"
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
        elif len(row) > 1 and any(len(cell) < 100 and quantity_of(cell) for cell in row):
            named.append((any(time_role(cell) or bare(cell) == "season" for cell in row), index))
    if not named:
        first = next((i for i, row in enumerate(grid.rows[:MAX_TITLE_ROWS]) if is_number(row[0])), 0)
        return first - 1 if first and quantity_of(grid.rows[first - 1][0]) else None
    # Without a time column, later rows may be a legend at the foot.
    return max(named)[1] if max(named)[0] else named[0][1]


def recognise(grid: Grid) -> tuple[Facts, Table]:
    """Return what the file says about itself, and its table."""
    if _is_epw(grid):
        return _epw(grid)
    header = _header_row(grid)
    if header is None:
        raise InputError(
            f'{grid.path}: no row names a weather column; line {grid.lines[0]} is "'
            f'{", ".join(grid.rows[0])[:80]}". Use a TMY3, EPW, NSRDB, PVGIS or NASA POWER download, or a '
            "table headed time and ghi, wind_speed or both."
        )
    table = Table.at(grid, header)
    heading = "\n".join(" ".join(row) for row in table.titles)
    listed = _listed(table)
    facts = Facts(
        latitude=listed.get("latitude", listed.get("lat", _degrees(heading, "lat(?:itude)?"))),
        longitude=listed.get("longitude", listed.get("lon", _degrees(heading, "lon(?:g|gitude)?"))),
    )
    names = [name.lower() for name in table.headers]
    site = next((row for title in table.titles if len(row := _numbers(title[-4:])) == 4), None)
    if site and "date mm dd yyyy" in map(words, table.headers):
        return Facts("TMY3", site[1], site[2], site[0], site[0], "ending", wind_height_m=10), table
    if "time zone" in listed and "year" in names:
        local = listed.get("local time zone", listed["time zone"] or None)
        facts = replace(facts, stamp_offset=listed["time zone"], utc_offset=local, side="beginning")
        if re.search(r"nsrdb|psm", heading, re.IGNORECASE):
            return replace(facts, format="NSRDB", sun_lead_h=0, wind_height_m=2), table
        return replace(facts, format="SAM"), table
    if "NASA/POWER" in heading.upper() or "-BEGIN HEADER-" in heading.upper():
        return _nasa_power(facts, table, heading)
    if "(decimal degrees)" in heading.lower() and names[0].startswith("time"):
        lead = _after(heading, r"time offset \(h\)")
        facts = replace(facts, format="PVGIS", stamp_offset=0, side="beginning", sun_lead_h=lead or 0)
        return replace(facts, wind_height_m=10, flat=_after(heading, "slope") == 0), table
    if "utc offset seconds" in listed:
        # Open-Meteo gives the mean of the hour before, on a clock that may hold summer time all year.
        offset = listed["utc offset seconds"] / 3600
        return replace(facts, format="Open-Meteo", stamp_offset=offset, side="ending"), table
    if (clock := _after(heading, "data timezone")) is not None:
        local = _after(heading, "site timezone")
        return replace(facts, format="WIND Toolkit", stamp_offset=clock, utc_offset=local, side="beginning"), table
    zone = re.search(rf"\b(?:UTC|GMT)\b(?: ?(?=[-+]){_NUMBER}(?::(\d\d))?)?", heading)
    if zone and not re.search(r"local|\d:\d\d(:\d\d)? ?(UTC|GMT)", heading, re.IGNORECASE):
        offset = float((zone[1] or "0").replace(",", "."))
        offset += int(zone[2] or 0) / 60 * (-1 if offset < 0 else 1)
        facts = replace(facts, stamp_offset=offset, utc_offset=offset or None)
    return facts, table


def _numbers(cells: Sequence[str]) -> list[float]:
    """Return the cells that are numbers, as a heading writes them: with no thousands marks."""
    return [min((v for v in readings(c) if v is not None), key=abs) for c in cells if is_number(c)]


def _listed(table: Table) -> dict[str, float]:
    """Return the numbers in a heading made of a row of names over a row of values, or in columns."""
    listed = {}
    pairs = [
        *zip(table.titles, table.titles[1:], strict=False),
        *((table.headers, r) for r in table.rows[:1]),
    ]
    for names, values in pairs:
        if not any(map(is_number, names)):
            for name, value in zip(names, values, strict=False):
                if is_number(value):
                    listed[bare(name)] = _numbers([value])[0]
    return listed


def _after(heading: str, label: str) -> float | None:
    found = re.search(rf"\b{label}[ \t:=]*{_NUMBER}", heading, re.IGNORECASE)
    return float(found[1].replace(",", ".")) if found else None


def _degrees(heading: str, label: str) -> float | None:
    found = re.search(
        rf"\b{label}(?: ?\([^)]*\))?[ \t:=]*{_NUMBER}[ \u00b0]*([sw]\b|south|west)?", heading, re.IGNORECASE
    )
    if found is None:
        return None
    value = float(found[1].replace(",", "."))
    return -abs(value) if found[2] else value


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
    site = _numbers(grid.rows[0][-4:])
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
    heading = "\n".join(" ".join(row) for row in titles)
    lead = _after(heading, r"irradiance time offset \(h\)")
    if lead is not None or "ECMWF/ERA" in grid.rows[0]:
        # PVGIS writes its UTC hours into the EPW unchanged, whatever time zone the first line names.
        lead = 0 if lead is None else lead + 1
        facts = replace(facts, format="PVGIS EPW", stamp_offset=0, utc_offset=None, sun_lead_h=lead)
    return facts, table


def read_with_pvlib(facts: Facts, table: Table) -> tuple[Stamps, Columns] | None:
    """Read a download with pvlib's reader for it.

    Returns None if there is none or it balks, as it does at a file cut short, re-saved with other
    dates or decimal marks, or holding a bad cell. The table reader then reads it, or names the line.
    """
    if table.delimiter != "," or facts.format not in ("TMY3", "EPW", "PVGIS EPW", "NSRDB", "PVGIS"):
        return None
    from pvlib import iotools

    is_epw = facts.format.endswith("EPW")
    text = io.StringIO()
    rows = [*table.titles, *([] if is_epw else [table.headers]), *table.rows, []]
    csv.writer(text, lineterminator="\n").writerows(rows)
    text.seek(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about mixed types in columns that are not used
            if is_epw:
                frame = iotools.read_epw(text)[0]
                frame.index += pd.Timedelta(hours=1)  # back to the file's own hour-ending stamps
            elif facts.format == "TMY3":
                frame = iotools.read_tmy3(text, map_variables=False)[0]
                # pvlib moves the midnight that closes 28 February of a leap year to 1 March.
                moved = frame.iloc[:, 0].str.startswith("02/28") & (frame.index.month == 3)
                frame.index -= pd.to_timedelta((moved & frame.index.is_leap_year).to_numpy(int), unit="D")
            elif facts.format == "NSRDB":
                frame = iotools.read_nsrdb_psm4(text, map_variables=False)[0]
            elif "utc" in table.headers[0].lower():
                frame = iotools.read_pvgis_tmy(io.BytesIO(text.read().encode()), "csv", map_variables=False)[0]
            else:
                frame = iotools.read_pvgis_hourly(text, "csv", map_variables=False)[0]
        headers = table.headers if is_epw else tuple(frame.columns)
        values = {i: frame.iloc[:, i].to_numpy(float) for i, name in enumerate(headers) if quantity_of(name)}
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
        return None
    times = pd.DatetimeIndex(frame.index).tz_localize(None)
    if len(frame) != len(table) or times.has_duplicates or any(np.isinf(v).any() for v in values.values()):
        return None
    return Stamps(times), Columns(table.path, headers, table.lines, values.__getitem__)
