"""The bundled study."""

from __future__ import annotations

import tomllib
from dataclasses import replace
from pathlib import Path

from dgsim.inputs.study.study import Study
from dgsim.jobs.planning import run
from dgsim.progress import Progress
from dgsim.results.folder import prepare
from dgsim.results.result import PlanResult

_STUDY = """\
# dgsim's demo: wind, PV and biomass on the 33-bus feeder, over a probabilistic year.
# Copy this file, change it, and run the copy with: dgsim run <file>

[feeder]
model = "ieee33"

[load]
profile = "rts-seasonal"

[weather]  # NREL's TMY3 year for Greensboro, North Carolina, which pvlib ships
file = "greensboro"

[[resource]]
name = "wind"
kind = "wind"
unit_kw = 250

[[resource]]
name = "pv"
kind = "pv"
unit_kw = 50
tilt_deg = 30

[[resource]]
name = "biomass"
kind = "firm"
unit_kw = 100
max_share = 0.2  # fuel is short: at most 20 % of the peak load

[search]
sites = 3
"""


def demo(out: Path, progress: Progress) -> PlanResult:
    """Run the bundled study, and save it with its result."""
    prepare(out)
    result = run(Study(**tomllib.loads(_STUDY)), progress=progress)
    result = replace(result, scripts={**result.scripts, "demo.toml": _STUDY.encode()})
    progress("Writing the result", 0, 0)
    result.save(out)
    return result
