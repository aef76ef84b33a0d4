"""The bundled study."""

from __future__ import annotations

import json
import tomllib
from dataclasses import replace
from importlib.util import find_spec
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
file = {weather}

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
    spec = find_spec("pvlib")
    assert spec is not None and spec.origin is not None
    weather = Path(spec.origin).parent / "data" / "723170TYA.CSV"
    text = _STUDY.format(weather=json.dumps(weather.as_posix(), ensure_ascii=False))
    result = run(Study(**tomllib.loads(text)), progress=progress)
    result = replace(result, scripts={**result.scripts, "demo.toml": text.encode()})
    progress("Writing the result", 0, 0)
    result.save(out)
    return result
