"""plan.dss and check.dss: a result as plain OpenDSS, for anyone to check."""

from __future__ import annotations

import math

from dgsim.assess.case import Case
from dgsim.assess.plan import Plan, kvar_per_kw
from dgsim.inputs.dss.syntax import quote


def rated_power(case: Case, plan: Plan) -> list[complex]:
    """Return the kW + j kvar that each plant delivers at its rated output."""
    resources = [case.study.resource[plant.resource] for plant in plan]
    return [
        plant.kw * resource.efficiency * complex(1, kvar_per_kw(resource.power_factor))
        for plant, resource in zip(plan, resources, strict=True)
    ]


def plan_script(case: Case, plan: Plan) -> bytes:
    """Return plan.dss. Each bus is written in the bytes that the model's own files use for it."""
    lines = [b"! The plan, at rated output after efficiency. Redirect this file after the model's master."]
    lines.append(
        b"! OpenDSS's default tolerance is loose. To match dgsim closely, also Set tolerance=1e-7 maxiter=200."
    )
    for plant, element, power in zip(plan, case.elements(plan), rated_power(case, plan), strict=True):
        bus = quote(plant.site.terminal())
        line = f"New {element} bus1={bus} {plant.site.properties()} kw={power.real:.10g} kvar={power.imag:.10g}"
        lines.append(case.script.encode(line))
    return b"\n".join(lines) + b"\n"


def check_script(case: Case) -> bytes:
    """Return check.dss: the first year's peak load, with the plan at rated output."""
    scale, clock, _ = case.timeline.peak.conditions()[0].tolist()
    derived = [bus for bus in case.network.buses if bus.derived]
    head = [
        "! The study's peak-load case with the plan at rated output, for plain OpenDSS.",
        "! voltages.csv, flows.csv and check in result.json hold dgsim's solution of it.",
        "Clear",
        f"Set DefaultBaseFrequency={case.loaded.default_hz:g}",
        f"Redirect {quote(case.script.master)}",
    ]
    lines = [
        *case.script.further_commands,
        *case.loaded.commands,
        "MakeBusList" if derived else "",
        *(f"SetkVBase bus={quote(bus.name)} kVLN={bus.kv_ln:.8g}" for bus in derived),
        "Redirect plan.dss",
        f"Set loadmult={case.loaded.load_mult * scale:.12g}",
        "" if math.isnan(clock) else f"Set hour={clock:.0f} sec=0",
        "Solve",
    ]
    return b"\n".join([*(line.encode() for line in head), *map(case.script.encode, filter(None, lines)), b""])
