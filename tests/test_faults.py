"""Fault levels, against published currents and hand calculations."""

import math

import numpy as np
import pandas as pd
import pytest
from feeders import DATA, firm_study, needs_data, toy

import dgsim

PHASE_V = 11_000 / math.sqrt(3)
LOOSE = {"vmin_pu": 0.5, "vmax_pu": 1.5, "max_loading": 9}
STIFF_ZERO = "Vsource.source.Z1=[0.1 0.4]\nVsource.source.Z0=[0.3 0.9]\n"


def levels(master, bus="n3", kw=100, **resource):
    study = firm_study(master, resource=[{"kind": "firm", **resource}], limits=LOOSE)
    study = study.replace(connect={"max_voltage_change_pu": 1, "lv_max_voltage_change_pu": 1})
    return dgsim.connect(study, [(bus, "firm", kw)]).faults.set_index("bus")


def impedances(km):
    return complex(0.1, 0.4) + km * complex(0.32, 0.35), complex(0.3, 0.9) + km * complex(0.7, 1.1)


@needs_data("feeders/ieee/ShortCircuitCases")
@pytest.mark.parametrize(
    ("feeder", "master", "bus"),
    [
        ("ieee34", "ieee34Mod2_SC_Case_II", "802"),
        ("ieee37", "ieee37_SC_Currents", "701"),
        ("ieee123", "IEEE123Master-SC", "13"),
    ],
)
def test_three_phase_faults_match_kersting(feeder, master, bus):
    published = pd.read_csv(DATA / "published/short_circuit_3ph.csv", dtype={"bus": str}).query("feeder == @feeder")
    expected = published.set_index("bus").filter(like="amps").max(axis=1)
    expected = expected.drop(["775", "799", "81", "82", "83"], errors="ignore")
    found = levels(DATA / f"feeders/ieee/ShortCircuitCases/{master}.dss", bus, 10)["base_3ph_a"]
    assert len(expected) > 20 and found[expected.index].to_numpy() == pytest.approx(expected.to_numpy(), rel=0.015)


def test_faults_match_symmetrical_components(tmp_path):
    found = levels(toy(tmp_path, STIFF_ZERO + "New Capacitor.c bus1=n2 kv=11 kvar=900"))
    for bus, km in (("sub", 0), ("n1", 1.5), ("n3", 6)):
        positive, zero = impedances(km)
        assert found.at[bus, "base_3ph_a"] == pytest.approx(PHASE_V / abs(positive), rel=1e-3)
        assert found.at[bus, "base_1ph_a"] == pytest.approx(3 * PHASE_V / abs(2 * positive + zero), rel=1e-3)
    positive, zero = impedances(4)
    assert found.at["tap", "base_1ph_a"] == pytest.approx(
        PHASE_V / abs((2 * positive + zero) / 3 + complex(0.8, 0.4)), rel=1e-3
    )
    assert math.isnan(found.at["tap", "base_3ph_a"])


@pytest.mark.parametrize(("keys", "times"), [({}, 5), ({"control": "volt-var"}, 1.2), ({"fault_pu": 2}, 2)])
def test_a_plant_adds_the_current_of_its_reactance(tmp_path, keys, times):
    found = levels(toy(tmp_path, STIFF_ZERO), kw=2000, **keys)
    (positive, zero), plant = impedances(6), 1j * 11**2 / 2 / times
    both = 1 / (1 / positive + 1 / plant)
    assert found.at["n3", "plan_3ph_a"] == pytest.approx(PHASE_V / abs(both), rel=0.01)
    assert found.at["n3", "plan_1ph_a"] == pytest.approx(3 * PHASE_V / abs(2 * both + zero), rel=0.01)


def test_a_ground_source_feeds_ground_faults(tmp_path):
    master = toy(tmp_path, STIFF_ZERO)
    grounded, not_grounded = (levels(master, kw=2000, ground_source=each)["plan_1ph_a"] for each in (True, False))
    assert grounded["n3"] > 1.05 * not_grounded["n3"]


@pytest.mark.parametrize(
    "extra",
    [
        "New PVSystem.p bus1=n2 kv=11 pmpp=1500 kva=1500",
        "New Storage.s bus1=n2 kv=11 kwrated=1500 kva=1500 kwhrated=4000 state=discharging",
        "New PVSystem.p phases=1 bus1=tap.3 kv=6.351 pmpp=200 kva=200\nNew Storage.s bus1=n3 kv=11 kwrated=500",
    ],
)
def test_the_models_own_inverters_neither_abort_nor_lower_the_level(tmp_path, extra):
    without = levels(toy(tmp_path, name="plain.dss"))
    found = levels(toy(tmp_path, extra), "tap", kw=100, control="volt-var")
    for kind in ("3ph_a", "1ph_a"):
        assert not (found[f"base_{kind}"] < without[f"base_{kind}"] * (1 - 1e-4)).any()
        assert not (found[f"plan_{kind}"] < found[f"base_{kind}"]).any()
    assert np.nanmax(found["base_1ph_a"] / without["base_1ph_a"]) > 1.01


def test_a_ground_fault_goes_through_the_neutral_reactor(tmp_path):
    extra = "New Transformer.t buses=[sub low.1.2.3.4] conns=[delta wye] kvs=[11 3.3] kvas=[1e6 1e6] xhl=1e-3 ppm=0\n"
    extra += "New Reactor.star phases=1 bus1=low.4 bus2=low.0 r=0 x=10\nVsource.source.mvasc3=1e5 mvasc1=1e5"
    assert levels(toy(tmp_path, extra)).at["low", "base_1ph_a"] == pytest.approx(3300 / math.sqrt(3) / 10, rel=1e-3)
