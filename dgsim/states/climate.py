"""From weather to per-unit output: hour by hour, or as a distribution for each segment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.errors import InputError, suggest
from dgsim.inputs.study.resource import Resource
from dgsim.inputs.study.sections import Module, Turbine
from dgsim.inputs.study.study import Study, problem
from dgsim.inputs.weather.reader import Weather, WeatherStatistics
from dgsim.resources.catalogue import MODULES, TURBINES
from dgsim.resources.pv import pv_output
from dgsim.resources.wind import hub_speed, wind_output
from dgsim.states import distributions as fits
from dgsim.states.distributions import Bins
from dgsim.states.table import HOURS_PER_YEAR, SEASONS

Equipment = TypeVar("Equipment", Module, Turbine)
Segment = tuple[int, int] | None  # season and hour; None is the whole year

_MONTH_DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_DEFAULT_AIR_C = 20.0


class Spread(NamedTuple):
    """The weather states of one segment."""

    probability: Floats
    output: Floats  # (states, resources); zero for a resource that does not follow the weather
    sun_kw_m2: Floats


def season_of(month: Ints, southern: bool) -> Ints:
    """Return the place in SEASONS of each month, from 1. Northern winter is December to February."""
    return (month % 12 // 3 + 2 * southern) % 4


def calendar_seasons(southern: bool) -> Ints:
    """Return the season of each hour of the year."""
    return season_of(np.repeat(np.arange(1, 13), np.array(_MONTH_DAYS) * 24), southern)


def equipment_options(study: Study, number: int) -> Sequence[Module | Turbine]:
    """Return the modules or turbines that a resource may use."""
    resource = study.resource[number]
    try:
        if resource.kind == "pv":
            return _named(resource.module, MODULES, study.module)
        return _named(resource.turbine, TURBINES, study.turbine)
    except InputError as error:
        key = "module" if resource.kind == "pv" else "turbine"
        raise problem(study, f"resource[{number + 1}].{key}", error) from None


def _named(names: Sequence[str], bundled: Mapping[str, Equipment], own: Sequence[Equipment]) -> list[Equipment]:
    known = {**bundled, **{item.name.lower(): item for item in own}}
    if [name.lower() for name in names] == ["best"]:
        return list(known.values())
    for name in names:
        if name.lower() not in known:
            raise InputError(
                f'"{name}" is not in the catalogue.{suggest(name, known)} It has {", ".join(known)}; a '
                "[[module]] or [[turbine]] table adds your own."
            )
    return [known[name.lower()] for name in names or ["generic"]]


@dataclass(frozen=True)
class _Plant:
    number: int
    resource: Resource
    equipment: Module | Turbine


class Climate:
    """A study's weather, as its resources see it. `chosen` gives equipment by resource number."""

    def __init__(
        self,
        study: Study,
        weather: Weather | WeatherStatistics,
        chosen: Mapping[int, Module | Turbine],
        with_sun: bool,
    ) -> None:
        self._study, self._weather, self._with_sun = study, weather, with_sun
        self.southern = weather.southern
        plants = [_Plant(number, study.resource[number], item) for number, item in chosen.items()]
        self._solar = [plant for plant in plants if isinstance(plant.equipment, Module)]
        self._wind = [plant for plant in plants if isinstance(plant.equipment, Turbine)]
        given = study.weather.temperature_c if study.weather else None
        self._air_c = _DEFAULT_AIR_C if given is None else given
        for needed, mean, what in (
            (self._solar, weather.mean_ghi_w_m2, "irradiance"),
            (self._wind, weather.mean_wind_m_s, "wind speed"),
        ):
            if needed and mean is None:
                raise problem(
                    study,
                    "weather.file",
                    f'the file has no {what}, which resource "{needed[0].resource.name}" needs. Use a file '
                    "that has it, or give the resource a profile.",
                )
        self._gains = [self._shear_gain(plant) for plant in self._wind]
        if isinstance(weather, Weather):
            table = weather.hourly
            self._planes = [weather.irradiance_kw_m2(p.resource.tilt_deg, p.resource.azimuth_deg) for p in self._solar]
            self._planes += [weather.irradiance_kw_m2()] if with_sun else []
            self._air: Floats = table["temp_air"].to_numpy()
            self._speed: Floats = table["wind_speed"].to_numpy()
            stamps = table.index.to_numpy()
            month = stamps.astype("datetime64[M]").astype(np.int64) % 12 + 1
            self._season = season_of(month, weather.southern)
            self._hour = stamps.astype("datetime64[h]").astype(np.int64) % 24
        elif self._solar and study.states.solar_fit == "two-beta":
            raise problem(
                study,
                "states.solar_fit",
                '"two-beta" needs the hours, but the file holds statistics. Use "beta".',
            )
        elif any(plant.resource.tilt_deg for plant in self._solar):
            raise problem(
                study,
                "resource.tilt_deg",
                "statistics cannot be tilted. Give them for the plane of the array.",
            )

    def in_order(self) -> tuple[Floats, Floats]:
        """Return the output of each resource, and the sun on existing PV, for 8,760 hours."""
        weather = self._weather
        if not isinstance(weather, Weather):
            raise problem(
                self._study,
                "states.method",
                '"hourly" needs weather in time order, but the file holds statistics. Use "segments", or a '
                "file of hours.",
            )
        output = np.zeros((8760, len(self._study.resource)))
        planes = [weather.year(plane) for plane in self._planes]
        if self._solar:
            known = np.isfinite(self._air)
            air = weather.year(np.where(known, self._air, self._air[known].mean() if known.any() else self._air_c))
            for plant, plane in zip(self._solar, planes, strict=False):
                output[:, plant.number] = self._pv(plant, plane, air)
        for plant, gain in zip(self._wind, self._gains, strict=True):
            output[:, plant.number] = self._turbine(plant, weather.year(self._speed) * gain)
        return output, planes[-1] if self._with_sun else np.full(8760, np.nan)

    def spread(self, segment: Segment) -> Spread:
        """Return a segment's states. Sun and wind are taken as independent."""
        sun = self._sun(segment) if self._solar or self._with_sun else self._nothing()
        wind = self._wind_spread(segment) if self._wind else self._nothing()
        by_wind, same = np.unique(wind.output, axis=0, return_inverse=True)
        chance = np.bincount(same.ravel(), wind.probability)
        return Spread(
            np.outer(sun.probability, chance).ravel(),
            (sun.output[:, None] + by_wind).reshape(len(sun.output) * len(by_wind), by_wind.shape[1]),
            np.repeat(sun.sun_kw_m2, len(chance)),
        )

    def _nothing(self) -> Spread:
        return Spread(np.ones(1), np.zeros((1, len(self._study.resource))), np.full(1, np.nan))

    def _sun(self, segment: Segment) -> Spread:
        settings, weather = self._study.states, self._weather
        if isinstance(weather, Weather):
            return self._sun_from_hours(segment)
        bins = fits.beta_bins(
            *_pooled(weather.ghi_mean, np.nan_to_num(weather.ghi_std), segment),
            count=settings.solar_bins,
            top=max(1.0, float(weather.ghi_mean.max()) / 0.9 if weather.ghi_mean.max() > 0.95 else 1.0),
            printed=settings.solar_fit == "beta-printed",
            midpoint=settings.bin_value == "midpoint",
        )
        sun, air = (values[segment or ...].ravel() for values in (weather.ghi_mean, weather.temp_air))
        return self._under(bins.probability, [bins.value] * (len(self._solar) + 1), self._sunlit_air_c(sun, air))

    def _sun_from_hours(self, segment: Segment) -> Spread:
        settings = self._study.states
        fit, count, midpoint = settings.solar_fit, settings.solar_bins, settings.bin_value == "midpoint"
        rows = self._rows(segment, self._planes[0], "irradiance")
        planes, air = [np.nan_to_num(plane[rows]) for plane in self._planes], self._air[rows]
        # One fit serves all the arrays, as they share the sky.
        sky = np.mean(planes[: len(self._solar) or 1], axis=0)
        air_c = self._sunlit_air_c(sky, air)
        if fit == "beta-printed":
            bins = fits.irradiance_bins(sky, fit=fit, count=count, midpoint=midpoint)
            return self._under(bins.probability, [bins.value * p.sum() / (sky.sum() or 1) for p in planes], air_c)
        hours = self._under(np.full(len(sky), 1 / len(sky)), planes, np.where(np.isfinite(air), air, air_c))
        peaks = _peak_hours(hours) & (count > 1)
        # Over a whole year, equally bright hours favour one array in the morning and another in the afternoon.
        gains = [plane - sky for plane in planes[: len(self._solar) or 1]]
        favoured = (max(gains, key=lambda gain: float(gain @ gain)) > 1e-9) & (segment is None)
        parts = []
        for group in (~peaks & ~favoured, ~peaks & favoured):
            if group.any():
                bins = fits.irradiance_bins(sky[group], fit=fit, count=count - int(peaks.any()), midpoint=midpoint)
                on_planes = [fits.alongside(bins, sky[group], plane[group]) for plane in planes]
                parts.append(self._under(bins.probability * group.mean(), on_planes, air_c))
        return _with_peaks(parts, hours, peaks)

    def _sunlit_air_c(self, sun: Floats, air: Floats) -> float:
        """The air matters while the sun shines, so its temperature is weighted by the sun."""
        known = np.isfinite(air)
        return float(np.average(air[known], weights=sun[known] + 1e-9)) if known.any() else self._air_c

    def _under(self, probability: Floats, planes: Sequence[Floats], air_c: Floats | float) -> Spread:
        """Return the states that have this irradiance on each array and, last, on existing PV."""
        output = np.zeros((len(probability), len(self._study.resource)))
        for plant, plane in zip(self._solar, planes, strict=False):
            output[:, plant.number] = self._pv(plant, plane, air_c)
        return Spread(probability, output, planes[-1] if self._with_sun else np.full(len(probability), np.nan))

    def _wind_spread(self, segment: Segment) -> Spread:
        settings, weather = self._study.states, self._weather
        fit, step, midpoint = settings.wind_fit, settings.wind_step_m_s, settings.bin_value == "midpoint"
        if not isinstance(weather, Weather):
            mean, std = (value * self._gains[0] for value in _pooled(weather.wind_mean, weather.wind_std, segment))
            return self._blown(fits.weibull_bins(mean, std, step=step, rayleigh=fit == "rayleigh", midpoint=midpoint))
        speeds = self._speed[self._rows(segment, self._speed, "wind speed")] * self._gains[0]
        if fit == "rayleigh":
            return self._blown(fits.wind_bins(speeds, fit=fit, step=step, midpoint=midpoint))
        hours = self._blown(Bins(speeds, np.full(len(speeds), 1 / len(speeds))))
        peaks = _peak_hours(hours)
        speed, probability = fits.wind_bins(speeds[~peaks], fit=fit, step=step, midpoint=midpoint)
        return _with_peaks([self._blown(Bins(speed, probability * (1 - peaks.mean())))], hours, peaks)

    def _blown(self, at_first_hub: Bins) -> Spread:
        """Return the states that have these wind speeds at the first turbine's hub."""
        speed, probability = at_first_hub
        output = np.zeros((len(speed), len(self._study.resource)))
        for plant, gain in zip(self._wind, self._gains, strict=True):
            output[:, plant.number] = self._turbine(plant, speed * gain / self._gains[0])
        return Spread(probability, output, np.full(len(speed), np.nan))

    def _rows(self, segment: Segment, values: Floats, what: str) -> Bools:
        known = np.isfinite(values)
        if segment is None:
            return known
        season, hour = segment
        rows: Bools = known & (self._hour == hour) & ((self._season == season) | (len(values) == 24))
        if not rows.any():
            raise problem(
                self._study,
                "weather.file",
                f"the file has no {what} for {SEASONS[season]} at {hour:02d}:00. Give a whole year of weather.",
            )
        return rows

    def _shear_gain(self, plant: _Plant) -> float:
        assert isinstance(plant.equipment, Turbine)
        measured_m = self._weather.wind_height_m
        hub_m = plant.resource.hub_height_m or plant.equipment.hub_height_m or measured_m
        return float(hub_speed(np.ones(1), measured_m, hub_m, plant.resource.shear)[0])

    def _pv(self, plant: _Plant, irradiance: Floats, air_c: Floats | float) -> Floats:
        assert isinstance(plant.equipment, Module)
        try:
            return pv_output(irradiance, air_c, plant.equipment, plant.resource.pv_model)
        except InputError as error:
            raise problem(self._study, f"resource[{plant.number + 1}].module", error) from None

    def _turbine(self, plant: _Plant, speed: Floats) -> Floats:
        assert isinstance(plant.equipment, Turbine)
        return wind_output(speed, plant.equipment)

    def capacity_factors(self) -> Floats:
        """Return each resource's mean output over the states that the study's method makes."""
        if self._study.states.method == "hourly":
            mean: Floats = self.in_order()[0].mean(axis=0)
            return mean
        return sum((share * s.probability @ s.output for share, s in self._year()), np.zeros(1))

    def mean_sun_kw_m2(self) -> float:
        """Return the mean horizontal irradiance of the fitted states."""
        return float(sum(share * s.probability @ s.sun_kw_m2 for share, s in self._year()))

    def _year(self) -> list[tuple[float, Spread]]:
        if self._study.states.method == "annual":
            return [(1.0, self.spread(None))]
        shares = np.bincount(calendar_seasons(self.southern)) / HOURS_PER_YEAR / 24
        return [(shares[season], self.spread((season, hour))) for season in range(4) for hour in range(24)]


def _peak_hours(hours: Spread) -> Bools:
    """Mark the hour of each resource's highest output, of their highest total, and of the most sun on existing PV.

    A limit binds at the highest output, which no bin's mean reaches. So these hours are states of their own.
    """
    columns = np.column_stack([hours.output, hours.output.sum(axis=1), np.nan_to_num(hours.sun_kw_m2)])
    peaks = np.zeros(len(columns), dtype=np.bool_)
    peaks[columns.argmax(axis=0)[np.ptp(columns, axis=0) > 0]] = True
    # With very few hours, one must be left to fit. A fit of one hour is that hour.
    peaks[0] &= not peaks.all()
    return peaks


def _with_peaks(fitted: Sequence[Spread], hours: Spread, peaks: Bools) -> Spread:
    """Join the peak hours to the states that were fitted to the other hours."""
    at_peaks = Spread(*(column[peaks] for column in hours))
    joined = Spread(*map(np.concatenate, zip(*fitted, at_peaks, strict=True)))
    # A bin has the segment's mean air, which may be cooler than that of its brightest hours.
    return joined._replace(output=np.minimum(joined.output, hours.output.max(axis=0)))


def _pooled(mean: Floats, std: Floats, segment: Segment) -> tuple[float, float]:
    if segment is not None:
        return float(mean[segment]), float(std[segment])
    return float(mean.mean()), float(np.sqrt((std**2).mean() + mean.var()))


def match_site(study: Study, weather: Weather | WeatherStatistics) -> dict[int, list[tuple[Module | Turbine, float]]]:
    """Rank each weather-driven resource's equipment by capacity factor, the best first."""
    ranked = {}
    for number, resource in enumerate(study.resource):
        if resource.kind in ("pv", "wind") and resource.profile is None:
            scored = [
                (item, float(Climate(study, weather, {number: item}, False).capacity_factors()[number]))
                for item in equipment_options(study, number)
            ]
            ranked[number] = sorted(scored, key=lambda pair: -pair[1])
    return ranked
