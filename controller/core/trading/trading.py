"""The core's dealings with the markets, wired together: deals, accounts, bids and intraday orders."""

from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from controller.availability.availability import Availability
from controller.availability.direction import Both
from controller.config.site import Site
from controller.core.device.power import Power
from controller.core.memory import Memory
from controller.core.trading.bidding import Bidding
from controller.core.trading.bookkeeping import Bookkeeper
from controller.core.trading.course import Course
from controller.core.trading.feasibility import Feasibility, tradable
from controller.core.trading.headroom import Headroom
from controller.core.trading.restoration import Restoration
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
        powers: Both[Power],
        prices: Prices,
        deals: Iterable[Deal],
        quarters: Iterable[Quarter],
    ) -> None:
        self._site, self._memory = site, memory
        self.prices = PriceView(site.config, prices)
        self.auctions = Auctions(site.config, memory.first_start_s, deals, memory.auctions_done)
        self.ledger = self.auctions.ledger
        self.accounts = Accounts(site.config, memory.revenue, quarters)
        self.cycles = Cycles(site.battery, memory.counted_since_s, memory.discharged_mwh)
        self.bookkeeper = Bookkeeper(site, memory, self.ledger, self.accounts, self.cycles)
        self.bidding = Bidding(site, memory, self.auctions, powers)
        self.restoration = Restoration(site, self.auctions, self.cycles)
        self.suspended: str | None = None
        """Set by the shell, with the reason, while bids could not be stored safely."""
        self.decided: deque[Bid] = deque(maxlen=KEEP_DEALS)
        """Results that the stand-in for the trader gave, for the shell to take out and store."""
        self.feasibility = Feasibility(site, self.auctions)

    def set_prices(self, prices: Prices) -> None:
        self.prices = PriceView(self._site.config, prices)
        self.accounts.add_prices(self.prices)

    def begin_at(self, now_s: float) -> None:
        """Gates that closed before now were another controller's."""
        self._memory.first_start_s = self.auctions.first_start_s = now_s

    def take(self, changes: Sequence[Change], stored: Iterable[Quarter] = ()) -> None:
        self.ledger.record(change.after for change in changes)
        self.accounts.rebook(changes, stored)

    def stand_in(self, now_s: float) -> list[Change]:
        """The results that are due, where no trader gives them. They are to be taken at once."""
        decided = self.auctions.stand_in_results(now_s, self.prices) if self.ledger.pending else []
        self.decided += decided
        return [Change(self.ledger.bids[bid.id], bid) for bid in decided]

    def cut_off(self, now_s: float) -> bool:
        """Whether intraday orders cannot be placed, or are not filled."""
        return bool(self.suspended or self.restoration.unfilled(now_s))

    def protects(self, now_s: float) -> bool:
        """Whether imbalance has to keep the reserve whole."""
        rules = self._site.config.market.intraday
        return rules.enabled and rules.protect_reserve and self.cut_off(now_s)

    def headroom(self, there: Availability, estimate: Estimate, per_step: float, paused: bool) -> Headroom:
        now_s, course = there.now_s, Course.of(self._site, self.ledger, there, estimate)
        left_mwh = self.cycles.left_mwh(now_s, np.array([now_s + DAY_S]))
        growth = per_step * np.arange(1, course.steps + 1, dtype=np.float64)
        # Nothing is safe on the strength of orders that are not placed, or not filled.
        trading = not (paused or self.cut_off(now_s))
        return Headroom(course, tradable(course, self.auctions) & trading, growth, float(left_mwh[0]))
