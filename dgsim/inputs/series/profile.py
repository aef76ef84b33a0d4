"""A profile of load, output or price: from its file to 24 or 8,760 hours of the site's standard time.

It is read in two steps, since one file may show the time zone that another needs: `open_profile`, then `by_hour`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dgsim.arrays import Floats
from dgsim.errors import InputError
from dgsim.inputs.series import hours
from dgsim.inputs.series.clock import Clock, standard_time
from dgsim.inputs.series.hours import HOURS_PER_YEAR, SHORT_GAP_HOURS, hour_in_words
from dgsim.inputs.series.layout import has_days_in_rows, profile_table
from dgsim.inputs.series.reading import Reading, figure
from dgsim.inputs.series.stamps import HOUR, Stamps, read_stamps, stamps_in_row_order
from dgsim.inputs.series.values import MAX_PER_UNIT, Keys, What, read_values, stated_nameplate_kw, value_column
from dgsim.inputs.tables.table import Table, read_grid
from dgsim.inputs.units import Unit
from dgsim.inputs.zones import fixed, parse_zone

_YEAR_LENGTHS = (8736, HOURS_PER_YEAR, 8784)
# A meter at the feeder's head differs from the sum of the model's loads by the losses, and by a year's weather.
_SAME_FEEDER = 0.1
# A market keeps one clock across a few zones. A clock further off is that of another place, whose data is borrowed.
_SAME_REGION_H = 3.0
_SPIKE = 1.5  # times the level that all but one hour in 200 stay under


@dataclass(frozen=True)
class Series:
    """A file's values as they are written, one for each row of its table, and their clock."""

    table: Table
    what: What
    keys: Keys
    column: int
    values: Floats
    unit: Unit
    clock: Clock
    notes: tuple[str, ...]

    @property
    def needs_site(self) -> bool:
        """Whether its times are in UTC, and so cannot be used until the site's zone is known."""
        return self.clock.utc_offset is not None and self.clock.site_offset is None


@dataclass(frozen=True)
class Profile:
    """24 or 8,760 hourly values from 1 January 00:00."""

    series: Series
    measured: Floats  # in the series' unit
    base: float  # what is 1 per unit, or 1 per kWh, in that unit
    clock: str
    notes: tuple[str, ...]
    kw_each: float | None = None  # the kW in one of the unit, where that is real power or energy
    scaling: str = ""  # how a measured series became per unit

    @property
    def values(self) -> Floats:
        """Per unit of the model's load or of nameplate, or a price per kWh."""
        return self.measured / self.base

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was assumed, filled or scaled, each with the file's name."""
        return tuple(f"{self.series.table.path.name}: {note}" for note in (*self.notes, self.scaling) if note)

    @property
    def reading(self) -> Reading:
        """What was read."""
        series, values = self.series, self.measured
        column = series.table.headers[series.column] or f"column {series.column + 1}"
        peak_hour = hour_in_words(int(values.argmax()), of_year=len(values) > 24)
        return Reading.of(series.keys.name, series.table.path, column, series.unit.name, self.clock, values, peak_hour)

    def for_model(self, load_kw: float) -> Profile:
        """Return a load as it was measured if its peak is close to the model's load; otherwise it stays scaled."""
        if self.kw_each is None or load_kw <= 0:
            return self
        if abs((peak_kw := self.measured.max() * self.kw_each) - load_kw) > _SAME_FEEDER * load_kw:
            scaling = (
                f"it was scaled by {load_kw / peak_kw:.3g}, so that its peak of {figure(peak_kw)} kW is the model's "
                f"load of {figure(load_kw)} kW. To keep the measured kW, add load.levels = [{peak_kw / load_kw:.3g}]."
            )
            return replace(self, scaling=scaling)
        scaling = (
            f"its peak of {self._peak} is within {_SAME_FEEDER:.0%} of the model's load of {load_kw:,.0f} kW, so the "
            "values were taken as measured: each is a share of that load."
        )
        return replace(self, base=load_kw / self.kw_each, scaling=scaling)

    @property
    def _peak(self) -> str:
        return f"{figure(self.measured.max())} {self.series.unit.name}"


def open_profile(path: Path, what: What, keys: Keys) -> Series:
    """Read the file's column, unit and clock. Raises InputError, naming the key to set, where one is in doubt."""
    table = profile_table(read_grid(path, lambda sheet: len(sheet.rows) >= 24 or has_days_in_rows(sheet)))
    if not len(table):
        raise InputError(f"{path}: there are no rows of numbers. Give a {what} for 24 hours or for a year.")
    notes: list[str] = []
    column = value_column(table, what, keys)
    values, unit = read_values(table, column, what, keys, notes)
    stamps = read_stamps(table, notes=notes, values=column) or _in_row_order(values, table)
    given = parse_zone(keys.timezone) if keys.timezone else None
    # Some meters put 0 in the hour that daylight saving skips; but a plant's output is 0 on any night.
    clock = standard_time(table, stamps, values, given, keys.key("timezone"), notes, zero_is_blank=what != "output")
    if clock.step > HOUR:
        raise _wrong_length(table, f"a value every {clock.step / HOUR:g} hours")
    return Series(table, what, keys, column, values, unit, clock, tuple(notes))


def _wrong_length(table: Table, found: str) -> InputError:
    return InputError(
        f"{table.path}: lines {table.lines[0]} to {table.lines[-1]} hold {found}. A profile covers 24 hours "
        "or a year (8,760, 8,784 or 8,736 hours); for steps under an hour, or several years, add dates and times."
    )


def _in_row_order(values: Floats, table: Table) -> Stamps:
    if len(values) in (24, *_YEAR_LENGTHS):
        return stamps_in_row_order(len(values))
    for length in _YEAR_LENGTHS:
        per_hour, rest = divmod(len(values), length)
        if per_hour > 1 and not rest and _cycles_daily(np.nan_to_num(values), per_hour):
            return stamps_in_row_order(len(values), per_hour)
    raise _wrong_length(table, f"{len(values):,} values")


def _cycles_daily(values: Floats, per_hour: int) -> bool:
    """Tell one year in short steps from several hourly years, by where the daily cycle lies."""
    spectrum = np.abs(np.fft.rfft(values))
    return bool(60 % per_hour == 0 and spectrum[len(values) // 24 // per_hour] > 1.5 * spectrum[len(values) // 24])


def by_hour(
    series: Series, site_offset: float | None, nameplate_kw: float | None = None, solar: bool = False
) -> Profile:
    """Return the profile at a site whose standard time is `site_offset` hours ahead of UTC, if that is known.

    For an output, `nameplate_kw` is that of the plant that was measured, and `solar` says that it is PV.
    """
    notes = list(series.notes)
    shift_h = _shift_h(series, site_offset, notes)
    hourly = hours.to_hours(pd.DataFrame({"value": series.values}), series.clock, shift_h, notes, lead_h=0)
    measured = _day_or_year(series, hourly.table["value"], notes)
    if solar:
        _check_noon(series, measured, notes)
    unit = series.unit
    profile = Profile(series, measured, 1 / unit.scale, hourly.clock, tuple(notes))
    if unit.kind in ("share", "price"):
        return profile
    if not measured.max() > 0:
        raise InputError(
            f"{series.table.path}: column {series.table.label(series.column)} is 0 in every hour. Set "
            f"{series.keys.key('column')} to the column that holds the {series.what}."
        )
    kw_each = {"power": unit.scale, "energy": unit.scale / (series.clock.step / HOUR)}.get(unit.kind)
    profile = replace(
        profile, base=float(measured.max()), kw_each=kw_each, notes=(*notes, *_oddities(series, measured))
    )
    if series.what == "load":
        return replace(profile, scaling=f"it was scaled so that its peak, {profile._peak}, is the model's load.")
    return _per_nameplate(profile, nameplate_kw)


def _shift_h(series: Series, site_offset: float | None, notes: list[str]) -> float:
    """Return the hours to add to the file's times."""
    clock = series.clock
    site_offset = clock.site_offset if site_offset is None else site_offset
    if clock.utc_offset is None:
        return 0.0
    if site_offset is None:
        raise InputError(
            f"{series.table.path}: its times are in UTC, and nothing says where the site is. Set "
            'feeder.site_timezone to the site\'s time zone, such as "America/Denver" or "UTC-7". '
            f"({series.keys.key('timezone')} is the clock of the file.)"
        )
    if (
        clock.site_offset is not None
        and series.keys.timezone is None
        and abs(site_offset - clock.site_offset) > _SAME_REGION_H
    ):
        notes.append(
            f"its clock, {clock.name}, is far from the site's, {fixed(site_offset).name}, so its local hours were used "
            f"as the site's. To convert them instead, set {series.keys.key('timezone')} to the file's zone."
        )
        site_offset = clock.site_offset
    return site_offset - clock.utc_offset


def _day_or_year(series: Series, hourly: pd.Series[float], notes: list[str]) -> Floats:
    table, times = series.table, pd.DatetimeIndex(hourly.index)
    values: Floats = np.asarray(hourly, dtype=float)
    leap = hours.is_leap_day(times)
    if len(values) == 25 or (len(values) == 8784 and not leap.any()):  # the start over again
        length = 24 if len(values) == 25 else HOURS_PER_YEAR
        values, times = values[:length], times[:length]
    elif len(values) == 8736:  # 52 weeks
        values, times = np.append(values, values[-24:]), pd.date_range(times[0], periods=HOURS_PER_YEAR, freq="h")
    is_day = len(values) == 24
    if not is_day and (len(values) < 0.9 * HOURS_PER_YEAR or (len(values) > 8785 and not series.clock.dated)):
        if series.clock.dated:
            raise InputError(
                f"{table.path}: it covers only {len(values):,} hours, from {times[0]:%d %B %Y} to "
                f"{times[-1]:%d %B %Y}. Export a whole year, or give one typical day of 24 hours."
            )
        raise _wrong_length(table, f"{len(values):,} hours")
    years = hours.years_by_merit(times, (~np.isnan(values) & ~hours.is_leap_day(times)).astype(float))
    year = hours.lay_out_year(values, times, years)
    if len(values) > 8784 + 24:
        borrowed = np.count_nonzero(np.isnan(hours.lay_out_year(values, times, years[:1])) & ~np.isnan(year))
        rest = f", with {borrowed:,} hours from the other years" if borrowed else ""
        notes.append(f"it runs from {times[0].year} to {times[-1].year}; {years[0]} was used{rest}.")
    missing = np.isnan(year[:24] if is_day else year)
    if missing.any():
        first = hour_in_words(int(missing.argmax()), of_year=not is_day)
        longest = max(stop - start for start, stop in hours.gaps(year))
        if is_day and missing.sum() > SHORT_GAP_HOURS:
            raise InputError(
                f"{table.path}: {missing.sum()} of the day's 24 hours have no value, the first at {first}; at most "
                f"{SHORT_GAP_HOURS} can be filled. Give every hour, with 0 where there is no {series.what}."
            )
        count = (
            f"{missing.sum():,} missing hours, the first at {first}, were"
            if missing.sum() > 1
            else f"the missing hour at {first} was"
        )
        copied = f"; gaps of over {SHORT_GAP_HOURS} hours, the longest of {longest:,}, were copied from the days before"
        notes.append(f"{count} filled from the hours on either side{copied if longest > SHORT_GAP_HOURS else ''}.")
        year = hours.fill_gaps(year, table.path)
    return year[24:48] if is_day else year


def _check_noon(series: Series, output: Floats, notes: list[str]) -> None:
    """PV that centres on the night is on another clock, which its file does not name."""
    centre_h = hours.solar_centre_h(output.reshape(-1, 24).mean(axis=0), 0.5)
    if centre_h is None or 10 <= centre_h <= 14.5:
        return
    key = series.keys.key("timezone")
    problem = (
        f"its PV output centres on {hours.time_of_day(centre_h)}, far from noon. Set {key} to the clock of the file, "
        'such as "UTC", or to the site\'s zone to keep the times as they are.'
    )
    if not 8 <= centre_h <= 16.5 and series.keys.timezone is None and series.clock.dated:
        raise InputError(f"{series.table.path}: {problem}")
    notes.append(problem)


def _oddities(series: Series, measured: Floats) -> list[str]:
    """Return what looks like a fault of the meter. A spike matters most, since the peak sets the scale."""
    found = []
    if series.what == "load" and len(measured) > 24 and measured.max() > _SPIKE * np.quantile(measured, 0.995):
        found.append(
            f"its peak, at {hour_in_words(int(measured.argmax()))}, stands far above its other hours. If that is a "
            "faulty reading or a transfer of load, leave it blank."
        )
    if series.what == "load" and (zeros := np.count_nonzero(measured == 0)):
        found.append(f"the load is 0 in {zeros:,} of its hours. If the meter was out then, leave them blank.")
    return found


def _per_nameplate(profile: Profile, given_kw: float | None) -> Profile:
    """Return measured output per unit of the plant's nameplate: the study's, the file's, or else its peak."""
    series, kw_each = profile.series, profile.kw_each
    key, limit = series.keys.key("profile_kw"), MAX_PER_UNIT["output"]
    if kw_each is None:
        return replace(profile, scaling=f"it was scaled so that its peak, {profile._peak}, is the nameplate.")
    peak_kw = profile.measured.max() * kw_each
    if given_kw is not None:
        if peak_kw > limit * given_kw:
            raise InputError(
                f"{series.table.path}: its peak of {profile._peak} is far above the {given_kw:,g} kW of {key}. Correct "
                f"that, or {series.keys.key('unit')}."
            )
        return replace(profile, base=given_kw / kw_each)
    # Services that simulate a plant give the output of 1 kW unless they are asked for another size.
    for size_kw in (stated_nameplate_kw(series.table), 1.0):
        if size_kw and peak_kw <= limit * size_kw:
            scaling = f"it was taken as the output of a plant of {size_kw:,g} kW. Set {key} if that is wrong."
            return replace(profile, base=size_kw / kw_each, scaling=scaling)
    scaling = (
        f"it was scaled so that its peak, {profile._peak}, is the nameplate. That overstates a plant that never "
        f"reaches its nameplate; set {key} to the size of the plant that was measured."
    )
    return replace(profile, scaling=scaling)
