"""A fault costs no more than itself: nothing rests on one reply, and nothing that a device once said is final."""

import asyncio
from dataclasses import replace

import pytest

from drivers import Command, DeviceError
from drivers.link import RECHECK_READINGS
from drivers.profiles.decoding import PROVEN
from tests.drivers.bank import Bank, talking_to
from tests.drivers.rig import FULL_PROFILES, connected, rig

PLC = {(1, 4, 0): [0, 0, 50000, 1, 1, 7, *[0] * 8], (1, 4, 100): [5000, 0, 1, 0, 1]}


@pytest.mark.parametrize("word", [0, 0xFFFF, 704])
@pytest.mark.parametrize("number", [0, 3, 8, 15, 16])
async def test_one_wrong_reply_in_the_discovery(number, word):
    async with rig() as site, connected(site.emulator.settings()) as later:
        healthy = await site.driver.read()
        site.emulator.inject("wrong_reply", value=word, after_requests=number)
        if number == 0:
            with pytest.raises(DeviceError, match="no SunSpec marker"):
                await later.read()
        assert await later.read() == healthy
        assert site.emulator.inverter.faults == []


@pytest.mark.parametrize("profile", FULL_PROFILES)
@pytest.mark.parametrize("kind", ["hang_up", "torn_reply"])
async def test_a_call_gets_over_a_closed_connection_or_a_torn_reply(profile, kind):
    crashes = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: crashes.append(context))
    async with rig(profile) as site:
        await site.driver.write(Command(power_mw=0))
        for power_mw in (1, 2, 3):
            site.emulator.inject(kind, after_requests=power_mw - 1)
            await site.driver.write(Command(power_mw=power_mw, fcr_mw=power_mw))
            assert (site.plant.reserve_mw, site.emulator.inverter.faults) == (power_mw, [])
            site.emulator.inject(kind)
            reading = await site.driver.read()
            assert (reading.power_mw, reading.settings_kept is False) == (power_mw, False)
    assert crashes == []


@pytest.mark.parametrize("profile", FULL_PROFILES)
async def test_one_reply_of_nonsense_changes_neither_a_reading_nor_a_setpoint(profile):
    async with rig(profile) as site:
        await site.driver.write(Command(power_mw=2))
        healthy = replace(await site.driver.read(), settings_kept=None)
        for word in (0xFFFF, 0x8000):
            site.emulator.inject("wrong_reply", value=word)
            assert await site.driver.read() == healthy
        for word in (0, 1, 0xFFFF):
            site.emulator.inject("wrong_reply", value=word)
            await site.driver.write(Command(power_mw=2))
            assert (site.plant.power_mw, (await site.driver.read()).settings_kept) == (2, True)


async def test_a_read_that_finds_no_soc_is_no_read_and_the_next_one_looks_again():
    async with rig() as site:
        site.emulator.inject("few_models", value=4)
        with pytest.raises(DeviceError, match="lacks model 713 or 802 for soc"):
            await site.driver.read()
        site.emulator.clear()
        assert (await site.driver.read()).soc == 0.5


async def test_a_model_that_shows_only_later_is_found():
    async with rig() as site:
        site.emulator.inject("few_models", value=7)
        site.emulator.inject("derated", value=0.2)
        assert (await site.driver.read()).charge_limit_mw == 10
        site.emulator.clear("few_models")
        readings = [await site.driver.read() for _ in range(RECHECK_READINGS)]
        assert (readings[-1].charge_limit_mw, site.driver.links.all[0].connections) == (2, 2)


async def test_a_register_that_shows_only_later_is_found():
    bank = Bank(PLC)
    async with talking_to(bank, "generic-modbus") as driver:
        assert {(await driver.read()).soh for _ in range(RECHECK_READINGS)} == {None}
        assert driver.links.all[0].connections == 1
        bank.registers[1, 4, 107] = 9000
        assert [(await driver.read()).soh for _ in range(RECHECK_READINGS)][-1] == 0.9


@pytest.mark.parametrize(
    ("before", "strays", "invalid"), [(3, 1, 0), (0, 1, 1), (0, 4, 4), (0, PROVEN, 2 * PROVEN)]
)
async def test_only_an_optional_point_that_has_proved_itself_is_missed_for_good(before, strays, invalid):
    bank = Bank(PLC | {(1, 4, 107): [0]})
    async with talking_to(bank, "generic-modbus") as driver:
        readings = []
        for word in [0xFFFF] * before + [9000] * strays + [0xFFFF] * 2 * PROVEN:
            bank.registers[1, 4, 107] = word
            readings.append(await driver.read())
    assert [one.problems for one in readings if one.invalid] == [("soh: marked as invalid",)] * invalid


async def test_a_stray_rating_never_reaches_the_controller():
    bank = Bank(PLC | {(1, 4, 14): [0, 0]})
    async with talking_to(bank, "generic-modbus") as driver:
        for word in (0, 0, 0, 5, 5, 0):
            bank.registers[1, 4, 15] = word
            reading = await driver.read()
            assert (reading.rated_mw, reading.invalid) == (None, ())


async def test_a_rating_that_was_stray_from_the_start_holds_no_setpoint_down():
    bank = Bank(PLC | {(1, 4, 14): [0, 0], (1, 3, 0): [0] * 13})
    async with talking_to(bank, "generic-modbus") as driver:
        for word in (5, 0, 0):
            bank.registers[1, 4, 15] = word
            await driver.read()
        await driver.write(Command(power_mw=0.02))
    assert bank.registers[1, 3, 2] == 20000
