"""The HTTP server. Everything is read-only, except awards and positions, which need the token."""

import asyncio
import hmac
import json
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from controller.config.service import HttpConfig
from controller.daemon.store.history import KEPT_HOURS
from controller.daemon.store.writer import NotStored
from controller.daemon.tick import Daemon
from controller.daemon.trader.messages import AWARDS, LIMITS, POSITIONS
from controller.daemon.trader.rows import deal_row
from controller.daemon.web import listings
from controller.daemon.web.metrics import Metrics
from controller.daemon.web.page import page_routes
from controller.daemon.web.status import status
from controller.daemon.web.topics.metric import Json
from controller.errors import InputError, RunError
from controller.market.review import Refused
from controller.tables.records import Layout
from drivers.credentials import credential
from drivers.errors import reason

BODY_S = 20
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
    runner = web.AppRunner(
        build_app(daemon, token), access_log=None, shutdown_timeout=2, keepalive_timeout=75
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *daemon.config.http.address).start()
        except (OSError, UnicodeError) as error:
            raise RunError(
                f"cannot listen on {daemon.config.http.listen}: {reason(error)}; set http.listen to a free address"
            ) from None
        host, port = runner.addresses[0][:2]
        yield f"http://{f'[{host}]' if ':' in host else host}:{port}/"
    finally:
        await runner.cleanup()


def build_app(daemon: Daemon, token: str | None) -> web.Application:
    routes, metrics = web.RouteTableDef(), Metrics(daemon)

    @routes.get("/metrics")
    async def _metrics(_: web.Request) -> web.Response:
        return web.Response(body=metrics.render(), headers={"Content-Type": PROMETHEUS_TEXT})

    @routes.get("/healthz")
    async def _health(_: web.Request) -> web.Response:
        return (
            web.Response(text="ok\n")
            if daemon.ticking
            else web.Response(status=503, text="the tick has stopped\n")
        )

    @routes.get("/api/status")
    async def _status(_: web.Request) -> web.Response:
        return _json(status(daemon))

    @routes.get("/api/plan")
    async def _plan(_: web.Request) -> web.Response:
        return _json(listings.plan(daemon))

    @routes.get("/api/history")
    async def _history(request: web.Request) -> web.Response:
        return _json(listings.history(daemon, _hours(request, default=24)))

    @routes.get("/api/bids")
    async def _bids(request: web.Request) -> web.Response:
        if (wanted := request.query.get("status")) not in (None, *listings.STATUSES):
            raise web.HTTPBadRequest(text=f"status must be one of {', '.join(listings.STATUSES)}")
        return _json(listings.bids(daemon, _hours(request, default=0), wanted))

    @routes.get("/api/positions")
    async def _positions(request: web.Request) -> web.Response:
        return _json(listings.positions(daemon, _hours(request, default=0)))

    @routes.get("/api/headroom")
    async def _headroom(_: web.Request) -> web.Response:
        return _json(listings.heading(daemon) | await daemon.bulletins.headroom())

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
        return _json({"changed": [deal_row(deal) for deal in receipt.changed]} | warnings)

    app = web.Application(client_max_size=LIMITS.size_bytes, middlewares=[_uniform_answers])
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


def _json(answer: Json) -> web.Response:
    return web.json_response(text=json.dumps(answer, allow_nan=False))


def _hours(request: web.Request, default: int) -> int:
    text = request.query.get("hours", str(default))
    if not re.fullmatch(r"[0-9]{1,3}", text) or int(text) > KEPT_HOURS:
        raise web.HTTPBadRequest(text=f"hours must be a whole number from 0 to {KEPT_HOURS}")
    return int(text)


def _authorise(request: web.Request, token: str | None) -> None:
    if token is None:
        raise web.HTTPForbidden(text="messages by HTTP are off; set http.token_file, or use the inbox folder")
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not hmac.compare_digest(ascii(given.strip()), ascii(token)):
        raise web.HTTPUnauthorized(
            text="send the token as `Authorization: Bearer TOKEN`", headers={"WWW-Authenticate": "Bearer"}
        )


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
