"""The job that compares a model's solution with another tool's."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dgsim.assess.plan import hookups_of, plan_from_rows
from dgsim.assess.setup import about_fixed_load
from dgsim.comparison import gaps, wording
from dgsim.comparison.causes import likely_causes
from dgsim.comparison.flow_gaps import compare_flows
from dgsim.comparison.flows import read_flows
from dgsim.comparison.mapping import MappingLike, read_mapping
from dgsim.comparison.matching import match
from dgsim.comparison.voltages import read_voltages
from dgsim.engine.devices import Device, Hookup, kvar_per_kw
from dgsim.engine.feeder import Conditions
from dgsim.engine.loader import Setup
from dgsim.engine.network import Network
from dgsim.engine.snapshot import describe, snapshot
from dgsim.engine.survey import some
from dgsim.engine.workers.pool import Pool
from dgsim.errors import EngineError, InputError
from dgsim.inputs.dss.script import read_script
from dgsim.inputs.study.study import find_model
from dgsim.inputs.text import read_bytes
from dgsim.jobs.planning import PlanLike, plan_rows_of
from dgsim.results import record
from dgsim.results.result import FORMAT, Comparison, PlanResult, load_result
from dgsim.schema import ComparisonSummary


def compare(
    model: str | PathLike[str],
    results: str | PathLike[str],
    *,
    commands: Sequence[str] = (),
    tolerance_pu: float = 0.002,
    plan: PlanLike | None = None,
    load: float = 1.0,
    mapping: MappingLike = None,
    flows: str | PathLike[str] | None = None,
    loss_kw: float | None = None,
    unit: str | None = None,
    basis: str | None = None,
    folder: str | None = None,
    power_factor: float | None = None,
) -> Comparison:
    """Solve a model and compare it, bus by bus and phase by phase, with another tool's table of voltages.

    The magnitudes decide the verdict. Angles, flows and loss are reported beside it. See docs/compare.md.

    Parameters
    ----------
    model : str or path
        An OpenDSS master file, or a bundled case.
    results : path
        The other tool's table of voltages.
    commands : sequence of str
        OpenDSS commands to run after loading.
    tolerance_pu : float
        The largest gap in voltage that passes, in pu.
    plan : PlanResult, DataFrame, rows or path, optional
        Generation to add at rated output: rows of bus, resource and kW, a result, or the file or folder of either.
    load : float
        The multiplier of the model's loads.
    mapping : path or mapping, optional
        A TOML file, or its keys, that names the table's columns and pairs its buses with the model's.
    flows : path, optional
        The other tool's table of branch flows, in A, kW or kvar.
    loss_kw : float, optional
        The other tool's total loss, in kW.
    unit : str, optional
        The table's unit, if it does not say: "pu", "V", "kV", "percent" or "120V".
    basis : str, optional
        It is "ln" if the table is line-to-neutral, and "ll" if it is line-to-line.
    folder : str, optional
        The one folder of a PowerFactory table to read.
    power_factor : float, optional
        The plan's power factor; a negative one absorbs kvar. The default is that of its study, or 1.

    Returns
    -------
    Comparison
        It has the verdict as `passed` and in words as `answer`, and a `table` with a row per matched voltage.
        Its `summary` holds `max_error_pu`, what is `unmatched`, and the likely `causes` of the gaps.

    Raises
    ------
    InputError
        An argument, the model or a table is wrong, or the table's unit is in doubt.
    EngineError
        OpenDSS could not solve the model.
    """
    _check_numbers(tolerance_pu, load, loss_kw, power_factor, plan is not None)
    commands = [commands] if isinstance(commands, str) else list(commands)
    how = read_mapping(mapping, {"unit": unit, "basis": basis, "folder": folder})
    files = [Path(file) for file in (results, mapping, flows) if isinstance(file, str | PathLike)]
    files += [Path(plan)] if isinstance(plan, str | PathLike) and Path(plan).is_file() else []
    hashes = {str(file.absolute()): hashlib.sha256(read_bytes(file)).hexdigest() for file in files}
    other_flows = None if flows is None else read_flows(Path(flows), how)
    try:
        script = read_script(find_model(model), commands, Path.cwd())
        with Pool(Setup(script), workers=1) as pool:
            loaded = pool.call(describe)
            network = loaded.network
            table = read_voltages(Path(results), how, network.bus_index)
            sites, power, plan_notes = _generation(plan, power_factor, network, commands)
            solved = pool.call(snapshot, Conditions(load), sites, power, flows is not None)
    except (InputError, EngineError) as error:
        raise type(error)(wording.without_study(str(error))) from None
    found = match(table, how, network, solved.volts)
    figures = gaps.voltage_gaps(found, tolerance_pu)
    tables = {"comparison": gaps.pair_table(found.pairs), "buses": record.bus_table(network)}
    angles, flow_gaps, loss = gaps.angle_gaps(found.pairs), None, gaps.loss_gap(solved.loss_kw, loss_kw)
    if other_flows is not None:
        flow_gaps, tables["flow_comparison"] = compare_flows(other_flows, network, solved)
    beside = {"angles": angles, "flows": flow_gaps, "loss": loss}
    differing = [name for name, check in beside.items() if check and not check["agrees"]]
    causes = likely_causes(found, network, tolerance_pu)
    if found.pairs and not figures["passed"]:
        causes += wording.load_band(solved)
    warnings = [*table.assumptions, *found.assumptions, *wording.gaps_in_cover(found), *plan_notes]
    # Loads that no multiplier moves matter only when there is one.
    warnings += map(wording.without_study, [*loaded.warnings, *about_fixed_load(network) * (load != 1)])
    if solved.tripped:
        warnings.append("A fuse, recloser, relay or switch operated. Disable it with --command if it should not.")
    summary: ComparisonSummary = {
        "format": FORMAT,
        "job": "compare",
        "answer": wording.answer(figures, found, differing),
        "warnings": warnings,
        **figures,
        "angles": angles,
        "flows": flow_gaps,
        "loss": loss,
        "causes": causes,
        "read_as": wording.read_as(table.layout, found),
        "model": str(model),
        "results": str(results),
        "commands": commands,
        "load": load,
        "generation": [{"bus": s.site.label, "kw": p.real, "kvar": p.imag} for s, p in zip(sites, power, strict=True)],
        "feeder": record.plain(record.feeder_summary(network)),
        "inputs": script.hashes | hashes,
        "versions": record.versions(loaded.engine),
    }
    return Comparison(record.plain(summary), tables)


def _check_numbers(tolerance_pu: Any, load: Any, loss_kw: Any, power_factor: Any, has_plan: bool) -> None:
    def finite(value: Any) -> bool:
        return isinstance(value, Real) and math.isfinite(value)

    problems = []
    if not (finite(tolerance_pu) and tolerance_pu > 0):
        problems.append(f"--tolerance-pu is {tolerance_pu!r}. Give a number above zero, such as 0.002.")
    if not (finite(load) and load >= 0):
        problems.append(f"--load is {load!r}. Give a multiplier of zero or more, such as 0.5 for half.")
    if loss_kw is not None and not (finite(loss_kw) and loss_kw >= 0):
        problems.append(f"--loss-kw is {loss_kw!r}. Give the other tool's total loss in kW.")
    if power_factor is not None and not (finite(power_factor) and 0.1 <= abs(power_factor) <= 1):
        problems.append(f"--power-factor is {power_factor!r}. Give 0.1 to 1, or -0.1 to -1 to absorb kvar.")
    if power_factor is not None and not has_plan:
        problems.append("--power-factor is the plan's, and there is none. Give --plan too.")
    if problems:
        raise InputError("\n".join(problems))


def _generation(
    plan: PlanLike | None, power_factor: float | None, network: Network, commands: list[str]
) -> tuple[tuple[Hookup, ...], list[complex], list[str]]:
    """Return what the plan installs, the kW + j kvar at each, and warnings."""
    if plan is None:
        return (), [], []
    if isinstance(plan, str | PathLike) and Path(plan).is_dir():
        folder, plan = plan, load_result(plan)  # type: ignore[assignment]
        if not isinstance(plan, PlanResult):
            raise InputError(f"{folder}: this result has no plan. Give the folder of a run or an evaluation.")
    rows, origin = plan_rows_of(plan)
    study: Any = plan.summary.get("study", {}) if isinstance(plan, PlanResult) else {}
    settings = {resource["name"].lower(): resource for resource in study.get("resource", ())}
    rows = [row._replace(resource=row.resource.strip().lower() or "plan", level_kw=()) for row in rows]
    names = list(dict.fromkeys(row.resource for row in rows))
    devices = []
    for name in names:
        own = settings.get(name, {})
        ratio = kvar_per_kw(power_factor or own.get("power_factor", 1.0))
        devices.append(Device(name, kvar_per_kw=ratio, efficiency=own.get("efficiency", 1.0)))
    plants = plan_from_rows(rows, devices, network, 0, origin)
    power = [devices[plant.resource].rated_power(plant.kw) for plant in plants]
    notes = []
    if plants and not study and power_factor is None:
        notes.append("The plan runs at unity power factor. Give --power-factor, or its result folder, if not.")
    if lacking := [line for line in study.get("feeder", {}).get("commands", ()) if line not in commands]:
        notes.append(f"The plan's study ran commands that were not run here: {some(lacking)}. Add --command.")
    loads = study.get("load", {})
    if loads.get("voltage_model", "model") != "model" or loads.get("classes") or loads.get("profile") == "model":
        notes.append(
            "The plan's study changed the loads' models or shapes, and here they are as written. To solve "
            "the study's own case, give its check.dss as the model, with no plan."
        )
    if any(own.get("control", "none") != "none" or own.get("export_limit_kw") for own in settings.values()):
        notes.append(
            "The plan's inverter curves and export limits are not applied here. To solve the study's own case, give "
            "its check.dss as the model, with no plan."
        )
    sites, onto_sites = hookups_of(plants, devices)
    return sites, (np.array(power, dtype=np.complex128) @ onto_sites).tolist(), notes
