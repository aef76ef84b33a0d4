"""The command line. Each command imports its job only when it runs, so that --help answers at once."""

from __future__ import annotations

import io
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar, cast

import typer

import dgsim
import dsscases
from dgsim.cli import summaries
from dgsim.cli.compare import compare
from dgsim.cli.terminal import progress_bar, say, show_json, show_table, warn
from dgsim.errors import DgsimError, FolderInUseError, InputError
from dgsim.progress import Progress
from dgsim.schema import ModelCheck, WeatherCheck

if TYPE_CHECKING:
    from dgsim.inputs.study.study import Study
    from dgsim.results.result import Result

Checked = TypeVar("Checked", ModelCheck, WeatherCheck)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study's TOML file.", show_default=False)]
Model = Annotated[str, typer.Argument(metavar="MODEL", help="An OpenDSS master file, or a bundled case.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The result folder. Default: one named after the study.")]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="The most local processes. Default: the cores, up to 8.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Solve on this Dask cluster.")]
PlanFile = Annotated[Path, typer.Option(metavar="PLAN.csv", help="A table of bus, resource and kw.")]
Upgrades = Annotated[
    list[str] | None, typer.Option("--upgrade", metavar="NAME", help="Build this [[upgrade]] too. Repeat it for more.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue a run that was stopped.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead.")]


def main() -> None:
    """Run the command line. Exit status: 0 done, 1 the answer is no, 2 bad input, 3 the engine failed."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows console cannot show every bus name
    try:
        app(prog_name="dgsim")
    except DgsimError as error:
        warn(str(error), "Error")
        sys.exit(error.exit_code)
    except Exception:
        traceback.print_exc()
        warn("dgsim itself failed. Please report the lines above.", "Error")
        sys.exit(3)  # Python's own status for this, 1, would read as "no feasible plan"


def _print_version(asked: bool) -> None:
    if asked:
        say(f"dgsim {dgsim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Site and size generation and storage on OpenDSS feeders, and say whether a plant may connect.

    Exit status: 0 done; 1 the answer is no; 2 bad input; 3 the engine failed.
    """


@contextmanager
def _working(*, resumable: bool = False) -> Iterator[Progress]:
    from dgsim.engine.workers.process import warm_up

    warm_up()  # the engine starts while this process imports pandas
    try:
        with progress_bar() as progress:
            yield progress
    except FolderInUseError as error:
        summaries.show(error.result)
        summaries.conclude(error.result, error.folder)
        raise
    except KeyboardInterrupt:
        warn(
            "Add --resume to the same command to continue." if resumable else "Nothing was written.",
            "Stopped",
        )
        raise typer.Exit(130) from None


def _folder(out: Path | None, study: Path, job: str = "") -> Path:
    return out or Path("-".join(filter(None, (study.stem, job, "results"))))


def _ready(study: Path, folder: Path) -> Study:
    """Read the study, and find out before any long work whether its result can be written."""
    from dgsim.results.folder import prepare

    read = dgsim.Study.from_file(study)
    prepare(folder, keep=False)
    return read


def _finish(result: Result, folder: Path, succeeded: bool = True) -> None:
    summaries.show(result)
    summaries.conclude(result, folder)
    raise typer.Exit(0 if succeeded else 1)


@app.command()
def demo(out: Out = None) -> None:
    """Run a bundled study of wind, PV and biomass."""
    folder = out or Path("demo-results")
    with _working() as progress:
        from dgsim.jobs.demo import demo as run_demo

        result = run_demo(folder, progress)
    _finish(result, folder)


@app.command()
def run(
    study: StudyFile,
    upgrades: Upgrades = None,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Search for the best sites and sizes."""
    folder = _folder(out, study)
    with _working(resumable=True) as progress:
        result = dgsim.run(
            _ready(study, folder),
            upgrades=upgrades or (),
            out=folder,
            resume=resume,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    _finish(result, folder, result.feasible)


@app.command()
def evaluate(
    study: StudyFile,
    plan: PlanFile,
    upgrades: Upgrades = None,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Solve a given plan over the study's states."""
    folder = _folder(out, study, "evaluate")
    with _working() as progress:
        result = dgsim.evaluate(
            _ready(study, folder),
            plan,
            upgrades=upgrades or (),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
        result.save(folder)
    _finish(result, folder, result.feasible)


@app.command()
def connect(
    study: StudyFile, plan: PlanFile, out: Out = None, workers: Workers = None, scheduler: Scheduler = None
) -> None:
    """Say whether a plant may connect, and if not, what would let it."""
    folder = _folder(out, study, "connect")
    with _working() as progress:
        result = dgsim.connect(_ready(study, folder), plan, workers=workers, scheduler=scheduler, progress=progress)
        result.save(folder)
    _finish(result, folder, result.passed)


@app.command()
def hosting(
    study: StudyFile,
    by_criterion: Annotated[bool, typer.Option("--by-criterion", help="Add a column for each criterion.")] = False,
    by_hour: Annotated[
        bool, typer.Option("--by-hour", help="Also find it by month and hour, and what a larger plant would lose.")
    ] = False,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Find the largest plant that each bus takes."""
    folder = _folder(out, study, "hosting")
    with _working(resumable=True) as progress:
        result = dgsim.hosting(
            _ready(study, folder),
            by_criterion=by_criterion,
            by_hour=by_hour,
            out=folder,
            resume=resume,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    _finish(result, folder)


def _tabulate(job: str, study: Path, out: Path | None, workers: int | None, scheduler: str | None) -> None:
    folder = _folder(out, study, job)
    with _working() as progress:
        function = dgsim.scenarios if job == "scenarios" else dgsim.site_benefit
        result = function(_ready(study, folder), workers=workers, scheduler=scheduler, progress=progress)
        result.save(folder)
    _finish(result, folder, result.summary["succeeded"])


@app.command()
def scenarios(study: StudyFile, out: Out = None, workers: Workers = None, scheduler: Scheduler = None) -> None:
    """Run every combination of the study's resources."""
    _tabulate("scenarios", study, out, workers, scheduler)


@app.command()
def sites(study: StudyFile, out: Out = None, workers: Workers = None, scheduler: Scheduler = None) -> None:
    """Find the number of sites that pays best."""
    _tabulate("sites", study, out, workers, scheduler)


@app.command()
def front(
    study: StudyFile,
    plans: Annotated[int, typer.Option(metavar="N", help="The number of budgets.")] = 10,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Find the least loss that each budget buys."""
    folder = _folder(out, study, "front")
    with _working() as progress:
        result = dgsim.front(
            _ready(study, folder), plans=plans, workers=workers, scheduler=scheduler, progress=progress
        )
        result.save(folder)
    _finish(result, folder, result.summary["succeeded"])


@app.command()
def screen(study: StudyFile) -> None:
    """Rank the candidate buses by simple indices, which are estimates."""
    with _working():
        table = dgsim.screen(study)
    summaries.show_scores(table)


@app.command()
def batch(
    study: StudyFile,
    models: Annotated[
        list[str] | None, typer.Argument(metavar="[MODEL]...", help="Used in place of feeder.model.")
    ] = None,
    listed: Annotated[
        Path | None, typer.Option("--list", metavar="FILE", help="A text file with a model on each line.")
    ] = None,
    capacity: Annotated[bool, typer.Option("--hosting", help="Find hosting capacity instead of a plan.")] = False,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
) -> None:
    """Run a study on many feeders, into one table."""
    from dgsim.inputs.text import read_text

    names = list(models or ())
    if listed is not None:
        lines = [line.strip().strip('"').replace("\\", "/") for line in read_text(listed).splitlines()]
        names += [n if n.lower() in dsscases.names() else str(listed.parent / n) for n in lines if n and n[0] != "#"]
    if not names:
        raise InputError("No models were named. List them after the study, or in a file given by --list.")
    folder = _folder(out, study, "batch")
    with _working(resumable=True) as progress:
        result = dgsim.batch(
            _ready(study, folder),
            names,
            job="hosting" if capacity else "run",
            out=folder,
            resume=resume,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    _finish(result, folder, result.summary["succeeded"])


app.command()(compare)


def _show(found: Checked, as_json: bool, in_words: Callable[[Checked], None]) -> None:
    (show_json if as_json else in_words)(found)
    for warning in found["warnings"]:
        warn(warning)


@app.command()
def check(model: Model, json: Json = False) -> None:
    """Show what a model holds, and what would mislead a study."""
    from dgsim.engine.workers.process import warm_up

    warm_up()
    _show(cast(ModelCheck, dgsim.check(model)), json, summaries.show_model)


@app.command()
def weather(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A weather download or table.")],
    keys: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A [weather] key, such as utc_offset=1."),
    ] = None,
    json: Json = False,
) -> None:
    """Show what a weather file holds, and its capacity factors."""
    given = {key.strip(): value.strip() for key, _, value in (pair.partition("=") for pair in keys or ())}
    if "file" in given:
        raise InputError("--set file: the file is this command's argument. Leave that key out.")
    _show(cast(WeatherCheck, dgsim.weather(file, **given)), json, summaries.show_weather)


@app.command()
def init(
    model: Model,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("study.toml"),
) -> None:
    """Write a first study file for a model."""
    from dgsim.jobs.first_study import write_first_study

    write_first_study(model, out)
    say(f"Wrote {out}. Run it with: dgsim run {out}")


@app.command()
def cases() -> None:
    """List the bundled feeders."""
    show_table(("Case", "Description"), [(name, dsscases.describe(name)) for name in dsscases.names()])
