"""Factorising the engine's matrices outside it."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dgsim.errors import EngineError

_LEAK = 1e-12  # of each row's largest entry


def factorise(matrix: Any) -> Any:
    """Return a sparse matrix's LU factors. Conductors that float make it singular, and are then given a slight leak."""
    try:
        return splu(matrix)
    except RuntimeError:
        leak = _LEAK * np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1)
    try:
        return splu(sp.csc_matrix(matrix + sp.diags(leak)))
    except RuntimeError:
        raise EngineError(
            "The feeder's equations have no single solution. Look for a conductor or winding with no path to ground, "
            "or an impedance of zero; dgsim check lists the dead and floating buses."
        ) from None
