import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from controller.market.series import PriceSeries


@given(st.lists(st.floats(-500, 4000), min_size=1, max_size=30))
def test_hourly_prices_work_on_the_quarter_grid_and_back(prices):
    quarters = PriceSeries.regular(0, 3600, prices).on_grid(0, 900, 4 * len(prices))
    assert_allclose(quarters, np.repeat(prices, 4), atol=1e-6)
    assert_allclose(PriceSeries.regular(0, 900, quarters).on_grid(0, 3600, len(prices)), prices, atol=1e-6)


def test_a_gap_is_unknown_and_not_zero():
    series = PriceSeries.of([3600, 9000], [7200, 14400], [10, 20])
    assert_allclose(series.on_grid(0, 3600, 5), [np.nan, 10, np.nan, 20, np.nan])
    assert series.gaps(0, 18000) == [(0, 3600), (7200, 9000), (14400, 18000)]


def test_newer_prices_win():
    merged = PriceSeries.regular(0, 3600, [1, 2, 3]).updated(PriceSeries.regular(3600, 1800, [8, 9]))
    assert merged.prices.tolist() == [1, 8, 9, 3]


def test_a_block_price_is_spread_over_the_hours_of_its_block():
    assert PriceSeries.of([0, 10800], [10800, 25200], [60, 60]).per_hour().prices.tolist() == [20, 15]
