"""A fixed set of studies for the search, from eight buses to IEEE 8500. The generated feeders are synthetic."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator
from pathlib import Path

from harness import GREENSBORO

import dgsim

SUN = [round(max(0.0, math.sin(math.pi * (hour - 5.5) / 13)), 2) * (6 <= hour <= 18) for hour in range(24)]
WIND = [round(0.55 + 0.4 * math.cos(hour / 2.9) * math.cos(hour / 7), 2) for hour in range(24)]
LEVELS = {"levels": [0.35, 0.7, 1.0], "hours": [3000, 4500, 1260]}
YEAR = {"load": {"profile": "rts-seasonal"}, "weather": {"file": GREENSBORO}}
MONEY = {"economics": {"price": 0.09, "years": 20}, "search": {"objective": "npv"}}
FIRM, PV = {"kind": "firm"}, {"kind": "pv"}


def radial_feeder(path: Path, buses: int, regulators: int, seed: int) -> float:
    """Write an unbalanced feeder with thin laterals and some banks of regulators, and return its kW."""
    draw = random.Random(seed)
    lines = [
        "! Synthetic, for the search's benchmarks.",
        f"New Circuit.radial bus1=b0 basekv=12.47 pu={draw.uniform(1.0, 1.035):.3f} mvasc3=200 mvasc1=200",
        "New Linecode.c r1=0.4 x1=0.42 r0=0.85 x0=1.3 c1=0 c0=0 units=km",
    ]
    trunk, total = max(3, buses // 3), 0
    regulated = draw.sample(range(1, trunk + 1), regulators)
    for bus in range(1, buses + 1):
        start = f"b{bus - 1 if bus <= trunk or draw.random() < 0.6 else draw.randint(1, bus - 1)}"
        if bus in regulated:
            aim = f"vreg={draw.uniform(120, 124):.1f} band={draw.choice([1.5, 2, 3])} r={draw.choice([0, 2, 3])}"
            for phase in (1, 2, 3):
                lines += [
                    f"New Transformer.r{bus}_{phase} phases=1 buses=[{start}.{phase} r{bus}.{phase}] kvs=[7.2 7.2] "
                    "kvas=[3000 3000] xhl=0.01 %loadloss=0.001",
                    f"New RegControl.r{bus}_{phase} transformer=r{bus}_{phase} winding=2 ptratio=60 ctprim=200 {aim}",
                ]
            start = f"r{bus}"
        km, amps = draw.uniform(0.5, 1.5) * 16 / buses, 400 if bus <= trunk else draw.choice([70, 150, 300])
        lines.append(f"New Line.l{bus} bus1={start} bus2=b{bus} linecode=c length={km:.3f} units=km normamps={amps}")
        for phase in (1, 2, 3):
            total += (kw := round(draw.uniform(200, 1800) / buses, 1))
            lines.append(
                f"New Load.b{bus}_{phase} phases=1 bus1=b{bus}.{phase} kv=7.2 kw={kw} "
                f"pf={draw.uniform(0.88, 0.98):.2f} model={draw.choice([1, 1, 2, 5])} vminpu=0.7 vmaxpu=1.3"
            )
    path.write_text("\n".join([*lines, "Set voltagebases=[12.47]", "CalcVoltageBases"]), encoding="utf-8")
    return total


def _study(model: object, resources: list, sites: int | None, *changes: dict) -> dgsim.Study:
    sections: dict = {"feeder": {"model": model}, "search": {"sites": sites}}
    for change in changes:
        for name, keys in change.items():
            sections[name] = sections.get(name, {}) | keys
    return dgsim.Study(resource=resources, **sections)


def _generated(folder: Path, seed: int, sun: dict, wind: dict) -> dgsim.Study:
    """Every other one has regulators. Each has a limit that is likely to bind."""
    draw, path = random.Random(seed), folder / f"radial{seed}.dss"
    load_kw = radial_feeder(path, (8, 14, 30)[seed % 3], seed % 2 * draw.randint(1, 2), seed)
    firm = FIRM | {"power_factor": draw.choice([1, 0.9, -0.95])}
    resources, load = draw.choice(
        [
            ([firm], {}),
            ([firm], LEVELS),
            *[(mix, {"profile": "residential"}) for mix in ([sun], [sun, firm], [sun, wind])],
        ]
    )
    if seed % 4 < 2:
        unit = round(load_kw / draw.choice([6, 12, 25]), -1)
        resources = [each | {"unit_kw": unit, "max_kw": unit * (0.7 * load_kw // unit)} for each in resources]
    limit = draw.choice(
        [
            {"vmax_pu": 1.03},
            {"vmax_pu": 1.04, "max_loading": 0.5},
            {"max_reverse_hours": draw.choice([0, 2])},
            {"vmin_pu": 0.97, "existing": "strict" if firm in resources else "no-worse"},
        ]
    )
    costed = draw.random() < 0.4
    resources = [each | {"capex_per_kw": 1500} for each in resources] if costed else resources
    return _study(path, resources, draw.choice([2, 2, 3]), {"load": load, "limits": limit}, MONEY if costed else {})


def studies(folder: Path, feeders: Path | None) -> Iterator[tuple[str, dgsim.Study]]:
    """Yield each study with its name. Those of the IEEE feeders need the folder that holds them."""
    for name, values in (("sun", SUN), ("wind", WIND)):
        (folder / f"{name}.csv").write_text("\n".join(map(str, [name, *values])), encoding="utf-8")
    sun, wind = PV | {"profile": folder / "sun.csv"}, {"kind": "wind", "profile": folder / "wind.csv"}
    day, levels = {"load": {"profile": "residential"}}, {"load": LEVELS}
    for seed in range(24):
        yield f"generated-{seed}", _generated(folder, seed, sun, wind)
    farms = {"kind": "wind", "hub_height_m": 120, "capex_per_kw": 900}
    for seed in range(4):  # with so many states, the limits bind where the guide states do not show it
        radial_feeder(path := folder / f"year{seed}.dss", 12, 1 + seed % 2, 100 + seed)
        mix = [each | {"unit_kw": 200 if seed < 2 else ()} for each in (PV | {"capex_per_kw": 1000}, farms)]
        changes = {"load": {"profile": "rts"}, "search": {"candidates": [f"b{bus}" for bus in range(4, 13)]}}
        yield f"year-{seed}", _study(path, mix[seed % 2 :], 2, YEAR, MONEY, changes)
    radial_feeder(folder / "radial136.dss", 136, 0, 136)
    yield "radial136-peak", _study(folder / "radial136.dss", [FIRM], 3)
    mix = [PV | {"unit_kw": 100}, {"kind": "wind", "unit_kw": 250}, FIRM | {"max_share": 0.2}]
    yield "ieee33-mix", _study("ieee33", mix, 3, YEAR)
    yield "ieee33-cure", _study("ieee33", [FIRM], 2, levels, {"limits": {"existing": "strict", "vmin_pu": 0.96}})
    yield "ieee33-npv", _study("ieee33", [sun | {"capex_per_kw": 1200}], 3, day, MONEY)
    yield "ieee69-units", _study("ieee69", [FIRM | {"unit_kw": 150}], 4, levels, {"limits": {"max_total_kw": 1500}})
    yield "ieee69-every-bus", _study("ieee69", [FIRM | {"unit_kw": 50}, sun | {"unit_kw": 50}], None, day)
    yield "ieee69-index", _study("ieee69", [sun], 2, day, {"search": {"objective": "imo"}})
    shares = [sun | {"max_share": 0.25}, FIRM | {"power_factor": 0.95, "max_share": 0.2}]
    yield "urban404-six", _study("urban404", shares, 6, day)
    yield "urban404-many", _study("urban404", [FIRM | {"unit_kw": 100}], 45)
    yield "suburban-pv", _study("suburban", [PV], 3, YEAR)
    yield "suburban-npv", _study("suburban", [sun | {"unit_kw": 250, "capex_per_kw": 1200}], 2, day, MONEY)
    yield "switched-20-years", dgsim.Study.from_file(Path(__file__).parents[1] / "meena" / "study.toml")
    hourly = {"states": {"method": "hourly"}, "limits": {"max_reverse_hours": 2}}
    farm = wind | {"capex_per_kw": 1500, "max_kw": 2400}
    radial_feeder(folder / "farms.dss", 10, 1, 10)
    units = [farm | {"unit_kw": 400, "switching": "unit"}]
    yield "switched-regulated", _study(folder / "farms.dss", units, 2, day, hourly, MONEY)
    yield "switched-any-size", _study("ieee33", [farm | {"switching": "farm"}], 2, day, hourly, MONEY)
    if feeders is None:
        return
    master = {path.parent.name: path for name in ("IEEE13Nodeckt", "ieee34Mod2", "IEEE123Master", "Master")
              for path in sorted(feeders.glob(f"ieee/*/{name}.dss"))}  # fmt: skip
    yield "ieee13-levels", _study(master["13Bus"], [FIRM], 2, levels)
    yield "ieee34-peak", _study(master["34Bus"], [FIRM], 2)
    yield "ieee34-pv", _study(master["34Bus"], [PV | {"unit_kw": 50}], 2, YEAR)
    yield "ieee34-npv", _study(master["34Bus"], [farms], 2, YEAR, MONEY)
    yield "ieee123-year-npv", _study(master["123Bus"], [PV | {"capex_per_kw": 1000}], 3, YEAR, MONEY)
    yield "ieee123-peak", _study(master["123Bus"], [FIRM], 3)
    yield "ieee123-npv", _study(master["123Bus"], [sun | {"capex_per_kw": 1200}], 3, day, MONEY)
    yield "ieee123-mix", _study(master["123Bus"], [PV, {"kind": "wind"}], 3, YEAR)
    yield "ieee8500-peak", _study(master["8500-Node"], [FIRM], 2)
    yield "ieee8500-pv", _study(master["8500-Node"], [PV], 3, YEAR)
