"""Each test of `truesoc commission` passes on a healthy device, and fails on one that has its fault."""

from itertools import pairwise

import numpy as np
import pytest

from controller.commission.bench import Bench, Time
from controller.commission.power import Step
from controller.commission.procedure import Procedure
from controller.commission.results import Sample
from controller.commission.timing import measure
from controller.config.site import Site
from controller.daemon.device import open_device
from drivers import Command
from sim.battery.sensors import FIELD
from sim.direct import DirectDevice
from sim.faults import Fault
from sim.frequency import SyntheticFrequency
from sim.plant import Plant, PlantSpec
from tests.drivers.rig import START_S, Grid, rig
from tests.support import make_config


class Direct:
    """A `Driver` with no socket, whose sleep moves the device."""

    def __init__(self, faults, soc, frequency, **spec):
        spec = PlantSpec(**{"soc": soc, "charge_efficiency": 0.95, "discharge_efficiency": 0.95} | spec)
        self.device = DirectDevice(
            Plant(spec, START_S, frequency=frequency), [Fault(**keys) for keys in faults]
        )
        self.commands = []

    async def read(self):
        return self.device.read()

    async def write(self, command):
        self.commands.append(command)
        self.device.write(command)

    async def release(self):
        await self.write(Command(power_mw=0))

    async def sleep(self, seconds):
        self.device.advance(self.device.plant.now_s + seconds)


def procedure_for(profile="generic-modbus", hump_s=None, patience_s=120, **keys):
    driver, config = open_device(make_config(device__profile=profile, **keys))
    droop = driver.capabilities.device_droop and keys.get("control__fcr") != "controller"
    return Procedure(
        Site.of(config), driver.capabilities, config.battery.power_mw / 10, patience_s, droop, hump_s
    )


async def run(*faults, soc=0.5, hz=49.95, frequency=None, spec=None, **keys):
    driver, procedure = Direct(faults, soc, frequency or Grid(hz), **spec or {}), procedure_for(**keys)
    outcome = await procedure.run(
        Bench(driver, procedure.site, Time(lambda: driver.device.plant.now_s, driver.sleep))
    )
    inverter = driver.device.inverter
    if outcome.left_at_zero and not inverter.fault("ignored_writes"):
        assert (inverter.setpoint_mw, inverter.droop_on) == (0, False)
    assert procedure.hump_s or all(abs(c.power_mw) <= 1 and c.fcr_mw <= 2 for c in driver.commands)
    return outcome, driver


def having(outcome, verdict):
    return {result.name: result.detail for result in outcome.results if result.verdict == verdict}


def fault(kind, value=None, **keys):
    return {"kind": kind, "value": value, **keys}


@pytest.mark.parametrize(
    "habits",
    [
        [],
        [fault("ramp")],
        [fault("delay", 4), fault("meter_offset")],
        [fault("coarse", 0.001), fault("coarse", 0.01, field="frequency_hz"), fault("busy")],
        [fault("stuck", field="power_mw", for_seconds=3, every_seconds=3)],
        [fault("cold", 0.35), fault("dropped", after_seconds=20, for_seconds=1)],
    ],
)
async def test_a_healthy_device_passes_every_test(habits):
    outcome, _ = await run(*habits)
    assert having(outcome, "fail") == having(outcome, "not_testable") == {}
    assert outcome.passed
    assert outcome.settings["control.fcr"] == "device"


@pytest.mark.parametrize("seed", range(4))
async def test_noisy_sensors_and_a_wandering_frequency_fail_nothing(seed):
    frequency = SyntheticFrequency(seed)
    outcome, _ = await run(fault("delay", 1), frequency=frequency, spec={"sensors": FIELD}, patience_s=60)
    assert having(outcome, "fail") == {}
    assert outcome.passed


@pytest.mark.parametrize(
    ("broken", "failed", "finding"),
    [
        (fault("meter_offset", 0.2), ["rest"], "another controller"),
        (fault("inverted_setpoint"), ["discharge_power"], "sign of the setpoint in"),
        (fault("inverted_sign"), ["discharge_power", "discharge_soc"], "sign of power_w"),
        (fault("reversed"), ["discharge_soc"], "signs of both"),
        (fault("setpoint_scale", 0.1), ["discharge_power"], "shows 0.1 MW"),
        (fault("setpoint_scale", 1.2), ["discharge_power"], "shows 1.2 MW"),
        (fault("wrong_scale", 0.5, field="power_mw"), ["discharge_power", "discharge_soc"], "2.00 times"),
        (fault("ignored_writes"), ["discharge_power"], "ignores the setpoint"),
        (
            fault("setpoint_lapse", after_seconds=8, for_seconds=4, every_seconds=12),
            ["discharge_power"],
            "lapsing",
        ),
        (fault("setpoint_scale", 0.5, after_seconds=28.4), ["charge_power"], "shows -0.5 MW"),
        (fault("racks_out"), ["discharge_soc"], "1.6"),
        (fault("racks_out", after_seconds=28.4), ["charge_soc"], "1.6"),
        (fault("delay", 16), ["delay"], "after 15.5 s"),
        (fault("ramp", 0.01), ["ramp"], "0.1 MW a second"),
        (fault("no_reversion"), ["watchdog"], "still flows"),
        (fault("weak_droop"), ["droop_size"], "shows 0 MW"),
        *[(fault("weak_droop", factor), ["droop_size"], "called for") for factor in (0.5, 1.5, -1)],
        (fault("droop_holds"), ["droop_adds"], "ignores new setpoints"),
    ],
)
async def test_a_fault_fails_its_own_test(broken, failed, finding):
    outcome, _ = await run(broken)
    assert (outcome.settings.get("control.fcr") == "controller") == failed[0].startswith("droop")
    assert list(having(outcome, "fail")) == failed
    assert finding in " ".join(having(outcome, "fail").values())
    assert not outcome.passed


@pytest.mark.parametrize(
    ("broken", "settings"),
    [
        (fault("racks_out"), {"battery.energy_mwh": 6}),
        (fault("ramp", 0.01), {"control.ramp_per_second": 0.01, "market.fcr.prequalified_mw": 3}),
    ],
)
async def test_the_settings_to_use(broken, settings):
    outcome, _ = await run(broken)
    assert {key: outcome.settings[key] for key in settings} == pytest.approx(settings, rel=0.03)


async def test_a_scale_that_is_far_too_large_is_caught_at_the_smallest_power():
    outcome, driver = await run(fault("setpoint_scale", 10))
    assert list(having(outcome, "fail")) == ["discharge_power"]
    assert max(command.power_mw for command in driver.commands) == 0.1


async def test_a_frozen_soc_fails_once_enough_energy_has_flowed():
    outcome, _ = await run(
        fault("stuck"), spec={"energy_mwh": 1.5}, battery__energy_mwh=1.5, market__fcr__enabled=False
    )
    assert "stood still" in having(outcome, "fail")["discharge_soc"]


@pytest.mark.parametrize(
    ("broken", "verdict"),
    [
        (fault("coarse", 0.05, field="frequency_hz"), "fail"),
        (fault("sentinel", field="frequency_hz"), "fail"),
        (fault("stuck", field="frequency_hz"), "not_testable"),
        (fault("delay", 0), "pass"),
    ],
)
async def test_the_frequency_that_the_controller_needs(broken, verdict):
    class Sweep:
        def window(self, start_s, seconds):
            return 49.95 + 0.001 * (np.arange(start_s, start_s + seconds) - START_S)

    outcome, _ = await run(broken, frequency=Sweep(), control__fcr="controller")
    assert "frequency" in having(outcome, verdict)


@pytest.mark.parametrize(
    ("keys", "faults", "names"),
    [
        ({"hz": 50.005}, [], ["droop_size", "droop_adds"]),
        ({}, [fault("coarse", 0.02)], ["discharge_soc", "charge_soc"]),
        ({"soc": 0.99}, [], ["charge_power", "charge_soc", "droop_size", "droop_adds"]),
    ],
)
async def test_what_cannot_be_told_is_not_called_a_pass(keys, faults, names):
    outcome, _ = await run(*faults, patience_s=30, **keys)
    assert list(having(outcome, "not_testable")) == names
    assert having(outcome, "fail") == {}


async def test_the_grid_limits_and_the_operators_soc_limits_hold():
    _, driver = await run(grid__export_mw=0.6, market__fcr__enabled=False)
    assert max(command.power_mw for command in driver.commands) == 0.6
    outcome, _ = await run(soc=0.8, battery__soc_max=0.8)
    assert max(sample.soc for sample in outcome.trace) == pytest.approx(0.8, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "why", "at_zero"),
    [("tripped", "faulted", True), ("local_mode", "local", True), ("silent", "answer", False)],
)
async def test_a_device_that_drops_out_stops_the_run(kind, why, at_zero):
    outcome, _ = await run(fault(kind, after_seconds=15))
    assert why in outcome.stopped
    assert (outcome.passed, outcome.left_at_zero) == (False, at_zero)


@pytest.mark.parametrize(
    ("faults", "verdict", "asked_mw"),
    [([], "pass", 8), ([fault("derated", 0.7)], "fail", 7), ([fault("ramp", 0.02)], "fail", 8)],
)
async def test_the_two_humps(faults, verdict, asked_mw):
    outcome, driver = await run(*faults, hump_s=60)
    assert {"fcr_test_discharge", "fcr_test_charge"} <= having(outcome, verdict).keys()
    powers_mw = [command.power_mw for command in driver.commands]
    humps = [b for a, b in pairwise(powers_mw) if abs(b) > 1 and b != a]
    assert np.abs(humps).tolist() == [asked_mw] * 4


async def test_the_two_humps_need_room():
    outcome, _ = await run(hump_s=1800)
    assert "It needs 84% of SOC" in having(outcome, "not_testable")["fcr_test_discharge"]


def test_a_first_order_lag_is_not_taken_for_a_ramp():
    samples = [Sample(t, 1, 1 - np.exp(-t / 4), 0.5, 50) for t in np.arange(0, 60, 0.5)]
    response = measure(Step(1, samples[0], samples[1:60], samples[60:]))
    assert response.seconds_to(8) == pytest.approx(4 * np.log(10), abs=0.1)


@pytest.mark.parametrize(
    ("profile", "faults", "failed"),
    [
        ("sunspec", ["droop_holds", "no_reversion"], ["watchdog", "droop_adds"]),
        ("sunspec", ["strict_droop"], ["droop_size"]),
        ("generic-modbus", ["ignored_writes"], ["rest"]),
        ("sinexcel-pws2", [], []),
        ("fenecon-commercial-40", [], ["watchdog"]),
    ],
)
async def test_through_a_real_driver(profile, faults, failed, monkeypatch):
    monkeypatch.setattr("drivers.sequences.SETTLE_S", 0)
    monkeypatch.setattr("controller.commission.bench.PERIOD_S", 2)
    small = {
        "battery__power_mw": 0.03,
        "battery__energy_mwh": 0.03,
        "market__fcr__min_mw": 0,
        "market__fcr__step_mw": 0,
    }
    procedure = procedure_for(profile, patience_s=20, **small)
    async with rig(profile, mw=0.03, frequency=Grid(49.93)) as site:

        async def sleep(seconds):
            site.jump(seconds)

        for kind in faults:
            site.emulator.inject(kind)
        outcome = await procedure.run(Bench(site.driver, procedure.site, Time(site.clock, sleep)))
        assert (list(having(outcome, "fail")), outcome.stopped) == (failed, None)
        assert (site.plant.power_mw, site.emulator.inverter.droop_on) == (0, False)
