"""Hours in order: controllers, switching and money."""

import itertools

import numpy as np
import pytest
from feeders import DATA, REGULATOR, column, firm_study, generator, loss_kw, needs_data, plain, toy, voltages

import dgsim
from dgsim.resources.load import rts_year

HOURS = np.arange(24)
LOAD = (0.55 + 0.35 * np.sin((HOURS - 9) / 24 * 2 * np.pi)).round(3)
WIND = (0.65 + 0.35 * np.cos((HOURS - 3) / 24 * 2 * np.pi) * np.cos(HOURS)).round(3)
PRICE = (0.04 + 0.05 * LOAD + 0.01 * np.cos(3 * HOURS)).round(4)
FARMS = [("n1", "wind", 750), ("n2", "wind", 500), ("n3", "wind", 1000)]


def wind_study(folder, master, switching="unit", **sections):
    wind = {"kind": "wind", "unit_kw": 250, "max_kw": 1000, "switching": switching, "efficiency": 0.97}
    wind |= {"profile": column(folder, "wind", WIND), "capex_per_kw": 300, "om_per_kw_year": 20}
    defaults = {
        "load": {"profile": column(folder, "load", LOAD)},
        "states": {"method": "hourly"},
        "economics": {"years": 1, "discount_rate": 0, "price": column(folder, "price", PRICE)},
    }
    return firm_study(master, resource=[wind], **defaults | sections)


def in_order(master, loads, *commands):
    """Yield plain OpenDSS after each hour of its own yearly mode."""
    shape = f"New Loadshape.test npts={len(loads)} interval=1 mult=[{' '.join(map(str, loads))}]"
    start = (shape, "BatchEdit Load..* yearly=test", *commands, "set mode=yearly stepsize=1h number=1")
    dss = plain(master, *start, solve=False)
    for _ in loads:
        dss.Solution.Solve()
        yield dss


def test_taps_capacitors_and_storage_carry_over_as_in_opendss(tmp_path):
    extra = REGULATOR + (
        "New Capacitor.c bus1=n3 kv=11 kvar=300\nNew CapControl.c capacitor=c element=Line.l2 type=kvar on=400 off=0\n"
        f"New Loadshape.use npts=24 interval=1 mult=[{'-1 ' * 6 + '0 ' * 6 + '1 ' * 12}]\n"
        "New Storage.s bus1=n3 kv=11 kwrated=300 kwhrated=1200 %stored=40 dispmode=follow yearly=use\n"
    )
    master = toy(tmp_path, extra)
    losses, taps, steps = [], [], []
    for dss in in_order(master, LOAD, generator("g", "n2", 400)):
        dss.RegControls.First(), dss.Capacitors.First()
        losses.append(loss_kw(dss)), taps.append(dss.RegControls.TapNumber()), steps.append(dss.Capacitors.States()[0])
    study = firm_study(master, load={"profile": column(tmp_path, "load", LOAD)})

    def meddler(step):
        step.trial({"Generator.firm_n2": (0, -400)})

    for controller in (None, meddler):
        result = dgsim.simulate(study, [("n2", "firm", 400)], controller=controller)
        assert result.states["loss_kw"].tolist() == pytest.approx(losses, rel=1e-6)
        assert result.with_plan["tap_operations"] == 365 * np.abs(np.diff(taps)).sum() > 0
        assert result.with_plan["capacitor_operations"] == 365 * np.abs(np.diff(steps)).sum() > 0


@needs_data("feeders/ieee/123Bus")
@pytest.mark.slow
def test_a_year_on_ieee_123_matches_opendss_yearly_mode():
    master = DATA / "feeders" / "ieee" / "123Bus" / "IEEE123Master.dss"
    year = np.concatenate([rts_year(), rts_year()[-24:]])
    expected = sum(loss_kw(dss) for dss in in_order(master, year)) / 1000
    result = dgsim.simulate(firm_study(master, load={"profile": "rts"}), [])
    assert len(result.states) == 8760 and result.loss_mwh == pytest.approx(expected, rel=1e-5)


def test_a_controller_sees_the_hour_and_sets_kw_kvar_or_units(tmp_path):
    master, seen = toy(tmp_path), []

    def controller(step):
        seen.append((step.year, step.hour, step.available_kw["Generator.wind_n3"], step.measured.voltage_pu("n3.1")[0]))
        return {"Generator.wind_n1": 100, "wind_n2": (50, -30), "Generator.wind_n3": dgsim.Setting(units=3)}

    result = dgsim.simulate(wind_study(tmp_path, master), FARMS, controller)
    unit = 250 * 0.97 * WIND[5]
    everything = plain(
        master, *(generator(bus, bus, kw / 250 * unit) for bus, _, kw in FARMS), f"set loadmult={LOAD[5]}"
    )
    everything.Circuit.SetActiveBus("n3")
    assert seen[5] == pytest.approx((1, 5, 4 * unit, everything.Bus.puVmagAngle()[0]))
    units = generator("a", "n1", 100), generator("b", "n2", 50) + " kvar=-30", generator("c", "n3", 3 * unit)
    assert result.states["loss_kw"][5] == pytest.approx(loss_kw(plain(master, *units, f"set loadmult={LOAD[5]}")))
    assert result.dispatch.iloc[5].tolist() == [1, 5, 3, 2, 3]
    delivered = 365 * (150 * 24 + 750 * 0.97 * WIND.sum()) / 1000
    assert result.with_plan["generation_mwh"] == pytest.approx(delivered)
    assert result.with_plan["curtailed_mwh"] == pytest.approx(365 * 2.25 * 0.97 * WIND.sum() - delivered)


@pytest.mark.parametrize("hour", [0, 7])
@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: {"wind_n1": 5000}, "can give 0 to"),
        (lambda: {"wind_n1": -1}, "can give 0 to"),
        (lambda: {"wind_n1": float("nan")}, "finite"),
        (lambda: {"wind_n1": {"units": 4}}, "has 3 units"),
        (lambda: {"wind_n1": (0, 1e6)}, "kVA"),
        (lambda: {"wind_n9": 0}, "not in the plan"),
        (lambda: 3, "mapping"),
    ],
)
def test_a_failing_controller_names_the_hour_and_keeps_the_rest(tmp_path, answer, words, hour):
    with pytest.raises(dgsim.ControllerError, match=f"hour {hour} of year 1.*{words}") as caught:
        dgsim.simulate(wind_study(tmp_path, toy(tmp_path)), FARMS, lambda step: answer() if step.hour == hour else {})
    kept = caught.value.result
    assert kept.states.get("hour", np.zeros(0)).tolist() == list(range(hour)) and not kept.feasible


def every_combination(master, vmax_pu):
    """Return the source kW of each hour and combination in plain OpenDSS; NaN where a limit is broken."""
    combinations = list(itertools.product(*(range(kw // 250 + 1) for _, _, kw in FARMS)))
    dss = plain(master, *(generator(bus, bus, 0) for bus, _, _ in FARMS))
    source = np.empty((24, len(combinations)))
    for hour, (column_, counts) in itertools.product(HOURS, enumerate(combinations)):
        for (bus, _, _), count in zip(FARMS, counts, strict=True):
            dss.Text.Command(f"Generator.{bus}.kw={count * 250 * 0.97 * WIND[hour]} pf=1")
        dss.Text.Command(f"solve loadmult={LOAD[hour]}")
        source[hour, column_] = -dss.Circuit.TotalPower()[0] if voltages(dss).max() <= vmax_pu else np.nan
    return np.array(combinations), source


@pytest.mark.parametrize(("reverse_hours", "vmax_pu"), [(0, 1.05), (2, 1.05), (2, 1.002), (None, 1.004)])
def test_dispatch_is_as_good_as_trying_every_combination(tmp_path, reverse_hours, vmax_pu):
    master = toy(tmp_path)
    combinations, source = every_combination(master, vmax_pu)
    limits = {"vmin_pu": 0.9, "vmax_pu": vmax_pu, "max_reverse_hours": reverse_hours}
    values = {}
    for switching in ("unit", "farm"):
        usable = source if switching == "unit" else source[:, (combinations % [3, 2, 4] == 0).all(axis=1)]
        forward = PRICE * np.nanmin(np.where(usable >= 0, usable, np.nan), axis=1)
        gains = np.sort(forward - PRICE * np.nanmin(usable, axis=1))[::-1][:reverse_hours]
        expected = 365 * (PRICE @ source[:, 0] - forward.sum() + gains.sum())
        result = dgsim.evaluate(wind_study(tmp_path, master, switching, limits=limits), FARMS)
        values[switching] = result.economics["npv"] + result.economics["investment"] + result.economics["om"]
        assert values[switching] == pytest.approx(expected, rel=1e-5)
        assert result.feasible and result.with_plan["vmax_pu"] <= vmax_pu + 1e-6
        assert (result.states["source_kw"] < 0).sum() <= (24 if reverse_hours is None else reverse_hours)
        running = result.dispatch.iloc[:, 2:].to_numpy()
        rows = [combinations.tolist().index(counts) for counts in running.tolist()]
        assert result.states["source_kw"].tolist() == pytest.approx(source[HOURS, rows], abs=1e-3)
    assert values["unit"] > values["farm"]


@pytest.mark.parametrize(("kw", "investment", "om"), [(5750, 10.822, 10.514), (5858, 11.025, 10.711)])
def test_investment_and_om_match_meena_table_v(kw, investment, om):
    resource = [{"kind": "firm", "capex_per_kw": 1882, "om_per_kw_year": 87.6}]
    economics = {"years": 20, "discount_rate": 0.05, "escalation": 0.06, "price": 0.05}
    money = dgsim.evaluate(firm_study("ieee33", resource=resource, economics=economics), [("2", "firm", kw)]).economics
    assert (money["investment"] / 1e6, money["om"] / 1e6) == pytest.approx((investment, om), abs=5.1e-4)


@pytest.mark.parametrize("method", ["segments", "hourly"])
@pytest.mark.parametrize("growth", [0, 0.1])
def test_npv_by_hand(tmp_path, method, growth):
    master = toy(tmp_path, "BatchEdit Load..* model=2")
    study = firm_study(
        master,
        load={"growth": growth},
        states={"method": method},
        resource=[{"kind": "firm", "capex_per_kw": 1000, "om_per_kw_year": 50}],
        economics={"years": 3, "discount_rate": 0.08, "escalation": 0.02, "price": 0.06},
    )
    result = dgsim.evaluate(study, [("n3", "firm", 500)])
    net = [-500_000]
    for year in range(3):
        level = f"set loadmult={(1 + growth) ** year}"
        before = plain(master, level).Circuit.TotalPower()[0]
        saved_kw = plain(master, level, generator("g", "n3", 500)).Circuit.TotalPower()[0] - before
        net.append((saved_kw * 8760 * 0.06 - 25_000) * 1.02**year)
    money = result.economics
    assert result.cash_flow["net"].tolist() == pytest.approx(net, rel=1e-6)
    assert money["npv"] == pytest.approx(sum(flow / 1.08**year for year, flow in enumerate(net)), rel=1e-5)
    parts = money["energy"] - money["curtailment"] + money["loss"] + money["demand"] - money["investment"] - money["om"]
    assert parts == pytest.approx(money["npv"])
    assert money["payback_years"] == pytest.approx(2 - sum(net[:3]) / net[3], rel=1e-5)


@pytest.mark.parametrize(
    ("switching", "extra", "limits"),
    [
        ("unit", "", {"max_reverse_hours": 2}),
        ("farm", "", {"max_reverse_hours": 0}),
        ("unit", REGULATOR, {"max_reverse_hours": 2, "vmax_pu": 1.03}),
        ("none", "", {"vmax_pu": 1.005}),
    ],
)
def test_the_npv_searches_agree_with_brute_force(tmp_path, switching, extra, limits):
    search = {"objective": "npv", "sites": 2, "candidates": ["n1", "n2", "n3"], "trials": 15}
    study = wind_study(tmp_path, toy(tmp_path, extra), switching, limits=limits, search=search)
    study = study.replace(resource=[study.resource[0].model_copy(update={"capex_per_kw": 200})])
    best = dgsim.run(study.replace(search={"method": "brute-force"}))
    assert best.economics["npv"] > 0
    for method in ("exhaustive", "optuna"):
        result = dgsim.run(study.replace(search={"method": method}))
        assert result.feasible and result.summary["search"]["complete"] == (method == "exhaustive")
        assert result.economics["npv"] == pytest.approx(
            best.economics["npv"], rel=5e-4 if method == "exhaustive" else 0.02
        )


@pytest.mark.parametrize(
    ("switching", "extra", "objective", "more"),
    [
        ("unit", "", "loss", {}),
        ("farm", "", "imo", {}),
        ("unit", "", "npv", {"share": 0.3}),
        ("none", "", "npv", {}),
        ("none", REGULATOR, "imo", {}),
    ],
)
def test_any_objective_agrees_with_brute_force_under_hours_of_reverse_flow(tmp_path, switching, extra, objective, more):
    search = {"objective": objective, "sites": 1, "candidates": ["n1", "n2", "n3"]}
    study = wind_study(tmp_path, toy(tmp_path, extra), switching, limits={"max_reverse_hours": 3}, search=search)
    sizes = {"unit_kw": (100,), "max_kw": 2000, "capex_per_kw": 100, **more}
    study = study.replace(resource=[study.resource[0].model_copy(update=sizes)])
    best, found = dgsim.run(study.replace(search={"method": "brute-force"})), dgsim.run(study)
    assert len(best.plan) == 1 and found.plan.equals(best.plan)


@pytest.mark.parametrize("limits", [{"max_reverse_hours": 3}, {"vmax_pu": 1.001}, {"max_loading": 0.5}])
@pytest.mark.slow
def test_a_plant_that_pays_grows_to_its_hosting_capacity(tmp_path, limits):
    search = {"objective": "npv", "candidates": ["n3"]}
    study = wind_study(tmp_path, toy(tmp_path), "none", limits=limits, search=search)
    study = study.replace(resource=[{"kind": "wind", "profile": tmp_path / "wind.csv"}], economics={"years": 20})
    size = dgsim.run(study).plan["kw"][0]
    assert dgsim.evaluate(study, [("n3", "wind", size)]).feasible
    assert not dgsim.evaluate(study, [("n3", "wind", 1.001 * size)]).feasible


def test_a_mean_day_cut_from_a_year_carries_a_warning(greensboro):
    sections = {"weather": {"file": greensboro}, "states": {"method": "hourly", "period": "day"}}
    result = dgsim.evaluate(firm_study("ieee33", resource=[{"kind": "wind"}], **sections), [])
    assert len(result.states) == 24 and any("mean day" in warning for warning in result.warnings)


def test_a_plan_that_cannot_pay_is_not_built(greensboro):
    resource = [{"kind": "pv", "capex_per_kw": 9000}]
    sections = {
        "weather": {"file": greensboro},
        "economics": {"price": 0.05},
        "search": {"objective": "npv", "sites": 2},
    }
    result = dgsim.run(firm_study("ieee33", resource=resource, **sections))
    assert result.plan.empty and result.economics["npv"] == 0 and "costs more than it earns" in result.answer
    assert result.summary["search"]["complete"]


def test_a_switched_year_is_searched_on_some_days_and_reported_on_all(tmp_path):
    draw = np.random.default_rng(0)
    wind = column(tmp_path, "output", (np.tile(WIND, 365) * draw.uniform(0.2, 1, 365).repeat(24)).round(3))
    study = wind_study(
        tmp_path, toy(tmp_path), limits={"max_reverse_hours": 0}, search={"objective": "npv", "sites": 1}
    )
    study = study.replace(resource=[study.resource[0].model_copy(update={"profile": str(wind), "capex_per_kw": 100})])
    result = dgsim.run(study)
    assert len(result.dispatch) == 8760 and result.feasible and result.states["source_kw"].min() > -0.01
    assert result.plan["kw"].tolist() == [1000] and result.with_plan["curtailed_mwh"] > 0
