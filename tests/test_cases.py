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

import dsscases
from dgsim.resources.load import VOLTAGE_EXPONENTS, rts_seasonal, rts_year

BUSES = {"ieee33": 33, "ieee33-kashem": 33, "ieee69": 69, "rural41": 41, "urban404": 404}
SYNTHETIC = ("rural41", "urban404")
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
    assert set(dsscases.names()) == folders == set(BUSES)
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
def test_each_case_is_radial_with_a_stiff_source_and_constant_power_loads(load, name):
    dss = load(name)
    assert sorted(map(int, dss.Circuit.AllBusNames())) == list(range(1, BUSES[name] + 1))
    assert dss.Lines.Count() == BUSES[name] - 1
    solve(dss, 2.0)
    assert load_kva_by_phase(dss).sum().real == approx(2 * sum(each.kW() for each in dss.Loads), rel=1e-6)
    dss.Circuit.SetActiveBus("1")
    assert dss.Bus.puVmagAngle()[::2] == approx([1, 1, 1], abs=1e-7)


@pytest.mark.parametrize("name", BUSES)
def test_limits_at_peak(load, name):
    dss = load(name)
    solve(dss, FIVE_YEARS if name == "urban404" else 1.0)
    for line in dss.Lines:
        assert max(dss.CktElement.CurrentsMagAng()[::2]) < 0.9 * line.NormAmps()
    if name in SYNTHETIC:
        assert 0.95 < min(dss.Circuit.AllBusMagPu()) < max(dss.Circuit.AllBusMagPu()) < 1.05


@pytest.mark.parametrize("name", BUSES)
def test_no_lines_cross_on_the_map(load, name):
    dss = load(name)
    at = places(dss)
    assert len(set(at.values())) == len(at)
    # Lines run along the axes, so two meet exactly where their bounding boxes do.
    boxes = [({a, b}, *map(sorted, zip(at[a], at[b], strict=True))) for a, b in ends(dss)]
    for (buses, x, y), (others, u, v) in itertools.combinations(boxes, 2):
        assert buses & others or x[1] < u[0] or u[1] < x[0] or y[1] < v[0] or v[1] < y[0]


@pytest.mark.parametrize("name", SYNTHETIC)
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


def test_the_script_makes_the_committed_feeders(tmp_path):
    script = Path(__file__).parents[1] / "studies" / "feeders" / "make.py"
    subprocess.run([sys.executable, script, "--out", tmp_path], check=True, capture_output=True)
    for name in SYNTHETIC:
        made, committed = (
            {file.name: file.read_text(encoding="ascii") for file in folder.iterdir()}
            for folder in (tmp_path / name, dsscases.path(name).parent)
        )
        assert made == committed
