"""The range that a response may lie in, when it is allowed to lag behind its target."""

from collections import deque

Range = tuple[float, float]


class Channel:
    """`low` and `high` enclose every target of the last `hold_s`, and close in on them over a further `ramp_s`."""

    def __init__(self, hold_s: float, ramp_s: float = 0.0) -> None:
        self._hold_s, self._ramp_s = hold_s, ramp_s
        # Only targets that can still become the extreme are kept, so the oldest entry is the extreme.
        self._lows: deque[tuple[float, float]] = deque()
        self._highs: deque[tuple[float, float]] = deque()
        self.low = self.high = self._last_s = self._widest = 0.0

    def add(self, now_s: float, low: float, high: float) -> None:
        """The target lay between `low` and `high` until now."""
        lows, highs, seconds = self._lows, self._highs, now_s - self._last_s
        if seconds < 0:
            lows.clear()
            highs.clear()
        while lows and lows[-1][1] >= low:
            lows.pop()
        while highs and highs[-1][1] <= high:
            highs.pop()
        lows.append((now_s, low))
        highs.append((now_s, high))
        oldest_s = now_s - self._hold_s
        while lows[0][0] < oldest_s:
            lows.popleft()
        while highs[0][0] < oldest_s:
            highs.popleft()
        low, high, self._last_s = lows[0][1], highs[0][1], now_s
        if self._ramp_s and seconds >= 0:
            closing = self._widest * seconds / self._ramp_s
            held_width = high - low
            low, high = min(low, self.low + closing), max(high, self.high - closing)
            self._widest = max(self._widest, high - low) if high - low > held_width else held_width
        self.low, self.high = low, high
