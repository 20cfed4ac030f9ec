"""aFRR, the grid limits and reserve mode, as the tick carries them out."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from controller.config.reserves import Product
from controller.errors import InputError
from tests.core.sensing.field import Device, Field
from tests.support import make_config

LOST = "afrr_setpoint_lost"


def big(**habits):
    return Device(energy_mwh=20, **habits)


@pytest.mark.parametrize(("setpoint_mw", "called_mw"), [(1.5, 1.5), (9, 3), (-1, -1), (-9, -2), (0, 0)])
def test_the_afrr_setpoint_is_clamped_to_what_was_sold_and_adds_to_the_rest(setpoint_mw, called_mw):
    device = big(afrr_mw=setpoint_mw, frequency_hz=49.9)
    field = Field(device, 1, 2, up_mw=3, down_mw=2, control__fcr="controller").run(3)
    assert field.command.power_mw == approx(1 + 1 + called_mw)
    assert field.untroubled


def test_a_setpoint_with_nothing_sold_is_ignored_and_none_is_missed():
    assert Field(big(afrr_mw=4), 1).run(3).command.power_mw == 1
    assert Field(big(afrr_mw=None), 1, 2).run(30).untroubled


@pytest.mark.parametrize("bad", [None, 3276.7, math.nan])
def test_a_lost_setpoint_is_held_briefly_and_then_dropped_with_an_alarm(bad):
    field = Field(big(afrr_mw=lambda t: bad if 5 <= t < 30 else 2), 1, up_mw=3).run(14)
    assert (field.command.power_mw, field.alarms) == (3, {})
    field.run(16)
    assert (field.command.power_mw, set(field.alarms)) == (1, {LOST, "reserve_at_risk"})
    assert field.seconds(Product.AFRR_UP)["not_held"] == 15
    assert (field.run(1).command.power_mw, field.alarms) == (3, {})


def test_afrr_is_verified_in_its_own_direction_and_within_its_own_time():
    field = Field(big(afrr_mw=lambda t: 4 * (t > 40), ramp=0.4 / 250), up_mw=4, down_mw=2).run(400)
    assert field.untroubled
    assert field.seconds(Product.AFRR_UP)["delivered"] > 50
    assert field.seconds(Product.AFRR_DOWN).keys() == {"held"}
    # So small a shortfall is too little for a stop, and too much to be paid for.
    weak = Field(big(afrr_mw=2, setpoint_gain=0.7), up_mw=2).run(400)
    assert "aFRR up" in weak.alarms["reserve_not_delivered"]


def test_each_direction_needs_only_its_own_energy():
    field = Field(big(soc=0.99, afrr_mw=0), up_mw=4, down_mw=2).run(11)
    assert (field.seconds(Product.AFRR_UP), field.seconds(Product.AFRR_DOWN)) == (
        {"held": 10},
        {"not_held": 10},
    )
    assert field.core.compliance.standings[Product.AFRR_DOWN].paid_share == approx(0.2 / 0.95 / 2, abs=0.01)


@pytest.mark.parametrize(("sign", "limit"), [(1, 0.2), (-1, 0.8)])
@pytest.mark.parametrize("restoring_mw", [0, 1])
def test_a_long_call_stops_at_the_operators_soc_limit(sign, limit, restoring_mw):
    device = big(soc=limit + sign * 0.002, afrr_mw=4 * sign)
    limits = {"battery__soc_min": 0.2, "battery__soc_max": 0.8}
    field = Field(device, -sign * restoring_mw, up_mw=4, down_mw=4, **limits).run(100)
    assert device.soc == approx(limit, abs=2e-4)
    assert field.alarms.keys() == {"reserve_at_risk"}
    standing = field.core.compliance.standings[Product.AFRR_UP if sign > 0 else Product.AFRR_DOWN]
    assert (standing.state, standing.held_mw) == ("not_held", approx(restoring_mw, abs=0.1))
    device.afrr_mw = -4 * sign
    assert field.run(1).command.power_mw == approx(-sign * (4 + restoring_mw))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    energy_mw=st.floats(-12, 12),
    reserves_mw=st.tuples(*[st.sampled_from([0, 2, 7])] * 3),
    grid_mw=st.tuples(st.floats(1, 12), st.floats(1, 12)),
    calls=st.lists(st.tuples(st.floats(49.7, 50.3), st.floats(-9, 9)), min_size=6, max_size=6),
    droop=st.sampled_from(["device", "controller"]),
)
def test_no_power_passes_the_grid_limits(energy_mw, reserves_mw, grid_mw, calls, droop):
    device = big(frequency_hz=lambda t: calls[t][0], afrr_mw=lambda t: calls[t][1])
    limits = {"grid__import_mw": grid_mw[0], "grid__export_mw": grid_mw[1]}
    field = Field(device, energy_mw, *reserves_mw, control__fcr=droop, **limits)
    for _ in calls:
        field.tick()
        assert -grid_mw[0] - 1e-9 <= device.output_mw <= grid_mw[1] + 1e-9
    fcr_mw, up_mw, down_mw = reserves_mw
    if (fcr_mw + down_mw) * 0.98 > grid_mw[0] or (fcr_mw + up_mw) * 0.98 > grid_mw[1]:
        assert "reserve_at_risk" in field.alarms


@pytest.mark.parametrize("sign", [1, -1])
def test_the_ramp_is_the_same_per_second_at_any_tick(sign):
    field = Field(big(), sign * 9, tick_s=2)
    assert [field.run(2).command.power_mw for _ in range(3)] == [sign * 4, sign * 8, sign * 9]


def test_afrr_is_not_held_where_fcr_takes_all_the_power():
    device = big(afrr_mw=0, shows=lambda t, reading: {"discharge_limit_mw": 3.0})
    last = Field(device, 2, 4, up_mw=2, down_mw=1).run(5).core.dispatcher.last
    assert (last.held_mw, last.scheduled_mw) == ({Product.FCR: 4, Product.AFRR_DOWN: 1}, 0)


def test_the_schedule_yields_to_the_reserve_at_a_grid_limit():
    field = Field(big(afrr_mw=0), 6, 2, up_mw=1, grid__export_mw=7).run(5)
    assert (field.command.power_mw, field.command.fcr_mw, field.alarms) == (4, 2, {})


@pytest.mark.parametrize(("soc", "hz"), [(0.25, 49.85), (0.75, 50.15)])
def test_reserve_mode_keeps_a_battery_from_running_out_and_ends_once_it_is_restored(soc, hz):
    device = Device(soc=soc, frequency_hz=hz)
    field = Field(device, fcr_mw=8, tick_s=5, control__fcr="controller", control__reserve_mode=True).run(600)
    full_mw = 8 * (50 - hz) / 0.2
    assert field.command.power_mw == approx(full_mw)
    field.run(1800)
    assert field.command.power_mw == 0
    assert 0.02 < device.soc < 0.98
    device.frequency_hz = hz + 0.05
    assert field.run(5).command.power_mw == approx(-2, abs=0.05)
    device.soc, device.frequency_hz = 0.5, hz
    assert field.run(400).command.power_mw == approx(full_mw)
    assert "reserve_not_delivered" not in field.first_alarms


def test_reserve_mode_is_refused_where_the_device_adds_the_droop():
    with pytest.raises(InputError, match='needs fcr = "controller"'):
        make_config(control__reserve_mode=True)
