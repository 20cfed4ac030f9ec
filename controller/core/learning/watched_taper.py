"""For a log and for shadow mode, where we send no command: tell a taper from a stop by the power alone.

A BMS at its end lets the power fade away, and a controller switches it off.
"""

import math

FADE_STEPS, FADE_STEP, FADE_S = 2, 0.15, (60, 2700)
"""A taper falls at least so many times by this share, in a time between these two."""
SAME_SOC, OTHER_OCCASION_S = 0.03, 6 * 3600
KEPT_OCCASIONS = 20
ROUND_SOC, ROUND_TOLERANCE_SOC = 0.05, 0.004
"""Power that mostly ends at a multiple of this was stopped by a setting, and not by the cells."""


class WatchedTaper:
    def __init__(self, least_mw: float) -> None:
        self._least_mw = least_mw
        self._peak_mw = self._last_mw = self._seconds = 0.0
        self._steps = 0
        self._occasions: list[float] = []
        """The SOC at which the power faded, each time that it did so at about the same one."""
        self._last_s = -math.inf

    def repeats(self, now_s: float, shown: float) -> bool:
        """A load can fade by chance, so it counts only once it has faded at the same SOC on another occasion."""
        occasions = self._occasions
        if not occasions or abs(shown - occasions[-1]) > SAME_SOC:
            occasions[:], self._last_s = [shown], now_s
        elif now_s - self._last_s > OTHER_OCCASION_S:
            occasions[:] = [*occasions[-KEPT_OCCASIONS:], shown]
        self._last_s = now_s
        rounds = sum(abs(math.remainder(soc, ROUND_SOC)) <= ROUND_TOLERANCE_SOC for soc in occasions)
        return len(occasions) > max(1, 2 * rounds)

    def faded(self, seconds: float, taken_mw: float) -> bool:
        if taken_mw > self._last_mw + FADE_STEP * self._least_mw or taken_mw < -self._least_mw:
            self._peak_mw, self._last_mw, self._seconds, self._steps = taken_mw, taken_mw, 0.0, 0
        elif taken_mw > self._least_mw / 3:
            self._seconds += seconds * (self._steps > 0)
            if taken_mw < (1 - FADE_STEP) * self._last_mw:
                self._last_mw, self._steps = taken_mw, self._steps + 1
        else:
            # It has to have come most of the way down before it stopped.
            gentle = self._last_mw < self._peak_mw / 2 and self._peak_mw > 4 * self._least_mw
            return gentle and self._steps >= FADE_STEPS and FADE_S[0] <= self._seconds <= FADE_S[1]
        return False
