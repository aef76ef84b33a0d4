"""The job that compares a model's solution with another tool's."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dgsim.assess.plan import kvar_per_kw, plan_from_rows, sites_of
from dgsim.comparison.causes import likely_causes
from dgsim.comparison.flow_gaps import NOTABLE, compare_flows
from dgsim.comparison.flows import read_flows
from dgsim.comparison.mapping import MappingLike, read_mapping
from dgsim.comparison.matching import Matching, Pair, match
from dgsim.comparison.voltage_headers import phase_label
from dgsim.comparison.voltages import read_voltages
from dgsim.engine.feeder import Conditions
from dgsim.engine.loader import Setup
from dgsim.engine.network import Connection, Network
from dgsim.engine.snapshot import Snapshot, describe, snapshot
from dgsim.engine.survey import some
from dgsim.engine.workers.pool import Pool
from dgsim.errors import EngineError, InputError
from dgsim.inputs.dss.script import STUDY_COMMANDS, read_script
from dgsim.inputs.study.sections import Resource
from dgsim.inputs.study.study import find_model
from dgsim.inputs.text import read_bytes
from dgsim.jobs.planning import PlanLike, plan_rows_of
from dgsim.results import record
from dgsim.results.result import FORMAT, Comparison, PlanResult, load_result

_WORST = 10
_NOTABLE_DEG = 1.0
_FIGURES = ("opendss_pu", "other_pu", "error_pu", "opendss_deg", "other_deg", "error_deg")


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

    `commands` run after loading, `load` multiplies the loads, and `plan` (a plan, a result or its folder)
    is added at rated output. `unit`, `basis`, `folder` and `mapping` say what the table does not. The
    magnitudes decide `passed`; angles, `flows` and `loss_kw` are reported beside it. See docs/compare.md.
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
        raise type(error)(_without_study(str(error))) from None
    found = match(table, how, network, solved.volts)
    figures = _figures(found, tolerance_pu)
    tables = {"comparison": _pair_table(found.pairs), "buses": record.bus_table(network)}
    extras = {"angles": _angles(found.pairs), "flows": None, "loss": _loss(solved.loss_kw, loss_kw)}
    if other_flows is not None:
        extras["flows"], tables["flow_comparison"] = compare_flows(other_flows, network, solved)
    differing = [name for name, extra in extras.items() if extra and not extra["agrees"]]
    causes = likely_causes(found, network, tolerance_pu)
    if found.pairs and not figures["passed"]:
        causes += _load_band(solved)
    warnings = [*table.assumptions, *found.assumptions, *_gaps_in_cover(found), *plan_notes]
    # Loads that no multiplier moves matter only when there is one.
    warnings += [_without_study(w) for w in loaded.warnings if load != 1 or "status=fixed" not in w]
    if solved.tripped:
        warnings.append("A fuse, recloser, relay or switch operated. Disable it with --command if it should not.")
    summary = {
        "format": FORMAT,
        "job": "compare",
        "answer": _answer(figures, found, differing),
        "warnings": warnings,
        **figures,
        **extras,
        "causes": causes,
        "read_as": _read_as(table.layout, found),
        "model": str(model),
        "results": str(results),
        "commands": commands,
        "load": load,
        "generation": [{"bus": s.label, "kw": p.real, "kvar": p.imag} for s, p in zip(sites, power, strict=True)],
        "feeder": record.feeder_summary(network),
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


def _without_study(message: str) -> str:
    """The engine's remedies name a study's key, and a comparison has no study."""
    message = re.sub(rf'{re.escape(STUDY_COMMANDS)} = \[(".*?")\]', r"--command \1", message)
    return message.replace(f"{STUDY_COMMANDS}, command", "--command number").replace(STUDY_COMMANDS, "--command")


def _generation(
    plan: PlanLike | None, power_factor: float | None, network: Network, commands: list[str]
) -> tuple[tuple[Connection, ...], list[complex], list[str]]:
    """Return the plan's sites, the kW + j kvar at each, and warnings."""
    if plan is None:
        return (), [], []
    if isinstance(plan, str | PathLike) and Path(plan).is_dir():
        folder, plan = plan, load_result(plan)
        if not isinstance(plan, PlanResult):
            raise InputError(f"{folder}: this result has no plan. Give the folder of a run or an evaluation.")
    rows, origin = plan_rows_of(plan)
    study = plan.summary.get("study", {}) if isinstance(plan, PlanResult) else {}
    settings = {resource["name"].lower(): resource for resource in study.get("resource", ())}
    rows = [row._replace(resource=row.resource.strip().lower() or "plan", level_kw=()) for row in rows]
    names = list(dict.fromkeys(row.resource for row in rows))
    resources = [Resource.model_construct(name=name, kind="firm") for name in names]
    plants = plan_from_rows(rows, resources, network, 0, origin)
    power = []
    for plant in plants:
        own = settings.get(names[plant.resource], {})
        kvar = kvar_per_kw(power_factor or own.get("power_factor", 1.0))
        power.append(plant.kw * own.get("efficiency", 1.0) * complex(1, kvar))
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
    sites, onto_sites = sites_of(plants)
    return sites, (np.array(power, dtype=np.complex128) @ onto_sites).tolist(), notes


def _figures(found: Matching, tolerance_pu: float) -> dict[str, Any]:
    worst = sorted(found.pairs, key=lambda pair: -abs(pair.error_pu))[:_WORST]
    gaps = np.abs([pair.error_pu for pair in found.pairs])
    return {
        "passed": bool(worst) and bool(gaps.max() <= tolerance_pu),
        "matched": len(gaps),
        "over_tolerance": (gaps > tolerance_pu).sum(),
        "max_error_pu": gaps.max() if worst else None,
        "mean_error_pu": gaps.mean() if worst else None,
        "rms_error_pu": np.sqrt(np.mean(gaps**2)) if worst else None,
        "worst_bus": worst[0].name if worst else None,
        "worst_phase": phase_label(worst[0].nodes) if worst else None,
        "unmatched": found.unmatched,
        "unmatched_model": found.unmatched_model,
        "tolerance_pu": tolerance_pu,
        "worst": [_row(pair, _FIGURES[:3]) for pair in worst],
    }


def _row(pair: Pair, figures: Sequence[str]) -> dict[str, Any]:
    return {"bus": pair.name, "phase": phase_label(pair.nodes)} | {key: getattr(pair, key) for key in figures}


def _pair_table(pairs: Sequence[Pair]) -> pd.DataFrame:
    table = pd.DataFrame([_row(pair, _FIGURES) for pair in pairs], columns=["bus", "phase", *_FIGURES])
    return table.astype({"bus": str, "phase": str} | dict.fromkeys(_FIGURES, float))


def _angles(pairs: Sequence[Pair]) -> dict[str, Any] | None:
    given = [pair for pair in pairs if math.isfinite(pair.error_deg)]
    if not given:
        return None
    errors = np.array([pair.error_deg for pair in given])
    worst = given[int(np.abs(errors).argmax())]
    # The median is taken about the mean direction, so that a shift near 180 degrees is not cut in two.
    centre = np.angle(np.exp(1j * np.radians(errors)).sum(), deg=True)
    around = (errors - centre + 180) % 360 - 180
    offset, rest = centre + np.median(around), np.abs(around - np.median(around)).max()
    place = f"{worst.name}.{phase_label(worst.nodes)}"
    text = f"Angles differ by up to {abs(worst.error_deg):.2f} degrees, at {place}"
    if abs(offset) > _NOTABLE_DEG:
        text += f", and by up to {rest:.2f} once a common shift of {offset:+.1f} is taken out"
    return {
        "matched": len(given),
        "agrees": abs(worst.error_deg) <= _NOTABLE_DEG,
        "max_error_deg": abs(worst.error_deg),
        "offset_deg": offset,
        "max_beyond_offset_deg": rest,
        "worst_bus": worst.name,
        "worst_phase": phase_label(worst.nodes),
        "text": f"{text}.",
    }


def _loss(opendss_kw: float, other_kw: float | None) -> dict[str, Any] | None:
    if other_kw is None:
        return None
    error = other_kw - opendss_kw
    share = f" ({error / opendss_kw:+.2%})" if opendss_kw > 0 else ""
    return {
        "opendss_kw": opendss_kw,
        "other_kw": other_kw,
        "error_kw": error,
        "agrees": abs(error) <= NOTABLE * opendss_kw,
        "text": f"Loss is {opendss_kw:,.2f} kW in OpenDSS and {other_kw:,.2f} kW in the other tool{share}.",
    }


def _load_band(solved: Snapshot) -> list[str]:
    if not solved.out_of_band:
        return []
    return [
        f"OpenDSS treats a load outside its vminpu to vmaxpu as an impedance, which other tools may not: "
        f'{some([name for name, _ in solved.out_of_band])}. To rule that out, add --command "BatchEdit '
        'Load..* vminpu=0.6 vmaxpu=1.4".'
    ]


def _gaps_in_cover(found: Matching) -> list[str]:
    warnings = []
    if found.dead_in_table:
        warnings.append(
            f"The table has a blank or zero where the model is energised: {some(found.dead_in_table)}. These "
            "were not compared. Check the switches and phasing in both tools."
        )
    if found.dead_in_model:
        warnings.append(
            f"The table has a voltage where the model is dead: {some(found.dead_in_model)}. These were not "
            "compared. Check the switches in both tools."
        )
    if 0 < len(found.pairs) < len(found.unmatched):
        warnings.append(
            f"Most of the table matched nothing ({some(found.unmatched)}), so the verdict covers little of "
            "it. Pair the names under [buses] in a file given with --mapping."
        )
    return warnings


def _read_as(layout: str, found: Matching) -> str:
    kinds = {len(pair.nodes) for pair in found.pairs}
    bases = " and ".join(name for n, name in ((1, "line-to-neutral"), (2, "line-to-line")) if n in kinds)
    detail = f"; in {found.units}" + f", {bases}" * (not found.whole_bus) if found.pairs else ""
    return f"Read as {layout}{detail}."


def _answer(figures: dict[str, Any], found: Matching, differing: list[str]) -> str:
    if not found.pairs:
        return "Failed: none of the table's voltages matched an energised bus and phase of the model."
    count, limit = f"{figures['matched']:,}", f"{figures['tolerance_pu']:g} pu"
    verdict = (
        f"Passed: all {count} matched voltages are within {limit}"
        if figures["passed"]
        else f"Failed: {figures['over_tolerance']:,} of {count} matched voltages differ by more than {limit}"
    )
    largest = f"{figures['max_error_pu']:.5f} pu at bus {figures['worst_bus']}, phase {figures['worst_phase']}"
    rest = []
    if found.unmatched or found.unmatched_model:
        rest.append(
            f"{len(found.unmatched):,} in the table and {len(found.unmatched_model):,} in the model matched nothing"
        )
    if dead := len(found.dead_in_table) + len(found.dead_in_model):
        rest.append(f"{dead:,} are energised in one tool only")
    if differing:
        rest.append(f"the tools differ in {' and '.join(differing)}, which the verdict does not cover")
    more = "; ".join(rest)
    return f"{verdict}, and the largest gap is {largest}." + f" {more[:1].upper()}{more[1:]}." * bool(more)
