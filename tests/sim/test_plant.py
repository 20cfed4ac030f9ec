from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from sim.battery.bms import CoulombBms, PaperBms
from sim.battery.sensors import FIELD
from sim.frequency import SyntheticFrequency
from sim.plant import Plant, PlantSpec

HOUR = 3600
QUIET = PlantSpec(bms=PaperBms(noise=0))


def run(spec, *legs, tick_s=HOUR, seed=0, frequency=None):
    """Each leg is (hours, setpoint, reserve)."""
    plant = Plant(spec, 0, seed, frequency)
    for hours, plant.setpoint_mw, plant.reserve_mw in legs:
        end_s = plant.now_s + hours * HOUR
        while plant.now_s < end_s:
            plant.advance(min(plant.now_s + tick_s, end_s))
    return plant


def test_efficiency_is_lost_both_ways():
    assert run(QUIET, (1, -2, 0)).true_soc == approx(0.5 + 0.198)
    assert run(QUIET, (1, 2, 0)).true_soc == approx(0.5 - 0.2 / 0.99)


def test_power_ends_with_the_true_energy_and_not_the_reported():
    plant = run(replace(QUIET, soc=0.3, error=-0.1), (1, 10, 0))
    assert plant.discharged_mwh == approx(3 * 0.99)
    assert (plant.true_soc, plant.power_mw, plant.error) == (0, 0, 0)


def test_the_error_grows_with_throughput_and_a_tenth_of_the_reserve():
    assert run(QUIET, (1, 2, 0)).error == approx(0.2e-3)
    assert run(QUIET, (100, 0, 10)).error == approx(0.01)
    assert run(QUIET, (100, 0, 0)).error == 0


def test_the_error_saturates():
    assert run(replace(QUIET, bms=PaperBms(bias=-0.1, noise=0)), (100, 0, 10)).error == -0.16


@pytest.mark.parametrize(("soc", "left"), [(0.5, 1), (0.9, 1), (0.95, 0.5), (0.075, 0.5), (1, 0)])
def test_an_hour_in_a_knee_leaves_a_of_s(soc, left):
    assert run(replace(QUIET, soc=soc, error=0.04), (1, 0, 0)).error == approx(0.04 * left)


def test_the_noise_grows_with_the_root_of_time():
    spec = PlantSpec(bms=PaperBms(bias=0, noise=1e-2))
    errors = [run(spec, (4, 0, 10), seed=seed).error for seed in range(300)]
    assert np.std(errors) == approx(0.1 * 1e-2 * 2, rel=0.12)


@given(seed=st.integers(0, 1000), tick_s=st.sampled_from([7, 60, 299.5, 900]))
def test_the_tick_length_does_not_change_the_path(seed, tick_s):
    spec, legs = PlantSpec(bms=PaperBms(noise=1e-2), error=0.03), [(1, -4.4, 1), (0.5, 0, 1), (1, 3, 5)]
    coarse, fine = run(spec, *legs, seed=seed), run(spec, *legs, seed=seed, tick_s=tick_s)
    assert fine.true_soc == approx(coarse.true_soc)
    assert fine.error == approx(coarse.error, abs=1e-4)


def test_the_droop_follows_the_frequency_second_by_second():
    grid = SyntheticFrequency(1, 50.0)
    called_mwh = 8 * QUIET.droop.activation(grid.window(0, HOUR)).sum() / HOUR
    plant = run(QUIET, (1, 0, 8), frequency=grid, tick_s=47.25)
    assert plant.discharged_mwh - plant.charged_mwh == approx(called_mwh)
    assert plant.activation_mwh == approx(called_mwh)


def test_a_coulomb_counter_drifts_ten_points_in_three_weeks_at_rest_and_snaps_at_a_knee():
    spec = PlantSpec(bms=CoulombBms())
    assert run(spec, (21 * 24, 0, 0)).error == approx(-0.1, abs=0.01)
    assert run(replace(spec, error=-0.1), (1, -4.2, 0)).error == approx(-0.1, abs=0.001)
    assert abs(run(replace(spec, error=-0.1), (1, -4.9, 0)).error) < 0.004


def test_field_sensors_hide_the_truth_from_the_meter():
    plant = run(replace(QUIET, sensors=FIELD), (1, -4.8, 0))
    reading = plant.measure()
    assert plant.true_soc == approx(0.5 + 0.48 * 0.98 - 0.002, abs=1e-3)
    assert reading.charged_mwh == approx(1.005 * plant.charged_mwh)
    assert reading.soc * 200 == approx(round(reading.soc * 200))
    assert reading.charge_limit_mw == approx(10 * (1 - plant.true_soc) / 0.05)
