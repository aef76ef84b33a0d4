"""A new objective and a new kind of limit, added from outside the package."""

import extensions  # noqa: F401
import pytest
from feeders import firm_study, generator, plain, toy
from scipy.optimize import brentq, minimize_scalar

import dgsim


@pytest.mark.parametrize("method", ["exhaustive", "optuna", "analytical"])
def test_a_new_objective_is_minimised_and_reported(tmp_path, method):
    master = toy(tmp_path, "Edit Line.l3 x1=3 x0=9")  # so that the least reactive loss is not the least loss
    search = {"objective": "reactive-loss", "candidates": ["n3"], "method": method, "trials": 5}
    result = dgsim.run(firm_study(master, search=search))
    best = minimize_scalar(lambda kw: plain(master, generator("g", "n3", kw)).Circuit.Losses()[1], bounds=(1, 3000))
    assert result.plan["kw"].tolist() == pytest.approx([best.x], rel=0.01)
    assert dgsim.run(firm_study(master, search={"candidates": ["n3"]})).plan["kw"][0] > 1.1 * best.x
    assert "could not be made" not in (result.save(tmp_path / "out") / "report.html").read_text(encoding="utf-8")


def test_a_new_limit_holds_in_every_job(tmp_path):
    master = toy(tmp_path)

    def lead(kw):
        dss = plain(master, generator("g", "n3", kw))
        dss.Circuit.SetActiveBus("n3")
        return dss.Bus.puVmagAngle()[1] - 0.1

    most = brentq(lead, 1, 5000)
    study = firm_study(master, limits={"max_lead_deg": 0.1}, search={"candidates": ["n3"]})
    assert dgsim.run(firm_study(master, search={"candidates": ["n3"]})).plan["kw"][0] > 1.05 * most
    found = dgsim.run(study)
    assert 0.995 * most <= found.plan["kw"][0] <= most
    assert [(f["limit"], f["place"]) for f in found.summary["limits"]["binding"]] == [("max_lead_deg", "n3")]
    for job in (dgsim.evaluate, dgsim.simulate):
        broken = job(study, [("n3", "firm", 1.01 * most)])
        assert [f["limit"] for f in broken.summary["limits"]["violations"]] == ["max_lead_deg"]
    assert "could not be made" not in (broken.save(tmp_path / "out") / "report.html").read_text(encoding="utf-8")
    capacity = dgsim.hosting(study).hosting.iloc[0]
    assert capacity["limit"] == "max_lead_deg" and 0.99 * most <= capacity["kw"] <= most


def test_names_that_are_not_registered_are_refused():
    with pytest.raises(dgsim.InputError, match=r"(?s)limits.max_lag_deg: unknown key.*should be 'loss', 'imo'"):
        firm_study("ieee33", limits={"max_lag_deg": 1}, search={"objective": "lag"})
