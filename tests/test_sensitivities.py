"""The search's sensitivities against finite differences in plain OpenDSS."""

import numpy as np
import pytest
from feeders import REGULATOR, firm_study, loss_kw, plain, toy

from dgsim.assess.case import open_case
from dgsim.assess.plan import Plant
from dgsim.engine.sweep import LOSS_KW, METRICS, SOURCE_KW
from dgsim.engine.tangent import Probes, Wanted

RATIO = 0.4  # kvar per kW
SITES = {
    "n1": "phases=3 bus1=n1 kv=11",
    "n3": "phases=3 bus1=n3 kv=11",
    "tap": "phases=1 bus1=tap.3 kv=6.351",
    "n2.1.2": "phases=1 bus1=n2.1.2 conn=delta kv=11",
}
AT_KW = np.array([0.0, 600, 0, 0])
FEEDERS = {
    "constant power": ("", 5, 1e-3),
    "mixed loads": (
        "Load.n1.model=2\nLoad.n2.model=5\nLoad.n3.conn=delta\nNew Capacitor.c bus1=n2 kv=11 kvar=300",
        5,
        1e-3,
    ),
    # The sensitivities take a regulator as smooth, so this one has very fine taps. They also give it a 2 % droop.
    "regulator": (
        REGULATOR + "Transformer.reg.wdg=2 numtaps=200000\nRegControl.reg.band=0.0003 maxtapchange=200000",
        50,
        0.025,
    ),
}


def observe(master, kw, points):
    """Return loss, source kW, the voltages at some points and each line's highest loading."""
    units = [
        f"New Generator.g{i} {wiring} kw={size} kvar={RATIO * (size - start)} vminpu=0.5 vmaxpu=1.5"
        for i, (wiring, size, start) in enumerate(zip(SITES.values(), kw, AT_KW, strict=True))
    ]
    dss = plain(master, *units)
    pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    loading = [max(dss.CktElement.CurrentsMagAng()[: 2 * line.Phases() : 2]) / line.NormAmps() for line in dss.Lines]
    return np.array([loss_kw(dss), -dss.Circuit.TotalPower()[0], *(pu[point] for point in points), *loading])


@pytest.mark.parametrize("name", FEEDERS)
def test_slopes_and_curvature_match_finite_differences(tmp_path, name):
    extra, step, tolerance = FEEDERS[name]
    master = toy(tmp_path, extra)
    with open_case(firm_study(master)) as case:
        network, yes = case.network, np.ones(1, dtype=bool)
        probes = Probes.at([network.connect(site) for site in SITES], [RATIO])
        plan = (Plant(network.connect("n3"), 0, 600),)
        loss, source = (
            case.solver.expand(plan, case.states, probes, Wanted(np.eye(METRICS)[[metric]], yes, yes))[0]
            for metric in (LOSS_KW, SOURCE_KW)
        )
    points, tangent = [network.point_name(i) for i in range(network.points)], loss.tangent
    lines = [i for i, branch in enumerate(network.rated) if network.branches[branch].name.startswith("Line")]
    for probe, move in enumerate(step * np.eye(len(SITES))):
        measured = (observe(master, AT_KW + move, points) - observe(master, AT_KW - move, points)) / 2
        up, down = (tangent.predict(tangent.response(sign * move)) for sign in (1, -1))
        assert step * loss.gradient[probe] == pytest.approx(measured[0], rel=tolerance)
        assert step * source.gradient[probe] == pytest.approx(measured[1], rel=tolerance)
        for predicted, found in (
            ((up.pu - down.pu) / 2, measured[2 : 2 + len(points)]),
            ((up.loading - down.loading)[lines] / 2, measured[2 + len(points) :]),
        ):
            assert predicted == pytest.approx(found, abs=5 * tolerance * np.abs(found).max())

    def loss_at(kw):
        return observe(master, AT_KW + kw, points)[0]

    moves = 100 * np.eye(len(SITES))
    bend = [[(loss_at(a + b) - loss_at(a - b) - loss_at(b - a) + loss_at(-a - b)) / 4e4 for a in moves] for b in moves]
    # The Hessian leaves out how the voltages themselves bend, which is up to a tenth of it.
    assert loss.hessian == pytest.approx(np.array(bend), abs=0.1 * np.max(bend))
