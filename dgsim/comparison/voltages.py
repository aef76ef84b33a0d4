"""Another tool's voltages, as its table gives them. Turning them into per unit takes the model."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Floats
from dgsim.comparison.mapping import TableMapping
from dgsim.comparison.voltage_headers import NEUTRAL, Basis, Heading, Nodes, Unit, phase_nodes
from dgsim.comparison.voltage_layout import Layout, Slot, read_layout
from dgsim.errors import InputError, suggest
from dgsim.inputs.tables.table import Table


class Value(NamedTuple):
    """A magnitude. `rounding` is half of the last digit that its column shows."""

    number: float
    unit: Unit | None
    rounding: float


@dataclass(frozen=True)
class Entry:
    """One voltage of the table. It has no values where the table shows a blank or zero."""

    name: str  # as the table has it
    folder: str
    nodes: Nodes
    basis: Basis | None
    values: tuple[Value, ...]
    degrees: float  # NaN if not given
    nominal_kv: float  # likewise
    line: int


@dataclass(frozen=True)
class Voltages:
    """A table of voltages."""

    path: Path
    entries: list[Entry]
    layout: str
    nominal_basis: Basis | None
    assumptions: list[str]


def read_voltages(path: Path, mapping: TableMapping, buses: Collection[str]) -> Voltages:
    """Read a table of voltages in any layout. `buses` are the names that the model has."""
    layout = read_layout(path, mapping, buses)
    table = layout.table
    if not len(table):
        raise InputError(f"{path}: the table has headers but no rows. Export it again after a load flow.")
    angles = [slot.angle for slot in layout.slots if slot.angle]
    radians, assumptions = _in_radians(layout, angles, mapping)
    entries = [entry for slot in layout.slots for entry in _entries(layout, slot, mapping, radians, buses)]
    entries.sort(key=lambda entry: entry.line)
    if mapping.folder:
        folders = sorted({entry.folder for entry in entries} - {""})
        entries = [entry for entry in entries if entry.folder.lower() == mapping.folder.lower()]
        if not entries:
            hint = suggest(mapping.folder, folders) or f" Its folders are: {', '.join(folders[:10]) or 'none'}."
            raise InputError(f'{path}: no row is in the folder "{mapping.folder}".{hint}')
    first = layout.slots[0]
    more = " and the like" if len(layout.slots) > 1 else ""
    columns = " and ".join(table.label(h.column) for h in first.magnitudes)
    described = f"{layout.name}: buses from {table.label(layout.bus)}, magnitudes from {columns}{more}"
    described += f", angles from {table.label(angles[0].column)}{more}" if angles else ""
    return Voltages(path, entries, described, layout.nominal.basis if layout.nominal else None, assumptions)


def _entries(
    layout: Layout, slot: Slot, mapping: TableMapping, radians: bool, buses: Collection[str]
) -> Iterator[Entry]:
    table, first = layout.table, slot.magnitudes[0]
    absent = np.full(len(table), np.nan)
    columns = [_magnitudes(table, magnitude, mapping) for magnitude in slot.magnitudes]
    angles = table.numbers(slot.angle.column, blanks=True, thousands=False) if slot.angle else absent
    degrees = np.degrees(angles) if radians else angles
    nominal = table.numbers(layout.nominal.column, blanks=True, thousands=False) if layout.nominal else absent
    folders = [""] * len(table) if layout.folder is None else table.cells(layout.folder)
    labels = [""] * len(table) if slot.phase is None else table.cells(slot.phase)
    for row, name in enumerate(table.cells(layout.bus)):
        values = tuple(column[row] for column in columns if not math.isnan(column[row].number))
        # Zero beside a live value is a column that the tool could not fill, such as pu with no base.
        values = tuple(value for value in values if value.number > 0)
        if not values and (not name or (slot.phase is not None and labels[row] in ("", "0"))):
            continue
        if not name:
            raise table.error(row, layout.bus, "names no bus, but its row has a voltage. Fill it in.")
        nodes = first.nodes
        if slot.phase is not None:
            nodes = _phase(layout, row, slot.phase, labels[row], mapping)
        if "." in name and mapping.bus(name, folders[row]) not in buses:
            name, nodes = _split_node(name, nodes, slot.phase is None and not first.nodes)
        basis = mapping.basis or first.basis
        if nodes != (NEUTRAL,):
            line = table.lines[row]
            yield Entry(name, folders[row], nodes, basis, values, degrees[row], nominal[row], line)


def _phase(layout: Layout, row: int, column: int, label: str, mapping: TableMapping) -> Nodes:
    if layout.node_numbers and re.fullmatch(r"[1-9][0-9]{0,5}([.,]0+)?", label):
        return (int(re.split("[.,]", label)[0]),)
    nodes = mapping.phases.get(label.lower(), phase_nodes(label))
    if nodes is None:
        raise layout.table.error(
            row,
            column,
            "is not a phase. Write A, B, C (or 1, 2, 3) or AB, BC, CA, or translate the table's labels under "
            "[phases] in a file given with --mapping.",
        )
    return nodes


def _split_node(name: str, nodes: Nodes, names_phase: bool) -> tuple[str, Nodes]:
    """Take the nodes off a name such as "632.1", or the ".0" that a data frame leaves on 632."""
    bus, _, suffix = name.partition(".")
    if suffix == "0" or (not names_phase and re.fullmatch(r"[1-4](\.[0-4]){1,3}", suffix)):
        return bus, nodes
    named = phase_nodes(suffix) if bus else None
    return (bus, named) if named is not None and (names_phase or named == nodes) else (name, nodes)


def _magnitudes(table: Table, magnitude: Heading, mapping: TableMapping) -> list[Value]:
    unit, column = mapping.unit or magnitude.unit, magnitude.column
    numbers = table.numbers(column, blanks=True, thousands=unit in ("V", None))
    if (numbers < 0).any():
        problem = "is below zero, so this is not a voltage's magnitude. Name the right column with --mapping."
        raise table.error(int(np.argmax(numbers < 0)), column, problem)
    cells = table.cells(column)
    # A cell with a percent sign is read as a fraction, whatever its header says.
    signed = np.array([cell.endswith("%") for cell in cells])
    plain, fractions = (_rounding(numbers[which]) * mapping.scale for which in (~signed, signed))
    return [
        Value(number, "pu", fractions) if is_fraction else Value(number, unit, plain)
        for number, is_fraction in zip((numbers * mapping.scale).tolist(), signed, strict=True)
    ]


def _rounding(numbers: Floats) -> float:
    given = numbers[np.isfinite(numbers)]
    digits = next((n for n in range(9) if np.allclose(given, given.round(n), rtol=0, atol=1e-11)), 9)
    return 0.5 / 10.0**digits


def _in_radians(layout: Layout, angles: list[Heading], mapping: TableMapping) -> tuple[bool, list[str]]:
    stated = [said for said in (mapping.radians, *(h.radians for h in angles)) if said is not None]
    if stated or not angles:
        return bool(stated and stated[0]), []
    values = np.abs([layout.table.numbers(h.column, blanks=True, thousands=False) for h in angles])
    largest = np.nan_to_num(values).max()
    if largest > 2 * math.pi:
        return False, []
    # With several phases, degrees would reach 120.
    phased = len(layout.slots) > 1 or layout.slots[0].phase is not None
    phased |= all("." in name for name in layout.table.cells(layout.bus))
    radians = bool(phased and (np.abs(values - 2 * math.pi / 3) < 0.3).sum() >= np.isfinite(values).sum() / 5)
    taken, other = ("radians", "deg") if radians else ("degrees", "rad")
    return radians, [
        f'The angles have no unit and were taken as {taken}. If not, set angle_unit = "{other}" in a mapping file.'
    ]
