"""Putting a table's rows on one clock without daylight saving, whatever their order."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from dgsim.arrays import Bools, Floats, Ints
from dgsim.errors import InputError
from dgsim.inputs.series.dates import NO_YEAR
from dgsim.inputs.series.stamps import HOUR, Side, Stamps
from dgsim.inputs.tables.table import Table, is_data
from dgsim.inputs.zones import Change, Zone, fixed

# One zone for each calendar of daylight saving, the commonest first. A file with no zone is matched to these.
_CALENDARS = (
    *("America/New_York", "Europe/Brussels", "Australia/Sydney", "Pacific/Auckland", "America/Santiago"),
    *("Asia/Jerusalem", "Africa/Cairo", "America/Mexico_City", "America/Sao_Paulo"),
)
_NEAR = 2 * HOUR  # zones on one calendar change at different hours, and hour-ending labels lie an hour later
_MAX_OTHER_GAPS = 4  # of one hour, in a year's nights; with more, one is likely to fall on a change by chance
_MAX_YEARS = 200
_MAX_REPEATED_SHARE = 0.01  # downloads that were joined overlap by a few rows


@dataclass(frozen=True)
class Clock:
    """The times of a table's `rows`, each once, with no daylight saving."""

    times: pd.DatetimeIndex
    rows: Ints
    side: Side | None  # of its interval that a time marks, where the table shows it
    dated: bool
    utc_offset: float | None  # of `times`, where it is known
    site_offset: float | None  # of the site's standard time, where the file or the key shows it
    name: str  # the file's clock, in words
    saving: bool = False  # whether daylight saving was undone

    @property
    def step(self) -> pd.Timedelta:
        """The commonest interval between the times."""
        return time_step(self.times)


def time_step(times: pd.DatetimeIndex) -> pd.Timedelta:
    """Return the commonest interval between the times."""
    gaps = pd.Series(times.unique().sort_values()).diff().dropna()
    return pd.Timedelta(gaps.mode().iloc[0]) if len(gaps) else HOUR


def in_words(time: pd.Timestamp, dated: bool = True) -> str:
    """Return "18:00 on 14 July", in English whatever the locale."""
    return f"{time:%H:%M} on {time.day} {time.month_name()}" if dated else f"{time:%H:%M}"


def standard_time(
    table: Table,
    stamps: Stamps,
    values: Floats,
    given: Zone | None,
    key: str,
    notes: list[str],
    zero_is_blank: bool = False,
) -> Clock:
    """Return the table's clock. `values` has a row for each of the table's, with NaN for blanks.

    `given` is the zone that the study's `key` names. It overrides the file's own words, unless those are UTC or an
    offset on every row: then the times are beyond doubt, and `given` can only be the site's zone.
    """
    rows = np.arange(len(table))
    if np.count_nonzero(np.diff(stamps.times.to_numpy()) < np.timedelta64(0)) > len(rows) / 2:
        rows = rows[::-1]  # so that the first of a repeated hour comes first
    times = stamps.times[rows]
    first, last = times.min().year, times.max().year
    if last - first > _MAX_YEARS:
        raise InputError(
            f"{table.path}: its dates run from {first} to {last}, over the limit of {_MAX_YEARS} years. "
            "Correct the dates."
        )
    zone, site = stamps.zone, stamps.site
    if given is not None and zone is not None and (zone.is_utc or stamps.offsets is not None) and not given.is_utc:
        site = given
        if zone.is_utc and stamps.site is None:
            notes.append(f"it says that its times are in UTC, so {key} was taken as the site's time zone.")
    elif given is not None and stamps.offsets is None:
        zone, site = given, None
    has_year = stamps.dated and last != NO_YEAR and first != NO_YEAR - 1
    summer = np.zeros(len(rows))
    if stamps.offsets is not None:
        summer = stamps.offsets[rows] - stamps.offsets.min()
    elif stamps.dated and not (zone and zone.is_utc):
        table_values = values.reshape(len(table), -1)[rows]
        blank = (np.isnan(table_values) | (zero_is_blank & (table_values == 0))).all(axis=1)
        changes = _changes(times, blank, zone, key, notes)
        summer, skipped = _summer_time(times, changes)
        rows, times, summer = rows[~skipped], times[~skipped], summer[~skipped]
    times = times - pd.to_timedelta(summer, unit="h")
    once = _once(table, times, rows, values, stamps.dated, notes)
    if site is None and zone is not None and (not zone.is_utc or summer.any()):
        site = zone
    name = "local time" if zone is None else zone.name
    if summer.any() and (zone is None or zone.offset_h is not None):
        name += " with daylight saving"
    offset, site_offset = (None if z is None else z.standard_h(last if has_year else None) for z in (zone, site))
    return Clock(times[once], rows[once], stamps.side, stamps.dated, offset, site_offset, name, bool(summer.any()))


def _seen(times: pd.DatetimeIndex, blank: Bools) -> list[Change]:
    """Return each place where exactly one hour is missing, or comes twice."""
    held = times[~blank].unique().sort_values()
    steps = held[1:] - held[:-1]
    seen = [
        Change(held[i + 1] + steps[i], 1)
        for i in np.flatnonzero(steps[1:] - steps[:-1] == HOUR).tolist()
        if steps[i] <= HOUR
    ]
    again = times[times.duplicated()].unique().sort_values()
    apart = again[1:] - again[:-1] > HOUR
    if len(again):
        runs = zip(again[np.append(True, apart)], again[np.append(apart, True)], strict=True)
        seen += [Change(start + HOUR, -1) for start, stop in runs if stop - start < HOUR]
    return sorted(change for change in seen if change.at.hour <= 4 or change.at.hour == 23)


def _changes(times: pd.DatetimeIndex, blank: Bools, zone: Zone | None, key: str, notes: list[str]) -> list[Change]:
    """Return the changes of daylight saving that the rows follow: their zone's, or those that they show."""
    seen = _seen(times, blank)
    repeats = any(change.hours < 0 for change in seen)
    named = zone is not None and zone.offset_h is None
    if not named and not (repeats or (seen and zone is None)):
        return []

    def as_seen(change: Change) -> Change:
        return next((s for s in seen if s.hours == change.hours and abs(s.at - change.at) <= _NEAR), change)

    def shown(changes: list[Change]) -> list[Change]:
        return [change for change in changes if change in seen]

    # A missing hour alone may be chance, so it counts only on the commonest calendars.
    zones = [zone] if zone and named else map(Zone, _CALENDARS if repeats else _CALENDARS[:4])
    calendars = ([as_seen(change) for change in z.changes(times.min().year, times.max().year)] for z in zones)
    changes = max(calendars, key=lambda changes: len(shown(changes)))
    # Dates without their year, or a calendar that is not listed, may still show both changes clearly.
    own = [change for change in seen if change.at.month in (3, 4, 9, 10, 11)]
    if len(own) > max(1, len(shown(changes))) and all(one.hours != other.hours for one, other in pairwise(own)):
        return own
    if any(change.hours < 0 for change in shown(changes)):
        return changes
    kept = times[_summer_time(times, changes)[1] & ~blank]
    if named and zone and len(kept):
        notes.append(
            f"it has a value for {in_words(kept[0])}, an hour that {zone.name} skips, and repeats none in autumn, so "
            f"its times were taken as standard time, {fixed(zone.standard_h(kept[0].year)).name}. If they follow "
            "daylight saving, leave that hour blank."
        )
    if len(kept) or not (named or shown(changes)):
        return []
    if named:
        return changes
    skip = f"it has no value for {in_words(pd.Timestamp(shown(changes)[0].at))}, when daylight saving starts"
    if len(seen) > _MAX_OTHER_GAPS * len(shown(changes)):
        notes.append(f"{skip}, but it has many such gaps. If its clock follows daylight saving, set {key} to its zone.")
        return []
    notes.append(f'{skip}, so its clock was taken to follow that. If not, set {key} to its offset, such as "UTC-7".')
    return changes


def _summer_time(times: pd.DatetimeIndex, changes: list[Change]) -> tuple[Floats, Bools]:
    """Return the hours by which each time is ahead of standard time, and mark those that the clocks skip."""
    summer = np.full(len(times), float(bool(changes) and changes[0].hours < 0))
    skipped = np.zeros(len(times), dtype=bool)
    again = times.duplicated()
    for change in changes:
        at = pd.Timestamp(change.at)
        if change.hours > 0:
            summer[times >= at] = 1
            skipped |= (times >= at) & (times < at + HOUR)
        else:
            summer[(times >= at) | (again & (times >= at - HOUR))] = 0
    return summer, skipped


def _once(table: Table, times: pd.DatetimeIndex, rows: Ints, values: Floats, dated: bool, notes: list[str]) -> Bools:
    """Mark the first row of each time. Raise InputError if a time comes twice, unless a few rows are plain copies."""
    again = times.duplicated()
    if not again.any():
        return ~again
    copies = pd.DataFrame(values[rows]).assign(time=times).duplicated().to_numpy()
    if dated and again.mean() <= _MAX_REPEATED_SHARE and (copies == again).all():
        line = table.lines[rows[again][0]]
        notes.append(f"rows that repeat an earlier one were left out: {again.sum():,}, the first on line {line}.")
        return ~again
    place = int((again & ~copies).argmax() if (again & ~copies).any() else again.argmax())
    first, second = sorted((rows[int((times == times[place]).argmax())], rows[place]))
    remedy = "Give each time one row, with its date if there are several days."
    for column, (one, other) in enumerate(zip(table.rows[first], table.rows[second], strict=False)):
        if one != other and one and other and not is_data(one) and again.mean() > _MAX_REPEATED_SHARE:
            remedy = f'Column {table.label(column)} holds both "{one}" and "{other}"; keep the rows of one.'
    raise InputError(
        f"{table.path}, line {table.lines[second]}: its time, {times[place]:%H:%M}, repeats that of line "
        f"{table.lines[first]}. {remedy}"
    )
