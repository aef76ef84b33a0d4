"""Taking a model as it is: its files, encodings and commands, and what `check` and `init` make of it."""

import json
import os
import stat
from pathlib import Path

import numpy as np
import opendssdirect
import psutil
import pytest
from feeders import BASES, DATA, REGULATOR, TOY, firm_study, loss_kw, mean_kw, needs_data, plain, toy, voltages

import dgsim
from dgsim.inputs import caps
from dgsim.inputs.dss import script
from dgsim.jobs.first_study import write_first_study


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def warned(found, *words):
    return any(all(word in warning for word in words) for warning in found["warnings"])


@pytest.fixture
def reference(tmp_path_factory):
    dss = plain(toy(tmp_path_factory.mktemp("reference")))
    return {"loss_kw": pytest.approx(loss_kw(dss), rel=1e-6), "vmin_pu": pytest.approx(voltages(dss).min(), abs=1e-6)}


def same(found, reference):
    return {key: found[key] for key in reference} == reference


def test_check_describes_the_model(tmp_path, reference):
    found = dgsim.check(toy(tmp_path))
    assert same(found, reference)
    assert (found["buses"], found["nodes"], found["load_kw"], found["candidates"]) == (5, 13, 2350, 3)
    assert len(found["warnings"]) == 1 and warned(found, "below 0.95 pu", "bus n3, phase C")


def test_missing_voltage_bases_are_derived(tmp_path, reference):
    found = dgsim.check(toy(tmp_path, bases=""))
    assert same(found, reference)
    assert warned(found, "voltage base")


@pytest.mark.parametrize("bases", ["[11]", "[11 0.48]", "[13.8 0.4]"])
def test_a_missing_or_wrong_level_is_derived(tmp_path, bases):
    extra = "New Transformer.t buses=[n3 lv] kvs=[11 0.4] kvas=[300 300] xhl=4\nNew Load.lv bus1=lv kv=0.4 kw=200"
    expected = voltages(plain(toy(tmp_path, extra, name="right.dss")))
    found = dgsim.check(toy(tmp_path, extra, bases=f"Set voltagebases={bases}\nCalcVoltageBases"))
    assert (found["vmin_pu"], found["vmax_pu"]) == pytest.approx((expected.min(), expected.max()), abs=1e-6)
    assert warned(found, "voltage base")


@pytest.mark.parametrize("cut", ["Line.l3.enabled=no", "Open Line.l3 1"])
def test_dead_islands_are_left_out_and_their_load_reported(tmp_path, cut):
    master = toy(tmp_path, bases=BASES + cut)
    found = dgsim.check(master)
    assert found["vmin_pu"] > 0.95
    assert warned(found, "900.0 kW", "unserved") and warned(found, "dead", "n3")
    assert set(dgsim.run(firm_study(master)).plan["bus"]) == {"n1", "n2"}
    with pytest.raises(dgsim.InputError, match="not energised"):
        dgsim.run(firm_study(master, search={"candidates": ["n3"]}))


def test_an_open_delta_is_measured_between_phases_on_its_windings_rating(tmp_path):
    bank = "".join(
        f"New Transformer.t{n} phases=1 buses=[n1.{n} od.{n}.{n + 1}] kvs=[6.351 4.16] kvas=[500 500] xhl=6\n"
        for n in (1, 2)
    )
    master = toy(tmp_path, bank + "New Load.od bus1=od conn=delta kv=4.16 kw=700 vminpu=0.7", bases="")
    dss = plain(master)
    dss.Circuit.SetActiveBus("od")
    expected = np.abs(np.array(dss.Bus.VLL()).view(complex)) / 4160
    table = dgsim.evaluate(firm_study(master), []).voltages.query("bus == 'od'")
    assert table["phase"].tolist() == ["AB", "BC", "CA"] and table["vm_pu"].tolist() == pytest.approx(
        expected, abs=1e-6
    )


def test_a_stated_base_that_the_loads_share_is_kept(tmp_path):
    extra = "New Transformer.t buses=[n1 lv] kvs=[11 0.433] kvas=[300 300] xhl=4\nNew Load.lv bus1=lv kv=0.4 kw=20"
    master = toy(tmp_path, extra)
    found = dgsim.check(master)
    assert found["vmax_pu"] == pytest.approx(voltages(plain(master)).max(), abs=1e-6)
    assert 1.05 < found["vmax_pu"] < 1.1 and not warned(found, "vmax_pu")  # a 400 V level may reach 1.10 pu


def test_a_phase_that_only_a_load_feeds_is_dead(tmp_path):
    found = dgsim.check(toy(tmp_path, "New Load.wrong bus1=tap conn=delta kv=11 kw=90"))
    assert found["vmin_pu"] > 0.9 and found["candidates"] == 3 and warned(found, "unserved", "Load.wrong")


def test_a_one_phase_feeder_has_candidates(tmp_path):
    master = tmp_path / "swer.dss"
    master.write_text(
        "New Circuit.swer phases=1 bus1=s.1 basekv=19.1\nNew Line.a phases=1 bus1=s.1 bus2=a.1 r1=2 r0=2 length=30\n"
        "New Load.a phases=1 bus1=a.1 kv=19.1 kw=100 pf=1\n"
    )
    assert dgsim.run(firm_study(master)).plan["kw"].tolist() == pytest.approx([100], abs=1)


def test_settings_left_on_are_reported_and_a_long_solve_is_skipped(tmp_path):
    ending = BASES + "Set %growth=5 year=3\nSelect Load.n1\n? Load.n2.kw\n~ kw=700\nSolve mode=yearly number=35040"
    found = dgsim.check(toy(tmp_path, bases=ending))
    assert warned(found, "35,040", "skipped") and warned(found, "Yearly mode") and warned(found, "Year=3")
    assert found["load_kw"] == pytest.approx(2450 * 1.05**2)
    assert found["source_kw"] == pytest.approx(found["load_kw"] + found["loss_kw"], abs=0.01)


def test_a_floating_line_is_reported_and_changes_nothing(tmp_path, reference):
    found = dgsim.check(toy(tmp_path, "New Line.adrift bus1=x bus2=y linecode=main"))
    assert same(found, reference) and warned(found, "dead", "x, y")


def test_default_ratings_are_named_when_they_decide_the_plan(tmp_path):
    master = toy(
        tmp_path, "New Linecode.bare r1=2 x1=0.1 c1=0 c0=0\nEdit Line.l3 normamps=900 linecode=bare length=0.01"
    )
    assert warned(dgsim.check(master), "default rating", "Line.l3")
    result = dgsim.evaluate(firm_study(master), [("n3", "firm", 12_000)])
    assert any("default rating decides" in warning for warning in result.warnings)
    assert not warned(dgsim.check(toy(tmp_path, "Line.l3.normamps=400")), "default rating")


def test_check_reports_hunting_and_broken_limits(tmp_path):
    hunting = "New Capacitor.c bus1=n3 kv=11 kvar=1500\n"
    hunting += "New CapControl.c capacitor=c element=Line.l3 terminal=2 type=voltage ptratio=52.92 on=116 off=117"
    found = dgsim.check(toy(tmp_path, hunting))
    assert found["loss_kw"] is None and warned(found, "hunt", "100%")
    assert warned(dgsim.check(toy(tmp_path, "Set loadmult=2.6")), "already below 0.95 pu")


def test_a_run_script_in_a_read_only_folder_is_never_written_to(tmp_path, reference, command):
    folder = tmp_path / "Réseau nord (2009)"
    (folder / "parts").mkdir(parents=True)
    toy(folder / "parts", "New EnergyMeter.m Line.l1\nNew Monitor.m Line.l1")
    (folder / "parts" / "after.dss").write_text("Set tracecontrol=yes demandinterval=true maxiter=50 casename=../x\n")
    (folder / "run.dss").write_text(
        "/* notes\nNew Nonsense.here\n*/\nCompile (parts\\Master.DSS)\nRedirect after\nSolve\nsh voltages LN nodes\n"
        f"Export Voltages\nExport Losses {folder / 'loss.csv'}\nPlot Profile\nSave circuit\nhelp\nDump\n"
        "DOScmd echo ran > marker.txt\nBuscoords gone.csv\nSolve mode=daily number=2\nCloseDI\nQuit\n"
    )
    before = contents(folder)
    folder.chmod(stat.S_IREAD | stat.S_IEXEC)
    done = command("check", folder / "run.dss", "--json", env={**os.environ, "DSS_CAPI_ALLOW_DOSCMD": "1"})
    folder.chmod(stat.S_IRWXU)
    found = json.loads(done.stdout)
    assert same(found, reference)
    assert warned(found, "DOScmd") and warned(found, "gone.csv")
    assert contents(tmp_path) == before


def test_data_files_are_found_as_windows_finds_them(tmp_path):
    (tmp_path / "Shapes").mkdir()
    (tmp_path / "Shapes" / "Day (1).CSV").write_text("0.5\n0.5\n", encoding="utf-16")
    (tmp_path / "Shapes" / "Extra.dss").write_text("Load.n1.daily=half")
    extra = (
        'New Loadshape.half npts=2 interval=12 mult=(file="shapes\\day (1).csv") ! file=not-this.csv\n'
        "var @where=C:\\Users\\old\\Shapes\\extra\nRedirect @where.dss\nBatchEdit Load..* daily=half"
    )
    result = dgsim.evaluate(firm_study(toy(tmp_path, extra), load={"profile": "model"}), [])
    assert mean_kw(result) == pytest.approx(loss_kw(plain(toy(tmp_path, name="b.dss"), "set loadmult=0.5")), rel=1e-6)
    assert len(result.summary["inputs"]) == 3


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_an_accented_bus_still_matches_in_plan_dss(tmp_path, encoding):
    master = tmp_path / "master.dss"
    master.write_bytes((TOY.replace("n3", "PEÑA") + BASES).replace("\n", "\r\n").encode(encoding))
    result = dgsim.run(firm_study(master, search={"candidates": ["Peña"]}))
    assert result.plan["bus"].tolist() == ["peña"]
    dss = plain(master, f'redirect "{result.save(tmp_path / "out") / "plan.dss"}"')
    assert dss.Circuit.NumBuses() == 5
    assert loss_kw(dss) == pytest.approx(mean_kw(result), rel=1e-6)
    hourly = dgsim.simulate(
        firm_study(master, load={"levels": [0.5]}, feeder={"model": master, "commands": ["Load.peña.kw=90"]}), result
    )
    assert loss_kw(plain(hourly.save(tmp_path / "h") / "check.dss", solve=False)) == pytest.approx(
        mean_kw(hourly), rel=1e-6
    )
    assert dgsim.load_result(tmp_path / "out").plan["bus"].tolist() == ["peña"]


@pytest.mark.parametrize("name", ["=2+5", "a b!c", "x kw=1 bus1=n1", "007", "n(1)"])
def test_a_bus_name_stays_a_name(tmp_path, name):
    master = tmp_path / "master.dss"
    master.write_text(TOY.replace("bus2=n3", f'bus2="{name}"').replace("bus1=n3", f'bus1="{name}"') + BASES)
    study = firm_study(master, search={"candidates": [name]})
    result = dgsim.run(study)
    folder = result.save(tmp_path / "out")
    assert loss_kw(plain(master, f'redirect "{folder / "plan.dss"}"')) == pytest.approx(mean_kw(result), rel=1e-6)
    assert not any(line.lstrip('"').startswith("=") for line in (folder / "plan.csv").read_text().splitlines())
    assert dgsim.evaluate(study, folder / "plan.csv").loss_mwh == pytest.approx(result.loss_mwh)


def test_a_50_hz_model_does_not_leak_into_the_next(tmp_path, reference):
    european = tmp_path / "eu.dss"
    european.write_text(
        TOY.replace("Clear", "Set DefaultBaseFrequency=50").replace("c1=0 c0=0", "c1=300 c0=300") + BASES
    )
    expected = loss_kw(plain(european))
    assert dgsim.check(european)["loss_kw"] == pytest.approx(expected, rel=1e-6)
    assert dgsim.check(toy(tmp_path))["frequency_hz"] == 60
    european.write_text(
        european.read_text().replace("Set DefaultBaseFrequency=50", "").replace("pu=1.0 ", "frequency=50 ")
    )
    found = dgsim.check(european)
    assert found["loss_kw"] == pytest.approx(expected, rel=1e-6) and warned(found, "50 Hz")


def test_a_meshed_network_is_searched_as_well_as_brute_force_does(tmp_path):
    master = toy(tmp_path, "New Line.tie bus1=n3 bus2=sub linecode=main length=7 units=km")
    study = firm_study(master, resource=[{"kind": "firm", "unit_kw": 200, "max_kw": 2000}], search={"sites": 2})
    assert dgsim.run(study).plan.equals(dgsim.run(study.replace(search={"method": "brute-force"})).plan)


def test_a_second_definition_changes_the_first(tmp_path):
    found = dgsim.check(toy(tmp_path, "New Load.n1 bus1=n1 kw=100 pf=0.95"))
    assert found["load_kw"] == 1750 and warned(found, "defined twice", "line 12")


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("New Line.x bus1=n3 bus2=n4 linecode=nope", r"master\.dss, line 12.*\n.*nope"),
        ("Redirect nowhere.dss", r"line 12.*nowhere\.dss.*not found"),
        ("Redirect master.dss", "redirects to itself"),
        ("New Capacitor.c bus1=n3 kv=11 xl=2\n~ cmatrix=[5 | 0 5 | 0 0 5]", r"line 13.*cmatrix"),
        ("New Generator.g bus1=n3 kv=11 usermodel=mine.dll", "DLL"),
        ("Set cktmodel=positive", "positive-sequence"),
        ("Set loadmodel=admittance", "LoadModel=Powerflow"),
    ],
)
def test_a_bad_model_is_refused_with_its_place(tmp_path, extra, words):
    with pytest.raises(dgsim.InputError, match=words):
        dgsim.check(toy(tmp_path, extra))


def test_a_study_command_that_names_nothing_is_refused(tmp_path):
    with pytest.raises(dgsim.InputError, match=r"feeder\.commands, command 2: Load\.n7"):
        dgsim.run(firm_study(None, feeder={"model": toy(tmp_path), "commands": ["Solve", "Edit Load.n7 kw=1"]}))


def test_redirects_that_multiply_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(caps, "MAX_MODEL_COMMANDS", 10_000)
    for depth in range(30):
        (tmp_path / f"{depth}.dss").write_text(f"Redirect {depth + 1}.dss\n" * 3)
    (tmp_path / "30.dss").write_text("Clear")
    with pytest.raises(dgsim.InputError, match="over the limit"):
        dgsim.check(tmp_path / "0.dss")


def test_a_model_that_aborts_the_engine_leaves_the_interpreter_alive(tmp_path, monkeypatch, reference):
    """An engine that is killed whenever it is asked stands in for one that the model aborts."""
    from dgsim.engine.workers.process import Engine

    start = Engine.start

    def doomed(self):
        child = start(self)
        psutil.Process(child.pid).kill()
        return child

    with monkeypatch.context() as patch:
        patch.setattr(Engine, "start", doomed)
        with pytest.raises(dgsim.EngineError, match="aborted"):
            dgsim.check(toy(tmp_path))
    assert same(dgsim.check(toy(tmp_path)), reference)


def test_the_users_own_engine_and_folder_are_left_alone(tmp_path):
    opendssdirect.Text.Command("New Circuit.mine")
    folder = Path.cwd()
    dgsim.check(toy(tmp_path, REGULATOR))
    assert (opendssdirect.Circuit.Name(), Path.cwd()) == ("mine", folder)


def test_a_script_holds_all_that_a_remote_worker_needs(tmp_path):
    (tmp_path / "s.csv").write_text("0.5\n1\n")
    read = script.read_script(toy(tmp_path, "New Loadshape.s npts=2 csvfile=s.csv"))
    assert list(read.data.values()) == [b"0.5\n1\n"]
    assert not any(str(tmp_path) in command or "s.csv" in command for command in read.commands)


def test_init_writes_a_study_that_runs_and_never_overwrites(tmp_path, command):
    (tmp_path / "my model").mkdir()
    toy(tmp_path / "my model", REGULATOR)
    assert command("init", "my model/master.dss").returncode == 0
    study = dgsim.Study.from_file(tmp_path / "study.toml")
    assert 10 <= study.resource[0].unit_kw[0] <= 100 and 1000 <= study.resource[0].max_kw <= 2350
    result = dgsim.run(study)
    assert result.feasible and result.loss_mwh < result.base["loss_mwh"] / 2
    (tmp_path / "study.toml").write_text("mine")
    assert command("init", "ieee33").returncode == 2
    assert (tmp_path / "study.toml").read_text() == "mine"


def test_a_model_whose_voltage_is_set_for_the_peak_starts_with_a_peak_study(tmp_path):
    master = toy(tmp_path, "Vsource.source.pu=1.045\nNew Capacitor.c bus1=n3 kv=11 kvar=900")
    assert warned(dgsim.check(master), "30%", "no control")
    write_first_study(str(master), tmp_path / "s.toml")
    assert dgsim.Study.from_file(tmp_path / "s.toml").load.profile == "peak"


FEEDERS = {
    "ieee/13Bus/IEEE13Nodeckt.dss": (41, 112.39),
    "ieee/34Bus/ieee34Mod2.dss": (138, 273.54),
    "ieee/37Bus/ieee37.dss": (117, 152.34),
    "ieee/123Bus/IEEE123Master.dss": (278, 95.98),
    "ieee/123Bus/Run_IEEE123Bus.DSS": (278, 95.28),
    "smartds/Master.dss": (695, 21.01),
    "ckt5/Master_ckt5.dss": (3437, 266.03),
}


def public(name):
    return pytest.param(name, marks=[needs_data(f"feeders/{name}"), *[pytest.mark.slow] * ("ckt5" in name)])


@pytest.mark.parametrize("name", [public(name) for name in FEEDERS])
def test_public_feeders_give_a_plan_that_plain_opendss_confirms(tmp_path, name):
    master = DATA / "feeders" / name
    result = dgsim.run(firm_study(master, search={"sites": 2}))
    assert (result.summary["feeder"]["nodes"], round(result.base["loss_mwh"] / 8.76, 2)) == FEEDERS[name]
    assert result.feasible and result.loss_mwh < 0.9 * result.base["loss_mwh"]
    if "Run_" not in name:  # plain OpenDSS would open an editor for it
        (tmp_path / "plan.dss").write_bytes(result.scripts["plan.dss"])
        assert loss_kw(plain(master, f'redirect "{tmp_path / "plan.dss"}"')) == pytest.approx(mean_kw(result), rel=5e-4)


@needs_data("traps")
def test_every_trap_is_studied_or_refused_and_its_folder_unchanged():
    before = contents(DATA / "traps")
    refused = {}
    for master in sorted(p for p in before if p.suffix == ".dss" and p.parent.name != "parts"):
        try:
            result = dgsim.run(firm_study(master, search={"sites": 1}))
            assert result.feasible and 0.9 < result.base["vmin_pu"] < result.base["vmax_pu"] < 1.05, master
        except dgsim.DgsimError as error:
            refused[master.name] = str(error)
    assert sorted(refused) == ["cap_cmatrix.dss", "hunting.dss"]
    assert contents(DATA / "traps") == before


def test_a_regulator_with_both_a_remote_bus_and_compensation_gets_a_warning(tmp_path):
    both = toy(tmp_path, REGULATOR + "RegControl.reg.bus=n1r", "both.dss")
    uncompensated = toy(tmp_path, REGULATOR + "Edit RegControl.reg r=0 x=0", "none.dss")
    taps = [plain(master).RegControls.TapNumber() for master in (both, uncompensated, toy(tmp_path, REGULATOR))]
    assert taps[0] == taps[1] != taps[2]
    warned = [
        any("line-drop" in each for each in dgsim.check(path)["warnings"]) for path in sorted(tmp_path.glob("*.dss"))
    ]
    assert warned == [True, False, False]


def test_what_opendss_would_hide_is_warned_of(tmp_path):
    extra = "New AutoTrans.a buses=[n3 a] conns=[s w] kvs=[11 6.6] kvas=[500 500] xhx=3\n"
    extra += "New Transformer.t buses=[n1 lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[100 100]\n"
    extra += "New Line.lv phases=4 bus1=lv.1.2.3.4 bus2=home.1.2.3.4 r1=0.1 x1=0.02 r0=0.1 x0=0.02 c1=0 c0=0\n"
    extra += "New Reactor.star phases=1 bus1=lv.4 r=1 x=0\nNew Load.home phases=1 bus1=home.1.4 kv=0.23 kw=15 pf=1"
    feeder = {"model": toy(tmp_path, extra), "commands": ["Edit Linecode.main normamps=20"]}
    warnings = " ".join(dgsim.evaluate(dgsim.Study(feeder=feeder, resource=[{"kind": "firm"}]), []).warnings)
    assert "loading reads low: AutoTrans.a" in warnings and "Linecode.main changes nothing" in warnings
    dss = plain(feeder["model"])
    dss.Circuit.SetActiveBus("home")
    assert f"neutral at bus home stands {dss.Bus.VMagAngle()[6] / (400 / 3**0.5):.1%}" in warnings
