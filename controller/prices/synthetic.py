"""Made-up prices with the level, shape and spreads of DE-LU in 2024.

Every draw is keyed by the seed and a delivery day, so a price never depends on the span that was asked for.
"""

from datetime import date, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats
from controller.config.market import MarketConfig
from controller.market.series import PriceSeries
from controller.prices.days import days_between, local_s
from controller.prices.markets import Published

QUARTER_S = 900
_WEATHER, _DAY_AHEAD, _FCR, _AFRR = 3, 4, 5, 16
"""Streams of random numbers, apart from the emulator's."""
WEEKDAY_EUR_MWH = (5, 8, 10, 9, 3, -11, -20)
WEATHER_DAYS = 10


def day_ahead(seed: int, market: MarketConfig, start_s: int, end_s: int) -> PriceSeries:
    """EUR/MWh on the market's step, for the whole days that overlap the span."""
    timezone = ZoneInfo(market.timezone)
    days = days_between(start_s, end_s, timezone)
    quarters = np.concatenate([_quarter_prices(seed, day, timezone) for day in days])
    prices = quarters.reshape(-1, market.step_s // QUARTER_S).mean(axis=1).round(2)
    rules = market.day_ahead
    prices = prices.clip(rules.min_price_eur_mwh, rules.max_price_eur_mwh)
    return PriceSeries.regular(local_s(days[0], 0, timezone), market.step_s, prices)


def fcr(seed: int, market: MarketConfig, start_s: int, end_s: int) -> PriceSeries:
    """EUR/MW per block, for the whole days that overlap the span."""
    days, hours, blocks = _blocks(market, market.fcr.block_hours, start_s, end_s)
    per_hour = np.concatenate([_fcr_prices(seed, day, hours) for day in days])
    return _priced(blocks, per_hour * np.diff(blocks) / 3600)


def afrr(seed: int, market: MarketConfig, start_s: int, end_s: int) -> Published:
    """EUR/MW/h, for the whole days that overlap the span."""
    days, hours, blocks = _blocks(market, market.afrr.block_hours, start_s, end_s)
    prices = np.concatenate([_afrr_prices(seed, day, hours) for day in days], axis=1)
    return tuple(_priced(blocks, series) for series in prices)


def _blocks(
    market: MarketConfig, block_hours: int, start_s: int, end_s: int
) -> tuple[list[date], Floats, Floats]:
    """The days, the hour in the middle of each block of a day, and the edges of all blocks."""
    timezone = ZoneInfo(market.timezone)
    days, hours = days_between(start_s, end_s, timezone), range(0, 24, block_hours)
    edges_s = [local_s(day, hour, timezone) for day in days for hour in hours] + [
        local_s(days[-1], 24, timezone)
    ]
    return days, np.array(hours) + block_hours / 2, np.array(edges_s, float)


def _priced(edges_s: Floats, prices: Floats) -> PriceSeries:
    real = np.diff(edges_s) > 0  # An hourly product has no block in the hour that spring skips.
    return PriceSeries.of(edges_s[:-1][real], edges_s[1:][real], prices.round(2)[real])


def _quarter_prices(seed: int, day: date, timezone: ZoneInfo) -> Floats:
    middles_s = range(local_s(day, 0, timezone) + QUARTER_S // 2, local_s(day, 24, timezone), QUARTER_S)
    clocks = [datetime.fromtimestamp(instant_s, timezone) for instant_s in middles_s]
    hours = np.array([clock.hour + clock.minute / 60 for clock in clocks])
    rng = np.random.default_rng([seed, _DAY_AHEAD, day.toordinal()])
    summer, number = _summer(day), day.toordinal()

    # Windless days are dear, most of all in winter. The level moves smoothly through midnight.
    calm = np.interp(hours, [-12, 12, 36], [_weather(seed, number + n)[0] for n in (-1, 0, 1)])
    level = 72 + WEEKDAY_EUR_MWH[day.weekday()] * (0.3 + _bump(hours, 12, 6)) + calm * (39 - 19 * summer)
    peaks = (36 - 10 * summer) * _bump(hours, 8.7 - 1.5 * summer, 1.5) * (1 if day.weekday() < 5 else 0.3)
    evening = _bump(hours, 17.6 + 2.9 * summer, 1.8)
    peaks += (54 + 12 * summer) * evening
    solar = (-4 + 80 * summer) * np.exp(0.35 * _weather(seed, number)[1]) * _bump(hours, 13.5, 2.9)
    noise = np.interp(hours, np.arange(0, 25, 2), rng.normal(0, 6, 13)) + rng.normal(0, 3, len(hours))
    prices: Floats = level + peaks * np.exp(0.28 * calm) - solar + noise

    # Curtailment holds most surplus hours near zero; only a deep surplus goes far below.
    prices = np.where(prices < 0, 0.15 * prices + 0.7 * np.minimum(prices + 35, 0), prices)
    if rng.random() < 0.12 and calm.mean() > 0.3:
        prices += min(rng.exponential(170), 800) * evening**2
    return prices


def _fcr_prices(seed: int, day: date, hours: Floats) -> Floats:
    """EUR/MW/h. Reserve is dear at summer noon, when few thermal plants run."""
    rng = np.random.default_rng([seed, _FCR, day.toordinal()])
    _, sun, tightness = _weather(seed, day.toordinal())
    noon = 33 * _summer(day) ** 1.5 * np.exp(0.35 * sun) * _bump(hours, 13.3, 3.6)
    return np.asarray((9.3 + noon) * np.exp(0.28 * tightness + rng.normal(0, 0.22, len(hours))))


def _afrr_prices(seed: int, day: date, hours: Floats) -> Floats:
    """Average and marginal, up and then down. Up is dear at the peaks of load, and down at summer noon."""
    rng = np.random.default_rng([seed, _AFRR, day.toordinal()])
    calm, sun, tightness = _weather(seed, day.toordinal())
    summer = _summer(day)
    up = (
        3.5 + 2 * summer + (8 + 9 * summer) * _bump(hours, 9.5, 3) + 19 * _bump(hours, 17.7 + 3 * summer, 2.4)
    )
    down = 1.8 + (10 - 8 * summer) * _bump(hours, 3, 3.5) + (2 + 42 * summer**1.5) * _bump(hours, 13.5, 3)
    levels = np.array([[0.2 * tightness + 0.22 * calm], [0.3 * sun - 0.22 * calm]])
    averages = np.array([up, down]) * np.exp(levels + rng.normal(-0.07, 0.2, (2, len(hours))))
    marginals = averages * (1 + rng.lognormal(-1.6, 1.0, averages.shape))
    return np.array([averages[0], marginals[0], averages[1], marginals[1]])


def _summer(day: date) -> float:
    """0 at the winter solstice, 1 at the summer one."""
    return float(0.5 - 0.5 * np.cos(2 * np.pi * (day.timetuple().tm_yday + 10) / 365.25))


def _bump(hours: Floats, centre: float, width: float) -> Floats:
    return np.exp(-0.5 * ((hours - centre) / width) ** 2)


@lru_cache(maxsize=128)
def _weather(seed: int, day_number: int) -> Floats:
    """Calm, sun and scarcity of reserve: standard normal values that persist for a few days."""
    weights = 0.62 ** np.arange(WEATHER_DAYS)
    draws = [
        np.random.default_rng([seed, _WEATHER, day_number - n]).normal(size=3) for n in range(WEATHER_DAYS)
    ]
    return np.asarray(weights @ np.array(draws) / np.linalg.norm(weights))
