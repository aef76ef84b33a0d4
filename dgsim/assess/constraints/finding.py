"""A limit that is broken or binds, in figures and in words."""

from __future__ import annotations

from dataclasses import dataclass

from dgsim import schema


@dataclass(frozen=True)
class Finding:
    """A limit that is broken, binds, or was relaxed."""

    limit: str
    place: str
    value: float
    bound: float
    state: str = ""
    hours: float | None = None  # a year, past the bound
    written: float | None = None  # the limit that the study gives, where the bound may differ from it
    base: float | None = None  # the value in the same state with no plan, if that was near the limit
    index: int | None = None  # of the state, among the case's

    def as_record(self) -> schema.Finding:
        """Return it as result.json holds it."""
        return {
            "limit": self.limit,
            "place": self.place,
            "value": self.value,
            "bound": self.bound,
            "state": self.state,
            "text": str(self),
            "hours": self.hours,
            "written": self.written,
            "base": self.base,
        }

    def __str__(self) -> str:
        if self.limit in schema.UNSOLVED:
            return f"{self.place} ({self.state})"
        digits = 1 if self.limit.endswith(("_kw", "share", "_hours")) else 4
        state = f" ({self.state})" if self.state else ""
        return f"{self.limit} at {self.place}: {self.value:,.{digits}f} against {self.bound:,.{digits}f}{state}"
