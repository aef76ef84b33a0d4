"""Voltages as OpenDSS prints them, and as a data frame saves them. Plain OpenDSS gives the values."""

import opendssdirect
import pytest

import dgsim
from dgsim import InputError

MODEL = """
New Circuit.t basekv=12.47 bus1=1
New Line.a bus1=1 bus2=2 r1=0.6 x1=0.8 r0=1.2 x0=2.4
New Line.b bus1=2 bus2=3 r1=0.6 x1=0.8 r0=1.2 x0=2.4
New Line.c bus1=3.2 bus2=a_long_name_7.2 phases=1
New Load.a bus1=3 kv=12.47 kw=2500 pf=0.95
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture
def solved(tmp_path):
    (tmp_path / "m.dss").write_text(MODEL)
    dss = opendssdirect.NewContext()
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowChangeDir(False)
    dss.Basic.DataPath(str(tmp_path))
    dss.Text.Commands(MODEL + "Solve")
    return dss


def shown(dss, folder, options):
    dss.Text.Command(f"Show Voltages {options}")
    return next(folder.glob("*.txt"))


@pytest.mark.parametrize("options", ["LN Nodes", "LL Nodes"])
def test_show_voltages(solved, tmp_path, options):
    report = shown(solved, tmp_path, options)
    assert dgsim.compare(tmp_path / "m.dss", report).passed
    assert not dgsim.compare(tmp_path / "m.dss", report, load=0.5).passed


@pytest.mark.parametrize("options", ["", "LN Elements"])
def test_other_reports_name_the_one_that_is_read(solved, tmp_path, options):
    with pytest.raises(InputError, match="Show Voltages LN Nodes"):
        dgsim.compare(tmp_path / "m.dss", shown(solved, tmp_path, options))


def test_an_unnamed_index_names_the_buses_unless_it_counts_rows(solved, tmp_path):
    names, table = solved.Circuit.AllBusNames(), tmp_path / "v.csv"
    pu = [solved.Circuit.AllBusMagPu()[3 * n] for n in range(4)]
    table.write_text(",vm_pu\n" + "".join(f"{name},{v:.5f}\n" for name, v in zip(names, pu, strict=True)))
    assert dgsim.compare(tmp_path / "m.dss", table).passed
    table.write_text(",vm_pu\n" + "".join(f"{row},{v:.5f}\n" for row, v in enumerate(pu)))
    with pytest.raises(InputError, match="numbers the rows from 0"):
        dgsim.compare(tmp_path / "m.dss", table)
