"""Smart inverters, against EPRI's OpenDER and against PVSystem with InvControl in plain OpenDSS."""

import numpy as np
import pytest
from feeders import REGULATOR, column, firm_study, generator, loss_kw, mean_kw, plain, random_feeder, toy, voltages
from opender import DER_PV
from scipy.optimize import brentq, minimize_scalar

import dgsim

SUN = [0] * 6 + [0.03, 0.08, 0.15, 0.5, 0.8, 1, 1, 0.9, 0.6, 0.3, 0.1] + [0] * 7
LOOSE = {"vmin_pu": 0.5, "vmax_pu": 1.5, "max_loading": 9}
WEAK = "BatchEdit Line.l.* r1=1.5 x1=3.5 r0=1.5 x0=3.5 units=km\nBatchEdit Load..* kw=40 pf=0.95\n"


def opender(control, pu, available, kva=1.0):
    """Return OpenDER's kW + j kvar, per kW of nameplate."""
    der = DER_PV()
    plate = der.der_file
    plate.NP_VA_MAX = kva * plate.NP_P_MAX
    plate.NP_Q_MAX_INJ = plate.NP_Q_MAX_ABS = 0.44 * plate.NP_VA_MAX
    plate.QV_MODE_ENABLE, plate.PV_MODE_ENABLE = "var" in control, "watt" in control
    der.update_der_input(v_pu=pu, p_dc_pu=available, f=60)
    return complex(*der.run()) / plate.NP_P_MAX


def by_hand(control, bus, kw, kv=11):
    """The plant as the OpenDSS manual would have it, written here without dgsim."""
    mode = {"volt-var": "mode=voltvar", "volt-watt": "mode=voltwatt", "volt-var-watt": "combimode=vv_vw"}[control]
    return [
        f"New PVSystem.p bus1={bus} kv={kv} pmpp={kw} kva={kw} kvarmax={0.44 * kw} kvarmaxabs={0.44 * kw} vmaxpu=1.5",
        "New XYcurve.q npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]",
        "New XYcurve.w npts=4 xarray=[0.5 1.06 1.1 1.5] yarray=[1 1 0 0]",
        f"New InvControl.i {mode} vvc_curve1=q voltwatt_curve=w",
        "~ refreactivepower=varmax deltaq_factor=0.1 deltap_factor=0.1",
        "~ varchangetolerance=1e-5 voltagechangetolerance=1e-6 activepchangetolerance=1e-5",
        "Set maxcontroliter=3000",
    ]


def smart(master, control, load=0.3, **resource):
    return firm_study(
        master, resource=[{"kind": "firm", "control": control, **resource}], load={"levels": [load]}, limits=LOOSE
    )


def at_bus(result, bus, column="vm_pu"):
    return result.voltages.loc[result.voltages["bus"] == bus, column].mean()


@pytest.mark.parametrize("kva", [1.0, 1.15])
@pytest.mark.parametrize("control", ["volt-var", "volt-watt", "volt-var-watt"])
def test_every_hour_agrees_with_opender(tmp_path, control, kva):
    """A source that swings through the day takes a small plant along the whole of both curves."""
    source = np.concatenate([np.linspace(0.9, 1.097, 12), np.linspace(1.095, 0.93, 12)]).round(4)
    sun = [1, 0.03, 0.1, 0.95, 0.5, 1, 0.15, 1, 0.06, 0.92, 1, 1] * 2
    master = toy(tmp_path, f"New Loadshape.v npts=24 interval=1 mult={source.tolist()}\nVsource.source.yearly=v")
    resource = {"kind": "pv", "profile": column(tmp_path, "sun", sun), "control": control, "kva_per_kw": kva}
    study = firm_study(master, resource=[resource], load={"levels": [0.01]}, limits=LOOSE)
    seen = []
    result = dgsim.simulate(study, [("n1", "pv", 100)], lambda step: seen.append(step.measured.voltage_pu("n1").mean()))
    given = (result.states["generation_kw"] + 1j * result.states["generation_kvar"]).to_numpy() / 100
    expected = [opender(control, pu, available, kva) for pu, available in zip(seen, sun, strict=True)]
    assert np.ptp(seen) > 0.18 and np.abs(given - expected).max() < 0.001
    assert result.with_plan["curtailed_mwh"] == pytest.approx(36.5 * (sum(sun) - np.real(expected).sum()), abs=0.05)


@pytest.mark.parametrize("control", ["volt-var", "volt-watt", "volt-var-watt"])
@pytest.mark.parametrize(
    ("extra", "kw"),
    [("", 5000), (REGULATOR + "RegControl.reg.vreg=126\n", 5000), (WEAK, 1500)],
    ids=["plain", "regulated", "weak"],
)
def test_it_agrees_with_invcontrol_and_so_does_plan_dss(tmp_path, control, extra, kw):
    master = toy(tmp_path, extra + "Vsource.source.pu=1.04")
    result = dgsim.evaluate(smart(master, control), [("n3", "firm", kw)])
    result.save(tmp_path / "out")
    ours = result.voltages["vm_pu"].to_numpy()
    assert np.abs(voltages(plain(master, "set loadmult=0.3", *by_hand(control, "n3", kw))) - ours).max() < 3e-4
    assert (
        np.abs(voltages(plain(master, "set loadmult=0.3", f'redirect "{tmp_path}/out/plan.dss"')) - ours).max() < 3e-4
    )
    assert np.abs(voltages(plain(tmp_path / "out" / "worst.dss", solve=False)) - ours).max() < 1e-5
    assert np.abs(voltages(plain(master, "set loadmult=0.3", generator("g", "n3", kw))) - ours).max() > 1e-3
    assert not any("own check" in warning for warning in result.warnings)


def test_simple_iteration_swings_on_the_weak_feeder(tmp_path):
    master, kvar, seen = toy(tmp_path, WEAK + "Vsource.source.pu=1.04"), 0, []
    for _ in range(8):
        dss = plain(master, "set loadmult=0.3", generator("g", "n3", 1500) + f" kvar={kvar}")
        dss.Circuit.SetActiveBus("n3")
        seen.append(np.mean(dss.Bus.puVmagAngle()[::2]))
        kvar = 1500 * np.interp(seen[-1], [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])
    assert abs(seen[-1] - seen[-2]) > 0.03


@pytest.mark.parametrize("plan", [[("tap", 900)], [("n2.1.2", 900), ("n3", 2500), ("n2", 2500)]])
def test_plan_dss_holds_for_one_phase_and_several_plants_on_the_users_curves(tmp_path, plan):
    master = toy(tmp_path, "Vsource.source.pu=1.04")
    curves = {"volt_var": [[0.95, 0.6], [1.0, 0], [1.05, -0.6]], "volt_watt": [[1.03, 1], [1.07, 0.2]]}
    study = smart(master, "volt-var-watt", kva_per_kw=1.1, efficiency=0.96, **curves)
    result = dgsim.evaluate(study, [(bus, "firm", kw) for bus, kw in plan])
    result.save(tmp_path / "out")
    assert np.abs(voltages(plain(tmp_path / "out" / "check.dss", solve=False)) - result.voltages["vm_pu"]).max() < 3e-4
    assert result.with_plan["curtailed_mwh"] > 0


def test_the_rating_the_array_and_the_export_limit_cut_output_as_by_hand(tmp_path):
    master, sun = toy(tmp_path), np.array(SUN)
    schedule = [900] * 11 + [400] * 2 + [900] * 11

    def energy(**keys):
        resource = {"kind": "pv", "profile": column(tmp_path, "sun", SUN), **keys}
        figures = dgsim.evaluate(firm_study(master, resource=[resource]), [("n3", "pv", 1000)]).with_plan
        return figures["generation_mwh"] / 0.365, figures["curtailed_mwh"] / 0.365

    def by_hand(kw, available=1000 * sun):
        return pytest.approx((kw.sum(), (available - kw).sum()), abs=1e-6)

    assert energy(export_limit_kw=700) == by_hand(np.minimum(1000 * sun, 700))
    assert energy(export_limit_kw=schedule) == by_hand(np.minimum(1000 * sun, schedule))
    assert energy(power_factor=-0.9, kva_per_kw=1) == by_hand(np.minimum(1000 * sun, 900))
    assert energy(dc_ac_ratio=1.3) == by_hand(*[np.minimum(1300 * sun, 1000)] * 2)


def test_a_limited_plant_is_solved_at_what_it_delivers(tmp_path):
    master = toy(tmp_path)
    result = dgsim.evaluate(
        firm_study(master, resource=[{"kind": "firm", "export_limit_kw": 600}]), [("n3", "firm", 2000)]
    )
    result.save(tmp_path / "out")
    assert mean_kw(result) == pytest.approx(loss_kw(plain(master, generator("g", "n3", 600))), rel=1e-5)
    assert mean_kw(result) == pytest.approx(loss_kw(plain(tmp_path / "out" / "check.dss", solve=False)), rel=1e-5)


def test_hosting_capacity_allows_for_volt_var(tmp_path):
    master = toy(tmp_path, "Vsource.source.pu=1.03")
    study = smart(master, "volt-var").replace(limits={"vmax_pu": 1.05}, search={"candidates": ["n2", "n3"]})
    for bus, kw in dgsim.hosting(study).hosting[["bus", "kw"]].to_numpy():

        def highest(size, bus=bus):
            return voltages(plain(master, "set loadmult=0.3", *by_hand("volt-var", bus, size))).max()

        assert 0.985 < kw / brentq(lambda size: highest(size) - 1.05, 500, 9000, xtol=1) <= 1.001
        assert voltages(plain(master, "set loadmult=0.3", generator("g", bus, kw))).max() > 1.055


def test_the_search_sizes_a_volt_var_plant_as_plain_opendss_would(tmp_path):
    master = toy(tmp_path, "Vsource.source.pu=0.985")
    result = dgsim.run(smart(master, "volt-var", 1.0).replace(search={"sites": 1}))
    best = minimize_scalar(
        lambda kw: loss_kw(plain(master, *by_hand("volt-var", "n3", kw))), bounds=(1000, 2200), options={"xatol": 2}
    )
    assert result.plan["bus"].tolist() == ["n3"] and mean_kw(result) == pytest.approx(best.fun, rel=3e-4)


@pytest.mark.parametrize("keys", [{"control": "volt-var-watt"}, {"export_limit_kw": 700}])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_comes_near_brute_force(tmp_path, seed, keys):
    master, _ = random_feeder(tmp_path, seed)
    sun = column(tmp_path, "sun", [0] * 8 + [0.5] * 3 + [1] * 4 + [0.5] * 2 + [0] * 7)
    resource = {"kind": "pv", "profile": sun, "unit_kw": 400, "max_kw": 2400, "capex_per_kw": 1500, **keys}
    study = firm_study(
        master,
        resource=[resource],
        load={"levels": [0.5]},
        limits={"vmax_pu": 1.04},
        economics={"price": 0.1},
        search={"sites": 2, "objective": "npv", "candidates": ["b3", "b4", "b5", "b6"]},
    )
    best = dgsim.run(study.replace(search={"method": "brute-force"})).economics["npv"]
    assert dgsim.run(study).economics["npv"] == pytest.approx(best, rel=5e-3) and best > 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"control": "volt-var", "volt_var": [[1.02, 0], [0.98, -0.4]]},
            r"resource\[1\].volt_var: the curve must rise",
        ),
        ({"control": "volt-var", "volt_var": [[0.98, -0.4], [1.02, 0.4]]}, "negative share absorbs"),
        ({"control": "volt-watt", "volt_watt": [[253, 100], [260, 20]]}, "volt_watt: give each voltage in pu"),
        ({"control": "volt-watt", "volt_watt": [1.06, 1.1]}, "volt_watt: give points"),
        ({"volt_var": [[0.98, 0], [1.02, -0.4]]}, 'Set control = "volt-var"'),
        ({"control": "volt-var", "power_factor": 0.9}, "power_factor cannot"),
        ({"export_limit_kw": [100, 200]}, "export_limit_kw: has 2 values"),
        ({"dc_ac_ratio": 1.2}, 'only to kind = "pv"'),
    ],
)
def test_bad_settings_name_their_key(keys, words):
    with pytest.raises(dgsim.InputError, match=words):
        firm_study("ieee33", resource=[{"kind": "firm", **keys}])


def test_plan_dss_holds_between_two_phases_that_the_model_names_out_of_order(tmp_path):
    extra = (
        "New Line.two phases=2 bus1=n3.3.2 bus2=two.3.2 r1=0.5 x1=0.5 r0=0.5 x0=0.5 c1=0 c0=0\nVsource.source.pu=1.06"
    )
    study = firm_study(toy(tmp_path, extra), resource=[{"kind": "firm", "control": "volt-var"}], limits=LOOSE)
    result = dgsim.evaluate(study, [("two.2.3", "firm", 600)])
    dss = plain(result.save(tmp_path / "out") / "check.dss", solve=False)
    assert loss_kw(dss) == pytest.approx(mean_kw(result), rel=1e-3)


def test_a_plant_is_no_larger_than_its_export_limit_can_use(tmp_path):
    resource = {"kind": "firm", "control": "volt-watt", "unit_kw": 100, "max_kw": 2000, "export_limit_kw": 550}
    study = firm_study(toy(tmp_path), resource=[resource], search={"sites": 2})
    assert dgsim.run(study).plan["kw"].tolist() == [600, 600]


def test_hosting_says_that_a_plant_may_pass_by_cutting_its_output(tmp_path):
    study = firm_study(toy(tmp_path), resource=[{"kind": "firm", "export_limit_kw": 100}])
    answer = dgsim.hosting(study).answer
    assert "is unlimited" in answer and "partly by its export limit" in answer
