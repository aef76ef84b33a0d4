"""Meena et al. (2019): what is it worth to switch a wind farm's turbines one by one?"""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import dgsim

HERE = Path(__file__).resolve().parent
OUT = HERE / "results"
# The paper's Table III: kW by bus.
PRINTED = {"farm": {"2": 1991, "11": 1940, "31": 1927}, "unit": {"11": 1750, "24": 2000, "30": 2000}}


def switched(study, switching):
    return study.replace(resource=[study.resource[0].model_copy(update={"switching": switching})])


def against_printed(study, switching, workers=None):
    """Return the paper's plan on our curves, and our own with no more kW."""
    study, sizes = switched(study, switching), PRINTED[switching]
    theirs = dgsim.evaluate(study, [(bus, "wind", kw) for bus, kw in sizes.items()], workers=workers)
    return theirs, dgsim.run(study.replace(limits={"max_total_kw": sum(sizes.values())}), workers=workers)


def draw(results):
    figure = Figure(figsize=(7.5, 3.3), layout="constrained")
    for axes, year in zip(figure.subplots(1, 2, sharey=True), (1, 20), strict=True):
        for switching in PRINTED:
            day = results[switching, "ours"].states.query(f"year == {year}")
            axes.step(day["hour"], day["source_kw"], where="mid", label=f"{switching} switching")
        axes.step(day["hour"], day["base_source_kw"], where="mid", color="grey", label="no wind")
        axes.axhline(0, color="black", linewidth=0.5)
        axes.set(title=f"Year {year}", xlabel="Hour")
    figure.axes[0].set_ylabel("Bought at the substation, kW")
    figure.axes[0].legend(frameon=False)
    figure.savefig(OUT / "figure.png", dpi=90)


def main():
    study = dgsim.Study.from_file(HERE / "study.toml")
    results, rows = {}, []
    for switching in PRINTED:
        results[switching, "printed"], results[switching, "ours"] = against_printed(study, switching)
    for (switching, whose), result in results.items():
        result.save(OUT / f"{switching}-{whose}")
        rows.append(
            {
                "switching": switching,
                "plan": whose,
                "kw_by_bus": " ".join(f"{row.bus}:{row.kw:.0f}" for row in result.plan.itertuples()),
                **{f"{k}_musd": result.economics[k] / 1e6 for k in ("npv", "investment", "om", "curtailment")},
                "feasible": result.feasible,
                "complete": result.summary.get("search", {}).get("complete", ""),
            }
        )
    table = pd.DataFrame(rows)
    table.to_csv(OUT / "table.csv", index=False)
    print(table.round(3).to_string(index=False))
    draw(results)


if __name__ == "__main__":
    main()
