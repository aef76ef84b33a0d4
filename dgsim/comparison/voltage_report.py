"""The text that OpenDSS prints for `Show Voltages`, laid out as a table."""

from __future__ import annotations

import re
from pathlib import Path

from dgsim.errors import InputError
from dgsim.inputs.tables.table import Table
from dgsim.inputs.text import decode

# A bus, or a dash for the bus above; a node or two; kV /_ degrees; pu; and the base kV.
_ROW = re.compile(r"\s*(\S+)[ .]+?(\d+(?:-\d+)?) +(\S+) +/_ *(\S+) +(\S+) +(\S+).*")


def shown_voltages(data: bytes, path: Path) -> Table | None:
    """Return the voltage of each node, or None if the file is no such report."""
    title = data[:400].replace(b"\x00", b"")
    if re.search(rb"SYMMETRICAL COMPONENT .*VOLTAGES BY BUS|VOLTAGES BY CIRCUIT ELEMENT", title):
        raise InputError(
            f'{path}: this report of OpenDSS does not list each node once. Use "Export Voltages" or '
            '"Show Voltages LN Nodes".'
        )
    if b"VOLTAGES BY BUS & NODE" not in title:
        return None
    rows, lines, bus = [], [], ""
    for number, line in enumerate(decode(data, path)[0].split("\n"), start=1):
        if "/_" not in line:
            continue
        if (row := _ROW.fullmatch(line)) is None:
            raise InputError(f'{path}, line {number}: "{line.strip()[:60]}" is cut short. Save the report again.')
        bus = bus if row[1] == "-" else row[1].rstrip(".")
        rows.append([bus, *row.groups()[1:]])
        lines.append(number)
    return Table(path, ("Bus", "Node", "V (kV)", "Angle (deg)", "V (pu)", "Base kV (LL)"), rows, lines, "")
