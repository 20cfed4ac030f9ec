"""Alert state, which excuses a battery that the grid has run empty or full."""

import math

from sim.frequency import Floats
from sim.judge.terms import DOWN, UP, Rules


class Alert:
    def __init__(self, rules: Rules, nominal_hz: float) -> None:
        self._rules, self._nominal_hz = rules, nominal_hz
        self._calm_hz = min(level_hz for level_hz, _ in rules.alert_levels)
        self._beyond_s = [0] * len(rules.alert_levels)
        self._active = False
        self._restless_until_s = 0
        """The end of the last second that was not calm. A calm one ends an alert state, and every count toward one."""
        self._excused_until_s = {UP: -math.inf, DOWN: -math.inf}

    def add(self, first_s: int, frequencies_hz: Floats) -> None:
        """One sample for each second."""
        below_hz = (self._nominal_hz - frequencies_hz).round(9)
        for second in (abs(below_hz) > self._calm_hz).nonzero()[0].tolist():
            if first_s + second != self._restless_until_s:
                self._beyond_s, self._active = [0] * len(self._beyond_s), False
            self._restless_until_s, deviation_hz = first_s + second + 1, float(below_hz[second])
            for index, (level_hz, lasting_s) in enumerate(self._rules.alert_levels):
                self._beyond_s[index] = self._beyond_s[index] + 1 if abs(deviation_hz) > level_hz else 0
                self._active |= self._beyond_s[index] >= max(lasting_s, 1)
            if self._active:
                until_s = self._restless_until_s + self._rules.recovery_s
                self._excused_until_s[UP if deviation_hz > 0 else DOWN] = until_s

    def excused_ways(self, now_s: float) -> list[int]:
        """The directions in which the grid has called for more than a battery has to hold."""
        return [way for way, until_s in self._excused_until_s.items() if now_s <= until_s]
