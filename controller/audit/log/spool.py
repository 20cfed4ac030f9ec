"""Samples on disk, sorted into days, so that a log of any length and order is replayed in little memory."""

import tempfile
from dataclasses import dataclass, field
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np

from controller.arrays import Floats
from controller.audit.log.roles import Fit, Role, Unit
from controller.errors import RunError
from controller.tables.times.stamps import Ints, Mask
from controller.times import DAY_S

KEPT_VALUES = 20_000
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

    def at(self, instants_s: Ints) -> Floats:
        """A value holds until the next sample. NaN before the first."""
        return np.append(np.nan, self.values)[self.instants_s.searchsorted(instants_s, "right")]


@dataclass(eq=False)
class Channel:
    """One measurement of the log, from all files."""

    name: str
    role: Role
    fit: Fit
    unit: Unit | None
    """As the log first states it. The values have been brought to its base."""
    first_s: float = np.inf
    last_s: float = -np.inf
    pieces: dict[int, list[tuple[int, int]]] = field(default_factory=dict)
    """For each day, the offsets and lengths of its samples in the spool."""
    _some: Floats = field(default_factory=lambda: np.zeros(0))
    _stride: int = 1

    def note(self, instants_s: Ints, values: Floats) -> None:
        known = ~np.isnan(values)
        if known.any():
            self.first_s = min(self.first_s, instants_s[known].min())
            self.last_s = max(self.last_s, instants_s[known].max())
            self._some = np.append(self._some, values[known][:: self._stride])
        while len(self._some) > KEPT_VALUES:
            self._some, self._stride = self._some[::2].copy(), 2 * self._stride

    @property
    def base(self) -> str | None:
        return self.unit.base if self.unit else None

    @property
    def is_empty(self) -> bool:
        return not len(self._some)

    def size(self, quantile: float) -> float:
        """Of the values' magnitudes, near enough."""
        return float(np.quantile(np.abs(self._some), quantile))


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
