"""Bus coordinates that are longitude and latitude, and a table of buses as GeoJSON."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd

from dgsim.arrays import Floats
from dgsim.results.record import plain

_WIDEST_DEG = 1.5
_KM_PER_DEG = 111.2


def longitude_latitude(buses: pd.DataFrame) -> Floats | None:
    """Return them for the rows of buses.csv, with NaN for a bus that has none; or None if the model is a drawing."""
    xy = buses[["x", "y"]].to_numpy(np.float64, copy=True)
    xy[~np.isfinite(xy).all(axis=1) | (xy == 0).all(axis=1)] = np.nan
    if (known := ~np.isnan(xy[:, 0])).sum() < 2:
        return None
    middle = np.median(xy[known], axis=0)
    if abs(middle[1]) > 90:  # only a longitude can be that large
        xy, middle = xy[:, ::-1].copy(), middle[::-1]
    near = np.abs(xy - middle).max(axis=1) < _WIDEST_DEG
    xy[~near] = np.nan
    if near.sum() < 0.9 * known.sum() or abs(middle[0]) > 180 or abs(middle[1]) > 80 or np.abs(middle).max() < 3:
        return None
    # A small drawing far from its origin looks the same, but for how long its lines would be.
    drawn_km = np.hypot(*(np.ptp(xy[near], axis=0) * (np.cos(np.radians(middle[1])), 1))) * _KM_PER_DEG
    return xy if 0 < drawn_km < 10 * max(buses["distance_km"].max(), 0.5) else None


def geojson(table: pd.DataFrame, buses: pd.DataFrame) -> bytes | None:
    """Return a point for each row of a table whose `bus` has a place on the earth, or None if none has."""
    if (places := longitude_latitude(buses)) is None:
        return None
    at = {bus: place for bus, place in zip(buses["bus"], places.tolist(), strict=True) if not np.isnan(place[0])}
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": at[bus]}, "properties": plain(row)}
        for row in table.to_dict("records")
        if (bus := row["bus"].partition(".")[0]) in at
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}).encode() if features else None
