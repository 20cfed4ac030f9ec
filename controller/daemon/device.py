"""The daemon's only way to the battery. It keeps count of the link's health, and honours shadow mode."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from controller.config import Config
from controller.daemon.histogram import Histogram
from controller.errors import InputError
from drivers.contract import Command, DeviceError, Reading
from drivers.device import ProfileDriver
from drivers.factory import SetupError, open_driver
from drivers.profiles.capabilities import Capabilities

log = logging.getLogger(__name__)

SLOWEST_DROOP_TICK_S = 2
"""FCR has to begin within this time."""


@dataclass
class Health:
    """Of one kind of request."""

    durations: Histogram = field(
        default_factory=lambda: Histogram(0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5)
    )
    failures: int = 0
    error: str | None = None
    """Why the last one failed, if it did."""

    @contextmanager
    def attempt(self) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
            self.error = None
        except DeviceError as error:
            self.error = str(error)
            self.failures += 1
        self.durations.add(time.monotonic() - began)


def open_device(config: Config) -> tuple[ProfileDriver, Config]:
    """The driver, and the config with `control.fcr` and the deadline settled. Touches no socket. Raises InputError."""
    try:
        driver = open_driver(config.device, rated_mw=config.battery.power_mw, droop=config.market.fcr.droop)
    except SetupError as error:
        raise InputError(str(error)) from None
    if config.control.fcr is None:
        control = config.control.model_copy(update={"fcr": driver.capabilities.fcr_mode})
        config = config.model_copy(update={"control": control})
    # A profile may bring a longer deadline.
    device = config.device.model_copy(update={"timeout_seconds": driver.timeout_seconds})
    return driver, config.model_copy(update={"device": device})


def misfits(config: Config, can: Capabilities) -> Iterator[tuple[str, str]]:
    """Why this device cannot serve this config: a topic and a sentence each."""
    if config.market.fcr.enabled and (problem := can.fcr_problem(config.control.fcr or "device")):
        yield "mode", problem
    if config.market.afrr.enabled and not can.afrr_setpoint:
        yield "mode", f"profile {can.profile} has no aFRR setpoint; set device.telecontrol.url"
    if can.revert_seconds and can.revert_seconds < 2 * config.control.tick_seconds:
        yield "timing", f"the device reverts after {can.revert_seconds} s; lower control.tick_seconds"


def cautions(config: Config, can: Capabilities) -> Iterator[str]:
    yield from can.warnings
    if config.market.afrr.enabled and config.control.tick_seconds > config.market.afrr.reaction_seconds:
        yield "the controller follows the aFRR setpoint only once a tick; lower control.tick_seconds for aFRR"
    if not config.market.fcr.enabled:
        return
    if warning := can.fcr_warning(config.control.fcr or "device"):
        yield warning
    if config.control.fcr == "controller" and config.control.tick_seconds > SLOWEST_DROOP_TICK_S:
        yield "the controller computes the droop only once a tick; lower control.tick_seconds for FCR"


class Device:
    def __init__(self, config: Config) -> None:
        """Touches no socket. Raises InputError."""
        self.driver, self.config = open_device(config)
        for _, problem in misfits(self.config, self.driver.capabilities):
            raise InputError(problem)
        self.warnings = tuple(cautions(self.config, self.driver.capabilities))

        self.reads, self.writes = Health(), Health()
        self.up = False
        self.problems: tuple[str, ...] = ()
        """Which points of the last reading were unusable, and why."""
        self.in_force: Command | None = None
        """The last tick's command, if the device took it. In shadow mode, the one that it would have got."""
        self._shadow = config.control.shadow
        self._commanding = False

    async def read(self) -> Reading | None:
        reading = None
        with self.reads.attempt():
            reading = await self.driver.read()
        self.up, self.problems = reading is not None, reading.problems if reading else ()
        return reading

    async def write(self, command: Command | None) -> None:
        self._commanding = command is not None and not self._shadow
        if command and self._commanding:
            with self.writes.attempt():
                await self.driver.write(command)
        else:
            self.writes.error = None
        self.in_force = None if self.writes.error else command

    async def close(self) -> None:
        """Leave the scheduled power at zero, if it was ours to set."""
        if self._commanding:
            with self.writes.attempt():
                await self.driver.release()
            if self.writes.error:
                log.warning("the setpoint could not be set to zero: %s", self.writes.error)
            else:
                log.info("the scheduled power is set to zero")
        await self.driver.close()
