"""As much of the OpenDSS command language as is needed to follow files and to quote names."""

from __future__ import annotations

import re
from functools import cache
from typing import NamedTuple

from dgsim.errors import InputError

# In the engine's own order: an abbreviation means the first command that starts with it.
_COMMANDS = """
new edit more m ~ select save show solve enable disable plot reset compile set dump open close //
redirect help quit ? next panel sample clear about calcvoltagebases setkvbase buildy get init export
fileedit voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses
allocateloads formedit totals capacity classes userclasses zsc zsc10 zscrefresh ysc puvoltages varvalues
varnames buscoords makebuslist makeposseq reduce interpolate alignfile top rotate vdiff summary
distribute di_plot comparecases yearlycurves cd visualize closedi doscmd estimate reconductor _initsnap
_solvenocontrol _samplecontrols _docontrolactions _showcontrolqueue _solvedirect _solvepflow addbusmarker
uuids setloadandgenkv cvrtloadshapes nodediff rephase setbusxy updatestorage obfuscate latlongcoords
batchedit pstcalc variable reprocessbuses clearbusmarkers relcalc var cleanup finishtimestep nodelist
connect disconnect remove calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads
exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords clearall comhelp newactor wait
solveall abort clone
"""

_VALUE = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+"""
_TOKEN = re.compile(rf"[\s,]*(?P<all>(?P<first>{_VALUE})(?P<equals>\s*=\s*(?P<second>{_VALUE})?)?)")
_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """One `name=value` or bare value of a command, and where it stands in the line."""

    name: str
    value: str
    start: int
    end: int


def unquote(text: str) -> str:
    """Strip one pair of OpenDSS quotes or brackets."""
    closer = _QUOTES.get(text[:1])
    return text[1:].removesuffix(closer) if closer else text


def quote(name: str) -> str:
    """Write a name so that OpenDSS reads it as one value, whatever it holds."""
    if re.fullmatch(r"[\w.-]+", name):
        return name
    if not re.search(r"[\x00-\x1f]", name):
        for opener, closer in _QUOTES.items():
            if closer not in name:
                return f"{opener}{name}{closer}"
    raise InputError(f"{name!r} cannot be written in an OpenDSS script. Rename it.")


def tokens(line: str) -> list[Token]:
    """Split a command, up to its comment."""
    found = []
    position = 0
    while match := _TOKEN.match(line, position):
        first = unquote(match["first"])
        name, value = (first.lower(), unquote(match["second"] or "")) if match["equals"] else ("", first)
        found.append(Token(name, value, match.start("all"), match.end()))
        position = match.end()
    return found


def verb(line: str) -> str:
    """Return the command's full name: 'edit' for `Class.name.property=value`, '' for a comment."""
    match = _TOKEN.match(line)
    if match is None:
        return ""
    return "edit" if match["equals"] else _spelled_out(unquote(match["first"]).lower())


@cache
def _spelled_out(word: str) -> str:
    names = _COMMANDS.split()
    return word if word in names else next((name for name in names if name.startswith(word)), word)
