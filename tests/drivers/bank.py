"""A Modbus server of literal registers, in a few lines that share no code with truesoc."""

import asyncio
import contextlib
import struct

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
        self.asked_s = []

    async def serve(self, reader, writer):
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError), contextlib.closing(writer):
            while True:
                number, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                self.asked_s.append(asyncio.get_running_loop().time())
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
