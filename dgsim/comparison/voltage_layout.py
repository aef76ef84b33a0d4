"""Finding the table of voltages in a file, and deciding which of its columns hold what."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, zip_longest
from pathlib import Path
from typing import Literal

from dgsim.comparison.mapping import TableMapping
from dgsim.comparison.voltage_headers import Heading, Unit, heading, phase_nodes
from dgsim.comparison.voltage_report import shown_voltages
from dgsim.errors import InputError, suggest
from dgsim.inputs.tables.grid import grid_from_bytes
from dgsim.inputs.tables.table import Grid, HeaderTest, Table, bare, find_header, is_data, words
from dgsim.inputs.text import read_bytes

_BUS = re.compile(r"(bus|busbar|node|terminal|knoten|barra|nudo)(name|id|no|nr|number|num|i)?|(loc|element)?name|id")
_FOLDER = ("in folder", "folder", "fold id", "substation")
_PHASE = ("phase", "phases", "ph", "phase id", "phase name", "phasing", "conductor", "fase")
_USE_MAPPING = "Name the columns under [columns] in a file given with --mapping."


@dataclass(frozen=True)
class Slot:
    """The columns of one voltage in each row. There are several magnitudes if it comes in several units."""

    magnitudes: tuple[Heading, ...]
    angle: Heading | None
    phase: int | None = None  # the column that names its phase, if its header does not


@dataclass(frozen=True)
class Layout:
    """A table and the meaning of its columns."""

    table: Table
    name: str
    bus: int
    folder: int | None
    nominal: Heading | None
    slots: tuple[Slot, ...]
    node_numbers: bool = False  # phases are OpenDSS's, where 12 is a node and 0 an unused slot


def read_layout(path: Path, mapping: TableMapping, buses: Collection[str]) -> Layout:
    """Find the table. `buses` are the model's, which tell a column of names from one of row numbers."""
    data = read_bytes(path)
    if (shown := shown_voltages(data, path)) is not None:
        layout = _general(shown, {"bus": 0, "phase": 1}, mapping, buses)
        return replace(layout, name="OpenDSS Show Voltages", node_numbers=True)
    named = [header for header in mapping.columns.values() if isinstance(header, str)]
    has_magnitude = any(key.startswith("magnitude") for key in mapping.columns)

    def is_header(row: Sequence[str], indexed: bool = False) -> bool:
        if named:
            return sum(map(bool, row)) > 1 and any(_same(cell, name) for cell in row for name in named)
        has_bus = "bus" in mapping.columns or any(map(_is_bus, row)) or (indexed and _is_index(row[0]))
        kinds = (heading(0, cell) for cell in row if cell and not is_data(cell) and not _is_bus(cell))
        return has_bus and (has_magnitude or any(h and h.kind == "magnitude" for h in kinds))

    grid = grid_from_bytes(data, path, lambda sheet: _header_row(sheet, is_header) is not None)
    found = _header_row(grid, is_header) or _header_row(grid, lambda row: is_header(row, indexed=True))
    if found is None:
        widest = max(grid.rows[:20], key=len)
        wanted = f'"{named[0]}" of the mapping' if named else "for a bus and a voltage, such as bus,phase,vm_pu"
        raise InputError(
            f'{path}: no row has the headers {wanted}; the table has "{", ".join(widest)[:200]}". {_USE_MAPPING}'
        )
    grid, header = found
    # With positions alone in the mapping, the table may have no header.
    headless = has_magnitude and not named and any(map(is_data, grid.rows[header]))
    table = Table.at(grid, None if headless else header)
    given = {key: _locate(table, key, wanted) for key, wanted in mapping.columns.items()}
    if not has_magnitude and (slots := _opendss_slots(table, mapping.unit)):
        base = table.find(["basek v", "basekv", "base k v", "base kv"])
        nominal = None if base is None else Heading(base, "nominal", (), "kV", "ll")
        bus = _bus_column(table, given, mapping, buses)
        return Layout(table, "OpenDSS Export Voltages", bus, None, nominal, slots, node_numbers=True)
    return _general(table, given, mapping, buses)


def _header_row(grid: Grid, is_header: HeaderTest) -> tuple[Grid, int] | None:
    """Return the header's row, in a grid where a second row of headers or units has been joined to it."""
    header = find_header(grid, is_header)
    if header is None:
        return None
    rows, lines = list(grid.rows), list(grid.lines)
    above, below = rows[header - 1] if header else [], rows[header + 1 : header + 2]
    if sum(bool(phase_nodes(cell)) and not is_data(cell) for cell in above) >= max(2, sum(map(bool, above))):
        rows[header] = _joined(rows[header], _spread(above, len(rows[header])))
    if below and not any(map(is_data, below[0])) and _continues(rows[header], below[0]):
        merged = any(cell and not top for top, cell in zip_longest(rows[header], below[0]))
        tops = _spread(rows[header], len(below[0])) if merged else rows[header]
        rows[header] = _joined(tops, below[0])
        del rows[header + 1], lines[header + 1]
    return replace(grid, rows=rows, lines=lines), header


def _continues(header: Sequence[str], row: Sequence[str]) -> bool:
    """Whether the row holds units or more header, rather than a bus with no voltage."""
    units = sum(cell.strip("[]()").lower() in ("kv", "p.u.", "pu", "deg", "v", "%") for cell in row)
    named = any(_is_bus(top) and cell.strip("-[]()") for top, cell in zip(header, row, strict=False))
    return units > 1 or not named


def _spread(row: Sequence[str], width: int) -> list[str]:
    """Repeat each merged cell over the blank cells to its right."""
    cells: list[str] = []
    for cell in [*row, *[""] * (width - len(row))]:
        cells.append(cell or (cells[-1] if cells else ""))
    return cells


def _joined(row: Sequence[str], more: Sequence[str]) -> list[str]:
    pairs = zip_longest(row, (cell.strip("-[]()") for cell in more), fillvalue="")
    return [f"{cell} ({extra})".strip() if extra else cell for cell, extra in pairs]


def _is_bus(header: str) -> bool:
    return bool(_BUS.fullmatch(bare(header).replace(" ", "")))


def _is_index(header: str) -> bool:
    """Whether this is how a data frame heads the labels of its rows."""
    return words(header) in ("", "index", "unnamed 0")


def _same(header: str, wanted: str) -> bool:
    return bool(header) and words(wanted) in (words(header), bare(header))


def _locate(table: Table, key: str, wanted: str | int) -> int:
    headers = table.headers
    if isinstance(wanted, int):
        found = [wanted - 1] if 1 <= wanted <= len(headers) else []
    else:
        # The exact spelling comes first, since "U" and "u" are different columns.
        found = [i for i, header in enumerate(headers) if header == wanted or header.startswith(f"{wanted} (")]
        found = found or [i for i, header in enumerate(headers) if _same(header, wanted)]
    if len(found) != 1:
        fault = "fits several columns. Give its position, from 1." if found else "is not in the table."
        hint = "" if found else suggest(str(wanted), headers) or f" It has {', '.join(headers)[:200]}."
        raise InputError(f'{table.path}: the mapping\'s column {key} = "{wanted}" {fault}{hint}')
    return found[0]


def _opendss_slots(table: Table, chosen: Unit | None) -> tuple[Slot, ...]:
    place = {words(header): column for column, header in enumerate(table.headers)}
    slots: list[Slot] = []
    while (node := place.get(f"node {(n := len(slots) + 1)}")) is not None:
        sizes: tuple[tuple[str, Unit], ...] = ((f"pu {n}", "pu"), (f"magnitude {n}", "V"))
        magnitudes = [Heading(place[key], "magnitude", (), unit, "ln") for key, unit in sizes if key in place]
        if not magnitudes:
            break
        magnitudes = [h for h in magnitudes if h.unit == chosen] or magnitudes[: 1 if chosen else 2]
        angle = Heading(place[f"angle {n}"], "angle", radians=False) if f"angle {n}" in place else None
        slots.append(Slot(tuple(magnitudes), angle, node))
    return tuple(slots)


def _bus_column(table: Table, given: dict[str, int], mapping: TableMapping, buses: Collection[str]) -> int:
    if "bus" in given:
        return given["bus"]
    columns = [i for i, header in enumerate(table.headers) if _is_bus(header) and i not in given.values()]
    if not columns and _is_index(table.headers[0]):
        labels = table.cells(0)
        # Rows numbered from 0 would match buses numbered from 1, each with its neighbour's voltage.
        if labels[:3] == ["0", "1", "2"] and mapping.bus("0") not in buses:
            raise InputError(
                f'{table.path}: its first column numbers the rows from 0, but the model has no bus "0". Add a column '
                '"bus" with the names, or translate the numbers in a file given with --mapping.'
            )
        return 0
    if not columns:
        raise InputError(f"{table.path}: no column names the bus. {_USE_MAPPING}")

    def merit(column: int) -> tuple[int, bool]:
        names = {mapping.bus(cell).partition(".")[0] for cell in table.cells(column)}
        return sum(name in buses for name in names), "name" in words(table.headers[column])

    return max(columns, key=merit)


def _general(table: Table, given: dict[str, int], mapping: TableMapping, buses: Collection[str]) -> Layout:
    bus = _bus_column(table, given, mapping, buses)
    folders = [i for name in _FOLDER for i, h in enumerate(table.headers) if bare(h) == name and i != bus]
    phase = given["phase"] if "phase" in given else _phase_column(table, bus)
    taken = {bus, phase, *given.values()}
    seen = [h for i, text in enumerate(table.headers) if i not in taken and (h := heading(i, text))]
    magnitudes, angles = (_mapped(table, given, kind) for kind in ("magnitude", "angle"))
    if not magnitudes:
        seen = _with_matpower_angle(table, _without_sequences(table, seen))
        magnitudes = _best([h for h in seen if h.kind == "magnitude"], mapping)
    if not magnitudes:
        raise InputError(f"{table.path}: no column of {', '.join(table.headers)[:200]} is a voltage. {_USE_MAPPING}")
    if phase is not None and len(magnitudes) == 1 and not magnitudes[0].exact:
        # The 1 of "Feeder 1 voltage" is no phase when the rows name theirs.
        magnitudes = [replace(magnitudes[0], nodes=())]
    angles = angles or [h for h in seen if h.kind == "angle"]
    slots = []
    for nodes in dict.fromkeys(h.nodes for h in magnitudes):
        own = [h for h in magnitudes if h.nodes == nodes]
        for first, second in combinations(own, 2):
            if first.unit == second.unit or mapping.unit:
                raise InputError(
                    f"{table.path}: the columns {table.label(first.column)} and {table.label(second.column)} "
                    f"could each be the voltage. {_USE_MAPPING}"
                )
        slots.append(Slot(tuple(own), _angle_of(own, angles), None if nodes else phase))
    name = "a column per phase" if magnitudes[0].nodes else "a row per bus" + " and phase" * (phase is not None)
    first_header = table.headers[magnitudes[0].column]
    if re.match(r"[uU][l1]?, ?Magnitude", first_header):
        name = f"a PowerFactory table with {name}"
    elif re.fullmatch(r"Vpu[ABC]", first_header):
        name = f"CYME's keywords, {name}"
    nominal = max((h for h in seen if h.kind == "nominal"), key=lambda h: h.basis == "ll", default=None)
    return Layout(table, name, bus, given.get("folder", next(iter(folders), None)), nominal, tuple(slots))


def _phase_column(table: Table, bus: int) -> int | None:
    columns = [i for i, header in enumerate(table.headers) if bare(header) in _PHASE]
    columns = [i for i in columns if not heading(i, table.headers[i])]  # "Phase (deg)" is an angle
    for i, header in enumerate(table.headers):
        # Beside a bus, OpenDSS users call the phase its node.
        if i != bus and bare(header) == "node" and all(map(phase_nodes, filter(None, table.cells(i)))):
            columns.append(i)
    return next(iter(columns), None)


def _mapped(table: Table, given: dict[str, int], kind: Literal["magnitude", "angle"]) -> list[Heading]:
    found = []
    for key, column in given.items():
        if key.startswith(kind):
            header = table.headers[column]
            bracket = re.search(r"[(\[].*", header)
            said = heading(column, header) or heading(column, f"v {bracket[0] if bracket else ''}")
            nodes = phase_nodes(key.partition("_")[2]) or ()
            found.append(replace(said or Heading(column, kind), kind=kind, nodes=nodes, exact=True))
    return found


def _without_sequences(table: Table, seen: list[Heading]) -> list[Heading]:
    """V1, V2 and V3 are phases, but V1 alone, or beside V0, is the positive sequence."""
    numbers = {h.nodes for h in seen if h.numbered and len(h.nodes) == 1}
    has_zero = any(re.match(r"[uv] 0\b", words(header)) for header in table.headers)
    if not has_zero and numbers != {(1,)}:
        return seen
    return [replace(h, nodes=()) if h.numbered else h for h in seen if not h.numbered or h.nodes == (1,)]


def _with_matpower_angle(table: Table, seen: list[Heading]) -> list[Heading]:
    """Va is phase A beside Vb or Vc, and otherwise the angle that goes with Vm."""
    if any(h.nodes not in ((), (1,)) for h in seen) or all(h.nodes for h in seen if h.kind == "magnitude"):
        return seen
    return [
        replace(h, kind="angle", nodes=()) if words(table.headers[h.column]).split()[:1] == ["va"] else h for h in seen
    ]


def _best(magnitudes: list[Heading], mapping: TableMapping) -> list[Heading]:
    """Keep the columns that say the most about themselves."""
    basis = mapping.basis or "ln"
    preferences: tuple[Callable[[Heading], bool], ...] = (
        lambda h: h.exact,
        lambda h: bool(h.nodes),
        lambda h: len(h.nodes) == 2 or (h.basis or "ln") == basis,
    )
    for prefer in preferences:
        magnitudes = [h for h in magnitudes if prefer(h)] or magnitudes
    with_unit = [h for h in magnitudes if h.unit is not None and mapping.unit in (None, h.unit)]
    return [h for h in magnitudes if h in with_unit or all(h.nodes != other.nodes for other in with_unit)]


def _angle_of(magnitudes: list[Heading], angles: list[Heading]) -> Heading | None:
    first = magnitudes[0]
    between = first.basis == "ll" or len(first.nodes) == 2
    fitting = [h for h in angles if h.nodes == first.nodes and (between or h.basis != "ll")]
    fitting = [h for h in fitting if h.exact] or fitting
    if len(fitting) == 1:
        return fitting[0]
    # Failing a header of its own, an angle belongs to the magnitude on its left.
    beside = {h.column + 1 for h in magnitudes}
    return next((h for h in angles if h.column in beside and h.nodes in ((), first.nodes)), None)
