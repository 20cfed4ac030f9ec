from datetime import date

import numpy as np
import pytest

from controller.errors import InputError
from controller.market.calendar import Calendar, Product
from tests.support import at, make_config

BERLIN, PAPER = Calendar(make_config().market), Calendar(make_config("paper").market)


@pytest.mark.parametrize(
    ("day", "quarters", "first_block_h"),
    [(date(2024, 3, 31), 92, 3), (date(2024, 6, 1), 96, 4), (date(2024, 10, 27), 100, 5)],
)
def test_days_and_blocks_follow_the_clock_changes(day, quarters, first_block_h):
    auction = BERLIN.auction(Product.DAY_AHEAD, day)
    assert (auction.end_s - auction.start_s) / 900 == quarters
    assert (np.diff(BERLIN.block_edges_s(day)) / 3600).tolist() == [first_block_h, 4, 4, 4, 4, 4]
    assert (np.diff(PAPER.block_edges_s(day)) / 3600).tolist() == [4] * 6


def test_gates_are_local_times_on_the_day_before():
    summer, winter = (
        BERLIN.auction(Product.FCR, date(2024, 10, 27)),
        BERLIN.auction(Product.FCR, date(2024, 10, 28)),
    )
    assert (summer.due_s, summer.gate_s) == (at("2024-10-26T05:00Z"), at("2024-10-26T06:00Z"))
    assert winter.gate_s == at("2024-10-27T07:00Z")


def test_prices_are_published_with_the_results():
    assert BERLIN.published_until_s(Product.DAY_AHEAD, at("2024-06-01T12:59+02:00")) == at(
        "2024-06-02T00:00+02:00"
    )
    assert BERLIN.published_until_s(Product.DAY_AHEAD, at("2024-06-01T13:00+02:00")) == at(
        "2024-06-03T00:00+02:00"
    )


def test_a_date_with_no_offset_is_market_time():
    assert PAPER.parse("2024-06-01") == at("2024-05-31T23:00Z")
    assert BERLIN.parse("2024-06-01") == at("2024-05-31T22:00Z")
    with pytest.raises(InputError, match="write 2024-06-01"):
        BERLIN.parse("1 June")
