"""Time zones, as a study's keys and a file's own words name them."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

_HOUR = dt.timedelta(hours=1)
_DAY = dt.timedelta(days=1)
_RECENT_YEAR = 2025  # for hours without dates; fixed, so that a result does not depend on the day it is run
# The abbreviations that markets and meters print. Any other zone is named by a key.
_OFFSETS_H = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "BST": 1}
_OFFSETS_H |= {"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_PREVAILING = {
    "America/New_York": "EPT|EST/EDT",
    "America/Chicago": "CPT|CST/CDT",
    "America/Denver": "MPT|MST/MDT",
    "America/Los_Angeles": "PPT|PST/PDT",
    "Europe/London": "GMT/BST|WET/WEST",
    "Europe/Brussels": "CET/CEST",
    "Europe/Helsinki": "EET/EEST",
    "Australia/Sydney": "AEST/AEDT",
    "Pacific/Auckland": "NZST/NZDT",
}
_OFFSET = r"[-+] ?\d{1,4}(?:[:.]\d\d?)?"
_MENTION = re.compile(
    r"(?<![A-Za-z])(?:(?P<iana>(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada|Etc)/[\w/+-]+)"
    rf"|(?P<short>(?:{'|'.join([*_PREVAILING.values(), *_OFFSETS_H])})(?![A-Za-z]))"
    r"|(?i:(?:(?:utc|gmt)[ _]offset|time ?zone)(?: ?\([^)]*\))?[ :=]+(?P<bare>[-+]?\d\d?(?:[:.]\d\d?)?)(?!\d))"
    rf"|(?i:(?:utc|gmt)(?![a-z])(?![ _]offset)(?: ?(?P<offset>{_OFFSET}))?))"
)


class Change(NamedTuple):
    """The clocks jump by `hours`, +1 or -1, as they reach `at`."""

    at: dt.datetime
    hours: int


@dataclass(frozen=True)
class Zone:
    """A clock: a fixed offset from UTC, or, where `offset_h` is None, the IANA zone of that name."""

    name: str
    offset_h: float | None = None

    @property
    def is_utc(self) -> bool:
        """Whether this is UTC itself, which says nothing of where the site is."""
        return self.offset_h == 0

    def standard_h(self, year: int | None = None) -> float:
        """Return the hours by which its standard time is ahead of UTC."""
        if self.offset_h is not None:
            return self.offset_h
        return min(_offset(self.name, dt.datetime(year or _RECENT_YEAR, month, 15)) for month in (1, 7)) / _HOUR

    def changes(self, first_year: int, last_year: int) -> list[Change]:
        """Return its changes to and from daylight saving in those years, in order."""
        years = range(first_year, last_year + 1) if self.offset_h is None else ()
        return [change for year in years for change in _changes(self.name, year)]


def fixed(offset_h: float) -> Zone:
    """Return the clock that is always so many hours ahead of UTC."""
    return Zone(f"UTC{offset_h:+g}" if offset_h else "UTC", offset_h + 0.0)


def _offset(name: str, utc: dt.datetime) -> dt.timedelta:
    return utc.replace(tzinfo=dt.UTC).astimezone(zoneinfo.ZoneInfo(name)).utcoffset() or 0 * _HOUR


@cache
def _changes(name: str, year: int) -> list[Change]:
    found = []
    for day in (dt.datetime(year, 1, 1) + number * _DAY for number in range(365)):
        before = _offset(name, day)
        if abs(jump := _offset(name, day + _DAY) - before) == _HOUR:
            moment = next(t for n in range(49) if _offset(name, t := day + n * _HOUR / 2) != before)
            found.append(Change(moment + before, round(jump / _HOUR)))
    return found


@cache
def iana_names() -> dict[str, str]:
    """Return every IANA name, by its lower case."""
    return {name.lower(): name for name in zoneinfo.available_timezones() if "/" in name}


def parse_zone(text: str) -> Zone | None:
    """Return the zone that the whole text names, such as "America/Denver", "UTC-7", "-07:00" or "MST"."""
    text = text.strip().replace("\u2212", "-")
    short = text.upper()
    if short in ("UTC", "GMT", "Z"):
        return fixed(0)
    if short in _OFFSETS_H:
        return fixed(_OFFSETS_H[short])
    if offset := re.fullmatch(r"(?:UTC|GMT)? ?([-+]?) ?(\d{1,2})(?:(\.\d+)|:?([0-5]\d))?", short):
        hours = float(offset[2] + (offset[3] or "")) + int(offset[4] or 0) / 60
        return fixed(-hours if offset[1] == "-" else hours) if hours <= 14 else None
    name = next((name for name, shorts in _PREVAILING.items() if short in shorts.split("|")), None)
    name = name or (iana_names().get(text.lower().replace(" ", "_")) if "/" in text else None)
    if name is not None and name.startswith("Etc/"):
        return fixed(Zone(name).standard_h())
    return None if name is None else Zone(name)


def zones_in(text: str, abbreviations: bool = True) -> list[Zone]:
    """Return the zones that a header or a remark mentions."""
    found = [
        parse_zone(match["iana"] or match["short"] or match["bare"] or match["offset"] or "UTC")
        for match in _MENTION.finditer(
            re.sub(r"(?i)universal time|greenwich mean time", "UTC", text.replace("\u2212", "-"))
        )
        if abbreviations or not match["short"]
    ]
    return [zone for zone in found if zone is not None]
