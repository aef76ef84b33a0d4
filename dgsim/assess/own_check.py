"""Choosing the states of a run that are solved again in a freshly loaded engine, and reporting any difference."""

from __future__ import annotations

import numpy as np

from dgsim.assess.case import Case
from dgsim.assess.plan import hookups_of
from dgsim.assess.solver import Outcome
from dgsim.engine.feeder import Conditions
from dgsim.engine.figures import LOADING, LOSS_KW, SOURCE_KW, VMAX, VMIN
from dgsim.engine.recheck import State

_LARGE_NODES = 2000  # each state costs a load of the model, so a large one gets two and not three
_PROTECTION = ("Fuse", "Recloser", "Relay")


def own_check(case: Case, outcome: Outcome) -> list[str]:
    """Return a warning if the first, the last or the most lossy state does not come out the same again."""
    solver, solved = case.solver, outcome.sweep
    order = np.arange(len(solved.status)) if solver.tour is None else np.concatenate(solver.tour)
    usable = order[solved.solved[order]]
    picks = [usable[0], usable[-1], usable[solved.figures[usable, LOSS_KW].argmax()]] if len(usable) else []
    picks = picks if outcome.own_storage is None else []  # another engine cannot be given what a controller did to it
    hookups, onto = hookups_of(outcome.plan, case.devices, fixed=True)
    states = []
    for state in list(dict.fromkeys(map(int, picks)))[: 2 if case.network.nodes > _LARGE_NODES else 3]:
        later = state != order[0]
        # An inverter on its curves moves the taps on its way to the power that it ends at.
        moved = (later and solver.carries_controls) or (case.network.steps and solved.delivered.size)
        states.append(
            State(
                case.when(outcome.plan)(state),
                Conditions(*case.states.take(slice(state, state + 1)).conditions()[0].tolist()),
                (outcome.power[state] @ onto).tolist(),
                solved.positions[state] if moved else None,
                later and (solver.carries_controls or solver.in_time_order),
                tuple(solved.figures[state, [LOSS_KW, SOURCE_KW, VMIN, VMAX, LOADING]].tolist()),
            )
        )
    differences = solver.recheck(hookups, states)
    if not differences:
        return []
    may_trip = solver.in_time_order and any(kind in case.network.counts for kind in _PROTECTION)
    cause = " A fuse, recloser or relay that opened in an earlier hour would explain it. If none did, do" * may_trip
    return [
        f"The run's own check found a difference that it cannot explain. {' '.join(differences)}{cause or ' Do'} not "
        "rely on these figures until check.dss and your own master agree in OpenDSS, and please report the model."
    ]
