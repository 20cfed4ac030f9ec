"""The aFRR setpoint, from the battery's own map or from a telecontrol unit of its own.

A setpoint that stays the same is normal, so only a heartbeat or a timestamp can show that it is stale.
"""

import asyncio
from collections.abc import Mapping

from drivers.contract import DeviceError
from drivers.link import Interrupted, Link, Refused, Sample, once_more
from drivers.profiles.decoding import ABSENT, AFRR_POINTS, Decoder, Value
from drivers.settings import TelecontrolSettings

POLL_S = 0.5
NO_SETPOINT = "the device shows none; set device.telecontrol.url"


class AfrrSetpoint:
    def __init__(self, decoder: Decoder, max_age_s: float) -> None:
        self._decoder = decoder
        self._max_age_s = max_age_s
        self._beat: tuple[float | None, float] = None, 0.0
        """The heartbeat's count, and since when it has stood there."""

    def value(self, samples: Mapping[str, Sample]) -> Value:
        setpoint = self._decoder.field("afrr_setpoint_mw", samples)
        beat = self._decoder.value("afrr_heartbeat", samples)
        if setpoint.number is None or beat is ABSENT or not self._max_age_s:
            return setpoint
        if beat.problem:
            return Value(problem=f"its heartbeat is {beat.problem}")
        now_s = asyncio.get_running_loop().time()
        if beat.number != self._beat[0]:
            self._beat = beat.number, now_s
        stopped = now_s - self._beat[1] > self._max_age_s
        return Value(problem="its heartbeat has stopped") if stopped else setpoint


class Telecontrol:
    """Is read in the background, so that it can neither delay nor fail a reading of the battery."""

    def __init__(self, link: Link, decoder: Decoder, settings: TelecontrolSettings) -> None:
        self.link, self.decoder = link, decoder
        self.names = decoder.profile.inputs(AFRR_POINTS)
        self._setpoint = AfrrSetpoint(decoder, settings.max_age_seconds)
        self._timeout_s = settings.timeout_seconds
        self._latest = Value(problem="the telecontrol unit has not answered yet")
        self._polling: asyncio.Task[None] | None = None

    def start(self) -> None:
        if self._polling is None:
            self._polling = asyncio.create_task(self._poll_forever())
        elif self._polling.done():
            self._polling.result()  # It ends only by a bug, which must not leave the last value standing.

    def value(self) -> Value:
        """No older than one poll and its deadline."""
        return self._latest

    async def poll(self, timeout_s: float) -> Mapping[str, Sample]:
        """Returns what the unit showed, which is nothing if it did not answer."""
        deadline = asyncio.get_running_loop().time() + timeout_s

        async def read() -> Mapping[str, Sample]:
            await self.link.recheck(deadline)
            return await self.link.read(self.names, deadline)

        try:
            samples = await once_more(read, Interrupted, Refused)
        except DeviceError as error:
            self._latest = Value(problem=str(error))
            return {}
        value = self._setpoint.value(samples)
        self.decoder.note(self.names, samples)
        self._latest = Value(problem=f"{self.link.url} shows none") if value is ABSENT else value
        return samples

    async def close(self) -> None:
        if self._polling:
            self._polling.cancel()
            await asyncio.wait([self._polling])
            self._polling = None
        await self.link.close()

    async def _poll_forever(self) -> None:
        while True:
            await self.poll(self._timeout_s)
            await asyncio.sleep(POLL_S)
