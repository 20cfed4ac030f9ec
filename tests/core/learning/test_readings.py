"""What a real device does at a 1 s tick must not mislead the calibrated margin."""

import pytest
from pytest import approx

from controller.availability.direction import HIGH
from tests.core.bench_top import HOUR, BenchTop


def calibrated(soc, **more):
    top = BenchTop(margin__policy="calibrated", **more)
    top.soc = soc
    return top


@pytest.mark.parametrize("wrong_by_s", [-54 * 365 * 86400, -7 * 86400, 90 * 86400])
def test_a_wrong_clock_widens_the_margin_and_does_not_move_it(wrong_by_s):
    top = calibrated(0.5)
    meter = {"charged_mwh": 1.0, "discharged_mwh": 1.0}
    top.tick(**meter)
    belief = top.core.learning.estimator.belief
    belief.advance(0.1, 200)
    belief.measure(HIGH, 0.04, 1e-6)
    belief.clear(HIGH, 0.0)
    for step_s in (wrong_by_s, -wrong_by_s):
        top.now_s += step_s
        top.tick(2, **meter)
    assert top.core.learning.estimator.error == approx(0, abs=1e-3)
    assert top.core.learning.policy.margin > 0.16


def test_an_energy_counter_that_stands_still_is_not_taken_for_a_recalibration():
    top = calibrated(0.8, energy_mw=-8)
    top.tick(500, charged_mwh=5.0, discharged_mwh=5.0)
    assert top.soc > 0.9
    assert top.core.learning.estimate.soc == approx(top.soc, abs=1e-3)


@pytest.mark.parametrize("limit_mw", [None, 10.0])
def test_only_a_lasting_refusal_confirms_full_whatever_the_limit_says(limit_mw):
    top = calibrated(0.985, energy_mw=-1)
    top.tick(3, charge_limit_mw=limit_mw)
    top.tick(2, power_mw=0.0, charge_limit_mw=limit_mw)
    top.tick(20, charge_limit_mw=limit_mw)
    assert top.core.learning.policy.margin > 0.09
    top.tick(12, soc=1.0, power_mw=0.0, charge_limit_mw=limit_mw)
    assert top.core.learning.estimator.state.last_recalibration.complete
    assert top.core.learning.policy.margin < 0.02
    assert top.core.snapshot.doubt is None


def test_an_ignored_sample_does_not_hide_a_coarse_register():
    top = calibrated(0.5, energy_mw=5)
    for second in range(200):
        top.tick(soc=0.0 if second == 100 else round(top.soc, 2))
    assert top.core.learning.estimator.rounding == approx(0.005)


def test_a_stuck_soc_is_probed_again_each_hour_with_little_energy():
    top = calibrated(0.5, energy_mw=10)
    top.tick(200, soc=0.5)
    stopped_at = top.soc
    top.tick(HOUR + 200, soc=0.5)
    assert stopped_at - top.soc == approx(0.01, abs=0.003)
    assert top.core.mode.name == "doubtful"
