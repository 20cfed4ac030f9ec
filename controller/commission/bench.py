"""The tests' only way to the device. It holds every command to the limits, and stops when anything looks unsafe."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from controller.commission.results import Sample
from controller.config.site import Site
from controller.config.thresholds import NEAR_END_SOC
from drivers import Command, DeviceError, Driver, Reading

PERIOD_S = 0.5
OUTAGE_S = 10
"""Reads or writes may fail for this long. Meanwhile, a device that cannot be seen is asked for nothing."""
RUNAWAY, RUNAWAY_SHARE = 1.5, 0.03
"""More power than this multiple of what was asked for, plus this share of the rating, ends the run."""

Until = Callable[[list[Sample]], bool]


class Stop(Exception):
    """The run cannot go on. The message says why."""


class Runaway(Stop):
    """The device gives far more power than it was asked for."""


class Unwritable(Stop):
    """The device answers, and does not take the command."""


@dataclass(frozen=True, slots=True)
class Time:
    now_s: Callable[[], float] = time.monotonic
    sleep: Callable[[float], Awaitable[None]] = asyncio.sleep


class Bench:
    def __init__(self, driver: Driver, site: Site, clock: Time) -> None:
        self.site = site
        self.trace: list[Sample] = []
        self.offset_mw: float | None = None
        """What the meter shows at rest, once that is known. Samples that `hold` returns are free of it."""
        self.noise_mw = 0.0
        self.interrupted = False
        self._has_written = self._droop_was_on = False
        self._driver, self._clock = driver, clock
        self._reading = Reading(soc=None, power_mw=None)
        self._most_asked_mw = 0.0
        self._floor = max(site.battery.soc_min, NEAR_END_SOC)
        self._ceiling = min(site.battery.soc_max, 1 - NEAR_END_SOC)

    @property
    def soc(self) -> float:
        return self.trace[-1].soc

    def room(self, sign: float) -> float:
        """The SOC that is left for discharging (1) or charging (-1)."""
        return self.soc - self._floor if sign > 0 else self._ceiling - self.soc

    def most_mw(self, sign: float) -> float:
        """What the config, the grid connection and the device allow in one direction right now."""
        reading, site = self._reading, self.site
        own = (
            (reading.discharge_limit_mw, site.grid_mw[1])
            if sign > 0
            else (reading.charge_limit_mw, site.grid_mw[0])
        )
        return min(mw for mw in (*own, reading.rated_mw, site.battery.power_mw) if mw is not None)

    def tolerance_mw(self, power_mw: float, share: float) -> float:
        return share * abs(power_mw) + self.noise_mw

    async def look(self) -> None:
        """Read once, and write nothing."""
        await self._read(None)

    async def hold(
        self, power_mw: float | None, seconds: float, until: Until = lambda _: False, fcr_mw: float = 0.0
    ) -> list[Sample]:
        """Send this setpoint again and again, or only watch if it is None. The list is never empty."""
        samples: list[Sample] = []
        began_s = taken_s = self._clock.now_s()
        while not samples or not (until(samples) or samples[-1].at_s - began_s >= seconds):
            turn_s, asked_mw = self._clock.now_s(), self._limited(power_mw, fcr_mw)
            try:
                if asked_mw is not None:
                    await self._write(Command(power_mw=asked_mw, fcr_mw=fcr_mw))
                taken_s = self._clock.now_s()
            except DeviceError as error:
                if self._clock.now_s() - taken_s > OUTAGE_S:
                    raise Unwritable(str(error)) from None
            await self._clock.sleep(max(0.0, turn_s + PERIOD_S - self._clock.now_s()))
            sample = await self._read(asked_mw)
            if taken_s >= turn_s:
                samples.append(sample)
        return samples

    async def keep_silent(self, seconds: float) -> None:
        end_s = self._clock.now_s() + seconds
        while self._clock.now_s() < end_s and not self.interrupted:
            await self._clock.sleep(PERIOD_S)

    async def leave_at_zero(self) -> bool:
        """End the setpoint and the droop. Returns whether the device took that."""
        give_up_s = self._clock.now_s() + OUTAGE_S
        while self._has_written and not await self._zero():
            if self._clock.now_s() > give_up_s:
                return False
            await self._clock.sleep(PERIOD_S)
        return True

    async def _zero(self) -> bool:
        try:
            try:
                if self._droop_was_on:
                    await self._driver.write(Command(power_mw=0))
            finally:
                await self._driver.release()
        except DeviceError:
            return False
        return True

    def _limited(self, power_mw: float | None, fcr_mw: float) -> float | None:
        if not power_mw:
            return power_mw
        free_mw = max(0.0, self.most_mw(power_mw) - fcr_mw) if self.room(power_mw) > 0 else 0.0
        return math.copysign(min(abs(power_mw), free_mw), power_mw)

    async def _write(self, command: Command) -> None:
        self._has_written = True
        self._droop_was_on |= command.fcr_mw > 0
        self._most_asked_mw = max(self._most_asked_mw, abs(command.power_mw) + command.fcr_mw)
        await self._driver.write(command)

    async def _read(self, asked_mw: float | None) -> Sample:
        give_up_s = self._clock.now_s() + OUTAGE_S
        while True:
            if self.interrupted:
                raise Stop("it was interrupted")
            try:
                reading = await self._driver.read()
                if reading.soc is not None and reading.power_mw is not None:
                    break
                problem = "the device shows no SOC or no power; see `truesoc check`"
            except DeviceError as error:
                problem = str(error)
            if self._clock.now_s() > give_up_s:
                raise Stop(problem)
            if asked_mw and self._clock.now_s() > give_up_s - OUTAGE_S + 2 * PERIOD_S:
                await self._zero()
            await self._clock.sleep(PERIOD_S)
        self._reading = reading
        now_s, net_mw = self._clock.now_s(), reading.power_mw - (self.offset_mw or 0.0)
        self.trace.append(Sample(now_s, asked_mw, reading.power_mw, reading.soc, reading.frequency_hz))
        self._guard(reading, net_mw)
        return Sample(now_s, asked_mw, net_mw, reading.soc, reading.frequency_hz)

    def _guard(self, reading: Reading, net_mw: float) -> None:
        if reading.remote is False:
            raise Stop("the device is under local control; switch it to remote")
        if reading.ready is False:
            raise Stop("the device is stopped or faulted; clear its alarms and start it")
        most_mw = RUNAWAY * self._most_asked_mw + RUNAWAY_SHARE * self.site.battery.power_mw + self.noise_mw
        if self.offset_mw is not None and abs(net_mw) > most_mw:
            raise Runaway(
                f"the meter shows {net_mw:.3g} MW, though at most {self._most_asked_mw:.3g} MW was asked for"
            )
        # A battery that began outside the range may move toward it, but no further out.
        first, slack = self.trace[0].soc, self.site.config.control.soc_step / 2
        if not min(self._floor, first) - slack <= self.soc <= max(self._ceiling, first) + slack:
            raise Stop(f"the SOC has reached {self.soc:.1%}; bring it nearer to the middle")
