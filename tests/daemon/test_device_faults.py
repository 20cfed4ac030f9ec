"""Each fault of the link and of the values: what the device does, what the metrics say, and the recovery."""

import pytest

from tests.daemon.rig import ALL_WELL_MW, DROOP_MW, FCR_GATE_S, both_protocols, open_site

READINGS = {
    "soc_reported_ratio",
    "power_watts",
    "fcr_reported_deliverable_watts",
    "fcr_worst_case_distance_ratio",
}


async def assert_recovers(site, seconds=1):
    site.emulator.clear()
    await site.until(lambda: site.core.snapshot.doubt is None, seconds)
    await site.all_well()
    metrics = await site.metrics()
    assert (metrics["device_up"], metrics["mode{running}"], metrics["setpoint_watts"]) == (1, 1, 2e6)
    assert metrics.keys() >= READINGS


@both_protocols
@pytest.mark.parametrize("kind", ["dropped", "silent", "slow", "short_reply", "exception_reply"])
async def test_with_a_bad_link_the_device_reverts_and_its_droop_goes_on(tmp_path, protocol, kind):
    waits = kind in ("silent", "slow")
    async with open_site(tmp_path, protocol, device={"timeout_seconds": 0.15} if waits else {}) as site:
        await site.all_well()
        site.emulator.inject(kind, **{"value": 0.3} if kind == "slow" else {})
        await site.tick(30)
        assert site.power_mw == DROOP_MW
        metrics = await site.metrics()
        assert (metrics["device_up"], metrics["mode{offline}"]) == (0, 1)
        assert metrics["alarm{device_down}"] == metrics["alarm{reserve_at_risk}"] == 1
        assert metrics["device_errors_total{read}"] >= 1
        assert not metrics.keys() & {*READINGS, "setpoint_watts"}
        await assert_recovers(site)


@both_protocols
async def test_missed_readings_are_ridden_through_for_three_seconds(tmp_path, protocol):
    async with open_site(tmp_path, protocol) as site:
        await site.all_well()
        site.emulator.inject("dropped", for_seconds=2.5)
        for _ in range(5):
            await site.tick()
            assert (site.power_mw, site.core.mode.name, site.alarms) == (ALL_WELL_MW, "running", set())
            assert site.core.unwatched_s == 0
        assert (await site.metrics())["device_errors_total{read}"] == 2
        site.emulator.inject("dropped")
        assert await site.until(lambda: "device_down" in site.alarms) == 4
        assert site.core.last_command.power_mw == 0


async def test_one_late_reply_costs_no_power(tmp_path):
    async with open_site(tmp_path, profile="generic-modbus") as site:
        await site.all_well()
        driver = site.daemon.device.driver
        patient_s, driver.timeout_seconds = driver.timeout_seconds, 0.1
        site.emulator.inject("late_reply", value=60)
        for _ in range(3):
            await site.tick()
            driver.timeout_seconds = patient_s
            assert (site.power_mw, site.alarms) == (ALL_WELL_MW, set())
        assert site.daemon.device.reads.failures == 1


async def test_the_alarm_names_the_point_that_is_at_fault(tmp_path):
    async with open_site(tmp_path) as site:
        await site.all_well()
        site.emulator.inject("sentinel", field="charge_limit_mw")
        await site.tick()
        assert "charge_current: marked as invalid" in site.daemon.alarms["readings_doubtful"].text


@both_protocols
async def test_a_setpoint_that_was_lost_on_the_way_is_never_sent_later(tmp_path, protocol):
    async with open_site(tmp_path, protocol) as site:
        await site.all_well()
        site.emulator.inject("dropped")
        await site.tick(30)
        site.core.pause()
        site.emulator.clear()
        for _ in range(5):
            await site.tick()
            assert site.plant.setpoint_mw == 0
        assert site.daemon.device.up


@both_protocols
async def test_a_device_that_rebooted_is_taken_over_again(tmp_path, protocol):
    async with open_site(tmp_path, protocol) as site:
        await site.all_well()
        site.emulator.inject("reboot", for_seconds=20)
        await site.tick()
        assert (site.power_mw, site.plant.reserve_mw) == (0, 0)
        assert (await site.metrics())["device_up"] == 0
        await assert_recovers(site)
        assert (await site.metrics())["device_connections_total"] >= 2
        assert site.emulator.inverter.setpoint_timer.due_s == site.clock.now_s + 30


@both_protocols
async def test_after_an_unusable_value_the_schedule_stops_in_the_same_tick(tmp_path, protocol):
    kinds = ["sentinel", "nan", "out_of_range"]
    kinds += ["bad_status", "uncertain_status", "stale"] if protocol == "opcua" else []
    async with open_site(tmp_path, protocol) as site:
        await site.all_well()
        for kind in kinds:
            for field in ("soc", "power_mw"):
                site.emulator.inject(kind, field=field)
                await site.tick()
                assert site.power_mw == DROOP_MW, (kind, field)
                metrics = await site.metrics()
                assert (
                    metrics["device_up"],
                    metrics["mode{doubtful}"],
                    metrics["alarm{readings_doubtful}"],
                ) == (1, 1, 1)
                assert not metrics.keys() & READINGS
                await assert_recovers(site)


@both_protocols
async def test_one_impossible_soc_sample_is_ignored(tmp_path, protocol):
    async with open_site(tmp_path, protocol) as site:
        await site.all_well()
        site.emulator.inject("soc_spike")
        await site.tick()
        metrics = await site.metrics()
        assert site.power_mw == ALL_WELL_MW
        assert metrics["soc_reported_ratio"] == pytest.approx(0.5, abs=0.005)
        assert metrics["soc_ignored_samples_total"] == 1
        await assert_recovers(site)
        assert (await site.metrics())["plans_total{ok}"] == metrics["plans_total{ok}"]


@both_protocols
async def test_a_lasting_soc_step_is_accepted_and_planned_for(tmp_path, protocol):
    async with open_site(tmp_path, protocol) as site:
        await site.all_well()
        plans = (await site.metrics())["plans_total{ok}"]
        site.emulator.inject("soc_step", value=0.1)
        await site.until(lambda: site.core.snapshot.soc > 0.55, within=4)
        metrics = await site.metrics()
        assert site.power_mw == ALL_WELL_MW
        assert metrics["soc_reported_ratio"] == pytest.approx(0.6, abs=0.005)
        assert metrics["plans_total{ok}"] == plans + 1
        assert (await site.get("api/plan"))["plan"]["steps"]["soc"][0] == pytest.approx(0.6, abs=0.005)
        await assert_recovers(site)


@both_protocols
@pytest.mark.parametrize(
    ("kind", "alarm"),
    [
        ("frozen", "readings_doubtful"),
        ("inverted_sign", "device_not_following"),
        ("inverted_setpoint", "device_not_following"),
    ],
)
async def test_a_fault_that_takes_time_to_show_stops_the_schedule(tmp_path, protocol, kind, alarm):
    async with open_site(tmp_path, protocol) as site:
        await site.all_well()
        site.emulator.inject(kind)
        await site.until(lambda: alarm in site.alarms, 2, within=6)
        assert site.power_mw == DROOP_MW
        metrics = await site.metrics()
        assert metrics[f"alarm{{{alarm}}}"] == 1
        assert not metrics.keys() & READINGS
        await assert_recovers(site, 20)


@both_protocols
async def test_writes_that_are_accepted_and_ignored_raise_an_alarm(tmp_path, protocol):
    async with open_site(tmp_path, protocol) as site:
        await site.all_well()
        site.emulator.inject("ignored_writes")
        await site.tick(30)
        assert site.power_mw == DROOP_MW
        await site.tick(10)
        metrics = await site.metrics()
        assert metrics["alarm{device_not_following}"] == metrics["mode{doubtful}"] == 1
        await assert_recovers(site, 20)


async def test_a_scale_factor_that_changes_distorts_nothing(tmp_path):
    async with open_site(tmp_path) as site:
        await site.all_well()
        site.emulator.inject("scale_change")
        await site.tick()
        metrics = await site.metrics()
        assert (site.power_mw, site.alarms) == (ALL_WELL_MW, set())
        assert metrics["power_watts"] == pytest.approx(3e6, rel=0.01)
        assert metrics["soc_reported_ratio"] == pytest.approx(0.5, abs=0.005)
        await assert_recovers(site)


@both_protocols
async def test_derated_limits_cut_the_schedule_first_and_the_reserve_only_with_an_alarm(tmp_path, protocol):
    async with open_site(tmp_path, protocol) as site:
        await site.all_well()
        site.emulator.inject("derated", value=0.5)
        await site.tick()
        assert (site.plant.setpoint_mw, site.plant.reserve_mw, site.alarms) == (1, 4, set())
        site.emulator.inject("derated", value=0.3)
        await site.tick()
        assert (site.plant.setpoint_mw, site.plant.reserve_mw, site.power_mw) == (0, 3, 0.75)
        metrics = await site.metrics()
        assert metrics["alarm{reserve_at_risk}"] == 1
        assert (metrics["fcr_committed_watts"], metrics["fcr_worst_case_deliverable_watts"]) == (4e6, 3e6)
        assert metrics["power_limit_watts{discharge}"] == 3e6
        await assert_recovers(site)


@pytest.mark.parametrize("profile", ["sunspec", "sunspec-legacy", "generic-modbus"])
async def test_the_grid_operators_limit_puts_a_larger_reserve_at_risk(tmp_path, profile):
    async with open_site(tmp_path, profile=profile, control__fcr="controller") as site:
        await site.all_well()
        site.emulator.inject("curtailed", value=0.3)
        await site.tick()
        metrics = await site.metrics()
        assert (metrics["power_limit_watts{discharge}"], metrics["power_limit_watts{charge}"]) == (3e6, 10e6)
        assert (site.power_mw, metrics["alarm{reserve_at_risk}"]) == (DROOP_MW, 1)
        site.emulator.clear()
        await site.all_well()


async def test_no_more_is_bid_than_the_grid_operator_allows(tmp_path):
    async with open_site(tmp_path, bids=[], now_s=FCR_GATE_S - 900) as site:
        site.emulator.inject("curtailed", value=0.3)
        await site.until(site.files, 5)
        assert 0 < max(bid["size_mw"] for bid in await site.pending()) <= 3


@both_protocols
@pytest.mark.parametrize(("kind", "mode"), [("local_mode", "local"), ("tripped", "faulted")])
async def test_a_device_that_is_not_ours_or_not_ready_gets_no_schedule(tmp_path, protocol, kind, mode):
    async with open_site(tmp_path, protocol) as site:
        await site.all_well()
        site.emulator.inject(kind)
        writes = site.emulator.writes
        await site.tick(30)
        assert (site.power_mw, site.emulator.inverter.setpoint_mw) == (0, 0)
        assert (site.emulator.writes == writes) == (mode == "local")
        metrics = await site.metrics()
        assert metrics[f"mode{{{mode}}}"] == metrics["alarm{device_unavailable}"] == 1
        assert (metrics["alarm{reserve_at_risk}"], metrics["fcr_reported_deliverable_watts"]) == (1, 0)
        await assert_recovers(site)


async def test_a_stop_under_local_control_writes_nothing(tmp_path):
    async with open_site(tmp_path) as site:
        await site.all_well()
        site.emulator.inject("local_mode")
        await site.tick()
        writes = site.emulator.writes
        await site.stop()
        assert site.emulator.writes == writes


async def test_the_schedule_is_ramped(tmp_path):
    async with open_site(tmp_path, control__ramp_per_second=0.05) as site:
        setpoints_mw = []
        for _ in range(5):
            await site.tick()
            setpoints_mw.append(site.plant.setpoint_mw)
        assert setpoints_mw == [0.5, 1, 1.5, 2, 2]


@both_protocols
async def test_the_tick_can_add_the_droop_itself(tmp_path, protocol):
    async with open_site(tmp_path, protocol, control__fcr="controller") as site:
        await site.all_well()
        assert (site.plant.setpoint_mw, site.plant.droop_on) == (pytest.approx(3), False)
        site.emulator.inject("sentinel", field="frequency_hz")
        await site.tick()
        assert (site.power_mw, site.alarms) == (2, {"reserve_at_risk", "frequency_unknown"})
