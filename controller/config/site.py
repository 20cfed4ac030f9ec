"""The constants of a site that the model, the check and the tick all work from."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.arrays import Floats
from controller.config import Config
from controller.config.battery import BatteryConfig

SWING_HOURS = 1.0
"""Restoration needs about this long to undo what activation did."""


@dataclass(frozen=True)
class Site:
    config: Config
    battery: BatteryConfig
    steps: int
    step_s: int
    step_h: float
    max_fcr_mw: float
    absorb_per_mw: float
    """SOC that a full downward activation of 1 MW needs."""
    supply_per_mw: float
    swing_per_mw: float
    """SOC kept free for activation: once for the reserve now, once for that of `swing_steps` ago."""
    swing_steps: int
    activation_loss_per_mw: float
    """SOC that a step of activation loses, as it charges and discharges in turn."""
    restores: bool
    """Whether intraday orders, and not imbalance, keep the SOC on course."""
    restoration_share: float

    @classmethod
    def of(cls, config: Config) -> Self:
        battery, market = config.battery, config.market
        sustain_h = market.fcr.sustain_minutes / 60
        room_mwh = market.intraday.room_mwh_per_mw if market.fcr.activation else 0.0
        cycled_h = market.fcr.mean_activation / 2 * market.step_h if market.fcr.activation else 0.0
        return cls(
            config=config,
            battery=battery,
            steps=config.planner.horizon_hours * 60 // market.step_minutes,
            step_s=market.step_s,
            step_h=market.step_h,
            max_fcr_mw=battery.power_mw / market.fcr.power_ratio,
            absorb_per_mw=battery.soc_change(sustain_h, 0),
            supply_per_mw=-battery.soc_change(0, sustain_h),
            swing_per_mw=room_mwh / battery.energy_mwh / 2,
            swing_steps=math.ceil(SWING_HOURS / market.step_h),
            activation_loss_per_mw=-battery.soc_change(cycled_h, cycled_h),
            restores=market.intraday.enabled,
            restoration_share=market.intraday.power_share if market.intraday.enabled else 0.0,
        )

    @property
    def middle_soc(self) -> float:
        return (self.battery.soc_min + self.battery.soc_max) / 2

    def window(self, fcr_mw: float) -> tuple[float, float]:
        """Eq. 9 and 10: the true SOC from which this reserve can be sustained both ways."""
        battery = self.battery
        return battery.soc_min + self.supply_per_mw * fcr_mw, battery.soc_max - self.absorb_per_mw * fcr_mw

    def windows(self, fcr_mw: Floats, below: Floats, above: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest SOC at each point of a schedule, with so much kept free below and above.

        Both steps that meet at a point have a say.
        """
        lowest = self.battery.soc_min + self.supply_per_mw * fcr_mw + below
        highest = self.battery.soc_max - self.absorb_per_mw * fcr_mw - above
        return (
            np.maximum(np.append(lowest, -np.inf), np.append(-np.inf, lowest)),
            np.minimum(np.append(highest, np.inf), np.append(np.inf, highest)),
        )

    def swing(self, fcr_mw: Floats) -> Floats:
        """The SOC kept free for activation in each step of a schedule."""
        earlier = np.maximum(np.arange(len(fcr_mw)) - self.swing_steps, 0)
        return self.swing_per_mw * (fcr_mw + fcr_mw[earlier])

    def soc_changes(self, power_mw: Floats) -> Floats:
        """What each step of a schedule does to the SOC."""
        charge, discharge = self.battery.soc_change(self.step_h, 0), self.battery.soc_change(0, self.step_h)
        return np.where(power_mw < 0, -power_mw * charge, power_mw * discharge)

    def sustainable_mw(self, lowest_soc: float, highest_soc: float) -> float:
        """The largest reserve that can be sustained from anywhere between two SOCs."""
        supply_mw = (lowest_soc - self.battery.soc_min) / self.supply_per_mw
        absorb_mw = (self.battery.soc_max - highest_soc) / self.absorb_per_mw
        return max(0.0, min(supply_mw, absorb_mw))

    def shortfall_mwh(self, lowest_soc: float, highest_soc: float, fcr_mw: float) -> float:
        """The stored energy, or the room for it, that the reserve lacks."""
        if fcr_mw <= 0:
            return 0.0
        floor, ceiling = self.window(fcr_mw)
        return max(0.0, floor - lowest_soc, highest_soc - ceiling) * self.battery.energy_mwh
