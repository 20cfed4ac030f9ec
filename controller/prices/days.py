"""Delivery days and FCR blocks on a local calendar."""

from datetime import date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

BERLIN = ZoneInfo("Europe/Berlin")
"""The clock of the European auctions, and of the German sites that publish their results."""


def local_s(day: date, hour: int, timezone: tzinfo) -> int:
    """The instant of a wall-clock hour; 24 is the next midnight."""
    return int((datetime.combine(day, time(), timezone) + timedelta(hours=hour)).timestamp())


def days_between(start_s: float, end_s: float, timezone: tzinfo) -> list[date]:
    """The local days that overlap a span."""
    first, last = (datetime.fromtimestamp(instant_s, timezone).date() for instant_s in (start_s, end_s - 1))
    return [first + timedelta(days=n) for n in range((last - first).days + 1)]
