from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from controller.core.alarms import alarms_of
from controller.core.alarms.market import MarketAlarm
from controller.core.core import Core
from controller.core.memory import Outage
from controller.market.calendar import Product
from controller.market.review import Award, review
from controller.market.series import PriceSeries
from tests.core.bench_top import HOUR, MIDNIGHT, BenchTop, award
from tests.core.trading.site import position
from tests.support import at


@pytest.fixture
def top():
    """An hour before the FCR gate, with only that market open."""
    top = BenchTop(
        start_s=MIDNIGHT + 7 * HOUR, market__day_ahead__enabled=False, market__intraday__enabled=False
    )
    top.tick()
    return top


def test_bids_are_made_once_at_their_lead_time():
    top = BenchTop(start_s=MIDNIGHT + 7 * HOUR - 2)
    top.tick()
    assert top.plan() == []
    top.tick(2)
    assert top.core.plan_wanted == "gate"
    bids = top.plan()
    assert {(bid.product, bid.status, bid.limit_price) for bid in bids} == {(Product.FCR, "pending", 14.6)}
    assert top.core.plan_wanted is None
    assert top.plan() == []


def test_a_restart_does_not_bid_again(top):
    bids = top.plan()
    top.core = Core(
        top.config, top.core.trading.prices.prices, top.now_s, memory=top.core.remember(), bids=bids
    )
    top.tick()
    assert bids
    assert top.plan() == []


def test_a_gate_that_closes_during_the_solve_gets_no_bid_and_an_alarm(top):
    answer = top.solve()
    top.jump_to(MIDNIGHT + 8 * HOUR)
    assert top.core.adopt(*answer) == []
    assert "fcr-2024-06-13" in alarms_of(top.core)[MarketAlarm.GATE_MISSED]


def test_gates_before_the_first_start_are_neither_bid_nor_missed():
    top = BenchTop(start_s=MIDNIGHT + 15 * HOUR)
    top.tick()
    assert top.plan() == []
    assert MarketAlarm.GATE_MISSED not in alarms_of(top.core)


def test_a_bid_with_no_result_is_held_and_raises_an_alarm(top):
    first = top.plan()[0]
    top.jump_to(first.start_s)
    assert top.command.fcr_mw == first.power_mw
    assert MarketAlarm.AWARD_MISSING in alarms_of(top.core)


def test_a_partial_award_is_planned_for_and_delivered(top):
    first = top.plan()[0]
    top.core.take(review([Award(first.id, 3)], top.core.trading.ledger.get))
    assert top.core.plan_wanted == "award"
    top.plan()
    assert top.core.planning.plan.reserves_mw["fcr"][top.core.planning.plan.step_at(first.start_s)] == 3
    top.jump_to(first.start_s)
    assert top.command.fcr_mw == 3


def test_an_outage_declared_during_the_solve_is_not_bid_over(top):
    answer = top.solve()
    top.core.declare_outage(Outage(MIDNIGHT + 24 * HOUR, MIDNIGHT + 29 * HOUR))
    assert top.core.adopt(*answer) == []
    assert min(bid.start_s for bid in top.plan()) == MIDNIGHT + 32 * HOUR


@pytest.mark.parametrize(
    "hold", [lambda core: core.pause(), lambda core: setattr(core.trading, "suspended", "disk full")]
)
def test_nothing_is_bid_while_paused_or_suspended(top, hold):
    hold(top.core)
    assert top.plan() == []


def test_a_derated_battery_waits_for_the_last_call_and_then_bids_less_with_an_alarm(top):
    top.tick(61, charge_limit_mw=5.0, discharge_limit_mw=10.0)
    assert top.plan() == []
    top.now_s += 2700
    top.tick(61, charge_limit_mw=5.0, discharge_limit_mw=10.0)
    assert top.core.plan_wanted
    assert {bid.power_mw for bid in top.plan()} == {4}
    assert "fcr-2024-06-13 on 5 MW" in alarms_of(top.core)[MarketAlarm.BID_CUT]


def test_a_derating_that_passes_before_the_gate_costs_no_bid(top):
    top.tick(300, charge_limit_mw=2.0, discharge_limit_mw=2.0)
    assert top.plan() == []
    top.tick(62, charge_limit_mw=10.0, discharge_limit_mw=10.0)
    assert {bid.power_mw for bid in top.plan()} == {8}
    assert MarketAlarm.BID_CUT not in alarms_of(top.core)


@pytest.mark.parametrize(
    ("state", "first_hour"),
    [({"answers": False}, 32), ({"charge_limit_mw": 0.0, "discharge_limit_mw": 0.0}, 28)],
)
def test_in_a_declared_outage_the_time_after_it_is_bid_across_a_restart(top, state, first_hour):
    top.core.declare_outage(Outage(top.now_s, MIDNIGHT + 26 * HOUR))
    top.core = Core(top.config, top.core.trading.prices.prices, top.now_s, memory=top.core.remember())
    top.now_s += 2700
    top.tick(70, **state)
    bids = top.plan()
    assert (bids[0].start_s, {bid.power_mw for bid in bids}) == (MIDNIGHT + first_hour * HOUR, {8})


def test_a_battery_that_is_out_of_reach_unannounced_is_not_bid(top):
    top.now_s += 2700
    top.tick(5, answers=False)
    assert top.core.plan_wanted is None


def test_our_bid_comes_on_top_of_the_traders_position(top):
    top.core.take(review([position(Product.FCR, 5, 28, 32)], top.core.trading.ledger.get))
    assert [bid.power_mw for bid in top.plan()] == [8, 3, 8, 8, 8, 8]


def test_the_stand_in_lets_an_afrr_bid_win_only_at_or_below_the_marginal_price_and_only_at_its_results():
    top = BenchTop(start_s=MIDNIGHT + 9 * HOUR, market__awards="accept")
    trading, day_s = top.core.trading, MIDNIGHT + 24 * HOUR
    marginal = PriceSeries.regular(day_s, 4 * HOUR, [10, 10, 10])
    trading.set_prices(replace(trading.prices.prices, afrr_up_marginal_eur_mw_h=marginal))
    auction = trading.auctions.calendar.auction(Product.AFRR_UP, date(2024, 6, 13))
    bids = trading.auctions.bid(
        auction, day_s, np.repeat([2, 2, 2, 2, 0, 0], 16), np.repeat([9, 10, 10.01, 1], 16)
    )

    def statuses(at_s):
        top.jump_to(at_s)
        return [trading.ledger.bids[bid.id].status for bid in bids]

    assert statuses(auction.results_s - 1) == ["pending"] * 4
    top.core.planning.begin()
    assert statuses(auction.results_s) == ["awarded", "awarded", "rejected", "pending"]
    assert top.core.plan_wanted == "award"
    assert statuses(auction.results_s + HOUR)[3] == "rejected"


def test_the_long_day_has_a_five_hour_block():
    top = BenchTop(start_s=at("2024-10-26T07:00+02:00"), market__day_ahead__enabled=False)
    top.tick()
    assert [(bid.end_s - bid.start_s) / HOUR for bid in top.plan()] == [5, 4, 4, 4, 4, 4]


@pytest.mark.parametrize("seconds", [1, 600])
def test_bids_wait_out_a_limit_that_falls_to_zero_and_comes_back(top, seconds):
    top.tick(seconds, soc=0.5, charge_limit_mw=0.0, discharge_limit_mw=0.0)
    assert top.plan() == []
    top.soc = 0.39  # Below where a low discharge limit would count.
    top.tick(65, charge_limit_mw=10.0, discharge_limit_mw=10.0)
    assert top.core.problem().available_mw.min() == 10
    assert top.plan()


def test_a_rejected_cycle_takes_its_visit_with_it():
    top = BenchTop(start_s=MIDNIGHT + 7 * HOUR, margin__policy="calibrated", planner__horizon_hours=48)
    top.tick()
    top.plan()
    top.jump_to(MIDNIGHT + 11 * HOUR)
    bids = top.plan()
    tomorrow = slice(13 * 4, 37 * 4)
    answer = top.solve()
    assert answer[1].visits[tomorrow].any()
    top.core.take(review([Award(bid.id, 0) for bid in bids], top.core.trading.ledger.get))
    top.core.adopt(*answer)
    top.plan()
    assert not top.core.planning.plan.visits[tomorrow].any()


def test_with_fcr_alone_the_plan_counts_on_restoration():
    top = BenchTop(
        start_s=MIDNIGHT + 7 * HOUR, market__day_ahead__enabled=False, prices__fcr_source="constant"
    )
    top.soc = 0.1
    top.tick()
    assert [bid.power_mw for bid in top.plan()] == [8] * 6


def test_a_trial_that_starts_in_mid_step_sells_no_energy_for_that_step():
    top = BenchTop(start_s=MIDNIGHT + 19 * HOUR + 800, market__awards="accept", planner__horizon_hours=48)
    top.soc = 0.95
    top.tick()
    assert min(bid.start_s for bid in top.plan() if bid.product is Product.DAY_AHEAD) >= top.now_s


@pytest.mark.parametrize(("from_h", "bids"), [(12, 6), (24, 0), (47.75, 0), (48, 6)])
def test_a_message_during_the_solve_voids_only_the_day_that_it_touches(top, from_h, bids):
    answer = top.solve()
    top.core.take(
        review([position(Product.INTRADAY, 0.1, from_h, from_h + 0.25)], top.core.trading.ledger.get)
    )
    assert len(top.core.adopt(*answer)) == bids
    assert top.core.plan_wanted == "award"


@pytest.mark.parametrize(
    "limits", [("charge_limit_mw",), ("discharge_limit_mw",), ("charge_limit_mw", "discharge_limit_mw")]
)
def test_a_good_moment_does_not_end_a_derating_that_keeps_coming_back(top, limits):
    top.jump_to(top.now_s + 2700)
    bids = []
    for _ in range(3):
        top.tick(45, **dict.fromkeys(limits, 4.0))
        top.tick(10)
        bids += top.plan()
    assert {bid.power_mw for bid in bids} == {3}
    assert MarketAlarm.BID_CUT in alarms_of(top.core)


def test_two_short_dips_are_no_derating(top):
    for _ in range(2):
        top.tick(20, charge_limit_mw=4.0)
        top.tick(65)
    assert {bid.power_mw for bid in top.plan()} == {8}


@pytest.mark.parametrize("sign", [1, -1])
def test_no_more_is_bid_than_the_device_has_given(sign):
    sale = award(Product.DAY_AHEAD, sign * 5, MIDNIGHT + 31 * HOUR // 4, 0.25)
    keys = {
        "market__day_ahead__enabled": False,
        "market__intraday__enabled": False,
        "battery__energy_mwh": 40,
    }
    top = BenchTop(start_s=sale.start_s, bids=[sale], **keys)
    top.tick(100, power_mw=sign * 3.0)
    assert {bid.power_mw for bid in top.plan()} == {2}


@pytest.mark.parametrize(("sign", "limit"), [(1, "discharge"), (-1, "charge")])
def test_a_derating_that_cuts_our_own_trade_raises_an_alarm(sign, limit):
    top = BenchTop(energy_mw=sign * 7, battery__energy_mwh=100)
    top.tick(55, **{f"{limit}_limit_mw": 4.0})
    assert MarketAlarm.UNDELIVERABLE not in alarms_of(top.core)
    top.tick(10, **{f"{limit}_limit_mw": 4.0})
    assert f"7 MW of {limit}, and the BMS allows 4 MW" in alarms_of(top.core)[MarketAlarm.UNDELIVERABLE]


def test_a_start_in_mid_step_makes_one_plan():
    top = BenchTop(start_s=MIDNIGHT + 19 * HOUR + 70, market__awards="accept", planner__horizon_hours=48)
    top.tick()
    top.plan()
    top.tick()
    assert top.core.plan_wanted is None


def test_a_first_start_within_a_step_makes_one_plan():
    top = BenchTop(start_s=MIDNIGHT + 4 * HOUR + 990, market__awards="accept")
    top.tick()
    assert top.plan()
    top.tick()
    assert top.core.plan_wanted is None
