"""Samples on disk, sorted into days, so that a log of any length and order is replayed in little memory."""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np

from controller.arrays import Floats
from controller.audit.log.roles import Fit, Role, Unit
from controller.errors import RunError
from controller.tables.series import Flaws
from controller.tables.times.instants import Notes
from controller.tables.times.stamps import Ints, Mask
from controller.times import DAY_S

KEPT_VALUES = 20_000
PROBED_DAYS = 8
_SAMPLE = np.dtype([("second", np.int32), ("value", np.float64)])


class Series(NamedTuple):
    instants_s: Ints
    values: Floats

    @classmethod
    def empty(cls) -> "Series":
        return cls(np.zeros(0, np.int64), np.zeros(0))

    def then(self, later: "Series") -> "Series":
        return Series(np.append(self.instants_s, later.instants_s), np.append(self.values, later.values))

    def part(self, keep: slice | Ints | Mask) -> "Series":
        return Series(self.instants_s[keep], self.values[keep])

    def on(self, day: int) -> "Series":
        return self.part(self.instants_s // DAY_S == day)

    def at(self, instants_s: Ints) -> Floats:
        """A value holds until the next sample. NaN before the first."""
        return np.append(np.nan, self.values)[self.instants_s.searchsorted(instants_s, "right")]

    @property
    def spacing_s(self) -> float | None:
        """None unless most samples are evenly spaced."""
        steps_s = np.diff(self.instants_s)
        if len(steps_s := steps_s[steps_s > 0]) < 3:
            return None
        usual_s = float(np.median(steps_s))
        return usual_s if np.mean(np.abs(steps_s - usual_s) <= usual_s / 4) > 0.7 else None

    def fresh_at(self, instants_s: Ints) -> Floats:
        """Like `at`, but NaN once evenly spaced samples have stopped coming."""
        since_s = instants_s - Series(self.instants_s, self.instants_s.astype(float)).at(instants_s)
        return np.where(since_s <= 2.5 * (self.spacing_s or DAY_S), self.at(instants_s), np.nan)


def some_of(days: Iterable[int], most: int) -> list[int]:
    """Spread over the whole log."""
    ordered = sorted(days)
    return ordered[:: 1 + len(ordered) // (most + 1)]


@dataclass(eq=False)
class Channel:
    """One measurement of the log, from all files."""

    spool: "Spool"
    name: str
    device: str
    """The start of its name, if the table says apart from the heading which device a row is of."""
    role: Role | None
    fit: Fit
    """Both by its name alone."""
    chosen: Role | None
    """By the user."""
    unit: Unit | None
    """As the log first states it. The values have been brought to its base."""
    first_s: float = np.inf
    last_s: float = -np.inf
    pieces: dict[int, list[tuple[int, int]]] = field(default_factory=dict)
    """For each day, the offsets and lengths of its samples in the spool."""
    unreadable: list[tuple[str, Notes, Flaws]] = field(default_factory=list)
    """For each table, its file and the cells that hold no number."""
    some: Floats = field(default_factory=lambda: np.zeros(0))
    """Values from all over the log."""
    _stride: int = 1

    def note(self, instants_s: Ints, values: Floats) -> None:
        known = ~np.isnan(values)
        if known.any():
            self.first_s = min(self.first_s, instants_s[known].min())
            self.last_s = max(self.last_s, instants_s[known].max())
            self.some = np.append(self.some, values[known][:: self._stride])
        while len(self.some) > KEPT_VALUES:
            self.some, self._stride = self.some[::2].copy(), 2 * self._stride

    @property
    def base(self) -> str | None:
        return self.unit.base if self.unit else None

    @property
    def is_empty(self) -> bool:
        return not len(self.some)

    def read(self, day: int) -> Series:
        return self.spool.read(self, day)

    @cached_property
    def probes(self) -> list[Series]:
        """A few hours or days that show how it behaves."""
        days = [self.read(day) for day in some_of(self.pieces, PROBED_DAYS)]
        return [day.part(np.flatnonzero(~np.isnan(day.values))[:KEPT_VALUES]) for day in days]


class Spool:
    def __enter__(self) -> Self:
        self._file = tempfile.TemporaryFile(buffering=0)
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        self._file.close()

    def add(self, channel: Channel, instants_s: Ints, values: Floats) -> None:
        channel.note(instants_s, values)
        order = np.argsort(instants_s, kind="stable")
        samples = np.empty(len(order), _SAMPLE)
        days, samples["second"] = np.divmod(instants_s[order], DAY_S)
        samples["value"] = values[order]
        offset = self._file.seek(0, 2)
        try:
            if self._file.write(samples.tobytes()) != samples.nbytes:
                raise OSError(0, "the disk is full")
        except OSError as error:
            raise RunError(
                f"cannot sort the log in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR to a folder with room"
            ) from None
        columns = np.unique(days, return_index=True, return_counts=True)
        for day, first, count in zip(*(column.tolist() for column in columns), strict=True):
            channel.pieces.setdefault(day, []).append(
                (offset + first * _SAMPLE.itemsize, count * _SAMPLE.itemsize)
            )

    def read(self, channel: Channel, day: int) -> Series:
        """In time order. Samples of the same second keep the order of their rows."""
        raw = []
        for offset, length in channel.pieces.get(day, ()):
            self._file.seek(offset)
            raw.append(self._file.read(length))
        samples = np.frombuffer(b"".join(raw), _SAMPLE)
        samples = samples[np.argsort(samples["second"], kind="stable")]
        return Series(samples["second"].astype(np.int64) + day * DAY_S, samples["value"])
