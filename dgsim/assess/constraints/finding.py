"""A limit that is broken or binds, in figures and in words."""

from __future__ import annotations

from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Finding:
    """A limit that is broken, binds, or was relaxed."""

    limit: str
    place: str
    value: float
    bound: float
    state: str = ""

    def as_record(self) -> dict[str, object]:
        """Return it as result.json holds it."""
        return asdict(self) | {"text": str(self)}

    def __str__(self) -> str:
        if self.limit == "convergence":
            return f"{self.place} ({self.state})"
        digits = 1 if self.limit.endswith(("_kw", "share", "_hours")) else 4
        state = f" ({self.state})" if self.state else ""
        return f"{self.limit} at {self.place}: {self.value:,.{digits}f} against {self.bound:,.{digits}f}{state}"
