"""Whether the power that really flowed answers the grid's calls.

The power is an operating point plus the calls. That point should be the energy that was sold, but a site may leave
it, which is imbalance and no failure of the reserve. So the judge takes the point from the power itself while
nothing is called. Power that fits only if the point has since gone back to what was sold, or to zero, proves nothing.
"""

from collections import deque
from typing import NamedTuple

from sim.judge.terms import DOWN, UP, Reserve, Rules, Sold

OF_THE_CALL, OF_THE_RATING = 0.1, 0.015
"""The power may fall short by these two shares together."""
TOO_MUCH = 0.25
"""Of the call. Beyond it the power proves nothing."""
NEW_SCHEDULE_S = 60
"""A change of the energy that is sold may take this long."""

Range = tuple[float, float]


class Evidence(NamedTuple):
    way: int
    called_mw: dict[Reserve, float]
    """The calls in that direction that are large enough to show."""
    due_mw: float
    """The power that would have answered it."""
    missed_mw: float
    """Zero proves that it was answered."""


class Answers:
    def __init__(self, rules: Rules, rated_mw: float) -> None:
        self._rules, self._slack_mw = rules, OF_THE_RATING * rated_mw
        self._afrr: deque[tuple[float, float]] = deque()
        self._energy: deque[tuple[float, float]] = deque()
        self._imbalance_mw = self._learned_at_mw = 0.0

    def add(self, now_s: float, sold: Sold, fcr: Range, afrr_mw: float, power_mw: float) -> Evidence | None:
        """Take the mean power up to now. `fcr` is the least and the most activation that it may stand for."""
        afrr = _recent(self._afrr, now_s, afrr_mw, self._rules.afrr_response_s)
        least_mw, most_mw = _recent(self._energy, now_s, sold.energy_mw, NEW_SCHEDULE_S)
        calls: dict[Reserve, Range] = {
            "fcr": (sold.fcr_mw * fcr[0], sold.fcr_mw * fcr[1]),
            "afrr_up" if afrr_mw > 0 else "afrr_down": afrr,
        }
        low_mw, high_mw = (sum(ends_mw) for ends_mw in zip(*calls.values(), strict=True))
        if sold.energy_mw != self._learned_at_mw:
            self._imbalance_mw, self._learned_at_mw = 0.0, sold.energy_mw
        if max(-low_mw, high_mw) <= 2 * self._slack_mw:
            if least_mw == most_mw:
                self._imbalance_mw = power_mw - sold.energy_mw - (low_mw + high_mw) / 2
            return None
        if low_mw <= 0 <= high_mw:
            return None
        way = UP if low_mw > 0 else DOWN
        owed_mw, widest_mw = sorted((abs(low_mw), abs(high_mw)))

        def beyond_mw(imbalance_mw: float) -> Range:
            """The least and the most by which the power lies beyond an operating point, in the call's direction."""
            first, second = (way * (power_mw - imbalance_mw - mw) for mw in (least_mw, most_mw))
            return min(first, second), max(first, second)

        def missed_mw(imbalance_mw: float) -> float:
            return max((1 - OF_THE_CALL) * owed_mw - self._slack_mw - beyond_mw(imbalance_mw)[1], 0.0)

        def answers(imbalance_mw: float) -> bool:
            too_much = beyond_mw(imbalance_mw)[0] > (1 + TOO_MUCH) * widest_mw + self._slack_mw
            return not (too_much or missed_mw(imbalance_mw))

        least_beyond_mw, most_beyond_mw = beyond_mw(self._imbalance_mw)
        unmoved = least_beyond_mw <= 2 * self._slack_mw and most_beyond_mw >= -2 * self._slack_mw
        if short_mw := missed_mw(self._imbalance_mw):
            in_doubt = not unmoved and (answers(0.0) or answers(-sold.energy_mw))
        else:
            in_doubt = unmoved or not answers(self._imbalance_mw)
        if in_doubt:
            return None
        calls_mw = {name: min(way * mw for mw in ends_mw) for name, ends_mw in calls.items()}
        called_mw = {name: mw for name, mw in calls_mw.items() if mw > self._slack_mw}
        due_mw = sold.energy_mw + self._imbalance_mw + way * owed_mw
        return Evidence(way, called_mw, due_mw, short_mw)


def _recent(seen: deque[tuple[float, float]], now_s: float, value_mw: float, window_s: float) -> Range:
    """The range of a value that has held until now, and of those that held at any time in the window."""
    if seen and seen[-1][1] == value_mw:
        seen.pop()
    seen.append((now_s, value_mw))
    while seen[0][0] <= now_s - window_s:
        seen.popleft()
    return min(mw for _, mw in seen), max(mw for _, mw in seen)
