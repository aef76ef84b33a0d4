"""Wind turbine output from wind speed."""

from __future__ import annotations

import math

import numpy as np

from dgsim.arrays import Floats
from dgsim.inputs.study.sections import Turbine


def wind_output(speed_m_s: Floats, turbine: Turbine) -> Floats:
    """Return output per unit of nameplate for the wind speed v at the hub, in m/s.

    - "linear": (v - cut-in) / (rated - cut-in). Source: Atwa et al. (2010), equation 14, whose
      denominator is misprinted.
    - "cubic": (v / rated)^3, so output steps up at cut-in. Source: Meena et al. (2019), equation 2.
    - "table": straight lines between the table's points; 0 outside its range and above cut-out.

    The first two give 0 below cut-in, 1 from the rated speed, and 0 again from cut-out.
    """
    speed = np.asarray(speed_m_s, dtype=np.float64)
    if turbine.curve == "table":
        power_kw = np.interp(speed, turbine.speeds_m_s, turbine.power_kw, left=0.0, right=0.0)
        return np.where(speed > turbine.cut_out_m_s, 0.0, power_kw / turbine.rated_kw)
    if turbine.curve == "cubic":
        rising = (speed / turbine.rated_m_s) ** 3
    else:
        rising = (speed - turbine.cut_in_m_s) / (turbine.rated_m_s - turbine.cut_in_m_s)
    stopped = (speed < turbine.cut_in_m_s) | (speed >= turbine.cut_out_m_s)
    return np.where(stopped, 0.0, np.minimum(rising, 1.0))


def hub_speed(speed_m_s: Floats, measured_m: float, hub_m: float, shear: float) -> Floats:
    """Return the wind speed at the hub in m/s, by the power law v (hub / measured)^shear.

    Heights are in metres above ground. A shear of 1/7 is the usual figure for open, level country.
    """
    return np.asarray(speed_m_s, dtype=np.float64) * math.pow(hub_m / measured_m, shear)
