"""Values that go bad on their own: the frequency, the limits and the rating."""

import gzip

import pytest
from pytest import approx

from controller.core.sensing.signals import FrequencyWatch
from drivers.contract import Reading
from drivers.droop import Droop
from tests.core.sensing.field import Device, Field, wandering
from tests.support import real_data


@pytest.mark.parametrize(("moved_s", "refresh_s"), [(15, 1), (300, 1), (300, 5)])
def test_a_frozen_frequency_is_unknown_and_not_acted_on(moved_s, refresh_s):
    device = Device(frequency_hz=wandering(), refresh_s=refresh_s)
    device.shows = lambda t, reading: moved_s <= t < moved_s + 150 and {"frequency_hz": 50.035}
    field = Field(device, fcr_mw=4, control__fcr="controller").run(moved_s + 150)
    assert moved_s + 40 < field.first_alarms["frequency_unknown"] < moved_s + 100
    assert field.command.power_mw == 0
    assert field.seconds()["not_held"] == field.core.memory.compliance.reported.seconds > 50
    assert not field.run(10).alarms


@pytest.mark.parametrize(
    "frequency_hz", [49.91, 50.035, lambda t: max(50 - t / 1000, 49.913), lambda t: 50.0 if t < 9 else 49.953]
)
def test_a_test_signal_that_stays_is_not_frozen(frequency_hz):
    assert Field(Device(frequency_hz=frequency_hz), fcr_mw=2, control__fcr="controller").run(300).untroubled


@pytest.mark.parametrize("step_hz", [0.001, 0.01, 0.1])
def test_the_real_grid_is_never_called_frozen(step_hz):
    with gzip.open(real_data("frequency_2024-09-03_to_10.csv.gz"), "rt") as rows:
        lines = rows.readlines(1_000_000)[1:]
    watch = FrequencyWatch(Droop())
    shown = (round(float(line.split(",")[1]) / step_hz) * step_hz for line in lines)
    assert all(watch.check(1, Reading(soc=0.5, power_mw=0, frequency_hz=hz)) for hz in shown)


@pytest.mark.parametrize("absurd_mw", [655.35, 40])
def test_an_absurd_limit_leaves_the_last_credible_one_in_force(absurd_mw):
    device = Device(shows=lambda t, reading: {"discharge_limit_mw": absurd_mw if 10 <= t < 40 else 4.0})
    field = Field(device, 6).run(40)
    assert (field.command.power_mw, field.core.snapshot.discharge_limit_mw) == (4, 4)
    assert set(field.alarms) == {"limit_implausible"}
    assert not field.run(1).alarms


@pytest.mark.parametrize(
    "shown", [{"discharge_limit_mw": 20.0}, {"discharge_limit_mw": 50.0, "rated_mw": 50.0}]
)
def test_a_limit_above_the_configured_power_can_be_true(shown):
    assert Field(Device(shows=lambda t, reading: shown), 6).run(20).untroubled


@pytest.mark.parametrize(
    ("soc", "limit", "available_mw"),
    [
        (0.55, "charge", 3),
        (0.7, "charge", 3),
        (0.8, "charge", 3),
        (0.3, "discharge", 3),
        (0.9, "charge", 10),
        (0.15, "discharge", 10),
    ],
)
def test_a_low_limit_at_rest_is_a_derating_unless_the_end_is_near(soc, limit, available_mw):
    field = Field(Device(soc=soc, shows=lambda t, reading: {f"{limit}_limit_mw": 3.0})).run(30)
    bidding = field.core.trading.bidding
    assert bidding.fit == (available_mw == 10)
    field.run(40)
    assert (bidding.battery_mw, bidding.fit) == (available_mw, True)
    each_way_mw = tuple(power.lasting_mw for power in field.core.device.powers)
    assert each_way_mw == ((available_mw, 10) if limit == "charge" else (10, available_mw))


@pytest.mark.parametrize(("soc", "energy_mw", "limit"), [(0.76, -5, "charge"), (0.34, 5, "discharge")])
def test_a_limit_that_falls_on_the_way_to_an_end_is_a_taper(soc, energy_mw, limit):
    device = Device(soc=soc, shows=lambda t, reading: {f"{limit}_limit_mw": max(10 - t / 5, 2.0)})
    assert Field(device, energy_mw).run(200).core.trading.bidding.battery_mw == 10


def test_a_config_that_claims_too_much_is_held_to_the_devices_rating():
    field = Field(Device(soc=0.7, shows=lambda t, reading: {"rated_mw": 6.0}), 5, 2).run(10)
    assert (field.command.power_mw, field.core.trading.bidding.battery_mw) == approx((4, 6))
    assert set(field.alarms) == {"rating_overstated"}


def test_implausible_cell_values_are_only_unknown():
    shown = {"cell_max_v": 3400.0, "cell_min_v": 3.2, "soh": 0.0}
    snapshot = Field(Device(shows=lambda t, reading: shown)).run(1).core.snapshot
    assert (snapshot.cell_max_v, snapshot.cell_min_v, snapshot.soh, snapshot.doubt) == (None, 3.2, None, None)


@pytest.mark.parametrize("shown", [{"cell_min_v": 2.25}, {"cell_max_v": 3.95}, {"cell_min_v": 1.1}])
@pytest.mark.parametrize(("seconds", "alarms"), [(2, set()), (40, {"cell_out_of_range"})])
def test_a_cell_that_stays_far_out_raises_an_alarm(shown, seconds, alarms):
    device = Device()
    device.shows = lambda t, reading: 10 <= t < 10 + seconds and shown
    field = Field(device, fcr_mw=3).run(60)
    assert (set(field.first_alarms), field.alarms) == (alarms, {})
