"""The status page in Chromium and `truesoc status`, against a real daemon."""

import asyncio
import json
import subprocess
import sys
from contextlib import AsyncExitStack

import pytest
from aiohttp import web

from controller.backtest.scenario import Scenario
from controller.cli import app
from controller.cli.demo_site import open_site
from controller.cli.status import glance
from controller.daemon.alarms import Raised
from controller.daemon.web.status import status
from controller.errors import InputError, RunError
from tests.pages.browser import fits_a_phone, opened, series
from tests.support import free_port, make_config

HOSTILE = "<img src=x onerror=alert(1)> \x1b[2J[bold]"


def scenario(tmp_path):
    config = make_config(state_dir=tmp_path, http__listen="127.0.0.1:0", margin__policy="fixed")
    return Scenario.of(config, "2024-06-01T06:00", 3)


async def ask(address, *args):
    """The command has an event loop of its own, so it runs in a thread."""
    await asyncio.to_thread(app, ["status", f"--set=http.listen={address}", *args], standalone_mode=False)


async def test_the_page_follows_the_daemon_and_says_when_it_is_gone(tmp_path):
    async with AsyncExitStack() as running:
        period = scenario(tmp_path)
        site = await running.enter_async_context(open_site(period, "modbus"))
        core = site.daemon.core
        async with opened(site.daemon.url) as (page, faults):
            # Before the first reading and the first plan.
            assert "unknown" in await page.inner_text("#tiles")
            assert await page.is_visible("#no-bids")

            for now_s in range(period.start_s, period.start_s + 4501, 300):
                await site.tick(now_s)
            site.daemon.alarms["device_down"] = Raised(HOSTILE, core.now_s)
            await page.wait_for_function("() => charted?.time === '2024-06-01T05:15:00Z'")
            await page.get_by_text("Device down").wait_for()

            assert HOSTILE in await page.text_content("#alarms")
            assert "Synthetic prices" in await page.inner_text("#alarms")
            tiles = await page.inner_text("#tiles")
            for text in ("running", f"{100 * core.estimated_soc:.1f} ± 16.0 %", "in 45 min", "FCR for 2 Jun"):
                assert text in tiles
            assert "Sun 2 Jun" in await page.inner_text("#bids")

            soc = await series(page, "State of charge")
            assert list(soc) == ["FCR window", "Tube", "Reported", "Planned"]
            assert soc["Reported"][-1] == ("2024-06-01 05:15:00", pytest.approx(100 * core.snapshot.soc))
            assert soc["Planned"][-1] == (
                "2024-06-04 05:00:00",
                pytest.approx(100 * core.planning.plan.soc[-1]),
            )
            sold = [bid for bid in core.trading.ledger.bids.values() if bid.product == "fcr"]
            drawn = (await series(page, "Bids (positive is discharge)"))["FCR"]
            assert max(y for _, y in drawn) == max(bid.power_mw for bid in sold)
            assert drawn[-1][0] == "2024-06-02 22:00:00"
            assert list(await series(page, "Day-ahead price")) == ["Synthetic", "Expected"]
            await fits_a_phone(page)

            assert faults == []
            assert not await page.is_visible("#silence")
            await running.aclose()
            await page.get_by_text(
                "The daemon does not answer. What you see is from 1 Jun 05:15 UTC"
            ).wait_for()
            faults[:] = [fault for fault in faults if "net::ERR_" not in fault]


async def test_the_terminal_shows_the_same(tmp_path, capsys):
    period = scenario(tmp_path)
    async with open_site(period, "modbus") as site:
        assert "SOC            unknown" in glance(status(site.daemon))
        for now_s in (period.start_s, period.start_s + 300):
            await site.tick(now_s)
        site.daemon.alarms["device_down"] = Raised(HOSTILE, period.start_s)
        address = site.daemon.url.removeprefix("http://").rstrip("/")

        await ask(address, "--json")
        assert json.loads(capsys.readouterr().out) == status(site.daemon)
        await ask(address)
    text = capsys.readouterr().out
    assert "Mode           running" in text
    assert "Next gate      FCR, 2024-06-01 06:00 UTC (in 1 h 55 min)" in text
    assert "device_down: <img src=x onerror=alert(1)>  [2J[bold]" in text
    assert "(synthetic)" in text
    assert max(map(len, text.splitlines())) <= 80


async def test_no_daemon_is_one_message():
    port = free_port()
    with pytest.raises(RunError, match=f"no daemon answers at 127.0.0.1:{port}"):
        await ask(f"127.0.0.1:{port}")
    with pytest.raises(InputError, match="port 0"):
        await ask("127.0.0.1:0")


@pytest.mark.parametrize("answer", [{"text": "<html>"}, {"text": "[1]", "content_type": "application/json"}])
async def test_another_server_is_not_taken_for_the_daemon(answer):
    async def handle(_):
        return web.Response(**answer)

    runner = web.ServerRunner(web.Server(handle))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    with pytest.raises(RunError, match="is not this version of truesoc"):
        await ask(f"127.0.0.1:{runner.addresses[0][1]}")
    await runner.cleanup()


def test_the_daemon_serves_plotly_without_importing_it():
    code = "import sys, controller.daemon.web.page as page; page.page_routes(); sys.exit('plotly' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=90, check=False).returncode == 0
