"""What is there, and how a reserve stands against it. The battery has 20 MWh and no losses."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from controller.availability.availability import Availability
from controller.availability.direction import CHARGE, DIRECTIONS, DISCHARGE
from controller.availability.energy import energy_from
from controller.availability.power import Bound, Cause, Limit, power_in, power_over, site_limits
from controller.config.reserves import Product
from controller.config.site import Site
from tests.support import make_config

FCR, UP, DOWN = Product.FCR, Product.AFRR_UP, Product.AFRR_DOWN
both_ways = pytest.mark.parametrize(("direction", "afrr"), [(CHARGE, DOWN), (DISCHARGE, UP)])


def site(**keys):
    lossless = {"battery__charge_efficiency": 1, "battery__discharge_efficiency": 1}
    return Site.of(make_config(battery__energy_mwh=20, **lossless, **keys))


SITE = site()


def there(direction, power_mw=10.0, energy_mwh=10.0):
    """With plenty in the other direction."""
    order = 1 if direction is CHARGE else -1
    power = (Bound(power_mw, Cause.BMS), Bound(99, Cause.RATING))[::order]
    energy = (Bound(energy_mwh, Cause.SOC), Bound(99, Cause.SOC))[::order]
    cases = dict.fromkeys(("reported", "likely", "worst"), energy)
    return Availability(site=SITE, now_s=0, allowed_mw=(10, 10), power=power, ahead=(), **cases)


def test_the_energy_reaches_to_the_operators_limits_and_says_so():
    assert energy_from(SITE.battery, 0.25) == ((15, Cause.SOC), (5, Cause.SOC))
    limited = site(battery__soc_min=0.1, battery__soc_max=0.9).battery
    assert energy_from(limited, 0.25, (0.05, 0.2)) == (
        (approx(12), Cause.SOC_LIMIT),
        (approx(-1), Cause.SOC_LIMIT),
    )


def test_the_first_of_the_lowest_limits_names_the_cause_from_its_start_until_its_end():
    limits = [
        *site_limits(site(grid__import_mw=10, grid__export_mw=6)),
        Limit(Cause.OUTAGE, (0, 0), 100, 200),
        Limit.one_way(Cause.BMS, DISCHARGE, 7),
    ]
    assert [power_in(limits, way, 0) for way in DIRECTIONS] == [(10, Cause.RATING), (6, Cause.GRID)]
    assert [power_in(limits, CHARGE, at_s).amount for at_s in (99, 100, 199, 200)] == [10, 0, 0, 10]
    assert [power_in(limits, CHARGE, 0, end_s).amount for end_s in (100, 101)] == [10, 0]
    assert Limit.one_way(Cause.BMS, CHARGE, 3).most_mw == (3, math.inf)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(*[st.integers(0, 9)] * 4), max_size=4))
def test_a_step_has_the_power_that_is_there_in_each_of_its_seconds(drawn):
    limits = [
        Limit(Cause.BMS, (one, other), start_s, start_s + 1 + lasts_s)
        for one, other, start_s, lasts_s in drawn
    ]
    by_second = [[power_in(limits, way, at_s).amount for at_s in range(18)] for way in DIRECTIONS]
    least = np.reshape(by_second, (2, 6, 3)).min(axis=2).tolist()
    assert power_over(limits, np.arange(0, 18, 3), 3).tolist() == least
    assert [[power_in(limits, way, s, s + 3).amount for s in range(0, 18, 3)] for way in DIRECTIONS] == least


@both_ways
@pytest.mark.parametrize(
    ("power_mw", "energy_mwh", "cover"),
    [
        (10, 10, (1, 6, Cause.BMS, 0.35, 0)),
        (10, 4, (1, 3, Cause.SOC, 0.05, 0)),
        (4.5, 10, (0.75, 0.5, Cause.BMS, 0.35, 0)),
        (5.98, 10, (1, 1.98, Cause.BMS, 0.35, 0)),
        (10, 2.99, (1, 1.99, Cause.SOC, -0.0005, 0.01)),
        (10, 2.97, (0.99, 1.97, Cause.SOC, -0.0015, 0.03)),
        (3, 2.4, (0.5, 0, Cause.BMS, -0.03, 0.6)),
        (10, -1, (0, 0, Cause.SOC, -0.2, 4)),
    ],
)
def test_reserves_that_are_stacked_share_a_lack(direction, afrr, power_mw, energy_mwh, cover):
    """Together they need 6 MW and 3 MWh."""
    available, sold_mw = there(direction, power_mw, energy_mwh), {FCR: 4, afrr: 2}
    assert available.cover(sold_mw, afrr, available.likely) == approx(cover)
    fcr = available.cover(sold_mw, FCR, available.likely)
    assert (fcr.share, fcr.short) == (approx(cover[0]), cover[0] < 1)
    assert fcr.deliverable_mw == approx(max(min(power_mw - 2, (energy_mwh - 2) * 4), 0))


@both_ways
def test_a_reserve_that_is_not_sold_or_not_called_that_way_lacks_nothing(direction, afrr):
    available, other = there(direction, 0, -1), ({UP, DOWN} - {afrr}).pop()
    unsold = available.cover({FCR: 4}, afrr, available.likely)
    assert (unsold.share, unsold.lacking_mwh) == (1, 0)
    assert available.share({other: 2}, other, 2) == 1
    assert available.cover({FCR: 4}, FCR, None) is None
    assert replace(there(direction), likely=None).share({FCR: 4}, FCR, 4) == 0


@pytest.mark.parametrize(("held_mw", "share"), [(4, 1), (3.99, 1), (3.9, 0.975), (1, 0.25), (0, 0)])
def test_no_more_is_there_than_the_command_holds(held_mw, share):
    assert there(CHARGE).share({FCR: 4}, FCR, held_mw) == share


@both_ways
def test_an_excuse_covers_only_its_own_direction_and_kind(direction, afrr):
    empty, weak = there(direction, energy_mwh=0), there(direction, 1, 0)
    assert empty.excusing(energy=[direction], power=[]).share({FCR: 4}, FCR, 4) == 1
    assert empty.excusing(energy=[direction.opposite], power=[]).share({FCR: 4}, FCR, 4) == 0
    assert weak.excusing(energy=[direction], power=[]).share({FCR: 4}, FCR, 4) == 0.25
    assert weak.excusing(energy=[direction], power=[direction]).share({FCR: 4}, FCR, 4) == 1
    assert [there(direction, energy_mwh=mwh).is_spent(direction) for mwh in (0.9, 1, 1.1)] == [
        True,
        True,
        False,
    ]


def test_a_limit_with_only_one_end_holds_only_from_it_or_until_it():
    limits = [
        Limit(Cause.RATING, (9, 9)),
        Limit(Cause.OUTAGE, (1, 9), start_s=6),
        Limit(Cause.GRID, (9, 2), end_s=3),
    ]
    assert power_over(limits, np.arange(0, 9, 3), 3).tolist() == [[9, 9, 1], [2, 9, 9]]
