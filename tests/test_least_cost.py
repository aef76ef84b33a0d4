"""The cheapest way to keep the limits, against bisection in plain OpenDSS."""

import math

import numpy as np
import pytest
from feeders import column, firm_study, generator, plain, toy, voltages
from scipy.optimize import brentq

import dgsim

LOAD = [0.45] * 6 + [0.6] * 10 + [0.8, 0.95, 1, 0.95, 0.8, 0.6, 0.5, 0.45]
RERATE = {"name": "rerate", "commands": ["Line.l3.normamps=300"]}


def overload(dss):
    return max(dss.PDElements.AllPctNorm()) - 100


def needed_kw(master, past, load, *commands):
    """The least that a plant at n3 must give at one load."""
    dss = plain(master, *commands, f"set loadmult={load}", generator("g", "n3", 0))

    def over(kw):
        dss.Text.Commands(f"generator.g.kw={kw}\nsolve")
        return past(dss)

    return brentq(over, 0, 800, xtol=1e-3) if over(0) > 0 else 0


def study_of(folder, master, duration=4, **sections):
    battery = {"kind": "storage", "duration_h": duration, "unit_kw": 10, "capex_per_kw": 900, "capex_per_kwh": 250}
    return firm_study(
        master,
        resource=[battery],
        load={"profile": column(folder, "load", LOAD)},
        states={"method": "hourly"},
        limits={"vmin_pu": 0.9},
        search={"objective": "cost", "sites": 1},
    ).replace(**sections)


@pytest.mark.parametrize("duration", [1, 4])
@pytest.mark.parametrize(
    ("extra", "vmin", "past"),
    [("Line.l3.normamps=45", 0.9, overload), ("", 0.958, lambda dss: 0.958 - voltages(dss).min())],
    ids=["overload", "low voltage"],
)
def test_the_least_battery_is_that_of_a_hand_calculation(tmp_path, extra, vmin, past, duration):
    master = toy(tmp_path, extra)
    hours = np.array([needed_kw(master, past, load) for load in LOAD])
    least = max(hours.max(), hours.sum() / math.sqrt(0.88) / duration)
    result = dgsim.run(study_of(tmp_path, master, duration, limits={"vmin_pu": vmin}))
    assert result.feasible and result.plan.to_numpy().tolist() == [
        ["n3", "storage", (kw := 10 * math.ceil(least / 10)), kw * duration]
    ]
    assert result.summary["least_cost"]["cost"] == kw * (900 + 250 * duration) and least > 50


def test_a_cheaper_upgrade_beats_the_battery_and_a_dearer_one_does_not(tmp_path):
    master = toy(tmp_path, "Line.l3.normamps=45")
    battery = 1900 * 10 * math.ceil(needed_kw(master, overload, 1) / 10)
    cheaper, dearer = (
        dgsim.run(study_of(tmp_path, master, upgrade=[RERATE | {"cost": battery + by}])) for by in (-1, 1)
    )
    assert cheaper.feasible and cheaper.plan.empty and cheaper.summary["upgrades"] == ["rerate"]
    assert dearer.feasible and len(dearer.plan) == 1 and dearer.summary["upgrades"] == []
    for result, by in ((cheaper, -1), (dearer, 1)):
        table = result.tables["alternatives"]
        assert table[["kind", "cost"]].to_numpy().tolist() == [["wires only", battery + by], ["no wires", battery]]


def test_a_mix_wins_when_an_upgrade_does_part_of_the_work(tmp_path):
    master = toy(tmp_path, "Line.l3.normamps=42")
    part = {"name": "retension", "commands": ["Line.l3.normamps=52"], "cost": 20_000}
    result = dgsim.run(study_of(tmp_path, master, upgrade=[RERATE | {"cost": 900_000}, part]), out=tmp_path / "out")
    kw = 10 * math.ceil(needed_kw(master, overload, 1, *part["commands"]) / 10)
    assert result.summary["upgrades"] == ["retension"] and result.summary["least_cost"]["cost"] == 20_000 + 1900 * kw
    assert result.tables["alternatives"]["passes"].tolist() == [True] * 3
    assert "could not be made" not in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_growth_gives_the_year_of_first_failure_and_sizes_for_the_last(tmp_path):
    master = toy(tmp_path, "Line.l3.normamps=62")
    study = study_of(tmp_path, master, load={"growth": 0.04}, economics={"years": 8})
    first = next(year for year in range(1, 9) if overload(plain(master, f"set loadmult={1.04 ** (year - 1)}")) > 0)
    result = dgsim.run(study)
    assert result.summary["least_cost"]["first_failing_year"] == first > 1 and f"year {first} of 8" in result.answer
    assert result.plan["kw"].tolist() == [10 * math.ceil(needed_kw(master, overload, 1.04**7) / 10)]
    sound = dgsim.run(study.replace(economics={"years": first - 1}))
    assert sound.feasible and sound.plan.empty and "nothing needs to be built" in sound.answer


def test_over_a_whole_year_the_battery_covers_the_worst_day(tmp_path):
    master, load = toy(tmp_path, "Line.l3.normamps=45"), np.tile(np.array(LOAD) * 0.8, 365)
    load[200 * 24 + 18], load[40 * 24 + 10 : 40 * 24 + 20] = 1, 0.93  # a sharp peak, and a long one
    study = study_of(tmp_path, master).replace(load={"profile": column(tmp_path, "demand", load)})
    least = max(needed_kw(master, overload, 1), 10 * needed_kw(master, overload, 0.93) / math.sqrt(0.88) / 4)
    assert dgsim.run(study).plan["kw"].tolist() == [10 * math.ceil(least / 10)]


def test_a_firm_plant_of_any_size_needs_no_hours(tmp_path):
    master = toy(tmp_path, "Line.l3.normamps=45")
    study = firm_study(
        master, resource=[{"kind": "firm", "capex_per_kw": 2000}], limits={"vmin_pu": 0.9}, search={"objective": "cost"}
    )
    result = dgsim.run(study)
    assert result.plan["bus"].tolist() == ["n3"] and result.plan["kw"][0] == pytest.approx(
        needed_kw(master, overload, 1), rel=3e-3
    )


def test_many_upgrades_are_combined_by_what_each_relieves(tmp_path):
    master = toy(tmp_path, "BatchEdit Line.l.* normamps=45\nLine.spur.normamps=20")
    upgrades = [
        {"name": f"{line} {amps}", "commands": [f"Line.{line}.normamps={amps}"], "cost": amps}
        for line in ("l1", "l2", "l3", "spur")
        for amps in (60, 130, 300)
    ]
    study = firm_study(
        master, resource=[{"kind": "firm", "capex_per_kw": 2000}], upgrade=upgrades, limits={"vmin_pu": 0.9}
    )
    result = dgsim.run(study.replace(search={"objective": "cost", "sites": 1}))
    assert (
        result.summary["upgrades"] == ["l1 300", "l2 130", "l3 60", "spur 60"]
        and not result.summary["search"]["complete"]
    )


@pytest.mark.slow
def test_when_nothing_cures_it_the_answer_says_what_remains(tmp_path):
    master = toy(tmp_path, "Line.l3.normamps=45\nLine.spur.normamps=20")
    result = dgsim.run(study_of(tmp_path, master, upgrade=[RERATE | {"cost": 100}], search={"candidates": ["n3"]}))
    assert not result.feasible and result.answer.startswith("FAIL") and "Line.spur carries" in result.answer
    assert "Line.l3 carries" not in result.answer and result.summary["least_cost"]["cost"] is None


def test_an_upgrade_needs_its_cost(tmp_path):
    with pytest.raises(dgsim.InputError, match=r"upgrade\[1\].cost: missing"):
        study_of(tmp_path, "ieee33", upgrade=[RERATE])


def test_a_battery_is_sought_behind_an_overload_on_a_lateral(tmp_path):
    result = dgsim.run(study_of(tmp_path, toy(tmp_path, "Line.spur.normamps=23")))
    # The lateral's 150 kW at 0.95 draws about 26 A, so two units of 10 kW are needed.
    assert result.feasible and result.plan[["bus", "kw"]].to_numpy().tolist() == [["tap", 20]]


def test_upgrades_can_be_chosen_with_no_resource(tmp_path):
    upgrades = [RERATE | {"cost": 900}, {"name": "little", "commands": ["Line.l3.normamps=52"], "cost": 100}]
    master = toy(tmp_path, "Line.l3.normamps=50")
    sections = {"load": {"profile": "rts-seasonal"}, "limits": {"vmin_pu": 0.9}, "search": {"objective": "cost"}}
    result = dgsim.run(dgsim.Study(feeder={"model": master}, upgrade=upgrades, **sections))
    assert overload(plain(master, "Line.l3.normamps=52")) > 0
    assert result.summary["upgrades"] == ["rerate"] and result.tables["alternatives"]["kind"].tolist() == ["wires only"]
    assert dgsim.load_result(result.save(tmp_path / "out")).answer == result.answer


def test_scenarios_are_ranked_by_their_cost(tmp_path):
    resources = [{"name": name, "kind": "firm", "capex_per_kw": cost} for name, cost in (("dear", 900), ("cheap", 500))]
    master, search = toy(tmp_path, "Line.l3.normamps=45"), {"objective": "cost", "sites": 1}
    result = dgsim.scenarios(firm_study(master, resource=resources, limits={"vmin_pu": 0.9}, search=search))
    assert result.answer.startswith("The least present cost comes with cheap")
    assert result.table["present_cost"].min() == pytest.approx(500 * needed_kw(master, overload, 1), rel=0.01)
    assert "Present cost" in (result.save(tmp_path / "out") / "report.html").read_text(encoding="utf-8")
