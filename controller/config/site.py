"""The constants of a site that the model, the check and the tick all work from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from controller.arrays import Floats
from controller.config import Config
from controller.config.battery import BatteryConfig
from controller.config.reserves import AFRR, Amount, Product, Reserve, Stack, reserve_table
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
    import_mw: float
    """The grid limit, or infinity."""
    export_mw: float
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
            import_mw=config.grid.import_mw or math.inf,
            export_mw=config.grid.export_mw or math.inf,
            swing_steps=math.ceil(SWING_HOURS / market.step_h),
            restores=market.intraday.enabled,
        )

    @property
    def trades(self) -> bool:
        """Whether we trade energy day-ahead. If not, restoration alone moves it."""
        return self.config.market.bidding and self.config.market.day_ahead.enabled

    @property
    def travel_steps(self) -> int:
        """The steps that it takes from the middle to an end."""
        power_mw = min(self.battery.power_mw, self.import_mw, self.export_mw)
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

    def stack(self, sold_mw: Mapping[Product, Amount]) -> Stack[Amount]:
        """What these reserves need together, at one instant or in each step of a schedule."""
        up_mw: Any = 0.0
        down_mw = supply_soc = absorb_soc = up_mw
        for product, size_mw in sold_mw.items():
            reserve = self.reserves[product]
            up_mw, down_mw = up_mw + int(reserve.up) * size_mw, down_mw + int(reserve.down) * size_mw
            supply_soc = supply_soc + reserve.supply_per_mw * size_mw
            absorb_soc = absorb_soc + reserve.absorb_per_mw * size_mw
        return Stack(up_mw, down_mw, supply_soc, absorb_soc)

    def window(self, sold_mw: Mapping[Product, float]) -> tuple[float, float]:
        """Eq. 9 and 10: the true SOC from which these reserves can be sustained."""
        stack = self.stack(sold_mw)
        return self.battery.soc_min + stack.supply_soc, self.battery.soc_max - stack.absorb_soc

    def corridor(
        self,
        sold_mw: Mapping[Product, Floats],
        discharge_margin: Floats | float,
        charge_margin: Floats | float,
        *,
        long_calls: bool = True,
    ) -> tuple[Floats, Floats]:
        """The lowest and highest SOC to steer for, at each point of a schedule.

        Each direction that is sold keeps its energy, its margin and its room for activation free.
        """
        stack, (below, above) = self.stack(sold_mw), self.swings(sold_mw, long_calls=long_calls)
        lowest = (
            self.battery.soc_min + stack.supply_soc + np.where(stack.up_mw > 0, discharge_margin + below, 0)
        )
        highest = (
            self.battery.soc_max - stack.absorb_soc - np.where(stack.down_mw > 0, charge_margin + above, 0)
        )
        return at_points(lowest, highest)

    def swings(self, sold_mw: Mapping[Product, Floats], *, long_calls: bool = True) -> tuple[Floats, Floats]:
        """The SOC kept free for activation below and above, in each step of a schedule."""
        below: Any = 0.0
        above = below
        for product, size_mw in sold_mw.items():
            reserve = self.reserves[product]
            earlier = np.maximum(np.arange(len(size_mw)) - self.swing_steps, 0)
            swing = reserve.swing_per_mw * (size_mw + size_mw[earlier])
            below, above = below + reserve.up * swing, above + reserve.down * swing
        if long_calls and self.outlasts_calls and any(product in AFRR for product in sold_mw):
            rated_mw = self.battery.power_mw
            below = np.maximum(below, self.long_call_soc(sold_mw, min(rated_mw, self.import_mw), up=True))
            above = np.maximum(above, self.long_call_soc(sold_mw, min(rated_mw, self.export_mw), up=False))
        return below, above

    @property
    def outlasts_calls(self) -> bool:
        """Whether an aFRR call may last longer than the energy held, so that restoration has to carry the rest."""
        rules = self.config.market.afrr
        return self.restores and rules.call_hours > rules.sustain_minutes / 60

    def long_call_soc(self, sold_mw: Mapping[Product, Any], limit_mw: Any, *, up: bool) -> Any:
        """The SOC that the longest aFRR call takes beyond the energy held. Negative if it needs none.

        From the first step that an order can reach, restoration works against the call with what the reserves
        leave of `limit_mw`. The amounts may be arrays or the model's variables.
        """
        market = self.config.market
        rules, stack = market.afrr, self.stack(sold_mw)
        uncovered_h = rules.call_hours - rules.sustain_minutes / 60
        restoring_h = max(rules.call_hours - market.intraday.lead_minutes / 60 - self.step_h, 0.0)
        free_mw = limit_mw - (stack.down_mw if up else stack.up_mw)
        called_mw = sold_mw.get(Product.AFRR_UP if up else Product.AFRR_DOWN, 0.0)
        soc_per_mwh = -self.battery.soc_change(0, 1) if up else self.battery.soc_change(1, 0)
        return soc_per_mwh * (uncovered_h * called_mw - restoring_h * free_mw)

    def soc_changes(self, power_mw: Floats) -> Floats:
        """What each step of a schedule does to the SOC."""
        charge, discharge = self.battery.soc_change(self.step_h, 0), self.battery.soc_change(0, self.step_h)
        return np.where(power_mw < 0, -power_mw * charge, power_mw * discharge)

    def shortfall_mwh(self, lowest_soc: float, highest_soc: float, sold_mw: Mapping[Product, float]) -> float:
        """The stored energy, or the room for it, that the reserves lack in the directions that are sold."""
        stack, battery = self.stack(sold_mw), self.battery
        below = battery.soc_min + stack.supply_soc - lowest_soc if stack.up_mw > 0 else 0.0
        above = highest_soc - (battery.soc_max - stack.absorb_soc) if stack.down_mw > 0 else 0.0
        return max(0.0, below, above) * battery.energy_mwh


def at_points(lowest: Floats, highest: Floats) -> tuple[Floats, Floats]:
    """Turn a range for each step into one for each point. Both steps that meet at a point have a say."""
    return (
        np.maximum(np.append(lowest, -np.inf), np.append(-np.inf, lowest)),
        np.minimum(np.append(highest, np.inf), np.append(np.inf, highest)),
    )
