"""plan.dss and check.dss: a result as plain OpenDSS, for anyone to check."""

from __future__ import annotations

import math

from dgsim.assess.case import Case
from dgsim.assess.plan import Plan
from dgsim.inputs.dss.syntax import quote


def plan_script(case: Case, plan: Plan) -> bytes:
    """Return plan.dss. Each bus is written in the bytes that the model's own files use for it."""
    lines = [b"! The plan, at rated output after efficiency. Redirect this file after the model's master."]
    lines.append(
        b"! OpenDSS's default tolerance is loose. To match dgsim closely, also Set tolerance=1e-7 maxiter=200."
    )
    for plant, name in zip(plan, case.solver.elements(plan), strict=True):
        device = case.devices[plant.resource]
        properties = device.element.properties(plant.site, device.rated_power(plant.kw))
        line = f"New {name} bus1={quote(plant.site.terminal())} {properties}"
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
        f"Set DefaultBaseFrequency={case.solver.loaded.default_hz:g}",
        f"Redirect {quote(case.script.master)}",
    ]
    lines = [
        *case.script.further_commands,
        *case.solver.loaded.commands,
        "MakeBusList" if derived else "",
        *(f"SetkVBase bus={quote(bus.name)} kVLN={bus.kv_ln:.8g}" for bus in derived),
        "Redirect plan.dss",
        f"Set loadmult={case.solver.loaded.load_mult * scale:.12g}",
        "" if math.isnan(clock) else f"Set hour={clock:.0f} sec=0",
        "Solve",
    ]
    return b"\n".join([*(line.encode() for line in head), *map(case.script.encode, filter(None, lines)), b""])
