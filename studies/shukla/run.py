"""Shukla et al. (2010): how many sites pay, and does placing them one after another find the best?"""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import dgsim

HERE = Path(__file__).resolve().parent
OUT = HERE / "results"
METHODS = {
    "loss-saving": {"method": "sensitivity", "screen": "loss-saving"},
    "loss-sensitivity": {"method": "sensitivity", "screen": "loss-sensitivity"},
    "exhaustive": {"method": "exhaustive", "screen": None},
}


def against_printed(study, sites, workers=None):
    """Return the paper's plan, and our own with no more sites or kW, in the first year as it prints them."""
    plan = pd.read_csv(HERE / "printed.csv", comment="#").query(f"sites == {sites}")
    plan = plan.assign(kw=plan["kw_level_3"])
    study = study.replace(
        economics={"years": 1},
        limits={"max_total_kw": float(plan["kw"].sum())},
        search={**METHODS["exhaustive"], "sites": sites},
    )
    return dgsim.evaluate(study, plan, workers=workers), dgsim.run(study, workers=workers)


def main():
    study = dgsim.Study.from_file(HERE / "study.toml")
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, search in METHODS.items():
        benefit = dgsim.site_benefit(study.replace(search=search))
        benefit.save(OUT / name)
        print(f"{name}. {benefit.answer}\n{benefit.table.round(2).to_string(index=False)}\n")
        axes.plot(benefit.table["sites"], benefit.table["benefit"] / 1000, "o-", label=name)
    axes.set(xlabel="Sites", xticks=range(1, 5), ylabel="Benefit over ten years, thousand $")
    axes.legend(frameon=False)
    figure.savefig(OUT / "figure.png", dpi=90)

    table = pd.DataFrame(
        {
            "sites": sites,
            "plan": whose,
            "buses": " ".join(result.plan["bus"]),
            "kw": result.plan["kw"].sum(),
            **{f"loss_kw_level_{row.level}": row.loss_kw for row in result.states.itertuples()},
            "loss_mwh": result.loss_mwh,
            "complete": result.summary.get("search", {}).get("complete", ""),
        }
        for sites in range(1, 5)
        for whose, result in zip(("printed", "ours"), against_printed(study, sites), strict=True)
    )
    table.to_csv(OUT / "table.csv", index=False)
    print(f"The first year\n{table.round(3).to_string(index=False)}")


if __name__ == "__main__":
    main()
