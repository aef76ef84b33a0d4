"""Hosting capacity, against plain OpenDSS."""

import itertools

import numpy as np
import pytest
from feeders import REGULATOR, column, firm_study, generator, loss_kw, plain, random_feeder, toy, voltages
from scipy.optimize import brentq

import dgsim
import dsscases

ONLY_VOLTAGE = {"vmin_pu": 0, "max_loading": 1000}


def capacity(study):
    return dgsim.hosting(study).hosting.set_index("bus")


def just_below(found, limit):
    return 0.99 * limit <= found <= limit


def test_the_33_bus_feeder_at_light_load():
    table = capacity(firm_study("ieee33", load={"levels": [0.3]}, limits=ONLY_VOLTAGE))
    assert len(table) == 32 and set(table["limit"]) == {"vmax_pu"}
    for bus, kw in {"6": 5040, "18": 1151, "25": 3536, "33": 1891}.items():
        assert table["kw"][bus] == pytest.approx(kw, rel=0.01) and table["element"][bus].startswith(f"{bus}.")
        dss = plain(dsscases.path("ieee33"), "set loadmult=0.3", generator("g", bus, table["kw"][bus], 12.66))
        assert voltages(dss).max() <= 1.05


def test_each_criterion_stops_it_where_plain_opendss_says(tmp_path):
    master = toy(tmp_path, REGULATOR)
    study = firm_study(master, limits={"vmin_pu": 0, "vmax_pu": 2}, search={"candidates": ["n3"]})

    def solved(size):
        return plain(master, generator("g", "n3", size))

    def loading(size):
        dss = solved(size)
        dss.Circuit.SetActiveElement("Line.l3")
        return max(dss.CktElement.CurrentsMagAng()[:6:2]) / 300 - 1

    def change(size):
        dss = solved(size)
        before = voltages(dss)
        dss.Text.Command("Generator.g.kw=0")
        dss.Text.Command("solve controlmode=off")
        return np.abs(voltages(dss) - before).max() - 0.02

    found = capacity(study).iloc[0]
    assert (found["limit"], found["element"]) == ("max_loading", "Line.l3")
    assert loading(found["kw"]) <= 0 < loading(1.02 * found["kw"])
    found = capacity(study.replace(hosting={"max_voltage_change_pu": 0.02})).iloc[0]
    assert found["limit"] == "max_voltage_change_pu" and just_below(found["kw"], brentq(change, 100, 4000))
    found = capacity(study.replace(hosting={"max_reverse_kw": 500})).iloc[0]
    limit = brentq(lambda size: solved(size).Circuit.TotalPower()[0] - 500, 100, 5000)
    assert found["limit"] == "reverse_flow" and just_below(found["kw"], limit)
    found = capacity(study.replace(limits={"max_bus_kw": 1234})).iloc[0]
    assert (found["kw"], found["limit"]) == (1234, "max_bus_kw")
    absorbing = [{"kind": "firm", "power_factor": -0.4}]
    found = capacity(firm_study(toy(tmp_path), resource=absorbing, limits={"vmin_pu": 0.93})).loc["n3"]
    limit = brentq(lambda kw: voltages(plain(toy(tmp_path), generator("g", "n3", kw, pf=-0.4))).min() - 0.93, 1, 2000)
    assert found["limit"] == "vmin_pu" and just_below(found["kw"], limit)


@pytest.mark.parametrize("load", [{"profile": "residential"}, {"levels": [0.3, 1.0], "hours": [4000, 4760]}])
@pytest.mark.parametrize("seed", range(3))
def test_every_size_up_to_the_capacity_passes_on_a_regulated_feeder(tmp_path, seed, load):
    master, _ = random_feeder(tmp_path, seed)
    sun = column(tmp_path, "sun", np.sin(np.linspace(-1.5, 4.6, 24)).clip(0).round(2))
    resource = {"kind": "pv", "profile": sun} if "profile" in load else {"kind": "firm"}
    study, ratios = firm_study(master, resource=[resource], load=load), []
    with dgsim.Evaluator(study) as evaluator:
        for bus, name, kw in dgsim.hosting(study).hosting[["bus", "resource", "kw"]].to_numpy():
            shares = (
                share for share in np.arange(1, 40) / 25 if not evaluator.figures([(bus, name, share * kw)])["feasible"]
            )
            ratios.append(1 / next(shares, 2))
    assert max(ratios) < 1 and np.median(ratios) > 0.85


def test_the_capacity_holds_wherever_the_regulator_stands_in_its_band(tmp_path):
    """The reference sets each tap by hand, and keeps those that the regulator would leave alone."""
    master = toy(tmp_path, REGULATOR + "RegControl.reg.r=0 x=0 vreg=123 band=3")
    study = firm_study(master, load={"levels": [0.3]}, search={"candidates": ["n3"]}, limits={"max_loading": 9})
    kw = capacity(study)["kw"]["n3"]

    def highest(size):
        found = []
        for tap in 1 + np.arange(-4, 48) * 0.00625 / 8:
            held = "set loadmult=0.3 controlmode=off", f"Transformer.reg.wdg=2 tap={tap}"
            dss = plain(master, generator("g", "n3", size), *held)
            dss.Circuit.SetActiveBus("n1r")
            found += [voltages(dss).max()] * (abs(dss.Bus.VMagAngle()[0] / 52.92 - 123) <= 1.5)
        return max(found)

    assert highest(kw) <= 1.05 < highest(1.15 * kw)
    assert dgsim.evaluate(study, []).base["loss_mwh"] / 8.76 == pytest.approx(
        loss_kw(plain(master, "set loadmult=0.3"))
    )


def test_a_breach_just_before_a_capacitor_switches_off_sets_the_capacity(tmp_path):
    control = "New CapControl.c capacitor=c element=Line.l3 terminal=2 type=voltage ptratio=52.92 on=100 off=124.2"
    master = toy(tmp_path, f"New Capacitor.c bus1=n3 kv=11 kvar=1500\n{control}")
    study = firm_study(master, load={"levels": [0.5]}, search={"candidates": ["n3"]}, limits={"vmax_pu": 1.032})

    def excess(kw):
        return voltages(plain(master, "set loadmult=0.5", generator("g", "n3", kw))).max() - 1.032

    first = next(kw for kw in range(20, 4000, 20) if excess(kw) > 0)
    assert excess(first + 600) < 0, "a larger plant was meant to pass again"
    assert 0.9 * first < capacity(study)["kw"]["n3"] < first


def test_a_voltage_that_rises_and_falls_again_sets_the_capacity(tmp_path):
    master = toy(tmp_path, "Linecode.main.normamps=9000\nBatchEdit Line.l.* r1=0.1 x1=0.6 r0=0.1 x0=0.6 normamps=9000")
    limits = {"vmin_pu": 0.9, "vmax_pu": 1.008}
    study = firm_study(master, load={"levels": [0.05]}, search={"candidates": ["n3"]}, limits=limits)

    def excess(kw):
        return voltages(plain(master, "set loadmult=0.05", generator("g", "n3", kw))).max() - 1.008

    assert excess(11000) < 0 < excess(5000)
    assert just_below(capacity(study)["kw"]["n3"], brentq(excess, 100, 5000))


def test_under_strict_a_feeder_that_already_breaks_a_limit_takes_nothing():
    result = dgsim.hosting(firm_study("ieee33", limits={"existing": "strict"}, search={"candidates": ["2", "7"]}))
    assert result.hosting[["kw", "limit"]].to_numpy().tolist() == [[0, "vmin_pu"]] * 2
    assert "already breaks" in result.answer and '"no-worse"' in result.answer


def test_a_capacity_is_never_rounded_up(tmp_path, command):
    (tmp_path / "s.toml").write_text(
        "[feeder]\nmodel = 'ieee33'\n[[resource]]\nkind = 'firm'\n"
        "unit_kw = 199.96\nmax_kw = 200\n[search]\ncandidates = ['6']"
    )
    shown = command("hosting", "s.toml", "--out", "out").stdout + (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "199 kW at bus 6" in shown and "200 kW" not in shown and "200.0" not in shown.partition("<")[0]


@pytest.mark.parametrize(
    ("load", "warned"), [({}, True), ({"levels": [0.3]}, False), ({"profile": "rts-seasonal"}, False)]
)
def test_it_warns_when_light_load_was_never_tested(load, warned):
    result = dgsim.hosting(firm_study("ieee33", load=load, search={"candidates": ["6"]}))
    assert any("Light load was never tested" in warning for warning in result.warnings) == warned


def test_hours_of_reverse_flow_are_spent_on_the_lightest_hours(tmp_path):
    load = column(tmp_path, "load", [0.2 + 0.03 * hour for hour in range(24)])
    master = toy(tmp_path)
    study = firm_study(master, load={"profile": load}, limits={"max_reverse_hours": 2}, states={"method": "hourly"})
    limit = brentq(
        lambda kw: plain(master, "set loadmult=0.26", generator("g", "n2", kw)).Circuit.TotalPower()[0], 1, 900
    )
    assert just_below(capacity(study)["kw"]["n2"], limit + 0.01)


def test_a_capacitor_that_switches_off_at_middling_load_hides_no_breach(tmp_path):
    bank = "Vsource.source.pu=1.02\nNew Capacitor.c bus1=n2 kv=11 kvar=1200\n"
    bank += "New CapControl.c capacitor=c element=Line.l3 terminal=2 type=voltage ptratio=52.92 on=117 off=125.5"
    master, levels = toy(tmp_path, bank), np.linspace(0.3, 1, 11).round(2).tolist()
    study = firm_study(master, load={"levels": levels, "hours": [796] * 11}, search={"candidates": ["n2"]})
    (capacity,) = dgsim.hosting(study).hosting["kw"]
    for level, kw in itertools.product(levels, np.linspace(0.1, 1, 28) * capacity):
        assert voltages(plain(master, f"set loadmult={level}", generator("g", "n2", kw))).max() < 1.05 + 1e-5
