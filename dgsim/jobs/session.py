"""What the study jobs share: opening a case, keeping its progress, and saving its result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TypeVar, cast

from threadpoolctl import ThreadpoolController

from dgsim.assess.case import Case, open_case
from dgsim.assess.upgrades import named, upgraded
from dgsim.errors import InputError
from dgsim.inputs.study.study import Study
from dgsim.progress import Progress, silent
from dgsim.results import checkpoint, record
from dgsim.results.folder import SUMMARY, locate
from dgsim.results.result import Result, load_result

R = TypeVar("R", bound=Result)
StudyLike = Study | str | PathLike[str]
Names = Sequence[str] | str
Folder = str | PathLike[str] | None

_BLAS = ThreadpoolController()


def as_study(study: StudyLike) -> Study:
    """Take a Study, or read the file that it names."""
    if isinstance(study, Study):
        return study
    if not isinstance(study, str | PathLike):
        raise InputError(f"study is a {type(study).__name__}. Give a dgsim.Study, or the path of a study file.")
    return Study.from_file(study)


@contextmanager
def opened(
    study: StudyLike, workers: int | None, scheduler: str | None, progress: Progress | None, upgrades: Names = ()
) -> Iterator[Case]:
    """Open a case. The matrices here are small, so more BLAS threads would only compete with the engines."""
    study = as_study(study)
    chosen = named(study, [upgrades] if isinstance(upgrades, str) else upgrades)
    with _BLAS.limit(limits=1), open_case(study, workers, scheduler, progress or silent) as case:
        yield upgraded(case, chosen)


def resumable(
    case: Case,
    job: str,
    out: Folder,
    resume: bool,
    work: Callable[[Path | None], R],
    options: Mapping[str, object] | None = None,
) -> R:
    """Do some work and save its result in `out`, keeping its progress there meanwhile.

    The work is told of a folder for progress of its own. `options` are keys of its summary that must not change either.
    """
    if out is None:
        if resume:
            raise InputError("resume needs out: the folder of the run to be resumed.")
        return work(None)
    folder, identity = Path(out), record.identity(case, job) | dict(options or {})
    if resume and not (folder / checkpoint.FOLDER).exists() and locate(folder, SUMMARY).exists():
        earlier = cast(R, load_result(folder))
        checkpoint.refuse_if_changed(folder, {key: earlier.summary.get(key) for key in identity}, identity)
        return earlier
    journal = checkpoint.Checkpoint(folder, identity, resume)
    case.solver.keep_progress(journal)
    finished = False
    try:
        result = work(journal.folder)
        case.progress("Writing the result", 0, 0)
        result.save(folder)
        finished = True
    finally:
        journal.close(finished=finished)
    return result
