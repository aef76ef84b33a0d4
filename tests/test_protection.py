"""A request to connect on a feeder with fuses and reclosers: their duty, their sections, and a plant that opens one."""

import math

import pytest
from feeders import firm_study, generator, plain, toy

import dgsim

SOURCE = "Vsource.source.Z1=[0.1 0.4]\nVsource.source.Z0=[0.3 0.9]\n"
RECLOSER = "New Recloser.mid monitoredobj=Line.l3 phasetrip=9000 groundtrip=9000\n"
FUSE = (
    "New TCC_Curve.quick npts=2 c_array=[1 10] t_array=[1 0.1]\n"
    "New Fuse.spur monitoredobj=Line.spur fusecurve=quick ratedcurrent=30\n"
)
# At the recloser, 4 km from the source.
THREE_PHASE_A = 11_000 / math.sqrt(3) / abs(complex(0.1, 0.4) + 4 * complex(0.32, 0.35))
LOOSE = {"vmin_pu": 0.5, "vmax_pu": 1.5, "max_loading": 9}


def rated(folder, rows, extra=RECLOSER, **sections):
    (folder / "ratings.csv").write_text(f"device,amps\n{rows}")
    connect = {"interrupting_ratings": folder / "ratings.csv", "max_interrupting_share": 1, "max_voltage_change_pu": 1}
    return firm_study(toy(folder, SOURCE + extra), limits=LOOSE, connect=connect).replace(**sections)


def screen(result, name):
    return next(each for each in result.summary["screens"] if each["screen"] == name)


def remedy(result, name):
    return next(each for each in result.summary["remedies"] if each["remedy"] == name)


def test_a_device_fails_only_on_the_current_that_it_carries(tmp_path):
    study = rated(tmp_path, f"mid,{1.05 * THREE_PHASE_A}")
    behind, ahead = (screen(dgsim.connect(study, [(bus, "firm", 2000)]), "interrupting_rating") for bus in ("n3", "n2"))
    assert ahead["result"] == "fail" and behind["result"] == "review" and behind["value"] > 1
    assert f"carries at most {THREE_PHASE_A:,.0f} A" in behind["text"]


def test_an_upgrade_is_blamed_for_the_fault_current_that_it_adds(tmp_path):
    second = {"name": "second", "commands": ["New Line.second bus1=sub bus2=n2 linecode=main length=4 units=km"]}
    study = rated(tmp_path, f"mid,{1.3 * THREE_PHASE_A}", upgrade=[second], connect={"max_voltage_change_pu": 0.009})
    tried = remedy(dgsim.connect(study, [("n2", "firm", 1000)]), "second")
    assert not tried["passes"] and f"from {THREE_PHASE_A:,.0f} to" in tried["text"]


def test_a_stronger_device_is_a_remedy(tmp_path):
    commands = ["Disable Recloser.mid", RECLOSER.replace(".mid", ".strong").strip()]
    rows = f"Recloser.mid,{1.05 * THREE_PHASE_A}\nRecloser.strong,12500"
    result = dgsim.connect(
        rated(tmp_path, rows, upgrade=[{"name": "swap", "commands": commands}]), [("n2", "firm", 2000)]
    )
    assert screen(result, "interrupting_rating")["result"] == "fail" and remedy(result, "swap")["passes"]
    unrated = rated(tmp_path, rows.splitlines()[0] + "\nsub,90000", upgrade=[{"name": "swap", "commands": commands}])
    tried = remedy(dgsim.connect(unrated, [("n2", "firm", 2000)]), "swap")
    assert not tried["passes"] and "needs the ratings of Recloser.strong" in tried["text"]


def test_a_stiff_source_spoils_the_duty_wherever_the_plant_is(tmp_path):
    extra = "Vsource.source.mvasc3=2e5 mvasc1=2e5\nNew Relay.head monitoredobj=Line.l1 phasetrip=9000 groundtrip=9000\n"
    extra += "New Transformer.t buses=[n3 far] kvs=[11 3.3] kvas=[500 500] xhl=5\nNew Load.far bus1=far kv=3.3 kw=50"
    result = dgsim.connect(rated(tmp_path, "head,25000", extra), [("far", "firm", 20)])
    assert screen(result, "interrupting_rating")["result"] == "not assessed"
    assert any("implausibly stiff" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "element", ["Generator.q kw=300", "PVSystem.q pmpp=300 kva=300", "Storage.q kwrated=300 kva=300"]
)
def test_a_plant_in_the_queue_may_be_added_after_the_script(tmp_path, element):
    command = f"New {element} bus1=n2 kv=11"
    masters = toy(tmp_path, SOURCE), toy(tmp_path, SOURCE + command, "own.dss")
    studies = firm_study(masters[0], feeder={"model": masters[0], "commands": [command]}), firm_study(masters[1])
    added, own = (dgsim.connect(study, [("n3", "firm", 50)]).faults.set_index("bus")["base_3ph_a"] for study in studies)
    assert added["n2"] == pytest.approx(own["n2"]) and added["n2"] > THREE_PHASE_A + 10


def test_a_plant_that_blows_a_fuse_is_told_so(tmp_path):
    master = toy(tmp_path, FUSE)
    study = firm_study(master, limits=LOOSE, connect={"max_voltage_change_pu": 1}, search={"candidates": ["tap"]})
    result, capacity = dgsim.connect(study, [("tap", "firm", 600)]), dgsim.hosting(study).hosting.iloc[0]
    assert screen(result, "loading")["result"] == "fail" and "Fuse.spur opens" in result.answer
    assert [each["screen"] for each in result.summary["screens"] if each["result"] == "fail"] == ["loading"]
    assert (capacity["limit"], capacity["element"]) == ("protection", "Fuse.spur")
    for kw in (
        capacity["kw"],
        remedy(result, "smaller")["kw"],
        *remedy(result, "export_schedule")["keys"]["firm"]["export_limit_kw"],
    ):
        dss = plain(master, "Set controlmode=off", generator("g", "tap.3 phases=1", kw, kv=6.351))
        dss.Circuit.SetActiveElement("Line.spur")
        assert 28.8 < dss.CktElement.CurrentsMagAng()[0] <= 30


def test_a_device_in_a_closed_loop_ends_no_section(tmp_path):
    tie = "New Line.tie bus1=n1 bus2=n3 linecode=main length=9 units=km\n"
    for extra, expected in ((tie, "not assessed"), (f"{tie}Open Line.tie 2", "pass")):
        study = firm_study(toy(tmp_path, RECLOSER.replace("l3", "l2") + extra), load={"profile": "residential"})
        result = dgsim.connect(study, [("n2", "firm", 50)])
        assert {screen(result, name)["result"] for name in ("peak_load_share", "minimum_load")} == {expected}


def test_a_one_phase_fuse_is_held_to_the_fault_on_its_phase(tmp_path):
    z1, z0 = complex(0.1, 0.4) + 4 * complex(0.32, 0.35), complex(0.3, 0.9) + 4 * complex(0.7, 1.1)
    to_ground = 3 * 11_000 / math.sqrt(3) / abs(2 * z1 + z0)
    fuse = "New Fuse.spur monitoredobj=Line.spur ratedcurrent=900"
    found = [
        screen(
            dgsim.connect(rated(tmp_path, f"Fuse.spur,{times * to_ground}", fuse), [("n3", "firm", 2000)]),
            "interrupting_rating",
        )
        for times in (1.02, 1.3)
    ]
    assert [each["result"] for each in found] == ["fail", "pass"] and f"from {to_ground:,.0f} to" in found[0]["text"]
