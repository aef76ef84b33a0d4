"""Line codes for the synthetic feeders, from typical conductor figures and one pole design."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

KM_PER_MILE = 1.609344


class Wire(NamedTuple):
    """A bare conductor, in the units of North American handbooks."""

    name: str
    ohm_per_mile: float
    gmr_ft: float
    diameter_in: float
    amps: int


ACSR_336 = Wire("336.4 kcmil ACSR", 0.306, 0.0244, 0.721, 530)
ACSR_4_0 = Wire("4/0 ACSR", 0.592, 0.00814, 0.563, 340)
ACSR_1_0 = Wire("1/0 ACSR", 1.12, 0.00446, 0.398, 230)
ACSR_2 = Wire("#2 ACSR", 1.69, 0.00418, 0.316, 180)

# Feet across and above ground, by number of phases. The neutral is last.
POLES = {3: ((0.0, 28.0), (2.5, 28.0), (7.0, 28.0), (4.0, 24.0)), 1: ((0.0, 29.0), (0.5, 24.0))}

Matrix = list[list[complex]]


def overhead(name: str, wire: Wire, phases: int, *, transposed: bool = False, amps: int | None = None) -> str:
    """Return the LineCode of an overhead line whose neutral is the same wire, grounded all along."""
    spots = POLES[phases]

    def carson(i: int, j: int) -> complex:
        """Ohms per km by the modified Carson equations, at 60 Hz over earth of 100 ohm m."""
        feet, own = (wire.gmr_ft, wire.ohm_per_mile) if i == j else (math.dist(spots[i], spots[j]), 0.0)
        return complex(own + 0.09530, 0.12134 * (7.93402 - math.log(feet))) / KM_PER_MILE

    def potential(i: int, j: int) -> complex:
        """Km per nF, by the method of images."""
        feet = wire.diameter_in / 24 if i == j else math.dist(spots[i], spots[j])
        return 0.017975 * math.log(math.dist(spots[i], (spots[j][0], -spots[j][1])) / feet)

    ohms = _without_neutral(carson, phases)
    nanofarads = _inverse(_without_neutral(potential, phases))
    if transposed:
        ohms, nanofarads = _transposed(ohms), _transposed(nanofarads)
    rating = amps or wire.amps
    return (
        f"! Overhead {wire.name}, {phases}-phase{', transposed' if transposed else ''}\n"
        f"New LineCode.{name} nphases={phases} units=km normamps={rating} emergamps={rating * 5 // 4}\n"
        f"~ rmatrix={_triangle(ohms, lambda z: z.real)}\n"
        f"~ xmatrix={_triangle(ohms, lambda z: z.imag)}\n"
        f"~ cmatrix={_triangle(nanofarads, lambda c: c.real)}"
    )


def _without_neutral(entry: Callable[[int, int], complex], phases: int) -> Matrix:
    """Kron reduction of the last conductor."""
    n = phases
    return [[entry(i, j) - entry(i, n) * entry(n, j) / entry(n, n) for j in range(n)] for i in range(n)]


def _inverse(matrix: Matrix) -> Matrix:
    """Gauss-Jordan elimination, written out so that the digits depend on no linear algebra library."""
    n = len(matrix)
    rows = [row + [complex(i == j) for j in range(n)] for i, row in enumerate(matrix)]
    for k in range(n):
        pivot = [value / rows[k][k] for value in rows[k]]
        rows = [[value - row[k] * p for value, p in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return [row[n:] for row in rows]


def _transposed(m: Matrix) -> Matrix:
    own, mutual = (m[0][0] + m[1][1] + m[2][2]) / 3, (m[0][1] + m[0][2] + m[1][2]) / 3
    return [[own if i == j else mutual for j in range(3)] for i in range(3)]


def _triangle(matrix: Matrix, part: Callable[[complex], float]) -> str:
    rows = (" ".join(f"{part(value):.4f}" for value in row[: i + 1]) for i, row in enumerate(matrix))
    return f"[{' | '.join(rows)}]"
