"""The section that says what is sought, and how: [search]."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from dgsim.inputs.caps import MAX_TRIALS
from dgsim.inputs.study.registry import OBJECTIVE_CHECKS
from dgsim.inputs.study.values import NonNegative, Positive, Section, Whole, bus_text


class SearchSection(Section):
    """What is sought, and how."""

    objective: str = Field(
        default="loss",
        description='What the plan is best at: `"loss"`, `"imo"` ([features](features.md)), or `"npv"` or `"cost"` '
        "([money](money.md)).",
    )
    method: Literal["exhaustive", "brute-force", "optuna", "analytical", "sensitivity"] = Field(
        default="exhaustive",
        description='How the plan is found: `"exhaustive"`, `"brute-force"` or `"optuna"` ([method](method.md)); '
        '`"analytical"` or `"sensitivity"` ([features](features.md)).',
    )
    sites: Annotated[Whole, Field(ge=1)] | None = Field(
        default=None,
        description="The most buses that the plan may use. Several resources may share one. Without it, any number "
        "may be used.",
    )
    candidates: Annotated[tuple[Annotated[str, BeforeValidator(bus_text)], ...], Field(min_length=1)] | None = Field(
        default=None,
        description='The buses that may be used, as names in quotes. `"14.2"` is phase 2 of bus 14, and `"14.1.2"` '
        "lies between two phases. Without it, they are the [primary buses](models.md#candidates).",
    )
    per_phase: bool = Field(default=False, description="Whether each phase of each candidate is sized on its own.")
    screen: Literal["vri", "loss-sensitivity", "loss-saving"] | None = Field(
        default=None,
        description='The score by which only the best candidates are kept: `"vri"`, `"loss-sensitivity"` or '
        '`"loss-saving"`.',
    )
    screen_keep: Annotated[Whole, Field(ge=1)] = Field(
        default=10, description="The number of candidates that `screen` keeps."
    )
    weights: tuple[NonNegative, NonNegative, NonNegative] = Field(
        default=(0.5, 0.25, 0.25), description='The weights of ILP, ILQ and IVD in `"imo"`. They add up to 1.'
    )
    trials: Annotated[Whole, Field(ge=1, le=MAX_TRIALS)] = Field(
        default=300, description="The number of plans that Optuna tries."
    )
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = Field(default=0, description="The seed of Optuna's random numbers.")
    sampler: Literal["tpe", "genetic", "random"] = Field(
        default="tpe", description='Optuna\'s sampler: `"tpe"`, `"genetic"`, or `"random"` to see what those gain.'
    )
    time_limit_s: Positive | None = Field(
        default=None,
        description="The seconds after which the search stops and returns the best plan so far, marked incomplete. "
        "Checking that plan in every state takes further time.",
    )

    @field_validator("objective")
    @classmethod
    def _registered(cls, name: str) -> str:
        if name not in OBJECTIVE_CHECKS:
            *others, last = map(repr, OBJECTIVE_CHECKS)
            raise ValueError(f"should be {', '.join(others)} or {last}, not {name[:60]!r}")
        return name

    @field_validator("weights")
    @classmethod
    def _add_to_one(cls, weights: tuple[float, float, float]) -> tuple[float, float, float]:
        if abs(sum(weights) - 1) > 1e-3:
            raise ValueError("the weights of ILP, ILQ and IVD must add up to 1")
        return weights
