"""The daemon in real time: as a process under a stand-in for systemd, and its loop with the scheduler."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import sys
import tempfile
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import aiohttp
import psutil
import pytest

from controller.daemon.device import Device
from controller.daemon.realtime import Service, serve
from controller.daemon.systemd import Notifier
from controller.errors import InputError
from controller.market.series import Prices, PriceSeries
from controller.prices.feed import PriceFeed
from sim.emulator import Emulator
from sim.faults import Fault
from sim.plant import Plant, PlantSpec
from tests.daemon.rig import DROOP_MW, START_S, TOKEN, LowFrequency, fill_store, open_site, sold, until
from tests.support import free_port, make_config, truesoc

CONFIG = """
state_dir = "state"
device = {{ url = "{url}", timeout_seconds = 20 }}
control = {{ tick_seconds = 0.05, ramp_per_second = 10, fcr = "device" }}
prices = {{ source = "synthetic" }}
http = {{ listen = "127.0.0.1:0", token_file = "token" }}
log = {{ format = "json" }}
"""


class Systemd(asyncio.DatagramProtocol):
    def __init__(self):
        self.messages = []

    def datagram_received(self, data, _):
        self.messages += data.decode().splitlines()

    async def fed(self, times):
        count = self.messages.count("WATCHDOG=1")
        await until(lambda: self.messages.count("WATCHDOG=1") >= count + times)


@contextlib.asynccontextmanager
async def daemon_process(folder):
    """Yields the process, what it has told systemd, and a function that reads its log."""
    with tempfile.TemporaryDirectory() as short, (folder / "log").open("wb") as log:
        transport, systemd = await asyncio.get_running_loop().create_datagram_endpoint(
            Systemd, f"{short}/notify", family=socket.AF_UNIX
        )
        environ = os.environ | {"NOTIFY_SOCKET": f"{short}/notify", "WATCHDOG_USEC": "120000000"}
        command = sys.executable, "-m", "controller", "run", "-c", folder / "site.toml"
        process = await asyncio.create_subprocess_exec(*command, stderr=log, env=environ)

        def lines():
            return [json.loads(line) for line in (folder / "log").read_text().split("\n")[:-1]]

        try:
            await until(lambda: systemd.messages or process.returncode is not None)
            assert systemd.messages[0] == "READY=1"
            yield process, systemd, lines
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()
            transport.close()


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


async def test_a_daemons_life_from_an_absent_device_over_kill_9_to_sigterm(tmp_path):
    ahead_s, now_s = 0, int(time.time()) // 900 * 900
    reserve, energy = sold(now_s)
    pending = replace(energy, end_s=now_s + 3600, awarded_mw=None)
    fill_store(tmp_path / "state", [reserve, pending], time.time())
    plant = Plant(PlantSpec(), time.time(), frequency=LowFrequency())
    away = [Fault(kind="dropped")]
    async with Emulator(plant, lambda: time.time() + ahead_s, modbus_port=0, faults=away) as emulator:
        (tmp_path / "site.toml").write_text(CONFIG.format(url=emulator.url("modbus")))
        (tmp_path / "token").write_text(TOKEN)

        async with daemon_process(tmp_path) as (process, systemd, log), aiohttp.ClientSession() as http:
            await systemd.fed(15)
            assert any(message.startswith("STATUS=offline; alarms:") for message in systemd.messages)
            await until(lambda: any(line.get("alarm") == "device_down" for line in log()))
            assert sum("modbus://" in line["message"] for line in log()) == 1
            url = next(line["message"].split()[-1] for line in log() if "status page" in line["message"])

            emulator.clear()
            await until(
                lambda: plant.setpoint_mw == 2 and any("planned" in line["message"] for line in log())
            )
            (solver,) = psutil.Process(process.pid).children()
            assert not any("highspy" in part.path for part in psutil.Process(process.pid).memory_maps())
            solver.suspend()
            award = {"id": pending.id, "awarded_mw": 1.5}
            async with http.post(
                f"{url}api/awards", json=award, headers={"Authorization": f"Bearer {TOKEN}"}
            ) as answer:
                process.kill()
            assert answer.status == 200
            await until(lambda: is_gone(solver) and not emulator.connections)
        ahead_s = 30
        emulator.sync()
        assert plant.power_mw == pytest.approx(DROOP_MW)

        async with daemon_process(tmp_path) as (process, systemd, log):
            await until(lambda: plant.setpoint_mw == 1.5)
            process.send_signal(signal.SIGTERM)
            assert await asyncio.wait_for(process.wait(), 120) == 0
            assert (plant.setpoint_mw, plant.reserve_mw, plant.droop_on) == (0, 4, True)
            await until(lambda: systemd.messages[-1] == "STOPPING=1")
            assert log()[-1]["message"] == "stopped"


class Recorder(Notifier):
    def __init__(self):
        self.fed = 0

    def send(self, *assignments):
        self.fed += "WATCHDOG=1" in assignments


@contextlib.asynccontextmanager
async def in_service(site, notifier):
    """The site's clock then runs in real time."""
    began, clock, stop = time.monotonic(), site.daemon.clock, asyncio.Event()
    site.daemon.clock = lambda: clock() + time.monotonic() - began
    feed = PriceFeed(site.daemon.config)
    service = Service(site.daemon, feed, notifier)
    task = asyncio.create_task(service.run(stop))
    try:
        await until(lambda: site.daemon.planning.outcomes or task.done())
        yield service
    finally:
        stop.set()
        await task
        await feed.close()


async def test_only_a_finished_tick_feeds_the_watchdog(tmp_path):
    async with (
        open_site(tmp_path, control__tick_seconds=0.02) as site,
        in_service(site, notifier := Recorder()),
    ):
        read, stuck, free = site.daemon.device.read, asyncio.Event(), asyncio.Event()

        async def hanging_read():
            stuck.set()
            await free.wait()
            return await read()

        site.daemon.device.read = hanging_read
        await stuck.wait()
        fed = notifier.fed
        await asyncio.sleep(0.2)
        unchanged = notifier.fed == fed
        free.set()
        assert unchanged
        await until(lambda: notifier.fed > fed and site.daemon.skipped_ticks >= 5)


async def test_the_scheduler_plans_on_the_hour_and_is_set_right_after_a_clock_step(tmp_path):
    async with (
        open_site(tmp_path, control__tick_seconds=0.02) as site,
        in_service(site, Recorder()) as service,
    ):
        scheduler, outcomes = service.scheduler, site.daemon.planning.outcomes
        plans = outcomes["ok"]
        scheduler.modify_job("hourly", next_run_time=datetime.now(UTC) - timedelta(minutes=5))
        await until(lambda: outcomes["ok"] > plans)
        assert f"{scheduler.get_job('hourly').next_run_time:%M:%S %Z}" == "00:00 UTC"

        # This is what the scheduler is left with when the system's clock goes back a day.
        scheduler.modify_job("hourly", next_run_time=datetime.now(UTC) + timedelta(days=1))
        site.clock.skew_s = -86400
        await until(
            lambda: scheduler.get_job("hourly").next_run_time <= datetime.now(UTC) + timedelta(hours=1)
        )
        await until(lambda: "clock_doubtful" in site.alarms)
        assert site.core.planning.plan.start_s == START_S


async def test_a_price_file_that_breaks_raises_an_alarm_and_takes_no_price_away(tmp_path):
    file = tmp_path / "prices.csv"

    def write_prices(price):
        hours = (datetime.fromtimestamp(START_S + 3600 * hour, UTC) for hour in range(-4, 44))
        (tmp_path / "draft").write_text(
            "time,price\n" + "".join(f"{hour.isoformat()},{price + n % 4}\n" for n, hour in enumerate(hours))
        )
        (tmp_path / "draft").replace(file)

    write_prices(50)
    keys = {"prices__source": "file", "prices__file": file, "prices__refresh_minutes": 0.001}
    async with open_site(tmp_path, control__tick_seconds=0.02, **keys) as site, in_service(site, Recorder()):
        assert site.core.planning.plan.prices["day_ahead"][0] == 50
        file.write_text("oops")
        await until(lambda: "price_source_failing" in site.alarms)
        assert (await site.get("api/status"))["prices"]["day_ahead_eur_mwh"] == 50
        write_prices(70)
        await until(lambda: "price_source_failing" not in site.alarms)
        assert (await site.metrics())["price_euros_per_joule{day_ahead}"] == pytest.approx(70 / 3.6e9)


async def test_a_price_server_that_never_answers_holds_up_no_tick(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.daemon.realtime.FIRST_TICK_WAITS_S", 0.01)
    monkeypatch.setattr("controller.daemon.realtime.FIRST_PLAN_WAITS_S", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        keys = {
            "prices__source": "energy-charts",
            "prices__energy_charts_url": f"http://127.0.0.1:{silent.getsockname()[1]}/price",
            "prices__fcr_source": "constant",
            "prices__timeout_seconds": 600,
        }
        async with open_site(tmp_path, control__tick_seconds=0.02, **keys) as site:
            site.core.trading.set_prices(Prices(PriceSeries.of()))
            async with in_service(site, Recorder()):
                await until(lambda: site.plant.setpoint_mw == 2)
                metrics = await site.metrics()
    assert (metrics["prices_stale"], metrics["alarm{prices_stale}"]) == (1, 1)
    assert "price_euros_per_joule{day_ahead}" not in metrics


def test_a_profile_with_no_droop_is_refused_for_fcr_by_the_device():
    with pytest.raises(InputError, match="droop"):
        Device(make_config(device__profile="sinexcel-pws2", control__fcr="device"))


def test_a_missing_config_gets_one_message(tmp_path):
    result = truesoc("run", "-c", "nowhere.toml", cwd=tmp_path)
    assert (result.returncode, result.stderr.count("\n"), list(tmp_path.iterdir())) == (2, 1, [])


async def test_the_watchdog_has_to_outlast_the_deadline_that_a_profile_brings(tmp_path, monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "10000000")
    device = {"device__profile": "huawei-luna2000", "device__url": f"modbus://127.0.0.1:{free_port()}"}
    config = make_config(state_dir=tmp_path, http__listen="127.0.0.1:0", market__fcr__enabled=False, **device)
    with pytest.raises(InputError, match="a tick may take 17 s"):
        await serve(config)
