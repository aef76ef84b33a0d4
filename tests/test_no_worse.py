"""What a plant is blamed for, state by state, against plain OpenDSS."""

import numpy as np
import pytest
from feeders import DATA, REGULATOR, column, firm_study, generator, needs_data, plain, toy, voltages
from scipy.optimize import brentq

import dgsim

LEVELS = {"levels": [0.3, 1.0], "hours": [4000, 4760]}
ONLY_LOADING = {"vmin_pu": 0.5, "vmax_pu": 1.5}
SHOP = """\
New Transformer.shop buses=[n2 lv] kvs=[11 0.4] kvas=[50 50] xhl=4 %loadloss=2
New Load.shop bus1=lv kv=0.4 kw=70 pf=0.9 model=2
"""


def amps(dss, element):
    dss.Circuit.SetActiveElement(element)
    return max(dss.CktElement.CurrentsMagAng()[:6:2])


def passes(study, bus, kw):
    return dgsim.evaluate(study, [(bus, "", kw)]).feasible


def test_an_overload_at_peak_does_not_excuse_one_at_light_load(tmp_path):
    master = toy(tmp_path, "Line.l3.normamps=35")
    study = firm_study(master, load=LEVELS, limits=ONLY_LOADING)
    most = brentq(
        lambda kw: amps(plain(master, "set loadmult=0.3", generator("g", "n3", kw)), "Line.l3") - 35, 300, 2000
    )
    assert amps(plain(master), "Line.l3") > 1.5 * 35
    assert passes(study, "n3", 0.995 * most)
    result = dgsim.evaluate(study, [("n3", "firm", 1.005 * most)])
    (found,) = result.summary["limits"]["violations"]
    assert (found["place"], found["bound"], found["hours"]) == ("Line.l3", 1, 4000)
    for job, column_ in ((dgsim.hosting, "hosting"), (dgsim.run, "plan")):
        pulled = study.replace(search={"candidates": ["n3"]})
        assert 0.99 * most < job(pulled).tables[column_]["kw"][0] <= most
    hourly = study.replace(load={"levels": None, "hours": None, "profile": column(tmp_path, "load", [0.3, 1] * 12)})
    assert [dgsim.simulate(hourly, [("n3", "firm", k * most)]).feasible for k in (0.995, 1.005)] == [True, False]


def test_an_overloaded_line_gets_two_per_cent_more(tmp_path):
    master = toy(tmp_path, "Line.l3.normamps=35")
    before, study = amps(plain(master), "Line.l3"), firm_study(master, limits=ONLY_LOADING)
    most = brentq(lambda kw: amps(plain(master, generator("g", "n3", kw)), "Line.l3") - 1.02 * before, 1000, 3000)
    assert passes(study, "n3", 0.998 * most) and not passes(study, "n3", 1.002 * most)
    answer = dgsim.evaluate(study, [("n3", "firm", 1.1 * most)]).answer
    assert f"not the study's 100.0%: with no plan it is {before / 35:.1%} then" in answer


def test_another_customers_transformer_never_blocks_a_plan_and_is_listed(tmp_path):
    master = toy(tmp_path, SHOP)
    study = firm_study(master, limits=ONLY_LOADING)
    assert amps(plain(master, generator("g", "n3", 3000)), "Transformer.shop") > 1.02 * amps(
        plain(master), "Transformer.shop"
    )
    result = dgsim.evaluate(study, [("n3", "firm", 3000)])
    assert result.feasible and result.tables["violations"][["cause", "place"]].to_numpy().tolist() == [
        ["existing", "Transformer.shop"]
    ]
    assert dgsim.run(study).plan.equals(dgsim.run(study.replace(limits={"max_loading": 9})).plan)
    assert not passes(study, "lv", 200)
    assert not passes(study.replace(limits={"existing": "strict"}), "n3", 10)


def test_in_a_loop_a_plants_power_takes_both_ways(tmp_path):
    master = toy(tmp_path, "New Line.tie bus1=n3 bus2=sub linecode=main length=1 units=km\nLine.l2.normamps=28")
    assert amps(plain(master), "Line.l2") < 28 < amps(plain(master, generator("g", "n1", 3000)), "Line.l2")
    result = dgsim.evaluate(firm_study(master), [("n1", "firm", 3000)])
    assert [found["place"] for found in result.summary["limits"]["violations"]] == ["Line.l2"]


def test_a_low_voltage_may_not_get_lower_in_any_state_unless_the_allowance_is_set(tmp_path):
    """The plant absorbs kvar by day, when the voltage is low already, but not as low as at the evening peak."""
    master = toy(tmp_path)
    day = column(tmp_path, "output", [1] * 12 + [0] * 12)
    sections = {"load": {"profile": column(tmp_path, "load", [0.8] * 12 + [1] * 12)}, "limits": {"vmin_pu": 0.98}}
    study = firm_study(master, resource=[{"kind": "pv", "profile": day, "power_factor": -0.5}], **sections)
    before = voltages(plain(master, "set loadmult=0.8"))
    fall = (before - voltages(plain(master, "set loadmult=0.8", generator("g", "n3", 100, pf=-0.5)))).max()
    assert before.min() - fall > voltages(plain(master)).min()
    assert not passes(study, "n3", 100)
    assert [passes(study.replace(limits={"allowance_pu": k * fall}), "n3", 100) for k in (0.98, 1.02)] == [False, True]


def test_the_voltage_bound_is_the_lesser_of_the_worst_and_the_band(tmp_path):
    master = toy(tmp_path, REGULATOR + "RegControl.reg.vreg=124 r=3 x=3 band=2")
    levels = [0.45, 1.0]
    base = np.array([voltages(plain(master, f"set loadmult={level}")) for level in levels])
    names = plain(master).Circuit.AllNodeNames()
    behind = np.array([name.split(".")[0] not in ("sub", "n1") for name in names])
    band = np.maximum(0.00625, behind * 2 * 52.92 / (11000 / 3**0.5))
    bound = np.maximum(1.03, np.minimum(base.max(axis=0) + 0.00625, base + band))
    study = firm_study(master, load={"levels": levels, "hours": [10, 10]}, limits={"vmax_pu": 1.03, "max_loading": 9})
    verdicts = set()
    with dgsim.Evaluator(study) as evaluator:
        for kw in range(100, 6200, 600):
            found = np.array([voltages(plain(master, f"set loadmult={k}", generator("g", "n3", kw))) for k in levels])
            result = evaluator.evaluate([("n3", "firm", kw)])
            caused = result.tables["violations"].query("cause == 'plan' and limit == 'vmax_pu'")
            assert set(caused["place"]) == set(np.array(names)[(found > bound + 1e-6).any(axis=0)])
            for place, allowed in zip(caused["place"], caused["bound"], strict=True):
                node = names.index(place)
                assert allowed == pytest.approx(bound[(found - bound)[:, node].argmax(), node], abs=1e-6)
            verdicts.add(result.feasible)
    assert verdicts == {True, False}


def test_a_plant_is_not_blamed_for_where_the_taps_are_left_when_it_is_idle(tmp_path):
    master = toy(tmp_path, REGULATOR + "RegControl.reg.r=0 x=0 band=4 vreg=118")
    output = column(tmp_path, "output", [0] * 8 + [1] * 4 + [0] * 12)
    study = firm_study(master, resource=[{"kind": "pv", "profile": output}], states={"method": "hourly"})
    free = dgsim.evaluate(study.replace(limits=ONLY_LOADING | {"max_loading": 9}), [("n1", "pv", 6000)]).states
    assert free["vmin_pu"][12] < free["vmin_pu"][0] - 0.004, "the plant was meant to leave the tap lower"
    limits = {"vmin_pu": free["vmin_pu"][0] - 0.001, "allowance_pu": 0, "vmax_pu": 1.5, "max_loading": 9}
    assert passes(study.replace(limits=limits), "n1", 6000)
    assert not passes(study.replace(limits=limits | {"existing": "strict"}), "n1", 6000)


def test_low_voltage_has_limits_of_its_own_and_places_can_be_ignored(tmp_path):
    homes = "New Transformer.d buses=[n1 lv] kvs=[11 0.433] kvas=[315 315] xhl=4\nNew Load.lv bus1=lv kv=0.4 kw=30"
    master = toy(tmp_path, homes)
    study = firm_study(master)
    assert 1.05 < voltages(plain(master)).max() < voltages(plain(master, generator("g", "n3", 900))).max() < 1.1
    assert not passes(study, "n3", 900)
    for limits in ({"lv_vmax_pu": 1.1}, {"ignore": ["LV"]}, {"ignore": ["lv.1", "lv.2", "lv.3"]}):
        result = dgsim.evaluate(study.replace(limits=limits), [("n3", "firm", 900)])
        assert result.feasible and result.with_plan["violation_hours"] == 0 and result.tables["violations"].empty
    assert not passes(study.replace(limits={"ignore": ["lv.1"]}), "n3", 900)
    assert not passes(study.replace(limits={"lv_vmax_pu": 1.2, "max_loading": 9}), "n3", 7000)
    thin = firm_study(toy(tmp_path, "Line.l3.normamps=60"), limits=ONLY_LOADING)
    assert not passes(thin, "n3", 3000) and passes(thin.replace(limits={"ignore": "line.L3"}), "n3", 3000)
    with pytest.raises(dgsim.InputError, match=r'limits.ignore: "Line.l9".*Did you mean'):
        passes(thin.replace(limits={"ignore": ["Line.l9"]}), "n3", 1)


@needs_data("feeders/ieee")
def test_ieee_123_fails_a_plant_that_overloads_a_line_at_light_load():
    study = firm_study(DATA / "feeders/ieee/123Bus/IEEE123Master.dss", load=LEVELS)
    violations = dgsim.evaluate(study, [("7", "firm", 5219)]).tables["violations"]
    found = violations.query("cause == 'plan' and place == 'Line.l3'").iloc[0]
    assert found["value"] * 400 == pytest.approx(615, abs=1) and (found["bound"], found["hours"]) == (1, 4000)


@needs_data("feeders/ieee")
def test_tap_noise_does_not_fail_a_tiny_plant_on_ieee_34(greensboro):
    sections = {"load": {"profile": "rts"}, "weather": {"file": greensboro}, "resource": [{"kind": "pv"}]}
    with dgsim.Evaluator(firm_study(DATA / "feeders/ieee/34Bus/ieee34Mod2.dss", **sections)) as evaluator:
        assert all(evaluator.figures([(bus, "pv", 5)])["feasible"] for bus in ("814", "848", "890"))
