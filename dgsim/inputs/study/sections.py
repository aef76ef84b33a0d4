"""The sections of a study, each a frozen value. docs/study-file.md is their reference."""

from __future__ import annotations

import re
import unicodedata
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dgsim.inputs.study.values import (
    Names,
    NonNegative,
    Number,
    PathText,
    Positive,
    Rate,
    Section,
    Whole,
    as_tuple,
)

LOAD_CLASSES = ("residential", "commercial", "industrial")
LOAD_PROFILES = ("peak", "rts", "rts-seasonal", *LOAD_CLASSES, "model")


class FeederSection(Section):
    """The OpenDSS model."""

    model: PathText
    commands: Names = ()


class LoadSection(Section):
    """How the model's loads vary."""

    profile: PathText = "peak"
    levels: Annotated[tuple[NonNegative, ...], Field(min_length=1)] | None = None
    hours: tuple[Positive, ...] | None = None
    voltage_model: Literal["model", "constant", "residential", "commercial", "industrial"] = "model"
    classes: PathText | None = None
    growth: Rate = 0.0
    years_ahead: Annotated[Whole, Field(ge=0, le=100)] = 0

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.hours is not None and len(self.hours) != len(self.levels or ()):
            raise ValueError("levels and hours must be lists of the same length")
        if self.levels is not None and self.hours is None and len(self.levels) > 1:
            raise ValueError("levels needs hours: the hours per year of each level")
        if self.hours is not None and sum(self.hours) > 8784:
            raise ValueError(f"hours add up to {sum(self.hours):,.0f}, but a year has 8,760")
        if self.levels is not None and (self.profile != "peak" or self.classes is not None):
            raise ValueError("levels stand instead of profile and classes. Remove one or the other")
        return self


class WeatherSection(Section):
    """The weather file, and what the file itself may not say."""

    file: PathText
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[Number, Field(ge=-180, le=180)] | None = None
    utc_offset: Annotated[Number, Field(ge=-12, le=14)] | None = None
    clock: Literal["local", "utc"] | None = None
    stamps: Literal["beginning", "ending"] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    irradiance_unit: Literal["W/m2", "kW/m2"] | None = None
    wind_height_m: Positive | None = None
    temperature_c: Annotated[Number, Field(ge=-60, le=60)] | None = None


class StatesSection(Section):
    """How the year is cut into states."""

    method: Literal["segments", "annual", "hourly"] = "segments"
    final: Literal["auto", "all", "reduced"] = "auto"
    period: Literal["auto", "day", "year"] = "auto"
    solar_fit: Literal["beta", "two-beta", "beta-printed"] = "beta"
    wind_fit: Literal["weibull", "rayleigh"] = "weibull"
    bin_value: Literal["mean", "midpoint"] = "mean"
    solar_bins: Annotated[Whole, Field(ge=1, le=1000)] = 10
    load_bins: Annotated[Whole, Field(ge=1, le=1000)] = 9
    wind_step_m_s: Annotated[Number, Field(ge=0.01, le=10)] = 1.0


class Module(Section):
    """A PV module's datasheet. Temperature coefficients are signed, in % per degree C."""

    name: str
    rated_w: Positive
    noct_c: Annotated[Number, Field(ge=20, le=80)] = 45.0
    voc_v: Positive | None = None
    isc_a: Positive | None = None
    vmpp_v: Positive | None = None
    impp_a: Positive | None = None
    voc_pct_per_c: Annotated[Number, Field(ge=-2, le=0)] | None = None
    isc_pct_per_c: Annotated[Number, Field(ge=-1, le=1)] | None = None
    power_pct_per_c: Annotated[Number, Field(ge=-2, le=0)] | None = None


class Turbine(Section):
    """A wind turbine's power curve: linear, cubic, or a table of speeds and kW."""

    name: str
    rated_kw: Positive
    curve: Literal["linear", "cubic", "table"] = "linear"
    cut_in_m_s: NonNegative = 3.0
    rated_m_s: Positive = 12.0
    cut_out_m_s: Positive = 25.0
    hub_height_m: Positive | None = None
    speeds_m_s: tuple[NonNegative, ...] = ()
    power_kw: tuple[NonNegative, ...] = ()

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


_KIND_KEYS = {
    "pv": ("module", "pv_model", "tilt_deg", "azimuth_deg"),
    "wind": ("turbine", "hub_height_m", "shear"),
    "firm": ("dispatch",),
}


class Resource(Section):
    """A kind of generation that the plan may place."""

    name: str
    kind: Literal["pv", "wind", "firm"]
    unit_kw: Annotated[tuple[Annotated[Number, Field(ge=0.01)], ...], BeforeValidator(as_tuple)] = ()
    max_kw: Positive | None = None
    max_share: NonNegative | None = None
    share: Positive | None = None
    power_factor: Annotated[Number, Field(ge=-1, le=1)] = 1.0
    efficiency: Annotated[Number, Field(gt=0, le=1)] = 1.0
    switching: Literal["none", "farm", "unit"] = "none"
    profile: PathText | None = None
    capex_per_kw: NonNegative = 0.0
    om_per_kw_year: NonNegative = 0.0
    module: Names = ()
    pv_model: Literal["fill-factor", "power-coefficient"] | None = None
    tilt_deg: Annotated[Number, Field(ge=0, le=90)] = 0.0
    azimuth_deg: Annotated[Number, Field(ge=0, le=360)] | None = None
    turbine: Names = ()
    hub_height_m: Positive | None = None
    shear: Annotated[Number, Field(ge=0, le=1)] = 1 / 7
    dispatch: Literal["constant", "per-level"] = "constant"

    @model_validator(mode="before")
    @classmethod
    def _named_after_kind(cls, data: Any) -> Any:
        if isinstance(data, dict) and "name" not in data and isinstance(data.get("kind"), str):
            return {**data, "name": data["kind"]}
        return data

    @field_validator("name")
    @classmethod
    def _plain_name(cls, name: str) -> str:
        name = unicodedata.normalize("NFC", name)
        if not re.fullmatch(r"\w[\w -]{0,59}", name) or name != name.strip():
            raise ValueError("use up to 60 letters, digits, spaces, _ and -, starting with a letter or digit")
        return name

    @field_validator("power_factor")
    @classmethod
    def _delivers_power(cls, value: float) -> float:
        if abs(value) < 0.1:
            raise ValueError("must be from 0.1 to 1 (supplies kvar) or from -0.1 to -1 (absorbs kvar)")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for kind, keys in _KIND_KEYS.items():
            for key in keys:
                if kind != self.kind and getattr(self, key) != type(self).model_fields[key].default:
                    raise ValueError(f'{key} applies only to kind = "{kind}". Remove it')
        if self.unit_kw and self.max_kw is not None and min(self.unit_kw) > self.max_kw:
            raise ValueError("max_kw is below unit_kw, so no unit fits. Raise max_kw")
        if self.switching == "unit" and len(self.unit_kw) != 1:
            raise ValueError('switching = "unit" needs one unit_kw: the size of the unit that is switched')
        if self.share is not None and self.max_share is not None:
            raise ValueError("give share or max_share, not both")
        return self


class EconomicsSection(Section):
    """The horizon and the money."""

    years: Annotated[Whole, Field(ge=1, le=100)] = 20
    discount_rate: Rate = 0.05
    escalation: Rate = 0.0
    price: Number | PathText | None = None
