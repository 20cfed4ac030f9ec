"""The core's dealings with the markets, wired together: deals, accounts, bids and intraday orders."""

from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from controller.config.site import Site
from controller.core.memory import Memory
from controller.core.sensing.derating import Derating
from controller.core.trading.bidding import Bidding
from controller.core.trading.bookkeeping import Bookkeeper
from controller.core.trading.feasibility import (
    Feasibility,
    Trouble,
    tradable,
)
from controller.core.trading.headroom import Headroom
from controller.core.trading.restoration import Battery, Restoration
from controller.margins.policy import Estimate
from controller.market.accounts import Accounts
from controller.market.auctions import Auctions
from controller.market.cycles import Cycles
from controller.market.deals import Bid, Deal
from controller.market.forecast import PriceView
from controller.market.ledger import KEEP_DEALS
from controller.market.review import Change
from controller.market.series import Prices
from controller.market.settlement import Quarter
from controller.times import DAY_S


class Trading:
    def __init__(
        self,
        site: Site,
        memory: Memory,
        derating: Derating,
        prices: Prices,
        deals: Iterable[Deal],
        quarters: Iterable[Quarter],
    ) -> None:
        self._site, self._memory = site, memory
        self.prices = PriceView(site.config, prices)
        self.auctions = Auctions(site.config, memory.first_start_s, deals, memory.auctions_done)
        self.ledger = self.auctions.ledger
        self.accounts = Accounts(site.config, memory.revenue, quarters)
        self.cycles = Cycles(site.battery, memory.first_start_s, memory.discharged_mwh)
        self.bookkeeper = Bookkeeper(site, memory, self.ledger, self.accounts, self.cycles)
        self.bidding = Bidding(site, memory, self.auctions, derating)
        self.restoration = Restoration(site, self.auctions, self.cycles)
        self.held: str | None = None
        """Set by the shell, with the reason, while bids could not be stored safely."""
        self.decided: deque[Bid] = deque(maxlen=KEEP_DEALS)
        """Results that the stand-in for the trader gave, for the shell to take out and store."""
        self._feasibility = Feasibility(site, self.auctions)

    def set_prices(self, prices: Prices) -> None:
        self.prices = PriceView(self._site.config, prices)
        self.accounts.add_prices(self.prices)

    def begin_at(self, now_s: float) -> None:
        """Gates that closed before now were another controller's."""
        self._memory.first_start_s = self.auctions.first_start_s = now_s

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

    def battery(self, now_s: float, estimate: Estimate) -> Battery:
        return Battery(
            now_s=now_s, estimate=estimate, each_way_mw=self.bidding.each_way_mw, outages=self._memory.outages
        )

    def troubles(self, now_s: float, estimate: Estimate | None) -> list[Trouble]:
        """What is owed and cannot be delivered."""
        return self._feasibility.troubles(now_s, estimate, self.bidding.each_way_mw, self._memory.outages)

    def headroom(self, now_s: float, estimate: Estimate, growth_per_step: float, paused: bool) -> Headroom:
        course = self.restoration.course(
            self.battery(now_s, estimate), now_s + self._site.steps * self._site.step_s
        )
        left_mwh = self.cycles.left_mwh(now_s, np.array([now_s + DAY_S]))
        growth = growth_per_step * np.arange(1, course.steps + 1, dtype=np.float64)
        # Nothing is safe on the strength of orders that are not placed, or not filled.
        trading = not (paused or self.held or self.restoration.unfilled(now_s))
        return Headroom(course, tradable(course, self.auctions) & trading, growth, float(left_mwh[0]))
