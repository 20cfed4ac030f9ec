import pytest
from pytest import approx

from controller.config.site import Site
from controller.margins.paper import Adaptive, AdaptiveState, Aware
from controller.margins.policy import Observation
from tests.support import make_config


def margin_after(soc, hours, tick_s=3600, start=0.05, kind=Aware, **keys):
    policy = kind(Site.of(make_config("paper", **keys)), AdaptiveState(start))
    for now_s in range(0, hours * 3600 + 1, tick_s):
        policy.observe(
            Observation(
                now_s=now_s,
                soc=soc(now_s) if callable(soc) else soc,
                hours=0,
                charged_mwh=0,
                discharged_mwh=0,
                load=0,
            )
        )
    return policy.margin


@pytest.mark.parametrize("tick_s", [10, 300, 900])
@pytest.mark.parametrize("minutes", [15, 60])
def test_the_margin_follows_the_paper_at_any_tick_and_step(tick_s, minutes):
    assert margin_after(0.5, 3, tick_s, market__step_minutes=minutes) == approx(0.05 + 3 * 1.8e-4)
    assert margin_after(0.95, 3, tick_s, market__step_minutes=minutes) == approx(0.05 * 0.8**3)


def test_the_margin_stops_at_the_errors_bound():
    assert margin_after(0.5, 3000) == 0.16


def test_hours_that_were_not_observed_earn_no_credit():
    assert margin_after(0.95, 10, tick_s=36000) == approx(0.05 * 0.8 + 9 * 1.8e-4)


@pytest.mark.parametrize("tick_s", [10, 300])
def test_adaptive_credits_the_time_in_a_knee_and_no_more(tick_s):
    keys = {"kind": Adaptive, "control__tick_seconds": tick_s, "device__revert_seconds": 900}
    touch = margin_after(lambda now_s: 0.1 if now_s < 600 else 0.5, 1, tick_s, **keys)
    assert touch == approx(0.05 * 0.8 ** (1 / 6) + 1.8e-4 * 5 / 6)
