"""Search by Optuna, helped by the quadratic model.

For the study's own objective Optuna chooses the buses and the model sizes them. For a user's
objective, of which the model knows nothing, Optuna chooses the sizes too, and the model's best
plans are only its first trials.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import optuna
from optuna.storages.journal import JournalFileBackend

from dgsim.assess.limits import broken_caps
from dgsim.assess.operation.hours import Outcome
from dgsim.assess.plan import Plan
from dgsim.engine.sweep import EXCESS
from dgsim.search.dispatch_judge import DispatchJudge
from dgsim.search.evaluator import Judge, Trial
from dgsim.search.methods.exhaustive import Exhaustive, Verdict
from dgsim.search.methods.switched import Switched
from dgsim.search.space import Buses, Space, largest_kw

_SUGGESTED = 5
_RECENTRE_AT = (1, 6, 40)  # trials after which the model is rebuilt around the best plan
_POPULATION = 30


class _Guide(Protocol):
    def centre(self, anchor: Plan) -> list[Plan]:
        """Rebuild the model around a plan, and return the model's best plans."""

    def attempt(self, buses: Buses, worth_solving: bool) -> Trial:
        """Size a set of buses. Unless it is promising or `worth_solving`, return the model's value."""


class _SteadyGuide:
    def __init__(self, judge: Judge, space: Space) -> None:
        self._judge, self._space = judge, space
        self.search = Exhaustive(judge, space)

    def centre(self, anchor: Plan) -> list[Plan]:
        ranking = self.search.centre(anchor)
        self._program = program = ranking.program
        found = [program.settle(buses, on_grid=True) for buses in ranking.good_sets([])[:_SUGGESTED]]
        return [program.plan(solution) for solution in found if solution is not None]

    def attempt(self, buses: Buses, worth_solving: bool) -> Trial:
        program = self._program
        ranked = program.space.buses
        places = tuple(ranked.index(name) for name in (self._space.buses[b] for b in buses) if name in ranked)
        solution = program.settle(places, on_grid=True) if places else None
        if solution is None:
            return Trial((), excess=math.inf)
        if worth_solving or (solution.feasible and solution.value < self._judge.best_value() + self.search.margin()):
            return self.search.attempt(program, solution)
        plan = program.plan(solution)
        value = program.model.value(program.space.vector(plan))
        return Trial(plan, value, excess=0 if solution.feasible else solution.breach)


class _SwitchedGuide:
    def __init__(self, judge: DispatchJudge, space: Space) -> None:
        self._judge = judge
        self._search = Switched(judge, space)

    def centre(self, anchor: Plan) -> list[Plan]:
        self._lattice = self._search.centre(anchor)
        return [plan for _, plan in self._search.swapping(self._lattice)[:_SUGGESTED]]

    def attempt(self, buses: Buses, worth_solving: bool) -> Trial:
        found = self._lattice.score(buses)
        if not found:
            return Trial((), excess=math.inf)
        value, plan = found[0]
        if worth_solving or value < self._judge.best_value() + self._search.margin():
            return self._judge.trial(plan)
        return Trial(plan, value, excess=0)


class _NoLock:
    """One process writes the file, and a lock left by a killed run would only hold the next one up."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        pass


class Sampling:
    """`objective`, if given, is the user's: it takes a solved plan and returns what to minimise."""

    def __init__(
        self, judge: Judge, space: Space, objective: Callable[[Outcome], float] | None, log: Path | None
    ) -> None:
        self._judge, self._space, self._objective, self._log = judge, space, objective, log
        self._settings = judge.case.study.search
        self._order = space.in_feeder_order()
        self._slots = space.most_buses
        self._every_bus = self._slots == len(space.buses)
        self._sizes_too = objective is not None or self._every_bus
        self._guide: _Guide = (
            _SwitchedGuide(judge, space) if isinstance(judge, DispatchJudge) else _SteadyGuide(judge, space)
        )
        self._queue: list[Plan] = []
        self.own: dict[Plan, Trial] = {}  # by the user's objective
        self.verdict = Verdict("Optuna samples plans rather than listing them")

    def run(self) -> None:
        """Run the trials, after those that the log already holds."""
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            self._run()
        finally:
            optuna.logging.set_verbosity(verbosity)
        self.refine()

    def _run(self) -> None:
        judge = self._judge
        stored = self._stored()
        earlier = stored.get_trials() if stored else []
        study = optuna.create_study()
        judge.trial(())
        self._queue = self._guide.centre(())
        for number in range(self._settings.trials):
            judge.check_time()
            judge.case.progress("Running trials", number, self._settings.trials)
            if number in _RECENTRE_AT and self._objective is None:
                self._queue = self._guide.centre(self._leader())
            suggested = self._queue.pop(0) if self._queue else None
            if number < len(earlier):
                # Going through it again costs no power flows, and leaves the judge as it then was.
                self._evaluate(optuna.trial.FixedTrial(earlier[number].params), suggested, earlier[number])
                study.add_trial(earlier[number])
                continue
            if suggested is not None:
                study.enqueue_trial(self._parameters(suggested))
            # A sampler seeded by the trial's number makes a resumed search equal an unbroken one.
            study.sampler = self._sampler(number)
            asked = study.ask()
            found = self._evaluate(asked, suggested, None)
            asked.set_constraint("limits", min(max(found.excess, 0), 1e3))
            finished = study.tell(asked, min(found.value, 1e300))
            if stored is not None:
                stored.add_trial(finished)

    def refine(self) -> None:
        """Refit the sizes of the best plan, under all that the judge has learned."""
        judge = self._judge
        self.verdict.closest = self._leader()
        if isinstance(self._guide, _SteadyGuide) and self._objective is None:
            if judge.lessons:
                for plan in self._guide.centre(self._leader()):
                    self._guide.attempt(self._space.buses_of(plan), True)
            if (best := judge.best()) is not None and best.plan:
                self._guide.search.polish(best)

    def _leader(self) -> Plan:
        best = self._judge.best()
        return (best or min(self._judge.trials.values(), key=lambda trial: trial.excess)).plan

    def _stored(self) -> optuna.Study | None:
        if self._log is None:
            return None
        if self._log.exists():
            lines = self._log.read_bytes()
            with self._log.open("r+b") as file:
                file.truncate(lines.rfind(b"\n") + 1)  # a kill may have cut the last line short
        backend = JournalFileBackend(str(self._log), lock_obj=_NoLock())  # type: ignore[arg-type]
        storage = optuna.storages.JournalStorage(backend)
        return optuna.create_study(study_name="dgsim", storage=storage, load_if_exists=True)

    def _sampler(self, number: int) -> optuna.samplers.BaseSampler:
        seed = int(np.random.SeedSequence([self._settings.seed, number]).generate_state(1)[0])
        if self._settings.sampler == "genetic":
            return optuna.samplers.NSGAIISampler(population_size=_POPULATION, seed=seed)
        return optuna.samplers.TPESampler(seed=seed)

    def _largest(self, variable: int) -> float:
        space = self._space
        capped = largest_kw(space.case, space.kinds[space.kind[variable]].resource) < math.inf
        return float(space.upper[variable]) if capped else min(float(space.upper[variable]), 3 * space.unit_kw)

    def _parameters(self, plan: Plan) -> dict[str, Any]:
        space = self._space
        used = sorted(space.buses_of(plan), key=self._order.index) or [self._order[0]]
        buses = self._order if self._every_bus else [*used, *[used[-1]] * (self._slots - len(used))]
        x = space.vector(plan)
        parameters: dict[str, Any] = {}
        for slot, bus in enumerate(buses):
            if not self._every_bus:
                parameters[f"bus_{slot}"] = self._order.index(bus)
            for i, variable in enumerate(space.members[bus].tolist() if self._sizes_too else ()):
                parameters[f"size_{slot}_{i}"] = min(x[variable] / (self._largest(variable) or 1), 1.0)
        return parameters

    def _evaluate(self, asked: Any, suggested: Plan | None, earlier: optuna.trial.FrozenTrial | None) -> Trial:
        space, last = self._space, len(self._order) - 1
        slots = range(self._slots)
        buses = self._order if self._every_bus else [self._order[asked.suggest_int(f"bus_{s}", 0, last)] for s in slots]
        if not self._sizes_too:
            return self._guide.attempt(tuple(sorted(set(buses))), suggested is not None)
        x = np.zeros(space.size)
        for slot, bus in enumerate(buses):
            for i, variable in enumerate(space.members[bus].tolist()):
                kw = asked.suggest_float(f"size_{slot}_{i}", 0, 1) * self._largest(variable)
                if space.discrete[variable]:
                    kw = min(space.below(variable, kw), space.above(variable, kw), key=lambda size: abs(size - kw))
                x[variable] = kw
        plan = space.plan(np.arange(space.size), x)
        if self._objective is not None:
            return self._by_user(plan, self._objective, earlier)
        if suggested is not None and isinstance(self._guide, _SteadyGuide):
            self._guide.attempt(tuple(range(len(space.buses))), True)
        return self._judge.trial(plan)

    def _by_user(self, plan: Plan, objective: Callable[[Outcome], float], earlier: Any) -> Trial:
        case = self._judge.case
        if plan not in self.own:
            if earlier is not None:
                trial = Trial(plan, earlier.value, excess=earlier.constraints["limits"])
            elif broken := broken_caps(plan, case.caps):
                trial = Trial(plan, excess=max(abs(b.value - b.bound) / max(b.value, b.bound) for b in broken))
            else:
                outcome = case.assess(plan, stage="")
                trial = Trial(plan, excess=0)
                if case.violations(outcome):
                    trial.excess = float(np.nanmax(outcome.sweep.figures[:, EXCESS], initial=1e-6))
                if outcome.sweep.solved.any():
                    trial.value = objective(outcome)
            self.own[plan] = trial
        return self.own[plan]
