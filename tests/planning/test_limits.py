"""What a real battery and a real site add to the paper's problem, each with an answer worked out by hand."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

from controller.availability.direction import HIGH, LOW
from controller.planning.check import check_plan
from controller.planning.cycles import paced_budget_mwh
from controller.planning.planner import Planner
from controller.planning.problem import VisitRule
from tests.planning.problems import FCR, IDEAL, changed, planner_for, prices, problem_for, solve

TO_THE_ENDS = VisitRule(targets={HIGH: 1.0, LOW: 0.0}, factor=1e-3, widest=0.4)
SLOW = IDEAL | {"battery__energy_mwh": 80, "battery__soc_min": 0.05, "battery__soc_max": 0.95}
BUDGET = IDEAL | {"battery__cycles_per_day": 1, "battery__cycle_days": 1, "market__fcr__activation": True}
TWO_CYCLES = prices(48, 50, t2=10, t3=200, t6=10, t7=100)


@cache
def visitor(**keys):
    site, _ = planner_for(**keys)
    return site, Planner(site, TO_THE_ENDS)


def with_a_visit(keys, **more):
    """A problem whose margin is so dear that a visit has to pay, and its plan."""
    site, planner = visitor(**keys)
    problem = problem_for(site, fcr_price=16, price=50, margin=0.15, due=24, **more)
    problem = replace(problem, margin=replace(problem.margin, cost_eur=np.full(48, 1e4)))
    return site, problem, planner.plan(problem, lambda: 60)


def test_each_side_keeps_its_own_extra_free():
    site, planner = planner_for(**IDEAL)
    problem = problem_for(site, price=TWO_CYCLES, margin=0.05, discharge_extra=0.2, charge_extra=0.1)
    plan = planner.plan(problem, lambda: 60)
    assert (plan.soc.min(), plan.soc.max()) == approx((0.25, 0.85))
    steps = plan.as_json(site)["steps"]
    assert [steps[name][0] for name in ("discharge_margin", "charge_margin", "margin")] == [0.25, 0.15, 0.25]


def test_the_reserve_gets_what_lies_between_the_two_margins():
    plan = solve(IDEAL, soc=0.55, fcr_price=16, margin=0.05, discharge_extra=0.2, charge_extra=0.1)
    assert plan.reserves_mw[FCR] == approx(6)


def test_not_even_a_sold_trade_goes_below_empty():
    plan = solve(IDEAL, energy_mw=[5], fcr_mw=[0] * 4, empty_soc=0.2)
    assert plan.power_mw[0] == approx(3)


@pytest.mark.parametrize(("side", "target"), [(HIGH, 1.0), (LOW, 0.2)])
def test_a_visit_goes_to_the_side_allowed_and_clears_no_extra(side, target):
    _, _, plan = with_a_visit(IDEAL, visit_sides=(side,), empty_soc=0.2, discharge_extra=0.25)
    assert set(plan.visits) == {0, side}
    assert plan.soc[:-1][plan.visits != 0] == approx(target)
    assert plan.margins[:, -1] == approx((0, 0.25), abs=1e-3)


def test_with_no_side_allowed_there_is_no_visit():
    assert not with_a_visit(IDEAL, visit_sides=())[2].visits.any()


def test_a_slow_battery_reaches_an_end_past_its_limits_and_leaves_them_only_there():
    # From inside the margin to full is 0.2, and a step at full power is 0.125.
    site, problem, plan = with_a_visit(SLOW, visit_sides=(HIGH,))
    visits, outside = np.flatnonzero(plan.visits), np.flatnonzero(plan.soc > 0.95 + 1e-6)
    assert plan.soc[visits] == approx(1)
    assert all(np.abs(visits - point).min() <= 2 for point in outside)
    unvisited = replace(plan, visits=np.zeros_like(plan.visits))
    assert "leaves its limits" in "; ".join(check_plan(site, problem, unvisited, TO_THE_ENDS))


def test_the_grid_bounds_schedule_and_reserve_in_each_direction():
    keys = IDEAL | {"battery__energy_mwh": 100, "grid__import_mw": 9, "grid__export_mw": 6}
    plan = solve(keys, fcr_mw=[4] * 4, fcr_price=1000, price=prices(48, 0, t0=-900, t1=900))
    assert plan.power_mw[:2] == approx([-5, 2])
    assert plan.reserves_mw[FCR][4:] == approx(6)


def test_no_more_fcr_is_sold_than_is_prequalified_with_the_traders_share():
    site, planner = planner_for(**IDEAL, market__fcr__prequalified_mw=6)
    problem = problem_for(site, fcr_price=16, due=24)
    problem.reserves[FCR].committed_mw[4:6], problem.reserves[FCR].committed_mw[8:12] = 2, 7
    assert planner.plan(problem, lambda: 60).reserves_mw[FCR][:12] == approx([6] * 6 + [4] * 2 + [7] * 4)


def test_a_traders_sale_is_covered_and_never_bought_back():
    site, planner = planner_for(**IDEAL)
    problem = problem_for(site, soc=0.0, price=prices(48, 50, t1=40, t3=-100))
    problem.energy.committed_mw[3] = 7
    plan = planner.plan(problem, lambda: 60)
    assert plan.energy_mw[3] >= 7
    assert plan.power_mw == approx(plan.energy_mw)


def test_a_position_beyond_the_battery_is_a_shortfall_and_no_failure():
    plan = solve(IDEAL, fcr_mw=[50] * 4)
    assert plan.shortfalls_mw[FCR][:4] == approx(40)


def test_without_bidding_the_plan_trades_only_what_the_positions_need():
    plan = solve(IDEAL | {"market__bidding": False, "battery__wear_eur_mwh": 30}, soc=0.1, price=TWO_CYCLES,
                 fcr_mw=[0] * 8 + [6] * 4 + [0] * 36)  # fmt: skip
    assert (plan.energy_mw.sum(), np.abs(plan.energy_mw).sum()) == approx((-2, 2))


def test_the_cycle_budget_goes_to_the_best_cycle():
    plan = solve(BUDGET, soc=0.0, price=TWO_CYCLES, discharge_left_mwh=np.full(48, 12.0))
    assert plan.power_mw[[3, 7]] == approx([10, 2])


def test_activation_counts_toward_the_budget_over_the_rolling_period():
    # A MW of FCR discharges 0.05 MWh an hour.
    plan = solve(BUDGET, fcr_price=16, discharge_left_mwh=np.full(48, 4.8))
    assert np.convolve(plan.reserves_mw[FCR], np.ones(24)).max() == approx(4 * 24)
    assert plan.reserves_mw[FCR].sum() == approx(4 * 48)


def test_a_spent_budget_stops_new_bids_and_not_what_is_sold():
    plan = solve(BUDGET, soc=0.95, energy_mw=[1], fcr_mw=[0] * 4 + [6] * 4, price=TWO_CYCLES, fcr_price=16,
                 discharge_left_mwh=np.full(48, -3.0))  # fmt: skip
    assert plan.shortfalls_mw[FCR] == approx(0)
    assert plan.power_mw == approx(plan.energy_mw)
    assert plan.reserves_mw[FCR][8:24] == approx(0)


@pytest.mark.parametrize(("used_yesterday_mwh", "allowed_mwh"), [(0, 20), (40, 9.6), (70, -20.4)])
def test_a_plan_gets_only_its_share_of_a_long_budget(used_yesterday_mwh, allowed_mwh):
    # The budget is 70 MWh a week. Four of the days after the horizon, at 5 MWh each, still share it with yesterday.
    site, _ = planner_for(**IDEAL, battery__cycles_per_day=1)

    def left_mwh(instants_s):
        return 70.0 - used_yesterday_mwh * (instants_s <= 6 * 86400)

    assert paced_budget_mwh(site, 0, left_mwh)[-1] == approx(allowed_mwh)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"empty_soc": 0.1}, "below empty"),
        ({"discharge_left_mwh": np.full(48, 12.0)}, "more than the cycle budget"),
    ],
)
def test_the_check_knows_these_limits_too(change, fault):
    site, planner = planner_for(**IDEAL)
    problem = problem_for(site, price=TWO_CYCLES)
    plan = planner.plan(problem, lambda: 60)
    assert fault in "; ".join(check_plan(site, replace(problem, **change), plan))
    assert "limit of the grid" in "; ".join(check_plan(replace(site, grid_mw=(4, 10)), problem, plan))


def test_the_check_knows_the_extras_and_the_sides():
    site, problem, plan = with_a_visit(IDEAL, visit_sides=(HIGH,))
    for change, fault in (
        ({"visit_sides": (LOW,)}, "side that is ruled out"),
        ({"margin": replace(problem.margin, extra=np.array([[0], [0.1]]))}, "too low for the reserve"),
        ({"margin": replace(problem.margin, extra=np.array([[0.1], [0]]))}, "too high for the reserve"),
    ):
        assert fault in "; ".join(check_plan(site, replace(problem, **change), plan, TO_THE_ENDS))


def test_a_visit_never_widens_the_margin():
    site, planner = visitor(**IDEAL)
    problem = problem_for(site, soc=1.0, margin=0.02, growth=0.01, energy_mw=[0] * 4, fcr_mw=[0] * 4)
    problem.last_visits[2] = HIGH
    plan = planner.plan(replace(problem, margin=replace(problem.margin, residual=0.2)), lambda: 60)
    assert plan.visits[2] == HIGH
    assert plan.margin == approx(problem.margin.widest)


def test_without_bidding_a_review_finds_a_visit_between_the_positions():
    site, planner = visitor(**IDEAL, market__bidding=False, market__step_minutes=30)
    sold_mw = np.where(np.arange(96) // 8 == 3, 0, 4)
    problem = problem_for(site, margin=0.15, fcr_mw=sold_mw, visit_sides=(HIGH,), review_visits=True)
    problem = replace(problem, margin=replace(problem.margin, cost_eur=np.full(96, 100.0)))
    assert set(np.flatnonzero(planner.plan(problem, lambda: 60).visits) // 8) == {3}


@pytest.mark.parametrize("margin", [{"margin": 0.51}, {"margin": 0.36, "discharge_extra": 0.3, "soc": 0.65}])
def test_no_bid_trades_over_a_reserve_whose_margin_is_out_of_reach(margin):
    plan = solve(IDEAL, fcr_mw=[5] * 48, price=TWO_CYCLES, due=24, **margin)
    assert plan.shortfalls_mw[FCR] == approx(5)
    assert plan.energy_mw == approx(0)


def test_the_check_follows_the_margin_past_a_visit():
    site, problem, plan = with_a_visit(IDEAL, visit_sides=(HIGH,), growth=1e-3)
    assert check_plan(site, problem, plan, TO_THE_ENDS) == []
    assert "narrower than" in check_plan(site, problem, changed(plan, "margin", -1e-3, 47), TO_THE_ENDS)[0]


def test_the_block_that_pays_least_gets_the_visit():
    site, planner = visitor(**IDEAL)
    problem = problem_for(
        site, fcr_price=np.where(np.arange(48) // 4 == 3, 5, 16), price=50, margin=0.01, due=24
    )
    problem.margin.cost_eur[-1] = 1e5
    visits = np.flatnonzero(planner.plan(problem, lambda: 60).visits)
    assert (visits // 4).tolist() == [3]
