"""Switch each of the search's heuristics off in turn, and show which studies of the fixed set then suffer.

    python studies/benchmarks/ablation.py [--feeders FOLDER] [--off NAME ...] [--studies PATTERN] [--save FILE]

A heuristic earns its place if some study loses 0.1 % of its objective without it, or takes a tenth longer. The whole
takes some hours; `--off` with no name runs the set once, in a few minutes. `--save` keeps each study's value, and a
later run with `--against` that file shows what a change to the search has cost.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from study_set import studies

from dgsim.assess.case import Case
from dgsim.assess.plan import Plan
from dgsim.jobs.session import opened
from dgsim.search.driver import search
from dgsim.search.options import BySteps, Options

NEVER = 10**9
OFF = {
    "repairs": {"repairs": 0},
    "halvings": {"halvings": 0},
    "outside": {"slacks_pu": BySteps((), ())},
    "tightening": {"tighten_by": 0, "tighten_more_pu": 0},
    "in-order": {"in_order_plans": NEVER},
    "expensive": {"expensive_plans": 0},
    "refit": {"refitted": 0},
    "unit-moves": {"unit_moves": 0},
    "beam": {"beam": 1},
    "dual": {"dual_least_sets": NEVER},
    "pruned-set": {"beam_variables": NEVER},
    "all-days": {"all_days": 0},
    "coarse-model": {"least_scored": NEVER},
    "switched-errors": {"switched_error": BySteps(0.002, 0.01), "switched_errors": 0},
}


def tap_noise(case: Case, plan: Plan) -> float:
    """Return the range of the objective about a smooth curve, as the plan is scaled from 90 to 100 %."""
    if not case.network.steps or not plan or any(device.switched for device in case.devices):
        return 0.0
    shares = np.linspace(0.9, 1, 6)
    plans = [tuple(replace(plant, kw=share * plant.kw) for plant in plan) for share in shares]
    values = np.array([case.value(each, case.assess(each).sweep) for each in plans])
    return float(np.ptp(values - np.polyval(np.polyfit(shares, values, 2), shares)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    data = os.environ.get("DGSIM_TEST_DATA")
    parser.add_argument("--feeders", type=Path, default=Path(data, "feeders") if data else None)
    parser.add_argument("--off", nargs="*", choices=list(OFF), default=list(OFF))
    parser.add_argument("--studies", default="")
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    given = parser.parse_args()
    earlier, values = json.loads(given.against.read_text("utf-8")) if given.against else {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for name, study in studies(Path(folder), given.feeders):
            if not re.search(given.studies, name):
                continue
            with opened(study, 1, None, None) as case:
                found, nothing = search(case), case.value((), case.base.sweep)
                values[name] = value = found.best.value if found.best else math.inf
                scale = case.objective.scale(value, nothing) or abs(nothing)
                line = f"{name}: {value:,.3f} in {found.seconds:.1f} s"
                if name in earlier and found.best and abs(change := (value - earlier[name]) / scale) > 1e-4:
                    noise = tap_noise(case, found.best.outcome.plan) / scale if change > 0 else math.nan
                    line += f", {change:+.2%} against the saved value" + f" (tap noise {noise:.2%})" * (change > 0)
                print(line, flush=True)
                for off in given.off:
                    other = search(case, options=replace(Options(), **OFF[off]))
                    lost = ((other.best.value if other.best else math.inf) - value) / scale
                    if abs(lost) > 1e-3 or other.seconds > 1.1 * found.seconds + 1:
                        print(f"  without {off}: {lost:+.2%} in {other.seconds:.1f} s", flush=True)
    if given.save:
        given.save.write_text(json.dumps(values, indent=1), encoding="utf-8")


if __name__ == "__main__":
    main()
