"""Count durations into the buckets of a Prometheus histogram."""

import math
from bisect import bisect_left
from itertools import accumulate


class Histogram:
    def __init__(self, *bounds_s: float) -> None:
        self._bounds_s = (*bounds_s, math.inf)
        self._counts = [0] * len(self._bounds_s)
        self.sum_s = 0.0
        self.last_s: float | None = None

    def add(self, seconds: float) -> None:
        self._counts[bisect_left(self._bounds_s, seconds)] += 1
        self.sum_s += seconds
        self.last_s = seconds

    @property
    def buckets(self) -> list[tuple[float, int]]:
        """Each bound, with how many durations were no longer than it."""
        return list(zip(self._bounds_s, accumulate(self._counts), strict=True))
