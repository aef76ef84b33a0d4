"""Every discrete plan, solved in OpenDSS: the reference that the fast search is tested against."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from dgsim.assess.constraints.bounds import TOLERANCE
from dgsim.assess.constraints.caps import broken_caps
from dgsim.assess.plan import Plan
from dgsim.assess.sizes import largest_kw
from dgsim.assess.solver import Outcome
from dgsim.engine.figures import EXCESS
from dgsim.engine.sweep import states_per_task
from dgsim.inputs.caps import MAX_BRUTE_FORCE_PLANS, MAX_BRUTE_FORCE_WORK
from dgsim.inputs.study.study import problem as input_problem
from dgsim.search.evaluator import Trial
from dgsim.search.methods.base import Coverage, Method
from dgsim.search.other_evaluators import evaluator_for
from dgsim.search.problem import Clock, Problem
from dgsim.search.space import Space

_REMEDY = 'Use fewer candidates, sites or sizes, or method = "exhaustive".'


def refuse_if_too_large(space: Space) -> int:
    """Return the number of plans, or raise InputError if they cannot all be solved."""
    case, study = space.case, space.case.study
    for number, resource in enumerate(case.devices):
        if resource.per_level:
            raise input_problem(study, f"resource[{number + 1}].dispatch", f"output per level is continuous. {_REMEDY}")
        if largest_kw(case, number) == math.inf:
            raise input_problem(
                study,
                f"resource[{number + 1}].max_kw",
                "missing, so there is no end to the sizes that brute-force would list. Add it, or "
                "limits.max_bus_kw or max_total_kw.",
            )
    count, states = space.count_plans(), len(case.states)
    if count > MAX_BRUTE_FORCE_PLANS or count * states * case.network.nodes > MAX_BRUTE_FORCE_WORK:
        shown = f"{count:,}" if count < 10**24 else f"more than 10^{int(math.log10(count))}"
        raise input_problem(
            study,
            "search.method",
            f"brute-force would solve {shown} plans, each in {states:,} states of {case.network.nodes:,} nodes. Its "
            f"limits are {MAX_BRUTE_FORCE_PLANS:,} plans, and {MAX_BRUTE_FORCE_WORK:,} plans x states x nodes. "
            f"{_REMEDY}",
        )
    return count


class BruteForce(Method):
    """Solves every plan on all the states behind the reported figures."""

    @classmethod
    def check(cls, problem: Problem) -> None:
        if problem.case.study.search.screen is None:  # else the count is known only after the screen
            refuse_if_too_large(problem.space)

    @classmethod
    def start(cls, problem: Problem, clock: Clock) -> Method:
        return cls(evaluator_for(problem, clock))

    def search(self) -> None:
        evaluator, case, options = self.evaluator, self.evaluator.case, self.options
        self.coverage = Coverage("not every plan was solved")
        tick = case.solver.ticker("Solving every plan", refuse_if_too_large(self.space))
        plans = (plan for plan in _every_plan(self.space) if not broken_caps(plan, case.caps))
        size = max(options.brute_least_plans, options.brute_tasks * states_per_task(case.network) // len(case.states))
        kept: list[Trial] = []
        try:
            while group := list(itertools.islice(plans, size)):
                for outcome in case.assess_each(group):
                    kept.append(self._trial(outcome))
                    tick()
                    evaluator.clock.check()
                kept = sorted(kept, key=lambda trial: (max(trial.excess, 0), trial.value))[: options.brute_kept]
        finally:
            for trial in kept:
                evaluator.add(trial)
        self.coverage = Coverage(closest=next(iter(evaluator.trials), ()))

    def search_again(self) -> None:
        """Every plan has been solved already."""

    def covered(self) -> Coverage:
        return self.coverage  # its plans were not tried by the evaluator, whose caveats do not apply

    def _trial(self, outcome: Outcome) -> Trial:
        case, plan, solved = self.evaluator.case, outcome.plan, outcome.sweep
        if len(case.constraints.unsolved(solved)):
            return Trial(plan, excess=math.inf)
        excess = float(np.nanmax(solved.figures[:, EXCESS], initial=-np.inf)) - TOLERANCE
        if len(case.constraints.reverse.surplus(solved)) or case.broken_export_limits(outcome):
            excess = max(excess, TOLERANCE)
        return Trial(plan, case.value(plan, solved, outcome.power), case.loss_mwh(solved), excess)


def _every_plan(space: Space) -> Iterator[Plan]:
    yield ()
    choices = [space.choices(bus) for bus in range(len(space.buses))]
    for used in range(1, space.most_buses + 1):
        for buses in itertools.combinations(range(len(space.buses)), used):
            variables = space.variables(buses)
            for sizes in itertools.product(*(choices[bus] for bus in buses)):
                yield space.plan(variables, np.concatenate(sizes))
