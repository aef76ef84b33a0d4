"""What was read from a time series, in words that let its owner spot a misreading."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from dgsim.arrays import Floats


def figure(value: float) -> str:
    """Return the number to four digits or so, with no exponent."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 4):.4g}"


def _what(key: str) -> str:
    """Turn the key that names a file into what the file holds."""
    if key.startswith("resource["):
        return f"The output of resource {key.partition('[')[2].partition(']')[0]}"
    return f"The {key.removeprefix('economics.').partition('.')[0].replace('_', ' ')}"


@dataclass(frozen=True)
class Reading:
    """One series as it was read. `mean` and `peak` are of its hourly values, in `unit`."""

    key: str  # the study's key that names the file, such as "load.profile"
    file: str  # the file's name, without its folder
    column: str
    unit: str
    clock: str  # such as "UTC, moved to UTC-7"
    mean: float
    peak: float
    peak_hour: str  # in the site's standard time, such as "18:00 on 14 July"
    text: str  # one sentence that holds all of this

    @classmethod
    def of(cls, key: str, path: Path, column: str, unit: str, clock: str, values: Floats, peak_hour: str) -> Self:
        """Describe hourly values, of which some may be NaN."""
        mean, peak = float(np.nanmean(values)), float(np.nanmax(values))
        text = (
            f'{_what(key)} was read from the column "{column}" of {path.name} (clock: {clock}); its mean is '
            f"{figure(mean)} {unit}, and its peak {figure(peak)} {unit} at {peak_hour}."
        )
        return cls(key, path.name, column, unit, clock, mean, peak, peak_hour, text)
