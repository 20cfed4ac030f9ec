import numpy as np
from pytest import approx

from controller.market.cycles import BINS_A_PERIOD, Cycles
from tests.support import make_config

DAY_S = 86400
BATTERY = make_config(battery__energy_mwh=20, battery__cycles_per_day=1.5).battery


def test_cycles_leave_the_budget_when_their_period_is_over():
    cycles = Cycles(BATTERY, -30 * DAY_S, {})
    cycles.add(0, 0, 40)
    cycles.add(2 * DAY_S, 2 * DAY_S, 200)
    assert (cycles.budget, cycles.used(3 * DAY_S), cycles.left(3 * DAY_S)) == approx((10.5, 12, -1.5))
    assert cycles.left_mwh(3 * DAY_S, DAY_S * np.array([6.9, 7, 9])).tolist() == approx([-30, 10, 210])


def test_a_new_site_cannot_spend_its_whole_period_at_once():
    assert Cycles(BATTERY, 0, {}).left_mwh(0, DAY_S * np.array([0, 1, 3, 30])).tolist() == approx(
        [30, 30, 90, 210]
    )


def test_the_count_stays_small_and_outlives_a_wrong_clock():
    cycles = Cycles(BATTERY, 0, bins := {})
    for now_s in range(0, 20 * DAY_S + 1, 1800):
        cycles.add(now_s, now_s, 1)
    cycles.add(900 * DAY_S, 900 * DAY_S, 1)
    assert len(bins) <= BINS_A_PERIOD + 2
    assert cycles.used(20 * DAY_S) == approx(7 * 48 / 20)


def test_what_a_meter_counted_over_a_long_time_is_spread_over_it():
    cycles = Cycles(BATTERY, None, {})
    cycles.add(0, 28 * DAY_S, 28 * 20)
    assert (cycles.since_s, cycles.used(28 * DAY_S), cycles.left(28 * DAY_S)) == approx((0, 7, 3.5))
