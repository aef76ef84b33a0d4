"""Check PV hosting capacity on regulated feeders against every smaller size, and against the hours in order.

    python studies/benchmarks/hosting_in_time.py [ieee34] [ieee123] [suburban] [--every N]

At every candidate, sizes up to the capacity must pass the study, and 95 % of it an hourly year. At every Nth, the
hourly year's own capacity is found by stepping up from there. It takes about half an hour. The IEEE feeders are found
through DGSIM_TEST_DATA.
"""

import argparse
import os
import statistics
from importlib.util import find_spec
from pathlib import Path

import dgsim

IEEE = Path(os.environ.get("DGSIM_TEST_DATA", "")) / "feeders" / "ieee"
MODELS = {"ieee34": IEEE / "34Bus/ieee34Mod2.dss", "ieee123": IEEE / "123Bus/IEEE123Master.dss", "suburban": "suburban"}
GREENSBORO = Path(find_spec("pvlib").origin).parent / "data" / "723170TYA.CSV"
SHARES = (0.02, 0.2, 0.45, 0.75, 0.9, 1.0)
# The first that fails is taken as the year's capacity, so ratios read low.
STEPS = (1.05, 1.1, 1.14, 1.18, 1.22, 1.26, 1.3, 1.5, 2.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--every", type=int, default=3)
    given = parser.parse_args()
    for name in given.names:
        study = dgsim.Study(
            feeder={"model": MODELS[name]},
            resource=[{"kind": "pv"}],
            load={"profile": "rts"},
            weather={"file": GREENSBORO},
        )
        capacities, ratios, failures = dgsim.hosting(study).hosting[["bus", "kw"]].to_numpy(), [], 0
        with dgsim.Evaluator(study) as states, dgsim.Evaluator(study.replace(states={"method": "hourly"})) as year:
            for number, (bus, kw) in enumerate(capacities):

                def fails(evaluator, share, bus=bus, kw=kw):
                    return not evaluator.figures([(bus, "pv", share * kw)])["feasible"]

                failed = [f"{share:.0%}" for share in SHARES if fails(states, share)]
                failed += ["95% in the hourly year"] * fails(year, 0.95)
                failures += bool(failed)
                if number % given.every == 0:
                    ratios.append(1 / next((step for step in STEPS if fails(year, step)), STEPS[-1]))
                ratio = f"{ratios[-1]:.2f}" if number % given.every == 0 else ""
                print(name, bus, f"{kw:,.0f} kW", ratio, *(f"FAILS at {each}" for each in failed), flush=True)
        print(
            f"{name}: {failures} of {len(capacities)} sites fail. Over {len(ratios)} sites, the ratio to the hourly "
            f"year's capacity has a median of {statistics.median(ratios):.2f}, and a least of {min(ratios):.2f}."
        )


if __name__ == "__main__":
    main()
