"""From rows with a start and a price to intervals: order, repeats, lengths. A gap is never filled."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Self

import numpy as np

from controller.arrays import Floats
from controller.market.series import PriceSeries
from controller.prices.days import BERLIN
from controller.tables.content import FormatError
from controller.tables.times.instants import Notes
from controller.tables.times.stamps import Ints, Mask
from controller.times import HOUR_S, iso

GRAIN_S = 300
"""No market has a finer unit."""


@dataclass(frozen=True)
class Rows:
    lines: Ints
    starts_s: Ints
    values: Floats
    """NaN where the row has none."""
    ends_s: Ints | None = None

    def __getitem__(self, keep: Ints | Mask) -> Self:
        ends_s = None if self.ends_s is None else self.ends_s[keep]
        return type(self)(self.lines[keep], self.starts_s[keep], self.values[keep], ends_s)

    @property
    def usual_step_s(self) -> int | None:
        return _commonest(np.diff(self.starts_s) if self.ends_s is None else self.ends_s - self.starts_s)


def _commonest(steps_s: Ints) -> int | None:
    values, counts = np.unique(steps_s[steps_s > 0], return_counts=True)
    return int(values[counts.argmax()]) if len(values) else None


def in_order(rows: Rows, notes: Notes) -> Rows:
    """Sorted, with each start once. Two prices for one instant are an error."""
    steps_s = np.diff(rows.starts_s)
    if (steps_s > 0).any():
        notes.warn(rows.lines[1:][steps_s < 0], "earlier than the row above; sorted by time")
    rows = rows[np.lexsort((np.isnan(rows.values), rows.starts_s))]
    again = np.append(False, np.diff(rows.starts_s) == 0)
    clashes = np.flatnonzero(again[1:] & (np.abs(np.diff(rows.values)) > 0))
    if len(clashes):
        pair = slice(clashes[0], clashes[0] + 2)
        first, second = rows.values[pair]
        raise FormatError(
            f"{notes.at(rows.lines[pair])}: two prices for {iso(rows.starts_s[clashes[0]])}, {first:g} and "
            f"{second:g}; delete one, or check the time of day and the UTC offset"
        )
    notes.warn(np.sort(rows.lines[again]), "the same time as an earlier row; counted once")
    off_grid = rows.starts_s % GRAIN_S != 0
    if off_grid.any():
        raise _off_grid(rows[off_grid], GRAIN_S, notes)
    return rows[~again]


def with_market_units(rows: Rows, notes: Notes) -> Rows:
    """Give ends to rows of an hour or less. The length may change within a file, as it did in 2025."""
    ends_s = _inferred_ends(rows, notes) if rows.ends_s is None else _checked_ends(rows, rows.ends_s, notes)

    # A quarter-hour export of hourly prices fills one row in four.
    priced = ~np.isnan(rows.values)
    hourly = np.zeros(len(priced), bool)
    hourly[priced] = _among_whole_hours(rows.starts_s[priced])
    before_empty = np.append(~priced[1:] & (rows.starts_s[1:] == ends_s[:-1]), False)
    widen = hourly & before_empty & (ends_s - rows.starts_s < HOUR_S)
    return replace(rows, ends_s=np.where(widen & (widen.sum() > 1), rows.starts_s + HOUR_S, ends_s))


def with_blocks(rows: Rows, block_hours: int, timezone: tzinfo, notes: Notes) -> Rows:
    """Give ends to the blocks of a reserve. One that holds a clock change is an hour shorter or longer."""
    if rows.ends_s is not None:
        return replace(rows, ends_s=_checked_ends(rows, rows.ends_s, notes))

    def ends_on(calendar: tzinfo) -> Ints:
        clocks = (datetime.fromtimestamp(start_s, calendar) for start_s in rows.starts_s.tolist())
        return np.array([(clock + timedelta(hours=block_hours)).timestamp() for clock in clocks], np.int64)

    # The file may follow summer time though the market's calendar does not, or the other way round.
    ends_s = ends_on(timezone)
    for other_s in (ends_on(BERLIN), ends_on(UTC)):
        ends_s[:-1] = np.where(other_s[:-1] == rows.starts_s[1:], other_s[:-1], ends_s[:-1])
    return replace(rows, ends_s=_checked_ends(rows, ends_s, notes))


def to_series(rows: Rows) -> PriceSeries:
    priced = rows[~np.isnan(rows.values)]
    assert priced.ends_s is not None
    return PriceSeries.of(priced.starts_s, priced.ends_s, priced.values)


def _inferred_ends(rows: Rows, notes: Notes) -> Ints:
    steps_s = np.diff(rows.starts_s)
    if not len(steps_s):
        raise FormatError("one row does not show how long its price holds; add a row or an `end` column")
    step_s = _commonest(steps_s[steps_s < HOUR_S]) or HOUR_S
    step_s = int(np.gcd(step_s, HOUR_S))
    off_grid = rows.starts_s % step_s != 0
    if off_grid.any():
        raise _off_grid(rows[off_grid], step_s, notes)
    return rows.starts_s + np.where(_among_whole_hours(rows.starts_s), HOUR_S, step_s)


def _among_whole_hours(starts_s: Ints) -> Mask:
    """Rows in a stretch of whole hours. Among quarters, a lone whole hour is a quarter and a gap."""
    whole = starts_s % HOUR_S == 0
    stretch = np.cumsum(~whole)
    long_enough = np.bincount(stretch, whole)[stretch] >= min(3, len(starts_s))
    has_room = np.append(np.diff(starts_s) >= HOUR_S, True)
    return np.asarray(whole & long_enough & has_room)


def _checked_ends(rows: Rows, ends_s: Ints, notes: Notes) -> Ints:
    starts_s = rows.starts_s
    ends_s = np.where(np.isin(ends_s % GRAIN_S, (240, 299)), ends_s - ends_s % -GRAIN_S, ends_s)  # 00:59
    last_step_s = starts_s[-1] - starts_s[-2] if len(starts_s) > 1 else HOUR_S
    next_s = np.append(starts_s[1:], starts_s[-1] + last_step_s)
    wrong = (ends_s <= starts_s) | np.append(ends_s[:-1] > next_s[:-1], False)
    # At a clock change, exports miss the end by whole hours. The next start shows where it is.
    slipped = wrong & ((ends_s - next_s) % HOUR_S == 0) & (next_s - starts_s <= HOUR_S)
    repeated_rows = HOUR_S // (
        _commonest(np.diff(starts_s)) or HOUR_S
    )  # Each end in the repeated hour can slip.
    if slipped.sum() > 1 + max(repeated_rows, 1) + len(starts_s) // 100:
        slipped[:] = False
    ends_s = np.where(slipped, next_s, ends_s)
    if (wrong & ~slipped).any():
        row = np.flatnonzero(wrong & ~slipped)[0]
        problem = "does not end after it starts" if ends_s[row] <= starts_s[row] else "overlaps the next one"
        raise FormatError(
            f"{notes.at(rows.lines[row])}: the interval from {iso(starts_s[row])} to {iso(ends_s[row])} "
            f"{problem}; correct its times"
        )
    if (ends_s % GRAIN_S).any():
        raise _off_grid(replace(rows, starts_s=ends_s)[ends_s % GRAIN_S != 0], GRAIN_S, notes)
    usual_s = _commonest(ends_s - starts_s) or HOUR_S
    longest_s = usual_s + HOUR_S if usual_s > HOUR_S else HOUR_S
    notes.warn(
        rows.lines[ends_s - starts_s > longest_s], "much longer than the other intervals; check the end"
    )
    return ends_s


def _off_grid(rows: Rows, step_s: int, notes: Notes) -> FormatError:
    return FormatError(
        f"{notes.at(rows.lines[0])}: {iso(rows.starts_s[0])} is not on the grid of {step_s // 60} minutes; "
        "correct the time"
    )
