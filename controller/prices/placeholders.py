"""Some sources fill a day with one price until they have the real ones. No auction ends like that."""

from dataclasses import dataclass

import numpy as np

from controller.market.series import PriceSeries
from controller.prices.markets import Market, Published
from controller.times import HOUR_S, iso

SHORTEST_S = 22 * HOUR_S
"""What a day of UTC has of a market's day. Real prices stand at zero for less than half as long."""
RESERVE_EUR = 0.01
"""A reserve has few blocks, which may share a real price. So there only a price this near zero counts."""


@dataclass(frozen=True)
class Placeholder:
    start_s: int
    end_s: int
    price: float

    def __str__(self) -> str:
        span = f"from {iso(self.start_s)} to {iso(self.end_s)}"
        return f"every price {span} is {self.price:g}, which is no auction's result"


def without_placeholders(published: Published, market: Market) -> tuple[Published, list[Placeholder]]:
    real, found = [], []
    for series in published:
        starts_s, ends_s, prices = series.starts_s, series.ends_s, series.prices
        begins = np.ones(len(series), bool)
        begins[1:] = (prices[1:] != prices[:-1]) | (starts_s[1:] != ends_s[:-1])
        firsts, lasts = np.flatnonzero(begins), np.flatnonzero(np.roll(begins, -1))
        flat = ends_s[lasts] - starts_s[firsts] >= SHORTEST_S
        if market is not Market.DAY_AHEAD:
            flat &= np.abs(prices[firsts]) <= RESERVE_EUR
        for first, last in zip(firsts[flat], lasts[flat], strict=True):
            found.append(Placeholder(int(starts_s[first]), int(ends_s[last]), float(prices[first])))
        keep = ~flat[np.cumsum(begins) - 1]
        real.append(PriceSeries.of(starts_s[keep], ends_s[keep], prices[keep]))
    return tuple(real), found
