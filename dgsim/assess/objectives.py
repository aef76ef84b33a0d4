"""What a search minimises: a weighted sum of each state's figures, plus a cost for each kW built.

A new objective is a subclass of `Objective`, under `@register`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, TypeVar

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.economics import lifetime_costs, present_price, present_worth
from dgsim.engine.devices import Device
from dgsim.engine.figures import DROP_SQUARED, LOSS_KVAR, LOSS_KW, METRICS, SOURCE_KW
from dgsim.inputs.study.registry import OBJECTIVE_CHECKS
from dgsim.inputs.study.resource import Resource
from dgsim.inputs.study.study import Study
from dgsim.states.table import States

INDICES = {"ilp": LOSS_KW, "ilq": LOSS_KVAR, "ivd": DROP_SQUARED}


class Objective(ABC):
    """One objective, for one study."""

    name: ClassVar[str]  # as `search.objective` takes it
    label: ClassVar[str]  # what its value is, with the unit
    no_gain: ClassVar[str] = "makes the objective worse"  # ends "every size that the limits allow ..."
    # It is the energy bought, at a price. Switched turbines are dispatched for the same, so they need no other model.
    buys_energy: ClassVar[bool] = False

    only_costs: ClassVar[bool] = False  # a plan can gain nothing, but must keep the limits as written

    def __init__(self, study: Study, devices: Sequence[Device]) -> None:
        self.study, self.devices = study, devices

    @staticmethod
    def problems(study: Study) -> Iterator[str]:
        """Yield what a study lacks for this objective, each as "key: cause and remedy"."""
        yield from ()

    def warnings(self) -> Iterator[str]:
        """Yield what would make a search for this objective mislead, each with its remedy."""
        yield from ()

    @abstractmethod
    def weights(self, states: States, base: Floats) -> Floats:
        """Return (states, METRICS) weights on the figures of some states. `base` is those figures with no plan."""

    def cost_per_kw(self) -> Floats:
        """Return what each kW of each resource's nameplate adds."""
        return np.zeros(len(self.devices))

    def cost_per_kwh(self) -> Floats:
        """Return what each kWh that a battery stores adds."""
        return np.zeros(len(self.devices))

    def fuel(self, states: States) -> Floats | None:
        """Return (states, resources) weights on the kW that plants deliver, if any costs fuel."""
        return None

    def export_premium(self, states: States) -> Floats:
        """Return a further weight on the kW that flow back into the source in each state."""
        return np.zeros(len(states))

    def dispatch_weights(self, states: States, base: Floats) -> Floats:
        """Return the weights that batteries are dispatched for."""
        return self.weights(states, base)

    def scale(self, value: float, with_no_plan: float) -> float:
        """Return what a difference from a plan's value is a share of."""
        return abs(value)

    def at_the_mean(self, weights: Floats, base: Callable[[], Floats]) -> Floats:
        """Return weights for one state at the mean load, in place of some states'. `base` solves it with no plan."""
        return np.asarray(weights.sum(axis=0))

    def worth_of_energy(self, states: States) -> Floats:
        """Return how much one kW counts in each state, beside the state's hours."""
        return np.ones(len(states))


OBJECTIVES: dict[str, type[Objective]] = {}
Kind = TypeVar("Kind", bound=type[Objective])


def register(kind: Kind) -> Kind:
    """Let studies name an objective."""
    OBJECTIVES[kind.name], OBJECTIVE_CHECKS[kind.name] = kind, kind.problems
    return kind


@register
class Loss(Objective):
    """The feeder's annual loss."""

    name, label, no_gain = "loss", "loss, MWh a year", "raises the loss"

    def weights(self, states: States, base: Floats) -> Floats:
        return np.outer(states.hours / 1000, np.arange(METRICS) == LOSS_KW)


@register
class MultiobjectiveIndex(Objective):
    """Active loss, reactive loss and voltage drop, each over its value with no plan (Hung et al. 2014)."""

    name, label, no_gain = "imo", "multiobjective index", "raises the index"

    def weights(self, states: States, base: Floats) -> Floats:
        weights = np.zeros((len(states), METRICS))
        for metric, weight in zip(INDICES.values(), self.study.search.weights, strict=True):
            weights[:, metric] = weight * index_weights(states.hours, base[:, metric])
        return weights

    def at_the_mean(self, weights: Floats, base: Callable[[], Floats]) -> Floats:
        return np.append(self.study.search.weights / np.maximum(np.abs(base()[: len(INDICES)]), 1e-30), 0)


class _Money(Objective):
    """Counts what the plants cost over the horizon."""

    def cost_per_kw(self) -> Floats:
        return lifetime_costs(self.study.economics, self.devices)[:, 0]

    def cost_per_kwh(self) -> Floats:
        return lifetime_costs(self.study.economics, self.devices)[:, 1]

    def fuel(self, states: States) -> Floats | None:
        prices = [device.fuel_per_kwh for device in self.devices]
        if self.study.economics is None or not any(prices):
            return None
        return np.outer(states.hours * present_worth(self.study.economics, states), prices)


def _is_free(resource: Resource | Device) -> bool:
    return not (resource.capex_per_kw or resource.capex_per_kwh or resource.om_per_kw_year or resource.fuel_per_kwh)


@register
class NetPresentValue(_Money):
    """The present cost of the energy bought and of the plants. Its fall from no plan is the net present value."""

    name, label, no_gain = "npv", "present cost", "costs more than it earns"
    buys_energy = True

    @staticmethod
    def problems(study: Study) -> Iterator[str]:
        if study.economics is None or study.economics.price is None:
            yield 'economics.price: missing, but objective = "npv" needs it. Add the price per kWh.'

    def warnings(self) -> Iterator[str]:
        if free := [f'"{d.name}"' for d in self.devices if _is_free(d)]:
            yield (
                f"The search is for net present value, but no cost is given for {' or '.join(free)}. So it builds all "
                "that the limits allow, and the value is far too high. Set capex_per_kw."
            )

    def weights(self, states: States, base: Floats) -> Floats:
        return np.outer(states.hours * self.worth_of_energy(states), np.arange(METRICS) == SOURCE_KW)

    def export_premium(self, states: States) -> Floats:
        assert self.study.economics is not None
        return states.hours * (states.price - states.export_price) * present_worth(self.study.economics, states)

    def scale(self, value: float, with_no_plan: float) -> float:
        return abs(with_no_plan - value)  # the value counts all the energy bought, so this is what the plan saves

    def worth_of_energy(self, states: States) -> Floats:
        assert self.study.economics is not None
        return present_price(self.study.economics, states)


@register
class LeastCost(_Money):
    """The present cost of the plants, with no credit for their energy. `search.least_cost` adds the upgrades."""

    name, label, only_costs = "cost", "present cost", True

    @staticmethod
    def problems(study: Study) -> Iterator[str]:
        lacking = 'missing, but objective = "cost" needs to know what "{}" costs. Add it{}.'
        for number, resource in enumerate(study.resource, start=1):
            if _is_free(resource):
                yield f"resource[{number}].capex_per_kw: {lacking.format(resource.name, '')}"
            elif study.economics is None and (resource.om_per_kw_year or resource.fuel_per_kwh or resource.life_years):
                yield f'economics.years: missing, but the yearly costs of "{resource.name}" need a horizon. Add it.'
        for number, upgrade in enumerate(study.upgrade, start=1):
            if "cost" not in upgrade.model_fields_set:
                yield f"upgrade[{number}].cost: {lacking.format(upgrade.name, ', even if it is 0')}"
        if study.search.method in ("analytical", "sensitivity") or study.search.screen:
            key = "screen" if study.search.screen else "method"
            yield f'search.{key}: it goes by loss, not by cost. Use method = "exhaustive", with no screen.'

    def warnings(self) -> Iterator[str]:
        for resource in self.study.resource:
            if resource.kind == "firm" and "fuel_per_kwh" not in resource.model_fields_set:
                yield f'"{resource.name}" runs all year, and its fuel is taken to be free. Set its fuel_per_kwh.'

    def weights(self, states: States, base: Floats) -> Floats:
        return np.zeros((len(states), METRICS))

    def dispatch_weights(self, states: States, base: Floats) -> Floats:
        return least_energy(states)


def least_energy(states: States) -> Floats:
    """Return the weights that choose, of the dispatches that keep the limits, the one that draws least energy."""
    return np.outer(states.hours, np.arange(METRICS) == SOURCE_KW)


def index_weights(hours: Floats, base: Floats) -> Floats:
    """Return the weights that make a figure's sum its mean ratio to the base case, state by state."""
    base = np.nan_to_num(base)
    # With no load there is nothing to compare with, so such a state is left out.
    counted = hours * (np.abs(base) > 1e-6 * np.abs(base).max(initial=0))
    return np.asarray(counted / (counted.sum() or 1) / np.where(counted > 0, np.abs(base), 1))
