"""Saving a result while another program holds one of its files, or while the save is cut short."""

import itertools
import os
import shutil
import sys
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import pytest
from feeders import toy

import dgsim
from dgsim import cli

FORMAT_1 = Path(__file__).parent / "stored" / "format-1"
EARLIER_FILES = [*sorted(path.name for path in (FORMAT_1 / "run").iterdir()), "report.html"]
NEW_FILES = [name for name in EARLIER_FILES if name != "dispatch.csv"] + ["extra.csv"]
STUDY = '[feeder]\nmodel = "master.dss"\n[[resource]]\nkind = "firm"\nmax_kw = 300\n[search]\nsites = 1\n'


@pytest.fixture(autouse=True)
def quick_page(monkeypatch):
    monkeypatch.setattr("dgsim.report.document.render", lambda result: result.answer)


def version(number):
    """Return a result whose every file differs from another version's. Later ones drop a table and add one."""
    stored = dgsim.load_result(FORMAT_1 / "run")
    tables = {name: table.assign(version=number) for name, table in stored.tables.items()}
    if number > 1:
        tables["extra"] = tables.pop("dispatch")
    scripts = {name: text + b"! %d" % number for name, text in stored.scripts.items()}
    return replace(stored, summary=stored.summary | {"answer": f"Version {number}"}, tables=tables, scripts=scripts)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def whole(tmp_path):
    return {number: files(version(number).save(tmp_path / "whole" / str(number))) for number in (1, 2, 3)}


def opened(folder):
    """Return the version that load_result finds, which must be the same in every part."""
    result = dgsim.load_result(folder)
    found = {int(table["version"][0]) for table in result.tables.values()}
    (number,) = found | {int(text[-1:]) for text in result.scripts.values()} | {int(result.answer[-1])}
    return number


@contextmanager
def watched(before):
    """Show `before` the paths of each rename and deletion. It may refuse by raising."""

    def guard(real):
        def call(*paths, **options):
            before([Path(path) for path in paths])
            return real(*paths, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, guard(getattr(os, name)))
        yield


def locked(file):
    """As Excel does on Windows: the file cannot be replaced, renamed or deleted, and nor can a folder above it."""

    def refuse(paths):
        if file.exists() and any(path.absolute() in (file, *file.parents) for path in paths):
            raise PermissionError(13, "Permission denied", str(paths[0]))

    return watched(refuse)


@pytest.mark.parametrize("name", EARLIER_FILES)
def test_a_locked_file_keeps_the_folder_whole_and_loses_no_result(tmp_path, whole, name):
    folder = version(1).save(tmp_path / "out")
    with locked(folder / name):
        for number in (2, 3):
            with pytest.raises(dgsim.FolderInUseError) as caught:
                version(number).save(folder)
            error, beside = caught.value, tmp_path / f"out-{number}"
            assert isinstance(error, dgsim.InputError) and error.result.answer == f"Version {number}"
            assert error.folder == beside and str(beside) in str(error) and str(folder / name) in str(error)
    assert [files(tmp_path / name) for name in ("out", "out-2", "out-3")] == list(whole.values())
    assert opened(folder) == 1 and not list(folder.glob(".*"))
    assert files(version(3).save(folder)) == whole[3] and not list(folder.glob(".*"))


@pytest.mark.parametrize("name", [name for name in NEW_FILES if name != "result.json"])
def test_a_new_file_that_a_scanner_holds_brings_the_earlier_result_back(tmp_path, whole, name):
    folder = version(1).save(tmp_path / "out")
    with locked(folder / ".dgsim-committed" / name), pytest.raises(dgsim.FolderInUseError):
        version(2).save(folder)
    assert (files(folder), files(tmp_path / "out-2"), opened(folder)) == (whole[1], whole[2], 1)


def test_a_locked_file_of_the_users_own_is_no_obstacle(tmp_path, whole):
    folder = version(1).save(tmp_path / "out")
    (folder / "mine.csv").write_bytes(b"mine")
    with locked(folder / "mine.csv"):
        assert files(version(2).save(folder)) == whole[2] | {"mine.csv": b"mine"}


def test_a_folder_with_a_files_name_is_not_deleted(tmp_path, whole):
    (tmp_path / "out" / "plan.csv" / "mine").mkdir(parents=True)
    with pytest.raises(dgsim.FolderInUseError):
        version(1).save(tmp_path / "out")
    assert (tmp_path / "out" / "plan.csv" / "mine").exists() and files(tmp_path / "out") == {}
    assert files(tmp_path / "out-2") == whole[1]


def test_the_working_folder_has_a_folder_beside_it(tmp_path, whole, monkeypatch):
    monkeypatch.chdir(version(1).save(tmp_path / "out"))
    with locked(tmp_path / "out" / "plan.csv"), pytest.raises(dgsim.FolderInUseError):
        version(2).save(".")
    assert files(tmp_path / "out-2") == whole[2]


@pytest.mark.parametrize("lock", ["nothing", "voltages.csv"])
def test_a_save_that_is_killed_at_any_step_leaves_no_mixture(tmp_path, whole, lock):
    folder, count, copies = version(1).save(tmp_path / "out"), itertools.count(), []

    def copy(_):
        copies.append(shutil.copytree(folder, tmp_path / f"killed{next(count)}"))

    with locked(folder / lock), watched(copy), suppress(dgsim.FolderInUseError):
        version(2).save(folder)
    assert {opened(killed) for killed in copies} == ({1, 2} if lock == "nothing" else {1})
    for killed in copies:
        number, seen = opened(killed), files(killed)
        assert seen == whole[number] if "result.json" in seen else seen.items() <= whole[number].items()
        assert files(version(3).save(killed)) == whole[3] and not list(killed.glob(".*"))


@pytest.mark.parametrize("name", ["dispatch.csv", *(name for name in NEW_FILES if name != "extra.csv")])
def test_a_folder_that_release_0_1_0_left_half_saved_opens_and_loses_nothing(tmp_path, whole, name):
    folder = version(1).save(tmp_path / "out")
    committed = version(2).save(folder / ".dgsim-committed")
    if name == "dispatch.csv":  # that release first deleted the obsolete files, then moved the others in turn
        (committed / "obsolete.json").write_text('["dispatch.csv"]')
    else:
        (folder / "dispatch.csv").unlink()
        order = sorted(NEW_FILES, key=lambda file: file == "result.json")
        for moved in order[: order.index(name)]:
            (committed / moved).replace(folder / moved)
    left = files(folder)
    with locked(folder / name), pytest.raises(dgsim.FolderInUseError):
        version(3).save(folder)
    assert (opened(folder), files(folder), files(tmp_path / "out-2")) == (2, left, whole[3])
    assert files(version(3).save(folder)) == whole[3] and not list(folder.glob(".*"))


@pytest.fixture
def main(tmp_path, monkeypatch, capsys):
    """Run a command in this process, where the lock can be mocked. Return its status, output and errors."""
    toy(tmp_path)
    (tmp_path / "s.toml").write_text(STUDY)
    (tmp_path / "plan.csv").write_text("bus,resource,kw\nn3,firm,100\n")
    (tmp_path / "other.csv").write_text("bus,phase,vm_pu\nsub,A,1.0\n")
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["dgsim", *line.split(), "--out", "out"])
        with pytest.raises(SystemExit) as caught:
            cli.main()
        return caught.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "line",
    [
        "run s.toml",
        "evaluate s.toml --plan plan.csv",
        "hosting s.toml",
        "scenarios s.toml",
        "batch s.toml master.dss",
        "compare master.dss other.csv",
    ],
)
def test_each_command_gives_its_answer_and_says_where_it_went(tmp_path, whole, main, line):
    folder = version(1).save(tmp_path / "out")
    with locked(folder / "plan.csv"):
        status, out, errors = main(line)
    assert status == 2 and dgsim.load_result("out-2").answer in out and "written whole to out-2" in errors
    assert files(folder) == whole[1]


def test_resuming_after_a_lock_puts_the_new_result_in_the_folder(tmp_path, main):
    folder = version(1).save(tmp_path / "out")
    with locked(folder / "plan.csv"):
        main("run s.toml")
    assert main("run s.toml --resume")[0] == 0
    assert dgsim.load_result(folder).answer == dgsim.load_result("out-2").answer


def test_a_batch_points_at_the_folder_that_each_result_went_to(tmp_path, main):
    folder = version(1).save(tmp_path / "out" / "001-master")
    with locked(folder / "plan.csv"):
        status, _, errors = main("batch s.toml master.dss")
    row = dgsim.load_result("out").table.iloc[0]
    assert (status, row["status"], row["folder"]) == (1, "complete", "001-master-2") and "001-master-2" in errors
    assert dgsim.load_result(tmp_path / "out" / row["folder"]).loss_mwh == pytest.approx(row["loss_mwh"])
