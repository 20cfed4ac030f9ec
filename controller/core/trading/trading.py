"""The core's dealings with the markets: bids from a plan, intraday orders, and the settlement of each tick."""

from collections.abc import Iterable

from controller.config.site import Site
from controller.config.thresholds import FAST_TICK_S
from controller.core.memory import Memory
from controller.core.orders import Orders
from controller.core.sensing.sensing import Tick
from controller.core.trading.restoration import next_delivery_s, restoration_mw
from controller.margins.policy import Estimate
from controller.market.accounts import Accounts
from controller.market.auctions import Auctions
from controller.market.calendar import Product
from controller.market.forecast import PriceView
from controller.market.ledger import Bid
from controller.market.series import Prices
from controller.planning.problem import Plan, Problem, VisitRule
from controller.times import HOUR_S


class Trading:
    def __init__(
        self, site: Site, memory: Memory, orders: Orders, prices: Prices, bids: Iterable[Bid]
    ) -> None:
        self._site, self._orders = site, orders
        self.prices = PriceView(site.config, prices)
        self.auctions = Auctions(site.config, memory.first_start_s, bids, memory.auctions_done)
        self.ledger = self.auctions.ledger
        self.accounts = Accounts(site.config, memory.revenue)
        self.held: str | None = None
        """Set by the shell, with the reason, while bids could not be stored safely."""
        self._restored_s = 0

    def set_prices(self, prices: Prices) -> None:
        self.prices = PriceView(self._site.config, prices)

    def bid(self, now_s: float, problem: Problem, plan: Plan) -> list[Bid]:
        """Enter the auctions that were due when the problem was posed."""
        bids = []
        for auction in self.auctions.due(now_s):
            is_fcr = auction.product is Product.FCR
            step = plan.step_at(max(auction.start_s, plan.start_s))
            if step is not None and (problem.fcr if is_fcr else problem.energy).due[step]:
                bids += self.auctions.bid(
                    auction, plan.start_s, plan.fcr_mw if is_fcr else plan.energy_mw, plan.price_eur_mwh
                )
        return bids

    def restore(
        self, now_s: float, estimate: Estimate, available_mw: float, plan: Plan | None, rule: VisitRule | None
    ) -> list[Bid]:
        site = self._site
        delivery_s = next_delivery_s(site, now_s)
        if not site.restores or delivery_s is None or delivery_s == self._restored_s:
            return []
        self._restored_s = delivery_s
        if self.ledger.at(Product.INTRADAY, delivery_s) or self._orders.in_outage(delivery_s):
            return []
        power_mw = restoration_mw(
            site,
            self.ledger,
            now_s,
            delivery_s,
            estimate=estimate,
            available_mw=available_mw,
            plan=plan,
            rule=rule,
        )
        if not power_mw:
            return []
        price_eur_mwh = float(self.prices.expected(Product.DAY_AHEAD, now_s, delivery_s, 1)[0])
        return self.auctions.order(delivery_s, power_mw, price_eur_mwh)

    def settle(self, tick: Tick, fcr_mw: float, scheduled_mw: float) -> None:
        """Count the time since the last tick toward revenue."""
        if not tick.seconds:
            return
        if tick.flows_mwh is None:
            self.accounts.skip(tick.seconds)
            return
        now_s, (charged_mwh, discharged_mwh) = tick.snapshot.now_s, tick.flows_mwh
        net_mwh = self._without_activation(tick, discharged_mwh - charged_mwh, fcr_mw, scheduled_mw)
        self.accounts.add(now_s - tick.seconds, now_s, self.ledger, self.prices, net_mwh, discharged_mwh)

    def _without_activation(self, tick: Tick, net_mwh: float, fcr_mw: float, scheduled_mw: float) -> float:
        """The metered energy of a tick without that of FCR activation, which is no imbalance."""
        rules, frequency_hz = self._site.config.market.fcr, tick.snapshot.frequency_hz
        if not (fcr_mw and rules.activation):
            return net_mwh
        if frequency_hz is None or tick.seconds > FAST_TICK_S:
            return scheduled_mw * tick.seconds / HOUR_S
        return net_mwh - fcr_mw * rules.droop.share(frequency_hz) * tick.seconds / HOUR_S
