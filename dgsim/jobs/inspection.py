"""Looking at inputs before a study: a model, a weather file, the candidates."""

from __future__ import annotations

from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dgsim.assess.constraints.bounds import Bounds
from dgsim.assess.setup import about_fixed_load
from dgsim.assess.usual_limits import usual_limits
from dgsim.engine.feeder import Conditions
from dgsim.engine.loader import Setup
from dgsim.engine.network import ROOT3
from dgsim.engine.snapshot import Loaded, describe, snapshot
from dgsim.engine.status import SOLVED, failure
from dgsim.engine.sweep import Batch, sweep
from dgsim.engine.workers.pool import Pool
from dgsim.errors import InputError
from dgsim.inputs.dss.script import read_script
from dgsim.inputs.study.study import Study, find_model, problem
from dgsim.jobs.session import StudyLike, opened
from dgsim.progress import Progress
from dgsim.results import advice, record
from dgsim.search import screens
from dgsim.search.evaluator import PlanEvaluator
from dgsim.search.options import Options
from dgsim.search.problem import Clock, Problem
from dgsim.search.space import Space
from dgsim.states.climate import Climate
from dgsim.states.sources import read_sources

_LEVELS = np.array([1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3])


def check(model: str | PathLike[str]) -> dict[str, Any]:
    """Return what a model holds, its base case, and everything that would mislead a study.

    Parameters
    ----------
    model : str or path
        An OpenDSS master file, or a bundled case such as "ieee33".

    Returns
    -------
    dict
        What `dgsim check --json` prints: the counts of `buses`, `nodes` and `elements`; `load_kw`, `loss_kw`,
        `vmin_pu`, `vmax_pu` and `max_loading` of the model as written; and `warnings`, each with its remedy.

    Raises
    ------
    InputError
        The model cannot be read. The message gives the file and the line.
    EngineError
        OpenDSS aborted on it.
    """
    return examine(model).summary


class Examined(NamedTuple):
    """What `check` found, and what `init` needs beside it."""

    summary: dict[str, Any]
    loaded: Loaded
    solves_at_light_load: bool


def examine(model: str | PathLike[str]) -> Examined:
    """Load a model, and solve it as written and at lighter loads."""
    script = read_script(find_model(model))
    with Pool(Setup(script), workers=1) as pool:
        loaded = pool.call(describe)
        network = loaded.network
        conditions = np.array([Conditions(level) for level in _LEVELS])
        status = sweep(pool, network, Batch((), conditions, np.zeros((len(_LEVELS), 0), complex)), None).status
        solved, light = (pool.call(snapshot, Conditions(_LEVELS[i])) if status[i] == SOLVED else None for i in (0, -1))
    limits = usual_limits(network)
    warnings = [
        f"At {', '.join(f'{level:.0%}' for level in _LEVELS[status == each])} of the load as written "
        f"{failure(network, each).cause}. {failure(network, each).remedy}"
        for each in np.unique(status[status != SOLVED]).tolist()
    ]
    warnings += [*loaded.warnings, *about_fixed_load(network), *advice.about_model(loaded, [solved] if solved else [])]
    if solved is not None:
        written = Bounds.as_written(limits, network)
        warnings += advice.about_limits(network, written.values(network, solved.solution), written, no_worse=True)
    is_low = np.array([bus.kv_ln * ROOT3 < 1 for bus in network.buses])[network.point_bus]
    vmax_pu = np.where(is_low, limits.lv_vmax_pu or limits.vmax_pu, limits.vmax_pu)
    set_for_peak = False
    if solved and light and not network.steps and (solved.pu <= vmax_pu).all() and (light.pu > vmax_pu).any():
        set_for_peak = True
        warnings.append(
            f"At {_LEVELS[-1]:.0%} of the load the voltage reaches {light.pu[(light.pu - vmax_pu).argmax()]:.4f} pu "
            "and no control acts on it, so "
            "over a year no generation may be acceptable. If taps or capacitors are fixed for the peak, give them "
            "their controls."
        )
    summary = record.feeder_summary(network) | {
        "model": script.master,
        "load_kvar": network.load_kvar,
        "frequency_hz": network.frequency_hz,
        "levels_kv": sorted({float(f"{bus.kv_ln * ROOT3:.4g}") for bus in network.buses if bus.phases})[::-1],
        "elements": network.counts,
        "candidates": len(network.default_candidates()),
        "suits_a_year": bool((status == SOLVED).all() and not set_for_peak),
        "loss_kw": solved and solved.loss_kw,
        "source_kw": solved and solved.source_kw,
        "vmin_pu": solved and solved.pu.min(),
        "vmax_pu": solved and solved.pu.max(),
        "max_loading": solved and solved.loading.max(initial=0),
        "warnings": warnings,
    }
    return Examined(dict(record.plain(summary)), loaded, bool((status == SOLVED).all()))


def weather(file: str | PathLike[str], **keys: Any) -> dict[str, Any]:
    """Return what a weather file holds, and the default equipment's capacity factors on its fitted states.

    Parameters
    ----------
    file : path
        A weather download or table; docs/files.md lists the formats.
    **keys
        The keys of a study's [weather] table, for what the file does not say, such as `wind_height_m=80`.

    Returns
    -------
    dict
        What `dgsim weather --json` prints: the site, `mean_ghi_w_m2`, `mean_wind_m_s` at `wind_height_m`,
        `capacity_factors` as shares of nameplate, and `warnings`.

    Raises
    ------
    InputError
        The file cannot be read, or leaves a doubt that one of the keys would settle.
    """

    def study_of(*resources: dict[str, Any]) -> Study:
        return Study(feeder={"model": "ieee33"}, weather={"file": file, **keys}, resource=resources)

    data = read_sources(study_of({"kind": "firm"})).weather
    assert data is not None
    latitude = getattr(data, "latitude", None)
    resources: list[dict[str, Any]] = [{"kind": "wind"}] * (data.mean_wind_m_s is not None)
    if data.mean_ghi_w_m2 is not None:
        resources.append({"kind": "pv"})
        if latitude is not None and getattr(data, "longitude", None) is not None:
            resources.append({"kind": "pv", "name": "pv_tilted", "tilt_deg": round(abs(latitude))})
    factors, fitted_ghi, warnings = {}, None, list(data.warnings)
    try:
        study = study_of(*resources)
        ranked = read_sources(study).equipment
        factors = {study.resource[number].name: best[0][1] for number, best in ranked.items()}
        if data.mean_ghi_w_m2 is not None:
            fitted_ghi = 1000 * Climate(study, data, {}, with_sun=True).mean_sun_kw_m2()
    except InputError as error:
        warnings.append(f"No states can be fitted: {error}")
    summary = {
        "file": str(file),
        "format": data.format,
        "hours": data.hours,
        **{key: getattr(data, key, None) for key in ("latitude", "longitude", "utc_offset")},
        "mean_ghi_w_m2": data.mean_ghi_w_m2,
        "fitted_mean_ghi_w_m2": fitted_ghi,
        "mean_wind_m_s": data.mean_wind_m_s,
        "wind_height_m": data.wind_height_m,
        "capacity_factors": factors,
        "warnings": warnings,
    }
    return dict(record.plain(summary))


def screen(
    study: StudyLike, *, workers: int | None = None, scheduler: str | None = None, progress: Progress | None = None
) -> pd.DataFrame:
    """Score each candidate bus by every screen that applies. The scores are estimates, not OpenDSS solutions.

    Parameters
    ----------
    study : Study or path
        The study, or its TOML file.
    workers : int, optional
        The most local processes to use. The default is the number of cores, up to eight.
    scheduler : str, optional
        The address of a Dask cluster to solve on.
    progress : callable, optional
        Called with the stage, the steps done and their total, as the work goes on.

    Returns
    -------
    DataFrame
        A row for each `bus`, the best saving first; higher is better. `loss_saving` is in the objective's unit (MWh
        a year for loss), and `loss_sensitivity` in that unit per kW. `vri`, a ratio, comes with `load.growth`.

    Raises
    ------
    InputError
        The study, or a file that it names, is wrong. The message gives the key and the remedy.
    EngineError
        OpenDSS aborted, or cannot solve the feeder with no new generation.
    """
    with opened(study, workers, scheduler, progress) as case:
        if not case.devices:
            raise problem(
                case.study, "resource", "missing, but the screens rank buses for one. Add a [[resource]] table."
            )
        space = Space(case, case.candidates(), None, Options())
        evaluator = PlanEvaluator(Problem(space), Clock())
        names = ["loss-saving", "loss-sensitivity", *["vri"] * (case.study.load.growth > 0)]
        columns = {name.replace("-", "_"): screens.scores(evaluator, space, name) for name in names}
    return pd.DataFrame({"bus": space.buses, **columns}).sort_values("loss_saving", ascending=False, ignore_index=True)
