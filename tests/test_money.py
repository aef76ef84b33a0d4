"""Fuel, ageing, export, replacement and credit against sums by hand; and the front of investment against loss."""

import numpy as np
import pytest
from feeders import column, firm_study, generator, plain, toy
from scipy.optimize import minimize_scalar

import dgsim

SUN = np.array([0] * 7 + [0.2, 0.5, 0.8, 0.95, 1, 1, 0.95, 0.8, 0.5, 0.2] + [0] * 7)
YEARS = np.arange(1, 13)
WORTH = 1.02 ** (YEARS - 1) / 1.07**YEARS
MONEY = {"price": 0.1, "years": 12, "discount_rate": 0.07, "escalation": 0.02}
LOOSE = {"vmin_pu": 0.9, "vmax_pu": 1.15}


def source_kw(master, *commands):
    return -plain(master, *commands).Circuit.TotalPower()[0]


def test_every_part_of_the_money_is_as_by_hand(tmp_path):
    master = toy(tmp_path)
    plant = {
        "kind": "firm",
        "capex_per_kw": 2000,
        "om_per_kw_year": 50,
        "fuel_per_kwh": 0.04,
        "life_years": 4,
        "investment_credit": 0.3,
    }
    study = firm_study(master, resource=[plant], economics=MONEY | {"export_price": 0.03}, limits=LOOSE)
    result = dgsim.evaluate(study, [("n1", "firm", 3000)])
    exported = -source_kw(master, generator("g", "n1", 3000))
    yearly = 8760 * (0.1 * source_kw(master) + 0.03 * exported - 0.04 * 3000) - 50 * 3000
    money, again = result.economics, 6e6 * (1.07**-4 + 1.07**-8)
    assert money["npv"] == pytest.approx(yearly * WORTH.sum() - 0.7 * 6e6 - again, rel=1e-5)
    assert (money["credit"], money["replacement"]) == pytest.approx((1.8e6, again))
    assert money["export"] == pytest.approx(8760 * 0.07 * exported * WORTH.sum(), rel=1e-4)
    assert result.cash_flow["replacement"].to_numpy().nonzero()[0].tolist() == [4, 8]


@pytest.mark.parametrize("method", ["segments", "hourly"])
def test_pv_ages_before_its_inverter_clips(tmp_path, method):
    pv = {"kind": "pv", "profile": column(tmp_path, "sun", SUN), "degradation": 0.02, "dc_ac_ratio": 1.2}
    study = firm_study(toy(tmp_path), resource=[pv], economics=MONEY, states={"method": method})
    kwh = [365 * 500 * np.minimum(1.2 * SUN * 0.98 ** (year - 1), 1).sum() for year in YEARS]
    assert dgsim.evaluate(study, [("n3", "pv", 500)]).economics["energy"] == pytest.approx(0.1 * WORTH @ kwh)


@pytest.mark.parametrize("table", [False, True])
def test_a_low_export_price_sizes_the_plant_as_plain_opendss_would(tmp_path, table):
    master, export = toy(tmp_path), np.where(np.arange(24) < 12, 0.02, 0.02 - 0.03 * table)
    pv = {"kind": "pv", "profile": column(tmp_path, "sun", SUN), "capex_per_kw": 1100}
    money = MONEY | {"export_price": column(tmp_path, "export", export) if table else 0.02}
    study = firm_study(master, resource=[pv], economics=money, limits=LOOSE, load={"levels": [0.6]})
    result = dgsim.run(study.replace(search={"objective": "npv", "candidates": ["n2"]}))

    def cost(kw):
        bought = np.array([source_kw(master, "set loadmult=0.6", generator("g", "n2", kw * sun)) for sun in SUN])
        return 365 * WORTH.sum() * np.where(bought > 0, 0.1, export) @ bought + 1100 * kw

    best = minimize_scalar(cost, bounds=(500, 4000), options={"xatol": 2})
    assert result.economics["npv"] == pytest.approx(cost(0) - best.fun, rel=1e-3) and 1000 < best.x < 3500


def test_fuel_decides_whether_a_firm_plant_is_built(tmp_path):
    def built(fuel):
        plant = {"kind": "firm", "capex_per_kw": 1000, "fuel_per_kwh": fuel, "max_kw": 500}
        return dgsim.run(
            firm_study(toy(tmp_path), resource=[plant], economics=MONEY, search={"objective": "npv", "sites": 1})
        ).plan

    assert built(0.08)["kw"].tolist() == [500] and built(0.1).empty


def test_each_plan_of_the_front_is_what_a_whole_search_finds_for_its_money(tmp_path, command):
    (tmp_path / "study.toml").write_text(
        '[feeder]\nmodel="ieee33"\n[search]\nsites=2\n[economics]\nprice=0.05\n[[resource]]\nkind="firm"\ncapex_per_kw=2000'
    )
    assert command("front", "study.toml", "--out", "out").returncode == 0
    result, study = dgsim.load_result(tmp_path / "out"), dgsim.Study.from_file(tmp_path / "study.toml")
    table, plans = result.table, result.tables["plans"]
    assert list(table) == ["investment", "loss_mwh", "npv"] and len(table) == 11
    assert table["investment"].is_monotonic_increasing and table["loss_mwh"].is_monotonic_decreasing
    for row in (2, 6, 11):
        cost, loss, npv = table.iloc[row - 1]
        again = dgsim.evaluate(study, plans[plans["row"] == row])
        assert (again.economics["investment"], again.loss_mwh, again.economics["npv"]) == pytest.approx(
            (cost, loss, npv)
        )
        assert loss == pytest.approx(dgsim.run(study.replace(limits={"max_investment": cost})).loss_mwh, rel=1e-3)
    saved = table["loss_mwh"][0] - table["loss_mwh"]
    assert saved[result.summary["knee"] - 1] >= 0.9 * saved.max() > saved[result.summary["knee"] - 2]
    assert "could not be made" not in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_front_with_storage_counts_its_kwh(tmp_path):
    battery = {
        "kind": "storage",
        "duration_h": [2, 4],
        "unit_kw": 100,
        "max_kw": 600,
        "capex_per_kw": 900,
        "capex_per_kwh": 250,
    }
    study = firm_study(toy(tmp_path), resource=[battery], load={"profile": "residential"}, states={"method": "hourly"})
    result = dgsim.front(study.replace(search={"sites": 1}), plans=4)
    plans = result.tables["plans"]
    assert (900 * plans["kw"] + 250 * plans["kwh"]).tolist() == result.table["investment"][1:].tolist() and len(
        plans
    ) > 2


def test_a_front_needs_costs():
    with pytest.raises(dgsim.InputError, match=r"resource\[1\].capex_per_kw: missing"):
        dgsim.front(firm_study("ieee33"))


def test_replaced_pv_is_as_new(tmp_path):
    pv = {"kind": "pv", "profile": column(tmp_path, "sun", SUN), "degradation": 0.1, "life_years": 2}
    study = firm_study(toy(tmp_path), resource=[pv], economics={"years": 4, "price": 0.1})
    made = dgsim.evaluate(study, [("n3", "pv", 100)]).with_plan["generation_mwh"]
    assert made == pytest.approx(0.1 * 365 * sum(SUN) * (1 + 0.9) / 2)
