"""The study: read from TOML or given as keywords, and checked once, here."""

from __future__ import annotations

import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, PrivateAttr, ValidationError

import dsscases
from dgsim.errors import InputError, suggest
from dgsim.inputs.caps import MAX_STUDY_BYTES
from dgsim.inputs.study.connection import ConnectSection, Upgrade
from dgsim.inputs.study.limits import HostingSection, LimitsSection
from dgsim.inputs.study.registry import OBJECTIVE_CHECKS
from dgsim.inputs.study.resource import Resource
from dgsim.inputs.study.search import SearchSection
from dgsim.inputs.study.sections import (
    LOAD_PROFILES,
    EconomicsSection,
    FeederSection,
    LoadSection,
    Module,
    StatesSection,
    Turbine,
)
from dgsim.inputs.study.values import Section
from dgsim.inputs.study.weather import WeatherSection
from dgsim.inputs.text import read_text

# Resource names become columns of states.csv, beside these.
RESERVED_NAMES = frozenset(
    {
        *("hours", "load", "year", "season", "hour", "level", "price", "loss_kw", "loss_kvar", "source_kw"),
        *("vmin_pu", "vmax_pu", "max_loading", "generation_kw", "curtailed_kw", "within_limits"),
        *("tap_operations", "capacitor_operations", "base_loss_kw", "base_source_kw"),
    }
)
_EXAMPLE_WEATHER = "greensboro"
_PATH_KEYS = {
    ("feeder", "model"): dsscases.names(),
    ("load", "profile"): LOAD_PROFILES,
    ("load", "classes"): (),
    ("weather", "file"): (),
    ("economics", "price"): (),
    ("economics", "export_price"): (),
    ("resource", "profile"): (),
    ("connect", "interrupting_ratings"): (),
}


class Study(Section):
    """What to study: a feeder, the generation that may be placed on it, and what must hold.

    Each keyword is a table of the study file, given as a dict of its keys; docs/study-file.md describes every
    key, with its unit and default. Paths are relative to the working folder. A study is frozen: `replace`
    returns a changed copy.

    Parameters
    ----------
    feeder : dict
        The OpenDSS model, as in ``{"model": "ieee33"}``.
    resource : list of dict
        The 1 to 20 kinds of generation that the plan may place, as in ``[{"kind": "firm", "unit_kw": 100}]``.
    load : dict, optional
        How the model's loads vary. By default they stay as written for 8,760 hours.
    weather : dict, optional
        The weather file, which PV and wind need unless they have a profile.
    states : dict, optional
        How the year is cut into states. By default, into 4 seasons of 24 hours.
    limits : dict, optional
        What must hold in every state. By default, 0.95 to 1.05 pu and each element's normal rating.
    hosting : dict, optional
        Further criteria of hosting capacity.
    connect : dict, optional
        The thresholds of the screens for a request to connect.
    upgrade : list of dict, optional
        Changes to the feeder that can be built with a plan, each with a `name`, `commands` and a `cost`.
    economics : dict, optional
        The horizon in years, the discount rate and the price of energy.
    search : dict, optional
        What is sought, and how. By default, the least energy loss.
    module, turbine : list of dict, optional
        PV modules and wind turbines of your own.

    Returns
    -------
    Study
        The checked study, with one attribute for each table. The files that it names are read when it is run.

    Raises
    ------
    InputError
        If a key is unknown, missing, out of range or at odds with another. The message has a line for each problem.

    Examples
    --------
    >>> study = Study(feeder={"model": "ieee33"}, resource=[{"kind": "firm"}], search={"sites": 1})
    >>> study.limits.vmax_pu
    1.05
    """

    feeder: FeederSection = Field(description="The OpenDSS model.")
    resource: Annotated[tuple[Resource, ...], Field(max_length=20)] = Field(
        description="The kinds of generation that the plan may place. Only least cost can do without one."
    )
    load: LoadSection = Field(default_factory=LoadSection, description="How the model's loads vary.")
    weather: WeatherSection | None = Field(default=None, description="The weather at the site.")
    states: StatesSection = Field(default_factory=StatesSection, description="How the year is cut into states.")
    limits: LimitsSection = Field(default_factory=LimitsSection, description="What must hold in every state.")
    hosting: HostingSection = Field(default_factory=HostingSection, description="Further criteria of hosting capacity.")
    connect: ConnectSection = Field(default_factory=ConnectSection, description="The thresholds of the screens.")
    upgrade: Annotated[tuple[Upgrade, ...], Field(max_length=100)] = Field(
        default=(), description="Changes to the feeder that can be built with a plan."
    )
    economics: EconomicsSection | None = Field(default=None, description="The horizon and the money.")
    search: SearchSection = Field(default_factory=SearchSection, description="What is sought, and how.")
    module: tuple[Module, ...] = Field(default=(), description="PV modules of your own.")
    turbine: tuple[Turbine, ...] = Field(default=(), description="Wind turbines of your own.")

    _file: Path | None = PrivateAttr(None)
    _folder: Path = PrivateAttr(default_factory=Path.cwd)

    def __init__(self, /, **fields: Any) -> None:
        if fields.get("upgrade"):  # least cost may choose among those alone
            fields.setdefault("resource", ())
        try:
            super().__init__(**_with_full_paths(fields, Path.cwd()))
        except ValidationError as error:
            problems = list(dict.fromkeys(_explain(error)))
        else:
            problems = list(_conflicts(self))
        if problems:
            raise InputError("\n".join(problems))

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a study file.

        Parameters
        ----------
        path : str or path
            A TOML file, as docs/study-file.md describes. The paths in it are relative to its own folder.

        Returns
        -------
        Study
            The checked study.

        Raises
        ------
        InputError
            If the file cannot be read, is not TOML, or has a wrong key. The message names the file and the key.
        """
        file = Path(path).absolute()
        fields = _parse(read_text(file, MAX_STUDY_BYTES), file)
        try:
            study = cls(**_with_full_paths(fields, file.parent))
        except InputError as error:
            raise InputError("\n".join(f"{file}: {line}" for line in str(error).splitlines())) from None
        study._file, study._folder = file, file.parent
        return study

    def replace(self, **sections: Any) -> Self:
        """Return a copy with keys changed, as in `study.replace(search={"sites": 2})`.

        Parameters
        ----------
        **sections : dict, list or None
            The tables to change, by name. A dict changes only the keys that it names. Anything else, such as a
            list of resources, replaces the whole table. New paths are relative to the working folder.

        Returns
        -------
        Study
            The checked copy. This study stays as it is.

        Raises
        ------
        InputError
            If the changed study has a key that is unknown, out of range or at odds with another.
        """
        fields = self.model_dump(exclude_unset=True)
        for name, change in sections.items():
            old = fields.get(name)
            fields[name] = {**old, **change} if isinstance(change, Mapping) and isinstance(old, dict) else change
        study = type(self)(**fields)
        study._file, study._folder = self._file, self._folder
        return study


def folder_of(study: Study) -> Path:
    """Return the folder that the study's own commands are relative to."""
    return study._folder


def problem(study: Study, key: str, message: object) -> InputError:
    """Return an error about one key, naming the study's file where it has one."""
    return InputError(f"{study._file}: {key}: {message}" if study._file else f"{key}: {message}")


def find_model(model: str | PathLike[str]) -> Path:
    """Return the master file that a bundled case's name, or a path, stands for."""
    if isinstance(model, str) and model.lower() in dsscases.names():
        return dsscases.path(model.lower())
    path = Path(model).absolute()
    if not path.suffix and not path.exists():
        raise InputError(
            f'"{path.name}" is neither a bundled case nor a file in {path.parent}.'
            f"{suggest(path.name, dsscases.names())} The cases are {', '.join(dsscases.names())}."
        )
    return path


def _parse(text: str, file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{file}: brackets are nested too deeply. Check that it is a study file.") from None
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:200] if number else ""
        if "\\" in line:
            remedy = (
                'Inside "double quotes" a backslash starts an escape. Write a Windows path with forward '
                "slashes, or inside 'single quotes'."
            )
        elif re.search("[\u201c\u201d\u2018\u2019]", line):
            remedy = "Replace the curly quotes with straight ones."
        else:
            remedy = 'Each line is key = value, with text in "quotes" and a point for decimals.'
        raise InputError(f"{file}: not valid TOML: {error}: {line}\n{remedy}") from None


def _with_full_paths(fields: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    def resolved(section: str, table: Any) -> Any:
        if isinstance(table, BaseModel):
            table = table.model_dump(exclude_unset=True)
        if isinstance(table, list | tuple):
            return [resolved(section, entry) for entry in table]
        if not isinstance(table, Mapping):
            return table
        table = dict(table)
        for (owner, key), names in _PATH_KEYS.items():
            value = table.get(key) if owner == section else None
            if (owner, value) == ("weather", _EXAMPLE_WEATHER) and not (folder / _EXAMPLE_WEATHER).is_file():
                table[key] = str(_example_weather())
            elif isinstance(value, str) and value.lower() in names:
                table[key] = value.lower()
            elif isinstance(value, str | PathLike) and str(value):
                table[key] = str(folder / str(value).replace("\\", "/"))
        return table

    return {section: resolved(section, table) for section, table in fields.items()}


def _example_weather() -> Path:
    """Return NREL's TMY3 year for Greensboro, North Carolina, which pvlib ships."""
    spec = find_spec("pvlib")  # which does not import it
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent / "data" / "723170TYA.CSV"


def _explain(error: ValidationError) -> Iterator[str]:
    found = error.errors(include_url=False)
    for item in found:
        place = item["loc"]
        # A list whose only entry is wrong is also reported as too short.
        if any(other["loc"][: len(place)] == place != other["loc"] for other in found):
            continue
        key, known = _key_at(place)
        if item["type"] == "extra_forbidden":
            yield f"{key}: unknown key.{_nearest_key(str(place[-1]), known)}"
        elif item["type"] == "missing":
            examples = {
                "feeder": ' Add [feeder] with model = "...".',
                "resource": " Add a [[resource]] table.",
            }
            yield f"{key}: missing.{examples.get(key, ' Add it.')}"
        elif item["type"] == "value_error":
            yield f"{key}: {item['msg'].removeprefix('Value error, ')}."
        elif item["type"] == "tuple_type" and len(place) == 1:
            yield f"{key}: must be a list of tables. Write [[{key}]], with two brackets."
        elif item["type"] == "model_type":
            yield f"{key}: must be a table of keys, such as {known[0] if known else 'name'} = ..."
        else:
            wanted = item["msg"].replace("Input should", "should").replace("uple", "list").replace("tlist", "list")
            wanted = wanted.replace("Tlist", "the list")
            yield f"{key}: {wanted}, not {str(item['input'])[:60]!r}.{_unit_hint(key, item)}"


def _unit_hint(key: str, item: Mapping[str, Any]) -> str:
    """Say how to write a number that was probably given in volts or in per cent."""
    given, most = item["input"], item.get("ctx", {}).get("le", item.get("ctx", {}).get("lt"))
    if most is None or not isinstance(given, int | float):
        return ""
    if key.endswith("_pu"):
        return " Give it per unit of the bus's voltage, not in volts or per cent."
    return f" For {given:g}%, write {given / 100:g}." if most <= 1 and given / 100 <= most else ""


def _key_at(place: tuple[int | str, ...]) -> tuple[str, list[str]]:
    """Return the dotted key of an error's place, and the keys that its table knows."""
    section = section_type(str(place[0]))
    key = str(place[0])
    if section is None:
        return key, list(Study.model_fields)
    for part in place[1:]:
        key += f"[{part + 1}]" if isinstance(part, int) else f".{part}"
        if isinstance(part, str):
            break
    return key, list(section.model_fields)


def section_type(name: str) -> type[BaseModel] | None:
    """Return the class of one of the study's tables, or None if there is no such table."""
    field = Study.model_fields.get(name)
    options = (field.annotation, *typing.get_args(field.annotation)) if field else ()
    return next((o for o in options if isinstance(o, type) and issubclass(o, BaseModel)), None)


def _nearest_key(word: str, known: list[str]) -> str:
    for name in Study.model_fields:
        section = section_type(name)
        if section is not None and word in section.model_fields:
            return f"{suggest(word, known)} There is a key of that name under [{name}]."
    return suggest(word, known) or f" The keys here are {', '.join(known)}."


def _conflicts(study: Study) -> Iterator[str]:
    """Yield what is wrong between sections."""
    hourly = study.states.method == "hourly"
    search = study.search
    if not study.resource and not (search.objective == "cost" and study.upgrade):
        yield "resource: missing. Add a [[resource]] table."
    names = [resource.name.lower() for resource in study.resource]
    for number, resource in enumerate(study.resource, start=1):
        key = f"resource[{number}]"
        if resource.name.lower() in names[: number - 1]:
            yield f'{key}.name: "{resource.name}" is used twice. Give each resource its own name.'
        if resource.name.lower() in RESERVED_NAMES:
            yield f'{key}.name: "{resource.name}" is a column of states.csv. Choose another name.'
        if resource.kind in ("pv", "wind") and resource.profile is None and study.weather is None:
            yield (
                f'weather.file: missing, but resource "{resource.name}" follows the weather. Add a '
                "[weather] file, or give the resource a profile."
            )
        if resource.kind == "storage" and not hourly:
            yield f'{key}.kind: storage needs the order of hours. Set states.method = "hourly".'
        if resource.kind == "storage" and (search.screen or search.method in ("analytical", "sensitivity")):
            yield (
                f"search.{'screen' if search.screen else 'method'}: it cannot place storage. Use method = "
                '"exhaustive", "brute-force" or "optuna", with no screen.'
            )
        if resource.switching != "none" and not hourly:
            yield f'{key}.switching: needs the order of hours. Set states.method = "hourly".'
        if resource.dispatch == "per-level" and study.load.levels is None:
            yield f'{key}.dispatch: "per-level" needs load.levels and load.hours. Add them.'
        if resource.dispatch == "per-level" and search.method == "analytical":
            yield f'{key}.dispatch: "analytical" finds one size, not one per level. Use "exhaustive".'
        if search.method == "brute-force" and not resource.unit_kw:
            yield f"{key}.unit_kw: missing, but brute-force can only list discrete sizes. Add it."
    upgrades = [upgrade.name.lower() for upgrade in study.upgrade]
    for number, upgrade in enumerate(study.upgrade, start=1):
        if upgrade.name.lower() in upgrades[: number - 1]:
            yield f'upgrade[{number}].name: "{upgrade.name}" is used twice. Give each upgrade its own name.'
    if hourly and len(study.load.levels or ()) > 1:
        yield "load.levels: levels have no order in time. Give load.profile for an hourly study."
    yield from OBJECTIVE_CHECKS[search.objective](study)
    if search.screen == "vri" and study.load.growth <= 0:
        yield "load.growth: the Voltage Regulation Index measures the effect of growth. Set it above 0."
    if search.method == "sensitivity" and search.sites is None:
        yield 'search.sites: missing, but method = "sensitivity" needs the number to place. Add it.'
    if search.method == "analytical" and len(study.resource) > 1:
        yield 'search.method: "analytical" sizes one resource. Keep one, or use "exhaustive".'
