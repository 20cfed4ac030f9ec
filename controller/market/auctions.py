"""Which auctions are open, which are due, and the bids for them. Each auction is bid once at most."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date, timedelta
from functools import lru_cache
from itertools import pairwise

from controller.arrays import Floats
from controller.config import Config
from controller.config.reserves import AFRR, RESERVES
from controller.market.calendar import Auction, Calendar, Product
from controller.market.deals import Bid, Deal
from controller.market.forecast import PriceView
from controller.market.ledger import Ledger
from controller.times import DAY_S, HOUR_S

INTRADAY_GATE_S = 300
"""Intraday trading ends this long before delivery."""
KEEP_AUCTIONS = 64
DIGITS = 6


class Auctions:
    def __init__(
        self, config: Config, first_start_s: float, deals: Iterable[Deal] = (), done: Iterable[str] = ()
    ) -> None:
        self._config, self._market = config, config.market
        self.calendar = Calendar(config.market)
        self.ledger = Ledger(deals)
        self.first_start_s = first_start_s
        self.done = dict.fromkeys(done)
        """Auctions that have had their bids, even if that was none. The oldest comes first."""
        self._of_days = lru_cache(maxsize=16)(self._auctions_of)

    def _auctions_of(self, first: date, last: date) -> list[Auction]:
        days = (first + timedelta(n) for n in range((last - first).days + 1))
        return [self.calendar.auction(product, day) for day in days for product in self.calendar.auctioned]

    def _undone(self, now_s: float, seconds: float) -> list[Auction]:
        auctions = self._of_days(self.calendar.day_of(now_s), self.calendar.day_of(now_s + seconds - 1))
        return [auction for auction in auctions if auction.id not in self.done]

    def open(self, now_s: float, seconds: float = 3 * DAY_S) -> list[Auction]:
        """The auctions that can still be bid, for delivery within the given time."""
        # The stand-in for the trader takes late bids at the first start, so that a trial has something to show.
        lenient_s = self.first_start_s if self._market.awards == "accept" else -1
        return [a for a in self._undone(now_s, seconds) if now_s < a.gate_s or a.gate_s <= lenient_s]

    def due(self, now_s: float) -> list[Auction]:
        return [auction for auction in self.open(now_s) if auction.due_s <= now_s]

    def missed(self, now_s: float) -> list[Auction]:
        """Gates that closed with no bid since the first start, and whose delivery day is not over."""
        return [a for a in self._undone(now_s, 2 * DAY_S) if self.first_start_s < a.gate_s <= now_s]

    def coming(self, now_s: float) -> list[Auction]:
        """The auctions of the next two days whose gate is ahead, the nearest gate first."""
        tomorrow = self.calendar.day_of(now_s) + timedelta(1)
        auctions = self._of_days(tomorrow, tomorrow + timedelta(1))
        return sorted((a for a in auctions if a.gate_s > now_s), key=lambda auction: auction.gate_s)

    def broken(self, now_s: float) -> list[Auction]:
        """Day-ahead auctions that gave us less than was planned, so that a recalibration visit lacks its trades."""
        days = {
            self.calendar.day_of(bid.start_s)
            for bid in self.ledger.short.values()
            if bid.end_s > now_s - DAY_S
        }
        missed = [auction for auction in self.missed(now_s) if auction.product is Product.DAY_AHEAD]
        return missed + [self.calendar.auction(Product.DAY_AHEAD, day) for day in days]

    def next_auction(self, now_s: float) -> Auction | None:
        return next(iter(self.coming(now_s)), None)

    def overdue(self, now_s: float) -> list[Bid]:
        """Bids whose result should be in, until a day after their delivery. Nobody answers a shadow bid."""
        grace_s, external = 60 * self._market.results_grace_minutes, self._market.awards == "external"
        pending = (bid for bid in self.ledger.pending.values() if external and not bid.shadow)
        return [
            bid for bid in pending if min(bid.results_s + grace_s, bid.start_s) <= now_s < bid.end_s + DAY_S
        ]

    def bid(self, auction: Auction, start_s: int, power_mw: Floats, price: Floats) -> list[Bid]:
        """Enter an auction with the part of a plan that falls on its day.

        `price` is the one to ask for a pay-as-bid reserve, and the expected one for energy.
        """
        step_s = self._market.step_s
        if auction.product in RESERVES:
            edges_s: Iterable[int] = self.calendar.block_edges_s(auction.day, auction.product)
        else:
            edges_s = range(auction.start_s, auction.end_s + 1, step_s)
        bids = []
        for first_s, end_s in pairwise(sorted({max(edge_s, start_s) for edge_s in edges_s})):
            step = (first_s - start_s) // step_s
            size_mw = round(float(power_mw[step]), DIGITS)
            if size_mw > 0 or (size_mw and auction.product not in RESERVES):
                bids.append(
                    Bid(
                        product=auction.product,
                        start_s=first_s,
                        end_s=end_s,
                        power_mw=size_mw,
                        limit_price=self._limit(
                            auction.product, end_s - first_s, size_mw, float(price[step])
                        ),
                        gate_s=auction.gate_s,
                        results_s=auction.results_s,
                    )
                )
        self.done = dict.fromkeys([*self.done, auction.id][-KEEP_AUCTIONS:])
        return self._place(bids)

    def order(self, start_s: int, power_mw: float, price_eur_mwh: float) -> list[Bid]:
        """Place an intraday order for one step."""
        order = Bid(
            product=Product.INTRADAY,
            start_s=start_s,
            end_s=start_s + self._market.step_s,
            power_mw=round(power_mw, DIGITS),
            limit_price=self._energy_limit(power_mw, price_eur_mwh),
            gate_s=start_s - INTRADAY_GATE_S,
            results_s=start_s - INTRADAY_GATE_S,
        )
        return self._place([order])

    def stand_in_results(self, now_s: float, prices: PriceView) -> list[Bid]:
        """With `awards = "accept"`, the pending bids whose result is due, with that result.

        An aFRR bid wins whole if it is at or below the marginal price, and loses if that is never published.
        """
        if self._market.awards != "accept":
            return []
        decided, patience_s = [], 30 * self._market.results_grace_minutes
        for bid in self.ledger.pending.values():
            if bid.product not in AFRR:
                decided.append(replace(bid, awarded_mw=bid.power_mw))
            elif now_s >= bid.results_s:
                marginal = prices.cleared(bid.product, bid.start_s)
                if marginal is not None or now_s >= bid.results_s + patience_s:
                    won = marginal is not None and bid.limit_price <= marginal
                    decided.append(replace(bid, awarded_mw=bid.power_mw if won else 0.0))
        return decided

    def withdraw(self, bids: Iterable[Bid]) -> None:
        """Take back bids that nobody has seen, and reopen their auction."""
        for bid in bids:
            self.ledger.remove([bid])
            self.done.pop(f"{bid.product}-{self.calendar.day_of(bid.start_s)}", None)

    def _place(self, bids: list[Bid]) -> list[Bid]:
        bids = [bid for bid in bids if bid.id not in self.ledger.bids]
        if self._config.control.shadow:
            bids = [replace(bid, shadow=True) for bid in bids]
        if self._market.awards == "accept":
            bids = [bid if bid.product in AFRR else replace(bid, awarded_mw=bid.power_mw) for bid in bids]
        self.ledger.record(bids)
        return bids

    def _limit(self, product: Product, seconds: int, power_mw: float, price: float) -> float:
        if product in AFRR:
            return round(price, 2)
        return self._fcr_limit(seconds) if product is Product.FCR else self._energy_limit(power_mw, price)

    def _fcr_limit(self, seconds: int) -> float:
        """The auction pays as cleared, so the honest limit is the wear that a MW causes."""
        return round(
            self._config.battery.wear_eur_mwh * self._market.fcr.mean_activation * seconds / HOUR_S, 2
        )

    def _energy_limit(self, power_mw: float, expected_eur_mwh: float) -> float:
        rules = self._market.day_ahead
        tolerance = float("inf") if rules.limit_tolerance_eur_mwh is None else rules.limit_tolerance_eur_mwh
        limit = expected_eur_mwh - tolerance if power_mw > 0 else expected_eur_mwh + tolerance
        return round(min(rules.max_price_eur_mwh, max(rules.min_price_eur_mwh, limit)), 2)
