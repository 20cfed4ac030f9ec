"""The time that the daemon goes by. The system's clock is an input, and can be wrong like any other.

It is checked against the steady clock, which cannot be set, and at the start against the store. While it is in doubt,
the daemon counts on from the last time that it trusted. So a clock that is put right in time leaves no mark.
"""

import logging
import math
import time
from collections.abc import Callable

from controller.core.time_doubt import TimeDoubt
from controller.times import HOUR_S, iso

log = logging.getLogger(__name__)

Clock = Callable[[], float]
SMALL_STEP_S = 60
"""NTP makes such steps, and they are followed at once."""
HOLD_S = 60, 900
"""A new time has to hold for as long as the old one did, within these bounds. So the first step after a boot is soon
followed."""
FURTHEST_BACK_S = HOUR_S
"""A time further back than this would book hours twice, and is followed only if the operator says so."""


def steady_s() -> float:
    """Unlike `time.monotonic`, it runs on while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class CheckedClock:
    def __init__(self, wall: Clock, steady: Clock, stored_s: float | None) -> None:
        """`stored_s` is the latest time that the store has seen."""
        self.wall, self._steady = wall, steady
        now_s = self._trusted_since_s = steady()
        self._offset_s = wall() - now_s
        """From the steady clock to the time that is gone by."""
        self._shown = self._offset_s, now_s
        """The system clock's offset, and since when it has had it."""
        self._former_offset_s = math.nan
        self._guessing = stored_s is not None and stored_s > now_s + self._offset_s + SMALL_STEP_S
        if stored_s is not None and self._guessing:
            self._offset_s = stored_s - now_s
        self.doubt: TimeDoubt | None = None
        self.steps_s: list[float] = []
        """The large steps that were followed while it ran, for the tick to take out and pass on."""
        self()

    def __call__(self) -> float:
        now_s = self._steady()
        wall_s = self.wall()
        offset_s, step_s = wall_s - now_s, wall_s - now_s - self._offset_s
        if abs(offset_s - self._shown[0]) > SMALL_STEP_S:
            self._shown = offset_s, now_s
        if abs(step_s) <= SMALL_STEP_S:
            self._offset_s, self._guessing, self.doubt = offset_s, False, None
        elif self._is_credible(step_s, offset_s, now_s):
            self.follow()
        else:
            self.doubt = TimeDoubt(self._words(wall_s, step_s), guessed=self._guessing)
            return now_s + self._offset_s
        return wall_s

    def follow(self) -> None:
        """Go by the system's clock from now on."""
        now_s = self._steady()
        offset_s = self.wall() - now_s
        log.warning("going by the system's clock again, a step of %+.0f s", offset_s - self._offset_s)
        if not self._guessing:
            self.steps_s.append(offset_s - self._offset_s)
            self._former_offset_s = self._offset_s
        self._offset_s, self._trusted_since_s, self._guessing, self.doubt = offset_s, now_s, False, None

    def _is_credible(self, step_s: float, offset_s: float, now_s: float) -> bool:
        # After a start behind the store, only the least that the time can be is known.
        if (self._guessing and step_s > 0) or abs(offset_s - self._former_offset_s) <= SMALL_STEP_S:
            return True
        hold_s = min(max(self._shown[1] - self._trusted_since_s, HOLD_S[0]), HOLD_S[1])
        return step_s >= -FURTHEST_BACK_S and now_s - self._shown[1] >= hold_s

    def _words(self, wall_s: float, step_s: float) -> str:
        against = "the store has already seen" if self._guessing else "by the time that has passed it is"
        mend = "set it, or run `truesoc acknowledge` if it is right"
        return f"the system's clock shows {iso(wall_s)}, but {against} {iso(wall_s - step_s)}; {mend}"
