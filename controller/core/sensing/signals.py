"""Values that can go bad on their own, while the rest of the reading stays good."""

import math

from controller.config.thresholds import FAST_TICK_S
from drivers.contract import Reading
from drivers.droop import Droop

GRID_HZ = -2.5, 1.5
"""From nominal. Generators leave the grid beyond this, so it is a bad value or an island, and no call."""
COARSEST_MHZ = 100
RESTING_MHZ = 50
"""A reading in steps this large can rest for hours."""
LEAST_STILL_S, LEAST_STILL_S_PER_MHZ = 45, 30
"""In a recorded week, steps of 1 mHz never rest for more than 11 s, and steps of 10 mHz for more than 111 s."""
FINE_STILL_S = 900
"""A reading in millihertz is frozen after this long, even if it was never seen to move."""
WANDERING_TURNS = 3
"""A real grid turns up and down. A test signal that steps or ramps and then stays has not frozen."""
SENSOR_HZ = 0.01
"""The rules allow a droop this much error. It also covers a line that starts at the deadband's edge."""
UNSEEN_HZ = 0.05
"""How far the grid may be from a sample that is old."""


class LastCredible:
    """Stands in for a bad value with the last good one, and says when that has gone on for too long."""

    def __init__(self, patience_s: float) -> None:
        self._patience_s = patience_s
        self._good_s = math.inf
        self.value: float | None = None
        self.overdue = False

    def good(self, now_s: float, value: float | None) -> None:
        self.value, self._good_s, self.overdue = value, now_s, False

    def bad(self, now_s: float) -> None:
        self._good_s = min(self._good_s, now_s)
        self.overdue = now_s - self._good_s > self._patience_s


class FrequencyWatch:
    """Learns the resolution and the pace of the frequency reading, and so knows when it has rested for too long."""

    def __init__(self, droop: Droop) -> None:
        self._droop = droop
        self._step_mhz = COARSEST_MHZ
        self._last_hz: float | None = None
        self._still_s = self._usual_still_s = 0.0
        self._changes = self._turns = 0
        self._rising = False
        self._frozen_after_s = math.inf
        self.fault = ""
        """Why the frequency is unknown on a device that should show it."""
        self.quiet = False
        """A good reading lies within the deadband."""
        self.shares = -1.0, 1.0
        """The least and the most activation that the true frequency may call for."""

    def check(self, seconds: float, reading: Reading) -> float | None:
        """The frequency, if it can be believed."""
        droop, frequency_hz = self._droop, reading.frequency_hz
        self._still_s += seconds
        if frequency_hz is None or not GRID_HZ[0] <= frequency_hz - droop.nominal_hz <= GRID_HZ[1]:
            expected = (
                "frequency_hz" in reading.invalid or frequency_hz is not None or self._last_hz is not None
            )
            return self._unknown("the device shows no usable grid frequency" if expected else "")
        if frequency_hz != self._last_hz:
            self._moved(frequency_hz)
        if self._still_s > self._frozen_after_s and seconds <= FAST_TICK_S:
            return self._unknown(f"the frequency reading is frozen at {frequency_hz:.3f} Hz")
        error_hz = max(self._step_mhz / 2000, SENSOR_HZ)
        if seconds > FAST_TICK_S or self._still_s > self._frozen_after_s / 6:
            error_hz = UNSEEN_HZ
        self.fault, self.quiet = "", error_hz == SENSOR_HZ and not droop.share(frequency_hz)
        self.shares = droop.share(frequency_hz + error_hz), droop.share(frequency_hz - error_hz)
        return frequency_hz

    def _unknown(self, fault: str) -> float | None:
        self.fault, self.quiet, self.shares = fault, False, (-1.0, 1.0)
        return None

    def _moved(self, frequency_hz: float) -> None:
        self._step_mhz = math.gcd(self._step_mhz, round(1000 * (frequency_hz - self._droop.nominal_hz)))
        if self._last_hz is not None:
            self._turns += self._rising != (frequency_hz > self._last_hz)
            self._rising = frequency_hz > self._last_hz
            # A rest that is far out of the ordinary says nothing about the next one.
            still_s = min(self._still_s, 5 * self._usual_still_s) if self._usual_still_s else self._still_s
            self._changes = min(self._changes + 1, 20)
            self._usual_still_s += (still_s - self._usual_still_s) / self._changes
        self._last_hz, self._still_s = frequency_hz, 0.0
        if self._turns >= WANDERING_TURNS and self._step_mhz < RESTING_MHZ:
            # The coarser the reading, the more its longest rests exceed the usual one.
            unusual_s = (10 + 4 * self._step_mhz) * self._usual_still_s
            self._frozen_after_s = max(LEAST_STILL_S, LEAST_STILL_S_PER_MHZ * self._step_mhz, unusual_s)
        elif self._step_mhz == 1:
            self._frozen_after_s = FINE_STILL_S
