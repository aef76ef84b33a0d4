"""Workers, a cluster, and runs that are killed."""

import contextlib
import os
import re
import socket
import sqlite3
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import psutil
import pytest
from feeders import REGULATOR, toy

import dgsim

STUDY = """\
[feeder]
model = "master.dss"
[load]
profile = "rts-seasonal"
[weather]
file = '{weather}'
[[resource]]
kind = "pv"
[[resource]]
kind = "wind"
unit_kw = 100
[search]
sites = 2
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory, greensboro):
    folder = tmp_path_factory.mktemp("workers")
    toy(folder, REGULATOR + "New Loadshape.s npts=1 csvfile=shape.csv")
    (folder / "shape.csv").write_text("1\n")
    (folder / "exhaustive.toml").write_text(STUDY.format(weather=greensboro))
    (folder / "optuna.toml").write_text(STUDY.format(weather=greensboro) + 'method = "optuna"\ntrials = 250\nseed = 3')
    return folder


@pytest.fixture(scope="module")
def undisturbed(folder):
    return dgsim.run(folder / "exhaustive.toml", workers=1)


def assert_same(result, expected):
    assert result.plan.to_numpy().tolist() == expected.plan.to_numpy().tolist()
    assert result.loss_mwh == pytest.approx(expected.loss_mwh, rel=1e-7)


def engines(parent=None):
    found = []
    for child in (parent or psutil.Process()).children(recursive=True):
        with contextlib.suppress(psutil.Error):  # it may end while it is looked at
            found += [child] * ("serve" in "".join(child.cmdline()))
    return found


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_until(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_two_workers_give_the_same_result(folder, undisturbed, monkeypatch):
    monkeypatch.setattr("dgsim.engine.workers.pool._SHARE_AFTER_S", 0)
    most = []
    assert_same(
        dgsim.run(folder / "exhaustive.toml", workers=2, progress=lambda *_: most.append(len(engines()))), undisturbed
    )
    assert max(most) >= 2


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_the_work_of_a_killed_worker_is_redone(folder, undisturbed, monkeypatch, workers):
    monkeypatch.setattr("dgsim.engine.workers.pool._SHARE_AFTER_S", 0)
    killed = {}

    def kill(stage, done, total):
        if done > 1 and stage not in killed:
            killed[stage] = [engine.kill() for engine in engines()]

    assert_same(dgsim.run(folder / "exhaustive.toml", workers=workers, progress=kill), undisturbed)
    assert len(killed) >= 2 and all(killed.values())


def kept(out):
    """Return how many replies and trials a run has kept so far."""
    log = out / ".dgsim-resume" / "optuna.log"
    trials = log.read_bytes().count(b"\n") if log.exists() else 0
    with contextlib.closing(sqlite3.connect(out / ".dgsim-resume" / "solved.sqlite")) as database:
        return database.execute("SELECT count(*) FROM replies").fetchone()[0], trials


# The client stalls at a known point, so that the kill always lands in mid-run.
CLIENT = """\
import sys, time, dgsim
def stall(stage, done, total):
    if stage.startswith(sys.argv[3]) and done >= int(sys.argv[4]):
        print("stalled", flush=True)
        time.sleep(100)
    elif stage == "Solving the base case":
        time.sleep(0.6)  # long enough for the next reply to be committed
dgsim.run(sys.argv[1], out=sys.argv[2], workers=1, progress=stall)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("method", "stage", "count"), [("exhaustive", "Checking", 3000), ("optuna", "Running", 120)])
def test_a_killed_client_resumes_to_the_undisturbed_result(folder, tmp_path, command, method, stage, count):
    study, out = folder / f"{method}.toml", tmp_path / "out"
    earlier = dgsim.evaluate(study, [])
    earlier.save(out)
    line = [sys.executable, "-c", CLIENT, str(study), str(out), stage, str(count)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as client:
        assert client.stdout.readline() == "stalled\n"
        orphans = engines(psutil.Process(client.pid))
        client.kill()
    wait_until(lambda: all(map(has_ended, orphans)))
    replies, trials = kept(out)
    assert replies > 0 and (trials > count) == (method == "optuna")
    assert dgsim.load_result(out).summary == earlier.summary
    with pytest.raises(dgsim.InputError, match=r"inputs have changed.*limits\.vmax_pu"):
        dgsim.run(dgsim.Study.from_file(study).replace(limits={"vmax_pu": 1.04}), out=out, resume=True)
    assert command("run", study, "--out", out, "--resume").returncode == 0
    resumed, expected = dgsim.load_result(out), dgsim.run(study)
    assert_same(resumed, expected)
    for found, wanted in zip(resumed.summary["runners_up"], expected.summary["runners_up"], strict=True):
        assert found["plan"] == wanted["plan"]
        assert found["behind"] == pytest.approx(wanted["behind"], abs=1e-6 * expected.loss_mwh)
    assert not (out / ".dgsim-resume").exists()


def test_resuming_after_ctrl_c_repeats_no_sweep_and_a_changed_model_is_refused(
    folder, undisturbed, tmp_path, monkeypatch
):
    def interrupt(stage, *_):
        if stage.startswith("Collecting"):
            raise KeyboardInterrupt

    study, master = folder / "exhaustive.toml", folder / "master.dss"
    with pytest.raises(KeyboardInterrupt):
        dgsim.run(study, out=tmp_path, progress=interrupt)
    written = master.read_text()
    master.write_text(written + "Load.n1.kw=1")
    try:
        with pytest.raises(dgsim.InputError, match=r"master\.dss"):
            dgsim.run(study, out=tmp_path, resume=True)
    finally:
        master.write_text(written)
    from dgsim.engine.workers.process import Engine

    tasks, call = [], Engine.call
    monkeypatch.setattr(
        Engine, "call", lambda self, setup, task, args: tasks.append(task) or call(self, setup, task, args)
    )
    assert_same(dgsim.run(study, out=tmp_path, resume=True), undisturbed)
    assert "solve_batch" not in {task.__name__ for task in tasks}


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two worker processes on loopback, started as the docs start them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    lines = [["scheduler", "--port", str(port), *local]] + [
        ["worker", address, "--nthreads", "1", "--no-nanny", *local]
    ] * 2
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path}
    environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    started = [subprocess.Popen([sys.executable, "-m", "dask", *line], env=environment, **quiet) for line in lines]
    try:
        import distributed

        with distributed.Client(address, timeout=90, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
        yield address, [psutil.Process(worker.pid) for worker in started[1:]]
    finally:
        for process in started:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result_without_the_models_files(folder, undisturbed, cluster):
    address, workers = cluster
    hidden, used = {}, []

    def meddle(stage, done, total):
        if stage.startswith("Solving the base") and not hidden:
            hidden.update(
                {path: path.rename(path.with_suffix(".gone")) for path in (folder / "master.dss", folder / "shape.csv")}
            )
        if stage.startswith("Checking") and done > 2000 and not used:
            used.extend(len(engines(worker)) for worker in workers)
            workers[0].kill()

    try:
        assert_same(dgsim.run(folder / "exhaustive.toml", scheduler=address, progress=meddle), undisturbed)
    finally:
        for path, moved in hidden.items():
            moved.rename(path)
    assert used == [1, 1]


@pytest.mark.slow
def test_a_cluster_that_loses_every_worker_is_given_up_on_and_the_run_resumes(
    folder, undisturbed, cluster, tmp_path, monkeypatch
):
    address, workers = cluster
    monkeypatch.setattr("dgsim.engine.workers.cluster._WAIT_S", 3)

    def meddle(stage, done, total):
        while stage.startswith("Checking") and done and workers:
            workers.pop().kill()

    with pytest.raises(dgsim.EngineError, match=r"no workers.*3 s.*--resume"):
        dgsim.run(folder / "exhaustive.toml", scheduler=address, out=tmp_path / "out", progress=meddle)
    assert_same(dgsim.run(folder / "exhaustive.toml", out=tmp_path / "out", resume=True), undisturbed)


def test_a_worker_that_cannot_start_shows_its_own_error(tmp_path, monkeypatch):
    (tmp_path / "opendssdirect.py").write_text("raise ImportError('libklusolve is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("dgsim.engine.workers.process._idle", [])
    with pytest.raises(dgsim.EngineError, match=r"(?s)model is not the cause.*libklusolve is missing"):
        dgsim.check("ieee33")


def test_resuming_checks_every_package_that_can_change_a_result(tmp_path, monkeypatch):
    from dgsim.results import record

    project = tomllib.loads((Path(dgsim.__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
    needed = {re.match(r"[\w.-]+", line)[0] for line in project["project"]["dependencies"]}
    assert needed - set(record.PACKAGES) == {"jinja2", "matplotlib", "rich", "typer", "threadpoolctl"}

    def interrupt(stage, *_):
        if stage.startswith("Collecting"):
            raise KeyboardInterrupt

    study = dgsim.Study(feeder={"model": toy(tmp_path)}, resource=[{"kind": "firm"}], search={"sites": 1})
    with pytest.raises(KeyboardInterrupt):
        dgsim.run(study, out=tmp_path / "out", progress=interrupt)
    installed = record._libraries()
    monkeypatch.setattr(
        record, "_libraries", lambda: {key: "0" if key == "daqp" else v for key, v in installed.items()}
    )
    with pytest.raises(dgsim.InputError, match=r"versions\.daqp"):
        dgsim.run(study, out=tmp_path / "out", resume=True)
