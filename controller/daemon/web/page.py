"""The status page at `/`. It is static files; its script reads the JSON routes."""

from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from controller.pages.assets import FOLDER, plotly_script

TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
HEADERS = {
    # A browser may keep plotly's 5 MB, but has to ask whether an upgrade has changed them.
    "Cache-Control": "no-cache",
    # Plotly styles its charts inline.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'",
}


def page_routes() -> list[web.RouteDef]:
    files = [
        FOLDER / "style.css",
        FOLDER / "charts.js",
        *sorted(FOLDER.glob("status*.js")),
        plotly_script(),
    ]
    return [
        web.get("/", _sender(FOLDER / "status.html")),
        *(web.get(f"/static/{file.name}", _sender(file)) for file in files),
    ]


def _sender(file: Path) -> Handler:
    async def send(_: web.Request) -> web.FileResponse:
        # This opens the file in a thread and streams it, so the tick neither waits nor holds it in memory.
        content_type = f"{TYPES[file.suffix]}; charset=utf-8"
        return web.FileResponse(file, headers=HEADERS | {"Content-Type": content_type})

    return send
