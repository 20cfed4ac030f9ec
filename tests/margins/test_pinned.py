"""What the estimator learns from one scripted life of each battery.

No formula gives these figures. Change them only together with a run of the `batteries` benchmark.
"""

from dataclasses import replace

import pytest
from pytest import approx

from controller.availability.direction import HIGH, LOW
from controller.backtest.plant import build_plant
from controller.config.site import Site
from controller.core.learning.learning import Learning
from controller.core.memory import Memory
from controller.core.sensing.sensing import Sensing
from controller.margins.estimation.belief import CAPACITY
from controller.margins.paper import AdaptiveState
from tests.support import make_config

TICK_S = 300
LIFE = [
    (-4, 4),
    (4, 1),
    (0, 30),
    (2, 2),
    (-2, 2),
    (4, 4),
    (-4, 1),
    (0, 20),
    (-3, 1.5),
    (0, 3),
    (3, 2.7),
    (0, 2),
]
"""MW and hours: to full, to empty, and into each knee, with rests between."""


def learned(plant_name, **keys):
    config = make_config(control__tick_seconds=TICK_S, device__revert_seconds=3 * TICK_S, **keys)
    site, plant = Site.of(config), build_plant(config, 0, model=plant_name)
    sensing, learning = Sensing(site, 0), Learning(site, Memory(first_start_s=0, adaptive=AdaptiveState(0)))
    estimator, sums, errors = learning.estimator, [0.0] * 3, []
    powers_mw = [mw for mw, hours in 3 * LIFE for _ in range(int(hours * 3600 / TICK_S))]
    for tick, plant.setpoint_mw in enumerate(powers_mw):
        plant.advance(TICK_S * (tick + 1))
        if tick == 1000:
            plant.shift_soc(0.06)
        if 1100 < tick < 1200:
            continue
        reading = replace(plant.measure(), heartbeat=None)
        if found := learning.observe(sensing.observe(plant.now_s, reading, None)):
            errors.append(found.error - found.centre)
        now = estimator.error, estimator.margin(HIGH), estimator.margin(LOW)
        sums = [total + value / len(powers_mw) for total, value in zip(sums, now, strict=True)]
    capacity, state = estimator.capacity, estimator.state
    ends = estimator.belief.floor, estimator.margin(CAPACITY), capacity.taper(HIGH), capacity.taper(LOW)
    return [*sums, *ends, capacity.scale, sum(map(abs, errors)), state.covered, state.exceeded]


CASES = {
    **{kind: (kind, {}) for kind in ("worn", "faded-known", "hold-89", "cut-off", "step-down", "bare")},
    "limits": ("drifting", {"battery__soc_min": 0.05, "battery__soc_max": 0.95}),
    "paper": (None, {}),
}
# fmt: off
PINNED = {
    "worn": [-0.01159, 0.036488, 0.043781, 0.116566, 0.010598, 0.029711, 0.035142, 1.03004, 0.210823, 12, 0],
    "faded-known": [-0.005394, 0.036125, 0.043353, 0.012235, 0.010861, 0.034639, 0.041198, 0.88364, 0.106319, 12, 0],
    "hold-89": [-0.002743, 0.045046, 0.051824, 0.016591, 0.016005, 0.023633, 0.034391, 1.022144, 0.12124, 12, 0],
    "cut-off": [-0.012246, 0.04228, 0.048335, 0.167775, 0.014463, 0.02681, 0.008538, 1.12056, 0.285637, 12, 0],
    "step-down": [0.023384, 0.03643, 0.043944, 0.071376, 0.010785, 0.025831, 0.034395, 1.030891, 0.1259, 12, 0],
    "bare": [-0.000522, 0.064815, 0.103763, 0.012393, 0.074212, 0.025, 0.025, 1.017318, 0.271874, 11, 0],
    "limits": [-0.008826, 0.037235, 0.044574, 0.010556, 0.010933, 0.023719, 0.034109, 1.030288, 0.118374, 12, 0],
    "paper": [0.000303, 0.044038, 0.052271, 0.001312, 0.01056, 0.019986, 0.014073, 0.999141, 0.105356, 9, 0],
}
# fmt: on


@pytest.mark.parametrize("case", CASES)
def test_it_learns_what_it_did_when_the_benchmarks_ran(case):
    plant_name, keys = CASES[case]
    assert learned(plant_name, **keys) == approx(PINNED[case], abs=2e-6)
