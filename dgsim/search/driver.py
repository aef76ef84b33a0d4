"""Running a study's search method to a plan that holds in every state."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np

from dgsim.assess.case import Case
from dgsim.assess.plan import Plan
from dgsim.assess.solver import Outcome
from dgsim.engine.network import Connection
from dgsim.errors import InputError
from dgsim.inputs.study.study import problem as input_problem
from dgsim.search.evaluator import PlanEvaluator, Trial
from dgsim.search.methods.base import Coverage, Method
from dgsim.search.methods.exhaustive import Exhaustive
from dgsim.search.options import Options
from dgsim.search.problem import Clock, OutOfTime, Problem
from dgsim.search.pruning import Pruned, prune
from dgsim.search.space import Space
from dgsim.search.surrogate.quadratic import Quadratic
from dgsim.search.surrogate.sizing import needs_programme
from dgsim.search.verifier import Stop, Verifier

_PROBLEM_SITES = 12  # for each kind of limit
# By `search.method`: the module under `methods`, and its class. Each loads when used, as Optuna is slow to import.
METHODS = {
    "exhaustive": ("exhaustive", "Exhaustive"),
    "brute-force": ("brute_force", "BruteForce"),
    "optuna": ("sampling", "Sampling"),
    "analytical": ("analytical", "Analytical"),
    "sensitivity": ("successive", "Successive"),
}


@dataclass(frozen=True)
class Found:
    """What a search found."""

    best: Pruned | None  # None if no plan is feasible
    winner: Trial | None  # before it was pruned, with its value on the same states as the runners-up
    closest: Outcome | None  # then, the plan that came nearest
    rejected: Plan | None  # if nothing is best, a plan that would have been better but for a limit
    runners_up: list[Trial]  # the best at other sites
    left_out: str
    timed_out: bool
    bound: float | None
    warnings: list[str]
    candidates: int
    power_flows: int
    seconds: float
    evaluator: PlanEvaluator | None  # with all that the search has learned; None if there was no resource to place


def search(
    case: Case,
    own_objective: Callable[[Outcome], float] | None = None,
    log: Path | None = None,
    options: Options | None = None,
) -> Found:
    """Search by the study's method. `log` is where the method may keep its own progress."""
    if not case.devices:
        bare, fails = case.unplanned, bool(case.violations(case.unplanned))
        best = None if fails else Pruned(bare, 0.0, [], ())
        return Found(best, None, bare if fails else None, None, [], "", False, None, [], 0, 0, 0.0, None)
    settings = case.study.search
    sites, warnings = _away_from_source(case)
    whole = Problem(Space(case, sites, settings.sites, options or Options()), own_objective, log)
    module, name = METHODS[settings.method]
    kind: type[Method] = getattr(import_module(f"dgsim.search.methods.{module}"), name)
    kind.check(whole)
    warnings += case.objective.warnings() if own_objective is None else ()
    _ = case.constraints  # the base case is set-up, not search
    clock, flows = Clock(settings.time_limit_s), case.solver.power_flows
    problem = kind.narrow(whole)
    method = kind.start(problem, clock)
    verifier, timed_out = Verifier(method.evaluator), False
    try:
        if case.objective.only_costs and own_objective is None and not case.violations(case.unplanned):
            method.coverage = Coverage()  # nothing costs less than nothing
        else:
            method.search()
    except OutOfTime:
        timed_out = True
    winner = verifier.winner(method.search_again)

    with clock.lifted():
        best = prune(method.evaluator, winner.outcome) if winner and winner.outcome else None

    coverage, space = method.covered(), problem.space
    left_out = f"the time limit of {settings.time_limit_s:g} s was reached" if timed_out else coverage.left_out
    left_out = verifier.stopped.value if verifier.stopped else left_out
    screened = len(space.buses) < len(whole.space.buses)
    if screened:
        kept = f"the screen kept only {len(space.buses):,} of the {len(whole.space.buses):,} candidate buses"
        left_out = f"{kept}, and {left_out}" if left_out else kept
    bound = None if screened else coverage.bound
    if (
        left_out
        and bound is None
        and winner
        and method.evaluator.has_surrogate
        and not needs_programme(space)
        and not clock.has_run_out
    ):
        with clock.lifted():
            bound = Exhaustive(method.evaluator, whole.space).linearise(winner.plan).program.bound()
    edge = problem.options.likely_peak_loads if needs_programme(space) else problem.options.most_peak_loads
    if winner is not None and space.at_its_edge(winner.plan, edge):
        warnings.append(
            f"A size is {edge:g} times the peak load, where the search stops, as no limit "
            "bounds it. Set the resource's max_kw, or give the lines their ratings."
        )
    return Found(
        best,
        winner,
        case.assess(coverage.closest) if winner is None else None,
        _in_the_way(method.evaluator)
        if best is not None and not best.outcome.plan and not case.objective.only_costs
        else None,
        _runners_up(method.evaluator, winner, best.outcome.plan) if winner and best else [],
        left_out,
        timed_out or verifier.stopped is Stop.TIME_LIMIT,
        bound,
        warnings,
        len(space.sites),
        case.solver.power_flows - flows,
        time.perf_counter() - clock.started,
        method.evaluator,
    )


def search_near(case: Case, earlier: PlanEvaluator, near: Plan) -> tuple[PlanEvaluator, Outcome | None]:
    """Search briefly under other caps, from what an earlier search has learned and from its plan."""
    space = earlier.problem.space
    problem = Problem(Space(case, space.sites, space.most_buses, space.options))
    method = Exhaustive.start(problem, Clock())
    method.evaluator.learn_from(earlier)
    method.resume(near)
    winner = Verifier(method.evaluator).winner(lambda: method.resume(near))
    return method.evaluator, None if winner is None else winner.outcome


def _away_from_source(case: Case) -> tuple[list[Connection], list[str]]:
    """Return the candidates but the source, where any size has the same loss and none meets a limit; and warnings."""
    sources = {case.network.buses[bus].name for bus in case.network.sources}
    listed = list(dict.fromkeys([*case.candidates(), *_at_the_problems(case)]))
    sites = [site for site in listed if site.bus not in sources]
    if not sites:
        raise input_problem(case.study, "search.candidates", "only the source bus is listed. List buses of the feeder.")
    warning = "The source bus is no site for generation, and was left out of search.candidates."
    return sites, [warning] * (len(sites) < len(listed))


def _at_the_problems(case: Case) -> list[Connection]:
    """Return, for least cost with no list of candidates, the bus at or just behind each of the worst problems."""
    if not case.objective.only_costs or case.study.search.candidates:
        return []
    rules, solved, sites = case.constraints, case.unplanned.sweep, []
    for finding in rules.findings(solved.outside, rules.broken(solved), str, _PROBLEM_SITES):
        bus = case.bus_behind(finding.place) or finding.place.partition(".")[0]
        if bus in case.network.bus_index and case.network.bus_index[bus] not in case.network.sources:
            with contextlib.suppress(InputError):  # a lone phase with no ground takes no plant
                sites.append(case.network.connect(bus))
    return sites


def _in_the_way(evaluator: PlanEvaluator) -> Plan | None:
    """Return the smallest step towards the best site, if that would gain anything."""
    space, options = evaluator.problem.space, evaluator.options
    few = space.within(space.in_feeder_order()[:: len(space.buses) // options.probed_buses + 1])
    with evaluator.clock.lifted():
        model = Quadratic(evaluator, few, ())
    small_kw = options.probe_size * few.scale_kw
    sizes = np.array([few.smallest(variable) if few.discrete[variable] else small_kw for variable in range(few.size)])
    sizes = np.where(np.isfinite(sizes), sizes, 0)
    gain = model.gradient * sizes + model.hessian.diagonal() * sizes**2 / 2
    best = gain.argmin(keepdims=True)
    return few.plan(best, sizes[best]) or None if gain.min() < 0 else None


def _runners_up(evaluator: PlanEvaluator, winner: Trial, pruned: Plan) -> list[Trial]:
    found, seen = [], {frozenset(plant.site.bus for plant in plan) for plan in ((), winner.plan, pruned)}
    for trial in evaluator.ranked():
        if (buses := frozenset(plant.site.bus for plant in trial.plan)) not in seen:
            seen.add(buses)
            found.append(trial)
    return found[: evaluator.options.runners_up]
