"""The constants of a site that the model, the check and the tick all work from."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from controller.arrays import Floats
from controller.config import Config
from controller.config.battery import BatteryConfig
from controller.config.reserves import Product, Reserve, reserve_table
from controller.times import DAY_S

SWING_HOURS = 1.0
"""Restoration needs about this long to undo what activation did."""


@dataclass(frozen=True)
class Site:
    config: Config
    battery: BatteryConfig
    steps: int
    step_s: int
    step_h: float
    reserves: dict[Product, Reserve]
    """FCR and both directions of aFRR, whether they are enabled or not."""
    grid_mw: tuple[float, float]
    """The grid's limits to charge and to discharge, or infinity."""
    swing_steps: int
    restores: bool
    """Whether intraday orders, and not imbalance, keep the SOC on course."""

    @classmethod
    def of(cls, config: Config) -> Self:
        battery, market = config.battery, config.market
        return cls(
            config=config,
            battery=battery,
            steps=config.planner.horizon_hours * 60 // market.step_minutes,
            step_s=market.step_s,
            step_h=market.step_h,
            reserves=reserve_table(config),
            grid_mw=(config.grid.import_mw or math.inf, config.grid.export_mw or math.inf),
            swing_steps=math.ceil(SWING_HOURS / market.step_h),
            restores=market.intraday.enabled,
        )

    @property
    def trades(self) -> bool:
        """Whether we trade energy day-ahead. If not, restoration alone moves it."""
        return self.config.market.bidding and self.config.market.day_ahead.enabled

    @cached_property
    def travel_steps(self) -> int:
        """The steps that it takes from the middle to an end."""
        power_mw = min(self.battery.power_mw, *self.grid_mw)
        steps = 0.5 / self.battery.soc_change(power_mw * self.step_h, 0)
        return min(max(1, math.ceil(steps - 0.02)), self.steps)

    @property
    def cycle_steps(self) -> int:
        """The rolling period of the cycle budget."""
        return self.battery.cycle_days * DAY_S // self.step_s

    @property
    def middle_soc(self) -> float:
        return (self.battery.soc_min + self.battery.soc_max) / 2

    def most_mw(self, reserve: Reserve, available_mw: Floats) -> Floats:
        """The most that may be sold of a reserve while only so much of the rated power is available."""
        return np.minimum(reserve.max_mw, available_mw / reserve.power_ratio)

    @property
    def outlasts_calls(self) -> bool:
        """Whether an aFRR call may last longer than the energy held, so that restoration has to carry the rest."""
        rules = self.config.market.afrr
        return self.restores and rules.call_hours > rules.sustain_minutes / 60

    def soc_changes(self, power_mw: Floats) -> Floats:
        """What each step of a schedule does to the SOC."""
        charge, discharge = self._soc_per_mw
        return np.minimum(charge * power_mw, discharge * power_mw)

    @cached_property
    def _soc_per_mw(self) -> tuple[float, float]:
        """Both are negative, and the losses make whichever applies the lower change."""
        return -self.battery.soc_change(self.step_h, 0), self.battery.soc_change(0, self.step_h)
