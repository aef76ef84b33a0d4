"""Site and size distributed generation on OpenDSS feeders.

The names here are the public API; see docs/python.md. They load on first use, so that the command
line and the worker processes start quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dgsim.errors import ControllerError, DgsimError, EngineError, FolderInUseError, InputError
from dgsim.version import __version__

if TYPE_CHECKING:
    from dgsim.assess.operation.control import Step
    from dgsim.assess.operation.setpoints import Measurement, Setting
    from dgsim.inputs.study.study import Study
    from dgsim.jobs.compare import compare
    from dgsim.jobs.connect import connect
    from dgsim.jobs.front import front
    from dgsim.jobs.hosting import hosting
    from dgsim.jobs.inspection import check, screen, weather
    from dgsim.jobs.planning import Evaluator, evaluate, run, simulate
    from dgsim.jobs.series import batch, scenarios, site_benefit
    from dgsim.report.document import figures
    from dgsim.results.result import (
        Comparison,
        ConnectionResult,
        HostingResult,
        PlanResult,
        Result,
        TableResult,
        load_result,
    )

_HOMES = {
    "dgsim.assess.operation.control": ("Step",),
    "dgsim.assess.operation.setpoints": ("Measurement", "Setting"),
    "dgsim.jobs.session": ("Study",),  # by way of the jobs, whose objectives and limits a study may name
    "dgsim.jobs.compare": ("compare",),
    "dgsim.jobs.connect": ("connect",),
    "dgsim.jobs.front": ("front",),
    "dgsim.jobs.hosting": ("hosting",),
    "dgsim.jobs.inspection": ("check", "screen", "weather"),
    "dgsim.jobs.planning": ("Evaluator", "evaluate", "run", "simulate"),
    "dgsim.results.result": (
        "Comparison",
        "ConnectionResult",
        "HostingResult",
        "PlanResult",
        "Result",
        "TableResult",
        "load_result",
    ),
    "dgsim.jobs.series": ("batch", "scenarios", "site_benefit"),
    "dgsim.report.document": ("figures",),
}

__all__ = [
    "Comparison",
    "ConnectionResult",
    "ControllerError",
    "DgsimError",
    "EngineError",
    "Evaluator",
    "FolderInUseError",
    "HostingResult",
    "InputError",
    "Measurement",
    "PlanResult",
    "Result",
    "Setting",
    "Step",
    "Study",
    "TableResult",
    "__version__",
    "batch",
    "check",
    "compare",
    "connect",
    "evaluate",
    "figures",
    "front",
    "hosting",
    "load_result",
    "run",
    "scenarios",
    "screen",
    "simulate",
    "site_benefit",
    "weather",
]


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(module), name)
        raise AttributeError(f"module 'dgsim' has no attribute {name!r}")
