"""Every fault as the driver sees it, over real sockets and on both protocols."""

import asyncio
import gc

import psutil
import pytest

from drivers import Command, DeviceError
from drivers.profiles.schema import QUANTITIES
from tests.drivers.rig import BOTH_PROTOCOLS, FULL_PROFILES, eventually, rig, until

both = pytest.mark.parametrize("profile", BOTH_PROTOCOLS)
COMMAND = Command(power_mw=2, fcr_mw=3)
EXTRAS = {"cell_max_v": 3.412, "cell_min_v": 3.287, "soh": 0.93, "afrr_setpoint_mw": -1.5}
IMPATIENT = {"timeout_seconds": 0.2}


@both
@pytest.mark.parametrize("kind", ["dropped", "silent", "slow", "short_reply", "exception_reply"])
async def test_a_bad_link_fails_each_call_and_recovers(profile, kind):
    async with rig(profile, settings=IMPATIENT) as site:
        await eventually(lambda: site.driver.write(COMMAND))
        site.emulator.inject(kind, **{"value": 0.4} if kind == "slow" else {})
        with pytest.raises(DeviceError):
            await site.driver.read()
        with pytest.raises(DeviceError):
            await site.driver.write(Command(power_mw=9))
        assert site.plant.setpoint_mw == 2
        site.jump(30)
        assert (site.plant.setpoint_mw, site.plant.reserve_mw, site.plant.droop_on) == (0, 3, True)
        site.emulator.clear()
        assert (await eventually(site.driver.read)).power_mw == 0
        await eventually(lambda: site.driver.write(COMMAND))
        assert site.plant.power_mw == 2


@both
async def test_a_link_that_is_slow_within_the_deadline_works(profile):
    async with rig(profile) as site:
        site.emulator.inject("slow", value=0.002)
        await site.driver.write(COMMAND)
        assert (await site.driver.read()).power_mw == 2


@pytest.mark.parametrize("profile", FULL_PROFILES)
async def test_a_busy_device_is_asked_again_on_the_same_connection(profile, monkeypatch):
    monkeypatch.setattr("drivers.link.BUSY_PAUSE_S", 0)
    async with rig(profile) as site:
        site.emulator.inject("busy", value=0.3)
        for power_mw in range(1, 6):
            await site.driver.write(Command(power_mw=power_mw, fcr_mw=3))
            assert (await site.driver.read()).power_mw == power_mw
        site.emulator.inject("busy", value=1)
        with pytest.raises(DeviceError, match="busy"):
            await site.driver.read()
        site.emulator.clear()
        await site.driver.read()
        assert site.driver.links.all[0].connections == 1


@both
async def test_a_drop_ends_the_pending_call_and_not_its_deadline(profile):
    async with rig(profile, settings={"timeout_seconds": 3000}) as site:
        await site.driver.read()
        site.emulator.inject("silent")
        pending = asyncio.create_task(site.driver.read())
        await asyncio.sleep(0.02)
        site.emulator.inject("dropped")
        with pytest.raises(DeviceError):
            await asyncio.wait_for(pending, 60)


@both
async def test_a_cancelled_write_is_never_delivered_later(profile):
    async with rig(profile) as site:
        await site.driver.write(COMMAND)
        site.emulator.inject("slow", value=0.05)
        old = asyncio.create_task(site.driver.write(Command(power_mw=9)))
        await asyncio.sleep(0.07)  # Its first request is answered, and its setpoint is under way.
        old.cancel()
        await asyncio.wait([old])
        site.emulator.clear()
        await site.driver.write(Command(power_mw=1))
        await asyncio.sleep(0.1)
        assert old.cancelled()
        assert site.plant.setpoint_mw == 1


@pytest.mark.parametrize("profile", [*FULL_PROFILES, "sinexcel-pws2", "fenecon-commercial-40"])
async def test_a_rebooted_device_is_taken_over_again(profile):
    async with rig(profile, mw=0.03) as site:
        can = site.driver.capabilities
        command = Command(power_mw=0.01, fcr_mw=0.02 if can.device_droop else 0)
        await site.driver.write(command)
        site.emulator.inject("reboot")
        assert (site.plant.power_mw, site.plant.reserve_mw) == (0, 0)
        await eventually(site.driver.read)
        await site.driver.write(command)
        assert (site.plant.power_mw, site.plant.reserve_mw) == (0.01, command.fcr_mw)
        site.jump(30)
        assert site.plant.power_mw == (0 if can.revert_seconds else 0.01)


@pytest.mark.parametrize("profile", FULL_PROFILES)
async def test_a_reboot_behind_a_gateway_that_keeps_the_connection(profile):
    async with rig(profile) as site:
        await site.driver.write(COMMAND)
        site.emulator.inverter.on_fault_change.clear()  # Nothing cuts the connection now.
        site.emulator.inject("reboot")
        await site.driver.write(COMMAND)
        assert site.driver.links.all[0].connections == 1
        site.jump(30)
        assert (site.plant.setpoint_mw, site.plant.reserve_mw, site.plant.droop_on) == (0, 3, True)


@pytest.mark.parametrize("profile", FULL_PROFILES)
async def test_an_unusable_value_is_unknown_and_named(profile):
    kinds = ["sentinel", "nan", "bad_status", "uncertain_status", "stale"]
    cases = [(kind, field) for kind in kinds for field in QUANTITIES if field not in ("rated_mw", "soh")]
    cases += [("sentinel", "soh")]
    cases += [("out_of_range", field) for field in ("soc", "power_mw", "frequency_hz")]
    async with rig(profile, settings={"max_age_seconds": 600}) as site:
        for field, value in EXTRAS.items():
            site.emulator.inject("stuck", field=field, value=value)
        healthy = await site.driver.read()
        assert {field: getattr(healthy, field) for field in EXTRAS} == EXTRAS
        for kind, field in cases:
            site.emulator.inject(kind, field=field)
            reading = await site.driver.read()
            assert (getattr(reading, field), reading.invalid) == (None, (field,)), kind
            site.emulator.clear(kind)
            assert await site.driver.read() == healthy


async def test_the_age_check_can_be_turned_off():
    async with rig("generic-opcua", settings={"max_age_seconds": 0}) as site:
        site.emulator.inject("stale")
        assert (await site.driver.read()).soc == 0.5


@both
async def test_a_spike_is_one_sample_and_a_step_lasts(profile):
    async with rig(profile) as site:
        await site.driver.read()
        site.emulator.inject("soc_spike")
        await site.driver.write(Command(power_mw=0))
        assert [(await site.driver.read()).soc for _ in range(2)] == [0.8, 0.5]
        site.emulator.inject("soc_step", value=-0.1)
        site.jump(600)
        assert [(await site.driver.read()).soc for _ in range(2)] == [0.4, 0.4]
        assert site.plant.true_soc == 0.5


@both
async def test_frozen_values_stop_the_heartbeat_while_the_plant_goes_on(profile):
    async with rig(profile) as site:
        await site.driver.write(COMMAND)
        site.emulator.inject("frozen")
        frozen = await site.driver.read()
        site.jump(20)
        await site.driver.write(Command(power_mw=5))
        assert await site.driver.read() == frozen
        site.emulator.clear()
        thawed = await site.driver.read()
        assert (thawed.power_mw, thawed.heartbeat) == (5, frozen.heartbeat + 20)


async def test_a_changed_scale_factor_distorts_neither_readings_nor_the_next_setpoint():
    async with rig() as site:
        await site.driver.write(COMMAND)
        before = await site.driver.read()
        factor = frozenset(["setpoint_sf"])
        site.emulator.inject("scale_change")
        await site.driver.write(COMMAND)
        assert (await site.driver.sample(factor))["setpoint_sf"].raw == 1
        assert site.plant.power_mw == 2
        assert await site.driver.read() == before


@both
@pytest.mark.parametrize(
    ("kind", "true_mw", "shown"),
    [
        ("inverted_sign", 8, {"power_mw": -8}),
        ("inverted_setpoint", -8, {"power_mw": -8}),
        ("ignored_writes", 2, {"power_mw": 2}),
        ("derated", 5, {"power_mw": 5, "charge_limit_mw": 5, "discharge_limit_mw": 5}),
        ("local_mode", 0, {"power_mw": 0, "remote": False, "ready": True}),
        ("tripped", 0, {"power_mw": 0, "remote": True, "ready": False}),
    ],
)
async def test_a_device_that_does_not_follow(profile, kind, true_mw, shown):
    command = Command(power_mw=8, fcr_mw=3)
    async with rig(profile) as site:
        await site.driver.write(COMMAND)
        site.emulator.inject(kind)
        await site.driver.write(command)
        reading = await site.driver.read()
        assert site.plant.power_mw == true_mw
        assert {field: getattr(reading, field) for field in shown} == shown
        site.emulator.clear()
        await site.driver.write(command)
        assert site.plant.power_mw == (await site.driver.read()).power_mw == 8


@both
async def test_an_ignored_reserve_is_an_error(profile):
    async with rig(profile) as site:
        await site.driver.write(COMMAND)
        site.emulator.inject("ignored_writes")
        with pytest.raises(DeviceError, match="did not take a setting"):
            await site.driver.write(Command(power_mw=2, fcr_mw=5))
        site.emulator.clear()
        await site.driver.write(Command(power_mw=2, fcr_mw=5))
        assert site.plant.reserve_mw == 5


@both
async def test_outages_leave_no_socket_and_no_task_behind(profile):
    gc.collect()
    files, tasks = psutil.Process().num_fds(), len(asyncio.all_tasks())
    async with rig(profile) as site:
        for kind in ["dropped", "exception_reply", "short_reply"] * 5:
            await eventually(site.driver.read)
            site.emulator.inject(kind)
            for _ in range(2):
                with pytest.raises(DeviceError):
                    await site.driver.read()
            site.emulator.clear()
        await eventually(site.driver.read)
        await until(lambda: site.emulator.connections == 1)
    await until(lambda: psutil.Process().num_fds() <= files and len(asyncio.all_tasks()) == tasks)


@both
async def test_a_deadline_that_meets_a_reply_is_still_a_device_error(profile):
    """The libraries mishandle a cancellation that coincides with a reply, so sweep the deadline across one."""
    async with rig(profile) as site:
        (link,), loop = site.driver.links.all, asyncio.get_running_loop()
        outcomes = set()
        for deadline_s in [*(step * 5e-5 for step in range(30)), 60]:
            await site.driver.read()
            try:
                await link.read(site.driver.decoder.needs, loop.time() + deadline_s)
                outcomes.add("answered")
            except DeviceError:
                outcomes.add("late")
        assert outcomes == {"answered", "late"}
        assert not asyncio.current_task().cancelling()
