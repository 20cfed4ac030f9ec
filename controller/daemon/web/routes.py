"""The HTTP server. Everything is read-only, except awards and positions, which need the token."""

import asyncio
import base64
import errno
import hmac
import json
import logging
import re
import socket
from collections.abc import AsyncIterator, Callable, Hashable, Iterable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from ipaddress import ip_address

from aiohttp import web
from aiohttp.typedefs import Handler

from controller.config.service import HttpConfig
from controller.daemon.background import Job
from controller.daemon.store.history import KEPT_HOURS
from controller.daemon.store.writer import NotStored
from controller.daemon.tick import Daemon
from controller.daemon.trader.messages import AWARDS, LIMITS, POSITIONS
from controller.daemon.trader.rows import deal_row
from controller.daemon.web import listings
from controller.daemon.web.metrics import Metrics
from controller.daemon.web.page import page_routes
from controller.daemon.web.shield import BACKLOG, Answers, Connections
from controller.daemon.web.status import status
from controller.daemon.web.topics.metric import Json
from controller.errors import InputError, RunError
from controller.market.deals import Deal
from controller.market.review import Refused
from controller.tables.records import Layout
from controller.times import HOUR_S
from drivers.credentials import credential
from drivers.errors import reason

log = logging.getLogger(__name__)

BODY_S = 20
PIECE_BYTES = 1 << 16
PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


def read_token(settings: HttpConfig) -> str | None:
    file = settings.token_file or credential("http-token")
    if file is None:
        return None
    try:
        with file.open("rb") as stream:
            token = stream.read(1024).decode("utf-8-sig", "replace").strip()
    except OSError as error:
        # The path is not shown, in case it is the token itself.
        raise InputError(f"cannot read the file that http.token_file names: {reason(error)}") from None
    if not re.fullmatch(r"[!-~]{16,512}", token):
        raise InputError(
            f"{file} must hold one token of 16 to 512 characters; `openssl rand -hex 32` makes one"
        )
    return token


@asynccontextmanager
async def serve_http(daemon: Daemon, token: str | None) -> AsyncIterator[str]:
    """Yields the address of the status page."""
    settings, connections, answers = daemon.config.http, Connections(), Answers()
    if settings.token_for_reading and token is None:
        raise InputError("http.token_for_reading needs a token; set http.token_file")
    app = build_app(daemon, token, connections, answers)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=2, keepalive_timeout=75)
    async with AsyncExitStack() as stack:
        listeners = [stack.enter_context(listener) for listener in _listeners(settings)]
        await runner.setup()
        assert runner.server
        stack.callback(connections.close)
        stack.callback(answers.close)
        stack.push_async_callback(runner.cleanup)
        for listener in listeners:
            accepting = Job(partial(connections.accept, listener, runner.server))
            accepting.start()
            stack.push_async_callback(accepting.cancel)
        hosts = [listener.getsockname()[0] for listener in listeners]
        if not all(ip_address(host).is_loopback for host in hosts):
            mend = (
                "" if settings.token_for_reading else "; http.token_for_reading = true keeps its readers out"
            )
            log.warning(
                "http.listen is %s, so the network can reach it, without encryption%s", settings.listen, mend
            )
        yield f"http://{f'[{hosts[0]}]' if ':' in hosts[0] else hosts[0]}:{listeners[0].getsockname()[1]}/"


def _listeners(settings: HttpConfig) -> Iterator[socket.socket]:
    """One for each address that the name has on this machine."""
    try:
        found = socket.getaddrinfo(*settings.address, type=socket.SOCK_STREAM)
        for number, (family, *_, address) in enumerate(dict.fromkeys(found)):
            try:
                listener = socket.create_server(address, family=family, backlog=BACKLOG)
            except OSError as error:
                if number and error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                    continue
                raise
            listener.setblocking(False)
            yield listener
    except (OSError, UnicodeError) as error:
        raise RunError(
            f"cannot listen on {settings.listen}: {reason(error)}; set http.listen to a free address"
        ) from None


def build_app(
    daemon: Daemon, token: str | None, connections: Connections, answers: Answers
) -> web.Application:
    routes, metrics = web.RouteTableDef(), Metrics(daemon)

    async def shared(listing: Callable[..., Json], *terms: Hashable) -> web.Response:
        async def make() -> bytes:
            return _dumped(listing(daemon, *terms))

        return _json(await answers.share((listing, terms), make))

    @web.middleware
    async def _in_turn(request: web.Request, handler: Handler) -> web.StreamResponse:
        with connections.busy(request.transport):
            async with connections.turns.take():
                crowded = connections.crowded
            response = await handler(request)
        if crowded:
            response.force_close()
        return response

    @web.middleware
    async def _only_with_the_token(request: web.Request, handler: Handler) -> web.StreamResponse:
        if daemon.config.http.token_for_reading and request.method != "POST" and request.path != "/healthz":
            _authorise_reading(request, token or "")
        return await handler(request)

    @routes.get("/metrics")
    async def _metrics(_: web.Request) -> web.Response:
        async def make() -> bytes:
            return metrics.render()

        return web.Response(
            body=await answers.share("metrics", make), headers={"Content-Type": PROMETHEUS_TEXT}
        )

    @routes.get("/healthz")
    async def _health(_: web.Request) -> web.Response:
        return (
            web.Response(text="ok\n")
            if daemon.ticking
            else web.Response(status=503, text="the tick has stopped\n")
        )

    @routes.get("/api/status")
    async def _status(_: web.Request) -> web.Response:
        return await shared(status)

    @routes.get("/api/plan")
    async def _plan(_: web.Request) -> web.Response:
        return await shared(listings.plan)

    @routes.get("/api/history")
    async def _history(request: web.Request) -> web.Response:
        return await shared(listings.history, _hours(request, default=24))

    @routes.get("/api/bids")
    async def _bids(request: web.Request) -> web.Response:
        if (wanted := request.query.get("status")) not in (None, *listings.STATUSES):
            raise web.HTTPBadRequest(text=f"status must be one of {', '.join(listings.STATUSES)}")
        return await shared(listings.bids, _hours(request, default=0), wanted)

    @routes.get("/api/positions")
    async def _positions(request: web.Request) -> web.Response:
        async def make() -> bytes:
            heading, positions = listings.heading(daemon), list(daemon.core.trading.ledger.positions.values())
            since_s = daemon.core.now_s - hours * HOUR_S
            current = await asyncio.to_thread(listings.current, positions, since_s)
            return await asyncio.to_thread(_dumped_rows, "positions", current, heading)

        hours = _hours(request, default=0)
        return _json(await answers.share(("positions", hours), make))

    @routes.get("/api/headroom")
    async def _headroom(_: web.Request) -> web.Response:
        async def make() -> bytes:
            return _dumped(listings.heading(daemon) | await daemon.bulletins.headroom())

        return _json(await answers.share("headroom", make))

    @routes.post("/api/awards")
    async def _awards(request: web.Request) -> web.Response:
        return await take(request, AWARDS)

    @routes.post("/api/positions")
    async def _new_positions(request: web.Request) -> web.Response:
        return await take(request, POSITIONS)

    async def take(request: web.Request, layout: Layout) -> web.Response:
        _authorise(request, token)
        try:
            layouts = layout, POSITIONS if layout is AWARDS else AWARDS
            receipt = await daemon.intake.take(await _body(request), "HTTP", layouts)
        except Refused as error:
            raise web.HTTPUnprocessableEntity(text=str(error)) from None
        except NotStored as error:
            raise web.HTTPServiceUnavailable(
                text=f"{error}; send it again", headers={"Retry-After": "10"}
            ) from None
        warnings = {"warnings": receipt.warnings} if receipt.warnings or layout is POSITIONS else {}
        return _json(await asyncio.to_thread(_dumped_rows, "changed", receipt.changed, warnings))

    app = web.Application(
        client_max_size=LIMITS.size_bytes,
        middlewares=[_in_turn, _uniform_answers, _only_with_the_token],
    )
    app.add_routes([*routes, *page_routes()])
    return app


@web.middleware
async def _uniform_answers(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Every refusal is JSON, and no browser may take an answer for anything but its stated type."""
    try:
        response = await handler(request)
    except web.HTTPError as error:
        response = web.json_response({"error": error.text}, status=error.status)
        response.headers.update(
            {name: text for name, text in error.headers.items() if name != "Content-Type"}
        )
    response.headers.setdefault("Cache-Control", "no-store")
    response.headers["X-Content-Type-Options"] = "nosniff"
    return response


def _dumped(answer: Json) -> bytes:
    return json.dumps(answer, allow_nan=False).encode()


def _dumped_rows(name: str, deals: Iterable[Deal], more: Json) -> bytes:
    """For a thread. One call of `dumps` for thousands of deals would keep the interpreter to itself."""
    rows = b", ".join(_dumped(deal_row(deal)) for deal in deals)
    return _dumped(more | {name: []}).removesuffix(b"]}") + rows + b"]}"


def _json(body: bytes) -> web.Response:
    """A large answer goes out in pieces, or each client's buffer would hold a copy of it."""

    async def pieces() -> AsyncIterator[bytes]:
        for start in range(0, len(body), PIECE_BYTES):
            yield body[start : start + PIECE_BYTES]

    headers = {"Content-Type": "application/json; charset=utf-8", "Content-Length": str(len(body))}
    return web.Response(body=pieces() if len(body) > PIECE_BYTES else body, headers=headers)


def _hours(request: web.Request, default: int) -> int:
    text = request.query.get("hours", str(default))
    if not re.fullmatch(r"[0-9]{1,3}", text) or int(text) > KEPT_HOURS:
        raise web.HTTPBadRequest(text=f"hours must be a whole number from 0 to {KEPT_HOURS}")
    return int(text)


def _is_the_token(given: str, token: str) -> bool:
    return hmac.compare_digest(ascii(given.strip()), ascii(token))


def _authorise(request: web.Request, token: str | None) -> None:
    if token is None:
        raise web.HTTPForbidden(text="messages by HTTP are off; set http.token_file, or use the inbox folder")
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not _is_the_token(given, token):
        raise web.HTTPUnauthorized(
            text="send the token as `Authorization: Bearer TOKEN`", headers={"WWW-Authenticate": "Bearer"}
        )


def _authorise_reading(request: web.Request, token: str) -> None:
    """A browser cannot send a bearer token by itself, so it may give the token as the password of any user."""
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            given = base64.b64decode(given).decode().partition(":")[2]
    if scheme.lower() not in ("basic", "bearer") or not _is_the_token(given, token):
        text = "send the token as `Authorization: Bearer TOKEN`, or as a password"
        raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": 'Basic realm="truesoc"'})


async def _body(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(BODY_S):
            return await request.read()
    except web.HTTPRequestEntityTooLarge:
        text = f"the body is over the limit of {LIMITS.size_mib} MiB"
        raise web.HTTPRequestEntityTooLarge(LIMITS.size_bytes, LIMITS.size_bytes, text=text) from None
    except TimeoutError:
        raise web.HTTPRequestTimeout(text=f"the body did not arrive within {BODY_S} s") from None
    except (OSError, web.RequestPayloadError):
        raise web.HTTPBadRequest(text="the body is cut short or badly encoded") from None
