"""Fitted states against the weather's own hours: they reach as high as those do, and no higher."""

import numpy as np
import pandas as pd
import pytest
from feeders import DATA, firm_study, needs_data
from pytest import approx

from dgsim.states.climate import Climate
from dgsim.states.sources import read_sources

SEGMENTS = [(season, hour) for season in range(4) for hour in range(24)]
FLAT, SOUTH = {"kind": "pv", "name": "flat"}, {"kind": "pv", "name": "south", "tilt_deg": 36}
EAST = {"kind": "pv", "name": "east", "tilt_deg": 45, "azimuth_deg": 90}
WEST = {"kind": "pv", "name": "west", "tilt_deg": 45, "azimuth_deg": 270}
WIND, LOW_WIND = {"kind": "wind"}, {"kind": "wind", "name": "low", "hub_height_m": 30}
# The generic turbine's datasheet: m/s, and kW of 2,000.
CURVE = [3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 25], [0, 110, 250, 450, 730, 1090, 1500, 1830, 1970, 2000, 2000]


def climate_and_hours(file, resources, with_sun=False, **states):
    """Return the fits, and each hour's outputs by the datasheets' formulas, by season and hour of the day."""
    study = firm_study("ieee33", weather={"file": file}, resource=resources, states=states)
    sources = read_sources(study)
    weather, chosen = sources.weather, {number: ranked[0][0] for number, ranked in sources.equipment.items()}
    table, outputs = weather.hourly, {}
    for number, resource in enumerate(resources):
        if resource["kind"] == "pv":
            sun = weather.irradiance_kw_m2(resource.get("tilt_deg", 0), resource.get("azimuth_deg"))
            rise = table["temp_air"].to_numpy() + sun * (45 - 20) / 0.8 - 25
            outputs[number] = np.minimum(sun * (1 + 0.00045 * rise) * (1 - 0.0027 * rise), 1)
        else:
            gain = (resource.get("hub_height_m", 80) / weather.wind_height_m) ** (1 / 7)
            outputs[number] = np.interp(table["wind_speed"].to_numpy() * gain, *CURVE, right=0) / 2000
    hours = pd.DataFrame(outputs, index=[table.index.month % 12 // 3, table.index.hour]).sort_index()
    return Climate(study, weather, chosen, with_sun), hours


def assert_same_reach(climate, hours, segments):
    for segment in segments:
        states, real = climate.spread(segment), hours.loc[segment] if segment else hours
        assert states.probability.sum() == approx(1)
        assert states.output.max(axis=0) == approx(real.max().to_numpy(), abs=1e-9), segment


@pytest.mark.parametrize("fit", ["beta", "two-beta"])
@pytest.mark.parametrize("resources", [[FLAT], [SOUTH], [FLAT, SOUTH], [WEST, EAST]], ids=lambda r: r[-1]["name"])
def test_pv_reaches_what_the_hours_do_and_keeps_their_mean(greensboro, resources, fit):
    climate, hours = climate_and_hours(greensboro, resources, solar_fit=fit)
    assert_same_reach(climate, hours, [*SEGMENTS, None])
    assert climate.capacity_factors() == approx(hours.mean().to_numpy(), rel=0.005)


def test_east_and_west_do_not_peak_together(greensboro):
    climate, hours = climate_and_hours(greensboro, [EAST, WEST])
    for segment in [*SEGMENTS, None]:
        real = (hours.loc[segment] if segment else hours).sum(axis=1).max()
        assert real - 1e-9 <= climate.spread(segment).output.sum(axis=1).max() <= 1.03 * real + 1e-9, segment


@pytest.mark.parametrize(("method", "within"), [("segments", 0.05), ("annual", 0.1)])
def test_east_and_west_keep_the_products_that_loss_depends_on(greensboro, method, within):
    climate, hours = climate_and_hours(greensboro, [EAST, WEST])
    parts = [
        (climate.spread(s), len(hours.loc[s]) if s else 8760) for s in (SEGMENTS if method != "annual" else [None])
    ]
    products = sum(count * (part.output.T * part.probability) @ part.output for part, count in parts)
    assert products == approx((hours.T @ hours).to_numpy(), rel=within)


def test_the_sun_on_existing_pv_keeps_the_files_range_and_mean_beside_a_tilted_array(greensboro):
    climate, _ = climate_and_hours(greensboro, [EAST], with_sun=True)
    table = pd.read_csv(greensboro, skiprows=1)
    season, hour = table.iloc[:, 0].str[:2].astype(int) % 12 // 3, table.iloc[:, 1].str[:2].astype(int) - 1
    for segment, ghi in (table["GHI (W/m^2)"] / 1000).groupby([season, hour]):
        states = climate.spread(segment)
        assert states.probability @ states.sun_kw_m2 == approx(ghi.mean(), abs=1e-9), segment
        assert states.sun_kw_m2.max() == approx(ghi.max()) and states.sun_kw_m2.min() >= ghi.min() - 1e-9, segment


def test_wind_reaches_what_the_hours_do(greensboro):
    climate, hours = climate_and_hours(greensboro, [WIND, LOW_WIND])
    assert_same_reach(climate, hours, [*SEGMENTS, None])
    assert climate.capacity_factors() == approx(hours.mean().to_numpy(), rel=0.05)


def test_the_papers_fits_keep_their_tails(greensboro):
    climate, hours = climate_and_hours(greensboro, [FLAT, WIND], solar_fit="beta-printed", wind_fit="rayleigh")
    beyond = [climate.spread(segment).output.max(axis=0) - hours.loc[segment].max() for segment in SEGMENTS]
    assert (np.max(beyond, axis=0) > 0.2).all()


@pytest.mark.parametrize("count", [1, 2, 10])
def test_one_array_has_no_more_states_than_bins(greensboro, count):
    climate, _ = climate_and_hours(greensboro, [SOUTH], solar_bins=count)
    assert len(climate.spread(None).probability) == count


@needs_data("weather")
def test_real_downloads_reach_what_their_hours_do():
    for file in sorted((DATA / "weather").iterdir()):
        assert_same_reach(*climate_and_hours(file, [FLAT, SOUTH, WIND]), [*SEGMENTS, None])
