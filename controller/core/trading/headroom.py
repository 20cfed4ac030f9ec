"""What a trader can still sell or buy without putting anything at risk that is already owed.

Each figure stands alone: it holds if that one deal is made, and all figures change with every deal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from controller.arrays import Floats, Mask
from controller.availability.direction import DIRECTIONS
from controller.availability.needs import free_mw, window
from controller.config.reserves import Product, Reserve
from controller.core.trading.course import Course
from controller.market.calendar import Calendar

FINEST_LOT = 0.01
"""Of rated power, where the market has no lots."""


@dataclass(frozen=True)
class Block:
    product: Product
    start_s: int
    end_s: int
    sold_mw: float
    safe_mw: float


@dataclass(frozen=True)
class Headroom:
    """It holds copies only, so that it can be worked out away from the tick."""

    course: Course
    tradable: Mask
    growth: Floats
    """By how much the margins will have grown in each step, if there is no visit."""
    discharge_left_mwh: float
    """Of the cycle budget."""

    def blocks(self, calendar: Calendar, until_s: int) -> Iterator[Block]:
        """The reserve that is safe in each block that has not begun. Restoration may prepare the SOC for it."""
        course, site = self.course, self.course.site
        for product, reserve in site.reserves.items():
            sold_mw = course.sold_mw.get(product, np.zeros(course.steps))
            if not (reserve.enabled or sold_mw.any()):
                continue
            for day in calendar.days(course.now_s, until_s):
                for start_s, end_s in pairwise(calendar.block_edges_s(day, product)):
                    steps = slice(course.step_at(start_s), course.step_at(end_s))
                    if start_s > course.now_s and steps.stop <= course.steps:
                        size_mw = float(sold_mw[steps].max())
                        yield Block(
                            product, start_s, end_s, size_mw, self._reserve_mw(reserve, steps, size_mw)
                        )

    def energy_mw(self) -> tuple[Floats, Floats]:
        """What is safe to sell and to buy in each step, with no other trade to make up for it."""
        course, site, estimate = self.course, self.course.site, self.course.estimate
        floor, ceiling = course.corridor(growth=self.growth)
        growth = np.append(self.growth, self.growth[-1])
        lowest, highest = window(site, {}, [margin + growth for margin in estimate.margins])
        floor, ceiling = np.maximum(floor, lowest), np.minimum(ceiling, highest)
        # Restoration buys back the losses as they come.
        path = estimate.soc + np.append(0, np.cumsum(site.soc_changes(course.power_mw) * course.shares))
        energy, room = (
            np.minimum.accumulate(slack[::-1])[::-1][1:] for slack in (path - floor, ceiling - path)
        )
        lowest_mw, highest_mw = course.range_mw
        budget_mw = self.discharge_left_mwh / site.step_h - np.maximum(course.power_mw, 0).sum()
        sale_mw = np.minimum(energy / -site.battery.soc_change(0, site.step_h), budget_mw)
        purchase_mw = room / site.battery.soc_change(site.step_h, 0)
        # A trade that undoes another moves the SOC by a little more than one from rest.
        round_trip = site.battery.charge_efficiency * site.battery.discharge_efficiency
        purchase_mw = np.where(course.power_mw > 0, round_trip * purchase_mw, purchase_mw)
        lot_mw = site.config.market.intraday.step_mw or FINEST_LOT * site.battery.power_mw
        sizes_mw = np.minimum(
            [sale_mw, purchase_mw], [highest_mw - course.traded_mw, course.traded_mw - lowest_mw]
        )
        running = course.running
        sell_mw, buy_mw = running * np.floor(np.maximum(sizes_mw, 0) / lot_mw + 1e-6) * lot_mw
        return sell_mw, buy_mw

    def _reserve_mw(self, reserve: Reserve, steps: slice, sold_mw: float) -> float:
        course, site = self.course, self.course.site
        most_mw = reserve.max_mw - sold_mw
        for way, left_mw in zip(DIRECTIONS, free_mw(site, course.sold_mw, course.available_mw), strict=True):
            if per_mw := way.calls(reserve) + way.opposite.calls(reserve) * reserve.restoration_share:
                spare_mw = left_mw - np.maximum(way.sign * course.traded_mw, 0)
                most_mw = min(most_mw, float(spare_mw[steps].min()) / per_mw)

        lot_mw = reserve.step_mw or FINEST_LOT * site.battery.power_mw
        one_lot_mw, before = np.zeros(course.steps), self._misses(course)
        one_lot_mw[steps] = lot_mw
        safe, unsafe = 0, max(math.floor(most_mw / lot_mw + 1e-6), 0) + 1
        lots = unsafe - 1
        while lots > safe:
            after = self._misses(course.with_reserve(reserve.product, lots * one_lot_mw))
            fits = (after <= before + 1e-9).all() and not after[max(steps.start - 1, 0) : steps.stop].any()
            safe, unsafe = (lots, unsafe) if fits else (safe, lots)
            lots = (safe + unsafe) // 2
        return safe * lot_mw if safe * lot_mw >= reserve.min_mw else 0.0

    def _misses(self, course: Course) -> Floats:
        choices_mw = course.choices_mw(self.tradable, course.traded_mw)
        return np.abs(list(course.misses(*choices_mw, *course.corridor(growth=self.growth))))
