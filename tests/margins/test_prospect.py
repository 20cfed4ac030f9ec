"""What `calibrated` tells the tick and the plan, from a belief that is set by hand."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.availability.direction import HIGH, LOW
from controller.config.reserves import Product
from controller.config.site import Site
from controller.margins.calibrated import Calibrated
from controller.margins.estimation.belief import CAPACITY
from controller.margins.estimation.estimator import Estimator, EstimatorState
from controller.margins.paper import Adaptive, AdaptiveState, Aware
from controller.margins.policy import Estimate, Outlook
from controller.margins.worth import Economics
from tests.support import make_config


def learned(ends=(HIGH, LOW), soc=0.3, **keys):
    """A battery with nine tenths of the scale, that was at these ends some days ago."""
    site = Site.of(make_config(**{"market__step_minutes": 30, "planner__horizon_hours": 48, **keys}))
    state = EstimatorState(last_soc=soc, last_s=1e6, learned_s=0 if ends else None, resolution=0.004)
    estimator = Estimator(site, state)
    for side in ends:
        shown = 0.02 if side == HIGH else -0.07
        estimator.belief.measure(side, shown, 1e-6)
        estimator.belief.clear(side, shown)
        estimator.belief.advance(0.2, 30)
        state.visits.tried += 20
    state.capacity.measured_s = 9e5 if LOW in ends else None
    state.capacity.charge_taper, state.capacity.discharge_taper = 0.02, 0.04
    state.baseline.slopes = [0.1, -0.1, -0.001]
    estimator = Estimator(site, state)
    return Calibrated(site, estimator), estimator


def outlook():
    steps = np.arange(96)
    power_mw = 3 * np.sin(steps / 5)
    return Outlook(
        power_mw=power_mw,
        load=np.abs(power_mw) / 10 + 0.08,
        reserves_mw={Product.FCR: np.full(96, 8.0)},
        prices={Product.DAY_AHEAD: 80 + 60 * np.sin(steps / 4), Product.FCR: 15 + 5 * np.cos(steps / 9)},
        binding=steps < 40,
    )


def test_the_estimate_counts_down_from_full_in_the_nameplates_energy():
    policy, estimator = learned()
    scale, floor, error = estimator.capacity.scale, estimator.belief.floor, estimator.error
    estimate = policy.estimate(0.3)
    assert scale == approx(0.91, abs=0.01)
    assert estimate.soc == approx(1 - scale * (0.7 - error))
    assert estimate.empty_soc == approx(1 - scale * (1 - floor))
    assert estimate.unusable == approx((0.02 * scale, estimate.empty_soc + 0.04 * scale))
    doubt = [scale * estimator.margin(side) for side in (HIGH, LOW)]
    assert estimate.margins == approx(np.add(estimate.unusable, doubt))
    assert estimate.drift_per_hour == approx(scale * (estimator.belief.drift(0, 1) - 0.001))
    assert 0.3 + policy.centre == approx((estimate.soc - estimate.empty_soc) / (1 - estimate.empty_soc))
    assert (policy.estimate(1.5).soc, policy.estimate(-0.5).soc) == (1, 0)
    assert (Estimate(0.5, 0.25, 0.125).lowest, Estimate(0.5, 0.25, 0.125).highest) == (0.25, 0.625)


def test_an_operators_limit_is_where_the_bms_shows_it_and_needs_no_margin():
    policy, estimator = learned(battery__soc_min=0.3, battery__soc_max=0.7)
    estimator.belief.shift(0.2)
    estimate, usable = policy.estimate(0.5), estimator.capacity.usable
    assert 0.3 + estimate.discharge_margin == approx(policy.estimate(0.3).soc)
    assert 0.3 + estimate.unusable[1] == approx(policy.estimate(0.3).soc)
    assert estimate.empty_soc == approx(1 - usable + 0.3 * usable)
    estimator.belief.shift(-0.4)
    assert 0.7 - policy.estimate(0.5).charge_margin == approx(policy.estimate(0.7).soc)
    assert 0.3 + policy.estimate(0.5).unusable[1] == approx(estimate.empty_soc)


def test_a_battery_with_more_than_its_nameplate_counts_as_just_that():
    policy, estimator = learned()
    estimator.capacity.scale = 1.5
    assert policy.estimate(0.5).empty_soc == approx(0)
    assert policy.rule.widest == 1


@pytest.mark.parametrize("ends", [(HIGH,), (HIGH, LOW)])
def test_the_margin_around_the_soc_is_that_of_the_end_that_it_is_at(ends):
    (full, estimator), (empty, _), (between, _) = (learned(ends, soc) for soc in (1, -0.1, 0.4))
    high, low, capacity = (estimator.margin(side) for side in (HIGH, LOW, CAPACITY))
    span, stranded, share = 1 - estimator.belief.floor, 0.03 * (LOW in ends), 0.4 + between.centre
    assert (full.margin, empty.margin) == approx((high / span, low / span + stranded))
    squared = share * high**2 + (1 - share) * low**2 - share * (1 - share) * capacity**2
    assert between.margin == approx(squared**0.5 / span + (1 - share) * stranded)


def figures(prospect):
    path = prospect.margins
    series = (
        path.growth,
        path.floor,
        path.cost_eur,
        *path.extra[::-1],
        prospect.soc_drift,
    )
    return [path.initial, path.residual, *(np.mean(one * np.linspace(1, 2, 96)) for one in series)]


PINNED = {
    "new": ((), {}),
    "full": ((HIGH,), {}),
    "both": ((HIGH, LOW), {}),
    "low": ((HIGH, LOW), {"battery__soc_max": 0.9}),
    "paper": ((HIGH,), {"margin__assume": "paper"}),
}
FIGURES = {
    "new": ((HIGH,), [0.087478, 0.10876, 0.0011536, 0.050013, 1675.3, 0.33398, 0.027368, 0.00024437]),
    "full": ((HIGH,), [0.081901, 0.10876, 0.0014361, 0.025561, 430.02, 0.33235, 0.027368, 0.00024437]),
    "both": ((HIGH,), [0.10023, 0.099007, 0.001244, 0.019004, 186.7, 0.31783, 0.027368, 0.00015878]),
    "low": ((LOW,), [0.074338, 0.095352, 0.0012849, 0.015219, 29.364, 0.3015, 0.033773, 0.00015878]),
    "paper": ((HIGH, LOW), [0.081506, 0.10623, 0.0013924, 0.0254, 364.2, 0, 0, -1.8548e-05]),
}


@pytest.mark.parametrize("case", PINNED)
def test_the_prospect_is_the_one_that_the_benchmarks_ran_with(case):
    """No formula gives these. Change them only together with a run of the `batteries` benchmark."""
    ends, keys = PINNED[case]
    prospect = learned(ends, **keys)[0].prospect(outlook())
    assert (prospect.visit_sides, figures(prospect)) == (
        FIGURES[case][0],
        approx(FIGURES[case][1], rel=2e-4, abs=1e-8),
    )


def test_a_plan_takes_an_adaptive_margin_as_given():
    prospect = Adaptive(Site.of(make_config()), AdaptiveState(0.1)).prospect(outlook())
    assert figures(prospect) == [0.1, 0, 0, 0, 0, 0, 0, 0]


def test_aware_aims_past_each_knee_that_the_limits_leave_in_reach():
    def aware(**keys):
        return Aware(Site.of(make_config(market__step_minutes=30, **keys)), AdaptiveState(0.1))

    rule = aware().rule
    assert (rule.targets[LOW], rule.targets[HIGH], rule.factor) == approx((0.13, 0.92, 0.8**0.5))
    assert (rule.widest, aware().growth) == approx((0.16 + 144 * 1.8e-4, 0.9e-4))
    just = aware(
        battery__knee_low=0.25,
        battery__knee_high=0.75,
        margin__knee_depth=0.0625,
        battery__soc_min=0.1875,
        battery__soc_max=0.8125,
    )
    assert just.rule.targets == {LOW: 0.1875, HIGH: 0.8125}
    barred = aware(battery__soc_min=0.14, battery__soc_max=0.91).rule
    assert barred.targets == {}


def test_the_margin_has_no_step_at_an_soc_of_zero():
    assert learned(soc=0.0)[0].margin == approx(learned(soc=1e-9)[0].margin)


def test_decades_without_a_visit_to_empty_leave_the_margins_positive():
    policy, estimator = learned()
    estimator.belief.advance(0.1, 3e5)
    assert min(policy.estimate(0.5).margins) > 0


def test_a_visit_is_worth_every_reserve_and_costs_those_that_lean_on_its_side():
    site = Site.of(
        make_config(market__step_minutes=30, planner__horizon_hours=48, market__afrr__enabled=True)
    )
    flat = np.ones(96)

    def economics(side, pay):
        sold = {"reserves_mw": {Product.FCR: 0 * flat, Product.AFRR_UP: 4 * flat}}
        prices = {Product.DAY_AHEAD: 80 * flat, Product.FCR: 0 * flat, Product.AFRR_UP: pay * flat}
        return Economics.of(site, replace(outlook(), **sold, prices=prices), side, usable_soc=0.8)

    up = site.reserves[Product.AFRR_UP]
    assert economics(HIGH, 50).reserve_eur_h == approx(2 * (50 - up.wear_eur_mw_h) / up.range_per_mw)
    assert economics(HIGH, 50).visit_eur == economics(HIGH, 90).visit_eur
    assert economics(LOW, 90).visit_eur - economics(LOW, 50).visit_eur == approx(
        40 * 4 * 0.8 / up.range_per_mw
    )
