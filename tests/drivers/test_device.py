"""The contract, on every shipped profile."""

import asyncio
import contextlib
import math
import os
import tty

import pytest

from drivers import Command, DeviceError
from drivers.profiles.schema import SHIPPED, shipped_profiles
from drivers.settings import DeviceSettings
from sim.emulator import Emulator
from sim.plant import Plant, PlantSpec
from tests.drivers.rig import (
    FULL_PROFILES,
    RELEASED,
    START_S,
    Clock,
    Grid,
    connected,
    emulator_for,
    eventually,
    rig,
)
from tests.support import free_port


@pytest.mark.parametrize("profile", shipped_profiles())
async def test_control_release_and_reversion(profile):
    async with rig(profile, mw=0.04) as site:
        assert (await site.driver.read()).soc == 0.5
        assert site.emulator.writes == 0
        for power_mw in (0.02, -0.01, 0, 0.005):
            await site.driver.write(Command(power_mw=power_mw))
            assert site.plant.power_mw == (await site.driver.read()).power_mw == power_mw
        await site.driver.release()
        assert site.plant.power_mw == 0

        await site.driver.write(Command(power_mw=0.018))
        site.jump(600)
        held_s = site.driver.capabilities.revert_seconds or 600
        assert site.plant.discharged_mwh == pytest.approx(0.018 * held_s / 3600)

        writes = site.emulator.writes
        await site.driver.close()
        assert site.emulator.writes == writes


@pytest.mark.parametrize("profile", FULL_PROFILES)
@pytest.mark.parametrize("mw", [0.01, 0.7, 10, 1000])
async def test_a_run_over_the_wire_matches_the_plant_itself(profile, mw):
    direct = Plant(PlantSpec(power_mw=mw, energy_mwh=mw), START_S, frequency=Grid(49.9))
    async with rig(profile, mw=mw, frequency=Grid(49.9), settings={"revert_seconds": 900}) as site:
        for power, reserve in [(-0.7311, 0.2537), (0.1234, 0.8), (-0.5, 0), (0, 0.01), (-0.3, 0.3333)]:
            command = Command(power_mw=power * mw, fcr_mw=reserve * mw)
            await site.driver.write(command)
            direct.setpoint_mw, direct.reserve_mw = command.power_mw, command.fcr_mw
            assert site.plant.reserve_mw == pytest.approx(command.fcr_mw, abs=1e-6)
            site.clock.now_s += 300
            direct.advance(site.clock.now_s)

            got, want = await site.driver.read(), direct.measure()
            assert got.soc == pytest.approx(want.soc, abs=1e-4)
            assert got.charged_mwh == pytest.approx(want.charged_mwh, abs=2e-6)
            assert got.discharged_mwh == pytest.approx(want.discharged_mwh, abs=2e-6)
            assert got.power_mw == pytest.approx(want.power_mw, abs=4e-4 * mw)
            assert (got.charge_limit_mw, got.discharge_limit_mw) == pytest.approx((mw, mw))
            assert (got.frequency_hz, got.heartbeat) == (49.9, want.heartbeat)
            assert (got.remote, got.ready, got.invalid) == (True, True, ())


@pytest.mark.parametrize("profile", FULL_PROFILES)
async def test_the_droop_outlives_the_setpoint_and_then_ends_too(profile):
    async with rig(profile, frequency=Grid(49.9)) as site:
        command = Command(power_mw=-1, fcr_mw=0.4)
        await site.driver.write(command)
        site.jump(1000)
        await site.driver.write(command)
        for seconds, power_mw in [(29.9, -0.8), (0.2, 0.2), (4 * 3600 - 31, 0.2), (1, 0)]:
            site.jump(seconds)
            assert site.plant.power_mw == pytest.approx(power_mw)
        await site.driver.write(command)
        assert site.plant.power_mw == pytest.approx(-0.8)
        await site.driver.release()
        assert site.plant.power_mw == pytest.approx(0.2)


@pytest.mark.parametrize("profile", FULL_PROFILES)
async def test_the_device_adds_no_droop_to_the_controllers(profile):
    async with rig(profile, frequency=Grid(49.9)) as site:
        await site.driver.write(Command(power_mw=0, fcr_mw=4))
        await site.driver.write(Command(power_mw=2, fcr_mw=4, device_droop=False))
        assert (site.plant.power_mw, site.plant.reserve_mw) == (2, 4)


@pytest.mark.parametrize(
    ("profile", "each_tick"),
    [
        ("sunspec", 3),  # The setpoint, and a heartbeat each for the inverter and the BMS.
        ("sunspec-legacy", 2),
        ("generic-modbus", 1),
        ("generic-opcua", 2),
        ("sinexcel-pws2", 1),
        ("fenecon-commercial-40", 1),
        ("sma-sunny-island", 1),
        ("huawei-luna2000", 2),
    ],
)
async def test_only_the_setpoint_and_the_heartbeat_go_out_each_tick(profile, each_tick):
    async with rig(profile, mw=0.04) as site:
        command = Command(power_mw=0.01, fcr_mw=0.02 * site.driver.capabilities.device_droop)
        await site.driver.write(command)
        site.emulator.inject("worn_flash", value=0)
        before = site.emulator.writes
        for _ in range(3):
            site.jump(1)
            await site.driver.write(command)
        assert site.emulator.writes == before + 3 * each_tick
        async with connected(site.emulator.settings(), 0.04) as restarted:
            await restarted.write(command)
        assert site.emulator.inverter.rewrites == 0


@pytest.mark.parametrize("profile", [*FULL_PROFILES, "sunspec-legacy"])
@pytest.mark.parametrize(("claimed_mw", "power_mw"), [(6, 6), (20, 10)])
async def test_the_device_has_its_own_rating_whatever_the_config_claims(profile, claimed_mw, power_mw):
    async with (
        emulator_for(profile, Clock(), frequency=Grid(49.8)) as emulator,
        connected(emulator.settings(), claimed_mw) as driver,
    ):
        await driver.write(Command(power_mw=15))
        assert emulator.plant.setpoint_mw == power_mw
        assert (await driver.read()).rated_mw == 10
        if driver.capabilities.device_droop:
            await driver.write(Command(power_mw=0, fcr_mw=4))
            assert emulator.plant.power_mw == pytest.approx(4)


@pytest.mark.parametrize("path", sorted(RELEASED.iterdir()), ids=lambda path: path.stem)
async def test_a_profile_of_the_first_release_drives_todays_device(path):
    async with (
        emulator_for(path.stem, Clock(), frequency=Grid(49.9)) as emulator,
        connected(emulator.settings(profile=str(path)), 6) as driver,
    ):
        await driver.write(Command(power_mw=1, fcr_mw=4))
        assert (await driver.read()).power_mw == 3
        assert driver.capabilities.fcr_mode == "controller"


async def test_commands_are_clamped_to_the_rating_and_nonsense_is_refused():
    async with rig() as site:
        await site.driver.write(Command(power_mw=-5000, fcr_mw=99))
        for power_mw, fcr_mw in [(math.nan, 0), (math.inf, 0), (0, math.nan), (0, -1)]:
            with pytest.raises(DeviceError, match="refusing"):
                await site.driver.write(Command(power_mw=power_mw, fcr_mw=fcr_mw))
        assert (site.plant.setpoint_mw, site.plant.reserve_mw) == (-10, 10)


async def test_a_command_that_waited_for_its_turn_is_replaced_by_the_newest():
    async with rig() as site:
        seen = set()

        async def write(power_mw):
            await site.driver.write(Command(power_mw=power_mw))
            seen.add(site.plant.setpoint_mw)

        await asyncio.gather(site.driver.read(), write(1), write(2), write(3))
        assert seen == {3}


async def test_a_reserve_is_never_dropped_silently():
    async with rig("sma-sunny-island", mw=0.03) as site:
        with pytest.raises(DeviceError, match="reserve is not held"):
            await site.driver.write(Command(power_mw=0, fcr_mw=0.01))


async def test_reads_feed_a_watchdog_that_takes_any_traffic():
    async with rig("sinexcel-pws2", mw=0.03) as site:
        await site.driver.write(Command(power_mw=0.01))
        for _ in range(3):
            site.jump(20)
            assert (await site.driver.read()).power_mw == 0.01


@pytest.mark.parametrize("profile", FULL_PROFILES)
async def test_a_bms_on_another_host(profile):
    clock = Clock()
    async with (
        emulator_for(profile, clock, soc=0.3) as inverter,
        emulator_for(profile, clock, soc=0.8) as bms,
        connected(inverter.settings(bms_url=bms.settings().url)) as driver,
    ):
        bms.inject("derated", value=0.25)
        await driver.read()
        await driver.write(Command(power_mw=1))
        reading = await driver.read()
        assert (reading.soc, reading.charge_limit_mw, reading.power_mw) == (0.8, 2.5, 1)
        assert (bms.plant.power_mw, bms.writes) == (0, profile == "sunspec")  # Its heartbeat.
        bms.inject("dropped")
        with pytest.raises(DeviceError, match=bms.settings().url):
            await driver.read()
        await driver.write(Command(power_mw=0))
        assert inverter.plant.power_mw == 0


@pytest.mark.parametrize("scheme", ["modbus", "opc.tcp"])
async def test_an_absent_device(scheme):
    url = f"{scheme}://127.0.0.1:{free_port()}"
    async with connected(DeviceSettings(url=url, security="none", timeout_seconds=20)) as driver:
        for call in (driver.read, driver.release, lambda: driver.write(Command(power_mw=0))):
            with pytest.raises(DeviceError, match=f"cannot connect to {url}: connection refused"):
                await call()


async def test_a_wrong_unit_is_named():
    async with rig(settings={"unit": 7}) as site:
        with pytest.raises(DeviceError, match=r"device\.unit"):
            await site.driver.read()


async def test_connecting_may_take_longer_than_a_call(tmp_path):
    profile = tmp_path / "slow.toml"
    text = (SHIPPED / "generic-modbus.toml").read_text()
    profile.write_text(text.replace("[modbus]", "[modbus]\nconnect_delay_seconds = 0.4"))
    async with rig(str(profile), settings={"timeout_seconds": 0.2}) as site:
        with pytest.raises(DeviceError, match="no answer yet"):
            await site.driver.write(Command(power_mw=5))
        assert (await eventually(site.driver.read)).soc == 0.5
        assert site.emulator.writes == 0


async def test_a_new_battery_is_a_file(tmp_path):
    profile = tmp_path / "mine.toml"
    profile.write_text("""
        format = 1
        title = "Mine"
        source = "A test"
        [modbus]
        address_base = 1
        word_order = "low-first"
        max_gap = 10
        [points]
        soc = { address = 1, type = "float32", scale = 0.01 }
        out = { address = 5, type = "uint32" }
        in = { address = 7, type = "uint32" }
        alarms = { address = 12 }
        percent = { address = 20, type = "int16", scale = -0.01, scale_factor = "sf" }
        sf = { address = 21, type = "int16", emulated = -1 }
        [derived]
        power_w = { rule = "difference", of = ["out", "in"] }
        [status]
        ready = [{ point = "alarms", bits_clear = 0b100000 }]
        [control]
        watchdog = "none"
        command = [{ write = "percent", value = "power_share" }]
        release = [{ write = "percent", value = 0 }]
    """)
    async with rig(str(profile)) as site:
        for power_mw in (-2.5, 7.31):
            await site.driver.write(Command(power_mw=power_mw))
            reading = await site.driver.read()
            assert (reading.soc, reading.power_mw, reading.ready) == (0.5, power_mw, True)
        site.emulator.inject("tripped")
        assert (await site.driver.read()).ready is False


@contextlib.contextmanager
def null_modem():
    """Two serial ports joined by a cable."""
    loop = asyncio.get_running_loop()
    (left, left_port), (right, right_port) = os.openpty(), os.openpty()
    for source, sink in ((left, right), (right, left)):
        tty.setraw(source)
        loop.add_reader(source, lambda source=source, sink=sink: os.write(sink, os.read(source, 1024)))
    try:
        yield [f"modbus-rtu://{os.ttyname(port)}?baud=115200&parity=N" for port in (left_port, right_port)]
    finally:
        for end in (left, right, left_port, right_port):
            loop.remove_reader(end)
            os.close(end)


@pytest.mark.parametrize("profile", ["sunspec", "sinexcel-pws2"])
async def test_modbus_rtu(profile):
    with null_modem() as (ours, theirs):
        plant = Plant(PlantSpec(power_mw=0.03, energy_mwh=0.03), START_S)
        settings = DeviceSettings(url=ours, profile=profile, timeout_seconds=0.5)
        async with (
            Emulator(plant, Clock(), profile=profile, serial_url=theirs) as emulator,
            connected(settings, 0.03) as driver,
        ):
            await eventually(lambda: driver.write(Command(power_mw=-0.02)))
            assert (await eventually(driver.read)).power_mw == -0.02
            emulator.inject("reboot", for_seconds=60)
            with pytest.raises(DeviceError, match="no answer"):
                await driver.read()
            emulator.clear()
            await eventually(lambda: driver.write(Command(power_mw=0.01)))
            assert plant.power_mw == 0.01


async def test_a_missing_serial_port(tmp_path):
    async with connected(DeviceSettings(url=f"modbus-rtu://{tmp_path}/tty", timeout_seconds=20)) as driver:
        with pytest.raises(DeviceError, match="no such file"):
            await driver.read()
