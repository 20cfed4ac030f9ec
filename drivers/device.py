"""The one driver. A profile says what to read and write, and a link carries it.

Each write first reads the device's scale factors and settings. So a changed scale cannot distort a setpoint,
and a device that forgot its settings gets them again before it gets any power.
"""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Mapping, Sequence
from itertools import groupby

from drivers.contract import Command, DeviceError, Reading
from drivers.droop import Droop
from drivers.link import Links, Sample
from drivers.profiles.capabilities import Capabilities
from drivers.profiles.decoding import Decoder
from drivers.profiles.encoding import Action, actions, sources
from drivers.profiles.schema import Profile, Step
from drivers.settings import DeviceSettings

POLL_S = 0.02
SETTLE_S = 0.3
"""How long one call waits for a device to show a new setting. The next call tries again."""


class NotAdopted(DeviceError):
    """The device accepted a setting and does not show it."""


class ProfileDriver:
    """Implements `Driver`."""

    def __init__(
        self,
        profile: Profile,
        links: Links,
        capabilities: Capabilities,
        settings: DeviceSettings,
        rated_mw: float,
        droop: Droop,
    ) -> None:
        self.profile = profile
        self.links = links
        self.capabilities = capabilities
        self.decoder = Decoder(profile, rated_mw, droop)
        self._settings, self._rated_mw, self._droop = settings, rated_mw, droop

        steps = profile.control.steps
        self._control_links = {links.of(step.point) for step in steps}
        self._needed_to_write = profile.inputs(
            step.point
            if step.expect or profile.points[step.point].optional
            else profile.points[step.point].scale_factor or ""
            for step in steps
        )
        self._lock = asyncio.Lock()
        self._newest = Command(power_mw=0)
        self._heartbeat = 0
        self._connections = 0
        self._in_force: dict[str, list[Action]] = {}

    async def read(self) -> Reading:
        return self.decoder.reading(await self.sample(self.decoder.needs))

    async def sample(self, names: frozenset[str]) -> dict[str, Sample]:
        async with self._turn() as deadline:
            return await self.links.read(names, deadline)

    async def write(self, command: Command) -> None:
        self._newest = command
        control = self.profile.control
        async with self._turn() as deadline:
            samples = await self._prepare(deadline)
            self._heartbeat += 1
            values = self._values(self._newest)
            try:
                await self._hold("take", self._actions(control.take, values, samples), samples, deadline)
            except NotAdopted:
                # With no watchdog to end it, the only safe power is none.
                await self._zero(samples, deadline)
                raise
            await self._run(self._actions(control.command, values, samples), deadline)
            await self._hold("reserve", self._actions(control.reserve, values, samples), samples, deadline)
            await self._run(self._actions(control.renew, values, samples), deadline)
            if values["droop_on"] and not self.capabilities.device_droop:
                raise DeviceError(f"the reserve is not held: {self.capabilities.fcr_problem('device')}")

    def rehearse(self, command: Command, samples: Mapping[str, Sample]) -> None:
        """Work a command out and send nothing. Raises DeviceError where `write` would for a missing point."""
        self._actions(self.profile.control.steps, self._values(command), samples)

    async def release(self) -> None:
        async with self._turn() as deadline:
            await self._zero(await self._prepare(deadline), deadline)

    async def close(self) -> None:
        for link in self.links.all:
            await link.close()

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[float]:
        """One call at a time. Waiting for the turn counts toward the deadline."""
        deadline = asyncio.get_running_loop().time() + self._settings.timeout_seconds
        try:
            async with asyncio.timeout_at(deadline):
                await self._lock.acquire()
        except TimeoutError:
            raise DeviceError("the device is still busy with an earlier call") from None
        try:
            yield deadline
        finally:
            self._lock.release()

    async def _prepare(self, deadline: float) -> dict[str, Sample]:
        for link in self._control_links:
            await link.read(frozenset(), deadline)
        samples = await self.links.read(self._needed_to_write, deadline)
        connections = sum(link.connections for link in self._control_links)
        if connections != self._connections:
            self._connections = connections
            self._in_force.clear()
        return samples

    def _values(self, command: Command) -> dict[str, float]:
        return sources(command, self._heartbeat, self._settings, self._rated_mw, self._droop)

    def _actions(
        self, steps: Sequence[Step], values: Mapping[str, float], samples: Mapping[str, Sample]
    ) -> list[Action]:
        return actions(self.profile, steps, values, samples, lambda name: self.links.of(name).has(name))

    async def _zero(self, samples: Mapping[str, Sample], deadline: float) -> None:
        values = self._values(Command(power_mw=0))
        await self._run(self._actions(self.profile.control.release, values, samples), deadline)

    async def _hold(
        self, name: str, wanted: list[Action], samples: Mapping[str, Sample], deadline: float
    ) -> None:
        """Run a sequence only if it changed or the device lost it, since settings may live in flash."""
        expected = [action for action in wanted if not action.is_write]
        if self._in_force.get(name) != wanted or _first_unmet(expected, samples):
            self._in_force.pop(name, None)
            await self._run(wanted, deadline)
            self._in_force[name] = wanted

    async def _run(self, sequence: list[Action], deadline: float) -> None:
        for (is_write, link), group in groupby(sequence, lambda a: (a.is_write, self.links.of(a.point))):
            if is_write:
                await link.write([(action.point, action.raw) for action in group], deadline)
            else:
                await self._wait_for(list(group), deadline)

    async def _wait_for(self, expected: list[Action], deadline: float) -> None:
        loop = asyncio.get_running_loop()
        give_up = loop.time() + min(SETTLE_S, (deadline - loop.time()) / 2)
        while True:
            samples = await self.links.read(frozenset(action.point for action in expected), deadline)
            unmet = _first_unmet(expected, samples)
            if unmet is None:
                return
            if loop.time() >= give_up:
                sample = samples.get(unmet.point)
                shown = sample and (sample.problem or sample.raw)
                raise NotAdopted(
                    f"the device did not take a setting: {unmet.point} is {shown}, not {unmet.raw}"
                )
            await asyncio.sleep(POLL_S)


def _first_unmet(expected: list[Action], samples: Mapping[str, Sample]) -> Action | None:
    for action in expected:
        sample = samples.get(action.point)
        if sample is None or sample.raw is None or not math.isclose(sample.raw, action.raw, rel_tol=1e-7):
            return action
    return None
