"""Damage one reply on its way from the emulator to the whole daemon, and see whether the daemon gets over it.

The event loop's clock moves with the site's, and leaps to the deadline of a call that waits in vain. So no
case depends on how fast the machine is.
"""

import asyncio
import contextlib
import random
import struct
from dataclasses import dataclass, replace

import numpy as np

from drivers.link import reset
from tests.daemon.rig import ALL_WELL_MW, START_S, open_site

SITES = {
    "sunspec": ("modbus", "sunspec", "device"),
    "sunspec-controller": ("modbus", "sunspec", "controller"),
    "sunspec-legacy": ("modbus", "sunspec-legacy", "controller"),
    "generic-modbus": ("modbus", "generic-modbus", "device"),
    "generic-opcua": ("opcua", "generic-opcua", "device"),
}
"""The protocol, the profile, and who adds the droop."""
STAGES = ("start", "reconnect", "steady")
WITHIN_S, STAYS_S, DEADLINE_S = 60, 3, 5
MOST_MW = 6.01
"""The schedule and the whole reserve. No damage may lead to more."""
SITE_LIFE_S = 700
"""The rig's sale ends soon after."""


class Modbus:
    HEAD = 7

    @staticmethod
    def length(head):
        return 6 + int.from_bytes(head[4:6])

    @staticmethod
    def framed(reply):
        return reply[:4] + struct.pack(">H", len(reply) - 6) + reply[6:]

    @classmethod
    def refusal(cls, reply, dice):
        return cls.framed(reply[:7] + bytes([reply[7] | 0x80, dice.choice([1, 2, 2, 3, 4, 5, 6, 11])]))

    @staticmethod
    def payload(reply):
        return range(9, len(reply) - 1, 2)


class OpcUa:
    HEAD = 8

    @staticmethod
    def length(head):
        return int.from_bytes(head[4:8], "little")

    @staticmethod
    def framed(reply):
        return reply[:4] + struct.pack("<I", len(reply)) + reply[8:]

    @classmethod
    def refusal(cls, reply, dice):
        status = struct.pack("<I", dice.choice([0x80020000, 0x80040000, 0x80250000, 0x80560000, 0x807D0000]))
        if reply.startswith(b"MSG") and dice.random() < 0.7:
            return reply[:40] + status + reply[44:]  # The service's result.
        return cls.framed(b"ERRF" + bytes(4) + status + b"\xff" * 4)

    @staticmethod
    def payload(reply):
        return range(min(52, len(reply) - 20), len(reply) - 1)


def _bit(wire, reply, earlier, dice):
    at = dice.randrange(len(reply))
    return reply[:at] + bytes([reply[at] ^ 1 << dice.randrange(8)]) + reply[at + 1 :]


def _word(wire, reply, earlier, dice):
    at = dice.choice(wire.payload(reply))
    word = dice.choice([0, 1, 2, 0x7FFF, 0x8000, 0xFFFE, 0xFFFF, dice.randrange(1 << 16)])
    return reply[:at] + word.to_bytes(2) + reply[at + 2 :]


def _filled(wire, reply, earlier, dice):
    at = wire.payload(reply)[0]
    size = len(reply) - at
    return reply[:at] + dice.choice([bytes(size), b"\xff" * size, dice.randbytes(size)])


def _cut_short(wire, reply, earlier, dice):
    return reply[: dice.randrange(wire.HEAD, len(reply))]


DAMAGES = {
    "bit": _bit,
    "word": _word,
    "filled": _filled,
    "short": lambda wire, *rest: wire.framed(_cut_short(wire, *rest)),
    "torn": _cut_short,
    "long": lambda wire, reply, earlier, dice: wire.framed(reply + dice.randbytes(dice.randint(1, 300))),
    "noise": lambda wire, reply, earlier, dice: dice.randbytes(dice.randint(1, 300)),
    "refusal": lambda wire, reply, earlier, dice: wire.refusal(reply, dice),
    "another": lambda wire, reply, earlier, dice: wire.framed(reply[: wire.HEAD] + earlier[wire.HEAD :]),
    "twice": lambda wire, reply, earlier, dice: reply * 2,
    "lost": lambda wire, reply, earlier, dice: b"",
    "hang-up": lambda wire, reply, earlier, dice: None,
}
WEIGHTS = [{"bit": 2, "word": 4, "filled": 3, "refusal": 3}.get(name, 1) for name in DAMAGES]
"""Most of the weight is on replies that still look like an answer."""


class Proxy:
    def __init__(self, wire, port):
        self._wire, self._port = wire, port
        self._clients, self._tasks = set(), set()
        self._earlier = b""
        self.replies = 0
        self.armed = None
        """The number of the reply, the damage and its dice."""

    async def serve(self, client_in, client_out):
        self._tasks.add(asyncio.current_task())
        server_in, server_out = await asyncio.open_connection("127.0.0.1", self._port)
        self._clients.add(client_out)
        back = asyncio.create_task(self._pass_replies(server_in, client_out))
        with contextlib.suppress(ConnectionError):
            while request := await client_in.read(1 << 16):
                server_out.write(request)
        self._clients.discard(client_out)
        server_out.close()
        await back

    async def _pass_replies(self, server_in, client_out):
        wire = self._wire
        with (
            contextlib.suppress(asyncio.IncompleteReadError, ConnectionError),
            contextlib.closing(client_out),
        ):
            while True:
                head = await server_in.readexactly(wire.HEAD)
                sent = reply = head + await server_in.readexactly(wire.length(head) - wire.HEAD)
                if self.armed and self.armed[0] <= self.replies:
                    (_, damage, dice), self.armed = self.armed, None
                    sent = DAMAGES[damage](wire, reply, self._earlier or reply, dice)
                self.replies, self._earlier = self.replies + 1, reply
                if sent is None or client_out.is_closing():
                    return
                client_out.write(sent)

    def hang_up(self):
        for client in self._clients:
            reset(client.transport)

    async def close(self):
        self.hang_up()
        await asyncio.gather(*self._tasks)


class Wandering:
    """The rig's 49.95 Hz, alive in its last digit as a real grid is."""

    def window(self, start_s, seconds):
        return 49.95 + 0.001 * (np.arange(start_s, start_s + seconds) % 3 - 1)


@dataclass(frozen=True)
class Outcome:
    case: str
    stage: str
    lost_s: int
    """From the bad reply until the daemon was in control to stay."""
    broken: str | None


class Trial:
    """Keeps the running loop's clock and its handler of errors for good, so it needs a loop of its own."""

    def __init__(self, site, proxy, start):
        self._site, self._proxy, self._start = site, proxy, start
        self._ahead_s, self._healthy, self._replies, self._crashes = 0.0, None, {}, []
        loop = asyncio.get_running_loop()
        before = loop.time
        loop.time = lambda: before() + self._ahead_s
        loop.set_exception_handler(lambda _, context: self._crashes.append(context))

    async def survey(self):
        """Learn how many replies each stage has, and what a healthy reading is like."""
        for stage in STAGES:
            await self._enter(stage)
            before = self._proxy.replies
            await self._tick()
            self._replies[stage] = self._proxy.replies - before
            await self._site.until(self._delivers)
        self._healthy = await self._known_fields()

    async def run(self, case, dice):
        proxy, (damage,) = self._proxy, dice.choices(list(DAMAGES), WEIGHTS)
        stage = dice.choice(STAGES)
        await self._enter(stage)
        number = dice.randrange(self._replies[stage])
        proxy.armed = proxy.replies + number, damage, dice
        lost_s, broken = await self._watch()
        return Outcome(f"{case}: {damage} in reply {number} of {stage}", stage, lost_s, broken)

    async def _watch(self):
        site, hit_s, well_since_s = self._site, None, None
        while well_since_s is None or site.clock.now_s - well_since_s < STAYS_S:
            await self._tick()
            now_s = site.clock.now_s
            if self._proxy.armed:
                continue
            hit_s = hit_s or now_s
            well_since_s = (well_since_s or now_s) if self._delivers() else None
            if self._crashes:
                return 0, f"a traceback: {self._crashes[0]}"
            if not -MOST_MW < site.power_mw < MOST_MW:
                return 0, f"{site.power_mw} MW flow"
            if well_since_s is None and now_s - hit_s >= WITHIN_S:
                alarms = {name: site.daemon.alarms[name].text for name in site.alarms}
                return WITHIN_S, f"{site.power_mw} MW, {site.core.mode.name}, {alarms}"
        known = await self._known_fields()
        return well_since_s - hit_s, None if known == self._healthy else f"it now reads only {known}"

    async def _enter(self, stage):
        if stage == "start":
            await self._start()
        elif stage == "reconnect":
            self._proxy.hang_up()
            while self._site.daemon.device.driver.links.all[0].is_open:  # noqa: ASYNC110
                await asyncio.sleep(0)

    async def _tick(self):
        self._ahead_s += 1
        tick, driver = asyncio.create_task(self._site.tick()), self._site.daemon.device.driver
        armed = self._proxy.armed
        while not tick.done():
            replies = self._proxy.replies
            await asyncio.wait([tick], timeout=0.03)
            if armed and not self._proxy.armed and replies == self._proxy.replies and driver._lock.locked():
                self._ahead_s, armed = self._ahead_s + DEADLINE_S, None
        await tick

    def _delivers(self):
        site = self._site
        return abs(site.power_mw - ALL_WELL_MW) < 0.1 and site.core.mode.name == "running" and not site.alarms

    async def _known_fields(self):
        reading = replace(await self._site.daemon.device.driver.read(), settings_kept=None)
        return [name for name in reading.__slots__ if getattr(reading, name) not in (None, ())]


@contextlib.asynccontextmanager
async def _trial(folder, name):
    protocol, profile, droop = SITES[name]
    folder.mkdir()
    async with open_site(folder, protocol, profile=profile, control__fcr=droop) as site:
        site.plant.frequency = Wandering()
        port = getattr(site.emulator, f"{protocol}_port")
        proxy = Proxy(Modbus if protocol == "modbus" else OpcUa, port)
        async with await asyncio.start_server(proxy.serve, "127.0.0.1", 0) as server:
            url = site.emulator.url(protocol).replace(f":{port}", f":{server.sockets[0].getsockname()[1]}")
            device = {"url": url, "timeout_seconds": DEADLINE_S, "connect_seconds": DEADLINE_S}
            trial = Trial(site, proxy, lambda: site.start(device=device, control__fcr=droop))
            await trial.survey()
            yield trial, site
            await site.stop()
            await proxy.close()


def fuzz(folder, name, seeds):
    """The outcome of each seed. Cases follow one another on one site, until that is old or broken."""
    outcomes, seeds = [], list(seeds)

    async def one_site():
        async with _trial(folder / f"{name}-{seeds[0]}", name) as (trial, site):
            while seeds and site.clock.now_s < START_S + SITE_LIFE_S:
                case = f"{name} {seeds.pop(0)}"
                outcomes.append(await trial.run(case, random.Random(case)))
                if outcomes[-1].broken:
                    break

    while seeds:
        asyncio.run(one_site())
    return outcomes
