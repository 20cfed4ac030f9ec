"""Dates and times as text, in the spellings that sites, spreadsheets and people use."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.times import DAY_S, HOUR_S

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

UNKNOWN = -(2**40)
"""Stands for a time or an offset that is not given."""
ORDERS = ("day first", "month first", "year first")
_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH_DAYS = 25569
_LONGEST = 80
_UNIX_S = (6e8, 4.1e9)
_EXCEL_DAYS = (32874, 73051)
"""Both span about the years 1990 to 2099."""
OFFSET_HOURS = {
    **dict.fromkeys(["z", "utc", "gmt", "wet"], 0),
    **dict.fromkeys(["cet", "mez", "west", "bst"], 1),
    **dict.fromkeys(["cest", "mesz", "eet", "oez"], 2),
    **dict.fromkeys(["eest", "oesz"], 3),
    **{"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8, "aest": 10, "aedt": 11},
}
_MONTHS = (
    "january januari jänner janvier enero gennaio janeiro", "february februari février febrero febbraio fevereiro",
    "march märz maerz mrz mars marzo maart mrt março marts", "april avril abril aprile",
    "may mai mayo maggio mei maio maj", "june junio juin giugno junho", "july julio juillet luglio julho",
    "augustus augusti août agosto", "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro", "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)  # fmt: skip

_WORD = r"[^\W\d_]{3,10}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_DATE = (
    r"\d{1,4}(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?:\d{4}|\d\d?)|(?:19|20)\d{6}|[3-6]\d{4}(?= \d\d?:)"
    rf"|{_DAY}[ /-]?{_WORD},?[ /-]?(?:\d{{4}}|\d\d)|{_WORD} {_DAY},? \d{{4}}|\d{{4}}[ /-]{_WORD}[ /-]\d\d?"
)
_TIME = (
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,]\d+)?)?|(?= ?(?:[ap]\.?m|uhr)))"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr|h)?"
)
# "DST" says that it is summer, but not where, so such a time stays local.
_ZONE = (
    rf" ?\(?(?:dst|(?P<zone>{'|'.join(OFFSET_HOURS)}))? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?"
    r"(?(sign)(?: [a-z]{3,4}| \([\w ]+\))?)(?:\[[\w/]+\])?"
)
_STAMP = re.compile(
    rf"(?:[^\W\d_]{{2,10}}\.?,? )??(?P<date>{_DATE})(?:(?:t|,? |_| at | um | à ){_TIME})?{_ZONE}"
)
_ISO = re.compile(r"(?:19[7-9]|20\d)\d-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?(?:Z|[+-]\d\d:\d\d)?", re.ASCII)
_NUMBER = re.compile(r"(?:\d{5}|\d{9,10}|\d{12,16}|\d{18,19})(?:[.,]\d+)?")
_HOURS = re.compile(r"(?:[a-z]+[_ ])?([01]?\d|2[0-3])h? ?[-_\u2013] ?([01]?\d|2[0-4])(?: ?h| uhr)?", re.I)
_CLOCK = re.compile(
    r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s?([ap]\.?m\.?|uhr|h)?\s?(\(?[a-z]{1,4}\)?|[+-]\d\d:?\d\d)?", re.I
)


class Stamp(NamedTuple):
    walls_s: tuple[int | None, ...]
    """The wall clock, counted as if it were UTC, under each of `ORDERS`. None: no such date."""
    offset_s: int | None


class Stamps(NamedTuple):
    """A column of them, with `UNKNOWN` for None."""

    walls_s: Ints
    """One row for each of `ORDERS`."""
    offsets_s: Ints

    @property
    def readable(self) -> Mask:
        return np.asarray((self.walls_s != UNKNOWN).any(axis=0))


def parse_stamps(texts: Sequence[str]) -> Stamps:
    """A whole column, quickly: a log has millions of times, but few different hours to be parsed."""
    if stamps := _parse_numbers(texts):
        return stamps
    hours = np.array(texts, f"U{min(max(map(len, texts), default=0), _LONGEST) + 16}")
    into_hour_s = _take_minutes(hours.view(np.uint32).reshape(len(texts), hours.itemsize // 4))
    changes = np.append(True, hours[1:] != hours[:-1])[: len(texts)]
    parsed = [_as_row(parse_stamp(text)) for text in hours[changes].tolist()]
    columns = np.array(parsed, np.int64).reshape(-1, 4)[np.cumsum(changes) - 1].T
    return Stamps(np.where(columns[:3] == UNKNOWN, UNKNOWN, columns[:3] + into_hour_s), columns[3])


def _as_row(stamp: Stamp | None) -> list[int]:
    values = (None,) * 4 if stamp is None else (*stamp.walls_s, stamp.offset_s)
    return [UNKNOWN if value is None else value for value in values]


def _take_minutes(chars: NDArray[np.uint32]) -> Ints:
    """Set each time's minutes, seconds and fraction to zero in place, and return the seconds taken off."""
    rows, colon = np.arange(len(chars)), (chars == ord(":")).argmax(axis=1).clip(max=chars.shape[1] - 17)

    def at(distance: int) -> Ints:
        return np.asarray(chars[rows, colon + distance], np.int64)

    def take(distance: int, found: Mask) -> tuple[Ints, Mask]:
        tens, ones = at(distance + 1) - ord("0"), at(distance + 2) - ord("0")
        found = found & (at(distance) == ord(":")) & (tens >= 0) & (tens < 6) & (ones >= 0) & (ones < 10)
        for digit in (1, 2):
            chars[rows[found], colon[found] + distance + digit] = ord("0")
        return (10 * tens + ones) * found, found

    in_offset = np.isin(at(-3), [ord("+"), ord("-")]) | np.isin(at(-2), [ord("+"), ord("-")])
    minutes, found = take(0, ~in_offset & ~((at(-2) == ord("2")) & (at(-1) == ord("4"))))
    seconds, found = take(3, found)
    found &= np.isin(at(6), [ord("."), ord(",")])
    for distance in range(7, 16):
        found &= (at(distance) >= ord("0")) & (at(distance) <= ord("9"))
        if not found.any():
            break
        chars[rows[found], colon[found] + distance] = ord("0")
    return 60 * minutes + seconds


def _parse_numbers(texts: Sequence[str]) -> Stamps | None:
    """A column of Unix times in one unit, or of a spreadsheet's day numbers."""
    try:
        values = np.array(texts, float)
    except ValueError:
        return None
    if ((values >= _EXCEL_DAYS[0]) & (values < _EXCEL_DAYS[1])).all():
        walls_s = np.round((values - _EXCEL_EPOCH_DAYS) * DAY_S).astype(np.int64)
        return Stamps(np.tile(walls_s, (3, 1)), np.full(len(texts), UNKNOWN))
    for per_s in (1, 1e3, 1e6, 1e9):
        if ((values > _UNIX_S[0] * per_s) & (values < _UNIX_S[1] * per_s)).all():
            return Stamps(np.tile((values / per_s).astype(np.int64), (3, 1)), np.zeros(len(texts), np.int64))
    return None


@lru_cache(maxsize=1024)
def parse_stamp(text: str) -> Stamp | None:
    if _ISO.fullmatch(text) and (stamp := _parse_iso(text)):
        return stamp
    if _NUMBER.fullmatch(text):
        return _parse_number(text)
    match = _STAMP.fullmatch(" ".join(word for word in text.lower().split() if word != "de"))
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
    offset_s = OFFSET_HOURS[match["zone"]] * HOUR_S if match["zone"] else None
    if match["sign"]:
        offset_s = int(match["hours"]) * HOUR_S + int(match["minutes"] or 0) * 60
        if offset_s > 14 * HOUR_S:
            return None
        offset_s *= -1 if match["sign"] == "-" else 1
    return Stamp(tuple(None if day is None else day * DAY_S + clock_s for day in days), offset_s)


def _parse_iso(text: str) -> Stamp | None:
    """The usual spelling, quickly."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    wall_s = (moment.toordinal() - _EPOCH) * DAY_S + moment.hour * HOUR_S + moment.minute * 60 + moment.second
    offset = moment.utcoffset()
    return Stamp((wall_s, wall_s, wall_s), None if offset is None else int(offset.total_seconds()))


def _parse_number(text: str) -> Stamp | None:
    """A spreadsheet's day number, Unix time in seconds down to nanoseconds, or yyyyMMddHHmm(ss)."""
    value = float(text.replace(",", "."))
    if len(text) in (12, 14) and text.isdigit() and text.startswith("20"):
        return parse_stamp(f"{text[:8]} {text[8:]}")
    if value < 1e5:
        wall_s = round((value - _EXCEL_EPOCH_DAYS) * DAY_S)
        return Stamp((wall_s,) * 3, None) if _EXCEL_DAYS[0] <= value < _EXCEL_DAYS[1] else None
    while value > 1e11:
        value /= 1000
    return Stamp((int(value),) * 3, 0) if _UNIX_S[0] < value < _UNIX_S[1] else None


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
    """The two sides of `start - end` or of hours such as `POS_00_04`. The second is empty if this is no range."""
    text = " ".join(text.split())
    if hours := _HOURS.fullmatch(text):
        return f"{hours[1]}:00", f"{hours[2]}:00"
    sides = re.split(r" (?:[-\u2013/]|to|bis) |(?<=Z)/", text, maxsplit=1)
    if len(sides) == 1 and re.fullmatch(r"\d\d?:\d\d[-\u2013]\d\d?:\d\d", text):
        sides = re.split(r"[-\u2013]", text)
    return sides[0], sides[1] if len(sides) > 1 else ""


def looks_like_date(text: str) -> bool:
    return len(text) < 2 * _LONGEST and parse_stamp(split_range(text)[0]) is not None


def looks_like_clock(text: str) -> bool:
    return _CLOCK.fullmatch(split_range(text)[0]) is not None
