"""What every section of a study shares: its base class, and the kinds of value that a key takes."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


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


Number = Annotated[float, BeforeValidator(_plain_number)]
Whole = Annotated[int, BeforeValidator(_plain_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Rate = Annotated[Number, Field(gt=-1, lt=1)]
PathText = Annotated[str, BeforeValidator(_path_text), Field(min_length=1)]
Names = Annotated[tuple[str, ...], BeforeValidator(as_tuple)]


class Section(BaseModel):
    """A table of the study file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
