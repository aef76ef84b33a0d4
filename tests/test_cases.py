"""The bundled feeders, solved in plain OpenDSS, against published figures and calibration targets."""

import itertools
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import opendssdirect
import pytest
from pytest import approx

import dgsim
import dsscases
from dgsim.resources.load import VOLTAGE_EXPONENTS, rts_seasonal, rts_year

BUSES = {"ieee33": 33, "ieee33-kashem": 33, "ieee69": 69, "rural41": 41, "urban404": 404}
CALIBRATED = ("rural41", "urban404")
SYNTHETIC = (*CALIBRATED, "suburban")
CASES = [*BUSES, "suburban"]
FIVE_YEARS = 1.014**5


@pytest.fixture(scope="module")
def load():
    """Return a function that loads a case into an engine which no other test module shares."""
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)

    def load_case(name):
        dss.Text.Command(f'Redirect "{dsscases.path(name)}"')
        return dss

    return load_case


def solve(dss, level=1.0):
    """Return the loss in kW."""
    dss.Solution.LoadMult(level)
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    return dss.Circuit.Losses()[0] / 1000


def annual_mwh(dss, levels):
    # With no controls, loss is smooth in the load, so a few solutions give every hour's.
    loss_kw = np.polynomial.Chebyshev.interpolate(
        lambda nodes: [solve(dss, level) for level in nodes], 6, (levels.min(), levels.max())
    )
    return 8.76 * loss_kw(levels).mean()


def load_kva_by_phase(dss):
    totals = np.zeros(3, dtype=complex)
    for _ in dss.Loads:
        powers = np.array(dss.CktElement.Powers()).view(complex)
        for node, kva in zip(dss.CktElement.NodeOrder(), powers, strict=True):
            if node:
                totals[node - 1] += kva
    return totals


def places(dss):
    found = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.Coorddefined()
        found[bus] = (dss.Bus.X(), dss.Bus.Y())
    return found


def ends(dss):
    return [(line.Bus1().partition(".")[0], line.Bus2().partition(".")[0]) for line in dss.Lines]


def test_every_folder_is_listed_and_described():
    folders = {master.parent.name for master in Path(dsscases.__file__).parent.glob("*/Master.dss")}
    assert set(dsscases.names()) == folders == set(CASES)
    for name in dsscases.names():
        title = dsscases.path(name).read_text(encoding="ascii").splitlines()[0]
        assert ("SYNTHETIC" in title) == ("Synthetic" in dsscases.describe(name)) == (name in SYNTHETIC)


@pytest.mark.parametrize("function", [dsscases.path, dsscases.describe])
def test_an_unknown_case_lists_the_known_ones(function):
    with pytest.raises(KeyError, match=r"ieee34.*ieee33, "):
        function("ieee34")


@pytest.mark.parametrize(
    ("name", "loss_kw", "vmin_pu"),
    [("ieee33", 202.677, 0.9131), ("ieee69", 224.992, 0.9092), ("ieee33-kashem", 210.998, 0.9038)],
)
def test_base_figures(load, name, loss_kw, vmin_pu):
    dss = load(name)
    assert solve(dss) == approx(loss_kw, abs=5e-4)
    assert min(dss.Circuit.AllBusMagPu()) == approx(vmin_pu, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "losses_kw"), [("ieee33", (161.70, 159.33, 154.93)), ("ieee69", (175.08, 170.82, 165.04))]
)
def test_voltage_dependent_loads(load, name, losses_kw):
    dss = load(name)
    for load_class, loss_kw in zip(("industrial", "residential", "commercial"), losses_kw, strict=True):
        watts, vars_ = VOLTAGE_EXPONENTS[load_class]
        dss.Text.Command(f"BatchEdit Load..* model=4 cvrwatts={watts} cvrvars={vars_}")
        assert solve(dss) == approx(loss_kw, abs=0.005)


def test_ieee33_on_the_rts_year(load):
    # 672.15 MWh is the sum of the RTS year's 8,736 hours, weighted up to 8,760.
    assert annual_mwh(load("ieee33"), rts_year()) == approx(672.15, abs=0.005)


@pytest.mark.parametrize("name", BUSES)
def test_each_case_without_controls_is_radial_with_a_stiff_source_and_constant_power_loads(load, name):
    dss = load(name)
    assert sorted(map(int, dss.Circuit.AllBusNames())) == list(range(1, BUSES[name] + 1))
    assert dss.Lines.Count() == BUSES[name] - 1
    solve(dss, 2.0)
    assert load_kva_by_phase(dss).sum().real == approx(2 * sum(each.kW() for each in dss.Loads), rel=1e-6)
    dss.Circuit.SetActiveBus("1")
    assert dss.Bus.puVmagAngle()[::2] == approx([1, 1, 1], abs=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_limits_at_peak(load, name):
    dss = load(name)
    solve(dss, FIVE_YEARS if name == "urban404" else 1.0)
    for line in dss.Lines:
        assert max(dss.CktElement.CurrentsMagAng()[::2]) < 0.9 * line.NormAmps()
    if name in SYNTHETIC:
        assert 0.95 < min(dss.Circuit.AllBusMagPu()) < max(dss.Circuit.AllBusMagPu()) < 1.05


@pytest.mark.parametrize("name", CASES)
def test_no_lines_cross_on_the_map(load, name):
    dss = load(name)
    at = places(dss)
    assert len(set(at.values())) == len(at)
    # Lines other than service drops run along the axes, so two meet exactly where their bounding boxes do.
    boxes = [({a, b}, *map(sorted, zip(at[a], at[b], strict=True))) for a, b in ends(dss) if "s" not in b]
    for (buses, x, y), (others, u, v) in itertools.combinations(boxes, 2):
        assert buses & others or x[1] < u[0] or u[1] < x[0] or y[1] < v[0] or v[1] < y[0]


@pytest.mark.parametrize("name", CALIBRATED)
def test_two_feeders_leave_the_substation_and_lines_are_as_long_as_drawn(load, name):
    dss = load(name)
    at, lines = places(dss), ends(dss)
    assert sum(start == "1" for start, _ in lines) == 2
    assert [line.Length() for line in dss.Lines] == approx([math.dist(at[a], at[b]) / 1000 for a, b in lines])


def test_urban404_meets_shawons_figures(load):
    dss = load("urban404")
    solve(dss)
    kva = load_kva_by_phase(dss)
    assert kva.real == approx([3987, 4345, 3956], rel=0.005)
    assert kva.imag == approx([1931, 2104, 1916], rel=0.005)
    levels = rts_year() * FIVE_YEARS
    assert annual_mwh(dss, levels) == approx(1246.02, rel=0.05)
    solve(dss, levels.mean())
    lowest = [min(dss.Circuit.AllNodeVmagPUByPhase(phase)) for phase in (1, 2, 3)]
    assert lowest == approx([0.974, 0.971, 0.974], abs=0.005)


def test_the_urban_trunk_has_the_impedance_of_the_same_line_in_the_ieee_13_node_feeder(load):
    dss = load("urban404")
    dss.LineCodes.Name("trunk")
    per_mile = 1.609344 * (np.array(dss.LineCodes.Rmatrix()) + 1j * np.array(dss.LineCodes.Xmatrix()))
    # Configuration 602, with its phases in their order on the crossarm.
    expected = [
        [0.7436 + 1.2112j, 0.1560 + 0.5017j, 0.1535 + 0.3849j],
        [0.1560 + 0.5017j, 0.7526 + 1.1814j, 0.1580 + 0.4236j],
        [0.1535 + 0.3849j, 0.1580 + 0.4236j, 0.7475 + 1.1983j],
    ]
    assert per_mile == approx(np.ravel(expected), abs=3e-4)


def test_rural41_meets_atwas_figures(load):
    dss = load("rural41")
    solve(dss)
    assert abs(load_kva_by_phase(dss).sum()) == approx(16180, rel=1e-4)
    assert max(line.NormAmps() for line in dss.Lines) == 300
    assert dss.Circuit.NumNodes() == 3 * 41
    assert annual_mwh(dss, rts_seasonal()) == approx(1676.23, rel=0.05)


def positions(dss):
    """Return the four regulators' taps, then whether the switched capacitor is on."""
    dss.Capacitors.Name("switched")
    return [*(regulator.TapNumber() for regulator in dss.RegControls), dss.Capacitors.States()[0]]


def nothing_tripped(dss):
    return not any(dss.CktElement.IsOpen(1, 0) for _ in dss.Lines)


def highest_loading(dss):
    return max(dss.PDElements.AllPctNorm(False)) / 100


def test_suburban_holds_a_utilitys_equipment_and_is_unbalanced(load):
    dss = load("suburban")
    solve(dss)
    assert 100 <= dss.Circuit.NumBuses() <= 200 and dss.Topology.NumIsolatedLoads() == 0
    # Radial: one line or transformer feeds each bus, but for the bank of three regulators.
    assert dss.Lines.Count() + dss.Transformers.Count() - 2 == dss.Circuit.NumBuses() - 1
    assert [kind.Count() for kind in (dss.RegControls, dss.CapControls, dss.Reclosers, dss.Relays)] == [4, 1, 1, 1]
    assert sum(transformer.NumWindings() == 3 for transformer in dss.Transformers) == 6
    three_phase = {line.Bus2() for line in dss.Lines if line.Phases() == 3}
    heads = {f"line.{line.Name()}" for line in dss.Lines if line.Phases() == 1 and line.Bus1()[:-2] in three_phase}
    assert {fuse.MonitoredObj().lower() for fuse in dss.Fuses} == heads != set()
    dss.Lines.Name("2_3")
    amps = np.array(dss.CktElement.CurrentsMagAng()[:6:2])
    assert 0.03 < np.abs(amps / amps.mean() - 1).max() < 0.15


def test_suburbans_fault_level_is_that_of_its_source_and_transformer(load):
    dss = load("suburban")
    for command in ("Set ControlMode=off", "BatchEdit Load..* enabled=no", "BatchEdit Capacitor..* enabled=no"):
        dss.Text.Command(command)
    dss.Text.Command("New Fault.bolted bus1=2 phases=3 r=1e-5")
    solve(dss)
    # In ohms at 12.47 kV: 900 MVA with an X/R of 5, and 0.5 + j7.5 % on 7.5 MVA.
    ohms = 12.47**2 * ((1 + 5j) / abs(1 + 5j) / 900 + (0.005 + 0.075j) / 7.5)
    dss.Circuit.SetActiveElement("Fault.bolted")
    assert dss.CktElement.CurrentsMagAng()[0] == approx(12470 / math.sqrt(3) / abs(ohms), rel=0.002)


def test_suburban_settles_within_its_limits_at_any_load(load):
    for level in np.linspace(0.2, 1.2, 21):
        dss = load("suburban")
        solve(dss, level)
        settled = positions(dss)
        solve(dss, level)
        assert positions(dss) == settled and nothing_tripped(dss) and highest_loading(dss) < 1, level
        assert 0.95 < min(dss.Circuit.AllBusMagPu()) < max(dss.Circuit.AllBusMagPu()) < 1.05, level


@pytest.mark.slow
def test_suburbans_controls_move_and_hold_its_limits_through_a_year(load):
    dss = load("suburban")
    at, volts = [], []
    for level in rts_year():
        solve(dss, level)
        at.append(positions(dss))
        volts.append(dss.Circuit.AllBusMagPu())
    assert 0.95 < np.min(volts) < np.max(volts) < 1.05 and nothing_tripped(dss)
    steps_a_day = np.abs(np.diff(at, axis=0)).sum(axis=0) / 364
    assert steps_a_day.min() > 0.5 and steps_a_day.max() < 12 and np.abs(at).max() < 16


@pytest.mark.parametrize(("level", "pf"), [(0.3, 1), (0.3, -0.95), (1.0, 0.95)])
def test_five_megawatts_on_any_three_phase_line_of_suburban_trip_nothing(load, level, pf):
    for bus in [line.Bus2() for line in load("suburban").Lines if line.Phases() == 3]:
        dss = load("suburban")
        dss.Text.Command(f"New Generator.plant bus1={bus} kv=12.47 kw=5000 pf={pf} vminpu=0.5 vmaxpu=1.5")
        solve(dss, level)
        assert nothing_tripped(dss), bus


@pytest.mark.parametrize("kind", ["Fuses", "Reclosers", "Relays"])
def test_suburbans_protection_clears_a_fault_behind_it(load, kind):
    dss = load("suburban")
    devices = getattr(dss, kind)
    devices.First()
    line = devices.MonitoredObj()
    dss.Circuit.SetActiveElement(line)
    dss.Text.Command(f"New Fault.ground bus1={dss.CktElement.BusNames()[1]} phases=1 r=0.01")
    # The regulators would otherwise chase the fault's voltage.
    dss.Text.Command("BatchEdit RegControl..* enabled=no")
    solve(dss)
    dss.Circuit.SetActiveElement(line)
    assert dss.CktElement.IsOpen(1, 0)


def test_check_finds_nothing_wrong_with_suburban(load):
    found = dgsim.check("suburban")
    assert found["warnings"] == [] and found["suits_a_year"]
    assert found["loss_kw"] == approx(solve(load("suburban")), rel=1e-5)


def test_the_script_makes_the_committed_feeders(tmp_path):
    script = Path(__file__).parents[1] / "studies" / "feeders" / "make.py"
    subprocess.run([sys.executable, script, "--out", tmp_path], check=True, capture_output=True)
    for name in SYNTHETIC:
        made, committed = (
            {file.name: file.read_text(encoding="ascii") for file in folder.iterdir()}
            for folder in (tmp_path / name, dsscases.path(name).parent)
        )
        assert made == committed
