"""Storage: its dispatch against linear programmes written here, its replay in plain OpenDSS, and its controller."""

import numpy as np
import pytest
import scipy.sparse as sp
from feeders import REGULATOR, column, firm_study, generator, loss_kw, plain, random_feeder, toy, voltages
from scipy.optimize import Bounds, LinearConstraint, milp

import dgsim

STIFF = (
    "BatchEdit Line.l.* r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 units=km normamps=5000\nVsource.source.mvasc3=1e6 mvasc1=1e6"
)
HOURS = np.arange(8760)
DAY = (0.08 + 0.05 * np.sin((HOURS[:24] - 12) * np.pi / 12) + 0.02 * np.cos(HOURS[:24] * np.pi / 5)).round(4)
YEAR = (np.tile(DAY, 365) * (1 + 0.4 * np.sin(HOURS / 900)) * np.random.default_rng(1).lognormal(0, 0.25, 8760)).round(
    4
)
LOAD = [0.45] * 6 + [0.6] * 10 + [0.8, 0.95, 1, 0.95, 0.8, 0.6, 0.5, 0.45]
SUN = [0] * 7 + [0.2, 0.5, 0.8, 0.95, 1, 1, 0.95, 0.8, 0.5, 0.2] + [0] * 7


def hourly(master, *resources, **sections):
    resources = resources or [{"kind": "storage"}]
    return firm_study(master, resource=list(resources), states={"method": "hourly"}, **sections)


def trading(folder, master, prices, *resources, **sections):
    money = {"price": column(folder, "price", prices), "years": 1, "discount_rate": 0}
    return hourly(master, *resources, economics=money, search={"objective": "npv"}).replace(**sections)


def arbitrage(prices, kw, kwh, round_trip):
    """The most that a battery earns on a copper plate, with a switch in each hour of negative price."""
    n, one_way, eye = len(prices), round_trip**0.5, sp.eye(len(prices))
    none, shift = 0 * eye, sp.eye(n, k=-1) + sp.eye(n, k=n - 1)
    balance = sp.hstack([eye / one_way, -one_way * eye, eye - shift, none])
    switch = sp.bmat([[eye, none, none, -kw * eye], [none, eye, none, kw * eye]])
    found = milp(
        np.concatenate([-prices, prices, np.zeros(2 * n)]),
        integrality=np.append(np.zeros(3 * n), prices < 0),
        bounds=Bounds(0, np.repeat([kw, kw, kwh, 1], n)),
        constraints=[LinearConstraint(balance, 0, 0), LinearConstraint(switch, ub=np.repeat([0, kw], n))],
    )
    return -found.fun * 8760 / n


def check_charge(result, round_trip=0.88):
    """The charge follows from the net kW alone, so nothing charges and discharges at once; and it ends as it began."""
    for plant in (each for each in result.summary["plan"] if "kwh" in each):
        for _, year in result.storage[result.storage["element"] == plant["element"]].groupby("year"):
            kw, kwh = year["kw"].to_numpy(), year["kwh"].to_numpy()
            drawn = np.where(kw > 0, kw / round_trip**0.5, kw * round_trip**0.5)
            assert np.abs(np.roll(kwh, 1) - drawn - kwh).max() < 1e-4 * plant["kw"]
            assert np.abs(kw).max() <= plant["kw"] and kwh.min() >= 0 and kwh.max() <= plant["kwh"]


def replay(master, result, folder):
    """Yield plain OpenDSS in each hour, driven by plan.dss and storage.csv."""
    result.save(folder)
    dss, storage = plain(master, f'redirect "{folder}/plan.dss"', solve=False), result.storage.set_index("hour")
    for hour in result.states.to_dict("records"):
        dss.Text.Command(f"set loadmult={hour['load']}")
        for plant in (each for each in result.summary["plan"] if "kwh" not in each):
            dss.Text.Command(f"edit {plant['element']} kw={plant['kw'] * hour[plant['resource']]} kvar=0")
        for element, kw in storage.loc[[hour["hour"]], ["element", "kw"]].to_numpy():
            dss.Text.Command(f"edit {element} kw={kw}")
        dss.Text.Command("solve")
        yield dss


@pytest.mark.parametrize(
    "prices",
    [DAY, DAY - 0.07, YEAR, pytest.param(YEAR - 0.02, marks=pytest.mark.slow)],
    ids=["day", "day-", "year", "year-"],
)
def test_arbitrage_on_a_stiff_feeder_is_that_of_a_linear_programme(tmp_path, prices):
    study = trading(
        tmp_path, toy(tmp_path, STIFF), prices.round(4), {"kind": "storage", "duration_h": 3, "round_trip": 0.85}
    )
    result = dgsim.evaluate(study, [("n2", "storage", 400)])
    assert result.economics["npv"] == pytest.approx(arbitrage(prices, 400, 1200, 0.85), rel=2e-3)
    assert list(result.storage) == ["year", "hour", "element", "kw", "kwh"] and result.plan["kwh"].tolist() == [1200]
    check_charge(result, 0.85)


@pytest.mark.parametrize("extra", ["", REGULATOR], ids=["plain", "regulated"])
def test_replaying_the_dispatch_in_plain_opendss_keeps_the_limits_and_gives_the_loss(tmp_path, extra):
    master = toy(tmp_path, extra + "Vsource.source.pu=1.02\nLine.l3.normamps=110")
    pv = {"kind": "pv", "profile": column(tmp_path, "sun", SUN)}
    study = trading(tmp_path, master, DAY, pv, {"kind": "storage"}, load={"profile": column(tmp_path, "load", LOAD)})
    study = study.replace(limits={"existing": "strict"})
    result = dgsim.evaluate(study, [("n3", "pv", 3000), ("n3", "storage", 1800), ("n1", "storage", 500, 500)])
    assert result.feasible and not dgsim.evaluate(study, [("n3", "pv", 3000)]).feasible
    seen = np.array(
        [
            (loss_kw(d), voltages(d).min(), voltages(d).max(), max(d.PDElements.AllPctNorm()))
            for d in replay(master, result, tmp_path / "out")
        ]
    )
    assert seen[:, 0].sum() * 0.365 == pytest.approx(result.loss_mwh, rel=1e-3)
    assert seen[:, 1].min() > 0.95 - 1e-5 and seen[:, 2].max() < 1.05 + 1e-5 and 99.5 < seen[:, 3].max() < 100.001
    assert not any("own check" in each for each in result.warnings)
    check_charge(result)
    loaded = dgsim.load_result(tmp_path / "out")
    assert dgsim.evaluate(study, tmp_path / "out" / "plan.csv").loss_mwh == pytest.approx(loaded.loss_mwh, rel=1e-6)
    assert "storage_day" in dgsim.figures(loaded)


def test_for_least_loss_a_large_lossless_battery_flattens_the_load(tmp_path):
    master = toy(tmp_path, "BatchEdit Load..* enabled=no\nLoad.n3.enabled=yes")
    study = hourly(
        master, {"kind": "storage", "round_trip": 1, "duration_h": 12}, load={"profile": column(tmp_path, "load", LOAD)}
    )
    kw = dgsim.evaluate(study, [("n3", "storage", 500)]).storage["kw"].to_numpy()
    assert kw == pytest.approx(900 * (np.array(LOAD) - np.mean(LOAD)), abs=8)


def test_dispatch_keeps_the_hours_of_reverse_flow_and_the_export_limit(tmp_path):
    master, load = toy(tmp_path), {"profile": column(tmp_path, "load", LOAD)}
    study = trading(tmp_path, master, DAY, load=load, limits={"vmin_pu": 0.8, "vmax_pu": 1.1})
    plan = [("n1", "storage", 2500)]
    assert (dgsim.evaluate(study, plan).states["source_kw"] < -1).sum() > 2
    held = dgsim.evaluate(study.replace(limits={"max_reverse_hours": 2}), plan)
    assert held.feasible and (held.states["source_kw"] < -1).sum() == 2
    both = [{"kind": "pv", "profile": column(tmp_path, "sun", SUN)}, {"kind": "storage", "export_limit_kw": 700}]
    enough, short = (
        dgsim.evaluate(study.replace(resource=both), [("n2", "pv", 1000), ("n2", "storage", kw)]) for kw in (400, 200)
    )
    assert enough.feasible and (1000 * np.array(SUN) + enough.storage["kw"]).max() == pytest.approx(700, abs=0.5)
    assert not short.feasible and "exports 800.0 kW at bus n2" in short.answer


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["npv", "cost"])
@pytest.mark.parametrize("seed", range(3))
def test_exhaustive_comes_near_brute_force(tmp_path, seed, objective):
    study = generated_study(tmp_path, seed, objective)
    best, found = dgsim.run(study.replace(search={"method": "brute-force"})), dgsim.run(study)
    assert found.feasible == best.feasible and len(best.plan)
    if objective == "npv":
        assert found.economics["npv"] >= best.economics["npv"] * 0.995
    else:
        assert found.summary["least_cost"]["cost"] <= best.summary["least_cost"]["cost"] * 1.005


def generated_study(folder, seed, objective):
    draw, (master, total) = np.random.default_rng(seed), random_feeder(folder, seed)
    commands = ["BatchEdit RegControl..* enabled=no"] * (seed % 2) + ["BatchEdit Line..* normamps=400"] * (
        objective == "cost"
    )
    if objective == "cost":
        dss = plain(master, *commands)
        dss.Circuit.SetActiveElement(line := f"Line.l{draw.integers(1, 3)}")
        commands.append(f"{line}.normamps={max(dss.CktElement.CurrentsMagAng()[:6:2]) * draw.uniform(0.8, 0.92):.1f}")
    unit = round(total / 12, -1)
    battery = {
        "kind": "storage",
        "unit_kw": unit,
        "max_kw": 3 * unit,
        "capex_per_kw": 100,
        "capex_per_kwh": draw.integers(40, 110),
    }
    pv = {
        "kind": "pv",
        "profile": column(folder, "sun", SUN),
        "unit_kw": 5 * unit,
        "max_kw": 10 * unit,
        "capex_per_kw": 1500,
    }
    with_pv = seed % 3 == 2
    return trading(
        folder,
        master,
        DAY,
        *([battery, pv] if with_pv else [battery | {"duration_h": [2, 4]}]),
        feeder={"commands": commands},
        load={"profile": column(folder, "load", LOAD)},
        limits={"vmin_pu": 0.85} if objective == "cost" else {},
        economics={"years": 10, "discount_rate": 0.05},
        search={"objective": objective, "sites": 1 if with_pv else 2, "candidates": ["b2", "b4", "b6"]},
    )


@pytest.mark.slow
def test_optuna_places_storage_too(tmp_path):
    study = generated_study(tmp_path, 1, "npv")
    sampled = dgsim.run(study.replace(search={"method": "optuna", "trials": 25}))
    assert sampled.economics["npv"] == pytest.approx(dgsim.run(study).economics["npv"], rel=5e-3)


def test_a_controller_commands_a_battery_and_reads_its_charge(tmp_path):
    master, seen = toy(tmp_path), []

    def controller(step):
        battery = step.storage["Storage.storage_n3"]
        seen.append(battery.stored_kwh)
        return {"storage_n3": -battery.most_charge_kw if step.hour < 12 else battery.most_discharge_kw}

    study = hourly(master, {"kind": "storage", "duration_h": 2, "round_trip": 0.81}, limits={"vmin_pu": 0.9})
    result = dgsim.simulate(study, [("n3", "storage", 100)], controller)
    assert seen[:4] == pytest.approx([0, 90, 180, 200]) and result.storage["kw"][12:15].tolist() == pytest.approx(
        [100, 80, 0]
    )
    assert result.states["loss_kw"][0] == pytest.approx(loss_kw(plain(master, generator("g", "n3", -100))), rel=1e-5)
    late = dgsim.simulate(study, [("n3", "storage", 100)], lambda step: {"storage_n3": -100.0 * (step.hour == 23)})
    assert late.with_plan["storage_loss_mwh"] == pytest.approx(3.65) and "ends with 90 kWh" in " ".join(late.warnings)
    with pytest.raises(dgsim.ControllerError, match=r"holds 0\.0 kWh"):
        dgsim.simulate(study, [("n3", "storage", 100)], lambda step: {"storage_n3": 50})


@pytest.mark.parametrize(
    "control", ["", "New StorageController.c element=Line.l1 modedischarge=peakshave kwtarget=2000"]
)
def test_a_controller_commands_the_models_own_storage(tmp_path, control):
    own = "New Storage.own bus1=n3 kv=11 kwrated=200 kva=200 kwhrated=1000 %stored=50 %idlingkw=0 vminpu=0.7\n"
    study, seen = firm_study(toy(tmp_path, own + control)), []

    def controller(step):
        seen.append(step.storage["Storage.own"].stored_kwh)
        return {"own": {0: -100, 1: 180}[step.hour]} if step.hour < 2 else None

    result, alone = dgsim.simulate(study, [], controller), dgsim.simulate(study, [])
    assert seen[:4] == pytest.approx([500, 590, 390, 390], abs=0.01)
    assert result.storage["kw"][:3].tolist() == pytest.approx([-100, 180, 0], abs=0.01)
    expected = loss_kw(plain(toy(tmp_path, name="bare.dss"), generator("g", "n3", 180)))
    assert result.states["loss_kw"][1] == pytest.approx(expected, rel=1e-4)
    tried = dgsim.simulate(study, [], lambda step: step.trial({"own": -50}) and None)
    assert tried.loss_mwh == pytest.approx(alone.loss_mwh, rel=1e-4) and "storage" not in tried.tables


@pytest.mark.slow
def test_storage_is_a_remedy_for_a_plant_that_may_not_connect(tmp_path):
    master, sun = toy(tmp_path, "Line.l3.normamps=60"), column(tmp_path, "sun", SUN)
    battery = {"kind": "storage", "duration_h": [2, 6], "unit_kw": 10, "capex_per_kw": 900, "capex_per_kwh": 250}
    study = hourly(
        master, {"kind": "pv", "profile": sun}, battery, load={"levels": [0.5]}, connect={"max_voltage_change_pu": 0.1}
    )
    result = dgsim.connect(study, [("n3", "pv", 1800)])
    remedy = next(each for each in result.summary["remedies"] if each["remedy"] == "storage")
    stored = remedy["plan"][1]
    assert remedy["passes"] and remedy["cost"] == 900 * stored["kw"] + 250 * stored["kwh"] and remedy["kw"] == 1800
    assert dgsim.evaluate(study, remedy["plan"]).feasible and remedy["energy_lost_mwh"] > 0
    # A battery with room to spare still stores only what the line cannot take, and loses 12 % of that.
    large = study.replace(resource=[{"kind": "pv", "profile": sun}, battery | {"unit_kw": 1000}])
    lost = dgsim.connect(large, [("n3", "pv", 1800)]).remedies.set_index("remedy")["energy_lost_mwh"]
    assert lost["storage"] == pytest.approx(0.12 * lost["export_schedule"], rel=0.1)
    less = stored | {"kw": stored["kw"] - 10, "kwh": stored["kwh"] * (1 - 10 / stored["kw"])}
    assert not dgsim.evaluate(study, [remedy["plan"][0], less]).feasible
    tripping = dgsim.connect(study.replace(connect={"max_voltage_change_pu": 0.024}), [("n3", "pv", 1550)])
    assert tripping.remedies.set_index("remedy").at["storage", "passes"] and "voltage change" in tripping.answer


@pytest.mark.parametrize(
    ("keys", "sections", "words"),
    [
        ({}, {"states": {"method": "segments"}}, r'resource\[1\].kind: storage needs.*states.method = "hourly"'),
        ({}, {"search": {"method": "analytical"}}, "search.method: it cannot place storage"),
        ({"efficiency": 0.9}, {}, "round_trip gives"),
        ({"round_trip": 88}, {}, "For 88%, write 0.88"),
        ({}, {"search": {"objective": "cost"}}, r"resource\[1\].capex_per_kw: missing"),
    ],
)
def test_bad_storage_is_refused_with_its_key(keys, sections, words):
    with pytest.raises(dgsim.InputError, match=words):
        hourly("ieee33", {"kind": "storage", **keys}).replace(**sections)


def test_a_plan_must_say_which_duration_it_has(tmp_path):
    with pytest.raises(dgsim.InputError, match="column headed kwh"):
        dgsim.evaluate(hourly("ieee33", {"kind": "storage", "duration_h": [2, 4]}), [("18", "storage", 100)])


def test_a_battery_runs_beside_switched_turbines(tmp_path):
    wind = {
        "kind": "wind",
        "profile": column(tmp_path, "wind", [1] * 12 + [0.3] * 12),
        "unit_kw": 500,
        "switching": "unit",
    }
    study = trading(
        tmp_path, toy(tmp_path, "Line.l3.normamps=80"), DAY, wind, {"kind": "storage"}, limits={"vmin_pu": 0.9}
    )
    alone, both = (
        dgsim.evaluate(study, [("n3", "wind", 3000), *more]) for more in ([], [("n3", "storage", 600, 7200)])
    )
    assert alone.feasible and both.feasible and both.with_plan["curtailed_mwh"] < 0.6 * alone.with_plan["curtailed_mwh"]
    check_charge(both)


@pytest.mark.slow
def test_a_stopped_search_for_storage_resumes_to_the_same_plan(tmp_path):
    def stop(stage, *_):
        if stage == "Collecting the result":
            raise KeyboardInterrupt

    study = generated_study(tmp_path, 1, "npv")
    with pytest.raises(KeyboardInterrupt):
        dgsim.run(study, out=tmp_path / "out", progress=stop)
    resumed, whole = dgsim.run(study, out=tmp_path / "out", resume=True), dgsim.run(study, workers=1)
    assert resumed.plan.equals(whole.plan) and resumed.economics["npv"] == pytest.approx(whole.economics["npv"])


def test_an_allowed_hour_of_reverse_flow_goes_where_export_earns_most(tmp_path):
    prices = [0.02] * 6 + [0.1] * 2 + [0.02] * 9 + [0.3] * 2 + [0.02] * 5
    study = trading(tmp_path, toy(tmp_path, STIFF), prices, load={"profile": column(tmp_path, "load", LOAD)})
    result = dgsim.evaluate(study.replace(limits={"max_reverse_hours": 2}), [("n1", "storage", 5000)])
    assert result.feasible and np.flatnonzero(result.states["source_kw"] < -1).tolist() == [17, 18]


def test_the_models_own_storage_is_not_given_a_free_charge_each_day(tmp_path):
    own = "New Storage.own bus1=n3 kv=11 kwrated=100 kva=100 kwhrated=4000 %stored=100 %idlingkw=0 %effdischarge=100"
    results = (dgsim.evaluate(hourly(toy(tmp_path, own + more)), []) for more in (" state=discharging", ""))
    found = [[each for each in result.warnings if "ends the typical day" in each] for result in results]
    assert "2,400 kWh less" in found[0][0] and not found[1]
