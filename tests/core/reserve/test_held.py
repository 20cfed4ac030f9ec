"""Nothing is recorded as held that was not there: for every reserve, and in both directions."""

import pytest
from pytest import approx

from controller.config.reserves import Product
from controller.core.alarms import alarms_of
from controller.core.memory import Outage
from tests.core.bench_top import MIDNIGHT
from tests.core.sensing.field import Device, Field, wandering

FCR, UP, DOWN = Product.FCR, Product.AFRR_UP, Product.AFRR_DOWN
both_ways = pytest.mark.parametrize("way", [1, -1], ids=["up", "down"])
both_droops = pytest.mark.parametrize("droop", ["device", "controller"])


def afrr(way, size_mw):
    return (UP if way > 0 else DOWN), {"up_mw" if way > 0 else "down_mw": size_mw}


def limit(way):
    return "discharge_limit_mw" if way > 0 else "charge_limit_mw"


def standing(field, product=FCR):
    now = field.core.compliance.standings[product]
    return str(now.state), round(now.paid_share, 2)


# Alert state


@both_ways
@both_droops
@pytest.mark.parametrize("lean", [0.35, -0.35], ids=["far from that end", "near that end"])
def test_an_alert_state_does_not_excuse_a_device_that_gives_nothing(way, droop, lean):
    device = Device(soc=0.5 + way * lean, frequency_hz=50 - way * 0.21, droop_gain=0, setpoint_gain=0)
    field = Field(device, fcr_mw=8, control__fcr=droop).run(150)
    assert standing(field)[1] == 0
    assert field.paid_s() < 45
    assert "reserve_at_risk" in field.alarms


@both_ways
def test_an_alert_state_excuses_a_lack_of_energy_only_in_its_own_direction(way):
    def after_a_spike(soc):
        device = Device(soc=soc, frequency_hz=lambda t: 50 - way * 0.21 * (t < 5))
        return standing(Field(device, fcr_mw=8).run(60))

    assert after_a_spike(0.5 - way * 0.4) == ("held", 1)
    assert after_a_spike(0.5 + way * 0.4) == ("not_held", approx(0.5, abs=0.04))


@both_ways
def test_an_alert_state_excuses_neither_afrr_nor_a_derating(way):
    product, sold = afrr(way, 2)
    device = Device(soc=0.5 - way * 0.35, frequency_hz=lambda t: 50 - way * 0.21 * (t < 5), afrr_mw=0)
    field = Field(device, fcr_mw=4, **sold).run(60)
    assert (standing(field), standing(field, product)) == (("held", 1), ("not_held", approx(0.5, abs=0.04)))
    device.shows = lambda t, reading: {limit(way): 3.0}
    assert standing(field.run(2)) == ("not_held", 0.5)


@pytest.mark.parametrize(("hz", "seconds"), [(49.94, 900), (50.11, 300), (49.79, 10), (50.21, 10)])
def test_alert_state_begins_with_a_lasting_deviation_and_excuses_two_hours_more(hz, seconds):
    device = Device(frequency_hz=lambda t: hz if t <= seconds else 50, energy_mwh=40)
    field = Field(device, fcr_mw=1, tick_s=10).run(seconds)
    alert = field.core.compliance.alert
    assert not alert.excused
    assert (field.run(10).core.compliance.alert.active, bool(alert.excused)) == (True, True)
    assert (field.run(7200).core.compliance.alert.active, bool(alert.excused)) == (False, True)
    assert not field.run(10).core.compliance.alert.excused
    assert field.core.memory.compliance.excused_seconds == 7210


@pytest.mark.parametrize("hz", [46.2, 47.4, 51.6, 54])
def test_a_frequency_that_no_grid_can_have_is_no_call_and_excuses_nothing(hz):
    device = Device(soc=0.1 if hz < 50 else 0.9, shows=lambda t, reading: 5 <= t < 7 and {"frequency_hz": hz})
    field = Field(device, fcr_mw=7, control__fcr="controller").run(6)
    assert field.command.power_mw == 0
    assert field.run(40).seconds() == {"not_held": 45}


# The command in force


@pytest.mark.parametrize(
    ("product", "sold"),
    [(FCR, {"fcr_mw": 4, "control__fcr": "controller"}), (UP, {"up_mw": 2}), (DOWN, {"down_mw": 2})],
)
def test_a_reserve_that_needs_our_setpoint_is_not_held_while_writes_fail(product, sold):
    field = Field(Device(afrr_mw=0, shows=lambda t, reading: {"settings_kept": True}), **sold).run(5)
    field.written = False
    assert (field.run(300).seconds(product), field.paid_s(product)) == ({"held": 14, "not_held": 290}, 14)
    assert "takes no commands" in field.alarms["reserve_at_risk"]
    field.written = True
    assert (standing(field.run(1), product), field.alarms) == (("held", 1), {})


@pytest.mark.parametrize(("kept", "state"), [(True, "held"), (False, "not_held"), (None, "not_held")])
def test_while_writes_fail_the_devices_droop_counts_only_if_it_is_known_to_run(kept, state):
    field = Field(Device(shows=lambda t, reading: {"settings_kept": kept if t > 5 else True}), fcr_mw=4).run(
        6
    )
    field.written = False
    assert standing(field.run(50))[0] == state
    assert ("reserve_at_risk" in field.alarms) == (state == "not_held")
    assert field.seconds().get("not_held", 0) == {True: 0, False: 50, None: 40}[kept]


def test_a_droop_that_is_not_renewed_runs_out():
    device = Device(shows=lambda t, reading: {"settings_kept": True})
    field = Field(device, fcr_mw=4, device__droop_revert_seconds=90).run(5)
    field.written = False
    assert standing(field.run(55))[0] == "held"
    assert standing(field.run(10))[0] == "not_held"


@pytest.mark.parametrize("every_s", [2, 55])
def test_settings_that_keep_changing_mean_a_second_controller(every_s):
    device = Device(shows=lambda t, reading: {"settings_kept": t > 300 or t % every_s != 1})
    field = Field(device, fcr_mw=7).run(300)
    assert field.first_alarms["device_not_following"] == 2 * every_s + 1
    assert field.paid_s() == 2 * every_s - 2
    assert (standing(field.run(125)), field.alarms) == (("held", 1), {})


def test_one_restart_of_the_device_is_no_second_controller():
    field = Field(Device(shows=lambda t, reading: {"settings_kept": t != 5}), fcr_mw=7).run(60)
    assert (field.seconds(), "device_not_following" in field.first_alarms) == (
        {"held": 58, "not_held": 1},
        False,
    )


@pytest.mark.parametrize("shown", [{"ready": False}, {"remote": False}])
@pytest.mark.parametrize("product", [FCR, UP, DOWN])
def test_a_device_that_is_stopped_or_not_ours_holds_nothing(shown, product):
    field = Field(Device(afrr_mw=0, shows=lambda t, reading: shown), 0, 2, 1, 1).run(11)
    assert (field.seconds(product), field.paid_s(product)) == ({"not_held": 10}, 0)
    assert field.core.available.power[0] == (0, "stopped")


@pytest.mark.parametrize("gap_s", [6, 48, 600])
def test_time_in_which_no_tick_ran_is_unknown_and_unpaid(gap_s):
    field = Field(Device(), fcr_mw=8).run(11)
    field.ticks += gap_s - 1
    assert standing(field.run(1)) == ("unknown", 0)
    assert (field.run(5).seconds(), field.paid_s()) == ({"held": 15, "unknown": gap_s}, 15)
    assert field.core.trading.accounts.revenue.unsettled_seconds == gap_s


def test_a_device_that_did_not_obey_holds_no_afrr_until_it_has_followed_a_setpoint():
    device = Device(setpoint_gain=0, afrr_mw=lambda t: 2 * (t < 30 or t > 400))
    field = Field(device, fcr_mw=2, up_mw=2).run(400)
    assert (standing(field), standing(field, UP)) == (("held", 1), ("unknown", 0))
    assert "yet to show" in field.alarms["reserve_at_risk"]
    device.setpoint_gain = 1
    assert (standing(field.run(20), UP)[1], field.alarms) == (1, {})


@both_ways
def test_an_answer_in_one_direction_does_not_redeem_the_other(way):
    device = Device(
        frequency_hz=lambda t: 50 - way * 0.1 * (1 if t < 60 else -1), droop_gain=lambda t: t >= 60
    )
    assert standing(Field(device, fcr_mw=5).run(200)) == ("not_delivered", 0)


# The operator's SOC limits


@both_ways
def test_the_pay_is_at_most_what_the_command_holds(way):
    """The BMS shows the limit, though the battery is known to have 4 points more."""
    product, sold = afrr(way, 1)
    device = Device(energy_mwh=40, soc=0.5 - way * 0.4, afrr_mw=way)
    field = Field(device, **sold, margin__policy="calibrated", battery__soc_min=0.1, battery__soc_max=0.9)
    field.core.learning.estimator.belief.shift(way * 0.15)
    assert field.run(20).command.power_mw == approx(0, abs=1e-6)
    assert (field.seconds(product), field.paid_s(product)) == ({"not_held": 19}, approx(0, abs=1e-6))
    assert field.core.available.likely[way > 0] == (approx(0, abs=1e-6), "soc_limit")


@pytest.mark.parametrize("visits", ["never", "both"])
@pytest.mark.parametrize(
    ("soc", "state"), [(0.4, "held"), (0.3, "not_held"), (0.68, "held"), (0.75, "not_held")]
)
def test_each_soc_limit_is_taken_off_once(soc, state, visits):
    keys = {"battery__soc_min": 0.1, "battery__soc_max": 0.9, "battery__visit_past_limits": visits}
    assert standing(Field(Device(soc=soc), fcr_mw=8, margin__policy="calibrated", **keys).run(2))[0] == state


@both_ways
def test_behind_a_stuck_register_the_meter_counts_on_to_the_limit(way):
    soc = 0.5 - way * 0.2
    device = Device(soc=soc, afrr_mw=way * 4, shows=lambda t, reading: {"soc": soc})
    keys = {"battery__soc_min": 0.2, "battery__soc_max": 0.8, "tick_s": 10}
    field = Field(device, **afrr(way, 4)[1], **keys).run(1800)
    assert device.soc == approx(0.5 - way * 0.3, abs=0.01)
    assert field.restart().run(3 * 3600).device.soc == approx(0.5 - way * 0.3, abs=0.01)


@both_ways
def test_a_schedule_is_ramped_and_stops_at_the_limit(way):
    field = Field(Device(soc=0.5 - way * 0.29), way * 9, battery__soc_min=0.2, battery__soc_max=0.8)
    assert [way * field.run(1).command.power_mw for _ in range(6)] == [2, 4, 6, 8, 9, 9]
    assert field.run(60).device.soc == approx(0.5 - way * 0.3, abs=2e-4)


# A device that falls short


@both_ways
@both_droops
def test_a_device_that_gives_only_part_is_derated_and_the_reserve_comes_first(way, droop):
    device = Device(
        energy_mwh=40, takes_mw=lambda soc, t: (3.5, 3.5), frequency_hz=lambda t: 50 + t % 3 / 1000
    )
    field = Field(device, way * 5, 3, control__fcr=droop).run(60)
    assert (field.stopped_s, field.command.power_mw, standing(field)) == (0, way * 0.5, ("held", 1))
    assert "gives only 3.50 MW" in field.alarms["device_not_following"]
    assert field.core.available.power[way > 0] == (3.5, "power_seen")
    field.run(60)
    assert "undeliverable" in alarms_of(field.core)
    assert 0 < field.seconds()["unknown"] < 30
    device.takes_mw = None
    assert (field.run(150).command.power_mw, field.alarms) == (way * 5, {})


@both_ways
def test_with_no_reserve_a_device_that_falls_short_gives_all_that_it_can(way):
    device = Device(energy_mwh=40, takes_mw=lambda soc, t: (3.5, 3.5))
    assert (Field(device, way * 5).run(200).stopped_s, device.output_mw) == (0, way * 3.5)


def test_a_cap_that_is_never_tried_again_is_forgotten_after_an_hour():
    device = Device(energy_mwh=40, takes_mw=lambda soc, t: (3, 3), afrr_mw=lambda t: 6 * (t < 60))
    field = Field(device, up_mw=6, tick_s=10).run(3600)
    assert field.core.trading.bidding.battery_mw == 3
    assert field.run(200).core.trading.bidding.battery_mw == 10


@both_ways
def test_a_call_is_not_lost_in_a_schedule_that_the_battery_refuses(way):
    _, sold = afrr(way, 2)
    refuses = (0, 10) if way > 0 else (10, 0)
    device = Device(soc=0.5 + way * 0.49, takes_mw=lambda soc, t: refuses, afrr_mw=lambda t: way * (t > 30))
    assert Field(device, -way * 3, **sold).run(40).device.output_mw == way


# What limits the battery


@both_ways
@pytest.mark.parametrize(
    ("cause", "words"),
    [("bms", "the BMS"), ("grid", "the grid connection"), ("device_rating", "the device's own rating")],
)
def test_each_limit_keeps_its_name(way, cause, words):
    shown = {"bms": {limit(way): 4.0}, "device_rating": {"rated_mw": 4.0}}.get(cause)
    keys = {"grid__export_mw" if way > 0 else "grid__import_mw": 4} if cause == "grid" else {}
    field = Field(Device(energy_mwh=40, shows=lambda t, reading: shown), fcr_mw=8, **keys).run(3)
    assert (field.core.available.power[way > 0], standing(field)) == ((4, cause), ("not_held", 0.5))
    assert f"only 4.00 MW is sure, limited by {words}" in field.alarms["reserve_at_risk"]


def test_an_outage_takes_nothing_from_the_time_before_it():
    field = Field(Device(), fcr_mw=8, tick_s=300)
    field.core.declare_outage(Outage(MIDNIGHT + 600, MIDNIGHT + 1200))
    assert field.run(1800).seconds() == {"held": 900, "not_held": 600}


# A restart


@pytest.mark.parametrize(
    ("habits", "sold", "seconds", "alarm"),
    [
        (
            {"droop_gain": 0, "frequency_hz": lambda t: 49.9 if t < 60 else 50},
            {"fcr_mw": 5},
            70,
            "reserve_not_delivered",
        ),
        ({"sign": -1}, {"energy_mw": 5}, 600, "readings_doubtful"),
        ({"setpoint_gain": -1}, {"energy_mw": -5}, 20, "device_not_following"),
        ({"takes_mw": lambda soc, t: (3, 3)}, {"energy_mw": 5, "fcr_mw": 3}, 40, "device_not_following"),
    ],
    ids=["dead droop", "inverted signs", "inverted setpoint", "cap"],
)
def test_a_verdict_on_the_device_outlives_a_restart(habits, sold, seconds, alarm):
    field = Field(Device(**habits), **sold).run(seconds)
    before = field.alarms[alarm]
    assert field.restart().run(15).alarms[alarm] == before
    assert field.command.power_mw == 0


def test_an_alert_states_recovery_and_a_derating_outlive_a_restart():
    moving = wandering()
    device = Device(soc=0.15, frequency_hz=lambda t: 49.79 if t < 5 else moving(t))
    device.shows = lambda t, reading: {"charge_limit_mw": 6.0}
    field = Field(device, fcr_mw=6).run(70).restart()
    assert standing(field.run(2)) == ("held", 1)
    assert field.core.trading.bidding.battery_mw == 6


def test_the_operator_can_have_a_doubt_about_the_signs_probed_at_once():
    device = Device(sign=-1)
    field = Field(device, 5).run(600)
    device.sign = 1
    assert field.restart().run(60).command.power_mw == 0
    assert field.core.sensing.validator.balance.probe_now()
    assert (field.run(300).command.power_mw, field.alarms) == (5, {})
