"""Weather downloads: small made-up ones of each format, and real ones where they are at hand."""

import json
import re

import numpy as np
import pytest
from feeders import DATA, needs_data

from dgsim.errors import InputError
from dgsim.inputs.study.weather import WeatherSection
from dgsim.inputs.weather.reader import read_weather

REAL = DATA / "weather"
needs_real = needs_data("weather")

# Every file below holds this local day, with wind of 4.5 m/s, at 30 S, 150 E (UTC+10).
SUN = np.array([0] * 7 + [100, 300, 500, 700, 800, 800, 700, 500, 300, 100] + [0] * 7)


def rows(spelling, utc=False):
    ghi = np.roll(SUN, -10 * utc)
    return "".join(spelling.format(h=h, end=h + 1, g=g, mj=g * 0.0036) + "\n" for h, g in enumerate(ghi))


def epw(source, comment, utc):
    return (
        f"LOCATION,Town,-,AUS,{source},1,-30.0,150.0,10.0,5.0\nDESIGN CONDITIONS,0\n"
        "TYPICAL/EXTREME PERIODS,0\n"
        f"GROUND TEMPERATURES,0\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\nCOMMENTS 1,\nCOMMENTS 2,{comment}\n"
        "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n"
    ) + rows("1999,6,15,{end},60,?,20.5,1,50,99000,0,0,300,{g},9999,9999,0,0,0,0,180,4.5" + ",0" * 13, utc)


def nsrdb(zone):
    return (
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units\n"
        f"NSRDB,1,-30.0,150.0,{zone},5,10,w/m2\nYear,Month,Day,Hour,Minute,Clearsky GHI,GHI,Wind Speed\n"
    ) + rows("2020,6,15,{h},30,999,{g},4.5", utc=not zone)


def nasa(clock, unit):
    return (
        f"-BEGIN HEADER-\nNASA/POWER Hourly Data\nDates (month/day/year): 06/15/2020 in {clock}\n"
        f"Location: Latitude  -30.0   Longitude 150.0\nALLSKY_SFC_SW_DWN   Irradiance ({unit})\n"
        "-END HEADER-\nYEAR,MO,DY,HR,CLRSKY_SFC_SW_DWN,ALLSKY_SFC_SW_DWN,WS50M\n"
    ) + rows("2020,6,15,{h},1," + ("{mj:.2f}" if "MJ" in unit else "{g}") + ",4.5", utc=clock == "UTC")


def pvgis(slope, columns="G(i)", cells="{g}"):
    return (
        "Latitude (decimal degrees):\t-30.000\nLongitude (decimal degrees):\t150.000\nElevation (m):\t5\n"
        f"Radiation database:\tPVGIS-ERA5\n\nSlope: {slope} deg. \ntime,{columns},H_sun,T2m,WS10m,Int\n"
        + rows("20200615:{h:02d}30," + cells + ",0.0,20.5,4.5,0.0", utc=True)
        + "\nWS10m: wind speed (m/s)\nInt: 1 means solar radiation values are reconstructed\n"
    )


TMY3 = (
    '1,"TOWN, FAR",XX,10.0,-30.000,150.000,5\nDate (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),GHI source,Wspd (m/s)\n'
) + rows("02/28/1988,{end:02d}:00,{g},1,4.5")
OPEN_METEO = (
    "latitude,longitude,elevation,utc_offset_seconds,timezone\n-30.0,150.0,5.0,36000,Australia/Brisbane\n\n"
    "time,wind_speed_100m (km/h),shortwave_radiation (W/m²),direct_radiation (W/m²)\n"
) + rows("2020-06-15T{end:02d}:00,16.2,{g},0")
WIND_TOOLKIT = (
    "SiteID,1,Site Timezone,10,Data Timezone,0,Longitude,150.0,Latitude,-30.0\n"
    "Year,Month,Day,Hour,Minute,ghi,wind speed at 80m (m/s)\n"
) + rows("2012,6,15,{h},0,{g},4.5", utc=True)
FILES = {
    "tmy3": (TMY3, "TMY3", 10),
    "epw": (epw("IWEC", "", utc=False), "EPW", 10),
    "pvgis-epw": (epw("ECMWF/ERA", "Irradiance Time Offset (h):-0.5", utc=True), "PVGIS EPW", 10),
    "nsrdb": (nsrdb(10), "NSRDB", 2),
    "nsrdb-utc": (nsrdb(0), "NSRDB", 2),
    "nasa-lst": (nasa("LST", "Wh/m^2"), "NASA POWER", 50),
    "nasa-utc-mj": (nasa("UTC", "MJ/hr"), "NASA POWER", 50),
    "pvgis": (pvgis(0), "PVGIS", 10),
    "pvgis-parts": (pvgis(0, "Gb(i),Gd(i),Gr(i)", "0,{g},0"), "PVGIS", 10),
    "open-meteo": (OPEN_METEO, "Open-Meteo", 100),
    "wind-toolkit": (WIND_TOOLKIT, "WIND Toolkit", 80),
}
RESAVED = {
    "as downloaded": lambda text: text.encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "padded": lambda text: text.replace("\n", ",,\n").encode("utf-8-sig"),
    "european": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";")).encode("cp1252"),
}


def read(tmp_path, data, **keys):
    (tmp_path / "download").write_bytes(data)
    return read_weather(WeatherSection(file=tmp_path / "download", **keys))


def assert_is_the_day(weather):
    assert weather.year(weather.irradiance_kw_m2())[:24] == pytest.approx(SUN / 1000)
    assert (weather.hours, weather.mean_wind_m_s) == pytest.approx((24, 4.5))
    assert (weather.latitude, weather.longitude, weather.utc_offset, weather.southern) == (-30, 150, 10, True)


@pytest.mark.parametrize("resaved", RESAVED)
@pytest.mark.parametrize("name", FILES)
def test_formats(tmp_path, name, resaved):
    text, kind, height = FILES[name]
    weather = read(tmp_path, RESAVED[resaved](text))
    assert_is_the_day(weather)
    assert (weather.format, weather.wind_height_m) == (kind, height)


def test_json(tmp_path):
    ghi = np.roll(SUN, -10).tolist()
    hours = [{"time(UTC)": f"20200615:{h:02d}00", "G(h)": ghi[h], "WS10m": 4.5} for h in range(24)]
    site = {"latitude": -30, "longitude": 150, "irradiance_time_offset": 0.5}
    document = {"inputs": {"location": site}, "outputs": {"tmy_hourly": hours}}
    assert_is_the_day(read(tmp_path, json.dumps(document).encode()))
    times = [f"20200615{h:02d}" for h in range(24)]
    series = {"ALLSKY_SFC_SW_DWN": dict(zip(times, ghi, strict=True)), "WS10M": dict.fromkeys(times, 4.5)}
    document = {
        "geometry": {"coordinates": [150, -30, 5]},
        "header": {"time_standard": "UTC"},
        "parameters": {"ALLSKY_SFC_SW_DWN": {"units": "Wh/m^2"}, "WS10M": {"units": "m/s"}},
        "properties": {"parameter": series},
    }
    assert_is_the_day(read(tmp_path, json.dumps(document).encode()))
    with pytest.raises(InputError, match="not a whole hourly download"):
        read(tmp_path, b'{"message": "no data"}')


def test_a_half_hour_time_zone(tmp_path):
    weather = read(tmp_path, nsrdb(9.5).replace(",5,10,", ",5,9.5,").encode())
    assert (weather.utc_offset, weather.hourly["ghi"].tolist()) == (9.5, SUN.tolist())


def test_bad_downloads(tmp_path):
    with pytest.raises(InputError, match="slope of 0"):
        read(tmp_path, pvgis(35).encode())
    with pytest.raises(InputError, match=r'line 10, column "GHI.*"#VALUE!" is not a number'):
        read(tmp_path, TMY3.replace(",100,", ",#VALUE!,").encode())
    with pytest.raises(InputError, match="centres on 22:00"):
        read(tmp_path, TMY3.encode(), clock="utc")


@needs_real
@pytest.mark.parametrize(
    ("pattern", "hours", "ghi", "wind"),
    [
        ("tmy3_*", 8760, 178.79, 3.054),
        ("nsrdb_*", 8760, 208.61, 2.438),
        ("pvgis_*.csv", 8760, 163.91, 1.21),
        ("pvgis_*.epw", 8760, 163.91, 1.21),
        ("nasa_*", 516 * 24, 216.24, 5.534),
    ],
)
def test_real_downloads(pattern, hours, ghi, wind):
    weather = read_weather(WeatherSection(file=next(REAL.glob(pattern))))
    assert weather.hours == hours
    assert weather.mean_ghi_w_m2 == pytest.approx(ghi, abs=0.005)
    assert weather.mean_wind_m_s == pytest.approx(wind, abs=0.001)
    assert weather.year(weather.irradiance_kw_m2()).mean() == pytest.approx(ghi / 1000, abs=1e-5)
    assert not any("centres" in warning for warning in weather.warnings)


@needs_real
def test_real_pvgis_csv_and_epw_agree():
    one, other = (read_weather(WeatherSection(file=path)) for path in REAL.glob("pvgis_*"))
    assert one.hourly["ghi"].equals(other.hourly["ghi"])
    assert one.irradiance_kw_m2(30) == pytest.approx(other.irradiance_kw_m2(30))


def test_era5_gives_wind_by_its_parts_and_joules_in_utc(tmp_path):
    lines = [f"2020-06-15 {h:02d}:00,2.7,-3.6,283.1,{g * 3600},-30,150" for h, g in enumerate(np.roll(SUN, -9))]
    weather = read(tmp_path, "\n".join(["valid_time,u100,v100,t2m,ssrd,latitude,longitude", *lines]).encode())
    assert_is_the_day(weather)
    assert (weather.format, weather.wind_height_m) == ("ERA5", 100)
    assert [(r.unit, r.peak, r.peak_hour) for r in weather.readings[:1]] == [("W/m2", pytest.approx(800), "11:00")]


def test_a_wind_file_of_sam(tmp_path):
    heading = "1,Town,XX,AU,2020,-30,150,5,1,8760\nA remark\nSpeed,Direction,Speed\nm/s,Degrees,m/s\n50,50,100\n"
    weather = read(tmp_path, (heading + "3,180,4.5\n" * 8760).encode())
    assert (weather.mean_wind_m_s, weather.wind_height_m, weather.latitude, weather.longitude) == (4.5, 100, -30, 150)


def test_renewables_ninja_has_two_clocks_and_its_height_in_the_heading(tmp_path):
    heading = (
        "# Renewables.ninja Wind (Point API) - 48.000, 11.000\n# Units: time in UTC, local_time in Europe/Berlin\n"
        '# {"params": {"lat": "48", "lon": "11", "height": "80"}}\ntime,local_time,wind_speed\n'
    )
    weather = read(tmp_path, (heading + rows("2020-01-15 {h}:00,2020-01-15 {end}:00,{end}")).encode())
    assert (weather.wind_height_m, weather.latitude, weather.utc_offset) == (80, 48, 1)
    assert weather.year(weather.hourly["wind_speed"].to_numpy())[1:24].tolist() == list(range(1, 24))


def test_open_meteo_names_its_zone(tmp_path):
    text = OPEN_METEO.replace("150.0", "140.0").replace("Australia/Brisbane", "Australia/Melbourne")
    assert read(tmp_path, text.encode()).utc_offset == 10


@pytest.mark.parametrize(
    ("header", "cells", "height"),
    [
        ("hour,wdir,wspd,wpgt,coco", "200,16.2,30,3", 10),
        ("hour,Wind speed 100 ft (m/s)", "4.5", 30.48),
        ("hour,wind speed at 100m,wind speed at 120m", "4.5,N/A", 100),
        ("Wind speeds are in km/h\nAnemometer height (m): 40\nhour,wind", "16.2", 40),
        ("Cut-out at 90 km/h\nhour,wind", "4.5", 10),
        ("hour,wind,unit", "16.2,km/h", 10),
    ],
)
def test_the_winds_unit_and_height_count_wherever_they_stand(tmp_path, header, cells, height):
    weather = read(tmp_path, f"{header}\n{rows('{h},' + cells)}".encode())
    assert (weather.mean_wind_m_s, weather.wind_height_m) == pytest.approx((4.5, height))


def test_a_gale_all_year_asks_for_the_unit(tmp_path):
    data = f"hour,wind\n{rows('{h},12.6')}".encode()
    assert any("weather.wind_unit" in warning for warning in read(tmp_path, data).warnings)
    assert read(tmp_path, data, wind_unit="km/h").mean_wind_m_s == pytest.approx(3.5)


@pytest.mark.parametrize("heading", ['"Lat, Lon: -30.00, -150.00"', "Lat (deg S):,30\nLong (deg W):,150"])
def test_south_and_west(tmp_path, heading):
    weather = read(tmp_path, f"{heading}\nhour,ghi\n{rows('{h},{g}')}".encode())
    assert (weather.latitude, weather.longitude) == (-30, -150)
