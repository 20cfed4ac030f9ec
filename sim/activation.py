"""The TSO's aFRR setpoint for one site: from a seeded generator, or from a recording.

A signal is the power that the TSO needs from this site and from all dearer bids, in MW; positive is discharge.
The site is called for as much of it as it has sold.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Literal, Protocol

import numpy as np

from sim.frequency import Floats

Days = Literal["mixed", "ordinary", "heavy"]

DAY_S, CYCLE_S = 86400, 4
"""The TSO's controller sends a new value every cycle."""
AHEAD_MW = 100.0
"""Cheaper bids of this size are called first. An ordinary day exceeds it 2 % of the time in each direction."""
ORDINARY_MW, HEAVY_MW, MEMORY_S = 49.0, 80.0, 400.0
HEAVY_SHARE = 0.05
SPELL_MW, SPELL_HOURS = 400.0, (1.5, 3.0)
"""A heavy day has a spell in which a forecast error keeps the need on one side."""


class Signal(Protocol):
    def window(self, start_s: int, seconds: int) -> Floats:
        """One value for each second, NaN where there is none. Asking twice gives the same answer."""


def beyond(need_mw: Floats, ahead_mw: float) -> Floats:
    """What is left of a control area's need after the cheaper bids."""
    return need_mw - np.clip(need_mw, -ahead_mw, ahead_mw)


class SyntheticSignal:
    """Depends on the seed and the instant alone. Its figures are assumptions, and not a fit to data."""

    def __init__(self, seed: int, days: Days = "mixed", ahead_mw: float = AHEAD_MW) -> None:
        self._key = seed, days, ahead_mw

    def window(self, start_s: int, seconds: int) -> Floats:
        day, offset = divmod(start_s, DAY_S)
        values = _day_mw(*self._key, day)[offset : offset + seconds]
        if len(values) < seconds:
            return np.concatenate([values, self.window(start_s + len(values), seconds - len(values))])
        return values


@lru_cache(maxsize=4)
def _day_mw(seed: int, days: Days, ahead_mw: float, day: int) -> Floats:
    rng, cycles = np.random.default_rng([seed, 3, day % 2**32]), DAY_S // CYCLE_S
    heavy = rng.random() < {"mixed": HEAVY_SHARE, "ordinary": 0.0, "heavy": 1.0}[days]
    lags = np.arange(cycles) * CYCLE_S / MEMORY_S
    # The second, quick decay stands for the controller's smoothing.
    kernel = np.exp(-lags) - np.exp(-10 * lags)
    noise = np.fft.irfft(
        np.fft.rfft(rng.standard_normal(cycles)) * np.fft.rfft(kernel / np.linalg.norm(kernel))
    )
    need_mw = noise * (HEAVY_MW if heavy else ORDINARY_MW)
    if heavy:
        length = round(rng.uniform(*SPELL_HOURS) * 3600 / CYCLE_S)
        first = rng.integers(cycles - length)
        need_mw[first : first + length] += rng.choice([-SPELL_MW, SPELL_MW])
    values = np.repeat(beyond(need_mw, ahead_mw), CYCLE_S)
    values.flags.writeable = False
    return values


class RecordedSignal:
    """One value for each second from `start_s`. It repeats before and after, so one day can serve a month."""

    def __init__(self, start_s: int, values_mw: Floats) -> None:
        self._start_s, self._values_mw = start_s, values_mw

    def window(self, start_s: int, seconds: int) -> Floats:
        return self._values_mw[(np.arange(seconds) + (start_s - self._start_s)) % len(self._values_mw)]


class Telecontrol:
    """The unit that hands the setpoint to the site."""

    def __init__(self, signal: Signal, rated_mw: float, tick_s: int = 1) -> None:
        self._signal, self._tick_s = signal, tick_s
        self.sold_mw: Callable[[float], tuple[float, float]] = lambda _: (rated_mw, rated_mw)
        """Upward and downward, at an instant. Until it is told, it calls up to the rating."""
        self._shown: tuple[float, float | None] = math.nan, None

    def setpoint_mw(self, now_s: float) -> float | None:
        """The mean call of the last tick, so that a slow reader moves the same energy as a quick one."""
        if self._shown[0] != now_s:  # One instant has one answer, even if an award comes in between.
            self._shown = now_s, self._mean_mw(now_s)
        return self._shown[1]

    def _mean_mw(self, now_s: float) -> float | None:
        up_mw, down_mw = self.sold_mw(now_s)
        if not (up_mw or down_mw):
            return 0.0
        signal_mw = self._signal.window(math.floor(now_s) - self._tick_s + 1, self._tick_s)
        known_mw = signal_mw[~np.isnan(signal_mw)]
        return float(np.clip(known_mw, -down_mw, up_mw).mean()) if len(known_mw) else None
