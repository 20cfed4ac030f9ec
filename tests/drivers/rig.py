"""An emulator on a clock that the test moves, with a driver connected to it over real sockets."""

import asyncio
import contextlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers import DeviceError
from drivers.device import ProfileDriver
from drivers.droop import Droop
from drivers.factory import open_driver
from drivers.profiles.schema import load_profile
from sim.emulator import Emulator
from sim.plant import Plant, PlantSpec

RELEASED = Path(__file__).parent / "released"
"""Profiles as the first release shipped them."""
START_S = 1_700_000_040.0
FULL_PROFILES = ["sunspec", "generic-modbus", "generic-opcua"]
BOTH_PROTOCOLS = ["sunspec", "generic-opcua"]


@dataclass
class Clock:
    now_s: float = START_S

    def __call__(self):
        return self.now_s


@dataclass
class Rig:
    emulator: Emulator
    clock: Clock
    driver: ProfileDriver

    @property
    def plant(self):
        return self.emulator.plant

    def jump(self, seconds):
        self.clock.now_s += seconds
        self.emulator.sync()


@dataclass
class Grid:
    """A frequency that stays where the test puts it."""

    hz: float

    def window(self, start_s, seconds):
        return np.full(seconds, float(self.hz))


def plant_of(mw=10.0, soc=0.5, error=0.0, frequency=None, start_s=START_S):
    return Plant(PlantSpec(power_mw=mw, energy_mwh=mw, soc=soc, error=error), start_s, frequency=frequency)


def emulator_for(profile, clock, *, mw=10.0, soc=0.5, error=0.0, frequency=None, **options):
    plant = plant_of(mw, soc, error, frequency, clock())
    return Emulator(plant, clock, profile=profile, **{f"{load_profile(profile).protocol}_port": 0} | options)


@contextlib.asynccontextmanager
async def connected(settings, mw=10.0):
    driver = open_driver(settings, rated_mw=mw, droop=Droop())
    try:
        yield driver
    finally:
        await driver.close()


@contextlib.asynccontextmanager
async def rig(profile="sunspec", *, mw=10.0, settings=None, **options):
    clock = Clock()
    async with (
        emulator_for(profile, clock, mw=mw, **options) as emulator,
        connected(emulator.settings(**settings or {}), mw) as driver,
    ):
        yield Rig(emulator, clock, driver)


async def eventually(call):
    """Try a driver call again until it works, as the daemon's ticks do."""
    async with asyncio.timeout(60):
        while True:
            with contextlib.suppress(DeviceError):
                return await call()
            await asyncio.sleep(0.01)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)
