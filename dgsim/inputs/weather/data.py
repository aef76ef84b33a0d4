"""Weather once it is read: an hourly series, or statistics by season and hour."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dgsim.arrays import Floats
from dgsim.errors import InputError
from dgsim.inputs.series.hours import HOURS_PER_YEAR, fill_gaps, lay_out_year, years_by_merit
from dgsim.inputs.series.reading import Reading
from dgsim.inputs.series.stamps import HOUR

QUANTITIES = ("ghi", "dni", "dhi", "temp_air", "wind_speed")
UNITS = {"ghi": "W/m2", "wind_speed": "m/s", "temp_air": "C"}
SEASONS = ("winter", "spring", "summer", "fall")
GROUND_ALBEDO = 0.2


def _mean(values: Floats, scale: float = 1.0) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.mean()) * scale if known.size else None


@dataclass(frozen=True, eq=False)
class Weather:
    """Hourly weather in the site's local standard time, each hour stamped at its beginning.

    `hourly` has ghi, dni and dhi in W/m2, temp_air in C and wind_speed in m/s, NaN where missing.
    `sun_offset_h` is the moment within each hour that its irradiance stands for.
    """

    hourly: pd.DataFrame = field(repr=False)
    format: str = "table"
    latitude: float | None = None
    longitude: float | None = None
    utc_offset: float | None = None
    wind_height_m: float = 10.0
    southern: bool = False
    warnings: tuple[str, ...] = ()
    sun_offset_h: float = 0.5
    source: str = "weather.file"
    readings: tuple[Reading, ...] = ()

    @property
    def hours(self) -> int:
        """The hours from the first to the last, with any gaps."""
        return len(self.hourly)

    @property
    def mean_ghi_w_m2(self) -> float | None:
        """Mean horizontal irradiance over the hours that have one."""
        return _mean(self._column("ghi"))

    @property
    def mean_wind_m_s(self) -> float | None:
        """Mean wind speed at `wind_height_m` over the hours that have one."""
        return _mean(self._column("wind_speed"))

    def _column(self, name: str) -> Floats:
        return self.hourly[name].to_numpy(float)

    def irradiance_kw_m2(self, tilt_deg: float = 0, azimuth_deg: float | None = None) -> Floats:
        """Irradiance on a fixed plane, aligned with `hourly`, by the Hay-Davies sky model.

        Azimuth runs clockwise from north; the default faces the equator. Where the file lacks the
        direct or diffuse part, the Erbs model splits GHI.
        """
        ghi, dni, dhi = map(self._column, ("ghi", "dni", "dhi"))
        if tilt_deg == 0 or np.isnan(ghi).all():
            return ghi / 1000
        if self.latitude is None or self.longitude is None:
            raise InputError(
                f"{self.source}: tilted PV needs the site's position, which the file does not give. Set "
                "weather.latitude and weather.longitude, or leave tilt_deg at 0."
            )
        from pvlib import irradiance, solarposition

        offset = round(self.longitude / 15) if self.utc_offset is None else self.utc_offset
        moments = (pd.DatetimeIndex(self.hourly.index) + (self.sun_offset_h - offset) * HOUR).tz_localize("UTC")
        sun = solarposition.get_solarposition(moments, self.latitude, self.longitude)
        zenith, day = sun["apparent_zenith"].to_numpy(), moments.day_of_year.to_numpy()
        split = irradiance.erbs(ghi, zenith, day)
        # Some files fill a part that was not measured with zeros.
        given = ~np.isnan(dni) & (dhi > 0)
        plane = irradiance.get_total_irradiance(
            tilt_deg,
            (0 if self.latitude < 0 else 180) if azimuth_deg is None else azimuth_deg,
            zenith,
            sun["azimuth"].to_numpy(),
            dni=np.where(given, dni, split["dni"]) * (zenith < 90),
            ghi=ghi,
            dhi=np.where(given, dhi, split["dhi"]),
            dni_extra=irradiance.get_extra_radiation(day),
            albedo=GROUND_ALBEDO,
            model="haydavies",
        )
        return np.asarray(np.maximum(plane["poa_global"], 0) / 1000, dtype=float)

    def year(self, values: Floats) -> Floats:
        """Return 8,760 hours from 1 January of an array aligned with `hourly`, with no gaps.

        The hours are those of the most complete year, then of other years. What is still missing is
        interpolated if short, or else copied from the days before. One day stands for all 365.
        """
        values = np.asarray(values, dtype=float)
        if values.shape != (self.hours,):
            raise ValueError(f"expected {self.hours} values, one for each row of hourly, not {values.shape}")
        times = pd.DatetimeIndex(self.hourly.index)
        # The ranking ignores `values`, so that sun and wind come from the same year.
        held = self.hourly[["ghi", "wind_speed"]].notna().sum(axis=1).to_numpy(float)
        return fill_gaps(lay_out_year(values, times, years_by_merit(times, held)), self.source)


@dataclass(frozen=True, eq=False)
class WeatherStatistics:
    """Means and standard deviations by season (in the order of SEASONS) and hour: arrays of 4 x 24.

    Irradiance is in kW/m2, wind in m/s and temperature in C; NaN where the table gives none.
    """

    ghi_mean: Floats = field(repr=False)
    ghi_std: Floats = field(repr=False)
    wind_mean: Floats = field(repr=False)
    wind_std: Floats = field(repr=False)
    temp_air: Floats = field(repr=False)
    format: str = "statistics"
    wind_height_m: float = 10.0
    southern: bool = False
    warnings: tuple[str, ...] = ()
    readings: tuple[Reading, ...] = ()
    utc_offset: float | None = None

    @property
    def hours(self) -> int:
        """The hours that the statistics stand for."""
        return HOURS_PER_YEAR

    @property
    def mean_ghi_w_m2(self) -> float | None:
        """Mean horizontal irradiance, with the seasons weighted alike."""
        return _mean(self.ghi_mean, 1000)

    @property
    def mean_wind_m_s(self) -> float | None:
        """Mean wind speed at `wind_height_m`, with the seasons weighted alike."""
        return _mean(self.wind_mean)
