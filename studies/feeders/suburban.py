"""The synthetic `suburban`: one North American feeder, with its substation, controls and protection."""

from __future__ import annotations

import itertools
import math
import random
from dataclasses import dataclass

from conductors import ACSR_1_0, ACSR_2, ACSR_4_0, ACSR_336, overhead
from radial import pick
from streets import STEPS, SUBSTATION, Cell, Site, outward, streets, walk

HEADER = """\
SYNTHETIC suburban feeder: {buses} buses, 12.47 kV (7.2 kV to neutral), four-wire, unbalanced, {kw:,.0f} kW

Source: made by studies/feeders/make.py in dgsim; change that script, not this file. It describes no real
  feeder. Its equipment and settings are typical of North American practice.
Units: km, ohms and nF per km, amperes; kW at the yearly peak; coordinates in metres.
Assumptions:
  - Bus 1 is the substation's 69 kV bus, and bus 2 its 12.47 kV bus. The transformer serves only this feeder.
  - A load on the primary stands for the distribution transformers of one block. A few transformers are
    modelled in full: bus 45s would be the secondary of one at bus 45, and 45s1 a house that it serves.
  - Loads keep constant power from 0.5 to 1.5 pu. OpenDSS's own band is 0.95 to 1.05 pu.
  - Neutrals are grounded all along, and folded into the phase impedances.
  - Taps and the switched capacitor start at neutral and on, and settle in the first solution.
  - The solver's tolerance is tightened, and its limits on iterations are raised."""

SEED = 3
BLOCK_M = 230
PRIMARY_SITES = 138
KW_PER_KVA = 0.7
ONE_PHASE_KVA = (37.5, 50, 50, 75, 75, 100)
THREE_PHASE_KVA = (75, 112.5, 150, 150, 225, 300)
HOUSE_KW = (7.5, 8.5, 9.5, 11, 12)
# Planners balance laterals only roughly. These shares leave the unbalance that is usual at a feeder's head.
PHASE_SHARES = {1: 0.37, 2: 0.30, 3: 0.33}

LINECODES = (
    "! Underground 15 kV cable, 1,000 kcmil aluminium with concentric neutrals, in duct: typical figures\n"
    "New LineCode.cable nphases=3 units=km r1=0.08 x1=0.12 r0=0.27 x0=0.09 c1=520 c0=520 "
    "normamps=550 emergamps=650",
    overhead("trunk", ACSR_336, 3),
    overhead("far_trunk", ACSR_4_0, 3),
    overhead("branch", ACSR_1_0, 3),
    overhead("lateral", ACSR_2, 1),
    "! Service drop, 1/0 aluminium triplex: typical figures\n"
    "New LineCode.triplex nphases=2 units=km normamps=160 emergamps=200\n"
    "~ rmatrix=[0.951 | 0.346 0.951] xmatrix=[0.381 | 0.277 0.381] cmatrix=[0 | 0 0]",
)

# Three-phase routes: start, heading, spans, blocks to a span, line code. Longer spans carry no load.
ROUTES = (
    ((0, 0), "E", 1, 1, "cable"),
    ((1, 0), "E", 2, 2, "trunk"),
    ((5, 0), "E", 9, 1, "trunk"),
    ((8, 0), "N", 6, 1, "branch"),
    ((12, 0), "S", 6, 1, "branch"),
    ((14, 0), "N", 2, 2, "trunk"),
    ((14, 4), "E", 2, 2, "trunk"),
    ((18, 4), "E", 13, 1, "far_trunk"),
    ((22, 4), "S", 7, 1, "branch"),
    ((27, 4), "N", 6, 1, "branch"),
)
RECLOSER_AT = (14, 2)
REGULATOR_AT = (16, 4)
SWITCHED_CAPACITOR_AT = (13, 0)
FIXED_CAPACITOR_AT = (7, 0)
STORE_AT = (6, 0)
SECONDARIES = 6
HOUSES = ((-22, 18), (20, 24), (26, -21))  # metres from the transformer's pole

SUBSTATION_TEXT = """\
! The 69 kV system: 900 MVA to a three-phase fault, and 700 MVA to a ground fault
New Circuit.suburban bus1=1 basekv=69 pu=1.0 angle=30 phases=3 mvasc3=900 mvasc1=700 x1r1=5 x0r0=4

! The substation transformer, 7.5/9.375 MVA, with a tap changer of 32 steps over +/-10 %
New Transformer.substation phases=3 windings=2 buses=[1 2] conns=[delta wye] kvs=[69 12.47] kvas=[7500 7500]
~ xhl=7.5 %loadloss=0.5 %noloadloss=0.1 normhkva=9375 emerghkva=11250
~ wdg=2 mintap=0.9 maxtap=1.1 numtaps=32
New RegControl.substation transformer=substation winding=2 vreg=122.5 band=2 ptratio=60 ctprim=600 r=3 x=0 delay=30"""

LOAD = "model=1 vlowpu=0.4 vminpu=0.5 vmaxpu=1.5"


@dataclass(frozen=True)
class Layout:
    """The primary: its sites, their bus names and places, and the laterals with their phases."""

    sites: dict[Cell, Site]
    names: dict[Cell, str]
    places: dict[Cell, tuple[int, int]]
    laterals: list[list[Cell]]
    phases: dict[Cell, int]

    def line_to(self, cell: Cell) -> str:
        """Return the name of the line that feeds a site."""
        return f"Line.{self.names[self.sites[cell].parent]}_{self.names[cell]}"

    def line_from(self, cell: Cell) -> str:
        """Return the name of the line that leaves a site which has only one."""
        (child,) = (other for other, site in self.sites.items() if site.parent == cell)
        return self.line_to(child)

    def terminal(self, cell: Cell) -> str:
        """Return a site's bus, with its phase if it has only one."""
        return self.names[cell] + (f".{self.phases[cell]}" if cell in self.phases else "")


def build() -> dict[str, str]:
    """Return the case's text by file name."""
    rng = random.Random(SEED)
    layout = _lay_out(rng)
    x, y = layout.places[REGULATOR_AT]
    places = {"1": (-60, 0), f"{layout.names[REGULATOR_AT]}r": (x + 15, y)}
    places |= {name: layout.places[cell] for cell, name in layout.names.items()}
    # The ends of laterals, where a customer's voltage is lowest, spread from the substation outwards.
    ends = [layout.laterals[i * (len(layout.laterals) - 1) // (SECONDARIES - 1)][-1] for i in range(SECONDARIES)]
    loads = [_block_load(rng, layout, cell) for cell in layout.sites if layout.sites[cell].kva and cell not in ends]
    secondaries = [_store(layout, places), *(_houses(rng, layout, cell, places) for cell in ends)]
    words = " ".join([*loads, *secondaries]).split()
    kw = math.fsum(float(word[3:]) for word in words if word.startswith("kw="))
    blocks = (
        [f"! {line}".rstrip() for line in HEADER.format(buses=len(places), kw=kw).splitlines()],
        ["Clear", "Set DefaultBaseFrequency=60"],
        [SUBSTATION_TEXT],
        LINECODES,
        [_line(layout, cell, places) for cell in layout.sites],
        _regulators(layout),
        _capacitors(layout),
        _protection(layout),
        loads,
        secondaries,
        [
            "Set VoltageBases=[69 12.47 0.48 0.208]",
            "CalcVoltageBases",
            "Set Tolerance=1e-8 MaxIterations=100 MaxControlIter=100",
            "Buscoords Buscoords.csv",
        ],
    )
    return {
        "Master.dss": "\n\n".join("\n".join(block) for block in blocks) + "\n",
        "Buscoords.csv": "".join(f"{name},{x},{y}\n" for name, (x, y) in places.items()),
    }


def _lay_out(rng: random.Random) -> Layout:
    x_m, y_m = streets(rng, BLOCK_M), streets(rng, BLOCK_M)
    sites: dict[Cell, Site] = {}
    taps = []
    for cell, heading, spans, blocks, linecode in ROUTES:
        dx, dy = STEPS[heading]
        served = blocks == 1 and linecode != "cable"
        for span in range(1, spans + 1):
            parent, cell = cell, (cell[0] + dx * blocks, cell[1] + dy * blocks)
            loaded = served and (span == spans or rng.random() < 0.3)
            sites[cell] = Site(parent, linecode, pick(rng, THREE_PHASE_KVA) if loaded else 0.0)
            taps += [(cell, (dy, dx)), (cell, (-dy, -dx))] * served
    # A long span passes corners that have no bus, and no lateral may cross it there.
    passed = {((x + site.parent[0]) // 2, (y + site.parent[1]) // 2): site for (x, y), site in sites.items()}
    laterals = []
    for tap, step in sorted(taps, key=lambda _: rng.random()):
        cells = walk(rng, passed | sites, tap, step, min(pick(rng, range(3, 7)), PRIMARY_SITES - len(sites)))
        if len(cells) >= 2:
            for parent, cell in itertools.pairwise([tap, *cells]):
                sites[cell] = Site(parent, "lateral", pick(rng, ONE_PHASE_KVA))
            laterals.append(cells)
    order = outward(sites, SUBSTATION)
    laterals.sort(key=lambda cells: order.index(cells[0]))
    kva, phases = dict.fromkeys(PHASE_SHARES, 0.0), {}
    for cells in reversed(laterals):
        phase = min(kva, key=lambda p: kva[p] / PHASE_SHARES[p])
        kva[phase] += math.fsum(sites[cell].kva for cell in cells)
        phases |= dict.fromkeys(cells, phase)
    names = {cell: str(number) for number, cell in enumerate(order, start=2)}
    places = {cell: (x_m[cell[0]], y_m[cell[1]]) for cell in order}
    return Layout({cell: sites[cell] for cell in order[1:]}, names, places, laterals, phases)


def _line(layout: Layout, cell: Cell, places: dict[str, tuple[int, int]]) -> str:
    site = layout.sites[cell]
    start = layout.names[site.parent] + "r" * (site.parent == REGULATOR_AT)
    node, phases = (f".{layout.phases[cell]}", 1) if cell in layout.phases else ("", 3)
    km = math.dist(places[start], layout.places[cell]) / 1000
    return (
        f"New {layout.line_to(cell)} bus1={start}{node} bus2={layout.terminal(cell)} phases={phases} "
        f"linecode={site.linecode} length={km:.3f} units=km"
    )


def _regulators(layout: Layout) -> list[str]:
    bus = layout.names[REGULATOR_AT]
    text = [
        "! Three one-phase line regulators of 328 A and 32 steps. They wait for the substation's tap changer,",
        "! and hold the side away from the substation whichever way the power flows.",
    ]
    for node, phase in enumerate("abc", start=1):
        text += [
            f"New Transformer.reg_{phase} phases=1 windings=2 bank=reg buses=[{bus}.{node} {bus}r.{node}] "
            "kvs=[7.2 7.2] kvas=[2362 2362]",
            "~ xhl=0.1 %loadloss=0.05 normhkva=2362 emerghkva=2952 wdg=2 mintap=0.9 maxtap=1.1 numtaps=32",
            f"New RegControl.reg_{phase} transformer=reg_{phase} winding=2 vreg=123 band=2 ptratio=60 ctprim=400 "
            "r=3 x=1 delay=60",
        ]
    return text


def _capacitors(layout: Layout) -> list[str]:
    return [
        "! A fixed bank for the lightest load, and one switched on the kvar that flows towards it. The gap between",
        "! its settings is wider than the bank, so that it cannot hunt.",
        f"New Capacitor.fixed bus1={layout.names[FIXED_CAPACITOR_AT]} phases=3 kv=12.47 kvar=600",
        f"New Capacitor.switched bus1={layout.names[SWITCHED_CAPACITOR_AT]} phases=3 kv=12.47 kvar=900",
        f"New CapControl.switched capacitor=switched element={layout.line_to(SWITCHED_CAPACITOR_AT)} terminal=1 "
        "type=kvar",
        "~ onsetting=750 offsetting=-350 delay=15 delayoff=15",
    ]


def _protection(layout: Layout) -> list[str]:
    text = [
        "! OpenDSS trips these in any solution that passes their pickup, so each is set above its line's rating",
        "! or, for a fuse, its load. It has no interrupting ratings; typical ones are given in the comments.",
        "! The feeder breaker, 25 kA",
        f"New Relay.breaker monitoredobj={layout.line_from(SUBSTATION)} monitoredterm=1 type=current",
        "~ phasecurve=very_inv phasetrip=720 tdphase=2 groundcurve=very_inv groundtrip=240 tdground=4",
        "! The mid-line recloser, 12.5 kA",
        f"New Recloser.midline monitoredobj={layout.line_from(RECLOSER_AT)} monitoredterm=1 numfast=1 shots=4",
        "~ phasefast=a phasedelayed=d phasetrip=560 groundfast=a grounddelayed=d groundtrip=180",
        "! A 65T link in a cutout of 7.1 kA at the head of each lateral",
    ]
    return text + [
        f"New Fuse.{layout.names[cells[0]]} monitoredobj={layout.line_to(cells[0])} monitoredterm=1 "
        "fusecurve=tlink ratedcurrent=65"
        for cells in layout.laterals
    ]


def _block_load(rng: random.Random, layout: Layout, cell: Cell) -> str:
    """Laterals serve houses. Three-phase loads are shops and schools, at a lower power factor."""
    phases, kv, pf = (1, 7.2, 0.95) if cell in layout.phases else (3, 12.47, 0.9)
    kw = layout.sites[cell].kva * KW_PER_KVA * (0.85 + 0.3 * rng.random())
    return (
        f"New Load.{layout.names[cell]} bus1={layout.terminal(cell)} phases={phases} kv={kv} kw={kw:.1f} pf={pf} {LOAD}"
    )


def _store(layout: Layout, places: dict[str, tuple[int, int]]) -> str:
    """Return a supermarket and its transformer, and add its bus to `places`."""
    bus, (x, y) = layout.names[STORE_AT], layout.places[STORE_AT]
    places[f"{bus}s"] = (x + 40, y + 40)
    return (
        "! A supermarket at 277/480 V\n"
        f"New Transformer.{bus} phases=3 windings=2 buses=[{bus} {bus}s] conns=[wye wye] kvs=[12.47 0.48] "
        "kvas=[750 750]\n~ xhl=5.65 %loadloss=1 %noloadloss=0.15 normhkva=750 emerghkva=900\n"
        f"New Load.{bus}s bus1={bus}s phases=3 kv=0.48 kw=420 pf=0.92 {LOAD}"
    )


def _houses(rng: random.Random, layout: Layout, cell: Cell, places: dict[str, tuple[int, int]]) -> str:
    """Return a centre-tapped transformer with its service drops and houses, and add their buses to `places`."""
    name, (x, y) = layout.names[cell], layout.places[cell]
    low = f"{name}s"
    places[low] = (x + 3, y + 3)
    text = [
        f"! Houses at 120/240 V from bus {name}",
        f"New Transformer.{name} phases=1 windings=3 buses=[{layout.terminal(cell)} {low}.1.0 {low}.0.2] "
        "kvs=[7.2 0.12 0.12] kvas=[50 50 50]",
        "~ %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36 %noloadloss=0.2 normhkva=50 emerghkva=70",
    ]
    for number, (dx, dy) in enumerate(HOUSES, start=1):
        house = f"{low}{number}"
        places[house] = (x + dx, y + dy)
        text += [
            f"New Line.{house} bus1={low}.1.2 bus2={house}.1.2 phases=2 linecode=triplex "
            f"length={math.dist(places[low], places[house]) / 1000:.3f} units=km",
            # OpenDSS divides a two-phase load's kV by root 3, so 0.208 puts 120 V on each half.
            f"New Load.{house} bus1={house}.1.2 phases=2 kv=0.208 kw={pick(rng, HOUSE_KW)} pf=0.95 {LOAD}",
        ]
    return "\n".join(text)
