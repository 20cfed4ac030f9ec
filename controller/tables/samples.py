"""Samples of a measurement, and how those of a table that is read in blocks get their instants."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from controller.arrays import Floats
from controller.tables.sheets import Block
from controller.tables.times.instants import Clock, DateOrder, Notes
from controller.tables.times.stamps import Ints, Stamps
from controller.tables.times.timeline import Timeline


@dataclass(frozen=True)
class Channel:
    """One measurement. Either part of its name may be empty."""

    tag: str
    heading: str

    def __str__(self) -> str:
        return f"{self.tag} {self.heading}".strip()


@dataclass(frozen=True)
class Samples:
    channel: Channel
    unit: str
    """As the cells or a column of units state it. Empty if they do not."""
    lines: Ints
    instants_s: Ints
    values: Floats
    """NaN where the table says that there is none. An empty cell gives no sample at all."""


@dataclass(frozen=True)
class Part:
    """What one block holds of one channel."""

    channel: Channel
    unit: str
    rows: Ints
    values: Floats


class Lane:
    """Gives the values under one column of times their instants, as soon as those are certain."""

    def __init__(self, timeline: Timeline, columns: list[int], notes: Notes, timezone: tzinfo) -> None:
        self.timeline, self.columns, self._notes, self._timezone = timeline, columns, notes, timezone
        self._order = DateOrder(notes, timeline.usual_order)
        self._waiting: list[tuple[Block, Stamps, list[Part]]] = []
        self._twice: dict[tuple[Channel, str], list[tuple[Clock, Floats]]] = {}
        self._direction = 0

    def add(self, block: Block, texts: list[str], stamps: Stamps, parts: list[Part]) -> Iterator[Samples]:
        self._order.note(block.lines, texts, stamps)
        self._waiting.append((block if self.timeline.has_zones else replace(block, cells=[]), stamps, parts))
        if self._order.is_clear:
            yield from self._release()

    def _release(self) -> Iterator[Samples]:
        order, waiting, self._waiting = self._order.chosen(), self._waiting, []
        for block, stamps, parts in waiting:
            clock = self.timeline.clock(block, stamps.walls_s[order], stamps.offsets_s, self._timezone)
            self._direction += int(np.sign(np.diff(clock.walls_s)).sum())
            for part in parts:
                own = clock[part.rows]
                own.refuse_skipped(~np.isnan(part.values), ", ".join(self.timeline.zones_taken), self._notes)
                if own.repeated.any():
                    repeats = own[own.repeated], part.values[own.repeated]
                    self._twice.setdefault((part.channel, part.unit), []).append(repeats)
                if (sure := own.earlier_s == own.later_s).any():
                    instants_s = (own.walls_s - own.earlier_s)[sure]
                    yield Samples(part.channel, part.unit, own.lines[sure], instants_s, part.values[sure])

    def finish(self) -> Iterator[Samples]:
        yield from self._release()
        for (channel, unit), repeats in self._twice.items():
            clock = Clock.joined([clock for clock, _ in repeats])
            second = clock.second_pass(newest_first=self._direction < -1)
            instants_s = clock.walls_s - np.where(second, clock.later_s, clock.earlier_s)
            yield Samples(
                channel, unit, clock.lines, instants_s, np.concatenate([values for _, values in repeats])
            )
