"""Serve a point map over Modbus TCP or RTU."""

import asyncio
import logging
from collections.abc import Mapping
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.address import Serial
from drivers.errors import SetupError
from drivers.modbus.registers import Place, place, plan_blocks
from drivers.profiles.schema import ModbusOptions, Profile
from sim.devices.inverter import Inverter
from sim.devices.listener import Gate
from sim.devices.point_map import IllegalValue, PointMap
from sim.devices.profile_map import ProfileMap
from sim.devices.sunspec.der import DerDevice
from sim.devices.sunspec.legacy import LegacyDevice
from sim.devices.sunspec.registers import BASE

# The library logs a traceback for each request that a fault makes fail.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_TABLES = {3: "holding", 4: "input", 6: "holding", 16: "holding"}
Register = tuple[int, str, int]
"""Unit, table and address."""


class Registers:
    """Stands in for pymodbus's datastore, which holds fixed numbers and knows no points."""

    def __init__(
        self, point_map: PointMap, places: Mapping[str, Place], background: Mapping[Register, int]
    ) -> None:
        self._point_map = point_map
        self._places = places
        self._background = background
        self._units = {unit for unit, _, _ in background}
        self._owners = {
            (at.area.unit, at.area.table, address): name
            for name, at in places.items()
            for address in range(at.start, at.end)
        }
        self._echo: list[int] = []
        self.serial = False
        self.model_starts: list[int] = []

    def device_ids(self) -> list[int]:
        return sorted(self._units)

    async def async_getValues(self, unit: int, code: int, start: int, count: int = 1) -> list[int] | ExcCodes:
        if code == 6:  # pymodbus asks what to put in the reply to a single write.
            return self._echo
        if refusal := await self._refusal(unit, code):
            return refusal
        keys = [(unit, _TABLES[code], address) for address in range(start, start + count)]
        if not all(key in self._background for key in keys):
            return ExcCodes.ILLEGAL_ADDRESS
        registers = [self._background[key] for key in keys]
        raws = self._point_map.read({self._owners[key] for key in keys if key in self._owners})
        distrusted = self._point_map.distrusted()
        for name, raw in raws.items():
            at = self._places[name]
            # A register has no status and no time, so its only way to say "unusable" is the sentinel.
            words = at.point.pack(
                at.point.sentinel if raw is None or name in distrusted else raw, at.word_order
            )
            for index, word in enumerate(words, at.start - start):
                if 0 <= index < count:
                    registers[index] = word
        inverter = self._point_map.inverter
        if few := inverter.fault("few_models"):
            for address in self.model_starts[int(few.size) :][:1]:
                registers = [0xFFFF if at == address else word for at, word in enumerate(registers, start)]
        if wrong := inverter.strikes("wrong_reply"):
            return [int(wrong.size)] * count
        return registers[:-1] if inverter.fault("short_reply") else registers

    async def async_setValues(self, unit: int, code: int, start: int, words: list[int]) -> ExcCodes | None:
        self._point_map.inverter.writes += 1
        if refusal := await self._refusal(unit, code):
            return refusal
        raws = {}
        for address in range(start, start + len(words)):
            name = self._owners.get((unit, "holding", address), "")
            at = self._places.get(name)
            if (
                at is None
                or name not in self._point_map.writable
                or at.start < start
                or at.end > start + len(words)
            ):
                return ExcCodes.ILLEGAL_ADDRESS
            raws[name] = at.point.unpack(words[at.start - start : at.end - start], at.word_order)
        try:
            self._point_map.write(raws)
        except IllegalValue:
            return ExcCodes.ILLEGAL_VALUE
        self._echo = words
        return None

    async def _refusal(self, unit: int, code: int) -> ExcCodes | None:
        inverter = self._point_map.inverter
        inverter.sync()
        # A serial line has no gate before it, and no connection to drop.
        if self.serial and (slow := inverter.strikes("late_reply") or inverter.fault("slow")):
            await asyncio.sleep(slow.size)
        if unit not in self._units or (self.serial and inverter.fault("dropped", "silent", "reboot")):
            raise NoSuchIdException(f"unit {unit}")
        if code not in _TABLES:
            return ExcCodes.ILLEGAL_FUNCTION
        if inverter.is_busy():
            return ExcCodes.DEVICE_BUSY
        return ExcCodes.DEVICE_FAILURE if inverter.fault("exception_reply") else None


def build_registers(inverter: Inverter, profile: Profile, options: ModbusOptions) -> Registers:
    """A profile that names SunSpec models gets a SunSpec device; any other gets its own map."""
    if models := {point.model for point in profile.points.values() if point.model}:
        sunspec = LegacyDevice(inverter) if 124 in models and 704 not in models else DerDevice(inverter)
        standard = ModbusOptions(unit=options.unit, address_base=0)
        places = {name: place(point, standard) for name, point in sunspec.points.items()}
        background = {(options.unit, "holding", at): word for at, word in enumerate(sunspec.background, BASE)}
        registers = Registers(sunspec, places, background)
        registers.model_starts = sunspec.model_starts
        return registers
    places = {name: place(point, options) for name, point in profile.points.items()}
    background = {
        (block.area.unit, block.area.table, address): 0
        for block in plan_blocks(places, places, max_block=1 << 16, max_gap=options.max_gap)
        for address in range(block.start, block.end)
    }
    return Registers(ProfileMap(inverter, profile), places, background)


def tcp_gate(inverter: Inverter, registers: Registers) -> Gate:
    """The gate listens, and pymodbus speaks to each client that it lets in."""
    server = ModbusTcpServer(_placeholder())
    server.context = cast(Any, registers)
    return Gate(inverter, lambda: cast(asyncio.Protocol, server.handle_new_connection()), _tear)


def _tear(reply: bytes) -> bytes:
    return reply[:4] + (len(reply) - 8).to_bytes(2) + reply[6:-2]


async def serve_serial(registers: Registers, line: Serial) -> ModbusSerialServer:
    server = ModbusSerialServer(
        _placeholder(),
        port=line.path,
        baudrate=line.baud,
        parity=line.parity,
        stopbits=line.stop_bits,
        ignore_missing_devices=True,
    )
    registers.serial = True
    server.context = cast(Any, registers)
    if not await server.listen():
        raise SetupError(f"cannot open the serial port {line.path}")
    return server


def _placeholder() -> SimDevice:
    return SimDevice(1, [SimData(0, values=0, datatype=DataType.REGISTERS)])
