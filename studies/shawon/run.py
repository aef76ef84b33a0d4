"""Shawon et al. (2023): where should fixed shares of biomass and PV go, and is the VRI a good guide?"""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import dgsim

HERE = Path(__file__).resolve().parent
OUT = HERE / "results"


def on_ieee33(workers=None):
    study = dgsim.Study.from_file(HERE / "ieee33.toml")
    screened = study.replace(search={"screen": "vri", "screen_keep": 5})
    return {
        "printed plan": dgsim.evaluate(study, HERE / "printed.csv", workers=workers),
        "5 by VRI": dgsim.run(screened, workers=workers),
        "best 5 of all": dgsim.run(study, workers=workers),
    }


def on_urban404(workers=None):
    study = dgsim.Study.from_file(HERE / "urban404.toml")
    balanced = study.replace(search={"per_phase": False})
    six = dgsim.run(balanced.replace(search={"screen": None, "sites": 6}), workers=workers)
    at_those_six = study.replace(search={"screen": None, "candidates": sorted(set(six.plan["bus"]))})
    return {
        "15 by VRI": dgsim.run(balanced, workers=workers),
        "15 by VRI, per phase": dgsim.run(study, workers=workers),
        "6 of all": six,
        "those 6, per phase": dgsim.run(at_those_six, workers=workers),
    }


def main():
    figure, rows = Figure(figsize=(8, 2.8), layout="constrained"), []
    feeders = {"ieee33": on_ieee33(), "urban404": on_urban404()}
    for axes, (feeder, results) in zip(figure.subplots(1, 2), feeders.items(), strict=True):
        for name, result in results.items():
            result.save(OUT / "-".join([feeder, *name.replace(",", "").split()]))
            buses = dict.fromkeys(bus.partition(".")[0] for bus in result.plan["bus"])
            rows.append(
                {"feeder": feeder, "plan": name, "base_mwh": result.base["loss_mwh"]}
                | {key: result.with_plan[key] for key in ("loss_mwh", "vmin_pu", "feasible")}
                | {key: result.summary.get("search", {}).get(key, "") for key in ("complete", "gap")}
                | {"buses": " ".join(buses)}
            )
        losses = [result.base["loss_mwh"], *(each.loss_mwh for each in results.values())]
        bars = axes.barh(["none", *results], losses, color=["grey"] + ["tab:blue"] * len(results))
        axes.bar_label(bars, fmt="{:,.0f}", label_type="center", color="white")
        axes.set(title=feeder, xlabel="Annual loss, MWh")
        axes.invert_yaxis()
    figure.savefig(OUT / "figure.png", dpi=90)
    table = pd.DataFrame(rows)
    table.to_csv(OUT / "table.csv", index=False)
    print(table.round(4).to_string(index=False))
    print("Capacity factors:", {k: round(v, 4) for k, v in result.summary["resources"][1]["considered"].items()})


if __name__ == "__main__":
    main()
