"""The files and curves behind a study's states, read once."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dgsim.arrays import Floats
from dgsim.errors import InputError, suggest
from dgsim.inputs.study.sections import LOAD_CLASSES, LOAD_PROFILES, Module, Turbine, WeatherSection
from dgsim.inputs.study.study import Study, problem
from dgsim.inputs.tables.profiles import read_classes, read_profile
from dgsim.inputs.tables.reading import Reading
from dgsim.inputs.text import read_bytes
from dgsim.inputs.weather.reader import read_weather
from dgsim.resources.load import class_curve, rts_seasonal, rts_year
from dgsim.states.climate import calendar_seasons, match_site
from dgsim.states.table import HOURS_PER_YEAR

if TYPE_CHECKING:
    from dgsim.inputs.weather.reader import Weather, WeatherStatistics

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

    @property
    def southern(self) -> bool:
        """Whether summer comes in January."""
        return self.weather is not None and self.weather.southern


def file_hash(path: Path) -> str:
    return hashlib.sha256(read_bytes(path)).hexdigest()


def read_sources(study: Study) -> Sources:
    """Read every table of a study, and report all the problems together."""
    problems: list[str] = []
    hashes: dict[str, str] = {}

    def read(key: str, file: str, reader: Callable[[Path], T]) -> T | None:
        try:
            hashes[file] = file_hash(Path(file))
            return reader(Path(file))
        except InputError as error:
            named = suggest(Path(file).name, LOAD_PROFILES) if key == "load.profile" and file not in hashes else ""
            problems.append(f"{problem(study, key, error)}{named}")
            return None

    section = study.weather
    weather = read("weather.file", section.file, lambda _: _weather(section, hashes[section.file])) if section else None
    profile = study.load.profile
    if profile in LOAD_PROFILES:
        load: Floats | None = _bundled_load(profile, weather is not None and weather.southern)
    else:
        load = read("load.profile", profile, lambda path: read_profile(path, "load"))
    classes = read("load.classes", study.load.classes, read_classes) if study.load.classes else None
    outputs = {}
    for number, resource in enumerate(study.resource):
        key = f"resource[{number + 1}].profile"
        if resource.profile and (curve := read(key, resource.profile, lambda p: read_profile(p, "output"))) is not None:
            outputs[number] = curve
    given = study.economics.price if study.economics else None
    if isinstance(given, str):
        price = read("economics.price", given, lambda path: read_profile(path, "price"))
    else:
        price = None if given is None else np.full(24, given)
    if problems or load is None:
        raise InputError("\n".join(problems))
    equipment = match_site(study, weather) if weather is not None else {}
    return Sources(load, classes or {}, outputs, price, weather, equipment, hashes, weather.warnings if weather else ())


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
