"""One value of a device, and its way from registers to a raw number to SI units, and back."""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Literal, Self

from pydantic import Field, model_validator

from drivers.files import Table
from drivers.settings import WordOrder

PointType = Literal["bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]

_STRUCTS = {
    "bool": struct.Struct(">H"),
    "int16": struct.Struct(">h"),
    "uint16": struct.Struct(">H"),
    "int32": struct.Struct(">i"),
    "uint32": struct.Struct(">I"),
    "int64": struct.Struct(">q"),
    "uint64": struct.Struct(">Q"),
    "float32": struct.Struct(">f"),
    "float64": struct.Struct(">d"),
}
_LIMITS: dict[str, tuple[float, float]] = {
    "bool": (0, 1),
    **{f"int{bits}": (-(1 << bits - 1), (1 << bits - 1) - 1) for bits in (16, 32, 64)},
    **{f"uint{bits}": (0, (1 << bits) - 1) for bits in (16, 32, 64)},
    "float32": (-3.4e38, 3.4e38),
    "float64": (-1e308, 1e308),
}


class Unusable(Exception):
    """A raw value that stands for no measurement. The message says why."""


class NoValue(Unusable):
    """The device itself says that it has no value."""


class Point(Table):
    """value = raw x scale x 10^scale_factor + offset, in W, Wh, Hz, seconds or a share of 1."""

    type: PointType = "uint16"
    device: Literal["inverter", "bms"] = "inverter"
    address: int | None = Field(None, ge=0, le=65536)
    model: int | None = Field(None, ge=1, le=65534)
    """A SunSpec model. `address` then counts from its ID register."""
    table: Literal["holding", "input"] = "holding"
    word_order: WordOrder | None = None
    node: str | int | None = None
    namespace: str | None = None
    scale: float = 1.0
    scale_factor: str | None = None
    offset: float = 0.0
    invalid: tuple[int, ...] = ()
    range: tuple[float, float] | None = None
    optional: bool = False
    emulated: float | None = None
    """What the emulator shows here, if nothing else decides it."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("range must be [low, high]")
        low, high = _LIMITS[self.type]
        if any(not low <= raw <= high for raw in self.invalid):
            raise ValueError(f"invalid lists a value that {self.type} cannot hold; 0x8000 as int16 is -32768")
        return self

    @property
    def size(self) -> int:
        """Its length in registers."""
        return _STRUCTS[self.type].size // 2

    @property
    def is_float(self) -> bool:
        return self.type.startswith("float")

    @property
    def sentinel(self) -> float:
        """The raw value for "no value": the profile's, or else the one that SunSpec uses for this type."""
        if self.invalid:
            return self.invalid[0]
        if self.is_float:
            return math.nan
        low, high = _LIMITS[self.type]
        return 0xFFFF if self.type == "bool" else low or high

    def unpack(self, words: Sequence[int], order: WordOrder) -> float:
        ordered = words if order == "high-first" else words[::-1]
        raw: float = _STRUCTS[self.type].unpack(struct.pack(f">{self.size}H", *ordered))[0]
        return raw

    def pack(self, raw: float, order: WordOrder) -> tuple[int, ...]:
        words = struct.unpack(f">{self.size}H", _STRUCTS[self.type].pack(raw))
        return words if order == "high-first" else words[::-1]

    def decode(self, raw: float, exponent: float = 0) -> float:
        if self._is_sentinel(raw):
            raise NoValue("marked as invalid")
        if not math.isfinite(raw):
            raise NoValue("not a number")
        if self.type == "bool" and raw not in (0, 1):
            raise Unusable("neither 0 nor 1")
        if not -10 <= exponent <= 10:
            raise Unusable(f"its scale factor {exponent:g} is outside -10 to 10")
        value = self.scaled(raw, exponent)
        if self.range and not self.range[0] <= value <= self.range[1]:
            raise Unusable(f"{value:g} is outside {self.range[0]:g} to {self.range[1]:g}")
        return value

    def scaled(self, raw: float, exponent: float = 0) -> float:
        # Rounding keeps 10000 x 0.0001 from coming out above 1.
        return float(f"{raw * self.scale * 10.0**exponent + self.offset:.15g}")

    def encode(self, value: float, exponent: float = 0, rounding: Callable[[float], int] = round) -> float:
        """The raw value. It is clamped to the type, so it never wraps and never hits a sentinel."""
        low, high = _LIMITS[self.type]
        step = self.scale * 10.0**exponent
        exact = max(low, min(high, (value - self.offset) / step))
        if self.is_float:
            return self.unpack(self.pack(exact, "high-first"), "high-first")
        # Rounding toward zero means toward the raw value that stands for zero.
        zero = round(max(low, min(high, -self.offset / step)))
        raw = int(max(low, min(high, zero + rounding(round(exact - zero, 6)))))
        inward = -1 if raw > 0 else 1
        while self._is_sentinel(raw):
            raw += inward
        return raw

    def _is_sentinel(self, raw: float) -> bool:
        return raw in self.invalid or (self.model is not None and raw == self.sentinel)
