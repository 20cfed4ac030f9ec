"""Modbus TCP and RTU, on pymodbus with its retries and reconnects turned off."""

import asyncio
import logging
import struct
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.client.base import ModbusBaseClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from drivers.address import Address, Network
from drivers.contract import DeviceError
from drivers.link import Busy, Link, Refused, Sample, reset
from drivers.modbus import sunspec
from drivers.modbus.registers import Block, Place, place, plan_blocks, unit_of
from drivers.profiles.points import Point
from drivers.profiles.schema import ModbusOptions

# Each failure comes back as a DeviceError. The library would log it again on every tick, with a frame dump.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address; check device.profile",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "gateway has no such path; check device.unit",
    11: "no such unit; check device.unit",
}
_KINDS = {1: Refused, 2: sunspec.NoSuchRegister, 3: sunspec.NoSuchRegister, 4: Refused, 6: Busy}
LATE_REPLY_S = 0.5
"""RTU replies carry no number, so a late one must pass before the next request can be asked."""
_NO_OWN_TIMEOUT_S = 3600
"""Link sets the deadlines."""
LOST = "the connection was lost"


class ModbusLink(Link):
    def __init__(
        self, address: Address, points: Mapping[str, Point], options: ModbusOptions, connect_seconds: float
    ) -> None:
        super().__init__(
            address.url, max(connect_seconds, options.timeout_seconds or 0) + options.connect_delay_seconds
        )
        self._address = address
        self._points = points
        self._options = options
        self._client: ModbusBaseClient | None = None
        self._places: dict[str, Place] = {}
        self._plans: dict[frozenset[str], list[Block]] = {}
        self._pending: asyncio.Timeout | None = None
        self._reply_overdue = False
        self._quiet_until = 0.0
        self._why_lost = LOST

    def has(self, name: str) -> bool:
        return name in self._places

    def _is_open(self) -> bool:
        return self._client is not None and self._client.connected

    async def _connect(self) -> None:
        self._client, self._why_lost = self._new_client(), LOST
        context: Any = self._client.ctx
        context.callback_data = partial(self._receive, context.callback_data)
        # connect() would hide why it failed.
        self._client.ctx.transport, _ = await self._client.ctx.call_create()
        # A serial transport needs two turns of the loop before it listens.
        await asyncio.sleep(0)
        await asyncio.sleep(self._options.connect_delay_seconds)
        if self._reply_overdue and not isinstance(self._address, Network):
            await asyncio.sleep(LATE_REPLY_S)
        self._reply_overdue = False

    async def _survey(self) -> object:
        self._places, self._plans = await self._locate(), {}
        return self._places

    def _receive(self, decode: Callable[..., int], data: bytes, addr: object = None) -> int:
        """pymodbus raises at a reply that it cannot decode, and there only the event loop would hear of it."""
        try:
            return decode(data, addr)
        except (ModbusException, struct.error):
            self._why_lost = "the reply is cut short or garbled"
            self._cut()
            return len(data)

    def _new_client(self) -> ModbusBaseClient:
        address = self._address
        if isinstance(address, Network):
            make = partial(AsyncModbusTcpClient, address.host, port=address.port)
            return make(retries=0, reconnect_delay=0, timeout=_NO_OWN_TIMEOUT_S, trace_connect=self._wake)
        return AsyncModbusSerialClient(
            address.path,
            baudrate=address.baud,
            parity=address.parity,
            stopbits=address.stop_bits,
            retries=0,
            reconnect_delay=0,
            timeout=_NO_OWN_TIMEOUT_S,
            trace_connect=self._wake,
        )

    async def _locate(self) -> dict[str, Place]:
        options = self._options
        models: dict[int, dict[int, sunspec.Model]] = {}
        plates = []
        for unit in sorted({unit_of(point, options) for point in self._points.values() if point.model}):
            read = partial(self._header, unit)
            models[unit] = await sunspec.discover(
                read, options, {point.model for point in self._points.values()}
            )
            plates.append(await sunspec.nameplate(read, models[unit]))
        self.identity = "; ".join(plates)

        places = {}
        for name, point in self._points.items():
            if point.model is None:
                places[name] = place(point, options)
            elif model := models[unit_of(point, options)].get(point.model):
                found = place(point, options, model.start)
                if found.end <= model.end:
                    places[name] = found
        optional = [name for name in places if places[name].point.optional and not places[name].point.model]
        missing = await self._missing(optional, places)
        return {name: at for name, at in places.items() if name not in missing}

    async def _header(self, unit: int, start: int, count: int) -> list[int]:
        """Read for SunSpec's discovery. Each model's ID and length, which come singly, are landmarks."""
        words = None
        try:
            return (words := await self._registers(unit, "holding", start, count))
        finally:
            if count == 1:
                self._landmarks.append(partial(self._shows, words, unit, "holding", start, count))

    async def _shows(self, words: list[int] | None, unit: int, table: str, start: int, count: int) -> bool:
        """None stands for a refusal."""
        try:
            return await self._registers(unit, table, start, count) == words
        except Refused:
            return words is None

    async def _missing(self, names: Sequence[str], places: Mapping[str, Place]) -> set[str]:
        """The points at which the device has no register. Asking for one would fail a whole reading."""
        missing = set()
        for block in plan_blocks(names, places, self._options.max_block, 0):
            request = block.area.unit, block.area.table, block.start, block.end - block.start
            try:
                await self._registers(*request)
            except Refused:
                if len(block.names) == 1:
                    missing |= block.names
                    self._landmarks.append(partial(self._shows, None, *request))
                    continue
                for name in block.names:
                    missing |= await self._missing([name], places)
        return missing

    async def _read(self, names: frozenset[str]) -> dict[str, Sample]:
        if names not in self._plans:
            limits = self._options.max_block, self._options.max_gap
            self._plans[names] = plan_blocks(filter(self.has, names), self._places, *limits)
        samples = {}
        for block in self._plans[names]:
            area = block.area
            registers = await self._registers(area.unit, area.table, block.start, block.end - block.start)
            for name in block.names:
                at = self._places[name]
                words = tuple(registers[at.start - block.start : at.end - block.start])
                samples[name] = Sample(at.point.unpack(words, at.word_order), str(at), words=words)
        return samples

    async def _write(self, raws: Sequence[tuple[str, float]]) -> None:
        """Neighbours go in one request, so that a mode and its value change together."""
        requests: list[tuple[int, int, list[int]]] = []
        for name, raw in raws:
            at = self._places[name]
            words = at.point.pack(raw, at.word_order)
            if requests and not self._options.single_writes:
                unit, start, earlier = requests[-1]
                fits = len(earlier) + len(words) <= min(self._options.max_block, 123)
                if fits and (unit, start + len(earlier)) == (at.area.unit, at.start):
                    earlier.extend(words)
                    continue
            requests.append((at.area.unit, at.start, list(words)))
        for unit, start, values in requests:
            client = self._open_client()
            if self._options.single_writes and len(values) == 1:
                request = partial(client.write_register, start, values[0], device_id=unit)
            else:
                request = partial(client.write_registers, start, values, device_id=unit)
            reply = await self._ask(request, f"writing register {start} of unit {unit}")
            if reply.address != start:
                raise DeviceError(f"a write to register {start} was confirmed for register {reply.address}")

    async def _registers(self, unit: int, table: str, start: int, count: int) -> list[int]:
        client = self._open_client()
        read = client.read_input_registers if table == "input" else client.read_holding_registers
        doing = f"reading {table} register {start} of unit {unit}"
        reply = await self._ask(partial(read, start, count=count, device_id=unit), doing)
        if len(reply.registers) != count:
            raise Refused(f"{doing}: the reply has {len(reply.registers)} registers, not {count}")
        return list(reply.registers)

    async def _ask(self, request: Callable[[], Awaitable[ModbusPDU]], doing: str) -> ModbusPDU:
        return await self._patiently(partial(self._ask_once, request, doing))

    async def _ask_once(self, request: Callable[[], Awaitable[ModbusPDU]], doing: str) -> ModbusPDU:
        loop = asyncio.get_running_loop()
        if (pause_s := self._quiet_until - loop.time()) > 0:
            await asyncio.sleep(pause_s)
        self._open_client()
        self._reply_overdue = True
        try:
            async with asyncio.timeout(None) as self._pending:
                reply = await request()
        except TimeoutError:
            raise DeviceError(self._why_lost) from None
        finally:
            self._pending = None
        self._reply_overdue = False
        self._quiet_until = loop.time() + self._options.pause_seconds
        if reply.isError():
            code = reply.exception_code
            kind = _KINDS.get(code, DeviceError)
            raise kind(f"{doing}: exception {code} ({_EXCEPTIONS.get(code, 'unknown')})")
        return reply

    def _open_client(self) -> ModbusBaseClient:
        if self._client is None or not self._client.connected:
            raise DeviceError(self._why_lost)
        return self._client

    def _wake(self, connected: bool) -> None:
        """pymodbus leaves a request waiting when its connection is gone."""
        if not connected and self._pending and not self._pending.expired():
            self._pending.reschedule(0)

    def _abort(self) -> None:
        if self._client and isinstance(self._address, Network):
            reset(self._client.ctx.transport)
        self._close_client()

    async def _disconnect(self) -> None:
        self._close_client()

    def _close_client(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()
            self._wake(connected=False)
