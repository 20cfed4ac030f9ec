"""Reserve mode: near an end, FCR answers only the frequency's deviation from its recent mean.

That response moves no energy on average, so the battery stays of use to the grid where it would otherwise run out.
"""

from collections import deque

from controller.availability.availability import Availability
from controller.config.reserves import Product
from controller.config.site import Site
from controller.times import HOUR_S


class ReserveMode:
    def __init__(self, site: Site) -> None:
        control = site.config.control
        self._droop, self._sustain_h = site.config.market.fcr.droop, site.reserves[Product.FCR].sustain_h
        self._change_s = 60 * control.reserve_mode_change_minutes
        self._mean_s = 60 * control.reserve_mode_mean_minutes
        self._samples: deque[tuple[float, float]] = deque()
        self._sum_hz = 0.0
        self.active = False
        self.weight = 0.0
        """How far the change has come, from 0 (normal FCR) to 1."""

    def heard_hz(self, frequency_hz: float, fcr_mw: float, available: Availability) -> float:
        """The frequency that the droop is to answer. Call on every tick that has a frequency."""
        samples, now_s = self._samples, available.now_s
        seconds = now_s - samples[-1][0] if samples else 0.0
        while samples and not 0 <= now_s - samples[0][0] < self._mean_s:
            self._sum_hz -= samples.popleft()[1]
        samples.append((now_s, frequency_hz - self._droop.nominal_hz))
        self._sum_hz += samples[-1][1]
        if available.worst:
            # It begins with just the energy for the change left, and ends once the SOC is back in the FCR window.
            needed_h = max(self._change_s / HOUR_S, self._sustain_h * self.active)
            self.active = fcr_mw > 0 and min(available.worst).amount < needed_h * fcr_mw
        change = max(seconds, 0.0) / self._change_s
        self.weight = min(self.weight + change, 1.0) if self.active else max(self.weight - change, 0.0)
        return frequency_hz - self.weight * self._sum_hz / len(samples)
