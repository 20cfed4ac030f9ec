"""What Modbus and OPC UA have in common: one connection, made on demand and dropped at any doubt.

Connecting may outlast a call, and goes on in the background. A request never does: when its deadline
passes, the socket is reset, so that an old setpoint cannot arrive after a newer one.

Each connection begins with a survey of where the points are. A device that was starting, or has changed since,
may have said something that no longer holds. So the survey's landmarks are asked for again, a few with each reading.
"""

import asyncio
import contextlib
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from drivers.contract import DeviceError
from drivers.errors import reason
from drivers.witness import Reply, Witness

BUSY_PAUSE_S = 0.02
BUSY_TRIES = 100
RECHECK_READINGS = 40
"""Each landmark is asked for once in so many readings."""

Landmark = Callable[[], Awaitable[bool]]
"""Whether the device still gives one of the survey's answers."""


class NoAnswer(DeviceError):
    """The deadline passed."""


class Refused(DeviceError):
    """The device answered, and turned the request down."""


class Interrupted(DeviceError):
    """The connection ended, or a reply made no sense. A new connection may do better."""


class Busy(DeviceError):
    """The device answered, and wants to be asked again."""


@dataclass(frozen=True, slots=True)
class Sample:
    """A point as it came off the wire."""

    raw: float | None
    where: str
    problem: str | None = None
    """Why the protocol itself distrusts the value."""
    words: tuple[int, ...] = ()


class Link(ABC):
    """Deadlines are instants on the event loop's clock."""

    def __init__(self, url: str, connect_seconds: float) -> None:
        self.url = url
        self.connections = 0
        """Counts up with each new connection, behind which the device may have rebooted."""
        self.identity = ""
        self._connect_seconds = connect_seconds
        self._opening: asyncio.Task[str | None] | None = None
        self._trusted = False
        self._deadline = 0.0
        self._surveys = Witness()
        self._landmarks: list[Landmark] = []
        self._readings = 0

    @property
    def is_open(self) -> bool:
        return self._trusted and self._is_open()

    async def read(self, names: frozenset[str], deadline: float) -> dict[str, Sample]:
        """Points that the device does not have are left out. With no names, this only connects."""
        await self._ensure_open(deadline)
        async with self._request(deadline):
            return await self._read(names) if names else {}

    async def write(self, raws: Sequence[tuple[str, float]], deadline: float) -> None:
        """Write in order. This never connects: the raw values were made for the present connection."""
        if not self.is_open:
            raise Interrupted(f"{self.url}: the connection was lost")
        async with self._request(deadline):
            await self._write(raws)

    async def recheck(self, deadline: float) -> None:
        """Call once before each reading."""
        self._readings += 1
        for landmark in self._landmarks[self._readings % RECHECK_READINGS :: RECHECK_READINGS]:
            if self.is_open:
                async with self._request(deadline):
                    if not await landmark():
                        self.distrust()

    def distrust(self) -> None:
        """The next read connects anew, and so looks for the points again."""
        self._trusted = False

    async def close(self) -> None:
        if self._opening and not self._opening.done():
            self._opening.cancel()
            self._abort()
            await asyncio.wait([self._opening])
        self._opening = None
        self._trusted = False
        await self._disconnect()

    async def _ensure_open(self, deadline: float) -> None:
        if self.is_open:
            return
        earlier_failure = None
        if self._opening is None or self._opening.done():
            earlier_failure = self._opening.result() if self._opening else None
            self._trusted = False
            self._opening = asyncio.create_task(self._reopen())
        opening = self._opening
        await asyncio.wait([opening], timeout=deadline - asyncio.get_running_loop().time())
        if opening.cancelled():
            raise DeviceError(f"{self.url}: the connection was closed")
        failure = opening.result() if opening.done() else earlier_failure or "no answer yet"
        if failure:
            raise DeviceError(f"cannot connect to {self.url}: {failure}")

    async def _reopen(self) -> str | None:
        """Returns why it failed."""
        await self._disconnect()
        try:
            await self._connect_and_survey()
        except Exception as error:  # noqa: BLE001 - The libraries raise anything at a garbled reply.
            await self._disconnect()
            return self._explain_failure(error)
        self.connections += 1
        self._trusted = True
        return None

    async def _connect_and_survey(self) -> None:
        loop = asyncio.get_running_loop()
        async with self._until(loop.time() + self._connect_seconds):
            await self._connect()

        async def survey() -> object:
            self._landmarks = []
            async with self._until(loop.time() + self._connect_seconds):
                return await self._survey()

        await self._surveys.ask(survey, lambda found: {"points": found})
        if not self._surveys.agreed:
            raise DeviceError("it describes its points differently each time that it is asked")

    @contextlib.asynccontextmanager
    async def _request(self, deadline: float) -> AsyncIterator[None]:
        try:
            async with self._until(deadline):
                yield
        except Exception as error:
            self._trusted &= isinstance(error, Busy)
            kind = next((one for one in (Refused, Busy, NoAnswer) if isinstance(error, one)), Interrupted)
            raise kind(f"{self.url}: {reason(error)}") from error

    async def _patiently(self, ask: Callable[[], Awaitable[Reply]]) -> Reply:
        """A busy device did not act on the request, so even a write can be asked again."""
        loop = asyncio.get_running_loop()
        for _ in range(BUSY_TRIES):
            began = loop.time()
            try:
                return await ask()
            except Busy:
                if 2 * (loop.time() - began + BUSY_PAUSE_S) > self._deadline - loop.time():
                    raise
            await asyncio.sleep(BUSY_PAUSE_S)
        return await ask()

    @contextlib.asynccontextmanager
    async def _until(self, deadline: float) -> AsyncIterator[None]:
        """Cut the connection at the deadline, or when the caller is cancelled.

        When a cancellation coincides with a reply, pymodbus can lose it and asyncua raises a kind of its own.
        So the cut does not rely on one, and the task's count tells whether the caller was cancelled.
        """
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        assert task
        cancellations, self._deadline = task.cancelling(), deadline
        cut = loop.call_at(deadline, self._cut)
        try:
            async with asyncio.timeout_at(deadline):
                yield
            if task.cancelling() > cancellations:
                raise asyncio.CancelledError
        except (Exception, asyncio.CancelledError) as error:
            if task.cancelling() > cancellations:
                self._cut()
                raise asyncio.CancelledError from None
            if loop.time() < deadline and isinstance(error, Exception):
                raise
            self._cut()
            raise NoAnswer("no answer in time") from None
        finally:
            cut.cancel()

    def _explain_failure(self, error: Exception) -> str:
        """Why connecting failed."""
        return reason(error)

    def _cut(self) -> None:
        self._trusted = False
        self._abort()

    @abstractmethod
    def has(self, name: str) -> bool:
        """Whether the connected device has this point."""

    @abstractmethod
    def _is_open(self) -> bool: ...

    @abstractmethod
    async def _connect(self) -> None: ...

    @abstractmethod
    async def _survey(self) -> object:
        """Find the points, and note landmarks. Returns what was found, to be compared with the survey before."""

    @abstractmethod
    async def _read(self, names: frozenset[str]) -> dict[str, Sample]: ...

    @abstractmethod
    async def _write(self, raws: Sequence[tuple[str, float]]) -> None: ...

    @abstractmethod
    def _abort(self) -> None:
        """Cut the connection at once."""

    @abstractmethod
    async def _disconnect(self) -> None:
        """Free all that the last connection held. Never fails."""


class Links:
    """The inverter and the BMS as one device, whether they share a connection or not."""

    def __init__(self, by_point: Mapping[str, Link], steady: frozenset[str]) -> None:
        """A change in one of the `steady` points is asked for again."""
        self._by_point, self._steady, self._witness = by_point, steady, Witness()
        self.all = tuple(dict.fromkeys(by_point.values()))

    def of(self, name: str) -> Link:
        return self._by_point[name]

    async def read(self, names: frozenset[str], deadline: float) -> dict[str, Sample]:
        def gist(samples: Mapping[str, Sample]) -> dict[str, str]:
            # As text, since NaN differs from itself.
            return {name: repr(name in samples and samples[name].raw) for name in names & self._steady}

        return await self._witness.ask(partial(self._read_once, names, deadline), gist)

    async def _read_once(self, names: frozenset[str], deadline: float) -> dict[str, Sample]:
        samples: dict[str, Sample] = {}
        for link in self.all:
            if own := frozenset(name for name in names if self._by_point[name] is link):
                samples |= await link.read(own, deadline)
        return samples


async def once_more(call: Callable[[], Awaitable[Reply]], *after: type[DeviceError]) -> Reply:
    """A second try connects anew, within the same deadline. If it fails too, the first failure is the cause."""
    try:
        return await call()
    except after as first:
        try:
            return await call()
        except DeviceError as second:
            raise first from second


def reset(transport: asyncio.BaseTransport | None) -> None:
    """Close a TCP connection and discard what is unsent. A plain close would go on delivering it."""
    if isinstance(transport, asyncio.Transport) and not transport.is_closing():
        with contextlib.suppress(OSError):  # The peer was first.
            connection = transport.get_extra_info("socket")
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        transport.abort()
