"""Hosting capacity by criterion, by month and hour, and as GeoJSON, against bisection in plain OpenDSS."""

import json

import numpy as np
import pandas as pd
import pytest
from feeders import DATA, column, firm_study, generator, needs_data, plain, toy, voltages
from scipy.optimize import brentq

import dgsim

HOURS = pd.date_range("2001-01-01", periods=8760, freq="h")
DRAW = np.random.default_rng(3)
LOAD = (0.55 + 0.2 * np.cos(HOURS.month / 2) + 0.15 * np.sin(HOURS.hour / 4) + DRAW.uniform(-0.1, 0.1, 8760)).to_numpy()
SUN = np.maximum(np.sin((HOURS.hour.to_numpy() - 6) * np.pi / 12), 0).round(4) * DRAW.uniform(0.3, 1, 8760)


def largest(master, bus, past, *commands):
    dss = plain(master, *commands, generator("g", bus, 1))

    def over(kw):
        dss.Text.Commands(f"generator.g.kw={kw}\nsolve")
        return past(dss)

    return brentq(over, 0, 9000, xtol=0.05)


def overvoltage(dss):
    return voltages(dss).max() - 1.05


def overload(dss):
    return max(dss.PDElements.AllPctNorm()) - 100


def test_each_criterion_has_its_own_capacity(tmp_path):
    master = toy(tmp_path, "Vsource.source.pu=1.02")
    study = firm_study(
        master, load={"levels": [0.3]}, hosting={"max_reverse_kw": 2500}, search={"candidates": ["n1", "n3"]}
    )
    table = dgsim.hosting(study, by_criterion=True).hosting.set_index("bus")
    criteria = {
        "voltage": overvoltage,
        "loading": overload,
        "reverse_flow": lambda dss: dss.Circuit.TotalPower()[0] - 2500,
    }
    assert list(table.columns[4:]) == [f"{name}_kw" for name in criteria]
    for name, past in criteria.items():
        assert 0.985 < table.at["n3", f"{name}_kw"] / largest(master, "n3", past, "set loadmult=0.3") <= 1.0001
    assert table["limit"].tolist() == ["reverse_flow", "vmax_pu"]
    assert table["kw"].equals(table.filter(like="_kw").min(axis=1))


@pytest.mark.parametrize("own_pv", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_capacity_by_hour_is_just_under_bisection_in_the_same_hours(tmp_path, own_pv):
    shape = f"New Loadshape.sun npts=8760 interval=1 mult=(file={column(tmp_path, 's', SUN).name} header=yes)\n"
    master = toy(
        tmp_path,
        "Vsource.source.pu=1.03\n" + (shape + "New Generator.own bus1=n2 kv=11 kw=700 pf=1 yearly=sun") * own_pv,
    )
    study = firm_study(
        master,
        load={"profile": column(tmp_path, "load", LOAD.round(4))},
        resource=[{"kind": "pv", "profile": column(tmp_path, "sun", SUN)}],
        search={"candidates": ["n2", "n3"]},
    )
    result = dgsim.hosting(study, by_hour=True, out=tmp_path / "out")
    table = dgsim.load_result(tmp_path / "out").by_hour
    assert list(table) == ["bus", "resource", "month", "hour", "kw"] and len(table) == 2 * 288
    for bus, _, month, hour, kw in table.sample(8, random_state=1).to_numpy():
        hours = np.flatnonzero((HOURS.month == month) & (HOURS.hour == hour))
        own = [[f"Generator.own.kw={700 * SUN[h]}"] * own_pv for h in hours]
        each = [
            largest(master, bus, overvoltage, f"set loadmult={LOAD[h]:.4f}", *o)
            for h, o in zip(hours, own, strict=True)
        ]
        assert 0.95 < kw / min(each) <= 1.0001
    bus, _, times, kw, lost, share = result.curtailment.iloc[-1]
    limits = table[table["bus"] == bus].set_index(["month", "hour"])["kw"][
        list(zip(HOURS.month, HOURS.hour, strict=True))
    ]
    assert (times, kw) == (2, 2 * result.hosting["kw"].iloc[-1])
    assert lost == pytest.approx(np.maximum(kw * SUN - limits, 0).sum() / 1000) and 0 < share < 0.5
    assert "by_hour" in dgsim.figures(result)


def test_levels_of_load_have_no_hours(tmp_path):
    with pytest.raises(dgsim.InputError, match=r"load\.levels: capacity by hour"):
        dgsim.hosting(firm_study(toy(tmp_path), load={"levels": [0.3, 1], "hours": [10, 20]}), by_hour=True)


@pytest.mark.parametrize(
    ("origin", "step", "first"),
    [
        ((-0.13, 51.5), 0.01, [-0.12, 51.5]),
        ((35.1, -106.6), 0.01, [-106.6, 35.11]),
        ((0, 0), 1, None),
        ((1500, 900), 500, None),
    ],
)
def test_geojson_comes_only_with_places_on_the_earth(tmp_path, origin, step, first):
    places = "".join(
        f"SetBusXY bus={bus} x={origin[0] + i * step} y={origin[1]}\n"
        for i, bus in enumerate(["sub", "n1", "n2", "n3"])
    )
    master = toy(tmp_path)
    master.write_text(master.read_text() + places)
    result = dgsim.hosting(firm_study(master), out=tmp_path / "out")
    assert (tmp_path / "out" / "hosting.geojson").exists() == bool(first)
    if first:
        feature = json.loads(dgsim.load_result(tmp_path / "out").scripts["hosting.geojson"])["features"][0]
        assert feature["geometry"]["coordinates"] == pytest.approx(first)
        assert feature["properties"] == result.hosting.iloc[0].to_dict()


def exporting(folder, model, table, bus):
    """Solve a year in order, with a plant that always exports all that the table allows."""
    kw = table.set_index(["month", "hour"])["kw"].loc[list(zip(HOURS.month, HOURS.hour, strict=True))].to_numpy()
    resource = {"kind": "firm", "profile": column(folder, "export", kw / kw.max())}
    study = firm_study(model, resource=[resource], load={"profile": "rts-seasonal"}, states={"method": "hourly"})
    return dgsim.evaluate(study, [(bus, "firm", kw.max())])


def sunny(model, bus):
    sections = {"load": {"profile": "rts-seasonal"}, "weather": {"file": "greensboro"}, "search": {"candidates": [bus]}}
    return firm_study(model, resource=[{"kind": "pv"}], **sections)


@pytest.mark.slow
def test_capacity_by_hour_allows_for_a_capacitor_that_the_plant_keeps_on(tmp_path):
    table = dgsim.hosting(sunny("suburban", "62"), by_hour=True).tables["hosting_by_hour"]
    assert table["kw"].min() > 5000 and exporting(tmp_path, "suburban", table, "62").feasible


@needs_data("feeders/ieee/13Bus")
def test_a_larger_plant_that_fails_is_not_said_to_lose_nothing():
    study = sunny(DATA / "feeders/ieee/13Bus/IEEE13Nodeckt.dss", "675")
    larger = dgsim.hosting(study, by_hour=True).tables["hosting_curtailment"].iloc[0]
    assert not dgsim.evaluate(study, [("675", "pv", larger["kw"])]).feasible and larger["curtailed_mwh"] > 0
