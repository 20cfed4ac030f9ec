"""Serve a point map over OPC UA."""

import asyncio
import contextlib
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from hmac import compare_digest
from typing import Any

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AddressSpace, AttributeService
from asyncua.server.binary_server_asyncio import OPCUAProtocol
from cryptography import x509

from drivers.opcua.certificates import Identity, Login, as_der
from drivers.opcua.link import SERVER_TIME, VARIANT_TYPES, namespace_of, node_id, variant
from drivers.profiles.schema import Profile
from sim.devices.inverter import Inverter
from sim.devices.listener import Gate
from sim.devices.opcua_nodes import QuickServer
from sim.devices.point_map import IllegalValue, PointMap
from sim.devices.profile_map import ProfileMap

STALE_S = 3600
_STATUS = {
    "bad_status": ua.StatusCodes.BadSensorFailure,
    "uncertain_status": ua.StatusCodes.UncertainLastUsableValue,
}


@dataclass(frozen=True, slots=True)
class ServerSecurity:
    """With this, the server offers the three current policies with sign-and-encrypt, and nothing else."""

    identity: Identity
    client_certificate: x509.Certificate | None = None
    """The one client that may connect. None: any."""
    login: Login | None = None


class OpcUaServer(Server):
    """asyncua's server, with a gate in place of its own listener."""

    def __init__(self, inverter: Inverter, profile: Profile, security: ServerSecurity | None) -> None:
        super().__init__(QuickServer(user_manager=_Users(security)))  # type: ignore[arg-type]
        self.gate = Gate(inverter, self._serve_client, _tear)
        self._profile = profile
        self._security = security
        self._values = _Values(self.iserver.aspace, ProfileMap(inverter, profile))
        self._closing: list[asyncio.Task[Any]] = []
        self._publisher: asyncio.Task[None] | None = None

    async def open(self, host: str, port: int) -> int:
        """Returns the port."""
        self.set_server_name("truesoc emulator")
        await self.init()
        await self._secure()
        await self._add_nodes()
        self.iserver.attribute_service = self._values
        self.iserver.disabled_clock = True
        port = await self.gate.open(host, port, "OPC UA")
        self.set_endpoint(f"opc.tcp://{f'[{host}]' if ':' in host else host}:{port}")
        await self._setup_server_nodes()
        await self.iserver.start()
        self._publisher = asyncio.create_task(self._publish())
        return port

    async def close(self) -> None:
        if self._publisher:
            self._publisher.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._publisher
        await self.gate.close()
        await asyncio.gather(*self._closing)
        await self.iserver.stop()

    def _serve_client(self) -> OPCUAProtocol:
        self._closing[:] = [task for task in self._closing if not task.done()]
        return OPCUAProtocol(self.iserver, self._policies, [], self._closing, self.limits)

    async def _secure(self) -> None:
        security = self._security
        await self.set_application_uri(security.identity.uri if security else "urn:truesoc:emulator")
        with_login = security and security.login
        self.set_identity_tokens([ua.UserNameIdentityToken if with_login else ua.AnonymousIdentityToken])
        if security is None:
            self.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            return
        policies = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
        self.set_security_policy([ua.SecurityPolicyType[f"{name}_SignAndEncrypt"] for name in policies])
        self.iserver.certificate, self.iserver.private_key = (
            security.identity.certificate,
            security.identity.key,
        )

    async def _add_nodes(self) -> None:
        point_map = self._values.point_map
        folder = await self.nodes.objects.add_object(
            ua.NodeId(ua.String("Emulator"), ua.Int16(1)), "1:Emulator"
        )
        for name, raw in point_map.peek(point_map.points).items():
            point = point_map.points[name]
            index = await self.register_namespace(namespace_of(point, self._profile))
            label = ua.QualifiedName(point.node if isinstance(point.node, str) else name, index)
            node = await folder.add_variable(node_id(point, index), label, variant(point, raw or 0))
            await node.set_writable(name in point_map.writable)
            self._values.names[node.nodeid] = name

    async def _publish(self) -> None:
        """Reads are answered live. Subscriptions see only what is stored, so store it once a second."""
        point_map = self._values.point_map
        while True:
            values = self._values.data_values(point_map.peek(point_map.points))
            for node, name in self._values.names.items():
                await self.write_attribute_value(node, values[name])
            await asyncio.sleep(1)


def _tear(reply: bytes) -> bytes:
    length = max(len(reply) // 2, 8)
    return reply[:4] + length.to_bytes(4, "little") + reply[8:length]


class _Values(AttributeService):
    """Answers for the battery's nodes and for the server's clock, and leaves the rest to asyncua."""

    def __init__(self, address_space: AddressSpace, point_map: PointMap) -> None:
        super().__init__(address_space)
        self.point_map = point_map
        self.names: dict[ua.NodeId, str] = {}

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        results = super().read(params)
        nodes = [
            item.NodeId if item.AttributeId == ua.AttributeIds.Value else None for item in params.NodesToRead
        ]
        names = [self.names[node] for node in nodes if node in self.names]
        if names:
            self._fail_if_faulty()
        values = self.data_values(self.point_map.read(names)) if names else {}
        if names and (wrong := self.point_map.inverter.strikes("wrong_reply")):
            values = dict.fromkeys(names, ua.DataValue(ua.Variant(wrong.size, ua.VariantType.Double)))
        for index, node in enumerate(nodes):
            if node in self.names:
                results[index] = values[self.names[node]]
            elif node == SERVER_TIME:
                results[index] = ua.DataValue(ua.Variant(self._time(), ua.VariantType.DateTime))
        return results[:-1] if names and self.point_map.inverter.fault("short_reply") else results

    async def write(self, params: ua.WriteParameters, user: User | None = None) -> list[ua.StatusCode]:
        if user is None or user.role == UserRole.Admin:  # The server itself.
            return await super().write(params)
        self.point_map.inverter.writes += 1
        self._fail_if_faulty()
        return [ua.StatusCode(ua.UInt32(self._write_one(item))) for item in params.NodesToWrite]

    def data_values(self, raws: dict[str, float | None]) -> dict[str, ua.DataValue]:
        distrusted, now = self.point_map.distrusted(), self._time()
        values = {}
        for name, raw in raws.items():
            point, kind = self.point_map.points[name], distrusted.get(name, "")
            value = ua.Variant() if raw is None else variant(point, raw)
            stamp = self._time(-STALE_S) if kind == "stale" else now
            if kind == "nan" and point.is_float:
                value = variant(point, math.nan)
            elif kind in ("sentinel", "nan"):
                value = variant(point, point.sentinel) if point.invalid else ua.Variant()
            values[name] = ua.DataValue(
                value,
                StatusCode=ua.StatusCode(ua.UInt32(_STATUS.get(kind, ua.StatusCodes.Good))),
                SourceTimestamp=stamp,
                ServerTimestamp=stamp,
            )
        return values

    def _write_one(self, item: ua.WriteValue) -> int:
        """As strict as a PLC: the exact type, and no timestamp."""
        name, value = self.names.get(item.NodeId), item.Value.Value
        if name is None or name not in self.point_map.writable or item.AttributeId != ua.AttributeIds.Value:
            return ua.StatusCodes.BadNotWritable
        if item.Value.SourceTimestamp or item.Value.ServerTimestamp:
            return ua.StatusCodes.BadWriteNotSupported
        if (
            value is None
            or value.is_array
            or value.VariantType != VARIANT_TYPES[self.point_map.points[name].type]
        ):
            return ua.StatusCodes.BadTypeMismatch
        try:
            self.point_map.write({name: value.Value})
        except IllegalValue:
            return ua.StatusCodes.BadOutOfRange
        return ua.StatusCodes.Good

    def _fail_if_faulty(self) -> None:
        if self.point_map.inverter.fault("exception_reply"):
            raise ServiceError(ua.StatusCodes.BadInternalError)
        if self.point_map.inverter.is_busy():
            raise ServiceError(ua.StatusCodes.BadResourceUnavailable)

    def _time(self, offset_s: float = 0) -> Any:
        return datetime.fromtimestamp(self.point_map.inverter.plant.now_s + offset_s, UTC)


@dataclass(frozen=True, slots=True)
class _Users:
    security: ServerSecurity | None

    def get_user(
        self,
        iserver: object,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        if self.security:
            trusted, login = self.security.client_certificate, self.security.login
            # asyncua opens an unprotected channel for anyone, to list its endpoints. That has no certificate.
            if not certificate or (trusted and certificate != as_der(trusted)):
                return None
            if login and not (
                username == login.user
                and compare_digest((password or "").encode(), login.password.get_secret_value().encode())
            ):
                return None
        return User(role=UserRole.User)
