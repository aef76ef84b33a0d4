"""The cheapest way to keep the limits: with upgrades alone, with plants alone, or with both."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.solver import Outcome
from dgsim.assess.upgrades import upgraded
from dgsim.engine.figures import OUTSIDE
from dgsim.errors import InputError
from dgsim.inputs.study.connection import Upgrade
from dgsim.search.driver import Found

WIRES_ONLY, NO_WIRES, MIXED = "wires only", "no wires", "mixed"
_LISTED_UPGRADES = 7  # up to this many, every combination is considered
_MOST_COMBINATIONS = 60  # beyond, this many are proposed from what each does alone
_MOST_SEARCHES, _FOR_COMPARISON = 12, 2  # for plants beside upgrades; and of those, where they cannot be cheapest
_DECIDING_STATES = 12
_STEP_PU = 0.01  # how far a state solved on its own may lie from the same state in its order, where controls step

Choice = tuple[int, ...]  # places among the upgrades that are left open


class Answer(NamedTuple):
    """The best of one kind. If it does not pass, it is the one that comes nearest."""

    case: Case
    outcome: Outcome
    found: Found | None  # None where nothing had to be searched for

    @property
    def passes(self) -> bool:
        """Whether it keeps the limits."""
        return not self.case.violations(self.outcome)

    @property
    def cost(self) -> float:
        """The present cost of its plants and upgrades."""
        plants = self.case.value(self.outcome.plan, self.outcome.sweep, self.outcome.power)
        return plants + sum(upgrade.cost for upgrade in self.case.upgrades)

    @property
    def rank(self) -> tuple[float, float]:
        """Those that pass come first, by cost."""
        over = np.maximum(self.outcome.sweep.outside.excess, 0) @ self.case.constraints.bounds.weights
        return 0.0 if self.passes else 1 + round(float(over), 4), self.cost


class LeastCost(NamedTuple):
    """The best answer of each kind that there is."""

    answers: dict[str, Answer]
    left_out: str

    @property
    def best(self) -> Answer:
        """The cheapest that passes."""
        return min(self.answers.values(), key=lambda answer: answer.rank)


def first_failing_year(case: Case) -> int | None:
    """Return the first year of the horizon in which the feeder, with nothing built, is outside its limits."""
    solved = case.original.base.sweep
    failing = (solved.figures[:, OUTSIDE] > TOLERANCE) | ~solved.solved
    failing[case.original.constraints.reverse.surplus(solved)] = True
    return max(int(case.states.year[failing].min()), 1) if failing.any() else None


def least_cost(case: Case, search: Callable[[Case], Found]) -> LeastCost:
    """Find the best answer of each kind. The upgrades that the case has already are in all of them."""

    def searched(one: Case) -> Answer:
        found = search(one)
        return Answer(one, found.best.outcome if found.best else found.closest or one.unplanned, found)

    wires = _Wires(case)  # first, so that a wrong upgrade stops the run early
    answers = {NO_WIRES: searched(case)}
    if not wires.open or not case.violations(case.unplanned):
        return LeastCost(answers, "")
    answers[WIRES_ONLY], searches, spare = wires.cheapest(), 0, _FOR_COMPARISON
    left_out = f"not every combination of the {len(wires.open)} upgrades was tried" * (not wires.listed)
    if not case.devices:
        return LeastCost({WIRES_ONLY: answers[WIRES_ONLY]}, left_out)
    for choice in wires.partial():
        cheapest = min((answer.cost for answer in answers.values() if answer.passes), default=math.inf)
        mixed, helps = answers.get(MIXED), wires.helps(choice)
        if wires.cost(choice) >= cheapest:
            if not (helps and spare) or (mixed and mixed.passes and wires.cost(choice) >= mixed.cost):
                continue
            spare -= 1
        elif searches >= _MOST_SEARCHES:
            left_out = left_out or f"plants were sought beside only {searches} combinations of upgrades"
            continue
        if (one := wires.case_with(choice)) is None or not one.violations(one.unplanned):
            continue
        answer, searches = searched(one), searches + 1
        # It is mixed only if the upgrades do some of the work.
        plain = answers[NO_WIRES]
        saves = answer.passes and (not plain.passes or answer.cost - wires.cost(choice) < plain.cost * (1 - 1e-3))
        if answer.outcome.plan and (saves or (helps and not answer.passes)) and (not mixed or answer.rank < mixed.rank):
            answers[MIXED] = answer
    return LeastCost(answers, left_out)


class _Wires:
    """Combinations of upgrades. Each is first solved only in the states that are worst without it."""

    def __init__(self, case: Case) -> None:
        self._case, self.open = case, [each for each in case.study.upgrade if each not in case.upgrades]
        self.listed = len(self.open) <= _LISTED_UPGRADES
        rules, solved = case.constraints, case.unplanned.sweep
        worst = list(dict.fromkeys(solved.outside.state[rules.broken(solved)].tolist()))[:_DECIDING_STATES]
        self._states = np.union1d(worst, [case.states.load.argmax()]).astype(np.int64)
        self._places = [rules.bounds.describe(case.network, each) for each in rules.broken(solved)]
        self._cases: dict[Choice, Case | None] = {(): case}
        self._left: dict[Choice, tuple[Floats, float]] = {}
        self._passing: Choice | None = None
        self._nearest: Choice = ()
        for place, upgrade in enumerate(self.open):
            self._cases[place,] = self._with([upgrade])
            self.left((place,))

    def _with(self, more: list[Upgrade]) -> Case:
        chosen = [each for each in self._case.study.upgrade if each in more or each in self._case.upgrades]
        return upgraded(self._case.original, chosen)

    def case_with(self, choice: Choice) -> Case | None:
        """Return the case with some upgrades, or None if they cannot all be built."""
        if choice not in self._cases:
            try:
                self._cases[choice] = self._with([self.open[place] for place in choice])
            except InputError:
                self._cases[choice] = None
        return self._cases[choice]

    def cost(self, choice: Choice) -> float:
        return sum(self.open[place].cost for place in choice)

    def left(self, choice: Choice) -> tuple[Floats, float]:
        """Return how far past its limit each place is that was broken, and how far the worst of all is."""
        if choice not in self._left:
            self._case.progress("Trying upgrades", len(self._left), 0)
            self._left[choice] = np.full(len(self._places), np.inf), math.inf
            if (one := self.case_with(choice)) is not None:
                bounds = one.constraints.bounds
                solved = one.solver.apart().solve((), bounds, self._states).sweep
                over = solved.outside.excess * bounds.weights
                broken = {
                    bounds.describe(one.network, each): over[each] for each in np.flatnonzero(over > -0.05).tolist()
                }
                if solved.solved.any():
                    self._left[choice] = np.array([broken.get(each, -0.05) for each in self._places]), float(over.max())
        return self._left[choice]

    def _remaining(self, choice: Choice) -> float:
        return float(np.maximum(self.left(choice)[0], 0).sum())

    def helps(self, choice: Choice) -> bool:
        """Say whether each of some upgrades relieves something that the others leave."""
        others = (tuple(other for other in choice if other != place) for place in choice)
        return all(self._remaining(choice) < 0.999 * self._remaining(each) for each in others)

    def cheapest(self) -> Answer:
        """Return the cheapest upgrades that pass alone, or else those that come nearest."""
        for choice in self._by_cost() if self.listed else self._proposed():
            near = self.left(choice)[1] <= (_STEP_PU if self._case.solver.carries_controls else TOLERANCE)
            if near and (one := self.case_with(choice)) and not one.violations(one.unplanned):
                self._passing = choice
                return Answer(one, one.unplanned, None)
        self._nearest = min(
            filter(None, self._left), key=lambda each: (round(self._remaining(each), 5), self.cost(each))
        )
        one = self.case_with(self._nearest) or self._case
        return Answer(one, one.unplanned, None)

    def partial(self) -> list[Choice]:
        """Return the combinations to seek plants beside. Those that help come first, the cheapest leading."""
        whole = self._passing or self._nearest
        less_one = [tuple(other for other in whole if other != place) for place in whole]
        choices = {*self._left, *less_one} - {()}
        choices = {each for each in choices if self._passing is None or not set(self._passing) <= set(each)}
        # With no answer in wires alone, the most that they can do is the likeliest to be enough.
        return sorted(choices, key=lambda each: (each != whole, not self.helps(each), self.cost(each), each))

    def _by_cost(self) -> list[Choice]:
        places = range(len(self.open))
        return sorted((each for n in places for each in itertools.combinations(places, n + 1)), key=self.cost)

    def _proposed(self) -> Iterator[Choice]:
        """Yield the cheapest combinations that would be enough if what each upgrade does alone added up."""
        from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and seldom needed

        before, count = self.left(())[0], len(self.open)
        relief = np.nan_to_num(before - np.array([self.left((place,))[0] for place in range(count)]), neginf=0).T
        useful = tuple(np.flatnonzero((relief > TOLERANCE).any(axis=0)).tolist())
        limits, costs = [LinearConstraint(relief, lb=before)], [upgrade.cost + 1e-3 for upgrade in self.open]
        for _ in range(_MOST_COMBINATIONS):
            found = milp(costs, integrality=np.ones(count, np.int64), bounds=Bounds(0, 1), constraints=limits)
            if found.x is None:
                break
            chosen = found.x > 0.5
            if chosen.any():
                yield tuple(np.flatnonzero(chosen).tolist())
            limits.append(LinearConstraint(np.where(chosen, 1, -1), ub=chosen.sum() - 1))
        yield from [useful] * bool(useful)
