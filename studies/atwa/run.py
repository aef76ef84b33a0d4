"""Atwa et al. (2010): which mix of wind, solar and biomass saves the most loss?"""

from importlib.resources import files
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import dgsim

HERE = Path(__file__).resolve().parent
OUT = HERE / "results"
# These give the paper's capacity factors: 0.174 for module D, and 0.2209 for turbine 2.
SUN_SCALE, WIND_SCALE = 0.9805, 1.8808
# The paper's Table IV: annual loss in MWh.
PRINTED = {
    "none": 1676.23,
    "wind": 1033.946,
    "solar": 1105.25,
    "biomass": 677.775,
    "wind + solar": 906.7445,
    "wind + biomass": 701.984,
    "solar + biomass": 653.0435,
    "wind + solar + biomass": 646.4955,
}


def write_weather(path):
    """Write a synthetic year. Two Betas can only be fitted to a series, not to means and deviations."""
    year = pd.read_csv(files("pvlib") / "data" / "723170TYA.CSV", skiprows=1)
    table = pd.DataFrame(
        {
            "time": pd.date_range("2023-01-01", periods=8760, freq="h"),
            "ghi": (year["GHI (W/m^2)"] * SUN_SCALE).round(1),
            "wind_speed": (year["Wspd (m/s)"] * WIND_SCALE).round(2),
            "temp_air": year["Dry-bulb (C)"],
        }
    )
    title = "# Synthetic: NREL's TMY3 year for Greensboro, with sun and wind scaled by run.py.\n"
    path.write_text(title + table.to_csv(index=False, lineterminator="\n"), encoding="utf-8")


def against_printed(study, scenario, workers=None):
    """Return the paper's plan on our feeder, and our own with no more kW of any resource."""
    plan = pd.read_csv(HERE / "printed.csv", comment="#").query(f"scenario == '{scenario}'")
    built = plan.groupby("resource")["kw"].sum()
    mix = [resource for resource in study.resource if resource.name in built]
    theirs = dgsim.evaluate(study.replace(resource=mix), plan, workers=workers)
    shares = built / theirs.summary["feeder"]["peak_kw"]
    capped = [resource.model_copy(update={"max_share": shares[resource.name]}) for resource in mix]
    # Where the paper's plan goes past its own limit on penetration, ours may too.
    broken = {found["limit"] for found in theirs.summary["limits"]["violations"]}
    limits = {"max_penetration": None} if "max_penetration" in broken else {}
    return theirs, dgsim.run(study.replace(resource=capped, limits=limits), workers=workers)


def main():
    OUT.mkdir(exist_ok=True)
    write_weather(OUT / "weather.csv")
    study = dgsim.Study.from_file(HERE / "study.toml")
    scenarios = dgsim.scenarios(study)
    scenarios.save(OUT / "scenarios")
    print(scenarios.table.drop(columns="buses").round(2).to_string(index=False))

    losses = scenarios.table.pivot(index="scenario", columns="sizes", values="loss_mwh")
    table = pd.DataFrame({"printed": PRINTED}).join(losses)
    for scenario in table.index[1:]:
        theirs, ours = against_printed(study, scenario)
        broken = " ".join(found["limit"] for found in theirs.summary["limits"]["violations"])
        table.loc[scenario, ["its_plan", "ours_same_kw"]] = theirs.loss_mwh, ours.loss_mwh
        table.loc[scenario, "its_plan_breaks"] = broken
    table.to_csv(OUT / "table.csv", index_label="scenario")
    print(f"\nAnnual loss, MWh\n{table.round(1).to_string(na_rep='')}")
    for resource in theirs.summary["resources"][:2]:
        print(f"{resource['equipment']}: capacity factor {resource['capacity_factor']:.4f}")

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    labels = {
        "printed": "printed, on the paper's feeder",
        "discrete": "rural41",
        "relaxed": "rural41, relaxed",
    }
    table[list(labels)].rename(columns=labels).plot.barh(ax=axes, width=0.8, xlabel="Annual loss, MWh")
    axes.invert_yaxis()
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(OUT / "figure.png", dpi=90)


if __name__ == "__main__":
    main()
