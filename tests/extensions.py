"""An objective and a kind of limit that are no part of dgsim. Each is one class, and one line that registers it."""

import numpy as np

from dgsim.assess import objectives
from dgsim.assess.constraints import limits
from dgsim.engine.sweep import LOSS_KVAR, METRICS


@objectives.register
class ReactiveLoss(objectives.Objective):
    name, label = "reactive-loss", "reactive loss, Mvarh a year"

    def weights(self, states, base):
        return np.outer(states.hours / 1000, np.arange(METRICS) == LOSS_KVAR)


@limits.register
class AngleLead(limits.Limit):
    """How far phase 1 of each three-phase bus leads the source, in degrees."""

    key, weight = "max_lead_deg", 0.01

    def measure(self, network, solutions):
        return np.angle(solutions.volts[..., [bus.index[1] for bus in self._buses(network)]], deg=True)

    def place(self, network, index):
        return self._buses(network)[index].name

    def _buses(self, network):
        return [bus for bus in network.buses if len(bus.phases) == 3]
