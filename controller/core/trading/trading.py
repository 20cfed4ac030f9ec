"""The core's dealings with the markets, wired together: deals, accounts, bids and intraday orders."""

from collections import deque
from collections.abc import Iterable, Sequence

from controller.config.site import Site
from controller.core.memory import Memory
from controller.core.orders import Orders
from controller.core.sensing.derating import Derating
from controller.core.trading.bidding import Bidding
from controller.core.trading.bookkeeping import Bookkeeper
from controller.core.trading.restoration import next_delivery_s, restoration_mw
from controller.margins.policy import Estimate
from controller.market.accounts import Accounts
from controller.market.auctions import Auctions
from controller.market.calendar import Product
from controller.market.cycles import Cycles
from controller.market.deals import Bid, Deal
from controller.market.forecast import PriceView
from controller.market.ledger import KEEP_DEALS
from controller.market.review import Change
from controller.market.series import Prices
from controller.market.settlement import Quarter
from controller.planning.problem import Plan, VisitRule


class Trading:
    def __init__(
        self,
        site: Site,
        memory: Memory,
        orders: Orders,
        derating: Derating,
        prices: Prices,
        deals: Iterable[Deal],
        quarters: Iterable[Quarter],
    ) -> None:
        self._site, self._orders = site, orders
        self.prices = PriceView(site.config, prices)
        self.auctions = Auctions(site.config, memory.first_start_s, deals, memory.auctions_done)
        self.ledger = self.auctions.ledger
        self.accounts = Accounts(site.config, memory.revenue, quarters)
        self.cycles = Cycles(site.battery, memory.first_start_s, memory.discharged_mwh)
        self.bookkeeper = Bookkeeper(site, memory, self.ledger, self.accounts, self.cycles)
        self.bidding = Bidding(site, memory, self.auctions, derating)
        self.held: str | None = None
        """Set by the shell, with the reason, while bids could not be stored safely."""
        self.decided: deque[Bid] = deque(maxlen=KEEP_DEALS)
        """Results that the stand-in for the trader gave, for the shell to take out and store."""
        self._restored_s = 0

    def set_prices(self, prices: Prices) -> None:
        self.prices = PriceView(self._site.config, prices)
        self.accounts.add_prices(self.prices)

    def take(self, changes: Sequence[Change], stored: Iterable[Quarter] = ()) -> None:
        self.ledger.record(change.after for change in changes)
        self.accounts.rebook(changes, stored)

    def stand_in(self, now_s: float) -> bool:
        """Give the results that are due, where no trader does. Returns whether there were any."""
        if not (self.ledger.pending and (decided := self.auctions.stand_in_results(now_s, self.prices))):
            return False
        self.take([Change(self.ledger.bids[bid.id], bid) for bid in decided])
        self.decided += decided
        return True

    def restore(
        self, now_s: float, estimate: Estimate, available_mw: float, plan: Plan | None, rule: VisitRule | None
    ) -> list[Bid]:
        site = self._site
        delivery_s = next_delivery_s(site, now_s)
        if not site.restores or delivery_s is None or delivery_s == self._restored_s:
            return []
        self._restored_s = delivery_s
        if any(
            isinstance(d, Bid) and d.product is Product.INTRADAY for d in self.ledger.deals_at(delivery_s)
        ) or self._orders.in_outage(delivery_s):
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
