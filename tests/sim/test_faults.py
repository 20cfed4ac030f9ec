"""What each fault of the battery and the inverter does, without sockets."""

from typing import get_args

import numpy as np
import pytest

from drivers import Command, DeviceError
from drivers.settings import DeviceSettings
from sim.direct import DirectDevice
from sim.faults import Fault, Kind
from tests.drivers.rig import START_S, Grid, plant_of

PATIENT = DeviceSettings(revert_seconds=3600)


def device(*faults, soc=0.5, hz=None, settings=PATIENT):
    plant = plant_of(soc=soc, frequency=Grid(hz) if hz else None)
    return DirectDevice(plant, [Fault(**fault) for fault in faults], settings)


def powers(site, seconds):
    shown = []
    for _ in range(seconds):
        site.advance(site.plant.now_s + 1)
        shown.append(site.read().power_mw)
    return shown


@pytest.mark.parametrize(("factor", "power_mw"), [(None, 1), (0.5, 2.125), (-1, -1.25)])
def test_a_weak_droop(factor, power_mw):
    site = device({"kind": "weak_droop", "value": factor}, hz=49.91)
    site.write(Command(power_mw=1, fcr_mw=5))
    assert powers(site, 2) == pytest.approx([power_mw] * 2)
    site.clear()
    assert site.read().power_mw == pytest.approx(3.25)


def test_a_droop_that_holds_ignores_setpoints_until_the_frequency_is_back():
    site = device({"kind": "droop_holds"}, hz=50)
    site.write(Command(power_mw=2, fcr_mw=5))
    site.plant.frequency.hz = 49.95
    assert powers(site, 1) == pytest.approx([3.0526], abs=1e-4)
    site.write(Command(power_mw=0, fcr_mw=5))
    assert powers(site, 60)[-1] == pytest.approx(3.0526, abs=1e-4)
    site.plant.frequency.hz = 50.005
    assert powers(site, 1) == [0]


def test_a_delay_and_a_ramp():
    site = device({"kind": "delay", "value": 2}, {"kind": "ramp", "value": 0.025})
    site.write(Command(power_mw=0.9))
    assert powers(site, 7) == pytest.approx([0, 0, 0.25, 0.5, 0.75, 0.9, 0.9])


def test_one_jump_of_the_clock_moves_the_same_energy_as_many_ticks():
    jumping, ticking = (device({"kind": "ramp"}, {"kind": "delay"}, hz=49.95) for _ in range(2))
    for site in (jumping, ticking):
        site.write(Command(power_mw=6, fcr_mw=2))
    jumping.advance(START_S + 100)
    powers(ticking, 100)
    assert jumping.plant.discharged_mwh == pytest.approx(ticking.plant.discharged_mwh)
    assert jumping.plant.discharged_mwh == pytest.approx(6.5 * 84.5 / 3600)


def test_a_fault_that_comes_and_goes_until_it_is_cleared():
    site = device({"kind": "setpoint_lapse", "after_seconds": 3, "for_seconds": 1, "every_seconds": 3})
    site.write(Command(power_mw=5))
    assert powers(site, 7) == [5, 5, 0, 5, 5, 0, 5]
    site.clear()
    assert set(powers(site, 9)) == {5}


def test_a_cold_battery_limits_only_charging():
    site = device({"kind": "cold"}, soc=0.7)
    site.write(Command(power_mw=-8))
    reading = site.read()
    assert (reading.power_mw, reading.charge_limit_mw, reading.discharge_limit_mw) == (-3, 3, 10)


def test_a_stuck_field_stands_still_alone():
    site = device({"kind": "stuck"}, {"kind": "stuck", "field": "discharge_limit_mw", "value": 655}, soc=1)
    site.write(Command(power_mw=7))
    site.advance(START_S + 600)
    reading = site.read()
    assert (reading.soc, reading.discharge_limit_mw, reading.power_mw) == (1, 655, 7)
    site.clear()
    assert site.read().soc < 0.9


def test_a_restarting_bms():
    site = device({"kind": "bms_restart", "for_seconds": 17})
    assert (site.read().soc, site.read().discharge_limit_mw) == (0, 0)
    site.advance(START_S + 17)
    assert (site.read().soc, site.read().discharge_limit_mw) == (0.5, 10)


def test_only_the_soc_gives_a_reversed_device_away():
    site = device({"kind": "reversed"})
    site.write(Command(power_mw=-5))
    site.advance(START_S + 360)
    reading = site.read()
    assert (reading.power_mw, reading.charged_mwh, reading.discharged_mwh) == pytest.approx((-5, 0.5, 0))
    assert reading.soc == pytest.approx(0.45, abs=0.002)


def test_an_early_full_and_a_flapping_trickle():
    flapping = {"kind": "trickle", "value": 0.2, "for_seconds": 2, "every_seconds": 8}
    site = device({"kind": "early_full"}, flapping, soc=0.96)
    site.write(Command(power_mw=-3))
    site.advance(START_S + 799)
    assert powers(site, 9) == [-2, -2, 0, 0, 0, 0, 0, 0, -2]
    assert (site.read().soc, site.read().charge_limit_mw) == pytest.approx((0.97, 2), abs=2e-4)


def test_with_racks_out_the_soc_outruns_the_meter():
    site = device({"kind": "racks_out"}, soc=0.8)
    site.write(Command(power_mw=5))
    site.advance(START_S + 432)
    reading = site.read()
    assert (reading.power_mw, reading.discharge_limit_mw, reading.discharged_mwh) == pytest.approx(
        (5, 6, 0.6)
    )
    assert reading.soc == pytest.approx(0.7, abs=0.002)


def test_an_offset_meter_and_coarse_readings():
    coarse = {"kind": "coarse", "field": "frequency_hz", "value": 0.1}
    site = device({"kind": "meter_offset"}, {"kind": "coarse"}, coarse, soc=0.504, hz=49.955)
    site.advance(START_S + 3600)
    reading = site.read()
    assert (reading.power_mw, reading.discharged_mwh) == pytest.approx((0.35, 0.35))
    assert (reading.soc, reading.frequency_hz, site.plant.discharged_mwh) == (0.5, 50, 0)


@pytest.mark.parametrize(("faults", "power_mw"), [((), 0), ([{"kind": "no_reversion"}], 1)])
def test_the_watchdog(faults, power_mw):
    site = device(*faults, settings=DeviceSettings())
    site.write(Command(power_mw=1))
    assert powers(site, 31)[28:] == [1, power_mw, power_mw]


@pytest.mark.parametrize("seed", range(5))
def test_any_mix_of_faults_keeps_to_the_rating_and_leaves_no_trace(seed):
    rng = np.random.default_rng(seed)
    site = device(hz=49.93)
    for kind in rng.permutation(get_args(Kind)):
        site.inject(str(kind), for_seconds=rng.uniform(1, 30))
        try:
            site.write(Command(power_mw=rng.uniform(-6, 6), fcr_mw=4))
            site.read()
        except DeviceError:
            assert site.inverter.faults
        site.advance(site.plant.now_s + rng.uniform(0, 5))
        assert abs(site.plant.power_mw) <= 10
    site.clear()
    site.write(Command(power_mw=1, fcr_mw=4))
    assert site.read().power_mw == pytest.approx(2.4)
