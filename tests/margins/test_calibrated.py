"""The whole loop: the policy, the planner and the tick against a plant that only the test can see into."""

from dataclasses import replace

import pytest
from pydantic import TypeAdapter
from pytest import approx

from controller.availability.direction import HIGH, LOW
from controller.backtest.run import Backtest
from controller.backtest.scenario import Scenario
from controller.core.alarms import alarms_of
from controller.core.alarms.margin import MarginAlarm
from controller.core.core import Core
from controller.core.memory import Memory
from tests.core.bench_top import HOUR, MIDNIGHT, BenchTop
from tests.support import make_config


def backtest(hours, preset="paper", **keys):
    config = make_config(preset, **{"margin__policy": "calibrated", "emulator__error": 0.05, **keys})
    return Backtest(Scenario.of(config, "2024-06-01", hours), trace=True)


@pytest.mark.parametrize(
    "plant",
    [
        {},
        {"emulator__error": -0.06, "emulator__sensors": "field"},
        {"emulator__bms": "coulomb", "emulator__sensors": "field"},
        {"battery__soc_min": 0.1},
    ],
)
def test_the_first_visit_reveals_the_error_and_narrows_the_margin(plant):
    test = backtest(48, **plant)
    run = test.run()
    first, trace = run.trace.recalibrations[0], run.trace
    before = next(n for n, start_s in enumerate(trace.start_s) if start_s >= first.at_s - 4 * 3600)
    assert first.complete
    assert first.covered
    assert first.error == approx(trace.true_soc[before] - trace.reported_soc[before], abs=0.008)
    assert min(trace.margin) < 0.025
    assert min(trace.reported_soc) >= test.scenario.config.battery.soc_min - 1e-3
    assert (run.shortfall_share, run.margin_coverage) == (0, approx(1, abs=0.02))


def test_with_both_ends_forbidden_it_stays_in_a_knee_instead():
    run = backtest(72, battery__soc_min=0.05, battery__soc_max=0.96, emulator__error=0.02).run()
    assert min(run.trace.reported_soc) >= 0.045
    # At the limit the BMS reveals its error of 0.02, and a little drift.
    assert max(run.trace.reported_soc) <= 0.96 + 0.025
    assert run.recalibrations >= 1
    assert min(run.trace.margin) < 2 / 3 * run.trace.margin[0]
    assert (run.shortfall_share, run.margin_coverage) == (0, 1)


def test_a_visit_that_fails_earns_no_credit_and_endangers_no_reserve():
    test = backtest(72)
    plant, measure = test.plant, test.plant.measure

    def protected():
        """The BMS cuts the power long before either end, and before either knee."""
        soc = plant.true_soc
        return replace(measure(), charge_limit_mw=10.0 * (soc < 0.82), discharge_limit_mw=10.0 * (soc > 0.3))

    plant.measure = protected
    run = test.run()
    assert MarginAlarm.VISIT_FAILED in alarms_of(test.core)
    assert min(run.trace.margin) > 0.085
    assert run.shortfall_share == 0


def test_what_was_learned_survives_a_restart_and_unseen_time_widens_the_margin():
    test = backtest(48)
    test.run()
    adapter, before, scenario = TypeAdapter(Memory), test.core, test.scenario

    def restarted(after_s):
        memory = adapter.validate_json(adapter.dump_json(before.remember()))
        core = Core(scenario.config, scenario.prices, before.now_s + after_s, memory=memory)
        core.observe(core.now_s, test.plant.measure())
        return core.learning.policy

    assert (restarted(10).centre, restarted(10).margin) == approx(
        (before.learning.policy.centre, before.learning.policy.margin), abs=1e-3
    )
    assert restarted(86400).margin > before.learning.policy.margin + 0.01


def test_the_audit_catches_a_margin_that_was_too_small():
    test = backtest(30, margin__policy="none", market__fcr__enabled=False)
    first = test.run().trace.recalibrations[0]
    assert (first.error, first.covered) == (approx(0.05, abs=0.005), False)
    assert test.core.learning.estimator.state.exceeded >= 1


def test_an_ideal_meter_does_not_leak_the_error():
    test = backtest(100, margin__policy="fixed", market__day_ahead__enabled=False, emulator__bias=3e-3)
    test.run()
    assert test.plant.error > 0.065
    assert test.core.learning.estimator.error == 0


def test_each_margin_is_the_doubt_about_its_own_end_and_what_is_unusable_there():
    """A battery that has been full and never empty knows its room far better than its energy."""
    top = BenchTop(margin__policy="calibrated")
    top.soc = 1.0
    top.tick(30, soc=1.0, charge_limit_mw=0.0, discharge_limit_mw=10.0)
    estimator, estimate = top.core.learning.estimator, top.core.learning.estimate
    assert estimate.unusable == approx((0.025, 0.075), abs=0.005)
    assert estimate.charge_margin == approx(estimate.unusable[0] + estimator.margin(HIGH))
    assert estimate.discharge_margin == approx(estimate.unusable[1] + estimator.margin(LOW))
    assert estimator.margin(LOW) > 4 * estimator.margin(HIGH)


@pytest.mark.parametrize("error", [-0.45, 0.45])
def test_an_alarm_says_when_the_margins_leave_no_room_for_fcr_between_the_limits(error):
    top = BenchTop(margin__policy="calibrated", battery__soc_min=0.2, battery__soc_max=0.8)
    top.tick(2)
    assert MarginAlarm.RECALIBRATION_OVERDUE not in alarms_of(top.core)
    top.core.learning.estimator.belief.shift(error)
    top.tick(2)
    assert "no room for FCR" in alarms_of(top.core)[MarginAlarm.RECALIBRATION_OVERDUE]


def test_a_wide_margin_needs_no_alarm_while_a_full_charge_is_planned():
    top = BenchTop(margin__policy="calibrated", margin__cap=0.09, start_s=MIDNIGHT + 7 * HOUR)
    top.tick(2)
    assert "known only to" in alarms_of(top.core)[MarginAlarm.RECALIBRATION_OVERDUE]
    top.plan()
    assert MarginAlarm.RECALIBRATION_OVERDUE not in alarms_of(top.core)
