"""The five published studies: their figures, and their plans against ours."""

import runpy
import tomllib
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest
from pytest import approx

import dgsim

STUDIES = Path(__file__).parents[1] / "studies"
NAMES = ("atwa", "shawon", "hung", "meena", "shukla")
FILES = [path for name in NAMES for path in sorted((STUDIES / name).glob("*.toml"))]


@cache
def script(name):
    return SimpleNamespace(**runpy.run_path(str(STUDIES / name / "run.py")))


def study(name, file="study.toml"):
    return dgsim.Study.from_file(STUDIES / name / file)


def buses(result):
    return set(result.plan["bus"])


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_study_file_loads(path):
    assert dgsim.Study.from_file(path).feeder.model == tomllib.loads(path.read_text("utf-8"))["feeder"]["model"]


@pytest.mark.parametrize("name", NAMES)
def test_every_study_has_its_page_and_figure(name):
    assert callable(script(name).main)
    assert "(figure.png)" in (STUDIES / name / "README.md").read_text("utf-8")
    assert (STUDIES / name / "figure.png").stat().st_size < 60_000


@pytest.fixture(scope="module")
def atwa(tmp_path_factory):
    path = tmp_path_factory.mktemp("atwa") / "weather.csv"
    script("atwa").write_weather(path)
    return study("atwa").replace(weather={"file": path})


def test_atwas_equipment_capacity_factors_and_base_loss(atwa):
    result = dgsim.evaluate(atwa.replace(states={"final": "reduced"}), [], workers=1)
    wind, solar, _ = result.summary["resources"]
    assert (wind["equipment"], solar["equipment"]) == ("atwa-2", "atwa-d")
    assert (wind["capacity_factor"], solar["capacity_factor"]) == approx((0.2209, 0.174), abs=2e-4)
    assert result.loss_mwh == approx(1676.23, rel=0.005)


@pytest.mark.parametrize(
    ("scenario", "broken"),
    [("wind", []), ("biomass", ["max_penetration"]), ("wind + solar + biomass", ["max_penetration"])],
)
def test_atwas_plans_against_ours(atwa, scenario, broken):
    theirs, ours = script("atwa").against_printed(atwa.replace(states={"final": "reduced"}), scenario, 1)
    assert [found["limit"] for found in theirs.summary["limits"]["violations"]] == broken
    assert ours.feasible
    assert ours.loss_mwh <= theirs.loss_mwh
    assert ours.plan["kw"].sum() <= theirs.plan["kw"].sum() + 0.01


def test_shawons_plan_against_ours():
    theirs, screened, best = script("shawon").on_ieee33(1).values()
    assert theirs.summary["states"]["total"] == 90
    assert theirs.base["loss_mwh"] == approx(667.183, rel=0.01)
    pv = theirs.summary["resources"][1]
    assert (pv["equipment"], pv["capacity_factor"]) == ("shawon-hiku6", approx(0.1553, abs=1e-4))
    assert buses(screened) == buses(theirs) == {"16", "17", "18", "32", "33"}
    assert best.loss_mwh <= screened.loss_mwh <= theirs.loss_mwh
    for ours in (screened, best):
        assert ours.feasible
        assert ours.plan.groupby("resource")["kw"].sum().tolist() == approx([1023 * 0.95, 358], abs=0.6)
    assert best.summary["search"]["complete"]
    assert not screened.summary["search"]["complete"]


def test_shawons_base_case_hour_by_hour_and_at_mean_load():
    plain = dgsim.Study(feeder={"model": "ieee33"}, resource=[{"kind": "firm"}])
    assert dgsim.evaluate(plain.replace(load={"profile": "rts"}), [], workers=1).loss_mwh == approx(672.15, abs=0.005)
    at_mean = dgsim.evaluate(plain.replace(load={"levels": [0.6144]}), [], workers=1)
    assert at_mean.base["vmin_pu"] == approx(0.9483, abs=5e-5)


def test_urban404_grows_to_shawons_demand_and_takes_his_shares():
    result = dgsim.run(study("shawon", "urban404.toml"), workers=1)
    assert result.summary["feeder"]["peak_kw"] == approx(13172, abs=1)
    assert result.base["loss_mwh"] == approx(1246.02, rel=0.005)
    assert result.plan.groupby("resource")["kw"].sum().tolist() == approx([2700 * 0.95, 2941], abs=1)
    assert result.feasible


@pytest.mark.parametrize("model", ["constant", "industrial", "residential", "commercial", "mixed"])
@pytest.mark.parametrize(("feeder", "bus"), [("ieee33", "6"), ("ieee69", "61")])
@pytest.mark.slow
def test_hungs_method_and_plan_against_the_exhaustive_search(monkeypatch, feeder, bus, model):
    hung = script("hung")
    whole = hung.study_of
    # Five irradiance bins in place of twenty prove the same in a third of the time.
    monkeypatch.setitem(
        hung.compare.__globals__, "study_of", lambda *case: whole(*case).replace(states={"solar_bins": 5})
    )
    results = hung.compare(feeder, model, 1)
    aimo = {name: result.with_plan["aimo"] for name, result in results.items()}
    assert all(result.feasible for result in results.values())
    assert buses(results["analytical"]) == {bus}
    assert aimo["analytical"] == approx(aimo["exhaustive"], rel=0.01)
    assert aimo["same-kw"] <= aimo["printed"] + 1e-6
    # The paper's 220 W module gives about 130 W at noon.
    assert 220 * hung.peak_expected_output(results["printed"]) == approx(129.96, rel=0.05)


@pytest.mark.parametrize(("feeder", "bus"), [("ieee33", "6"), ("ieee69", "61")])
def test_hungs_buses_at_six_tenths_of_peak(feeder, bus):
    at_mean = dgsim.Study(
        feeder={"model": feeder},
        load={"levels": [0.6]},
        resource=[{"kind": "firm", "power_factor": 0.9}],
        search={"objective": "imo", "method": "analytical"},
    )
    assert buses(dgsim.run(at_mean, workers=1)) == {bus}


@pytest.mark.parametrize(
    ("feeder", "losses_kw"), [("ieee33", (161.70, 159.33, 154.93)), ("ieee69", (175.08, 170.82, 165.04))]
)
def test_peak_loss_under_hungs_exponents(feeder, losses_kw):
    for model, loss_kw in zip(("industrial", "residential", "commercial"), losses_kw, strict=True):
        case = dgsim.Study(feeder={"model": feeder}, load={"voltage_model": model}, resource=[{"kind": "firm"}])
        assert dgsim.evaluate(case, [], workers=1).loss_mwh / 8.76 == approx(loss_kw, abs=0.005)


@pytest.mark.parametrize(("switching", "among"), [("farm", ["11", "24", "31"]), ("unit", ["11", "24", "30"])])
@pytest.mark.slow
def test_meenas_plans_against_ours(switching, among):
    # To keep this short, five years span the loads of twenty and bear a quarter of the investment, and
    # there are three candidates. run.py compares the plans in full.
    meena = study("meena")
    meena = meena.replace(
        load={"growth": 1.03 ** (19 / 4) - 1},
        economics={"years": 5},
        resource=[meena.resource[0].model_copy(update={"capex_per_kw": 1882 / 4})],
        search={"candidates": among},
    )
    theirs, ours = script("meena").against_printed(meena, switching, 1)
    assert theirs.feasible
    assert ours.feasible
    assert ours.economics["npv"] >= theirs.economics["npv"]


def test_shuklas_sizes_and_losses_at_bus_6():
    first_year = study("shukla").replace(economics={"years": 1}, search={"sites": 1})
    result = dgsim.run(first_year, workers=1)
    assert buses(result) == {"6"}
    assert result.plan.filter(like="kw_level").iloc[0].tolist() == approx([1581, 2590, 3292], abs=1)
    assert result.states["loss_kw"].tolist() == approx([41.979, 111.03, 177.46], abs=0.005)
    assert result.states["base_loss_kw"][1] == approx(210.998, abs=5e-4)


def test_the_marginal_sensitivity_puts_bus_18_first():
    marginal = study("shukla").replace(economics={"years": 1}, search={"sites": 1, "screen": "loss-sensitivity"})
    assert buses(dgsim.run(marginal, workers=1)) == {"18"}


@pytest.mark.parametrize("sites", [1, 2, 3, 4])
def test_shuklas_plans_against_ours(sites):
    theirs, ours = script("shukla").against_printed(study("shukla"), sites, 1)
    assert ours.feasible
    assert len(ours.plan) <= sites
    assert ours.plan["kw"].sum() <= theirs.plan["kw"].sum()
    assert ours.loss_mwh <= theirs.loss_mwh
