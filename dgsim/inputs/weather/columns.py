"""Which column of a weather table holds which quantity, and its values in dgsim's units."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dgsim.arrays import Floats
from dgsim.errors import InputError
from dgsim.inputs.series.stated import label_columns, remarks
from dgsim.inputs.study.weather import WeatherSection
from dgsim.inputs.tables.numerals import is_missing
from dgsim.inputs.tables.table import Table, words

USUAL_WIND_HEIGHT_M = 10.0
_FOOT_M = 0.3048

_NOT_WEATHER = re.compile(
    r"\b(source|uncert\w*|flags?|quality|qc|units?|clear ?sky|clear|clrsky|cs|direction|dir|gusts?|max\w*"
    r"|(?<!\d )min|minimum|dew\w*|module|cell|panel|soil|sea|water|wet|apparent|chill|illum\w*|toa"
    r"|etr|extra\w*|(solar|wind) [km]wh?(?! m| per)|wind deg\w*|pv temp\w*"
    r"|terrestrial|long ?wave|lw|infrared|uv|net|reflected|zenith|azimuth|elevation|angle|time|hours?"
    r"|duration|power|output|energy|generation|pu|cf|factor|load|price|component|[uv])\b"
)
# The first pattern that fits a header decides. Within a quantity, an earlier one is the better column.
_NAMES = (
    ("plane_beam", r"^gb i\b"),
    ("plane_diffuse", r"^gd i\b"),
    ("plane", r"^g i\b|\b(poa|gti|tilted|inclined|plane of array)\b"),
    ("dni", r"\b(dni|bni|direct normal|beam normal)\b|^gb n\b"),
    ("dhi", r"\b(dhi|dif|diff|diffuse?)\b|^gd h\b"),
    (None, r"\b(direct|beam)\b"),
    ("ghi", r"\b(ghi|global|globalstrahlung|allsky sfc sw dwn|swgdn|ssrd|short ?wave|glob hor)\b|^g h\b"),
    ("ghi", r"irradia|insolation|radia|strahlung|rayonnement|\b(irr|irrad|rad|srad|solarrad)\b"),
    ("ghi", r"\bsolar\b|^(g|sun)( k?w m 2| mean| std)?$"),
    ("wind_speed", r"\b(wind ?speed|wspd|wind spd|ws|wind vel\w*|windgeschwindigkeit)\b"),
    ("wind_speed", r"\b(wind|speed|viento|vento|vent|wsc)\b"),
    ("temp_air", r"\b(temp air|air temp\w*|amb\w*|tamb|tair|tdry|dry ?bulb|t air)\b|^t 2 m\b"),
    ("temp_air", r"temperatur|\btemp\b|^ta?( (deg )?[cfk])?$"),
)
_DEVIATION = re.compile(r"\b(std\w*|st dev|sd|sigma|deviation|\u03c3)\b")
_MEAN = re.compile(r"\b(mean|avg|average|mu|\u03bc)\b")
# Watt-hours per square metre in one of each unit.
_ENERGY_UNITS = (
    (r"kw-?hr?", 1000.0),
    (r"w-?hr?", 1.0),
    (r"mj", 1e6 / 3600),
    (r"kj", 1e3 / 3600),
    (r"j[ /_]*cm", 1e4 / 3600),
    (r"j", 1 / 3600),
)
_SPEED_UNITS = (
    (r"\b(km h|km hr|kmh|kph|kmph)\b", 1 / 3.6),
    (r"\b(mph|mi h)\b", 0.44704),
    (r"\b(knots?|kn|kts?)\b", 1852 / 3600),
    (r"\bft s\b", _FOOT_M),
    (r"\b(m s|mps|ms)\b", 1.0),
)
# A unit in a remark, but not that of a number there, as in "cut-out at 90 km/h" or "yearly sum (kWh/m2): 1700".
_IN_A_REMARK = r"(?i)(?<!\w)(?<!\d )({})(?![/\w]| per|[)\]]?[ :=]+\d)"
_UNIT_IN_TEXT = {
    "wind_speed": _IN_A_REMARK.format("km/h|kph|mph|knots|ft/s|m/s"),
    "temp_air": _IN_A_REMARK.format("\u00b0[cf]|deg ?[cf]|fahrenheit|kelvin|celsius"),
    "ghi": _IN_A_REMARK.format(r"(?:k?wh?|[km]?j)/c?m\^?[2\u00b2]"),
}
# Few sites have a mean above this near the ground, but most do if km/h are taken for m/s.
_HIGH_MEAN_WIND_M_S = 8.0
_RANGES = {"temp_air": (-90, 65, "C"), "wind_speed": (0, 90, "m/s")}
_IRRADIANCE_RANGE = (-50, 1800, "W/m2")


def column_numbers(table: Table, column: int) -> Floats:
    """Return a column's numbers, with NaN for blanks."""
    # Irradiance passes 1,000 only in joules, or in W/m2 beside smaller values.
    low = table.numbers(column, blanks=True, thousands=False)
    if quantity_of(table.headers[column]) in _RANGES or not (low > 2).any():
        return low
    return table.numbers(column, blanks=True)


def _value_error(table: Table, row: int, column: int, value: float, problem: str) -> InputError:
    return InputError(f"{table.path}, line {table.lines[row]}, column {table.label(column)}: {value:g} {problem}")


def with_stated_units(table: Table) -> Table:
    """Add to each header that has no unit the one that a title, a note or the next column gives it."""
    headers = list(table.headers)
    beside = {column - 1: cells for column, cells in label_columns(table) if len(cells) == 1}
    for column, header in enumerate(table.headers):
        quantity = quantity_of(header)
        pattern = _UNIT_IN_TEXT.get(quantity or "", _UNIT_IN_TEXT["ghi"])
        if quantity and not re.search(r"[(\[]", header) and not _names_unit(header, quantity):
            own, general = remarks(table, column)
            for place in (own, beside.get(column, []), general):
                if len(found := {unit.lower() for text in place for unit in re.findall(pattern, text)}) == 1:
                    headers[column] = f"{header} ({found.pop()})"
                    break
    return replace(table, headers=tuple(headers))


def _names_unit(header: str, quantity: str) -> bool:
    if quantity == "wind_speed":
        return _speed_scale(header) is not None
    if quantity == "temp_air":
        return bool(_as_celsius(header) or re.search(r"\b(c|degc|celsius)\b", words(header)))
    return stated_irradiance_scale(header) is not None


def _speed_scale(text: str) -> float | None:
    return next((scale for unit, scale in _SPEED_UNITS if re.search(unit, words(text))), None)


def _match(header: str) -> tuple[str | None, int]:
    if not _NOT_WEATHER.search(words(re.sub(r"[(\[].*/.*", "", header))):
        for rank, (quantity, pattern) in enumerate(_NAMES):
            if re.search(pattern, words(header)):
                return quantity, rank
    return None, 0


def quantity_of(header: str) -> str | None:
    """Return the quantity that a header names, if dgsim uses it."""
    return _match(header)[0]


def is_deviation(header: str) -> bool:
    """Whether the header names a standard deviation."""
    return bool(_DEVIATION.search(words(header)))


def is_mean(header: str) -> bool:
    """Whether the header names a mean."""
    return bool(_MEAN.search(words(header)))


def height_m(header: str) -> float | None:
    """Return the height in a header such as WS50M, "wind speed at 80 m" or ws_100."""
    text = header.lower().replace("_", " ")
    if feet := re.search(r"(\d+(?:\.\d+)?) ?(?:ft|feet|foot|')(?![a-z]| ?/| s\b)", text):
        return round(float(feet[1]) * _FOOT_M, 2) or None
    found = re.search(r"(\d+(?:\.\d+)?) ?(?:m|meters?|metres?)\b(?! ?/| s\b)", text)
    found = found or re.search(r"(?:ws|speed|wind) ?([1-9]\d0?)\b(?! ?min)", text)
    return float(found[1]) if found and float(found[1]) >= 2 else None


def find_columns(table: Table, section: WeatherSection, notes: list[str], deviations: bool = False) -> dict[str, int]:
    """Return the column of each quantity's values, or of its deviations."""
    headers = table.headers
    ranked: dict[str, list[tuple[int, int]]] = {}
    for column, header in enumerate(headers):
        quantity, rank = _match(header)
        if quantity and is_deviation(header) == deviations:
            ranked.setdefault(quantity, []).append((rank, column))
    found = {}
    for quantity, options in ranked.items():
        if len(options) > 1:
            options = [option for option in options if _has_values(table, option[1])] or options
        best = [column for rank, column in options if rank == min(options)[0]]
        heights = [height_m(headers[column]) or 0.0 for column in best]
        if quantity == "wind_speed" and len(best) > 1 and len(set(heights)) == len(best):
            wanted = section.wind_height_m or max(heights)
            height = next((h for h in heights if abs(h - wanted) < 0.1), wanted)  # feet give odd metres
            if height not in heights:
                raise InputError(
                    f"{table.path}: it has wind at {', '.join(f'{h:g}' for h in heights)} m, but "
                    f"weather.wind_height_m is {height:g}. Set it to one of these, or leave it out."
                )
            best = [best[heights.index(height)]]
            if section.wind_height_m is None and not deviations:
                notes.append(f"of its wind heights, {height:g} m was used. weather.wind_height_m picks another.")
        if len(best) > 1 and quantity in ("ghi", "wind_speed"):
            raise InputError(
                f'{table.path}: the columns "{headers[best[0]]}" and "{headers[best[1]]}" could each be '
                f"{quantity}. Remove or rename one."
            )
        if len(best) > 1:
            notes.append(f'several columns could be {quantity}; "{headers[best[0]]}" was used.')
        found[quantity] = best[0]
    return found


def _has_values(table: Table, column: int) -> bool:
    return any(not is_missing(cell) and not cell.startswith(("-99", "999")) for cell in table.cells(column))


def wind_height(header: str, stated: float | None, section: WeatherSection, notes: list[str]) -> float:
    """Return the height of the wind measurement: the study's, the header's, the format's, or 10 m."""
    height = section.wind_height_m or height_m(header) or stated
    if height is None:
        notes.append(
            f"the height of the wind measurement is not given; {USUAL_WIND_HEIGHT_M:g} m was assumed. Set "
            "weather.wind_height_m if it differs."
        )
    return height or USUAL_WIND_HEIGHT_M


def read_quantity(table: Table, column: int, section: WeatherSection, notes: list[str], step_h: float = 1.0) -> Floats:
    """Return the column in W/m2, C or m/s, with NaN for the markers of missing values."""
    header = table.headers[column]
    quantity = quantity_of(header) or ""
    raw = column_numbers(table, column)
    markers = [-99, -99.9, -99.99, 9999, 9999.9, 99999, 999999]
    if quantity in _RANGES:
        markers += [99, 99.9, 999, 999.9] if _as_celsius(header) is None else [999, 999.9]
    raw = np.where(np.isin(raw, markers) | (raw <= -900), np.nan, raw)
    if np.isnan(raw).all():
        return raw
    remedy = "Correct it, leave it blank, or give the unit in the header"
    if quantity == "wind_speed":
        scale = _speed_scale(section.wind_unit or header)
        values = raw * (scale or 1.0)
        near_ground = (section.wind_height_m or height_m(header) or USUAL_WIND_HEIGHT_M) <= 2 * USUAL_WIND_HEIGHT_M
        highest = _HIGH_MEAN_WIND_M_S if scale is None and near_ground else 15
        if not section.wind_unit and not 0.5 < (mean := np.nanmean(values)) < highest:
            notes.append(
                f'"{header}" averages {mean:.3g} m/s. If its unit is another, such as km/h, set weather.wind_unit.'
            )
        remedy += " or in weather.wind_unit"
    elif quantity == "temp_air":
        convert = _as_celsius(header)
        if convert is None and np.nanmin(raw) > 180:
            notes.append(f'"{header}" was read as kelvin.')
            convert = _as_celsius("K")
        values = raw if convert is None else convert(raw)
    else:
        values = raw * _irradiance_scale(table, column, raw, section, notes, step_h)
        remedy += " or in weather.irradiance_unit"
    low, high, unit = _RANGES.get(quantity, _IRRADIANCE_RANGE)
    if (bad := (values < low) | (values > high)).any():
        row = int(bad.argmax())
        problem = f"makes {values[row]:g} {unit}, outside the possible {low} to {high}. {remedy}."
        raise _value_error(table, row, column, raw[row], problem)
    # Pyranometers read a little below zero at night.
    return values if quantity == "temp_air" else np.maximum(values, 0) + 0.0


def _as_celsius(header: str) -> Callable[[Floats], Floats] | None:
    if re.search(r"\b(f|degf|fahrenheit)\b", words(header)):
        return lambda values: (values - 32) / 1.8
    if re.search(r"\b(k|degk|kelvin)\b", words(header)):
        return lambda values: values - 273.15
    return None


def stated_irradiance_scale(header: str, step_h: float = 1.0) -> float | None:
    """Return the W/m2 in one of the header's unit, or None if it names none."""
    text = unicodedata.normalize("NFKC", header).lower()
    for unit, wh in _ENERGY_UNITS:
        if re.search(rf"(?<![a-z]){unit}(?![a-ln-z])", text):
            return wh if re.search(r"/ ?h(r|our)?\b", text) else wh / step_h
    if re.search(r"(?<![a-z])kw", text):
        return 1000.0
    return 1.0 if re.search(r"(?<![a-z])(w|watts?)(?![a-ln-z])", text) else None


def _irradiance_scale(
    table: Table, column: int, raw: Floats, section: WeatherSection, notes: list[str], step_h: float
) -> float:
    if section.irradiance_unit is not None:
        return 1000.0 if section.irradiance_unit == "kW/m2" else 1.0
    header = table.headers[column]
    row = int(np.nanargmax(raw))
    peak = float(raw[row])
    scale = stated_irradiance_scale(header, step_h)
    if peak <= 0 or (scale is None and peak > 20):
        return scale or 1.0
    if scale is None and peak <= 1.8:
        notes.append(f'"{header}" was read as kW/m2, as it peaks at {peak:g}. weather.irradiance_unit sets it.')
        return 1000.0
    if scale is None or (peak * scale <= 2 and quantity_of(header) == "ghi"):
        problem = "is the largest value, too small for W/m2. Give the right unit in the header (W/m2, kW/m2 or "
        raise _value_error(table, row, column, peak, problem + "MJ/m2), or set weather.irradiance_unit.")
    return scale
