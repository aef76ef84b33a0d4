"""Print the synthetic feeders' figures from plain OpenDSS, and draw their maps if asked."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import opendssdirect as dss
from matplotlib.figure import Figure

import dsscases
from dgsim.resources.load import rts_seasonal, rts_year

PHASE_COLOURS = {"1": "tab:red", "2": "tab:green", "3": "tab:blue"}


def solve(level: float) -> float:
    """Return the loss in kW with every load at `level` of what the script gives."""
    dss.Solution.LoadMult(level)
    dss.Solution.Solve()
    if not dss.Solution.Converged():
        raise RuntimeError(f"OpenDSS did not converge at a load of {level}")
    return float(dss.Circuit.Losses()[0]) / 1000


def year_in_order(levels: np.ndarray) -> str:
    """Solve the hours in time order, so that taps and capacitors carry over, and describe the year."""
    losses, volts, positions = [], [], []
    for level in levels:
        losses.append(solve(level))
        volts.append(dss.Circuit.AllBusMagPu())
        positions.append([*(r.TapNumber() for r in dss.RegControls), *(c.States()[0] for c in dss.Capacitors)])
    names = [*dss.RegControls.AllNames(), *dss.Capacitors.AllNames()]
    moves = "; ".join(
        f"{name} {np.abs(np.diff(at)).sum():,} steps from {at.min()} to {at.max()}"
        for name, at in zip(names, np.transpose(positions), strict=True)
    )
    return f"annual loss: {8.76 * np.mean(losses):,.1f} MWh; {np.min(volts):.4f} to {np.max(volts):.4f} pu; {moves}"


def voltages_and_loading() -> str:
    lowest = ", ".join(f"{min(dss.Circuit.AllNodeVmagPUByPhase(phase)):.4f}" for phase in (1, 2, 3))
    loading = max(max(dss.CktElement.CurrentsMagAng()[::2]) / dss.Lines.NormAmps() for _ in dss.Lines)
    return f"lowest voltage by phase {lowest} pu; highest loading {loading:.0%}"


def _bus_of(element: str) -> str:
    """Return an element's first bus. That of a fuse or recloser is the first of the line that it watches."""
    dss.Circuit.SetActiveElement(element)
    return str(dss.CktElement.BusNames()[0]).partition(".")[0]


def draw(name: str, file: Path) -> None:
    """Draw the loaded circuit: three-phase lines in black, and laterals in their phase's colour."""
    figure = Figure(figsize=(11, 9), layout="constrained")
    axes = figure.subplots()
    km = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        km[bus] = (dss.Bus.X() / 1000, dss.Bus.Y() / 1000)
    for line in dss.Lines:
        (start, _, phase), end = line.Bus1().partition("."), line.Bus2().partition(".")[0]
        x, y = zip(km[start], km[end], strict=True)
        axes.plot(x, y, ".-", color=PHASE_COLOURS.get(phase, "black"), linewidth=1 if phase else 2)
    if len(km) < 100:
        for bus, place in km.items():
            axes.annotate(bus, place, xytext=(3, 4), textcoords="offset points")
    for kind, marker in (("Transformer", "m^"), ("Capacitor", "cD"), ("Recloser", "ro"), ("Fuse", "yx")):
        dss.Circuit.SetActiveClass(kind)
        if spots := [km[_bus_of(f"{kind}.{element}")] for element in dss.ActiveClass.AllNames()]:
            axes.plot(*zip(*spots, strict=True), marker, markersize=8, label=kind)
            axes.legend()
    axes.plot(*km["1"], "ks", markersize=10)
    axes.set(title=f"{name} (synthetic)", xlabel="km", ylabel="km", aspect="equal")
    figure.savefig(file, bbox_inches="tight")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", type=Path, metavar="DIR", help="write a PNG map of each feeder here")
    maps = parser.parse_args().maps
    dss.Basic.AllowChangeDir(False)
    years = {"urban404": rts_year() * 1.014**5, "rural41": rts_seasonal().ravel(), "suburban": rts_year()}
    for name, levels in years.items():
        dss.Text.Command(f'Redirect "{dsscases.path(name)}"')
        print(f"{name}\n  as written: {solve(1.0):.2f} kW; {voltages_and_loading()}")
        if dss.RegControls.Count():
            print(f"  {year_in_order(levels)}")
        else:
            distinct, count = np.unique(levels, return_counts=True)
            print(f"  annual loss: {8.76 * np.average([solve(x) for x in distinct], weights=count):,.1f} MWh")
        for label, level in (("mean", levels.mean()), ("peak", levels.max())):
            print(f"  {label} load, x {level:.4f}: {solve(level):.2f} kW; {voltages_and_loading()}")
        if maps:
            maps.mkdir(parents=True, exist_ok=True)
            draw(name, maps / f"{name}.png")


if __name__ == "__main__":
    main()
