"""Hosting capacity, against plain OpenDSS."""

import numpy as np
import pytest
from feeders import REGULATOR, column, firm_study, generator, plain, random_feeder, toy, voltages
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


@pytest.mark.parametrize("seed", range(4))
def test_every_capacity_holds_in_every_state_of_a_regulated_feeder(tmp_path, seed):
    master, _ = random_feeder(tmp_path, seed)
    sun = column(tmp_path, "sun", np.sin(np.linspace(-1.5, 4.6, 24)).clip(0).round(2))
    resources = [{"kind": "pv", "profile": sun}, {"kind": "firm", "unit_kw": 100}]
    study = firm_study(master, resource=resources, load={"profile": "residential"})
    result = dgsim.hosting(study)
    assert (result.hosting.query("resource == 'firm'")["kw"] % 100 == 0).all()
    for bus, resource, kw in result.hosting[["bus", "resource", "kw"]].to_numpy():
        assert dgsim.evaluate(study, [(bus, resource, kw)]).feasible
        assert not all(dgsim.evaluate(study, [(bus, resource, kw * k + 100)]).feasible for k in (1.0, 1.03))
    assert result.summary["search"]["power_flows"] < 3 * 7 * (12 + 24)


def test_a_strict_limit_that_generation_cures_is_no_obstacle():
    study = firm_study("ieee33", limits={"existing": "strict"}, search={"candidates": ["2", "7"]})
    table = capacity(study)
    assert (table["kw"]["2"], table["limit"]["2"]) == (0, "vmin_pu")
    assert table["kw"]["7"] > 5000 and dgsim.evaluate(study, [("7", "firm", table["kw"]["7"])]).feasible


def test_hours_of_reverse_flow_are_spent_on_the_lightest_hours(tmp_path):
    load = column(tmp_path, "load", [0.2 + 0.03 * hour for hour in range(24)])
    master = toy(tmp_path)
    study = firm_study(master, load={"profile": load}, limits={"max_reverse_hours": 2}, states={"method": "hourly"})
    limit = brentq(
        lambda kw: plain(master, "set loadmult=0.26", generator("g", "n2", kw)).Circuit.TotalPower()[0], 1, 900
    )
    assert just_below(capacity(study)["kw"]["n2"], limit + 0.01)
