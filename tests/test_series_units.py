"""Which column is read, in what unit, and when the study is asked."""

import numpy as np
import pytest

from dgsim import InputError, Study
from dgsim.states.sources import read_sources

DAY = (34 + 2 * np.arange(24)) / 100  # per unit, up to 0.8
SHAPE = DAY / 0.8


def sources(**sections):
    return read_sources(Study(**{"feeder": {"model": "ieee33"}, "resource": [{"kind": "firm"}]} | sections))


@pytest.fixture
def table(tmp_path):
    def write(header, row, scale=1):
        lines = [f"{hour},{row.format(f'{value * scale:.6g}')}" for hour, value in enumerate(DAY)]
        (tmp_path / "p.csv").write_text("\n".join([header, *lines]), encoding="utf-8")
        return tmp_path / "p.csv"

    return write


@pytest.mark.parametrize(
    ("header", "row", "scale", "unit"),
    [
        ("hour,Active Power (MW),Voltage (pu)", "{},1.02", 2, "MW"),
        ("hour,V_pu,Q (Mvar),P_MW,I (A),Temp", "1.02,0.4,{},90,21", 2, "MW"),
        ("hour,SUB1/F12/P MW", "{}", 2, "MW"),
        ("hour,LoadkW", "{}", 2000, "kW"),
        ("hour,Consumption [kWh]", "{}", 2000, "kWh"),
        ("hour,Feeder amps", "{}", 300, "A"),
        ("hour,Current\nh,A", "{}", 300, "A"),
        ("Units: MW\nhour,value", "{}", 2, "MW"),
        ("Feeder,12\nUnit,MW\nhour,value", "{}", 2, "MW"),
        ("Load of feeder 12 in MW, hourly\nhour,load", "{}", 2, "MW"),
        ("# P in MW, V in pu\nhour,P", "{}", 2, "MW"),
        ("hour,load", "{} MW", 2, "MW"),
        ("Values in megawatts\nhour,value", "{}", 2, "MW"),
        ("hour,11kV feeder 3 MW,Bus kV", "{},11.1", 2, "MW"),
        ("hour,load zone,MW", "north,{}", 2, "MW"),
        ("hour,value,UOM,flag", "{},MVA,A", 2, "MVA"),
    ],
)
def test_a_measured_load_is_scaled_to_the_model_and_says_so(table, header, row, scale, unit):
    found = sources(load={"profile": table(header, row, scale)})
    assert found.load == pytest.approx(SHAPE)
    assert (found.readings[0].unit, found.readings[0].peak) == (unit, pytest.approx(0.8 * scale))
    assert "is the model's load" in found.warnings[0]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Peak (kW),3715\nA feeder of 3.7 MW\nhour,load", "{}"),
        ("Load in per unit of the peak (MW)\nhour,load", "{}"),
        ("Feeder A\nhour,load A,flag", "{},A"),
        ("hour,load (kW/kW)", "{}"),
        ("hour,load/peak kW", "{}"),
        ("hour,load (base 5 MW)", "{}"),
        ("hour,kW,pu", "1500,{}"),
    ],
)
def test_a_unit_that_is_not_the_columns_changes_nothing(table, header, row):
    found = sources(load={"profile": table(header, row)})
    assert found.load == pytest.approx(DAY) and not found.warnings


def test_a_peak_close_to_the_models_load_is_taken_as_measured(table):
    found = sources(load={"profile": table("hour,P (MW)", "{}", 2)})  # a peak of 1,600 kW
    assert found.for_model(1700).load == pytest.approx(DAY * 2000 / 1700)
    assert ["as measured" in warning for warning in found.for_model(1700).warnings] == [True]
    assert found.for_model(1000).load == pytest.approx(SHAPE) and found.for_model(2000).load == pytest.approx(SHAPE)
    assert sources(load={"profile": table("hour,I (A)", "{}", 2000)}).for_model(1700).load == pytest.approx(SHAPE)


@pytest.mark.parametrize(
    ("header", "row", "scale", "asks", "keys"),
    [
        ("hour,F1 (MW),F2 (MW)", "1,{}", 2, "load.column", {"column": "F2"}),
        ("hour,P (MW),Spannung (pu)", "{},1.02", 2, "load.column", {"column": 2}),
        ("hour,Voltage (pu)", "{}", 1.25, "load.column", {"column": "voltage (pu)"}),
        ("hour,load", "{}", 2000, "load.unit", {"unit": "kW"}),
        ("hour,load", "{}", 125, "load.unit", {"unit": "%"}),
        ("Power in MW; voltage in pu\nhour,x", "{}", 2, "load.unit", {"unit": "MW"}),
    ],
)
def test_doubt_is_put_to_the_study(table, header, row, scale, asks, keys):
    with pytest.raises(InputError, match=f"Set {asks}"):
        sources(load={"profile": table(header, row, scale)})
    assert sources(load={"profile": table(header, row, scale), **keys}).load == pytest.approx(SHAPE)


@pytest.mark.parametrize(("mark", "scale", "peak"), [(",", 10_000, 8000), (",", 2000, 1600), (";", 10, 8)])
def test_a_mark_before_three_digits(tmp_path, mark, scale, peak):
    cells = [f'"{v * scale:,.0f}"' if mark == "," else f"{v * scale:.3f}".replace(".", ",") for v in DAY]
    (tmp_path / "p.csv").write_text("\n".join([f"hour{mark}MW", *(f"{h}{mark}{c}" for h, c in enumerate(cells))]))
    found = sources(load={"profile": tmp_path / "p.csv"})
    assert found.load == pytest.approx(SHAPE) and found.readings[0].peak == peak


def test_a_high_load_with_no_unit_warns(table):
    assert "Set load.unit" in sources(load={"profile": table("hour,load", "{}", 3)}).warnings[0]
    assert not sources(load={"profile": table("hour,load", "{}", 3), "unit": "pu"}).warnings


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.where(np.arange(8760) == 30, 900, 100), "peak, at 06:00 on 2 January, stands far above"),
        (np.where(np.arange(8760) < 5, 0, 100), "is 0 in 5 of its hours"),
        (np.arange(8760), "only ever rises"),
    ],
)
def test_faults_of_a_meter(tmp_path, values, message):
    (tmp_path / "p.csv").write_text("\n".join(["kWh", *map(str, values)]))
    try:
        said = sources(load={"profile": tmp_path / "p.csv"}).warnings[0]
    except InputError as error:
        said = str(error)
    assert message in said


@pytest.mark.parametrize(
    ("header", "scale", "keys", "expected"),
    [
        ("# electricity in kW\nhour,electricity", 1, {}, DAY),
        ("DC System Size (kW):,4\nhour,AC Output (W)", 4000, {}, DAY),
        ('# {"capacity": "500", "tilt": "35"}\nhour,output (kW)', 500, {}, DAY),
        ("hour,output (MW)", 5, {"profile_kw": 5000}, DAY),
        ("hour,output (W/kWp)", 1000, {}, DAY),
        ("hour,output (MW)", 5, {}, SHAPE),
    ],
)
def test_output_is_per_unit_of_the_plant_that_was_measured(table, header, scale, keys, expected):
    found = sources(resource=[{"kind": "wind", "profile": table(header, "{}", scale), **keys}])
    assert found.outputs[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("header", "row", "scale", "unit"),
    [
        ("hour,price,unit", "{},EUR/MWh", 1000, None),
        ("hour,Price (\u00f6re/kWh)", "{}", 100, None),
        ("hour,Pris (\u00f8re/kWh)", "{}", 100, None),
        ("hour,Volume (MW),Day-ahead [EUR/MWh]", "900,{}", 1000, None),
        ("hour,SpotPriceEUR", "{}", 1000, "per MWh"),
        ("hour,price", "{}", 100, "cents per kWh"),
    ],
)
def test_prices(table, header, row, scale, unit):
    found = sources(economics={"price": table(header, row, scale), "price_unit": unit})
    assert found.price == pytest.approx(DAY) and not found.warnings


def test_a_high_price_needs_its_unit(table):
    with pytest.raises(InputError, match=r"averages 57 .*economics\.price_unit"):
        sources(economics={"price": table("hour,price", "{}", 100)})
    assert sources(economics={"price": table("hour,price (JPY/kWh)", "{}", 100)}).price == pytest.approx(DAY * 100)
    assert "economics.price_unit" in sources(economics={"price": 70}).warnings[0]
    for unit, price in (("per kWh", 70), ("per MWh", 0.07)):
        found = sources(economics={"price": 70, "price_unit": unit})
        assert found.price == pytest.approx([price] * 24) and not found.warnings


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"load": {"profile": "p.csv", "timezone": "Berlin"}}, 'load.timezone: .* "Europe/Berlin"'),
        ({"load": {"profile": "p.csv", "unit": "kvar"}}, "load.unit: should be"),
        ({"load": {"profile": "p.csv", "column": 0}}, "load.column: must be"),
        ({"load": {"profile": "rts", "unit": "MW"}}, "unit describes a table"),
        ({"economics": {"price": 70, "price_unit": "EUR"}}, "price_unit: should be"),
        ({"economics": {"price": 70, "price_column": "a"}}, "price_column describes a table"),
    ],
)
def test_the_keys_are_checked_at_the_door(sections, message):
    with pytest.raises(InputError, match=message):
        sources(**sections)


def test_a_column_that_is_not_there(table):
    with pytest.raises(InputError, match='Did you mean "P_MW"'):
        sources(load={"profile": table("hour,P_MW", "{}"), "column": "P_kW"})
