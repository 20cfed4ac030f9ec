"""A column of numbers. The decimal mark is decided once, from the whole column."""

import re
from array import array

import numpy as np

from controller.arrays import Floats
from controller.tables.content import FormatError, quoted

MISSING = frozenset(
    ["", "-", "--", "\u2013", "\u2014", "n/a", "n/e", "na", "#n/a", "#nv", "nan", "null", "none"]
)


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _read(text: str, mark: str) -> float | None:
    """The value with this decimal mark: NaN for a missing one, None if it is no such number."""
    text = text.lower()
    if text in MISSING:
        return np.nan
    text = re.sub("[\u2212\u2013]", "-", re.sub(r"\s", " ", re.sub(r"\s?(€|euro?)\s?", "", text)))
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):  # As accountants write it.
        text = "-" + (negative[1] or negative[2])
    if not _PATTERNS[mark].fullmatch(text):
        return None
    value = float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))
    return value if abs(value) < 1e30 else None  # An exponent can spell infinity.


def is_number(text: str) -> bool:
    return text.lower() not in MISSING and any(_read(text, mark) is not None for mark in _PATTERNS)


class NumberColumn:
    def __init__(self, row_word: str, dot_is_decimal: bool) -> None:
        self._row_word = row_word
        self._dot_is_decimal = dot_is_decimal
        self._codes = array("i")
        self._code_of: dict[str, int] = {}
        self._first_lines: list[int] = []

    def add(self, line: int, text: str) -> None:
        code = self._code_of.setdefault(text, len(self._code_of))
        if code == len(self._first_lines):
            self._first_lines.append(line)
        self._codes.append(code)

    def values(self, plausible: float) -> Floats:
        """NaN where one is missing. Only a reading within `plausible` can make a number ambiguous."""
        return self._distinct_values(plausible).take(self._codes)

    def _distinct_values(self, plausible: float) -> Floats:
        dot, comma = ([_read(text, mark) for text in self._code_of] for mark in ".,")
        for code, pair in enumerate(zip(dot, comma, strict=True)):
            if pair == (None, None):
                raise FormatError(f"{self._cell(code)} is not a number; correct it or leave the cell empty")
        if None in dot and None in comma:
            raise FormatError(
                f"{self._cell(dot.index(None))} has a decimal comma, but {self._cell(comma.index(None))} "
                "has a decimal point; use one of them throughout"
            )
        if None in dot or None in comma:
            return np.array(comma if None in dot else dot)

        by_dot, by_comma = np.array(dot), np.array(comma)
        differing = np.flatnonzero(np.abs(by_dot - by_comma) > 0)
        if not len(differing) or (np.abs(by_comma[differing]) > plausible).any():
            return by_dot
        if (np.abs(by_dot[differing]) > plausible).any():
            return by_comma
        if self._dot_is_decimal and not any("," in text for text in self._code_of):
            return by_dot
        code = int(differing[0])
        raise FormatError(
            f"{self._cell(code)} could mean {by_dot[code]:g} or {by_comma[code]:g}; "
            "write it with no thousands mark and with two or four decimals"
        )

    def _cell(self, code: int) -> str:
        return f"{self._row_word} {self._first_lines[code]}: {quoted(list(self._code_of)[code])}"
