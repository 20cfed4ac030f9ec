"""A battery that is never empty, but that keeps delivering down to a floor that its owner has set."""

import pytest

from controller.availability.direction import HIGH, LOW
from controller.config.site import Site
from controller.margins.estimation.estimator import Estimator, EstimatorState
from controller.margins.policy import Observation
from tests.support import make_config

STEPS = 6


def cycled(lowest_soc, days):
    """From full down to `lowest_soc` and back each day. Returns the estimator, and the SOC it keeps off empty."""
    site = Site.of(make_config(margin__policy="calibrated", margin__assume="field"))
    estimator, battery, kept = Estimator(site, EstimatorState()), site.battery, []
    step = (1 - lowest_soc) / STEPS
    for day in range(days):
        for n in range(2 * STEPS):
            soc, change = lowest_soc + step * abs(n + 1 - STEPS), step if n >= STEPS else -step
            power_mw = battery.power_for(change, 2)
            seen = Observation(
                now_s=(day * 12 + n) * 7200,
                soc=soc,
                hours=2,
                charged_mwh=max(-power_mw, 0) * 2,
                discharged_mwh=max(power_mw, 0) * 2,
                load=abs(power_mw) / battery.power_mw,
                stalled=HIGH * (n == 2 * STEPS - 1),
            )
            estimator.observe(seen, None)
        kept.append(estimator.belief.floor + estimator.margin(LOW))
    return estimator, kept


@pytest.mark.parametrize("lowest_soc", [0.1, 0.2])
def test_the_margin_toward_empty_stops_at_a_floor_that_keeps_delivering(lowest_soc):
    estimator, kept = cycled(lowest_soc, 200)
    assert lowest_soc <= kept[-1] <= lowest_soc + estimator.margin(HIGH) + 0.01
    assert max(kept[20:]) <= lowest_soc + 0.05
    assert estimator.belief.floor >= 0


def test_a_shallow_discharge_says_nothing_about_empty():
    _, kept = cycled(0.6, 200)
    assert kept[-1] > kept[20] + 0.08
