"""Record what a fixed set of studies gives, or check that it still does.

    python studies/pinned/run.py record          # before a change that should alter no answer
    python studies/pinned/run.py check [NAME...] # after it

The studies reach every method, job and mode through the public API alone, so any version can run them. The public
feeders are found through DGSIM_TEST_DATA; see docs/development.md.
"""

import argparse
import json
import math
import os
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import dgsim

FEEDERS = Path(os.environ.get("DGSIM_TEST_DATA", "")) / "feeders"
IEEE = {
    13: FEEDERS / "ieee/13Bus/IEEE13Nodeckt.dss",
    34: FEEDERS / "ieee/34Bus/ieee34Mod2.dss",
    37: FEEDERS / "ieee/37Bus/ieee37.dss",
    123: FEEDERS / "ieee/123Bus/IEEE123Master.dss",
    8500: FEEDERS / "ieee/8500-Node/Master.dss",
}
WEATHER = {"file": Path(find_spec("pvlib").origin).parent / "data" / "723170TYA.CSV"}
YEAR = {"load": {"profile": "rts-seasonal"}, "weather": WEATHER}
TWO_LEVELS = {"levels": [0.3, 1.0], "hours": [4000, 4760]}
FIRM, PV = {"kind": "firm"}, {"kind": "pv", "unit_kw": 50}
COARSE = {"kind": "firm", "unit_kw": 400, "max_kw": 1200}


def study(model, *resources, **sections):
    return dgsim.Study(feeder={"model": model}, resource=resources or [FIRM], **sections)


def farms(folder, switching, **search):
    """Return an hourly study of wind farms, on a made-up day."""
    hours = np.arange(24)
    wind = folder / "wind.csv"
    wind.write_text("\n".join(["output", *map(str, (0.65 + 0.35 * np.cos(hours / 4) * np.cos(hours)).round(3))]))
    farm = {"kind": "wind", "unit_kw": 500, "max_kw": 2000, "switching": switching, "profile": wind}
    return study(
        "ieee33",
        farm | {"capex_per_kw": 300},
        load={"profile": "residential", "growth": 0.03},
        states={"method": "hourly"},
        limits={"max_reverse_hours": 2},
        economics={"years": 2, "price": 0.06},
        search={"objective": "npv", "sites": 2, "candidates": ["6", "14", "24", "30"], **search},
    )


def curtail(step):
    return {name: min(kw, 900) if step.measured.vmax_pu > 1.04 else kw for name, kw in step.available_kw.items()}


def jobs(folder):
    """Return each study's name, and the function that runs it."""
    run, hosting = dgsim.run, dgsim.hosting
    levels = {"levels": [0.625, 1.0, 1.25], "hours": [1000, 6760, 1000]}
    money = {"price": 0.06, "years": 10}
    return {
        "peak": lambda: run(study("ieee69", search={"sites": 3})),
        "many sites": lambda: run(study("ieee69", search={"sites": 7})),
        "mix": lambda: run(study("ieee33", PV, {"kind": "wind", "unit_kw": 250}, search={"sites": 3}, **YEAR)),
        "brute force": lambda: run(study(IEEE[13], COARSE, search={"method": "brute-force", "sites": 2})),
        "optuna": lambda: run(study("ieee33", search={"method": "optuna", "sites": 3, "trials": 60})),
        "own objective": lambda: run(
            study("ieee33", COARSE, search={"method": "optuna", "sampler": "genetic", "sites": 2, "trials": 50}),
            objective=lambda trial: trial.loss_mwh + 0.2 * trial.plan["kw"].sum(),
        ),
        "analytical": lambda: run(
            study("ieee33", {"kind": "pv"}, search={"method": "analytical", "objective": "imo"}, **YEAR)
        ),
        "successive": lambda: run(
            study("ieee33", FIRM | {"dispatch": "per-level"}, load=levels, search={"method": "sensitivity", "sites": 2})
        ),
        "screened": lambda: run(
            study(
                "urban404",
                PV | {"share": 0.1},
                weather=WEATHER,
                load={"profile": "rts", "growth": 0.014, "years_ahead": 5},
                states={"method": "annual"},
                search={"screen": "vri", "sites": 3, "per_phase": True},
            )
        ),
        "infeasible": lambda: run(study("ieee33", PV, limits={"existing": "strict"}, search={"sites": 2}, **YEAR)),
        "empty": lambda: run(
            study("ieee33", FIRM | {"capex_per_kw": 9000}, economics=money, search={"objective": "npv", "sites": 1})
        ),
        "reverse hours": lambda: run(
            study("ieee33", PV, economics=money, limits={"max_reverse_hours": 1}, **YEAR).replace(
                search={"objective": "npv", "sites": 2}
            )
        ),
        "switched": lambda: run(farms(folder, "unit")),
        "switched optuna": lambda: run(farms(folder, "farm", method="optuna", trials=12)),
        "ieee13 day": lambda: run(
            study(IEEE[13], COARSE, load={"profile": "commercial"}, states={"method": "hourly"}, search={"sites": 2})
        ),
        "ieee34 year": lambda: run(
            study(IEEE[34], PV | {"max_kw": 1500}, load={"profile": "rts"}, weather=WEATHER, search={"sites": 3})
        ),
        "ieee37 levels": lambda: run(study(IEEE[37], load=TWO_LEVELS, search={"sites": 2})),
        "ieee123 year": lambda: run(study(IEEE[123], PV, FIRM | {"unit_kw": 100}, search={"sites": 3}, **YEAR)),
        "ckt5 shapes": lambda: run(
            study(FEEDERS / "ckt5/Master_ckt5.dss", load={"profile": "model"}, states={"final": "reduced"}).replace(
                search={"sites": 2}
            )
        ),
        "ieee8500 year": lambda: run(study(IEEE[8500], {"kind": "pv"}, search={"sites": 3}, **YEAR)),
        "evaluate": lambda: dgsim.evaluate(study(IEEE[123], load=TWO_LEVELS), [("7", "firm", 5219)]),
        "simulate": lambda: dgsim.simulate(
            study(IEEE[13], load={"profile": "residential"}), [("675", "firm", 2500)], curtail
        ),
        "hosting levels": lambda: hosting(
            study(IEEE[123], load=TWO_LEVELS, hosting={"max_voltage_change_pu": 0.05, "max_reverse_kw": 3000})
        ),
        "hosting year": lambda: hosting(study(IEEE[13], {"kind": "pv"}, **YEAR)),
        "scenarios": lambda: dgsim.scenarios(study("ieee33", PV, COARSE, search={"sites": 2}, **YEAR)),
        "sites": lambda: dgsim.site_benefit(study("ieee33", economics=money, search={"sites": 2})),
        "batch": lambda: dgsim.batch(study("ieee33", search={"sites": 1}), ["ieee69", "rural41"]),
        "screen": lambda: dgsim.screen(study("ieee69", load={"growth": 0.02})),
    }


def facts(result):
    """Return a result's plans, figures and count of power flows."""
    if not isinstance(result, dgsim.Result):
        return result.to_dict("list")
    summary = result.summary
    found = {key: summary[key] for key in ("plan", "base", "with_plan", "economics", "limits") if key in summary}
    found["search"] = {key: value for key, value in summary.get("search", {}).items() if key != "seconds"}
    found["runners_up"] = [other["behind"] for other in summary.get("runners_up", ())]
    tables = {name: result.tables[name] for name in ("hosting", "summary") if name in result.tables}
    return found | {name: table.fillna(0).to_dict("list") for name, table in tables.items()}


def differences(before, now, place=""):
    """Yield each recorded value that has changed beyond six digits, to which results hold on any number of workers."""
    if isinstance(before, dict) and isinstance(now, dict):
        for key, value in before.items():
            yield from differences(value, now.get(key), f"{place}.{key}")
    elif isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
        for number, pair in enumerate(zip(before, now, strict=True)):
            yield from differences(*pair, f"{place}[{number}]")
    elif isinstance(before, float) and isinstance(now, float):
        if not math.isclose(before, now, rel_tol=1e-6, abs_tol=1e-4 if "runners_up" in place else 1e-9):
            yield f"{place}: {before} became {now}"
    elif before != now:
        yield f"{place}: {before!r:.200} became {now!r:.200}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=("record", "check"))
    parser.add_argument("names", nargs="*", help="default: every study")
    parser.add_argument("--file", type=Path, default=Path(__file__).with_name("record.json"))
    given = parser.parse_args()
    record = json.loads(given.file.read_text(encoding="utf-8")) if given.file.exists() else {}
    changed = 0
    with tempfile.TemporaryDirectory() as folder:
        for name, job in jobs(Path(folder)).items():
            if given.names and name not in given.names:
                continue
            started = time.perf_counter()
            found = json.loads(json.dumps(facts(job())))
            print(f"{name}: {time.perf_counter() - started:.2f} s", flush=True)
            if given.action == "record":
                record[name] = found
                lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
                given.file.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
            elif lines := list(differences(record[name], found)):
                changed += 1
                print("".join(f"    {line}\n" for line in lines[:6]), end="")
    print(f"{changed} studies changed.")
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main())
