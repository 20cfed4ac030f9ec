"""The paper's policies: one margin on each side of the reported SOC, and nothing learned."""

import math
from dataclasses import dataclass

import numpy as np

from controller.availability.direction import HIGH, LOW
from controller.config.site import Site
from controller.margins.policy import Estimate, Observation, Outlook, Prospect
from controller.planning.problem import CLEARED, NO_VISITS, MarginPath, VisitRule
from controller.times import HOUR_S


class Fixed:
    """The same margin at all times (Eq. 16). `none` is this with a margin of zero."""

    centre, rule, learns = 0.0, NO_VISITS, False
    growth = 0.0
    """What the plan expects each step to add to the margin."""

    def __init__(self, margin: float) -> None:
        self.margin = margin

    def observe(self, seen: Observation) -> None:
        """Readings change nothing."""

    def estimate(self, soc: float) -> Estimate:
        return Estimate(soc, self.margin, self.margin)

    def prospect(self, outlook: Outlook) -> Prospect:
        zeros = np.zeros_like(outlook.load)
        growth, extra = zeros + self.growth, np.array([zeros, zeros])
        margins = MarginPath(initial=self.margin, growth=growth, floor=zeros, cost_eur=zeros, extra=extra)
        return Prospect(margins=margins, soc_drift=zeros)


@dataclass
class AdaptiveState:
    margin: float
    step_start_s: int | None = None
    in_knee: bool = False
    """At the first reading of the period that began then."""


class Adaptive(Fixed):
    """The margin grows between the knees and shrinks in them (Eq. 17). The plan takes it as fixed."""

    def __init__(self, site: Site, state: AdaptiveState) -> None:
        self._site, self._settings, self._state = site, site.config.margin, state
        super().__init__(min(state.margin, self._settings.cap))
        # Credit is for time spent in a knee. A cycle that only touches one mends next to nothing.
        self._period_s = max(60, math.ceil(site.config.control.tick_seconds))

    def observe(self, seen: Observation) -> None:
        battery, settings, state = self._site.battery, self._settings, self._state
        start_s = int(seen.now_s) // self._period_s * self._period_s
        if start_s == state.step_start_s:
            return
        hours = 0.0 if state.step_start_s is None else max(0, start_s - state.step_start_s) / HOUR_S
        # Only the period that we saw begin earns credit. Periods that went unobserved count as growth.
        credited_h = min(hours, self._period_s / HOUR_S) if state.in_knee else 0.0
        state.margin = self.margin * settings.gamma**credited_h + settings.w_bar * (hours - credited_h)
        state.step_start_s, state.in_knee = start_s, not battery.knee_low < seen.soc < battery.knee_high
        self.margin = min(state.margin, settings.cap)


class Aware(Adaptive):
    """The plan foresees the adaptive margin, and may steer to a knee to shrink it (Eq. 18)."""

    def __init__(self, site: Site, state: AdaptiveState) -> None:
        super().__init__(site, state)
        # The plan sees the SOC once a step, and its bids count on the margin that it foresees.
        self._period_s = site.step_s
        battery, settings = site.battery, site.config.margin
        self.growth = settings.w_bar * site.step_h
        # Credit comes from readings, and a reading drifts: a visit aimed at the very edge would often miss.
        targets = {HIGH: battery.knee_high + settings.knee_depth, LOW: battery.knee_low - settings.knee_depth}
        self.rule = VisitRule(
            targets={side: soc for side, soc in targets.items() if battery.soc_min <= soc <= battery.soc_max},
            factor=max(settings.gamma**site.step_h, CLEARED),
            widest=settings.cap + settings.w_bar * site.config.planner.horizon_hours * 2,
            slack_soc=1.0 if site.restores else settings.knee_depth,
        )
