"""`aware`: the adaptive margin, but the plan foresees it and may steer to a knee to shrink it (Eq. 18)."""

from controller.config.site import Site
from controller.margins.adaptive import Adaptive, AdaptiveState
from controller.planning.problem import VisitRule

LEAST_FACTOR = 1e-3


class Aware(Adaptive):
    def __init__(self, site: Site, state: AdaptiveState) -> None:
        super().__init__(site, state)
        # The plan sees the SOC once a step, and its bids count on the margin that it foresees.
        self._period_s = site.step_s
        battery, settings = site.battery, site.config.margin
        self.growth = settings.w_bar * site.step_h
        # Credit comes from readings, and a reading drifts: a visit aimed at the very edge would often miss.
        low_soc, high_soc = battery.knee_low - settings.knee_depth, battery.knee_high + settings.knee_depth
        self.rule = VisitRule(
            low_soc=low_soc if low_soc >= battery.soc_min else None,
            high_soc=high_soc if high_soc <= battery.soc_max else None,
            factor=max(settings.gamma**site.step_h, LEAST_FACTOR),
            widest=settings.cap + settings.w_bar * site.config.planner.horizon_hours * 2,
            depth=settings.knee_depth,
        )
