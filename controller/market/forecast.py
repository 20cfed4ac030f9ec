"""Prices as they can be known at a given time: what is published, and a forecast for the rest.

Every decision gets its prices here, so this is the one place that keeps the future from leaking.
"""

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
HALF_LIFE_DAYS = {Product.DAY_AHEAD: 6.0, Product.FCR: 3.0}
OTHER_KIND_OF_DAY = 0.3
"""The weight of a working day in a weekend's forecast, and the other way round."""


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
        price = float(series.on_grid(int(instant_s) // step_s * step_s, step_s, 1)[0])
        return None if np.isnan(price) else price

    def stale(self, now_s: float) -> bool:
        """Whether prices that should be out by now are missing, so that the forecast stands in."""
        late_s = now_s - 60 * self._market.results_grace_minutes
        needed = self._series | {
            product: self.prices.afrr(product)[1] for product in AFRR if self._market.afrr.enabled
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
            prices = np.where(np.isnan(prices), self._forecast(product, known, start_s), prices)
        return prices

    def _forecast(self, product: Product, known: PriceSeries, start_s: int) -> Floats:
        """The mean price at each time of day, leaning on recent days and on days of the same kind."""
        step_s = self._market.step_s
        if not len(known):
            return np.full(self._span_steps, self._priors[product])
        # Counted back from the last price that we have, so that stale prices still give a daily shape.
        past_steps = HISTORY_DAYS * DAY_S // step_s
        past_s = int(known.ends_s[-1]) // step_s * step_s - past_steps * step_s
        past = known.on_grid(past_s, step_s, past_steps)
        age_days = np.arange(past_steps)[::-1] * step_s / DAY_S
        recency = np.where(np.isnan(past), 0, 0.5 ** (age_days / HALF_LIFE_DAYS[product]))
        past_slot, past_weekend = self._time_of_week(past_s, past_steps)
        slot, weekend = self._time_of_week(start_s, self._span_steps)

        slots, level = DAY_S // step_s, float(known.prices[-past_steps:].mean())
        profiles = np.full((2, slots), level)
        for kind, profile in enumerate(profiles):
            weight = recency * np.where(past_weekend == kind, 1, OTHER_KIND_OF_DAY)
            total = np.bincount(past_slot, weight, slots)
            np.divide(
                np.bincount(past_slot, weight * np.nan_to_num(past), slots), total, profile, where=total > 0
            )
        return np.asarray(profiles[weekend, slot])

    def _time_of_week(self, start_s: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        day, second = np.divmod(self._calendar.wall_clock_s(start_s, steps), DAY_S)
        weekday = (day + 3) % 7  # 1970 began on a Thursday.
        return second // self._market.step_s, (weekday >= 5).astype(int)
