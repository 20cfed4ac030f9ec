"""Hours and quarter hours that are numbered within their day.

On most days a number is both a count from midnight and a reading of the clock. On the day of a clock change
it can be only one of them, and the day's own numbers show which: 1 to 25 count, while 3A and 3B read the clock.
"""

import re
from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from controller.tables.content import FormatError, quoted
from controller.tables.times.instants import Clock, Notes, local_offsets
from controller.tables.times.stamps import UNKNOWN, Ints, Mask
from controller.times import DAY_S, HOUR_S

_HOUR = r"hours?|hr|h|he|stunden?|std|horas?|ora|heures?|uur|timm?e|tunti|godzina|hodina|óra"
QUARTER = r"quarter(?: ?hour)?|qh|viertelstunde|kwartier|quarto|cuarto|ptu|isp"
_OTHER = r"period[eo]?|période|interval+o?|mtu|position|slot|block|sp"
HEADING = rf"^(\w+ )?({QUARTER}|{_HOUR}|{_OTHER})\b"
_LABEL = re.compile(
    rf"(?:(?:{QUARTER}|{_HOUR}|{_OTHER}|q|p)[ _]?)?(\d{{1,3}})(?:[.,]0+)? ?[abx*]?(?:q([1-4]))?"
)
_STEPS_S = (HOUR_S, 1800, 900, 300)


class _Day(NamedTuple):
    midnight_s: int
    """On the wall clock."""
    offset_s: int
    """At midnight."""
    length_s: int
    step_s: int


def number_of(label: str) -> int | None:
    """Of `7`, `H07`, `Hour 3B`, or `H2Q1`, which is the fifth quarter hour."""
    match = _LABEL.fullmatch(label.lower())
    if match is None:
        return None
    return 4 * int(match[1]) - 4 + int(match[2]) if match[2] else int(match[1])


def numbered_starts(
    days: Clock, labels: Sequence[str], used: Mask, heading: str, timezone: tzinfo, notes: Notes
) -> tuple[Ints, Mask]:
    """The start of each row's period, and which exist. `days` has the midnights, and `used` the rows with values."""
    for line, label in zip(days.lines.tolist(), labels, strict=True):
        if number_of(label) is None:
            raise FormatError(f"{notes.at(line)}: {quoted(label)} is not the number of an hour or a period")
    numbers = np.array([number_of(label) for label in labels], np.int64)
    midnights_s, day_of = np.unique(days.walls_s, return_inverse=True)
    rows_of = np.split(np.argsort(day_of, kind="stable"), np.cumsum(np.bincount(day_of))[:-1])
    first_s, next_s = (s - local_offsets(s, timezone)[0] for s in (midnights_s, midnights_s + DAY_S))
    lengths_s = next_s - first_s
    highest = np.array([numbers[rows].max() for rows in rows_of])
    steps_s = _steps_s(highest, "quarter" if "q" in labels[0].lower() else heading)
    base = _first_number(numbers, highest, lengths_s // steps_s, DAY_S // steps_s, heading)

    into_s = (numbers - base) * steps_s[day_of]
    starts_s, exists = first_s[day_of] + into_s, into_s < np.maximum(lengths_s, DAY_S)[day_of]
    for line in days.lines[used & ~exists][:1]:
        raise FormatError(f"{notes.at(line)}: this day has no period of that number; check the time zone")
    for day, rows in enumerate(rows_of):
        rows = rows[exists[rows]]
        if lengths_s[day] <= DAY_S:  # A table with a column for the extra hour leaves it empty on other days.
            exists[rows] = used[rows] | ~np.isin(numbers[rows], numbers[rows[used[rows]]])
        if lengths_s[day] != DAY_S:
            walls_s = midnights_s[day] + _extra_hour_in_place(into_s[rows])
            clock = Clock.of(days.lines[rows], walls_s, np.full(len(rows), UNKNOWN), timezone)
            facts = midnights_s[day], midnights_s[day] - first_s[day], lengths_s[day], steps_s[day]
            if _reads_the_clock(clock[used[rows]], _Day(*map(int, facts)), notes):
                clock.refuse_skipped(used[rows], str(timezone), notes)
                starts_s[rows] = clock.instants_s(notes)
                exists[rows] &= ~clock.skipped
            else:
                exists[rows] &= into_s[rows] < lengths_s[day]
    return starts_s, exists


def _steps_s(highest: Ints, heading: str) -> Ints:
    """Each day's length of a period, from the heading or from how many the day has."""
    if re.search(rf"\b({QUARTER})\b|15", heading):
        return np.full(len(highest), 900)
    if re.search(r"\bhalf|30", heading):
        return np.full(len(highest), 1800)
    if re.search(rf"\b({_HOUR})\b", heading) and highest.max() <= 25:
        return np.full(len(highest), HOUR_S)
    if "block" in heading and highest.max() == 6:
        return np.full(len(highest), 4 * HOUR_S)
    fits = [[s for s in _STEPS_S if DAY_S - HOUR_S - s <= n * s <= DAY_S + HOUR_S] for n in highest.tolist()]
    known = [found[0] for found in fits if found]
    if not known:
        raise FormatError(
            f"cannot tell if {quoted(heading)} counts hours or quarter hours; head it `hour` or `quarter`"
        )
    # Periods have only ever become shorter, so a day with fewer of them is incomplete.
    return np.minimum.accumulate([found[0] if found else known[0] for found in fits])


def _first_number(numbers: Ints, highest: Ints, counts: Ints, usual_counts: Ints, heading: str) -> int:
    if numbers.min() == 0:
        return 0
    reach_the_end = (highest >= np.minimum(counts, usual_counts)).any()
    ordinal = re.search(rf"\b(ending|he|{QUARTER})\b", heading) or not re.search(rf"\b({_HOUR})\b", heading)
    if reach_the_end or ordinal:
        return 1
    if re.search("begin|start", heading):
        return 0
    raise FormatError("cannot tell if its hours count from 0 or from 1; write them as 13:00")


def _extra_hour_in_place(into_s: Ints) -> Ints:
    """Some tables call the repeated hour 25, but list it where it happens."""
    extra = np.flatnonzero(into_s >= DAY_S)
    if not len(extra) or not len(extra) <= extra[0] < len(into_s) - len(extra):
        return into_s
    placed_s = into_s.copy()
    placed_s[extra] = into_s[extra - len(extra)]
    return placed_s


def _reads_the_clock(clock: Clock, day: _Day, notes: Notes) -> bool:
    """For the rows with a value on the day of a clock change."""
    midnight_s, offset_s, length_s, step_s = day
    into_s = np.sort(clock.walls_s) - midnight_s
    steps_s = np.diff(into_s)
    before_the_change = (clock.earlier_s == offset_s).all() and not clock.skipped.any()
    if before_the_change or (steps_s == 0).any() or (len(steps_s) and steps_s.min() > HOUR_S):
        return True
    if length_s > DAY_S and into_s[-1] >= DAY_S - step_s:
        return bool(into_s[-1] < DAY_S)
    if length_s < DAY_S and (into_s[-1] >= length_s or into_s[0] == 0):
        return bool(into_s[-1] >= length_s or not clock.skipped.any())
    raise FormatError(
        f"{notes.at(clock.lines[0])}: the clocks change on this day, and its numbers could count from midnight "
        "or follow the clock; give the whole day, or write the times as 13:00"
    )
