"""Search by Optuna, helped by the quadratic model.

For the study's own objective Optuna chooses the buses and the model sizes them. For a user's
objective, of which the model knows nothing, Optuna chooses the sizes too, and the model's best
plans are only its first trials.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import optuna
from optuna.storages.journal import JournalFileBackend

from dgsim.assess.plan import Plan
from dgsim.assess.sizes import largest_kw
from dgsim.search.evaluator import PlanEvaluator, Trial
from dgsim.search.methods.base import Coverage, Method
from dgsim.search.methods.exhaustive import Exhaustive
from dgsim.search.methods.programmed import Programmed
from dgsim.search.methods.switched import Switched
from dgsim.search.other_evaluators import DispatchEvaluator, OwnObjectiveEvaluator, evaluator_for
from dgsim.search.problem import Clock, Problem
from dgsim.search.space import Buses
from dgsim.search.surrogate.lattice import can_score
from dgsim.search.surrogate.sizing import needs_programme


class _Guide(Protocol):
    def linearise(self, point: Plan) -> list[Plan]:
        """Linearise the surrogate at a plan, and return its best plans."""

    def attempt(self, buses: Buses, worth_solving: bool) -> Trial:
        """Size a set of buses. Unless it is promising or `worth_solving`, return the model's value."""


class _SteadyGuide:
    def __init__(self, evaluator: PlanEvaluator) -> None:
        self._evaluator, self._space = evaluator, evaluator.problem.space
        self.search = Exhaustive(evaluator)

    def linearise(self, point: Plan) -> list[Plan]:
        ranking = self.search.linearise(point)
        self._program = program = ranking.program
        found = [
            program.settle(buses, on_grid=True) for buses in ranking.good_sets([])[: self._evaluator.options.suggested]
        ]
        return [program.plan(solution) for solution in found if solution is not None]

    def attempt(self, buses: Buses, worth_solving: bool) -> Trial:
        program = self._program
        ranked = program.space.buses
        places = tuple(ranked.index(name) for name in (self._space.buses[b] for b in buses) if name in ranked)
        solution = program.settle(places, on_grid=True) if places else None
        if solution is None:
            return Trial((), excess=math.inf)
        if worth_solving or (
            solution.feasible and solution.value < self._evaluator.best_value() + self.search.margin()
        ):
            return self.search.attempt(program, solution)
        plan = program.plan(solution)
        value = program.model.value(program.space.vector(plan))
        return Trial(plan, value, excess=0 if solution.feasible else solution.breach)


class _SwitchedGuide:
    def __init__(self, evaluator: DispatchEvaluator) -> None:
        self._evaluator = evaluator
        self._search = Switched(evaluator)

    def linearise(self, point: Plan) -> list[Plan]:
        self._lattice = self._search.linearise(point)
        return [plan for _, plan in self._search.swapping(self._lattice)[: self._evaluator.options.suggested]]

    def attempt(self, buses: Buses, worth_solving: bool) -> Trial:
        found = self._lattice.score(buses)
        if not found:
            return Trial((), excess=math.inf)
        value, plan = found[0]
        if worth_solving or value < self._evaluator.best_value() + self._search.margin():
            return self._evaluator.trial(plan)
        return Trial(plan, value, excess=0)


class _ProgrammeGuide:
    def __init__(self, evaluator: PlanEvaluator) -> None:
        self._evaluator, self.search = evaluator, Programmed(evaluator)

    def linearise(self, point: Plan) -> list[Plan]:
        """It suggests no plans, so the sampler finds the sites."""
        self._model = self.search.linearise(point)
        return []

    def attempt(self, buses: Buses, worth_solving: bool) -> Trial:
        model, evaluator = self._model, self._evaluator
        names = {self.search.space.buses[bus] for bus in buses}
        places = tuple(place for place, name in enumerate(model.space.buses) if name in names)
        root = model.size(places) if places else None
        if root is None:
            return Trial((), excess=math.inf)
        if worth_solving or (not root.breach and root.value < evaluator.best_value() + self.search.margin()):
            return self.search.attempt(model, root)
        return Trial((), root.value, excess=root.breach)


class _NoLock:
    """One process writes the file, and a lock left by a killed run would only hold the next one up."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        pass


class Sampling(Method):
    """`steering` tries plans on the study's objective. It is the evaluator too, unless the objective is the user's."""

    def __init__(self, evaluator: PlanEvaluator, steering: PlanEvaluator) -> None:
        super().__init__(evaluator)
        self._steering, self._own = steering, evaluator is not steering
        self._settings, self._log = evaluator.case.study.search, evaluator.problem.log
        self._order = self.space.in_feeder_order()
        self._slots = self.space.most_buses
        self._every_bus = self._slots == len(self.space.buses)
        self._sizes_too = self._own or (self._every_bus and not needs_programme(self.space))
        steady = _ProgrammeGuide if needs_programme(self.space) else _SteadyGuide
        self._guide: _Guide = _SwitchedGuide(steering) if isinstance(steering, DispatchEvaluator) else steady(steering)
        self._queue: list[Plan] = []
        self.coverage = Coverage("Optuna samples plans rather than listing them")

    @classmethod
    def start(cls, problem: Problem, clock: Clock) -> Sampling:
        steering = (
            DispatchEvaluator if can_score(problem.space) and not needs_programme(problem.space) else evaluator_for
        )(problem, clock)
        return cls(steering if problem.own_objective is None else OwnObjectiveEvaluator(problem, clock), steering)

    def search(self) -> None:
        """Run the trials, after those that the log already holds."""
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            self._run()
        finally:
            optuna.logging.set_verbosity(verbosity)
        self.search_again()

    def _run(self) -> None:
        evaluator = self._steering
        stored = self._stored()
        earlier = stored.get_trials() if stored else []
        study = optuna.create_study()
        evaluator.trial(())
        self._queue = self._guide.linearise(())
        for number in range(self._settings.trials):
            evaluator.clock.check()
            evaluator.case.progress("Running trials", number, self._settings.trials)
            if number in self.options.relinearise_at and not self._own:
                self._queue = self._guide.linearise(self._leader())
            suggested = self._queue.pop(0) if self._queue else None
            if number < len(earlier):
                # Going through it again costs no power flows, and leaves the evaluator as it then was.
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

    def search_again(self) -> None:
        """Refit the sizes of the best plan, under the active set as it now is."""
        evaluator = self._steering
        self.coverage = replace(self.coverage, closest=self._leader())
        if isinstance(self._guide, _ProgrammeGuide) and not self._own:
            self._guide.search.refit_leaders()
            self.coverage = replace(self.coverage, closest=self._leader())
        if isinstance(self._guide, _SteadyGuide) and not self._own:
            if evaluator.active.revision:
                for plan in self._guide.linearise(self._leader()):
                    self._guide.attempt(self.space.buses_of(plan), True)
            if (best := evaluator.best()) is not None and best.plan:
                self._guide.search.refit(best)

    def _leader(self) -> Plan:
        best = self._steering.best()
        return (best or min(self._steering.trials.values(), key=lambda trial: trial.excess)).plan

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
            return optuna.samplers.NSGAIISampler(population_size=self.options.population, seed=seed)
        return (optuna.samplers.RandomSampler if self._settings.sampler == "random" else optuna.samplers.TPESampler)(
            seed=seed
        )

    def _largest(self, variable: int) -> float:
        space = self.space
        capped = largest_kw(space.case, space.decisions[space.decision[variable]].resource) < math.inf
        return (
            float(space.upper[variable])
            if capped
            else min(float(space.upper[variable]), self.options.likely_peak_loads * space.scale_kw)
        )

    def _parameters(self, plan: Plan) -> dict[str, Any]:
        space = self.space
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
        space, last = self.space, len(self._order) - 1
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
        if self._own:
            if earlier is not None and plan not in self.evaluator.trials:
                assert earlier.value is not None
                self.evaluator.add(Trial(plan, earlier.value, excess=earlier.constraints["limits"]))
            return self.evaluator.trial(plan)
        if suggested is not None and isinstance(self._guide, _SteadyGuide):
            self._guide.attempt(tuple(range(len(space.buses))), True)
        return self._steering.trial(plan)
