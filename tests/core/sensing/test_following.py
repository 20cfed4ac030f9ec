"""A device that does not obey is found, and an untidy one that does is left alone."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from controller.core.device.channel import Channel
from tests.core.sensing.field import Device, Field, wandering


@pytest.mark.parametrize(
    ("habits", "energy_mw", "fcr_mw"),
    [
        ({"offset": 0.035}, 2, 0),
        ({"offset": -0.05}, 0.4, 0),
        ({"offset": -0.035, "frequency_hz": 49.95}, 2, 4),
        ({"frequency_hz": 49.955, "frequency_step_hz": 0.1}, 1.5, 6),
        ({"frequency_hz": 50.055, "frequency_step_hz": 0.1}, -1.5, 8),
        ({"frequency_hz": 49.97, "frequency_step_hz": 0.05}, 1, 8),
        ({"ramp": 0.025}, 6, 0),
        ({"ramp": 0.1 / 60}, -3, 0),
        ({"ramp": 0.005, "frequency_hz": 49.94}, 5, 4),
        ({"delay_s": 15}, 6, 2),
        ({"lag_s": 20}, -8, 0),
        ({"refresh_s": 10, "gain": 1.04, "noise": 0.01}, 9, 0),
        ({"power_mw": 0.05, "energy_mwh": 0.1, "offset": 0.03, "ramp": 0.02}, 0.03, 0.01),
    ],
)
def test_an_untidy_device_keeps_its_schedule_and_raises_no_alarm(habits, energy_mw, fcr_mw):
    field = Field(Device(**habits), energy_mw, fcr_mw).run(200)
    assert (field.first_alarms, field.stopped_s) == ({}, 0)
    assert field.command.power_mw == energy_mw


@pytest.mark.parametrize("tick_s", [0.25, 1, 5])
@pytest.mark.parametrize("gain", [0, -1, 1.6])
def test_a_device_that_does_not_obey_is_stopped(gain, tick_s):
    field = Field(Device(setpoint_gain=gain), 4, tick_s=tick_s).run(60, until="device_not_following")
    assert field.t <= 45
    assert field.command.power_mw == 0


def test_a_device_that_stalls_on_its_way_is_stopped():
    device = Device(ramp=0.01, takes_mw=lambda soc, t: (10, 2))
    assert Field(device, 6).run(120, until="device_not_following").t < 60


@pytest.mark.parametrize(
    ("follows_s", "lapse_s", "left"), [(8, 4, 0), (25, 5, 0), (8, 1, 0), (40, 8, 0), (6, 3, 0.5)]
)
@pytest.mark.parametrize("energy_mw", [5, -2])
def test_short_lapses_add_up_to_an_alarm_and_the_schedule_stays(follows_s, lapse_s, left, energy_mw):
    device = Device(setpoint_gain=lambda t: left if t < 120 and t % (follows_s + lapse_s) >= follows_s else 1)
    field = Field(device, energy_mw).run(120)
    assert "device_not_following" in field.alarms
    assert field.stopped_s == 0
    assert not field.run(125).alarms


def test_a_rare_lapse_is_no_alarm():
    assert Field(Device(setpoint_gain=lambda t: t % 200 < 195), 2).run(900).untroubled


@pytest.mark.parametrize("tick_s", [1, 60, 300])
@pytest.mark.parametrize(("soc", "energy_mw"), [(0.76, -4), (0.97, -4), (0.34, 4), (0.08, 4)])
@pytest.mark.parametrize(
    "takes_mw", [lambda t: 0, lambda t: 0.25, lambda t: 2 * (t % 8 < 2)], ids=["none", "trickle", "flap"]
)
def test_refusing_power_toward_an_end_is_no_fault(takes_mw, soc, energy_mw, tick_s):
    device = Device(soc=soc, takes_mw=lambda soc, t: (takes_mw(t), takes_mw(t)))
    field = Field(device, energy_mw, tick_s=tick_s).run(max(150, 4 * tick_s))
    assert field.untroubled
    assert field.core.trading.bidding.battery_mw == 10


def test_a_refusal_that_no_limit_shows_makes_the_reserve_short_until_the_soc_has_left():
    device = Device(soc=0.3, takes_mw=lambda soc, t: (10, 1 if soc < 0.31 else 10))
    field = Field(device, 4, 3).run(40)
    assert set(field.alarms) == {"reserve_at_risk"}
    assert "only 1.00 MW" in field.alarms["reserve_at_risk"]
    device.soc = 0.33
    assert not field.run(10).alarms


def test_power_against_the_setpoint_is_a_fault_near_an_end_too():
    assert "device_not_following" in Field(Device(soc=0.9, setpoint_gain=-1), -3).run(20).alarms


def test_a_frequency_reading_that_freezes_does_not_stop_a_device_that_hears_the_grid():
    moving = wandering(1)
    device = Device(
        frequency_hz=lambda t: moving(t) if t < 100 else 49.96,
        shows=lambda t, reading: t >= 100 and {"frequency_hz": 50.012},
    )
    field = Field(device, 1, 8).run(300)
    assert field.stopped_s == 0
    assert set(field.alarms) == {"frequency_unknown"}


@settings(max_examples=30, derandomize=True)
@given(st.lists(st.tuples(st.floats(0.1, 20), st.floats(-9, 9)), min_size=1, max_size=40))
def test_a_channel_encloses_exactly_the_targets_of_its_window(steps):
    channel, now_s, seen = Channel(30), 0.0, []
    for seconds, target in steps:
        now_s += seconds
        channel.add(now_s, target, target)
        seen.append((now_s, target))
        recent = [target for at_s, target in seen if at_s >= now_s - 30]
        assert (channel.low, channel.high) == (min(recent), max(recent))


def test_a_channel_with_a_ramp_closes_in_a_line():
    channel, lows = Channel(30, 270), []
    for second in range(320):
        channel.add(second, 6 * bool(second), 6 * bool(second))
        lows.append(channel.low)
    assert [lows[30], lows[165], lows[300]] == approx([0, 3, 6], abs=0.03)
    assert math.isclose(channel.high, 6)
