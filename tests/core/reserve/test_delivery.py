"""Held, delivered, not delivered, not held and unknown are kept apart, and only what was there earns pay."""

import pytest
from pytest import approx

from controller.config.reserves import Product
from controller.core.memory import Outage
from tests.core.bench_top import MIDNIGHT
from tests.core.sensing.field import Device, Field, wandering

FAILS = "reserve_not_delivered"


def paid_share(field, product=Product.FCR):
    totals = field.core.memory.compliance.of(product)
    return totals.paid_mwh / totals.sold_mwh


@pytest.mark.parametrize(
    ("fcr_mw", "hz", "gain", "energy_mw"),
    [
        (5, 49.91, 0, 0),
        (5, 50.07, 0, 3),
        (1, 49.88, 0, 0),
        (5, 49.95, 0, -2),
        (8, 49.93, 0.6, 0),
    ],
)
def test_a_droop_that_is_not_delivered_alarms_after_the_time_for_activation(fcr_mw, hz, gain, energy_mw):
    field = Field(Device(frequency_hz=hz, droop_gain=gain), energy_mw, fcr_mw).run(121)
    assert 30 < field.first_alarms[FAILS] < 60
    assert field.seconds()["not_delivered"] == field.core.memory.compliance.reported.seconds > 80
    assert paid_share(field) == approx(0.27, abs=0.03)
    assert field.command.power_mw == energy_mw


def test_a_droop_that_is_far_too_strong_alarms_too():
    assert FAILS in Field(Device(frequency_hz=49.91, droop_gain=1.6), fcr_mw=4).run(60).alarms


@pytest.mark.parametrize("droop_gain", [0, lambda t: t % 12 < 8], ids=["dead", "lapsing"])
def test_a_droop_that_fails_on_a_moving_frequency_is_found(droop_gain):
    moving = wandering()
    device = Device(frequency_hz=lambda t: moving(t) - 0.06, droop_gain=droop_gain)
    assert Field(device, fcr_mw=5).run(120, until=FAILS).t < 120


@pytest.mark.parametrize("droop", ["device", "controller"])
@pytest.mark.parametrize(
    "habits",
    [
        {},
        {"ramp": 0.5 / 30},
        {"lag_s": 10, "delay_s": 2},
        {"offset": -0.035, "noise": 0.005},
        {"droop_gain": 1.2},
    ],
)
def test_a_healthy_device_delivers_a_step_and_a_moving_frequency(habits, droop):
    moving = wandering()
    device = Device(frequency_hz=lambda t: moving(t) - 0.2 * (60 <= t < 180), **habits)
    field = Field(device, 1, 5, control__fcr=droop).run(400)
    assert field.untroubled
    assert field.seconds().keys() == {"held", "delivered"}
    assert paid_share(field) == 1


@pytest.mark.parametrize("hz", [49.985, 50.027, 49.94])
def test_a_droop_line_that_starts_at_the_deadbands_edge_is_delivery_too(hz):
    assert paid_share(Field(Device(frequency_hz=hz, from_the_edge=True), fcr_mw=8).run(60)) == 1


def test_the_meters_offset_is_learned_again_whenever_the_grid_is_quiet():
    device = Device(frequency_hz=lambda t: 50.003 if t < 80 else 49.96)
    field = Field(device, fcr_mw=5).run(5)
    device.offset = -0.05
    assert paid_share(field.run(150)) == 1


def test_a_device_that_ignores_the_controllers_droop_earns_nothing_while_it_is_tried_again():
    field = Field(Device(frequency_hz=49.91, setpoint_gain=0), fcr_mw=5, control__fcr="controller").run(200)
    assert field.seconds()["held"] < field.first_alarms["device_not_following"] < 25


def test_a_quiet_grid_proves_nothing_either_way():
    device = Device(droop_gain=0, frequency_hz=lambda t: 49.91 if 100 <= t < 160 or t >= 400 else 50.004)
    field = Field(device, fcr_mw=5).run(100)
    assert field.seconds() == {"held": 99}
    assert FAILS in field.run(200).alarms
    device.droop_gain = 1
    assert FAILS in field.run(100).alarms
    assert field.core.compliance.standings[Product.FCR].paid_share == 0
    assert not field.run(60).alarms


def test_an_alert_state_excuses_an_empty_battery_and_no_dead_droop():
    def spent(soc, _):
        return 10, 10 * (soc > 0.01)

    excused = Field(Device(soc=0.15, frequency_hz=49.75, takes_mw=spent), fcr_mw=5, tick_s=5).run(1500)
    assert paid_share(excused) == 1
    assert FAILS not in excused.first_alarms
    assert paid_share(Field(Device(frequency_hz=49.75, droop_gain=0), fcr_mw=5, tick_s=5).run(600)) < 0.1


def test_pay_is_cut_by_the_time_and_the_power_that_were_not_held():
    device = Device(
        shows=lambda t, reading: {"charge_limit_mw": 2.0} if 20 < t <= 40 else {"soc": None} if t > 90 else {}
    )
    field = Field(device, fcr_mw=8)
    field.core.declare_outage(Outage(MIDNIGHT + 50.5, MIDNIGHT + 60.5))
    field.run(101)
    assert field.seconds() == {"held": 59, "not_held": 31, "unknown": 10}
    assert paid_share(field) == approx((59 + 20 * 2 / 8) / 100)


def test_a_long_tick_claims_no_delivery():
    assert Field(Device(frequency_hz=49.96), fcr_mw=5, tick_s=60).run(600).seconds().keys() == {"held"}
