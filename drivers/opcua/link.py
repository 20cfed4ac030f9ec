"""OPC UA, on asyncua with its reconnects turned off."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial

from asyncua import Client, ua
from asyncua.client.ua_client import UaClientState
from asyncua.ua.uaerrors import UaError, UaStatusCodeError

from drivers.contract import DeviceError
from drivers.errors import reason
from drivers.link import Busy, Link, NoAnswer, Sample, reset
from drivers.opcua.certificates import client_security, load_login
from drivers.opcua.client import POLICIES, ResumingClient, Session, acceptable, strongest
from drivers.opcua.freshness import Freshness
from drivers.profiles.points import Point
from drivers.profiles.schema import QUANTITIES, PointList, Profile
from drivers.settings import Connection, SecurityPolicy
from drivers.witness import Reply

# Each failure comes back as a DeviceError. The library would log it again on every tick, with a traceback.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)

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
SERVER_START = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_StartTime))
MAX_NODES = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead))
GOODBYE_S = 1
_BUSY = (
    ua.StatusCodes.BadResourceUnavailable,
    ua.StatusCodes.BadTcpServerTooBusy,
    ua.StatusCodes.BadServerTooBusy,
)
_SLOW_QUANTITIES = ("rated_mw", "soh")


def variant(point: Point, raw: float) -> ua.Variant:
    return ua.Variant(bool(raw) if point.type == "bool" else raw, VARIANT_TYPES[point.type])


def namespace_of(point: Point, profile: PointList) -> str:
    return point.namespace or (profile.opcua.namespace if profile.opcua else "")


def node_id(point: Point, namespace_index: int) -> ua.NodeId:
    identifier = ua.Int32(point.node) if isinstance(point.node, int) else ua.String(point.node or "")
    return ua.NodeId(identifier, ua.Int16(namespace_index))


class OpcUaLink(Link):
    def __init__(
        self, url: str, points: Mapping[str, Point], profile: PointList, settings: Connection
    ) -> None:
        super().__init__(url, settings.connect_seconds)
        self._points = points
        self._profile = profile
        self._settings = settings
        self._security = client_security(settings)
        self._login = load_login(settings.credentials_file) if settings.credentials_file else None
        # A setting keeps the time at which it was written, so only measurements can be too old.
        quick = [name for field, (name, _) in QUANTITIES.items() if field not in _SLOW_QUANTITIES]
        flags = [condition.point for condition in (*profile.status.remote, *profile.status.ready)]
        steps = profile.control.steps if isinstance(profile, Profile) else ()
        factors = {point.scale_factor for point in points.values()}
        self._measurements = (
            profile.inputs([*quick, *flags, "afrr_heartbeat"]) - factors - {step.point for step in steps}
        )
        self._freshness = Freshness(settings.max_age_seconds)
        self._client: ResumingClient | None = None
        self._policy: SecurityPolicy | None = None
        self._session: Session | None = None
        self._nodes: dict[str, ua.NodeId] = {}
        self._max_nodes = 0
        self._was_cut = False

    def has(self, name: str) -> bool:
        return name in self._nodes

    def _is_open(self) -> bool:
        return self._client is not None and self._client.uaclient.state is UaClientState.CONNECTED

    async def _connect(self) -> None:
        # The policy is kept only from one good connection to the next, since a server's offer may change.
        policy, self._policy = self._policy, None
        if self._security:
            policy = policy or await self._choose_policy()
        client = self._client = ResumingClient(self.url, self._session)
        if self._security and policy:
            identity, server = self._security
            client.application_uri = identity.uri
            # set_security() would parse and check the key again, which stalls the loop at each reconnect.
            mode = ua.MessageSecurityMode.SignAndEncrypt
            client.security_policy = POLICIES[policy](server, identity.certificate, identity.key, mode)
            client.uaclient.set_security(client.security_policy)
        if self._login:
            client.set_user(self._login.user)
            client.set_password(self._login.password.get_secret_value())
        self._was_cut = False
        await client.connect()
        self._session = client.resumable
        self._policy, self.identity = policy, f"security {policy or 'none'}"

    async def _survey(self) -> object:
        (limit,) = await self._fetch([MAX_NODES])
        self._max_nodes = limit.Value.Value if limit.Value and isinstance(limit.Value.Value, int) else 0
        started = self._freshness.server_started = _time_in(*await self._fetch([SERVER_START]))
        self._nodes = await self._locate(self._open_client())
        self._landmarks.append(self._nodes_stay)
        # To the minute, since a server may work its start out anew from its uptime.
        return self._max_nodes, started and started.replace(second=0, microsecond=0), self._nodes

    async def _nodes_stay(self) -> bool:
        return await self._locate(self._open_client()) == self._nodes

    async def _choose_policy(self) -> SecurityPolicy:
        """The list of endpoints is not signed. Whoever forges it gains only a policy that the config allows."""
        weakest = self._settings.min_security_policy
        self._client = ResumingClient(self.url, None)
        try:
            endpoints = await self._client.connect_and_get_server_endpoints()
        except (UaError, ConnectionResetError):
            # Some servers list nothing to a stranger. This policy is the one that nearly all have.
            return "Basic256Sha256" if "Basic256Sha256" in acceptable(weakest) else weakest
        if choice := strongest(endpoints, weakest):
            return choice[0]
        raise DeviceError(
            f"the server does not offer sign-and-encrypt with {' or '.join(acceptable(weakest))}; "
            f"turn that on in the server, or see {self._settings.section}.min_security_policy"
        )

    def _explain_failure(self, error: Exception) -> str:
        """A server that distrusts a client may say so, hang up or stay silent."""
        refused = isinstance(error, ConnectionRefusedError)
        if refused or not isinstance(error, UaError | ConnectionError | NoAnswer):
            return reason(error)
        what = ua.StatusCode(error.code).name if isinstance(error, UaStatusCodeError) else reason(error)
        key = self._settings.section
        if "TooManySessions" in what:
            return f"the server has no free session ({what}); close another client"
        if "UserAccess" in what or "IdentityToken" in what:
            certificate = f", and that the server trusts {key}.certificate" if self._security else ""
            return f"the login was refused ({what}); check {key}.credentials_file{certificate}"
        if self._security:
            return (
                f"no secure session ({what}); if the server is up, check that {key}.server_certificate is "
                f"its certificate and that it trusts {key}.certificate"
            )
        return f"no session ({what}); if the server is up, check whether it demands security"

    async def _locate(self, client: Client) -> dict[str, ua.NodeId]:
        """A server may number its namespaces anew at each start."""
        namespaces = await self._ask(client.get_namespace_array)
        nodes = {}
        for name, point in self._points.items():
            namespace = namespace_of(point, self._profile)
            if namespace not in namespaces:
                raise DeviceError(f"the server has no namespace {namespace}, only {', '.join(namespaces)}")
            nodes[name] = node_id(point, namespaces.index(namespace))
        return nodes

    async def _read(self, names: frozenset[str]) -> dict[str, Sample]:
        # A value and its scale factor stand side by side, so that they seldom fall into two requests.
        ordered = sorted(names, key=lambda name: self._points[name].scale_factor or name)
        nodes = [SERVER_TIME, *(self._nodes[name] for name in ordered)]
        size, results = self._max_nodes or len(nodes), []
        for start in range(0, len(nodes), size):
            results += await self._fetch(nodes[start : start + size])
        values = {
            name: result
            for name, result in zip(ordered, results[1:], strict=True)
            if not (self._points[name].optional and _is_unknown(result))
        }
        samples = {name: self._sample(name, value) for name, value in values.items()}
        measured = {
            name: values[name] for name in self._measurements & values.keys() if not samples[name].problem
        }
        for name, problem in self._too_old(measured, _time_in(results[0])).items():
            samples[name] = replace(samples[name], problem=problem)
        return samples

    def _too_old(self, measured: Mapping[str, ua.DataValue], now: datetime | None) -> dict[str, str]:
        if not self._settings.max_age_seconds:
            return {}
        now = now or max(filter(None, (value.ServerTimestamp for value in measured.values())), default=None)
        if now is None:
            stamped = (name for name, value in measured.items() if value.SourceTimestamp)
            return dict.fromkeys(stamped, "of unknown age, since the server shows no time")
        mend = f"see {self._settings.section}.max_age_seconds"
        return {
            name: f"{age_s:.0f} s old; {mend}" for name, age_s in self._freshness.stale(measured, now).items()
        }

    async def _fetch(self, nodes: Sequence[ua.NodeId]) -> list[ua.DataValue]:
        request = ua.ReadParameters(
            TimestampsToReturn=ua.TimestampsToReturn.Both,
            NodesToRead=[ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value) for node in nodes],
        )
        results = await self._ask(partial(self._open_client().uaclient.read, request))
        if len(results) != len(nodes):
            raise DeviceError(f"the reply has {len(results)} values, not {len(nodes)}")
        return results

    async def _ask(self, request: Callable[[], Awaitable[Reply]]) -> Reply:
        async def once() -> Reply:
            try:
                return await request()
            except UaStatusCodeError as error:
                if error.code in _BUSY:
                    raise Busy("the server is busy") from None
                raise

        return await self._patiently(once)

    def _sample(self, name: str, result: ua.DataValue) -> Sample:
        where = self._nodes[name].to_string()
        value = result.Value.Value if result.Value else None
        raw = value + 0 if isinstance(value, int | float) else None  # Adding zero turns a bool into a number.
        if result.StatusCode is not None and not result.StatusCode.is_good():
            return Sample(raw, where, f"status {result.StatusCode.name}")
        if raw is None:
            return Sample(None, where, None if value is None else f"a {type(value).__name__}, not a number")
        return Sample(raw, where)

    async def _write(self, raws: Sequence[tuple[str, float]]) -> None:
        """A server may apply one request's values in any order, so each value is a request of its own."""
        for name, raw in raws:
            # Many PLCs refuse a write that carries a timestamp or a status.
            value = ua.DataValue(variant(self._points[name], raw), StatusCode=None)
            item = ua.WriteValue(NodeId=self._nodes[name], AttributeId=ua.AttributeIds.Value, Value=value)
            results = await self._ask(
                partial(self._open_client().uaclient.write, ua.WriteParameters(NodesToWrite=[item]))
            )
            if len(results) != 1 or not results[0].is_good():
                raise DeviceError(f"writing {name}: {results[0].name if results else 'an empty reply'}")

    def _open_client(self) -> Client:
        if self._client is None:
            raise DeviceError("the connection was lost")
        return self._client

    def _abort(self) -> None:
        self._was_cut = True
        if self._client and self._client.uaclient.protocol:
            reset(self._client.uaclient.protocol.transport)

    async def _disconnect(self) -> None:
        if self._client is None:
            return
        # If the server does not answer the goodbye, cutting the socket ends the wait.
        loop, has_session = asyncio.get_running_loop(), self._is_open() and self._client.uaclient.has_session
        cut = loop.call_later(GOODBYE_S, self._abort)
        try:
            await self._client.disconnect()
        finally:
            cut.cancel()
        if has_session and not self._was_cut and loop.time() < cut.when():
            self._session = None
        self._abort()
        self._client = None


def _time_in(result: ua.DataValue) -> datetime | None:
    return result.Value.Value if result.Value and isinstance(result.Value.Value, datetime) else None


def _is_unknown(result: ua.DataValue) -> bool:
    return result.StatusCode is not None and result.StatusCode.value == ua.StatusCodes.BadNodeIdUnknown
