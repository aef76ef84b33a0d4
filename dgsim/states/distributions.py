"""Irradiance, wind speed and load as a few values with their probabilities.

Each function fits a distribution by its moments and cuts it into bins. A bin's value is its conditional
mean, so the bins keep the data's mean; `midpoint=True` gives the bin's middle instead, as the papers do.
Data that do not vary give one bin at their value either way, so that night stays dark.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from dgsim.arrays import Floats
from dgsim.errors import InputError

# A bin this unlikely (half a minute a year) is not worth a power flow, and should not decide a limit.
_NEGLIGIBLE = 1e-6
# A deviation below this share of the scale counts as none; the special functions lose accuracy there.
_STEADY = 1e-5
# The least alpha + beta. Here a Beta is all but two spikes at its ends: the widest that its mean allows.
_MIN_CONCENTRATION = 1e-3
# Splitting a flat distribution in two explains 3/4 of its variance, and a normal one 0.64.
_BIMODAL_SHARE = 0.75
_WEIBULL_SHAPES = (0.1, 1e6)
# Past every turbine's cut-out, so one open bin can hold the rest of a heavy tail.
_STORM_M_S = 50.0


class Bins(NamedTuple):
    """Rising values, and their probabilities, which add up to 1."""

    value: Floats
    probability: Floats


def beta_bins(
    mean: float,
    std: float,
    *,
    count: int = 10,
    top: float = 1.0,
    printed: bool = False,
    midpoint: bool = False,
) -> Bins:
    """Cut a Beta distribution of irradiance on 0..`top` kW/m2 into `count` equal bins.

    With mu and sigma as shares of `top`, alpha + beta = mu (1 - mu) / sigma^2 - 1 and alpha is mu of that.
    `printed` takes mu (1 + mu), as Atwa et al. (2010) print it in equation 2; that keeps the mean but
    understates the deviation. A deviation too large for any Beta gives the widest Beta with that mean.
    """
    if mean <= 0 or mean >= top or not std > _STEADY * top:
        return _certain(max(mean, 0.0))
    edges = np.linspace(0.0, top, count + 1)
    return _bins(edges, *_beta_parts(mean, std, edges, printed), midpoint)


def irradiance_bins(
    samples: Floats, *, fit: Literal["beta", "two-beta", "beta-printed"], count: int, midpoint: bool
) -> Bins:
    """Fit one segment's irradiance samples, in kW/m2, and cut the fit into `count` equal bins.

    The Beta spans the least to the greatest sample, so no bin holds sunshine that the data never reach.
    "two-beta" fits dull and bright samples apart where they form two groups, after Atwa et al. (2010),
    section III-B; else it is "beta". "beta-printed" keeps the papers' span of 0 to 1 kW/m2, or to the
    greatest sample if that is more.
    """
    samples = _non_negative(samples)
    low, high = float(samples.min()), float(samples.max())
    if fit == "beta-printed":
        return beta_bins(*_moments(samples), count=count, top=max(1.0, high), printed=True, midpoint=midpoint)
    if high - low <= _STEADY:
        return _certain(min(max(float(samples.mean()), low), high))
    groups = (_two_groups(samples) if fit == "two-beta" else None) or (samples,)
    edges = np.linspace(0.0, high - low, count + 1)
    parts = np.zeros((2, count))
    for group in groups:
        parts += group.size / samples.size * np.array(_beta_parts(*_moments(group - low), edges, printed=False))
    above_low, probability = _bins(edges, parts[0], parts[1], midpoint)
    return Bins(np.clip(low + above_low, low, high), probability)


def alongside(bins: Bins, fitted: Floats, samples: Floats) -> Floats:
    """Return the value in each bin of a second quantity, sampled in the same hours as the `fitted` one.

    A bin stands for its share of the hours, from the dullest to the brightest. The second quantity differs
    from the bin's value by as much as it does in those hours. It keeps its own mean and range, where one
    fixed ratio would not: an array that faces east gains on a flat one only when the morning is clear.
    """
    fitted, samples = _non_negative(fitted), _non_negative(samples)
    gained = np.append(0.0, np.cumsum((samples - fitted)[np.argsort(fitted, kind="stable")])) / samples.size
    by_bin = np.diff(np.interp(np.append(0.0, np.cumsum(bins.probability)), np.linspace(0, 1, gained.size), gained))
    return _held(bins.value + by_bin / bins.probability, bins.probability, float(samples.min()), float(samples.max()))


def weibull_bins(mean: float, std: float, *, step: float = 1.0, rayleigh: bool = False, midpoint: bool = False) -> Bins:
    """Cut a Weibull distribution of wind speed, in m/s, into bins `step` wide from 0.

    The shape k solves Gamma(1 + 2/k) / Gamma(1 + 1/k)^2 = 1 + (std / mean)^2, and the scale is
    mean / Gamma(1 + 1/k). With `rayleigh`, or a `std` of NaN, k is 2 and only the mean counts.
    """
    rayleigh = rayleigh or math.isnan(std)
    if mean <= 0 or (not rayleigh and std <= _STEADY * mean):
        return _certain(max(mean, 0.0))
    shape = 2.0 if rayleigh else _weibull_shape(std / mean)
    scale = mean / math.gamma(1 + 1 / shape)
    reach = min(scale * (-math.log(_NEGLIGIBLE)) ** (1 / shape), max(_STORM_M_S, 2 * mean))
    edges = step * np.arange(math.ceil(reach / step) + 1, dtype=np.float64)
    # The last bin is open, so that no probability is lost.
    reduced = np.append((edges[:-1] / scale) ** shape, np.inf)
    probability = -np.diff(np.exp(-reduced))
    moment = mean * np.diff(special.gammainc(1 + 1 / shape, reduced)).astype(np.float64)
    return _bins(edges, probability, moment, midpoint)


def wind_bins(samples: Floats, *, fit: Literal["weibull", "rayleigh"], step: float, midpoint: bool) -> Bins:
    """Fit one segment's wind speeds, in m/s, and cut the fit into bins `step` wide.

    A Weibull distribution has no mass at 0, where anemometers record every calm. So for "weibull" the
    calms are a bin of their own and the rest is fitted, with its tail held to the greatest sample.
    "rayleigh" is the papers' form: it takes the mean of all the samples, and keeps its whole tail.
    """
    samples = _non_negative(samples)
    blowing = samples[samples > 0]
    if fit == "rayleigh" or blowing.size == 0:
        return weibull_bins(*_moments(samples), step=step, rayleigh=fit == "rayleigh", midpoint=midpoint)
    value, probability = weibull_bins(*_moments(blowing), step=step, midpoint=midpoint)
    value, same = np.unique(_held(value, probability, 0.0, float(blowing.max())), return_inverse=True)
    probability = np.bincount(same, probability).astype(np.float64)
    if blowing.size == samples.size:
        return Bins(value, probability)
    share = blowing.size / samples.size
    probability = np.append(1 - share, share * probability)
    return _merged(probability, probability * np.append(0.0, value))


def normal_bins(mean: float, std: float, *, count: int = 9, low: float, high: float, midpoint: bool = False) -> Bins:
    """Cut a normal distribution into `count` equal bins over `low`..`high`, the range of the data.

    The end bins take the tails. No value leaves the range, because a load above the recorded peak would
    break limits that the real year keeps. Source: Shawon et al. (2023), equations 9 and 14.
    """
    if not low < mean < high or not std > _STEADY * (high - low):
        return _certain(min(max(mean, low), high))
    edges = np.linspace(low, high, count + 1)
    z = np.concatenate(([-np.inf], (edges[1:-1] - mean) / std, [np.inf]))
    probability = np.diff(special.ndtr(z))
    moment = mean * probability - std * np.diff(np.exp(-z * z / 2)) / math.sqrt(2 * math.pi)
    value, probability = _bins(edges, probability, moment, midpoint)
    if value[0] < low or value[-1] > high:
        # Clipping moves the mean. Drawing all values towards one bound restores it within the range.
        value = np.clip(value, low, high)
        clipped = float(value @ probability)
        if clipped != mean:
            bound = high if clipped < mean else low
            value = np.clip(bound + (value - bound) * ((mean - bound) / (clipped - bound)), low, high)
    return Bins(value, probability)


def _certain(value: float) -> Bins:
    return Bins(np.array([value], dtype=np.float64), np.ones(1))


def _held(value: Floats, probability: Floats, low: float, high: float) -> Floats:
    """Bring values within `low`..`high`, and stretch the others from `low` so that the mean stays."""
    if low <= value.min() and value.max() <= high:
        return value
    span, wanted = high - low, max(float(value @ probability) - low, 0.0)
    rise = np.clip(value - low, 0.0, span)
    if (surplus := float(rise @ probability)) > wanted:
        return low + rise * (wanted / surplus)
    # Each stretch either restores the mean, or takes one more value to the top.
    for _ in value:
        free = rise < span
        if (moment := float(rise[free] @ probability[free])) <= 0:
            break
        rise[free] *= (wanted - span * probability[~free].sum()) / moment
        if rise.max() <= span:
            break
        rise = np.minimum(rise, span)
    return np.minimum(low + rise, high)


def _non_negative(samples: Floats) -> Floats:
    """Return the samples with negatives as 0: sensors read a little below zero at rest."""
    values = np.asarray(samples, dtype=np.float64).ravel()
    if values.size == 0 or not np.isfinite(values).all():
        raise InputError("A distribution needs at least one sample, and no missing ones. Check the weather.")
    return np.maximum(values, 0.0)


def _moments(samples: Floats) -> tuple[float, float]:
    # The population deviation exists for one sample, and never exceeds what the support allows.
    return float(samples.mean()), float(samples.std())


def _beta_parts(mean: float, std: float, edges: Floats, printed: bool) -> tuple[Floats, Floats]:
    """Return each bin's probability, and its part of the mean."""
    top = float(edges[-1])
    mu, sigma = mean / top, std / top
    if not 0 < mu < 1 or sigma <= _STEADY:
        spike = np.zeros(edges.size - 1)
        spike[np.searchsorted(edges[1:-1], mean, side="right")] = 1.0
        return spike, mean * spike
    concentration = max(mu * (1 + mu if printed else 1 - mu) / sigma**2 - 1, _MIN_CONCENTRATION)
    alpha, beta = mu * concentration, (1 - mu) * concentration
    x = edges / top
    return np.diff(special.betainc(alpha, beta, x)), mean * np.diff(special.betainc(alpha + 1, beta, x))


def _two_groups(samples: Floats) -> tuple[Floats, Floats] | None:
    """Split where the groups' means explain the most variance (Otsu's rule); None if there is one mode."""
    size, variance = samples.size, float(samples.var())
    if size < 4 or variance <= _STEADY**2:
        return None
    ordered = np.sort(samples)
    below = np.arange(1, size)
    explained = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * (size - below))
    cut = int(explained.argmax()) + 1
    if explained[cut - 1] <= _BIMODAL_SHARE * variance or min(cut, size - cut) < 2:
        return None
    return ordered[:cut], ordered[cut:]


def _weibull_shape(variation: float) -> float:
    """Return the shape with this ratio of deviation to mean. The ratio falls as the shape rises."""
    target = math.log1p(variation**2)
    low, high = _WEIBULL_SHAPES
    for _ in range(45):
        shape = math.sqrt(low * high)
        if math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape) > target:
            low = shape
        else:
            high = shape
    return math.sqrt(low * high)


def _bins(edges: Floats, probability: Floats, moment: Floats, midpoint: bool) -> Bins:
    return _merged(probability, probability * (edges[:-1] + edges[1:]) / 2 if midpoint else moment)


def _merged(probability: Floats, moment: Floats) -> Bins:
    """Add each negligible bin to the nearest that is kept. `moment` is probability times value."""
    kept = np.flatnonzero(probability >= min(_NEGLIGIBLE, probability.max()))
    owner = np.searchsorted((kept[:-1] + kept[1:]) / 2, np.arange(probability.size))
    total = np.bincount(owner, probability).astype(np.float64)
    return Bins(np.bincount(owner, moment) / total, total / total.sum())
