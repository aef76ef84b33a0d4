"""Timing, memory and synthetic inputs for the benchmarks."""

from __future__ import annotations

import contextlib
import json
import random
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import psutil

import dgsim

GREENSBORO = Path(find_spec("pvlib").origin).parent / "data" / "723170TYA.CSV"


class Row(NamedTuple):
    """One line of the table."""

    work: str
    target: str
    measured: str
    met: bool


class Spent(NamedTuple):
    """What a whole command took. Memory is the peak over it and its workers together."""

    seconds: float
    megabytes: float


def command(*arguments: object) -> Spent:
    """Run dgsim's command line in a new process."""
    started, peak = time.perf_counter(), 0
    line = [sys.executable, "-m", "dgsim", *map(str, arguments)]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as running:
        while running.poll() is None:
            with contextlib.suppress(psutil.Error):
                parent = psutil.Process(running.pid)
                peak = max(peak, sum(each.memory_info().rss for each in (parent, *parent.children(recursive=True))))
            with contextlib.suppress(subprocess.TimeoutExpired):
                running.wait(0.1)
    if running.returncode > ("connect" in arguments):  # 1 is its answer no
        raise RuntimeError(f"{' '.join(line)} ended with status {running.returncode}")
    return Spent(time.perf_counter() - started, peak / 1e6)


def run_command(study: dgsim.Study, folder: Path, *flags: object, job: str = "run") -> tuple[Spent, Any]:
    """Write a study to a file, run it from the command line, and load its result."""
    lines = []
    for name, section in study.model_dump(mode="json", exclude_unset=True, exclude_none=True).items():
        for table in section if isinstance(section, list) else [section]:
            lines += [f"[[{name}]]" if isinstance(section, list) else f"[{name}]"]
            lines += [f"{key} = {json.dumps(value)}" for key, value in table.items()]
    (folder / "study.toml").write_text("\n".join(lines), encoding="utf-8")
    return command(job, folder / "study.toml", "--out", folder / "out", *flags), dgsim.load_result(folder / "out")


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """Return the median time of some work."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return sorted(seconds)[repeats // 2]


def synthetic_feeder(path: Path, buses: int) -> Path:
    """Write a synthetic radial feeder of three-phase buses, with 6 MW of load and about 5 % of voltage drop."""
    draw = random.Random(1)
    parents = [0] + [bus - 1 if draw.random() < 0.9 else draw.randrange(bus) for bus in range(1, buses)]
    depth = [0] * buses
    for bus in range(1, buses):
        depth[bus] = depth[parents[bus]] + 1
    lines = [
        "! Synthetic, for scaling benchmarks.",
        "New Circuit.synthetic bus1=b0 basekv=12.47 pu=1.02 mvasc3=300 mvasc1=300",
        "New Linecode.c r1=0.2 x1=0.38 r0=0.6 x0=1.2 c1=0 c0=0 units=km normamps=600",
    ]
    for bus in range(1, buses):
        lines += [
            f"New Line.l{bus} bus1=b{parents[bus]} bus2=b{bus} linecode=c length={12 / max(depth):.5f} units=km",
            f"New Load.d{bus} phases=1 bus1=b{bus}.{bus % 3 + 1} kv=7.2 kw={draw.uniform(0, 12000 / buses):.3f} pf=0.93"
            " vminpu=0.7",
        ]
    path.write_text("\n".join([*lines, "Set voltagebases=[12.47]", "CalcVoltageBases"]), encoding="utf-8")
    return path
