"""The outcome of one screen."""

from __future__ import annotations

import math
from typing import NamedTuple

PASS, FAIL, REVIEW, NOT_ASSESSED = "pass", "fail", "review", "not assessed"
HARD = ("voltage", "loading", "voltage_change")  # these are reviewed only if they rest on a battery's dispatch


class Screen(NamedTuple):
    """FAIL is for a limit that the plan breaks, and REVIEW for a rule of thumb. One that lacks data never passes."""

    screen: str
    result: str
    text: str  # what was found, or what is needed, as a sentence
    value: float = math.nan
    limit: float = math.nan
    place: str = ""
    rests_on_default: bool = False  # of OpenDSS's, where the model gives no value

    def on_default(self, what: str) -> Screen:
        """Return it with the caution that OpenDSS's own default stands for something."""
        return self._replace(text=f"{self.text} That rests on OpenDSS's default {what}.", rests_on_default=True)
