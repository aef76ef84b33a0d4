"""The commands, their exit statuses, and the result folder."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from feeders import firm_study, toy

import dgsim

STUDY = '[feeder]\nmodel = "ieee33"\n[[resource]]\nname = "bio"\nkind = "firm"\n[search]\nsites = 1\n'


@pytest.fixture
def study(tmp_path):
    def write(more=""):
        (tmp_path / "s.toml").write_text(STUDY + more)
        return "s.toml"

    return write


def test_the_demo_builds_all_three_resources(command, tmp_path):
    done = command("demo", "--out", "here")
    assert done.returncode == 0 and "Limits that leave no room for more" in done.stdout
    result = dgsim.load_result(tmp_path / "here")
    assert set(result.plan["resource"]) == {"wind", "pv", "biomass"} and len(result.states) > 4000
    assert "could not be made" not in (tmp_path / "here" / "report.html").read_text(encoding="utf-8")
    assert dgsim.Study.from_file(tmp_path / "here" / "demo.toml").search.sites == 3


def test_run_then_evaluate_its_plan(command, study, tmp_path):
    done = command("run", study(), "--workers", "1")
    assert done.returncode == 0 and "2,575 kW of bio at bus 6" in done.stdout and "Warning" not in done.stdout
    folder = tmp_path / "s-results"
    summary = json.loads((folder / "result.json").read_text())
    assert summary["format"] == 1 and summary["with_plan"]["feasible"] is True
    assert summary["plan"] == [
        {"bus": "6", "resource": "bio", "kw": pytest.approx(2575, abs=1), "element": "Generator.bio_6"}
    ]
    assert summary["base"]["loss_mwh"] == pytest.approx(202.677 * 8.76, abs=0.01)
    assert {"study", "inputs", "versions", "warnings"} <= summary.keys()
    assert list(pd.read_csv(folder / "states.csv"))[:8] == [
        *("hours", "load", "bio", "loss_kw", "source_kw", "vmin_pu", "vmax_pu", "max_loading")
    ]
    assert not [path for path in folder.iterdir() if path.name.startswith(".")]
    assert command("evaluate", "s.toml", "--plan", folder / "plan.csv", "--out", "e").returncode == 0
    assert dgsim.load_result(tmp_path / "e").loss_mwh == pytest.approx(103.966 * 8.76, abs=0.01)


def test_the_answer_no_is_status_1_with_the_result_written(command, study, tmp_path):
    done = command("run", study('[limits]\nexisting = "strict"\nmax_total_kw = 100'), "--out", "no")
    assert done.returncode == 1 and done.stdout.startswith("FAIL. No feasible plan")
    assert not dgsim.load_result(tmp_path / "no").feasible
    (tmp_path / "plan.csv").write_text("bus;resource;kw\n18;bio;4000,5\n")
    done = command("evaluate", study(), "--plan", "plan.csv", "--out", "no")
    assert done.returncode == 1 and done.stdout.startswith(
        "FAIL: with 4,000 kW of bio at bus 18, the voltage at bus 18"
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "missing.toml"], "no such file"),
        (["run", "s.toml", "--out", "s.toml"], "cannot write"),
        (["run", "s.toml", "--workers", "0"], "1 or more"),
        (["evaluate", "s.toml", "--plan", "s.toml"], "s.toml"),
        (["check", "ieee3"], "Did you mean"),
        (["weather", "s.toml"], "s.toml"),
    ],
)
def test_bad_input_is_status_2_with_no_traceback(command, study, tmp_path, arguments, words):
    study()
    done = command(*arguments)
    assert (done.returncode, done.stdout) == (2, "") and words in done.stderr and "Traceback" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


def test_a_feeder_with_no_solution_is_status_3(command, tmp_path):
    toy(tmp_path, "BatchEdit Load..* vminpu=0 vlowpu=0\nSet loadmult=40")
    (tmp_path / "s.toml").write_text(STUDY.replace("ieee33", "master.dss"))
    done = command("run", "s.toml")
    assert done.returncode == 3 and "does not converge" in done.stderr and "Traceback" not in done.stderr


def test_cases_and_weather(command, greensboro):
    assert all(name in command("cases").stdout for name in ("ieee33", "ieee69", "urban404", "rural41"))
    assert (
        json.loads(command("weather", greensboro, "--json", "--set", "wind_height_m=20").stdout)["wind_height_m"] == 20
    )


def test_help_imports_nothing_heavy():
    code = "import sys, dgsim.cli; print([m for m in ('numpy', 'pandas', 'pydantic') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"


def test_batch_finishes_the_others_when_a_feeder_fails(command, study, tmp_path):
    toy(tmp_path, "New Nonsense.x", name="bad.dss")
    (tmp_path / "list.txt").write_text("# feeders\nbad.dss\nieee69\n")
    done = command("batch", study(), "ieee33", "--list", "list.txt", "--out", "all")
    table = dgsim.load_result(tmp_path / "all").table
    assert done.returncode == 1 and table["status"].tolist() == ["complete", "failed", "complete"]
    assert "line 12" in table["cause"][1]
    assert (table["loss_mwh"][[0, 2]] / 8.76).tolist() == pytest.approx([103.966, 83.221], abs=0.001)
    assert dgsim.load_result(tmp_path / "all" / table["folder"][2]).plan["bus"].tolist() == ["61"]
    hosted = dgsim.batch(tmp_path / "s.toml", ["ieee33", tmp_path / "bad.dss"], job="hosting").table
    assert hosted["status"].tolist() == ["complete", "failed"] and hosted["bio_min_kw"][0] > 1000


def test_a_saved_result_loads_whole_and_replaces_the_one_before(tmp_path):
    hourly = dgsim.simulate(firm_study("ieee33", economics={"years": 2, "price": 0.1}), [("6", "firm", 900)])
    folder = hourly.save(tmp_path / "out")
    (folder / "notes.txt").write_text("mine")
    loaded = dgsim.load_result(folder)
    assert (type(loaded), loaded.summary, dict(loaded.scripts)) == (type(hourly), hourly.summary, hourly.scripts)
    for name, table in hourly.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_dtype=False)
    dgsim.evaluate(firm_study("ieee33"), []).save(folder)
    assert not (folder / "dispatch.csv").exists() and (folder / "notes.txt").read_text() == "mine"
    assert dgsim.load_result(folder).plan.empty


def test_an_earlier_result_survives_a_failed_save(tmp_path, monkeypatch):
    first, second = (dgsim.evaluate(firm_study("ieee33"), [("6", "firm", kw)]) for kw in (100, 200))
    folder = first.save(tmp_path / "out")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with monkeypatch.context() as patch:
        patch.setattr("dgsim.report.document.render", lambda _: Path(tmp_path).read_text())
        with pytest.raises(dgsim.InputError, match="cannot be written"):
            second.save(folder)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_a_result_from_a_later_release_is_refused(tmp_path):
    (tmp_path / "result.json").write_text('{"format": 99}')
    with pytest.raises(dgsim.InputError, match="Upgrade"):
        dgsim.load_result(tmp_path)
