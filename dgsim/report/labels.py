"""What a result's figures are called, in the report and in the terminal. It imports nothing heavy, for --help."""

from __future__ import annotations

from typing import NamedTuple

from dgsim.schema import Contribution, FigureKey, IndexKey, MoneyKey, Search
from dgsim.words import mwh_style


class Label(NamedTuple):
    """A figure's name with its unit, and its format. `short` is for the terminal, where the name is too long."""

    text: str
    style: str
    short: str = ""

    def style_for(self, *values: float | None) -> str:
        """Return the format, with more decimals for the energy of a small network."""
        return mwh_style(*values) if "MWh" in self.text else self.style


class Money(NamedTuple):
    """A part of the net present value, and the sign that it has there."""

    text: str
    sign: int


class Objective(NamedTuple):
    """How to show a search for an objective."""

    behind: Label | None  # what a runner-up gives up; None if that is the loss, which is always shown
    has_indices: bool = False


FIGURES: dict[FigureKey, Label] = {
    "loss_mwh": Label("Loss, MWh a year", ",.1f"),
    "source_mwh": Label("Net energy from the source, MWh a year", ",.1f"),
    "generation_mwh": Label("Generated, MWh a year", ",.1f"),
    "curtailed_mwh": Label("Curtailed, MWh a year", ",.1f"),
    "discharged_mwh": Label("Discharged by the batteries, MWh a year", ",.1f"),
    "storage_loss_mwh": Label("Lost in the batteries, MWh a year", ",.1f"),
    "energy_share": Label("Generated, as a share of consumption", ".1%"),
    "vmin_pu": Label("Lowest voltage, pu", ".4f"),
    "vmax_pu": Label("Highest voltage, pu", ".4f"),
    "max_loading": Label("Highest loading, of the normal rating", ".1%", "Highest loading"),
    "reverse_hours": Label("Reverse flow at the source, hours a year", ",.1f", "Reverse flow, hours a year"),
    "violation_hours": Label("Outside the limits as written, hours a year", ",.1f", "Outside limits, hours a year"),
    "tap_operations": Label("Tap steps a year", ",.0f"),
    "capacitor_operations": Label("Capacitor steps a year", ",.0f"),
}
INDICES: dict[IndexKey, str] = {
    "ilp": "Real loss",
    "ilq": "Reactive loss",
    "ivd": "Voltage deviation",
    "aimo": "Weighted",
}
MONEY: dict[MoneyKey, Money] = {
    "energy": Money("Energy available", 1),
    "curtailment": Money("Energy curtailed", -1),
    "loss": Money("Change in the cost of loss", 1),
    "demand": Money("Change in demand with voltage", 1),
    "storage": Money("Energy discharged, less energy charged", 1),
    "export": Money("Export at its own price", -1),
    "investment": Money("Investment", -1),
    "credit": Money("Investment credit", 1),
    "om": Money("Operation and maintenance", -1),
    "fuel": Money("Fuel", -1),
    "replacement": Money("Replacement", -1),
}
NPV = "Net present value"
_HEADINGS = {
    **dict.fromkeys(("kw", "kW"), "kW"),
    "kwh": "kWh",
    "npv": NPV,
    "vri": "Voltage regulation index",
    "loss_mwh": "Loss, MWh a year",
    "base_loss_mwh": "Loss before, MWh a year",
    "loss_value": "Value of the loss saved",
}

_OBJECTIVES = {
    "loss": Objective(None),
    "npv": Objective(Label("Lower NPV", ",.0f")),
    "cost": Objective(Label("Higher cost", ",.0f")),
    "imo": Objective(Label("Higher index", ".5f"), has_indices=True),
}
_ANY_OBJECTIVE = Objective(Label("Higher objective", ",.5g"))


def objective(name: str) -> Objective:
    """Return how to show an objective. A user's own, or one that is registered elsewhere, needs no entry here."""
    return _OBJECTIVES.get(name, _ANY_OBJECTIVE)


def gap_words(share: str) -> str:
    """Say what `search.gap` means, given it as a percentage."""
    return f"no plan is more than {share} better, as estimated on the search's model (not an OpenDSS solution)"


def gain_heading(search: Search) -> str:
    """Return the heading over what each plant adds."""
    return f"Without it: rise in {search.get('objective_label', 'the objective')}"


def gain_words(plant: Contribution) -> str:
    """Say what the objective would lose without a plant."""
    gain = plant["gain"]
    text = "unknown" if gain is None else f"{gain:,.0f}" if abs(gain) >= 1000 else f"{gain:.4g}"
    return text + " (estimate)" * plant["estimate"] + ", and a limit is broken" * plant["needed"]


def heading(column: str) -> str:
    """Return a table's column as the terminal heads it."""
    if column.endswith("_kw"):
        return f"{column.removesuffix('_kw').replace('_', ', ')}, kW"
    return _HEADINGS.get(column) or column[:1].upper() + column[1:].replace("_", " ")
