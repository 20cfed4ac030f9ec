import numpy as np
import pytest
from pytest import approx

from tests.planning.problems import FCR, IDEAL, NONE, planner_for, prices, problem_for, solve


def test_buys_low_and_sells_high():
    plan = solve(IDEAL, soc=0.0, price=prices(48, 50, t2=10, t3=200))
    assert plan.power_mw[2:4] == approx([-10, 10])
    assert plan.objective_eur == approx(10 * (200 - 10))


@pytest.mark.parametrize(("peak", "sold_mwh"), [(130, 0), (145, 9.801)])
def test_a_cycle_has_to_pay_for_losses_and_wear(peak, sold_mwh):
    # Break-even is 100 / 0.99**2 + 36.5 = 138.53.
    plan = solve(NONE, soc=0.0, price=prices(48, 100, t1=peak))
    assert plan.power_mw.clip(0).sum() == approx(sold_mwh)


@pytest.mark.parametrize(("margin", "fcr_mw"), [(0.0, 10.0), (0.1, 8.0), (0.16, 6.8), (0.5, 0.0)])
def test_the_margin_comes_off_the_reserve(margin, fcr_mw):
    # Half an hour each way takes 0.1 of the capacity per MW.
    plan = solve(IDEAL, fcr_price=16, margin=margin)
    assert plan.reserves_mw[FCR] == approx(fcr_mw)
    assert plan.objective_eur == approx(48 * 16 * fcr_mw)


def test_a_spike_costs_the_whole_block():
    plan = solve(IDEAL, fcr_price=16, price=prices(48, 0, t5=1000))
    assert plan.reserves_mw[FCR][:12] == approx([10] * 4 + [0] * 4 + [10] * 4)
    assert plan.objective_eur == approx(44 * 160 + 10 * 1000)


def test_the_energy_buffer_holds_at_both_ends_of_a_step():
    # 4 MW sold needs an SOC of 0.2 when the hour ends too, so only 3 of the 5 MWh can go.
    plan = solve(IDEAL, fcr_mw=[4] * 4, price=prices(48, 0, t3=1000), energy_mw=[0] * 3)
    assert plan.power_mw[3] == approx(3)


def test_the_reserve_takes_its_power_first():
    plan = solve(IDEAL | {"battery__energy_mwh": 100}, fcr_mw=[7] * 4, price=prices(48, 0, t1=1000))
    assert plan.power_mw[1] == approx(3)


def test_awards_stay_as_they_are_whatever_the_price():
    plan = solve(IDEAL, energy_mw=[2, -2], fcr_mw=[1] * 4, price=prices(48, 0, t0=-500, t1=900), fcr_price=99)
    assert plan.energy_mw[:2] == approx([2, -2])
    assert plan.reserves_mw[FCR][:4] == approx(1)


def test_energy_that_is_not_there_becomes_imbalance():
    plan = solve(IDEAL, soc=0.3, energy_mw=[5], fcr_mw=[0] * 4)
    assert plan.power_mw[0] == approx(3)
    assert plan.objective_eur == approx(-2 * 1e4)


def test_imbalance_is_taken_before_a_shortfall():
    plan = solve(IDEAL, energy_mw=[4], fcr_mw=[5] * 4)
    assert plan.power_mw[0] == approx(2.5)
    assert plan.shortfalls_mw[FCR] == approx(0)


def test_a_reserve_that_cannot_be_held_shows_as_shortfall():
    plan = solve(IDEAL, soc=0.1, fcr_mw=[6] * 4)
    assert plan.shortfalls_mw[FCR][:2] == approx([4, 0])


@pytest.mark.parametrize("exact", [False, True])
def test_a_full_battery_does_not_burn_energy_at_a_negative_price(exact):
    keys = NONE | {"planner__exact": exact, "battery__wear_eur_mwh": 0}
    plan = solve(keys, soc=1.0, price=prices(48, 0, t0=-3000))
    assert plan.power_mw[0] == 0
    assert plan.objective_eur == approx(0)


@pytest.mark.parametrize("minutes", [15, 30, 60])
def test_the_step_length_does_not_change_the_answer(minutes):
    price = np.repeat(prices(48, 0, t5=1000), 60 // minutes)
    plan = solve(IDEAL | {"market__step_minutes": minutes}, fcr_price=16, price=price)
    assert plan.objective_eur == approx(44 * 160 + 10 * 1000)


def test_an_outage_gets_no_bids():
    available = np.where(np.arange(48) // 4 == 2, 0, 10)
    plan = solve(IDEAL, fcr_price=16, price=prices(48, 0, t9=1000), available=available)
    assert plan.reserves_mw[FCR][8:12] == approx(0)
    assert plan.power_mw[8:12] == approx(0)


def test_aware_pays_for_a_visit_only_when_the_margin_is_wide():
    narrow = solve({}, fcr_price=16, margin=0.005, growth=1.8e-4)
    wide = solve({}, fcr_price=16, margin=0.14, growth=1.8e-4)
    assert not narrow.visits.any()
    assert narrow.margin[-1] == approx(0.005 + 47 * 1.8e-4)
    first = np.flatnonzero(wide.visits)[0]
    assert wide.margin[first + 1] == approx(0.8 * wide.margin[first])


def test_aware_escapes_a_margin_that_bars_both_knees_and_sells_no_reserve_on_the_way():
    plan = solve({}, fcr_price=16, margin=0.16, growth=1.8e-4)
    visits = np.flatnonzero(plan.visits)
    assert plan.margin[-1] < 0.08
    assert plan.reserves_mw[FCR][visits] == approx(0)
    assert plan.reserves_mw[FCR][visits - 1] == approx(0)


def test_adaptive_stays_inside_its_margin():
    plan = solve({"margin__policy": "adaptive"}, margin=0.16, price=prices(48, 0, t9=2000))
    assert (plan.soc.min(), plan.soc.max()) == approx((0.16, 0.84))


def test_german_bids_come_in_lots_and_need_no_imbalance():
    price = 80 + 150 * np.sin(np.arange(192) / 96 * 4 * np.pi)
    plan = solve(NONE, "de", fcr_price=16, price=price, margin=0.05, due=96)
    assert set(plan.reserves_mw[FCR][:96]) <= set(range(9))
    assert plan.energy_mw[:96] * 10 == approx(np.round(plan.energy_mw[:96] * 10))
    assert np.abs(plan.energy_mw[:96]).sum() > 10
    assert plan.power_mw == approx(plan.energy_mw, abs=1e-6)


@pytest.mark.parametrize(("power_mw", "bid_mw"), [(10, 8), (3, 2), (1.2, 0)])
def test_the_power_ratio_and_the_minimum_bid(power_mw, bid_mw):
    plan = solve(NONE | {"battery__power_mw": power_mw}, "de", fcr_price=16, due=96)
    assert plan.reserves_mw[FCR][:96] == approx(bid_mw)


def test_a_solve_that_breaks_down_without_perturbation_is_repeated_with_it(monkeypatch):
    """HiGHS does so on about one cold start in seven with aFRR, and then leaves no status."""
    site, planner = planner_for("de", **NONE)
    highs, problem = planner._linear.program.highs, problem_for(site, fcr_price=16)
    expected, run = planner.plan(problem, lambda: 60), highs.run

    def fragile():
        _, perturbation = highs.getOptionValue("dual_simplex_cost_perturbation_multiplier")
        return run() if perturbation else highs.clearSolver()

    monkeypatch.setattr(highs, "run", fragile)
    assert planner.plan(problem, lambda: 60).objective_eur == approx(expected.objective_eur)


def test_imbalance_against_a_purchase_never_charges_and_discharges_at_once():
    site, planner = planner_for("de", **NONE)
    problem, before = problem_for(site, soc=0.95, energy_mw=[-1] * 8), planner._linear.solves
    plan = planner.plan(problem, lambda: 60)
    assert plan.soc[:9].max() == approx(1)
    assert planner._linear.solves == before + 1
