import numpy as np
from pytest import approx

from controller.market.calendar import Product
from controller.market.forecast import PriceView
from controller.market.series import Prices, PriceSeries
from tests.support import at, make_config

MIDNIGHT = at("2024-06-12T00:00+02:00")
SHAPE = 50.0 + np.arange(24)


def view(days_known, foresight="forecast", **more):
    """The same shape every day until tomorrow, which is 1000 dearer."""
    prices = np.append(np.tile(SHAPE, 11), SHAPE + 1000)[: 24 * (10 + days_known)]
    series = PriceSeries.regular(MIDNIGHT - 10 * 86400, 3600, prices)
    return PriceView(make_config(market__foresight=foresight), Prices(series, **more))


def tomorrow(prices, hour, product=Product.DAY_AHEAD):
    return prices.expected(product, MIDNIGHT + 3600 * hour, MIDNIGHT + 86400, 96)[::4]


def test_tomorrow_is_a_forecast_until_it_is_published():
    prices = view(2)
    assert tomorrow(prices, 12) == approx(SHAPE)
    assert tomorrow(prices, 13) == approx(SHAPE + 1000)
    assert tomorrow(view(2, "perfect"), 0) == approx(SHAPE + 1000)


def test_the_users_forecast_goes_before_ours_but_not_before_a_published_price():
    prices = view(2, forecast_eur_mwh=PriceSeries.regular(MIDNIGHT + 86400, 3600, [7] * 12))
    assert tomorrow(prices, 12) == approx([7] * 12 + [*SHAPE[12:]])
    assert tomorrow(prices, 13) == approx(SHAPE + 1000)


def test_missing_prices_degrade_to_the_forecast_and_are_called_stale():
    assert not view(1).stale(MIDNIGHT + 14 * 3600)
    assert view(1).stale(MIDNIGHT + 15 * 3600)
    assert not view(2).stale(MIDNIGHT + 15 * 3600)
    assert tomorrow(view(-5), 15) == approx(SHAPE)


def test_with_no_history_the_priors_stand_in():
    assert tomorrow(view(-10), 0) == approx(80)
    assert tomorrow(view(-10), 0, Product.FCR) == approx(16)


def test_the_shape_keeps_to_the_wall_clock_across_a_clock_change():
    saturday = at("2024-10-26T00:00+02:00")
    series = PriceSeries.regular(saturday - 5 * 86400, 3600, np.tile(SHAPE, 6))
    expected = PriceView(make_config(), Prices(series)).expected
    assert expected(Product.DAY_AHEAD, saturday, at("2024-10-27T19:00+01:00"), 1) == approx(SHAPE[19])


def after(last_days, product=Product.DAY_AHEAD):
    """The next three days' forecast at 18:00, after three weeks of 100 or so that end with these evenings."""
    days = np.full((21, 24), 100.0) + np.resize([-5, 0, 5], 21)[:, None]
    days[-len(last_days) :, 18] = last_days
    series = PriceSeries.regular(MIDNIGHT - 20 * 86400, 3600, days.ravel())
    prices = PriceView(make_config(), Prices(series, series))
    return prices.expected(product, MIDNIGHT, MIDNIGHT + 86400 + 18 * 3600, 193)[::96]


def test_a_spike_is_expected_again_tomorrow_and_then_fades():
    assert after([320]) == approx([100 + 120, 100 + 72, 100 + 43], abs=10)
    assert after([3000]) == approx(after([2000]))


def test_a_spell_of_spikes_that_has_ended_leaves_little_behind():
    assert after([500, 800, 400, 100]).max() < 120


def test_the_fcr_price_keeps_half_of_its_last_move():
    assert after([140], Product.FCR)[0] == approx(100 + 40 * 0.57, abs=3)
