"""Every discrete plan, solved in OpenDSS: the reference that the fast search is tested against."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from dgsim.assess.limits import broken_caps
from dgsim.assess.operation.control import TOLERANCE
from dgsim.assess.plan import Plan, batch_of
from dgsim.engine.sweep import EXCESS, LOSS_KW, Sweep, solve_batches, states_per_task
from dgsim.inputs.caps import MAX_BRUTE_FORCE_PLANS, MAX_BRUTE_FORCE_WORK
from dgsim.inputs.study.study import problem
from dgsim.search.evaluator import Judge, Trial
from dgsim.search.space import Space, largest_kw

_REMEDY = 'Use fewer candidates, sites or sizes, or method = "exhaustive".'


def refuse_if_too_large(space: Space) -> int:
    """Return the number of plans, or raise InputError if they cannot all be solved."""
    case, study = space.case, space.case.study
    for number, resource in enumerate(study.resource):
        if resource.dispatch == "per-level":
            raise problem(study, f"resource[{number + 1}].dispatch", f"output per level is continuous. {_REMEDY}")
        if largest_kw(case, number) == math.inf:
            raise problem(
                study,
                f"resource[{number + 1}].max_kw",
                "missing, so there is no end to the sizes that brute-force would list. Add it, or "
                "limits.max_bus_kw or max_total_kw.",
            )
    count, states = space.count_plans(), len(case.states)
    if count > MAX_BRUTE_FORCE_PLANS or count * states * case.network.nodes > MAX_BRUTE_FORCE_WORK:
        shown = f"{count:,}" if count < 10**24 else f"more than 10^{int(math.log10(count))}"
        raise problem(
            study,
            "search.method",
            f"brute-force would solve {shown} plans, each in {states:,} states of {case.network.nodes:,} nodes. Its "
            f"limits are {MAX_BRUTE_FORCE_PLANS:,} plans, and {MAX_BRUTE_FORCE_WORK:,} plans x states x nodes. "
            f"{_REMEDY}",
        )
    return count


def brute_force(judge: Judge, space: Space) -> None:
    """Solve every plan on all the states behind the reported figures, and leave the best with the judge."""
    case = judge.case
    total = refuse_if_too_large(space)
    plans = (plan for plan in _every_plan(space) if not broken_caps(plan, case.caps))
    kept: list[Trial] = []
    done = 0
    try:
        while group := list(itertools.islice(plans, max(8, 20 * states_per_task(case.network) // len(case.states)))):
            for plan, solved in zip(group, _solve(judge, group), strict=True):
                kept.append(_trial(judge, plan, solved))
                done += 1
                case.progress("Solving every plan", done, total)
                judge.check_time()
            kept = sorted(kept, key=lambda trial: (max(trial.excess, 0), trial.value))[:200]
    finally:
        for trial in kept:
            judge.add(trial)


def _solve(judge: Judge, plans: list[Plan]) -> Iterator[Sweep]:
    case = judge.case
    if case.hourly:
        return (case.assess(plan, stage="").sweep for plan in plans)
    batches = [batch_of(plan, case.study.resource, case.states) for plan in plans]
    size = max(1, states_per_task(case.network) // len(case.states))
    jobs = [(batches[i : i + size], case.ceilings + TOLERANCE) for i in range(0, len(batches), size)]
    return iter([solved for part in case.pool.map(solve_batches, jobs) for solved in part])


def _trial(judge: Judge, plan: Plan, solved: Sweep) -> Trial:
    case = judge.case
    counted = case.base.sweep.solved
    if len(solved.peak):
        excess = float((solved.peak - case.ceilings).max()) - TOLERANCE
    else:
        excess = float(np.nanmax(solved.figures[:, EXCESS], initial=-np.inf))
    if not solved.solved[counted].all():
        return Trial(plan, excess=math.inf)
    if len(case.reversal.surplus(solved)):
        excess = max(excess, TOLERANCE)
    loss_mwh = float(np.nansum(case.hours_of(solved) * solved.figures[:, LOSS_KW])) / 1000
    return Trial(plan, case.value(plan, solved), loss_mwh, excess)


def _every_plan(space: Space) -> Iterator[Plan]:
    yield ()
    options = [space.options(bus) for bus in range(len(space.buses))]
    for used in range(1, space.most_buses + 1):
        for buses in itertools.combinations(range(len(space.buses)), used):
            variables = space.variables(buses)
            for sizes in itertools.product(*(options[bus] for bus in buses)):
                yield space.plan(variables, np.concatenate(sizes))
