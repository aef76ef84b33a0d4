"""The synthetic `urban404`: two feeders laid along a grid of streets, so that no lines cross."""

from __future__ import annotations

import itertools
import math
import random

from conductors import ACSR_1_0, ACSR_2, ACSR_4_0, overhead
from radial import Bus, files, pick
from streets import STEPS, SUBSTATION, Cell, Site, outward, streets, walk

HEADER = """\
SYNTHETIC urban network: 404 buses, two feeders, 25 kV (14.4 kV to neutral), unbalanced, 12,288 kW

Source: made by studies/feeders/make.py in dgsim; change that script, not this file. It is calibrated to
  the totals in Shawon, Liang and Janbakhsh (2023), section VI. Their utility's network is unpublished:
  routes, conductors, loads and bus numbers here are ours.
Units: km, ohms and nF per km, amperes; kW and kvar at the peak of year 0; coordinates in metres.
Assumptions:
  - Bus 1 is the 25 kV bus of the 33.3 MVA substation, held at 1.0 pu as in the paper. The station's
    transformer and tap changer lie behind it and are not modelled.
  - A load stands for a distribution transformer of standard size, about 70 % loaded at 0.9 power factor.
  - Loads keep constant power from 0.5 to 1.5 pu. OpenDSS's own band is 0.95 to 1.05 pu.
  - Neutrals are grounded all along, and folded into the phase impedances.
  - The solver's tolerance is tightened."""

SEED = 10  # one that makes phase b the lowest, as in the paper
BUSES = 404
PHASE_KW = {1: 3987, 2: 4345, 3: 3956}
PHASE_KVAR = {1: 1931, 2: 2104, 3: 1916}
KW_PER_KVA = 0.7 * 0.9
ONE_PHASE_KVA = (25, 25, 37.5, 37.5, 50, 50, 50, 75)
THREE_PHASE_KVA = (75, 75, 150, 150, 150, 225, 300, 500)
# The mean distance between streets. With the routes' lengths, it is what is calibrated to loss and voltage.
BLOCK_M = 177

LINECODES = (
    "! Underground 25 kV cable, 500 kcmil aluminium with concentric neutrals, in duct: typical figures\n"
    "New LineCode.cable nphases=3 units=km r1=0.15 x1=0.14 r0=0.48 x0=0.15 c1=260 c0=260 "
    "normamps=400 emergamps=500",
    overhead("trunk", ACSR_4_0, 3),
    overhead("branch", ACSR_1_0, 3),
    overhead("lateral", ACSR_2, 1),
)

# Three-phase routes: start, heading, spans, blocks to a span, line code. Spans of several blocks run
# express through streets that other feeders serve, and carry no load.
ROUTES = (
    ((0, 0), "N", 2, 3, "cable"),
    ((0, 6), "N", 3, 3, "trunk"),
    ((0, 15), "W", 3, 3, "trunk"),
    ((-9, 15), "W", 26, 1, "trunk"),
    ((-14, 15), "N", 7, 1, "branch"),
    ((-19, 15), "S", 8, 1, "branch"),
    ((-26, 15), "N", 8, 1, "branch"),
    ((-31, 15), "S", 7, 1, "branch"),
    ((0, 0), "S", 2, 3, "cable"),
    ((0, -6), "S", 2, 3, "trunk"),
    ((0, -12), "W", 4, 3, "trunk"),
    ((-12, -12), "W", 24, 1, "trunk"),
    ((-16, -12), "N", 8, 1, "branch"),
    ((-21, -12), "S", 7, 1, "branch"),
    ((-28, -12), "N", 8, 1, "branch"),
    ((-33, -12), "S", 6, 1, "branch"),
)


def build() -> dict[str, str]:
    """Return the case's text by file name."""
    rng = random.Random(SEED)
    x_m, y_m = streets(rng, BLOCK_M), streets(rng, BLOCK_M)
    sites, taps = _three_phase(rng)
    laterals = _add_laterals(rng, sites, taps)
    three_phase_kw = KW_PER_KVA * math.fsum(s.kva for s in sites.values() if s.linecode != "lateral")
    wanted_kw = {phase: kw - three_phase_kw / 3 for phase, kw in PHASE_KW.items()}
    phases = _assign_phases(sites, laterals, wanted_kw)
    # Whole transformers cannot add up to the published totals, so each phase's loading is trimmed.
    kw_per_kva: dict[int | None, float] = {None: KW_PER_KVA}
    for phase, kw in wanted_kw.items():
        kw_per_kva[phase] = kw / math.fsum(sites[cell].kva for cell in phases if phases[cell] == phase)
    kvar_per_kw = sum(PHASE_KVAR.values()) / sum(PHASE_KW.values())

    numbers = {cell: number for number, cell in enumerate(outward(sites, SUBSTATION), start=1)}
    buses = [Bus(1, None, 0, 0)]
    for cell in list(numbers)[1:]:
        site, on = sites[cell], phases.get(cell)
        kw = site.kva * kw_per_kva[on]
        place = x_m[cell[0]], y_m[cell[1]]
        buses.append(Bus(numbers[cell], numbers[site.parent], *place, site.linecode, on, kw, kw * kvar_per_kw))
    return files("urban404", HEADER, 25, LINECODES, buses)


def _three_phase(rng: random.Random) -> tuple[dict[Cell, Site], list[tuple[Cell, Cell]]]:
    """Lay the routes. Also return the places and headings at which a lateral may leave them."""
    sites: dict[Cell, Site] = {}
    taps = []
    for cell, heading, spans, blocks, linecode in ROUTES:
        dx, dy = STEPS[heading]
        for _ in range(spans):
            parent, cell = cell, (cell[0] + dx * blocks, cell[1] + dy * blocks)
            loaded = blocks == 1 and rng.random() < 0.33
            sites[cell] = Site(parent, linecode, pick(rng, THREE_PHASE_KVA) if loaded else 0.0)
            if blocks == 1:
                taps += [(cell, (dy, dx)), (cell, (-dy, -dx))]
        if blocks == 1:
            # A route is built to reach a customer, so it ends at one.
            sites[cell] = Site(parent, linecode, pick(rng, THREE_PHASE_KVA))
    return sites, taps


def _add_laterals(rng: random.Random, sites: dict[Cell, Site], taps: list[tuple[Cell, Cell]]) -> list[list[Cell]]:
    """Add one-phase laterals to `sites` until the buses are all placed, and return each one's cells."""
    laterals = []
    for tap, step in sorted(taps, key=lambda _: rng.random()):
        room = BUSES - 1 - len(sites)
        cells = walk(rng, sites, tap, step, min(pick(rng, range(4, 10)), room))
        if cells and len(cells) >= min(3, room):
            for parent, cell in itertools.pairwise([tap, *cells]):
                sites[cell] = Site(parent, "lateral", pick(rng, ONE_PHASE_KVA))
            laterals.append(cells)
    if len(sites) + 1 != BUSES:
        raise ValueError(f"The routes leave room for only {len(sites) + 1} buses. Spread them out.")
    return laterals


def _assign_phases(sites: dict[Cell, Site], laterals: list[list[Cell]], wanted_kw: dict[int, float]) -> dict[Cell, int]:
    """Give each lateral to the phase that is furthest below its share, as a planner would.

    Working inwards from the end of one feeder, then the other, keeps every stretch of trunk near balance.
    """
    kva = dict.fromkeys(wanted_kw, 0.0)
    phases = {}
    order = outward(sites, SUBSTATION)
    for cells in sorted(laterals, key=lambda cells: -order.index(cells[0])):
        phase = min(kva, key=lambda p: kva[p] / wanted_kw[p])
        kva[phase] += math.fsum(sites[cell].kva for cell in cells)
        phases.update(dict.fromkeys(cells, phase))
    return phases
