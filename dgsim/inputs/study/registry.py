"""The objectives and kinds of limit that a study may name.

Their classes live in `assess`, which enters each here when it is registered. So a study is still checked at the
door, and adding one changes nothing in this package.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

# By the name that `search.objective` takes: a function that yields what the objective misses in a study.
OBJECTIVE_CHECKS: dict[str, Callable[[Any], Iterable[str]]] = {}
# The keys under [limits] that set a kind of limit. Each takes a number.
LIMIT_KEYS: set[str] = set()
