"""A role's measurement in truesoc's units, day by day."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.audit.log.roles import Fit, Role, Unit
from controller.audit.log.spool import Channel, Series, Spool
from controller.config.battery import BatteryConfig
from controller.tables.head import words

SOC_OVERSHOOT = 0.03
"""Some BMSs count a little past their ends. Further out, a value is a code for "unknown"."""
CELL_V = 3.3


@dataclass(frozen=True)
class Part:
    channel: Channel
    factor: float
    unit: str
    """In words."""


@dataclass(frozen=True)
class Signal:
    """Several parts follow each other in time, as when a tag was renamed."""

    parts: tuple[Part, ...]

    @property
    def role(self) -> Role:
        return self.parts[0].channel.role

    @property
    def name(self) -> str:
        return " then ".join(repr(part.channel.name) for part in self.parts)

    @property
    def days(self) -> set[int]:
        return {day for part in self.parts for day in part.channel.pieces}

    def describe(self) -> str:
        return " then ".join(f"{part.channel.name!r} {part.unit}" for part in self.parts)

    def read(self, spool: Spool, day: int) -> Series:
        """With each second once. Of an SOC the last sample counts, and of anything else the mean."""
        found = Series.empty()
        for part in self.parts:
            instants_s, values = spool.read(part.channel, day)
            found = found.then(Series(instants_s, values * part.factor))
        if self.role is Role.SOC:
            found = found.part(np.append(np.diff(found.instants_s) > 0, True)[: len(found.values)])
            credible = np.abs(found.values - 0.5) <= 0.5 + SOC_OVERSHOOT
            return Series(found.instants_s, np.where(credible, found.values.clip(0, 1).round(9), np.nan))
        found = found.part(~np.isnan(found.values))
        instants_s, index, counts = np.unique(found.instants_s, return_inverse=True, return_counts=True)
        return Series(instants_s, np.bincount(index, found.values, len(counts)) / counts)


def scaled(channel: Channel, battery: BatteryConfig) -> Part:
    """To a share, to volts or, for a limit, to MW. Power and current wait until the SOC shows their scale."""
    stated = Part(channel, 1.0, f"in {channel.unit}" if channel.unit else "")
    match channel.role:
        case Role.SOC if channel.base == "Wh":
            return replace(stated, factor=1e-6 / battery.energy_mwh)
        case Role.SOC:
            # Far above the rest, a value is a code for "unknown". Up to 100 it is a rare day of sun.
            top = channel.size(0.999) if channel.size(0.999) <= 100 else channel.size(0.95)
            full = next((full for full in (1, 100, 1000, 10_000) if top <= (1 + SOC_OVERSHOOT) * full), 100)
            return Part(channel, 1 / full, {1: "as a share", 100: "in %"}.get(full, f"in {100 / full:g} %"))
        case Role.CELL_MAX | Role.CELL_MIN:
            factor = _decade(CELL_V / (channel.size(0.5) or CELL_V))
            return (
                stated if channel.base and factor == 1 else Part(channel, factor, f"in {Unit('V', factor)}")
            )
        case Role.VOLTAGE if not channel.base:
            factor = 1e-3 if channel.size(0.5) > 10_000 else 1.0
            return Part(channel, factor, f"in {Unit('V', factor)}")
        case Role.CHARGE_LIMIT | Role.DISCHARGE_LIMIT:
            return _limit(stated, battery.power_mw)
    return stated


def _limit(stated: Part, rated_mw: float) -> Part:
    """What matters of a limit is when it falls, so one in amperes is taken relative to its usual height."""
    channel = stated.channel
    if channel.base in ("W", "%"):
        return replace(stated, factor=1e-6 if channel.base == "W" else rated_mw / 100)
    usual = channel.size(0.9) or 1.0
    for factor in () if channel.base else (1.0, 1e-3, 1e-6):
        if 0.5 <= usual * factor / rated_mw <= 3:
            return Part(channel, factor, f"in {Unit('W', factor * 1e6)}")
    return Part(
        channel, rated_mw / usual, f"with its usual {usual:g}{' A' * bool(channel.base)} as rated power"
    )


def _decade(ratio: float) -> float:
    return float(10.0 ** round(math.log10(ratio)))


@dataclass(frozen=True)
class Flow:
    """Where the log has the battery's power: in one signal, in voltage and current, or split by direction."""

    signals: tuple[Signal, ...]

    @property
    def is_product(self) -> bool:
        return self.signals[0].role is Role.VOLTAGE

    @property
    def is_dc(self) -> bool:
        return self.is_product or re.search(r"\bdc\b", words(self.name)) is not None

    @property
    def fit(self) -> Fit:
        fits = [signal.parts[0].channel.fit for signal in self.signals]
        return Fit.CHOSEN if Fit.CHOSEN in fits else min(fits)

    @property
    def is_split(self) -> bool:
        return self.signals[0].role is Role.DISCHARGE_POWER and len(self.signals) == 2

    @property
    def name(self) -> str:
        return (" times " if self.is_product else " less ").join(signal.name for signal in self.signals)

    @property
    def has_unit(self) -> bool:
        """Whether the log states it. The values are then in watts."""
        return all(part.channel.base for signal in self.signals for part in signal.parts)

    def reader(self, spool: Spool) -> Callable[[int], Series]:
        """It has to be asked for the days in their order."""
        latest = [Series.empty() for _ in self.signals]

        def read(day: int) -> Series:
            found = [signal.read(spool, day) for signal in self.signals]
            if len(found) == 1:
                return found[0]
            instants_s = (
                found[1].instants_s
                if self.is_product
                else np.union1d(found[0].instants_s, found[1].instants_s)
            )
            latest[:] = [old.part(slice(-1, None)).then(new) for old, new in zip(latest, found, strict=True)]
            first, second = (series.at(instants_s) for series in latest)
            values: Floats = first * second if self.is_product else np.abs(first) - np.abs(second)
            return Series(instants_s, values).part(~np.isnan(values))

        return read
