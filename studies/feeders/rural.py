"""The synthetic `rural41`: a short feeder to a town, and a long one through farmland to three villages."""

from __future__ import annotations

import math
import random

from conductors import ACSR_1_0, ACSR_4_0, overhead
from radial import Bus, files, pick

HEADER = """\
SYNTHETIC rural network: 41 buses, two feeders, 27.6 kV, balanced, 16.18 MVA

Source: made by studies/feeders/make.py in dgsim; change that script, not this file. It is calibrated to
  the peak load, 300 A limit and annual loss in Atwa, El-Saadany, Salama and Seethapathy, IEEE Trans.
  Power Systems 25(1), 2010. Their network is unpublished: routes, conductors and loads here are ours.
Units: km, ohms and nF per km, amperes; three-phase kW and kvar at peak; coordinates in metres.
Assumptions:
  - 27.6 kV, and loads at 0.95 power factor. The peak is then 338 A, so two lines leave the substation.
  - Bus 1 is held at 1.0 pu, as in the paper. Fixed capacitors keep the far ends above 0.95 pu.
  - The paper's candidates are 19, 23, 24, 26, 28, 32, 33, 35, 37, 38, 39 and 40. The villages are put at
    its best sites, 19, 28 and 40, so finding those sites here does not confirm the paper.
  - Loads keep constant power from 0.5 to 1.5 pu. OpenDSS's own band is 0.95 to 1.05 pu.
  - Lines are transposed. Neutrals are grounded all along, and folded into the phase impedances.
  - The solver's tolerance is tightened."""

SEED = 41
KV = 27.6
PEAK_KVA = 16_180
POWER_FACTOR = 0.95
# The mean span. With the capacitors, it is what is calibrated to the loss.
SPAN_M = 980

LINECODES = (
    overhead("trunk", ACSR_4_0, 3, transposed=True, amps=300),
    overhead("spur", ACSR_1_0, 3, transposed=True),
)
STEPS = {"N": (0, 1), "E": (1, 0), "S": (0, -1), "W": (-1, 0)}
# The bus that a road leaves, its heading at each span, and its line code. Buses are numbered in this order.
ROADS = (
    (1, "WWWWW", "trunk"),  # 2 to 6
    (3, "NN", "spur"),  # 7, 8
    (5, "SS", "spur"),  # 9, 10
    (1, "EE", "trunk"),  # 11, 12
    (12, "SS", "spur"),  # 13, 14
    (12, "EE", "trunk"),  # 15, 16
    (16, "N", "spur"),  # 17
    (16, "EE", "trunk"),  # 18, 19
    (19, "NNN", "trunk"),  # 20 to 22
    (21, "EE", "spur"),  # 23, 24
    (22, "NEEEE", "trunk"),  # 25 to 29
    (19, "EE", "trunk"),  # 30, 31
    (31, "SS", "spur"),  # 32, 33
    (31, "EEE", "trunk"),  # 34 to 36
    (35, "SS", "spur"),  # 37, 38
    (36, "NNE", "trunk"),  # 39 to 41
)
# The town, the villages and a mill. Farms share the rest of the peak.
CENTRES_KVA = {5: 1900, 6: 900, 19: 4300, 24: 600, 28: 1700, 40: 2200}
FARM_SHARES = (1, 1, 2, 2, 3, 4)
CAPACITORS_KVAR = {19: 1200, 28: 900, 40: 1200}


def build() -> dict[str, str]:
    """Return the case's text by file name."""
    rng = random.Random(SEED)
    places = {1: (0, 0)}
    feeds = {}
    for parent, headings, linecode in ROADS:
        for heading in headings:
            (x, y), (dx, dy) = places[parent], STEPS[heading]
            span_m = SPAN_M + pick(rng, range(-200, 201, 10)) + (400 if linecode == "spur" else 0)
            number = len(places) + 1
            places[number] = (x + dx * span_m, y + dy * span_m)
            feeds[number] = (parent, linecode)
            parent = number

    shares = {number: pick(rng, FARM_SHARES) for number in feeds if number not in CENTRES_KVA}
    kva_per_share = (PEAK_KVA - sum(CENTRES_KVA.values())) / sum(shares.values())
    buses = [Bus(1, None, 0, 0)]
    for number, (parent, linecode) in feeds.items():
        kva = CENTRES_KVA.get(number) or shares[number] * kva_per_share
        kw, kvar = kva * POWER_FACTOR, kva * math.sqrt(1 - POWER_FACTOR**2)
        buses.append(Bus(number, parent, *places[number], linecode, None, kw, kvar))
    capacitors = [
        f"New Capacitor.{bus} bus1={bus} phases=3 kv={KV} kvar={kvar}" for bus, kvar in CAPACITORS_KVAR.items()
    ]
    return files("rural41", HEADER, KV, LINECODES, buses, capacitors)
