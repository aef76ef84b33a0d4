"""The files and curves behind a study's states, read once."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dgsim.arrays import Floats
from dgsim.errors import InputError, suggest
from dgsim.inputs.series.profile import Profile, Series, by_hour, open_profile
from dgsim.inputs.series.reading import Reading
from dgsim.inputs.series.values import Keys, What
from dgsim.inputs.study.sections import LOAD_CLASSES, LOAD_PROFILES, EconomicsSection, Module, Turbine
from dgsim.inputs.study.study import Study, problem
from dgsim.inputs.study.weather import WeatherSection
from dgsim.inputs.tables.profiles import read_classes
from dgsim.inputs.text import read_bytes
from dgsim.inputs.units import DOUBTFUL_PRICE, PER_KWH, price_unit_in_header
from dgsim.inputs.weather.reader import read_weather
from dgsim.inputs.zones import fixed, parse_zone
from dgsim.resources.load import class_curve, rts_seasonal, rts_year
from dgsim.states.climate import calendar_seasons, match_site
from dgsim.states.table import HOURS_PER_YEAR

if TYPE_CHECKING:
    from dgsim.inputs.weather.reader import Weather, WeatherStatistics

__all__ = ["Reading", "Sources", "file_hash", "read_sources"]

T = TypeVar("T")

_HALF_YEAR = 26 * 7 * 24


@dataclass(frozen=True)
class Sources:
    """Curves have 24 values, for a day that repeats, or 8,760."""

    load: Floats
    classes: dict[str, str]  # by bus
    outputs: dict[int, Floats]  # by resource number, for those with a profile
    price: Floats | None
    weather: Weather | WeatherStatistics | None
    equipment: dict[int, list[tuple[Module | Turbine, float]]]  # with capacity factors, the chosen one first
    hashes: dict[str, str]
    warnings: tuple[str, ...] = ()  # about all the files, the weather's included
    readings: tuple[Reading, ...] = ()  # one for each series that was read
    load_profile: Profile | None = None  # the table behind `load`, if it has one
    export_price: Floats | None = None  # if it is not `price`

    @property
    def southern(self) -> bool:
        """Whether summer comes in January."""
        return self.weather is not None and self.weather.southern

    def for_model(self, load_kw: float) -> Sources:
        """Return the sources once the model's load is known, against which a load in kW or MW may be measured."""
        # Beside load classes, the profile is that of some of the loads only.
        if self.load_profile is None or self.classes:
            return self
        scaled, measured = self.load_profile, self.load_profile.for_model(load_kw)
        said = dict(zip(scaled.warnings, measured.warnings, strict=True))
        warnings = tuple(said.get(warning, warning) for warning in self.warnings)
        return replace(self, load=measured.values, warnings=warnings, load_profile=measured)


def file_hash(path: Path) -> str:
    return hashlib.sha256(read_bytes(path)).hexdigest()


def read_sources(study: Study) -> Sources:
    """Read every table of a study, and report all the problems together."""
    problems: list[str] = []
    hashes: dict[str, str] = {}

    def read(key: str, file: str, reader: Callable[[Path], T]) -> T | None:
        try:
            if file not in hashes:
                hashes[file] = file_hash(Path(file))
            return reader(Path(file))
        except InputError as error:
            named = suggest(Path(file).name, LOAD_PROFILES) if key == "load.profile" and file not in hashes else ""
            problems.append(f"{problem(study, key, error)}{named}")
            return None

    zone = parse_zone(study.feeder.site_timezone or "")
    site_offset = None if zone is None else zone.standard_h()
    weather = None
    if (section := study.weather) is not None:
        if section.utc_offset is None:
            section = section.model_copy(update={"utc_offset": site_offset})
        elif site_offset not in (None, section.utc_offset):
            conflict = (
                f"it is {fixed(site_offset or 0).name}, but weather.utc_offset is {section.utc_offset:g}. Remove one."
            )
            problems.append(str(problem(study, "feeder.site_timezone", conflict)))
        weather = read("weather.file", section.file, lambda _: _weather(section, hashes[section.file]))
    classes = read("load.classes", study.load.classes, read_classes) if study.load.classes else None
    opened = [
        (file, series)
        for file, what, keys in _tables(study)
        if (series := read(keys.name, file, partial(open_profile, what=what, keys=keys)))
    ]
    warnings = list(weather.warnings if weather else ())
    if site_offset is None:
        site_offset = weather.utc_offset if weather else None
    if site_offset is None:
        site_offset = _site_by_tables(study, [series for _, series in opened], warnings)
    resources = {f"resource[{number}].profile": resource for number, resource in enumerate(study.resource, start=1)}

    def finished(series: Series, _: Path) -> Profile:
        plant = resources.get(series.keys.name)
        return (
            by_hour(series, site_offset, plant.profile_kw, plant.kind == "pv")
            if plant
            else by_hour(series, site_offset)
        )

    profiles = {
        series.keys.name: profile
        for file, series in opened
        if (profile := read(series.keys.name, file, partial(finished, series)))
    }
    if problems:
        raise InputError("\n".join(problems))
    warnings += [warning for profile in profiles.values() for warning in profile.warnings]
    load = profiles.get("load.profile")
    prices, export_prices = (
        table.values if (table := profiles.get(f"economics.{key}")) else _flat_price(study.economics, key, warnings)
        for key in ("price", "export_price")
    )
    return Sources(
        load=load.values if load else _bundled_load(study.load.profile, weather is not None and weather.southern),
        classes=classes or {},
        outputs={number: profiles[key].values for number, key in enumerate(resources) if key in profiles},
        price=prices,
        weather=weather,
        equipment=match_site(study, weather) if weather is not None else {},
        hashes=hashes,
        warnings=tuple(dict.fromkeys(warnings)),
        readings=(*(profile.reading for profile in profiles.values()), *(weather.readings if weather else ())),
        load_profile=load,
        export_price=export_prices,
    )


def _tables(study: Study) -> Iterator[tuple[str, What, Keys]]:
    """Yield each profile's file, with what the study says about it."""
    load, money = study.load, study.economics
    if load.profile not in LOAD_PROFILES:
        yield load.profile, "load", Keys("load.profile", load.column, load.unit, load.timezone)
    for number, plant in enumerate(study.resource, start=1):
        if plant.profile:
            yield plant.profile, "output", Keys(f"resource[{number}].profile", plant.column, plant.unit, plant.timezone)
    for key in ("price", "export_price"):
        if money and isinstance(file := getattr(money, key), str):
            column = getattr(money, f"{key}_column")
            yield file, "price", Keys(f"economics.{key}", column, money.price_unit, money.price_timezone)


def _site_by_tables(study: Study, tables: list[Series], warnings: list[str]) -> float | None:
    """Return the site's offset from UTC as the first table on a local clock shows it."""
    in_utc = [series for series in tables if series.needs_site]
    remedy = "Set feeder.site_timezone if the site keeps another time."
    for series in tables:
        if (offset := series.clock.site_offset) is not None:
            if in_utc or any(other.clock.site_offset not in (None, offset) for other in tables):
                warnings.append(
                    f"The site's time was taken from {series.table.path.name}, as {fixed(offset).name}. {remedy}"
                )
            return offset
    # A study that is told to be wholly in UTC needs no other clock, since its hours line up.
    local = study.weather is not None or study.load.profile in set(LOAD_PROFILES) - {"peak"} or study.load.classes
    if in_utc and not local and all(series.needs_site and series.keys.timezone for series in tables):
        warnings.append(f"Every table is in UTC, so the hours of the results are too. {remedy}")
        return 0.0
    return None


def _flat_price(section: EconomicsSection | None, key: str, warnings: list[str]) -> Floats | None:
    if section is None or not isinstance(price := getattr(section, key), int | float):
        return None
    if section.price_unit is None and abs(price) > DOUBTFUL_PRICE:
        warnings.append(
            f"economics.{key} = {price:g} was taken as per kWh, which is far too high in most currencies. Set "
            'economics.price_unit to "per MWh" or "cents per kWh" if that is meant, or to "per kWh" if it is right.'
        )
    unit = price_unit_in_header(section.price_unit or "") or PER_KWH
    return np.full(24, price / (1 / unit.scale))


@lru_cache(maxsize=2)
def _weather(section: WeatherSection, content_hash: str) -> Weather | WeatherStatistics:
    """A series of studies reads the same file again and again; the hash tells if it has changed."""
    return read_weather(section)


def _bundled_load(profile: str, southern: bool) -> Floats:
    if profile == "rts":
        # The RTS year starts in northern winter.
        year = np.roll(rts_year(), _HALF_YEAR * southern)
        return np.concatenate([year, year[-24:]])
    if profile == "rts-seasonal":
        return rts_seasonal()[calendar_seasons(southern), np.arange(HOURS_PER_YEAR) % 24]
    return class_curve(profile) if profile in LOAD_CLASSES else np.ones(24)
