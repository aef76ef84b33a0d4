"""Running a study's search method to a plan that holds in every state."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from dgsim.assess.case import Case
from dgsim.assess.operation.hours import Outcome
from dgsim.assess.plan import Plan
from dgsim.engine.network import Connection
from dgsim.inputs.study.study import problem
from dgsim.search import screens
from dgsim.search.dispatch_judge import DispatchJudge
from dgsim.search.evaluator import Judge, OutOfTime, Trial
from dgsim.search.methods.brute_force import brute_force, refuse_if_too_large
from dgsim.search.methods.exhaustive import Exhaustive, Verdict
from dgsim.search.methods.switched import Switched
from dgsim.search.space import Space
from dgsim.search.surrogate.lattice import can_score
from dgsim.search.surrogate.quadratic import Quadratic

_RUNNERS_UP = 5


@dataclass(frozen=True)
class Found:
    """What a search found."""

    outcome: Outcome | None  # None if no plan is feasible
    closest: Outcome | None  # then, the plan that came nearest
    rejected: Plan | None  # if nothing is best, a plan that would have been better but for a limit
    winner: Trial | None
    runners_up: list[Trial]  # the best at other sites, with values on the same states as the winner's
    left_out: str
    bound: float | None
    candidates: int
    power_flows: int
    seconds: float


class _Method(Protocol):
    verdict: Verdict

    def run(self) -> None:
        """Leave plans with the judge."""


class _BruteForce:
    def __init__(self, judge: Judge, space: Space) -> None:
        self._judge, self._space = judge, space
        self.verdict = Verdict("not every plan was solved")

    def run(self) -> None:
        brute_force(self._judge, self._space)
        self.verdict = Verdict(closest=next(iter(self._judge.trials), ()))


def search(case: Case, objective: Callable[[Outcome], float] | None = None, log: Path | None = None) -> Found:
    """Search by the study's method. `objective` and `log` are Optuna's."""
    settings = case.study.search
    space = Space(case, _away_from_source(case), settings.sites)
    if settings.method == "brute-force" and settings.screen is None:
        refuse_if_too_large(space)
    _ = case.ceilings  # the base case is set-up, not search
    started, flows = time.perf_counter(), case.pool.power_flows
    switched = any(resource.switching != "none" for resource in case.study.resource)
    dispatched = switched and settings.method in ("exhaustive", "optuna")
    judge = Judge(case)
    every_bus = len(space.buses)
    if settings.screen is not None and settings.method != "sensitivity":
        best_first = np.argsort(-screens.scores(judge, space, settings.screen), kind="stable")
        space = space.within(best_first[: settings.screen_keep].tolist(), settings.sites)
    dispatched = dispatched and can_score(space)
    judge = DispatchJudge(case) if dispatched else judge
    judge.deadline = started + (settings.time_limit_s or np.inf)
    method, again = _method(judge, space, objective, log)
    timed_out = False
    try:
        method.run()
    except OutOfTime:
        timed_out = True
    own = getattr(method, "own", None) if objective is not None else None
    if own is not None:
        ranked = sorted((trial for trial in own.values() if trial.feasible), key=lambda trial: trial.value)
        winner = ranked[0] if ranked else None
        outcome = winner and case.assess(winner.plan)
    else:
        with contextlib.suppress(OutOfTime):
            judge.trial(())
        winner = judge.conclude(again, space.scaled)
        if winner is not None and _is_rounding(winner, judge, space) and judge.confirm(judge.trials[()]):
            winner = judge.trials[()]
        outcome, ranked = winner and winner.outcome, judge.ranked()
    left_out = method.verdict.left_out
    if timed_out or judge.cut_short:
        left_out = judge.cut_short or f"the time limit of {settings.time_limit_s:g} s was reached"
    elif switched and not dispatched and settings.method != "brute-force":
        left_out = left_out or "only plans that keep the limits with every turbine running were ranked"
    elif judge.reverse_hours_assigned and len(case.study.resource) > 1 and settings.method != "brute-force":
        left_out = left_out or "the hours of reverse flow were assigned to suit the best plan's mix of resources"
    if outcome is not None and space.at_its_edge(outcome.plan):
        case.warnings.append(
            "A size is 20 times the peak load, where the search stops, as no limit bounds it. Set the resource's "
            "max_kw, or give the lines their ratings."
        )
    if len(space.buses) < every_bus:
        screened = f"the screen kept only {len(space.buses):,} of the {every_bus:,} candidate buses"
        left_out = f"{screened}, and {left_out}" if left_out else screened
    closest = case.assess(method.verdict.closest or ()) if outcome is None else None
    return Found(
        outcome,
        closest,
        _in_the_way(judge, space) if winner is not None and not winner.plan else None,
        winner,
        _runners_up(ranked, winner),
        left_out,
        method.verdict.bound if len(space.buses) == every_bus else None,
        len(space.sites),
        case.pool.power_flows - flows,
        time.perf_counter() - started,
    )


def _away_from_source(case: Case) -> list[Connection]:
    """Return the candidates but the source, where any size has the same loss and none meets a limit."""
    sources = {case.network.buses[bus].name for bus in case.network.sources}
    listed = case.candidates()
    sites = [site for site in listed if site.bus not in sources]
    if not sites:
        raise problem(case.study, "search.candidates", "only the source bus is listed. List buses of the feeder.")
    if len(sites) < len(listed):
        case.warnings.append("The source bus is no site for generation, and was left out of search.candidates.")
    return sites


def _method(
    judge: Judge, space: Space, objective: Callable[[Outcome], float] | None, log: Path | None
) -> tuple[_Method, Callable[[], None]]:
    """Return the method, and what it does when its winner fails in some state."""
    name = judge.case.study.search.method
    method: _Method
    if name == "optuna":
        from dgsim.search.methods.sampling import Sampling  # Optuna is slow to import

        sampling = Sampling(judge, space, objective, log)
        return sampling, sampling.refine
    if name == "brute-force":
        return _BruteForce(judge, space), lambda: None
    if isinstance(judge, DispatchJudge):
        return Switched(judge, space), lambda: None
    if name == "exhaustive":
        method = Exhaustive(judge, space)
    else:
        method = screens.Analytical(judge, space) if name == "analytical" else screens.Successive(judge, space)
    return method, method.run


def _is_rounding(winner: Trial, judge: Judge, space: Space) -> bool:
    """Say whether a plan beats nothing only by noise, or by a sliver within a limit's tolerance."""
    nothing = judge.trials.get(())
    if not winner.plan or nothing is None or not nothing.feasible:
        return False
    sliver = sum(plant.kw for plant in winner.plan) < min(2e-3 * space.unit_kw, 0.5 * space.upper.min())
    return (sliver and not space.discrete.any()) or abs(nothing.value - winner.value) < 1e-6 * judge.loss_value


def _in_the_way(judge: Judge, space: Space) -> Plan | None:
    """Return the smallest step towards the best site, if that would gain anything."""
    judge.deadline = np.inf
    few = space.within(space.in_feeder_order()[:: len(space.buses) // 200 + 1])
    model = Quadratic(judge, few, ())
    sizes = np.array([few.above(v, 0.005) if few.discrete[v] else 0.01 * few.unit_kw for v in range(few.size)])
    sizes = np.where(np.isfinite(sizes), sizes, 0)
    gain = model.gradient * sizes + model.hessian.diagonal() * sizes**2 / 2
    best = gain.argmin(keepdims=True)
    return few.plan(best, sizes[best]) or None if gain.min() < 0 else None


def _runners_up(ranked: list[Trial], winner: Trial | None) -> list[Trial]:
    if winner is None:
        return []
    by_sites = {frozenset(plant.site.bus for plant in winner.plan): winner}
    for trial in ranked:
        if trial.plan and len(by_sites) <= _RUNNERS_UP:
            by_sites.setdefault(frozenset(plant.site.bus for plant in trial.plan), trial)
    return list(by_sites.values())[1:]
