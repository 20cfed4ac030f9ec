import pytest
from pytest import approx

from controller.market.calendar import Product
from tests.core.bench_top import HOUR, MIDNIGHT, BenchTop, award


def orders(soc, **more):
    top = BenchTop(**{"fcr_mw": 8, **more})
    top.soc = soc
    top.tick()
    placed = top.core.restore()
    assert top.core.restore() == []
    return [(order.start_s - MIDNIGHT, order.power_mw) for order in placed]


def test_a_centred_battery_trades_nothing():
    assert orders(0.5) == []


@pytest.mark.parametrize(("soc", "power_mw"), [(0.1, -2), (0.9, 2)])
def test_an_order_has_its_lead_time_and_leaves_the_reserve_its_power(soc, power_mw):
    assert orders(soc) == [(1800, power_mw)]


def test_day_ahead_trades_take_from_the_power_that_is_left():
    assert orders(0.1, bids=[award(Product.DAY_AHEAD, -1.5, MIDNIGHT + 1800, 0.25)]) == [(1800, -0.5)]


def test_energy_is_bought_ahead_of_a_sale_that_would_run_dry():
    sale = award(Product.DAY_AHEAD, 5, MIDNIGHT + HOUR, 1)
    # 5 MWh sold takes 0.5263 of the capacity. Buying the 0.0263 that is missing in 15 min takes 1.1 MW.
    assert orders(0.5, fcr_mw=0, bids=[sale]) == [(1800, approx(-1.1))]


def test_orders_go_out_at_their_lead_time_and_no_earlier():
    top = BenchTop(fcr_mw=8)
    top.soc = 0.1
    leads_s = [order.start_s - top.now_s for _ in range(1000) if top.tick() for order in top.core.restore()]
    assert leads_s == [1800, 1800]
