"""Read a log's files once, and spool every measurement that could play a role."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo
from pathlib import Path
from typing import IO

from controller.audit.log.hints import AskError, Hints
from controller.audit.log.roles import BASES, Fit, Role, Unit, parse_unit, role_of, unit_in
from controller.audit.log.spool import Channel, Spool
from controller.errors import InputError
from controller.tables import samples, series
from controller.tables.content import FormatError, Limits, NoDataError, naming, quoted
from controller.tables.head import words
from controller.tables.table import Table, stream_tables
from controller.tables.times.instants import DAY_FIRST, AmbiguousDateError, SkippedHourError
from controller.tables.times.timeline import Timeline
from controller.times import HOUR_S

LIMITS = Limits(size_mib=16_384, rows=200_000_000)
MOST_CHANNELS = 2000
MOST_UNCLEAR = 100
"""Of the names that leave the role open, only the first are kept."""
BY_FILE = "\0"
"""In place of a heading: the file, member or sheet tells the batteries apart."""
_OUR_HEADINGS = {"time", "power_mw", "schedule_mw", "soc", "fcr_sold_mw"}
"""By these the CSV of `truesoc export` is known, whichever version wrote it."""
_NAMELESS = r"(value|val|wert|state|mean|avg|average|column \d+)\b.{0,10}"

Progress = Callable[[float], None]
"""Is told the share of the work that is done."""


class LogFiles:
    def __init__(
        self, spool: Spool, hints: Hints, default_timezone: tzinfo, split: str | None = None
    ) -> None:
        """`split` is the heading of a column that tells batteries apart, or BY_FILE."""
        self._spool, self._hints, self._default_timezone = spool, hints, default_timezone
        self._timezone, self.split = hints.timezone, split
        self._start()

    def _start(self) -> None:
        self._channels: dict[tuple[str, str | None], Channel] = {}
        self._unclear: set[str] = set()
        self._splits: dict[str, None] = {}
        self._spans_s: dict[Channel, list[tuple[int, int]]] = {}
        """Of each table that has the channel."""
        self.names: dict[str, None] = {}
        """Of all measurements, with or without a role."""
        self.rows = 0
        self.is_our_export = True
        self.time_headings: dict[str, None] = {}
        self.timezones: dict[str, None] = {}
        self.warnings: list[str] = []

    @property
    def channels(self) -> list[Channel]:
        return [channel for channel in self._channels.values() if not channel.is_empty]

    @property
    def splits(self) -> list[str]:
        """What could tell batteries apart, if the rows are of several."""
        pairs = (pair for spans_s in self._spans_s.values() for pair in itertools.pairwise(sorted(spans_s)))
        overlap = any(earlier[1] - later[0] > 2 * HOUR_S for earlier, later in pairs)
        return [BY_FILE, *self._splits] if overlap else list(self._splits)

    @property
    def listed(self) -> str:
        names = list(self.names)
        more = f" and {len(names) - 20} more" if len(names) > 20 else ""
        listed = f"it has {', '.join(map(quoted, names[:20])) or 'only times'}{more}"
        tried = {channel.name for channel in self._channels.values()}
        if untried := [name for name in names if name not in tried]:
            listed += f". One that was not tried, such as {quoted(untried[0])}, can be named with --column ROLE=HEADING"
        return listed

    def read(self, files: Sequence[Path], progress: Progress) -> None:
        try:
            self._read_all(files, progress)
        except _NoSummerTime as found:
            self._timezone = UTC
            self._start()
            self.warnings.append(
                f"{found}. Its clock keeps no such summer time, so it is read as UTC; see --timezone"
            )
            self._read_all(files, progress)

    def _read_all(self, files: Sequence[Path], progress: Progress) -> None:
        sizes = []
        for file in files:
            with naming(file):
                sizes.append(file.stat().st_size)
                if sizes[-1] > LIMITS.size_bytes:
                    raise LIMITS.too_large()
        for index, file in enumerate(files):
            with naming(file), file.open("rb") as stream:
                try:
                    for _ in self._read_file(file, stream):
                        if stream.seekable():
                            progress((sum(sizes[:index]) + stream.tell()) / max(sum(sizes), 1))
                except NoDataError as error:
                    if len(files) == 1:
                        raise
                    self.warnings.append(f"{file}: {error}")

    def _read_file(self, file: Path, stream: IO[bytes]) -> Iterator[None]:
        """Yields after each piece."""
        try:
            for table in stream_tables(stream, LIMITS):
                yield from self._read_table(table, file)
        except AmbiguousDateError as error:
            raise AskError(
                f"{file}: {str(error).partition('?')[0]}? The command says day; it may be month",
                replace(self._hints, date_order=DAY_FIRST),
            ) from None
        except SkippedHourError as error:
            fact = f"{file}: {str(error).partition(';')[0]}"
            if self._timezone is None and stream.seekable():
                raise _NoSummerTime(fact) from None
            raise AskError(
                f"{fact}. Its clock seems to keep no summer time", replace(self._hints, timezone=UTC)
            ) from None

    def _read_table(self, table: Table, file: Path) -> Iterator[None]:
        self._set_time(table)
        headings = table.head.headings
        self.is_our_export &= set(headings) >= _OUR_HEADINGS
        origin = re.sub(r"\.[a-z]\w{1,3}\b", "", Path(table.name).name if table.name else file.name)

        def named(found: samples.Channel) -> samples.Channel:
            # One file or sheet for each tag has only `value` for a heading.
            if (
                not found.tag
                and re.fullmatch(_NAMELESS, words(found.heading))
                and len(table.value_columns) < 3
            ):
                found = samples.Channel("", f"{origin} {found.heading}")
            if self.split == BY_FILE:
                return samples.Channel(f"{file} {table.name}".strip(), str(found))
            return found

        def is_measurement(heading: str) -> bool:
            guess = role_of(heading, unit_in(heading))
            return bool((guess and guess[0]) or self._chosen(samples.Channel("", heading)))

        reader = series.SeriesReader(
            table,
            lambda found: self._wants(named(found)),
            self._timezone or self._default_timezone,
            is_measurement=is_measurement,
            split=headings.index(self.split) if self.split in headings else None,
        )
        kept: dict[tuple[samples.Channel, str], Channel] = {}
        spans_s: dict[Channel, tuple[int, int]] = {}
        for part in reader:
            own_unit = parse_unit(part.unit)
            if (key := (part.channel, part.unit)) not in kept:
                kept[key] = self._channel(named(part.channel), own_unit)
            channel = kept[key]
            unit = channel.unit and (own_unit or unit_in(str(named(part.channel))))
            self._spool.add(channel, part.instants_s, part.values * (unit.factor if unit else 1))
            if len(part.instants_s):
                ends_s = *spans_s.get(channel, ()), int(part.instants_s.min()), int(part.instants_s.max())
                spans_s[channel] = min(ends_s), max(ends_s)
            yield
        for found, channel in {found: channel for (found, _), channel in kept.items()}.items():
            channel.unreadable.append((str(file), table.notes, reader.unreadable[found]))
        for channel, span_s in spans_s.items():
            self._spans_s.setdefault(channel, []).append(span_s)
        self.rows += reader.rows
        self.names |= dict.fromkeys(str(named(found)) for found in reader.channels)
        self._splits |= dict.fromkeys(
            headings[column] for column in reader.splits.columns if headings[column]
        )
        self.timezones |= table.timeline.zones_taken
        self.warnings += [f"{file}: {warning}" for warning in table.notes.warnings]

    def _set_time(self, table: Table) -> None:
        head, hints = table.head, self._hints
        if heading := hints.columns.get(Role.TIME):
            chosen = [n for n in table.timeline.columns if words(head.headings[n]) == words(heading)]
            if not chosen:
                dated = ", ".join(quoted(head.headings[n]) for n in head.dated)
                raise FormatError(f"--column time={heading}: no such column holds dates; there is {dated}")
            if chosen[0] in head.dated:
                table.timeline = Timeline(head, table.notes, chosen[0])
        if hints.date_order is not None:
            table.timeline.usual_order = hints.date_order
        if self._timezone:
            table.timeline.stated_zone = self._timezone
        self.time_headings[head.headings[table.timeline.date] or f"column {table.timeline.date + 1}"] = None

    def _chosen(self, found: samples.Channel) -> Role | None:
        spellings = {words(text) for text in (str(found), found.heading, found.tag, *found.tag.split())}
        roles = (role for role, heading in self._hints.columns.items() if words(heading) in spellings)
        return next((role for role in roles if role is not Role.TIME), None)

    def _guess(self, found: samples.Channel, unit: Unit | None) -> tuple[Role | None, Fit] | None:
        """A file's path says nothing about its columns."""
        return role_of(found.heading if self.split == BY_FILE else str(found), unit)

    def _wants(self, found: samples.Channel) -> bool:
        guess = self._guess(found, unit_in(str(found)))
        if self._chosen(found) or (guess and guess[0] and guess[1] > Fit.DOUBTFUL):
            return True
        if guess is None or len(self._channels) >= MOST_CHANNELS // 2:
            return False
        # A name that speaks of the battery gets a place even among many that do not.
        if len(self._unclear) < MOST_UNCLEAR * (2 if guess[1] is Fit.BATTERY else 1):
            self._unclear.add(found.heading or found.tag)
        return (found.heading or found.tag) in self._unclear

    def _channel(self, found: samples.Channel, own_unit: Unit | None) -> Channel:
        name, chosen = str(found), self._chosen(found)
        unit = own_unit or unit_in(name)
        role, fit = self._guess(found, unit) or (None, Fit.DOUBTFUL)
        if unit and (known := chosen or role) and unit.base not in (*BASES[known], "Wh"):
            unit = None
        key = words(name), unit.base if unit else None
        if key not in self._channels:
            if len(self._channels) == MOST_CHANNELS:
                raise InputError(
                    f"over the limit of {MOST_CHANNELS:,} measurements of a battery; export fewer"
                )
            device = found.tag if found.heading else ""
            self._channels[key] = Channel(self._spool, name, device, role, fit, chosen, unit)
        return self._channels[key]


class _NoSummerTime(Exception):
    """The log has rows in an hour that the assumed time zone skips."""
