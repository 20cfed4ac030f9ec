"""Reserve mode: near an end, FCR answers only the frequency's deviation from its recent mean.

That response moves no energy on average, so the battery stays of use to the grid where it would otherwise run out.
"""

from collections import deque

from controller.config.reserves import Product
from controller.config.site import Site
from controller.margins.policy import Estimate


class ReserveMode:
    def __init__(self, site: Site) -> None:
        control = site.config.control
        self._site, self._droop = site, site.config.market.fcr.droop
        self._change_s = 60 * control.reserve_mode_change_minutes
        self._mean_s = 60 * control.reserve_mode_mean_minutes
        self._samples: deque[tuple[float, float]] = deque()
        self._sum_hz = 0.0
        self.active = False
        self.weight = 0.0
        """How far the change has come, from 0 (normal FCR) to 1."""

    def share(self, now_s: float, frequency_hz: float, fcr_mw: float, estimate: Estimate | None) -> float:
        """The share of the reserve to deliver. Call on every tick that has a frequency."""
        samples = self._samples
        seconds = now_s - samples[-1][0] if samples else 0.0
        while samples and not 0 <= now_s - samples[0][0] < self._mean_s:
            self._sum_hz -= samples.popleft()[1]
        samples.append((now_s, frequency_hz - self._droop.nominal_hz))
        self._sum_hz += samples[-1][1]
        if estimate:
            self.active = self._wanted(fcr_mw, estimate)
        change = max(seconds, 0.0) / self._change_s
        self.weight = min(self.weight + change, 1.0) if self.active else max(self.weight - change, 0.0)
        return self._droop.share(frequency_hz - self.weight * self._sum_hz / len(samples))

    def _wanted(self, fcr_mw: float, estimate: Estimate) -> bool:
        """It begins with just the energy for the change left, and ends once the SOC is back in the FCR window."""
        battery, fcr = self._site.battery, self._site.reserves[Product.FCR]
        minutes = min(
            (estimate.lowest - battery.soc_min) / fcr.supply_per_mw,
            (battery.soc_max - estimate.highest) / fcr.absorb_per_mw,
        ) * (60 * fcr.sustain_h)
        needed = max(self._change_s / 60, 60 * fcr.sustain_h if self.active else 0.0)
        return fcr_mw > 0 and minutes < needed * fcr_mw
