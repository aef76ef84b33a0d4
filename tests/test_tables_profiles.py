"""Profiles of load, output and price, and the times that go with them."""

import numpy as np
import pandas as pd
import pytest

from dgsim.errors import InputError
from dgsim.inputs.series.profile import by_hour, open_profile
from dgsim.inputs.series.values import Keys

DAY = (50 + np.arange(24)) / 100
YEAR = np.arange(8760) / 10_000


@pytest.fixture
def read(tmp_path):
    def write_and_read(header, rows, what="load"):
        path = tmp_path / "p.csv"
        path.write_text("\n".join([header, *map(str, rows)]), encoding="utf-8")
        return by_hour(open_profile(path, what, Keys("load.profile")), None).values

    return write_and_read


def stamped(times, values, spelling="%Y-%m-%d %H:%M"):
    return [f"{time},{value}" for time, value in zip(times.strftime(spelling), values, strict=True)]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("load", lambda h: f"0.{50 + h}"),
        ("load", lambda h: f"0,{50 + h}"),
        ("", lambda h: f"0.{50 + h}"),
        ("", lambda h: f"0,{50 + h}"),
        ("", lambda h: f"{h},0.{50 + h}"),
        (",load", lambda h: f"{h},0.{50 + h}"),
        ("Feeder 7\nPeak,3715\n\nhour,x\nh,pu", lambda h: f"{h},0.{50 + h}"),
        ("Stunde;Last", lambda h: f"{h + 1};0,{50 + h}"),
        ("load,Hour Ending,temperature", lambda h: f"0.{50 + h},{h + 1},20.5"),
        ("hour,load", lambda h: f"{h},{50 + h}%"),
        ("hour,load (%)", lambda h: f"{h},{50 + h}"),
        ("time,load", lambda h: f"{h + 1}:00,0.{50 + h}"),
        ("time,load", lambda h: f"{(h + 1) % 24}:00,0.{50 + h}"),
        ("time,load", lambda h: f"{h % 12 or 12}:00 {'AP'[h // 12]}M,0.{50 + h}"),
        ("time,load", lambda h: f"{h:02d}:00-{h + 1:02d}:00,0.{50 + h}"),
        ("time,load", lambda h: f"{h:02d}00,0.{50 + h}"),
        ("time,load", lambda h: f"{h / 24:.6f},0.{50 + h}"),
        ("time,load", lambda h: f"{45000 + h / 24:.6f},0.{50 + h}"),
        ("when,load", lambda h: f"01/02/2024 {h}:00,0.{50 + h}"),
        ("date,hour,load", lambda h: f"5 Mar 2024,{h + 1},0.{50 + h}"),
        ("date,load", lambda h: f"2024-03-25,0.{50 + h}"),
        ("hour,load,version\n-,-", lambda h: f"{h},0.{50 + h},4.0.1"),
        ("start,end,load", lambda h: f"{h}:00,{h + 1}:00,0.{50 + h}"),
    ],
)
def test_a_day(read, header, row):
    assert read(header, map(row, range(24))) == pytest.approx(DAY)


def test_rows_out_of_order(read):
    assert read("hour,load", [f"{h},{DAY[h]}" for h in [*range(5, 24), *range(5)]]) == pytest.approx(DAY)


def test_short_steps_are_averaged(read):
    starts = pd.date_range("2023-06-01", periods=48, freq="30min")
    values = np.repeat(DAY, 2) + np.tile([-0.1, 0.1], 24)
    assert read("time,load", stamped(starts, values)) == pytest.approx(DAY)
    assert read("time,load", stamped(starts + pd.Timedelta("30min"), values)) == pytest.approx(DAY)
    assert read("load", np.repeat(np.tile(DAY, 365), 2)) == pytest.approx(np.tile(DAY, 365))
    with pytest.raises(InputError, match="17,520 values"):
        read("load", np.tile(DAY, 730))


@pytest.mark.parametrize(
    "spelling", ["%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y,%H:%M", "%d-%b-%y %H:%M", "%y-%m-%d %H:%M"]
)
def test_date_spellings(read, spelling):
    rows = stamped(pd.date_range("2023-01-01", periods=8760, freq="h"), YEAR, spelling)
    assert read("date,time,load" if "," in spelling else "time,load", rows[::-1]) == pytest.approx(YEAR)


def test_lengths_of_a_year(read):
    leap = np.insert(YEAR, 59 * 24, np.ones(24))
    assert read("load", leap) == pytest.approx(YEAR)
    assert read("hour,load", [f"{h + 1},{v}" for h, v in enumerate(leap)]) == pytest.approx(YEAR)
    assert read("hour,load", [f"{h % 24 + 1},{v}" for h, v in enumerate(YEAR)]) == pytest.approx(YEAR)
    assert read("time,load", stamped(pd.date_range("2024", periods=8784, freq="h"), leap)) == pytest.approx(YEAR)
    assert read("load", YEAR[:8736]) == pytest.approx([*YEAR[:8736], *YEAR[8712:8736]])


def test_a_year_from_july_is_rotated(read):
    july = 181 * 24
    rows = stamped(pd.date_range("2022-07-01", periods=8760, freq="h"), np.roll(YEAR, -july))
    assert read("time,load", rows) == pytest.approx(YEAR)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S%z"])
@pytest.mark.parametrize(("zone", "offset"), [("America/New_York", "-05:00"), ("Australia/Sydney", "+10:00")])
def test_daylight_saving_is_undone(read, spelling, zone, offset):
    times = pd.date_range(f"2023-01-01 00:00{offset}", periods=8760, freq="h").tz_convert(zone)
    assert read("time,load", stamped(times, YEAR, spelling)) == pytest.approx(YEAR)


@pytest.mark.parametrize(
    ("header", "cell", "price"),
    [
        ("price", "-0.02", -0.02),
        ("price", "$0.12", 0.12),
        ("price_usd_per_mwh", "-45", -0.045),
        ("Preis [EUR/MWh]", "45,5", 0.0455),
        ("Prices in EUR/MWh\nprice", "45", 0.045),
        ("A 5 MWh plant\nprice", "0.1", 0.1),
        ("price\n$/MWh", "45", 0.045),
        ("price_per_mwh\n$", "45", 0.045),
        ("tariff (ct/kWh)", "12", 0.12),
    ],
)
def test_prices(read, header, cell, price):
    assert read(header, [cell] * 24, "price") == pytest.approx([price] * 24)


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("load", DAY * 100, r"line 25.*too large.*Set load.unit"),
        ("load %", DAY, "header says percent"),
        ("load", [-0.2, *DAY[1:]], r"line 2.*negative"),
        ("load", DAY[1:], "23 values"),
        ("load", np.tile(DAY, 4), "96 values"),
        ("load", [*DAY[:5], "#REF!", *DAY[6:]], r'line 7.*"#REF!" is not a number'),
        ("date,load", [f"2024-01-{d + 1},0.5" for d in range(24)], "no time of day"),
        ("load", [], "no rows"),
        ("hour", range(24), "no column of values"),
        ("Load, pu", [f"0,{50 + h}" for h in range(24)], "decimal comma"),
        ("hour,a,b", [f"{h},0.5,0.6" for h in range(24)], '"a", "b" could each'),
        ("hour,load", [f"{min(h, 22)},0.5" for h in range(24)], r"line 25.*repeats that of line 24"),
        ("time,load", [f"2023-01-01T{h:02d}:00Z,0.5" for h in range(24)], "in UTC"),
        ("time,load", [f"2023-02-30 {h}:00,0.5" for h in range(24)], "is not a date"),
        ("time,load", [f"0{1 + h // 24}/0{4 + h // 8}/2024 {h % 24}:00,0.5" for h in range(24)], "ambiguous"),
    ],
)
def test_refusals(read, header, rows, message):
    with pytest.raises(InputError, match=message):
        read(header, rows)
