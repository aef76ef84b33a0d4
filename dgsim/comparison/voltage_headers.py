"""What the headers and phase labels of another tool's voltage table mean."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

Nodes = tuple[int, ...]  # (2,) is phase B, (1, 2) is between A and B, () is the whole bus
Unit = Literal["pu", "V", "kV", "percent", "120V"]
Basis = Literal["ln", "ll"]

UNITS: dict[Unit, str] = {
    "pu": "per unit",
    "V": "volts",
    "kV": "kV",
    "percent": "percent",
    "120V": "volts on a 120 V base",
}
NEUTRAL = -1

_SPELLINGS = (
    (r"%|per ?cent|pct|\bpc\b", " percent "),
    (r"p\. ?u\b\.?|\bp u\b|per[- ]?unit", " pu "),
    (r"\u00b0|degrees?|\bgrad\b", " deg "),
    (r"radians?", " rad "),
    (r"[\u2220\u03b8\u03c6\u03b4]|theta|phiu?|angles?|winkel", " ang "),
    (r"kilovolts?", " kv "),
    (r"\b(l|line|ph|phase)[- ]+(to[- ]+)?(l|line|ph|phase)\b|\bul\b", " v ll "),
    (r"\b(l|line|ph|phase)[- ]+(to[- ]+)?(n|g|e|neutral|ground|earth)\b", " v ln "),
    (r"(?<=[abc123]) ?- ?(?=([abcng123]|l[123])\b)", ""),
    (r"120 ?v(olts?)?", " 120 "),
    (r"[(\[] ?v ?[)\]]|(?<=\w) +v *$", " volts "),
)
_VOLTAGE = {"voltages", "voltage", "volts", "volt", "spannung", "tension", "vm", "v", "u"}
_SIZE = {"magnitude", "betrag", "magn", "mag", "abs"}
_ANGLE = {"ang", "deg", "rad"}
_NOMINAL = {"nominal", "rated", "base", "nom", "vn", "un"}
_OTHERS = {"pu", "kv", "percent", "120", "ll", "ln", "lg", "phase", "ph", "bus", "node", "rms", "in", "on"}
_OTHERS |= {"of", "actual", "solved", "value"}
_KNOWN = sorted(_VOLTAGE | _SIZE | _ANGLE | _NOMINAL | _OTHERS, key=lambda word: (-len(word), word))
_PHASE = r"l[123](?:l[123]|n)?|[abc][abcng]?|[0-3][123n]?"
# A header with an unknown word may still be the voltage, but never with one of these.
_NOT_THE_VOLTAGE = re.compile(
    r"drop|rise|(?<!no)min|max|low|high|limit|[iu][mn]bal|dev|diff|delta|err|gap|change|set|target|sched|seq|zero"
    r"|neg|real|imag|curr|amp|power|[km]w|[km]va|load(?! ?flow)|loss|thd|level|class|source|from|tap|fault"
    r"|initial|av[eg]|mean|neutral|resid|factor|\b(i[abc]?|d[uv]|[pqsnrxz]|pf|re|im)\b"
)


@dataclass(frozen=True)
class Heading:
    """A column that holds a voltage's magnitude or angle, or the bus's nominal voltage."""

    column: int
    kind: Literal["magnitude", "angle", "nominal"]
    nodes: Nodes = ()
    unit: Unit | None = None
    basis: Basis | None = None
    radians: bool | None = None
    numbered: bool = False  # V1 may be phase A or the positive sequence
    exact: bool = True  # every word of the header is known


def phase_nodes(label: str) -> Nodes | None:
    """Return the nodes that a label such as "B", "2", "L2", "B-N" or "AB" names, or None."""
    text = re.sub(r"phase|^ph|\.0$|[\s_./-]", "", label.lower())
    if text in ("n", "neutral"):
        return (NEUTRAL,)
    if text in ("abc", "abcn", "123", "all", "total"):
        return ()
    if re.fullmatch(r"(l?[123]|[abc]){1,2}[nge]?", text):
        nodes = tuple("abc123".index(mark) % 3 + 1 for mark in text if mark in "abc123")
        return nodes if len(set(nodes)) == len(nodes) else None
    return (int(text),) if re.fullmatch(r"[1-9][0-9]?", text) else None


def phase_label(nodes: Nodes) -> str:
    """Turn (1, 2) into "AB"."""
    return "".join("ABC"[n - 1] if 1 <= n <= 3 else "N" if n == NEUTRAL else str(n) for n in nodes)


def heading(column: int, header: str) -> Heading | None:
    """Return what a header says, or None if its column is not about the bus's voltage."""
    text = _respelled(header)
    parts = [_split(word) for word in re.findall(r"[^\W_]+", text)]
    exact = None not in parts
    found = [piece for part in parts for piece in part or ()]
    said = set(found)
    phases = [piece for piece in found if piece not in _KNOWN]
    if not exact and _NOT_THE_VOLTAGE.search(text):
        return None
    if said & _ANGLE and len(phases) > 1 and re.match(r"va\b", text):
        del phases[0]  # in va_b_degree, the first a stands for angle
    nodes = phase_nodes("".join(phases)) if phases else ()
    if nodes is None or re.search(r"\d ?/ ?[uv]", text):  # V2/V1 is a measure of unbalance
        return None
    numbered = bool(phases) and phases[-1].isdigit()
    basis: Basis | None = "ll" if "ll" in said else "ln" if said & {"ln", "lg"} else None
    unit = _unit(said, header)
    if said & _ANGLE:
        radians = True if "rad" in said else False if "deg" in said else None
        return Heading(column, "angle", nodes, None, basis, radians, numbered, exact)
    if said & _NOMINAL and not nodes and unit not in ("120V", "percent", "pu"):
        # "Base volts" is some tools' name for the voltage on a 120 V base, so only kV counts.
        return Heading(column, "nominal", (), unit, basis) if unit == "kV" and exact else None
    if "base" in said and unit != "120V":
        # CYME's VBaseA is on a base that the user chooses, so the values must tell.
        is_solved = bool(nodes) and unit in (None, "V")
        return Heading(column, "magnitude", nodes, None, basis) if is_solved and exact else None
    if said & _NOMINAL - {"base"} and unit not in ("percent", "pu"):
        return None
    if said & (_VOLTAGE | _SIZE) or unit in ("pu", "kV", "120V") or (exact and nodes and not numbered):
        # "Phase A" or "kV" alone yields to any column that says it is a voltage.
        exact = exact and bool(said & (_VOLTAGE | _SIZE) or unit == "pu" or (unit and nodes))
        return Heading(column, "magnitude", nodes, unit, basis, None, numbered, exact)
    return None


def _respelled(header: str) -> str:
    text = unicodedata.normalize("NFKD", header[:200]).lower().replace("_", " ")
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"^m:", "", text)  # PowerFactory's variable names, as in m:u:A
    for pattern, word in _SPELLINGS:
        text = re.sub(pattern, word, text)
    return text


@lru_cache(maxsize=4096)
def _split(word: str) -> tuple[str, ...] | None:
    """Cut a run-together word such as "vpua" into known pieces, or return None."""
    if not word:
        return ()
    starts = [known for known in _KNOWN if word.startswith(known)]
    starts += [word[:n] for n in (4, 3, 2, 1) if re.fullmatch(_PHASE, word[:n])]
    cuts = [(start, *rest) for start in starts if (rest := _split(word[len(start) :])) is not None]
    # "vmag" is V mag rather than Vm A-G, and two labels in a word ("cab") are an accident of spelling.
    labels = {cut: sum(piece not in _KNOWN for piece in cut) for cut in cuts}
    return min((cut for cut in cuts if labels[cut] <= 1), key=labels.__getitem__, default=None)


def _unit(said: set[str], header: str) -> Unit | None:
    marks: tuple[tuple[str, Unit], ...] = (
        ("120", "120V"),
        ("pu", "pu"),
        ("percent", "percent"),
        ("kv", "kV"),
        ("volts", "V"),
    )
    for word, unit in marks:
        if word in said:
            return unit
    # PowerFactory tells per unit from kV by the letter's case alone.
    if letter := re.match(r"(?:m:(?=.l?:)|(?=.[l1]?, ?Magnitude))([uU])", header):
        return "pu" if letter[1] == "u" else "kV"
    return None
