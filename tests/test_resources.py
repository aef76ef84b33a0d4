"""PV, wind and load models against hand calculations and the papers' tables."""

import numpy as np
import pytest
from pytest import approx

from dgsim.errors import InputError
from dgsim.inputs.study.sections import Module, Turbine
from dgsim.resources.catalogue import MODULES, TURBINES
from dgsim.resources.load import VOLTAGE_EXPONENTS, class_curve, rts_seasonal, rts_year
from dgsim.resources.pv import pv_output
from dgsim.resources.wind import hub_speed, wind_output


@pytest.mark.parametrize("name", MODULES)
def test_every_module_gives_its_nameplate_at_standard_test_conditions(name):
    module = MODULES[name]
    # At 0.8 kW/m2 the cell is NOCT - 20 above the air; clipping at 1 cannot hide an excess there.
    assert pv_output(np.array([0.8]), 25 - (module.noct_c - 20), module) == approx([0.8])
    assert pv_output(np.array([1.0]), 25 - (module.noct_c - 20) / 0.8, module) == approx([1.0])


def test_fill_factor_model_in_volts_and_amps():
    # Hung's module at 0.8 kW/m2 in air of 30 C: the cell is at 53 C, 28 above the test condition.
    fill_factor = 28.36 * 7.76 / (36.96 * 8.38)
    watts = fill_factor * (36.96 - 0.1278 * 28) * 0.8 * (8.38 + 0.00545 * 28)
    assert pv_output(np.array([0.8]), 30.0, MODULES["hung-220"]) == approx([watts / (28.36 * 7.76)])


def test_power_coefficient_model_is_chosen_by_name_or_by_the_datasheet():
    sun, air = np.array([0.8, 0.8]), np.array([20.0, 4.0])
    named = pv_output(sun, air, MODULES["shawon-hiku6"], "power-coefficient")
    assert named == approx([0.8 * (1 - 0.0034 * 16), 0.8])
    assert pv_output(sun, 20.0, MODULES["shawon-maxeon6"]) == approx(0.8 * (1 - 0.0029 * 20))
    assert pv_output(sun, 20.0, MODULES["shawon-hiku6"]) == approx(0.8 * 1.008 * (1 - 0.0026 * 16))


def test_pv_output_is_clipped():
    assert pv_output(np.array([-0.002, 0.0, 1.2]), -20.0, MODULES["generic"]).tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("module", "model", "key"),
    [
        (MODULES["shawon-maxeon6"], "fill-factor", "voc_pct_per_c"),
        (MODULES["atwa-d"], "power-coefficient", "power_pct_per_c"),
        (Module(name="bare", rated_w=300), None, "power_pct_per_c"),
    ],
)
def test_an_incomplete_datasheet_names_the_module_and_the_key(module, model, key):
    with pytest.raises(InputError, match=key) as error:
        pv_output(np.ones(1), 25.0, module, model)
    assert module.name in str(error.value)


@pytest.mark.parametrize(
    ("name", "fill_factor"), [("shawon-hiku6", 0.789), ("shawon-neonr", 0.817), ("shawon-evervolt", 0.795)]
)
def test_datasheets_give_the_fill_factors_that_shawon_prints(name, fill_factor):
    module = MODULES[name]
    assert module.vmpp_v * module.impp_a / (module.voc_v * module.isc_a) == approx(fill_factor, abs=0.001)


def test_linear_curve():
    speeds = np.array([0, 4, 6.5, 14, 23.9, 24, 40])
    assert wind_output(speeds, TURBINES["atwa-2"]) == approx([0, 0, 0.25, 1, 1, 0, 0])


def test_cubic_curve():
    speeds = np.array([2.4, 2.5, 5, 7.5, 24.9, 25])
    assert wind_output(speeds, TURBINES["meena-250"]) == approx([0, 1 / 27, 8 / 27, 1, 1, 0])


def test_tabulated_curve():
    table = {"name": "t", "rated_kw": 100, "curve": "table", "speeds_m_s": (2, 10, 20)}
    table["power_kw"] = (20, 100, 100)
    speeds = np.array([1.9, 2, 6, 16, 20, 20.1])
    assert wind_output(speeds, Turbine(**table)) == approx([0, 0.2, 0.6, 1, 1, 0])
    assert wind_output(speeds, Turbine(**table, cut_out_m_s=15)) == approx([0, 0.2, 0.6, 0, 0, 0])


def test_only_the_generic_turbine_has_a_hub_height():
    assert {name: t.hub_height_m for name, t in TURBINES.items() if t.hub_height_m} == {"generic": 80}


def test_shear():
    assert hub_speed(np.array([0.0, 5.0]), 10, 80, 1 / 3) == approx([0, 10])


def test_rts_year():
    year = rts_year()
    assert year.shape == (8736,)
    assert year.mean() == approx(0.6144, abs=5e-5)
    weeks = year.reshape(52, 7, 24)
    assert weeks[50, 1, 17] == year.max() == 1
    assert weeks[0, 0, 0] == approx(0.862 * 0.93 * 0.67)
    assert weeks[17, 5, 20] == approx(0.837 * 0.77)
    assert weeks[42, 6, 0] == approx(0.80 * 0.75 * 0.75)


def test_rts_seasonal_is_atwas_table():
    days = rts_seasonal()
    assert days.shape == (4, 24)
    assert days[:, 0] == approx([0.4757, 0.3969, 0.64, 0.3717])
    assert days.max(axis=1) == approx([0.71, 0.63, 1.0, 0.59])


@pytest.mark.parametrize(("name", "peak_hour"), [("residential", 18), ("commercial", 15), ("industrial", 15)])
def test_class_curves(name, peak_hour):
    curve = class_curve(name)
    assert curve.shape == (24,)
    assert curve[peak_hour] == curve.max() == 1
    assert name in VOLTAGE_EXPONENTS


def test_a_mistyped_class_names_the_nearest():
    with pytest.raises(InputError, match='Did you mean "residential"'):
        class_curve("residental")
