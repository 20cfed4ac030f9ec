"""A column of numbers. The decimal mark is decided once, from the whole column."""

import re
from array import array
from collections.abc import Sequence

import numpy as np

from controller.arrays import Floats
from controller.tables.content import FormatError, quoted

MISSING = frozenset({
    "", "-", "--", "\u2013", "\u2014", "n/a", "n/e", "na", "#n/a", "#nv", "nan", "null", "none",
    "unavailable", "unknown", "undefined", "n.a.", "n.v.", "n/d", "k.a.",
})  # fmt: skip


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {mark: re.compile(rf"-?\d{{1,20}}(?:[{mark}]\d*)?", re.ASCII) for mark in ".,"}
_DECIMAL = {
    mark: re.compile(rf"[{mark}](?:\d\d?|\d{{4,}})(?![\d.,])|(?:(?<![\d.,])0|\d{{4}})[{mark}]\d")
    for mark in ".,"
}
_WITH_UNIT = re.compile(r"(.*\d)\s?((?:[^\W\d_]|[%€¢$£])[^\d]{0,15})")


def _read(text: str, mark: str) -> float | None:
    """The value with this decimal mark: NaN for a missing one, None if it is no such number."""
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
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


def with_unit(text: str) -> tuple[str, str]:
    """`1.5 kW` as its number and its unit. The unit is empty if there is none."""
    match = _WITH_UNIT.fullmatch(text)
    return (match[1], match[2]) if match else (text, "")


def shown_mark(texts: Sequence[str]) -> str | None:
    """The decimal mark, if some of these numbers can be read in one way only."""
    text = "\n".join(texts[:: 1 + len(texts) // 2000])
    dots, commas = (len(_DECIMAL[mark].findall(text)) for mark in ".,")
    return None if dots == commas else "." if dots > commas else ","


def likely_mark(texts: Sequence[str]) -> str:
    """For many numbers that all look like `1.234` or `987`: a mark that only large ones have groups thousands."""
    text = "\n".join(texts)
    mark, other = ",." if "," in text else ".,"
    return other if mark in text and re.search(r"^-?[1-9]\d\d$", text, re.MULTILINE) else mark


def read_numbers(texts: Sequence[str], mark: str) -> Floats:
    """Many numbers, quickly. NaN where one is missing, and infinity where the text is no number."""
    joined = "\n".join(texts)
    if "_" not in joined and (mark == "." or "." not in joined):
        plain = texts if mark == "." else [text.replace(",", ".") for text in texts]
        try:
            return np.array(plain, float)
        except ValueError:
            pass
    values = {text: _read(text, mark) for text in set(texts)}
    return np.array([np.inf if (value := values[text]) is None else value for text in texts], float)


class NumberColumn:
    """For tables in which every number matters, so that any doubt is an error."""

    def __init__(self, row_word: str, usual_mark: str | None) -> None:
        """`usual_mark` is the decimal mark that the rest of the file suggests."""
        self._row_word = row_word
        self._usual_mark = usual_mark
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
        if not len(differing) or (np.abs(by_comma[differing]) >= plausible).any():
            return by_dot
        if (np.abs(by_dot[differing]) >= plausible).any():
            return by_comma
        if self._usual_mark == "." and not any("," in text for text in self._code_of):
            return by_dot
        if self._usual_mark == ",":
            return by_comma
        code = int(differing[0])
        raise FormatError(
            f"{self._cell(code)} could mean {by_dot[code]:g} or {by_comma[code]:g}; "
            "write it with no thousands mark and with two or four decimals"
        )

    def _cell(self, code: int) -> str:
        return f"{self._row_word} {self._first_lines[code]}: {quoted(list(self._code_of)[code])}"
