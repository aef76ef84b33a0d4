"""The sections about a request to connect: [connect] and [[upgrade]]."""

from __future__ import annotations

import re
from typing import Annotated

from pydantic import BeforeValidator, Field, field_validator

from dgsim.inputs.study.values import Names, NonNegative, Number, PathText, Positive, Section, Whole, as_tuple

# An upgrade's name stands in the same column as these.
REMEDIES = ("smaller", "power_factor", "volt-var", "volt-var-watt", "export_schedule", "storage")

Share = Annotated[Number, Field(gt=0, le=1)]
Hour = Annotated[Whole, Field(ge=0, le=24)]


class ConnectSection(Section):
    """The thresholds of the [screens](connect.md#the-screens). Rules differ by state and utility: check each."""

    max_voltage_change_pu: Share | None = Field(
        default=None,
        description="The largest change of voltage at 1 kV and above when the plan trips, in pu. Without it, it is "
        "`hosting.max_voltage_change_pu`, or else 0.03.",
    )
    lv_max_voltage_change_pu: Share = Field(default=0.05, description="The same under 1 kV.")
    max_peak_load_share: Annotated[Number, Field(gt=0, le=10)] = Field(
        default=0.15, description="The most generation on a line section, as a share of its peak load."
    )
    max_minimum_load_share: Annotated[Number, Field(gt=0, le=10)] = Field(
        default=1.0,
        description="The most generation behind each recloser or breaker, as a share of the least load behind it.",
    )
    daytime_hours: tuple[Hour, Hour] = Field(
        default=(10, 16),
        description="From and to which hour PV is held to the least load. For trackers, use `[8, 18]`.",
    )
    max_fault_share: Share = Field(
        default=0.1, description="The most of the fault current at the nearest primary bus that generation may give."
    )
    interrupting_ratings: PathText | None = Field(
        default=None,
        description="The path of a [table](files.md#interrupting-ratings) of each breaker, recloser and fuse, with the "
        "current that it can interrupt.",
    )
    max_interrupting_share: Share = Field(default=0.875, description="The most of that rating that a fault may take.")
    output_swing: Share = Field(
        default=0.75, description="The sudden fall of output that the regulators are tested with, as a share of rated."
    )
    max_band_share: Positive = Field(
        default=0.5, description="The most that this may move a regulator's voltage, as a share of its band."
    )
    max_tap_increase: NonNegative = Field(
        default=0.25, description="The most that the plan may add to the year's tap steps, as a share."
    )
    power_factors: Annotated[tuple[Number, ...], BeforeValidator(as_tuple), Field(min_length=1)] = Field(
        default=(-0.95, -0.9), description="The absorbing power factors that are tried as a remedy, in this order."
    )

    @field_validator("daytime_hours")
    @classmethod
    def _in_order(cls, hours: tuple[int, int]) -> tuple[int, int]:
        if hours[0] >= hours[1]:
            raise ValueError("the first hour must come before the second, as in [10, 16]")
        return hours

    @field_validator("power_factors")
    @classmethod
    def _absorbing(cls, factors: tuple[float, ...]) -> tuple[float, ...]:
        if not all(-1 < factor <= -0.1 for factor in factors):
            raise ValueError("an absorbing power factor is negative, as in -0.95")
        return factors


class Upgrade(Section):
    """A change to the feeder that can be built [with a plan](connect.md#upgrades). The base case never has it."""

    name: str = Field(description="Its name in the results and for `--upgrade`: letters, digits, spaces, `_` and `-`.")
    commands: Annotated[Names, Field(min_length=1)] = Field(
        description='The OpenDSS commands that make it, such as `["Edit Line.l3 linecode=big"]`.'
    )
    cost: NonNegative = Field(default=0.0, description="The investment in it.")

    @field_validator("name")
    @classmethod
    def _plain_name(cls, name: str) -> str:
        if not re.fullmatch(r"\w[\w -]{0,59}", name) or name != name.strip():
            raise ValueError("use up to 60 letters, digits, spaces, _ and -, starting with a letter or digit")
        if name.lower() in REMEDIES:
            raise ValueError(f'"{name}" is one of the built-in remedies. Choose another name')
        return name
