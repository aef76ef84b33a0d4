"""The IEEE test feeders against their published solutions, which were computed outside OpenDSS."""

from pathlib import Path

import pytest

import dgsim

DATA = Path(__file__).parents[2] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="needs the IEEE models and solutions in ../shared")

FEEDERS = {
    13: ("13Bus/IEEE13Nodeckt.dss", {"reg1": 10, "reg2": 8, "reg3": 11}),
    34: (
        "34Bus/ieee34Mod2.dss",
        {"reg1a": 12, "reg1b": 5, "reg1c": 5, "reg2a": 13, "reg2b": 11, "reg2c": 12},
    ),
    37: ("37Bus/ieee37.dss", {"reg1a": 7, "reg1c": 4}),
    123: (
        "123Bus/IEEE123Master.dss",
        {"reg1a": 7, "reg2a": -1, "reg3a": 0, "reg3c": -1, "reg4a": 8, "reg4b": 1, "reg4c": 5},
    ),
}


def compare(size, *more, table=None, **options):
    master, taps = FEEDERS[size]
    commands = [f"Edit Transformer.{name} wdg=2 tap={1 + 0.00625 * tap}" for name, tap in taps.items()]
    return dgsim.compare(
        DATA / "feeders" / "ieee" / master,
        table or DATA / "published" / f"ieee{size}_voltages.csv",
        commands=[*commands, "Set ControlMode=off", *more],
        **options,
    ).summary


@pytest.mark.parametrize(
    ("size", "gap_pu", "passed", "loss_kw"),
    [
        (13, 0.0013, True, 110.49),
        (34, 0.0002, True, 272.99),
        (123, 0.016, False, 95.28),
        (37, 0.087, False, 139.83),
    ],
)
def test_gaps_are_those_of_plain_opendss(size, gap_pu, passed, loss_kw):
    found = compare(size, loss_kw=0)
    assert found["max_error_pu"] == pytest.approx(gap_pu, abs=5e-5 if passed else 5e-4)
    assert found["passed"] == passed
    assert found["loss"]["opendss_kw"] == pytest.approx(loss_kw, abs=0.01)
    assert all(name.startswith(("rg", "xf")) for name in found["unmatched"])


def test_bus_610_alone_fails_for_want_of_a_ground():
    found = compare(123)
    assert [row["bus"] for row in found["worst"][:3]] == ["610"] * 3
    assert abs(found["worst"][3]["error_pu"]) == pytest.approx(0.0014, abs=5e-5)
    assert "no ground at bus 610" in found["causes"][0]


def test_the_37_node_gap_is_the_source_and_regulator_impedance():
    assert "at bus 799" in compare(37)["causes"][0]
    found = compare(37, "BatchEdit Transformer.(SubXF|reg1) xhl=0.001 %loadloss=0.0002", loss_kw=60.563)
    assert found["passed"] and found["loss"]["agrees"]


def test_one_changed_voltage(tmp_path):
    text = (DATA / "published" / "ieee13_voltages.csv").read_text()
    (tmp_path / "changed.csv").write_text(text.replace("632,B,1.0420", "632,B,1.0520"))
    found = compare(13, table=tmp_path / "changed.csv")
    assert not found["passed"] and "bus 632, phase B" in found["answer"]
