"""The features that the published studies use, against plain OpenDSS and hand calculations."""

import math

import numpy as np
import pytest
from feeders import generator, loss_kw, plain, toy
from pytest import approx
from scipy.optimize import minimize, minimize_scalar
from scipy.special import erf

import dgsim
from dgsim.resources.load import class_curve

BUSES = ("n1", "n2", "n3")
LOADS = {"n1": 700, "n2": 600, "n3": 900, "tap": 150}
PEAK_KW = sum(LOADS.values())
LINES = {"l1": ("sub", "n1"), "l2": ("n1", "n2"), "l3": ("n2", "n3"), "spur": ("n2", "tap")}


@pytest.fixture
def master(tmp_path):
    return toy(tmp_path)


def study_of(master, *resources, **sections):
    return dgsim.Study(feeder={"model": master}, resource=resources or [{"kind": "firm"}], **sections)


def table(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def loss_with(master, sizes, level=1.0):
    units = [generator(f"g{bus}", bus, kw) for bus, kw in sizes.items()]
    return loss_kw(plain(master, *units, f"set loadmult={level}"))


def best_at(master, bus, level=1.0):
    return minimize_scalar(lambda kw: loss_with(master, {bus: kw}, level), bounds=(0, 4000), options={"xatol": 0.1})


def node_pu(dss):
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def test_the_screens_score_each_bus_as_opendss_does(master):
    scores = dgsim.screen(study_of(master, load={"growth": 0.014, "years_ahead": 5})).set_index("bus")
    grown = 1.014**5
    now, later = node_pu(plain(master)), node_pu(plain(master, f"set loadmult={grown}"))
    base_kw = loss_with(master, {}, grown)
    for bus in BUSES:
        vri = max(now[f"{bus}.{phase}"] / later[f"{bus}.{phase}"] - 1 for phase in (1, 2, 3))
        assert scores.loc[bus, "vri"] == approx(vri, rel=1e-3)
        first_kw = base_kw - loss_with(master, {bus: 1}, grown)
        assert scores.loc[bus, "loss_sensitivity"] == approx(8.76 * first_kw, rel=0.01)
        assert scores.loc[bus, "loss_saving"] == approx(8.76 * (base_kw - best_at(master, bus, grown).fun), rel=0.01)


def test_a_screen_keeps_its_leaders_and_says_so(master):
    result = dgsim.run(study_of(master, search={"screen": "loss-sensitivity", "screen_keep": 1}), workers=1)
    assert result.plan["bus"].tolist() == ["n3"]
    assert not result.summary["search"]["complete"]
    assert "1 of the 3" in result.summary["search"]["left_out"]


@pytest.mark.parametrize(("key", "share", "kw"), [("max_share", 0.2, 470), ("share", 0.2, 470), ("share", 1.2, 2820)])
def test_a_share_is_of_the_peak_load(master, key, share, kw):
    result = dgsim.run(study_of(master, {"kind": "firm", key: share}, search={"sites": 1}), workers=1)
    assert result.plan["kw"].sum() == approx(kw, abs=0.5)
    assert result.loss_mwh / 8.76 == approx(min(loss_with(master, {bus: kw}) for bus in BUSES), rel=2e-3)


def test_a_limit_on_the_share_need_not_be_reached(master):
    loose = study_of(master, {"kind": "firm", "max_share": 1.2}, search={"candidates": ["n3"]})
    assert dgsim.run(loose, workers=1).plan["kw"].sum() == approx(best_at(master, "n3").x, rel=0.005)


def test_each_phase_gets_its_own_size(master):
    def loss(sizes):
        units = [
            f"New Generator.g{phase} phases=1 bus1=n2.{phase} kv=6.351 kw={kw} pf=1 vminpu=0.5 vmaxpu=1.5"
            for phase, kw in enumerate(sizes, start=1)
        ]
        return loss_kw(plain(master, *units))

    best = minimize(loss, [600, 600, 600], method="BFGS", options={"eps": 0.1, "gtol": 1e-5})
    result = dgsim.run(study_of(master, search={"per_phase": True, "sites": 1, "candidates": ["n2"]}), workers=1)
    assert result.plan["bus"].tolist() == ["n2.1", "n2.2", "n2.3"]
    assert result.plan["kw"].tolist() == approx(best.x, rel=0.01)
    assert result.loss_mwh / 8.76 == approx(best.fun, rel=1e-4)


def test_output_is_chosen_for_each_level(master):
    levels = {"levels": [0.5, 1.0], "hours": [5000, 3760]}
    firm = {"kind": "firm", "dispatch": "per-level"}
    result = dgsim.run(study_of(master, firm, load=levels, search={"candidates": ["n3"]}), workers=1)
    low, high = best_at(master, "n3", 0.5), best_at(master, "n3")
    assert result.plan.loc[0, ["kw", "kw_level_1", "kw_level_2"]].tolist() == approx([high.x, low.x, high.x], rel=0.005)
    assert result.loss_mwh == approx(5 * low.fun + 3.76 * high.fun, rel=1e-4)


def test_scenarios_hold_every_mix_with_discrete_and_relaxed_sizes(master):
    big, small = ({"name": name, "kind": "firm", "unit_kw": kw} for name, kw in (("big", 1000), ("small", 400)))
    found = dgsim.scenarios(study_of(master, big, small, search={"candidates": ["n3"]}), workers=1).table
    loss = (found.set_index(["scenario", "sizes"])["loss_mwh"] / 8.76).to_dict()
    expected = {("none", "discrete"): loss_with(master, {})}
    sizes = {"big": (1000, 2000), "small": (1200, 1600, 2000), "big + small": range(1200, 2200, 200)}
    for scenario, options in sizes.items():
        expected[scenario, "discrete"] = min(loss_with(master, {"n3": kw}) for kw in options)
        expected[scenario, "relaxed"] = best_at(master, "n3").fun
    assert loss == approx(expected, rel=1e-4)


def test_benefit_is_the_loss_saved_less_the_cost(master):
    case = study_of(
        master,
        {"kind": "firm", "unit_kw": 500, "max_kw": 500, "capex_per_kw": 30},
        load={"growth": 0.1},
        economics={"years": 2, "discount_rate": 0, "price": 0.05},
        search={"method": "sensitivity", "sites": 3},
    )
    result = dgsim.site_benefit(case, workers=1)
    expected = []
    for sites in (["n3"], ["n3", "n2"], BUSES):
        saved_kw = sum(loss_with(master, {}, k) - loss_with(master, dict.fromkeys(sites, 500), k) for k in (1, 1.1))
        expected.append(saved_kw * 8760 * 0.05 - 30 * 500 * len(sites))
    assert result.table["benefit"].tolist() == approx(expected, abs=2)
    assert result.summary["best_sites"] == 1 + np.argmax(expected)


def test_site_matching_takes_a_users_own_modules(master, tmp_path):
    hours = "".join(f"{hour},0.8,0\n" for hour in range(9, 15))
    case = study_of(
        master,
        {"kind": "pv", "module": ["hot", "cool"]},
        weather={"file": table(tmp_path, "sun.csv", f"hour,ghi_mean,ghi_std\n{hours}"), "temperature_c": 30},
        module=[
            {"name": "hot", "rated_w": 400, "noct_c": 50, "power_pct_per_c": -0.5},
            {"name": "cool", "rated_w": 300, "noct_c": 40, "power_pct_per_c": -0.2},
        ],
    )
    pv = dgsim.evaluate(case, [], workers=1).summary["resources"][0]
    # At 0.8 kW/m2 the cells are at 60 and 50 C, for a quarter of the day.
    assert pv["considered"] == approx({"hot": 0.2 * (1 - 0.005 * 35), "cool": 0.2 * (1 - 0.002 * 25)}, rel=1e-4)
    assert (pv["equipment"], pv["capacity_factor"]) == ("cool", approx(0.19, rel=1e-4))


def test_site_matching_takes_a_users_own_turbine(master, tmp_path):
    case = study_of(
        master,
        {"kind": "wind", "turbine": ["atwa-2", "mine"]},
        weather={"file": table(tmp_path, "wind.csv", "hour,wind_mean\n" + "".join(f"{h},6\n" for h in range(24)))},
        states={"method": "annual", "wind_fit": "rayleigh"},
        turbine=[{"name": "mine", "rated_kw": 500, "cut_in_m_s": 3, "rated_m_s": 10, "cut_out_m_s": 20}],
    )

    def factor(cut_in, rated, cut_out):
        """A linear curve's mean under a Rayleigh distribution, in closed form."""
        scale = 2 * 6 / math.sqrt(math.pi)
        return 6 * (erf(rated / scale) - erf(cut_in / scale)) / (rated - cut_in) - math.exp(-((cut_out / scale) ** 2))

    wind = dgsim.evaluate(case, [], workers=1).summary["resources"][0]
    assert wind["considered"] == approx({"mine": factor(3, 10, 20), "atwa-2": factor(4, 14, 24)}, rel=1e-4)
    assert wind["equipment"] == "mine"


def test_annual_states_keep_the_mean_load_and_take_load_and_sun_as_independent(master, tmp_path):
    hours = "".join(f"{hour},0.5,0.2\n" for hour in range(7, 17))
    weather = {"file": table(tmp_path, "sun.csv", f"hour,ghi_mean,ghi_std\n{hours}")}
    case = study_of(master, {"kind": "pv"}, load={"profile": "rts"}, weather=weather, states={"method": "annual"})
    grid = dgsim.evaluate(case, [], workers=1).states.pivot(index="load", columns="pv", values="hours") / 8760
    assert grid.shape == (9, 10)
    assert grid.to_numpy() == approx(np.outer(grid.sum(axis=1), grid.sum()))
    assert grid.sum(axis=1) @ grid.index == approx(0.6144, abs=1e-4)


def indices(dss):
    """Return active loss, reactive loss, and the squared voltage drops summed over lines and phases."""
    pu = node_pu(dss)
    drops = [pu[f"{a}.{n}"] - pu[f"{b}.{n}"] for a, b in LINES.values() for n in (1, 2, 3) if f"{b}.{n}" in pu]
    return np.array([*dss.Circuit.Losses(), np.square(drops).sum()]) / (1000, 1000, 1)


@pytest.mark.parametrize("voltage_model", ["model", "constant"])
def test_load_classes_and_the_indices_hour_by_hour(master, tmp_path, voltage_model):
    # The exponents are those of Hung et al. (2014), Table I. The load at "tap" has no class.
    classes = {
        "n1": ("industrial", 0.18, 6.0),
        "n2": ("commercial", 1.51, 3.4),
        "n3": ("residential", 0.92, 4.04),
    }
    file = table(tmp_path, "classes.csv", "bus,class\n" + "".join(f"{b},{c[0]}\n" for b, c in classes.items()))
    before, after = [], []
    for hour in range(24):
        edits = [
            f"Edit Load.{bus} kw={LOADS[bus] * class_curve(name)[hour]}"
            + f" model=4 cvrwatts={watts} cvrvars={vars_}" * (voltage_model == "model")
            for bus, (name, watts, vars_) in classes.items()
        ]
        before.append(indices(plain(master, *edits)))
        after.append(indices(plain(master, *edits, generator("g", "n3", 600, pf=0.9))))
    ratios = (np.array(after) / before).mean(axis=0)
    case = study_of(
        master,
        {"kind": "firm", "power_factor": 0.9},
        load={"classes": file, "voltage_model": voltage_model},
        search={"objective": "imo", "weights": [0.2, 0.3, 0.5]},
    )
    result = dgsim.evaluate(case, [("n3", "firm", 600)], workers=1)
    assert result.base["loss_mwh"] == approx(0.365 * np.array(before)[:, 0].sum(), rel=1e-4)
    assert [result.with_plan[name] for name in ("ilp", "ilq", "ivd")] == approx(ratios, rel=1e-3)
    assert result.with_plan["aimo"] == approx(ratios @ (0.2, 0.3, 0.5), rel=1e-3)


def test_the_energy_share_is_generation_over_consumption(master):
    result = dgsim.evaluate(study_of(master, load={"levels": [0.5]}), [("n3", "firm", 470)], workers=1)
    assert result.with_plan["energy_share"] == approx(470 / (0.5 * PEAK_KW), rel=1e-4)


def test_the_analytical_size_minimises_the_index(master):
    base = indices(plain(master))

    def imo(kw, bus):
        return indices(plain(master, generator("g", bus, kw))) / base @ (0.5, 0.25, 0.25)

    best = {bus: minimize_scalar(imo, bounds=(0, 4000), args=(bus,), options={"xatol": 0.1}) for bus in BUSES}
    bus = min(best, key=lambda bus: best[bus].fun)
    result = dgsim.run(study_of(master, search={"objective": "imo", "method": "analytical"}), workers=1)
    assert result.plan[["bus", "kw"]].to_numpy().tolist() == [[bus, approx(best[bus].x, rel=0.005)]]
    assert result.with_plan["aimo"] == approx(best[bus].fun, rel=1e-4)


def test_the_analytical_method_refuses_output_per_level(master):
    with pytest.raises(dgsim.InputError, match="one per level"):
        study_of(
            master,
            {"kind": "firm", "dispatch": "per-level"},
            load={"levels": [1]},
            search={"method": "analytical"},
        )
