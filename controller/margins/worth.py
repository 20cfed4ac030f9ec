"""What a narrower margin is worth, from prices and from how fast the margin grows.

Visits repeat, so this is a renewal problem. With a cost K per visit and c(t) per hour for the margin, the best
long-run rate is rho = min over T of (K + integral of c to T) / T. A margin's burden is then what it costs above
that rate until its next visit. The value of a visit is the difference between two burdens.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.arrays import Floats
from controller.config.reserves import Product
from controller.config.site import Site
from controller.margins.policy import Outlook

PATIENCE = 0.6
"""A price spike may yet make a visit free, which the renewal problem does not know. This discounts for it."""


@dataclass(frozen=True)
class Economics:
    fcr_eur_h: float
    """Lost per hour and unit of margin, once the margin is wider than `free_margin`."""
    free_margin: float
    """Up to here the reserve is limited by power and not by energy."""
    trade_eur_h: float
    """Lost per hour and unit of margin, from a smaller range to trade in."""
    visit_eur: float

    @classmethod
    def of(cls, site: Site, outlook: Outlook, unusable: float) -> Self:
        """`unusable` is the SOC that no visit frees."""
        battery, market = site.battery, site.config.market
        fcr_price = outlook.fcr_price_eur_mw_h - battery.wear_eur_mwh * market.fcr.mean_activation
        fcr_price = fcr_price.clip(0) * market.fcr.enabled
        fcr = site.reserves[Product.FCR]
        soc_per_mw = fcr.range_per_mw
        usable = max(battery.soc_max - battery.soc_min - unusable, 0.1)
        reserve_mw = min(fcr.max_mw, usable / soc_per_mw)

        def margin_on_cycle(prices: Floats) -> Floats:
            losses = prices.min(axis=1) * (1 / battery.charge_efficiency / battery.discharge_efficiency - 1)
            return np.asarray(np.ptp(prices, axis=1) - losses - battery.wear_eur_mwh)

        def rows(values: Floats, hours: int) -> Floats:
            width = hours * 3600 // site.step_s
            return values[: len(values) // width * width].reshape(-1, width)

        # A visit gives up one block of FCR and makes half a cycle. We can wait for the best block of a day.
        hours = max(4, market.fcr.block_hours)
        block_eur = reserve_mw * rows(fcr_price, hours).mean(axis=1) * hours
        cycle_eur = margin_on_cycle(rows(outlook.price_eur_mwh, hours)) * battery.energy_mwh * usable / 2
        least_eur = 0.25 * float(block_eur.mean()) + 0.1 * battery.wear_eur_mwh * battery.energy_mwh + 1e-3
        # Only power that the reserve leaves free can trade.
        trades = site.trades and (reserve_mw < 0.9 * battery.power_mw or not fcr_price.any())
        daily_eur_mwh = float(margin_on_cycle(rows(outlook.price_eur_mwh, 24)).clip(0).mean())
        return cls(
            fcr_eur_h=2 * float(fcr_price.mean()) / soc_per_mw,
            free_margin=(usable - reserve_mw * soc_per_mw) / 2,
            trade_eur_h=2 * battery.energy_mwh * daily_eur_mwh / 24 * trades,
            visit_eur=max(float(np.quantile(block_eur - cycle_eur, 0.15)), least_eur),
        )

    def cost_eur_h(self, margin: Floats) -> Floats:
        return self.trade_eur_h * margin + self.fcr_eur_h * np.maximum(margin - self.free_margin, 0)

    def slope_eur_h(self, margin: float) -> float:
        return self.trade_eur_h + self.fcr_eur_h * (margin > self.free_margin)

    def visit_worth_eur(self, hours: Floats, fresh: Floats, unvisited: Floats, visited: Floats) -> float:
        """Each margin is given at the ends of the same periods: after a visit, and from the horizon on."""
        rate_eur_h = np.min((self.visit_eur + np.cumsum(self.cost_eur_h(fresh) * hours)) / np.cumsum(hours))

        def burden_eur(margin: Floats) -> float:
            return min(0.0, float(np.cumsum((self.cost_eur_h(margin) - rate_eur_h) * hours).min()))

        return PATIENCE * max(0.0, burden_eur(unvisited) - burden_eur(visited))
