"""One emulated battery on real sockets.

    async with Emulator(plant, clock, modbus_port=0) as emulator:
        driver = open_driver(emulator.settings(), rated_mw=10, droop=Droop())
        emulator.inject("silent", for_seconds=30)

All device time follows `clock`, which may stand still or jump.
"""

from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING, Any, Self

from drivers.address import Serial, parse_address
from drivers.errors import SetupError
from drivers.profiles.schema import DEFAULT_PROFILES, Profile, load_profile
from drivers.settings import DeviceSettings
from sim.devices.inverter import Inverter
from sim.devices.listener import Gate
from sim.devices.modbus_server import build_registers, serve_serial, tcp_gate
from sim.faults import Fault, Kind
from sim.plant import Plant

if TYPE_CHECKING:
    from sim.devices.opcua_server import ServerSecurity


class Emulator:
    """A port of None is not served, and 0 picks a free one. Raises SetupError.

    `profile` is served on its own protocol; the other protocol gets its default profile.
    """

    def __init__(
        self,
        plant: Plant,
        clock: Callable[[], float],
        *,
        profile: str | None = None,
        host: str = "127.0.0.1",
        modbus_port: int | None = None,
        opcua_port: int | None = None,
        metrics_port: int | None = None,
        serial_url: str | None = None,
        faults: Iterable[Fault] = (),
        opcua_security: "ServerSecurity | None" = None,
    ) -> None:
        if serial_url and modbus_port is not None:
            raise SetupError("give modbus_port or serial_url, not both")
        self.plant = plant
        self.inverter = Inverter(plant, clock)
        self.host = host
        self.modbus_port, self.opcua_port, self.metrics_port = modbus_port, opcua_port, metrics_port
        self.profiles = dict(DEFAULT_PROFILES)
        """The profile's name for each protocol."""
        if profile:
            self.profiles[load_profile(profile).protocol] = profile
        self._serial_url = serial_url
        self._faults = tuple(faults)
        self._opcua_security = opcua_security
        self._gates: list[Gate] = []
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            if self.modbus_port is not None or self._serial_url:
                await self._serve_modbus(stack, load_profile(self.profiles["modbus"]))
            if self.opcua_port is not None:
                await self._serve_opcua(stack, load_profile(self.profiles["opcua"]), self.opcua_port)
            if self.metrics_port is not None:
                await self._serve_metrics(stack, self.metrics_port)
            self.inverter.drive()
            for fault in self._faults:
                self.inverter.inject(fault)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    @property
    def writes(self) -> int:
        """Write requests received, refused ones included. One command takes several."""
        return self.inverter.writes

    @property
    def connections(self) -> int:
        return sum(len(gate.connections) for gate in self._gates)

    def sync(self) -> None:
        """Bring the device up to the clock. Every request does this too."""
        self.inverter.sync()

    def inject(self, kind: Kind, **details: Any) -> None:
        """Start a fault. The keywords are those of `Fault`."""
        self.inverter.inject(Fault(kind=kind, **details))

    def clear(self, kind: Kind | None = None) -> None:
        """End the faults of one kind, or all of them. Those that have not begun stay scheduled."""
        self.inverter.clear(kind)

    def url(self, protocol: str) -> str:
        """The address for "modbus", "opcua" or "metrics"."""
        scheme, port, path = {
            "modbus": ("modbus", self.modbus_port, ""),
            "opcua": ("opc.tcp", self.opcua_port, ""),
            "metrics": ("http", self.metrics_port, "/metrics"),
        }[protocol]
        if port is None:
            raise SetupError(f"the emulator does not serve {protocol}")
        return f"{scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{port}{path}"

    def settings(self, protocol: str | None = None, **overrides: Any) -> DeviceSettings:
        """Settings that reach this emulator. Their deadlines are long, for a machine under load."""
        protocol = protocol or ("opcua" if self.modbus_port is None else "modbus")
        keys: dict[str, Any] = {"url": self.url(protocol), "profile": self.profiles[protocol]}
        if protocol == "opcua" and self._opcua_security is None:
            keys["security"] = "none"
        return DeviceSettings(**{"timeout_seconds": 20, "connect_seconds": 20} | keys | overrides)

    async def _serve_modbus(self, stack: AsyncExitStack, profile: Profile) -> None:
        assert profile.modbus
        registers = build_registers(self.inverter, profile, profile.modbus)
        if self.modbus_port is not None:
            gate = tcp_gate(self.inverter, registers)
            self._gates.append(gate)
            stack.push_async_callback(gate.close)
            self.modbus_port = await gate.open(self.host, self.modbus_port, "Modbus")
        elif isinstance(line := parse_address(self._serial_url or "", "serial_url"), Serial):
            stack.push_async_callback((await serve_serial(registers, line)).shutdown)
        else:
            raise SetupError("serial_url must start with modbus-rtu://")

    async def _serve_opcua(self, stack: AsyncExitStack, profile: Profile, port: int) -> None:
        from sim.devices.opcua_server import OpcUaServer

        server = OpcUaServer(self.inverter, profile, self._opcua_security)
        self._gates.append(server.gate)
        stack.push_async_callback(server.close)
        self.opcua_port = await server.open(self.host, port)

    async def _serve_metrics(self, stack: AsyncExitStack, port: int) -> None:
        from sim.metrics import serve_metrics

        runner = await serve_metrics(self.inverter, lambda: self.connections, self.host, port)
        stack.push_async_callback(runner.cleanup)
        self.metrics_port = runner.addresses[0][1]
