"""The time zone that a cell, a heading or a title names."""

import re
from datetime import timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from controller.tables.times.stamps import OFFSET_HOURS

_IN_PROSE = (
    (r"\b(ces?t|mes?z|berlin|central european?)\b", "Europe/Berlin"),
    (r"\b(ees?t|oes?z|eastern european?)\b", "Europe/Helsinki"),
    (r"\bwet\b", "Europe/Lisbon"),
    (r"\b(bst|london|uk time)\b", "Europe/London"),
    (r"\b(utc|gmt|zulu)\b", "UTC"),
)
_CONTINENTS = "Africa|America|Asia|Atlantic|Australia|Europe|Pacific|Etc|US"
WINTER_NAMES = {
    "cet": "Europe/Berlin",
    "mez": "Europe/Berlin",
    "eet": "Europe/Helsinki",
    "wet": "Europe/Lisbon",
}
"""People use these for local time all year, too."""


@lru_cache(maxsize=64)
def zone_named(text: str) -> tzinfo | None:
    """For text that is nothing but a time zone: `Europe/Paris`, `CEST`, `UTC+2`, `+02:00` or `120` minutes."""
    name = text.strip().lower()
    if name in OFFSET_HOURS:
        return timezone(timedelta(hours=OFFSET_HOURS[name]), name.upper())
    if re.fullmatch(r"[+-]?([1-9]\d?0|[1-9]\d{2,3}00)", name) and int(name) % 30 == 0:
        minutes = int(name) if abs(int(name)) < 900 else int(name) // 60
        return timezone(timedelta(minutes=minutes)) if abs(minutes) <= 14 * 60 else None
    if offset := re.fullmatch(r"(?:utc|gmt)? ?([+-]?)(1[0-4]|0?\d)(?::?([03]0|45)|\.0+)?", name):
        span = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-span if offset[1] == "-" else span)
    if re.fullmatch(r"(ces?t|mes?z) ?/ ?(ces?t|mes?z)", name):
        return ZoneInfo("Europe/Berlin")
    if re.fullmatch(rf"({_CONTINENTS})(/[\w+-]{{1,30}}){{1,2}}", text.strip(), re.IGNORECASE | re.ASCII):
        for spelling in (text.strip(), text.strip().title()):
            try:
                return ZoneInfo(spelling)
            except (ZoneInfoNotFoundError, ValueError, OSError):
                continue
    return None


def zone_in(text: str, plain: str) -> tzinfo | None:
    """The zone that a heading or a title mentions. `plain` is the same text as lower-case words."""
    if (named := re.search(rf"({_CONTINENTS})/[\w/+-]+", text)) and (zone := zone_named(named[0])):
        return zone
    if fixed := re.search(r"\b(?:utc|gmt) ?[+-](?:1[0-4]|0?\d)(?::?[03]0)?\b", plain):
        return zone_named(fixed[0])
    return next((ZoneInfo(name) for pattern, name in _IN_PROSE if re.search(pattern, plain)), None)
