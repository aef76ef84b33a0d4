"""The search methods and the limits that they keep."""

import itertools

import numpy as np
import pytest
from feeders import REGULATOR, column, firm_study, generator, loss_kw, mean_kw, plain, random_feeder, toy, voltages
from scipy.optimize import brentq

import dgsim
import dsscases
from dgsim.assess.case import open_case
from dgsim.search.driver import search as search_case
from dgsim.search.evaluator import PlanEvaluator
from dgsim.search.options import Options
from dgsim.search.problem import Clock, Problem
from dgsim.search.space import Space
from dgsim.search.surrogate.bounds import LowerBounds, every_set
from dgsim.search.surrogate.program import Program
from dgsim.search.surrogate.quadratic import Quadratic

# Computed with plain OpenDSS on the Baran-Wu data: constant-power loads, unity power factor, peak load.
OPTIMA = [
    ("ieee33", ["6"], 103.966),
    ("ieee33", ["13", "30"], 85.910),
    ("ieee33", ["14", "24", "30"], 71.457),
    ("ieee69", ["61"], 83.221),
    ("ieee69", ["17", "61"], 71.675),
    ("ieee69", ["11", "18", "61"], 69.426),
]
DAY = [0] * 7 + [0.3, 0.6, 0.9, 1, 1, 1, 0.9, 0.6, 0.3] + [0] * 8


@pytest.mark.parametrize(("case", "buses", "loss"), OPTIMA)
def test_the_reference_optima_take_few_power_flows(case, buses, loss):
    result = dgsim.run(firm_study(case, search={"sites": len(buses)}))
    assert result.plan["bus"].tolist() == buses
    assert mean_kw(result) == pytest.approx(loss, abs=0.001)
    assert result.summary["search"]["complete"] and result.summary["search"]["power_flows"] < 100
    assert all(other["behind"] > 0 for other in result.summary["runners_up"]) and result.summary["runners_up"]


@pytest.mark.parametrize(("case", "buses", "loss"), OPTIMA[2::3])
@pytest.mark.parametrize("sampler", ["tpe", "genetic"])
def test_under_optuna_the_models_own_first_trials_find_the_optimum(case, buses, loss, sampler):
    result = dgsim.run(firm_study(case, search={"sites": 3, "method": "optuna", "trials": 40, "sampler": sampler}))
    assert loss - 0.001 <= mean_kw(result) <= loss * 1.005
    assert not result.summary["search"]["complete"] and result.summary["search"]["gap"] > 0


@pytest.mark.slow
def test_optunas_sampler_beats_random_search_where_the_model_knows_nothing():
    """The objective buys the lowest voltage at a price per kW, so the least-loss plans are poor ones."""
    study = firm_study("ieee69", resource=[{"kind": "firm", "max_kw": 3000}], search={"sites": 2, "method": "optuna"})

    def best(**search):
        result = dgsim.run(
            study.replace(search=search),
            objective=lambda trial: 1000 * (1 - trial.with_plan["vmin_pu"]) + 0.05 * trial.plan["kw"].sum(),
        )
        return result.summary["search"]["value"]

    tpe, random = ([best(sampler=sampler, seed=seed, trials=120) for seed in range(4)] for sampler in ("tpe", "random"))
    assert np.mean(tpe) < np.mean(random) - 1 and max(tpe) < best(trials=5) - 15


@pytest.mark.parametrize("seed", range(2))
def test_continuous_sizes_converge_among_many_near_rivals(tmp_path, seed):
    draw, lines = np.random.default_rng(seed), ["New Circuit.r bus1=b0 basekv=13.8 mvasc3=1e7 mvasc1=1e7"]
    for bus in range(1, 136):
        ohms = draw.choice([0.002, 0.6])
        lines += [
            f"New Line.l{bus} bus1=b{0 if bus % 27 == 1 else bus - 1} bus2=b{bus} r1={ohms} x1={ohms} normamps=900",
            f"New Load.d{bus} bus1=b{bus} kv=13.8 kw={draw.uniform(0, 300):.1f} pf=0.92 vminpu=0.7",
        ]
    master = tmp_path / "master.dss"
    master.write_text("\n".join([*lines, "Set voltagebases=[13.8]", "CalcVoltageBases"]))
    plan = dgsim.run(firm_study(master, search={"sites": 3})).plan

    def loss(sizes):
        return loss_kw(plain(master, *(generator(b, b, kw, 13.8) for b, kw in zip(plan["bus"], sizes, strict=True))))

    for step in 0.01 * np.diag(plan["kw"]):
        less, same, more = (loss(plan["kw"] + sign * step) for sign in (-1, 0, 1))
        assert abs(less - more) / (2 * (less - 2 * same + more)) < 0.1  # the parabola's lowest point is within 0.1 %


def test_optuna_takes_a_users_objective_and_keeps_the_limits():
    search = {"sites": 1, "method": "optuna", "trials": 60, "candidates": ["18", "33"]}
    study = firm_study("ieee33", search=search, limits={"vmax_pu": 1.0}, resource=[{"kind": "firm", "max_kw": 4000}])
    results = [dgsim.run(study, objective=lambda trial: -trial.plan["kw"].sum()) for _ in range(2)]
    master = dsscases.path("ieee33")

    def rise(size):
        dss = plain(master, generator("g", "33", size, 12.66))
        dss.Circuit.SetActiveBus("33")
        return dss.Bus.puVmagAngle()[0] - 1

    most = brentq(rise, 500, 4000)
    assert 0.9 * most < results[0].plan["kw"].sum() <= most and results[0].feasible
    assert results[0].plan.equals(results[1].plan)
    with pytest.raises(dgsim.InputError, match="optuna"):
        dgsim.run(firm_study("ieee33"), objective=lambda trial: 0)


def test_a_binding_voltage_limit_is_met_exactly():
    limits = {"vmin_pu": 0.96, "existing": "strict"}
    result = dgsim.run(firm_study("ieee33", limits=limits, search={"candidates": ["7"]}))
    master = dsscases.path("ieee33")
    least = brentq(lambda size: voltages(plain(master, generator("g", "7", size, 12.66))).min() - 0.96, 2000, 5000)
    assert result.plan["kw"][0] == pytest.approx(least, abs=0.5) and result.with_plan["vmin_pu"] >= 0.96
    assert [found["limit"] for found in result.summary["limits"]["binding"]] == ["vmin_pu"]


@pytest.mark.parametrize(
    ("limits", "total", "most"),
    [({"max_total_kw": 1500}, 1500, 1500), ({"max_bus_kw": 400}, 1200, 400), ({"max_penetration": 0.2}, 743, 743)],
)
def test_limits_on_nameplate_bind(limits, total, most):
    resources = [{"kind": "firm"}, {"kind": "firm", "name": "other", "power_factor": 0.9, "max_kw": 200}]
    result = dgsim.run(firm_study("ieee33", resource=resources, limits=limits, search={"sites": 3}))
    assert total - 0.1 < result.plan["kw"].sum() <= total + 1e-6
    assert result.plan.groupby("bus")["kw"].sum().max() <= most + 1e-6
    assert next(iter(limits)) in [found["limit"] for found in result.summary["limits"]["binding"]]
    assert not dgsim.evaluate(firm_study("ieee33", limits=limits), [("6", "firm", 1501)]).feasible


def test_sizes_are_sums_from_a_list():
    study = firm_study("ieee33", resource=[{"kind": "firm", "unit_kw": [1100, 850]}], search={"candidates": ["6"]})
    master = dsscases.path("ieee33")
    sizes = sorted({1100 * a + 850 * b for a in range(4) for b in range(5)} - {0})
    best = min(sizes, key=lambda size: loss_kw(plain(master, generator("g", "6", size, 12.66))))
    assert dgsim.run(study).plan["kw"].tolist() == [best]


def test_brute_force_finds_what_a_plain_loop_finds(tmp_path):
    master = toy(tmp_path, REGULATOR)
    resource = [{"kind": "firm", "unit_kw": 400, "max_kw": 1200}]
    search = {"method": "brute-force", "sites": 2, "candidates": ["n1", "n2", "n3"]}
    result = dgsim.run(firm_study(master, resource=resource, limits={"max_total_kw": 1600}, search=search))
    losses = [
        loss_kw(
            plain(master, *(generator(bus, bus, size) for bus, size in zip(search["candidates"], sizes, strict=True)))
        )
        for sizes in itertools.product([0, 400, 800, 1200], repeat=3)
        if 0 in sizes and sum(sizes) <= 1600
    ]
    assert mean_kw(result) == pytest.approx(min(losses), rel=1e-6) and result.summary["search"]["complete"]


def test_brute_force_refuses_a_large_space_with_its_count():
    study = firm_study("ieee33", resource=[{"kind": "firm", "unit_kw": 100, "max_kw": 1000}])
    count = 1 + 32 * 10 + 496 * 10**2 + 4960 * 10**3
    with pytest.raises(dgsim.InputError, match=f"{count:,} plans"):
        dgsim.run(study.replace(search={"method": "brute-force", "sites": 3}))


@pytest.mark.parametrize("method", ["exhaustive", "optuna", "brute-force"])
def test_with_no_feasible_plan_the_obstacle_is_named(method):
    study = firm_study(
        "ieee33",
        resource=[{"kind": "firm", "unit_kw": 100, "max_kw": 200}],
        limits={"existing": "strict"},
        search={"sites": 1, "method": method, "trials": 20},
    )
    result = dgsim.run(study)
    assert not result.feasible and result.plan.empty
    assert all(word in result.answer for word in ("No feasible plan", "200 kW", "falls to 0.9", "load at 100%"))


def test_no_worse_holds_each_broken_node_to_its_own_worst(tmp_path):
    master = toy(tmp_path, "Vsource.source.pu=1.09")
    result = dgsim.run(firm_study(master))
    assert result.feasible and result.plan.empty
    assert "No plan beats building nothing" in result.answer and "reaches 1.05" in result.answer
    absorbing = dgsim.run(firm_study(master, resource=[{"kind": "firm", "power_factor": -0.6}]))
    assert (absorbing.voltages["highest_pu"] <= absorbing.voltages["base_highest_pu"].clip(lower=1.05) + 2e-6).all()


def test_a_regulated_feeder_gets_an_allowance_and_the_result_shows_its_use(tmp_path):
    master = toy(tmp_path, REGULATOR + "Vsource.source.pu=1.06")
    study, plan = firm_study(master), [("n1", "firm", 300)]
    used = dgsim.evaluate(study, plan)
    assert used.feasible and used.summary["limits"]["allowance_used"][0]["limit"] == "vmax_pu"
    assert not dgsim.evaluate(study.replace(limits={"allowance_pu": 0}), plan).feasible
    assert not dgsim.evaluate(study, [("n1", "firm", 3000)]).feasible


@pytest.mark.parametrize(("method", "allowed"), [("segments", 0), ("segments", 3), ("hourly", 0), ("hourly", 3)])
def test_reverse_flow_is_limited(tmp_path, method, allowed):
    master = toy(tmp_path)
    study = firm_study(
        master,
        load={"profile": column(tmp_path, "load", [0.2 + 0.02 * hour for hour in range(24)])},
        resource=[{"kind": "firm"}],
        states={"method": method},
        limits={"max_reverse_hours": allowed},
        search={"sites": 2},
    )
    result = dgsim.run(study)
    source = result.states.sort_values("load")["source_kw"].to_numpy()
    assert result.feasible and (source < -0.01).sum() == allowed and source[allowed] == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_state_that_fails_the_final_sweep_joins_the_search(tmp_path, seed, monkeypatch):
    """With no corners among the guide states, only the final sweep can find where the limit binds."""
    monkeypatch.setattr("dgsim.assess.selection.corners", lambda *_: np.zeros(1, dtype=np.int64))
    master, _ = random_feeder(tmp_path, seed)
    draw = np.random.default_rng(seed)
    load, wind = (
        column(tmp_path, name, np.tile(draw.uniform(0.2, 1, 240), 37)[:8760].round(3)) for name in ("load", "wind")
    )
    study = firm_study(
        master, load={"profile": load}, resource=[{"kind": "wind", "profile": wind}], search={"sites": 2}
    )
    free = dgsim.run(study.replace(limits={"vmax_pu": 2, "max_loading": 9}))
    limit = (free.base["vmax_pu"] + free.with_plan["vmax_pu"]) / 2 + 1e-4
    result = dgsim.run(study.replace(limits={"vmin_pu": 0, "vmax_pu": limit, "max_loading": 9, "existing": "strict"}))
    assert result.feasible and result.states["vmax_pu"].max() <= limit + 1e-6
    assert result.loss_mwh < result.base["loss_mwh"]


def test_a_plan_is_found_beyond_a_regulators_end_stop(tmp_path):
    """At its stop the regulator seems to let voltage rise without end, until enough generation frees it."""
    stopped = REGULATOR + "Transformer.reg.wdg=2 maxtap=1.01 numtaps=16\nRegControl.reg.vreg=119 r=6 x=0\n"
    resource = [{"kind": "firm", "unit_kw": 400, "max_kw": 2000}]
    study = firm_study(toy(tmp_path, stopped), resource=resource, search={"sites": 1})
    study = study.replace(limits={"vmax_pu": 0.999, "vmin_pu": 0.9, "allowance_pu": 0.001})
    best = dgsim.run(study.replace(search={"method": "brute-force"}))
    assert len(best.plan) == 1 and dgsim.run(study).plan.equals(best.plan)


def test_the_source_bus_is_no_site():
    result = dgsim.run(firm_study("ieee33", search={"candidates": ["1", "6"]}))
    assert result.plan["bus"].tolist() == ["6"] and any("source bus" in warning for warning in result.warnings)


def test_a_spreadsheet_error_in_a_plans_first_row_is_refused(tmp_path):
    (tmp_path / "plan.csv").write_text("bus,resource,kw\nc,firm,#DIV/0!\n6,firm,100\n")
    with pytest.raises(dgsim.InputError, match="DIV"):
        dgsim.evaluate(firm_study("ieee33"), tmp_path / "plan.csv")


def test_too_many_sets_to_list_is_said_with_the_gap():
    result = dgsim.run(firm_study("ieee69", search={"sites": 7}))
    search = result.summary["search"]
    assert not search["complete"] and "sets of sites" in search["left_out"]
    anywhere = dgsim.run(firm_study("ieee69"))
    assert search["gap"] == pytest.approx(1 - anywhere.loss_mwh / result.loss_mwh, abs=1e-3)
    assert anywhere.loss_mwh < result.loss_mwh < 69.426 * 8.76


def test_a_shortlist_of_buses_still_finds_the_optimum():
    with open_case(firm_study("ieee69", search={"sites": 2})) as case:
        found = search_case(case, options=Options(ranked_buses=40))
    assert found.best.value / 8.76 == pytest.approx(71.675, abs=0.001)
    assert "ranked at a time" in found.left_out
    anywhere = dgsim.run(firm_study("ieee69")).loss_mwh
    assert anywhere <= found.bound < min(1.03 * anywhere, found.best.value)


@pytest.mark.parametrize("method", ["exhaustive", "optuna", "brute-force"])
def test_a_time_limit_returns_a_verified_plan_marked_incomplete(method):
    search = {"sites": 2, "method": method, "time_limit_s": 1e-9}
    result = dgsim.run(firm_study("ieee33", resource=[{"kind": "firm", "unit_kw": 500, "max_kw": 2000}], search=search))
    assert result.feasible and not result.summary["search"]["complete"]
    assert "time limit" in result.summary["search"]["left_out"]


def test_no_bound_lies_above_its_sets_optimum(tmp_path):
    resources = [{"kind": "firm", "max_kw": 500}, {"kind": "pv", "profile": column(tmp_path, "sun", DAY)}]
    limits = {"max_total_kw": 1800, "max_bus_kw": 1100, "vmin_pu": 0.93, "existing": "strict"}
    candidates = [str(bus) for bus in range(4, 33, 2)] + ["9.1", "9.2"]
    with open_case(firm_study("ieee33", resource=resources, limits=limits, search={"candidates": candidates})) as case:
        space = Space(case, case.candidates(), 3, Options())
        program = Program(Quadratic(PlanEvaluator(Problem(space), Clock()), space, ()))
        multipliers = program.settle((5, 13, 14)).multipliers
    sets = np.concatenate(list(every_set(16, 3)))
    assert [tuple(row) for row in sets] == list(itertools.combinations(range(16), 3))
    exact = {tuple(row): program.relax(tuple(row)).value for row in sets.tolist()}
    threshold = sorted(exact.values())[20]
    kept, bounds = LowerBounds(program).below(sets, threshold, multipliers)
    assert {buses for buses, value in exact.items() if value < threshold} <= {tuple(row) for row in kept}
    assert all(bound <= exact[tuple(row)] + 1e-6 for row, bound in zip(kept, bounds, strict=True))
    assert len(kept) < len(sets) / 2
