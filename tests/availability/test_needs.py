"""What the reserves need, against sums made by hand. Charging keeps 0.8 of the energy, and discharging 0.625."""

import numpy as np
import pytest
from pytest import approx

from controller.availability import needs
from controller.availability.direction import CHARGE, DISCHARGE
from controller.config.reserves import Product
from controller.config.site import Site
from tests.support import make_config

FCR, UP, DOWN = Product.FCR, Product.AFRR_UP, Product.AFRR_DOWN
SOLD = {FCR: 4.0, UP: 3.0, DOWN: 2.0}


def site(**keys):
    lossy = {
        "battery__energy_mwh": 40,
        "battery__charge_efficiency": 0.8,
        "battery__discharge_efficiency": 0.625,
    }
    return Site.of(make_config(**lossy, **keys))


def steady(sold_mw, steps=1):
    return {product: np.full(steps, size_mw) for product, size_mw in sold_mw.items()}


def test_each_direction_needs_the_reserves_that_can_be_called_in_it():
    assert needs.need(site(), SOLD, DISCHARGE) == (7, 4 / 4 + 3)
    assert needs.need(site(), SOLD, CHARGE) == (6, 4 / 4 + 2)
    assert needs.need(site(), {}, CHARGE) == (0, 0)


def test_the_window_lies_inside_the_operators_limits_and_what_is_kept():
    assert needs.window(site(), SOLD) == approx((0.16, 0.94))
    limited = site(battery__soc_min=0.1, battery__soc_max=0.8)
    assert needs.window(limited, SOLD, (0.01, 0.03)) == approx((0.29, 0.73))


def test_power_is_left_free_and_kept_against_calls_in_the_other_direction():
    assert needs.free_mw(site(), steady(SOLD, 2), np.array([[10, 5], [9, 7.5]])).tolist() == [
        [4, 0],
        [2, 0.5],
    ]
    assert needs.restoring_mw(site(), steady(SOLD)).ravel() == approx([0.2 + 1.5, 0.2 + 1])


def test_both_steps_that_meet_at_a_point_have_a_say():
    lowest, highest = needs.at_points(np.array([0.1, 0.3, 0.2]), np.array([0.9, 0.6, 0.7]))
    assert (lowest.tolist(), highest.tolist()) == ([0.1, 0.3, 0.3, 0.2], [0.9, 0.6, 0.6, 0.7])


def test_the_room_for_calls_follows_what_is_sold_now_and_what_was_an_hour_ago():
    sold_mw = {UP: np.array([4.0, 8, 0, 0, 0, 0, 0])}
    room_mwh = 40 * needs.room_soc(site(), sold_mw, None)
    assert room_mwh[DISCHARGE] == approx([1, 1.5, 0.5, 0.5, 0.5, 1, 0])
    assert not room_mwh[CHARGE].any()


@pytest.mark.parametrize(
    ("direction", "soc"), [(DISCHARGE, (3 * 3 - 3.25 * 1.5) / 25), (CHARGE, (3 * 2 - 3.25 * 0.5) / 50)]
)
def test_a_long_call_takes_what_restoration_cannot_bring_back(direction, soc):
    """It lasts 3 h beyond the energy held, and orders work against it for its last 3.25 h."""
    assert needs.long_call_soc(site(), SOLD, direction, 7.5) == approx(soc)
    assert needs.room_soc(site(), steady(SOLD), np.full((2, 1), 7.5))[direction] == approx(soc)


def test_there_is_no_long_call_without_afrr_or_without_restoration():
    little_mw = np.full((2, 1), 1.0)
    assert needs.room_soc(site(), steady({FCR: 4.0}), little_mw).ravel() == approx([0.012, 0.012])
    unrestored = site(market__intraday__enabled=False)
    assert needs.room_soc(unrestored, steady({UP: 4.0}), little_mw).ravel() == approx([0, 0.025])
    late = site(market__afrr__call_hours=1.25, market__intraday__lead_minutes=90)
    assert needs.long_call_soc(late, {UP: 4.0}, DISCHARGE, 9) == approx(1 / 25)
