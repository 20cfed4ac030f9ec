"""The SOC against the metered energy: what is a fault, and what is only a habit of a BMS."""

import pytest
from pytest import approx

from controller.config.reserves import Product
from tests.core.bench_top import HOUR, MIDNIGHT, award
from tests.core.sensing.field import Device, Field, stepped, wandering

DOUBT = "readings_doubtful"


@pytest.mark.parametrize("shown", [{"soc": 0.0}, {"soc": 0.0, "discharge_limit_mw": 0.0}, {"soc": 1.0}])
@pytest.mark.parametrize(("soc", "seconds"), [(0.5, 11), (0.5, 60), (0.78, 17), (0.22, 17)])
def test_nothing_is_traded_on_a_bms_restart_or_learned_from_it(soc, seconds, shown):
    # The intraday order falls due 900 s after the start.
    device = Device(soc=soc, shows=lambda t, reading: 895 <= t < 895 + seconds and shown)
    field = Field(device, fcr_mw=2, tick_s=2, margin__policy="fixed", margin__fixed=0.02).run(880)
    orders, socs = [], set()
    for _ in range(60):
        field.tick()
        orders += field.core.restore()
        socs.add(field.core.snapshot.soc)
    assert (orders, field.recalibrations, field.alarms) == ([], [], {})
    assert socs <= {soc, None}
    assert field.core.trading.bidding.battery_mw == 10


def test_a_restart_behind_a_dropped_link_is_doubted_too():
    field = Field(Device(shows=lambda t, reading: t >= 10 and {"soc": 0.0 if t > 40 else None})).run(50)
    assert "leapt from 50% to 0%" in field.alarms[DOUBT]


def test_the_droop_goes_on_through_a_doubt_about_the_soc():
    device = Device(frequency_hz=49.9, shows=lambda t, reading: t >= 10 and {"soc": 0.0})
    assert Field(device, 2, 4, control__fcr="controller").run(30).command.power_mw == approx(2)


@pytest.mark.parametrize(
    ("step", "within_s", "doubted"), [(-0.1, 3, False), (-0.25, 80, False), (-0.4, 80, True)]
)
def test_a_step_that_lasts_is_taken_with_all_the_energy_that_flowed(step, within_s, doubted):
    device = Device(soc=0.6, shows=lambda t, reading: t >= 10 and {"soc": reading.soc + step})
    field, discharged_mwh = Field(device, 2).run(1), 0.0
    for _ in range(9 + within_s):
        field.tick()
        discharged_mwh += (field.core.snapshot.flows_mwh or (0, 0))[1]
    assert field.core.snapshot.soc == approx(device.soc + step, abs=1e-3)
    assert discharged_mwh == approx(device.meter[1])
    assert (DOUBT in field.first_alarms) == doubted


@pytest.mark.parametrize("soc_step", [0.0001, 0.01])
@pytest.mark.parametrize(
    ("soc", "energy_mwh", "energy_mw", "tick_s"),
    [
        (0.5, 1.5, -5, 1),
        (0.5, 1.5, 3, 1),
        (0.9, 1.5, -5, 1),
        (0.2, 1.5, -5, 1),
        (0.5, 10, 1, 10),
        (0.5, 20, -4, 60),
    ],
)
def test_inverted_signs_stop_the_schedule_within_eight_points(soc, energy_mwh, energy_mw, tick_s, soc_step):
    device = Device(soc=soc, energy_mwh=energy_mwh, sign=-1, soc_step=soc_step)
    field = Field(device, energy_mw, tick_s=tick_s).run(HOUR, until=DOUBT)
    assert "against the metered energy" in field.alarms[DOUBT]
    assert field.run(200 * tick_s if tick_s == 1 else 1800).command.power_mw == 0
    assert abs(device.soc - soc) < 0.08


@pytest.mark.parametrize(
    ("frozen", "energy_mw", "within"),
    [(1.0, 7, 0.085), (0.97, 2, 0.105), (0.0, -7, 0.085), (0.5, -7, 0.04), (0.8, -7, 0.04)],
)
def test_a_frozen_soc_is_found_by_the_energy_that_flows(frozen, energy_mw, within):
    device = Device(soc=frozen, energy_mwh=1.5, shows=lambda t, reading: {"soc": frozen})
    field = Field(device, energy_mw).run(600)
    assert "does not move" in field.alarms[DOUBT]
    assert abs(device.soc - frozen) < within


def test_a_flickering_last_digit_does_not_hide_a_frozen_soc():
    device = Device(energy_mwh=1.5, shows=lambda t, reading: {"soc": 0.5 + t % 2 * 0.001})
    assert DOUBT in Field(device, 7).run(40).alarms


def holds_then_jumps(at, points):
    def shown(device):
        return 1.0 if device.soc > at + points else min(device.soc, at)

    return at - 0.03, -5, shown


HABITS = {
    "holds at 89 %": holds_then_jumps(0.89, 0.15),
    "holds at 97 %": holds_then_jumps(0.97, 0.15),
    "holds at 99 %": holds_then_jumps(0.99, 0.15),
    "holds, then races": (0.86, -5, lambda d: min(1, max(min(d.soc, 0.89), 0.89 + 8 * (d.soc - 0.98)))),
    "rests at 10 %": (0.13, 5, lambda d: max(d.soc, 0.1)),
    "steps down 25 points": (0.4, 5, lambda d: d.soc - 0.25 * (d.soc < 0.33)),
    "cuts off at 14 %": (0.2, 5, lambda d: d.soc * (d.soc > 0.14)),
    "runs 40 % slow": (0.5, 5, lambda d: 0.5 + 0.6 * (d.soc - 0.5)),
    "has 40 % less": (0.7, 5, lambda d: 0.7 + (d.soc - 0.7) / 0.6),
}


@pytest.mark.parametrize("tick_s", [1, 60, 300])
@pytest.mark.parametrize("habit", HABITS)
def test_the_habits_of_a_bms_are_no_faults(habit, tick_s):
    soc, energy_mw, shown = HABITS[habit]
    energy_mwh = 2 if tick_s == 1 else 10
    device = Device(soc=soc, energy_mwh=energy_mwh)
    device.shows = lambda t, reading: {"soc": max(0.0, stepped(shown(device), 0.01))}
    field = Field(device, energy_mw, tick_s=tick_s).run(1 * tick_s)
    while abs(device.soc - soc) < 0.22:
        field.tick()
        assert field.core.snapshot.flows_mwh is not None, field.alarms
    assert not field.stopped_s


@pytest.mark.parametrize("offset", [0.035, -0.05])
def test_a_meter_offset_at_rest_is_not_taken_for_a_frozen_soc(offset):
    assert Field(Device(energy_mwh=1.5, offset=offset, soc_step=0.01), tick_s=10).run(3 * HOUR).untroubled


def test_losses_at_low_load_are_no_fault():
    device = Device(soc=0.7, frequency_hz=wandering(), efficiency=0.88, no_load=0.006, soc_step=0.01)
    assert Field(device, -0.3, 4, tick_s=10).run(4 * HOUR - 10).untroubled


def test_what_went_in_behind_a_resting_soc_may_come_out_again_hours_later():
    bids = [award(Product.DAY_AHEAD, -4, hours=0.25), award(Product.DAY_AHEAD, 4, MIDNIGHT + 5 * HOUR, 0.5)]
    assert Field(Device(soc=1.0), bids=bids, tick_s=60).run(6 * HOUR).untroubled


def test_a_slow_drift_under_quick_swings_is_not_taken_for_inverted_signs():
    device = Device(
        soc=0.4, frequency_hz=lambda t: 49.9 if t % HOUR < 300 else 50.02, soc_step=0.01, offset=-0.04
    )
    assert Field(device, fcr_mw=6, tick_s=10).run(4 * HOUR - 10).untroubled
