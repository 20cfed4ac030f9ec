"""From a column of stamps to instants.

What one cell leaves open, the column decides: the order of day and month, which of the two autumn hours is
meant, and whether an offset is a slip. Every such decision that could be wrong is reported.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from controller.tables.content import FormatError, quoted
from controller.tables.times.stamps import ORDERS, UNKNOWN, Ints, Mask, Stamps, parse_stamps
from controller.times import DAY_S

DAY_FIRST = 0
SHOWN_LINES = 8


@dataclass
class Notes:
    """What the user should know about a file that was read all the same."""

    row_word: str = "line"
    warnings: list[str] = field(default_factory=list)

    def at(self, lines: ArrayLike, count: int = 0) -> str:
        """`count` is how many there are, if `lines` has only the first."""
        numbers = np.atleast_1d(lines)
        count = max(count, len(numbers))
        plural = {"entry": "entries"}.get(self.row_word, self.row_word + "s")
        more = f" and {count - SHOWN_LINES:,} more" if count > SHOWN_LINES else ""
        return f"{plural if count > 1 else self.row_word} {', '.join(map(str, numbers[:SHOWN_LINES]))}{more}"

    def warn(self, lines: ArrayLike, text: str) -> None:
        if np.size(lines):
            self.warnings.append(f"{self.at(lines)}: {text}")


class AmbiguousDateError(FormatError):
    """Day and month could be in either order."""


class DateOrder:
    """Whether a column has the day, the month or the year first. It may be shown the column piece by piece."""

    def __init__(self, notes: Notes, usual: int | None = None) -> None:
        """`usual` indexes `ORDERS`, and holds unless a date rules it out."""
        self._notes, self._usual = notes, usual
        self._days: dict[int, set[int]] = {order: set() for order in range(len(ORDERS))}
        self._example = ""

    def note(self, lines: Ints, texts: Sequence[str], stamps: Stamps) -> None:
        readable = stamps.readable
        differing = np.flatnonzero((stamps.walls_s != stamps.walls_s[0]).any(axis=0))
        if len(differing) and not self._example:
            self._example = f"{self._notes.at(lines[differing[0]])}: {quoted(texts[differing[0]])}"
        misfits = {
            order: np.flatnonzero(readable & (stamps.walls_s[order] == UNKNOWN)) for order in self._days
        }
        if all(len(rows) for rows in misfits.values()):
            row = max(rows[0] for rows in misfits.values())
            raise FormatError(
                f"{self._notes.at(lines[row])}: {quoted(texts[row])} has day and month in another order than "
                "the rest; write all dates as 2024-06-01"
            )
        self._days = {
            order: days | set(np.unique(stamps.walls_s[order, readable] // DAY_S).tolist())
            for order, days in self._days.items()
            if not len(misfits[order])
        }

    @property
    def is_clear(self) -> bool:
        """Whether the rest of the column can be read without waiting for more of it."""
        if not self._example or len(self._days) == 1 or self._usual in self._days:
            return True
        return len(running := self._running()) == 1 and len(self._days[running[0]]) > 3

    def chosen(self) -> int:
        if self._usual in self._days:
            return self._usual
        first, days = next(iter(self._days.items()))
        if any(other != days for other in self._days.values()):
            if len(running := self._running()) != 1:
                raise AmbiguousDateError(
                    f"{self._example} is ambiguous: day or month first? Write it as 2024-06-01"
                )
            self._usual = first = running[0]
            self._notes.warnings.append(
                f"{self._example} is ambiguous; read as {ORDERS[first]}, because only then do the days run on"
            )
        return first

    def _running(self) -> list[int]:
        return [order for order, days in self._days.items() if np.diff(sorted(days)).max(initial=0) < 7]


def read_walls(
    lines: Ints, texts: Sequence[str], notes: Notes, usual: int | None = None
) -> tuple[Ints, Ints, int]:
    """A whole column in which every cell must be a time: its wall clocks, its offsets and its date order."""
    stamps, order = parse_stamps(texts), DateOrder(notes, usual)
    for row in np.flatnonzero(~stamps.readable)[:1]:
        raise FormatError(f"{notes.at(lines[row])}: {not_a_time(texts[row])}")
    order.note(lines, texts, stamps)
    chosen = order.chosen()
    return stamps.walls_s[chosen], stamps.offsets_s, chosen


def not_a_time(text: str) -> str:
    return f"{quoted(text)} is not a date and time; write it as 2024-06-01 13:00"


class SkippedHourError(FormatError):
    """A local time that the clock never showed, so the time zone is probably another."""


@dataclass(frozen=True)
class Clock:
    """Wall clock times, with the UTC offset before and after a clock change. These differ only in its hour."""

    lines: Ints
    walls_s: Ints
    earlier_s: Ints
    later_s: Ints

    @classmethod
    def of(cls, lines: Ints, walls_s: Ints, offsets_s: Ints, timezone: tzinfo) -> "Clock":
        """`timezone` is for the times that state no offset."""
        local = offsets_s == UNKNOWN
        earlier_s, later_s = offsets_s.copy(), offsets_s.copy()
        earlier_s[local], later_s[local] = local_offsets(walls_s[local], timezone)
        return cls(lines, walls_s, earlier_s, later_s)

    @classmethod
    def joined(cls, clocks: list["Clock"]) -> "Clock":
        columns = zip(*((c.lines, c.walls_s, c.earlier_s, c.later_s) for c in clocks), strict=True)
        return cls(*map(np.concatenate, columns))

    def __getitem__(self, keep: Ints | Mask) -> "Clock":
        return Clock(self.lines[keep], self.walls_s[keep], self.earlier_s[keep], self.later_s[keep])

    @property
    def skipped(self) -> Mask:
        return self.earlier_s < self.later_s

    @property
    def repeated(self) -> Mask:
        return self.earlier_s > self.later_s

    def refuse_skipped(self, used: Mask, timezone: str, notes: Notes) -> None:
        for line in self.lines[self.skipped & used][:1]:
            raise SkippedHourError(
                f"{notes.at(line)}: this time does not exist in {timezone}, where the clocks went forward; "
                "give the times an offset, or put UTC in their heading"
            )

    def instants_s(self, notes: Notes) -> Ints:
        steps_s = np.diff(self.walls_s)
        second = self.second_pass(newest_first=np.sign(steps_s).sum() < -1)
        if (np.diff(self.walls_s[~self.repeated]) < 0).any() or not second.any():
            notes.warn(
                self.lines[self.repeated],
                "the clock shows this hour twice; told apart by the order of rows alone",
            )
        return self.walls_s - np.where(second, self.later_s, self.earlier_s)

    def second_pass(self, newest_first: bool) -> Mask:
        """In the autumn hour, the times after the clock has gone back are the winter ones."""
        second = np.zeros(len(self.walls_s), bool)
        rows = np.flatnonzero(self.repeated)[:: -1 if newest_first else 1]
        for day in np.unique(self.walls_s[rows] // DAY_S):
            hour = rows[self.walls_s[rows] // DAY_S == day]
            steps_s = np.diff(self.walls_s[hour])
            if (steps_s < 0).any():
                second[hour[steps_s.argmin() + 1 :]] = True
            else:  # Hourly rows, or rows that were sorted by the wall clock.
                second[hour[1:]] = steps_s == 0
        return second


def mended_offsets(lines: Ints, walls_s: Ints, offsets_s: Ints, notes: Notes) -> Ints:
    """A few rows that break the rhythm, and keep it with their neighbours' offset, get that offset."""
    count = len(walls_s)
    edges = [0, *(np.flatnonzero(np.diff(offsets_s)) + 1).tolist(), count]
    mended_s = offsets_s.copy()
    for first, end in pairwise(edges):
        before, after = (first - 1 if first else end), (end if end < count else first - 1)
        at_edge = before == after
        if count < 4 or end - first > (1 if at_edge else count // 2) or mended_s[before] != mended_s[after]:
            continue
        around = slice(max(first - 1 - at_edge, 0), end + 1 + at_edge)
        if _is_even(walls_s[around]) and not _is_even(walls_s[around] - mended_s[around]):
            mended_s[first:end] = mended_s[before]
    notes.warn(
        lines[mended_s != offsets_s], "wrong UTC offset; used that of the neighbouring rows, which fits"
    )
    return mended_s


def _is_even(instants_s: Ints) -> bool:
    steps_s = np.diff(instants_s)
    return bool(steps_s[0] != 0 and (steps_s == steps_s[0]).all())


def local_offsets(walls_s: Ints, timezone: tzinfo) -> tuple[Ints, Ints]:
    """The UTC offset before and after a clock change."""
    half_hours, index = np.unique(walls_s // 1800, return_inverse=True)
    clocks = [datetime.fromtimestamp(1800 * n, UTC).replace(tzinfo=timezone) for n in half_hours.tolist()]
    earlier_s, later_s = (
        1800 * half_hours - np.array([clock.replace(fold=fold).timestamp() for clock in clocks], np.int64)
        for fold in (0, 1)
    )
    return earlier_s[index], later_s[index]
