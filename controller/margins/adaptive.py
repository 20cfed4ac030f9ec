"""`adaptive`: the margin grows between the knees and shrinks in them (Eq. 17). The plan takes it as given."""

import math
from dataclasses import dataclass

from controller.config.site import Site
from controller.margins.policy import Observation, Symmetric
from controller.times import HOUR_S


@dataclass
class AdaptiveState:
    margin: float
    step_start_s: int | None = None
    in_knee: bool = False
    """At the first reading of the period that began then."""


class Adaptive(Symmetric):
    def __init__(self, site: Site, state: AdaptiveState) -> None:
        self._site, self._settings, self._state = site, site.config.margin, state
        # Credit is for time spent in a knee. A cycle that only touches one mends next to nothing.
        self._period_s = max(60, math.ceil(site.config.control.tick_seconds))

    @property
    def margin(self) -> float:
        return min(self._state.margin, self._settings.cap)

    def observe(self, seen: Observation) -> None:
        site, state = self._site, self._state
        start_s = int(seen.now_s) // self._period_s * self._period_s
        if start_s == state.step_start_s:
            return
        hours = 0.0 if state.step_start_s is None else max(0, start_s - state.step_start_s) / HOUR_S
        # Only the period that we saw begin earns credit. Periods that went unobserved count as growth.
        credited_h = min(hours, self._period_s / HOUR_S) if state.in_knee else 0.0
        state.margin = self.margin * self._settings.gamma**credited_h + self._settings.w_bar * (
            hours - credited_h
        )
        state.step_start_s = start_s
        state.in_knee = not site.battery.knee_low < seen.soc < site.battery.knee_high
