"""OPC UA, on asyncua with its reconnects turned off."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from asyncua import Client, ua
from asyncua.client.ua_client import UaClientState
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.ua.uaerrors import UaError, UaStatusCodeError

from drivers.contract import DeviceError
from drivers.errors import reason
from drivers.link import Link, NoAnswer, Sample, reset
from drivers.opcua.certificates import client_security, load_login
from drivers.profiles.points import Point
from drivers.profiles.schema import Profile
from drivers.settings import DeviceSettings

# Each failure comes back as a DeviceError. The library would log it again on every tick, with a traceback.
logging.getLogger("asyncua").setLevel(logging.CRITICAL)

VARIANT_TYPES = {
    "bool": ua.VariantType.Boolean,
    "int16": ua.VariantType.Int16,
    "uint16": ua.VariantType.UInt16,
    "int32": ua.VariantType.Int32,
    "uint32": ua.VariantType.UInt32,
    "int64": ua.VariantType.Int64,
    "uint64": ua.VariantType.UInt64,
    "float32": ua.VariantType.Float,
    "float64": ua.VariantType.Double,
}
SERVER_TIME = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_CurrentTime))
SESSION_S = 30
"""A PLC has few session slots, and a lost connection holds one for this long."""
GOODBYE_S = 1
_NO_OWN_TIMEOUT_S = 3600
"""Link sets the deadlines."""


def variant(point: Point, raw: float) -> ua.Variant:
    return ua.Variant(bool(raw) if point.type == "bool" else raw, VARIANT_TYPES[point.type])


def namespace_of(point: Point, profile: Profile) -> str:
    return point.namespace or (profile.opcua.namespace if profile.opcua else "")


def node_id(point: Point, namespace_index: int) -> ua.NodeId:
    identifier = ua.Int32(point.node) if isinstance(point.node, int) else ua.String(point.node or "")
    return ua.NodeId(identifier, ua.Int16(namespace_index))


class OpcUaLink(Link):
    def __init__(
        self, url: str, points: Mapping[str, Point], profile: Profile, settings: DeviceSettings
    ) -> None:
        super().__init__(url, settings.connect_seconds)
        self._points = points
        self._profile = profile
        self._max_age_s = settings.max_age_seconds
        self._security = client_security(settings)
        self._login = load_login(settings.credentials_file) if settings.credentials_file else None
        # A setting keeps the time at which it was written, so only measurements can be too old.
        controls = profile.inputs(step.point for step in profile.control.steps)
        factors = {point.scale_factor for point in points.values()}
        self._measurements = set(points) - controls - factors - {"rated_power_w", "rated_energy_wh"}
        self._client: Client | None = None
        self._nodes: dict[str, ua.NodeId] = {}

    def has(self, name: str) -> bool:
        return name in self._nodes

    def _is_open(self) -> bool:
        return self._client is not None and self._client.uaclient.state is UaClientState.CONNECTED

    async def _connect(self) -> None:
        # The library's own probe keeps the session alive between slow ticks.
        client = self._client = Client(self.url, timeout=_NO_OWN_TIMEOUT_S, watchdog_intervall=SESSION_S / 3)
        client.name = client.description = "truesoc"
        client.application_uri = client.product_uri = "urn:truesoc"
        client.session_timeout = SESSION_S * 1000
        if self._security:
            identity, server = self._security
            client.application_uri = identity.uri
            # set_security() would parse and check the key again, which stalls the loop at each reconnect.
            mode = ua.MessageSecurityMode.SignAndEncrypt
            policy: Any = SecurityPolicyBasic256Sha256
            client.security_policy = policy(server, identity.certificate, identity.key, mode)
            client.uaclient.set_security(client.security_policy)
        if self._login:
            client.set_user(self._login.user)
            client.set_password(self._login.password.get_secret_value())
        await client.connect()
        self._nodes = await self._locate(client)

    def _explain_failure(self, error: Exception) -> str:
        """A server that distrusts a client may say so, hang up or stay silent."""
        refused = isinstance(error, ConnectionRefusedError)
        if refused or not isinstance(error, UaError | ConnectionError | NoAnswer):
            return reason(error)
        what = ua.StatusCode(error.code).name if isinstance(error, UaStatusCodeError) else reason(error)
        if "UserAccess" in what or "IdentityToken" in what:
            certificate = ", and that the server trusts device.certificate" if self._security else ""
            return f"the login was refused ({what}); check device.credentials_file{certificate}"
        if self._security:
            return (
                f"no secure session ({what}); if the server is up, check that device.server_certificate is "
                "its certificate and that it trusts device.certificate"
            )
        return f"no session ({what}); if the server is up, check whether it demands security"

    async def _locate(self, client: Client) -> dict[str, ua.NodeId]:
        """A server may number its namespaces anew at each start."""
        namespaces = await client.get_namespace_array()
        nodes = {}
        for name, point in self._points.items():
            namespace = namespace_of(point, self._profile)
            if namespace not in namespaces:
                raise DeviceError(f"the server has no namespace {namespace}, only {', '.join(namespaces)}")
            nodes[name] = node_id(point, namespaces.index(namespace))
        return nodes

    async def _read(self, names: frozenset[str]) -> dict[str, Sample]:
        nodes = [SERVER_TIME, *(self._nodes[name] for name in names)]
        request = ua.ReadParameters(
            TimestampsToReturn=ua.TimestampsToReturn.Both,
            NodesToRead=[ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value) for node in nodes],
        )
        results = await self._open_client().uaclient.read(request)
        if len(results) != len(nodes):
            raise DeviceError(f"the reply has {len(results)} values, not {len(nodes)}")
        server_time = results[0].Value.Value if results[0].Value else None
        return {
            name: self._sample(name, result, server_time)
            for name, result in zip(names, results[1:], strict=True)
            if not (self._points[name].optional and _is_unknown(result))
        }

    def _sample(self, name: str, result: ua.DataValue, server_time: object) -> Sample:
        where = self._nodes[name].to_string()
        value = result.Value.Value if result.Value else None
        raw = value + 0 if isinstance(value, int | float) else None  # Adding zero turns a bool into a number.
        if result.StatusCode is not None and not result.StatusCode.is_good():
            return Sample(raw, where, f"status {result.StatusCode.name}")
        if raw is None:
            return Sample(
                None, where, "empty" if value is None else f"a {type(value).__name__}, not a number"
            )
        stamp = result.SourceTimestamp or result.ServerTimestamp
        if self._max_age_s and name in self._measurements and stamp:
            # The server's own clock is the measure, so that a gateway with a wrong time sees the same age.
            now = server_time if isinstance(server_time, datetime) else result.ServerTimestamp
            if now is None:
                return Sample(raw, where, "of unknown age, since the server shows no time")
            if abs(age_s := (now - stamp).total_seconds()) > self._max_age_s:
                return Sample(raw, where, f"{age_s:.0f} s old; see device.max_age_seconds")
        return Sample(raw, where)

    async def _write(self, raws: Sequence[tuple[str, float]]) -> None:
        """A server may apply one request's values in any order, so each value is a request of its own."""
        for name, raw in raws:
            # Many PLCs refuse a write that carries a timestamp or a status.
            value = ua.DataValue(variant(self._points[name], raw), StatusCode=None)
            item = ua.WriteValue(NodeId=self._nodes[name], AttributeId=ua.AttributeIds.Value, Value=value)
            results = await self._open_client().uaclient.write(ua.WriteParameters(NodesToWrite=[item]))
            if len(results) != 1 or not results[0].is_good():
                raise DeviceError(f"writing {name}: {results[0].name if results else 'an empty reply'}")

    def _open_client(self) -> Client:
        if self._client is None:
            raise DeviceError("the connection was lost")
        return self._client

    def _abort(self) -> None:
        if self._client and self._client.uaclient.protocol:
            reset(self._client.uaclient.protocol.transport)

    async def _disconnect(self) -> None:
        if self._client is None:
            return
        # If the server does not answer the goodbye, cutting the socket ends the wait.
        cut = asyncio.get_running_loop().call_later(GOODBYE_S, self._abort)
        try:
            await self._client.disconnect()
        finally:
            cut.cancel()
        self._abort()
        self._client = None


def _is_unknown(result: ua.DataValue) -> bool:
    return result.StatusCode is not None and result.StatusCode.value == ua.StatusCodes.BadNodeIdUnknown
