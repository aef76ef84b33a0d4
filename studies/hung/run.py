"""Hung et al. (2014): how much PV suits a feeder, and how far does that depend on the load model?"""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import dgsim

HERE = Path(__file__).resolve().parent
OUT = HERE / "results"
MODELS = ("constant", "industrial", "residential", "commercial", "mixed")
# The paper's Table II: the bus, and the peak expected output in kW for each load model.
PRINTED = {"ieee33": ("6", (1800, 1550, 1150, 2500, 1650)), "ieee69": ("61", (1200, 1050, 900, 1850, 1100))}


def study_of(feeder, model):
    classes = HERE / f"classes-{feeder}.csv"
    load = {
        "mixed": {"classes": classes},
        "constant": {"classes": classes, "voltage_model": "constant"},  # the mixed curves, without exponents
    }.get(model, {"classes": None, "profile": model, "voltage_model": model})
    return dgsim.Study.from_file(HERE / "study.toml").replace(feeder={"model": feeder}, load=load)


def peak_expected_output(result):
    """Return the best hour's mean output per kW of nameplate: the paper's sizes are in these terms."""
    states = result.states
    return (states["hours"] * states["pv"]).groupby(states["hour"]).sum().max() / 365


def compare(feeder, model, workers=None):
    """Return both methods' results, the paper's plan, and our own with no more kW than the paper's."""
    study = study_of(feeder, model)
    exhaustive = study.replace(search={"method": "exhaustive"})
    analytical = dgsim.run(study, workers=workers)
    bus, sizes = PRINTED[feeder]
    kw = round(sizes[MODELS.index(model)] / peak_expected_output(analytical))
    return {
        "analytical": analytical,
        "exhaustive": dgsim.run(exhaustive, workers=workers),
        "printed": dgsim.evaluate(study, [(bus, "pv", kw)], workers=workers),
        "same-kw": dgsim.run(exhaustive.replace(limits={"max_total_kw": kw}), workers=workers),
    }


def draw(table):
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    for axes, feeder in zip(figure.subplots(1, 2, sharey=True), PRINTED, strict=True):
        for shift, plan in ((-0.2, "printed"), (0.2, "analytical")):
            sizes = table.query(f"feeder == '{feeder}' and plan == '{plan}'")["peak_output_kw"]
            axes.barh([place + shift for place in range(len(MODELS))], sizes, 0.4, label=plan)
        axes.set(title=f"{feeder}, bus {PRINTED[feeder][0]}", xlabel="Peak expected PV output, kW")
    axes.set_yticks(range(len(MODELS)), MODELS)
    axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.savefig(OUT / "figure.png", dpi=90)


def main():
    rows = []
    for feeder in PRINTED:
        for model in MODELS:
            results = compare(feeder, model)
            results["analytical"].save(OUT / f"{feeder}-{model}")
            for name, result in results.items():
                bus, kw = result.plan.loc[0, ["bus", "kw"]]
                rows.append(
                    {"feeder": feeder, "model": model, "plan": name, "bus": bus, "kw": round(kw)}
                    | {"peak_output_kw": round(kw * peak_expected_output(result))}
                    | {key: result.with_plan[key] for key in ("aimo", "energy_share", "feasible")}
                    | {"complete": result.summary.get("search", {}).get("complete", "")}
                )
    table = pd.DataFrame(rows)
    table.to_csv(OUT / "table.csv", index=False)
    print(table.round(5).to_string(index=False))
    draw(table)


if __name__ == "__main__":
    main()
