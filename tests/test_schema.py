"""Real results have the types that the report and the terminal read them by."""

import ast
import copy
import subprocess
import sys
import types
import typing
from dataclasses import replace
from pathlib import Path

import pytest
from feeders import toy

import dgsim
from dgsim import schema
from dgsim.cli import summaries
from dgsim.report.document import render

PACKAGE = Path(dgsim.__file__).parent
FORMAT_1 = Path(__file__).parent / "stored" / "format-1"
FIRM = {"name": "bio", "kind": "firm", "unit_kw": 100, "max_kw": 600, "capex_per_kw": 100}


def misfits(value, kind, place="summary"):
    """List where a value is not of a type. Only an echo of the study may hold keys that its type does not name."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return min((misfits(value, part, place) for part in parts), key=len)
    if typing.is_typeddict(kind) and type(value) is dict:
        fields = typing.get_type_hints(kind)
        found = [f"{place}.{key} is missing" for key in kind.__required_keys__ - value.keys()]
        if not kind.__name__.endswith("Echo"):
            found += [f"{place}.{key} is unknown" for key in value.keys() - fields.keys()]
        return found + [m for key in fields.keys() & value for m in misfits(value[key], fields[key], f"{place}.{key}")]
    if origin in (list, dict) and type(value) is origin:
        items = value.items() if origin is dict else enumerate(value)
        return [m for key, item in items for m in misfits(item, parts[-1], f"{place}[{key}]")]
    return [] if type(value) is kind or (kind is float and type(value) is int) else [f"{place} is {value!r:.40}"]


def misfits_of(result):
    return misfits(result.summary, typing.get_type_hints(type(result))["summary"])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return dgsim.Study(
        feeder={"model": toy(tmp_path_factory.mktemp("model"))},
        resource=[FIRM],
        load={"levels": [0.5, 1.0], "hours": [6000, 2760]},
        economics={"years": 2, "price": 0.1},
        search={"sites": 1},
    )


@pytest.fixture(scope="module")
def searched(study):
    return dgsim.run(study, workers=1)


def stopped_simulation(study):
    with pytest.raises(dgsim.ControllerError) as caught:
        hourly = dgsim.Study(feeder=study.feeder, resource=[FIRM], load={"profile": "residential"})
        dgsim.simulate(hourly, [("n3", "bio", 100)], lambda step: 1 / 0, workers=1)
    return caught.value.result


JOBS = {
    "no feasible plan": lambda s: dgsim.run(s.replace(limits={"existing": "strict", "vmin_pu": 0.999}), workers=1),
    "own objective": lambda s: dgsim.run(
        s.replace(search={"method": "optuna", "trials": 5}), objective=lambda trial: trial.loss_mwh, workers=1
    ),
    "by level": lambda s: dgsim.run(s.replace(resource=[FIRM | {"dispatch": "per-level"}]), workers=1),
    "evaluate": lambda s: dgsim.evaluate(s.replace(economics={"price": None}), [("n3", "bio", 9000)], workers=1),
    "simulate": lambda s: dgsim.simulate(FORMAT_1 / "study.toml", [("007", "bio", 200)], workers=1),
    "stopped simulation": stopped_simulation,
    "hosting": lambda s: dgsim.hosting(s.replace(hosting={"max_reverse_kw": 0}), workers=1),
    "scenarios": lambda s: dgsim.scenarios(s, workers=1),
    "sites": lambda s: dgsim.site_benefit(s, workers=1),
    "batch": lambda s: dgsim.batch(s, [s.feeder.model], workers=1),
    "stored run": lambda _: dgsim.load_result(FORMAT_1 / "run"),
    "stored hosting": lambda _: dgsim.load_result(FORMAT_1 / "hosting"),
}


@pytest.mark.parametrize("job", JOBS)
def test_every_job_gives_its_type(study, job):
    assert misfits_of(JOBS[job](study)) == []


def test_a_comparison_gives_its_type(study, searched, tmp_path):
    folder = searched.save(tmp_path)
    options = {"plan": folder, "flows": folder / "flows.csv", "loss_kw": 20}
    whole = dgsim.compare(study.feeder.model, folder / "voltages.csv", **options)
    assert all(whole.summary[key] for key in ("angles", "flows", "loss", "generation")) and misfits_of(whole) == []
    (tmp_path / "far.csv").write_text("bus,phase,vm_pu\nfar,A,1.0\n")
    assert misfits_of(dgsim.compare(study.feeder.model, tmp_path / "far.csv")) == []


def test_the_checks_of_a_model_and_of_weather_give_their_types(study, greensboro):
    assert misfits(dgsim.check(study.feeder.model), schema.ModelCheck) == []
    assert misfits(dgsim.weather(greensboro), schema.WeatherCheck) == []


def test_equipment_gives_its_type(study, greensboro):
    sunny = study.replace(resource=[{"kind": "pv"}], weather={"file": greensboro}, states={"method": "annual"})
    result = dgsim.evaluate(sunny.replace(load={"levels": None, "hours": None}), [], workers=1)
    assert result.summary["resources"][0]["equipment"] and misfits_of(result) == []


def test_an_unknown_missing_or_mistyped_key_is_a_misfit(searched):
    summary = copy.deepcopy(searched.summary)
    assert summary["runners_up"] and misfits_of(searched) == []
    summary["search"]["gaps"] = summary["search"].pop("gap")
    summary["plan"][0]["kw"] = "600"
    assert set(misfits(summary, schema.PlanSummary)) == {
        "summary.search.gaps is unknown",
        "summary.search.gap is missing",
        "summary.plan[0].kw is '600'",
    }


def nodes(*patterns):
    return [n for p in patterns for path in PACKAGE.glob(p) for n in ast.walk(ast.parse(path.read_text("utf-8")))]


def test_optional_keys_are_spelt_as_in_the_types():
    """mypy checks summary["key"], but lets summary.get("key") name anything."""
    known = {key for kind in vars(schema).values() if typing.is_typeddict(kind) for key in kind.__annotations__}
    asked = {
        node.args[0].value
        for node in nodes("report/*.py", "cli/*.py", "jobs/series.py")
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "get"
        if isinstance(node.args[0], ast.Constant)
    }
    assert asked and asked <= known


def test_the_report_needs_nothing_that_solves():
    code = "import sys, dgsim.report.document; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    named = [node.module for node in nodes("report/*.py") if isinstance(node, ast.ImportFrom)]
    above = tuple(f"dgsim.{layer}" for layer in ("cli", "jobs", "results", "search", "assess", "engine"))
    assert [name for name in (*loaded, *named) if name.startswith(above)] == []


def test_an_objective_and_a_limit_from_outside_are_shown_sensibly(searched, capsys):
    summary = copy.deepcopy(searched.summary)
    summary["search"]["objective"] = summary["study"]["search"]["objective"] = "carbon"
    summary["runners_up"][0]["behind"] = 12.345
    unbalance = {"limit": "max_unbalance", "place": "n3", "value": 0.0198, "bound": 0.02, "state": "", "text": "tight"}
    summary["limits"]["binding"] = [unbalance]
    page = render(replace(searched, summary=summary))
    assert "could not be made" not in page
    assert all(words in page for words in (", for carbon", "Higher objective", "12.345", ">0.0198<"))
    summaries.show_plan(replace(searched, summary=summary))
    assert "unbalance at n3 reaches 0.0198, where 0.02 is allowed" in capsys.readouterr().out


def test_the_gap_and_the_scores_are_called_estimates(searched, capsys, command):
    search = searched.summary["search"] | {"complete": False, "left_out": "time ran out", "gap": 0.031}
    result = replace(searched, summary=searched.summary | {"search": search})
    summaries.show_plan(result)
    for text in (capsys.readouterr().out, render(result)):
        assert "better, as estimated" in text and "not an OpenDSS solution" in text
    assert "These scores are estimates" in command("screen", FORMAT_1 / "study.toml").stdout
