"""Study files and result folders of every released format still open. Never regenerate these samples."""

from pathlib import Path

import pytest

import dgsim

FORMAT_1 = Path(__file__).parent / "stored" / "format-1"


def test_format_1_opens_whole_and_saves_again(tmp_path):
    run, hosting = (dgsim.load_result(FORMAT_1 / name) for name in ("run", "hosting"))
    assert run.plan.to_numpy().tolist() == [["007", "bio", 600]]
    assert (len(run.states), len(run.dispatch), len(run.cash_flow)) == (24, 24, 2)
    assert run.states["hours"] @ run.states["loss_kw"] / 1000 == pytest.approx(run.loss_mwh)
    assert b"New Generator.bio_007" in run.scripts["plan.dss"] and hosting.hosting["bus"].tolist() == ["007"]
    for result in (run, hosting):
        page = (result.save(tmp_path) / "report.html").read_text(encoding="utf-8")
        assert "could not be made" not in page and dgsim.load_result(tmp_path).summary == result.summary


def test_a_format_1_study_gives_its_stored_result():
    stored = dgsim.load_result(FORMAT_1 / "run")
    again = dgsim.run(FORMAT_1 / "study.toml")
    assert again.plan.to_numpy().tolist() == stored.plan.to_numpy().tolist()
    assert again.economics["npv"] == pytest.approx(stored.economics["npv"], rel=1e-5)
    assert dgsim.Study(**stored.summary["study"]).resource == dgsim.Study.from_file(FORMAT_1 / "study.toml").resource
