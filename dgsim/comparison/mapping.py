"""The mapping file, which says how to read a table that dgsim does not recognise by itself."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from dgsim.comparison.voltage_headers import UNITS, Basis, Nodes, Unit, phase_nodes
from dgsim.errors import InputError, suggest
from dgsim.inputs.text import read_text

MappingLike = str | PathLike[str] | Mapping[str, Any] | None

_MAX_BYTES = 16 * 2**20
_SUFFIXES = ("", "_a", "_b", "_c", "_ab", "_bc", "_ca")
_COLUMNS = ("bus", "folder", "phase", *(k + s for k in ("magnitude", "angle") for s in _SUFFIXES))
_TEXTS = ("unit", "basis", "angle_unit", "folder", "strip_prefix", "strip_suffix")
_SECTIONS = ("columns", "buses", "phases")
_UNIT_WORDS: dict[str, Unit] = {unit.lower(): unit for unit in UNITS}
_UNIT_WORDS |= {"p.u.": "pu", "volts": "V", "%": "percent", "120": "120V"}
_BASES: dict[str, Basis] = {"ln": "ln", "ll": "ll", "line-to-neutral": "ln", "line-to-line": "ll"}


@dataclass(frozen=True)
class TableMapping:
    """What the user says of a table. Whatever is left out comes from the table itself."""

    unit: Unit | None = None
    basis: Basis | None = None
    radians: bool | None = None
    scale: float = 1.0
    folder: str = ""
    strip_prefix: str = ""
    strip_suffix: str = ""
    columns: dict[str, str | int] = field(default_factory=dict)  # a header, or a position from 1
    buses: dict[str, str] = field(default_factory=dict)  # lower case; "" leaves the bus out
    phases: dict[str, Nodes] = field(default_factory=dict)

    def bus(self, name: str, folder: str = "") -> str:
        """Return the model's name for one of the table's buses."""
        name = name.lower()
        for key in (f"{folder.lower()}/{name}", f"{folder.lower()}\\{name}", name):
            if key in self.buses:
                return self.buses[key]
        return name.removeprefix(self.strip_prefix.lower()).removesuffix(self.strip_suffix.lower()) or name


def read_mapping(source: MappingLike, given: Mapping[str, str | None]) -> TableMapping:
    """Read a mapping file, or its content as a dict. The options in `given` take the place of its keys."""
    origin = "mapping" if source is None or isinstance(source, Mapping) else str(source)
    data = dict(source or {}) if source is None or isinstance(source, Mapping) else _parse(Path(source))
    options = {key: value for key, value in given.items() if value is not None}
    data |= options
    problems: list[str] = []

    def choice(key: str, choices: Mapping[str, Any], shown: str) -> Any:
        word = str(data.get(key, "")).lower().replace(" ", "")
        if key in data and word not in choices:
            where = f"--{key}" if key in options else f"{origin}: {key}"
            problems.append(f'{where} is "{data[key]}". Give one of {shown}.')
        return choices.get(word)

    def section(name: str) -> dict[str, Any]:
        entries = data.get(name, {})
        if isinstance(entries, Mapping) and all(type(value) in (str, int) for value in entries.values()):
            return {str(key).strip().lower(): value for key, value in entries.items()}
        problems.append(f'{origin}: write [{name}] with lines such as "name" = "name", both sides quoted.')
        return {}

    known = (*_TEXTS, "scale", *_SECTIONS)
    columns, buses, phases = map(section, _SECTIONS)
    for keys, allowed, where in ((data, known, ""), (columns, _COLUMNS, " under [columns]")):
        problems += [
            f'{origin}: unknown key "{key}"{where}.'
            + (suggest(str(key), allowed) or f" The keys are {', '.join(allowed)}.")
            + (" Put it above the first [section]." if key in known else "")
            for key in keys
            if key not in allowed
        ]
    # TOML files a key under the section above it, where it would pass for the name of a bus.
    problems += [
        f'{origin}: "{key}" is under a [section]. Put it above the first one.'
        for key in (*buses, *phases)
        if key in (*_TEXTS, "scale")
    ]
    labels = {key: phase_nodes(str(value)) for key, value in phases.items()}
    problems += [
        f'{origin}: [phases] turns "{key}" into "{phases[key]}". Give A, B, C, AB, BC, CA or N.'
        for key, nodes in labels.items()
        if nodes is None
    ]
    scale = data.get("scale", 1.0)
    if type(scale) not in (int, float) or not 0 < scale < math.inf:
        problems.append(f"{origin}: scale is {scale!r}. Give a number above zero.")
    unit = choice("unit", _UNIT_WORDS, ", ".join(UNITS))
    basis = choice("basis", _BASES, "ln (line-to-neutral), ll (line-to-line)")
    radians = choice("angle_unit", {"deg": False, "rad": True}, "deg, rad")
    if problems:
        raise InputError("\n".join(problems))
    return TableMapping(
        unit,
        basis,
        radians,
        float(scale),
        str(data.get("folder", "")),
        str(data.get("strip_prefix", "")),
        str(data.get("strip_suffix", "")),
        columns,
        {key: str(value).strip().lower() for key, value in buses.items()},
        {key: nodes for key, nodes in labels.items() if nodes is not None},
    )


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, _MAX_BYTES)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'{path}: this is not a TOML mapping file ({error}). It has lines such as unit = "kV", and the '
            "sections [columns] and [buses]; see docs/compare.md."
        ) from None
