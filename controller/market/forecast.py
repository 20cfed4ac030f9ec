"""Prices as they can be known at a given time: what is published, and a forecast for the rest.

Every decision gets its prices here, so this is the one place that keeps the future from leaking.
"""

import math
from dataclasses import dataclass
from datetime import date

import numpy as np

from controller.arrays import Floats
from controller.config import Config
from controller.config.reserves import AFRR
from controller.market.calendar import Calendar, Product
from controller.market.pricing import CHANCES, Results, expected_pay_eur_mw_h
from controller.market.series import Prices, PriceSeries
from controller.times import DAY_S

HISTORY_DAYS = 21
HALF_LIFE_DAYS = 6.0
FADING = 0.6
"""What each further day leaves of all that is carried over."""


@dataclass(frozen=True)
class Habits:
    """How one product's prices behave."""

    other_kind_of_day: float
    """The weight of a working day in a typical weekend, and the other way round."""
    carried: float = 0.0
    """The share of the last day's difference from a typical day that the next day repeats."""
    spike_deviations: float = math.inf
    """A price is a spike by as much as it lies more than so many median deviations above its hour's median."""
    spike_carried: float = 0.0
    largest_spike: float = 0.0
    """The very highest spikes seldom repeat, so no more than this is carried."""


HABITS = {
    Product.DAY_AHEAD: Habits(
        other_kind_of_day=0.3, spike_deviations=4, spike_carried=0.6, largest_spike=300
    ),
    Product.FCR: Habits(other_kind_of_day=0.1, carried=0.5),
}


class PriceView:
    def __init__(self, config: Config, prices: Prices) -> None:
        self.prices = prices
        self._market = config.market
        self._calendar = Calendar(config.market)
        self._series = {Product.DAY_AHEAD: prices.day_ahead_eur_mwh, Product.FCR: prices.fcr_eur_mw_h}
        self._users = {Product.DAY_AHEAD: prices.forecast_eur_mwh, Product.FCR: prices.fcr_forecast_eur_mw_h}
        self._priors = {
            Product.DAY_AHEAD: config.prices.prior_eur_mwh,
            Product.FCR: config.prices.fcr_eur_mw_h,
        }
        self._span_steps = (config.planner.horizon_hours + 26) * 3600 // config.market.step_s
        self._cache: dict[Product, tuple[tuple[date, int], Floats]] = {}

    def expected(self, product: Product, now_s: float, start_s: int, steps: int) -> Floats:
        """A price for every step of a horizon that starts today: EUR/MWh, or EUR/MW/h for a reserve.

        For aFRR it is the pay to expect per MW offered, and zero if no results have been published.
        """
        known = self._known(product, now_s, start_s, steps)
        return expected_pay_eur_mw_h(known) if product in AFRR else known

    def odds(self, product: Product, now_s: float, start_s: int, steps: int) -> Floats | None:
        """For a pay-as-bid product, in each step: the prices that win with each of `pricing.CHANCES`."""
        return self._known(product, now_s, start_s, steps) if product in AFRR else None

    def _known(self, product: Product, now_s: float, start_s: int, steps: int) -> Floats:
        today = self._calendar.day_of(now_s)
        midnight_s = self._calendar.instant_s(today)
        known_until_s = midnight_s + self._span_steps * self._market.step_s
        if self._market.foresight != "perfect":
            known_until_s = self._calendar.published_until_s(product, now_s)
        if self._cache.get(product, (None,))[0] != (today, known_until_s):
            if product in AFRR:
                filled = dict(zip(AFRR, self._fill_odds(midnight_s, known_until_s), strict=True))
            else:
                filled = {product: self._fill(product, midnight_s, known_until_s)}
            self._cache |= {each: ((today, known_until_s), values) for each, values in filled.items()}
        first = (start_s - midnight_s) // self._market.step_s
        return self._cache[product][1][first : first + steps]

    def cleared(self, product: Product, instant_s: float) -> float | None:
        """The price of a delivery whose auction has published. For aFRR, the marginal one. None if we lack it."""
        series = self.prices.afrr(product)[1] if product in AFRR else self._series[product]
        if series is None:
            return self._priors[product]
        step_s = self._market.step_s
        price = series.mean(int(instant_s) // step_s * step_s, step_s)
        return None if math.isnan(price) else price

    def stale(self, now_s: float) -> bool:
        """Whether prices that should be out by now are missing, so that the forecast stands in."""
        late_s = now_s - 60 * self._market.results_grace_minutes
        needed = self._series | {
            product: self.prices.afrr(product)[1] for product in AFRR if product in self._calendar.auctioned
        }
        return any(
            series.gaps(int(now_s), max(self._calendar.published_until_s(product, late_s), int(now_s) + 1))
            for product, series in needed.items()
            if series is not None
        )

    def _fill_odds(self, start_s: int, known_until_s: int) -> Floats:
        """An axis for the direction, the step and the chance."""
        starts_s = start_s + self._market.step_s * np.arange(self._span_steps)
        odds = np.zeros((len(AFRR), self._span_steps, len(CHANCES)))
        results = Results(self._calendar, self.prices, known_until_s)
        for day in self._calendar.days(start_s, starts_s[-1] + 1):
            blocks_s = self._calendar.block_starts_s(day, AFRR[0])
            later = starts_s >= blocks_s[0]
            block = np.searchsorted(blocks_s, starts_s[later], "right") - 1
            odds[:, later] = results.odds(day)[block].swapaxes(0, 1)
        for row, product in zip(odds, AFRR, strict=True):
            # Only foresight may ask the marginal price. A trial's late bids on its first day ask the average.
            average, marginal = self.prices.afrr(product)
            published = (marginal if self._market.foresight == "perfect" else average).at(starts_s)
            known = ~np.isnan(published) & (starts_s < known_until_s)
            row[known] = published[known, None]
        return odds

    def _fill(self, product: Product, start_s: int, known_until_s: int) -> Floats:
        step_s, steps, series = self._market.step_s, self._span_steps, self._series[product]
        known = PriceSeries.of() if series is None else series.between(0, known_until_s)
        prices = known.on_grid(start_s, step_s, steps)
        if (users := self._users[product]) is not None:
            prices = np.where(np.isnan(prices), users.on_grid(start_s, step_s, steps), prices)
        if np.isnan(prices).any():
            ours = _forecast(self._calendar, product, known, start_s, step_s, steps) if len(known) else None
            prices = np.where(np.isnan(prices), self._priors[product] if ours is None else ours, prices)
        return prices


def _forecast(
    calendar: Calendar, product: Product, known: PriceSeries, start_s: int, step_s: int, steps: int
) -> Floats:
    """A typical day, and what is left of the way in which the last day differed from it.

    Spikes come in spells of a few days, and then end. So they are kept out of the typical day, where they would
    linger for weeks, and are carried over from the last day alone.
    """
    habits = HABITS[product]
    days, past = _history(calendar, known, step_s)
    priced = ~np.isnan(past)
    level = float(known.prices[-past.size :].mean())
    ordinary = _without_spikes(np.where(priced.any(axis=0), past, level), habits.spike_deviations)

    typical = np.full((2, past.shape[1]), level)
    recency = 0.5 ** ((days[-1] - days) / HALF_LIFE_DAYS)
    for weekend, profile in enumerate(typical):
        weight = (
            priced * (recency * np.where(_is_weekend(days) == weekend, 1, habits.other_kind_of_day))[:, None]
        )
        total = weight.sum(axis=0)
        np.divide((weight * np.nan_to_num(ordinary)).sum(axis=0), total, profile, where=total > 0)

    spike = (past[-1] - ordinary[-1]).clip(max=habits.largest_spike)
    carried = (
        habits.carried * (ordinary[-1] - typical[_is_weekend(days[-1:])[0]]) + habits.spike_carried * spike
    )
    day, second = np.divmod(calendar.wall_clock_s(start_s, steps), DAY_S)
    slot, later_days = second // step_s, np.maximum(day - days[-1] - 1, 0)
    return np.asarray(typical[_is_weekend(day), slot] + FADING**later_days * np.nan_to_num(carried)[slot])


def _history(calendar: Calendar, known: PriceSeries, step_s: int) -> tuple[np.ndarray, Floats]:
    """The last days that have prices, by the wall clock, and a row of prices for each, with NaN in the gaps."""
    # Counted back from the last price that we have, so that stale prices still give a daily shape.
    steps = HISTORY_DAYS * DAY_S // step_s
    start_s = (int(known.ends_s[-1]) // step_s - steps) * step_s
    day, second = np.divmod(calendar.wall_clock_s(start_s, steps), DAY_S)
    past = np.full((day[-1] - day[0] + 1, DAY_S // step_s), np.nan)
    past[day - day[0], second // step_s] = known.on_grid(start_s, step_s, steps)
    return np.arange(day[0], day[-1] + 1), past


def _without_spikes(past: Floats, deviations: float) -> Floats:
    if math.isinf(deviations):
        return past
    median = np.nanmedian(past, axis=0)
    return np.asarray(np.minimum(past, median + deviations * np.nanmedian(np.abs(past - median))))


def _is_weekend(days_since_1970: np.ndarray) -> np.ndarray:
    return np.where((days_since_1970 + 3) % 7 >= 5, 1, 0)  # 1970 began on a Thursday.
