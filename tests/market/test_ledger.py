import math

import pytest

from controller.market.calendar import Product
from controller.market.ledger import KEEP_DEALS, Bid, Ledger
from controller.market.review import Award, Refused, review


def bid(product=Product.DAY_AHEAD, start_s=0, seconds=900, power_mw=-2.0):
    return Bid(
        product=product,
        start_s=start_s,
        end_s=start_s + seconds,
        power_mw=power_mw,
        limit_price=0,
        gate_s=0,
        results_s=0,
    )


PURCHASE = bid()


def test_a_bid_with_no_result_counts_as_awarded():
    ledger = Ledger(
        [PURCHASE, bid(Product.FCR, seconds=1800, power_mw=8), bid(Product.INTRADAY, power_mw=0.5)]
    )
    energy_mw, sold_mw = ledger.owed(0, 900, 3)
    assert (energy_mw.tolist(), sold_mw[Product.FCR].tolist()) == ([-1.5, 0, 0], [8, 8, 0])


@pytest.mark.parametrize(("size_mw", "status"), [(2, "awarded"), (0.5, "partial"), (0, "rejected")])
def test_an_award_takes_the_sign_of_its_bid_and_may_be_repeated(size_mw, status):
    ledger, award = Ledger([PURCHASE]), Award("day_ahead-19700101T0000Z", size_mw, 31.5)
    ledger.record(change.after for change in review([award], ledger.get))
    assert (ledger.energy_mw(10), ledger.bids[PURCHASE.id].status) == (-size_mw, status)
    assert review([award], ledger.get) == []
    assert not ledger.pending


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (Award("fcr-19700101T0000Z", 1), "not a bid of ours"),
        (Award(PURCHASE.id, 2.1), "more than the 2 MW bid"),
        (Award(PURCHASE.id, -1), "cannot be negative"),
        (Award(PURCHASE.id, math.nan), "not a finite number"),
        (Award(PURCHASE.id, 2), "conflicts with the earlier award of 1 MW"),
        (Award(PURCHASE.id, 1, 41), "conflicts with the earlier price of 40"),
    ],
)
def test_one_bad_award_refuses_the_batch_and_changes_nothing(bad, reason):
    ledger = Ledger([PURCHASE])
    with pytest.raises(Refused, match=reason):
        review([Award(PURCHASE.id, 1, 40), bad], ledger.get)
    assert ledger.bids == {PURCHASE.id: PURCHASE}


def test_the_ledger_forgets_only_the_oldest_deals_that_are_delivered():
    ledger = Ledger(bid(start_s=900 * n) for n in range(2 * KEEP_DEALS))
    ledger.forget_old(900 * (KEEP_DEALS + 5) + 1)
    assert len(ledger.bids) == len(ledger.pending) == 2 * KEEP_DEALS - 5
    assert (ledger.energy_mw(900 * 4), ledger.energy_mw(900 * 5)) == (0, -2)
