"""Chromium, watched for what no page may do: log an error, or ask for anything beyond its own address."""

from contextlib import asynccontextmanager

from playwright.async_api import async_playwright

from tests.support import debian_tool

DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 390, "height": 800}
DEADLINE_MS = 90_000
# The browser's own services get no name resolved either.
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@asynccontextmanager
async def opened(url):
    """Yields the drawn page, and the list of its faults. That must be empty when the block ends."""
    faults = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=debian_tool("chromium"), args=[OFFLINE])
        # A zone far from UTC shows any time that is taken for local.
        page = await browser.new_page(viewport=DESKTOP, timezone_id="Pacific/Auckland")
        page.set_default_timeout(DEADLINE_MS)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        await page.goto(url)
        await page.wait_for_selector("body[data-drawn]")
        yield page, faults
        await browser.close()
    assert faults == []


async def series(page, title):
    """What one chart draws: for each name, its [x, y] points. Series that share a name are joined."""
    traces = await page.get_by_role("img", name=title, exact=True).evaluate(
        "plot => plot.data.map(({name, x, y}) => ({name, x, y}))"
    )
    found = {}
    for trace in traces:
        points = [(x, y) for x, y in zip(trace["x"], trace["y"], strict=True) if y is not None]
        found.setdefault(trace["name"], []).extend(points)
    return found


async def fits_a_phone(page):
    await page.set_viewport_size(PHONE)
    await page.wait_for_function(
        """() => document.documentElement.scrollWidth <= innerWidth
        && [...document.querySelectorAll(".main-svg")].every(svg => svg.getBoundingClientRect().right <= innerWidth)"""
    )
