"""Readers that crowd the HTTP server, on loopback. How late that makes the tick is a benchmark."""

import asyncio
import threading
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from ipaddress import ip_address
from urllib.parse import urlsplit

import psutil
import pytest

from controller.daemon.background import Disk
from controller.daemon.web import listings, routes, shield
from controller.errors import InputError
from tests.daemon.rig import ALL_WELL_MW, TOKEN, open_site


@pytest.mark.parametrize(
    "sent", [b"", b"GET /api/sta", b"GET /static/plotly.min.js HTTP/1.1\r\nHost: a\r\n\r\n"]
)
async def test_connections_that_idle_or_do_not_read_make_room(tmp_path, monkeypatch, sent):
    monkeypatch.setattr(shield, "MOST_CONNECTIONS", 8)
    monkeypatch.setattr(shield, "PATIENCE_S", 0.02)
    async with open_site(tmp_path) as site, AsyncExitStack() as idlers:
        await site.all_well()
        url = urlsplit(site.daemon.url)
        for _ in range(40):
            _, writer = await asyncio.open_connection(url.hostname, url.port)
            idlers.callback(writer.transport.abort)
            writer.write(sent)
        assert (await site.get("api/status"))["mode"] == "running"
        taken = [
            one for one in psutil.Process().net_connections() if one.laddr.port == url.port and one.raddr
        ]
        assert len(taken) <= 8
        await site.tick()
        assert (site.power_mw, site.alarms) == (ALL_WELL_MW, set())


async def test_more_clients_than_connections_are_all_served_and_share_their_answers(tmp_path, monkeypatch):
    made = []
    monkeypatch.setattr(listings, "plan", lambda _: made.append(1) or {"sum": sum(range(500_000))})
    async with open_site(tmp_path) as site:
        answers = await asyncio.gather(*(site.get("api/plan") for _ in range(100)))
    assert (len(answers), len(made) < 50) == (100, True)


async def test_reading_can_need_the_token(tmp_path):
    async with open_site(tmp_path, http__token_for_reading=True) as site:

        async def status(path, **more):
            async with site.http.get(site.daemon.url + path, **more) as response:
                return response.status

        basic = [
            {"Authorization": "Basic " + b64encode(f"anyone:{word}".encode()).decode()}
            for word in (TOKEN, "wrong")
        ]
        for path in ("", "metrics", "api/status", "static/charts.js"):
            given = {}, {"Authorization": "Basic !"}, basic[1], basic[0], {"Authorization": f"Bearer {TOKEN}"}
            assert [await status(path, headers=headers) for headers in given] == [401, 401, 401, 200, 200]
        assert await status("healthz") == 200
        assert (await site.post(None, json={"awards": []}))[0] == 401
        with pytest.raises(InputError, match="needs a token"):
            await site.start(token=None, http__token_for_reading=True)


async def test_only_an_address_beyond_loopback_is_warned_of(tmp_path, caplog, monkeypatch):
    async with open_site(tmp_path) as site:
        assert "the network can reach it" not in caplog.text
        monkeypatch.setattr(routes, "ip_address", lambda _: ip_address("192.0.2.1"))
        await site.start()
        assert "the network can reach it" in caplog.text


async def test_nothing_queues_up_behind_a_disk_that_hangs():
    thread, gate, done = ThreadPoolExecutor(1), threading.Event(), []
    disk = Disk(thread, deadline_s=0.01)
    for call in (gate.wait, *[lambda: done.append("late")] * 5):
        with pytest.raises(OSError, match="did not answer"):
            await disk.call(call)
    assert thread._work_queue.qsize() == 0
    gate.set()
    disk.deadline_s = 60
    await disk.call(done.append, "now")
    assert done == ["now"]
    thread.shutdown()
