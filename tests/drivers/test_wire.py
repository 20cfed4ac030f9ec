"""Each Modbus profile against literal registers."""

from itertools import pairwise

import pytest

from drivers import Command, DeviceError, Reading
from drivers.diagnosis import Site, diagnose, sample_all
from drivers.droop import Droop
from drivers.factory import open_driver
from drivers.profiles.schema import SHIPPED
from drivers.settings import DeviceSettings
from tests.drivers.bank import Bank, model, talking_to
from tests.drivers.rig import rig


def sparse_sunspec(base=50000, extra=(), stuck=()):
    """A device with no 711, 713 or 715, a foreign vendor model, and no length after the end marker."""
    chain = [0x5375, 0x6E53, *model(64900, 8, {2: [0x4142, 0]})]
    chain += model(701, 153, {4: [3], 10: [0xFF06], 115: [0x8000, 3], 120: [0x8000]})
    chain += model(704, 65, {55: [2]})
    chain += model(
        802, 62, {11: [615], 22: [3], 34: [8000], 45: [500, 750], 56: [0xFFFF], 59: [0xFFFF], 62: [0]}
    )
    return Bank({(1, 3, base): [*chain, *extra, 0xFFFF]}, stuck)


@pytest.mark.parametrize("base", [0, 40000, 50000])
async def test_sunspec_discovery_and_what_a_sparse_device_lacks(base):
    bank = sparse_sunspec(base)
    async with talking_to(bank, "sunspec", mw=1) as driver:
        expected = Reading(soc=0.615, power_mw=-0.25, charge_limit_mw=0.4, discharge_limit_mw=0.6, ready=True)
        assert await driver.read() == expected
        assert bank.writes == []
        await driver.write(Command(power_mw=-0.25, fcr_mw=0.5, device_droop=False))
    at = base + 2 + 10 + 155
    # The timer is armed before any power flows, and the foreign model 64900 is left alone.
    assert bank.writes == [
        (16, at + 26, [0, 0]),
        (16, at + 30, [1, 0, 30]),
        (16, at + 23, [1, 0xFFFF, 0xF63C]),
        (16, at + 22, [1]),
    ]


async def test_a_reserve_that_the_device_cannot_deliver_is_an_error_and_the_setpoint_still_arrives():
    bank = sparse_sunspec()
    async with talking_to(bank, "sunspec", mw=1) as driver:
        with pytest.raises(DeviceError, match=r'711.*control.fcr = "controller"'):
            await driver.write(Command(power_mw=0.1, fcr_mw=0.5))
    assert (16, 50167 + 23, [1, 0, 1000]) in bank.writes


async def test_a_device_whose_timer_cannot_be_armed_gets_no_power():
    bank = sparse_sunspec(stuck={50167 + 31, 50167 + 32})
    async with talking_to(bank, "sunspec", mw=1) as driver:
        with pytest.raises(DeviceError, match="revert_time"):
            await driver.write(Command(power_mw=0.5))
    assert bank.writes[2:] == [(16, 50167 + 23, [1, 0, 0])]


async def test_a_device_that_is_not_sunspec_is_named_as_such():
    async with talking_to(Bank({(1, 3, 0): [1, 2]}), "sunspec") as driver:
        with pytest.raises(DeviceError, match="no SunSpec marker"):
            await driver.read()


@pytest.mark.parametrize("order", ["high-first", "low-first"])
async def test_generic_modbus(order):
    def long(*words):
        return list(words if order == "high-first" else words[::-1])

    meters = long(0, 0, 0x001E, 0x8480) + long(0, 0, 0x000F, 0x4240)
    bank = Bank(
        {
            (1, 4, 0): [*long(0xFFFC, 0x2F70), 49950, 1, 0, 77, *meters],
            (1, 4, 100): [6150, *long(0x0007, 0xA120), *long(0x000F, 0x4240)],
            (1, 3, 0): [0] * 13,
        }
    )
    async with talking_to(bank, "generic-modbus", mw=1, word_order=order) as driver:
        assert await driver.read() == Reading(
            soc=0.615,
            power_mw=-0.25,
            frequency_hz=49.95,
            charge_limit_mw=0.5,
            discharge_limit_mw=1,
            charged_mwh=2,
            discharged_mwh=1,
            remote=True,
            ready=False,
            heartbeat=77,
        )
        await driver.write(Command(power_mw=-0.25, fcr_mw=0.5))
    assert bank.writes == [
        (16, 7, [*long(0, 30), *long(0, 14400), 10, 200]),
        (16, 0, [1, *long(0xFFFC, 0x2F70), 1]),
        (16, 4, [*long(0x0007, 0xA120), 1]),
    ]


@pytest.mark.parametrize(
    ("state", "ready"),
    [
        (0b1100, True),
        (0b0110_1110, True),
        *((state, False) for state in (0b1000, 0b101, 0b1_0100, 0b1000_1100)),
    ],
)
async def test_sinexcel_is_never_started(state, ready):
    runs = {(1, 3, 32): [state], (1, 3, 107): [4998], (1, 3, 122): [0xFB1E], (1, 3, 327): [5]}
    bank = Bank(runs | {(2, 4, 100): [6150, 0, 20000, 0, 30000]})
    async with talking_to(bank, "sinexcel-pws2") as driver:
        limits = {"charge_limit_mw": 0.02, "discharge_limit_mw": 0.03}
        expected = Reading(soc=0.615, power_mw=-0.0125, frequency_hz=49.98, ready=ready, **limits)
        assert await driver.read() == expected
        await driver.write(Command(power_mw=-0.01259))
    assert bank.writes == [(6, 327, [30]), (6, 135, [0xFF83])]


async def test_sinexcel_steps_while_it_is_ours_and_keeps_its_protections():
    runs = {32: [0b1100], 107: [4998], 122: [0], 135: [0], 327: [30], 329: [5], 793: [1], 808: [7000] * 7}
    bank = Bank({(1, 3, at): words for at, words in runs.items()} | {(2, 4, 100): [6150, 0, 30000, 0, 30000]})
    async with talking_to(bank, "sinexcel-pws2") as driver:
        (finding,) = diagnose(driver.profile, await sample_all(driver), Site(0.03, 0.03, Droop()))
        await driver.write(Command(power_mw=0.01))
        await driver.release()
    assert "register 329" in finding.text
    assert bank.writes == [(6, 793, [0]), (6, 135, [100]), (6, 135, [0]), (6, 793, [1])]


@pytest.mark.parametrize(("state", "mode", "ready", "remote"), [(16, 1, True, True), (2, 2, False, False)])
async def test_fenecon_is_never_started(state, mode, ready, remote):
    runs = {0x0101: [state, mode], 0x021C: [5002], 0x0228: [125], 0x0230: [0xFF38, 300], 0x1402: [61]}
    bank = Bank({(100, 3, start): words for start, words in runs.items()})
    async with talking_to(bank, "fenecon-commercial-40") as driver:
        rest = {"charge_limit_mw": 0.02, "discharge_limit_mw": 0.03, "ready": ready, "remote": remote}
        assert await driver.read() == Reading(soc=0.61, power_mw=0.0125, frequency_hz=50.02, **rest)
        await driver.write(Command(power_mw=0.0125))
    assert bank.writes == [(16, 0x0501, [125])]


async def test_sma():
    runs = {30845: [0, 61], 30775: [0x8000, 0], 30803: [0, 4998], 40189: [0, 4000, 0xFFFF, 0xFFFF]}
    bank = Bank({(3, 3, start): words for start, words in runs.items()})
    async with talking_to(bank, "sma-sunny-island") as driver:
        invalid = ("power_mw", "discharge_limit_mw")
        expected = Reading(
            soc=0.61, power_mw=None, frequency_hz=49.98, charge_limit_mw=0.004, invalid=invalid
        )
        assert await driver.read() == expected
        await driver.write(Command(power_mw=-0.003))
    assert bank.writes == [(16, 40149, [0xFFFF, 0xF448, 0, 802])]


async def test_huawei():
    assert (
        open_driver(DeviceSettings(profile="huawei-luna2000"), rated_mw=1, droop=Droop()).timeout_seconds == 8
    )
    runs = {37760: [615], 37765: [0, 2500], 37046: [0, 5000, 0, 4000], 47083: [0], 47087: [0], 47246: [1]}
    bank = Bank({(1, 3, start): words for start, words in runs.items()})
    async with talking_to(bank, "huawei-luna2000") as driver:
        expected = Reading(soc=0.615, power_mw=-0.0025, charge_limit_mw=0.005, discharge_limit_mw=0.004)
        assert await driver.read() == expected
        for power_mw in (-0.003, 0.002, 0):
            await driver.write(Command(power_mw=power_mw))
        await driver.release()
    assert bank.writes == [
        *[(6, 47246, [0]), (6, 47083, [1]), (6, 47087, [1])],
        *[(16, 47247, [0, 3000]), (6, 47100, [1])],
        *[(16, 47249, [0, 2000]), (6, 47100, [2])],
        (6, 47100, [0]),
        *[(6, 47100, [0]), (6, 47087, [0]), (6, 47083, [0]), (6, 47246, [1])],
    ]
    assert min(later - earlier for earlier, later in pairwise(bank.asked_s)) >= 0.045


async def test_offsets_flags_a_toggle_and_limits_that_are_passed_on(tmp_path):
    (tmp_path / "quirks.toml").write_text("""
        format = 1
        title = "Quirks"
        source = "A test"
        [modbus]
        address_base = 0
        single_writes = true
        [points]
        soc = { address = 0, scale = 0.01 }
        size = { address = 1 }
        flags = { address = 2 }
        amps = { address = 3, scale = 0.1, offset = -1600, invalid = [0xFFFF] }
        setpoint = { address = 10, scale = 10, offset = -320000 }
        life = { address = 11 }
        most_amps = { address = 12 }
        [derived]
        power_w = { rule = "magnitude", of = ["size"], negative_when = { point = "flags", bits_set = 0b10 } }
        [control]
        watchdog = "none"
        command = [
            { set = "most_amps", copy_of = "amps" },
            { write = "setpoint", value = "power_w" },
            { write = "life", value = "toggle" },
        ]
        release = [{ write = "setpoint", value = 0 }]
    """)
    bank = Bank({(1, 3, 0): [50, 2500, 0b110, 16857], (1, 3, 10): [32000, 0, 0]})
    async with talking_to(bank, str(tmp_path / "quirks.toml")) as driver:
        for amps in (16857, 16857, 0xFFFF):
            bank.registers[1, 3, 3] = amps
            assert (await driver.read()).power_mw == -0.0025
            await driver.write(Command(power_mw=-0.001239))
    assert [(at, words[0]) for _, at, words in bank.writes] == [
        *[(12, 85), (10, 31877), (11, 1)],
        *[(10, 31877), (11, 0)],
        *[(12, 0), (10, 31877), (11, 1)],
    ]
    async with rig(str(tmp_path / "quirks.toml"), mw=0.03) as site:
        for power_mw in (-0.02, 0.01):
            await site.driver.write(Command(power_mw=power_mw))
            assert (await site.driver.read()).power_mw == power_mw


async def test_a_plc_may_have_only_some_of_the_optional_registers():
    bank = Bank({(1, 4, 0): [0, 0, 50000, 1, 1, 7, *[0] * 8], (1, 4, 100): [5000, 0, 1, 0, 1, 3350, 3290]})
    async with talking_to(bank, "generic-modbus") as driver:
        reading = await driver.read()
    assert (reading.cell_max_v, reading.cell_min_v, reading.soh, reading.invalid) == (3.35, 3.29, None, ())


async def test_garbage_for_a_reply_is_a_device_error():
    bank = Bank({})
    bank.answer = lambda unit, request: bytes([request[0], 200, 1])
    async with talking_to(bank, str(SHIPPED / "generic-modbus.toml")) as driver:
        with pytest.raises(DeviceError):
            await driver.read()
