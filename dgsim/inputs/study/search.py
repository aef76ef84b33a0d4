"""The section that says what is sought, and how: [search]."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from dgsim.inputs.caps import MAX_TRIALS
from dgsim.inputs.study.registry import OBJECTIVE_CHECKS
from dgsim.inputs.study.values import NonNegative, Positive, Section, Whole, bus_text


class SearchSection(Section):
    """What is sought, and how."""

    objective: str = "loss"
    method: Literal["exhaustive", "brute-force", "optuna", "analytical", "sensitivity"] = "exhaustive"
    sites: Annotated[Whole, Field(ge=1)] | None = None
    candidates: Annotated[tuple[Annotated[str, BeforeValidator(bus_text)], ...], Field(min_length=1)] | None = None
    per_phase: bool = False
    screen: Literal["vri", "loss-sensitivity", "loss-saving"] | None = None
    screen_keep: Annotated[Whole, Field(ge=1)] = 10
    weights: tuple[NonNegative, NonNegative, NonNegative] = (0.5, 0.25, 0.25)
    trials: Annotated[Whole, Field(ge=1, le=MAX_TRIALS)] = 300
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    sampler: Literal["tpe", "genetic"] = "tpe"
    time_limit_s: Positive | None = None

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
