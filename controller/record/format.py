"""What the record looks like on disk: self-contained batches of rows, one after another.

A batch has a header with its format and a checksum, so a write that a power cut tore costs only that batch. Inside
it each column is stored as the changes of a whole number, which are small and compress well.
"""

import math
import struct
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError

FORMAT = 1
PRODUCTS = ("fcr", "afrr_up", "afrr_down")
STATES = ("held", "delivered", "not_delivered", "not_held", "unknown")
"""A `state` column holds the index. Like the columns, these are part of the format and never change."""
COLUMNS = (
    "time",
    "frequency_hz",
    "power_mw",
    "schedule_mw",
    "setpoint_mw",
    "soc",
    "discharge_available_mwh",
    "charge_available_mwh",
    "charge_limit_mw",
    "discharge_limit_mw",
    "cell_max_v",
    "cell_min_v",
    *(f"{product}_{part}" for product in PRODUCTS for part in ("sold_mw", "held_mw", "called_mw", "state")),
)
Row = Sequence[float | None]
"""One value for each of COLUMNS. None is unknown."""

_MAGIC = b"tREC"
_HEADER = struct.Struct("<4sBII")
"""The magic, the format, and the length and the checksum of the body. Every later format begins alike."""
_UNKNOWN = -(2**52)


@dataclass(frozen=True)
class Decimals:
    """Power and energy keep five digits of the battery's size, so a small battery loses no more than a large one."""

    power: int
    energy: int

    @classmethod
    def of(cls, power_mw: float, energy_mwh: float) -> Self:
        return cls(*(max(3, 4 - math.floor(math.log10(size))) for size in (power_mw, energy_mwh)))

    @property
    def by_column(self) -> list[int]:
        by_unit = {"time": 3, "hz": 4, "mw": self.power, "mwh": self.energy, "soc": 5, "v": 3, "state": 0}
        return [by_unit[name.rpartition("_")[2]] for name in COLUMNS]


@dataclass(frozen=True)
class Batch:
    decimals: Decimals
    values: Floats
    """One row for each tick. NaN is unknown."""


def encode(rows: Sequence[Row], decimals: Decimals) -> bytes:
    scaled = np.rint(np.array(rows, float) * 10.0 ** np.array(decimals.by_column))
    whole = np.where(np.abs(scaled) < -_UNKNOWN, scaled, _UNKNOWN).astype(np.int64).T
    changes = np.diff(whole, prepend=0)
    # Small changes of either sign become small numbers, whose upper bytes are all zero and are stored together.
    unsigned = np.ascontiguousarray((changes << 1) ^ (changes >> 63), "<i8")
    planes = unsigned.view(np.uint8).reshape(-1, 8).T
    body = zlib.compress(bytes([decimals.power, decimals.energy]) + planes.tobytes())
    return _HEADER.pack(_MAGIC, FORMAT, len(body), zlib.crc32(body)) + body


def decode(data: bytes, name: str) -> Iterator[Batch | None]:
    """The batches of a file, with None for each damaged stretch. Raises InputError for a newer format."""
    sound = list(_bodies(data))
    versions = Counter(version for version, body in sound if body)
    for version, body in sound:
        # The checksum leaves the format out. A stray one among others is damage, and no newer truesoc.
        if body and version > FORMAT and (versions[version] > 1 or len(versions) == 1):
            raise InputError(
                f"{name} has format {version}, and this truesoc knows only up to {FORMAT}; upgrade it"
            )
        yield _batch(zlib.decompress(body)) if body and version == FORMAT else None


def _bodies(data: bytes) -> Iterator[tuple[int, bytes | None]]:
    start = 0
    while 0 <= start < len(data):
        body_start = start + _HEADER.size
        magic, version, length, checksum = _HEADER.unpack(data[start:body_start].ljust(_HEADER.size, b"\0"))
        body = data[body_start : body_start + length] if magic == _MAGIC else b""
        whole = body and zlib.crc32(body) == checksum
        yield version, body if whole else None
        start = body_start + length if whole else data.find(_MAGIC, start + 1)


def _batch(plain: bytes) -> Batch:
    decimals = Decimals(plain[0], plain[1])
    planes = np.frombuffer(plain, np.uint8, offset=2).reshape(8, -1)
    unsigned = np.ascontiguousarray(planes.T).view("<i8").reshape(len(COLUMNS), -1)
    whole = np.cumsum((unsigned >> 1) ^ -(unsigned & 1), axis=1).T
    return Batch(decimals, np.where(whole == _UNKNOWN, np.nan, whole / 10.0 ** np.array(decimals.by_column)))
