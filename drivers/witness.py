"""Any one reply may be wrong. So a change that would outlast a tick counts only once the device has said it twice."""

from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

ASKINGS = 4
"""Enough for two answers in a row to agree, wherever one wrong answer falls."""

Reply = TypeVar("Reply")


class Witness:
    """Remembers what was said last, so that a device that has not changed is asked only once."""

    def __init__(self) -> None:
        self._said: dict[str, object] = {}
        self.agreed = False
        """Whether the last reply repeated the one before."""

    async def ask(
        self, request: Callable[[], Awaitable[Reply]], gist: Callable[[Reply], Mapping[str, object]]
    ) -> Reply:
        """`gist` is the part of a reply that has to repeat. Returns the last reply, even if it never does."""
        for _ in range(ASKINGS):
            reply = await request()
            said = gist(reply)
            self.agreed = all(key in self._said and self._said[key] == said[key] for key in said)
            self._said |= said
            if self.agreed:
                break
        return reply
