"""Comparing with other tools' tables. The other tool here is plain OpenDSS, written out in their layouts."""

import cmath
import json
import math
import re
import subprocess
import sys
from dataclasses import dataclass

import opendssdirect
import pandas as pd
import pytest

import dgsim
from dgsim import InputError

ROOT3 = math.sqrt(3)
MODEL = """
Clear
New Circuit.test basekv=12.47 pu=1.02 bus1=src mvasc3=2000 mvasc1=2000
New Linecode.c r1=0.3 x1=0.6 r0=0.7 x0=1.8 units=km
New Line.head bus1=src bus2=10 linecode=c length=2
New Transformer.reg phases=3 buses=[10 10r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
New Line.trunk bus1=10r bus2=20 linecode=c length=3
New Line.tail bus1=20 bus2=30 linecode=c length=2
New Line.lateral phases=2 bus1=20.3.1 bus2=lat.3.1 r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=2
New Line.spur phases=1 bus1=lat.3 bus2=spur.3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=2
New Transformer.dy phases=3 buses=[30 lv] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4
New Load.a bus1=30.1 phases=1 kv=7.2 kw=500 pf=0.9 vminpu=0.6
New Load.b bus1=20.2 phases=1 kv=7.2 kw=150 pf=0.9 vminpu=0.6
New Load.c bus1=spur.3 phases=1 kv=7.2 kw=300 pf=0.9 vminpu=0.6
New Load.lv bus1=lv kv=0.48 kw=300 pf=0.9 vminpu=0.6
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
"""
NODES = 21


@dataclass
class Solved:
    volts: dict  # bus -> phase letter -> complex volts
    base: dict  # bus -> line-to-neutral volts
    loss_kw: float

    def rows(self):
        for bus, phases in self.volts.items():
            for phase, v in phases.items():
                yield bus, phase, abs(v) / self.base[bus], math.degrees(cmath.phase(v))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "master.dss"
    path.write_text(MODEL)
    return path


@pytest.fixture(scope="module")
def dss():
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


def solve(dss, *commands):
    for command in (*MODEL.strip().splitlines(), *commands, "Set tolerance=1e-9 maxiterations=100", "Solve"):
        dss.Text.Command(command)
    solved = Solved({}, {}, dss.Circuit.Losses()[0] / 1000)
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        v = dss.Bus.Voltages()
        nodes = enumerate(dss.Bus.Nodes())
        solved.volts[bus] = {"ABCN"[node - 1]: complex(v[2 * i], v[2 * i + 1]) for i, node in nodes}
        solved.base[bus] = dss.Bus.kVBase() * 1000
    return solved


@pytest.fixture(scope="module")
def plain(dss):
    return solve(dss)


@pytest.fixture
def check(model, tmp_path):
    def run(header, rows, *, encoding="utf-8", separator=",", **options):
        lines = [header, *(separator.join(map(str, row)) for row in rows)]
        (tmp_path / "other.csv").write_text("\n".join(lines) + "\n", encoding=encoding)
        return dgsim.compare(model, tmp_path / "other.csv", **options).summary

    return run


LONG = "bus,phase,vm_pu,va_deg"


def exact(summary, matched=NODES):
    assert (summary["passed"], summary["matched"], summary["unmatched"]) == (True, matched, [])
    assert summary["max_error_pu"] < 6e-5
    return True


def export(dss, what, path):
    dss.Basic.DataPath(str(path.parent))
    dss.Text.Command(f"Export {what}")
    return path.parent / dss.Text.Result()


def test_one_changed_voltage_fails_and_is_named(check, plain):
    rows = [(b, p, v + 0.01 * ((b, p) == ("lat", "C")), a) for b, p, v, a in plain.rows()]
    found = check(LONG, [*rows[1:], ("RG60", "A", 1, 0)])
    assert not found["passed"] and (found["worst_bus"], found["worst_phase"]) == ("lat", "C")
    assert found["worst"][0]["error_pu"] == pytest.approx(0.01, abs=1e-6)
    assert found["mean_error_pu"] == pytest.approx(0.01 / 20, abs=1e-6)
    assert found["rms_error_pu"] == pytest.approx(0.01 / math.sqrt(20), abs=1e-6)
    assert (found["unmatched"], found["unmatched_model"]) == (["rg60.A"], ["src.A"])
    assert "local to bus lat" in found["causes"][0]
    assert check(LONG, rows, tolerance_pu=0.011)["passed"]


def test_matching_nothing_fails(check, plain):
    rows = [(f"Bus_{b}", *rest) for b, *rest in plain.rows()]
    found = check(LONG, rows)
    assert (found["passed"], found["matched"], found["max_error_pu"]) == (False, 0, None)
    assert "strip_prefix" in found["causes"][0]
    assert exact(check(LONG, rows, mapping={"strip_prefix": "bus_"}))
    assert not check(LONG, [(b, p, 0, 0) for b, p, *_ in plain.rows()])["passed"]


def in_unit(unit, pu, base):
    return pu * {"pu": 1, "V": base, "kV": base / 1000, "%": 100, "120": 120}[unit]


@pytest.mark.parametrize(
    ("header", "unit", "assumed"),
    [
        ("Node ID,Phase,Voltage (p.u.),Angle (deg)", "pu", False),
        ("bus,phase,vm_v,va", "V", False),
        ("bus,phase,volts,angle", "V", False),
        ("Bus Name,Ph,|V| [kV],Theta", "kV", False),
        ("bus,node,vln_kv,ang", "kV", False),
        ("bus,phase,Voltage %,Angle", "%", False),
        ("bus,phase,vm_pct,va_degree", "%", False),
        ("bus,phase,Volts (120 V base),Angle", "120", False),
        ("bus,phase,Vmag_pu,Vang", "pu", False),
        ("bus,phase,Feeder 1 voltage pu,angle", "pu", False),
        ("bus,phase,Voltage (% of nominal),angle", "%", False),
        ("bus,phase,v120,va_deg", "120", False),
        ("bus,phase,Synergi voltage pu,Voltage angle", "pu", False),
        *(("bus,phase,V,angle", unit, True) for unit in ("pu", "V", "kV", "%", "120")),
    ],
)
def test_long_layouts(check, plain, header, unit, assumed):
    found = check(header, [(b, p, in_unit(unit, v, plain.base[b]), a) for b, p, v, a in plain.rows()])
    assert exact(found) and found["angles"]["max_error_deg"] < 1e-3
    assert any("--unit" in warning for warning in found["warnings"]) == assumed


def wide(solved, unit="pu", blank=""):
    for bus, v in solved.volts.items():
        base = solved.base[bus]
        sizes = [in_unit(unit, abs(v[p]) / base, base) if p in v else blank for p in "ABC"]
        yield [bus, *sizes, *(math.degrees(cmath.phase(v[p])) if p in v else blank for p in "ABC")]


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("Node Id,VpuA,VpuB,VpuC,VAngleA,VAngleB,VAngleC", "pu"),
        ("Node Id,VBaseA,VBaseB,VBaseC,AngleA,AngleB,AngleC", "120"),
        ("bus,vm_a_pu,vm_b_pu,vm_c_pu,va_a_degree,va_b_degree,va_c_degree", "pu"),
        ("bus,va_pu,vb_pu,vc_pu,va_deg,vb_deg,vc_deg", "pu"),
        ("bus,Va,Vb,Vc,Ang A,Ang B,Ang C", "V"),
        ("bus,A,B,C,angle_a,angle_b,angle_c", "pu"),
        ("bus,Van (kV),Vbn (kV),Vcn (kV),Angle A-N,Angle B-N,Angle C-N", "kV"),
        ("bus,V1 %,V2 %,V3 %,Angle1,Angle2,Angle3", "%"),
        ("Name,U L1,U L2,U L3,phi L1,phi L2,phi L3\n,V,V,V,deg,deg,deg", "V"),
        ("Bus,Voltage (pu),,,Angle\n,A,B,C,A,B,C", "pu"),
    ],
)
@pytest.mark.parametrize("blank", ["", 0])
def test_a_column_per_phase(check, plain, header, unit, blank):
    found = check(header, wide(plain, unit, blank))
    assert exact(found) and found["angles"]["matched"] == NODES and found["angles"]["max_error_deg"] < 1e-3


def test_phases_above_the_header_and_in_the_name(check, plain):
    rows = [[r[i] for i in (0, 1, 4, 2, 5, 3, 6)] for r in wide(plain)]
    for header in (
        ",Phase A,,Phase B,,Phase C\nBus,Mag,Angle,Mag,Angle,Mag,Angle",
        "Bus,Va,Ang,Vb,Ang,Vc,Ang",
    ):
        found = check(header, rows)
        assert exact(found) and found["angles"]["max_error_deg"] < 1e-3
    found = check("node,pu,angle", [(f"{b}.{' ABC'.index(p)}", v, math.radians(a)) for b, p, v, a in plain.rows()])
    assert exact(found) and found["angles"]["max_error_deg"] < 1e-3 and "radians" in found["warnings"][0]


def test_a_column_of_nominal_or_line_kv_is_not_the_voltage(check, plain):
    for header, factor in (("kV", lambda v: 1), ("Voltage (kV)", lambda v: 1), ("Voltage (kV)", lambda v: v)):
        rows = [(b, p, round(plain.base[b] * ROOT3 * factor(v) / 1000, 6), v) for b, p, v, _ in plain.rows()]
        assert exact(check(f"bus,phase,{header},vm_pu", rows))


def between(solved):
    for bus, v in solved.volts.items():
        yield from ((bus, a + b, abs(v[a] - v[b])) for a, b in ("AB", "BC", "CA") if a in v and b in v)


def test_line_to_line(check, plain):
    found = check("bus,phase,vm_pu", [(b, p, v / plain.base[b] / ROOT3) for b, p, v in between(plain)])
    assert exact(found, 19) and found["unmatched_model"] == ["spur.C"] and "line-to-line" in found["read_as"]
    assert exact(check("bus,phase,volts", [(b, f"{p[1]}-{p[0]}", v) for b, p, v in between(plain)]), 19)
    assert exact(check("bus,V_A_B (V)", [(b, v) for b, p, v in between(plain) if p == "AB"]), 6)
    by_letter = [(b, p[0], v / 1000) for b, p, v in between(plain)]
    found = check("bus,phase,kVLL", by_letter)
    assert exact(found, 19) and "AB, BC and CA" in found["warnings"][0]
    found = check("bus,phase,vm_kv", by_letter)
    assert not found["passed"] and "--basis ll" in found["causes"][0]
    assert exact(check("bus,phase,vm_kv", by_letter, basis="ll"), 19)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda v: v * ROOT3, "root 3"),
        (lambda v: v / ROOT3, "root 3"),
        (lambda v: v * 100, "--unit percent"),
        (lambda v: v + 0.01, "constant offset of +0.0100"),
        (lambda v: round(v, 2), "more digits"),
    ],
)
def test_values_that_claim_to_be_per_unit_are_never_corrected(check, plain, change, cause):
    found = check(LONG, [(b, p, change(v), a) for b, p, v, a in plain.rows()])
    assert not found["passed"] and cause in found["causes"][0]


def test_causes_in_the_model(check, dss, plain):
    tapped = solve(dss, "Edit Transformer.reg wdg=2 tap=1.0125")
    assert "regulator between 10 and 10r" in (cause := check(LONG, tapped.rows())["causes"][0])
    assert "+2.0 taps" in cause
    assert exact(check(LONG, tapped.rows(), commands=["Edit Transformer.reg wdg=2 tap=1.0125"]))
    half = solve(dss, "Set loadmult=0.5")
    assert any("--load" in cause for cause in check(LONG, half.rows())["causes"])
    assert exact(check(LONG, half.rows(), load=0.5))
    found = check(LONG, [(b, p, v, a + 30 * (b == "lv")) for b, p, v, a in plain.rows()])
    assert found["passed"] and "+30 degrees at bus lv" in found["causes"][0] and "angles" in found["answer"]
    swapped = [(b, {"A": "B", "B": "A"}.get(p, p) if b != "lat" else p, v) for b, p, v, _ in plain.rows()]
    assert "swapped" in check("bus,phase,vm_pu", swapped)["causes"][0]


def test_export_voltages(model, dss, tmp_path):
    # Bus lat lists phase C first; lv gains a neutral, and island is dead.
    more = [
        "Edit Transformer.dy wdg=2 bus=lv.1.2.3.4",
        "New Reactor.earth phases=1 bus1=lv.4 r=1 x=0",
        "New Load.dead bus1=island kv=12.47 kw=1",
        "CalcVoltageBases",
    ]
    solve(dss, *more)
    path = export(dss, "Voltages", tmp_path / "x")
    found = dgsim.compare(model, path, commands=more).summary
    assert exact(found) and found["unmatched_model"] == [] and "Export Voltages" in found["read_as"]
    table = pd.read_csv(path, skipinitialspace=True)
    for column, factor in (("pu1", 1.01), ("Magnitude1", 1.01)):
        changed = table.copy()
        changed.loc[changed.Bus == "SPUR", column] *= factor
        changed.to_csv(path, index=False)
        found = dgsim.compare(model, path, commands=more).summary
        assert (found["passed"], found["worst_bus"], found["worst_phase"]) == (False, "spur", "C")
    assert dgsim.compare(model, path, commands=more, unit="pu").passed


POWERFACTORY = (
    "Name\tIn Folder\tNom.L-L Volt.\t"
    + "\t".join(f"{name} {p}" for name in ("U, Magnitude", "u, Magnitude", "U, Angle") for p in "ABC")
    + "\n\t\tkV\tkV\tkV\tkV\tp.u.\tp.u.\tp.u.\tdeg\tdeg\tdeg"
)


def powerfactory(solved, folder="Grid", nominal=None):
    for (bus, *kv), (_, *rest) in zip(wide(solved, "kV", 0), wide(solved, "pu", 0), strict=True):
        own = solved.base[bus] * ROOT3 / 1000
        base = nominal if nominal and own > 1 else own
        numbers = [base, *kv[:3], *(pu * own / base for pu in rest[:3]), *rest[3:]]
        yield [bus, folder, *(f"{x:.5f}".replace(".", ",") for x in numbers)]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8"])
def test_powerfactory(check, plain, encoding):
    dead = [["Spare", "Grid", "12,47"], ["20", "Old", "12,47", *["0,"] * 9]]
    found = check(POWERFACTORY, [*dead, *powerfactory(plain)], separator="\t", encoding=encoding)
    assert exact(found) and found["warnings"] == [] and found["angles"]["max_error_deg"] < 1e-3
    in_full = re.sub("[Uu],", "Line-Ground Voltage,", POWERFACTORY)
    assert exact(check(in_full, powerfactory(plain), separator="\t", encoding=encoding))
    without_units = POWERFACTORY.partition("\n")[0]
    assert exact(check(without_units, powerfactory(plain), separator="\t", encoding=encoding))


def test_powerfactory_folders_bases_and_dead_terminals(check, dss, plain):
    own, other = list(powerfactory(plain)), list(powerfactory(solve(dss, "Set loadmult=0.5"), "Study 2"))
    with pytest.raises(InputError, match=r'"Grid" and "Study 2".*--folder'):
        check(POWERFACTORY, own + other, separator="\t")
    assert exact(check(POWERFACTORY, own + other, separator="\t", folder="grid"))
    assert exact(check(POWERFACTORY, own + other[3:4], separator="\t", mapping={"buses": {"Study 2/20": ""}}))
    found = check(POWERFACTORY, [*own, ["20", "Kiosk", *own[-1][2:]]], separator="\t")
    assert found["passed"] and found["unmatched"] == ["kiosk/20.A", "kiosk/20.B", "kiosk/20.C"]
    found = check(POWERFACTORY, powerfactory(plain, nominal=13.2), separator="\t")
    assert exact(found) and "13.2 kV" in found["warnings"][0]
    found = check(POWERFACTORY, [*own[:-1], ["lv", "Grid", "0,48"]], separator="\t")
    assert found["unmatched_model"] == ["lv.A", "lv.B", "lv.C"] and "one tool only" in found["answer"]


def test_one_voltage_a_bus(tmp_path):
    # Baran and Wu's feeder: 0.9131 pu at bus 18, and 12.66 kV at the source.
    for text in ("bus,Vm,Va\n1,1.0,0\n18,0.9131,-0.495\n", "Bus,kV\n1,12.66\n18,11.56\n"):
        (tmp_path / "v.csv").write_text(text)
        found = dgsim.compare("ieee33", tmp_path / "v.csv").summary
        assert exact(found, 6) and any("each of its phases" in warning for warning in found["warnings"])
        assert found["angles"] is None or found["angles"]["max_error_deg"] < 0.01


def test_mapping_file(check, plain, tmp_path):
    (tmp_path / "map.toml").write_text(
        'unit = "120V"\n[columns]\nbus = "Section"\nphase = "Leiter"\nmagnitude = "Level"\nangle = 4\n'
        '[buses]\n"Main St." = "20"\n[phases]\nR = "A"\nY = "B"\nB = "C"\n'
    )
    rows = [("Main St." if b == "20" else b, "RYB"["ABC".index(p)], 120 * v, a) for b, p, v, a in plain.rows()]
    with pytest.raises(InputError, match="--mapping"):
        check("Section,Leiter,Level,x", rows)
    found = check("Section,Leiter,Level,x", rows, mapping=tmp_path / "map.toml")
    assert exact(found) and found["angles"]["max_error_deg"] < 1e-3
    assert str(tmp_path / "map.toml") in found["inputs"]
    first, *rest = [(b, p, v * ROOT3) for b, p, v, _ in plain.rows()]
    by_position = {"columns": {"bus": 1, "phase": 2, "magnitude": 3}, "unit": "pu", "scale": 1 / ROOT3}
    assert exact(check(",".join(map(str, first)), rest, mapping=by_position))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("bus,phase,vm_pu\n20,A,1.0\n20,A,0.9", {}, "lines 2 and 3: bus 20, phase A, is listed twice"),
        ("bus,phase,vm_pu\n20,0,1.0", {}, "line 2.*not a phase"),
        ("bus,phase,vm_pu\n20,A,high", {}, "line 2.*not a number"),
        ("bus,phase,vm_pu\n20,A,-1", {}, "below zero"),
        ("bus,phase,vm_pu\n,A,1", {}, "names no bus"),
        ("bus,phase,vm_pu", {}, "no rows"),
        ("bus,phase,voltage\n20,A,50", {}, "fit no unit.*--unit"),
        ("bus,phase,voltage\n20,A,12400", {}, "--basis ll"),
        ("bus,phase,winter pu,summer pu\n20,A,1,1", {}, "could each be the voltage"),
        ("bus,phase,voltage drop %\n20,A,1", {}, "--mapping"),
        (f"{LONG}\n20,A,1,0", {"unit": "mV"}, "--unit"),
        (f"{LONG}\n20,A,1,0", {"mapping": {"colums": {}}}, 'Did you mean "columns"'),
        (f"{LONG}\n20,A,1,0", {"mapping": {"buses": {"unit": "kV"}}}, "above the first"),
        (f"{LONG}\n20,A,1,0", {"mapping": {"columns": {"bus": "bus", "angle": "vadeg"}}}, "va_deg"),
        (f"{LONG}\n20,A,1,0", {"tolerance_pu": math.nan, "load": -1}, "--tolerance-pu.*\n--load"),
        (f"{LONG}\n20,A,1,0", {"commands": ["Edit Line.none r1=1"]}, "--command number 1"),
        (f"{LONG}\n20,A,1,0", {"plan": [("99", "pv", 1)]}, 'bus "99"'),
    ],
)
def test_refusals(check, text, options, message):
    with pytest.raises(InputError, match=message):
        check(text, [], **options)


def test_flows_and_loss(check, dss, plain, tmp_path):
    solve(dss)
    for what in ("Currents", "Powers"):
        found = check(LONG, plain.rows(), flows=export(dss, what, tmp_path / "x"), loss_kw=plain.loss_kw)
        assert found["flows"]["agrees"] and found["flows"]["matched"] >= 20 and not found["flows"]["unmatched"]
        assert found["loss"]["error_kw"] == pytest.approx(0, abs=1e-3)
    # All that leaves the spur's far end is its load: 300 kW, on phase C.
    path = tmp_path / "flows.csv"
    path.write_text("From,To,P A (MW),P C (MW)\nspur,lat,,-0.28\nspur,moon,,1\n")
    found = check(LONG, plain.rows(), flows=path, loss_kw=2 * plain.loss_kw)
    assert found["flows"]["max_error_kw"] == pytest.approx(20, abs=0.01)
    assert found["flows"]["unmatched"] == ["spur-moon.C"] and "flows and loss" in found["answer"]
    path.write_text("element,P\nhead,5\n")
    with pytest.raises(InputError, match="kW"):
        check(LONG, plain.rows(), flows=path)


def test_plans_and_dgsims_own_tables(check, dss, model, tmp_path):
    generator = "New Generator.g bus1=30 kv=12.47 vminpu=0.5 vmaxpu=1.5 "
    plan = [("30", "chp", 800)]
    found = check(LONG, solve(dss, generator + "kw=800 pf=1").rows(), plan=plan)
    assert exact(found) and "unity power factor" in found["warnings"][0]
    assert exact(check(LONG, solve(dss, generator + "kw=800 kvar=-600").rows(), plan=plan, power_factor=-0.8))
    resource = {"name": "chp", "kind": "firm", "power_factor": 0.8, "efficiency": 0.5}
    out = dgsim.evaluate(dgsim.Study(feeder={"model": str(model)}, resource=[resource]), plan).save(tmp_path / "r")
    assert exact(check(LONG, solve(dss, generator + "kw=400 kvar=300").rows(), plan=out))
    found = dgsim.compare(model, out / "voltages.csv", plan=out, flows=out / "flows.csv").summary
    assert exact(found) and found["flows"]["matched"] == 3 * 18 and found["flows"]["max_error_kw"] < 0.01


def test_command_line(check, model, plain, tmp_path):
    def run(*more):
        command = [sys.executable, "-m", "dgsim", "compare", str(model), "other.csv", *more]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    check("bus,phase,v", [row[:3] for row in plain.rows()])
    done = run()
    assert done.returncode == 0 and done.stdout.startswith("Passed") and "--unit" in done.stderr
    done = run("--command", "Edit Vsource.source pu=1.03", "--json", "--out", "out")
    assert done.returncode == 1 and json.loads(done.stdout)["passed"] is False
    saved = dgsim.load_result(tmp_path / "out")
    assert not saved.passed and len(saved.table) == NODES
    assert saved.table.error_pu[0] == pytest.approx(-0.01, abs=1e-4)
