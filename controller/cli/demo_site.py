"""The daemon and the emulator in one event loop, on a real socket and one virtual clock."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from controller.backtest.plant import call_what_is_sold
from controller.backtest.result import Run
from controller.backtest.scenario import Scenario
from controller.backtest.score import Score
from controller.config import Config
from controller.config.service import HttpConfig
from controller.daemon.assembly import open_daemon
from controller.daemon.tick import Daemon
from controller.times import HOUR_S
from sim.emulator import Emulator


@dataclass
class VirtualClock:
    now_s: float

    def __call__(self) -> float:
        return self.now_s


@dataclass
class DemoSite:
    clock: VirtualClock
    emulator: Emulator
    daemon: Daemon
    score: Score

    async def tick(self, now_s: int) -> None:
        """The backtest's tick, call for call. The clock stands still until all of it is done."""
        core, planning = self.daemon.core, self.daemon.planning
        self._advance(now_s)
        if now_s % HOUR_S == 0:
            core.planning.request("hourly")
        plans = planning.outcomes.total()
        await self.daemon.tick(lock_step=True)
        if planning.outcomes.total() > plans:
            self.score.planned(planning.durations.last_s or 0.0, failed=core.planning.error is not None)
        self.score.sample(core)

    async def finish(self, end_s: int) -> Run:
        self._advance(end_s)
        await self.daemon.observe()
        self.score.sample(self.daemon.core)
        return self.score.result(self.daemon.core)

    def _advance(self, now_s: int) -> None:
        self.clock.now_s = now_s
        self.emulator.sync()
        self.emulator.plant.raise_failure()


@asynccontextmanager
async def open_site(scenario: Scenario, protocol: str, **device: Any) -> AsyncIterator[DemoSite]:
    """The config's whole `[device]` section gives way to the emulator's. `device` are keys for that."""
    config, clock = scenario.config, VirtualClock(scenario.start_s)
    plant = scenario.build_plant()
    plant.defer_failure()
    ports = {"modbus_port": None, "opcua_port": None, f"{protocol}_port": 0}
    async with Emulator(
        plant, clock, modbus_port=ports["modbus_port"], opcua_port=ports["opcua_port"]
    ) as emulator:
        settings = emulator.settings(protocol, revert_seconds=config.device.revert_seconds, **device)
        config = config.model_copy(update={"device": settings, "http": _free_address(config)})
        async with open_daemon(config, scenario.prices, clock) as daemon:
            call_what_is_sold(plant, daemon.core.trading.ledger)
            yield DemoSite(clock, emulator, daemon, Score(scenario, plant))


def _free_address(config: Config) -> HttpConfig:
    try:
        socket.create_server(config.http.address).close()
    except (OSError, UnicodeError):
        return HttpConfig(listen="127.0.0.1:0")
    return HttpConfig(listen=config.http.listen)
