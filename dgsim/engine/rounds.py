"""Running OpenDSS's rounds of control one at a time, so that something of ours can act before each."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from dgsim.engine.loader import Dss

# Looks at a solution and says whether it changed anything, so that the circuit must be solved again.
Steer = Callable[[], bool]

_MOST_MOVES = 60  # in one round; three or four are usual
_LOOSE_TOLERANCE = 1e-4  # OpenDSS's own default


class Hunting(Exception):
    """The controls never settle."""


def solve_steered(dss: Dss, steers: Sequence[Steer], *, before: bool, steps: bool) -> None:
    """Solve a snapshot, or a step of time if it `steps`, in which the steers act before the model's own controls.

    A step moves the clock on, charges storage and dispatches generators. They settle `before` it, or else after.
    """
    solution, rounds = dss.Solution, 0
    if before:
        hour = solution.DblHour()
        solution.DblHour(hour + 1)
        _settle(dss, steers)
        rounds = solution.ControlIterations() - 1
        solution.DblHour(hour)
    if steps:
        solution.Solve()
        rounds += solution.ControlIterations() - 1
    if not steps or (solution.Converged() and sum(steer() for steer in steers)):
        _settle(dss, steers)
        rounds += solution.ControlIterations() - 1
    solution.ControlIterations(1 + rounds)


def _settle(dss: Dss, steers: Sequence[Steer]) -> None:
    solution = dss.Solution
    solution.InitSnap()
    for number in range(1, solution.MaxControlIterations()):
        solution.ControlIterations(number)
        for _ in range(_MOST_MOVES):
            solution.SolveNoControl()
            if not solution.Converged():
                return
            if not sum(steer() for steer in steers):
                break
        else:
            raise Hunting
        solution.CheckControls()
        if solution.ControlActionsDone():
            return
    raise Hunting


def solve_loosely_first(dss: Dss) -> None:
    """Let the controls settle on rough solutions, and then on a close one. Most rounds are thrown away anyhow."""
    solution = dss.Solution
    tolerance = solution.Convergence()
    solution.Convergence(max(tolerance, _LOOSE_TOLERANCE))
    try:
        solution.SolveSnap()
    finally:
        solution.Convergence(tolerance)
    if solution.Converged():
        rounds = solution.ControlIterations()
        solution.SolveSnap()
        solution.ControlIterations(solution.ControlIterations() + rounds - 1)
