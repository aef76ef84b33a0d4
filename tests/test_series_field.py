"""Files that stand for faults met on real downloads, against the same data plainly written."""

import numpy as np
import pandas as pd
import pytest
from feeders import DATA, needs_data

import dgsim
from dgsim import InputError, Study
from dgsim.states.sources import read_sources

FILES = DATA / "field" / "files"
pytestmark = needs_data("field/files")
MODEL_KW = 2500


def file(name):
    return next(FILES.glob(f"{name}.*"))


def clean(name):
    return pd.read_csv(file(name)).iloc[:, 1].to_numpy()


def read(zone=None, resource=None, **sections):
    feeder = {"model": FILES / "feeder.dss", "site_timezone": zone}
    return read_sources(Study(feeder=feeder, resource=[resource or {"kind": "firm"}], **sections)).for_model(MODEL_KW)


@pytest.mark.parametrize("name", ["load_beside_voltage", "load_mw_tag", "load_mw_in_title"])
def test_a_day_in_mw(name):
    assert read(load={"profile": file(name)}).load == pytest.approx(clean("clean_day"), abs=3e-4)


@pytest.mark.parametrize(
    "name",
    ["newest_first", "london", "closing_midnight", "hour_25", "half_hour_periods", "day_per_row", "swapped_dates"],
)
def test_a_year(name):
    assert read(load={"profile": file(f"load_{name}")}).load == pytest.approx(clean("clean_year"))


@pytest.mark.parametrize("name", ["load_utc_in_title", "load_utc_in_column"])
def test_a_year_in_utc(name):
    assert read("UTC-7", load={"profile": file(name)}).load == pytest.approx(clean("clean_year"))
    with pytest.raises(InputError, match="site_timezone"):
        read(load={"profile": file(name)})


def test_one_gap():
    sources = read(load={"profile": file("load_one_gap")})
    assert sources.load == pytest.approx(clean("clean_year"), abs=0.05)
    assert np.count_nonzero(sources.load != clean("clean_year")) <= 1
    assert ["filled" in warning for warning in sources.warnings] == [True]


def test_output_on_two_clocks():
    output = read(resource={"kind": "pv", "profile": file("output_two_clocks")}).outputs[0]
    assert output == pytest.approx(np.tile(clean("clean_output"), 365))


def test_prices():
    for name in ("price_unit_column", "price_ore", "price_blank_spring_hour"):
        sources = read(economics={"price": file(name)})
        assert sources.price == pytest.approx(0.08) and not sources.warnings
    with pytest.raises(InputError, match="price_unit"):
        read(economics={"price": file("price_no_unit")})


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("weather_two_clocks", {"wind_height_m": 80, "latitude": -27.5, "utc_offset": 10}),
        ("weather_kmh_no_unit", {"mean_wind_m_s": 3.37, "wind_height_m": 10}),
        ("weather_height_ft", {"wind_height_m": 30.48}),
        ("weather_longitude_west", {"latitude": 40, "longitude": -105}),
        ("weather_zone_in_heading", {"utc_offset": 1}),
        *(
            (name, {"mean_wind_m_s": 3.37, "wind_height_m": 100})
            for name in ("weather_empty_top_height", "weather_era5", "weather")
        ),
    ],
)
def test_weather(name, expected):
    weather = read(weather={"file": file(name)}).weather
    assert {key: getattr(weather, key) for key in expected} == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("name", ["weather_dst_no_repeat", "weather_zone_in_heading", "weather_longitude_west"])
def test_the_weather_keeps_its_hours(name):
    weather = read(weather={"file": file(name)}).weather
    assert weather.year(weather.hourly["ghi"].to_numpy()) == pytest.approx(clean("clean_weather"))


@pytest.mark.parametrize("name", ["voltages_unnamed_index", "voltages_show"])
def test_voltages(name):
    assert dgsim.compare(FILES / "feeder.dss", file(name)).passed
