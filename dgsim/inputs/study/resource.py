"""The [[resource]] table: a kind of generation or storage, its inverter and its costs."""

from __future__ import annotations

import itertools
import re
import unicodedata
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from dgsim.inputs.study.sections import ProfileColumn, ProfileTimeZone, ProfileUnit, refuse_without_table
from dgsim.inputs.study.values import Names, NonNegative, Number, PathText, Positive, Section, Whole, as_tuple

Curve = tuple[tuple[float, float], ...]

# The defaults of IEEE 1547-2018, category B.
VOLT_VAR: Curve = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))
VOLT_WATT: Curve = ((1.06, 1.0), (1.1, 0.0))
INVERTER_FAULT_PU, MACHINE_FAULT_PU = 1.2, 5.0  # the machine's is 1 / Xd'', with Xd'' = 0.2
_KIND_KEYS = {
    "pv": ("module", "pv_model", "tilt_deg", "azimuth_deg", "dc_ac_ratio", "degradation"),
    "wind": ("turbine", "hub_height_m", "shear"),
    "firm": ("dispatch", "fuel_per_kwh"),
    "storage": ("duration_h", "round_trip", "capex_per_kwh", "import_limit_kw"),
}
_GENERATION_KEYS = ("power_factor", "control", "kva_per_kw", "efficiency", "switching", "profile", "share")


class Resource(Section):
    """A kind of generation or storage that the plan may place. Its kW are always nameplate."""

    name: str = Field(
        default="",
        description="Its name in the results, made of letters, digits, spaces, `_` and `-`. Without one, it is "
        "named after its kind.",
    )
    kind: Literal["pv", "wind", "firm", "storage"] = Field(
        description='The kind is `"pv"`, `"wind"`, [`"storage"`](storage.md), or `"firm"`, which has constant '
        "output, as biomass has."
    )
    unit_kw: Annotated[tuple[Annotated[Number, Field(ge=0.01)], ...], BeforeValidator(as_tuple)] = Field(
        default=(),
        description="Sizes are multiples of this many kW, or sums from a list such as `[500, 850]`. Without it they "
        "are continuous.",
    )
    max_kw: Positive | None = Field(default=None, description="The most kW at one bus.")
    max_share: NonNegative | None = Field(
        default=None, description="The most total nameplate, as a share of the peak load."
    )
    share: Positive | None = Field(
        default=None,
        description="The exact total nameplate, as a share of the peak load. Discrete sizes meet it to half a unit.",
    )
    power_factor: Annotated[Number, Field(ge=-1, le=1)] = Field(
        default=1.0, description="A positive power factor supplies kvar, and a negative one absorbs them."
    )
    control: Literal["none", "volt-var", "volt-watt", "volt-var-watt"] = Field(
        default="none",
        description='The [curves](inverters.md) that the inverter follows: `"none"`, `"volt-var"`, `"volt-watt"` or '
        '`"volt-var-watt"`.',
    )
    volt_var: tuple[tuple[Number, Number], ...] = Field(
        default=(),
        description="Points of [voltage in pu, kvar as a share of the kVA], where a positive share supplies. Without "
        "them, the curve is that of IEEE 1547 category B.",
    )
    volt_watt: tuple[tuple[Number, Number], ...] = Field(
        default=(),
        description="Points of [voltage in pu, the most kW as a share of rated]. Without them, it falls from full "
        "power at 1.06 pu to none at 1.10.",
    )
    kva_per_kw: Annotated[Number, Field(ge=0.1, le=10)] | None = Field(
        default=None,
        description="The inverter's kVA per kW of nameplate. Reactive power has priority within it. Without it, it is "
        "what the power factor needs.",
    )
    dc_ac_ratio: Annotated[Number, Field(ge=0.5, le=3)] = Field(
        default=1.0,
        description="For PV, the array's DC kW per kW of nameplate, which is AC. Output is clipped at that.",
    )
    export_limit_kw: Annotated[tuple[NonNegative, ...], BeforeValidator(as_tuple)] = Field(
        default=(),
        description="The most kW that each plant may deliver: one value, or 24 for the hours of the day from midnight. "
        "For storage it holds for all that the plan has at the battery's bus.",
    )
    import_limit_kw: NonNegative | None = Field(
        default=None, description="For storage, the most kW that the plan may draw at the battery's bus."
    )
    fault_pu: Annotated[Number, Field(ge=0.1, le=20)] | None = Field(
        default=None,
        description="Its current into a fault at its terminals, as a multiple of its rated current. Without it, that "
        "is 5 for a firm plant with no `control`, as a synchronous machine, and 1.2 for any other.",
    )
    ground_source: bool = Field(
        default=False, description="Whether a three-phase plant feeds ground faults, as a grounded-wye machine does."
    )
    efficiency: Annotated[Number, Field(gt=0, le=1)] = Field(
        default=1.0, description="The efficiency of converter and transformer together, from 0 to 1."
    )
    switching: Literal["none", "farm", "unit"] = Field(
        default="none",
        description='How an hourly study may switch the plant: not at all, on and off as a `"farm"`, or `"unit"` by '
        "unit.",
    )
    profile: PathText | None = Field(
        default=None,
        description="The path of a [table](files.md#profiles) of output by hour, to use instead of the weather.",
    )
    column: ProfileColumn = None
    unit: ProfileUnit = None
    timezone: ProfileTimeZone = None
    profile_kw: Positive | None = Field(
        default=None, description="The nameplate kW of the plant whose output `profile` gives in kW, MW or kWh."
    )
    capex_per_kw: NonNegative = Field(default=0.0, description="The investment per kW.")
    om_per_kw_year: NonNegative = Field(
        default=0.0, description="The cost of operation and maintenance per kW in the first year."
    )
    capex_per_kwh: NonNegative = Field(
        default=0.0, description="For storage, the investment per kWh, beside that per kW."
    )
    investment_credit: Annotated[Number, Field(ge=0, le=1)] = Field(
        default=0.0, description="The share of the first investment that is paid back at once, such as a tax credit."
    )
    life_years: Annotated[Whole, Field(ge=1, le=200)] | None = Field(
        default=None,
        description="The years after which the investment is paid again. Without it, the plant lasts the horizon.",
    )
    fuel_per_kwh: NonNegative = Field(
        default=0.0, description="For firm plants, the cost of fuel per kWh delivered in the first year."
    )
    degradation: Annotated[Number, Field(ge=0, le=0.2)] = Field(
        default=0.0, description="For PV, the share of its output that is lost each year: 0.005 is 0.5 %."
    )
    duration_h: Annotated[tuple[Annotated[Number, Field(ge=0.1, le=1000)], ...], BeforeValidator(as_tuple)] = Field(
        default=(),
        description="For storage, the kWh stored per kW, all of it usable; or a list such as `[2, 4]` to choose from. "
        "Without it, that is 4.",
    )
    round_trip: Annotated[Number, Field(ge=0.1, le=1)] = Field(
        default=0.88,
        description="For storage, the share of the energy that comes back. The loss is split evenly between charging "
        "and discharging.",
    )
    module: Names = Field(
        default=(),
        description='For PV, a name from the [catalogue](features.md) or `[[module]]`. A list, or `"best"`, chooses '
        'by capacity factor. Without it, the module is `"generic"`.',
    )
    pv_model: Literal["fill-factor", "power-coefficient"] | None = Field(
        default=None,
        description='For PV, the `"fill-factor"` or the `"power-coefficient"` model. Without it, the datasheet '
        "decides.",
    )
    tilt_deg: Annotated[Number, Field(ge=0, le=90)] = Field(
        default=0.0, description="For PV, the tilt of the array from horizontal, in degrees."
    )
    azimuth_deg: Annotated[Number, Field(ge=0, le=360)] | None = Field(
        default=None,
        description="For PV, the direction that the array faces, in degrees clockwise from north. Without it, the "
        "array faces the equator.",
    )
    turbine: Names = Field(
        default=(),
        description='For wind, a name from the [catalogue](features.md) or `[[turbine]]`. A list, or `"best"`, '
        'chooses by capacity factor. Without it, the turbine is `"generic"`.',
    )
    hub_height_m: Positive | None = Field(
        default=None,
        description="For wind, the height of the hub, in m. Without it, the turbine's own is used: 80 m for the "
        "generic one. A turbine with none takes the wind as measured.",
    )
    shear: Annotated[Number, Field(ge=0, le=1)] = Field(
        default=1 / 7,
        description="For wind, the exponent of the power law that raises the speed to hub height. The default is 1/7.",
    )
    dispatch: Literal["constant", "per-level"] = Field(
        default="constant",
        description='For firm plants, output is `"constant"`, or with `"per-level"` it is chosen for each of '
        '`load.levels`. The methods `"brute-force"` and `"analytical"` cannot do that.',
    )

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

    @field_validator("volt_var", "volt_watt", mode="before")
    @classmethod
    def _points(cls, points: Any) -> Any:
        if not isinstance(points, list | tuple) or not all(isinstance(p, list | tuple) and len(p) == 2 for p in points):
            raise ValueError("give points of voltage and share, as in [[1.02, 0], [1.08, -0.44]]")
        return points

    @field_validator("volt_var", "volt_watt")
    @classmethod
    def _falls_with_voltage(cls, points: Curve, info: ValidationInfo) -> Curve:
        least = -1 if info.field_name == "volt_var" else 0
        if len(points) == 1 or any(a[0] >= b[0] for a, b in itertools.pairwise(points)):
            raise ValueError("the curve must rise in voltage. Give two points or more, each at a higher voltage")
        if not all(0.5 <= pu <= 1.5 and least <= share <= 1 for pu, share in points):
            raise ValueError(
                f"give each voltage in pu, and each share from {least} to 1, not in volts, kvar or per cent"
            )
        if any(a[1] < b[1] for a, b in itertools.pairwise(points)):
            hint = "A negative share absorbs kvar" if least else "The share is the kW that is left"
            raise ValueError(f"the curve gives more as the voltage rises, which would run away. {hint}; correct it")
        return points

    @field_validator("export_limit_kw")
    @classmethod
    def _one_or_by_hour(cls, limits: tuple[float, ...]) -> tuple[float, ...]:
        if len(limits) not in (0, 1, 24):
            raise ValueError(f"has {len(limits)} values. Give one, or 24 for the hours of the day")
        return limits

    @property
    def curves(self) -> tuple[Curve, Curve]:
        """The volt-var and volt-watt curves that it follows; either may be empty."""
        return (self.volt_var or VOLT_VAR) * ("var" in self.control), (self.volt_watt or VOLT_WATT) * (
            "watt" in self.control
        )

    @property
    def durations_h(self) -> tuple[float, ...]:
        """`duration_h` in order, or else its default; none unless it is storage."""
        return tuple(sorted(set(self.duration_h or (4.0,)))) * (self.kind == "storage")

    @property
    def fault_current_pu(self) -> float:
        """`fault_pu`, or else its default."""
        return self.fault_pu or (
            MACHINE_FAULT_PU if self.kind == "firm" and self.control == "none" else INVERTER_FAULT_PU
        )

    @model_validator(mode="after")
    def _inverter_is_consistent(self) -> Self:
        for key, part in (("volt_var", "var"), ("volt_watt", "watt")):
            if getattr(self, key) and part not in self.control:
                raise ValueError(
                    f'{key} is given, but control is "{self.control}". Set control = "volt-{part}", or remove it'
                )
        if "var" in self.control and abs(self.power_factor) != 1:
            raise ValueError("volt-var sets the kvar, so power_factor cannot. Remove it; kva_per_kw sizes the inverter")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        refuse_without_table(self, self.profile is not None, "profile", "column", "unit", "timezone", "profile_kw")
        for kind, keys in _KIND_KEYS.items():
            for key in keys:
                if kind != self.kind and getattr(self, key) != type(self).model_fields[key].default:
                    raise ValueError(f'{key} applies only to kind = "{kind}". Remove it')
        for key in _GENERATION_KEYS if self.kind == "storage" else ():
            if getattr(self, key) != type(self).model_fields[key].default:
                hint = "; round_trip gives a battery's losses" * (key == "efficiency")
                raise ValueError(f"{key} does not apply to storage. Remove it{hint}")
        if self.unit_kw and self.max_kw is not None and min(self.unit_kw) > self.max_kw:
            raise ValueError("max_kw is below unit_kw, so no unit fits. Raise max_kw")
        if self.switching == "unit" and len(self.unit_kw) != 1:
            raise ValueError('switching = "unit" needs one unit_kw: the size of the unit that is switched')
        if self.share is not None and self.max_share is not None:
            raise ValueError("give share or max_share, not both")
        return self
