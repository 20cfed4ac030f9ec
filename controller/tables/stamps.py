"""One cell's date and time, in the spellings that sites, spreadsheets and people use."""

import re
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

from controller.times import DAY_S, HOUR_S

ORDERS = ("day first", "month first", "year first")
_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH_DAYS = 25569
_OFFSET_HOURS = {
    **dict.fromkeys(["z", "utc", "gmt", "wet"], 0),
    **dict.fromkeys(["cet", "mez", "west", "bst"], 1),
    **dict.fromkeys(["cest", "mesz", "eet"], 2),
    "eest": 3,
}
_MONTHS = (
    "january januar jänner", "february februar", "march märz maerz mrz", "april", "may mai", "june juni",
    "july juli", "august", "september", "october oktober", "november", "december dezember",
)  # fmt: skip

_WORD = r"[^\W\d_]{3,9}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_DATE = (
    r"\d{1,4}(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?:\d{4}|\d\d?)|(?:19|20)\d{6}|[3-6]\d{4}(?= \d\d?:)"
    rf"|{_DAY}[ /-]?{_WORD},?[ /-]?(?:\d{{4}}|\d\d)|{_WORD} {_DAY},? \d{{4}}|\d{{4}}[ /-]{_WORD}[ /-]\d\d?"
)
_TIME = (
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,]\d+)?)?|(?= ?(?:[ap]\.?m|uhr)))"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr|h)?"
)
_ZONE = (
    rf" ?\(?(?P<zone>{'|'.join(_OFFSET_HOURS)})? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?"
    r"(?:\[[\w/]+\])?"
)
_STAMP = re.compile(rf"(?:[^\W\d_]{{2,10}}\.?,? )??(?P<date>{_DATE})(?:(?:t|,? |_| at | um ){_TIME})?{_ZONE}")
_ISO = re.compile(r"(?:19[7-9]|20\d)\d-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?(?:Z|[+-]\d\d:\d\d)?", re.ASCII)
_NUMBER = re.compile(r"(?:\d{5}|\d{9,10}|\d{12,13})(?:[.,]\d+)?")
_PRODUCT = re.compile(r"NEGPOS_(\d\d)_(\d\d)", re.IGNORECASE)
_CLOCK = re.compile(
    r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s?([ap]\.?m\.?|uhr|h)?\s?(\(?[a-z]{1,4}\)?|[+-]\d\d:?\d\d)?", re.I
)


class Stamp(NamedTuple):
    walls_s: tuple[int | None, ...]
    """The wall clock, counted as if it were UTC, under each of `ORDERS`. None: no such date."""
    offset_s: int | None


def parse_stamp(text: str) -> Stamp | None:
    if _ISO.fullmatch(text) and (stamp := _parse_iso(text)):
        return stamp
    if _NUMBER.fullmatch(text):
        return _parse_number(text)
    match = _STAMP.fullmatch(" ".join(text.lower().split()))
    if match is None:
        return None
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    clock_s = hour * HOUR_S + minute * 60 + second
    days = _parse_date(match["date"])
    if minute > 59 or second > 60 or clock_s > DAY_S or not any(days):
        return None
    offset_s = _OFFSET_HOURS[match["zone"]] * HOUR_S if match["zone"] else None
    if match["sign"]:
        offset_s = int(match["hours"]) * HOUR_S + int(match["minutes"] or 0) * 60
        if offset_s > 14 * HOUR_S:
            return None
        offset_s *= -1 if match["sign"] == "-" else 1
    return Stamp(tuple(None if day is None else day * DAY_S + clock_s for day in days), offset_s)


def _parse_iso(text: str) -> Stamp | None:
    """The usual spelling, quickly: a frequency recording has millions of them."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    wall_s = (moment.toordinal() - _EPOCH) * DAY_S + moment.hour * HOUR_S + moment.minute * 60 + moment.second
    offset = moment.utcoffset()
    return Stamp((wall_s, wall_s, wall_s), None if offset is None else int(offset.total_seconds()))


def _parse_number(text: str) -> Stamp | None:
    """A spreadsheet's day number, Unix seconds or milliseconds, or yyyyMMddHHmm."""
    value = float(text.replace(",", "."))
    if len(text) == 12 and text.isdigit() and text.startswith("20"):
        return parse_stamp(f"{text[:8]} {text[8:]}")
    if value < 1e5:
        wall_s = round((value - _EXCEL_EPOCH_DAYS) * DAY_S)
        return Stamp((wall_s,) * 3, None) if 32874 <= value < 73051 else None  # The years 1990 to 2099.
    instant_s = int(value / 1000 if value > 1e11 else value)
    return Stamp((instant_s,) * 3, 0) if 6e8 < instant_s < 4.1e9 else None


@lru_cache(maxsize=256)
def _parse_date(text: str) -> tuple[int | None, ...]:
    """Days since 1970 under each of `ORDERS`."""
    if len(text) == 5 and text.isdigit():
        return (int(text) - _EXCEL_EPOCH_DAYS,) * 3
    parts = re.findall(r"\d+|[^\W\d_]{3,}", text)
    a, b, c = parts if len(parts) == 3 else (text[:4], text[4:6], text[6:])
    if len(a) == 4 and a.isdigit():
        return (_day(a, b, c),) * 3
    if not a.isdigit():
        return (_day(c, a, b),) * 3
    if not b.isdigit() or "." in text:
        return (_day(c, b, a),) * 3
    return _day(c, b, a), _day(c, a, b), _day(a, b, c) if "-" in text and len(c) == 2 else None


def _day(year: str, month: str, day: str) -> int | None:
    named = [n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(month) for name in names.split())]
    try:
        found = date(int(year) + 2000 * (len(year) == 2), named[0] if named else int(month), int(day))
    except ValueError:
        return None
    return found.toordinal() - _EPOCH if 1970 < found.year < 2100 else None


def split_range(text: str) -> tuple[str, str]:
    """The two sides of `start - end` or of an FCR product. The second is empty if this is no range."""
    if product := _PRODUCT.fullmatch(text):
        return f"{product[1]}:00", f"{product[2]}:00"
    text = " ".join(text.split())
    sides = re.split(r" (?:[-\u2013/]|to|bis) |(?<=Z)/", text, maxsplit=1)
    if len(sides) == 1 and re.fullmatch(r"\d\d?:\d\d[-\u2013]\d\d?:\d\d", text):
        sides = re.split(r"[-\u2013]", text)
    return sides[0], sides[1] if len(sides) > 1 else ""


def looks_like_date(text: str) -> bool:
    return len(text) < 100 and parse_stamp(split_range(text)[0]) is not None


def looks_like_clock(text: str) -> bool:
    return _CLOCK.fullmatch(split_range(text)[0]) is not None
