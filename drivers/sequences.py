"""Carry a profile's actions to the device, and spare it the writes that would change nothing.

Settings often live in flash, which wears out. Only the setpoint and the heartbeat need to go out each tick.
"""

import asyncio
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import groupby

from drivers.contract import DeviceError
from drivers.link import Links, Sample
from drivers.profiles.encoding import Action

POLL_S = 0.02
SETTLE_S = 0.3
"""How long one call waits for a device to show a new setting. The next call tries again."""
LONGEST_PACE_S = 600

Samples = Mapping[str, Sample]


class NotAdopted(DeviceError):
    """The device accepted a setting and does not show it."""


def renewal_pace_s(timer_s: float) -> float:
    """A timer is renewed when it has lost this much."""
    return min(timer_s / 3, LONGEST_PACE_S)


def is_shown(action: Action, samples: Samples) -> bool:
    sample = samples.get(action.point)
    return (
        sample is not None and sample.raw is not None and math.isclose(sample.raw, action.raw, rel_tol=1e-7)
    )


def all_shown(actions: Iterable[Action], samples: Samples) -> bool:
    """Of those that can be read back."""
    return all(action.verb == "write" or is_shown(action, samples) for action in actions)


class Sequences:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._in_force: dict[str, list[Action]] = {}
        self._written: dict[str, tuple[float, float]] = {}
        """For each point, the last raw value and its instant."""

    def forget(self) -> None:
        """The device may have restarted."""
        self._in_force.clear()
        self._written.clear()

    def age_s(self, action: Action) -> float:
        """How long ago this very value was written."""
        raw, written_s = self._written.get(action.point, (None, 0.0))
        return asyncio.get_running_loop().time() - written_s if raw == action.raw else math.inf

    async def hold(self, name: str, wanted: list[Action], samples: Samples, deadline: float) -> None:
        """Run a sequence only if it changed or the device lost it."""
        if not all_shown(wanted, samples) or self._in_force.get(name) != wanted:
            self._in_force.pop(name, None)
            await self.run(wanted, samples, deadline)
            self._in_force[name] = wanted

    async def run(self, sequence: Iterable[Action], samples: Samples, deadline: float) -> None:
        due = [action for action in sequence if action.verb != "set" or not is_shown(action, samples)]
        for (expects, link), group in groupby(due, lambda a: (a.verb == "expect", self._links.of(a.point))):
            actions = list(group)
            if expects:
                await self._confirm(actions, deadline)
            else:
                await link.write([(action.point, action.raw) for action in actions], deadline)
                now_s = asyncio.get_running_loop().time()
                self._written |= {action.point: (action.raw, now_s) for action in actions}
        if settings := [action for action in due if action.verb == "set"]:
            await self._confirm(settings, deadline)

    async def watch(self, names: frozenset[str], done: Callable[[Samples], bool], deadline: float) -> Samples:
        """Read until `done`, or until this call has waited long enough. Returns the last samples."""
        loop = asyncio.get_running_loop()
        give_up = loop.time() + min(SETTLE_S, (deadline - loop.time()) / 2)
        while not done(samples := await self._links.read(names, deadline)) and loop.time() < give_up:  # noqa: ASYNC110
            await asyncio.sleep(POLL_S)
        return samples

    async def _confirm(self, expected: list[Action], deadline: float) -> None:
        names = frozenset(action.point for action in expected)
        samples = await self.watch(names, lambda seen: all(is_shown(a, seen) for a in expected), deadline)
        for action in expected:
            if not is_shown(action, samples):
                sample = samples.get(action.point)
                shown = sample and (sample.problem or sample.raw)
                raise NotAdopted(
                    f"the device did not take a setting: {action.point} is {shown}, not {action.raw}"
                )
