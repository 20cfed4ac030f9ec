"""Prices over time. A gap is a gap: it reads as NaN, never as zero."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.arrays import Floats
from controller.config.reserves import Product
from controller.times import HOUR_S


@dataclass(frozen=True, eq=False)
class PriceSeries:
    """Finite prices on sorted intervals that do not overlap. Their lengths may differ."""

    starts_s: NDArray[np.int64]
    ends_s: NDArray[np.int64]
    prices: Floats

    @classmethod
    def of(cls, starts_s: ArrayLike = (), ends_s: ArrayLike = (), prices: ArrayLike = ()) -> Self:
        return cls(np.asarray(starts_s, np.int64), np.asarray(ends_s, np.int64), np.asarray(prices, float))

    @classmethod
    def regular(cls, start_s: int, step_s: int, prices: ArrayLike) -> Self:
        starts_s = start_s + step_s * np.arange(np.size(prices))
        return cls.of(starts_s, starts_s + step_s, prices)

    def __len__(self) -> int:
        return len(self.prices)

    def between(self, start_s: float, end_s: float) -> Self:
        """The intervals that overlap the span."""
        keep = slice(self.ends_s.searchsorted(int(start_s), "right"), self.starts_s.searchsorted(int(end_s)))
        return type(self)(self.starts_s[keep], self.ends_s[keep], self.prices[keep])

    def updated(self, newer: "PriceSeries") -> Self:
        """Both series in one. Where they overlap, `newer` wins."""
        clear = newer.ends_s.searchsorted(self.starts_s, "right") >= newer.starts_s.searchsorted(self.ends_s)
        starts_s = np.concatenate([self.starts_s[clear], newer.starts_s])
        order = starts_s.argsort()
        ends_s = np.concatenate([self.ends_s[clear], newer.ends_s])
        return type(self)(starts_s[order], ends_s[order], np.append(self.prices[clear], newer.prices)[order])

    def per_hour(self) -> Self:
        """Turn a price per interval, as FCR blocks are published, into a price per hour."""
        return type(self)(self.starts_s, self.ends_s, self.prices * HOUR_S / (self.ends_s - self.starts_s))

    def at(self, instants_s: NDArray[np.int64]) -> Floats:
        """The price at each instant, or NaN."""
        index = self.ends_s.searchsorted(instants_s, "right")
        covered = np.append(self.starts_s, np.iinfo(np.int64).max)[index] <= instants_s
        return np.where(covered, np.append(self.prices, np.nan)[index], np.nan)

    def mean(self, start_s: int, step_s: int) -> float:
        """`on_grid` for one step, which mostly lies in one interval."""
        index = self.ends_s.searchsorted(start_s + step_s)
        if index < len(self.prices) and self.starts_s[index] <= start_s:
            return round(float(self.prices[index]), 8)
        return float(self.on_grid(start_s, step_s, 1)[0])

    def on_grid(self, start_s: int, step_s: int, steps: int) -> Floats:
        """The mean price in each step, or NaN where a step is not wholly covered."""
        part = self.between(start_s, start_s + steps * step_s)
        if not len(part):
            return np.full(steps, np.nan)
        edges_s = start_s + step_s * np.arange(steps + 1)
        lengths_s = part.ends_s - part.starts_s
        last = np.maximum(part.starts_s.searchsorted(edges_s, "right") - 1, 0)
        into_s = np.clip(edges_s - part.starts_s[last], 0, lengths_s[last])

        def integral(rate: Floats) -> Floats:
            before = np.concatenate([[0.0], np.cumsum(rate * lengths_s)])
            return np.asarray(np.diff(before[last] + rate[last] * into_s))

        covered = integral(np.ones(len(part))) == step_s
        return np.where(covered, np.round(integral(part.prices) / step_s, 8), np.nan)

    def gaps(self, start_s: int, end_s: int) -> list[tuple[int, int]]:
        """The spans inside the given one that have no price."""
        part = self.between(start_s, end_s)
        spans = zip([start_s, *part.ends_s.tolist()], [*part.starts_s.tolist(), end_s], strict=True)
        return [(start, end) for start, end in spans if start < end]


@dataclass(frozen=True)
class Prices:
    """All prices that a source has, whether or not the market has published them yet."""

    day_ahead_eur_mwh: PriceSeries
    fcr_eur_mw_h: PriceSeries | None = None
    """None means the constant `prices.fcr_eur_mw_h`."""
    forecast_eur_mwh: PriceSeries | None = None
    """The user's own forecasts, which go before the built-in ones."""
    fcr_forecast_eur_mw_h: PriceSeries | None = None
    synthetic: bool = False
    afrr_up_eur_mw_h: PriceSeries | None = None
    """The average price of the awarded aFRR bids. Without aFRR prices there are no aFRR bids."""
    afrr_up_marginal_eur_mw_h: PriceSeries | None = None
    """The price of the dearest bid that was awarded."""
    afrr_down_eur_mw_h: PriceSeries | None = None
    afrr_down_marginal_eur_mw_h: PriceSeries | None = None

    def afrr(self, product: Product) -> tuple[PriceSeries, PriceSeries]:
        """The average and the marginal prices of one direction. They are empty where we have none."""
        if product is Product.AFRR_UP:
            average, marginal = self.afrr_up_eur_mw_h, self.afrr_up_marginal_eur_mw_h
        else:
            average, marginal = self.afrr_down_eur_mw_h, self.afrr_down_marginal_eur_mw_h
        return average or PriceSeries.of(), marginal or PriceSeries.of()
