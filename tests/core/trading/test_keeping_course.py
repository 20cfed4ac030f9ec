"""Restoration over hours, against the emulator's plant."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.availability.needs import window
from controller.core.memory import Outage
from controller.market.calendar import Product
from tests.core.bench_top import HOUR, MIDNIGHT, award
from tests.core.trading.site import SimulatedSite, position

FCR, DAY_AHEAD, UP, DOWN = Product.FCR, Product.DAY_AHEAD, Product.AFRR_UP, Product.AFRR_DOWN


def bid(product, power_mw, from_h, to_h):
    return award(product, power_mw, MIDNIGHT + int(from_h * HOUR), to_h - from_h)


def outage(from_h, to_h):
    return Outage(MIDNIGHT + from_h * HOUR, MIDNIGHT + to_h * HOUR)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_trade_that_falls_into_an_outage_is_made_before_it(sign):
    cycle = [bid(DAY_AHEAD, sign * 8, 20, 21), bid(DAY_AHEAD, -sign * 8, 26, 27)]
    site = SimulatedSite([*cycle, bid(FCR, 8, 28, 32)], start_h=13.5)
    site.core.declare_outage(outage(23.5, 28))
    assert [trouble.deals for trouble in site.core.troubles] == [(cycle[1],)]
    site.run_to(32)
    hours, _ = site.ordered
    assert (site.short_s, "reserve_at_risk" in site.alarmed_h) == (0, False)
    assert not ((hours >= 23.5) & (hours < 28)).any()


def test_an_outage_that_cannot_be_mended_is_warned_of_at_once():
    site = SimulatedSite([bid(DAY_AHEAD, -8, 2, 3), bid(FCR, 8, 4, 8)], soc=0.02)
    assert site.core.troubles == []
    site.core.declare_outage(outage(0.25, 4))
    assert "from 2024-06-12T02:00:00Z" in str(site.core.troubles[1])
    assert "not enough energy" in str(site.core.troubles[1])
    assert site.run_to(0.1).alarmed_h["undeliverable"] < 0.1


@pytest.mark.parametrize(("soc", "sign", "best", "worst"), [(0.1, 1, 2, 200), (0.9, -1, 200, 2)])
def test_what_a_rejected_bid_leaves_open_is_traded_at_the_best_prices_in_sane_sizes(soc, sign, best, worst):
    rejected = replace(bid(DAY_AHEAD, -sign * 8, 36, 38), awarded_mw=0.0)
    spot = dict.fromkeys(range(35, 39), best) | dict.fromkeys(range(40, 46), worst)
    site = SimulatedSite([rejected, bid(DAY_AHEAD, sign * 9.7, 43, 44.5)], soc, start_h=13, spot=spot).run_to(
        45
    )
    hours, power_mw = site.ordered
    assert abs(power_mw).max() <= 5
    assert abs(power_mw[(hours >= 35) & (hours < 39)]).sum() > 0.9 * abs(power_mw).sum()
    assert abs(site.revenue.imbalance_eur) < 20


def test_no_order_is_larger_than_the_battery():
    site = SimulatedSite([bid(DAY_AHEAD, 9.7, 0.5, 3)], soc=0.02).run_to(3)
    assert abs(site.ordered[1]).max() == 10


def test_orders_that_are_not_filled_raise_an_alarm_early_and_imbalance_protects_the_reserve():
    def run(**keys):
        site = SimulatedSite([bid(DAY_AHEAD, 2, 1, 5), bid(FCR, 8, 0, 12)], soc=0.35, **keys)
        site.fills = False
        return site.run_to(12)

    protected, unprotected = run(), run(market__intraday__protect_reserve=False)
    assert protected.alarmed_h["orders_unfilled"] < 1.5
    assert (protected.short_s, unprotected.short_s > 2 * HOUR) == (0, True)


def test_one_order_that_is_filled_ends_the_alarm():
    site = SimulatedSite([bid(FCR, 8, 0, 4)], soc=0.05)
    site.fills = False
    assert site.run_to(0.75).core.trading.protects(site.now_s)
    site.fills = True
    assert not site.run_to(1).core.trading.restoration.unfilled(site.now_s)


@pytest.mark.parametrize(
    ("soc", "key", "power_mw"), [(0.05, "grid__import_mw", -1), (0.95, "grid__export_mw", 1)]
)
def test_orders_leave_the_reserve_its_share_of_the_grid_connection(soc, key, power_mw):
    site = SimulatedSite([bid(FCR, 6, 0, 4)], soc, **{key: 7}).run_to(1)
    assert set(site.ordered[1]) == {power_mw}


def test_with_the_budget_spent_only_a_reserve_is_worth_a_sale():
    def sold_mwh(deals):
        site = SimulatedSite(deals, soc=0.95, battery__cycles_per_day=1, start_h=-1)
        site.core.trading.cycles.add(site.now_s, site.now_s, 200)
        site.run_to(8)
        assert "cycle_budget_spent" in site.alarmed_h
        return site.plant.discharged_mwh, site.short_s

    assert sold_mwh([bid(DAY_AHEAD, -5, 5, 6)]) == (0, 0)
    discharged_mwh, short_s = sold_mwh([bid(FCR, 8, 4, 8)])
    assert (discharged_mwh > 2, short_s) == (True, 0)


class Call:
    def __init__(self, power_mw):
        self.power_mw = power_mw

    def window(self, start_s, seconds):
        return np.full(seconds, self.power_mw * (start_s >= MIDNIGHT + HOUR))


@pytest.mark.parametrize(("product", "sign"), [(UP, 1), (DOWN, -1)])
def test_a_lasting_afrr_call_is_traded_back_and_is_no_imbalance(product, sign, monkeypatch):
    monkeypatch.setattr("controller.backtest.plant._afrr_signal", lambda config: Call(sign * 1e4))
    site = SimulatedSite([replace(bid(product, 4, 0, 8), limit_price=10)]).run_to(8)
    assert site.short_s == 0
    assert site.ordered[1][-8:].mean() == approx(-sign * 4, abs=0.2)
    revenue = site.revenue
    assert (revenue.afrr_up_eur + revenue.afrr_down_eur, revenue.imbalance_eur) == approx((320, 0), abs=5)
    assert revenue.afrr_energy_eur == approx(sign * 7 * 4 * 100, rel=0.02)


def test_downtime_is_booked_at_the_restart_as_unknown_time_and_imbalance():
    site = SimulatedSite(
        [bid(FCR, 8, 4.5, 12), bid(DAY_AHEAD, 7, 2, 4)], soc=0.9, market__intraday__enabled=False
    )
    site.run_to(1).restart_at(11)
    totals, revenue = site.core.memory.compliance, site.revenue
    assert (totals.committed_seconds, totals.unknown_seconds) == approx((6.5 * HOUR, 6.5 * HOUR))
    assert (revenue.fcr_eur, revenue.day_ahead_eur, revenue.imbalance_eur) == approx((0, 1400, -1820))
    assert revenue.unsettled_seconds == approx(6.5 * HOUR)
    site.restart_at(11)
    assert site.revenue == revenue


def test_the_meter_tells_what_was_delivered_while_the_daemon_was_down():
    site = SimulatedSite([bid(DAY_AHEAD, 7, 2, 4)], soc=0.9).run_to(1)
    site.plant.setpoint_mw = 5.0
    site.plant.advance(MIDNIGHT + 3 * HOUR)
    site.restart_at(11)
    revenue = site.revenue
    assert (revenue.imbalance_eur, revenue.discharged_mwh, revenue.unsettled_seconds) == approx((-520, 10, 0))
    assert site.core.trading.cycles.used(site.now_s) == approx(0.5)


def test_a_meter_that_was_reset_tells_nothing():
    site = SimulatedSite([bid(DAY_AHEAD, 2, 0, 4)], soc=0.9).run_to(1)
    site.plant.discharged_mwh = 0.0
    site.restart_at(3)
    assert (site.revenue.unsettled_seconds, site.revenue.imbalance_eur) == approx((2 * HOUR, -520), abs=1)


@pytest.mark.parametrize(("holds_h", "down_s"), [(0.5, 5 * HOUR + 300), (0.1, HOUR)])
def test_time_that_the_clock_jumps_over_is_booked_once_the_new_time_has_held(holds_h, down_s):
    """If the clock comes back before that, only the hour that has really passed is missing."""
    site = SimulatedSite([position(FCR, 2, 0, 8)]).run_to(1)
    site.now_s += 5 * HOUR
    site.run_to(6 + holds_h)
    site.core.observe(MIDNIGHT + 2 * HOUR, site.plant.measure())
    assert site.core.memory.compliance.unknown_seconds == approx(down_s)


def test_an_order_for_a_call_is_no_larger_than_later_orders_could_undo_if_the_call_ends():
    site = SimulatedSite([bid(UP, 10, 0, 2), bid(UP, 9, 2, 6), bid(DOWN, 4, 2, 6)], soc=0.72, start_h=0.75)
    trading = site.core.trading
    trading.restoration.note(600, 10)
    known = site.core.available, site.core.learning.estimate
    [order] = trading.restoration.order(site.now_s + 2700, *known, trading.prices, None, None)
    assert 0.72 - 0.95 * order.power_mw / 4 / 20 < window(site.core.site, {UP: 9, DOWN: 4})[1] - 0.03


@pytest.mark.parametrize("sign", [1, -1])
def test_imbalance_protects_the_reserve_while_no_order_can_be_placed(sign):
    site = SimulatedSite(
        [bid(DAY_AHEAD, sign * 2, 1, 5), bid(FCR, 8, 0, 12)], soc=0.5 - sign * 0.15, start_h=-0.5
    )
    site.core.trading.suspended, site.orders = "the disk is full", []
    assert (site.run_to(12).short_s, site.orders) == (0, [])


def test_a_jump_of_the_clock_is_booked_even_if_a_restart_comes_first():
    site = SimulatedSite([position(FCR, 2, 0, 8)]).run_to(1)
    site.now_s += 5 * HOUR
    site.run_to(6.1).restart_at(6.25)
    assert site.run_to(7).core.memory.compliance.committed_seconds == approx(7 * HOUR)


def test_the_alarm_comes_as_soon_as_nothing_is_left_of_the_budget():
    site = SimulatedSite([], battery__cycles_per_day=1).run_to(1)
    site.core.trading.cycles.add(site.now_s - HOUR, site.now_s, 19)
    assert "cycle_budget_spent" not in site.run_to(1.1).alarmed_h
    site.core.trading.cycles.add(site.now_s - HOUR, site.now_s, 2)
    assert "cycle_budget_spent" in site.run_to(1.2).alarmed_h
