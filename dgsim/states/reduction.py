"""Few states that stand for many.

Loss is smooth in load and output, so weights that keep the states' moments keep its mean.
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np
from scipy.optimize import nnls

from dgsim.arrays import Floats, Ints

_MAX_COLUMNS = 4000  # past this, a spread-out sample of the states is offered to the solver
_MAX_MOMENTS = 130
_MAX_CORNERS = 16


def keep_moments(
    coordinates: Floats, hours: Floats, degree: int = 4, factor: Floats | None = None
) -> tuple[Ints, Floats]:
    """Return rows, and hours for them, that keep every moment of the coordinates up to `degree`.

    Moments weighted by `factor`, such as a price, are kept too, up to one degree less. With many
    coordinates the degree is lowered, so that the rows stay few.
    """
    points = _whitened(coordinates, hours)
    count = points.shape[1]
    while degree > 2 and math.comb(count + degree, degree) > _MAX_MOMENTS:
        degree -= 1
    terms = [t for d in range(degree + 1) for t in combinations_with_replacement(range(count), d)]
    priced = factor is not None and np.ptp(factor) > 0
    lower = [term for term in terms if len(term) < degree] if priced else []

    def moments(rows: Ints | slice) -> Floats:
        part = points[rows]
        values: dict[tuple[int, ...], Floats] = {(): np.ones(len(part))}
        for term in terms:
            if term not in values:
                values[term] = values[term[:-1]] * part[:, term[-1]]
        weight = factor[rows] / np.abs(factor).max() if factor is not None and priced else 1.0
        return np.array([*(values[t] for t in terms), *(values[t] * weight for t in lower)])

    share = hours / hours.sum()
    chunks = [slice(i, i + 50_000) for i in range(0, len(share), 50_000)]
    target = sum((moments(chunk) @ share[chunk] for chunk in chunks), np.zeros(len(terms) + len(lower)))
    rows = _sample(points, share)
    for _ in range(20):
        basis = moments(rows)
        # Columns scaled by how common they are make the solver prefer typical states to freak ones.
        size = np.linalg.norm(basis, axis=0)
        weights = nnls(basis / size, target, maxiter=100 * len(target) + 1000)[0] / size
        missing = target - basis @ weights
        if np.linalg.norm(missing) < 1e-8 or len(rows) == len(share):
            break
        gain = np.concatenate([missing @ moments(chunk) for chunk in chunks])
        rows = np.union1d(rows[weights > 0], np.argsort(-gain)[:_MAX_COLUMNS])
    else:
        basis = moments(rows)
        weights = nnls(basis, target, maxiter=100 * len(target) + 1000)[0]
    kept = weights > 1e-12
    return rows[kept], weights[kept] * hours.sum() / weights[kept].sum()


def keep_moments_by_region(
    coordinates: Floats, hours: Floats, count: int, factor: Floats | None = None
) -> tuple[Ints, Floats]:
    """Return about `count` rows, spread over regions that each keep their own moments.

    Tap steps make loss jumpy, and many rows of small weight average the jumps out.
    """
    points = _whitened(coordinates, hours)
    dimensions = points.shape[1]
    per_region = math.comb(dimensions + 2, 2) + (dimensions + 1) * (factor is not None and np.ptp(factor) > 0)
    regions = [np.flatnonzero(hours > 0)]

    def spread(rows: Ints) -> Floats:
        centre = np.average(points[rows], axis=0, weights=hours[rows])
        variance: Floats = hours[rows] @ (points[rows] - centre) ** 2
        return np.asarray(variance * (len(rows) > per_region))

    spreads = [spread(regions[0])]
    while dimensions and len(regions) < count // per_region:
        widest = int(np.argmax([s.sum() for s in spreads]))
        if spreads[widest].sum() < 1e-12:
            break
        rows, axis = regions.pop(widest), spreads.pop(widest).argmax()
        low = points[rows, axis] <= np.average(points[rows, axis], weights=hours[rows])
        regions += [rows[low], rows[~low]]
        spreads += [spread(rows[low]), spread(rows[~low])]
    degree = 2 if len(regions) > 3 else 3
    parts = [keep_moments(coordinates[r], hours[r], degree, None if factor is None else factor[r]) for r in regions]
    chosen = [rows[part[0]] for rows, part in zip(regions, parts, strict=True)]
    return np.concatenate(chosen), np.concatenate([part[1] for part in parts])


def corners(coordinates: Floats, outputs: int) -> Ints:
    """Return the corners of the states' hull where limits tend to bind.

    Those are light load with high output, and heavy load with little. Load is the first
    coordinate, and the last `outputs` are generation.
    """
    width = np.ptp(coordinates, axis=0)
    points = (coordinates - coordinates.min(axis=0)) / np.where(width > 1e-12, width, 1)
    generator = np.random.default_rng(0)
    directions = generator.standard_normal((120, points.shape[1])) * 0.3
    directions[:, -outputs:] = generator.dirichlet(np.full(outputs, 0.5), 120) + 1e-6
    directions[:, 0] = -(10 ** generator.uniform(-1.5, 1.5, 120))
    directions[80:] *= -1
    found = np.array([np.argmax(points @ direction) for direction in directions])
    rows, wins = np.unique(found, return_counts=True)
    tie_break = 1e-6 * points[:, -outputs:].sum(axis=1)
    ends = [np.argmax(points[:, 0] - tie_break), np.argmin(points[:, 0] - tie_break)]
    ends += [np.argmax(column - 1e-6 * points[:, 0]) for column in points[:, -outputs:].T if column.any()]
    return np.union1d(rows[np.argsort(-wins, kind="stable")[:_MAX_CORNERS]], ends).astype(np.int64)


def lobatto(values: Floats) -> tuple[Floats, Floats]:
    """Return the least, one inner and the greatest value, with shares that keep moments to degree 3."""
    low, high = values.min(), values.max()
    inside = (values - low) * (high - values)
    if inside.sum() <= 0:
        levels, counts = np.unique(values, return_counts=True)
        return levels, counts / len(values)
    levels = np.array([low, inside @ values / inside.sum(), high])
    powers = np.vander((levels - low) / (high - low), 3, increasing=True).T
    shares = np.linalg.solve(powers, [(((values - low) / (high - low)) ** n).mean() for n in range(3)])
    return levels, np.maximum(shares, 0)


def _whitened(coordinates: Floats, hours: Floats) -> Floats:
    """Return uncorrelated coordinates of unit variance, leaving out those that repeat others."""
    varying = coordinates[:, np.ptp(coordinates, axis=0) > 1e-12]
    if not varying.shape[1]:
        return varying
    share = hours / hours.sum()
    centred = (varying - share @ varying) / np.ptp(varying, axis=0)
    variance, axes = np.linalg.eigh(centred.T @ (centred * share[:, None]))
    kept = variance > max(2e-3 * variance.max(), 1e-18)
    whitened: Floats = centred @ axes[:, kept] / np.sqrt(variance[kept])
    return whitened


def _sample(points: Floats, share: Floats) -> Ints:
    if len(share) <= _MAX_COLUMNS:
        return np.arange(len(share))
    # Drawing towards the tails keeps the high moments within reach.
    pull = np.cumsum(share * (1 + (points**2).sum(axis=1)))
    marks = (np.arange(_MAX_COLUMNS) + 0.5) / _MAX_COLUMNS * pull[-1]
    return np.unique(np.searchsorted(pull, marks)).astype(np.int64)
