"""The order in which states are solved where taps and capacitors carry over from each to the next.

A regulator stops at whichever edge of its band it comes to first. Starting every state from the script's taps would
always bring it from the same side, which biases the loss and hides the highest voltages. So the states are strung
into loops, in which load and output both rise and fall as they do in a year.
"""

from __future__ import annotations

import math

import numpy as np

from dgsim.arrays import Ints
from dgsim.states.table import States

_LEAST_LOADS = 8  # in a loop, so that it passes through light and heavy load in both directions


def tour_of(states: States, leg_states: int) -> list[Ints]:
    """Return the tour as legs of about `leg_states` distinct states, each of which starts from the script's controls.

    A loop takes every so-manyth load. It goes from the heaviest down through every other one and back up through the
    rest. At each load the output goes up through every other value and back down through the rest, like a day.
    """
    output = np.column_stack([np.nan_to_num(states.sun_kw_m2), states.output])
    table = np.column_stack([-states.load, states.scale, np.nan_to_num(states.clock), output.sum(axis=1), output])
    order = np.lexsort(table.T[::-1])
    changes = np.diff(table[order], axis=0) != 0
    alike = np.split(order, np.flatnonzero(changes.any(axis=1)) + 1)  # equal states stay together
    new_load = changes[changes.any(axis=1)][:, :3].any(axis=1)
    loads = np.split(np.arange(len(alike)), np.flatnonzero(new_load) + 1)
    days = [np.concatenate([day[::-2][::-1], day[-2::-2]]) if len(day) > 1 else day for day in loads]
    count = max(1, min(round(len(alike) / leg_states), len(days) // _LEAST_LOADS))
    legs = []
    for first in range(count):
        own = days[first::count]
        loop = np.concatenate([*own[::2], *own[1::2][::-1]])
        for leg in np.array_split(loop, math.ceil(len(loop) / (4 * leg_states))):
            legs.append(np.concatenate([alike[each] for each in leg]))
    return legs
