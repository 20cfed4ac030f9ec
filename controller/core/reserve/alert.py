"""Alert state: the grid has been far from nominal for so long that a battery may run out."""

from itertools import pairwise

import numpy as np

from controller.arrays import Floats
from controller.config.market import FcrRules


class AlertState:
    def __init__(self, rules: FcrRules) -> None:
        self._rules = rules
        self._calm_hz = min(level_hz for level_hz, _ in rules.alert_levels)
        self._beyond_s = [0.0] * len(rules.alert_levels)
        self.active = False
        self._recovery_left_s = 0.0

    @property
    def excused(self) -> bool:
        """In alert state or recovering from it, when the FCR window may be left."""
        return self.active or self._recovery_left_s > 0

    def add(self, frequency_hz: float, seconds: float) -> None:
        # Rounding keeps a reading of exactly 50.05 Hz from counting as beyond 50 mHz.
        deviation_hz = round(abs(frequency_hz - self._rules.nominal_hz), 9)
        for index, (level_hz, lasting_s) in enumerate(self._rules.alert_levels):
            self._beyond_s[index] = self._beyond_s[index] + seconds if deviation_hz > level_hz else 0.0
            self.active |= self._beyond_s[index] > 0 and self._beyond_s[index] >= lasting_s
        self.active &= deviation_hz > self._calm_hz
        self._recovery_left_s = (
            60 * self._rules.recovery_minutes if self.active else self._recovery_left_s - seconds
        )

    def add_seconds(self, frequencies_hz: Floats) -> None:
        """One sample a second. Calm stretches, which are nearly all, are taken in one go."""
        calm = np.abs(frequencies_hz - self._rules.nominal_hz) <= self._calm_hz
        edges = [0, *(np.flatnonzero(np.diff(calm)) + 1), len(calm)]
        for start, end in pairwise(edges):
            if calm[start]:
                self.add(self._rules.nominal_hz, end - start)
            else:
                for frequency_hz in frequencies_hz[start:end].tolist():
                    self.add(frequency_hz, 1)
