"""Another tool's branch flows: currents and powers by element, or by the buses at its ends."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dgsim.comparison.mapping import TableMapping
from dgsim.comparison.voltage_headers import Nodes, phase_nodes
from dgsim.errors import InputError
from dgsim.inputs.tables.table import Table, bare, read_table, words

QUANTITIES = ("amps", "kw", "kvar")

_ELEMENT = (
    "element",
    "branch",
    "line",
    "element name",
    "branch name",
    "line name",
    "name",
    "device",
    "section id",
)
_FROM = ("from bus", "frombus", "from", "from node", "bus 1", "terminal i")
_TO = ("to bus", "tobus", "to", "to node", "bus 2", "terminal j")
_UNITS = {
    **dict.fromkeys(("amps", "amp", "amperes"), ("amps", 1.0)),
    "ka": ("amps", 1e3),
    "kw": ("kw", 1.0),
    "mw": ("kw", 1e3),
    "w": ("kw", 1e-3),
    "kvar": ("kvar", 1.0),
    "mvar": ("kvar", 1e3),
    "var": ("kvar", 1e-3),
}
_FILLERS = {"i", "p", "q", "current", "active", "real", "reactive", "power", "flow", "phase", "from", "total"}
_FILLERS |= {"magnitude", "mag", "thru", "in"}


@dataclass(frozen=True)
class Flow:
    """A current or power into one terminal of a branch."""

    element: str
    ends: tuple[str, str]  # the model's names; blank if not given
    terminal: int  # from 1, or 0 if not given
    nodes: Nodes  # () for all phases together
    conductor: int  # from 1, where the table counts conductors instead of naming phases; else 0
    quantity: str
    value: float


class _Column(NamedTuple):
    quantity: str
    factor: float
    nodes: Nodes = ()
    conductor: int = 0


def read_flows(path: Path, mapping: TableMapping) -> list[Flow]:
    """Read a table of flows, with a row or a column per phase. Powers come in kW and kvar."""

    def is_header(row: Sequence[str]) -> bool:
        return any(bare(cell) in (*_ELEMENT, *_FROM) for cell in row) and any(
            _column(cell) or words(cell) in _FILLERS - {"phase", "from"} or "power" in words(cell) for cell in row
        )

    table = read_table(path, is_header, "element (or from_bus and to_bus), and amps, kw or kvar")
    columns = {i: found for i, header in enumerate(table.headers) if (found := _column(header))}
    if not columns:
        raise InputError(f"{path}: no flow has a unit. Put A, kA, kW, MW, kvar or Mvar in its header.")
    keys = [(c.quantity, c.nodes, c.conductor) for c in columns.values()]
    if twice := [table.label(i) for i, key in zip(columns, keys, strict=True) if keys.count(key) > 1]:
        raise InputError(f"{path}: the columns {twice[0]} and {twice[1]} mean the same. Remove or rename one.")
    elements, starts, stops = (_texts(table, names) for names in (_ELEMENT, _FROM, _TO))
    terminals, phase = _texts(table, ("terminal",)), table.find(("phase", "ph"))
    labels = _texts(table, ("phase", "ph"))
    flows = []
    for column, meaning in columns.items():
        for row, value in enumerate(table.numbers(column, blanks=True).tolist()):
            if math.isnan(value):
                continue
            nodes: Nodes | None = meaning.nodes
            if not nodes and phase is not None and labels[row]:
                nodes = mapping.phases.get(
                    labels[row].lower(), (0,) if labels[row] == "0" else phase_nodes(labels[row])
                )
            if nodes is None or len(nodes) > 1:
                raise table.error(row, phase or 0, "is not one phase. Write A, B or C, or total for all.")
            if not elements[row] and not (starts[row] and stops[row]):
                raise table.error(row, column, "has no element, nor a from and a to bus. Give either.")
            ends = mapping.bus(starts[row]), mapping.bus(stops[row])
            terminal = int(terminals[row]) if re.fullmatch("[1-9]", terminals[row]) else 0
            where = elements[row].lower(), ends, terminal, nodes, meaning.conductor
            flows.append(Flow(*where, meaning.quantity, value * meaning.factor))
    return flows


def _texts(table: Table, names: Sequence[str]) -> list[str]:
    found = [i for name in names for i, header in enumerate(table.headers) if bare(header) == name]
    return table.cells(found[0]) if found else [""] * len(table)


def _column(header: str) -> _Column | None:
    if exported := re.fullmatch(r"I1_(\d+)", header, re.IGNORECASE):  # OpenDSS's Export Currents
        return _Column("amps", 1.0, (), int(exported[1]))
    text = re.sub(r"[(\[]a[)\]]", " amps ", header.lower())
    text = re.sub(r"\b(i|p|q|kw|kvar|amps)([abc])\b", r"\1 \2", text.replace("_", " "))
    parts = words(text).split()
    units = [_UNITS[part] for part in parts if part in _UNITS]
    phases = [part for part in parts if part in ("a", "b", "c")]
    if not units and {"i", "current"} & set(parts):
        units = [("amps", 1.0)]
    if len(set(units)) != 1 or any(part not in {*_UNITS, *_FILLERS, *phases} for part in parts):
        return None
    return _Column(*units[0], phase_nodes(phases[0]) or () if phases else ())
