"""The model that is solved is the one that the script left, and a flaw that does not matter stops nothing."""

import numpy as np
import pytest
from feeders import BASES, REGULATOR, column, firm_study, generator, loss_kw, mean_kw, plain, toy, voltages

import dgsim

DAY = [0.5 + hour / 46 for hour in range(24)]
SHAPE = f"New Loadshape.day npts=24 interval=1 mult={DAY}\n"
MODEL = {"profile": "model"}


def result_of(master, plan=(), **sections):
    result = dgsim.evaluate(firm_study(master, **sections), list(plan))
    assert not warned(result.warnings, "own check")
    return result


def warned(warnings, *words):
    return any(all(word in warning for word in words) for warning in warnings)


def near(value):
    return pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(
    "device", ["Recloser.d phasetrip=9000 groundtrip=9000", "Fuse.d ratedcurrent=9000", "Relay.d", "SwtControl.d"]
)
@pytest.mark.parametrize("ending", ["", "Solve mode=harmonics"])
def test_an_open_tie_stays_open_in_the_hours_and_in_check_dss(tmp_path, device, ending):
    key = "switchedobj" if "Swt" in device else "monitoredobj"
    tie = f"New Line.tie bus1=n3 bus2=sub linecode=main length=1 units=km\nNew {device} {key}=Line.tie\nOpen Line.tie 1"
    result = result_of(toy(tmp_path, tie, bases=f"{BASES}Solve\n{ending}"), states={"method": "hourly"})
    radial = near(loss_kw(plain(toy(tmp_path, name="radial.dss"))))
    assert mean_kw(result) == radial
    (tmp_path / "plan.dss").write_bytes(result.scripts["plan.dss"])
    (tmp_path / "check.dss").write_bytes(f'Set datapath="{tmp_path}"\n'.encode() + result.scripts["check.dss"])
    assert loss_kw(plain(tmp_path / "check.dss", solve=False)) == radial


@pytest.mark.parametrize(("setting", "amps"), [("", 100), ("Set seasonrating=yes", 80)])
def test_a_line_with_seasonal_ratings_is_watched(tmp_path, setting, amps):
    master = toy(tmp_path, f"Edit Line.l1 normamps=100 seasons=2 ratings=[120 80]\n{setting}")
    dss = plain(master)
    dss.Circuit.SetActiveElement("Line.l1")
    assert dgsim.check(master)["max_loading"] == near(max(dss.CktElement.CurrentsMagAng()[:6:2]) / amps)


def test_a_time_switch_has_the_clock_under_any_profile(tmp_path):
    bank = "New Capacitor.k bus1=n3 kv=11 kvar=600\n"
    master = toy(tmp_path, bank + "New CapControl.k capacitor=k element=Line.l3 type=time on=8 off=20")
    fixed = toy(tmp_path, bank, name="fixed.dss")
    expected = [
        loss_kw(plain(fixed, f"Capacitor.k.enabled={8 <= hour + 1 < 20}", f"Set loadmult={load}"))
        for hour, load in enumerate(DAY)
    ]
    assert mean_kw(result_of(master, load={"profile": column(tmp_path, "load", DAY)})) == near(np.mean(expected))


def test_a_bank_that_the_script_leaves_open_can_close(tmp_path):
    bank = "New Capacitor.k bus1=n3 kv=11 kvar=600\nNew CapControl.k capacitor=k element=Line.l3 type=kvar on=1000 "
    bank += "off=-100 voltoverride=y ptratio=52.92 vmin=116.5 vmax=123"
    master = toy(tmp_path, bank, bases=BASES + "Set loadmult=0.3\nSolve\nSet loadmult=1.1")
    states = result_of(master, load={"levels": [1, 0.3, 1.1], "hours": [1, 1, 1]}).states
    assert states["loss_kw"].tolist() == near(
        [loss_kw(plain(master, f"Set loadmult={1.1 * m}")) for m in (1, 0.3, 1.1)]
    )


def test_a_current_source_is_not_the_grid(tmp_path):
    master = toy(tmp_path, "New Isource.pv bus1=n3 amps=70 angle=0")
    dss = plain(master)
    dss.Circuit.SetActiveElement("Vsource.source")
    assert dgsim.check(master)["source_kw"] == near(-sum(dss.CktElement.Powers()[::2]))


def test_a_generator_runs_on_the_price_of_its_hour(tmp_path):
    peaker = f"New Priceshape.p npts=24 interval=1 price={[20] * 18 + [90] * 6}\nSet pricecurve=p\n"
    master = toy(tmp_path, peaker + generator("g", "n3", 900) + " dispmode=price dispvalue=50")
    off, on = (loss_kw(plain(master, f"Set pricesignal={price}")) for price in (20, 90))
    assert on < off / 2 and mean_kw(result_of(master, load=MODEL)) == near(0.75 * off + 0.25 * on)


@pytest.mark.parametrize("curve", [[1], DAY])
def test_an_exempt_load_follows_its_shape_but_not_loadmult(tmp_path, curve):
    extra = SHAPE + "Load.n3.status=exempt\nSet loadmult=0.5\n" + "Load.n3.daily=day" * (curve is DAY)
    master = toy(tmp_path, extra)
    expected = [loss_kw(plain(master, f"Edit Load.n3 kw={900 * share} pf=0.9")) for share in curve]
    assert mean_kw(result_of(master, load=MODEL)) == near(np.mean(expected))


@pytest.mark.parametrize("mode", ["harmonics", "faultstudy", "dynamic"])
def test_another_kind_of_study_at_the_end_leaves_the_controls_on(tmp_path, mode):
    result = result_of(toy(tmp_path, REGULATOR, bases=f"{BASES}Solve\nSolve mode={mode}"), load={"levels": [0.2]})
    expected = plain(toy(tmp_path, REGULATOR, bases=BASES + "Solve", name="b.dss"), "Set loadmult=0.2")
    assert result.base["vmax_pu"] == near(voltages(expected).max()) and warned(result.warnings, mode, "skipped")


def test_reading_a_measurement_does_not_turn_a_regulator_round(tmp_path):
    master = toy(tmp_path, REGULATOR + "Edit RegControl.reg vreg=124 reversible=y revneutral=y revthreshold=100")

    def held(step):
        assert step.measured is not None
        return {"Generator.firm_n3": 1640}

    result = dgsim.simulate(firm_study(master), [("n3", "firm", 3000)], held)
    assert result.with_plan["vmax_pu"] == near(voltages(plain(master, generator("g", "n3", 1640))).max())


def test_compile_leaves_the_folder_of_the_file_that_it_names(tmp_path):
    (tmp_path / "feeder" / "lib").mkdir(parents=True)
    toy(tmp_path / "feeder", "Compile lib/codes.dss")
    for name, text in {"lib/codes": "", "lib/case": "Load.n1.kw=3000", "case": "Load.n1.kw=50"}.items():
        (tmp_path / "feeder" / f"{name}.dss").write_text(text + "\n! end")
    (tmp_path / "run.dss").write_text("Compile feeder/master.dss\nRedirect case.dss")
    assert dgsim.check(tmp_path / "run.dss")["load_kw"] == 1700


def test_a_bond_between_neutrals_does_not_join_two_voltages(tmp_path):
    service = (
        "New Transformer.t phases=1 windings=3 buses=[n1.1.4 x.1.4 x.4.2] kvs=[6.351 0.12 0.12] kvas=[25 25 25]\n"
        "New Reactor.bond phases=1 bus1=n1.4 bus2=x.4 r=0.01 x=0\nNew Reactor.rod phases=1 bus1=n1.4 r=1 x=0\n"
        "New Load.home phases=1 bus1=x.1.2 kv=0.24 kw=25 pf=0.5 vminpu=0.5"
    )
    master = toy(tmp_path, service, bases=BASES.replace("0.4", "0.208"))
    dss = plain(master)
    dss.Circuit.SetActiveBus("x")
    found = dgsim.check(master)
    assert found["vmin_pu"] == near(min(dss.Bus.puVmagAngle()[:4:2])) and not warned(found["warnings"], "unserved")


def test_a_spare_core_with_no_voltage_bases_converges_at_every_load(tmp_path):
    service = "New Transformer.p phases=1 buses=[n1.1.2 lv.1.0] kvs=[11 0.24] kvas=[25 25] xhl=3\n"
    service += "New Load.h phases=1 bus1=h.1 kv=0.24 kw=2\n"
    cable = "New Line.{0} phases={1} bus1={2} bus2={0} r1=1.1 x1=0.08 r0=4 x0=0.09 c1=3e-4 c0=3e-4 length={3}\n"
    master = toy(tmp_path, service + cable.format("m", 3, "lv", 0.03) + cable.format("h", 3, "m", 0.01), bases="")
    levels = np.linspace(0.3, 1, 12).tolist()
    states = result_of(master, load={"levels": levels, "hours": [730] * 12}).states
    # One core alone has the cable's self-impedance, (2 Z1 + Z0) / 3.
    alone = "New Line.h phases=1 bus1=lv.1 bus2=h.1 rmatrix=[2.0667] xmatrix=[0.0833] cmatrix=[0] length=0.04"
    one_core = toy(tmp_path, service + alone, name="b.dss")
    assert states["loss_kw"].tolist() == near([loss_kw(plain(one_core, f"Set loadmult={m}")) for m in levels])


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ("New Load.lamp phases=1 bus1=orphan.3.1 conn=delta kv=0.22 kw=0.01 model=2", ("unserved", "Load.lamp")),
        ("New Load.lamp bus1=orphan conn=delta kv=0.4 kw=3", ("unserved", "Load.lamp")),
        ("New Monitor.head _amps element=Line.l1\n~ mode=1", ("monitor", "skipped")),
        ("New Monitor.m element=Line.l1 colour=red\n~ terminal=2", ("monitor", "skipped")),
        ("New EnergyMeter.m element=Line.gone", ("energymeter", "skipped")),
        ("SetBusXY bus=nowhere x=1 y=1", ("coordinates",)),
    ],
)
def test_a_flaw_that_plays_no_part_is_only_reported(tmp_path, flaw, words):
    result = result_of(toy(tmp_path, flaw, bases=BASES + "Solve"), states={"method": "hourly"})
    assert mean_kw(result) == near(loss_kw(plain(toy(tmp_path, name="b.dss")))) and warned(result.warnings, *words)


@pytest.mark.parametrize(("action", "same"), [("close", ""), ("open", "Open Line.spur 1")])
def test_a_fuses_action_does_not_abort_the_engine(tmp_path, action, same):
    holding = "New Generator.old bus1=n2 kv=11 kw=1 model=3 maxkvar=0 minkvar=0\n"  # so that each state is a reload
    master = toy(tmp_path, f"{holding}New Fuse.f monitoredobj=Line.spur ratedcurrent=400 action={action}")
    states = result_of(master, load={"levels": [1, 0.9, 0.8], "hours": [1, 1, 1]}).states
    assert states["loss_kw"][0] == near(loss_kw(plain(toy(tmp_path, holding + same, name="b.dss"))))


def test_a_memory_mapped_shape_is_read(tmp_path):
    np.array(DAY, dtype="<f4").tofile(tmp_path / "day.sng")
    mapped = (
        "New Loadshape.day npts=24 interval=1 memorymapping=yes mult=(sngfile=day.sng)\nBatchEdit Load..* yearly=day"
    )
    expected = [loss_kw(plain(toy(tmp_path, name="b.dss"), f"Set loadmult={load}")) for load in DAY]
    result = result_of(toy(tmp_path, mapped), load=MODEL)
    assert mean_kw(result) == near(np.mean(expected)) and result.states["load"].tolist() == near(DAY)


def test_a_base_frequency_that_comes_too_late_is_mended(tmp_path):
    master = toy(tmp_path)
    expected = loss_kw(plain(master))
    master.write_text(master.read_text().replace("New Linecode", "Set DefaultBaseFrequency=50\nNew Linecode"))
    found = dgsim.check(master)
    assert found["loss_kw"] == near(expected) and warned(found["warnings"], "frequency", "50 Hz")


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ("Load.n2.kv=0", r"kV of Load\.n2"),
        ("New Capacitor.k bus1=n3 kv=0 kvar=300", r"Capacitor\.k"),
        ("New Transformer.t buses=[n3 lv] kvs=[11 0.4] kvas=[0 0]", r"Transformer\.t"),
        ("Set frequency=180\nVsource.source.frequency=50", "frequency"),
    ],
)
def test_a_flaw_that_matters_is_named(tmp_path, flaw, words):
    with pytest.raises(dgsim.InputError, match=words):
        dgsim.check(toy(tmp_path, flaw))
