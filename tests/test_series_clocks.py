"""One made-up year, written on every kind of clock and in every layout, comes back the same."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dgsim import InputError, Study
from dgsim.states.sources import read_sources

YEAR = np.round(0.3 + np.arange(8760) % 24 / 50 + np.arange(8760) / 1e5, 5)  # no two neighbours are alike
SUN = np.array([0] * 7 + [0.1, 0.3, 0.5, 0.7, 0.8, 0.8, 0.7, 0.5, 0.3, 0.1] + [0] * 7)
STANDARD = {
    "America/Denver": "-07:00",
    "Europe/Berlin": "+01:00",
    "Europe/London": "+00:00",
    "Australia/Sydney": "+10:00",
}
ISO = "%Y-%m-%d %H:%M"


def year_in(zone, per_hour=1, start="2023"):
    """The intervals of a year of the zone's standard time, as its own clocks show their beginnings."""
    first = f"{start}-01-01 00:00{STANDARD[zone]}"
    return pd.date_range(first, periods=8760 * per_hour, freq=pd.Timedelta(hours=1) / per_hour).tz_convert(zone)


DENVER = year_in("America/Denver")
PLAIN = pd.date_range("2023", periods=8760, freq="h")


def rows(*columns):
    return [",".join(map(str, row)) for row in zip(*columns, strict=True)]


@pytest.fixture
def write(tmp_path):
    def write(header, lines, name="p.csv"):
        (tmp_path / name).write_text("\n".join([header, *lines]), encoding="utf-8")
        return tmp_path / name

    return write


def sources(site=None, **sections):
    return read_sources(
        Study(feeder={"model": "ieee33", "site_timezone": site}, **{"resource": [{"kind": "firm"}]} | sections)
    )


@pytest.fixture(params=["load", "output", "price", "weather"])
def read(request, write):
    """Read the same table as each kind of series. The header's X is the column of values."""

    def read(header, lines, site=None, timezone=None):
        what = request.param
        path = write(header.replace("X", "wind speed 10 m (m/s)" if what == "weather" else what), lines)
        section = {
            "load": {"load": {"profile": path, "timezone": timezone}},
            "output": {"resource": [{"kind": "firm", "profile": path, "timezone": timezone}]},
            "price": {"economics": {"price": path, "price_timezone": timezone}},
            "weather": {"weather": {"file": path, "timezone": timezone}},
        }
        found = sources(site, **section[what])
        if what == "weather":
            return found.weather.year(found.weather.hourly["wind_speed"].to_numpy())
        return {"load": found.load, "output": found.outputs.get(0), "price": found.price}[what]

    return read


@pytest.fixture
def load(write):
    return lambda header, lines, site=None, **keys: sources(site, load={"profile": write(header, lines), **keys})


UTC = rows(DENVER.tz_convert("UTC").strftime(ISO), YEAR)


@pytest.mark.parametrize(
    ("header", "lines"),
    [
        ("All times are UTC\ntime,X", UTC),
        ("time,X", [*UTC, "Note: all times are in GMT"]),
        ("HourUTC,X", UTC),
        ("Times: UTC (not local time)\nMESS_DATUM,X", rows(DENVER.tz_convert("UTC").strftime("%Y%m%d%H"), YEAR)),
        ("time,X,tz", [f"{line},UTC" for line in UTC]),
        ("time,X", rows(DENVER.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ"), YEAR)),
        ("Time zone:,UTC-05:00\ntime,X", rows(DENVER.tz_convert("Etc/GMT+5").strftime(ISO), YEAR)),
        ("Times are in America/New_York\ntime,X", rows(DENVER.tz_convert("America/New_York").strftime(ISO), YEAR)),
        ("time,zone,X", rows(DENVER.strftime(ISO), DENVER.strftime("%Z"), YEAR)),
        ("time,X", rows(DENVER.strftime(f"{ISO} %Z"), YEAR)),
        ("Exported 2024-02-01 09:00 UTC\ntime,X", rows(DENVER.strftime(ISO), YEAR)),
        ("time,local_time,X", rows(DENVER.tz_convert("UTC").strftime(ISO), DENVER.strftime(ISO), YEAR)),
    ],
)
def test_a_zone_counts_wherever_it_is_stated(read, header, lines):
    assert read(header, lines, site="America/Denver") == pytest.approx(YEAR)


def test_the_key_gives_the_clock_that_the_file_does_not(read):
    assert read("time,X", UTC, site="UTC-7", timezone="UTC") == pytest.approx(YEAR)
    assert read("time,X", rows(DENVER.strftime(ISO), YEAR), timezone="America/Denver") == pytest.approx(YEAR)


def test_utc_asks_for_the_site_and_the_key_may_answer(read):
    with pytest.raises(InputError, match=r"site_timezone"):
        read("time (UTC),X", UTC)
    assert read("time (UTC),X", UTC, timezone="America/Denver") == pytest.approx(YEAR)


def test_the_site_comes_from_the_weather_or_another_table(write):
    profile = {"profile": write("time (UTC),load", UTC)}
    weather = {"file": write("hour,ghi", rows(range(24), SUN * 1000), "w.csv"), "utc_offset": -7}
    assert sources(load=profile, weather=weather).load == pytest.approx(YEAR)
    price = write("time (MST),price", rows(PLAIN.strftime(ISO), YEAR), "price.csv")
    found = sources(load=profile, economics={"price": price})
    assert found.load == pytest.approx(YEAR) and "taken from price.csv, as UTC-7" in found.warnings[0]
    with pytest.raises(InputError, match=r"feeder\.site_timezone: it is UTC-5, but weather\.utc_offset is -7"):
        sources("America/New_York", weather=weather)


def test_a_study_wholly_in_utc_needs_no_site(write):
    price = {"price": write("time,price", UTC), "price_timezone": "UTC"}
    assert sources(economics=price).price == pytest.approx(np.roll(YEAR, 7))
    with pytest.raises(InputError, match="site_timezone"):
        sources(economics=price, load={"profile": "residential"})


def test_data_from_another_continent_keeps_its_local_hours(load):
    found = load("time,load", rows(DENVER.strftime("%Y-%m-%dT%H:%M%z"), YEAR), site="Europe/Berlin")
    assert found.load == pytest.approx(YEAR) and "far from the site's" in found.warnings[0]


@pytest.mark.parametrize("zone", STANDARD)
@pytest.mark.parametrize("spelling", [ISO, "%Y-%m-%dT%H:%M%z"])
def test_daylight_saving_newest_first(load, zone, spelling):
    found = load("time,load", rows(year_in(zone).strftime(spelling), YEAR)[::-1])
    assert found.load == pytest.approx(YEAR) and not found.warnings


def test_quarter_hours_stamped_at_their_end_and_sorted_as_text(read):
    ends = year_in("Europe/Berlin", 4) + pd.Timedelta("15min")
    lines = sorted(rows(ends.strftime(ISO), np.repeat(YEAR, 4)), key=lambda line: line[:16])
    assert read("time,X", lines) == pytest.approx(YEAR)


def test_the_skipped_hour_may_be_blank_and_the_repeated_one_left_out(read):
    wall = pd.Series(YEAR, index=year_in("Europe/Berlin").tz_localize(None))
    wall = wall[~wall.index.duplicated()].reindex(PLAIN)
    found = read("time,X", rows(PLAIN.strftime(ISO), wall.astype(object).fillna("")))
    assert np.count_nonzero(np.abs(found - YEAR) > 1e-4) <= 1


def test_a_file_with_the_skipped_hour_is_on_standard_time(load):
    found = load("time,load", rows(PLAIN.strftime(ISO), YEAR), timezone="America/Denver")
    assert found.load == pytest.approx(YEAR) and "taken as standard time, UTC-7" in found.warnings[0]


def test_among_many_gaps_one_in_the_skipped_hour_proves_nothing(load):
    kept = ~((PLAIN.hour == 2) & (PLAIN.day == 12))
    found = load("time,load", rows(PLAIN[kept].strftime(ISO), YEAR[kept]))
    assert found.load == pytest.approx(YEAR) and "many such gaps" in found.warnings[0]


def test_a_row_of_hours_in_any_order_or_padded_with_zero(load):
    backwards = [f"{h:02d}:00" for h in range(23, -1, -1)]
    assert load(",".join(backwards), rows(*YEAR[23::-1, None])).load == pytest.approx(YEAR[:24])
    assert load(",".join(map(str, range(1, 26))), rows(*YEAR[:24, None], [0])).load == pytest.approx(YEAR[:24])


def test_a_row_of_hours_with_only_a_note_below(load):
    with pytest.raises(InputError, match="no rows of numbers"):
        load("Date,Meter," + ",".join(map(str, range(24))), ["No data for this period"])


def test_a_summer_day_goes_back_an_hour(load):
    lines = rows(pd.date_range("2023-07-14", periods=24, freq="h").strftime(ISO), YEAR[:24])
    assert load("time,load", lines, timezone="America/Denver").load == pytest.approx(np.roll(YEAR[:24], -1))


@pytest.mark.parametrize(("zone", "per_hour"), [("America/Denver", 1), ("Europe/London", 2), ("Europe/Berlin", 4)])
def test_periods_are_counted_through_the_short_and_the_long_day(read, zone, per_hour):
    days = pd.Series(year_in(zone, per_hour).strftime("%d/%m/%Y"))
    lines = rows(days, days.groupby(days).cumcount() + 1, np.repeat(YEAR, per_hour))
    assert read("Settlement Date,Settlement Period,X", lines) == pytest.approx(YEAR)


def test_hours_as_markets_label_them(load):
    days, ending, again = DENVER.strftime("%m/%d/%Y"), DENVER.hour + 1, DENVER.tz_localize(None).duplicated()
    for labels in (
        [f"{h:02d}{'X' * x}" for h, x in zip(ending, again.tolist(), strict=True)],
        np.where(again, 25, ending),
    ):
        assert load("OPR_DT,OPR_HR,load", rows(days, labels, YEAR)).load == pytest.approx(YEAR)
    quarters = rows(np.repeat(days, 4), np.repeat(ending, 4), np.tile([1, 2, 3, 4], 8760), np.repeat(YEAR, 4))
    assert load("DeliveryDate,DeliveryHour,DeliveryInterval,load", quarters).load == pytest.approx(YEAR)
    assert load("period,load", rows(range(1, 49), np.repeat(YEAR[:24], 2))).load == pytest.approx(YEAR[:24])


@pytest.mark.parametrize(
    ("zone", "labels"),
    [
        (None, [f"{h:02d}:00" for h in range(24)]),
        (None, [f"{(h + 1) // 2 % 24}:{(h + 1) % 2 * 30:02d}" for h in range(48)]),
        (None, [f"{h % 12 or 12}:00 {'AP'[h // 12]}M" for h in range(24)]),
        ("America/Denver", [f"HE{h + 1:02d}" for h in range(25)]),
        ("Europe/London", list(map(str, range(1, 51)))),
    ],
)
def test_a_day_in_each_row(load, zone, labels):
    per_hour = len(labels) // 24
    times = (
        year_in(zone, per_hour) if zone else pd.date_range("2023", periods=8760 * per_hour, freq=f"{60 // per_hour}min")
    )
    days = pd.Series(np.repeat(YEAR, per_hour), index=times).groupby(times.date)
    lines = [",".join(map(str, ["M1", day, *v, *[""] * (len(labels) - len(v)), v.sum()])) for day, v in days]
    assert load(",".join(["Meter,Date", *labels, "Total"]), lines).load == pytest.approx(YEAR)


def test_wind_with_a_day_in_each_row(write):
    lines = rows(PLAIN[::24].date, *YEAR.reshape(365, 24).T)
    path = write("Wind speed (m/s)\ndate," + ",".join(map(str, range(24))), lines)
    assert sources(weather={"file": path}).weather.hourly["wind_speed"].to_numpy() == pytest.approx(YEAR)


def test_two_clocks_with_no_label_warn(load):
    found = load("t1,t2,load", rows(DENVER.strftime(ISO), DENVER.tz_convert("UTC").strftime(ISO), YEAR))
    assert found.load == pytest.approx(YEAR) and "different clocks" in found.warnings[0]


def test_the_closing_midnight_and_overlapping_downloads(read):
    lines = [*rows(PLAIN.strftime(ISO), YEAR), "2024-01-01 00:00,0.9"]
    assert read("time,X", lines[:745] + lines[744:]) == pytest.approx(YEAR)
    with pytest.raises(InputError, match=r"line 8763.*repeats that of line 2\b"):
        read("time,X", [*lines, "2023-01-01 00:00,0.9"])


def test_several_meters_in_one_table_are_named(load):
    with pytest.raises(InputError, match='"meter" holds both "north" and "south"'):
        load("hour,meter,load", [f"{h},{meter},0.5" for h in range(24) for meter in ("north", "south")])


def test_of_several_years_the_latest_whole_one_is_used(load):
    times = pd.date_range("2022", "2024-03-01", freq="h")
    found = load("time,load", rows(times.strftime(ISO), [*YEAR / 2, *YEAR, *[0.1] * (len(times) - 17520)]))
    assert found.load == pytest.approx(YEAR) and "2023 was used" in found.warnings[0]


def test_gaps_are_filled_with_a_warning_or_refused(load):
    cells = list(YEAR)
    cells[4001:4003], cells[5000:5030] = ["", -999], ["n/a"] * 30
    lines = rows(PLAIN.strftime(ISO), cells)
    found = load("time,load", lines[:100] + lines[101:])
    assert found.load == pytest.approx(np.r_[YEAR[:5000], YEAR[4952:4982], YEAR[5030:]])
    assert "33 missing hours, the first at 04:00 on 5 January" in found.warnings[0]
    with pytest.raises(InputError, match="at most 10% can be filled"):
        load("time,load", lines[:6000] + lines[7000:])
    day = rows(range(24), YEAR[:24])
    assert load("hour,load", day[:7] + day[8:]).load == pytest.approx(YEAR[:24])
    with pytest.raises(InputError, match="12 of the day's 24 hours"):
        load("hour,load", day[6:18])


def test_dates_that_a_spreadsheet_swapped(tmp_path):
    def read(order):
        book = openpyxl.Workbook()
        book.active.append(["time", "load"])
        for t, value in zip(PLAIN[order], YEAR[order], strict=True):
            book.active.append(
                [dt.datetime(2023, t.day, t.month, t.hour) if t.day <= 12 else f"{t:%d/%m/%Y %H:%M}", value]
            )
        book.save(tmp_path / "p.xlsx")
        return sources(load={"profile": tmp_path / "p.xlsx"})

    found = read(np.arange(8760))
    assert found.load == pytest.approx(YEAR) and "swapped back" in found.warnings[0]
    with pytest.raises(InputError, match="swapped the day and the month"):
        read(np.roll(np.arange(8760), 4000))


def test_pv_that_shines_at_night_asks_for_its_clock(write):
    path = write("time,output", rows(DENVER.tz_convert("UTC").strftime(ISO), np.tile(SUN, 365)))
    with pytest.raises(InputError, match=r"centres on 19:00.*resource\[1\]\.timezone"):
        sources(resource=[{"kind": "pv", "profile": path}])
    found = sources("UTC-7", resource=[{"kind": "pv", "profile": path, "timezone": "UTC"}])
    assert found.outputs[0] == pytest.approx(np.tile(SUN, 365))


def test_what_was_read_is_echoed(load):
    values = np.full(8760, 2.0)
    values[(181 + 13) * 24 + 18] = 2.876
    (reading,) = load("time (UTC),P (MW)", rows(DENVER.tz_convert("UTC").strftime(ISO), values), site=-7).readings
    assert (reading.key, reading.file, reading.column, reading.unit) == ("load.profile", "p.csv", "P (MW)", "MW")
    assert (reading.clock, reading.peak_hour) == ("UTC, moved to UTC-7", "18:00 on 14 July")
    assert (reading.mean, reading.peak) == pytest.approx((2.0001, 2.876))
    assert all(part in reading.text for part in ("P (MW)", reading.clock, "2 MW", "2.876 MW", reading.peak_hour))
