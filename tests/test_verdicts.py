"""What an answer says: the verdict, each plant's share, the cause when nothing is built, and likely slips."""

import numpy as np
import pytest
from feeders import DATA, column, firm_study, generator, loss_kw, needs_data, plain, toy, voltages

import dgsim

DAY = [0] * 7 + [0.3, 0.6, 0.9, 1, 1, 1, 0.9, 0.6, 0.3] + [0] * 8


def test_a_failure_says_what_where_when_by_how_much_and_for_how_long(tmp_path):
    master = toy(tmp_path, "Line.spur.normamps=20")
    study = firm_study(master, load={"levels": [0.3, 1.0], "hours": [4000, 4760]})
    result = dgsim.evaluate(study, [("n3", "firm", 4500)])
    dss = plain(master, "set loadmult=0.3", generator("g", "n3", 4500))
    assert result.answer.startswith(
        f"FAIL: with 4,500 kW of firm at bus n3, the voltage at bus n3, phase A, reaches {voltages(dss).max():.4f} pu, "
        "where 1.05 pu is allowed (load at 30%, firm at 100%); this happens for 4,000 hours a year."
    )
    over = {name for name, pu in zip(dss.Circuit.AllNodeNames(), voltages(dss), strict=True) if pu > 1.05}
    table = dgsim.load_result(result.save(tmp_path / "out")).tables["violations"]
    assert set(table.query("cause == 'plan'")["place"]) == over
    assert table.query("cause == 'existing'")[["place", "bus", "hours"]].to_numpy().tolist() == [
        ["Line.spur", "tap", 4760]
    ]
    legend = [text.get_text() for text in dgsim.figures(result)["map"].legends[0].texts]
    assert {"Violation caused by the plan", "Violation already there"} <= set(legend)


def test_a_pass_says_so_first_and_then_what_was_wrong_already(tmp_path):
    assert dgsim.evaluate(firm_study(toy(tmp_path)), [("n3", "firm", 900)]).answer.startswith("PASS: with 900 kW")
    answer = dgsim.evaluate(firm_study("ieee33"), [("6", "firm", 500)]).answer
    assert answer.startswith("PASS") and "With no plan the feeder is already outside its limits all year" in answer


def test_the_map_shows_the_regulators():
    lines = dgsim.figures(dgsim.evaluate(firm_study("suburban"), []))["map"].axes[0].lines
    assert [len(line.get_xdata()) for line in lines if line.get_label() == "Regulator"] == [2]


@pytest.mark.parametrize(("kw", "depends"), [(6000, True), (2000, False)])
def test_a_pass_says_whether_it_depends_on_the_controller(tmp_path, kw, depends):
    result = dgsim.simulate(firm_study(toy(tmp_path)), [("n3", "firm", kw)], lambda step: {"firm_n3": 1000})
    assert result.feasible and ("depends on its controller" in result.answer) == depends
    assert f"{(kw - 1000) * 8.76:,.1f} MWh a year is curtailed" in result.answer


def test_each_plant_shows_what_would_be_lost_without_it(tmp_path):
    master = toy(tmp_path)
    result = dgsim.run(firm_study(master, search={"sites": 2}))
    units = [generator(bus, bus, kw) for bus, kw in zip(result.plan["bus"], result.plan["kw"], strict=True)]
    expected = [8.76 * (loss_kw(plain(master, other)) - loss_kw(plain(master, *units))) for other in units[::-1]]
    assert [each["gain"] for each in result.summary["search"]["contributions"]] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("method", ["exhaustive", "brute-force", "optuna"])
def test_a_plant_that_saves_next_to_nothing_is_dropped(tmp_path, method):
    master = toy(
        tmp_path,
        "Edit Line.l1 bus1=yard\nNew Line.yard bus1=sub bus2=yard linecode=main length=0.0002 units=km"
        "\nVsource.source.mvasc3=1e7 mvasc1=1e7",
    )
    with_it, without = (
        loss_kw(plain(master, generator("a", "n3", 1000), generator("b", "yard", kw))) for kw in (1000, 0)
    )
    assert 0 < without - with_it < 1e-4 * without
    search = {"candidates": ["yard", "n3"], "method": method, "trials": 10}
    study = firm_study(master, resource=[{"kind": "firm", "unit_kw": 500, "max_kw": 1000}], search=search)
    result = dgsim.run(study)
    assert result.plan["bus"].tolist() == ["n3"]
    assert [plant["bus"] for plant in result.summary["search"]["dropped"]] == ["yard"]


def test_a_plant_that_a_limit_needs_stays_although_it_adds_loss(tmp_path):
    master = toy(tmp_path)
    study = firm_study(master, limits={"vmin_pu": 0.992, "existing": "strict"}, search={"candidates": ["n1"]})
    result = dgsim.run(study.replace(limits={"max_loading": 9}, resource=[{"kind": "firm", "power_factor": 0.5}]))
    (plant,) = result.summary["search"]["contributions"]
    assert result.feasible and plant["needed"] and plant["gain"] < 0


def test_of_equal_plans_the_smaller_is_taken(tmp_path):
    """Two resources give the same output, one from twice the nameplate."""
    resources = [
        {"kind": "firm", "name": "large", "unit_kw": 2000, "max_kw": 2000, "efficiency": 0.5},
        {"kind": "firm", "name": "small", "unit_kw": 1000, "max_kw": 1000},
    ]
    for method in ("brute-force", "exhaustive"):
        for order in (resources, resources[::-1]):
            search = {"candidates": ["n3"], "method": method}
            result = dgsim.run(firm_study(toy(tmp_path), resource=order, search=search, limits={"max_bus_kw": 2500}))
            assert result.plan["resource"].tolist() == ["small"]


@pytest.mark.slow
@needs_data("feeders/ieee")
def test_ieee_34_gets_no_plant_at_its_substation(greensboro):
    resource = [{"kind": "pv", "unit_kw": 50, "max_kw": 1500}]
    sections = {"load": {"profile": "rts"}, "weather": {"file": greensboro}, "search": {"sites": 3}}
    result = dgsim.run(firm_study(DATA / "feeders/ieee/34Bus/ieee34Mod2.dss", resource=resource, **sections))
    assert len(result.plan) and "800" not in result.plan["bus"].tolist()
    assert min(each["gain"] for each in result.summary["search"]["contributions"]) > 0.1


def test_low_voltage_after_dark_is_the_cause_and_the_remedy_was_tried(tmp_path):
    resource = [{"kind": "pv", "profile": column(tmp_path, "sun", DAY)}]
    study = firm_study("ieee33", resource=resource, load={"profile": "residential"}, search={"sites": 1})
    result = dgsim.run(study.replace(limits={"existing": "strict"}))
    assert not result.feasible and "after dark" in result.answer
    assert "falls to 0.9131 pu, where 0.95 pu is allowed (18:00, load at 100%)" in result.answer
    (remedy,) = result.summary["search"]["remedies"]
    assert "no-worse" in remedy["change"] and remedy["change"] in result.answer
    followed = dgsim.evaluate(study, remedy["plan"])
    assert followed.feasible and f"to {followed.loss_mwh:,.1f} MWh" in result.answer


@pytest.mark.parametrize(
    ("extra", "sections", "cause", "change"),
    [
        (
            "New Transformer.d buses=[n1 lv] kvs=[11 0.433] kvas=[315 315] xhl=4\nNew Load.lv bus1=lv kv=0.4 kw=30",
            {},
            "the voltage at bus lv",
            "lv_vmax_pu = 1.1",
        ),
        ("", {"resource": [{"kind": "firm", "unit_kw": 9000}]}, "raises the loss", "any size"),
        (
            "",
            {"limits": {"existing": "strict", "vmin_pu": 0.98, "max_total_kw": 50}},
            "falls to",
            "no limit on the number",
        ),
        (
            "",
            {
                "resource": [{"kind": "firm", "capex_per_kw": 9000}],
                "economics": {"price": 0.05},
                "search": {"objective": "npv"},
            },
            "costs more than it earns",
            "costs of 50%",
        ),
    ],
)
def test_an_empty_answer_names_its_cause_and_a_change_that_helps(tmp_path, extra, sections, cause, change):
    result = dgsim.run(firm_study(toy(tmp_path, extra), **sections))
    helpful = result.summary["search"]["remedies"][-1]
    assert result.plan.empty and cause in result.answer
    assert change in helpful["change"] and helpful["plan"] and helpful["gain"] > 0


@pytest.mark.parametrize(
    ("slip", "meant", "words"),
    [
        ({"load": {"growth": 0.02}}, {"load": {"growth": 0.02, "years_ahead": 5}}, "load.growth = 0.02 has no effect"),
        ({"limits": {"max_loading": 100}}, {"limits": {"max_loading": 1.2}}, "For 100% of the rating, write 1."),
        ({"limits": {"max_penetration": 30}}, {"limits": {"max_penetration": 0.3}}, "write 0.3"),
        ({"economics": {"price": 70}}, {"economics": {"price": 0.07}}, "price_unit"),
        ({"hosting": {"max_reverse_kw": 0}}, {}, "hosting.max_reverse_kw was not checked"),
        (
            {"economics": {"price": 0.1}, "search": {"objective": "npv"}},
            {
                "economics": {"price": 0.1},
                "search": {"objective": "npv"},
                "resource": [{"kind": "firm", "capex_per_kw": 9}],
            },
            "no cost is given",
        ),
    ],
)
def test_likely_slips_are_caught(tmp_path, slip, meant, words):
    warned = [
        any(words in text for text in dgsim.run(firm_study(toy(tmp_path), **each)).warnings) for each in (slip, meant)
    ]
    assert warned == [True, False]


def test_a_controller_may_not_pass_the_kva_with_kw_and_kvar_together(tmp_path):
    study, plan = firm_study(toy(tmp_path)), [("n3", "firm", 500)]
    assert dgsim.simulate(study, plan, lambda step: {"firm_n3": (400, -300)}).feasible
    with pytest.raises(dgsim.ControllerError, match=r"rated 500.0 kVA, so it cannot give 401.0 kW and -300.0 kvar"):
        dgsim.simulate(study, plan, lambda step: {"firm_n3": (401, -300)})


def test_the_reactive_index_counts_series_loss_alone(tmp_path):
    shunts = "BatchEdit Line.l.* c1=900 c0=500\n"
    shunts += "New Transformer.t buses=[n2 lv] conns=[wye delta] kvs=[11 0.4] kvas=[900 900] %imag=3"
    master = toy(tmp_path, shunts)

    def series_kvar(dss):
        """I squared X, from the voltage across each line and the current through its series impedance."""
        total = 0
        for line in dss.Lines:
            count = line.Phases()
            volts = np.array(dss.CktElement.Voltages()).view(complex)
            ohms = (np.array(line.RMatrix()) + 1j * np.array(line.XMatrix())).reshape(count, count) * line.Length()
            across = volts[:count] - volts[count:]
            total += (across @ np.linalg.solve(ohms, across).conj()).imag / 1000
        dss.Transformers.First()
        return total + np.ravel(dss.Transformers.LossesByType())[3] / 1000

    assert plain(master).Circuit.Losses()[1] < 0
    expected = series_kvar(plain(master, generator("g", "n3", 900))) / series_kvar(plain(master))
    result = dgsim.evaluate(firm_study(master), [("n3", "firm", 900)])
    assert result.with_plan["ilq"] == pytest.approx(expected, rel=1e-3)
    assert result.states["loss_kvar"][0] == pytest.approx(
        plain(master, generator("g", "n3", 900)).Circuit.Losses()[1] / 1000
    )


def test_a_site_behind_an_overloaded_transformer_is_tried(tmp_path):
    shop = "New Transformer.shop buses=[n2 lv] kvs=[11 0.4] kvas=[100 100] xhl=4\nNew Load.shop bus1=lv kv=0.4 kw=130"
    limits = {"existing": "strict", "vmin_pu": 0.8}
    result = dgsim.run(firm_study(toy(tmp_path, shop), limits=limits))
    (remedy,) = result.summary["search"]["remedies"]
    assert 'bus "lv" added to search.candidates' in result.answer and "lv" in [plant["bus"] for plant in remedy["plan"]]


def test_a_violation_that_a_plan_adds_to_is_listed_once_with_its_peak(tmp_path):
    master = toy(tmp_path, "Vsource.source.pu=1.07")
    study = firm_study(master, load={"levels": [0.2, 1], "hours": [4380, 4380]})
    result = dgsim.evaluate(study, [("n3", "firm", 300)])
    peak = voltages(plain(master, generator("g", "n3", 300), "Set LoadMult=0.2")).max()
    table = result.tables["violations"]
    assert not table.duplicated(["limit", "place"]).any()
    assert table["worst"].max() == pytest.approx(peak, abs=1e-5)
    hosting = dgsim.hosting(study)
    assert "already there" in hosting.answer and "allowance_pu" in hosting.answer


@pytest.mark.parametrize(
    ("sections", "hint"),
    [({"load": {"growth": 2}}, "For 2%, write 0.02"), ({"limits": {"lv_vmax_pu": 253}}, "not in volts")],
)
def test_a_number_in_the_wrong_unit_gets_a_hint(sections, hint):
    with pytest.raises(dgsim.InputError, match=hint):
        firm_study("ieee33", **sections)


def test_gains_estimated_on_the_guide_states_agree_with_every_state(greensboro):
    sections = {"load": {"profile": "rts"}, "weather": {"file": greensboro}, "search": {"sites": 2}}
    study = firm_study("ieee33", resource=[{"kind": "pv"}, {"kind": "wind"}], **sections)
    result = dgsim.run(study)
    first, *rest = result.summary["search"]["contributions"]
    without = dgsim.evaluate(study, [(each["bus"], each["resource"], each["kw"]) for each in rest])
    assert first["estimate"] and first["gain"] == pytest.approx(without.loss_mwh - result.loss_mwh, rel=1e-3)
