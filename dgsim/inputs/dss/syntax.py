"""As much of the OpenDSS command language as is needed to follow files and to quote names."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from dgsim.errors import InputError

# In the engine's own order: an abbreviation means the first command that starts with it.
_COMMAND_NAMES = """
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
_OPTION_NAMES = """
type element hour sec year frequency stepsize mode random number time class object circuit editor tolerance
maxiterations h loadmodel loadmult normvminpu normvmaxpu emergvminpu emergvmaxpu %mean %stddev ldcurve %growth
genkw genpf capkvar addtype allowduplicates zonelock ueweight lossweight ueregs lossregs voltagebases algorithm
trapezoidal autobuslist controlmode tracecontrol genmult defaultdaily defaultyearly allocationfactors cktmodel
pricesignal pricecurve terminal basefrequency harmonics maxcontroliter bus datapath keeplist reduceoption
demandinterval %normal diverbose casename markercode nodewidth log recorder overloadreport voltexceptionreport
cfactors showexport numallociterations defaultbasefrequency markswitches switchmarkercode daisysize
marktransformers transmarkercode transmarkersize loadshapeclass earthmodel querylog markcapacitors
markregulators markpvsystems markstorage capmarkercode regmarkercode pvmarkercode storemarkercode capmarkersize
regmarkersize pvmarkersize storemarkersize neglectloady markfuses fusemarkercode fusemarkersize markreclosers
reclosermarkercode reclosermarkersize registryupdate markrelays relaymarkercode relaymarkersize processtime
totaltime steptime sampleenergymeters miniterations dssvisualizationtool keepload zmag seasonrating seasonsignal
linetypes eventlogdefault longlinecorrection showreports numcpus numcores numactors activeactor cpu
actorprogress parallel concatenatereports numanodes
"""
COMMAND_NAMES, OPTION_NAMES = tuple(_COMMAND_NAMES.split()), tuple(_OPTION_NAMES.split())

# Only a space or a tab parts two words, as in the engine.
_VALUE = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]|/(?!/))+"""
_TOKEN = re.compile(rf"[ \t]*(?P<all>(?P<first>{_VALUE}|(?=[,=]))(?P<equals>[ \t]*=[ \t]*(?P<second>{_VALUE})?)?)")
_AFTER = re.compile(r"[ \t]*[,=]?")
_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """One `name=value` or bare value of a command, and where it stands in the line."""

    name: str
    value: str
    start: int
    end: int
    opener: str = ""  # the quote or bracket around the value

    def written(self) -> str:
        """Return the value in its own quotes, so that the engine reads it as it would have."""
        return f"{self.opener}{self.value}{_QUOTES.get(self.opener, '')}"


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


def tokens(line: str, most: int = -1) -> list[Token]:
    """Split a command, up to its comment, into at `most` so many words."""
    found: list[Token] = []
    position = 0
    while len(found) != most and (match := _TOKEN.match(line, position)):
        name, value = (unquote(match["first"]), match["second"] or "") if match["equals"] else ("", match["first"])
        opener = value[:1] if value[:1] in _QUOTES else ""
        found.append(Token(name.lower(), unquote(value), match.start("all"), match.end(), opener))
        after = _AFTER.match(line, match.end())
        position = after.end() if after else len(line)
    return found


def verb(line: str) -> str:
    """Return the command's full name: 'edit' for `Class.name.property=value`, '' for a comment."""
    words = tokens(line, 1)
    if not words or not words[0].value:
        return ""
    word = words[0].value.lower()
    return "edit" if words[0].name else spelled_out(word, COMMAND_NAMES) or word


@lru_cache(maxsize=4096)
def spelled_out(word: str, names: tuple[str, ...]) -> str:
    """Return the name that the engine takes a word for: itself, or else the first that starts with it; or ""."""
    return word if word in names else next((name for name in names if name.startswith(word)), "")
