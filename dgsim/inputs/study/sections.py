"""The sections of a study, each a frozen value. Their docstrings and descriptions become docs/study-file.md."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dgsim.inputs.study.values import (
    Column,
    Names,
    NonNegative,
    Number,
    PathText,
    Positive,
    PowerUnit,
    PriceUnit,
    Rate,
    Section,
    TimeZone,
    Whole,
)

LOAD_CLASSES = ("residential", "commercial", "industrial")
LOAD_PROFILES = ("peak", "rts", "rts-seasonal", *LOAD_CLASSES, "model")

# These keys describe a profile of load and one of output alike.
ProfileColumn = Annotated[
    Column | None, Field(description="The column of `profile` to read: its header, or its position from 1.")
]
ProfileUnit = Annotated[
    PowerUnit | None,
    Field(
        description='The [unit](files.md#units) of that column, such as `"pu"`, `"%"`, `"kW"`, `"MW"`, `"kWh"` '
        'or `"A"`.'
    ),
]
ProfileTimeZone = Annotated[
    TimeZone | None,
    Field(
        description='The [clock](files.md#clocks) of `profile`, as a name such as `"America/Denver"`, or an '
        'offset such as `"UTC"` or `"UTC-7"`.'
    ),
]


def refuse_without_table(section: Section, has_table: bool, file_key: str, *keys: str) -> None:
    for key in keys:
        if not has_table and getattr(section, key) is not None:
            raise ValueError(f"{key} describes a table, but {file_key} names none. Name one, or remove {key}")


class FeederSection(Section):
    """The OpenDSS model."""

    model: PathText = Field(
        description="The path of a [master file](models.md), or the name of a [bundled case](cases.md)."
    )
    commands: Names = Field(default=(), description="OpenDSS commands to run after the model has loaded.")
    site_timezone: TimeZone | None = Field(
        default=None,
        description='The time zone of the site, such as `"America/Denver"` or `"UTC-7"`. Every series is moved to its '
        "standard time. Without it, [the files decide](files.md#clocks).",
    )


class LoadSection(Section):
    """How the model's loads vary. These keys multiply the loads, on top of any `LoadMult` that the script sets.

    The RTS year's 8,736 hours are weighted up to 8,760; in time order its last day repeats. Each season of
    `"rts-seasonal"` is a quarter of the year. With southern-hemisphere weather both move by half a year.
    """

    profile: PathText = Field(
        default="peak",
        description='The path of a [table](files.md#profiles), or a name. `"peak"` is the loads as written, for '
        '8,760 hours. `"rts"` is the IEEE RTS year, and `"rts-seasonal"` one RTS day per season. '
        '`"residential"`, `"commercial"` and `"industrial"` are illustrative days. `"model"` gives each '
        "load its own yearly or daily shape.",
    )
    column: ProfileColumn = None
    unit: ProfileUnit = None
    timezone: ProfileTimeZone = None
    levels: Annotated[tuple[NonNegative, ...], Field(min_length=1)] | None = Field(
        default=None, description="Load levels to use instead of a profile, per unit of the model's load."
    )
    hours: tuple[Positive, ...] | None = Field(
        default=None, description="The hours per year of each of `levels`. A single level needs none."
    )
    voltage_model: Literal["model", "constant", "residential", "commercial", "industrial"] = Field(
        default="model",
        description='How loads respond to voltage. `"model"` leaves each as written. `"constant"`, `"residential"`, '
        '`"commercial"` or `"industrial"` applies to every load, from 0.6 to 1.4 pu.',
    )
    classes: PathText | None = Field(
        default=None,
        description="The path of a table of `bus,class`. Each listed bus's loads get their class's curve and "
        "exponents ([features](features.md)).",
    )
    growth: Rate = Field(default=0.0, description="The growth of load per year, as a fraction: 0.02 is 2 %.")
    years_ahead: Annotated[Whole, Field(ge=0, le=100)] = Field(
        default=0,
        description="The years of growth before the study starts. In year *y*, counted from 1, load is multiplied "
        "by (1 + `growth`)^(`years_ahead` + *y* - 1).",
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        refuse_without_table(self, self.profile not in LOAD_PROFILES, "profile", "column", "unit", "timezone")
        if self.hours is not None and len(self.hours) != len(self.levels or ()):
            raise ValueError("levels and hours must be lists of the same length")
        if self.levels is not None and self.hours is None and len(self.levels) > 1:
            raise ValueError("levels needs hours: the hours per year of each level")
        if self.hours is not None and sum(self.hours) > 8784:
            raise ValueError(f"hours add up to {sum(self.hours):,.0f}, but a year has 8,760")
        if self.levels is not None and (self.profile != "peak" or self.classes is not None):
            raise ValueError("levels stand instead of profile and classes. Remove one or the other")
        return self


class StatesSection(Section):
    """How the year is cut into states."""

    method: Literal["segments", "annual", "hourly"] = Field(
        default="segments",
        description='`"segments"` fits distributions for 4 seasons x 24 hours ([method](method.md)), and `"annual"` '
        'one for the year ([features](features.md)). `"hourly"` solves the hours in time order '
        "([hourly](hourly.md)).",
    )
    final: Literal["auto", "all", "reduced"] = Field(
        default="auto",
        description='The states behind the reported figures: `"all"`, `"reduced"`, or with `"auto"` all up to a '
        "[size](method.md#the-states-behind-the-figures).",
    )
    period: Literal["auto", "day", "year"] = Field(
        default="auto",
        description='What an hourly study solves: a `"day"` that stands for 365, or a `"year"`. `"auto"` is a day '
        "if every input repeats daily. A day cut from a year is its mean day, which has no extremes; "
        "the result warns of that.",
    )
    solar_fit: Literal["beta", "two-beta", "beta-printed"] = Field(
        default="beta", description='The distribution fitted to irradiance: `"beta"`, `"two-beta"` or `"beta-printed"`.'
    )
    wind_fit: Literal["weibull", "rayleigh"] = Field(
        default="weibull", description='The distribution fitted to wind speed: `"weibull"` or `"rayleigh"`.'
    )
    bin_value: Literal["mean", "midpoint"] = Field(
        default="mean", description='The value that stands for each bin: its conditional `"mean"`, or its `"midpoint"`.'
    )
    solar_bins: Annotated[Whole, Field(ge=1, le=1000)] = Field(
        default=10, description="The number of bins of irradiance."
    )
    load_bins: Annotated[Whole, Field(ge=1, le=1000)] = Field(
        default=9, description='The number of bins of load, for `method = "annual"`.'
    )
    wind_step_m_s: Annotated[Number, Field(ge=0.01, le=10)] = Field(
        default=1.0, description="The width of a bin of wind speed at hub height, in m/s."
    )


class Module(Section):
    """The datasheet of a PV module of your own, for a resource's `module` to name."""

    name: str = Field(description="The name by which a resource chooses it.")
    rated_w: Positive = Field(description="The power at standard test conditions, in W.")
    noct_c: Annotated[Number, Field(ge=20, le=80)] = Field(
        default=45.0, description="The nominal operating cell temperature, in °C."
    )
    voc_v: Positive | None = Field(
        default=None, description="The open-circuit voltage, in V. Like the next three, it cancels in per unit."
    )
    isc_a: Positive | None = Field(default=None, description="The short-circuit current, in A.")
    vmpp_v: Positive | None = Field(default=None, description="The voltage at maximum power, in V.")
    impp_a: Positive | None = Field(default=None, description="The current at maximum power, in A.")
    voc_pct_per_c: Annotated[Number, Field(ge=-2, le=0)] | None = Field(
        default=None,
        description="The signed temperature coefficient of voltage, in % per °C. The fill-factor model needs it.",
    )
    isc_pct_per_c: Annotated[Number, Field(ge=-1, le=1)] | None = Field(
        default=None,
        description="The signed temperature coefficient of current, in % per °C. The fill-factor model needs it.",
    )
    power_pct_per_c: Annotated[Number, Field(ge=-2, le=0)] | None = Field(
        default=None,
        description="The signed temperature coefficient of power, in % per °C. The power-coefficient model needs it.",
    )


class Turbine(Section):
    """The power curve of a wind turbine of your own, for a resource's `turbine` to name."""

    name: str = Field(description="The name by which a resource chooses it.")
    rated_kw: Positive = Field(description="The rated power, in kW.")
    curve: Literal["linear", "cubic", "table"] = Field(
        default="linear",
        description='How power rises from the cut-in to the rated speed: `"linear"` or `"cubic"`. `"table"` takes '
        "`speeds_m_s` and `power_kw` instead.",
    )
    cut_in_m_s: NonNegative = Field(default=3.0, description="The wind speed at which it starts, in m/s.")
    rated_m_s: Positive = Field(default=12.0, description="The wind speed at which it reaches rated power, in m/s.")
    cut_out_m_s: Positive = Field(default=25.0, description="The wind speed at which it stops, in m/s.")
    hub_height_m: Positive | None = Field(default=None, description="The height of the hub, in m.")
    speeds_m_s: tuple[NonNegative, ...] = Field(
        default=(), description='The rising wind speeds of `curve = "table"`, in m/s.'
    )
    power_kw: tuple[NonNegative, ...] = Field(default=(), description="The power at each of `speeds_m_s`, in kW.")

    @model_validator(mode="after")
    def _curve_is_whole(self) -> Self:
        speeds = self.speeds_m_s
        if self.curve != "table":
            if speeds or self.power_kw:
                raise ValueError('speeds_m_s and power_kw need curve = "table"')
            if not self.cut_in_m_s < self.rated_m_s <= self.cut_out_m_s:
                raise ValueError("speeds must rise from cut_in_m_s to rated_m_s to cut_out_m_s")
        elif len(speeds) < 2 or len(speeds) != len(self.power_kw) or list(speeds) != sorted(set(speeds)):
            raise ValueError("a table needs rising speeds_m_s and as many power_kw, at least two")
        elif max(self.power_kw) > 1.2 * self.rated_kw:
            raise ValueError("power_kw goes far above rated_kw. Give both in kW")
        return self


class EconomicsSection(Section):
    """The horizon and the money. With this table, a study's yearly figures are the mean over the horizon."""

    years: Annotated[Whole, Field(ge=1, le=100)] = Field(default=20, description="The length of the horizon, in years.")
    discount_rate: Rate = Field(default=0.05, description="The discount rate per year, as a fraction: 0.05 is 5 %.")
    escalation: Rate = Field(
        default=0.0, description="The yearly rise of the price and of operation and maintenance, as a fraction."
    )
    price: Number | PathText | None = Field(
        default=None,
        description="The price of energy, per kWh by default: a number, or the path of a [table](files.md#profiles). "
        "Export earns it too, unless `export_price` is given.",
    )
    export_price: Number | PathText | None = Field(
        default=None,
        description="What the energy earns that flows back into the source: a number or a table, in the unit and on "
        "the clock of `price`.",
    )
    export_price_column: Column | None = Field(default=None, description="The column of `export_price` to read.")
    price_column: Column | None = Field(
        default=None, description="The column of `price` to read: its header, or its position from 1."
    )
    price_unit: PriceUnit | None = Field(
        default=None,
        description='The unit of `price`, be it a number or a table: `"per kWh"`, `"per MWh"` or `"cents per kWh"`.',
    )
    price_timezone: TimeZone | None = Field(
        default=None,
        description='The [clock](files.md#clocks) of `price`, as a name such as `"America/Denver"`, or an '
        'offset such as `"UTC"` or `"UTC-7"`.',
    )

    @model_validator(mode="after")
    def _describes_a_table(self) -> Self:
        tables = isinstance(self.price, str), isinstance(self.export_price, str)
        refuse_without_table(self, tables[0], "price", "price_column")
        refuse_without_table(self, tables[1], "export_price", "export_price_column")
        refuse_without_table(self, any(tables), "price", "price_timezone")
        if self.export_price is not None and self.price is None:
            raise ValueError("export_price needs price too, for the energy that is no longer bought. Add it")
        return self
