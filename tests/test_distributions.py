"""Binned distributions against closed forms, and on awkward data. All samples here are synthetic."""

import math

import numpy as np
import pytest
from pytest import approx

from dgsim.errors import InputError
from dgsim.states.distributions import alongside, beta_bins, irradiance_bins, normal_bins, weibull_bins, wind_bins

pytestmark = pytest.mark.filterwarnings("error")

AWKWARD = {
    "night or calm": [0.0] * 90,
    "one sample": [0.4],
    "steady": [0.1] * 90,
    "steady at the top": [1.0] * 5,
    "nearly steady": [0.5, 0.50003] * 20,
    "one glimmer": [0.0] * 89 + [0.001],
    "only the extremes": [0.0, 1.0] * 45,
    "above one": [0.2, 0.3, 1.1, 1.25, 1.25],
    "heavy tail": [0.01] * 200 + [30.0],
}


def mean(bins):
    return float(bins.value @ bins.probability)


def deviation(bins):
    return math.sqrt((bins.value - mean(bins)) ** 2 @ bins.probability)


def assert_sound(bins, low=0.0, high=math.inf):
    assert bins.probability.sum() == approx(1, abs=1e-12)
    assert bins.probability.min() > 9e-7
    assert np.all(np.diff(bins.value) > 0)
    assert low <= bins.value[0] <= bins.value[-1] <= high


def test_a_flat_beta_has_equal_bins():
    bins = beta_bins(0.6, 1.2 / math.sqrt(12), count=4, top=1.2)
    assert bins.value == approx([0.15, 0.45, 0.75, 1.05])
    assert bins.probability == approx([0.25] * 4)


def test_conditional_means_and_midpoints_of_a_triangle():
    # Beta(2, 1) has density 2x, mean 2/3 and variance 1/18.
    bins = beta_bins(2 / 3, math.sqrt(1 / 18), count=2)
    assert bins.probability == approx([1 / 4, 3 / 4])
    assert bins.value == approx([1 / 3, 7 / 9])
    assert beta_bins(2 / 3, math.sqrt(1 / 18), count=2, midpoint=True).value == approx([0.25, 0.75])


@pytest.mark.parametrize(("printed", "expected"), [(False, 0.284), (True, 0.129)])
def test_hungs_noon(printed, expected):
    # As printed, the variance is scaled by (1 - mu) / (1 + mu).
    bins = beta_bins(0.657, 0.284, count=200, printed=printed)
    assert mean(bins) == approx(0.657)
    assert deviation(bins) == approx(expected, abs=5e-4)


def test_a_deviation_too_large_for_a_beta_goes_to_the_ends():
    bins = beta_bins(0.3, 0.9)
    assert_sound(bins, high=1)
    assert mean(bins) == approx(0.3)
    assert bins.probability[[0, -1]] == approx([0.7, 0.3], abs=0.002)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("midpoint", [False, True])
def test_awkward_samples_give_sound_bins_that_keep_the_mean(name, midpoint):
    samples = np.array(AWKWARD[name])
    low, high = samples.min(), samples.max()
    fits = [wind_bins(samples, fit=fit, step=1.0, midpoint=midpoint) for fit in ("weibull", "rayleigh")]
    for fit in ("beta", "two-beta", "beta-printed"):
        fits.append(irradiance_bins(samples, fit=fit, count=10, midpoint=midpoint))
        assert_sound(fits[-1], *((0, max(1, high)) if fit == "beta-printed" else (low, high)))
    assert fits[0].value[-1] <= high * (1 + 1e-12)
    fits.append(normal_bins(samples.mean(), samples.std(), low=low, high=high, midpoint=midpoint))
    assert_sound(fits[-1], low, high)
    for bins in fits:
        assert_sound(bins)
        if not midpoint or high == 0:
            assert mean(bins) == approx(samples.mean(), rel=1e-9)


def test_a_beta_spans_only_its_samples():
    # These have the mean and variance of a flat distribution on 0.2..0.4.
    bins = irradiance_bins(np.array([0.2, 0.3, 0.3, 0.3, 0.3, 0.4]), fit="beta", count=4, midpoint=False)
    assert bins.value == approx([0.225, 0.275, 0.325, 0.375])
    assert bins.probability == approx([0.25] * 4)


def test_a_second_plane_gains_only_in_the_hours_in_which_it_does():
    flat = np.array([0.4, 0.3, 0.3, 0.3, 0.3, 0.2])
    bins = irradiance_bins(flat, fit="beta", count=2, midpoint=False)
    # The brightest hour's gain of 0.3 is shared among the three hours of the upper bin.
    assert alongside(bins, flat, np.array([0.7, 0.3, 0.3, 0.3, 0.3, 0.2])) == approx([0.25, 0.45])


def test_two_betas_leave_the_gap_between_the_modes_empty():
    samples = np.concatenate([np.linspace(0.12, 0.28, 30), np.linspace(0.72, 0.88, 60)])
    value, probability = irradiance_bins(samples, fit="two-beta", count=10, midpoint=False)
    assert probability[value < 0.4].sum() == approx(1 / 3, abs=0.001)
    assert probability[value > 0.6].sum() == approx(2 / 3, abs=0.001)


def test_two_betas_are_one_where_there_is_one_mode():
    samples = np.random.default_rng(1).beta(5, 5, 270)
    one, two = (irradiance_bins(samples, fit=fit, count=10, midpoint=False) for fit in ("beta", "two-beta"))
    assert np.array_equal(one, two)


@pytest.mark.parametrize("options", [{"std": math.nan}, {"std": 1.0, "rayleigh": True}])
def test_rayleigh(options):
    bins = weibull_bins(6.0, **options, midpoint=True)
    scale = 12 / math.sqrt(math.pi)
    assert bins.value[:3] == approx([0.5, 1.5, 2.5])
    assert bins.probability[4] == approx(math.exp(-((4 / scale) ** 2)) - math.exp(-((5 / scale) ** 2)))


def test_a_weibull_with_equal_mean_and_deviation_is_exponential():
    bins = weibull_bins(2.0, 2.0, step=2.0)
    assert bins.probability[:2] == approx([1 - 1 / math.e, 1 / math.e - 1 / math.e**2])
    assert bins.value[0] == approx(2 * (1 - 1 / (math.e - 1)))


@pytest.mark.parametrize("std", [0.3, 2.0, 5.0])
def test_a_weibull_keeps_both_moments(std):
    bins = weibull_bins(6.0, std, step=0.02)
    assert (mean(bins), deviation(bins)) == approx((6.0, std), rel=1e-3)


def test_calms_are_a_bin_of_their_own():
    bins = wind_bins(np.array([0.0, 3.0, 5.0, 7.0]), fit="weibull", step=1.0, midpoint=True)
    assert (bins.value[0], bins.probability[0]) == (0, approx(0.25))


def test_normal_tails_go_to_the_end_bins():
    bins = normal_bins(0.0, 1.0, count=3, low=-3, high=3)
    # From tables: 0.158655 lies beyond one deviation, where the density is 0.241971.
    assert bins.probability == approx([0.158655, 0.682689, 0.158655], abs=1e-6)
    assert bins.value == approx(np.array([-1, 0, 1]) * 0.241971 / 0.158655, abs=1e-4)


@pytest.mark.parametrize("centre", [0.45, 0.6144, 0.9])
def test_normal_bins_stay_in_range_and_keep_the_mean(centre):
    bins = normal_bins(centre, 0.2, low=0.34, high=1.0)
    assert_sound(bins, 0.34, 1.0)
    assert mean(bins) == approx(centre)


@pytest.mark.parametrize("samples", [[], [1.0, math.nan]])
def test_missing_samples_are_refused(samples):
    with pytest.raises(InputError, match="sample"):
        wind_bins(np.array(samples), fit="weibull", step=1.0, midpoint=False)
