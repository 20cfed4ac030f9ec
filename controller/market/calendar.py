"""Delivery days, reserve blocks and gates. Only this file does arithmetic in the market's local time."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cached_property, lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from controller.config.market import AfrrRules, DayAheadRules, FcrRules, MarketConfig
from controller.config.reserves import AFRR, RESERVES
from controller.config.reserves import Product as Product
from controller.errors import InputError

ZERO_LEAD_S = 300
"""With no lead time the bids are planned at the gate itself, which then waits this long for them."""


@dataclass(frozen=True)
class Auction:
    """One product for one delivery day."""

    product: Product
    day: date
    start_s: int
    end_s: int
    due_s: int
    """When our bids are made."""
    gate_s: int
    results_s: int

    @cached_property
    def id(self) -> str:
        return f"{self.product}-{self.day}"


class Calendar:
    def __init__(self, market: MarketConfig) -> None:
        self._market = market
        self._zone = ZoneInfo(market.timezone)
        self.auctioned = tuple(
            product
            for product in (*RESERVES, Product.DAY_AHEAD)
            if market.bidding and self._rules(product).enabled
        )
        """The products in whose auctions we bid."""
        # Each tick and each plan ask for the same few days.
        self.auction = lru_cache(maxsize=64)(self._auction)
        self.block_edges_s = lru_cache(maxsize=64)(self._block_edges_s)

    def _rules(self, product: Product) -> FcrRules | AfrrRules | DayAheadRules:
        return self._reserve_rules(product) if product in RESERVES else self._market.day_ahead

    def _reserve_rules(self, product: Product) -> FcrRules | AfrrRules:
        return self._market.afrr if product in AFRR else self._market.fcr

    def day_of(self, instant_s: float) -> date:
        return datetime.fromtimestamp(instant_s, self._zone).date()

    def instant_s(self, day: date, clock: time = time.min) -> int:
        return int(datetime.combine(day, clock, self._zone).timestamp())

    def next_midnight_s(self, instant_s: int) -> int:
        """The instant itself, if it is a midnight."""
        return self.instant_s(self.day_of(instant_s - 1) + timedelta(1))

    def parse(self, text: str) -> int:
        """A date or time from the command line. With no offset it is market time."""
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise InputError(f"{text!r} is not a date; write 2024-06-01 or 2024-06-01T12:00") from None
        if not 2000 <= moment.year < 2200:
            raise InputError(f"{text!r} is not between the years 2000 and 2200")
        return int(moment.replace(tzinfo=moment.tzinfo or self._zone).timestamp())

    def days(self, start_s: float, end_s: float) -> list[date]:
        """The delivery days that a span touches."""
        first = self.day_of(start_s)
        return [first + timedelta(n) for n in range((self.day_of(end_s - 1) - first).days + 1)]

    def block_starts_s(self, day: date, product: Product) -> list[int]:
        """Blocks follow the wall clock, so the one that holds a clock change is an hour shorter or longer."""
        return [
            self.instant_s(day, time(hour)) for hour in range(0, 24, self._reserve_rules(product).block_hours)
        ]

    def _block_edges_s(self, day: date, product: Product = Product.FCR) -> tuple[int, ...]:
        """The starts of the blocks that the day really has, and its end."""
        return *sorted(set(self.block_starts_s(day, product))), self.instant_s(day + timedelta(1))

    def _auction(self, product: Product, day: date) -> Auction:
        rules = self._rules(product)
        gate_s = self.instant_s(day - timedelta(1), rules.gate)
        due_s = gate_s - 60 * self._market.lead_minutes
        return Auction(
            product,
            day,
            start_s=self.instant_s(day),
            end_s=self.instant_s(day + timedelta(1)),
            due_s=due_s,
            gate_s=gate_s if due_s < gate_s else gate_s + ZERO_LEAD_S,
            results_s=self.instant_s(day - timedelta(1), rules.results),
        )

    def published_until_s(self, product: Product, now_s: float) -> int:
        """The end of the last delivery day whose auction has published its prices."""
        tomorrow = self.auction(product, self.day_of(now_s) + timedelta(1))
        return tomorrow.end_s if now_s >= max(tomorrow.results_s, tomorrow.gate_s) else tomorrow.start_s

    def wall_clock_s(self, start_s: int, steps: int) -> NDArray[np.int64]:
        """What the local clock shows at each step, as seconds since its own 1970."""
        instants_s = start_s + self._market.step_s * np.arange(steps)
        hours_s, hour = np.unique(instants_s // 3600 * 3600, return_inverse=True)
        offsets = [datetime.fromtimestamp(s, self._zone).utcoffset() or timedelta() for s in hours_s.tolist()]
        return np.asarray(instants_s + np.array([int(offset.total_seconds()) for offset in offsets])[hour])
