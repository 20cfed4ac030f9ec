"""The scale of the BMS, the taper and the SoH, as the estimator keeps them."""

import math

import pytest
from pytest import approx

from controller.availability.direction import HIGH, LOW
from controller.config.site import Site
from controller.margins.estimation.belief import CAPACITY
from controller.margins.estimation.estimator import Estimator, EstimatorState
from controller.margins.estimation.excursion import Excursion
from tests.support import make_config


def estimator_of(assume="field"):
    return Estimator(Site.of(make_config(margin__assume=assume)), EstimatorState())


def floor_margin(added_sd):
    """At 1 % risk, with the prior's own doubt."""
    return 2.5758 * math.hypot(0.05, added_sd)


def refit(estimator, scale, sd=0.01, now_s=0):
    estimator.baseline.scale = lambda _: (scale, sd)
    return estimator.capacity.note_fit(now_s)


def test_the_floor_counts_against_the_most_only_once_it_is_measured():
    estimator = estimator_of()
    capacity = estimator.capacity
    refit(estimator, 0.8, sd=0.1)
    assert (capacity.usable, capacity.most) == approx((0.76, 0.85))
    capacity.note_arrival(5, Excursion(side=LOW))
    assert (capacity.state.measured_s, capacity.most) == (5, approx(0.85 * 0.95))
    refit(estimator, 0.01)
    assert capacity.scale == 0.1


@pytest.mark.parametrize("side", [HIGH, LOW])
def test_each_end_has_its_own_taper(side):
    tapered = Excursion(side=side, travelled=0.2, limited_at=0.17, limited_share=0.5)
    field, paper = estimator_of().capacity, estimator_of("paper").capacity
    for capacity in (field, paper):
        capacity.note_arrival(0, tapered)
    assert (field.taper(side), field.taper(-side), paper.taper(side)) == approx((0.06, 0.025, 0))


@pytest.mark.parametrize(
    ("scale", "sudden", "settled", "lost_s"),
    [(0.72, False, 0.7992, None), (0.88, False, 0.8008, None), (0.7, True, 0.7, 9), (0.9, True, 0.9, None)],
)
def test_a_sudden_change_of_the_scale_reopens_the_capacity(scale, sudden, settled, lost_s):
    estimator = estimator_of()
    state = estimator.capacity.state
    assert (refit(estimator, 0.5, sd=0.03), state.settled_scale) == (False, None)
    assert (refit(estimator, 0.8), state.settled_scale) == (False, 0.8)
    assert refit(estimator, scale, now_s=9) is sudden
    assert (state.settled_scale, state.lost_s) == (approx(settled), lost_s)
    assert estimator.belief.floor == approx(0.05)
    assert estimator.belief.margin(CAPACITY) == approx(floor_margin(0.025 * sudden), rel=1e-3)


def test_the_first_soh_is_a_guess_at_the_scale_and_a_later_step_is_doubt_about_the_floor():
    estimator = estimator_of()
    capacity = estimator.capacity
    assert (capacity.note_health(None), capacity.note_health(0.8)) == (False, True)
    assert capacity.scale == approx(0.8)
    assert (capacity.note_health(0.79), capacity.note_health(0.7)) == (False, True)
    assert (capacity.scale, estimator.belief.floor) == approx((0.8, 0.05))
    assert estimator.belief.margin(CAPACITY) == approx(floor_margin(0.1), rel=1e-3)


def test_an_soh_changes_no_scale_that_is_already_measured_or_assumed_exact():
    measured, exact = estimator_of(), estimator_of("paper")
    refit(measured, 0.9)
    measured.capacity.note_health(0.7)
    assert measured.state.baseline.slopes == [0, 0, 0]
    exact.capacity.note_health(0.7)
    assert (exact.state.baseline.slopes, refit(exact, 0.5), exact.capacity.scale) == ([0, 0, 0], False, 1)
