"""A BMS that counts charge, with the habits that public logs and manuals show of real ones.

It knows its current sensor, its cell voltages and what it was told of the capacity, and never the true SOC.
"""

import math
import random
from dataclasses import dataclass
from typing import Literal

FULL_RELEASE = 0.005
"""Charging is allowed again once this much has been drawn from a full battery."""
EMPTY_RELEASE = 0.01
FLAP_ON_S, FLAP_PERIOD_S, FLAP_LIMIT = 2, 7, 0.2
STEP_DOWN_V, STEP_DOWN_SOC = 3.0, 0.06


@dataclass(frozen=True, slots=True, kw_only=True)
class Habits:
    """SOCs run from 0 to 1, and limits are shares of the rated power."""

    drift_per_day: float = 0.002
    """SOC that the current sensor's offset adds. Positive reads high."""
    noise_per_root_day: float = 5e-4
    gain: float = 1.0
    """Of the counter, in both directions."""
    charge_gain: float = 1.0
    """Of the counter, on top, while charging."""
    soh: Literal["known", "nameplate", "hidden"] = "known"
    """Only `known` counts against the faded capacity. `nameplate` shows 100 % for ever."""

    tail_current: float = 0.05
    """An end is reached when the voltage limit allows less than this."""
    full_soc: float = 1.0
    """What it shows at full."""
    hold_soc: float = 1.0
    """It counts no higher than this until it has seen full."""
    ramp_per_minute: float = math.inf
    """How fast the SOC on show then rises."""
    at_full: Literal["zero", "trickle", "flap"] = "zero"
    """The charge limit at full."""
    trickle: float = 0.025

    resets_at_empty: bool = True
    tapers_at_empty: bool = True
    """If not, it allows full power until a cell reaches its lowest voltage, and then cuts off."""
    steps_down: bool = False
    """When a cell sags under load, the SOC drops at once to a few percent."""

    soc_resolution: float = 0.001
    shows_limits: bool = True
    shows_cells: bool = True


class CountingBms:
    def __init__(self, habits: Habits, soc: float, seed: int) -> None:
        self.habits = habits
        self.stopped = 0
        """The sign of the current that it does not allow: -1 at full, 1 at empty, or else 0."""
        self._count = max(0.0, min(habits.full_soc, soc))
        self._owed = 0.0
        """The part of a reset at full that the ramp has not shown yet."""
        self._since_stop = self._stopped_s = self._noise_due_h = self._noise_per_h = 0.0
        self._random = random.Random(seed)

    @property
    def soc(self) -> float:
        step = self.habits.soc_resolution
        return min(1.0, max(0.0, round(round((self._count - self._owed) / step) * step, 6)))

    @property
    def limit_at_full(self) -> float:
        if self.habits.at_full == "flap":
            return FLAP_LIMIT if self._stopped_s % FLAP_PERIOD_S < FLAP_ON_S else 0.0
        return self.habits.trickle if self.habits.at_full == "trickle" else 0.0

    def count(self, drawn: float, hours: float, health: float) -> None:
        habits = self.habits
        if self._noise_due_h <= 0:
            # One draw an hour, so that the path does not depend on how time is cut up.
            self._noise_due_h += 1
            self._noise_per_h = self._random.gauss(0, habits.noise_per_root_day / math.sqrt(24))
        self._noise_due_h -= hours
        change = -drawn * habits.gain * (habits.charge_gain if drawn < 0 else 1.0)
        if habits.soh == "known":
            change /= health
        change += (habits.drift_per_day / 24 + self._noise_per_h) * hours
        ceiling = max(self._count, min(habits.hold_soc, habits.full_soc))
        self._count = max(0.0, min(ceiling, self._count + change))
        if self._owed:
            self._owed = max(0.0, self._owed - habits.ramp_per_minute * 60 * hours)
        if self.stopped:
            self._stopped_s += hours * 3600
            self._since_stop -= self.stopped * drawn
            if self._since_stop > (FULL_RELEASE if self.stopped < 0 else EMPTY_RELEASE):
                self.stopped = 0
            elif not drawn:
                self._reset()

    def stop(self, sign: int) -> None:
        """The cell voltages say that this end is reached."""
        self.stopped, self._since_stop, self._stopped_s = sign, 0.0, 0.0
        self._reset()

    def watch(self, lowest_v: float) -> None:
        if lowest_v < STEP_DOWN_V:
            self._count = min(self._count, STEP_DOWN_SOC)

    def _reset(self) -> None:
        habits = self.habits
        if self.stopped < 0:
            count = habits.full_soc - self._since_stop
            if math.isfinite(habits.ramp_per_minute):
                self._owed = max(0.0, self._owed + count - self._count)
            self._count = count
        elif habits.resets_at_empty:
            self._count = self._since_stop
