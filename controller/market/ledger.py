"""Bids and their awards.

Until its result is in, a bid counts as awarded in full. An award never changes once it is recorded.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.market.calendar import Product
from controller.times import iso

QUARTER_S = 900
KEEP_BIDS = 2000
"""About ten days at the least. A count, and not an age, so that a wrong clock cannot erase commitments."""
TOLERANCE_MW = 1e-6


@dataclass(frozen=True, kw_only=True)
class Bid:
    product: Product
    start_s: int
    end_s: int
    power_mw: float
    """Positive sells. For FCR, the reserve each way."""
    limit_price: float
    """EUR/MWh for energy, EUR/MW for the whole block for FCR."""
    gate_s: int
    results_s: int
    awarded_mw: float | None = None
    """With the sign of the bid. None until the result is in."""
    price: float | None = None
    """The price that the trader reported, if any, in the unit of `limit_price`."""

    @property
    def id(self) -> str:
        """The same delivery always has the same id, so a bid cannot be sent twice."""
        return f"{self.product}-{iso(self.start_s)[:16].replace('-', '').replace(':', '')}Z"

    @property
    def position_mw(self) -> float:
        return self.power_mw if self.awarded_mw is None else self.awarded_mw

    @property
    def status(self) -> str:
        if self.awarded_mw is None:
            return "pending"
        return "awarded" if self.awarded_mw == self.power_mw else "partial" if self.awarded_mw else "rejected"


@dataclass(frozen=True)
class Award:
    bid_id: str
    awarded_mw: float
    """A size, for a purchase too. Zero rejects the bid."""
    price: float | None = None


class AwardError(Exception):
    """An award that cannot be true. The message says why."""


class Ledger:
    def __init__(self, bids: Iterable[Bid] = ()) -> None:
        self.bids: dict[str, Bid] = {}
        self.pending: dict[str, Bid] = {}
        self.short: dict[str, Bid] = {}
        """Day-ahead bids that were not awarded in full."""
        self._by_quarter: dict[Product, dict[int, Bid]] = {product: {} for product in Product}
        self.record(sorted(bids, key=lambda bid: bid.start_s))

    def record(self, bids: Iterable[Bid]) -> None:
        for bid in bids:
            key = bid.id
            self.bids[key] = self.pending[key] = bid
            if bid.awarded_mw is not None:
                del self.pending[key]
            if bid.product is Product.DAY_AHEAD and bid.position_mw != bid.power_mw:
                self.short[key] = bid
            self._by_quarter[bid.product] |= dict.fromkeys(range(bid.start_s, bid.end_s, QUARTER_S), bid)
        while len(self.bids) > KEEP_BIDS:
            self.remove(next(iter(self.bids.values())))

    def remove(self, bid: Bid) -> None:
        self.bids.pop(bid.id, None)
        self.pending.pop(bid.id, None)
        self.short.pop(bid.id, None)
        for quarter_s in range(bid.start_s, bid.end_s, QUARTER_S):
            self._by_quarter[bid.product].pop(quarter_s, None)

    def review(self, awards: Iterable[Award]) -> list[Bid]:
        """The bids that these awards would change. Changes nothing; one bad award refuses them all."""
        changed: dict[str, Bid] = {}
        for award in awards:
            bid = changed.get(award.bid_id) or self.bids.get(award.bid_id)
            if bid is None:
                raise AwardError(f"{award.bid_id!r} is not a bid of ours")
            if (awarded := _awarded(bid, award)) != bid:
                changed[award.bid_id] = awarded
        return list(changed.values())

    def at(self, product: Product, instant_s: float) -> Bid | None:
        return self._by_quarter[product].get(int(instant_s) // QUARTER_S * QUARTER_S)

    def position_mw(self, product: Product, instant_s: float) -> float:
        bid = self.at(product, instant_s)
        return bid.position_mw if bid else 0.0

    def energy_mw(self, instant_s: float) -> float:
        return self.position_mw(Product.DAY_AHEAD, instant_s) + self.position_mw(Product.INTRADAY, instant_s)

    def schedule(self, start_s: int, step_s: int, steps: int) -> tuple[Floats, Floats]:
        """Energy and FCR that we owe in each step, in MW."""
        quarters_s = range(start_s, start_s + steps * step_s, QUARTER_S)
        fcr, day_ahead, intraday = (
            np.array([bid.position_mw if bid else 0.0 for bid in map(bids.get, quarters_s)]).reshape(
                steps, -1
            )
            for bids in (
                self._by_quarter[product] for product in (Product.FCR, Product.DAY_AHEAD, Product.INTRADAY)
            )
        )
        return (day_ahead + intraday).mean(axis=1), fcr.max(axis=1)


def _awarded(bid: Bid, award: Award) -> Bid:
    size_mw = abs(bid.power_mw)
    if not math.isfinite(award.awarded_mw) or not math.isfinite(award.price or 0):
        raise AwardError(f"{bid.id}: the award is not a finite number")
    if award.awarded_mw < 0:
        raise AwardError(f"{bid.id}: awarded_mw is a size and cannot be negative, even for a purchase")
    if award.awarded_mw > size_mw + TOLERANCE_MW:
        raise AwardError(f"{bid.id}: {award.awarded_mw:g} MW is more than the {size_mw:g} MW bid")
    in_full = award.awarded_mw > size_mw - TOLERANCE_MW
    awarded_mw = bid.power_mw if in_full else math.copysign(award.awarded_mw, bid.power_mw) + 0.0
    if bid.awarded_mw is not None and abs(awarded_mw - bid.awarded_mw) > TOLERANCE_MW:
        raise AwardError(f"{bid.id}: conflicts with the earlier award of {abs(bid.awarded_mw):g} MW")
    if None not in (bid.price, award.price) and bid.price != award.price:
        raise AwardError(f"{bid.id}: conflicts with the earlier price of {bid.price:g}")
    return replace(
        bid,
        awarded_mw=awarded_mw if bid.awarded_mw is None else bid.awarded_mw,
        price=award.price if bid.price is None else bid.price,
    )
