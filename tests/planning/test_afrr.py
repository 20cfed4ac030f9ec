"""aFRR beside FCR and energy. A MW of aFRR holds 1 MWh one way, and a MW of FCR half a MWh each way."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.availability.direction import HIGH
from controller.config.reserves import Product
from controller.planning.check import check_plan
from tests.planning.problems import IDEAL, changed, planner_for, prices, problem_for, solve
from tests.planning.test_limits import visitor, with_a_visit

AFRR = IDEAL | {"market__afrr__enabled": True, "market__afrr__room_mwh_per_mw": 0}
LARGE = AFRR | {"battery__energy_mwh": 100}
UP, DOWN = Product.AFRR_UP, Product.AFRR_DOWN


def sizes_mw(plan, step=24):
    return [size_mw[step] for size_mw in plan.reserves_mw.values()]


@pytest.mark.parametrize(
    ("fcr", "up", "down", "sold_mw"),
    [(16, 10, 5, [10, 0, 0]), (16, 20, 5, [0, 10, 0]), (16, 5, 20, [0, 0, 10])],
)
def test_the_energy_goes_to_the_reserve_that_pays_most_for_it(fcr, up, down, sold_mw):
    assert sizes_mw(solve(AFRR, fcr_price=fcr, afrr_price=(up, down))) == approx(sold_mw)


def test_power_stacks_in_each_direction_apart():
    plan = solve(LARGE, fcr_mw=[3] * 48, afrr_price=(10, 10), energy_mw=[2, -1] + [0] * 46)
    assert sizes_mw(plan, 0) == approx([3, 5, 6])
    assert sizes_mw(plan) == approx([3, 7, 7])


def test_power_stays_free_to_restore_the_soc():
    plan = solve(LARGE | {"market__intraday__enabled": True}, afrr_price=(10, 10))
    assert sizes_mw(plan) == approx([0, 10 / 1.5, 10 / 1.5])


@pytest.mark.parametrize(("call_hours", "sold_mw"), [(4, 5.5), (2, 10 / 1.5)])
def test_a_long_call_is_covered_by_energy_and_restoration_together(call_hours, sold_mw):
    # Hourly orders help from 1.5 h on. For 4 h: 4 x 5.5 MW = 10.75 MWh + 2.5 h x 4.5 MW.
    keys = AFRR | {"market__intraday__enabled": True, "market__fcr__enabled": False}
    keys |= {"battery__energy_mwh": 21.5 if call_hours == 4 else 24, "market__afrr__call_hours": call_hours}
    plan = solve(keys, afrr_price=(10, 10), fcr_price=-1, energy_mw=[0] * 48)
    assert sum(sizes_mw(plan)) == approx(2 * sold_mw)


def test_the_check_covers_a_long_call():
    site, planner = planner_for(**AFRR, market__intraday__enabled=True, battery__energy_mwh=20)
    problem = problem_for(site, afrr_price=(10, 10), fcr_price=-1, energy_mw=[0] * 48)
    plan = planner.plan(problem, lambda: 60)
    faults = check_plan(
        site, problem, changed(changed(plan, ("reserves_mw", UP), 0.5), ("reserves_mw", DOWN), 0.5)
    )
    assert faults == [
        "step 0: a long upward call would empty it",
        "step 0: a long downward call would fill it",
    ]


@pytest.mark.parametrize("seed", range(3))
def test_the_lots_are_as_good_as_those_of_the_milp(seed):
    keys = {"market__afrr__enabled": True, "margin__policy": "none", "battery__energy_mwh": 10 + 5 * seed}
    keys |= {"market__step_minutes": 60, "market__day_ahead__step_mw": 0}
    (site, fast), (_, exact) = planner_for("de", **keys), planner_for("de", **keys, planner__exact=True)
    rng = np.random.default_rng(seed)
    fcr, up, down = np.repeat(rng.uniform(4, 20, (3, 12)), 4, axis=1)
    problem = problem_for(site, price=rng.normal(90, 30, 48), fcr_price=fcr, afrr_price=(up, down), due=12)
    best = exact.plan(problem, lambda: 600)
    assert best.complete
    assert 0.997 <= fast.plan(problem, lambda: 60).objective_eur / best.objective_eur <= 1.0002


def test_each_direction_leans_on_its_own_margin_and_comes_in_whole_lots():
    plan = solve(
        AFRR,
        afrr_price=(10, 10),
        fcr_price=-1,
        energy_mw=[0] * 48,
        discharge_extra=0.25,
        charge_extra=0.05,
        due=24,
    )
    assert sizes_mw(plan, 0) == approx([0, 2, 4])


def test_a_battery_that_visits_full_still_sells_upward():
    _, _, plan = with_a_visit(AFRR, visit_sides=(HIGH,), afrr_price=(20, 1))
    fcr_mw, up_mw, down_mw = sizes_mw(plan, np.flatnonzero(plan.visits)[0])
    assert (fcr_mw, down_mw) == approx((0, 0))
    assert up_mw == 3  # The block starts half full, and 0.15 of that is margin.


def test_an_offer_asks_more_where_day_ahead_would_pay_for_the_same_power():
    # 10 MW sold in one hour of the second block would earn 790 EUR, or 19.75 EUR per MW and hour of that block.
    plan = solve(LARGE, soc=0.5, afrr_price=(20, 0), price=prices(48, 0, t5=79), due=24)
    assert plan.position_mw(UP)[:8] == approx(10)
    free, dear = plan.prices[UP][[0, 4]]
    assert 20 < free < dear
    assert plan.prices[UP][24] == approx(20)
    assert solve(LARGE, afrr_price=(20, 0), price=prices(48, 0, t5=81), due=24).position_mw(UP)[4] == 0


def test_nothing_is_offered_with_no_prices():
    assert not np.any(list(solve(AFRR, afrr_price=(0, 0), fcr_price=-1, due=24).reserves_mw.values()))


def test_what_is_sold_is_still_held_after_afrr_is_switched_off():
    sold_mw = [0] * 4 + [8] * 4 + [0] * 40
    plan = solve(
        IDEAL | {"battery__energy_mwh": 100},
        afrr_price=(0, 0),
        afrr_mw=(sold_mw, [0] * 48),
        price=prices(48, 0, t5=900),
        fcr_price=-1,
    )
    assert plan.shortfalls_mw[UP] == approx(0)
    assert plan.power_mw[5] == approx(2)
    assert len(solve(IDEAL | {"battery__energy_mwh": 100}).reserves_mw) == 1


@pytest.mark.parametrize(
    ("field", "by", "fault"),
    [
        (("reserves_mw", UP), 0.5, "aFRR up bid is not in whole lots"),
        (("reserves_mw", UP), 1, "too low for the reserve"),
        (("reserves_mw", DOWN), 1, "too high for the reserve"),
        (("reserves_mw", DOWN), 6, "aFRR down bid is out of range"),
        (("shortfalls_mw", UP), 1, "bids aFRR up that it cannot hold"),
        (("prices", DOWN), -99, "asks less than its wear"),
    ],
)
def test_the_check_covers_afrr(field, by, fault):
    site, planner = planner_for(**AFRR)
    problem = problem_for(site, afrr_price=(10, 10), energy_mw=[0] * 48, due=24)
    plan = planner.plan(problem, lambda: 60)
    assert plan.as_json(site)["steps"]["afrr_down_mw"][0] == 5
    assert fault in "; ".join(check_plan(site, problem, changed(plan, field, by)))


def test_fcr_takes_the_room_that_whole_lots_of_afrr_will_leave():
    # Each side has 4.5 MWh. aFRR pays more for them, but can use only 4.
    site, planner = planner_for(**AFRR, market__fcr__step_mw=1)
    problem = problem_for(site, fcr_price=8, afrr_price=(10, 10), energy_mw=[0] * 48, margin=0.05, due=24)
    for product in (UP, DOWN):
        problem.reserves[product].due[:] = False
    assert sizes_mw(planner.plan(problem, lambda: 60), 0) == approx([1, 4, 4])


@pytest.mark.parametrize("we_bid", [True, False])
def test_between_the_gates_a_visit_is_added_only_where_we_bid(we_bid):
    """A trader who sells the reserves has been told the time of the visits."""
    site, planner = visitor(**AFRR)
    sold_mw = [] if we_bid else [0] * 48
    problem = problem_for(
        site, margin=0.1, afrr_price=(1, 1), afrr_mw=(sold_mw, sold_mw), fcr_mw=sold_mw, visit_sides=(HIGH,)
    )
    # Only what is left at the end costs much, so a late visit pays.
    margin = replace(problem.margin, growth=np.full(48, 1e-3), cost_eur=1e5 * (np.arange(48) == 47))
    problem = replace(problem, margin=margin, last_visits=(np.arange(48) == 4).astype(np.int8))
    first, *later = np.flatnonzero(planner.plan(problem, lambda: 60).visits)
    assert (first, [point > 40 for point in later]) == (4, [True] * we_bid)
