"""What was read from a time series, in words that let its owner spot a misreading."""

from __future__ import annotations

from dataclasses import dataclass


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
