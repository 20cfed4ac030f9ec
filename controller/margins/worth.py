"""What a narrower margin is worth, from prices and from how fast the margin grows.

Visits repeat, so this is a renewal problem. With a cost K per visit and c(t) per hour for the margin, the best
long-run rate is rho = min over T of (K + integral of c to T) / T. A margin's burden is then what it costs above
that rate until its next visit. The value of a visit is the difference between two burdens.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.arrays import Floats
from controller.availability.direction import DIRECTIONS, Direction
from controller.availability.needs import need
from controller.config.reserves import Product
from controller.config.site import Site
from controller.margins.policy import Outlook
from controller.times import HOUR_S

PATIENCE = 0.6
"""Tuned: a price spike may yet make a visit free, which the renewal problem does not know. This discounts for it."""
VISIT_HOURS, BEST_BLOCKS = 4, 0.15
"""Tuned: a visit gives up a block of at least so many hours, and can wait for one among this share of the cheapest."""
LEAST_PAY, LEAST_WEAR = 0.25, 0.1
"""Tuned: still, it is taken to cost these shares of a block's mean pay and of a cycle's wear."""
BUSY_SHARE = 0.9
"""Tuned: reserves that take this share of the power leave none to trade with."""


@dataclass(frozen=True)
class Economics:
    reserve_eur_h: float
    """Lost per hour and unit of margin, once the margin is wider than `free_margin`."""
    free_margin: float
    """Up to here the reserves are limited by power and not by energy."""
    trade_eur_h: float
    """Lost per hour and unit of margin, from a smaller range to trade in."""
    visit_eur: float

    @classmethod
    def of(cls, site: Site, outlook: Outlook, side: int, usable_soc: float) -> Self:
        """For visits to this side. The reserves count in the mix that is expected, and as much of it as fits."""
        battery, reserves = site.battery, site.reserves
        mix_mw = {product: float(mw.mean()) for product, mw in outlook.reserves_mw.items() if mw.any()}
        mix_mw = mix_mw or {Product.FCR: 1.0}
        mix_soc = sum(reserves[product].range_per_mw * mw for product, mw in mix_mw.items())
        load = max(need(site, mix_mw, way).power_mw for way in DIRECTIONS) / battery.power_mw
        fits = min(
            usable_soc / mix_soc, 1 / load, *(reserves[product].max_mw / mw for product, mw in mix_mw.items())
        )
        pay_eur_h, given_up_eur_h = np.zeros((2, site.steps))
        for product, size_mw in mix_mw.items():
            reserve = reserves[product]
            net = (outlook.prices[product] - reserve.wear_eur_mw_h).clip(0) * reserve.enabled
            pay_eur_h += size_mw * net
            given_up_eur_h += fits * size_mw * net * Direction.toward(side).calls(reserve)

        def by_period(values: Floats, hours: int) -> Floats:
            width = hours * HOUR_S // site.step_s
            return values[: len(values) // width * width].reshape(-1, width)

        def cycle_eur_mwh(hours: int) -> Floats:
            prices = by_period(outlook.prices[Product.DAY_AHEAD], hours)
            cost = prices.min(axis=1) / battery.charge_efficiency / battery.discharge_efficiency
            return np.asarray(prices.max(axis=1) - cost - battery.wear_eur_mwh)

        # A visit gives up one block of the reserves that lean on its side, and makes half a cycle.
        hours = max(VISIT_HOURS, site.config.market.fcr.block_hours)
        block_eur = by_period(given_up_eur_h, hours).sum(axis=1) * site.step_h
        costs_eur = np.sort(block_eur - cycle_eur_mwh(hours) * battery.energy_mwh * usable_soc / 2)
        cheap_eur = np.interp(BEST_BLOCKS * (len(costs_eur) - 1), np.arange(len(costs_eur)), costs_eur)
        least_eur = LEAST_PAY * block_eur.mean() + LEAST_WEAR * battery.wear_eur_mwh * battery.energy_mwh
        trades = site.trades and (fits * load < BUSY_SHARE or not pay_eur_h.any())
        return cls(
            reserve_eur_h=2 * float(pay_eur_h.mean()) / mix_soc,
            free_margin=(usable_soc - fits * mix_soc) / 2,
            trade_eur_h=2 * battery.energy_mwh * float(cycle_eur_mwh(24).clip(0).mean()) / 24 * trades,
            visit_eur=float(max(cheap_eur, least_eur, 0.01)),
        )

    def cost_eur_h(self, margin: Floats) -> Floats:
        return self.trade_eur_h * margin + self.reserve_eur_h * np.maximum(margin - self.free_margin, 0)

    def slope_eur_h(self, margin: float) -> float:
        return self.trade_eur_h + self.reserve_eur_h * (margin > self.free_margin)

    def visit_worth_eur(self, hours: Floats, fresh: Floats, unvisited: Floats, visited: Floats) -> float:
        """Each margin is given at the ends of the same periods: after a visit, and from the horizon on."""
        rate_eur_h = ((self.visit_eur + (self.cost_eur_h(fresh) * hours).cumsum()) / hours.cumsum()).min()

        def burden_eur(margin: Floats) -> float:
            return min(0.0, float(((self.cost_eur_h(margin) - rate_eur_h) * hours).cumsum().min()))

        return PATIENCE * max(0.0, burden_eur(unvisited) - burden_eur(visited))
