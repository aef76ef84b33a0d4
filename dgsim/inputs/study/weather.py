"""The section that names the weather: [weather]."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from dgsim.inputs.study.values import Number, PathText, Positive, Section, TimeZone


class WeatherSection(Section):
    """The weather, which PV and wind need unless they have a `profile`.

    The keys after `file` supply or override [what the file says](files.md#what-the-file-does-not-say).
    """

    file: PathText = Field(
        description="The path of a [download](files.md#weather) such as TMY3 or EPW, a plain table, or a table of "
        'statistics. To try dgsim out, `"greensboro"` is the TMY3 year of Greensboro, North Carolina.'
    )
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = Field(
        default=None, description="The site's latitude, in degrees north."
    )
    longitude: Annotated[Number, Field(ge=-180, le=180)] | None = Field(
        default=None, description="The site's longitude, in degrees east."
    )
    utc_offset: Annotated[Number, Field(ge=-12, le=14)] | None = Field(
        default=None, description="The site's standard time, in hours ahead of UTC."
    )
    clock: Literal["local", "utc"] | None = Field(
        default=None, description='Whether the times in the file are `"local"` or `"utc"`.'
    )
    timezone: TimeZone | None = Field(
        default=None,
        description='The clock of the file, as a name such as `"America/Denver"` or an offset such as `"UTC-7"`.',
    )
    stamps: Literal["beginning", "ending"] | None = Field(
        default=None, description='Whether each time marks the `"beginning"` or the `"ending"` of its interval.'
    )
    date_order: Literal["day-first", "month-first"] | None = Field(
        default=None, description='Whether dates such as 01/02/2024 are `"day-first"` or `"month-first"`.'
    )
    irradiance_unit: Literal["W/m2", "kW/m2"] | None = Field(
        default=None, description='The unit of the irradiance: `"W/m2"` or `"kW/m2"`.'
    )
    wind_unit: Literal["m/s", "km/h", "mph", "knots"] | None = Field(
        default=None, description='The unit of the wind speed: `"m/s"`, `"km/h"`, `"mph"` or `"knots"`.'
    )
    wind_height_m: Positive | None = Field(default=None, description="The height of the wind measurement, in m.")
    temperature_c: Annotated[Number, Field(ge=-60, le=60)] | None = Field(
        default=None,
        description="One air temperature for all hours, in °C. Where neither this nor the file gives one, 20 °C is "
        "taken.",
    )
