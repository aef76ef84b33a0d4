"""What every section of a study shares: its base class, and the kinds of value that a key takes."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from dgsim.errors import suggest
from dgsim.inputs.units import parse_unit, price_unit_in_header
from dgsim.inputs.zones import iana_names, parse_zone


def _plain_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    if isinstance(value, int | float) and 1e15 < abs(value) < math.inf:
        raise ValueError("is too large to compute with. Keep it under 1e15")
    return value


def as_tuple(value: Any) -> Any:
    return (value,) if isinstance(value, str | int | float) else value


def _path_text(value: Any) -> Any:
    if isinstance(value, str) and re.search(r"[\x00-\x1f]", value):
        raise ValueError(
            "a backslash in this path was read as an escape such as \\t or \\n. Write the path with "
            "forward slashes, or inside 'single quotes'"
        )
    return str(value) if isinstance(value, Path) else value


def bus_text(value: Any) -> Any:
    if isinstance(value, float):
        raise ValueError(f'write the bus in quotes, as "{value}"')
    return str(value) if isinstance(value, int) else value


def _column(value: Any) -> Any:
    if not (isinstance(value, str) and value.strip()) and not (type(value) is int and value >= 1):
        raise ValueError("must be the column's header in quotes, or its position from 1")
    return value


def _time_zone(value: Any) -> str:
    text = f"UTC{value:+g}" if type(value) in (int, float) else str(value)
    if parse_zone(text) is None:
        cities = {name.rpartition("/")[2]: name for name in sorted(iana_names().values())}
        near = re.search('"(.*)"', suggest(text.rpartition("/")[2], cities))
        example = cities[near[1]] if near else "America/Denver"
        raise ValueError(
            f'"{text[:60]}" is not a time zone. Give a name such as "{example}", or an offset such as "UTC-7"'
        )
    return text


def _power_unit(text: str) -> str:
    if parse_unit(text) is None:
        raise ValueError(f'should be "pu", "%", "kW", "MW", "kWh", "MWh", "kVA", "MVA" or "A", not "{text[:60]}"')
    return text


def _price_unit(text: str) -> str:
    if price_unit_in_header(text) is None:
        raise ValueError(f'should be "per kWh", "per MWh" or "cents per kWh", not "{text[:60]}"')
    return text


Number = Annotated[float, BeforeValidator(_plain_number)]
Whole = Annotated[int, BeforeValidator(_plain_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Rate = Annotated[Number, Field(gt=-1, lt=1)]
PathText = Annotated[str, BeforeValidator(_path_text), Field(min_length=1)]
Names = Annotated[tuple[str, ...], BeforeValidator(as_tuple)]
Column = Annotated[str | int, BeforeValidator(_column)]
TimeZone = Annotated[str, BeforeValidator(_time_zone)]
PowerUnit = Annotated[str, AfterValidator(_power_unit)]
PriceUnit = Annotated[str, AfterValidator(_price_unit)]


class Section(BaseModel):
    """A table of the study file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
