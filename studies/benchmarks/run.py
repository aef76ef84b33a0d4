"""Measure dgsim against its targets, side by side with its peers, and write the table in docs/performance.md.

    pip install ".[peers]"
    python studies/benchmarks/run.py [--feeders FOLDER] [--only NAME ...]

FOLDER holds OpenDSS's public IEEE 123-bus and 8500-node test feeders. By default it is `feeders` in the
folder that DGSIM_TEST_DATA names; see docs/test-data.md. Benchmarks whose feeder or peer
is missing are skipped, and the page is rewritten only when all have run.
"""

from __future__ import annotations

import argparse
import os
import platform
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import peers
from harness import GREENSBORO, Row, command, median_seconds, run_command, synthetic_feeder

import dgsim
import dsscases
from dgsim.jobs.session import opened
from dgsim.search.driver import search

HERE = Path(__file__).parent
PAGE = HERE.parents[1] / "docs" / "performance.md"
MIX = [{"kind": "pv"}, {"kind": "wind"}, {"kind": "firm"}]


class Bench:
    """Each public method is a benchmark that yields rows."""

    def __init__(self, feeders: Path | None, folder: Path) -> None:
        self._feeders, self._folder = feeders, folder

    def _master(self, pattern: str) -> Path:
        if self._feeders is None:
            raise FileNotFoundError(f"no {pattern}: set DGSIM_TEST_DATA, or give --feeders")
        found = sorted(self._feeders.glob(f"**/{pattern}"))
        if not found:
            raise FileNotFoundError(f"no {pattern} under {self._feeders}")
        return found[0].absolute()

    def _year(self, model: object, resources: list = MIX, **sections: object) -> dgsim.Study:
        """A study over the Greensboro year. This wind step gives PV and wind about 6,800 states."""
        defaults = {"load": {"profile": "rts-seasonal"}, "states": {"wind_step_m_s": 0.7}, "search": {"sites": 3}}
        return dgsim.Study(
            feeder={"model": model}, weather={"file": GREENSBORO}, resource=resources, **defaults | sections
        )

    def start(self) -> Iterator[Row]:
        seconds = min(command("--help").seconds for _ in range(3))
        yield Row("`dgsim --help`", "under 0.5 s", f"{seconds:.2f} s", seconds < 0.5)
        seconds = command("demo", "--out", self._folder / "demo").seconds
        yield Row("`dgsim demo`", "under 15 s", f"{seconds:.1f} s", seconds < 15)

    def _one_plan(self, model: object, plan: list) -> tuple[object, float, float]:
        study = self._year(model)
        with dgsim.Evaluator(study.replace(states={"final": "reduced"}), workers=1) as evaluator:
            loss = evaluator.figures(plan)["loss_mwh"]
            seconds = median_seconds(lambda: evaluator.figures(plan), 31)
        return dgsim.evaluate(study.replace(states={"final": "all"}), []).states, loss, seconds

    def one_plan_33(self) -> Iterator[Row]:
        plan = [("14", "pv", 900), ("24", "firm", 600), ("30", "wind", 1200)]
        states, loss, seconds = self._one_plan("ieee33", plan)
        exact, theirs = peers.power_grid_model(dsscases.path("ieee33"), plan, states)
        error = abs(loss / exact - 1)
        yield Row(
            f"One plan's annual loss, 33-bus, {len(states):,} states, reduced",
            "12 x power-grid-model's fastest batch, within 0.01 %",
            f"{theirs / seconds:.1f} x ({1e3 * seconds:.1f} against {1e3 * theirs:.0f} ms), within {100 * error:.5f} %",
            theirs / seconds >= 12 and error <= 1e-4,
        )

    def ieee123(self) -> Iterator[Row]:
        master, plan = self._master("IEEE123Master.dss"), [("47", "pv", 900), ("65", "firm", 400), ("76", "wind", 1200)]
        states, loss, seconds = self._one_plan(master, plan)
        exact, loop = peers.plain_sweep(master, plan, states)
        error = abs(loss / exact - 1)
        yield Row(
            "The same on IEEE 123",
            "100 x a plain OpenDSS loop, within 0.1 %",
            f"{loop / seconds:.0f} x ({1e3 * seconds:.0f} ms against {loop:.1f} s), within {100 * error:.3f} %",
            loop / seconds >= 100 and error <= 1e-3,
        )
        spent, _ = run_command(self._year(master), self._folder)
        yield Row(
            "IEEE 123, PV + wind + firm, three sites: the whole command",
            "no longer than that loop for 4 plans",
            f"{spent.seconds:.1f} s, the loop's time for {spent.seconds / loop:.1f} plans",
            spent.seconds <= 4 * loop,
        )

    def hourly_123(self) -> Iterator[Row]:
        master, plan = self._master("IEEE123Master.dss"), [("47", "pv", 900), ("76", "wind", 1200)]
        study = self._year(master, MIX[:2], load={"profile": "rts"}, states={"method": "hourly"})
        with dgsim.Evaluator(study, workers=1) as evaluator:
            result = evaluator.evaluate(plan)
            turns = [
                (median_seconds(lambda: evaluator.figures(plan), 1), *peers.plain_year(master, plan, result.states))
                for _ in range(3)
            ]
        seconds, exact, loop = np.median(turns, axis=0)
        error = abs(result.loss_mwh / exact - 1)
        yield Row(
            "IEEE 123, an hourly year with no controller",
            "at most 1.3 x a plain OpenDSS loop that reads the same figures",
            f"{seconds / loop:.2f} x ({seconds:.1f} against {loop:.1f} s), within {100 * error:.3f} %",
            seconds / loop <= 1.3 and error <= 1e-3,
        )

    def profile(self) -> Iterator[Row]:
        started = time.perf_counter()
        with opened(self._year(self._master("IEEE123Master.dss"), MIX[:2]), 1, None, None) as case:
            before = case.solver.pool.call(getattr, "solving_s")
            search(case)
            solving = case.solver.pool.call(getattr, "solving_s") - before
        share = solving / (time.perf_counter() - started)
        yield Row(
            "IEEE 123, PV + wind, one worker: time inside OpenDSS's solves",
            "most of it",
            f"{100 * share:.0f} %",
            share > 0.5,
        )

    def optuna_69(self) -> Iterator[Row]:
        study = dgsim.Study(feeder={"model": "ieee69"}, resource=MIX[2:], search={"sites": 3})
        results = [dgsim.run(study) for _ in range(5)]
        seconds, loss = np.median([each.summary["search"]["seconds"] for each in results]), results[0].loss_mwh / 8.76
        best, theirs = peers.plain_optuna(dsscases.path("ieee69"), 3, 500)
        yield Row(
            "Three sites on the 69-bus at peak, search only",
            "10 x plain Optuna TPE (500 trials), and a better plan",
            f"{theirs / seconds:.0f} x ({seconds:.2f} against {theirs:.1f} s); {loss:.3f} against {best:.3f} kW",
            theirs / seconds >= 10 and loss < best,
        )

    def switching(self) -> Iterator[Row]:
        study = dgsim.Study.from_file(HERE.parent / "meena" / "study.toml")
        spent, result = run_command(study, self._folder)
        complete = result.summary["search"]["complete"]
        yield Row(
            "33-bus, three farms of up to eight switched turbines, 24 h x 20 years",
            "complete in under 60 s",
            f"{spent.seconds:.0f} s, {'complete' if complete else 'incomplete'}",
            spent.seconds < 60 and complete,
        )

    def urban404(self) -> Iterator[Row]:
        resources = [{"kind": "pv", "max_share": 0.25}, {"kind": "firm", "power_factor": 0.95, "max_share": 0.2}]
        sections = {"load": {"profile": "rts"}, "states": {"method": "annual"}, "search": {"sites": 6}}
        study = self._year("urban404", resources, **sections)
        spent, result = run_command(study, self._folder)
        yield Row(
            f"`urban404`, PV + biomass, six sites, {result.summary['states']['total']} states",
            "under 60 s",
            f"{spent.seconds:.0f} s, within {100 * (result.summary['search']['gap'] or 0):.1f} % of the model's bound",
            spent.seconds < 60,
        )

    def samplers(self) -> Iterator[Row]:
        search = {"sites": 2, "method": "optuna", "trials": 150}
        study = dgsim.Study(feeder={"model": "ieee69"}, resource=[{"kind": "firm", "max_kw": 3000}], search=search)

        def cost(trial: dgsim.PlanResult) -> float:
            return 1000 * (1 - trial.with_plan["vmin_pu"]) + 0.05 * trial.plan["kw"].sum()

        def best(**keys: object) -> float:
            return dgsim.run(study.replace(search=keys), objective=cost).summary["search"]["value"]

        tpe, genetic, drawn = (
            np.mean([best(sampler=sampler, seed=seed) for seed in range(8)]) for sampler in ("tpe", "genetic", "random")
        )
        yield Row(
            "Optuna on an objective of the user's own, 69-bus, 150 trials, the mean of eight seeds",
            "lower than random search",
            f"TPE {tpe:.1f}, genetic {genetic:.1f}, random {drawn:.1f}; the model's own plans {best(trials=5):.1f}",
            max(tpe, genetic) < drawn,
        )

    def atwa(self) -> Iterator[Row]:
        study = dgsim.Study.from_file(HERE.parent / "atwa" / "study.toml")
        if not Path(study.weather.file).exists():
            raise FileNotFoundError("run studies/atwa/run.py first, which writes its synthetic weather")
        seconds = run_command(study, self._folder, job="scenarios")[0].seconds
        yield Row("Atwa's eight scenarios, discrete and relaxed", "under 2 minutes", f"{seconds:.0f} s", seconds < 120)

    def _hosting(self, master: Path, levels: list[float], sample: int) -> tuple[dict, float, float]:
        load = {"levels": levels, "hours": [8760 / len(levels)] * len(levels)}
        spent, result = run_command(
            dgsim.Study(feeder={"model": master}, resource=MIX[2:], load=load), self._folder, job="hosting"
        )
        buses = result.hosting["bus"].tolist()
        some = buses[:: max(1, len(buses) // sample)]
        _, solves, seconds = peers.plain_bisection(master, some, levels, 2 * result.summary["feeder"]["load_kw"])
        return result.summary["search"] | {"seconds": spent.seconds}, *(
            n * len(buses) / len(some) for n in (solves, seconds)
        )

    def hosting_123(self) -> Iterator[Row]:
        ours, solves, _ = self._hosting(self._master("IEEE123Master.dss"), [0.3, 1.0], 1000)
        yield Row(
            "IEEE 123, hosting capacity at two load levels",
            "at most a third of plain bisection's power flows",
            f"{ours['power_flows'] / solves:.2f} of them ({ours['power_flows']:,} against {solves:,.0f})",
            ours["power_flows"] <= solves / 3,
        )

    def hosting_8500(self) -> Iterator[Row]:
        ours, solves, seconds = self._hosting(self._master("8500*/Master.dss"), [0.3, 1.0], 12)
        yield Row(
            f"IEEE 8500, hosting capacity of {ours['candidates']} buses at two load levels",
            "3 x plain bisection, timed on a sample",
            f"{seconds / ours['seconds']:.1f} x ({ours['seconds']:.0f} against {seconds:,.0f} s), with "
            f"{ours['power_flows'] / solves:.2f} of its power flows",
            seconds / ours["seconds"] >= 3,
        )

    def hosting_8500_year(self) -> Iterator[Row]:
        spent, result = run_command(self._year(self._master("8500*/Master.dss"), MIX[:1]), self._folder, job="hosting")
        yield Row(
            f"IEEE 8500, hosting capacity of {len(result.hosting)} buses over a PV year",
            "under 10 minutes",
            f"{spent.seconds:.0f} s, {spent.megabytes / 1e3:.2f} GB",
            spent.seconds < 600,
        )

    def pv_8500(self) -> Iterator[Row]:
        spent, result = run_command(self._year(self._master("8500*/Master.dss"), MIX[:1]), self._folder)
        yield Row(
            f"IEEE 8500, PV, three sites among {result.summary['search']['candidates']} buses, a probabilistic year",
            "under 5 minutes and 2 GB",
            f"{spent.seconds:.0f} s, {spent.megabytes / 1e3:.2f} GB",
            spent.seconds < 300 and spent.megabytes < 2000 and result.feasible,
        )

    def connect(self) -> Iterator[Row]:
        for name, pattern, bus, kw, most in (
            ("123", "IEEE123Master.dss", "66", 1500, 15),
            ("8500", "8500*/Master.dss", "m1047515", 2500, 180),
        ):
            (plan := self._folder / "plan.csv").write_text(f"bus,resource,kw\n{bus},pv,{kw}\n", encoding="utf-8")
            study = self._year(self._master(pattern), MIX[:1])
            spent, result = run_command(study, self._folder, "--plan", plan, job="connect")
            yield Row(
                f"IEEE {name}, a request to connect that fails, with {len(result.remedies)} remedies over a PV year",
                f"under {most} s and 2 GB",
                f"{spent.seconds:.0f} s, {spent.megabytes / 1e3:.2f} GB",
                spent.seconds < most and spent.megabytes < 2000 and len(result.remedies) > 0,
            )

    def volt_var(self) -> Iterator[Row]:
        plain = self._year(self._master("IEEE123Master.dss"), MIX[:1])
        smart = plain.replace(resource=[{"kind": "pv", "control": "volt-var"}])
        for job, words in ((dgsim.run, "a PV search"), (dgsim.hosting, "PV hosting over a year")):
            without, seconds = (median_seconds(lambda each=each, job=job: job(each), 1) for each in (plain, smart))
            yield Row(
                f"IEEE 123, {words}, with volt-var",
                "at most 3 x the time without",
                f"{seconds / without:.1f} x ({seconds:.1f} against {without:.1f} s)",
                seconds <= 3 * without,
            )

    def storage(self) -> Iterator[Row]:
        hour = np.arange(8760)
        day = 0.07 + 0.08 * np.exp(-(((hour % 24 - 18.5) / 2.2) ** 2)) - 0.025 * np.exp(-(((hour % 24 - 12) / 3) ** 2))
        price = (
            day * (1 + 0.25 * np.cos((hour - 4800) * np.pi / 2190)) * np.random.default_rng(0).lognormal(0, 0.12, 8760)
        )
        np.savetxt(self._folder / "price.csv", price, "%.4f", header="price per kWh", comments="")
        resources = [
            {"kind": "pv", "unit_kw": 100, "max_kw": 2000, "capex_per_kw": 1000},
            {"kind": "storage", "unit_kw": 100, "max_kw": 1000, "capex_per_kw": 200, "capex_per_kwh": 80},
        ]
        sections = {
            "load": {"profile": "rts"},
            "states": {"method": "hourly"},
            "search": {"sites": 2, "objective": "npv"},
        }
        money = {"price": self._folder / "price.csv", "years": 20}
        study = self._year(self._master("IEEE123Master.dss"), resources, economics=money, **sections)
        spent, result = run_command(study, self._folder)
        yield Row(
            "IEEE 123, PV and storage at two sites, a full hourly year valued over 20 years",
            "under 2 minutes and 2 GB",
            f"{spent.seconds:.0f} s, {spent.megabytes / 1e3:.2f} GB",
            spent.seconds < 120 and spent.megabytes < 2000 and result.plan["resource"].nunique() == 2,
        )

    def front(self) -> Iterator[Row]:
        study = self._year(self._master("IEEE123Master.dss"), [{"kind": "pv", "capex_per_kw": 1200}])
        one, ten = (median_seconds(lambda job=job: job(study), 3) for job in (dgsim.run, dgsim.front))
        yield Row(
            "IEEE 123, a front of ten PV plans",
            "under 3 x one search",
            f"{ten / one:.1f} x ({ten:.1f} against {one:.1f} s)",
            ten < 3 * one,
        )

    def scaling(self) -> Iterator[Row]:
        small, large = (synthetic_feeder(self._folder / f"{buses}.dss", buses) for buses in (200, 2000))
        usual = self._year(small, MIX[:2], states={"wind_step_m_s": 0.7, "final": "all"})
        base, first = run_command(usual, self._folder)
        more_states = usual.replace(states={"wind_step_m_s": 0.16, "solar_bins": 28})
        for key, study in (("nodes", usual.replace(feeder={"model": large})), ("states", more_states)):
            spent, result = run_command(study, self._folder)
            sizes = [
                r.summary["feeder"]["nodes"] if key == "nodes" else r.summary["states"]["solved"]
                for r in (first, result)
            ]
            slower, larger = spent.seconds / base.seconds, spent.megabytes / base.megabytes
            yield Row(
                f"A synthetic feeder, all states solved: {sizes[1]:,} {key} against {sizes[0]:,}",
                "at most 15 x the time and 10 x the memory",
                f"{slower:.1f} x ({spent.seconds:.0f} against {base.seconds:.0f} s) and {larger:.1f} x",
                slower <= 15 and larger <= 10,
            )

    def workers(self) -> Iterator[Row]:
        study = self._year(
            self._master("IEEE123Master.dss"), states={"wind_step_m_s": 0.1, "solar_bins": 40, "final": "all"}
        )
        plan = [("47", "pv", 900), ("76", "wind", 1200)]
        one, two = (median_seconds(lambda n=n: dgsim.evaluate(study, plan, workers=n), 1) for n in (1, 2))
        yield Row(
            "A sweep of 30 s or more, two workers",
            "1.7 x one worker",
            f"{one / two:.2f} x ({two:.0f} against {one:.0f} s)",
            one >= 30 and one / two >= 1.7,
        )


def main() -> None:
    names = [name for name in vars(Bench) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    data = os.environ.get("DGSIM_TEST_DATA")
    parser.add_argument("--feeders", type=Path, default=Path(data, "feeders") if data else None)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    arguments = parser.parse_args()
    lines, whole = ["| Work | Target | Measured | Met |", "|---|---|---|---|"], arguments.only == names
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(arguments.feeders, Path(folder))
        for name in arguments.only:
            try:
                for row in getattr(bench, name)():
                    lines.append(f"| {row.work} | {row.target} | {row.measured} | {'yes' if row.met else '**no**'} |")
                    print(lines[-1], flush=True)
            except (FileNotFoundError, ImportError) as error:
                print(f"Skipped {name}: {error}")
                whole = False
    if whole:
        machine = (
            f"{os.cpu_count()} cores, {platform.machine()} {platform.system()}, Python {platform.python_version()}"
        )
        table = "\n".join(["<!-- table -->", f"Measured on {machine}.", "", *lines, "<!-- end of table -->"])
        text = re.sub(r"(?s)<!-- table -->.*<!-- end of table -->", lambda _: table, PAGE.read_text(encoding="utf-8"))
        PAGE.write_text(text, encoding="utf-8")
        print(f"Wrote {PAGE}")


if __name__ == "__main__":
    main()
