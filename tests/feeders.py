"""Small synthetic feeders for the tests, and plain OpenDSS to check dgsim against."""

import os
import random
from pathlib import Path

import numpy as np
import opendssdirect
import pytest

import dgsim

_NAMED = os.environ.get("DGSIM_TEST_DATA", "")
DATA = Path(_NAMED).absolute()

TOY = """\
Clear
New Circuit.mill bus1=sub basekv=11 pu=1.0 mvasc3=300 mvasc1=300
New Linecode.main nphases=3 r1=0.32 x1=0.35 r0=0.7 x0=1.1 c1=0 c0=0 units=km normamps=300
New Line.l1 bus1=sub bus2=n1 linecode=main length=1.5 units=km
New Line.l2 bus1=n1 bus2=n2 linecode=main length=2.5 units=km
New Line.l3 bus1=n2 bus2=n3 linecode=main length=2 units=km
New Line.spur phases=1 bus1=n2.3 bus2=tap.3 r1=0.8 x1=0.4 r0=0.8 x0=0.4 c1=0 c0=0 length=1 normamps=120
New Load.n1 bus1=n1 kv=11 kw=700 pf=0.95 vminpu=0.7 vmaxpu=1.3
New Load.n2 bus1=n2 kv=11 kw=600 pf=0.92 vminpu=0.7 vmaxpu=1.3
New Load.n3 bus1=n3 kv=11 kw=900 pf=0.9 vminpu=0.7 vmaxpu=1.3
New Load.tap phases=1 bus1=tap.3 kv=6.351 kw=150 pf=0.95 vminpu=0.7 vmaxpu=1.3
"""
BASES = "Set voltagebases=[11 0.4]\nCalcVoltageBases\n"
REGULATOR = """\
Edit Line.l2 bus1=n1r
New Transformer.reg phases=3 buses=[n1 n1r] kvs=[11 11] kvas=[8000 8000] xhl=0.01 %loadloss=0.001
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=52.92 ctprim=200 r=2 x=2
"""

opendssdirect.Basic.AllowChangeDir(False)
_engine = opendssdirect.NewContext()
_engine.Basic.AllowEditor(False)


def needs_data(part):
    """Return a mark that skips a test unless DGSIM_TEST_DATA holds a folder or file, such as "feeders/ckt5"."""
    why = f"{DATA} has no {part}" if _NAMED else f"DGSIM_TEST_DATA does not name a folder with {part}"
    return pytest.mark.skipif(not (_NAMED and (DATA / part).exists()), reason=f"{why}; see docs/test-data.md")


def toy(folder, extra="", name="master.dss", bases=BASES):
    """Write the four-load feeder with some more lines, and return its path."""
    path = Path(folder) / name
    path.write_text(TOY + extra + "\n" + bases, encoding="utf-8")
    return path


def plain(master, *commands, solve=True):
    """Load a model afresh in plain OpenDSS, run some commands and solve."""
    _engine.Text.Command("clear")
    _engine.Text.Command("set defaultbasefrequency=60")
    _engine.Text.Command(f'redirect "{master}"')
    _engine.Text.Command("set tolerance=1e-9 maxiterations=200 maxcontroliter=200")
    for command in commands:
        _engine.Text.Command(command)
    if solve:
        _engine.Text.Command("solve")
        assert _engine.Solution.Converged()
    return _engine


def loss_kw(dss):
    return dss.Circuit.Losses()[0] / 1000


def voltages(dss):
    return np.array(dss.Circuit.AllBusMagPu())


def generator(name, bus, size, kv=11, pf=1):
    return f"New Generator.{name} bus1={bus} kv={kv} kw={size} pf={pf} vminpu=0.5 vmaxpu=1.5"


def column(folder, name, values):
    """Write a one-column table, and return its path."""
    path = Path(folder) / f"{name}.csv"
    path.write_text("\n".join([name, *map(str, values)]) + "\n", encoding="utf-8")
    return path


def random_feeder(folder, seed, buses=6):
    """Write a random unbalanced feeder with a bank of one-phase regulators. Return it and its kW."""
    draw = random.Random(seed)
    lines = [
        "Clear",
        f"New Circuit.random bus1=b0 basekv=12.47 pu={draw.uniform(1.0, 1.03):.3f} mvasc3=200 mvasc1=200",
        "New Linecode.c nphases=3 r1=0.4 x1=0.42 r0=0.85 x0=1.3 c1=0 c0=0 units=km",
    ]
    regulated, total = draw.randint(1, 3), 0
    for bus in range(1, buses + 1):
        start = f"b{bus - 1 if bus <= 3 else draw.randint(1, bus - 1)}"
        if bus == regulated:
            target, band, drop = draw.uniform(120, 124), draw.choice([1.5, 2, 3]), draw.choice([0, 2, 3])
            for phase in (1, 2, 3):
                lines += [
                    f"New Transformer.r{phase} phases=1 buses=[{start}.{phase} reg.{phase}] kvs=[7.2 7.2] "
                    "kvas=[3000 3000] xhl=0.01 %loadloss=0.001",
                    f"New RegControl.r{phase} transformer=r{phase} winding=2 vreg={target:.1f} band={band} "
                    f"ptratio=60 ctprim=200 r={drop} x={drop}",
                ]
            start = "reg"
        amps = 400 if bus <= 2 else draw.choice([45, 70, 150, 300])
        lines.append(
            f"New Line.l{bus} bus1={start} bus2=b{bus} linecode=c length={draw.uniform(1, 3.5):.2f} units=km "
            f"normamps={amps}"
        )
        for phase in (1, 2, 3):
            kw = round(draw.uniform(30, 280))
            total += kw
            lines.append(
                f"New Load.b{bus}_{phase} phases=1 bus1=b{bus}.{phase} kv=7.2 kw={kw} "
                f"pf={draw.uniform(0.88, 0.98):.2f} model={draw.choice([1, 1, 2, 5])} vminpu=0.7 vmaxpu=1.3"
            )
    path = Path(folder) / f"random{seed}.dss"
    path.write_text("\n".join([*lines, "Set voltagebases=[12.47]", "CalcVoltageBases", ""]), encoding="utf-8")
    return path, total


def firm_study(model, **sections):
    """Return a study of firm generation at peak load, with some sections changed."""
    return dgsim.Study(**{"feeder": {"model": model}, "resource": [{"kind": "firm"}], **sections})


def mean_kw(result):
    """Return a result's mean loss in kW."""
    return result.loss_mwh / 8.76
