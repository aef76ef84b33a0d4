"""A request to connect: each screen, each remedy, and upgrades."""

import re

import numpy as np
import pandas as pd
import pytest
from feeders import DATA, REGULATOR, column, firm_study, generator, loss_kw, mean_kw, needs_data, plain, toy, voltages
from scipy.optimize import brentq

import dgsim
import dsscases

SUN = [0] * 6 + [0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1, 0.95, 0.8, 0.6, 0.4, 0.2, 0.05] + [0] * 5
SCREENS = [
    *("voltage", "loading", "voltage_change", "reverse_flow", "peak_load_share", "minimum_load"),
    *("fault_contribution", "interrupting_rating", "regulator_movement", "tap_operations"),
]
BIGGER = [f"Edit Line.l{n} r1=0.1 x1=0.25 r0=0.4 x0=1 units=km normamps=600" for n in (1, 2, 3)]


def ratings(folder, midline_ka=12.5):
    fuses = re.findall(r"New (Fuse\.\w+)", dsscases.path("suburban").read_text())
    rows = ["device,interrupting kA", "Relay.breaker,25", f"midline,{midline_ka}", *(f"{fuse},7.1" for fuse in fuses)]
    (folder / "ratings.csv").write_text("\n".join(rows))
    return folder / "ratings.csv"


def suburban(folder, sun=SUN, **sections):
    return dgsim.Study(
        feeder={"model": "suburban"},
        load={"profile": "residential"},
        states={"method": "hourly"},
        resource=[{"kind": "pv", "profile": column(folder, "sun", sun)}],
        connect={"interrupting_ratings": ratings(folder)},
    ).replace(**sections)


def results(result):
    return dict(zip(result.screens["screen"], result.screens["result"], strict=True))


def row(result, screen):
    return result.screens.set_index("screen").loc[screen]


def with_remedy(study, remedy):
    resources = [each.model_dump(exclude_unset=True) | remedy["keys"].get(each.name, {}) for each in study.resource]
    return study.replace(resource=resources), remedy["plan"], remedy["upgrades"]


def check_remedies(study, result):
    """Whatever is said to pass does so in evaluate, and loses the energy that is said."""
    for remedy in (each for each in result.summary["remedies"] if each["passes"]):
        changed, plan, upgrades = with_remedy(study, remedy)
        again = dgsim.evaluate(changed, plan, upgrades=upgrades)
        lost = result.with_plan["generation_mwh"] - again.with_plan["generation_mwh"]
        assert again.feasible and remedy["energy_lost_mwh"] == pytest.approx(max(lost, 0), abs=1e-3), remedy["remedy"]


def test_a_small_plant_passes_every_screen(tmp_path):
    result = dgsim.connect(suburban(tmp_path), [("106", "pv", 100)])
    assert results(result) == dict.fromkeys(SCREENS, "pass")
    assert result.passed and result.remedies.empty and result.answer.startswith("PASS")


def test_a_large_plant_passes_none_that_it_touches(tmp_path):
    study = suburban(tmp_path, sun=[kw * (hour % 2) for hour, kw in enumerate(SUN)])
    result = dgsim.connect(study, [("106", "pv", 6500)])
    expected = dict.fromkeys(SCREENS[:3], "fail") | dict.fromkeys(SCREENS[3:], "review")
    assert results(result) == expected | {"interrupting_rating": "pass"}
    assert not result.passed and result.answer.startswith("FAIL") and result.remedies["passes"].any()
    check_remedies(study, result)


def test_a_plant_fails_the_rating_that_it_takes_over_the_limit(tmp_path):
    study = suburban(tmp_path, resource=[{"kind": "firm"}])
    levels = dgsim.connect(study, [("61", "firm", 900)]).faults.set_index("bus").loc["61"]
    was, now = (max(levels[f"{case}_3ph_a"], levels[f"{case}_1ph_a"]) for case in ("base", "plan"))
    ratings(tmp_path, (was + now) / 2 / 0.875 / 1000)
    result = dgsim.connect(study, [("61", "firm", 900)])
    assert tuple(row(result, "interrupting_rating")[["result", "place"]]) == ("fail", "Recloser.midline")
    assert result.remedies.set_index("remedy").at["smaller", "kw"] == pytest.approx(450, rel=0.05)
    ratings(tmp_path, 0.9 * was / 1000)
    assert row(dgsim.connect(study, [("61", "firm", 900)]), "interrupting_rating")["result"] == "review"


def test_reverse_flow_fails_where_the_study_limits_it(tmp_path):
    study = firm_study(toy(tmp_path), load={"levels": [0.3]}, hosting={"max_reverse_kw": 100})
    result = dgsim.connect(study, [("n1", "firm", 1000)])
    back = plain(study.feeder.model, "set loadmult=0.3", generator("g", "n1", 1000)).Circuit.TotalPower()[0]
    assert tuple(row(result, "reverse_flow")[["result", "value", "limit"]]) == ("fail", pytest.approx(back, 1e-4), 100)


def test_a_screen_that_lacks_its_data_never_passes(tmp_path):
    study = suburban(tmp_path, load={"profile": "peak"}, states={"method": "segments"})
    result = dgsim.connect(study.replace(connect={"interrupting_ratings": None}), [("106", "pv", 100)])
    lacking = {each["screen"]: each["text"] for each in result.summary["screens"] if each["result"] == "not assessed"}
    assert list(lacking) == ["minimum_load", "interrupting_rating", "tap_operations"]
    assert "connect.interrupting_ratings" in lacking["interrupting_rating"] and "not assessed" in result.answer
    (tmp_path / "ratings.csv").write_text("element,amps\nRelay.breaker,25000")
    assert row(dgsim.connect(study, [("106", "pv", 100)]), "interrupting_rating")["result"] == "not assessed"


def test_sections_end_at_the_recloser(tmp_path):
    dss = plain(dsscases.path("suburban"))
    total = sum(load.kW() for load in dss.Loads)
    dss = plain(dsscases.path("suburban"), "Open Line.61_62 1")
    behind = sum(load.kW() for load in dss.Loads if dss.CktElement.VoltagesMagAng()[0] < 1)
    study = suburban(
        tmp_path, load={"profile": "peak", "levels": [0.3, 1], "hours": [4380, 4380]}, states={"method": "segments"}
    )
    for bus, place, kw in (("106", "Recloser.midline", behind), ("21", "Relay.breaker", total - behind)):
        found = row(dgsim.connect(study, [(bus, "pv", 200)]), "peak_load_share")
        assert (found["place"], found["value"]) == (place, pytest.approx(200 / kw, rel=0.01))
    found = row(dgsim.connect(study, [("106", "pv", 200), ("21", "pv", 900)]), "minimum_load")
    assert (found["place"], found["value"]) == ("Relay.breaker", pytest.approx(1100 / (0.3 * total), rel=0.01))


def test_the_voltage_change_is_that_of_a_trip_with_the_taps_held(tmp_path):
    master = toy(tmp_path, REGULATOR)
    found = row(dgsim.connect(firm_study(master), [("n3", "firm", 2200)]), "voltage_change")
    dss = plain(master, generator("g", "n3", 2200))
    before = voltages(dss)
    dss.Text.Commands("set controlmode=off\ndisable generator.g\nsolve")
    assert found["result"] == "fail" and found["value"] == pytest.approx(np.abs(voltages(dss) - before).max(), abs=1e-5)


def remedied(folder, **sections):
    master = toy(folder, "Vsource.source.pu=1.04")
    pv = {"kind": "pv", "profile": column(folder, "sun", SUN)}
    upgrades = [
        {"name": "reconductor", "commands": BIGGER, "cost": 250_000},
        {"name": "useless", "commands": ["Edit Line.spur normamps=200"], "cost": 10},
    ]
    return firm_study(
        master, resource=[pv], load={"profile": "residential"}, upgrade=upgrades, connect={"max_voltage_change_pu": 0.1}
    ).replace(**sections)


def test_each_remedy_is_solved_and_the_smaller_plant_is_the_largest_that_passes(tmp_path):
    study = remedied(tmp_path)
    result = dgsim.connect(study, [("n3", "pv", 2800)])
    table = result.remedies.set_index("remedy")
    assert list(table.index) == [
        *("smaller", "power_factor", "volt-var", "volt-var-watt", "export_schedule", "reconductor", "useless")
    ]
    assert table["passes"].tolist() == [True] * 6 + [False] and table.at["reconductor", "cost"] == 250_000
    check_remedies(study, result)

    def room(kw, load):
        return voltages(plain(study.feeder.model, f"set loadmult={load}", generator("g", "n3", kw))).max() - 1.05

    hours = result.states.set_index("hour").query("pv > 0.3")
    most = pd.Series({hour: brentq(room, 1, 5000, (load,), xtol=0.5) for hour, load in hours["load"].items()})
    assert 0.985 < table.at["smaller", "kw"] / (most / hours["pv"]).min() <= 1.0005
    schedule = result.tables["export_schedule"].set_index("hour")["kw"]
    cut = most.index[most < 2800 * hours["pv"]]
    assert len(cut) > 2 and (schedule[cut] / most[cut]).between(0.985, 1.0005).all()
    assert table.at["export_schedule", "energy_lost_mwh"] < table.at["smaller", "energy_lost_mwh"]


def test_pairs_are_tried_when_nothing_alone_keeps_the_plant_whole(tmp_path):
    upgrades = [{"name": "rerate", "commands": ["BatchEdit Line.l.* normamps=300"], "cost": 9000}]
    study = remedied(tmp_path, upgrade=upgrades, feeder={"commands": ["Line.l3.normamps=60"]})
    result = dgsim.connect(study, [("n3", "pv", 2800)])
    passing = set(result.remedies.query("passes")["remedy"])
    assert {"rerate + power_factor", "smaller"} <= passing and not {"rerate", "power_factor"} & passing
    check_remedies(study, result)


def test_the_command_writes_its_files_and_exits_1_on_a_fail(tmp_path, command):
    remedied(tmp_path)
    (tmp_path / "study.toml").write_text(
        '[feeder]\nmodel="master.dss"\n[load]\nprofile="residential"\n[[resource]]\nkind="pv"\nprofile="sun.csv"'
    )
    for kw, status in ((100, 0), (2500, 1)):
        (tmp_path / "plan.csv").write_text(f"bus,resource,kw\nn3,pv,{kw}")
        assert command("connect", "study.toml", "--plan", "plan.csv", "--out", "out").returncode == status
    heads = {
        name: (tmp_path / "out" / f"{name}.csv").read_text("utf-8-sig").splitlines()[0]
        for name in ("screens", "remedies", "faults")
    }
    assert heads == {
        "screens": "screen,result,value,limit,place",
        "remedies": "remedy,passes,kw,energy_lost_mwh,cost",
        "faults": "bus,base_3ph_a,base_1ph_a,plan_3ph_a,plan_1ph_a",
    }
    page, loaded = (tmp_path / "out" / "report.html").read_text("utf-8"), dgsim.load_result(tmp_path / "out")
    assert "not a protection or stability study" in page and "could not be made" not in page
    assert not loaded.passed and loaded.remedies["passes"].dtype == bool and "map" in dgsim.figures(loaded)


@pytest.mark.parametrize(
    "commands",
    [
        BIGGER,
        REGULATOR.splitlines(),
        ["New Capacitor.c bus1=n3 kv=11 kvar=600"],
        ["New Line.tie bus1=sub bus2=n3 linecode=main length=3 units=km", "Disable Line.l3"],
    ],
    ids=["conductor", "regulator", "capacitor", "tie"],
)
def test_an_upgrade_applies_with_the_plan_and_leaves_the_base_case_alone(tmp_path, commands):
    master = toy(tmp_path)
    study = firm_study(master, upgrade=[{"name": "it", "commands": commands, "cost": 5000}], economics={"price": 0.1})
    result = dgsim.evaluate(study, [("n3", "firm", 500)], upgrades=["it"])
    result.save(tmp_path / "out")
    expected = loss_kw(plain(toy(tmp_path, "\n".join(commands), "built.dss"), generator("g", "n3", 500)))
    assert mean_kw(result) == pytest.approx(expected, rel=1e-5)
    assert result.base["loss_mwh"] == pytest.approx(8.76 * loss_kw(plain(master)), rel=1e-5)
    assert loss_kw(plain(master, f'redirect "{tmp_path}/out/plan.dss"')) == pytest.approx(expected, rel=1e-5)
    assert loss_kw(plain(tmp_path / "out" / "check.dss", solve=False)) == pytest.approx(expected, rel=1e-5)
    assert result.summary["upgrades"] == ["it"] and result.economics["investment"] == 5000
    assert dgsim.run(study.replace(search={"sites": 1}), upgrades="it").summary["upgrades"] == ["it"]


def test_an_upgrade_cannot_move_the_pass_mark(tmp_path):
    """As feeder.commands, a raised source would be forgiven as an existing violation."""
    raised = ["Edit Vsource.source pu=1.07"]
    study = firm_study(toy(tmp_path), upgrade=[{"name": "raise", "commands": raised}])
    assert dgsim.evaluate(study.replace(feeder={"commands": raised}), []).feasible
    assert not dgsim.evaluate(study, [], upgrades=["raise"]).feasible


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        (["Edit Line.l9 normamps=500"], r"upgrade\[1\].commands.*l9"),
        (["Line.nothing.normamps=500"], r"upgrade\[1\].commands.*nothing"),
        (["BatchEdit Line.zz.* normamps=500"], r"upgrade\[1\].commands.*zz"),
        (["Disable Line.l3"], r"upgrade\[1\].commands: it leaves 900.0 kW of load unserved"),
        (["New Capacitor.c bus1=n33 kv=11 kvar=300"], r'upgrade\[1\].commands: bus "n33" is not in the model'),
        (["Disable Load.n3"], r"upgrade\[1\].commands: it leaves the load at bus n3 unserved"),
        (
            ["Edit Linecode.main normamps=900"],
            r"upgrade\[1\].commands, command 1: editing linecode.main changes nothing",
        ),
        (["Edit Line.l3 normamps=0"], r"upgrade\[1\].commands: it leaves Line.l3 with no rating"),
        (
            ["Edit Line.l3 bus1=low", "New Transformer.t buses=[n2 low] kvs=[11 6.6] kvas=[5000 5000]"],
            "bus n3 from 11 to 6.6 kV",
        ),
        (["DOScmd del x"], r"upgrade\[1\].commands"),
        (["Clear"], r"upgrade\[1\].commands"),
    ],
)
def test_a_bad_upgrade_is_refused_with_its_key(tmp_path, commands, words):
    with pytest.raises(dgsim.InputError, match=f"(?is){words}"):
        dgsim.connect(firm_study(toy(tmp_path), upgrade=[{"name": "it", "commands": commands}]), [("n3", "firm", 10)])


def test_unknown_names_are_refused(tmp_path):
    study = remedied(tmp_path)
    with pytest.raises(dgsim.InputError, match='Did you mean "reconductor"'):
        dgsim.evaluate(study, [], upgrades=["reconduct"])
    (tmp_path / "r.csv").write_text("element,amps\nRecloser.x,8000")
    with pytest.raises(dgsim.InputError, match=r"connect\.interrupting_ratings.*Recloser\.x"):
        dgsim.connect(study.replace(connect={"interrupting_ratings": tmp_path / "r.csv"}), [("n3", "pv", 10)])


def test_curves_do_not_make_an_inverter_of_a_machine(tmp_path):
    master = toy(tmp_path)
    levels = dgsim.connect(firm_study(master), [("n3", "firm", 900)]).faults.set_index("bus").loc["n3"]
    (tmp_path / "r.csv").write_text(f"device,amps\nn3,{(levels['base_3ph_a'] + levels['plan_3ph_a']) / 2 / 0.875:.0f}")
    result = dgsim.connect(
        firm_study(master, connect={"interrupting_ratings": tmp_path / "r.csv"}), [("n3", "firm", 900)]
    )
    assert result.remedies.query("passes")["remedy"].tolist() == ["smaller"]


def test_a_plant_between_two_phases_adds_fault_current_on_those(tmp_path):
    found = row(dgsim.connect(firm_study(toy(tmp_path)), [("n3.1.2", "firm", 400)]), "fault_contribution")
    amps, feeder_amps = 5 * 400 / 11, 11_000 / 3**0.5 / abs(complex(0.098, 0.391) + 6 * complex(0.32, 0.35))
    assert found["value"] == pytest.approx(amps / (amps + feeder_amps), rel=0.1)


def test_no_screen_on_a_limit_passes_where_there_is_no_solution(tmp_path):
    found = results(dgsim.connect(firm_study(toy(tmp_path)), [("n3", "firm", 500_000)]))
    assert [found[screen] for screen in SCREENS[:4]] == ["fail", *["not assessed"] * 3]


def test_a_battery_that_keeps_the_limits_only_by_its_dispatch_is_reviewed(tmp_path):
    sections = {"resource": [{"kind": "storage"}], "states": {"method": "hourly"}, "load": {"profile": "residential"}}
    study = firm_study(toy(tmp_path, "Line.l3.normamps=70"), limits={"vmin_pu": 0.9}, **sections)
    large, small = (dgsim.connect(study, [("n3", "storage", kw)]) for kw in (600, 100))
    assert (results(large)["loading"], results(small)["loading"]) == ("review", "pass")
    assert "only if its battery is controlled" in large.answer and "Charging at full power, Line.l3" in large.answer


def test_trip_dss_repeats_the_trip_in_plain_opendss(tmp_path):
    study = firm_study(toy(tmp_path, REGULATOR), load={"profile": "rts-seasonal"})
    result = dgsim.connect(study, [("n3", "firm", 1500)])
    script = result.save(tmp_path / "out") / "trip.dss"
    (tmp_path / "before.dss").write_text(script.read_text().partition("! The plan trips.")[0])
    before, after = (voltages(plain(each, solve=False)) for each in (tmp_path / "before.dss", script))
    assert np.abs(after - before).max() == pytest.approx(row(result, "voltage_change")["value"], abs=1e-5)


def test_the_answer_says_what_a_pass_rests_on(tmp_path):
    master = toy(tmp_path, "New Line.end bus1=n3 bus2=n4 length=0.1\nBatchEdit Line.l.* normamps=900000")
    study = firm_study(master, load={"profile": "rts"}, states={"method": "hourly", "period": "day"})
    result = dgsim.connect(study, [("n4", "firm", 100)])
    assert row(result, "loading")["place"] == "Line.end" and "not on the model's data: loading" in result.answer
    assert "Only a mean day was tested" in result.answer


def test_a_machine_that_holds_its_voltage_does_not_answer_a_trip(tmp_path):
    machine = "New Generator.v bus1=n3 kv=11 kw=300 kva=3000 model=3 vpu=0.99 maxkvar=2500 minkvar=-2500"
    master = toy(tmp_path, f"{machine}\nSet maxiterations=500")
    result = dgsim.connect(firm_study(master), [("n3", "firm", 1000)])
    dss = plain(master, generator("g", "n3", 1000), "Set maxiterations=900", "_InitSnap", "_SolveNoControl", "BuildY")
    before = voltages(dss)
    dss.Circuit.SetActiveElement("Generator.v")
    after = voltages(
        plain(toy(tmp_path, name="bare.dss"), f"{generator('v', 'n3', 300)} kvar={-dss.CktElement.TotalPowers()[1]}")
    )
    assert row(result, "voltage_change")["value"] == pytest.approx(np.abs(after - before).max(), abs=1e-4)


def test_reverse_flow_does_not_pass_on_the_sum_of_two_sources(tmp_path):
    second = (
        "New Vsource.far bus1=far basekv=11 pu=0.97 mvasc3=60 mvasc1=60\nNew Line.far bus1=far bus2=n3 linecode=main"
    )
    result = dgsim.connect(firm_study(toy(tmp_path, second), hosting={"max_reverse_kw": 0}), [("n3", "firm", 900)])
    assert row(result, "reverse_flow")["result"] == "not assessed"
    assert any("only for their sum" in warning for warning in result.warnings)


@pytest.mark.slow
@needs_data("traps/voltvar_steep.dss")
def test_a_request_is_answered_where_the_models_inverters_hunt_with_it():
    sections = {"load": {"levels": [0.4, 1], "hours": [4760, 4000]}, "weather": {"file": "greensboro"}}
    result = dgsim.connect(firm_study(DATA / "traps/voltvar_steep.dss", **sections), [("b", "firm", 1500)])
    assert not result.passed and "controls hunt" in result.answer
