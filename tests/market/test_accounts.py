from dataclasses import replace

import pytest
from pytest import approx

from controller.market.accounts import Accounts
from controller.market.calendar import Product
from controller.market.forecast import PriceView
from controller.market.ledger import Bid, Ledger
from controller.market.series import Prices, PriceSeries
from tests.support import make_config

CONFIG = make_config("paper")


def award(product, power_mw, hours=1):
    return Bid(
        product=product,
        start_s=0,
        end_s=3600 * hours,
        power_mw=power_mw,
        awarded_mw=power_mw,
        limit_price=0,
        gate_s=0,
        results_s=0,
    )


def settle(bids, spot, *ticks_mwh, tick_s=1800):
    accounts, view = Accounts(CONFIG), PriceView(CONFIG, Prices(PriceSeries.regular(0, 3600, spot)))
    for tick, net_mwh in enumerate(ticks_mwh):
        accounts.add(tick_s * tick, tick_s * (tick + 1), Ledger(bids), view, net_mwh, max(net_mwh, 0))
    return accounts.revenue


def test_each_market_has_its_own_line():
    bids = [award(Product.FCR, 5, 4), award(Product.DAY_AHEAD, 3), award(Product.INTRADAY, -1)]
    revenue = settle(bids, [100], 1, 1)
    assert (revenue.fcr_eur, revenue.day_ahead_eur, revenue.restoration_eur) == approx((80, 300, -110))
    assert (revenue.imbalance_eur, revenue.degradation_eur, revenue.net_eur) == approx((0, 73, 197))


@pytest.mark.parametrize(
    ("spot", "net_mwh", "eur"), [(100, 1, 70), (100, -1, -130), (-100, 1, -130), (-100, -1, 70)]
)
def test_imbalance_is_always_worse_than_spot(spot, net_mwh, eur):
    assert settle([], [spot], net_mwh, 0).imbalance_eur == approx(eur)


def test_imbalance_nets_out_within_a_quarter_hour_but_not_across_two():
    assert settle([], [100], 1, -1, tick_s=450).imbalance_eur == approx(0)
    assert settle([], [100], 0, 1, -1, tick_s=450).imbalance_eur == approx(-60)


def test_the_traders_price_goes_before_the_published_one():
    assert settle([replace(award(Product.FCR, 5, 4), price=100)], [0], 0, 0).fcr_eur == approx(125)


def test_what_has_no_price_or_no_award_is_counted_as_unsettled():
    assert settle([award(Product.DAY_AHEAD, 3)], [], 1.5).unsettled_seconds == 1800
    pending = settle([replace(award(Product.FCR, 5), awarded_mw=None)], [100], 0)
    assert (pending.fcr_eur, pending.unsettled_seconds) == (0, 1800)
