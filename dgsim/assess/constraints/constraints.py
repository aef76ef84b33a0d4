"""All that a plan must keep, and what a solved plan breaks or comes up against."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dgsim.arrays import Ints
from dgsim.assess.constraints.bounds import TOLERANCE, Bounds
from dgsim.assess.constraints.caps import Cap, broken_caps
from dgsim.assess.constraints.finding import Finding
from dgsim.assess.constraints.reverse import ReverseHours
from dgsim.assess.plan import Plan
from dgsim.engine.feeder import FAILURES
from dgsim.engine.network import Network
from dgsim.engine.sweep import Sweep

When = Callable[[int], str]  # says in words which state an index is
_NEAR_PU = 0.002  # or its equivalent in another limit: as near as counts as binding


@dataclass(frozen=True, eq=False)
class Constraints:
    """A study's constraints, once its base case is known."""

    network: Network
    base: Sweep
    written: Bounds
    bounds: Bounds  # the written ones, after what `limits.existing` forgives
    reverse: ReverseHours
    caps: list[Cap]

    def violations(self, plan: Plan, solved: Sweep, when: When, most: int = 1) -> list[Finding]:
        """Return what a plan breaks: for each kind of limit, the `most` worst places."""
        failed = self.unsolved(solved)
        found = [Finding("convergence", FAILURES[solved.status[s]], len(failed), 0, when(s)) for s in failed[:1]]
        found += self.worst(solved, self.broken(solved), when, most)
        if len(self.reverse.surplus(solved)):
            found.append(self.reverse.finding(solved, when))
        return found + broken_caps(plan, self.caps)

    def unsolved(self, solved: Sweep) -> Ints:
        """Return the states that solve without the plan but not with it."""
        return np.flatnonzero(~solved.solved & self.base.solved[: len(solved.status)])

    def broken(self, solved: Sweep) -> Ints:
        """Return the constraints that pass their bound in some state."""
        return np.flatnonzero(solved.peak > self.bounds.upper + TOLERANCE)

    def binding(self, solved: Sweep) -> Ints:
        """Return the constraints at their bound that the plan took there, from either side."""
        upper, base = self.bounds.upper, self.base.peak
        margin = (upper - solved.peak) * self.bounds.weights
        moved = (solved.peak > base + TOLERANCE) | (base > upper + TOLERANCE)
        return np.flatnonzero((margin < _NEAR_PU) & (solved.peak <= upper + TOLERANCE) & moved)

    def worst(
        self, solved: Sweep, among: Ints, when: When, most: int = 1, bounds: Bounds | None = None
    ) -> list[Finding]:
        """Describe, for each kind of limit, the `most` worst of some constraints, the worst first."""
        bounds = bounds or self.bounds
        excess = ((solved.peak - bounds.upper) * bounds.weights)[among]
        found: list[Finding] = []
        counts: Counter[str] = Counter()
        for constraint in among[np.argsort(-excess, kind="stable")].tolist():
            key, place = bounds.describe(self.network, constraint)
            counts[key] += 1
            if counts[key] <= most:
                value, bound = abs(float(solved.peak[constraint])), abs(float(bounds.upper[constraint]))
                found.append(Finding(key, place, value, bound, when(int(solved.peak_state[constraint]))))
        return found
