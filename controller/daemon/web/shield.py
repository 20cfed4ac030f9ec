"""Keep readers from delaying the tick, which shares their event loop.

- At most MOST_CONNECTIONS are open. The others wait in the kernel, and an idle one makes room for them.
- Requests and the making of answers take turns, and together get only a small share of the loop's time.
- All who wait for the same answer share one, which is made after they have asked. So none is stale.
"""

import asyncio
import contextlib
import logging
import math
import socket
import struct
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterator

from drivers.errors import reason

log = logging.getLogger(__name__)

MOST_CONNECTIONS, BACKLOG = 64, 1024
PATIENCE_S = 0.25
"""While others wait, a connection that has had no request under way, and has read nothing, for this long is cut."""
SHARE, LEAST_TURN_S, BURST_S = 0.25, 0.0003, 0.1
"""Of the time. A turn counts as at least so long, and so much time that went unused can be made up."""
RETRY_S, CROWDED_S = 0.02, 2
_LAST_DATA_SENT = struct.Struct("44xI")
"""In ms, in Linux's `struct tcp_info`."""


class Turns:
    def __init__(self) -> None:
        self._lock, self._free_s = asyncio.Lock(), -math.inf

    @contextlib.asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        async with self._lock:
            await asyncio.sleep(max(self._free_s - time.monotonic(), 0))
            began_s = time.monotonic()
            try:
                yield
            finally:
                used_s = max(time.monotonic() - began_s, LEAST_TURN_S)
                self._free_s = max(self._free_s, began_s - BURST_S) + used_s / SHARE


class Answers:
    def __init__(self) -> None:
        self._turns = Turns()
        self._coming: dict[Hashable, asyncio.Task[bytes]] = {}

    async def share(self, question: Hashable, make: Callable[[], Awaitable[bytes]]) -> bytes:
        async def in_turn() -> bytes:
            async with self._turns.take():
                del self._coming[question]
                return await make()

        if question not in self._coming:
            self._coming[question] = asyncio.create_task(in_turn())
        return await asyncio.shield(self._coming[question])

    def close(self) -> None:
        for task in self._coming.values():
            task.cancel()


class Connections:
    def __init__(self) -> None:
        self.turns, self._full_s = Turns(), -math.inf
        self._idle_since_s: dict[asyncio.BaseTransport, float] = {}
        """Infinite while a request is under way."""
        self._sockets: dict[asyncio.Transport, socket.socket] = {}

    @property
    def crowded(self) -> bool:
        """Whether a connection has lately had to wait. None is kept alive then, so that all take turns."""
        return time.monotonic() - self._full_s < CROWDED_S

    @property
    def _full(self) -> bool:
        # A transport that is closing may hold its socket for as long as its answer goes unread.
        for transport in [transport for transport, own in self._sockets.items() if own.fileno() < 0]:
            del self._sockets[transport], self._idle_since_s[transport]
        return len(self._sockets) >= MOST_CONNECTIONS

    @contextlib.contextmanager
    def busy(self, transport: asyncio.BaseTransport | None) -> Iterator[None]:
        def since(instant_s: float) -> None:
            if transport in self._idle_since_s:
                self._idle_since_s[transport] = instant_s

        since(math.inf)
        try:
            yield
        finally:
            since(time.monotonic())

    async def accept(self, listener: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        """Until it is cancelled."""
        loop, failure = asyncio.get_running_loop(), None
        while True:
            try:
                with contextlib.ExitStack() as unless_taken:
                    own = unless_taken.enter_context((await loop.sock_accept(listener))[0])
                    await self._make_room()
                    async with self.turns.take():
                        unless_taken.pop_all()
                    transport, _ = await loop.connect_accepted_socket(protocol, own)
            except OSError as error:
                if failure != (failure := reason(error)):
                    log.warning("cannot take an HTTP connection: %s", failure)
                await asyncio.sleep(PATIENCE_S)
            else:
                self._sockets[transport], self._idle_since_s[transport] = own, time.monotonic()

    def close(self) -> None:
        for own in self._sockets.values():
            _cut(own)

    async def _make_room(self) -> None:
        while self._full:
            self._full_s = time.monotonic()
            for transport, own in self._sockets.items():
                if min(time.monotonic() - self._idle_since_s[transport], _silent_s(own)) > PATIENCE_S:
                    self._idle_since_s[transport] = math.inf
                    _cut(own)
                    break
            else:
                await asyncio.sleep(RETRY_S)
            await asyncio.sleep(0)


def _silent_s(own: socket.socket) -> float:
    """Since the kernel last got data out. A large answer that is being read is not idle."""
    info = own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _LAST_DATA_SENT.size)
    return float(_LAST_DATA_SENT.unpack(info)[0]) / 1000


def _cut(own: socket.socket) -> None:
    """To the server it looks as if the client had gone, which it copes with in any state."""
    with contextlib.suppress(OSError):  # It may have gone already.
        own.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        own.shutdown(socket.SHUT_RDWR)
