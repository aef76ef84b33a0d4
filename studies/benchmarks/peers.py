"""What dgsim is measured against: plain OpenDSS scripts, plain Optuna, and power-grid-model."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd


class PlainFeeder:
    """A model driven as a careful script would drive it: loaded once, its controls restored before each solve."""

    def __init__(self, master: Path) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        self.dss = dss = opendssdirect.NewContext()
        dss.Text.Command(f'Redirect "{master}"')
        dss.Text.Command("Set tolerance=1e-7 maxiterations=100 maxcontroliter=100")
        self.taps = []
        for control in dss.RegControls:
            dss.Transformers.Name(control.Transformer())
            dss.Transformers.Wdg(control.TapWinding())
            self.taps.append((control.Transformer(), control.TapWinding(), dss.Transformers.Tap()))
        self.capacitors = [(each.Name(), each.States()) for each in dss.Capacitors] if dss.CapControls.Count() else []
        self.solves = 0

    def add(self, name: str, bus: str) -> None:
        """Add a three-phase generator."""
        self.dss.Circuit.SetActiveBus(bus)
        kv = self.dss.Bus.kVBase() * math.sqrt(3)
        self.dss.Text.Command(f"New Generator.{name} bus1={bus} kv={kv} kw=0 pf=1 vminpu=0.5 vmaxpu=1.5")

    def solve(self, load: float, kw: dict[str, float]) -> bool:
        """Solve one state, and say whether it converged."""
        dss = self.dss
        for name, winding, tap in self.taps:
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding)
            dss.Transformers.Tap(tap)
        for name, states in self.capacitors:
            dss.Capacitors.Name(name)
            if dss.Capacitors.States() != states:
                dss.Capacitors.Close()
                dss.Capacitors.States(states)
        for name, size in kw.items():
            dss.Generators.Name(name)
            dss.Generators.kW(size)
        dss.Solution.LoadMult(load)
        self.solves += 1
        try:
            dss.Solution.Solve()
        except opendssdirect.DSSException:
            dss.Text.Command("Set number=1")
            return False
        return dss.Solution.Converged()

    def loss_kw(self) -> float:
        """Return the loss of the last solution."""
        return self.dss.Circuit.Losses()[0] / 1000

    def watched(self) -> np.ndarray:
        """Return minus each voltage, each voltage, and each element's loading."""
        pu = np.array(self.dss.Circuit.AllBusMagPu())
        return np.concatenate([-pu, pu, np.array(self.dss.PDElements.AllPctNorm()) / 100])


def plain_sweep(master: Path, plan: Sequence[tuple[str, str, float]], states: pd.DataFrame) -> tuple[float, float]:
    """Return a plan's annual loss in MWh from a loop over every state, and the loop's seconds."""
    feeder = PlainFeeder(master)
    for number, (bus, _, _) in enumerate(plan):
        feeder.add(f"g{number}", bus)
    started, total = time.perf_counter(), 0.0
    for state in states.to_dict("records"):
        feeder.solve(state["load"], {f"g{n}": kw * state[name] for n, (_, name, kw) in enumerate(plan)})
        total += state["hours"] * feeder.loss_kw()
    return total / 1000, time.perf_counter() - started


def plain_year(master: Path, plan: Sequence[tuple[str, str, float]], hours: pd.DataFrame) -> tuple[float, float]:
    """Return a plan's loss in MWh from a loop through the hours in order, and the loop's seconds.

    It reads what dgsim reports of each hour: the loss, the source's power, every voltage, current and tap.
    """
    feeder = PlainFeeder(master)
    dss, names = feeder.dss, [f"g{number}" for number in range(len(plan))]
    for name, (bus, _, _) in zip(names, plan, strict=True):
        feeder.add(name, bus)
    output = np.column_stack([kw * hours[resource] for _, resource, kw in plan]).tolist()
    started, rows, highest = time.perf_counter(), [], -np.inf
    for load, sizes in zip(hours["load"].tolist(), output, strict=True):
        for name, kw in zip(names, sizes, strict=True):
            dss.Generators.Name(name)
            dss.Generators.kW(kw)
        dss.Solution.LoadMult(load)
        dss.Solution.Solve()
        highest = np.maximum(highest, feeder.watched())
        taps = [control.TapNumber() for control in dss.RegControls]
        rows.append((feeder.loss_kw(), dss.Circuit.TotalPower()[0], *taps))
    return float(np.array(rows)[:, 0] @ hours["hours"]) / 1000, time.perf_counter() - started


def plain_bisection(
    master: Path, buses: Sequence[str], levels: Sequence[float], top_kw: float
) -> tuple[list, int, float]:
    """Bisect each bus's hosting capacity to 1 %, under dgsim's default limits. Also return solves and seconds.

    A size is dropped at the first state that it fails, which flatters the bisection.
    """
    feeder = PlainFeeder(master)
    worst = np.max([feeder.watched() for level in levels if feeder.solve(level, {})], axis=0)
    nodes = feeder.dss.Circuit.NumNodes()
    limits = np.concatenate(
        [
            np.maximum(worst[: 2 * nodes] + 0.00625, np.repeat([-0.95, 1.05], nodes)),
            np.where(worst[2 * nodes :] > 1, worst[2 * nodes :] * 1.00625, 1),
        ]
    )
    kinds = [name.partition(".")[0].lower() for name in feeder.dss.PDElements.AllNames()]
    limits[2 * nodes :][~np.isin(kinds, ["line", "transformer"])] = np.inf
    feeder.solves, started, found = 0, time.perf_counter(), []
    for number, bus in enumerate(buses):
        feeder.add(f"g{number}", bus)
        low, high = 0.0, top_kw
        while high - low > max(0.01 * low, 1):
            middle = (low + high) / 2
            holds = all(
                feeder.solve(level, {f"g{number}": middle}) and (feeder.watched() <= limits).all() for level in levels
            )
            low, high = (middle, high) if holds else (low, middle)
        feeder.dss.Text.Command(f"Disable Generator.g{number}")
        found.append(low)
    return found, feeder.solves, time.perf_counter() - started


def plain_optuna(master: Path, sites: int, trials: int) -> tuple[float, float]:
    """Return the least peak loss that TPE finds over buses and sizes, and its seconds."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    feeder = PlainFeeder(master)
    buses = feeder.dss.Circuit.AllBusNames()[1:]
    for slot in range(sites):
        feeder.add(f"g{slot}", buses[0])

    def loss(trial: optuna.Trial) -> float:
        for slot in range(sites):
            feeder.dss.Text.Command(
                f"Generator.g{slot}.bus1={buses[trial.suggest_int(f'bus{slot}', 0, len(buses) - 1)]}"
            )
        feeder.solve(1.0, {f"g{slot}": trial.suggest_float(f"kw{slot}", 0, 3000) for slot in range(sites)})
        return feeder.loss_kw()

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    started = time.perf_counter()
    study.optimize(loss, n_trials=trials)
    return study.best_value, time.perf_counter() - started


def power_grid_model(master: Path, plan: Sequence[tuple[str, str, float]], states: pd.DataFrame) -> tuple[float, float]:
    """Return a balanced feeder's annual loss from power-grid-model's batch, and its fastest way's median time.

    Both exact methods are tried, on one thread and on all.
    """
    import power_grid_model as pgm

    dss = PlainFeeder(master).dss
    place = {name: i for i, name in enumerate(dss.Circuit.AllBusNames())}
    lines = [
        (place[x.Bus1().split(".")[0]], place[x.Bus2().split(".")[0]], x.R1() * x.Length(), x.X1() * x.Length())
        for x in dss.Lines
    ]
    loads = [(place[dss.CktElement.BusNames()[0].split(".")[0]], x.kW() * 1e3, x.kvar() * 1e3) for x in dss.Loads]
    dss.Vsources.First()

    def table(kind: str, dataset: str, shape: int | tuple[int, int], **columns: object) -> np.ndarray:
        array = pgm.initialize_array(dataset, kind, shape)
        for name, values in columns.items():
            array[name] = values
        return array

    start, end, r, x = zip(*lines, strict=True)
    at, p, q = map(np.array, zip(*loads, strict=True))
    load_ids, unit_ids = 2000 + np.arange(len(loads)), 3000 + np.arange(len(plan))
    on = {"status": 1, "type": pgm.LoadGenType.const_power}
    ends = {"from_node": start, "to_node": end, "from_status": 1, "to_status": 1}
    sites = [place[bus] for bus, _, _ in plan]
    model = pgm.PowerGridModel(
        {
            "node": table("node", "input", len(place), id=range(len(place)), u_rated=dss.Vsources.BasekV() * 1e3),
            "line": table("line", "input", len(r), id=1000 + np.arange(len(r)), r1=r, x1=x, c1=0, tan1=0, **ends),
            "sym_load": table("sym_load", "input", len(p), id=load_ids, node=at, p_specified=p, q_specified=q, **on),
            "sym_gen": table(
                "sym_gen", "input", len(plan), id=unit_ids, node=sites, p_specified=0, q_specified=0, **on
            ),
            "source": table("source", "input", 1, id=4000, node=0, status=1, u_ref=1, sk=1e20),
        }
    )
    level = states["load"].to_numpy()[:, None]
    output = np.column_stack([1e3 * kw * states[name] for _, name, kw in plan])
    update = {
        "sym_load": table(
            "sym_load", "update", (len(level), len(p)), id=load_ids, p_specified=level * p, q_specified=level * q
        ),
        "sym_gen": table("sym_gen", "update", output.shape, id=unit_ids, p_specified=output),
    }
    seconds: dict[tuple[str, int], list[float]] = {}
    for method in ("newton_raphson", "iterative_current"):
        for threads in (-1, 0) * 5:
            started = time.perf_counter()
            solved = model.calculate_power_flow(
                update_data=update,
                calculation_method=method,
                threading=threads,
                output_component_types={"source": ["p"]},
            )
            seconds.setdefault((method, threads), []).append(time.perf_counter() - started)
    loss_w = solved["source"]["p"][:, 0] + output.sum(axis=1) - level[:, 0] * p.sum()
    return float(states["hours"] @ loss_w / 1e6), min(map(np.median, seconds.values()))
