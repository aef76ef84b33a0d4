"""Where the taps and capacitors stand, as a row of numbers that a sweep can keep, and as OpenDSS commands."""

from __future__ import annotations

import itertools

from dgsim.arrays import Floats
from dgsim.engine.controls import Position
from dgsim.engine.feeder import Feeder
from dgsim.inputs.dss.syntax import quote


def pack(position: Position) -> list[float]:
    """Return the taps, then each capacitor's steps."""
    return [*position.taps, *itertools.chain(*position.capacitors)]


def unpack(feeder: Feeder, row: Floats) -> Position:
    """Undo `pack`."""
    like, values = feeder.controls.start, iter(row.tolist())
    taps = tuple(itertools.islice(values, len(like.taps)))
    return Position(taps, tuple(tuple(map(int, itertools.islice(values, len(each)))) for each in like.capacitors))


def holding_commands(feeder: Feeder, row: Floats) -> list[str]:
    """Return the commands that put the controls at a position, and keep them there. This is a task."""
    dss, controls, position = feeder.dss, feeder.controls, unpack(feeder, row)
    commands = ["BatchEdit RegControl..* enabled=no"] * bool(controls.regulators)
    commands += ["BatchEdit CapControl..* enabled=no"] * bool(controls.capacitors)
    for regulator, tap in zip(controls.regulators, position.taps, strict=True):
        commands.append(f"Edit {quote('Transformer.' + regulator.transformer)} wdg={regulator.winding} tap={tap:.10g}")
    for number, steps in zip(controls.capacitors, position.capacitors, strict=True):
        dss.Capacitors.Idx(number)
        name = quote(f"Capacitor.{dss.Capacitors.Name()}")
        # A control that has opened the bank's terminal leaves it open, whatever its steps are set to.
        commands += [f"Close {name} term=1", f"Edit {name} states=[{' '.join(map(str, steps))}]"]
    return commands
