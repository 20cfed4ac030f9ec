import numpy as np
import pytest
from pytest import approx

from controller.market.calendar import Product
from controller.market.forecast import PriceView
from controller.market.pricing import CHANCES, ask_eur_mw_h, energy_bid_eur_mwh
from controller.market.series import Prices, PriceSeries
from tests.support import at, make_config

UP, DOWN = Product.AFRR_UP, Product.AFRR_DOWN
TODAY = at("2024-08-14T00:00+02:00")
TOMORROW, DUE = TODAY + 86400, TODAY + 8 * 3600
SHAPE = np.array([5.0, 10, 20, 8, 40, 12])


def view(average, marginal, last_day_s=TODAY, **keys):
    """Results for upward aFRR alone, with a row for each day."""
    start_s = last_day_s - (len(average) - 1) * 86400
    up = [PriceSeries.regular(start_s, 4 * 3600, np.ravel(prices)) for prices in (average, marginal)]
    prices = Prices(PriceSeries.of(), afrr_up_eur_mw_h=up[0], afrr_up_marginal_eur_mw_h=up[1])
    return PriceView(make_config(market__afrr__enabled=True, **keys), prices)


def odds(prices, now_s=DUE, product=UP):
    return prices.odds(product, now_s, TOMORROW, 96)[::16]


def test_the_odds_are_the_chances_that_the_results_show():
    average = np.tile(SHAPE, (90, 1))
    marginal = average * np.random.default_rng(0).uniform(1, 2, average.shape)
    assert (odds(view(average, marginal)) / SHAPE[:, None]).mean(axis=0) == approx(2 - CHANCES, abs=0.07)


def test_one_day_of_results_is_enough_to_bid_a_little_below_them():
    asks = [ask_eur_mw_h(block, 0) for block in odds(view([SHAPE], [1.3 * SHAPE]))]
    assert asks / SHAPE == approx(0.85, abs=0.1)


def test_tomorrows_results_change_nothing_before_they_are_published():
    history = np.tile(SHAPE, (20, 1))
    with_tomorrow = np.vstack([history, 100 * SHAPE])
    known = view(with_tomorrow, 1.3 * with_tomorrow, TOMORROW)
    assert odds(known, TODAY + 9 * 3600) == approx(odds(view(history, 1.3 * history)))
    assert odds(known, TODAY + 10 * 3600)[:, 0] == approx(100 * SHAPE)
    assert odds(view(with_tomorrow, 1.3 * with_tomorrow, TOMORROW, market__foresight="perfect"))[
        :, 0
    ] == approx(130 * SHAPE)


def test_old_results_still_serve_and_none_give_no_price():
    history = np.tile(SHAPE, (40, 1))
    prices = view(history, 1.3 * history, TODAY - 100 * 86400)
    assert odds(prices)[:, 3] == approx(1.3 * SHAPE, rel=0.05)
    assert prices.expected(DOWN, DUE, TOMORROW, 96) == approx(0)


def test_prices_of_zero_and_wild_ones_give_finite_odds():
    wild = np.random.default_rng(1).choice([0, 0, 10, 15000], (60, 6))
    for results in (np.zeros((30, 6)), wild):
        assert 0 <= odds(view(results, results)).min() <= odds(view(results, results)).max() <= 2 * 15000


@pytest.mark.parametrize(("cost", "ask"), [(0, 14), (10, 20), (19, 25), (45.001, 45.01)])
def test_a_dearer_offer_risks_more_and_never_asks_less_than_its_cost(cost, ask):
    assert ask_eur_mw_h(np.array([10, 12, 14, 14.5, 15, 16, 20, 25]), cost) == ask


def test_an_energy_bid_covers_the_buy_back_the_losses_and_the_wear():
    config = make_config(market__afrr__energy_markup_eur_mwh=0)
    assert energy_bid_eur_mwh(config, UP, 80) == approx(90 / 0.95**2 + 36.5, abs=0.01)
    assert energy_bid_eur_mwh(config, DOWN, 80) == approx((70 - 36.5) * 0.95**2, abs=0.01)
