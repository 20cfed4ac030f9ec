"""Measurements over time, from a table of any length: a column for each, or one row for each tag and time.

A recording has glitches, so a row that cannot be read is skipped and counted. Too many of them are an error.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np

from controller.arrays import Floats
from controller.tables.content import FormatError, quoted
from controller.tables.numbers import likely_mark, read_numbers, shown_mark, with_unit
from controller.tables.samples import Channel, Lane, Part
from controller.tables.samples import Samples as Samples
from controller.tables.sheets import Block
from controller.tables.splits import Splits
from controller.tables.table import TOO_WIDE, Table
from controller.tables.times.instants import SHOWN_LINES, Notes, not_a_time
from controller.tables.times.stamps import Ints, Mask, Stamps, parse_stamps
from controller.tables.times.timeline import Timeline

MOST_FLAWED = 0.2
MAX_CHANNELS = 20_000
_TAG = (
    r"^((tag|point|item|sensor|signal|variable|var|metric|channel|series|parameter|entity|statistic|node|device|"
    r"asset|rack|string|module|pack|site|data ?point) ?(name|id|path|key|no)?|name|field|measurement|topic|key|path|"
    r"attribute|(unit|battery) id|messstelle|datenpunkt|kanal|bezeichnung)$"
)
_VALUE = (
    r"^((var|tag|num\w*|float|real|double|raw|mess) ?)?(value|val|wert|state|valor|valeur|mean|avg|average)"
    r"( ?[(\[].*)?$|^column 2$"
)
_UNIT = r"^(eng\w* ?)?(units?|einheit|uom|unit of measure\w*)$"
_QUALITY = r"^((data|opc) ?)?(quality|qualität|status|validity)( ?code)?$"
_OPC_GOOD = "192"


@dataclass
class Flaws:
    """Rows with the same flaw: how many, and the first of them."""

    count: int = 0
    lines: list[int] = field(default_factory=list)
    first: str = ""

    def add(self, lines: Ints, first: str) -> None:
        self.count += len(lines)
        self.lines += lines[: SHOWN_LINES - len(self.lines)].tolist()
        self.first = self.first or first

    def report(self, notes: Notes, rows: int | None) -> None:
        """Raises if they are too large a share of `rows`."""
        if rows is not None and self.count > MOST_FLAWED * rows:
            raise FormatError(f"{notes.at(self.lines[0])}: {self.first}")
        if self.count:
            notes.warnings.append(
                f"{notes.at(self.lines, self.count)}: {self.first.partition(';')[0]}; skipped"
            )


class SeriesReader:
    def __init__(
        self,
        table: Table,
        wanted: Callable[[Channel], bool],
        timezone: tzinfo,
        *,
        only: int | None = None,
        is_measurement: Callable[[str], bool] = lambda heading: True,
        split: int | None = None,
    ) -> None:
        """`timezone` is for times that state none. `only` leaves all other columns of values unread.

        `is_measurement` says whether a heading surely names one, so that the table has a column for each.
        `split` is a column that tells series apart, although its heading does not say so.
        """
        self._table, self._wanted, self._timezone = table, wanted, timezone
        head, numeric = table.head, table.numeric_columns()
        free = [n for n in table.value_columns if n != split]
        texts = [n for n in free if n not in numeric]
        self._unit = next((n for n in head.matching(_UNIT) if n in texts), None)
        self._quality = next((n for n in head.matching(_QUALITY) if n in free), None)
        self._tags = [n for n in head.matching(_TAG) if n in free]
        self._columns = [n for n in free if n not in (*self._tags, self._unit, self._quality)]
        self._names = [heading or f"column {n + 1}" for n, heading in enumerate(head.headings)]
        plain = [n for n in head.matching(_VALUE) if n in self._columns and (n in numeric or not numeric)][:1]
        others = [n for n in self._columns if n not in plain]
        if only is not None:
            self._columns = [only]
        elif plain and not any(is_measurement(self._names[n]) for n in others):
            self._tags = self._tags or [n for n in others if n in texts][:1]
            self._columns = plain if self._tags else self._columns
            self._names[plain[0]] = "" if self._tags else self._names[plain[0]]
        unknown = [n for n in free if n not in (*self._tags, *plain) and not is_measurement(self._names[n])]
        self.splits = Splits(unknown, self._tags)
        self._tags = self._tags if split is None else [split, *self._tags]
        self._marks: dict[int, str] = {}
        self.channels: dict[Channel, bool] = {}
        """All that were seen, and whether each was wanted."""
        self.rows = 0
        self.unreadable: dict[Channel, Flaws] = defaultdict(Flaws)
        """Cells that hold no number. The caller reports those of the channels that it uses."""

    def __iter__(self) -> Iterator[Samples]:
        """In the table's order, but for the hours that a clock shows twice, which come last."""
        table, skipped = self._table, Flaws()
        lanes = [
            Lane(timeline, columns, table.notes, self._timezone) for timeline, columns in self._timelines()
        ]
        for block, widths in table.blocks():
            self.rows += len(block)
            if (wide := widths > table.head.width).any():
                skipped.add(block.lines[wide], TOO_WIDE)
                block = block[~wide]
            for lane in lanes:
                texts = lane.timeline.starts(block)
                stamps = parse_stamps(texts)
                dated, readable = block, stamps.readable
                if not readable.all():
                    self._count_undated(block, texts, readable, skipped if len(lanes) == 1 else Flaws())
                    dated, texts = block[readable], np.array(texts, object)[readable].tolist()
                    stamps = Stamps(stamps.walls_s[:, readable], stamps.offsets_s[readable])
                if len(dated):
                    self.splits.note(dated, texts)
                    yield from lane.add(dated, texts, stamps, list(self._parts(dated, lane.columns)))
        skipped.report(table.notes, self.rows)
        for lane in lanes:
            yield from lane.finish()

    def _timelines(self) -> list[tuple[Timeline, list[int]]]:
        """Some historians give each value a column of times of its own, to its left."""
        table, dated = self._table, self._table.head.dated
        if len(dated) < 2 or not all(n + 1 in self._columns for n in dated):
            return [(table.timeline, self._columns)]
        timelines = [Timeline(table.head, table.notes, date) for date in dated]
        for timeline in timelines:
            timeline.usual_order, timeline.zones_taken = (
                table.timeline.usual_order,
                table.timeline.zones_taken,
            )
        ends = [*dated[1:], table.head.width]
        return [
            (t, [n for n in self._columns if t.date < n < end])
            for t, end in zip(timelines, ends, strict=True)
        ]

    def _count_undated(self, block: Block, texts: list[str], readable: Mask, flaws: Flaws) -> None:
        for row, (_, cells) in zip(np.flatnonzero(~readable).tolist(), block[~readable].rows(), strict=True):
            if not self._table.head.repeats(cells):
                flaws.add(block.lines[row : row + 1], not_a_time(texts[row]))

    def _parts(self, block: Block, columns: list[int]) -> Iterator[Part]:
        tags = [" ".join(names) for names in zip(*map(block.column, self._tags), strict=True)]
        units = None if self._unit is None else np.array(block.column(self._unit), object)
        bad, cells = self._bad(block), {}
        for tag, tagged in _groups(tags, len(block)):
            for column in columns:
                if not self._is_wanted(channel := Channel(tag, self._names[column])):
                    continue
                if column not in cells:
                    cells[column] = np.array(block.column(column), object)
                rows = tagged[cells[column][tagged] != ""]
                values, own_units = self._numbers(
                    channel, column, block.lines[rows], cells[column][rows].tolist()
                )
                values[bad[rows]] = np.nan
                for unit, within in _groups(
                    own_units or ([] if units is None else units[rows].tolist()), len(rows)
                ):
                    yield Part(channel, unit, rows[within], values[within])

    def _is_wanted(self, channel: Channel) -> bool:
        if channel not in self.channels:
            if len(self.channels) == MAX_CHANNELS:
                raise FormatError(f"over the limit of {MAX_CHANNELS:,} tags; export fewer")
            self.channels[channel] = self._wanted(channel)
        return self.channels[channel]

    def _bad(self, block: Block) -> Mask:
        if self._quality is None:
            return np.zeros(len(block), bool)
        cells = block.column(self._quality)
        opc = _OPC_GOOD in self._table.head.sample(self._quality)
        bad = {
            c
            for c in set(cells)
            if re.match("(?i)bad|invalid", c) or (opc and re.fullmatch(r"\d|[1-5]\d", c))
        }
        return np.array([cell in bad for cell in cells], bool)

    def _numbers(
        self, channel: Channel, column: int, lines: Ints, texts: list[str]
    ) -> tuple[Floats, list[str]]:
        """The values, and each cell's unit if any has one."""
        if column not in self._marks and (shown := shown_mark(texts)):
            self._marks[column] = shown
        mark = self._marks.get(column) or self._table.usual_mark or likely_mark(texts)
        values, units = read_numbers(texts, mark), []
        if np.isinf(values).any():
            numbers, units = map(list, zip(*map(with_unit, texts), strict=True))
            values = read_numbers(numbers, mark)
            if len(flawed := np.flatnonzero(np.isinf(values))):
                self.unreadable[channel].add(lines[flawed], f"{quoted(texts[flawed[0]])} is not a number")
                values[flawed] = np.nan
        return values, units if any(units) else []


def _groups(names: list[str], count: int) -> Iterator[tuple[str, Ints]]:
    """The rows that have each name. With no names, all rows."""
    codes = {name: code for code, name in enumerate(dict.fromkeys(names or [""]))}
    if len(codes) > 1:
        coded = np.array([codes[name] for name in names])
        rows = np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1])
        yield from zip(codes, rows, strict=True)
    elif count:
        yield next(iter(codes)), np.arange(count)


@dataclass(frozen=True)
class Recording:
    instants_s: Ints
    """Sorted, and each once."""
    values: Floats


def read_recording(
    table: Table,
    column: int,
    timezone: tzinfo,
    convert: Callable[[Samples], Floats] = lambda samples: samples.values,
    complaint: str = "cannot be true",
) -> Recording:
    """One column whole, with the mean of the samples that fall in one second.

    `convert` brings samples to the caller's unit, and gives infinity for a value that cannot be true.
    `complaint` follows that value in the message.
    """
    notes = table.notes
    reader = SeriesReader(table, lambda channel: True, timezone, only=column)
    absurd, parts = Flaws(), []
    for samples in reader:
        values = convert(samples)
        if len(wrong := np.flatnonzero(np.isinf(values))):
            absurd.add(samples.lines[wrong], f"{samples.values[wrong[0]]:g} {complaint}")
        known = np.isfinite(values)
        parts.append((samples.lines[known], samples.instants_s[known], values[known]))
    if len(reader.channels) > 1:
        names = ", ".join(quoted(str(channel)) for channel in list(reader.channels)[:SHOWN_LINES])
        raise FormatError(f"it holds several series ({names}); keep one")
    for flaws in (*reader.unreadable.values(), absurd):
        flaws.report(notes, reader.rows)
    if not sum(len(lines) for lines, _, _ in parts):
        return Recording(np.zeros(0, np.int64), np.zeros(0))

    lines, instants_s, values = map(np.concatenate, zip(*parts, strict=True))
    by_line = np.argsort(lines, kind="stable")
    steps_s = np.diff(instants_s[by_line])
    if (steps_s > 0).any():
        notes.warn(lines[by_line][1:][steps_s < 0], "earlier than the row above; sorted by time")
    seconds_s, index, counts = np.unique(instants_s, return_inverse=True, return_counts=True)
    if counts.max() > 1:
        notes.warnings.append(f"{np.count_nonzero(counts > 1)} seconds have several samples; took their mean")
    return Recording(seconds_s, np.bincount(index, values) / counts)
