import numpy as np
import pytest
from pytest import approx

from controller.availability.direction import HIGH, LOW
from controller.margins.estimation.belief import CAPACITY, Belief, BeliefState


def width(belief):
    return belief.margin(HIGH)


def live(belief, rng, jumps, bias=1e-3, noise=0.0):
    """A week of FCR, then a visit, again and again. Returns how often the error lay in the margin."""
    covered = 0
    for _ in range(jumps):
        belief.advance(0.1, 168)
        error = bias * 16.8 + rng.normal(0, noise * 0.1 * 168**0.5)
        covered += abs(error - belief.error) <= width(belief)
        belief.measure(HIGH, error + rng.normal(0, 0.001), 0.001**2)
        belief.clear(HIGH, 0.0)
    return covered / jumps


def a_week_on(belief):
    later = Belief(
        BeliefState(**{**vars(belief.state), "exposure": type(belief.state.exposure)()}), 0.01, "paper"
    )
    later.advance(0.1, 168)
    return later.error, width(later)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_it_starts_cautious():
    assert width(Belief(BeliefState(), 0.01, "paper")) == approx(2.576 * 0.035, rel=0.02)


@pytest.mark.parametrize("bias", [1e-3, 3e-3, -1e-3])
def test_it_learns_the_bias_and_narrows_the_margin(rng, bias):
    belief = Belief(BeliefState(), 0.01, "paper")
    assert live(belief, rng, 15, bias) == 1
    error, margin = a_week_on(belief)
    assert error == approx(16.8 * bias, abs=0.001)
    assert margin < 0.008


@pytest.mark.parametrize("risk", [0.2, 0.05, 0.01])
def test_it_learns_the_noise_and_keeps_its_promise(rng, risk):
    belief = Belief(BeliefState(), risk, "paper")
    assert 0.2 * risk < 1 - live(belief, rng, 1500, noise=1e-2) < 1.25 * risk


def test_one_outlier_moves_no_estimate_and_is_soon_forgotten(rng):
    belief = Belief(BeliefState(), 0.01, "paper")
    live(belief, rng, 20)
    live(belief, rng, 1, bias=0.01)
    error, margin = a_week_on(belief)
    assert error == approx(0.0168, abs=0.001)
    assert margin > 0.1
    live(belief, rng, 8)
    assert a_week_on(belief) == approx((0.0168, 0), abs=0.01)


@pytest.mark.parametrize("change", [{"bias": -2e-3}, {"noise": 1e-2}])
def test_it_follows_a_bms_that_changes(rng, change):
    belief = Belief(BeliefState(), 0.01, "paper")
    live(belief, rng, 30)
    live(belief, rng, 4, **change)
    assert live(belief, rng, 40, **change) >= 0.95
    assert a_week_on(belief)[1] < 0.06


def test_misses_widen_the_margin(rng):
    belief = Belief(BeliefState(), 0.01, "paper")
    live(belief, rng, 20)
    live(belief, rng, 1, bias=2e-3)
    assert belief.state.log_correction > 0.05


def test_full_tells_the_room_left_and_only_empty_tells_the_energy_left():
    belief = Belief(BeliefState(), 0.01, "field")
    belief.measure(HIGH, 0.02, 1e-6)
    belief.clear(HIGH, 0.0)
    assert belief.margin(HIGH) < 0.02 < 0.12 < belief.margin(LOW)
    belief.advance(0.5, 2)
    belief.measure(LOW, -0.14, 1e-6)
    belief.clear(LOW, -0.14)
    assert belief.floor == approx(0.14, abs=0.008)
    assert belief.margin(LOW) < 0.02
    assert max(belief.margin(HIGH), belief.margin(CAPACITY)) < 0.06


def test_a_drift_learned_later_corrects_the_capacity_measured_earlier():
    """The BMS counts 0.7 points a day too high, and the battery is empty at a true count of 0.05."""
    belief = Belief(BeliefState(), 0.01, "field")
    belief.clear(HIGH, 0.0)
    belief.advance(0.1, 4 * 24)
    belief.measure(LOW, -0.078, 1e-6)
    belief.clear(LOW, -0.078)
    at_first = belief.floor
    for error in (-0.056, -0.028, -0.028):
        belief.advance(0.1, 4 * 24)
        belief.measure(HIGH, error, 1e-6)
        belief.clear(HIGH, 0.0)
    assert at_first > 0.065
    assert belief.floor == approx(0.05, abs=0.008)


def test_other_assumptions_keep_the_drift_and_reopen_the_capacity(rng):
    belief = Belief(BeliefState(), 0.01, "paper")
    live(belief, rng, 10)
    reopened = Belief(belief.state, 0.01, "field")
    assert reopened.drift(16.8, 168) == approx(0.0168, abs=0.001)
    assert reopened.margin(CAPACITY) > 0.12
