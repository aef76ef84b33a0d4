"""The compare command."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import dgsim
from dgsim.cli.terminal import say, show_json, show_table, warn
from dgsim.schema import ComparisonSummary

_NAMES_SHOWN = 12


def compare(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="An OpenDSS master file, or a bundled case.")],
    results: Annotated[Path, typer.Argument(metavar="RESULTS", help="The other tool's table of voltages.")],
    command: Annotated[
        list[str] | None,
        typer.Option(metavar="DSS", help="An OpenDSS command to run after loading. May repeat."),
    ] = None,
    tolerance_pu: Annotated[float, typer.Option(metavar="X", help="The largest gap that passes.")] = 0.002,
    plan: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="A plan's table or result folder, added at rated output."),
    ] = None,
    power_factor: Annotated[
        float | None,
        typer.Option(metavar="X", help="The plan's; negative absorbs. Default: its study's, or 1."),
    ] = None,
    load: Annotated[float, typer.Option(metavar="X", help="Multiply the model's loads.")] = 1.0,
    flows: Annotated[Path | None, typer.Option(metavar="FILE", help="The other tool's branch flows.")] = None,
    loss_kw: Annotated[float | None, typer.Option(metavar="KW", help="The other tool's total loss.")] = None,
    unit: Annotated[
        str | None, typer.Option(metavar="NAME", help="The table's unit: pu, V, kV, percent or 120V.")
    ] = None,
    basis: Annotated[
        str | None, typer.Option(metavar="ln|ll", help="The table is line-to-neutral, or line-to-line.")
    ] = None,
    folder: Annotated[
        str | None, typer.Option(metavar="NAME", help="Read only this folder of a PowerFactory table.")
    ] = None,
    mapping: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML file of the table's columns and bus names.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Save the tables and a report here.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON instead.")] = False,
) -> None:
    """Compare a model's voltages with another tool's, bus by bus and phase by phase."""
    from dgsim.engine.workers.process import warm_up

    warm_up()
    result = dgsim.compare(
        model,
        results,
        commands=command or (),
        tolerance_pu=tolerance_pu,
        plan=plan,
        load=load,
        mapping=mapping,
        flows=flows,
        loss_kw=loss_kw,
        unit=unit,
        basis=basis,
        folder=folder,
        power_factor=power_factor,
    )
    try:
        if out is not None:
            result.save(out)
    finally:  # the verdict is worth showing even if it could not be saved there
        (show_json if json else _show)(result.summary)
        for warning in result.warnings:
            warn(warning)
    if out is not None and not json:
        say(f"\nSaved in {out}. Open {out / 'report.html'}.")
    if not result.passed:
        raise typer.Exit(1)


def _show(summary: ComparisonSummary) -> None:
    say(summary["answer"])
    say(summary["read_as"])
    if summary["matched"]:
        say(f"The mean gap is {summary['mean_error_pu']:.5f} pu, and the RMS gap {summary['rms_error_pu']:.5f} pu.")
    for beside in (summary["angles"], summary["flows"], summary["loss"]):
        if beside:
            say(beside["text"])
    if summary["worst"]:
        rows = [
            (w["bus"], w["phase"], f"{w['opendss_pu']:.5f}", f"{w['other_pu']:.5f}", f"{w['error_pu']:+.5f}")
            for w in summary["worst"]
        ]
        show_table(("Bus", "Phase", "OpenDSS pu", "Other pu", "Gap pu"), rows, "Largest gaps")
    for title, names in (
        ("Only in the table", summary["unmatched"]),
        ("Only in the model", summary["unmatched_model"]),
    ):
        if names:
            more = len(names) - _NAMES_SHOWN
            say(f"\n{title}: {', '.join(names[:_NAMES_SHOWN])}" + f" and {more:,} more" * (more > 0))
    if summary["causes"]:
        say("\nLikely causes")
        for cause in summary["causes"]:
            say(f"  - {cause}")
