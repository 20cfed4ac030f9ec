"""Read a log's files once, and spool every measurement that could play a role."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from pathlib import Path
from typing import IO

from controller.audit.log.roles import BASES, Fit, Role, Unit, parse_unit, role_of, unit_in
from controller.audit.log.spool import Channel, Spool
from controller.errors import InputError
from controller.tables import samples, series
from controller.tables.content import FormatError, Limits, NoDataError, naming, quoted
from controller.tables.head import words
from controller.tables.table import Table, stream_tables
from controller.tables.times.instants import AmbiguousDateError, SkippedHourError
from controller.tables.times.timeline import Timeline

LIMITS = Limits(size_mib=16_384, rows=200_000_000)
MAX_CANDIDATES = 100
_OUR_HEADINGS = {"time", "power_mw", "schedule_mw", "soc", "fcr_sold_mw"}
"""By these the CSV of `truesoc export` is known, whichever version wrote it."""
_NAMELESS = r"(value|val|wert|state|mean|avg|average|column \d+)\b.{0,10}"

Progress = Callable[[float], None]
"""Is told the share of the work that is done."""


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user has said about the log. It goes before all that is worked out."""

    columns: Mapping[Role, str] = field(default_factory=dict)
    units: Mapping[Role, Unit] = field(default_factory=dict)
    positive_is_discharge: bool | None = None
    timezone: tzinfo | None = None
    date_order: int | None = None


class LogFiles:
    def __init__(self, spool: Spool, hints: Hints, default_timezone: tzinfo) -> None:
        self._spool, self._hints, self._default_timezone = spool, hints, default_timezone
        self._timezone = hints.timezone
        self._start()

    def _start(self) -> None:
        self.channels: dict[tuple[str, str | None], Channel] = {}
        self.names: dict[str, None] = {}
        """Of all measurements, with or without a role."""
        self.rows = 0
        self.is_our_export = True
        self.time_headings: dict[str, None] = {}
        self.timezones: dict[str, None] = {}
        self.warnings: list[str] = []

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
            raise FormatError(f"{str(error).partition('?')[0]}? Say which with --date-order") from None
        except SkippedHourError as error:
            fact = str(error).partition(";")[0]
            if self._timezone is None and stream.seekable():
                raise _NoSummerTime(f"{file}: {fact}") from None
            raise FormatError(f"{fact}; give the log's own with --timezone") from None

    def _read_table(self, table: Table, file: Path) -> Iterator[None]:
        self._set_time(table)
        self.is_our_export &= set(table.head.headings) >= _OUR_HEADINGS
        # One file or sheet for each tag has only `value` for a heading.
        origin = re.sub(r"(\.\w{2,4})+$", "", Path(table.name).name if table.name else file.name)

        def named(found: samples.Channel) -> samples.Channel:
            nameless = not found.tag and re.fullmatch(_NAMELESS, words(found.heading))
            return replace(found, tag=origin) if nameless and len(table.value_columns) < 3 else found

        def role(found: samples.Channel, unit: Unit | None) -> tuple[Role, Fit] | None:
            name = str(found := named(found))
            spellings = {words(text) for text in (name, found.heading, found.tag, *found.tag.split())}
            for chosen, heading in self._hints.columns.items():
                if words(heading) in spellings and chosen is not Role.TIME:
                    return chosen, Fit.CHOSEN
            guess = role_of(name, unit or unit_in(name))
            return None if guess is None or guess[0] in self._hints.columns else guess

        reader = series.SeriesReader(
            table, lambda found: role(found, None) is not None, self._timezone or self._default_timezone
        )
        for part in reader:
            name, own_unit = str(named(part.channel)), parse_unit(part.unit)
            if found := role(part.channel, own_unit):
                unit = self._hints.units.get(found[0]) or own_unit or unit_in(name)
                unit = unit if unit and unit.base in BASES[found[0]] else None
                channel = self._channel(name, *found, unit)
                self._spool.add(channel, part.instants_s, part.values * (unit.factor if unit else 1))
            yield
        reader.unreadable.report(table.notes, None)
        self.rows += reader.rows
        self.names |= dict.fromkeys(str(named(found)) for found in reader.channels)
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

    def _channel(self, name: str, role: Role, fit: Fit, unit: Unit | None) -> Channel:
        key = words(name), unit.base if unit else None
        if key not in self.channels:
            if len(self.channels) == MAX_CANDIDATES:
                raise InputError(
                    f"over {MAX_CANDIDATES} measurements could be the battery's; name them with --column ROLE=HEADING"
                )
            self.channels[key] = Channel(name, role, fit, unit)
        return self.channels[key]


class _NoSummerTime(Exception):
    """The log has rows in an hour that the assumed time zone skips."""
