"""A column's measurement, day by day, without the values that only stand for "unknown"."""

import bisect
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from controller.arrays import Floats
from controller.audit.log.roles import Fit, Role, Unit
from controller.audit.log.spool import PROBED_DAYS, Channel, Series, some_of
from controller.tables.times.stamps import Mask

_CODES = 2**15 - 1, 2**15, 2**16 - 2, 2**16 - 1, 2**31 - 1, 2**32 - 1, 9999, 99_999, 999_999
"""What registers and loggers write for "no value", wherever the decimal point has been put."""
_SHORT_CODES = 255, 999
"""These are as often real, so they only must not set a column's unit."""


class Signal:
    """Anything that gives samples for a day: a column, or something worked out from columns."""

    unit: Unit | None = None
    """As the log or the user states it. The values are in its base."""
    taken_as = ""
    """In words."""
    assumption = ""
    lead: int | None = None
    """Only a counter's rate has one."""

    def __init__(self, name: str, channels: Sequence[Channel]) -> None:
        self.name, self.channels = name, tuple(channels)
        self.days = frozenset(day for channel in channels for day in channel.pieces)
        self._ordered_days = sorted(self.days)
        self._last: dict[int, Series] = {}

    def _read(self, day: int) -> Series:
        raise NotImplementedError

    def read(self, day: int) -> Series:
        found = self._read(day)
        self._last[day] = found.part(np.arange(len(found.values))[-1:])
        return found

    def carried(self, day: int) -> Series:
        """With the sample before the day, which may still hold."""
        index = bisect.bisect_left(self._ordered_days, day)
        if not index:
            return self.read(day)
        if (before := self._ordered_days[index - 1]) not in self._last:
            self.read(before)
        return self._last[before].then(self.read(day))

    @cached_property
    def probes(self) -> list[Series]:
        return [self.read(day) for day in some_of(self.days, PROBED_DAYS)]

    @cached_property
    def some(self) -> Floats:
        values = np.concatenate([probe.values[:: 1 + len(probe.values) // 2000] for probe in self.probes])
        return np.asarray(values[~np.isnan(values)])

    @property
    def role(self) -> Role | None:
        return self.channels[0].chosen or self.channels[0].role

    @property
    def fit(self) -> Fit:
        return Fit.BATTERY if self.channels[0].chosen else self.channels[0].fit

    @property
    def base(self) -> str | None:
        return self.unit.base if self.unit else None

    @property
    def columns(self) -> list["Column"]:
        """Those that it is read from."""
        raise NotImplementedError

    def describe(self) -> str:
        return f"{self.name} {self.taken_as}".strip()


class Column(Signal):
    """Each second once: of an SOC the last sample, and of anything else the mean. Only an SOC has NaN."""

    def __init__(
        self,
        channel: Channel,
        unit: Unit | None,
        factor: float = 1.0,
        taken_as: str = "",
        *,
        bounds: tuple[float, float] = (-math.inf, math.inf),
        wrap: float | None = None,
        is_soc: bool = False,
    ) -> None:
        """`factor` applies to values in the base of `unit`, and `bounds` to the result."""
        super().__init__(repr(channel.name), [channel])
        self.unit, self.taken_as = unit, taken_as or (f"in {unit}" if unit else "")
        self._factor, self._bounds, self.wrap, self._is_soc = (
            factor * restated(channel, unit),
            bounds,
            wrap,
            is_soc,
        )
        self._reach = 1.2 * size_of(channel, 0.97)
        self.skipped: dict[int, int] = {}
        """For each day that was read, the values that are no measurement."""
        self.example = math.nan
        """One of them, as the log has it."""

    @property
    def columns(self) -> list["Column"]:
        return [self]

    @cached_property
    def _real(self) -> Floats:
        some = self.channels[0].some
        return np.sort(some[~is_code(some)])

    def _stands_alone(self, raw: Floats) -> Mask:
        """A measurement that happens to look like a code has others near it."""
        first, end = (self._real.searchsorted(raw + way * 0.03 * np.abs(raw)) for way in (-1, 1))
        return np.asarray(end - first < 3)

    def _read(self, day: int) -> Series:
        instants_s, raw = self.channels[0].read(day)
        values = (np.where(raw > self.wrap / 2, raw - self.wrap, raw) if self.wrap else raw) * self._factor
        wrong = (values < self._bounds[0]) | (values > self._bounds[1])
        if (far := np.abs(raw) > self._reach).any():
            wrong[far] |= is_code(raw[far]) & self._stands_alone(raw[far])
        self.skipped[day] = int(wrong.sum())
        if wrong.any():
            self.example = float(raw[wrong][0]) * restated(self.channels[0], None)
        found = Series(instants_s, np.where(wrong, np.nan, values))
        if self._is_soc:
            found = found.part(np.append(np.diff(instants_s) > 0, True)[: len(values)])
            return Series(found.instants_s, found.values.clip(0, 1).round(9))
        found = found.part(~np.isnan(found.values))
        if np.diff(found.instants_s).all():
            return found
        instants_s, index, counts = np.unique(found.instants_s, return_inverse=True, return_counts=True)
        return Series(instants_s, np.bincount(index, found.values, len(counts)) / counts)


class InTurn(Signal):
    """Several signals follow each other in time, as when a tag was renamed."""

    def __init__(self, parts: Sequence[Signal]) -> None:
        super().__init__(" then ".join(part.name for part in parts), [c for p in parts for c in p.channels])
        self._parts, self.unit, self.assumption = parts, parts[-1].unit, parts[-1].assumption

    @property
    def columns(self) -> list[Column]:
        return [column for part in self._parts for column in part.columns]

    def _read(self, day: int) -> Series:
        found = Series.empty()
        for part in self._parts:
            found = found.then(part.read(day))
        return found

    def describe(self) -> str:
        return " then ".join(part.describe() for part in self._parts)


def is_code(values: Floats, codes: tuple[int, ...] = _CODES) -> Mask:
    digits = np.log10(np.abs(values).clip(1e-9)) % 1
    return np.asarray((np.abs(digits[:, None] - np.log10(codes) % 1) < 1e-8).any(axis=1))


def size_of(channel: Channel, quantile: float) -> float:
    """Of the magnitudes of the values that are neither zero nor a code."""
    sizes = np.abs(channel.some[(channel.some != 0) & ~is_code(channel.some, _CODES + _SHORT_CODES)])
    return float(np.quantile(sizes, quantile)) if len(sizes) else 0.0


def restated(channel: Channel, unit: Unit | None) -> float:
    """From the values as they were spooled to the base of a unit that the user may have given."""
    return (unit.factor if unit else 1.0) / (channel.unit.factor if channel.unit else 1.0)
