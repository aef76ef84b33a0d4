"""All that a plan must keep, and what a solved plan breaks or comes up against."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.constraints.bounds import NEAR_PU, TOLERANCE, Bounds
from dgsim.assess.constraints.caps import Cap, broken_caps
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.constraints.reverse import ReverseHours
from dgsim.assess.plan import Plan
from dgsim.engine.figures import Sweep, Worst
from dgsim.engine.network import Network
from dgsim.engine.status import failure

When = Callable[[int], str]  # says in words which state an index is


@dataclass(frozen=True, eq=False)
class Constraints:
    """A study's constraints, once its base case is known."""

    network: Network
    base: Sweep
    hours: Floats  # of each state
    bounds: Bounds
    reverse: ReverseHours
    caps: list[Cap]

    def decisive(self, solved: Sweep) -> Worst:
        """Return each constraint at its worst, against the bounds that the study goes by."""
        return solved.caused if self.bounds.no_worse else solved.outside

    def broken(self, solved: Sweep) -> Ints:
        """Return the constraints that pass their bound in some state, the worst first."""
        return self.ranked(self.decisive(solved), self.decisive(solved).excess > TOLERANCE)

    def ranked(self, worst: Worst, among: Bools) -> Ints:
        """Return some constraints, the worst first."""
        chosen = np.flatnonzero(among)
        return chosen[np.argsort(-(worst.excess * self.bounds.weights)[chosen], kind="stable")]

    def unsolved(self, solved: Sweep) -> Ints:
        """Return the states that solve without the plan but not with it."""
        return np.flatnonzero(~solved.solved & self.base.solved[: len(solved.status)])

    def base_value(self, states: Ints, constraints: Ints) -> Floats:
        """Return each constraint's value with no plan in its own state; -inf if it was nowhere near its limit."""
        assert self.base.near is not None
        return self.bounds.written[constraints] + self.base.near.at(states, constraints, -np.inf)

    def binding(self, solved: Sweep, within_pu: float = NEAR_PU) -> Ints:
        """Return the constraints near their bound that the plan took there, from either side, the nearest first."""
        worst = self.decisive(solved)
        near = self.ranked(worst, (worst.excess * self.bounds.weights > -within_pu) & (worst.excess <= TOLERANCE))
        cured = (self.base.outside.excess[near] > TOLERANCE) & (not self.bounds.no_worse)
        return near[(worst.value[near] > self.base_value(worst.state[near], near) + TOLERANCE) | cured]

    def violations(self, plan: Plan, solved: Sweep, when: When, most: int = 1) -> list[Finding]:
        """Return what a plan breaks: for each kind of limit, the `most` worst places."""
        failed, hours = self.unsolved(solved), self.hours[self.unsolved(solved)].sum()
        found = []
        for state in failed[:1].tolist():
            why = failure(self.network, int(solved.status[state]))
            found.append(Finding(why.limit, why.cause, len(failed), 0, when(state), hours, index=state))
        found += self.findings(self.decisive(solved), self.broken(solved), when, most)
        if len(self.reverse.surplus(solved)):
            found.append(self.reverse.finding(solved, when))
        return found + broken_caps(plan, self.caps)

    def findings(self, worst: Worst, among: Ints, when: When, most: int | None = 1) -> list[Finding]:
        """Describe the first `most` of some constraints for each kind of limit, or else all."""
        found: list[Finding] = []
        counts: Counter[str] = Counter()
        for constraint, base in zip(among.tolist(), self.base_value(worst.state[among], among).tolist(), strict=True):
            limit, index = self.bounds.locate(constraint)
            counts[limit.key] += 1
            if most is None or counts[limit.key] <= most:
                value = worst.value[constraint]
                found.append(
                    Finding(
                        limit.key,
                        limit.place(self.network, index),
                        float(limit.sign * value),
                        round(float(limit.sign * (value - worst.excess[constraint])), 7),
                        when(int(worst.state[constraint])),
                        float(worst.hours[constraint]),
                        float(limit.sign * self.bounds.written[constraint]),
                        limit.sign * base if base > -np.inf else None,
                        int(worst.state[constraint]),
                    )
                )
        return found
