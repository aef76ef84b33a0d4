"""One plan put through the screens."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess.case import Case
from dgsim.assess.connection.faults import Faults
from dgsim.assess.connection.limits import hard_screens, swing_as_solved, without_control, worst_trip
from dgsim.assess.connection.regulators import regulator_screens
from dgsim.assess.connection.screen import FAIL, Screen
from dgsim.assess.connection.sections import Sections
from dgsim.assess.plan import Plan, offered_kw
from dgsim.assess.solver import Outcome
from dgsim.engine.faults import Levels
from dgsim.engine.screening import Swings


@dataclass(frozen=True, eq=False)
class Request:
    """A plan on a case, whose resources may be a variant's. Each part is worked out when it is first needed."""

    case: Case
    plan: Plan
    faults: Faults  # of the case's feeder

    @cached_property
    def outcome(self) -> Outcome:
        """The plan in every state."""
        return self.case.assess(self.plan, stage="")

    @cached_property
    def levels(self) -> Levels:
        """The fault levels with it."""
        return self.faults.with_plan(self.case, self.plan)

    @cached_property
    def interrupting(self) -> Screen:
        """The screen on interrupting ratings, which needs no sweep."""
        return self.faults.interrupting(self.case, self.plan, self.levels)

    @cached_property
    def _trip(self) -> tuple[Ints, Swings]:
        return swing_as_solved(self.case, self.outcome)

    @property
    def trip_change_pu(self) -> Floats | float:
        """How far the voltage at each point moves in the worst trip."""
        states, found = self._trip
        return np.asarray(found.at_points[worst_trip(self.case, found)]) if len(states) else np.nan

    @property
    def trip_state(self) -> tuple[int, list[str]] | None:
        """The state of the worst trip, if one has a solution, and the commands that hold the model's machines in it."""
        states, found = self._trip
        if not np.isfinite(found.change_pu).any():
            return None
        return int(states[row := worst_trip(self.case, found)]), found.held[row]

    @cached_property
    def _hard(self) -> list[Screen]:
        return hard_screens(self.case, self.outcome, self._trip)

    @cached_property
    def failures(self) -> list[Screen]:
        """The screens that it fails, without the work of those that cannot."""
        rating = [self.interrupting] if self.faults.ratings else []
        return [screen for screen in (*self._hard, *rating) if screen.result == FAIL]

    @cached_property
    def screens(self) -> list[Screen]:
        """Every screen, and then any other limit of the study that it breaks."""
        sections, plan = Sections(self.case, self.faults.devices), self.plan
        return [
            *without_control(self.case, plan, self._hard[:4]),
            sections.peak_load_share(plan),
            sections.minimum_load(plan),
            self.faults.contribution(plan, self.levels),
            self.interrupting,
            *regulator_screens(self.case, self.outcome),
            *self._hard[4:],
        ]

    @property
    def delivered_kw(self) -> Floats:
        """What the plan gives in each state. Where that has no solution, it is what the plan set out to give."""
        offered = offered_kw(self.plan, self.case.devices, self.case.states)
        return np.asarray(np.where(self.outcome.sweep.solved[:, None], self.outcome.power.real, offered).sum(axis=1))
