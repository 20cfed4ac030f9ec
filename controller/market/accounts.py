"""Settlement: what the battery has earned, step by step, as energy and reserve are delivered."""

from dataclasses import dataclass, replace

from controller.config import Config
from controller.market.calendar import Product
from controller.market.forecast import PriceView
from controller.market.ledger import Bid, Ledger
from controller.times import HOUR_S


@dataclass
class Revenue:
    """Income is positive, except for `degradation_eur`, which is a cost."""

    fcr_eur: float = 0.0
    day_ahead_eur: float = 0.0
    restoration_eur: float = 0.0
    imbalance_eur: float = 0.0
    degradation_eur: float = 0.0
    restoration_mwh: float = 0.0
    unsettled_seconds: float = 0.0
    """Time that is missing from the sums, for want of a price, an award or a meter reading."""

    @property
    def net_eur(self) -> float:
        traded_eur = self.fcr_eur + self.day_ahead_eur + self.restoration_eur
        return traded_eur + self.imbalance_eur - self.degradation_eur


class Accounts:
    def __init__(self, config: Config, revenue: Revenue | None = None) -> None:
        self._market, self._wear_eur_mwh = config.market, config.battery.wear_eur_mwh
        self._booked = revenue or Revenue()
        self._step: int | None = None
        self._spot: float | None = None
        self._fcr_price: float | None = None
        self._imbalance_mwh = 0.0

    @property
    def revenue(self) -> Revenue:
        """The totals, with the step under way as it stands."""
        spot = self._spot or 0.0
        markup = self._market.imbalance_markup * abs(spot * self._imbalance_mwh)
        return replace(
            self._booked, imbalance_eur=self._booked.imbalance_eur + spot * self._imbalance_mwh - markup
        )

    def skip(self, seconds: float) -> None:
        self._booked.unsettled_seconds += seconds

    def add(
        self,
        start_s: float,
        end_s: float,
        ledger: Ledger,
        prices: PriceView,
        net_mwh: float,
        discharged_mwh: float,
    ) -> None:
        """Book one tick. `net_mwh` is the energy fed in, less what FCR activation called for."""
        middle_s, hours = (start_s + end_s) / 2, (end_s - start_s) / HOUR_S
        if (step := int(middle_s // self._market.step_s)) != self._step:
            # Imbalance nets out within a step, and only then is it priced.
            self._booked, self._imbalance_mwh, self._step = self.revenue, 0.0, step
            self._spot = prices.cleared(Product.DAY_AHEAD, middle_s)
            self._fcr_price = prices.cleared(Product.FCR, middle_s)
        booked = self._booked
        booked.degradation_eur += self._wear_eur_mwh * discharged_mwh
        self._imbalance_mwh += net_mwh - ledger.energy_mw(middle_s) * hours

        settled = self._spot is not None
        for product in Product:
            if (bid := ledger.at(product, middle_s)) is None:
                continue
            price = self._price(bid)
            if bid.awarded_mw is None or price is None:
                settled = False
            elif product is Product.FCR:
                booked.fcr_eur += price * bid.awarded_mw * hours
            elif product is Product.DAY_AHEAD:
                booked.day_ahead_eur += price * bid.awarded_mw * hours
            else:
                booked.restoration_eur += price * bid.awarded_mw * hours
                booked.restoration_mwh += abs(bid.awarded_mw) * hours
        if not settled:
            self.skip(end_s - start_s)

    def _price(self, bid: Bid) -> float | None:
        """Per MW and hour. The trader's own figure goes before the published one."""
        if bid.product is Product.FCR:
            return self._fcr_price if bid.price is None else bid.price * HOUR_S / (bid.end_s - bid.start_s)
        if bid.price is not None:
            return bid.price
        if bid.product is Product.DAY_AHEAD or self._spot is None:
            return self._spot
        spread = self._market.intraday.spread_eur_mwh
        return self._spot - spread if bid.power_mw > 0 else self._spot + spread
