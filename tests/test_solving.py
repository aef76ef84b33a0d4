"""Each way in which OpenDSS gives a wrong answer without complaint, against plain OpenDSS."""

import numpy as np
import pytest
from feeders import (
    DATA,
    REGULATOR,
    column,
    firm_study,
    generator,
    loss_kw,
    mean_kw,
    needs_data,
    plain,
    toy,
    voltages,
)

import dgsim

CKT5_YEARLY_MWH = 759.127  # yearly_loss_mwh of ckt5 in plain OpenDSS, which takes a minute
LEVELS = [1.0, 0.3, 1.2, 0.55, 0.1, 0.9]
WIDE = {"vmin_pu": 0.5, "vmax_pu": 1.5, "max_loading": 20}
PV = "New PVSystem.roof bus1=n3 kv=11 pmpp=3000 kva=3300 irradiance=1\n"
CONTROLS = {
    "regulator": REGULATOR,
    "reversible regulator": REGULATOR + "Edit RegControl.reg reversible=yes revvreg=118 revneutral=yes\n",
    "capacitor": "New Capacitor.c bus1=n3 kv=11 kvar=300\n"
    "New CapControl.c capacitor=c element=Line.l3 terminal=2 type=voltage ptratio=52.92 on=118 off=121\n",
    "both": REGULATOR + "New Capacitor.c bus1=n3 kv=11 kvar=450\n"
    "New CapControl.c capacitor=c element=Line.l2 type=kvar on=300 off=-150\n",
    "volt-var": PV + "New XYCurve.vv npts=4 xarray=[0.5 0.98 1.02 1.5] yarray=[1 1 -1 -1]\n"
    "New InvControl.vv mode=voltvar vvc_curve1=vv\n",
    "volt-watt": PV + "New XYCurve.vw npts=3 xarray=[0.5 1 1.06] yarray=[1 1 0.2]\n"
    "New InvControl.vw mode=voltwatt voltwatt_curve=vw\n",
    "open tie": REGULATOR + "New Line.tie bus1=n3 bus2=sub linecode=main length=7 units=km\n"
    "New SwtControl.tie switchedobj=Line.tie normal=open action=open\n",
    "fuse": "New TCC_Curve.quick npts=2 c_array=[1 10] t_array=[1 0.1]\n"
    "New Fuse.f monitoredobj=Line.spur fusecurve=quick ratedcurrent=28\n",
    "voltage-holding generator": "New Generator.old bus1=n2 kv=11 kw=300 model=3 vpu=0.99 maxkvar=900 minkvar=-900\n",
    "solved while loading": REGULATOR + "Set voltagebases=[11]\nCalcVoltageBases\nSolve\n",
}


def at_levels(model, levels=LEVELS, **sections):
    return firm_study(model, load={"levels": levels, "hours": [1000] * len(levels)}, **sections)


@pytest.mark.parametrize("name", CONTROLS)
def test_every_state_starts_from_the_control_state_that_the_script_leaves(tmp_path, name):
    master = toy(tmp_path, CONTROLS[name])
    states = dgsim.evaluate(at_levels(master), [("n3", "firm", 1100)]).states
    fresh = [loss_kw(plain(master, generator("g", "n3", 1100), f"set loadmult={level}")) for level in LEVELS]
    assert states["loss_kw"].tolist() == pytest.approx(fresh, rel=1e-5)


def test_a_large_generator_holds_its_power_and_power_factor_at_high_voltage(tmp_path):
    master = toy(tmp_path, "Set genmult=0.5")
    study = firm_study(master, resource=[{"kind": "firm", "power_factor": 0.9, "efficiency": 0.95}], limits=WIDE)
    result = dgsim.evaluate(study, [("n3", "firm", 9000)])
    dss = plain(master, "set genmult=1", generator("g", "n3", 8550, pf=0.9))
    assert voltages(dss).max() > 1.1
    assert mean_kw(result) == pytest.approx(loss_kw(dss), rel=1e-6)
    assert result.states["source_kw"][0] == pytest.approx(2350 + loss_kw(dss) - 8550, abs=0.01)
    assert result.with_plan["vmax_pu"] == pytest.approx(voltages(dss).max(), abs=1e-7)


def test_a_negative_power_factor_absorbs(tmp_path):
    master = toy(tmp_path)
    result = dgsim.evaluate(firm_study(master, resource=[{"kind": "firm", "power_factor": -0.8}]), [("n2", "", 400)])
    expected = plain(master, "New Generator.g bus1=n2 kv=11 kw=400 kvar=-300 vminpu=0.5")
    assert mean_kw(result) == pytest.approx(loss_kw(expected), rel=1e-6)


DELTA = """\
New Transformer.iso phases=3 buses=[n3 d1] conns=[delta delta] kvs=[11 4.8] kvas=[2000 2000] xhl=4
New Line.d bus1=d1 bus2=d2 linecode=main length=1 units=km
New Load.d bus1=d2 conn=delta kv=4.8 kw=500 vminpu=0.7
"""
NEUTRAL = """\
New Transformer.lv phases=3 buses=[n1 lv1.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[400 400] xhl=4
New Reactor.earth phases=1 bus1=lv1.4 bus2=lv1.0 r=2 x=0
New Line.lv phases=4 bus1=lv1.1.2.3.4 bus2=lv2.1.2.3.4 r1=0.2 x1=0.08 r0=0.2 x0=0.08 c1=0 c0=0 length=0.1
New Load.lv phases=1 bus1=lv2.1.4 kv=0.231 kw=30 vminpu=0.7
"""
SPLIT = """\
New Transformer.ct phases=1 windings=3 buses=[n1.1 s.1.0 s.0.2] kvs=[6.351 0.12 0.12] kvas=[50 50 50]
~ xhl=2 xht=2 xlt=1.4
New Load.s phases=1 bus1=s.1.2 kv=0.24 kw=20 vminpu=0.7
"""


@pytest.mark.parametrize(
    ("extra", "site", "wiring"),
    [
        ("", "n2.2", "phases=1 bus1=n2.2 kv=6.351"),
        ("", "tap", "phases=1 bus1=tap.3 kv=6.351"),
        ("", "N2.1.3", "phases=1 bus1=n2.1.3 conn=delta kv=11"),
        ("New Line.x phases=2 bus1=n3.3.1 bus2=two.3.1 length=1", "two.1", "phases=1 bus1=two.1 kv=6.351"),
        (DELTA, "d2", "phases=3 bus1=d2 conn=delta kv=4.8"),
        (NEUTRAL, "lv2.1", "phases=1 bus1=lv2.1.4 kv=0.231"),
        (NEUTRAL, "lv2", "phases=3 bus1=lv2.1.2.3.4 kv=0.4"),
        (SPLIT, "s", "phases=1 bus1=s.1.2 kv=0.24"),
    ],
)
def test_generators_fit_their_bus(tmp_path, extra, site, wiring):
    master = toy(tmp_path, extra)
    result = dgsim.evaluate(firm_study(master), [(site, "firm", 40)])
    expected = loss_kw(plain(master, f"New Generator.g {wiring} kw=40 pf=1 vminpu=0.5 vmaxpu=1.5"))
    assert mean_kw(result) == pytest.approx(expected, rel=1e-6)
    assert 0.9 < result.with_plan["vmin_pu"] < result.with_plan["vmax_pu"] < 1.03
    result.save(tmp_path / "out")
    assert loss_kw(plain(master, f'redirect "{tmp_path / "out" / "plan.dss"}"')) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("site", "words"), [("n9", "not in the model"), ("tap.1", "does not have"), ("d2.1", "two phases")]
)
def test_a_site_that_does_not_fit_is_refused(tmp_path, site, words):
    with pytest.raises(dgsim.InputError, match=words):
        dgsim.evaluate(firm_study(toy(tmp_path, DELTA)), [(site, "firm", 40)])


HUNTING = """\
New Capacitor.c bus1=n3 kv=11 kvar=1500
New CapControl.c capacitor=c element=Line.l3 terminal=2 type=voltage ptratio=52.92 on=116 off=117
"""


def test_a_state_whose_controls_hunt_is_never_counted(tmp_path):
    master = toy(tmp_path, HUNTING)
    with pytest.raises(dgsim.EngineError, match="hunt"):
        dgsim.run(firm_study(master))
    rare = dgsim.evaluate(firm_study(master, load={"levels": [0.2, 1.0, 0.1], "hours": [4000, 10, 4000]}), [])
    assert rare.summary["states"] == {"total": 3, "solved": 2, "estimate": False, "years": 1}
    expected = [loss_kw(plain(master, f"set loadmult={level}")) for level in (0.2, 0.1)]
    assert rare.loss_mwh == pytest.approx(8.01 * np.mean(expected), rel=1e-6)
    assert any("left out" in warning for warning in rare.warnings)


def test_a_plan_that_diverges_is_infeasible(tmp_path):
    result = dgsim.evaluate(firm_study(toy(tmp_path), limits=WIDE), [("tap", "firm", 90_000)])
    assert not result.feasible
    assert result.summary["limits"]["violations"][0]["limit"] == "convergence"
    assert result.summary["states"]["solved"] == 0
    result.save(tmp_path / "out")


def test_a_time_mode_left_on_does_not_move_the_load(tmp_path):
    extra = "New Loadshape.s npts=2 interval=12 mult=[0.3 0.6]\nBatchEdit Load..* daily=s\nSet mode=daily number=1"
    result = dgsim.evaluate(at_levels(toy(tmp_path, extra), [1.0, 0.5]), [])
    expected = [loss_kw(plain(toy(tmp_path, name="still.dss"), f"set loadmult={level}")) for level in (1, 0.5)]
    assert result.states["loss_kw"].tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["segments", "hourly"])
def test_fixed_and_exempt_loads_ignore_the_profile_and_the_scripts_loadmult_does_not(tmp_path, method):
    master = toy(tmp_path, "Load.n1.status=fixed\nLoad.n2.status=exempt\nSet loadmult=0.8")
    result = dgsim.evaluate(firm_study(master, load={"levels": [0.5]}, states={"method": method}), [])
    assert mean_kw(result) == pytest.approx(loss_kw(plain(master, "set loadmult=0.4")), rel=1e-6)
    assert result.summary["feeder"]["peak_kw"] == pytest.approx(1300 + 0.4 * 1050)
    assert any("1,300.0 kW" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", ["segments", "hourly"])
def test_existing_pv_follows_the_weather(tmp_path, method):
    master = toy(tmp_path, PV)
    sun = [0] * 8 + [300, 500, 600, 800, 800, 600, 500, 300] + [0] * 8
    weather = tmp_path / "day.csv"
    weather.write_text("hour,ghi (W/m2)\n" + "".join(f"{hour},{ghi}\n" for hour, ghi in enumerate(sun)))
    result = dgsim.evaluate(firm_study(master, weather={"file": weather}, states={"method": method}), [])
    expected = [loss_kw(plain(master, f"PVSystem.roof.irradiance={ghi / 1000}")) for ghi in sun]
    assert mean_kw(result) == pytest.approx(np.mean(expected), rel=1e-6)
    assert mean_kw(dgsim.evaluate(firm_study(master), [])) == pytest.approx(loss_kw(plain(master)), rel=1e-6)


def test_loads_keep_their_band_with_a_warning_unless_the_study_sets_their_model(tmp_path):
    master = toy(tmp_path, "BatchEdit Load..* vminpu=0.99")
    as_written = dgsim.evaluate(firm_study(master), [])
    assert mean_kw(as_written) == pytest.approx(loss_kw(plain(master)), rel=1e-6)
    assert any("constant-power band" in warning for warning in as_written.warnings)
    constant = dgsim.evaluate(firm_study(master, load={"voltage_model": "constant"}), [])
    assert mean_kw(constant) == pytest.approx(loss_kw(plain(master, "BatchEdit Load..* vminpu=0.7")), rel=1e-6)


def test_loading_is_current_over_the_normal_rating(tmp_path):
    master = toy(tmp_path, "Line.spur.normamps=20")
    dss = plain(master)
    dss.Circuit.SetActiveElement("Line.spur")
    assert dgsim.evaluate(firm_study(master), []).base["max_loading"] == pytest.approx(
        dss.CktElement.CurrentsMagAng()[0] / 20, rel=1e-6
    )


def yearly_loss_mwh(master, *commands):
    dss = plain(master, *commands, "set mode=yearly stepsize=1h number=1", solve=False)
    total = 0
    for _ in range(8760):
        dss.Solution.Solve()
        total += loss_kw(dss)
    return total / 1000


@pytest.mark.parametrize("final", ["all", "reduced"])
def test_the_models_own_shapes_give_the_loss_of_opendss_yearly_mode(tmp_path, final):
    hours = np.arange(8760)
    homes = 0.6 + 0.25 * np.sin(hours / 24 * 2 * np.pi) + 0.15 * np.cos(hours / 8760 * 2 * np.pi)
    np.savetxt(tmp_path / "homes.txt", homes, fmt="%.4f")
    master = toy(
        tmp_path,
        "New Loadshape.homes npts=8760 interval=1 mult=(file=homes.txt)\n"
        "New Loadshape.works npts=4 interval=6 mult=[0.2 1 0.9 0.3]\n"
        "New Loadshape.meter npts=3 interval=1 mult=[50 120 80] qmult=[10 30 20] useactual=yes\n"
        "Load.n1.yearly=homes\nLoad.n3.daily=works\nLoad.tap.yearly=meter",
    )
    study = firm_study(master, load={"profile": "model"}, states={"final": final})
    result = dgsim.evaluate(study, [("n3", "firm", 500)])
    assert result.base["loss_mwh"] == pytest.approx(yearly_loss_mwh(master), rel=2e-4)
    assert result.loss_mwh == pytest.approx(yearly_loss_mwh(master, generator("g", "n3", 500)), rel=1e-3)
    assert (result.summary["states"]["solved"] < 150) == (final == "reduced")


@pytest.mark.slow
@needs_data("feeders/ckt5")
def test_ckt5_on_its_own_shapes_is_within_half_a_percent_of_yearly_mode():
    master = DATA / "feeders" / "ckt5" / "Master_ckt5.dss"
    result = dgsim.evaluate(firm_study(master, load={"profile": "model"}, states={"final": "reduced"}), [])
    assert result.loss_mwh == pytest.approx(CKT5_YEARLY_MWH, rel=5e-3)


def test_check_dss_reproduces_the_peak_case_in_plain_opendss(tmp_path):
    (tmp_path / "more.dss").write_text("New Load.extra bus1=n3 kv=11 kw=100 vminpu=0.7")
    master = toy(tmp_path, REGULATOR, bases="")
    study = firm_study(
        master,
        feeder={"model": master, "commands": [f'Redirect "{tmp_path / "more.dss"}"', "Load.n1.kw=800"]},
        load={"profile": column(tmp_path, "load", [0.5] * 23 + [0.9]), "voltage_model": "residential"},
    ).replace(load={"growth": 0.02, "years_ahead": 3})
    result = dgsim.evaluate(study, [("n3", "firm", 600)])
    dss = plain(result.save(tmp_path / "out") / "check.dss", solve=False)
    peak = result.states.iloc[result.states["load"].argmax()]
    assert peak["load"] == pytest.approx(0.9 * 1.02**3)
    assert loss_kw(dss) == pytest.approx(peak["loss_kw"], rel=1e-6)
    assert voltages(dss).min() == pytest.approx(peak["vmin_pu"], abs=1e-6)
    assert result.summary["check"]["loss_kw"] == pytest.approx(loss_kw(dss), rel=1e-6)
