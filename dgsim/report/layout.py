"""Where each bus is drawn: at the model's coordinates where they are usable, or else in a schematic."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from dgsim.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Layout:
    """A feeder's buses, in the order of buses.csv."""

    rows: dict[str, int]  # by name, in lower case
    names: list[str]
    parent: Ints  # -1 at a source and where no source reaches
    order: list[int]  # the buses that a source reaches, each after its parent
    phases: Ints  # 0 for a dead bus
    secondary: Bools  # low voltage, on a feeder whose main part is not
    distance: Floats
    distance_label: str
    xy: Floats  # NaN where a bus cannot be drawn
    schematic: bool
    borrowed: int  # buses drawn at a neighbour's place
    regulated: Ints  # the buses that a regulator feeds

    def find(self, site: object) -> int:
        """Return the row of a bus, or of a site such as "14.2"; -1 if there is none."""
        text = str(site).lower()
        return self.rows.get(text, self.rows.get(text.partition(".")[0], -1))

    def find_all(self, sites: pd.Series[str]) -> Ints:
        """Return the row of each site."""
        return np.array([self.find(site) for site in sites.tolist()], dtype=np.int64)

    @property
    def note(self) -> str:
        """What a reader should know of the map."""
        text = "Thick lines have three phases."
        if self.schematic:
            text += " The model lacks usable coordinates, so this is a schematic and not to scale."
        elif self.borrowed:
            text += f" Buses with no usable coordinates ({self.borrowed:,}) are drawn at a connected bus."
        if dead := int((self.phases == 0).sum()):
            text += f" Dead buses ({dead:,}) are left out."
        return text


def lay_out(buses: pd.DataFrame) -> Layout:
    """Place the buses of buses.csv."""
    names = [str(bus) for bus in buses["bus"].tolist()]
    rows = {bus.lower(): row for row, bus in enumerate(names)}
    parents = buses["parent"].fillna("").tolist()
    parent = np.array([rows.get(str(bus).lower(), -1) for bus in parents], dtype=np.int64)
    phases = buses["phases"].to_numpy(np.int64)
    children: list[list[int]] = [[] for _ in names]
    for bus in np.flatnonzero(parent >= 0).tolist():
        children[parent[bus]].append(bus)
    order = [bus for bus in np.flatnonzero(parent < 0).tolist() if phases[bus] or children[bus]]
    depth = np.zeros(len(names))
    for bus in order:  # grows as it goes
        depth[children[bus]] = depth[bus] + 1
        order.extend(children[bus])

    live = phases > 0
    low = live & (buses["kv"].to_numpy(np.float64) <= 1)
    secondary = low & ((live & ~low).sum() > 3)
    xy = _without_strays(buses[["x", "y"]].to_numpy(np.float64, copy=True), parent)
    schematic = not _usable(xy[live & ~secondary], branched=any(len(below) > 1 for below in children))
    borrowed = 0 if schematic else int((np.isnan(xy[:, 0]) & live).sum())
    xy = _schematic(order, parent, children, depth) if schematic else _filled(xy, order, parent)
    xy[~live] = np.nan

    distance, label = (
        np.nan_to_num(buses["distance_km"].to_numpy(np.float64)),
        "Distance from the source (km)",
    )
    steps = (distance - distance[parent])[parent >= 0]
    if np.isin(steps, (0, 1)).all():  # a model of bare impedances gives every line the length 1
        distance, label = depth, "Distance from the source (number of branches)"
    regulated = np.flatnonzero(buses["regulator"].to_numpy() if "regulator" in buses else np.zeros(0))
    return Layout(rows, names, parent, order, phases, secondary, distance, label, xy, schematic, borrowed, regulated)


def _without_strays(xy: Floats, parent: Ints) -> Floats:
    """Blank the coordinates that stand for "unknown", or that belong to another grid."""
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    origin = (xy == 0).all(axis=1)
    rest = xy[~origin & ~np.isnan(xy[:, 0])]
    if len(rest) < 3:
        return xy
    low, high = np.percentile(rest, [5, 95], axis=0, method="nearest")
    span = float((high - low).max())
    # A drawing may well start at 0,0, but a feeder does not keep coming back there.
    returns = origin & (parent >= 0) & ~origin[parent]
    if np.maximum(rest.min(axis=0), -rest.max(axis=0)).max() > 1.5 * span:
        xy[origin] = np.nan
    elif returns.sum() > 1:
        xy[origin & (parent >= 0)] = np.nan
    xy[np.maximum(low - xy, xy - high).max(axis=1) > 20 * span] = np.nan
    if span < 1 and 2 < abs(low[0]) <= 180 and 2 < abs(low[1]) < 80:  # longitude and latitude
        xy[:, 0] *= np.cos(np.radians(low[1]))
    return xy


def _usable(xy: Floats, branched: bool) -> bool:
    """Whether most of the main buses have places, mostly their own, that do not hide the branches."""
    known = xy[~np.isnan(xy[:, 0])]
    if len(known) < len(xy) / 2 or len(np.unique(known, axis=0)) < max(len(known) / 4, 2):
        return False
    along, across = np.linalg.svd(known - known.mean(axis=0), compute_uv=False)
    return bool(across > 1e-4 * along or not branched)


def _filled(xy: Floats, order: list[int], parent: Ints) -> Floats:
    """Put each bus without a place at its parent's; those nearest the source, at a child's."""
    for bus in order:
        if parent[bus] >= 0 and np.isnan(xy[bus, 0]):
            xy[bus] = xy[parent[bus]]
    for bus in reversed(order):
        if parent[bus] >= 0 and np.isnan(xy[parent[bus], 0]):
            xy[parent[bus]] = xy[bus]
    for bus in order:
        if parent[bus] >= 0 and np.isnan(xy[bus, 0]):
            xy[bus] = xy[parent[bus]]
    return xy


def _schematic(order: list[int], parent: Ints, children: list[list[int]], depth: Floats) -> Floats:
    """Draw the longest path straight, and stack the laterals on both sides of it."""
    reach = depth.copy()
    for bus in reversed(order):
        if parent[bus] >= 0:
            reach[parent[bus]] = max(reach[parent[bus]], reach[bus])
    xy = np.full((len(parent), 2), np.nan)
    floor = 0.0
    for source in (bus for bus in order if parent[bus] < 0):
        # The rows taken at each depth, above and below. Far laterals go first, so no two lines cross.
        taken = np.zeros((2, int(reach[source]) + 1))
        waiting, placed = [(source, -1)], []
        while waiting:
            first, side = waiting.pop()
            chain = [first]
            while children[chain[-1]]:
                chain.append(max(children[chain[-1]], key=reach.__getitem__))
            row = 0.0
            if first != source:
                columns = slice(int(depth[first]) - 1, int(reach[first]) + 1)
                side = int(taken[:, columns].max(axis=1).argmin()) if side < 0 else side
                taken[side, columns] = row = taken[side, columns].max() + 1
            xy[chain, 0], xy[chain, 1] = depth[chain], -row if side == 1 else row
            placed += chain
            for bus, onward in pairwise(chain):
                waiting += [(child, side) for child in children[bus] if child != onward]
        xy[placed, 1] += floor - taken[0].max()
        floor = float(xy[placed, 1].min()) - 1
    return xy
