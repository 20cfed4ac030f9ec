"""The status page in Chromium and `truesoc status`, against a real daemon."""

import asyncio
import json
import re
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
from controller.times import iso
from deploy.generate import alert_rules
from tests.pages.browser import fits_a_phone, opened, series
from tests.support import free_port, make_config

HOSTILE = "<img src=x onerror=alert(1)> \x1b[2J[bold]"
SHOW = """([status, selector]) => {
  showStatus(status, []);
  return [...document.querySelectorAll(selector)].map(node => node.innerText).join("|");
}"""
FCR_TILE = "#tiles div:nth-child(4) .value"


def alarm(name, text="a cause"):
    return {"alarms": [{"name": name, "text": text, "since": "2024-06-01T04:10:00Z"}]}


def in_both_periods(**figures):
    return {period: {"reserves": {"fcr": figures}} for period in ("today", "month")}


LOOKS = [
    ({}, f"{FCR_TILE}.good", "held"),
    ({"fcr": {"state": "delivered"}}, f"{FCR_TILE}.good", "delivered"),
    ({"fcr": {"state": "not_delivered"}}, f"{FCR_TILE}.bad", "not delivered"),
    ({"fcr": {"state": "not_held"}}, f"{FCR_TILE}.bad", "not held"),
    ({"fcr": {"state": "unknown"}}, f"{FCR_TILE}.warn", "unknown"),
    ({"fcr": {"state": None}}, f"{FCR_TILE}.warn", "unknown"),
    ({"fcr": {"worst_case": {"short": True}}}, f"{FCR_TILE}.warn", "held, at risk"),
    ({"fcr": {"worst_case": {"short": None}}}, f"{FCR_TILE}.warn", "held, at risk"),
    (alarm("recalibration_overdue"), f"{FCR_TILE}.warn", "held"),
    ({"shadow": True}, f"{FCR_TILE}:not(.good)", "held (shadow)"),
    ({"ticking": False}, ".stalled #tiles .bad", "stalled"),
    (in_both_periods(unknown_seconds=0.4), "#compliance .warn", "1 s|1 s"),
    (in_both_periods(not_delivered_seconds=3900), "#compliance .bad", "1 h 5 min"),
    (in_both_periods(availability=0.99999), "#compliance .strong", "99.9 %"),
    ({"soc": {"discharge_margin": 0.12, "charge_margin": 0.03}}, "#tiles", "12.0 / +3.0"),
    ({"learned": {"usable_mwh": 9.0, "usable_margin_mwh": 0.18}}, "#battery", "9.0 MWh ± 2 %"),
    ({"cycles": {"in_period": 7.5, "budget": 7}}, "#battery .warn", "7.5 of 7.0 allowed"),
    ({}, "#tiles", "The trader does the bidding"),
    (
        {"paused": True, "standing_by": True, "resume": "2024-06-01T22:00:00Z"},
        "#alarms",
        "writes nothing to the device until 2 Jun 00:00",
    ),
    (
        alarm("undeliverable", "from 2024-06-01T10:00:00Z"),
        "#alarms .bad",
        "from 1 Jun 12:00 (since 1 Jun 06:10)",
    ),
    (alarm("bid_cut"), "#alarms .warn", "Bid cut"),
    ({"timezone": "America/St_Johns"}, "#summary", "2024-06-01 02:00:00"),
    ({"timezone": "UTC"}, "#summary", "2024-06-01 04:30:00"),
]
"""What is changed in a real status, where to look on the page, and what has to stand there."""


def merged(base, changes):
    nested = {key: merged(base[key], value) for key, value in changes.items() if isinstance(value, dict)}
    return base | changes | nested


def scenario(tmp_path, **keys):
    config = make_config(state_dir=tmp_path, http__listen="127.0.0.1:0", margin__policy="fixed", **keys)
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
            for text in (
                "running",
                f"{100 * core.learning.soc_range.estimated:.1f} %",
                "16.0 / +16.0",
                "in 45 min",
                "1 Jun 08:00",
            ):
                assert text in tiles
            assert "Sun 2 Jun" in await page.inner_text("#bids")
            assert "aFRR" not in await page.inner_text("main")
            assert not await page.is_visible("#traders")

            soc = await series(page, "State of charge")
            assert list(soc) == ["Reserve window", "SOC range", "Reported", "Estimated", "Planned"]
            assert soc["Reported"][-1] == ("2024-06-01 07:15:00", pytest.approx(100 * core.snapshot.soc))
            assert soc["Planned"][-1] == (
                "2024-06-04 07:00:00",
                pytest.approx(100 * core.planning.plan.soc[-1]),
            )
            sold = [bid for bid in core.trading.ledger.bids.values() if bid.product == "fcr"]
            drawn = (await series(page, "Bids (positive is discharge)"))["FCR"]
            assert max(y for _, y in drawn) == max(bid.power_mw for bid in sold)
            assert drawn[-1][0] == "2024-06-03 00:00:00"
            assert list(await series(page, "Day-ahead price")) == ["Synthetic", "Expected"]
            await fits_a_phone(page)

            assert faults == []
            assert not await page.is_visible("#silence")
            await running.aclose()
            await page.get_by_text("The daemon does not answer. What you see is from 1 Jun 07:15").wait_for()
            faults[:] = [fault for fault in faults if "net::ERR_" not in fault]


async def test_the_page_shows_the_traders_positions_and_keeps_the_states_apart(tmp_path):
    period = scenario(tmp_path, market__bidding=False)
    start, end = iso(period.start_s), iso(period.start_s + 7200)
    markup = "<img src=x onerror=alert(1)>" * 3
    sold = [(markup, "fcr", 2), ("more", "fcr", 1), ("up", "afrr_up", 1), ("cancelled", "intraday", 0)]
    positions = [
        {"id": name, "market": market, "start": start, "end": end, "side": "sell", "size_mw": size_mw}
        for name, market, size_mw in sold
    ]
    async with open_site(period, "modbus") as site:
        await site.tick(period.start_s)
        await site.daemon.intake.take(json.dumps({"positions": positions}).encode(), "HTTP")
        for now_s in range(period.start_s + 300, period.start_s + 1801, 300):
            await site.tick(now_s)
        real = status(site.daemon)
        async with opened(site.daemon.url) as (page, _):
            listed = await page.inner_text("#positions")
            assert f"FCR\t1 Jun 06:00 to 08:00\tsell 2.0 MW\t{markup}" in listed
            assert "cancelled" not in listed
            assert max(y for _, y in (await series(page, "Bids (positive is discharge)"))["FCR"]) == 3
            assert max(y for _, y in (await series(page, "aFRR sold and called"))["aFRR up"]) == 1
            # The positions came just after a tick, so no command held them until the next one.
            states = "FCR available\t83.3 %\t83.3 %\nHeld\t25 min\t25 min\nNot held\t5 min\t5 min"
            assert states in await page.inner_text("#compliance")
            net_eur = round(real["today"]["revenue"]["net_eur"])
            assert f"Net\t{net_eur}\t{net_eur}" in await page.inner_text("#money")
            await fits_a_phone(page)

            for changes, selector, wanted in LOOKS:
                found = await page.evaluate(SHOW, [merged(real, changes), selector])
                assert wanted in found, changes
            await check_the_charts_of_odd_histories(page)
            alarms = {
                re.search(r'alarm="(\w+)"', rule["expr"])[1]
                for rule in alert_rules()
                if "truesoc_alarm" in rule["expr"] and rule["labels"]["severity"] != "critical"
            }
            assert set(await page.evaluate("CAN_WAIT")) == alarms


async def check_the_charts_of_odd_histories(page):
    old_and_new = {
        "t": [0, 300, 600],
        "reported_soc": [0.5, 0.5, None],
        "centre": [0, 0.125, 0],
        "margin": [0.25, 0.5, 0.5],
        "discharge_margin": [None, 0.375, None],
        "charge_margin": [None, 0.125, None],
    }
    band, *_ = await page.evaluate("pastSoc", old_and_new)
    assert (band["low"], band["high"]) == ([25, 25, None], [75, 75, None])

    # Berlin's clocks go back at 01:00 UTC.
    night = [f"2024-10-27T{time}:00Z" for time in ("00:00", "00:45", "01:15", "02:00")]
    drawn = await page.evaluate(
        "times => (wall.setZone('Europe/Berlin'), onTheWall({t: times.map(secondsOf)}).t.map(utc))", night
    )
    assert [time[11:16] for time in drawn] == ["02:00", "02:45", "02:45", "03:00"]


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
