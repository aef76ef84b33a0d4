"""Hosting capacity under each criterion alone, as utilities publish it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.case import Case
from dgsim.assess.hosting.capacity import Capacities, hosting_capacities
from dgsim.engine.network import Connection

_CEILING, _LEAST_CEILING_KW = 3, 300  # times the peak load: no criterion is followed further
_KEYS = {
    "voltage": ("vmax_pu", "vmin_pu"),
    "loading": ("max_loading",),
    "voltage_change": ("max_voltage_change_pu",),
    "reverse_flow": ("reverse_flow",),
}


def capacities_by_criterion(
    case: Case, resource: int, sites: Sequence[Connection], overall: Capacities
) -> dict[str, Floats]:
    """Return each site's capacity under each criterion that the study sets; NaN where it is not reached."""
    rules, settings = case.constraints, case.study.hosting
    named = {key for keys in _KEYS.values() for key in keys}
    criteria = _KEYS | {limit.key: (limit.key,) for limit in rules.bounds.limits if limit.key not in named}
    if settings.max_voltage_change_pu is None:
        del criteria["voltage_change"]
    if settings.max_reverse_kw is None and not rules.reverse.limited:
        del criteria["reverse_flow"]
    columns, most_kw = {}, max(_CEILING * max(case.peak_kw, case.network.gross_load_kw), _LEAST_CEILING_KW)
    for name, keys in criteria.items():
        kw = np.array([one.kw for one in overall.found])
        others = [i for i, one in enumerate(overall.found) if one.limit not in keys]
        alone = hosting_capacities(case, resource, [sites[i] for i in others], keys, most_kw).found if others else []
        kw[others] = np.maximum(kw[others], [one.kw if one.limit in keys else math.nan for one in alone])
        columns[name] = kw
    return columns
