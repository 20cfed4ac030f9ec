"""A TCP listener that can drop, swallow or delay requests and tear replies, whatever the protocol behind it."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any, cast

from drivers.errors import SetupError, reason
from drivers.link import reset
from sim.devices.inverter import Inverter


class Gate:
    def __init__(
        self, inverter: Inverter, serve: Callable[[], asyncio.Protocol], tear: Callable[[bytes], bytes]
    ) -> None:
        """`tear` cuts a reply short, inside a frame that is still whole."""
        self.inverter = inverter
        self.serve, self.tear = serve, tear
        self.connections: set[_Connection] = set()
        self._listener: asyncio.Server | None = None
        inverter.on_fault_change.append(self._cut_connections)

    async def open(self, host: str, port: int, what: str) -> int:
        """Returns the port."""
        try:
            self._listener = await asyncio.get_running_loop().create_server(
                lambda: _Connection(self), host, port
            )
        except (OSError, OverflowError, UnicodeError) as error:
            raise cannot_listen(what, host, port, error) from None
        return int(self._listener.sockets[0].getsockname()[1])

    async def close(self) -> None:
        if self._listener:
            self._listener.close()
        for connection in list(self.connections):
            reset(connection.transport)
        await asyncio.sleep(0)  # Lets each connection see its end.

    @property
    def is_down(self) -> bool:
        return bool(self.inverter.fault("dropped", "reboot"))

    def _cut_connections(self) -> None:
        """A stream with a hole in it cannot go on, so the end of a silence cuts it too."""
        for connection in list(self.connections):
            if self.is_down or (connection.has_hole and not self.inverter.fault("silent")):
                reset(connection.transport)


class _Outlet:
    """The transport as the server sees it."""

    def __init__(self, gate: Gate, transport: Any) -> None:
        self._gate, self._transport = gate, transport

    def write(self, reply: bytes) -> None:
        self._transport.write(self._gate.tear(reply) if self._gate.inverter.strikes("torn_reply") else reply)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class _Connection(asyncio.Protocol):
    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._inner = gate.serve()
        self._delayed: deque[bytes] = deque()
        self.transport: asyncio.BaseTransport | None = None
        self.has_hole = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport
        self._gate.connections.add(self)
        self._inner.connection_made(cast(asyncio.Transport, _Outlet(self._gate, transport)))
        self._gate.inverter.sync()
        if self._gate.is_down:
            reset(transport)

    def data_received(self, data: bytes) -> None:
        inverter = self._gate.inverter
        inverter.sync()
        if inverter.fault("silent"):
            self.has_hole = True
            return
        if inverter.strikes("hang_up") and self.transport:
            self.transport.close()
            return
        self._delayed.append(data)
        # The delay is real time, like the client's deadline.
        if slow := inverter.strikes("late_reply") or inverter.fault("slow"):
            asyncio.get_running_loop().call_later(slow.size, self._deliver)
        else:
            self._deliver()

    def _deliver(self) -> None:
        data = self._delayed.popleft()
        if self.transport and not self.transport.is_closing():
            self._inner.data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._gate.connections.discard(self)
        self._inner.connection_lost(exc)


def cannot_listen(what: str, host: str, port: int, error: Exception) -> SetupError:
    return SetupError(f"cannot serve {what} on {host}:{port}: {reason(error)}; choose another port or host")
