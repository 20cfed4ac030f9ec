"""What to ask for aFRR.

Capacity is paid as bid: a bid earns its own price if that is at or below the marginal price, and nothing if it is
above. So the price trades the pay against the chance of winning, and what we need to know is the odds: for each of
CHANCES, the price that wins with that chance. They are learned from the published results by quantile regression.
"""

import math
from datetime import date, timedelta
from functools import cache

import numpy as np

from controller.arrays import Floats
from controller.config import Config
from controller.config.reserves import AFRR, Product
from controller.market.calendar import Calendar
from controller.market.series import Prices

CHANCES = np.array([0.98, 0.95, 0.9, 0.84, 0.76, 0.65, 0.5, 0.3])
PRIOR_RATIOS = np.array([0.62, 0.72, 0.81, 0.89, 0.96, 1.04, 1.16, 1.35])
"""The odds with nothing learned yet, as multiples of the last average price."""
PRIOR_WEIGHT = 1.5
HISTORY_DAYS = 90
HALF_LIFE_DAYS = 30.0
OFFSET_EUR_MW_H = 1.0
"""Added before taking logarithms, as a price can be zero."""
REALISED_SHARE = 0.95
"""The best of several estimates flatters itself. On real results, bids earn this share of what their odds promise."""


def expected_pay_eur_mw_h(odds: Floats) -> Floats:
    """What a MW offered at its best price earns on average. `odds` has CHANCES on its last axis."""
    return np.asarray(REALISED_SHARE * (odds * CHANCES).max(axis=-1))


def ask_eur_mw_h(odds: Floats, cost_eur_mw_h: float) -> float:
    """The price for one block, in whole cents. A bid that loses saves its cost, so a dear one can risk more."""
    best = float(odds[np.argmax((odds - cost_eur_mw_h) * CHANCES)])
    return max(math.floor(100 * best + 1e-6), math.ceil(100 * cost_eur_mw_h - 1e-6), 0) / 100


class Results:
    """The published results of both directions, and the odds that follow from them."""

    def __init__(self, calendar: Calendar, prices: Prices, known_until_s: int) -> None:
        series = [one.between(0, known_until_s) for product in AFRR for one in prices.afrr(product)]
        # Counted back from the last result that we have, so that stale ones still serve.
        end_s = max((int(one.ends_s[-1]) for one in series if len(one)), default=known_until_s)
        self._last_day = calendar.day_of(min(end_s, known_until_s) - 1)
        days = [self._last_day - timedelta(age) for age in range(HISTORY_DAYS)][::-1]
        starts_s = np.array([calendar.block_starts_s(day, AFRR[0]) for day in days])
        logs = np.log(np.stack([one.at(starts_s) for one in series], axis=-1).clip(0) + OFFSET_EUR_MW_H)
        # Each has an axis for the day, the block and the direction.
        self._average, self._marginal = logs[..., 0::2], logs[..., 1::2]
        self._first_weekday = days[0].weekday()
        self._odds = cache(self._fit_odds)

    def odds(self, day: date) -> Floats:
        """For each block and direction of a later day. Zero where no result has ever been published."""
        ahead = max((day - self._last_day).days, 1)
        # Old results say as little about next month as about next week, so only the weekday has to match.
        return self._odds(ahead if ahead <= 14 else 8 + (ahead - 1) % 7)

    def _fit_odds(self, ahead: int) -> Floats:
        last, features = self._features(ahead)
        outcome = self._marginal[ahead:] - last[:-ahead]
        known = np.isfinite(outcome + features[:-ahead].sum(axis=-1))
        age_days = np.arange(len(outcome))[::-1, None, None] + np.zeros_like(outcome)
        slopes = _fit_quantiles(
            features[:-ahead][known], outcome[known], 0.5 ** (age_days[known] / HALF_LIFE_DAYS)
        )
        odds = np.exp(last[-1, ..., None] + features[-1] @ slopes.T) - OFFSET_EUR_MW_H
        return np.sort(np.nan_to_num(odds).clip(0), axis=-1)

    def _features(self, ahead: int) -> tuple[Floats, Floats]:
        """As each day saw them: its last average price, and what bears on the marginal one so many days later."""
        average, days = self._average, np.arange(HISTORY_DAYS)
        age_days = days[:, None] - days
        weekend = (self._first_weekday + np.arange(HISTORY_DAYS + ahead)) % 7 >= 5

        def mean(values: Floats, half_life_days: float, kind: np.ndarray | None = None) -> Floats:
            """The mean so far, of the days that are of the given kind, or of any if there were none."""
            weights = np.where(age_days >= 0, 0.5 ** (np.abs(age_days) / half_life_days), 0)
            if kind is not None:
                weights = weights * np.where(kind[:, None] == weekend[days], 1, 1e-6)
            total = np.tensordot(weights, np.isfinite(values), 1)
            return np.asarray(
                np.tensordot(weights, np.nan_to_num(values), 1) / np.where(total > 0, total, np.nan)
            )

        last = mean(average, 0.1)
        of_its_kind = mean(average, 7, weekend[ahead:])
        changes = np.abs(np.diff(average, axis=0, prepend=np.nan))
        features = (
            np.ones_like(last),
            last - np.log(10.0),
            np.nan_to_num(mean(self._marginal - average, 0.1)),
            mean(average, 4) - last,
            of_its_kind - last,
            of_its_kind - mean(average, 7, weekend[days]),
            np.nan_to_num(mean(changes, 4)),
        )
        return last, np.stack(features, axis=-1)


def _fit_quantiles(features: Floats, outcome: Floats, weights: Floats) -> Floats:
    """A row of slopes for each of CHANCES, by reweighted least squares that lean toward the prior."""
    prior = np.zeros((len(CHANCES), features.shape[1]))
    prior[:, 0] = np.log(PRIOR_RATIOS)
    slopes: np.ndarray = prior
    pull = PRIOR_WEIGHT * np.eye(features.shape[1])
    for _ in range(10):
        error = outcome - slopes @ features.T
        tilt = np.where(error > 0, 1 - CHANCES[:, None], CHANCES[:, None]) / np.maximum(np.abs(error), 0.03)
        weighted = features.T * (weights * tilt)[:, None, :]
        slopes = np.linalg.solve(weighted @ features + pull, (weighted @ outcome + prior @ pull)[..., None])[
            ..., 0
        ]
    return slopes


def energy_bid_eur_mwh(config: Config, product: Product, spot_eur_mwh: float) -> float:
    """The price of the energy bid that an award obliges: what a called MWh costs us, and the markup.

    Upward, the TSO pays us this price. Downward we pay it, so a negative price means that the TSO pays.
    """
    battery, market = config.battery, config.market
    round_trip = battery.charge_efficiency * battery.discharge_efficiency
    spread, markup = market.intraday.spread_eur_mwh, market.afrr.energy_markup_eur_mwh
    if product is Product.AFRR_UP:
        return round((spot_eur_mwh + spread) / round_trip + battery.wear_eur_mwh + markup, 2)
    return round((spot_eur_mwh - spread - battery.wear_eur_mwh) * round_trip - markup, 2)
