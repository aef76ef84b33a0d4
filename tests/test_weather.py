"""Plain weather tables, statistics, and what is done with a series once it is read."""

import numpy as np
import pandas as pd
import pytest

from dgsim.errors import InputError
from dgsim.inputs.study.weather import WeatherSection
from dgsim.inputs.weather.reader import Weather, WeatherStatistics, read_weather

SUN = np.array([0] * 7 + [100, 300, 500, 700, 800, 800, 700, 500, 300, 100] + [0] * 7, dtype=float)
MEAN = 200  # 4,800 Wh a day


@pytest.fixture
def read(tmp_path):
    def write_and_read(header, rows, **keys):
        path = tmp_path / "w.csv"
        path.write_text("\n".join([header, *map(str, rows)]), encoding="utf-8")
        return read_weather(WeatherSection(file=path, **keys))

    return write_and_read


def day(spelling="{h},{g}", scale=1.0, shift=0):
    return [spelling.format(h=h, end=h + 1, g=SUN[(h + shift) % 24] * scale) for h in range(24)]


def said(weather, text):
    return any(text in warning for warning in weather.warnings)


def series(start, ghi, **fields):
    index = pd.date_range(start, periods=len(ghi), freq="h")
    frame = pd.DataFrame({"ghi": ghi}, index=index).reindex(columns=["ghi", "dni", "dhi", "temp_air", "wind_speed"])
    return Weather(frame, **fields)


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("ghi", 1),
        ("ghi", 0.001),
        ("Global Horizontal Irradiance [W/m²]", 1),
        ("SolarRadiation (kWh/m2)", 0.001),
        ("irradiance_kw_m2", 0.001),
        ("ghi_wm2", 1),
        ("Radiation (MJ/m2)", 0.0036),
        ("Globalstrahlung J/cm2", 0.36),
        ("G\nh,W/m2", 1),
    ],
)
def test_irradiance_names_and_units(read, header, scale):
    weather = read(f"hour,{header}", day(scale=scale))
    assert weather.hourly["ghi"].to_numpy() == pytest.approx(SUN)
    assert (weather.hours, weather.mean_wind_m_s) == (24, None)
    assert weather.year(weather.irradiance_kw_m2()) == pytest.approx(np.tile(SUN / 1000, 365))


@pytest.mark.parametrize(
    ("header", "cells", "height"),
    [
        ("wind_speed,temp_air", "5,20", 10),
        ("Wind Speed (km/h),Temperature (°F)", "18,68", 10),
        ("wind_m_s,T (K)", "5,293.15", 10),
        ("Wind (knots),temp", "9.719222,293.15", 10),
        ("Wind direction,Wind gust,Wind speed at 80 m (m/s),Dew point temp,Air temp", "270,9,5,3,20", 80),
        ("WS10M,WS50M,T2MDEW,T2M", "3,5,1,20", 50),
        ("wind_speed_100m_mph,temperature_2m", "11.184681,20", 100),
    ],
)
def test_wind_and_temperature(read, header, cells, height):
    weather = read(f"hour,{header}", day("{h}," + cells))
    assert weather.mean_wind_m_s == pytest.approx(5)
    assert weather.hourly["temp_air"].mean() == pytest.approx(20)
    assert (weather.wind_height_m, weather.mean_ghi_w_m2) == (height, None)


def test_the_section_overrides(read):
    keys = {"irradiance_unit": "kW/m2", "wind_height_m": 10, "temperature_c": 30, "latitude": -30}
    weather = read("hour,ghi (W/m2),WS10M,WS50M", day("{h},{g},3,5", 0.001), **keys)
    assert (weather.mean_ghi_w_m2, weather.mean_wind_m_s) == pytest.approx((MEAN, 3))
    assert weather.southern and (weather.hourly["temp_air"] == 30).all()


@pytest.mark.parametrize(
    ("header", "rows", "keys"),
    [
        ("hour,ghi", day("{end},{g}"), {}),
        ("ghi", day("{g}"), {}),
        ("time,ghi", day("2023-06-15 {h}:30,{g}"), {}),
        ("date,time,ghi", day("15.06.2023,{end}:00,{g}"), {}),
        ("year,month,day,hour,ghi", day("2023,Jun,15,{h},{g}"), {}),
        ("time,ghi", day("2023-06-15T{h:02d}:00+02:00,{g}"), {}),
        ("time,ghi", day("2023-06-15T{h:02d}:00Z,{g}", shift=-5), {"utc_offset": -5}),
        ("time (UTC),ghi", day("2023-06-15 {h}:00,{g}", shift=10), {"longitude": 151}),
        ("Latitude: 30 N, longitude: 75 W\ntime_utc,ghi", day("2023-06-15 {h}:00,{g}", shift=-5), {}),
        ("hour,ghi", day(shift=8), {"clock": "utc", "utc_offset": 8}),
        ("hour,ghi", day(shift=-1), {"stamps": "ending"}),
        ("time,ghi", day("01/02/2023 {h}:00,{g}"), {"date_order": "day-first"}),
        ("hour,ghi", day()[7:17], {}),
        (
            "time;ghi",
            [f"{m // 2}:{m % 2 * 30:02d};{SUN[m // 2] * (0.5 + m % 2):.0f},0" for m in range(48)],
            {},
        ),
        ("time,ghi (Wh/m2)", [f"{m // 2}:{m % 2 * 30:02d},{SUN[m // 2] / 2}" for m in range(48)], {}),
    ],
)
def test_clocks_put_the_sun_at_noon(read, header, rows, keys):
    weather = read(header, rows, **keys)
    assert weather.year(weather.irradiance_kw_m2())[:24] == pytest.approx(SUN / 1000)
    assert not said(weather, "centres")


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("hour,ghi", day(shift=-5), r'centres on 17:00.*weather.clock = "utc"'),
        ("time,ghi", day("2023-06-15T{h:02d}:00Z,{g}"), "weather.utc_offset"),
        ("time,ghi", day("01/02/2023 {h}:00,{g}"), r"line 2.*ambiguous.*weather.date_order"),
        ("hour,ghi (W/m2)", day(scale=0.001), "weather.irradiance_unit"),
        ("hour,ghi", day(scale=0.0036), "weather.irradiance_unit"),
        ("hour,ghi (kW/m2)", day(), r'line 9, column "ghi \(kW/m2\)": 100 makes'),
        ("hour,temp,wind", day("{h},75,3"), "75 makes 75 C"),
        ("hour,wind", day("{h},calm"), r'"calm" is not a number'),
        ("hour,poa", day(), "tilted plane"),
        ("hour,ghi 1,ghi 2", day("{h},{g},{g}"), "could each be ghi"),
        ("hour,rain", day(), "no row names a weather column"),
        ("hour,ghi", day("{h},-999"), "none of the columns"),
        ("date,ghi", day("2023-01-{end},{g}"), "time of day"),
        ("hour,ghi", day()[::3], "every 3 hours"),
        ("time,ghi", day("2023-06-15 {h}:00,{g}") * 2, "line 26.*repeats"),
        ("month,hour,ghi", day("1,{h},{g}") + day("2,{h},{g}"), "no days"),
        ("time,ghi", [], "no rows"),
    ],
)
def test_refusals(read, header, rows, message):
    with pytest.raises(InputError, match=message):
        read(header, rows)


def test_a_late_sun_warns(read):
    assert said(read("hour,ghi", day(shift=-2)), "centres on 14:00")
    assert said(read("hour,ghi", day(shift=-5), clock="local"), "centres on 17:00")
    assert not said(read("hour,ghi", day(shift=-3), longitude=75, utc_offset=8), "centres")


def test_missing_values_are_skipped(read):
    speeds = ["-999", "", "NaN", "999.9", *["4"] * 20]
    weather = read("hour,ghi,wind", [f"{h},{SUN[h] or -2},{speeds[h]}" for h in range(24)])
    assert (weather.mean_ghi_w_m2, weather.mean_wind_m_s) == pytest.approx((MEAN, 4))
    assert said(weather, "wind speed is missing in 4 of its 24 hours")


def test_southern_seasons_are_seen_in_the_length_of_the_day(read):
    times = pd.date_range("2023-01-01", periods=8760, freq="h")
    ghi = np.tile(SUN, 365) * ~(times.month.isin([5, 6, 7]) & times.hour.isin([7, 16]))
    rows = [f"{time},{g}" for time, g in zip(times.astype(str), ghi, strict=True)]
    assert read("time,ghi", rows).southern
    assert said(read("time,ghi", rows, latitude=35), "other hemisphere")


def test_a_typical_year_is_put_in_one_calendar(read):
    times = pd.date_range("2023-01-01", periods=8760, freq="h")
    weather = read(
        "year,month,day,hour,wind", [f"{2016 - t.month},{t.month},{t.day},{t.hour},{t.month}" for t in times]
    )
    assert weather.hourly["wind_speed"].tolist() == times.month.tolist()


def test_year_takes_the_fullest_year_and_fills_from_others():
    values = np.concatenate([np.full(8760, 1.0), np.full(8784, 2.0)])
    values[:500] = values[8760 + 1000 : 8760 + 1100] = np.nan
    values[8760 + 59 * 24 : 8760 + 60 * 24] = 9  # 29 February 2024
    expected = np.full(8760, 2.0)
    expected[1000:1100] = 1
    assert series("2023-01-01", values).year(values) == pytest.approx(expected)


def test_year_fills_gaps_or_refuses():
    values = np.arange(8760.0)
    values[10:12] = values[100:130] = np.nan
    year = series("2023-01-01", values).year(values)
    assert year[10:12] == pytest.approx([10, 11])
    assert year[100:130] == pytest.approx(np.arange(52, 82))
    assert series("2023-01-02", year).year(year)[24] == 0
    with pytest.raises(InputError, match="4,440 of the year's 8,760 hours have no value, the first on 30 June"):
        series("2023-01-01", year[:4320]).year(year[:4320])


@pytest.mark.parametrize("latitude", [40, -40])
def test_tilt(latitude):
    # At the equinox, a plane tilted by the latitude faces the noon sun squarely.
    ghi = 1000 * np.cos(np.radians(40))
    site = {"latitude": latitude, "longitude": 2, "utc_offset": 0, "sun_offset_h": 0}
    weather = series("2023-03-20 12:00", [ghi], **site)
    assert 0.85 < weather.irradiance_kw_m2(40)[0] < 1.05
    assert weather.irradiance_kw_m2(40, 0 if latitude > 0 else 180)[0] < 0.35
    weather.hourly[["dni", "dhi"]] = [1000, 1e-6]
    ground = 0.2 * ghi * (1 - np.cos(np.radians(40))) / 2
    assert weather.irradiance_kw_m2(40) == pytest.approx([1 + ground / 1000], rel=1e-3)
    # An overcast sky: a wall sees half of it, and half of the ground.
    weather.hourly[["ghi", "dni", "dhi"]] = [200, 0, 200]
    assert weather.irradiance_kw_m2(90) == pytest.approx([0.1 + 0.02])


def test_tilt_needs_the_position():
    with pytest.raises(InputError, match=r"weather\.latitude"):
        series("2023-01-01", SUN).irradiance_kw_m2(30)


def test_statistics_by_season(read):
    seasons = {"Summer": 1.0, "autumn": 0.6, "winter": 0.2, "spring": 0.7}
    rows = [f"{s},{h},{SUN[h] * k / 1000},{SUN[h] / 1e4}" for s, k in seasons.items() for h in range(7, 17)]
    stats = read("season,hour,ghi_mean,ghi_std", rows)
    assert isinstance(stats, WeatherStatistics)
    assert stats.ghi_mean == pytest.approx(np.outer([0.2, 0.7, 1, 0.6], SUN / 1000))
    assert stats.ghi_std == pytest.approx(np.tile(SUN / 1e4, (4, 1)))
    assert (stats.hours, stats.mean_wind_m_s) == (8760, None)
    assert stats.mean_ghi_w_m2 == pytest.approx(MEAN * 0.625)


def test_statistics_without_seasons_or_hours(read):
    header = "Hour,Mean irradiance (W/m2),Std dev,Mean wind (km/h),Std dev,Temperature"
    stats = read(header, day("{end},{g},1,18,3.6,15"), latitude=-20)
    assert stats.ghi_mean[2] == pytest.approx(SUN / 1000)
    assert [a[3, 12] for a in (stats.ghi_std, stats.wind_mean, stats.wind_std, stats.temp_air)] == pytest.approx(
        [0.001, 5, 1, 15]
    )
    assert stats.southern
    stats = read("season,wind_mean", ["winter,8", "spring/fall,6", "summer,4"])
    assert stats.wind_mean[:, 0].tolist() == [8, 6, 4, 6]
    assert np.isnan(stats.wind_std).all() and np.isnan(stats.ghi_mean).all()


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("season,hour,wind_mean", day("winter,{h},5"), "spring has no rows"),
        ("season,hour,wind_mean", day("wintr,{h},5"), 'Did you mean "winter"'),
        ("hour,wind_mean", day("{h},5")[:20], "no mean wind speed for the hour from 20:00"),
        ("hour,wind_mean", day("{h},5") * 2, "line 26: it repeats"),
        ("hour,ghi_mean,ghi_std", [r for r in day("{h},{g},9") if r[:2] != "12"], "no irradiance.*12:00"),
        ("hour,ghi_mean,ghi_std", day("{h},{g},-1"), "not a standard deviation"),
        ("hour,ghi_mean,ghi_std", day("{h},{g},50", 0.001), "same unit"),
        ("hour,wind_std", day("{h},1"), "no column of means"),
    ],
)
def test_bad_statistics(read, header, rows, message):
    with pytest.raises(InputError, match=message):
        read(header, rows)
