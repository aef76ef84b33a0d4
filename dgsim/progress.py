"""How long work tells its caller how far it has come. Solvers neither print nor write."""

from collections.abc import Callable

# What is being done, how much of it is done, and of how much (0 where that is not known).
Progress = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Ignore progress."""
