"""A radial feeder as a list of buses, and its OpenDSS script."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Bus:
    """A bus, the line that feeds it, and its load. Bus 1 is the source, and has no parent."""

    number: int
    parent: int | None
    x_m: int
    y_m: int
    linecode: str = ""
    phase: int | None = None  # None: all three
    kw: float = 0.0
    kvar: float = 0.0


def pick(rng: random.Random, options: Sequence[T]) -> T:
    """Draw one option. Only `random()` is promised to give the same stream in every Python version."""
    return options[int(rng.random() * len(options))]


def files(
    name: str,
    header: str,
    kv: float,
    linecodes: Sequence[str],
    buses: Sequence[Bus],
    extra: Sequence[str] = (),
) -> dict[str, str]:
    """Return the case's text by file name. `kv` is line to line; lines are as long as they are drawn."""
    by_number = {bus.number: bus for bus in buses}
    lines, loads = [], []
    for bus in buses:
        node, phases, load_kv = ("", 3, kv) if bus.phase is None else (f".{bus.phase}", 1, kv / math.sqrt(3))
        if bus.parent is not None:
            parent = by_number[bus.parent]
            km = math.hypot(bus.x_m - parent.x_m, bus.y_m - parent.y_m) / 1000
            lines.append(
                f"New Line.{bus.parent}_{bus.number} bus1={bus.parent}{node} bus2={bus.number}{node} "
                f"phases={phases} linecode={bus.linecode} length={km:.3f} units=km"
            )
        if bus.kw:
            loads.append(
                f"New Load.{bus.number} bus1={bus.number}{node} phases={phases} kv={load_kv:.5g} "
                f"kw={bus.kw:.2f} kvar={bus.kvar:.2f} model=1 vlowpu=0.4 vminpu=0.5 vmaxpu=1.5"
            )
    source = f"New Circuit.{name} bus1=1 basekv={kv:g} pu=1.0 angle=0 phases=3 r1=0 x1=1e-6 r0=0 x0=1e-6"
    closing = [
        f"Set VoltageBases=[{kv:g}]",
        "CalcVoltageBases",
        "Set Tolerance=1e-8 MaxIterations=100",
        "Buscoords Buscoords.csv",
    ]
    comment = [f"! {line}".rstrip() for line in header.splitlines()]
    opening = ["Clear", "Set DefaultBaseFrequency=60", source]
    blocks = (comment, opening, linecodes, lines, loads, extra, closing)
    return {
        "Master.dss": "\n\n".join("\n".join(block) for block in blocks if block) + "\n",
        "Buscoords.csv": "".join(f"{bus.number},{bus.x_m},{bus.y_m}\n" for bus in buses),
    }
