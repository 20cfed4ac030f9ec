"""The warranty's cycle budget: how much was discharged in the rolling period, and how much may follow."""

import math

import numpy as np

from controller.arrays import Floats
from controller.config.battery import BatteryConfig
from controller.times import DAY_S, HOUR_S

BINS_A_PERIOD = 168
"""So the count stays small in the store. A bin leaves the period only as a whole, which errs on the safe side."""


class Cycles:
    def __init__(
        self, battery: BatteryConfig, since_s: float | None, discharged_mwh: dict[int, float]
    ) -> None:
        """`discharged_mwh` is kept up to date in place. Its keys are the ends of the bins."""
        self._energy_mwh, self._bins = battery.energy_mwh, discharged_mwh
        self.since_s = since_s
        """When the count began, if it has."""
        self._period_s = battery.cycle_days * DAY_S
        self._bin_s = max(self._period_s // BINS_A_PERIOD // HOUR_S * HOUR_S, HOUR_S // 4)
        self.budget = None if battery.cycles_per_day is None else battery.cycles_per_day * battery.cycle_days
        """In cycles, for one period."""

    def add(self, start_s: float, end_s: float, discharged_mwh: float) -> None:
        """A meter does not tell when its energy flowed, so that is spread evenly over the span."""
        self.since_s = start_s if self.since_s is None else self.since_s
        if not discharged_mwh:
            return
        start_s, bin_s = min(start_s, end_s - 1), self._bin_s
        first_s = int(max(start_s, end_s - self._period_s) // bin_s) * bin_s
        for bin_end_s in range(first_s + bin_s, math.ceil(end_s) + bin_s, bin_s):
            if bin_end_s not in self._bins and len(self._bins) > self._period_s // bin_s + 1:
                # By count and not by age, so that a wrong clock cannot wipe the count.
                del self._bins[next(iter(self._bins))]
            share = (min(bin_end_s, end_s) - max(bin_end_s - bin_s, start_s)) / (end_s - start_s)
            self._bins[bin_end_s] = self._bins.get(bin_end_s, 0.0) + share * discharged_mwh

    def used(self, now_s: float) -> float:
        """The cycles in the period that ends now."""
        return float(self._used_mwh(now_s, np.array([now_s]))[0]) / self._energy_mwh

    def left(self, now_s: float) -> float | None:
        """The cycles that may follow at once. Negative if the budget is overdrawn."""
        if self.budget is None:
            return None
        return float(self.left_mwh(now_s, np.array([now_s]))[0]) / self._energy_mwh

    def left_mwh(self, now_s: float, until_s: Floats) -> Floats:
        """What may be discharged from now on, in the period that ends at each of these instants.

        Nothing is known of the time before the count began, so it is taken to have used its share. Only the first
        day's share is there at once.
        """
        if self.budget is None:
            return np.full(len(until_s), np.inf)
        since_s = now_s if self.since_s is None else self.since_s
        known_share = np.clip(until_s - since_s, DAY_S, self._period_s) / self._period_s
        return np.asarray(self.budget * self._energy_mwh * known_share - self._used_mwh(now_s, until_s))

    def _used_mwh(self, now_s: float, until_s: Floats) -> Floats:
        ends_s = sorted(end_s for end_s in self._bins if end_s < now_s + self._bin_s)
        summed_mwh = np.cumsum([0.0, *(self._bins[end_s] for end_s in ends_s)])
        return np.asarray(
            summed_mwh[-1] - summed_mwh[np.searchsorted(ends_s, until_s - self._period_s, "right")]
        )
