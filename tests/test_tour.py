"""Controls carried along a tour, against the same hours in order in plain OpenDSS."""

import numpy as np
import pytest
from feeders import DATA, REGULATOR, column, firm_study, loss_kw, needs_data, plain, toy, voltages

import dgsim
from dgsim.resources.load import rts_year

# The script's tap is far below the band, so every state that starts from it stops at the band's lower edge.
WIDE_BAND = REGULATOR + "RegControl.reg.vreg=124 band=3 r=4 x=4 maxtapchange=1\n"
CAPACITOR = (
    "New Capacitor.c bus1=n3 kv=11 kvar=300\nNew CapControl.c capacitor=c element=Line.l2 type=kvar on=400 off=0\n"
)


def in_order(master, loads):
    """Return the loss in MWh a year, and each node's highest voltage."""
    dss, losses, highest = plain(master, solve=False), [], 0
    for load in loads:
        dss.Solution.LoadMult(load)
        dss.Solution.Solve()
        losses.append(loss_kw(dss))
        highest = np.maximum(highest, voltages(dss))
    return 8.76 * np.mean(losses), highest


def test_a_tour_finds_the_loss_and_the_highest_voltages_of_the_hours_in_order(tmp_path):
    master = toy(tmp_path, WIDE_BAND)
    loss_mwh, highest = in_order(master, rts_year())
    result = dgsim.evaluate(firm_study(master, load={"profile": "rts"}), [])
    assert result.loss_mwh == pytest.approx(loss_mwh, rel=0.004)
    assert result.voltages["highest_pu"].to_numpy() == pytest.approx(highest, abs=0.007)
    from_the_script = np.max(
        [voltages(plain(master, f"set loadmult={load}")) for load in np.linspace(0.34, 1, 30)], axis=0
    )
    assert (highest - from_the_script).max() > 0.012


@pytest.mark.slow
@needs_data("feeders/ieee")
@pytest.mark.parametrize(
    "master", ["13Bus/IEEE13Nodeckt.dss", "34Bus/ieee34Mod2.dss", "37Bus/ieee37.dss", "123Bus/IEEE123Master.dss"]
)
def test_the_ieee_feeders_lose_what_the_hourly_year_does(master, greensboro):
    master = DATA / "feeders" / "ieee" / master
    expected, study = in_order(master, rts_year())[0], firm_study(master, load={"profile": "rts"})
    for each in (study, study.replace(weather={"file": greensboro}, resource=[{"kind": "pv"}])):
        assert dgsim.evaluate(each, []).loss_mwh == pytest.approx(expected, rel=0.004)


@pytest.mark.parametrize("method", ["segments", "hourly"])
@pytest.mark.parametrize(("extra", "kw"), [(WIDE_BAND + CAPACITOR, 2500), (WIDE_BAND + CAPACITOR, 300), ("", 5000)])
def test_worst_dss_gives_the_deciding_state_in_plain_opendss(tmp_path, extra, kw, method):
    master = toy(tmp_path, extra + "New PVSystem.roof bus1=n2 kv=11 pmpp=300 kva=330")
    weather = tmp_path / "day.csv"
    weather.write_text("hour,ghi (W/m2)\n" + "".join(f"{h},{max(0, 900 - 150 * abs(h - 12))}\n" for h in range(24)))
    sections = {"load": {"profile": "residential"}, "weather": {"file": weather}, "states": {"method": method}}
    result = dgsim.evaluate(
        firm_study(master, resource=[{"kind": "pv"}], limits={"vmax_pu": 1.02}, **sections), [("n3", "pv", kw)]
    )
    worst = result.summary["worst"]
    dss = plain(result.save(tmp_path / "out") / "worst.dss", solve=False)
    solved = dict(zip(dss.Circuit.AllNodeNames(), voltages(dss), strict=True))
    assert solved[worst["finding"]["place"]] == pytest.approx(worst["finding"]["value"], abs=1e-6)
    assert result.voltages["worst_pu"].tolist() == pytest.approx(list(solved.values()), abs=1e-6)
    assert np.isclose(result.states["loss_kw"], loss_kw(dss), rtol=1e-5).any()
    assert worst["loss_kw"] == pytest.approx(loss_kw(dss), rel=1e-5)
    if not result.feasible:
        assert worst["finding"] == result.summary["limits"]["violations"][0]


def test_evaluate_repeats_what_run_found_on_any_number_of_workers(tmp_path, monkeypatch):
    monkeypatch.setattr("dgsim.engine.workers.pool._SHARE_AFTER_S", 0)
    monkeypatch.setattr("dgsim.engine.sweep._TASK_EFFORT", 1000)  # so that this small feeder's tour has several legs
    draw = np.random.default_rng(0)
    load, wind = (
        column(tmp_path, name, np.resize(draw.uniform(0.3, 1, 600), 8760).round(3)) for name in ("load", "wind")
    )
    resource = [{"kind": "wind", "profile": wind, "unit_kw": 100}]
    study = firm_study(
        toy(tmp_path, WIDE_BAND + CAPACITOR), load={"profile": load}, resource=resource, search={"sites": 2}
    )
    one, two = (dgsim.run(study, workers=workers) for workers in (1, 2))
    again = dgsim.evaluate(study, one)
    assert len(one.plan) and one.plan.equals(two.plan) and again.feasible
    for other in (two, again):
        assert other.states["loss_kw"].tolist() == pytest.approx(one.states["loss_kw"].tolist(), rel=1e-6)
