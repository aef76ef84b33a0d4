"""How a power flow ended, and the words for one that has no solution."""

from __future__ import annotations

from typing import NamedTuple

from dgsim.engine.network import Network

# From OPENED on, the status also says which device of `Network.protection` opened before the solution was lost.
SOLVED, DIVERGED, HUNTING, OPENED = range(4)


class Failure(NamedTuple):
    """Why a state has no solution."""

    limit: str  # one of schema.UNSOLVED
    device: str
    cause: str  # a clause
    remedy: str


def failure(network: Network, status: int) -> Failure:
    """Describe a status other than SOLVED."""
    if status >= OPENED:
        device = network.protection[status - OPENED]
        remedy = "Check its rating or its pickup, or disable it in feeder.commands."
        return Failure("protection", device, f"{device} opens on the current that it carries", remedy)
    if status == HUNTING:
        cause = "its controls hunt and never settle (OpenDSS error 485, Max Control Iterations Exceeded)"
        remedy = (
            "Widen the band of the RegControl, CapControl or StorageController that hunts, lower an InvControl's "
            "deltaQ_factor, or disable the control in feeder.commands."
        )
        return Failure("convergence", "", cause, remedy)
    remedy = "Check for a load, kV or impedance in the wrong unit, and that the load level can be served."
    return Failure("convergence", "", "the power flow does not converge", remedy)
