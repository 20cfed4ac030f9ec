"""Tell a taper from a stop. A BMS at its end lets the power fade away, and a controller switches it off."""

FADE_STEPS, FADE_STEP, FADE_S = 2, 0.15, (60, 2700)
"""A taper falls at least so many times by this share, in a time between these two."""
SAME_SOC, OTHER_OCCASION_S = 0.03, 12 * 3600


class Fade:
    def __init__(self, least_mw: float) -> None:
        self._least_mw = least_mw
        self._peak_mw = self._last_mw = self._seconds = 0.0
        self._steps = 0
        self._first: tuple[float, float] | None = None

    def repeats(self, now_s: float, shown: float) -> bool:
        """A load can fade by chance, so it counts only once it has faded at the same SOC on another occasion."""
        if self._first is None or abs(shown - self._first[1]) > SAME_SOC:
            self._first = now_s, shown
        self._first = self._first[0], shown
        return now_s - self._first[0] > OTHER_OCCASION_S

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
