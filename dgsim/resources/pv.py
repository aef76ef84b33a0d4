"""PV output from irradiance and air temperature."""

from __future__ import annotations

from typing import Literal

import numpy as np

from dgsim.arrays import Floats
from dgsim.errors import InputError
from dgsim.inputs.study.sections import Module


def cell_temperature(irradiance_kw_m2: Floats, temp_air_c: Floats | float, noct_c: float) -> Floats:
    """Return the cell temperature in degrees C: Tc = Ta + s (NOCT - 20) / 0.8, with s in kW/m2.

    Source: Atwa et al. (2010), equation 9.
    """
    return temp_air_c + irradiance_kw_m2 * ((noct_c - 20.0) / 0.8)


def pv_output(
    irradiance_kw_m2: Floats,
    temp_air_c: Floats | float,
    module: Module,
    model: Literal["fill-factor", "power-coefficient"] | None = None,
) -> Floats:
    """Return output per unit of nameplate, from 0 to 1, for irradiance s on the module in kW/m2.

    With dT the cell temperature less 25 C, and signed coefficients per degree:

    - "fill-factor": s (1 + ki dT) (1 + kv dT). This is FF V I of Atwa et al. (2010), equations 10 to 13,
      over its value at standard test conditions, so the fill factor itself cancels. The paper applies kv
      to the whole cell temperature; a datasheet's coefficient is for the rise over 25 C.
    - "power-coefficient": s (1 + kp dT). Source: Shawon et al. (2023), equation 8.

    `None` takes the first where the datasheet has ki and kv, else the second. InputError is raised if
    the datasheet lacks a coefficient that the model needs.
    """
    irradiance = np.maximum(np.asarray(irradiance_kw_m2, dtype=np.float64), 0.0)
    rise_c = cell_temperature(irradiance, temp_air_c, module.noct_c) - 25.0
    output = irradiance
    for pct_per_c in _coefficients(module, model):
        output = output * (1.0 + pct_per_c / 100.0 * rise_c)
    return np.clip(output, 0.0, 1.0)


def _coefficients(module: Module, model: str | None) -> tuple[float, ...]:
    """Return the temperature coefficients, in % per degree C, whose factors the model multiplies."""
    current, voltage, power = module.isc_pct_per_c, module.voc_pct_per_c, module.power_pct_per_c
    usable: dict[str, tuple[float, ...]] = {}
    if current is not None and voltage is not None:
        usable["fill-factor"] = (current, voltage)
    if power is not None:
        usable["power-coefficient"] = (power,)
    if not usable:
        raise InputError(
            f'Module "{module.name}" lacks temperature coefficients. Give it power_pct_per_c, or both '
            "isc_pct_per_c and voc_pct_per_c."
        )
    first = next(iter(usable))
    if model is not None and model not in usable:
        needs = "isc_pct_per_c and voc_pct_per_c" if model == "fill-factor" else "power_pct_per_c"
        raise InputError(
            f'The {model} model needs {needs}, which module "{module.name}" lacks. Complete its datasheet, '
            f'or set pv_model = "{first}".'
        )
    return usable[model or first]
