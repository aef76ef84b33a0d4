"""A study made ready: its feeder loaded, its states built, its base case solved and its limits set."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np

from dgsim.arrays import Floats, Ints
from dgsim.assess import limits
from dgsim.assess.economics import lifetime_cost_per_kw, present_price
from dgsim.assess.limits import Finding, Reversal
from dgsim.assess.objectives import INDICES
from dgsim.assess.operation.control import Controller
from dgsim.assess.operation.hours import Outcome, run_hours
from dgsim.assess.plan import Plan, available_kw, batch_of, element_names, with_kvar
from dgsim.assess.selection import select
from dgsim.assess.setup import check_loads, script_for, setup_for
from dgsim.engine.feeder import FAILURES, REMEDIES
from dgsim.engine.network import Connection
from dgsim.engine.shapes import read_shapes
from dgsim.engine.snapshot import describe
from dgsim.engine.sweep import LOSS_KW, METRICS, SOURCE_KW, Sweep, sweep
from dgsim.engine.workers import process
from dgsim.engine.workers.pool import Pool
from dgsim.errors import EngineError, InputError
from dgsim.inputs.study.study import Study, problem
from dgsim.progress import Progress, silent
from dgsim.states.build import build_states
from dgsim.states.sources import read_sources

_MAX_UNSOLVED_SHARE = 0.02


class Case:
    """Use it in a `with` block. The base case is solved when it is first needed."""

    def __init__(
        self,
        study: Study,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress = silent,
    ) -> None:
        self.study, self.progress = study, progress
        self.hourly = study.states.method == "hourly"
        progress("Reading the inputs", 0, 0)
        process.warm_up()
        self.script = script_for(study)
        self.sources = read_sources(study)
        self.pool = Pool(setup_for(study, self.script, self.sources), workers, scheduler)
        try:
            self._build()
        except BaseException:
            self.pool.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.close()

    def _build(self) -> None:
        study, sources = self.study, self.sources
        self.progress("Loading the model", 0, 0)
        self.loaded = self.pool.call(describe)
        self.network = network = self.loaded.network
        shapes = self.pool.call(read_shapes) if self.pool.setup.shapes != "off" else None
        self.warnings = [*self.loaded.warnings, *check_loads(study, sources, network, shapes)]
        self.warnings += sources.weather.warnings if sources.weather else ()
        curves = None if shapes is None else (shapes.total, shapes.components)
        self.timeline = build_states(study, sources, curves, "PVSystem" in network.counts)
        self.warnings += self.timeline.warnings
        every = self.timeline.states
        self.capacity_factors: Floats = every.hours @ every.output / every.hours.sum()
        self.peak_kw = float(self.load_kw(self.timeline.peak.load)[0])
        self.caps = limits.caps_for(study, self.capacity_factors, self.peak_kw)
        self.selection = select(study, every, network)
        self.states = self.selection.states

    def load_kw(self, load: Floats) -> Floats:
        """Return the nominal kW of load at some values of `States.load`."""
        fixed_kw = self.network.fixed_load_kw if self.pool.setup.shapes == "off" or self._plain_profile else 0
        return fixed_kw + (self.network.load_kw - fixed_kw) * load

    @property
    def _plain_profile(self) -> bool:
        return self.study.load.profile != "model" and not self.sources.classes

    def describe(self, row: int, plan: Plan | None = None) -> str:
        """Say in words which state a row is, with the outputs if there is a plan."""
        return self.states.describe(row, [resource.name for resource in self.study.resource] if plan else [])

    def elements(self, plan: Plan) -> list[str]:
        """Name each plant's Generator."""
        return element_names(plan, self.study.resource, self.loaded.generator_names)

    def candidates(self) -> list[Connection]:
        """Return the sites that the study allows."""
        search, network = self.study.search, self.network
        sites, problems = [], []
        for label in search.candidates or network.default_candidates():
            try:
                site = network.connect(label)
                if search.per_phase and site.phases > 1:
                    nodes = site.nodes[: site.phases]
                    parts = [f"{a}.{b}" for a, b in zip(nodes, nodes[1:] + nodes[:1], strict=True)]
                    sites += [network.connect(f"{site.bus}.{part}") for part in (parts if site.delta else nodes)]
                else:
                    sites.append(site)
            except InputError as error:
                problems.append(str(problem(self.study, "search.candidates", error)))
        if problems:
            raise InputError("\n".join(problems))
        if not sites:
            raise problem(
                self.study,
                "search.candidates",
                "the model has no energised bus but the source. Check it with dgsim check.",
            )
        return list(dict.fromkeys(sites))

    def year_spans(self) -> list[slice]:
        """Return the rows of each year of an hourly study."""
        length = len(self.states) // self.timeline.years
        return [slice(start, start + length) for start in range(0, len(self.states), length)]

    @cached_property
    def base(self) -> Outcome:
        """The feeder with no plan."""
        outcome = self._solve((), limits.written_ceilings(self.study.limits, self.network), "Solving the base case")
        failed = np.flatnonzero(~outcome.sweep.solved)
        if len(failed):
            status = int(outcome.sweep.status[failed[0]])
            share = self.states.hours[failed].sum() / self.states.hours.sum()
            cause = (
                f"With no new generation {FAILURES[status]} in {len(failed):,} of {len(self.states):,} states, "
                f"first at {self.describe(int(failed[0]))}."
            )
            if share > _MAX_UNSOLVED_SHARE:
                raise EngineError(f"{self.script.master}: {cause} {REMEDIES[status]}")
            self.warnings.append(
                f"{cause} Those states ({share:.2%} of the year) are left out, and the rest weighted up. "
                f"{REMEDIES[status]}"
            )
        return outcome

    @cached_property
    def ceilings(self) -> Floats:
        """The limit of each watched row."""
        return limits.ceilings_for(self.study.limits, self.network, self.base.sweep.peak)

    @cached_property
    def reversal(self) -> Reversal:
        """The limit on reverse flow."""
        return Reversal(self.study, self.states, self.base.sweep)

    def assess(self, plan: Plan, controller: Controller | None = None, stage: str = "Solving the plan") -> Outcome:
        """Solve a plan over the states behind the reported figures."""
        if not plan and controller is None:
            return self.base
        return self._solve(plan, self.ceilings, stage, controller)

    def _solve(self, plan: Plan, ceilings: Floats, stage: str, controller: Controller | None = None) -> Outcome:
        if self.hourly:
            return run_hours(self, plan, self.year_spans(), ceilings, stage, controller)
        resources = self.study.resource
        batch = batch_of(plan, resources, self.states)
        report = (lambda done, total: self.progress(stage, done, total)) if stage else None
        solved = sweep(self.pool, self.network, batch, ceilings, report)
        return Outcome(plan, solved, with_kvar(plan, resources, available_kw(plan, self.states)))

    def violations(self, outcome: Outcome, most: int = 1) -> list[Finding]:
        """Return what a plan breaks: for each kind of limit, the `most` worst places."""
        solved = outcome.sweep

        def when(row: int) -> str:
            return self.describe(row, outcome.plan)

        found = limits.unsolved(solved, self.base.sweep, when)
        rows = limits.broken_rows(solved, self.ceilings)
        found += limits.worst_rows(self.network, solved, self.ceilings, rows, when, most)
        if len(self.reversal.surplus(solved)):
            found.append(self.reversal.finding(solved, when))
        return found + limits.broken_caps(outcome.plan, self.caps)

    def hours_of(self, solved: Sweep) -> Floats:
        """Return each state's hours, with those of unsolved states spread over the rest."""
        hours = self.states.hours[: len(solved.status)]
        kept = hours * solved.solved
        return kept * (hours.sum() / kept.sum()) if 0 < kept.sum() < hours.sum() else kept

    def weights(self, rows: Ints | slice, hours: Floats, objective: str | None = None) -> Floats:
        """Return (states, metrics) weights: their sum with the figures, plus `cost`, is what is minimised."""
        objective = objective or self.study.search.objective
        weights = np.zeros((len(hours), METRICS))
        if objective == "loss":
            weights[:, LOSS_KW] = hours / 1000
        elif objective == "npv":
            assert self.study.economics is not None
            weights[:, SOURCE_KW] = hours * present_price(self.study.economics, self.states)[rows]
        else:
            for metric, weight in zip(INDICES.values(), self.study.search.weights, strict=True):
                weights[:, metric] = weight * self.index_weights(rows, hours, metric)
        return weights

    def index_weights(self, rows: Ints | slice, hours: Floats, metric: int) -> Floats:
        """Return the weights that make a metric's sum its mean ratio to the base case, state by state."""
        base = np.nan_to_num(self.base.sweep.figures[rows, metric])
        # With no load there is nothing to compare with, so such a state is left out.
        counted = hours * (np.abs(base) > 1e-6 * np.abs(base).max(initial=0))
        return np.asarray(counted / (counted.sum() or 1) / np.where(counted > 0, np.abs(base), 1))

    @cached_property
    def cost_per_kw(self) -> Floats:
        """What each kW of each resource adds to the objective."""
        npv = self.study.search.objective == "npv"
        return lifetime_cost_per_kw(self.study) if npv else np.zeros(len(self.study.resource))

    def cost(self, plan: Plan) -> float:
        """Return what building a plan adds to the objective."""
        return float(sum(self.cost_per_kw[plant.resource] * plant.kw for plant in plan))

    def value(self, plan: Plan, solved: Sweep) -> float:
        """Return the objective, as it is minimised."""
        weights = self.weights(slice(None), self.hours_of(solved))
        return float(np.nansum(weights * solved.figures[:, :METRICS])) + self.cost(plan)
