"""What of a script may reach the engine: only what a study needs. Nothing here writes a file or loads a library.

Each word is first spelled out as the engine would complete it, and the engine is then sent that spelling.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from dgsim.errors import InputError
from dgsim.inputs.dss.syntax import Token, spelled_out

# The commands that build a model or set its state. All others only show or write something, and are skipped.
COMMANDS = frozenset(
    {
        *("new", "edit", "more", "m", "~", "batchedit", "select", "?", "var", "set", "solve", "clear", "clearall"),
        *("enable", "disable", "open", "close", "reset", "init", "next", "sample", "cleanup", "finishtimestep"),
        *("calcvoltagebases", "setkvbase", "setloadandgenkv", "buildy", "makebuslist", "reprocessbuses"),
        *("allocateloads", "capacity", "makeposseq", "reduce", "remove", "reconductor", "obfuscate", "updatestorage"),
        *("buscoords", "latlongcoords", "setbusxy", "interpolate", "rotate"),
        *("_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions", "_solvedirect", "_solvepflow"),
    }
)
# Of those, what an upgrade may do: change elements, and say where its new buses are and at what voltage.
BUILDS = frozenset({"new", "edit", "more", "m", "~", "batchedit", "enable", "disable", "open", "close", "reconductor"})
DESCRIBES = frozenset({"var", "calcvoltagebases", "setkvbase", "makebuslist", "buscoords", "latlongcoords", "setbusxy"})
OPTIONS = frozenset(
    {
        *("type", "class", "element", "object", "terminal", "bus", "circuit", "allowduplicates", "cktmodel"),
        *("mode", "hour", "sec", "time", "year", "stepsize", "h", "number", "random", "%mean", "%stddev"),
        *("frequency", "basefrequency", "defaultbasefrequency", "voltagebases", "earthmodel", "longlinecorrection"),
        *("tolerance", "maxiterations", "miniterations", "algorithm", "controlmode", "maxcontroliter"),
        *("loadmodel", "loadmult", "genmult", "%growth", "defaultdaily", "defaultyearly", "loadshapeclass", "ldcurve"),
        *("pricesignal", "pricecurve", "allocationfactors", "cfactors", "numallociterations", "sampleenergymeters"),
        *("normvminpu", "normvmaxpu", "emergvminpu", "emergvmaxpu", "%normal", "seasonrating", "seasonsignal"),
        *("zonelock", "keeplist", "keepload", "reduceoption", "zmag", "trapezoidal", "ueweight", "ueregs"),
    }
)
# The modes that are power flows. The others, such as harmonics and fault studies, are studies of their own.
MODES = frozenset({"snap", "daily", "yearly", "dutycycle", "time", "peakday", "direct"})
_ALL_MODES = (
    *("snapshot", "daily", "yearly", "m1", "ld1", "peakday", "dutycycle", "direct", "mf", "faultstudy", "m2", "m3"),
    *("ld2", "autoadd", "dynamics", "harmonics", "time", "harmonict"),
)
LIBRARIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
DATA_FILES = frozenset({"csvfile", "sngfile", "dblfile", "pqcsvfile"})
STAGED = re.compile(r"data\d+\.dat")  # what the reader calls its copies of data files
# A trace is a file. A mapped shape holds the same values as any other, but the engine cannot hand them back.
_NEEDLESS = frozenset({"debugtrace", "memorymapping"})
# The actions that a class may take, by the first letter, which is all that the engine reads. The rest save files.
_ACTIONS = {"loadshape": "n", "tshape": "", "priceshape": "", "monitor": "", "energymeter": "acr"}
GUARDED = LIBRARIES | DATA_FILES | _NEEDLESS | {"action"}


def mode_named(word: str) -> str:
    """Return the solution mode that the engine takes a word for. What it does not know is a snapshot."""
    word = word.lower()
    known = len(word) > 1 or word in ("y", "h", "t", "f")
    mode = next((mode for mode in _ALL_MODES if known and mode.startswith(word)), "snapshot")
    return "snap" if mode == "snapshot" else mode


def named(words: Sequence[Token], names: tuple[str, ...]) -> list[tuple[str, Token]]:
    """Give each word the full name of what it sets, or "". A bare value sets what follows the one before it."""
    found, place = [], -1
    for word in words:
        if not word.value:  # the engine reads no further
            break
        if word.name:
            name = spelled_out(word.name, names)
            place = names.index(name) if name else -1
        else:
            place += 1
            name = names[place] if place < len(names) else ""
        found.append((name, word))
    return found


def allowed_properties(kind: str, names: tuple[str, ...], words: Sequence[Token]) -> list[str]:
    """Return the `name=value` that may be set of an element, each by its full name. `names` are the class's.

    Raises InputError if the element would load a library, or read a file that dgsim has not.
    """
    kept = []
    for name, word in named(words, names):
        if not name:
            raise InputError(f'{kind} has no property "{word.name or word.value}". Correct that line.')
        if name in LIBRARIES:
            if word.value.strip().lower() not in ("", "none"):
                raise InputError(
                    f"the element loads a user-written DLL as its {name}, which dgsim does not run. Give it one of "
                    "OpenDSS's built-in models."
                )
        elif name in DATA_FILES and not STAGED.fullmatch(word.value):
            raise InputError(f'dgsim cannot tell that "{word.value}" is a file. Write {name}= in full before it.')
        elif name == "action" and kind == "fuse":
            # The engine writes past the end of an array for a fuse's action. Its state says the same.
            state = "open" if word.value[:1].lower() == "o" else "closed"
            kept.append(f"state=[{' '.join([state] * 6)}]")
        elif name == "action" and kind in _ACTIONS:
            kept += [f"action={letter}" for letter in _ACTIONS[kind] if word.value[0].lower() == letter]
        elif name not in _NEEDLESS:
            kept.append(f"{name}={word.written()}")
    return kept
