"""Predicting a state's voltages from those of the states solved before it, so that OpenDSS needs few iterations."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from dgsim.arrays import Complexes, Floats

_BLOCK = 48  # states that learn from one another
_BEND = 0.05  # how far from straight the voltages are taken to be, over the range of a block
_NOISE = 1e-11  # as a share of their variance; it keeps the weights small where states nearly coincide


class Starts:
    """Kriging, with a cubic kernel in what sets the states apart. Ask for each state in turn, and tell its solution."""

    def __init__(self, coordinates: Floats, places: int) -> None:
        self._coordinates = coordinates
        self._volts = np.empty((min(_BLOCK, len(coordinates)), 2 * places))
        self._weights = np.zeros((0, 0))
        self._first = self._known = 0  # the block's first state, and how many of its states are solved

    def predict(self, state: int) -> Complexes | None:
        """Return a start for the next state, or None if there is nothing to go by."""
        if state != self._first + self._known or self._known == len(self._weights):
            last = self._volts[self._known - 1].copy() if 0 < self._known == state - self._first else None
            self._first, self._known, self._weights = state, 0, _weights(self._coordinates[state : state + _BLOCK])
            return None if last is None else last.view(np.complex128)
        return np.asarray(self._weights[self._known, : self._known] @ self._volts[: self._known]).view(np.complex128)

    def tell(self, volts: Complexes) -> None:
        """Note the solution of the state that was last predicted. After one that has none, a new block begins."""
        self._volts[self._known] = volts.view(np.float64)
        self._known += 1


def _weights(coordinates: Floats) -> Floats:
    """Return, in each row, the weights that give a state from those before it. They add up to one."""
    span = np.ptp(coordinates, axis=0)
    x = (coordinates[1:] - coordinates[0])[:, span > 0] / span[span > 0]
    products = x @ x.T
    lower = np.linalg.cholesky(products * (1 + _BEND * products) ** 2 + _NOISE * np.eye(len(x)) * (1 + len(span)) ** 3)
    weights = np.zeros((len(coordinates), len(coordinates)))
    if len(x):
        weights[1:, 1:] = -np.tril(solve_triangular(lower, np.eye(len(x)), lower=True, check_finite=False), -1)
        weights[1:, 1:] *= lower.diagonal()[:, None]
    weights[:, 0] = 1 - weights.sum(axis=1)
    return weights
