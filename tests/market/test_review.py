from dataclasses import replace

import pytest

from controller.market.calendar import Product
from controller.market.deals import Bid, Position, Version
from controller.market.ledger import Ledger
from controller.market.review import MOST_VERSIONS, Award, Change, Refused, review

BID = Bid(product=Product.FCR, start_s=0, end_s=14400, power_mw=8, limit_price=0, gate_s=0, results_s=0)


def position(power_mw, name="T", start_s=0, **more):
    return Position(
        name, (Version(product=Product.FCR, start_s=start_s, end_s=start_s + 900, power_mw=power_mw, **more),)
    )


def send(ledger, *notices):
    changes = review(notices, ledger.get, 77, "HTTP")
    ledger.record(change.after for change in changes)
    return len(changes)


def test_a_correction_replaces_an_award_and_every_version_stays():
    ledger = Ledger([BID])
    send(ledger, Award(BID.id, 8, 60))
    with pytest.raises(Refused, match='"correction": true'):
        send(ledger, Award(BID.id, 5, 60))
    assert send(ledger, Award(BID.id, 5, correction=True)) == 1
    bid = ledger.bids[BID.id]
    assert (ledger.sold_mw(0), bid.status, bid.price) == ({Product.FCR: 5}, "partial", None)
    assert [(v.power_mw, v.price, v.correction, v.received_s) for v in bid.versions] == [
        (8, 60, False, 77),
        (5, None, True, 77),
    ]


@pytest.mark.parametrize(
    "story",
    [
        [Award(BID.id, 8), Award(BID.id, 5, correction=True), Award(BID.id, 3, 40, correction=True)],
        [position(8), position(5, correction=True), position(3, price=40, correction=True)],
    ],
)
def test_the_first_message_the_last_and_the_whole_story_can_be_sent_again(story):
    ledger = Ledger([BID] if isinstance(story[0], Award) else [])
    send(ledger, *story)
    assert [send(ledger, *again) for again in (story[:1], story[-1:], story)] == [0, 0, 0]
    assert (ledger.sold_mw(0), len(ledger.deals[0].versions)) == ({Product.FCR: 3}, 3)


def test_an_award_from_an_older_store_becomes_the_first_version():
    ledger = Ledger([replace(BID, awarded_mw=8)])
    send(ledger, Award(BID.id, 0, correction=True))
    assert [version.power_mw for version in ledger.bids[BID.id].versions] == [8, 0]


def test_positions_add_up_with_bids_and_can_be_moved_or_cancelled():
    ledger = Ledger([BID])
    send(ledger, position(1), position(0.5, "U"))
    assert ledger.position_mw(Product.FCR, 0) == 9.5
    send(ledger, position(1, start_s=14400, correction=True), position(0, "U", correction=True))
    assert [ledger.position_mw(Product.FCR, at_s) for at_s in (0, 14400)] == [8, 1]


def test_a_price_can_be_added_to_a_position_and_nothing_else_without_a_correction():
    ledger = Ledger()
    send(ledger, position(1))
    assert send(ledger, position(1, price=9)) == 1
    for wrong in (position(2), position(1, price=8), position(1, start_s=900)):
        with pytest.raises(Refused, match="conflicts with the earlier position"):
            send(ledger, wrong)


def test_a_bid_cannot_come_back_as_a_position_nor_a_position_as_an_award():
    ledger = Ledger([BID, position(1)])
    with pytest.raises(Refused, match="is a bid of ours"):
        send(ledger, position(8, BID.id))
    with pytest.raises(Refused, match="it is a position"):
        send(ledger, Award("T", 1))


def test_versions_have_a_limit():
    assert send(Ledger(), *(position(size_mw, correction=True) for size_mw in range(MOST_VERSIONS))) == 1
    with pytest.raises(Refused, match="limit of 100 versions"):
        send(Ledger(), *(position(size_mw, correction=True) for size_mw in range(MOST_VERSIONS + 1)))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("awarded_mw", "taken_mw"), [(0, 0), (0.5, 0.5), (8 - 1e-7, 8), (8 + 1e-7, 8)])
def test_an_award_has_the_sign_of_its_bid_and_rounding_is_forgiven(sign, awarded_mw, taken_mw):
    bid = replace(BID, product=Product.DAY_AHEAD, power_mw=8 * sign)
    ledger = Ledger([bid])
    assert [send(ledger, Award(bid.id, awarded_mw + more_mw)) for more_mw in (0, 1e-7)] == [1, 0]
    assert ledger.bids[bid.id].awarded_mw == sign * taken_mw


@pytest.mark.parametrize(
    ("awards", "why"),
    [
        ([(8.001, None)], "more than the 8 MW bid"),
        ([(-0.001, None)], "cannot be negative"),
        ([(float("nan"), None)], "finite"),
        ([(1, float("inf"))], "finite"),
        ([(5, None), (5.001, None)], "earlier award of 5 MW"),
        ([(5, None), (4.999, None)], "earlier award of 5 MW"),
        ([(5, None), (5, 60), (5, 61)], "earlier price of 60"),
    ],
)
def test_an_award_that_cannot_be_true_is_refused(awards, why):
    with pytest.raises(Refused, match=why):
        send(Ledger([BID]), *(Award(BID.id, *terms) for terms in awards))


def test_only_a_change_of_a_delivery_that_is_still_to_come_moves_a_plan():
    def moved_s(before, after, now_s=0):
        return Change(before, after).moved_s(now_s)

    assert moved_s(None, position(1), 899) == [(0, 900)]
    assert moved_s(None, position(1), 900) == moved_s(position(1), position(1, price=5)) == []
    assert moved_s(position(1), position(1, start_s=900)) == [(0, 900), (900, 1800)]
    assert moved_s(position(1), position(2)) == moved_s(position(2), position(1)) == [(0, 900)] * 2
