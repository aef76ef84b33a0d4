"""Load profiles, per unit of peak, and the voltage exponents of the load classes."""

from __future__ import annotations

import numpy as np

from dgsim.arrays import Floats
from dgsim.errors import InputError, suggest

# (np, nq) in P = P0 V^np and Q = Q0 V^nq, with V in pu. Source: Hung et al. (2014), Table I.
VOLTAGE_EXPONENTS: dict[str, tuple[float, float]] = {
    "constant": (0.0, 0.0),
    "residential": (0.92, 4.04),
    "commercial": (1.51, 3.40),
    "industrial": (0.18, 6.00),
}

# fmt: off
# The IEEE Reliability Test System (1979). Each week's peak, in % of the year's.
_RTS_WEEK_PCT = (
    86.2, 90.0, 87.8, 83.4, 88.0, 84.1, 83.2, 80.6, 74.0, 73.7, 71.5, 72.7, 70.4,
    75.0, 72.1, 80.0, 75.4, 83.7, 87.0, 88.0, 85.6, 81.1, 90.0, 88.7, 89.6, 86.1,
    75.5, 81.6, 80.1, 88.0, 72.2, 77.6, 80.0, 72.9, 72.6, 70.5, 78.0, 69.5, 72.4,
    72.4, 74.3, 74.4, 80.0, 88.1, 88.5, 90.9, 94.0, 89.0, 94.2, 97.0, 100.0, 95.2,
)
# Each day's peak from Monday, in % of the week's.
_RTS_DAY_PCT = (93, 100, 98, 96, 94, 77, 75)
# Each hour from midnight, in % of the day's peak: a weekday, then a weekend day.
_RTS_HOUR_PCT = {
    "winter": (
        (67, 63, 60, 59, 59, 60, 74, 86, 95, 96, 96, 95, 95, 95, 93, 94, 99, 100, 100, 96, 91, 83, 73, 63),
        (78, 72, 68, 66, 64, 65, 66, 70, 80, 88, 90, 91, 90, 88, 87, 87, 91, 100, 99, 97, 94, 92, 87, 81),
    ),
    "summer": (
        (64, 60, 58, 56, 56, 58, 64, 76, 87, 95, 99, 100, 99, 100, 100, 97, 96, 96, 93, 92, 92, 93, 87, 72),
        (74, 70, 66, 65, 64, 62, 62, 66, 81, 86, 91, 93, 93, 92, 91, 91, 92, 94, 95, 95, 100, 93, 88, 80),
    ),
    "spring and fall": (
        (63, 62, 60, 58, 59, 65, 72, 85, 95, 99, 100, 99, 93, 92, 90, 88, 90, 92, 96, 98, 96, 90, 80, 70),
        (75, 73, 69, 66, 65, 65, 68, 74, 83, 89, 92, 94, 91, 90, 90, 86, 85, 88, 92, 100, 97, 95, 90, 85),
    ),
}

# Atwa et al. (2010), Table III.
_RTS_SEASONAL = (
    (  # winter
        0.4757, 0.4473, 0.4260, 0.4189, 0.4189, 0.4260, 0.5254, 0.6106, 0.6745, 0.6816, 0.6816, 0.6745,
        0.6745, 0.6745, 0.6603, 0.6674, 0.7029, 0.7100, 0.7100, 0.6816, 0.6461, 0.5893, 0.5183, 0.4473,
    ),
    (  # spring
        0.3969, 0.3906, 0.3780, 0.3654, 0.3717, 0.4095, 0.4536, 0.5355, 0.5985, 0.6237, 0.6300, 0.6237,
        0.5859, 0.5796, 0.5670, 0.5544, 0.5670, 0.5796, 0.6048, 0.6174, 0.6048, 0.5670, 0.5040, 0.4410,
    ),
    (  # summer
        0.6400, 0.6000, 0.5800, 0.5600, 0.5600, 0.5800, 0.6400, 0.7600, 0.8700, 0.9500, 0.9900, 1.0000,
        0.9900, 1.0000, 1.0000, 0.9700, 0.9600, 0.9600, 0.9300, 0.9200, 0.9200, 0.9300, 0.8700, 0.7200,
    ),
    (  # fall
        0.3717, 0.3658, 0.3540, 0.3422, 0.3481, 0.3835, 0.4248, 0.5015, 0.5605, 0.5841, 0.5900, 0.5841,
        0.5487, 0.5428, 0.5310, 0.5192, 0.5310, 0.5428, 0.5664, 0.5782, 0.5664, 0.5310, 0.4720, 0.4130,
    ),
)

# Illustrative: our own averages of weekday curves of one Brazilian utility, 110 to 130 to a class, from the
# regulator ANEEL's BDGD database by way of the ArthurGS97/bdgd2dss repository.
_CLASS_CURVES = {
    "residential": (
        0.5136, 0.4713, 0.4405, 0.4407, 0.4533, 0.5177, 0.5998, 0.6274, 0.7194, 0.7353, 0.7298, 0.7576,
        0.7367, 0.7116, 0.7652, 0.7668, 0.8083, 0.8809, 1.0000, 0.9426, 0.9178, 0.8884, 0.7226, 0.5929,
    ),
    "commercial": (
        0.4179, 0.4031, 0.3937, 0.3993, 0.3976, 0.4539, 0.5283, 0.6428, 0.8057, 0.8982, 0.9266, 0.9232,
        0.9103, 0.9606, 0.9734, 1.0000, 0.9871, 0.9311, 0.8361, 0.7597, 0.6824, 0.6175, 0.5340, 0.4630,
    ),
    "industrial": (
        0.3502, 0.3484, 0.3396, 0.3394, 0.3852, 0.4420, 0.4733, 0.6700, 0.8059, 0.9041, 0.9796, 0.9046,
        0.9106, 0.9480, 0.9786, 1.0000, 0.9432, 0.8396, 0.7257, 0.6259, 0.5456, 0.4713, 0.4190, 0.3845,
    ),
}
# fmt: on


def rts_year() -> Floats:
    """Return the 8,736 hours of the IEEE Reliability Test System (1979), per unit of the year's peak.

    An hour is week % x day % x hour %. The year is 52 weeks from a Monday; its load factor is 61.44 %.
    """
    weeks = []
    for week, week_pct in enumerate(_RTS_WEEK_PCT, start=1):
        weekday, weekend = _RTS_HOUR_PCT[_rts_season(week)]
        hour_pct = np.array([weekday] * 5 + [weekend] * 2, dtype=np.float64)
        weeks.append(week_pct * np.array(_RTS_DAY_PCT)[:, None] * hour_pct / 1e6)
    return np.concatenate(weeks, axis=None)


def _rts_season(week: int) -> str:
    if week <= 8 or week >= 44:
        return "winter"
    return "summer" if 18 <= week <= 30 else "spring and fall"


def rts_seasonal() -> Floats:
    """Return a day for each of winter, spring, summer and fall, shape (4, 24), per unit of the year's peak.

    Hours start at midnight. Source: Atwa et al. (2010), Table III. Unlike `rts_year`, it peaks in summer.
    """
    return np.array(_RTS_SEASONAL)


def class_curve(name: str) -> Floats:
    """Return a load class's weekday, 24 hours from midnight, per unit of its peak.

    The curves are illustrative: averages of one Brazilian utility's curves (ANEEL BDGD), not a standard.
    """
    if name not in _CLASS_CURVES:
        raise InputError(
            f'There is no load class "{name}".{suggest(name, _CLASS_CURVES)} Choose from: {", ".join(_CLASS_CURVES)}.'
        )
    return np.array(_CLASS_CURVES[name])
