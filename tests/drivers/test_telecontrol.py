"""The aFRR setpoint. Whatever happens to its source, the battery's reading stays whole."""

import asyncio
import contextlib

import pytest

from tests.drivers.bank import Bank
from tests.drivers.rig import Clock, connected, emulator_for, rig, until

FIELD = "afrr_setpoint_mw"


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr("drivers.telecontrol.POLL_S", 0.01)


@contextlib.asynccontextmanager
async def site_with_unit(profile, **keys):
    async with emulator_for("sunspec", Clock()) as battery, emulator_for(profile, Clock()) as unit:
        battery.inject("stuck", field=FIELD, value=9)
        unit.inject("stuck", field=FIELD, value=-2.5)
        telecontrol = {
            "url": unit.settings().url,
            "security": "none",
            "max_age_seconds": 600,
            "timeout_seconds": 20,
        } | keys
        async with connected(battery.settings(telecontrol=telecontrol)) as driver:
            await driver.read()
            yield driver, unit


async def settles_at(driver, setpoint_mw):
    await until(lambda: driver.telecontrol.value().number == setpoint_mw)
    reading = await driver.read()
    assert (reading.soc, reading.afrr_setpoint_mw) == (0.5, setpoint_mw)
    assert reading.invalid == ((FIELD,) if setpoint_mw is None else ())


@pytest.mark.parametrize("profile", ["generic-modbus", "generic-opcua"])
async def test_a_unit_that_fails_costs_only_its_own_value(profile):
    async with site_with_unit(profile) as (driver, unit):
        for kind, keys in [
            ("dropped", {}),
            ("stale", {"field": FIELD}),
            ("wrong_scale", {"field": FIELD, "value": 100}),
        ]:
            await settles_at(driver, -2.5)
            unit.inject(kind, **keys)
            await settles_at(driver, None)
            unit.clear(kind)
        assert unit.writes == 0


async def test_a_reading_does_not_wait_for_a_silent_unit():
    async with site_with_unit("generic-modbus", timeout_seconds=3000) as (driver, unit):
        await settles_at(driver, -2.5)
        unit.inject("silent")
        await asyncio.sleep(0.05)
        assert (await asyncio.wait_for(driver.read(), 60)).soc == 0.5


async def test_a_setpoint_whose_heartbeat_has_stopped_is_unknown_until_it_beats_again():
    async with rig("generic-modbus", settings={"max_age_seconds": 0.02}) as site:
        site.emulator.inject("stuck", field=FIELD, value=3)
        assert (await site.driver.read()).afrr_setpoint_mw == 3
        await asyncio.sleep(0.03)
        assert (await site.driver.read()).invalid == (FIELD,)
        site.jump(1)
        assert (await site.driver.read()).afrr_setpoint_mw == 3


async def test_a_unit_with_a_map_of_its_own(tmp_path):
    (tmp_path / "unit.toml").write_text("""
        format = 1
        title = "A telecontrol unit"
        source = "A test"
        [modbus]
        address_base = 1
        [points]
        afrr_setpoint_w = { address = 201, type = "float32", scale = -1e6 }
    """)
    async with (
        await asyncio.start_server(Bank({(7, 3, 200): [0x3FC0, 0]}).serve, "127.0.0.1", 0) as server,
        emulator_for("generic-modbus", Clock()) as battery,
    ):
        url = f"modbus://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        telecontrol = {"url": url, "unit": 7, "timeout_seconds": 20, "profile": str(tmp_path / "unit.toml")}
        async with connected(battery.settings(telecontrol=telecontrol)) as driver:
            await driver.read()
            await settles_at(driver, -1.5)
