import math
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from controller.core.alarms import alarms_of
from controller.core.alarms.device import DeviceAlarm
from controller.core.alarms.market import MarketAlarm
from controller.core.alarms.reserve import ReserveAlarm
from controller.core.dispatch import scheduled_mw
from controller.core.memory import Outage
from drivers import Command
from tests.core.bench_top import HOUR, MIDNIGHT, BenchTop


def test_with_no_plan_the_commitments_are_kept_and_ramped():
    top = BenchTop(energy_mw=5, fcr_mw=3)
    assert [top.tick().power_mw for _ in range(4)] == [2, 4, 5, 5]
    assert (top.command.fcr_mw, top.core.mode.name) == (3, "fallback")


@pytest.mark.parametrize(
    ("fault", "mode", "alarm"),
    [
        ({"answers": False}, "offline", DeviceAlarm.DEVICE_DOWN),
        ({"soc": None}, "doubtful", DeviceAlarm.READINGS_DOUBTFUL),
        ({"soc": math.nan}, "doubtful", DeviceAlarm.READINGS_DOUBTFUL),
        ({"soc": 1.2}, "doubtful", DeviceAlarm.READINGS_DOUBTFUL),
        ({"power_mw": 300.0}, "doubtful", DeviceAlarm.READINGS_DOUBTFUL),
        ({"invalid": ("charge_limit_mw",)}, "doubtful", DeviceAlarm.READINGS_DOUBTFUL),
        ({"heartbeat": 7}, "doubtful", DeviceAlarm.READINGS_DOUBTFUL),
        ({"power_mw": -2.0}, "doubtful", DeviceAlarm.DEVICE_NOT_FOLLOWING),
        ({"power_mw": 0.0}, "doubtful", DeviceAlarm.DEVICE_NOT_FOLLOWING),
        ({"ready": False}, "faulted", DeviceAlarm.DEVICE_UNAVAILABLE),
    ],
)
def test_doubt_zeroes_the_schedule_keeps_the_reserve_and_passes(fault, mode, alarm):
    top = BenchTop(energy_mw=2, fcr_mw=5)
    top.tick(12)
    assert top.tick(12, **fault) == Command(power_mw=0, fcr_mw=5)
    assert top.core.mode.name == mode
    assert {alarm, ReserveAlarm.RESERVE_AT_RISK} <= set(alarms_of(top.core))
    assert top.tick(70) == Command(power_mw=2, fcr_mw=5)
    assert set(alarms_of(top.core)) == {MarketAlarm.PRICES_SYNTHETIC}


def test_a_stuck_soc_register_is_caught_by_the_energy_that_flows():
    top = BenchTop(energy_mw=10)
    assert top.tick(90, soc=0.5).power_mw == 10
    assert top.tick(40, soc=0.5).power_mw == 0
    assert top.tick(10).power_mw == 10


def test_a_moving_soc_is_never_called_stuck_however_long_the_tick():
    top = BenchTop(energy_mw=3, control__tick_seconds=900, device__revert_seconds=2700)
    top.tick()
    for soc in (0.42, 0.34, 0.34 - 1e-9):
        top.soc = soc
        top.jump_to(top.now_s + 900)
        assert top.core.snapshot.doubt is None


def test_one_impossible_sample_is_ignored_and_a_lasting_step_is_planned_for():
    top = BenchTop()
    top.tick()
    top.plan()
    top.tick(soc=0.0)
    assert (top.core.snapshot.soc, top.core.plan_wanted) == (0.5, None)
    top.tick(3)
    top.tick(3, soc=0.35)
    assert (top.core.snapshot.soc, top.core.plan_wanted) == (0.35, "soc_step")


def test_local_mode_gets_no_command():
    assert BenchTop(energy_mw=2).tick(remote=False) is None


def test_a_pause_keeps_the_reserve_and_an_outage_drops_it_with_an_alarm():
    top = BenchTop(energy_mw=2, fcr_mw=5)
    top.tick()
    top.core.pause()
    assert top.tick() == Command(power_mw=0, fcr_mw=5)
    top.core.pause(False)
    top.core.declare_outage(Outage(MIDNIGHT, MIDNIGHT + 11))
    assert top.tick() == Command(power_mw=0, fcr_mw=0)
    assert ReserveAlarm.RESERVE_AT_RISK in alarms_of(top.core)
    assert top.tick(10) == Command(power_mw=2, fcr_mw=5)


@given(
    energy_mw=st.floats(-15, 15),
    fcr_mw=st.sampled_from([0, 3, 8]),
    limits=st.lists(
        st.tuples(st.floats(0, 12), st.floats(0, 12), st.floats(49.5, 50.5)), min_size=1, max_size=12
    ),
    droop=st.sampled_from(["device", "controller"]),
)
def test_no_command_leaves_the_live_limits(energy_mw, fcr_mw, limits, droop):
    top = BenchTop(energy_mw, fcr_mw, control__fcr=droop)
    for charge_mw, discharge_mw, hz in limits:
        command = top.tick(charge_limit_mw=charge_mw, discharge_limit_mw=discharge_mw, frequency_hz=hz)
        assert -min(charge_mw, 10) <= command.power_mw <= min(discharge_mw, 10)
        if droop == "device":
            assert abs(command.power_mw) + command.fcr_mw <= 10 + 1e-9
        assert (ReserveAlarm.RESERVE_AT_RISK in alarms_of(top.core)) or min(
            charge_mw, discharge_mw
        ) >= 0.99 * fcr_mw


@pytest.mark.parametrize(("hz", "power_mw"), [(50.01, 1), (49.9, 5), (50.05, -1), (51, -7), (None, 1)])
def test_the_tick_can_add_the_droop_itself(hz, power_mw):
    command = BenchTop(1, 8, control__fcr="controller").tick(frequency_hz=hz)
    assert (command.power_mw, command.device_droop) == (approx(power_mw), False)


def test_the_operators_soc_limit_stops_a_traded_discharge():
    top = BenchTop(energy_mw=10, battery__soc_min=0.49)
    assert top.tick(120).power_mw == approx(0)
    assert top.soc == approx(0.49)


def test_compliance_has_a_reported_and_a_worst_case_view():
    # 8 MW for 15 min needs an SOC of 0.2105. The BMS says 0.25, give or take 0.1.
    top = BenchTop(fcr_mw=8, margin__policy="fixed", margin__fixed=0.1)
    top.tick(37, soc=0.25)
    top.tick(4, answers=False)
    totals = top.core.memory.compliance
    assert (totals.reported.seconds, totals.worst_case.seconds, totals.unknown_seconds) == (0, 36, 4)
    assert totals.worst_case.energy_mwh == approx((2 / 0.95 - 1.5) * 36 / HOUR)


def test_the_simple_rule_steers_back_into_the_window_where_imbalance_is_allowed():
    top = BenchTop(fcr_mw=8, preset="paper")
    top.soc = 0.3
    assert top.tick().power_mw == -2
    top.tick(HOUR + 1200)
    assert top.soc == approx(0.4 / 0.99, abs=1e-3)


def test_a_plans_imbalance_is_followed_only_for_the_trades_that_it_was_made_for():
    top = BenchTop(preset="paper")
    top.tick()
    site, estimate = top.core.site, top.core.learning.estimate
    plan = SimpleNamespace(step_at=lambda now_s: 0 if now_s < 9 else None, energy_mw=[2.0], power_mw=[2.5])
    cases = (0, 2), (0, 3), (0, 1), (9, 2)
    assert [scheduled_mw(site, now_s, plan, mw, {}, estimate) for now_s, mw in cases] == [2.5, 3, 1, 2]
