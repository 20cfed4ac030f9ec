"""The columns of a table that tell the time, and the instants that they add up to."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from controller.tables.content import FormatError, quoted
from controller.tables.head import Head, words
from controller.tables.numbers import MISSING
from controller.tables.sheets import Block
from controller.tables.times import periods
from controller.tables.times.instants import (
    DAY_FIRST,
    Clock,
    Notes,
    local_offsets,
    mended_offsets,
    read_walls,
)
from controller.tables.times.stamps import UNKNOWN, Ints, Mask, looks_like_clock, parse_stamp, split_range
from controller.tables.times.zones import WINTER_NAMES, zone_in, zone_named
from controller.times import DAY_S

_END = r"\b(end|ends|ending|ende|endzeit|enddatum|endtime|bis|to|until|till|stop|fin|fine|hasta|eind\w*|tot|slut\w*)\b"
_START = r"\b(start|begin|beginn|from|von)\b"
_ABOUT_THE_ROW = r"creat|publi|updat|issued|fetched|erstellt|generated|received|modified"
_ZONE = (
    r"\b(time ?zone|zeitzone|tz|(utc|gmt|time) ?offset|fuseau|fuso|huso|zona horaria|tijdzone|tids[sz]one?)\b|"
    r"^offset$"
)
_DAY_FIRST = r"^(datum|fecha|dato|dia|día|giorno|jour|zeit\w*)\b"
_MINUTE = r"^(minute|minuto|min)$"
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00)?$")


@dataclass(frozen=True)
class Intervals:
    starts_s: Ints
    ends_s: Ints | None
    exist: Mask
    """A row with no value may stand for the hour that spring skips."""


@dataclass(frozen=True)
class _Side:
    """The columns that give a start, or an end."""

    date: int | None = None
    clock: int | None = None
    zone: int | None = None


class Timeline:
    def __init__(self, head: Head, notes: Notes, date: int | None = None) -> None:
        """`date` picks the column of dates, where the table has several."""
        self._head, self._notes = head, notes
        example = head.example
        clocks = [n for n, cell in enumerate(example) if looks_like_clock(cell)]
        zones = [n for n in range(head.width) if self._holds_zones(n)]
        ending = set(head.matching(_END)) - set(head.matching(_START))
        dated = [n for n in head.dated if n not in head.matching(_ABOUT_THE_ROW)] or head.dated
        dated = self._best_first(dated)

        def first(columns: list[int], *, end: bool) -> int | None:
            return next((n for n in columns if (n in ending) == end), None)

        start = first(dated, end=False) if date is None else date
        self.date = dated[0] if start is None else start
        has_clock = self._has_clock(self.date)
        clock, end_clock = None if has_clock else first(clocks, end=False), first(clocks, end=True)
        self._only_ends = start is None or (end_clock is not None and clock is None and not has_clock)
        self._start = _Side(self.date, end_clock if self._only_ends else clock, first(zones, end=False))
        end_date = first([n for n in dated if self._has_clock(n) or end_clock is not None], end=True)
        end_zone = first(zones, end=True)
        self._end = _Side(end_date, end_clock, self._start.zone if end_zone is None else end_zone)
        self._period = None if has_clock or clocks else self._find_periods()
        self._part = None if self._period is None else self._find_part()
        self._in_ranges = bool(split_range(example[self.date if clock is None else clock])[1])
        self.columns = {
            *head.dated,
            *clocks,
            *zones,
            *(n for n in (self._period, self._part) if n is not None),
        }
        self.usual_order = DAY_FIRST if self.date in head.matching(_DAY_FIRST) else None
        self.stated_zone = self._stated_zone()
        self.has_zones = self._start.zone is not None
        self.zones_taken: dict[str, None] = {}
        """What the times were read in, in words, in the order of first use."""

    def _best_first(self, dated: list[int]) -> list[int]:
        """Beside a column of days, or of the export's range, the one that changes most tells the time."""
        head = self._head
        counts = {n: len(set(head.sample(n))) for n in dated}
        in_utc, starting = head.matching(r"\butc\b"), head.matching(rf"{_START}|deliver|liefer")

        def flaws(n: int) -> tuple[bool, ...]:
            return (
                not self._has_clock(n),
                counts[n] < 0.6 * max(counts.values()),
                n not in in_utc,
                n not in starting,
            )

        return sorted(dated, key=flaws)

    def _has_clock(self, column: int) -> bool:
        """Spreadsheets write a date as its midnight, so that alone is no time of day."""
        cells = (split_range(cell)[0] for cell in self._head.sample(column))
        stamps = [stamp for cell in cells if (stamp := parse_stamp(cell))]
        return any(
            s.offset_s is not None or any(wall_s and wall_s % DAY_S for wall_s in s.walls_s) for s in stamps
        )

    def _holds_zones(self, column: int) -> bool:
        cells = set(self._head.sample(column)) - {""}
        named = bool(cells) and all(
            re.match("[A-Za-z]{3}|[+-]..:", cell) and zone_named(cell) for cell in cells
        )
        return named or column in self._head.matching(_ZONE)

    def _find_periods(self) -> int | None:
        head = self._head
        numbers = {
            n: [number for cell in head.sample(n) if (number := periods.number_of(cell)) is not None]
            for n in range(head.width)
        }
        whole = [n for n, found in numbers.items() if len(found) > 0.7 * len(head.rows)]
        named = [n for n in whole if n in head.matching(periods.HEADING)]
        days = head.sample(self.date)
        counting = [
            n
            for n in whole
            if n > self.date and len(set(days)) < len(days) / 3 and np.mean(np.diff(numbers[n]) == 1) > 0.8
        ]
        return max(named or counting[:1], key=lambda n: len(set(numbers[n])), default=None)

    def _find_part(self) -> int | None:
        """The minute, or the quarter from 1 to 4, beside a numbered hour."""
        quarters = [
            n for n in self._head.matching(periods.QUARTER) if set(self._head.sample(n)) <= set("1234")
        ]
        return next((n for n in self._head.matching(_MINUTE) + quarters if n != self._period), None)

    def _stated_zone(self) -> tzinfo | None:
        own = " ".join(
            self._head.headings[n] for n in (self.date, self._start.clock, self._period) if n is not None
        )
        about_time = re.search(r"(?i)(\b|_)(times?|time.?zone|timestamps?|zeit\w*|tz)\b.*", self._head.title)
        texts = [own, about_time[0] if about_time else ""]
        return next((zone for text in texts if (zone := zone_in(text, words(text)))), None)

    def starts(self, block: Block) -> list[str]:
        """Each row's time as text."""
        side = self._start
        if self._period is not None:
            return _joined(block.column(self.date), [f"{hour}:00" for hour in block.column(self._period)])
        texts = block.column(self.date if side.clock is None else side.clock)
        if self._in_ranges:
            texts = [split_range(text)[0] for text in texts]
        return texts if side.clock is None else _joined(block.column(self.date), texts)

    def _ends(self, block: Block, starts: list[str]) -> list[str] | None:
        side = self._end
        if self._in_ranges:
            column = self.date if self._start.clock is None else self._start.clock
            ends = [split_range(text)[1] for text in block.column(column)]
        elif side.clock is not None:
            ends = block.column(side.clock)
            if side.date is not None:
                return _joined(block.column(side.date), ends)
        elif side.date is not None:
            ends = block.column(side.date)
        else:
            return None
        time = re.compile(r"\d\d?:\d\d(:\d\d)?(\s?[AaPp][Mm])?")
        pairs = zip(starts, ends, strict=True)
        return [time.sub(end, start, count=1) if looks_like_clock(end) else end for start, end in pairs]

    def clock(
        self, block: Block, walls_s: Ints, offsets_s: Ints, default: tzinfo, *, end: bool = False
    ) -> Clock:
        """A time's own offset goes before a column of time zones, then the heading or title, then `default`."""
        clock = Clock(block.lines, walls_s, offsets_s.copy(), offsets_s.copy())
        local = offsets_s == UNKNOWN
        if not local.all():
            self.zones_taken["the offsets of its times"] = None
        for zone, rows in self._zones(block, walls_s, local, default, end).items():
            clock.earlier_s[rows], clock.later_s[rows] = local_offsets(walls_s[rows], zone)
            self.zones_taken[str(zone)] = None
        return clock

    def _zones(
        self, block: Block, walls_s: Ints, local: Mask, default: tzinfo, end: bool
    ) -> dict[tzinfo, Mask]:
        column, default = (self._end if end else self._start).zone, self.stated_zone or default
        if not local.any():
            return {}
        if column is None:
            return {default: local}
        names = np.array([name[:60] for name in block.column(column)])
        present: list[str] = np.unique(names[local]).tolist()
        zones: dict[tzinfo, Mask] = {}
        for name in present:
            rows = local & (names == name)
            zone = (
                default
                if name.lower() in MISSING or re.match("(?i)lo[ck]al|ortszeit", name)
                else zone_named(name)
            )
            if zone is None:
                raise FormatError(
                    f"{self._notes.at(block.lines[rows][0])}: {quoted(name)} is not a time zone; "
                    "write one such as UTC, +02:00 or Europe/Berlin"
                )
            if len(present) == 1 and name.lower() in WINTER_NAMES and not end:
                zone = self._all_year(name, zone, walls_s[rows])
            zones[zone] = zones.get(zone, np.zeros(len(rows), bool)) | rows
        return zones

    def _all_year(self, name: str, winter: tzinfo, walls_s: Ints) -> tzinfo:
        """`CET` on a summer day means local time, unless the table has the hour that summer time skips."""
        region = ZoneInfo(WINTER_NAMES[name.lower()])
        earlier_s, later_s = local_offsets(walls_s, region)
        if (earlier_s < later_s).any() or (later_s == local_offsets(walls_s[:1], winter)[0]).all():
            return winter
        if str(region) not in self.zones_taken:
            self._notes.warnings.append(
                f"it says {name} in summer too; read as {region}, with summer time. If it has none, write the offset"
            )
        self._end = replace(self._end, zone=None)
        self.stated_zone = region
        return region

    def intervals(self, block: Block, used: Mask, default: tzinfo) -> Intervals:
        """For a whole table whose rows are intervals. `used` marks the rows that have a value."""
        if self._only_ends:
            raise FormatError("its times are the ends of intervals; add a column with their starts")
        notes, texts = self._notes, self.starts(block) if self._period is None else block.column(self.date)
        walls_s, offsets_s, order = read_walls(block.lines, texts, notes, self.usual_order)
        local = offsets_s == UNKNOWN
        if not local.any():
            offsets_s = mended_offsets(block.lines, walls_s, offsets_s, notes)
        clock = self.clock(block, walls_s, offsets_s, default)
        if self._period is not None:
            zone = next(iter(self._zones(block, walls_s, local, default, False)))
            return self._numbered(block, self._period, clock, used, zone)

        zone = self.stated_zone or default
        clock.refuse_skipped(used, ", ".join(self.zones_taken), notes)
        if (
            local.any()
            and (offsets_s[~local] != np.array(local_offsets(walls_s[~local], zone))).all(axis=0).any()
        ):
            notes.warn(block.lines[local], f"no UTC offset, unlike other rows; read as {zone}")
        starts_s, ends_s = clock.instants_s(notes), None
        if (ends := self._ends(block, texts)) is not None:
            # With no care for the clock change: exports get their end column wrong there.
            end = self.clock(block, *read_walls(block.lines, ends, notes, order)[:2], default, end=True)
            ends_s = end.walls_s - end.earlier_s
            # An end of 00:00 beside the start's date is the next midnight.
            ends_s[(ends_s - starts_s <= -DAY_S // 2) & (ends_s - starts_s > -DAY_S)] += DAY_S
        return Intervals(starts_s, ends_s, ~clock.skipped)

    def _numbered(self, block: Block, column: int, days: Clock, used: Mask, zone: tzinfo) -> Intervals:
        head, starts_s, exist = self._head, days.walls_s.copy(), used.copy()
        parts = np.array(["0"] * len(block) if self._part is None else block.column(self._part))
        in_quarters = self._part is not None and self._part not in head.matching(_MINUTE)
        for part in np.unique(parts).tolist():
            rows = parts == part
            if not re.fullmatch("[1-4]" if in_quarters else r"[0-5]?\d", part):
                raise FormatError(
                    f"{self._notes.at(block.lines[rows][0])}: {quoted(part)} is not a part of an hour"
                )
            labels, heading = block[rows].column(column), words(head.headings[column])
            starts_s[rows], exist[rows] = periods.numbered_starts(
                days[rows], labels, used[rows], heading, zone, self._notes
            )
            starts_s[rows] += 900 * (int(part) - 1) if in_quarters else 60 * int(part)
        return Intervals(starts_s, None, exist)


def _joined(dates: list[str], clocks: list[str]) -> list[str]:
    days = {text: _MIDNIGHT.sub("", text) for text in set(dates)}
    return [f"{days[date]} {clock or '?'}" for date, clock in zip(dates, clocks, strict=True)]
