"""How far apart the two tools are: in voltage magnitude, which decides the verdict, and in angle and loss."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dgsim.comparison.flow_gaps import NOTABLE
from dgsim.comparison.matching import Matching, Pair
from dgsim.comparison.voltage_headers import phase_label
from dgsim.schema import AngleGaps, LossGap, VoltageGap, VoltageGaps

_WORST = 10
_NOTABLE_DEG = 1.0
_FIGURES = ("opendss_pu", "other_pu", "error_pu", "opendss_deg", "other_deg", "error_deg")


def voltage_gaps(found: Matching, tolerance_pu: float) -> VoltageGaps:
    """Return the verdict on the magnitudes, and its figures."""
    worst = sorted(found.pairs, key=lambda pair: -abs(pair.error_pu))[:_WORST]
    gaps = np.abs([pair.error_pu for pair in found.pairs])
    return {
        "passed": bool(worst) and bool(gaps.max() <= tolerance_pu),
        "matched": len(gaps),
        "over_tolerance": int((gaps > tolerance_pu).sum()),
        "max_error_pu": gaps.max() if worst else None,
        "mean_error_pu": gaps.mean() if worst else None,
        "rms_error_pu": np.sqrt(np.mean(gaps**2)) if worst else None,
        "worst_bus": worst[0].name if worst else None,
        "worst_phase": phase_label(worst[0].nodes) if worst else None,
        "unmatched": found.unmatched,
        "unmatched_model": found.unmatched_model,
        "tolerance_pu": tolerance_pu,
        "worst": [_row(pair) for pair in worst],
    }


def _row(pair: Pair) -> VoltageGap:
    return {
        "bus": pair.name,
        "phase": phase_label(pair.nodes),
        "opendss_pu": pair.opendss_pu,
        "other_pu": pair.other_pu,
        "error_pu": pair.error_pu,
    }


def pair_table(pairs: Sequence[Pair]) -> pd.DataFrame:
    """Return comparison.csv: a row per matched voltage."""
    rows = [(pair.name, phase_label(pair.nodes), *(getattr(pair, key) for key in _FIGURES)) for pair in pairs]
    table = pd.DataFrame(rows, columns=["bus", "phase", *_FIGURES])
    return table.astype({"bus": str, "phase": str} | dict.fromkeys(_FIGURES, float))


def angle_gaps(pairs: Sequence[Pair]) -> AngleGaps | None:
    """Return the gaps in angle, or None if the table has no angles."""
    given = [pair for pair in pairs if math.isfinite(pair.error_deg)]
    if not given:
        return None
    errors = np.array([pair.error_deg for pair in given])
    worst = given[int(np.abs(errors).argmax())]
    # The median is taken about the mean direction, so that a shift near 180 degrees is not cut in two.
    centre = np.angle(np.exp(1j * np.radians(errors)).sum(), deg=True)
    around = (errors - centre + 180) % 360 - 180
    offset, rest = centre + np.median(around), np.abs(around - np.median(around)).max()
    place = f"{worst.name}.{phase_label(worst.nodes)}"
    text = f"Angles differ by up to {abs(worst.error_deg):.2f} degrees, at {place}"
    if abs(offset) > _NOTABLE_DEG:
        text += f", and by up to {rest:.2f} once a common shift of {offset:+.1f} is taken out"
    return {
        "matched": len(given),
        "agrees": abs(worst.error_deg) <= _NOTABLE_DEG,
        "max_error_deg": abs(worst.error_deg),
        "offset_deg": offset,
        "max_beyond_offset_deg": rest,
        "worst_bus": worst.name,
        "worst_phase": phase_label(worst.nodes),
        "text": f"{text}.",
    }


def loss_gap(opendss_kw: float, other_kw: float | None) -> LossGap | None:
    """Return the gap in total loss, or None if the other tool's was not given."""
    if other_kw is None:
        return None
    error = other_kw - opendss_kw
    share = f" ({error / opendss_kw:+.2%})" if opendss_kw > 0 else ""
    return {
        "opendss_kw": opendss_kw,
        "other_kw": other_kw,
        "error_kw": error,
        "agrees": abs(error) <= NOTABLE * opendss_kw,
        "text": f"Loss is {opendss_kw:,.2f} kW in OpenDSS and {other_kw:,.2f} kW in the other tool{share}.",
    }
