"""The optimisation problem, stated once.

Choose the nameplate kW `x[site, resource]`, and for a resource that is run per level its output at each, to

    minimise    sum over states of objective.weights @ figures(x, state)  +  objective.cost_per_kw @ x

    subject to  x is 0 at all but `search.sites` buses                      (space.most_buses)
                each x is a size that its device can have                   (space.grids, space.upper)
                sums of x keep the caps on nameplate                        (constraints.caps)
                OpenDSS has a solution wherever it has one with no plan     (constraints.unsolved)
                every limit's value keeps its bound, in every state         (constraints.bounds)
                the source reverses for no more hours a day than allowed    (constraints.reverse)

`figures` and the limits' values are OpenDSS solutions. With an objective of the user's own, that function of the
solved plan takes the place of the first line.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from dgsim.assess.case import Case
from dgsim.assess.solver import Outcome
from dgsim.search.options import Options
from dgsim.search.space import Space


class OutOfTime(Exception):
    """The search's time limit has passed."""


class Clock:
    """The search's time limit, counted from when this is made."""

    def __init__(self, limit_s: float | None = None) -> None:
        self.started = time.perf_counter()
        self._deadline = self.started + (limit_s or math.inf)

    @property
    def has_run_out(self) -> bool:
        """Whether the limit has passed."""
        return time.perf_counter() > self._deadline

    def check(self) -> None:
        """Raise OutOfTime once the limit has passed."""
        if self.has_run_out:
            raise OutOfTime

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Set the limit aside, for work without which there is no answer."""
        deadline, self._deadline = self._deadline, math.inf
        try:
            yield
        finally:
            self._deadline = deadline


@dataclass(frozen=True, eq=False)
class Problem:
    """The variables are the space's. The objective and the constraints are the case's."""

    space: Space
    own_objective: Callable[[Outcome], float] | None = None
    log: Path | None = None  # where a method may keep its own progress

    @property
    def case(self) -> Case:
        """The study."""
        return self.space.case

    @property
    def options(self) -> Options:
        """How hard to search."""
        return self.space.options
