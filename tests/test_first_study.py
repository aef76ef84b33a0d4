"""`init` suits the model, and existing generation keeps its own hours. Expected values are plain OpenDSS's."""

import numpy as np
import pytest
from feeders import column, firm_study, loss_kw, mean_kw, plain, toy

import dgsim
from dgsim.jobs.first_study import write_first_study

DAY = [tenths / 10 for tenths in (5, 4, 4, 4, 4, 5, 6, 7, 8, 8, 8, 8, 7, 7, 7, 7, 8, 9, 10, 10, 9, 8, 7, 6)]
SUN = [0] * 7 + [0.2, 0.4, 0.6, 0.8, 1, 1, 0.8, 0.6, 0.4, 0.2] + [0] * 7
CYCLE = [-1] * 4 + [0] * 14 + [1] * 3 + [0] * 3
PV = "New PVSystem.farm bus1=n3 kv=11 pmpp=900 kva=1000 %cutin=0 %cutout=0"


def shape(name, values):
    return f"New Loadshape.{name} npts={len(values)} interval=1 mult={list(values)}\n"


def first_study(master):
    write_first_study(str(master), master.with_suffix(".toml"))
    return dgsim.Study.from_file(master.with_suffix(".toml"))


def warned(warnings, *words):
    return any(all(word in warning for word in words) for warning in warnings)


def street(folder, kv=0.415, lines="", hz=50, primary=11):
    """Write a transformer with a three-phase busbar, and three one-phase streets unless other lines are given."""
    lines = lines or "".join(
        f"New Line.s{n} phases=1 bus1=bar.{n} bus2=s{n}.{n} r1=0.5 x1=0.1 r0=0.5 x0=0.1 length=0.2 units=km\n"
        f"New Load.s{n} phases=1 bus1=s{n}.{n} kv={kv / 3**0.5} kw=15 pf=1 vminpu=0.7\n"
        for n in (1, 2, 3)
    )
    master = folder / "street.dss"
    master.write_text(
        f"Set DefaultBaseFrequency={hz}\nNew Circuit.lv basekv={primary} bus1=src\n"
        f"New Transformer.t buses=[src bar] conns=[delta wye] kvs=[{primary} {kv}] kvas=[200 200] xhl=4\n"
        f"{lines}\nSet VoltageBases=[{primary} {kv}]\nCalcVoltageBases\n"
    )
    return master


@pytest.mark.parametrize(
    ("shapes", "profile"),
    [
        (shape("s", DAY) + "BatchEdit Load..* daily=s", "model"),
        (shape("s", [1]) + "BatchEdit Load..* yearly=s", "rts-seasonal"),
        (shape("s", [0.7] * 24) + "BatchEdit Load..* daily=s", "rts-seasonal"),
        (shape("s", [0.5, 1]) + "BatchEdit Load..* daily=s", "rts-seasonal"),
        ("New Loadshape.s interval=1\nBatchEdit Load..* daily=s", "rts-seasonal"),
        (shape("s", DAY) + "Load.n3.daily=s", "rts-seasonal"),
        (shape("s", SUN) + "New Load.roofs bus1=n3 kv=11 kw=-3000 kvar=0 daily=s", "rts-seasonal"),
    ],
    ids=["real", "one point", "flat", "two hours", "empty", "on little load", "on negative load alone"],
)
def test_placeholder_shapes_give_way_to_a_real_year(tmp_path, shapes, profile):
    study = first_study(toy(tmp_path, shapes))
    assert study.load.profile == profile
    warnings = dgsim.evaluate(study.replace(load={"profile": "model"}), []).warnings
    assert warned(warnings, "no real year") == (profile != "model")
    assert warned(warnings, "are empty") == ("npts" not in shapes)


@pytest.mark.parametrize("method", ["segments", "hourly"])
@pytest.mark.parametrize(
    ("element", "curve", "kw"),
    [
        (PV, SUN, 900),
        ("New Generator.farm bus1=n3 kv=11 kw=900 pf=1", SUN, 900),
        ("New Storage.b bus1=n3 kv=11 kwrated=300 kwhrated=9000 %stored=50 %idlingkw=0 dispmode=follow", CYCLE, 300),
    ],
    ids=["PVSystem", "Generator", "Storage"],
)
def test_existing_generation_follows_its_own_shape_whatever_the_load_profile(tmp_path, element, curve, kw, method):
    master = toy(tmp_path, shape("own", curve) + shape("other", [0.1]) + f"{element} daily=own\nLoad.n1.daily=other")
    study = firm_study(master, load={"profile": column(tmp_path, "load", DAY)}, states={"method": method})
    bare = toy(tmp_path, name="bare.dss")
    stand_in = "New Load.g bus1=n3 kv=11 kw={} kvar=0 status=fixed vminpu=0.7"
    expected = [
        loss_kw(plain(bare, stand_in.format(-kw * output), f"Set loadmult={load}"))
        for load, output in zip(DAY, curve, strict=True)
    ]
    assert mean_kw(dgsim.evaluate(study, [])) == pytest.approx(np.mean(expected), rel=1e-5)
    if method == "segments":
        at_level = dgsim.evaluate(firm_study(master, load={"levels": [0.6]}), [])
        assert mean_kw(at_level) == pytest.approx(loss_kw(plain(master, "Set loadmult=0.6")), rel=1e-5)


@pytest.mark.parametrize("pv", [PV, shape("flat", [1]) + PV + " yearly=flat"])
def test_pv_with_no_night_is_reported_and_init_gives_it_a_stand_in(tmp_path, pv):
    master = toy(tmp_path, pv)
    assert warned(dgsim.check(master)["warnings"], "day and night", "PVSystem.farm")
    profile = {"profile": column(tmp_path, "load", DAY)}
    assert warned(dgsim.evaluate(firm_study(master, load=profile), []).warnings, "day and night")
    result = dgsim.evaluate(first_study(master).replace(load=profile), [])
    assert warned(result.warnings, "stand-in") and not warned(result.warnings, "day and night")
    night = loss_kw(plain(master, "Disable PVSystem.farm", f"Set loadmult={DAY[0]}"))
    assert result.states.query("hour == 0")["loss_kw"].item() == pytest.approx(night, rel=1e-5)


@pytest.mark.parametrize(
    ("kv", "hz", "primary", "volts"),
    [
        (0.4, 50, 11, (217, 254)),
        (0.415, 50, 11, (216.2, 253)),
        (0.416, 60, 11, (216.2, 253)),
        (0.433, 50, 22, (216.2, 253)),
        (0.48, 60, 12.47, None),
        (0.208, 60, 12.47, None),
    ],
)
def test_a_230_volt_network_gets_its_usual_limits(tmp_path, kv, hz, primary, volts):
    limits = first_study(street(tmp_path, kv, hz=hz, primary=primary)).limits
    if volts is None:
        assert (limits.lv_vmin_pu, limits.lv_vmax_pu) == (None, None)
    else:
        assert np.array([limits.lv_vmin_pu, limits.lv_vmax_pu]) * kv * 1000 / 3**0.5 == pytest.approx(volts, abs=0.2)


def test_a_north_american_service_written_as_240_volts_keeps_its_limits(tmp_path):
    master = tmp_path / "us.dss"
    master.write_text(
        "New Circuit.us basekv=12.47 bus1=src\nNew Line.a bus1=src bus2=a\n"
        "New Transformer.t phases=1 buses=[a.1 home.1] kvs=[7.2 0.24] kvas=[25 25]\n"
        "New Load.home phases=1 bus1=home.1 kv=0.24 kw=9\nSet VoltageBases=[12.47 0.416]\nCalcVoltageBases\n"
    )
    assert first_study(master).limits.lv_vmax_pu is None


def test_one_phase_streets_are_candidates_but_service_cables_are_not(tmp_path):
    result = dgsim.run(first_study(street(tmp_path)))
    assert sorted(result.plan["bus"]) == ["s1", "s2", "s3"] and result.loss_mwh < 0.2 * result.base["loss_mwh"]
    mains = "".join(
        f"New Line.m{n} bus1={f'm{n - 1}' if n > 1 else 'bar'} bus2=m{n} length=0.1 units=km\n"
        f"New Line.h{n} phases=1 bus1=m{n}.{n} bus2=h{n}.{n} length=0.015 units=km\n"
        f"New Load.h{n} phases=1 bus1=h{n}.{n} kv=0.24 kw=5\n"
        for n in (1, 2, 3)
    )
    assert dgsim.check(street(tmp_path, lines=mains))["candidates"] == 4


def test_sizes_suit_a_small_network_that_exports(tmp_path):
    lines = (
        "New Line.a bus1=bar bus2=a r1=0.5 length=0.4 units=km\nNew Load.homes bus1=a kv=0.415 kw=8 pf=1\n"
        "New Line.b bus1=bar bus2=b r1=0.5 length=0.1 units=km\nNew Load.roofs bus1=b kv=0.415 kw=-9 kvar=0"
    )
    study = first_study(street(tmp_path, lines=lines))
    assert study.load.profile == "rts-seasonal" and study.resource[0].unit_kw[0] <= 0.5
    result = dgsim.run(study)
    assert 4 < result.plan.set_index("bus")["kw"]["a"] < 6  # the homes' mean load is 4.9 kW
