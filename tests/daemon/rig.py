"""The real daemon and the emulator on a real socket, with a clock that the test moves.

By default 4 MW of FCR and 2 MW of energy are sold, and the grid stands at 49.95 Hz. So the device shows 3 MW
while all is well, and 1 MW, its droop alone, while the schedule is held back.
"""

import asyncio
import contextlib
import resource
import time
from dataclasses import dataclass
from functools import cache

import aiohttp
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.core.memory import Memory
from controller.core.solver import build_planner
from controller.daemon.assembly import open_daemon
from controller.daemon.solver.process import Solver
from controller.daemon.store.database import Changes, Entry, Store
from controller.daemon.tick import Daemon
from controller.margins.paper import AdaptiveState
from controller.market.calendar import Product
from controller.market.ledger import Bid
from controller.prices.load import load_prices
from controller.times import iso
from sim.emulator import Emulator
from sim.plant import Plant, PlantSpec
from tests.support import at, make_config

START_S = at("2024-06-01T04:00+02:00")
FCR_DUE_S = at("2024-06-01T07:00+02:00")
FCR_GATE_S = at("2024-06-01T08:00+02:00")
TOKEN = "a-token-for-the-tests"
ALL_WELL_MW, DROOP_MW = 3, 1
LONG_TICKS = {"revert_seconds": 300}
"""Device settings for a test that ticks once in a minute or two."""
SLOW = {"device": LONG_TICKS, "device__revert_seconds": 300, "control__tick_seconds": 100}
QUICK = {"margin__policy": "fixed", "margin__fixed": 0.05, "planner__horizon_hours": 48}

both_protocols = pytest.mark.parametrize("protocol", ["modbus", "opcua"])


class LowFrequency:
    def window(self, start_s, seconds):
        return np.full(seconds, 49.95)


@cache
def _planner():
    return build_planner(make_config(**QUICK))


@cache
def prices():
    return load_prices(make_config(), START_S, START_S + 86400)


class LocalSolver(Solver):
    """The real planner with no process of its own, which would cost each test two seconds."""

    async def start(self):
        pass

    async def plan(self, problem):
        deadline = time.monotonic() + 60
        return _planner().plan(problem, lambda: deadline - time.monotonic())


def sold(start_s=START_S):
    terms = {"start_s": start_s, "limit_price": 0, "gate_s": start_s - 86400, "results_s": start_s - 80000}
    return [
        Bid(product=Product.FCR, end_s=start_s + 4 * 3600, power_mw=4, awarded_mw=4, **terms),
        Bid(product=Product.DAY_AHEAD, end_s=start_s + 900, power_mw=2, awarded_mw=2, **terms),
    ]


def position(name, market, power_mw, start_s=START_S, hours=0.25, **more):
    span = {"start": iso(start_s), "end": iso(start_s + 3600 * hours)}
    side = "sell" if power_mw > 0 else "buy"
    return {"id": name, "market": market, **span, "side": side, "size_mw": abs(power_mw), **more}


def fill_store(state_dir, bids, now_s=START_S):
    state_dir.mkdir(exist_ok=True)
    with contextlib.closing(Store(state_dir / "truesoc.db", 35)) as store:
        memory = Memory(first_start_s=now_s, adaptive=AdaptiveState(0.1))
        store.save(
            Changes(now_s=now_s, memory=memory, placed=[Entry(bid, bid.id, filed=True) for bid in bids])
        )


def parse_metrics(text):
    """From `name` or `name{label value}` to the value, with no prefix."""
    return {
        sample.name.removeprefix("truesoc_")
        + "".join(f"{{{value}}}" for value in sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


@dataclass
class Clock:
    now_s: float = START_S
    skew_s: float = 0.0
    """How wrong the daemon's clock is."""


class Site:
    daemon: Daemon

    def __init__(self, state_dir, clock, emulator, http):
        self.state_dir, self.clock, self.emulator, self.http = state_dir, clock, emulator, http
        self.plant = emulator.plant
        self.running = contextlib.AsyncExitStack()

    async def start(self, *, device=None, token=TOKEN, child=False, **keys):
        """Start the daemon, or stop it and start it again."""
        await self.stop()
        usual = {"market__awards": "external", "http__listen": "127.0.0.1:0", "control__fcr": "device"}
        config = make_config(state_dir=self.state_dir, **QUICK | usual | keys)
        config = config.model_copy(update={"device": self.emulator.settings(**device or {})})
        daemon = open_daemon(
            config,
            prices(),
            lambda: self.clock.now_s + self.clock.skew_s,
            steady=lambda: self.clock.now_s,
            token=token,
            solver=None if child else LocalSolver(config),
        )
        self.daemon = await self.running.enter_async_context(daemon)
        self.core = self.daemon.core

    async def stop(self):
        await self.running.aclose()

    async def tick(self, seconds=1, *, lock_step=True):
        self.clock.now_s += seconds
        self.emulator.sync()
        await self.daemon.tick(lock_step=lock_step)

    async def tick_at(self, now_s):
        await self.tick(now_s - self.clock.now_s)

    async def until(self, condition, seconds=1, *, within=200):
        """Tick until the condition holds. Returns the number of ticks."""
        for ticks in range(1, within + 1):
            await self.tick(seconds)
            if condition():
                return ticks
        pytest.fail(
            f"not within {within} ticks: {self.power_mw} MW, {self.core.mode.name}, {self.daemon.alarms}"
        )

    async def all_well(self):
        await self.until(
            lambda: self.power_mw == ALL_WELL_MW and self.core.mode.name == "running" and not self.alarms
        )

    @property
    def power_mw(self):
        return round(self.plant.power_mw, 2)

    @property
    def alarms(self):
        return self.daemon.alarms.keys() - {"prices_synthetic"}

    async def get(self, path):
        async with self.http.get(self.daemon.url + path) as response:
            assert response.status == 200
            return await (response.text() if path == "metrics" else response.json())

    async def metrics(self):
        return parse_metrics(await self.get("metrics"))

    async def pending(self, market="fcr"):
        return [bid for bid in (await self.get("api/bids?status=pending"))["bids"] if bid["market"] == market]

    async def post(self, token=TOKEN, route="awards", **body):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        async with self.http.post(self.daemon.url + f"api/{route}", headers=headers, **body) as response:
            return response.status, await response.json()

    async def award(self, bid, awarded_mw, **more):
        return await self.post(json={"awards": [{"id": bid["id"], "awarded_mw": awarded_mw, **more}]})

    async def send(self, *positions, token=TOKEN):
        return await self.post(token, "positions", json={"positions": positions})

    def files(self, pattern="fcr-*"):
        return sorted(file.name for file in (self.state_dir / "outbox").glob(pattern))


@contextlib.asynccontextmanager
async def open_site(tmp_path, protocol="modbus", *, bids=None, now_s=START_S, profile=None, **keys):
    clock = Clock(now_s)
    plant = Plant(
        PlantSpec(charge_efficiency=0.95, discharge_efficiency=0.95), now_s, frequency=LowFrequency()
    )
    fill_store(tmp_path / "state", sold() if bids is None else bids, now_s)
    async with (
        Emulator(plant, lambda: clock.now_s, profile=profile, **{f"{protocol}_port": 0}) as emulator,
        aiohttp.ClientSession() as http,
    ):
        site = Site(tmp_path / "state", clock, emulator, http)
        async with site.running:
            await site.start(**keys)
            yield site


def before_the_gate(tmp_path, **keys):
    """The next tick makes tomorrow's FCR bids."""
    return open_site(tmp_path, bids=[], now_s=FCR_DUE_S, **keys)


@contextlib.contextmanager
def full_disk():
    """The kernel refuses every write to a file, for this whole process."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
