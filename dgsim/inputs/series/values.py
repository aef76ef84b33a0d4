"""Which column of a profile holds its values, and in what unit. Where that is in doubt, the study is asked."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dgsim.arrays import Floats
from dgsim.errors import InputError, suggest
from dgsim.inputs import units
from dgsim.inputs.series.stamps import time_columns
from dgsim.inputs.series.stated import label_columns, phrases, remarks
from dgsim.inputs.tables.numerals import is_number, readings
from dgsim.inputs.tables.table import Table, bare, words
from dgsim.inputs.units import PER_KWH, PER_UNIT, PERCENT, Unit

What = Literal["load", "output", "price"]

MAX_PER_UNIT = {"load": 3.0, "output": 1.5}
_HIGH_LOAD_PU = 1.25  # a few MW are more likely than a load this far above the model's
_NIGHT_DRAW = 0.02  # of its peak, what an idle plant may take from the grid
_MARKERS = (-99, -999, -999.9, -9999, -99999)
_NAMES = {
    "load": r"load|demand|mult\w*",
    "output": r"output|generation",
    "price": r"price|tariff|cost|rate|lmp",
}
_ANY_VALUE = r"pu|p u|per unit|value"
# What a meter records beside the power. "11 kV feeder" and "low voltage load" only say where it is.
_ANOTHER_QUANTITY = re.compile(
    r"\b((?<!low )(?<!medium )(?<!high )volt\w*|(?<!\d )kv|[km]? ?v ?arh?|reactive|power factor|pf|hz|freq\w*)\b"
    r"|^[uv]\w?\w? p ?u$"
)
_A_CIRCUMSTANCE = re.compile(r"\b(temp|temperature|flags?|quality|status|id)\b")


@dataclass(frozen=True)
class Keys:
    """What a study says about one profile. `name` is the key that names its file, such as "load.profile"."""

    name: str
    column: str | int | None = None
    unit: str | None = None
    timezone: str | None = None

    def key(self, which: str) -> str:
        """Return the name of the key "column", "unit" or "timezone" that goes with this file."""
        return self.name.removesuffix("profile") + which if self.name.endswith("profile") else f"{self.name}_{which}"


def value_column(table: Table, what: What, keys: Keys) -> int:
    """Return the column that the study names, or else the only one that can be meant."""
    if keys.column is not None:
        return _named_column(table, keys.column, keys.key("column"))
    timing = {column for columns in time_columns(table).values() for column in columns}
    others = [i for i in range(len(table.headers)) if i not in timing]
    numeric = [i for i in others if any(map(is_number, set(table.cells(i)[:1000])))]
    if not timing and len(numeric) == 2 and all(cell.isdigit() for cell in table.cells(numeric[1]) if cell):
        raise InputError(
            f"{table.path}: the columns {table.label(numeric[0])} and {table.label(numeric[1])} may be one "
            "number cut at its decimal comma. Keep one column of values, with decimal points."
        )

    def headed(pattern: str, columns: list[int]) -> list[int]:
        return [i for i in columns if re.search(rf"\b({pattern})\b", words(table.headers[i]))]

    possible = [i for i in others if what == "price" or not _ANOTHER_QUANTITY.search(words(table.headers[i]))]
    likely = [i for i in possible if not _A_CIRCUMSTANCE.search(words(table.headers[i]))]
    likely = likely or headed(_NAMES[what], possible)
    finder = units.price_unit_in_remark if what == "price" else units.unit_in_header
    found = {i: unit for i in likely if i in numeric and (unit := finder(table.headers[i]))}
    real = [i for i, unit in found.items() if unit.kind in ("power", "energy", "price")]
    # Beside a column of MW, "Spannung (pu)" is not known to be the load, as a plain "pu" is.
    plain = [i for i in headed(_ANY_VALUE, likely) if not real or re.fullmatch(_ANY_VALUE, words(table.headers[i]))]
    named = sorted({*headed(_NAMES[what], likely), *plain, *(real if what == "price" else ())})
    # Real power is preferred to amps and kVA.
    measured = real if what != "price" and not any(unit.kind == "share" for unit in found.values()) else []
    tiers = [[i for i in named if i in numeric], [i for i in named if i in measured]]
    if not tiers[0]:
        # A column with the right name is the one meant even when its cells are wrong.
        tiers = [measured or list(found)] if found else [named, [i for i in likely if i in numeric], likely]
    for tier in tiers:
        if len(tier) == 1:
            return tier[0]
    if not numeric:
        raise InputError(f'{table.path}: there is no column of values. Add one headed "{what}".')
    listed = ", ".join(map(table.label, numeric[:20]))
    doubt = f"the columns {listed} could each hold" if set(numeric) & set(likely) else f"none of {listed} seems to hold"
    raise InputError(
        f"{table.path}: {doubt} the {what}. Set {keys.key('column')} to the header of the right one. A column of "
        'times is headed "hour" or "time".'
    )


def _named_column(table: Table, wanted: str | int, key: str) -> int:
    headers = table.headers
    if isinstance(wanted, int):
        found = [wanted - 1] if wanted <= len(headers) else []
    else:
        spellings: tuple[Callable[[str], str], ...] = (str.strip, words, bare)
        fits = (
            [i for i, h in enumerate(headers) if spell(h) in (wanted, words(wanted) or wanted)] for spell in spellings
        )
        found = next(filter(None, fits), [])
    if len(found) > 1:
        raise InputError(f'{table.path}: {key} = "{wanted}" fits several columns. Give its position instead, from 1.')
    if not found:
        listed = ", ".join(map(table.label, range(len(headers))))[:300]
        raise InputError(
            f'{table.path}: {key} = "{wanted}" is not in the table.{suggest(str(wanted), headers)} '
            f"Its columns are {listed}."
        )
    return found[0]


def _stated_unit(table: Table, column: int, what: What, keys: Keys) -> Unit | None:
    """Return the unit from the nearest place that gives one: the key, the header, another column or a remark."""
    price = what == "price"
    in_cell = units.price_unit_in_remark if price else units.parse_unit
    in_header = units.price_unit_in_header if price else units.unit_in_header
    in_remark = units.price_unit_in_remark if price else units.unit_in_remark
    if keys.unit is not None:
        return (in_header if price else in_cell)(keys.unit)
    if unit := in_header(table.headers[column]):
        return unit
    places: list[list[Unit | None]] = []
    for other, cells in label_columns(table):
        named = re.search(r"\b(units?|uom)\b", words(table.headers[other]))
        # A column of flags may hold an "A" or a "W".
        beside = [(in_header if named and price else in_cell)(cell) for cell in cells if named or len(cell) > 1]
        if any(beside) and not all(beside):
            raise InputError(
                f"{table.path}: column {table.label(other)} mixes {', '.join(cells)}. Keep the rows of one."
            )
        if any(beside):
            places.append(beside)
        if any(beside) and other == column + 1:
            places = [beside]
            break
    own, general = ([in_remark(phrase) for phrase in group] for group in remarks(table, column))
    for place in (own, [unit for beside in places for unit in beside], general):
        found = list(dict.fromkeys(filter(None, place)))
        if len(found) > 1:
            raise InputError(
                f'{table.path}: it mentions both "{found[0].name}" and "{found[1].name}". Set {keys.key("unit")} to '
                f"the unit of column {table.label(column)}, and keep only the rows that are in that unit."
            )
        if found:
            return found[0]
    return None


def read_values(table: Table, column: int, what: What, keys: Keys, notes: list[str]) -> tuple[Floats, Unit]:
    """Return the column's numbers, with NaN for gaps, and their unit."""
    unit = _stated_unit(table, column, what, keys)
    is_share = what != "price" and (unit is None or unit in (PER_UNIT, PERCENT))
    if is_share or what == "price":
        values = table.numbers(column, blanks=True, thousands=not is_share)
    else:
        values = _measured(table, column, notes)
    if what != "price":
        values[np.isin(values, _MARKERS)] = np.nan
    if np.isnan(values).all():
        raise InputError(
            f"{table.path}: column {table.label(column)} has no values. Set {keys.key('column')} to one that has; if "
            "it holds formulas, open and save the workbook."
        )
    if what == "price":
        if unit is None and (mean := np.nanmean(np.abs(values))) > units.DOUBTFUL_PRICE:
            raise InputError(
                f"{table.path}: column {table.label(column)} averages {mean:,.4g} and gives no unit. Set "
                f'{keys.key("unit")} to "per MWh", "cents per kWh" or, if that is right in your currency, "per kWh".'
            )
        return values, unit or PER_KWH
    if what == "output" and not is_share:
        values[(values < 0) & (values > -_NIGHT_DRAW * np.nanmax(values))] = 0
    if (values < 0).any():
        cause = "If generation on the feeder is netted off, add its output back; if the meter counts the other way"
        remedy = f"{cause if what == 'load' else 'If the meter counts export as negative'}, change the sign"
        raise table.error(int((values < 0).argmax()), column, f"is negative. {remedy}. Leave missing hours blank.")
    if is_share:
        return _shares(table, column, values, unit, what, keys, notes), PER_UNIT
    assert unit is not None
    steps = np.diff(values[~np.isnan(values)])
    fewer, more = sorted((int((steps > 0).sum()), int((steps < 0).sum())))
    if unit.kind == "energy" and more > 300 * max(fewer, 1):  # a register may roll over
        raise InputError(
            f"{table.path}: column {table.label(column)} only ever rises, as a meter's register does. Give the energy "
            "of each interval: each reading less the one before."
        )
    return values, unit


def _measured(table: Table, column: int, notes: list[str]) -> Floats:
    """Return kW or the like. If nothing else settles "1,625", the size of the other values or the separator does."""
    with suppress(InputError):
        return table.numbers(column, blanks=True)
    decimal = table.numbers(column, blanks=True, thousands=False)
    cells = table.cells(column)
    marked = np.array([None not in (read := readings(cell)) and read.point != read.comma for cell in cells])
    example, plain = cells[int(marked.argmax())], decimal[~marked & (decimal > 0)]
    thousands = (
        np.quantile(plain, 0.5) > 30 * np.quantile(decimal[marked], 0.5) if len(plain) else table.delimiter in example
    )
    values = np.where(marked & thousands, decimal * 1000, decimal)
    notes.append(f'"{example}" was read as {values[int(marked.argmax())]:g}, and the other values likewise.')
    return values


def _shares(
    table: Table, column: int, values: Floats, unit: Unit | None, what: What, keys: Keys, notes: list[str]
) -> Floats:
    """Return per unit, from a column of that or of percent."""
    signed = np.array([cell.endswith("%") for cell in table.cells(column)])
    top = int(np.nanargmax(values))
    if unit == PERCENT:
        if keys.unit or signed.any() or not 0 < values[top] <= 1.5:
            values = np.where(signed, values, values / 100)
        elif units.unit_in_header(table.headers[column]):
            problem = f'is the largest value, but the header says percent. Set {keys.key("unit")} to "%" or "pu".'
            raise table.error(top, column, problem)
    top = int(np.nanargmax(values))
    base = "the model's load" if what == "load" else "the nameplate kW"
    ask = f'Set {keys.key("unit")} to its unit, such as "kW", "MW", "A" or "%"'
    if values[top] > MAX_PER_UNIT[what]:
        raise table.error(
            top, column, f"is too large for per unit, where 1 is {base}, up to {MAX_PER_UNIT[what]:g}. {ask}."
        )
    if unit is None and what == "load" and values[top] > _HIGH_LOAD_PU and not signed.any():
        notes.append(
            f"column {table.label(column)} gives no unit and was read as per unit, so the load reaches "
            f'{values[top]:.3g} times the model\'s. {ask}, or to "pu" if that is meant.'
        )
    return values


def stated_nameplate_kw(table: Table) -> float | None:
    """Return the plant's size where a title gives it, as those of PVWatts, PVGIS and Renewables.ninja do."""
    for phrase in phrases(table):
        found = re.search(
            r"(?:capacity(?! factor)|system size|nameplate|(?:nominal|rated) power)\D*(\d+(?:\.\d+)?)\D*$",
            phrase.lower(),
        )
        if found:
            return float(found[1]) * (1000 if re.search(r"(?<![a-z])mw", found[0]) else 1) or None
    return None
