"""The states of a year, and their reduction."""

import numpy as np
import pandas as pd
import pytest
from feeders import DATA, REGULATOR, column, firm_study, generator, loss_kw, needs_data, plain, toy

import dgsim
import dsscases
from dgsim.states.reduction import corners, keep_moments, keep_moments_by_region, lobatto

PLAN = [("14", "pv", 900), ("30", "wind", 1200), ("24", "firm", 400)]


def mixed(weather, **sections):
    resources = [{"kind": "pv"}, {"kind": "wind"}, {"kind": "firm"}]
    return firm_study("ieee33", weather={"file": weather}, resource=resources, **sections)


def mean(states, name):
    return states["hours"] @ states[name] / 8760


def test_segments_cover_the_year_and_keep_the_weathers_output(greensboro):
    study = mixed(greensboro, load={"profile": "rts-seasonal"})
    states = dgsim.evaluate(study, PLAN[2:]).states
    assert states["hours"].sum() == pytest.approx(8760)
    assert states.groupby(["season", "hour"]).ngroups == 96
    assert states.query("hour == 0")["pv"].max() == 0
    table = pd.read_csv(greensboro, skiprows=1)
    sun, air = table["GHI (W/m^2)"] / 1000, table["Dry-bulb (C)"]
    rise = air + sun * (45 - 20) / 0.8 - 25
    assert mean(states, "pv") == pytest.approx((sun * (1 + 0.00045 * rise) * (1 - 0.0027 * rise)).mean(), rel=0.01)
    curve = [3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 25], [0, 110, 250, 450, 730, 1090, 1500, 1830, 1970, 2000, 2000]
    hourly = np.interp(table["Wspd (m/s)"] * 8 ** (1 / 7), *curve) / 2000
    assert mean(states, "wind") == pytest.approx(hourly.mean(), rel=0.05)


def test_the_rts_year_keeps_its_loss_and_its_peak_when_crossed_with_weather(greensboro):
    study = firm_study("ieee33", weather={"file": greensboro}, resource=[{"kind": "pv"}], load={"profile": "rts"})
    result = dgsim.evaluate(study, [])
    by_hour = dgsim.evaluate(firm_study("ieee33", load={"profile": "rts"}), [])
    assert by_hour.loss_mwh == pytest.approx(672.15, abs=0.01)
    assert result.loss_mwh == pytest.approx(672.15, abs=0.02)
    assert result.base["vmin_pu"] == pytest.approx(0.9131, abs=5e-5)


def test_a_reduced_set_gives_the_loss_and_extremes_of_all_the_states(greensboro):
    study = mixed(greensboro, load={"profile": "rts-seasonal"})
    every, few = (dgsim.evaluate(study.replace(states={"final": final}), PLAN) for final in ("all", "reduced"))
    assert few.summary["states"]["solved"] < 60 < 4000 < every.summary["states"]["solved"]
    assert few.summary["states"]["estimate"] and any("estimate" in warning for warning in few.warnings)
    for key in ("loss_mwh", "vmin_pu", "vmax_pu", "max_loading", "generation_mwh"):
        assert few.with_plan[key] == pytest.approx(every.with_plan[key], rel=2e-5)
    master = dsscases.path("ieee33")
    for _, state in every.states.iloc[::1200].iterrows():
        units = [f"New Generator.{r} bus1={bus} kv=12.66 kw={kw * state[r]} kvar=0 vminpu=0.5" for bus, r, kw in PLAN]
        expected = loss_kw(plain(master, *units, f"set loadmult={state['load']}"))
        assert state["loss_kw"] == pytest.approx(expected, rel=1e-6)


def test_past_a_size_a_larger_reduced_set_is_used(greensboro, monkeypatch):
    study = mixed(greensboro, load={"profile": "rts-seasonal"})
    every = dgsim.evaluate(study, PLAN)
    monkeypatch.setattr("dgsim.assess.selection.FULL_SWEEP_EFFORT", 100_000)
    some = dgsim.evaluate(study, PLAN)
    assert some.summary["states"]["estimate"] and 150 < some.summary["states"]["solved"] < 450
    assert some.loss_mwh == pytest.approx(every.loss_mwh, rel=1e-4)


def test_an_evaluator_gives_each_plan_the_same_figures_in_any_order(tmp_path):
    master = toy(tmp_path, REGULATOR)
    sizes = [3000, 200, 1500, 200]
    with dgsim.Evaluator(firm_study(master)) as evaluator:
        found = [evaluator.figures([("n3", "firm", size)])["loss_mwh"] / 8.76 for size in sizes]
    assert found == pytest.approx([loss_kw(plain(master, generator("g", "n3", size))) for size in sizes], rel=1e-6)
    with pytest.raises(dgsim.InputError, match="ended"):
        evaluator.evaluate([])


def test_profiles_are_simultaneous(tmp_path):
    load, output = [0.4] * 12 + [1.0] * 12, [1.0] * 12 + [0.0] * 12
    resource = [{"kind": "wind", "profile": column(tmp_path, "output", output)}]
    study = firm_study("ieee33", load={"profile": column(tmp_path, "load", load)}, resource=resource)
    states = dgsim.evaluate(study, []).states
    assert set(zip(states["load"], states["wind"], strict=True)) == {(0.4, 1.0), (1.0, 0.0)}
    assert states["hours"].tolist() == [365] * 24


def test_growth_runs_over_the_horizon():
    study = firm_study("ieee33", load={"growth": 0.1, "years_ahead": 1}, economics={"years": 2})
    result = dgsim.evaluate(study, [])
    expected = [loss_kw(plain(dsscases.path("ieee33"), f"set loadmult={level}")) for level in (1.1, 1.21)]
    assert result.loss_mwh == pytest.approx(8.76 * np.mean(expected), rel=1e-6)
    assert result.states["year"].tolist() == [1, 2]


def test_in_the_south_the_summer_peak_meets_the_january_sun(tmp_path):
    hours = pd.date_range("2021-01-01", periods=8760, freq="h")
    season = 0.6 + 0.35 * np.cos(2 * np.pi * hours.day_of_year / 365)
    ghi = np.maximum(np.sin((hours.hour - 5.5) / 12 * np.pi), 0) * season * 1000
    pd.DataFrame({"time": hours, "ghi (W/m2)": ghi.round(1)}).to_csv(tmp_path / "south.csv", index=False)
    weather = {"file": tmp_path / "south.csv", "latitude": -33}
    study = firm_study("ieee33", weather=weather, resource=[{"kind": "pv"}], load={"profile": "rts-seasonal"})
    noon = dgsim.evaluate(study, []).states.query("hour == 11").groupby("season")[["load", "pv"]].mean()
    assert noon["load"].idxmax() == noon["pv"].idxmax() == "summer"


def test_weights_keep_moments_and_prices():
    draw = np.random.default_rng(1)
    points, hours = draw.beta(2, 3, (9000, 3)), draw.uniform(0.1, 2, 9000)
    price = draw.normal(0.05, 0.1, 9000)

    def polynomial(rows, degree):
        return (1 + points[rows] @ [1, -2, 3]) ** degree

    rows, weights = keep_moments(points, hours, 4, price)
    assert len(rows) <= 55 and weights.min() > 0
    assert weights @ polynomial(rows, 4) == pytest.approx(hours @ polynomial(..., 4), rel=1e-7)
    assert weights * price[rows] @ polynomial(rows, 3) == pytest.approx(hours * price @ polynomial(..., 3), rel=1e-7)
    rows, weights = keep_moments_by_region(points, hours, 200)
    assert 100 < len(rows) <= 200
    assert weights @ polynomial(rows, 2) == pytest.approx(hours @ polynomial(..., 2), rel=1e-7)


def test_three_levels_keep_the_ends_and_three_moments():
    levels, shares = lobatto(np.array([0.0, 1, 2, 3, 4]))
    assert levels.tolist() == [0, 2, 4]
    assert shares == pytest.approx([0.25, 0.5, 0.25])


def test_corners_hold_light_load_with_full_output_and_peak_load_with_none():
    grid = np.array([(load, out) for load in (0.3, 0.6, 1.0) for out in (0, 0.5, 1)])
    found = {tuple(row) for row in grid[corners(grid, 1)]}
    assert {(0.3, 1), (1.0, 0)} <= found and (0.6, 0.5) not in found


def test_weather_reports_capacity_factors(greensboro):
    found = dgsim.weather(greensboro)
    assert (found["hours"], round(found["mean_ghi_w_m2"], 2), round(found["mean_wind_m_s"], 3)) == (8760, 178.79, 3.054)
    assert 0.15 < found["capacity_factors"]["pv"] < found["capacity_factors"]["pv_tilted"] < 0.2


@needs_data("weather")
def test_fitted_states_keep_the_mean_irradiance_of_real_downloads():
    for file in sorted((DATA / "weather").iterdir()):
        found = dgsim.weather(file)
        assert found["fitted_mean_ghi_w_m2"] == pytest.approx(found["mean_ghi_w_m2"], rel=0.01), file
