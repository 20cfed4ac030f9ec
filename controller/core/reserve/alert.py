"""Alert state: the grid has been far from nominal for so long that a battery may run out in that direction."""

from dataclasses import dataclass, field

from controller.availability.direction import DIRECTIONS, Direction
from controller.config.market import FcrRules


@dataclass
class AlertState:
    """A stored format."""

    active: bool = False
    excused_until_s: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """For each direction, the end of the recovery."""


class Alert:
    def __init__(self, rules: FcrRules, state: AlertState) -> None:
        self._rules, self._state, self._recovery_s = rules, state, 60 * rules.recovery_minutes
        self._calm_hz = min(level_hz for level_hz, _ in rules.alert_levels)
        self._beyond_s = [0.0] * len(rules.alert_levels)
        self.active = False
        self.excused: list[Direction] = []
        """In alert state or recovering from it, FCR may lack the energy for these."""

    def add(self, now_s: float, seconds: float, frequency_hz: float | None) -> None:
        state = self._state
        if frequency_hz is not None:
            # Rounding keeps a reading of exactly 50.05 Hz from counting as beyond 50 mHz.
            below_hz = round(self._rules.nominal_hz - frequency_hz, 9)
            # An alert state does not outlive a long time in which nobody watched.
            state.active &= now_s - seconds <= max(state.excused_until_s)
            for index, (level_hz, lasting_s) in enumerate(self._rules.alert_levels):
                self._beyond_s[index] = self._beyond_s[index] + seconds if abs(below_hz) > level_hz else 0.0
                state.active |= self._beyond_s[index] > 0 and self._beyond_s[index] >= lasting_s
            state.active &= abs(below_hz) > self._calm_hz
            if state.active:
                state.excused_until_s[Direction.of(below_hz)] = now_s + self._recovery_s
        self.active = state.active and frequency_hz is not None
        left_s = [until_s - now_s for until_s in state.excused_until_s]
        self.excused = [way for way in DIRECTIONS if 0 <= left_s[way] <= self._recovery_s]
