"""Units of load, output and price, as a study's keys and a file's own words name them."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

# Hardly any currency with cents has a mean price above this per kWh, or below it per MWh.
DOUBTFUL_PRICE = 3.0


@dataclass(frozen=True)
class Unit:
    """A unit. `scale` turns it into per unit, kW, kWh, kVA, A or a price per kWh, as its kind may be."""

    name: str
    kind: Literal["share", "power", "energy", "apparent", "current", "price"]
    scale: float = 1.0


PER_UNIT = Unit("per unit", "share")
PERCENT = Unit("%", "share", 0.01)
PER_KWH = Unit("per kWh", "price")
PER_MWH = Unit("per MWh", "price", 0.001)
CENTS = Unit("cents per kWh", "price", 0.01)
_AMPS = Unit("A", "current")
_PREFIXES = {"": 0.001, "k": 1.0, "M": 1e3, "G": 1e6}
_MEASURED = {
    unit.name.lower(): unit
    for prefix, scale in _PREFIXES.items()
    for unit in (
        Unit(f"{prefix}W", "power", scale),
        Unit(f"{prefix}Wh", "energy", scale),
        Unit(f"{prefix}VA", "apparent", scale),
    )
}
_POWER = r"(?<![a-z])([kmg]?(?:wh|w|va))(?:ac|dc|e|el)?(?![a-z])"
_SHARE = re.compile(
    r"(?<![a-z])(p\.? ?u|per.unit|normali[sz]ed|mult\w*|capacity factor)(?![a-z])"
    r"|(/|\bper\b) ?(peak|max|rated|base|nominal|nameplate|installed|capacity)"
)
_HUNDREDTHS = r"c|ct|cts|\w*cents?|p|pence|\u00a2|ore|\u00f8re|rappen|paise|gr"
# What a remark puts before or after a unit that is the table's, rather than that of a number in the remark.
_BEFORE_A_UNIT = r"(?:\bunits?\W*|\bin |[(\[] ?|^\W*)$"
_QUANTITY = re.compile(
    r"(?<![a-z\d])\d[\d.]* ?(?:%|[kmg]?(?:wh|wp|w|va)\b|amps?\b)"
    r"|[(\[]?(?:%|(?<![a-z])(?:[kmg]?(?:wh|wp|w|va)|amps?|a|pu)\b)[)\]]?[ :=]+[-+]?[\d.]+ *$"
)


def _plain(text: str) -> str:
    """Return the text in lower case and without accents, with "LoadMW" and "load_mw" as "load mw"."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])(?!(?<=k)[WV])|(?<=[a-z])(?=k[WV])|_", " ", text)
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)).lower()
    return re.sub(r"(?:(k)ilo|(m)ega|(g)iga|\b)watts?(?:[ -]?(h)ours?)?\b", r"\1\2\3w\4", text)


def parse_unit(text: str) -> Unit | None:
    """Return the unit of load or output that the whole text is, such as "MW", "A", "%" or "pu"."""
    name = _plain(text.strip().lower())
    if re.fullmatch(r"k?a|amps?|amperes?", name):
        return Unit("kA", "current", 1000) if name == "ka" else _AMPS
    if re.fullmatch(r"p\.?u\.?|per.unit", name):
        return PER_UNIT
    return PERCENT if name in ("%", "percent", "per cent") else _MEASURED.get(name)


def unit_in_header(header: str) -> Unit | None:
    """Return the unit of load or output that a header names."""
    text = _QUANTITY.sub("", _plain(header)) if re.search(r"[(\[].*\d", header) else _plain(header)
    if "%" in text or re.search(r"\b(pct|percent\w*|per cent)\b", text):
        return PERCENT
    if ratio := re.search(r"(?<![a-z])([kmg]?w)h? ?(?:/|per) ?([kmg]?w)(?:p|ac|dc)?\b", text):
        scale = _MEASURED[ratio[1]].scale / _MEASURED[ratio[2]].scale
        return (
            PER_UNIT if scale == 1 else Unit(f"{_MEASURED[ratio[1]].name}/{_MEASURED[ratio[2]].name}", "share", scale)
        )
    if _SHARE.search(text):
        return PER_UNIT
    # The last one counts, since a tag such as "W 12/P MW" ends with its unit; W/m2 and $/MWh are other things.
    if powers := re.findall(rf"{_POWER}( ?/ ?h\b)?(?! ?/ ?m)", re.sub(r"([$\u20ac\u00a3]|eur|usd) ?/ ?\w+", "", text)):
        name, per_hour = powers[-1]
        return _MEASURED[name.removesuffix("h") if per_hour else name]
    amps = re.search(r"[(\[](k?a)[)\]]|\b(amps?|amperes?)\b|\bcurrent (a)$", text)
    return None if amps is None else parse_unit(amps[amps.lastindex or 0])


def unit_in_remark(remark: str) -> Unit | None:
    """Return the unit that a remark gives the table: "Units: MW" gives one, and "Peak of 3.7 MW" none."""
    text = _QUANTITY.sub("#", _plain(remark))
    for word in re.finditer(r"per.unit|per cent|p\.u\.?|%|[a-z]+(?:/[a-z]+)?", text):
        before, after = text[: word.start()], text[word.end() :]
        last = len(word[0]) > 1 and not after.strip(" .)]")
        if word[0] in ("a", "w", "va") and after.strip(" .")[:1] not in ("", ")", "]"):
            continue
        unit = unit_in_header(word[0]) if "/" in word[0] or word[0].startswith("normali") else parse_unit(word[0])
        lone = len(word[0]) == 1 and not re.search(r"[a-z(\[]", before)
        if unit is PER_UNIT or (unit and not lone and (last or re.search(_BEFORE_A_UNIT, before))):
            return unit
    return None


def price_unit_in_header(header: str) -> Unit | None:
    """Return the unit of price that a header, a cell or a key names, such as "EUR/MWh" or "ct/kWh"."""
    text = _plain(header)
    if re.search(r"mw ?h", text) and "kwh" not in text:
        return PER_MWH
    if re.search(rf"(?<![a-z])({_HUNDREDTHS})\.?\)? *(/|per| ) *kwh|\b(cents|pence|ore|\u00f8re)\b(?!.*mwh)", text):
        return CENTS
    return PER_KWH if "kwh" in text else None


def price_unit_in_remark(remark: str) -> Unit | None:
    """Return the unit of price that a remark gives: "Prices in EUR/MWh" gives one, and "A 5 MWh plant" none."""
    found = re.search(r"\S* ?(?:/|\bper) ?[km]wh", _plain(remark))
    return price_unit_in_header(found[0]) if found else None
