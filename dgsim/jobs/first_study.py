"""`dgsim init`: a first study file that suits a model."""

from __future__ import annotations

import contextlib
import json
import math
import os
from pathlib import Path

import dsscases
from dgsim.assess.usual_limits import low_voltage_base_v, usual_limits
from dgsim.engine.clocked import STAND_IN
from dgsim.engine.loader import Setup
from dgsim.engine.network import ROOT3, Network
from dgsim.engine.shapes import Shapes, read_shapes
from dgsim.engine.snapshot import Loaded
from dgsim.engine.workers.pool import Pool
from dgsim.errors import InputError
from dgsim.inputs.dss.script import read_script
from dgsim.inputs.dss.syntax import quote
from dgsim.inputs.study.study import find_model
from dgsim.jobs.inspection import examine

# Half a sine wave from 06:00 to 18:00, taken in the middle of each hour.
_CLEAR_DAY = [round(max(math.sin(math.pi * (hour - 5.5) / 12), 0.0), 2) for hour in range(24)]


def write_first_study(model: str, path: Path) -> None:
    """Write a study that runs as it is, with a year, limits and sizes to suit the model. It never overwrites."""
    refusal = InputError(f"{path}: this file exists, and is left as it is. Name another with --out.")
    if path.exists():
        raise refusal
    text = _study_text(model, path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise refusal from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Name another place with --out.") from None


def _study_text(model: str, path: Path) -> str:
    found, loaded, solves_at_light_load = examine(model)
    network = loaded.network
    with Pool(Setup(read_script(find_model(model)), shapes="model"), workers=1) as pool:
        shapes = pool.call(read_shapes)
    assert shapes is not None
    # A study at the peak would leave existing generation at its full output for 8,760 hours.
    has_year = found["suits_a_year"] or (solves_at_light_load and bool(shapes.followers or loaded.sleepless_pv))
    profile = "peak" if not has_year else "model" if shapes.shaped_share > 0.5 else "rts-seasonal"
    unit_kw, max_kw = _sizes(loaded, shapes if profile == "model" else None)
    candidates = network.default_candidates()
    three_phase = all(len(network.buses[network.bus_index[name]].phases) >= 3 for name in candidates)
    return _FIRST_STUDY.format(
        model=json.dumps(_model_name(model, path), ensure_ascii=False),
        stand_in=_stand_in(loaded) if has_year else "",
        load_kw=network.load_kw,
        profile=json.dumps(profile).ljust(15),
        unit_kw=f"{unit_kw:g}".ljust(15),
        max_kw=f"{max_kw:g}".ljust(16),
        low_voltage=_low_voltage(network),
        candidates=f"{len(candidates):,} {'three-phase buses' if three_phase else 'buses, one-phase ones too,'}",
    )


def _model_name(model: str, study: Path) -> str:
    if model.lower() in dsscases.names():
        return model.lower()
    master = find_model(model)
    name = master.as_posix()
    with contextlib.suppress(ValueError):  # on Windows, another drive has no relative path
        name = Path(os.path.relpath(master.resolve(), study.resolve().parent)).as_posix()
    return f"./{name}" if name.lower() in dsscases.names() else name


def _sizes(loaded: Loaded, shapes: Shapes | None) -> tuple[float, float]:
    """Return the unit and the most at one bus, in kW. Negative loads do not cancel the load that a plant can serve."""
    network = loaded.network
    exported_kw = (network.gross_load_kw - network.load_kw) / 2
    drawn_kw = shapes.peak_kw if shapes else network.gross_load_kw - exported_kw
    drawn_kw = drawn_kw if drawn_kw > 1e-6 else exported_kw or 1000
    unit_kw = _round_figure(drawn_kw / 50)
    return unit_kw, unit_kw * math.ceil(0.6 * (drawn_kw + min(exported_kw, drawn_kw)) / unit_kw - 1e-9)


def _round_figure(value: float) -> float:
    """Return the largest 1, 2 or 5 times a power of ten that is not above a value."""
    power = 10.0 ** math.floor(math.log10(max(value, 0.1)))
    return max(digit * power for digit in (1, 2, 5) if digit * power <= max(value, power))


def _stand_in(loaded: Loaded) -> str:
    """Return the commands that give a night to PV which has none."""
    if not loaded.sleepless_pv:
        return ""
    commands = [f"New Loadshape.{STAND_IN} npts=24 interval=1 mult=[{' '.join(f'{sun:g}' for sun in _CLEAR_DAY)}]"]
    if len(loaded.sleepless_pv) == loaded.network.counts["PVSystem"]:
        commands.append(f"BatchEdit PVSystem..* yearly={STAND_IN}")
    else:
        commands += [f"Edit {quote(pv)} yearly={STAND_IN}" for pv in loaded.sleepless_pv]
    return _STAND_IN.format(commands="".join(f"    {json.dumps(line, ensure_ascii=False)},\n" for line in commands))


def _low_voltage(network: Network) -> str:
    base_v, limits = low_voltage_base_v(network), usual_limits(network)
    if base_v is None or limits.lv_vmin_pu is None or limits.lv_vmax_pu is None:
        return ""
    return _LOW_VOLTAGE.format(
        lowest=f"{limits.lv_vmin_pu:g}".ljust(12),
        highest=f"{limits.lv_vmax_pu:g}".ljust(12),
        lowest_v=limits.lv_vmin_pu * base_v,
        highest_v=limits.lv_vmax_pu * base_v,
        base_v=base_v * ROOT3,
    )


_STAND_IN = """\
# The model's PV has no shape with a night in it. This is a STAND-IN: one made-up clear day, repeated all year.
# Name the site's weather below, and the PV will follow that instead.
commands = [
{commands}]
"""

_LOW_VOLTAGE = """\
lv_vmin_pu = {lowest} # under 1 kV: -6 % and +10 % of nominal ({lowest_v:.0f} to {highest_v:.0f} V), in pu of the
lv_vmax_pu = {highest} # model's {base_v:.0f} V base. Check your own rules: EN 50160 allows -10 %
"""

_FIRST_STUDY = """\
# A dgsim study. Run it with: dgsim run <this file>
# Paths are relative to this file. docs/study-file.md in dgsim's source lists every key.

[feeder]
model = {model}
{stand_in}\

[load]                    # the model has {load_kw:,.0f} kW as written
profile = {profile} # "peak", "rts", "rts-seasonal", "model" (its own shapes), or a table's path

[[resource]]
name = "biomass"
kind = "firm"             # constant output
unit_kw = {unit_kw} # sizes are multiples of this; remove it for any size
max_kw = {max_kw} # per bus

# For PV or wind, name a weather file (TMY3, EPW, NSRDB, PVGIS, NASA POWER or a table):
# [weather]
# file = "site.csv"       # or "greensboro", to try it out with a year from North Carolina
#
# [[resource]]
# name = "pv"
# kind = "pv"             # or "wind"

[limits]                  # these hold in every state
vmin_pu = 0.95
vmax_pu = 1.05
{low_voltage}\
max_loading = 1.0         # of the normal rating
existing = "no-worse"     # limits that are broken already may not get worse; or "strict"

[search]
sites = 3                 # at most this many buses
# candidates = ["a", "b"] # omitted: all {candidates} of the main level
"""
