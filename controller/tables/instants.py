"""A column of times, turned into instants.

What one cell leaves open, the column decides: the order of day and month, which of the two autumn hours is
meant, and whether an offset is a slip. Every such decision that could be wrong is reported.
"""

from array import array
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.tables.content import FormatError, quoted
from controller.tables.stamps import ORDERS, parse_stamp
from controller.times import DAY_S

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

_UNKNOWN = -(2**31)


@dataclass
class Notes:
    """What the user should know about a file that was read all the same."""

    row_word: str = "line"
    warnings: list[str] = field(default_factory=list)

    def at(self, lines: ArrayLike) -> str:
        numbers = np.atleast_1d(lines)
        plural = {"entry": "entries"}.get(self.row_word, self.row_word + "s")
        more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
        return f"{plural if len(numbers) > 1 else self.row_word} {', '.join(map(str, numbers[:8]))}{more}"

    def warn(self, lines: ArrayLike, text: str) -> None:
        if np.size(lines):
            self.warnings.append(f"{self.at(lines)}: {text}")


class TimeColumn:
    def __init__(self, notes: Notes, timezone: tzinfo, order: int | None = None) -> None:
        """`timezone` is for times with no offset. `order` indexes `ORDERS`, if the format fixes it."""
        self.notes = notes
        self.timezone = timezone
        self.order = order
        self._lines = array("i")
        self._walls_s = array("q")
        self._offsets_s = array("i")
        self._other_walls_s = {n: array("q") for n in range(len(ORDERS))}
        self._example = ""

    @property
    def lines(self) -> Ints:
        return np.asarray(self._lines, np.int64)

    def add(self, line: int, text: str) -> None:
        stamp = parse_stamp(text)
        if stamp is None:
            raise FormatError(
                f"{self.notes.at(line)}: {quoted(text)} is not a date and time; write it as 2024-06-01 13:00"
            )
        walls_s = stamp.walls_s
        if self._example or not walls_s[0] == walls_s[1] == walls_s[2]:
            self._add_open(line, text, walls_s)
        else:
            self._walls_s.append(walls_s[0] or 0)
        self._lines.append(line)
        self._offsets_s.append(_UNKNOWN if stamp.offset_s is None else stamp.offset_s)

    def _add_open(self, line: int, text: str, walls_s: tuple[int | None, ...]) -> None:
        """From the first date that depends on the order, keep a reading for each order that still fits."""
        self._example = self._example or f"{self.notes.at(line)}: {quoted(text)}"
        for order, column in list(self._other_walls_s.items()):
            if (wall_s := walls_s[order]) is None:
                del self._other_walls_s[order]
            else:
                column.append(wall_s)
        if not self._other_walls_s:
            raise FormatError(
                f"{self.notes.at(line)}: {quoted(text)} has day and month in another order than the rest; "
                "write all dates as 2024-06-01"
            )

    def _choose_order(self) -> Ints:
        readings = {
            order: np.concatenate([np.asarray(self._walls_s), np.asarray(walls_s)])
            for order, walls_s in self._other_walls_s.items()
        }
        if self.order in readings:
            return readings[self.order]
        first = next(iter(readings))
        if not all(np.array_equal(walls_s, readings[first]) for walls_s in readings.values()):
            running = [
                n for n, walls_s in readings.items() if np.diff(np.sort(walls_s)).max(initial=0) < 7 * DAY_S
            ]
            if len(running) != 1:
                raise FormatError(f"{self._example} is ambiguous: day or month first? Write it as 2024-06-01")
            first = running[0]
            self.notes.warnings.append(
                f"{self._example} is ambiguous; read as {ORDERS[first]}, because only then do the days run on"
            )
        self.order = first
        return readings[first]

    def starts_s(self, used: Mask) -> tuple[Ints, Mask]:
        """The instants, and which exist. An unused row may stand for the hour that spring skips."""
        walls_s, lines = self._choose_order(), self.lines
        offsets_s = np.asarray(self._offsets_s, np.int64)
        local = offsets_s == _UNKNOWN
        if not local.any():
            return walls_s - self._mend_offsets(walls_s, offsets_s), ~local

        earlier_s, later_s = _local_offsets(walls_s, self.timezone)
        skipped, repeated = local & (earlier_s < later_s), local & (earlier_s > later_s)
        if (skipped & used).any():
            raise FormatError(
                f"{self.notes.at(lines[skipped & used][0])}: this time does not exist in {self.timezone}, "
                "where the clocks went forward; give the times an offset, or put UTC in their heading"
            )
        if ((offsets_s != earlier_s) & (offsets_s != later_s) & ~local).any():
            self.notes.warn(lines[local], f"no UTC offset, unlike other rows; read as {self.timezone}")
        second_pass = self._second_pass(walls_s, repeated)
        return walls_s - np.where(local, np.where(second_pass, later_s, earlier_s), offsets_s), ~skipped

    def ends_s(self) -> Ints:
        """The instants, with no care for the clock change: exports get their end column wrong there."""
        walls_s, offsets_s = self._choose_order(), np.asarray(self._offsets_s, np.int64)
        return walls_s - np.where(offsets_s == _UNKNOWN, _local_offsets(walls_s, self.timezone)[0], offsets_s)

    def _second_pass(self, walls_s: Ints, repeated: Mask) -> Mask:
        """In the autumn hour, a time that the clock has passed already is the winter one."""
        second = np.zeros(len(walls_s), bool)
        rows = np.flatnonzero(repeated)[:: -1 if np.sign(np.diff(walls_s)).sum() < -1 else 1]
        # With several samples in a second, a time seen again is not yet the second pass.
        passed = np.less if np.count_nonzero(np.diff(walls_s) == 0) > len(walls_s) / 3 else np.less_equal
        for day in np.unique(walls_s[rows] // DAY_S):
            hour = rows[walls_s[rows] // DAY_S == day]
            second[hour[1:]] = passed(walls_s[hour[1:]], np.maximum.accumulate(walls_s[hour])[:-1])
        if (np.diff(walls_s[~repeated]) < 0).any() or not second.any():
            self.notes.warn(
                self.lines[repeated], "the clock shows this hour twice; told apart by the order of rows alone"
            )
        return second

    def _mend_offsets(self, walls_s: Ints, offsets_s: Ints) -> Ints:
        """A few rows that break the rhythm, and keep it with their neighbours' offset, get that offset."""
        count = len(walls_s)
        edges = [0, *(np.flatnonzero(np.diff(offsets_s)) + 1).tolist(), count]
        mended_s = offsets_s.copy()
        for first, end in pairwise(edges):
            before, after = (first - 1 if first else end), (end if end < count else first - 1)
            at_edge = before == after
            if (
                count < 4
                or end - first > (1 if at_edge else count // 2)
                or mended_s[before] != mended_s[after]
            ):
                continue
            around = slice(max(first - 1 - at_edge, 0), end + 1 + at_edge)
            if _is_even(walls_s[around]) and not _is_even(walls_s[around] - mended_s[around]):
                mended_s[first:end] = mended_s[before]
        self.notes.warn(
            self.lines[mended_s != offsets_s],
            "wrong UTC offset; used that of the neighbouring rows, which fits",
        )
        return mended_s


def _is_even(instants_s: Ints) -> bool:
    steps_s = np.diff(instants_s)
    return bool(steps_s[0] != 0 and (steps_s == steps_s[0]).all())


def _local_offsets(walls_s: Ints, timezone: tzinfo) -> tuple[Ints, Ints]:
    """The UTC offset before and after a clock change. They differ only in the hour that it touches."""
    half_hours, index = np.unique(walls_s // 1800, return_inverse=True)
    clocks = [datetime.fromtimestamp(1800 * n, UTC).replace(tzinfo=timezone) for n in half_hours.tolist()]
    earlier_s, later_s = (
        1800 * half_hours - np.array([clock.replace(fold=fold).timestamp() for clock in clocks], np.int64)
        for fold in (0, 1)
    )
    return earlier_s[index], later_s[index]
