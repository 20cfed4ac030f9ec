"""Full and empty are known from what the device does, whatever SOC it shows."""

import pytest
from pytest import approx

from controller.availability.direction import HIGH, LOW
from controller.core.alarms import alarms_of
from tests.core.bench_top import BenchTop


def run(soc, asked_mw, allowed_mw, *, seconds=120, shows_limits=True, other_mw=10.0, meter_mw=0.0, **reading):
    """A battery that stands at `soc`, and allows `allowed_mw(second)` in the direction asked."""
    top = BenchTop(energy_mw=asked_mw, margin__policy="calibrated")
    for second in range(seconds):
        most_mw, told_mw = allowed_mw(second), top.command.power_mw if top.command else 0.0
        limits = (most_mw, other_mw)[:: 1 if asked_mw < 0 else -1] if shows_limits else (None, None)
        power_mw = (max(-most_mw, min(most_mw, told_mw)) if told_mw * asked_mw > 0 else told_mw) + meter_mw
        top.tick(
            soc=soc, power_mw=power_mw, charge_limit_mw=limits[0], discharge_limit_mw=limits[1], **reading
        )
    return top


def end_of(top):
    found = top.core.learning.estimator.state.last_recalibration
    return found.side if found and found.complete else None


STALLS = {
    "stop": lambda second: 10.0 * (second < 5),
    "trickle": lambda second: 0.25,
    "large trickle": lambda second: 0.5,
    "flap": lambda second: 2.0 * (second % 8 < 2),
    "slow flap": lambda second: 2.0 * (second % 30 < 20),
}


@pytest.mark.parametrize("stall", STALLS)
@pytest.mark.parametrize(
    ("soc", "asked_mw", "side"), [(1, -2, HIGH), (0.96, -2, HIGH), (0.89, -2, HIGH), (0.25, 2, LOW)]
)
def test_an_untidy_end_is_an_end(stall, soc, asked_mw, side):
    top = run(soc, asked_mw, STALLS[stall])
    assert end_of(top) == side
    assert top.core.learning.estimator.margin(side) < 0.025
    assert top.core.learning.soc_range.estimated == approx(int(side == HIGH), abs=0.015)


@pytest.mark.parametrize("stall", ["stop", "trickle"])
@pytest.mark.parametrize("meter_mw", [0, -0.08])
def test_a_device_without_limits_shows_it_by_refusing_even_with_an_auxiliary_load(stall, meter_mw):
    assert end_of(run(0.97, -2, STALLS[stall], shows_limits=False, meter_mw=meter_mw)) == HIGH


@pytest.mark.parametrize(("soc", "asked_mw"), [(0.55, -2), (0.7, -2), (0.8, -2), (0.45, 2), (0.6, 2)])
def test_a_block_in_mid_range_is_no_end(soc, asked_mw):
    assert end_of(run(soc, asked_mw, STALLS["stop"])) is None


def test_a_derating_a_trip_and_a_short_block_are_no_end():
    assert end_of(run(0.96, -5, lambda second: 3.0)) is None
    assert end_of(run(0.99, -2, STALLS["stop"], other_mw=0.0)) is None
    assert end_of(run(0.99, -2, lambda second: 10.0 * (second % 100 > 4))) is None


def test_cell_voltages_overrule_the_soc_both_ways():
    assert end_of(run(1.0, -2, STALLS["stop"], cell_max_v=3.3)) is None
    assert end_of(run(0.78, -2, STALLS["stop"], cell_max_v=3.55)) == HIGH
    assert end_of(run(0.45, 2, STALLS["stop"], cell_min_v=2.8)) == LOW


def test_a_battery_that_was_empty_is_not_left_there():
    top = run(0.1, 2, STALLS["stop"], seconds=30)
    assert top.command.power_mw < -1


def racks(share, start_soc, resolution, healthy_s=0, power_mw=5):
    """Returns how far the SOC had moved, since only `share` of the racks was left, when the alarm came."""
    top = BenchTop(energy_mw=power_mw, margin__policy="calibrated", battery__energy_mwh=2)
    shown = lost_at = top.soc = start_soc
    for second in range(2000):
        before = top.soc
        top.tick(soc=round(shown / resolution) * resolution)
        shown += (top.soc - before) / (share if second >= healthy_s else 1)
        lost_at = shown if second < healthy_s else lost_at
        if (
            alarms_of(top.core).keys() & {"capacity_lost", "readings_doubtful"}
            or abs(shown - start_soc) > 0.5
        ):
            return top, abs(shown - lost_at)
    raise AssertionError("the SOC has stopped")


@pytest.mark.parametrize("resolution", [0.001, 0.01])
@pytest.mark.parametrize("healthy_s", [0, 20, 200])
@pytest.mark.parametrize(("start_soc", "power_mw"), [(0.8, 5), (0.3, -5)])
def test_racks_that_drop_out_raise_an_alarm_and_shrink_what_is_counted_on(
    start_soc, power_mw, healthy_s, resolution
):
    top, moved = racks(0.6, start_soc, resolution, healthy_s, power_mw)
    assert "capacity_lost" in alarms_of(top.core)
    assert moved < 0.155
    assert top.core.learning.estimate.empty_soc == approx(0.4, abs=0.11)


@pytest.mark.parametrize("resolution", [0.001, 0.01])
@pytest.mark.parametrize("share", [1.1, 1, 0.86])
def test_a_healthy_or_aged_battery_raises_no_such_alarm(share, resolution):
    top, moved = racks(share, 0.8, resolution)
    assert moved > 0.5
    assert top.core.learning.findings.scale_mwh == approx(2 * share, rel=0.03)


def watch(approaches, soc=0.13):
    """A log with no limits, in which the power comes down in these steps of 2 min, each day, at this SOC."""
    top, ends = (
        BenchTop(
            margin__policy="calibrated",
            control__shadow=True,
            control__tick_seconds=120,
            device__revert_seconds=240,
        ),
        [],
    )
    for powers_mw in approaches:
        top.now_s += 86400
        for power_mw in (-5, 5, 5, *powers_mw, 0, 0):
            top.now_s += 119
            top.tick(soc=soc + 0.02 * abs(power_mw) / 5, power_mw=power_mw)
        ends.append(top.core.learning.at_end)
    return ends


def test_in_a_log_a_power_that_fades_at_the_same_soc_again_is_an_end_and_a_stop_is_not():
    assert watch([(2.4, 1.1, 0.5)] * 2) == [0, LOW]
    assert watch([(), (2.0,), ()]) == [0, 0, 0]
    assert watch([(2.4, 1.1, 0.5)] * 2, soc=0.1) == [0, 0]


@pytest.mark.parametrize("speed", [-1, 0])
def test_an_soc_that_runs_backward_or_sticks_teaches_nothing_about_the_capacity(speed):
    top = BenchTop(energy_mw=5, margin__policy="calibrated", battery__energy_mwh=2)
    for _ in range(150):
        top.tick(soc=0.5 + speed * (top.soc - 0.5))
    assert top.soc < 0.47
    assert top.core.learning.estimator.capacity.scale == approx(1, abs=0.02)
