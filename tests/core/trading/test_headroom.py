"""What cannot be delivered, and what is safe to sell."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.core.memory import Outage
from controller.market.calendar import Product
from tests.core.bench_top import HOUR, MIDNIGHT
from tests.core.trading.site import SimulatedSite, position

FCR, DAY_AHEAD = Product.FCR, Product.DAY_AHEAD


def safe_blocks(site, product=FCR):
    blocks = site.core.headroom.blocks(site.core.trading.auctions.calendar, MIDNIGHT + 24 * HOUR)
    return {(block.start_s - MIDNIGHT) // HOUR: block.safe_mw for block in blocks if block.product is product}


@pytest.mark.parametrize(
    ("deals", "keys", "why"),
    [
        ([position(DAY_AHEAD, 12, 5, 5.25)], {}, "takes 12 MW of discharge, and the battery allows 10 MW"),
        ([position(DAY_AHEAD, -4, 5, 6), position(FCR, 8, 4, 8)], {}, "takes 12 MW of charge"),
        ([position(DAY_AHEAD, 6, 500, 501)], {"grid__export_mw": 5}, "the grid connection allows 5 MW"),
        ([position(FCR, 6, 4, 8)], {"market__fcr__prequalified_mw": 5}, "the site may hold 5 MW"),
        ([position(DAY_AHEAD, 10, 5, 8)], {}, "not enough energy"),
        ([position(DAY_AHEAD, -10, 0, 1.5)], {}, "not enough room"),
        ([position(DAY_AHEAD, 10, 500, 502), position(DAY_AHEAD, 10, 502, 503)], {}, "too small"),
        ([position(DAY_AHEAD, 10, 5, 6.5)], {"market__intraday__enabled": False}, "not enough energy"),
    ],
)
def test_what_cannot_be_delivered_is_named_with_its_cause(deals, keys, why):
    trouble = str(SimulatedSite(deals, **keys).core.troubles[0])
    assert why in trouble
    assert repr(deals[-1].id) in trouble or repr(deals[0].id) in trouble


def test_a_position_that_restoration_can_prepare_for_is_no_trouble_and_is_delivered():
    site = SimulatedSite([position(DAY_AHEAD, 10, 5, 6.5), position(FCR, 8, 8, 12)], soc=0.1).run_to(12)
    assert (site.short_s, "undeliverable" in site.alarmed_h) == (0, False)
    assert abs(site.revenue.imbalance_eur) < 5


def test_safe_reserve_leaves_out_what_is_sold_traded_or_out():
    site = SimulatedSite([position(FCR, 5, 4, 8), position(DAY_AHEAD, 6, 9, 10)], soc=0.1)
    site.core.declare_outage(Outage(MIDNIGHT + 17 * HOUR, MIDNIGHT + 18 * HOUR))
    assert safe_blocks(site) == {4: 3, 8: 3, 12: 8, 16: 0, 20: 8}


def test_without_restoration_the_soc_decides_what_is_safe():
    keys = {"market__intraday__enabled": False, "market__afrr__enabled": True}
    site = SimulatedSite([], soc=0.1, **keys)
    assert 0 < safe_blocks(site)[4] < 4
    assert safe_blocks(site, Product.AFRR_UP)[4] == 1
    assert safe_blocks(site, Product.AFRR_DOWN)[4] == 10


@settings(max_examples=8, deadline=None)
@given(soc=st.floats(0.2, 0.8), sold_mw=st.integers(0, 8), step=st.integers(1, 40), sells=st.booleans())
def test_whatever_is_called_safe_can_be_delivered_with_no_other_trade(soc, sold_mw, step, sells):
    still = {"market__fcr__activation": False, "market__intraday__enabled": False}
    site = SimulatedSite([position(FCR, sold_mw, 4, 8), position(DAY_AHEAD, -1, 2, 3)], soc, **still)
    sell_mw, buy_mw = site.core.headroom.energy_mw()
    site.send(position(Product.INTRADAY, sell_mw[step] if sells else -buy_mw[step], step / 4, (step + 1) / 4))
    assert site.core.troubles == []
    assert (site.run_to(10.5).short_s, round(site.revenue.imbalance_eur)) == (0, 0)
