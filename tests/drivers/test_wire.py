"""Each Modbus profile against literal registers, served by a few lines that share no code with truesoc."""

import asyncio
import contextlib
import struct

import pytest

from drivers import Command, DeviceError, Reading
from drivers.profiles.schema import SHIPPED
from drivers.settings import DeviceSettings
from tests.drivers.rig import connected


class Bank:
    """Registers as {(unit, function code, first address): words}. Logs writes as (code, address, words)."""

    def __init__(self, runs, stuck=()):
        self.registers = {
            (unit, code, start + i): word
            for (unit, code, start), run in runs.items()
            for i, word in enumerate(run)
        }
        self.stuck = stuck
        self.writes = []

    async def serve(self, reader, writer):
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError), contextlib.closing(writer):
            while True:
                number, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                reply = self.answer(unit, await reader.readexactly(length - 1))
                writer.write(struct.pack(">HHHB", number, 0, len(reply) + 1, unit) + reply)

    def answer(self, unit, request):
        code, start, count = struct.unpack(">BHH", request[:5])
        if code in (3, 4):
            words = [self.registers.get((unit, code, start + i)) for i in range(count)]
            return (
                bytes([code | 0x80, 2])
                if None in words
                else struct.pack(f">BB{count}H", code, 2 * count, *words)
            )
        words = [count] if code == 6 else list(struct.unpack(f">{count}H", request[6:]))
        self.writes.append((code, start, words))
        self.registers |= {
            (unit, 3, at): word for at, word in enumerate(words, start) if at not in self.stuck
        }
        return request[:5]


@contextlib.asynccontextmanager
async def talking_to(bank, profile, mw=0.03, **settings):
    async with await asyncio.start_server(bank.serve, "127.0.0.1", 0) as server:
        url = f"modbus://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with connected(
            DeviceSettings(url=url, profile=profile, timeout_seconds=20, **settings), mw
        ) as driver:
            yield driver


def model(number, length, points):
    registers = [number, length, *[0xFFFF] * length]
    for offset, words in points.items():
        registers[offset : offset + len(words)] = words
    return registers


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
        (16, at + 22, [1, 1, 0xFFFF, 0xF63C]),
    ]


async def test_a_reserve_that_the_device_cannot_deliver_is_an_error_and_the_setpoint_still_arrives():
    bank = sparse_sunspec()
    async with talking_to(bank, "sunspec", mw=1) as driver:
        with pytest.raises(DeviceError, match=r'711.*control.fcr = "controller"'):
            await driver.write(Command(power_mw=0.1, fcr_mw=0.5))
    assert bank.writes[-1] == (16, 50167 + 22, [1, 1, 0, 1000])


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


async def test_sinexcel():
    bank = Bank({(1, 3, 122): [0xFB1E], (1, 3, 327): [5], (2, 4, 100): [6150, 0, 20000, 0, 30000]})
    async with talking_to(bank, "sinexcel-pws2") as driver:
        expected = Reading(soc=0.615, power_mw=-0.0125, charge_limit_mw=0.02, discharge_limit_mw=0.03)
        assert await driver.read() == expected
        await driver.write(Command(power_mw=-0.01259))
    assert bank.writes == [(6, 327, [30]), (6, 135, [0]), (6, 650, [1]), (6, 135, [0xFF83])]


async def test_fenecon():
    bank = Bank({(1, 3, 0x1402): [61], (1, 3, 0x0228): [125], (1, 3, 0x0230): [0xFF38, 300]})
    async with talking_to(bank, "fenecon-commercial-40") as driver:
        expected = Reading(soc=0.61, power_mw=0.0125, charge_limit_mw=0.02, discharge_limit_mw=0.03)
        assert await driver.read() == expected
        await driver.write(Command(power_mw=0.0125))
    assert bank.writes == [(16, 0x0501, [0]), (16, 0x0500, [64]), (16, 0x0501, [125])]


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
    runs = {37760: [615], 37765: [0, 2500], 37046: [0, 5000, 0, 4000], 47083: [0], 47246: [1]}
    bank = Bank({(1, 3, start): words for start, words in runs.items()})
    async with talking_to(bank, "huawei-luna2000") as driver:
        expected = Reading(soc=0.615, power_mw=-0.0025, charge_limit_mw=0.005, discharge_limit_mw=0.004)
        assert await driver.read() == expected
        for power_mw in (-0.003, 0.002, 0):
            await driver.write(Command(power_mw=power_mw))
    assert bank.writes == [
        *[(6, 47246, [0]), (6, 47083, [1])],
        *[(16, 47247, [0, 3000]), (6, 47100, [1])],
        *[(16, 47249, [0, 2000]), (6, 47100, [2])],
        (6, 47100, [0]),
    ]


async def test_garbage_for_a_reply_is_a_device_error():
    bank = Bank({})
    bank.answer = lambda unit, request: bytes([request[0], 200, 1])
    async with talking_to(bank, str(SHIPPED / "generic-modbus.toml")) as driver:
        with pytest.raises(DeviceError):
            await driver.read()
