"""The sections that say what must hold: [limits] and [hosting]."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import InitErrorDetails

from dgsim.inputs.study.registry import LIMIT_KEYS
from dgsim.inputs.study.values import NonNegative, Number, Positive, Section, Whole, as_tuple, bus_text


class LimitsSection(Section):
    """What must hold in every state."""

    model_config = ConfigDict(extra="allow")  # but only the keys of registered limits
    __pydantic_extra__: dict[str, Number] = Field(init=False)

    vmin_pu: Annotated[Number, Field(ge=0, le=2)] = Field(
        default=0.95, description="The lowest voltage allowed on each phase of each energised bus, in pu."
    )
    vmax_pu: Annotated[Number, Field(gt=0, le=10)] = Field(
        default=1.05, description="The highest voltage allowed, in pu."
    )
    lv_vmin_pu: Annotated[Number, Field(ge=0, le=2)] | None = Field(
        default=None, description="The lowest voltage allowed under 1 kV, in pu. The default is `vmin_pu`."
    )
    lv_vmax_pu: Annotated[Number, Field(gt=0, le=10)] | None = Field(
        default=None, description="The highest voltage allowed under 1 kV, in pu. The default is `vmax_pu`."
    )
    max_loading: Positive = Field(
        default=1.0,
        description="The highest current allowed in each line and transformer, as a share of its normal rating.",
    )
    existing: Literal["no-worse", "strict"] = Field(
        default="no-worse",
        description="What to do about [limits that are already broken](method.md#limits-that-are-already-broken): "
        '`"no-worse"` lets them stay, and `"strict"` makes the plan cure them.',
    )
    allowance_pu: Annotated[Number, Field(ge=0, le=0.1)] | None = Field(
        default=None,
        description='How far a plan may take a voltage past its worst with no plan under `"no-worse"`, in pu. The '
        "default is one tap step, 0.00625, where regulators or capacitors switch, and 0 elsewhere.",
    )
    ignore: Annotated[tuple[Annotated[str, BeforeValidator(bus_text)], ...], BeforeValidator(as_tuple)] = Field(
        default=(),
        description='Buses, nodes and elements where no limit applies, such as `["Transformer.shop", "b7", "b8.2"]`.',
    )
    max_bus_kw: NonNegative | None = Field(
        default=None, description="The most nameplate kW at one bus, over all resources."
    )
    max_total_kw: NonNegative | None = Field(default=None, description="The most nameplate kW on the feeder.")
    max_investment: NonNegative | None = Field(
        default=None, description="The most that the plants may cost to build, before any credit and without upgrades."
    )
    max_penetration: NonNegative | None = Field(
        default=None,
        description="The most that the sum of capacity factor x kW may be, as a share of the first year's peak load.",
    )
    max_reverse_hours: Annotated[Whole, Field(ge=0, le=24)] | None = Field(
        default=None,
        description="The most hours a day in which the source's kW, summed over phases, may be below zero. Unless the "
        "study is hourly, that is on the mean day.",
    )

    @model_validator(mode="wrap")
    @classmethod
    def _known_keys(cls, data: Any, validate: Any) -> Any:
        known = LIMIT_KEYS | cls.model_fields.keys()
        if not isinstance(data, dict) or data.keys() <= known:
            return validate(data)
        found: list[Any] = [
            InitErrorDetails(type="extra_forbidden", loc=(key,), input=data[key]) for key in data if key not in known
        ]
        try:
            validate({key: value for key, value in data.items() if key in known})
        except ValidationError as error:
            found += error.errors()
        raise ValidationError.from_exception_data(cls.__name__, found)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.vmin_pu >= self.vmax_pu:
            raise ValueError("vmin_pu must be below vmax_pu")
        if (self.vmin_pu if self.lv_vmin_pu is None else self.lv_vmin_pu) >= (self.lv_vmax_pu or self.vmax_pu):
            raise ValueError("under 1 kV the lowest voltage must be below the highest. Correct the lv_ keys")
        return self


class HostingSection(Section):
    """Further criteria of [hosting capacity](hosting.md), off unless set."""

    max_voltage_change_pu: Annotated[Number, Field(gt=0, le=1)] | None = Field(
        default=None,
        description="The largest change of voltage at any node when the plant trips, before any control acts, in pu.",
    )
    max_reverse_kw: NonNegative | None = Field(
        default=None, description="The most kW that may flow back into the source; `0` allows none."
    )
