"""Whether anything that is read or sent delays a command: python -m tests.bench.shield [SECONDS] [idle]

`truesoc run` is a process of its own, with a store of 400 days, and so is each load. The emulator notes when each
write arrives. `idle` measures only what a site writes to its disk, which should have ten minutes or more.
"""

import asyncio
import contextlib
import json
import os
import resource
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import aiohttp
import psutil

from controller.core.memory import Memory
from controller.daemon.store.database import Changes, Entry, Store
from controller.margins.paper import AdaptiveState
from controller.market.calendar import Product
from controller.market.deals import Bid
from controller.market.settlement import Quarter, Service, Terms
from sim.emulator import Emulator
from sim.plant import Plant, PlantSpec
from tests.bench.study import table
from tests.daemon.rig import TOKEN, position, until
from tests.support import free_port

DAYS, DAY_S, CLIENTS, IDLERS, POSITIONS = 400, 86400, 200, 2000, 4000
ROUTES = ["metrics", "healthz", "", "static/plotly.min.js", "api/status", "api/plan", "api/headroom"]
ROUTES += ["api/bids?hours=72", "api/history?hours=72", "api/positions?hours=72"]
MOST_GAP_S = 1.2


def fill_store(folder, now_s):
    """Each day has FCR in every block, and an intraday order in every quarter hour. FCR is sold for today too."""
    today_s = int(now_s) // DAY_S * DAY_S
    memory = Memory(first_start_s=now_s, adaptive=AdaptiveState(0.1))

    def bid(product, start_s, seconds, power_mw):
        times = {
            "start_s": start_s,
            "end_s": start_s + seconds,
            "gate_s": start_s - 300,
            "results_s": start_s - 300,
        }
        return Bid(product=product, power_mw=power_mw, awarded_mw=power_mw, limit_price=50, **times)

    with contextlib.closing(Store(folder / "truesoc.db", 35)) as store:
        store._database.execute("PRAGMA synchronous = OFF")
        for day_s in range(today_s - DAYS * DAY_S, today_s + 1, DAY_S):
            bids, quarters = [bid(Product.FCR, day_s + n * 14400, 14400, 4) for n in range(6)], []
            for start_s in range(day_s, min(day_s + DAY_S, int(now_s) - 900), 900):
                bids.append(bid(Product.INTRADAY, start_s, 900, 0.3))
                quarters.append(quarter := Quarter(start_s, False))
                quarter.seconds, quarter.prices = 900, {Product.DAY_AHEAD: 81.23, Product.FCR: 17.5}
                quarter.deals = {
                    one.key: Terms.of(one) for one in (bids[(start_s - day_s) // 14400], bids[-1])
                }
                quarter.services[Product.FCR] = Service(paid_mwh=1, paid_seconds=900, seconds={"held": 900})
            placed = [Entry(one, one.id, filed=True) for one in bids]
            store.save(Changes(now_s=day_s, memory=memory, placed=placed, quarters=quarters))


async def read(url, seconds):
    """Prints how many answers were good, and how long the slowest took."""
    waits_s, end_s = [], time.monotonic() + float(seconds)

    async def client(http):
        while (began_s := time.monotonic()) < end_s:
            with contextlib.suppress(aiohttp.ClientError):
                async with http.get(url) as response:
                    async for _ in response.content.iter_any():
                        pass
                    waits_s.extend([time.monotonic() - began_s] * (response.status == 200))

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        await asyncio.gather(*(client(http) for _ in range(CLIENTS)))
    print(f"{len(waits_s)} answers, the slowest in {max(waits_s):.1f} s")


async def idle(url, seconds):
    host, port = url.split("/")[2].split(":")
    resource.setrlimit(resource.RLIMIT_NOFILE, (2 * IDLERS, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    # The daemon may cut the first ones before this process has seen them open.
    opened = await asyncio.gather(
        *(asyncio.open_connection(host, port) for _ in range(IDLERS)), return_exceptions=True
    )
    began_s = time.monotonic()
    async with aiohttp.ClientSession() as http, http.get(f"{url}metrics"):
        print(f"{len(opened)} sockets; a scrape behind them took {time.monotonic() - began_s:.1f} s")
    await asyncio.sleep(float(seconds))


async def send(url, _):
    """Two messages, which together reach nearly a year ahead. Then comes one more position."""
    first_s = (time.time() // DAY_S + 2) * DAY_S
    rows = [
        position(f"p{n}", "intraday", (-1) ** n * 0.1, first_s + 3600 * n, 1)
        for n in range(2 * POSITIONS + 1)
    ]
    async with aiohttp.ClientSession(headers={"Authorization": f"Bearer {TOKEN}"}) as http:
        for part in (rows[:POSITIONS], rows[POSITIONS:-1], rows[-1:]):
            async with http.post(f"{url}api/positions", data=json.dumps({"positions": part})) as response:
                assert response.status == 200, await response.text()
            await asyncio.sleep(3)
    print("taken")


async def run(*words):
    """What it prints last, and its peak memory."""
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", *words, stdout=asyncio.subprocess.PIPE
    )
    output, peak_kb = asyncio.create_task(process.communicate()), 0
    while not output.done():
        with contextlib.suppress(OSError, IndexError):
            status = await asyncio.to_thread(Path(f"/proc/{process.pid}/status").read_text)
            peak_kb = int(status.split("VmHWM:")[1].split()[0])
        await asyncio.sleep(0.1)
    assert process.returncode == 0, words
    return output.result()[0].decode().splitlines()[-1], peak_kb / 1000


async def loads(url, sets, folder, seconds):
    """Runs each in turn, and yields its name and its result."""
    for name, job, path in [
        *((f"{CLIENTS} clients on `/{route}`", "read", route) for route in ROUTES[:-1]),
        (f"{IDLERS:,} idle sockets", "idle", ""),
        (f"{POSITIONS:,} positions twice, and one more", "send", ""),
        (f"{CLIENTS} clients on `/{ROUTES[-1]}`", "read", ROUTES[-1]),
    ]:
        yield name, (await run(__spec__.name, "load", job, url + path, seconds))[0]
    first, last = (time.strftime("%F", time.gmtime(time.time() - days * DAY_S)) for days in (366, 1))
    for name, *words in (
        ("backup", "-o", f"{folder}/backup.db"),
        ("report", "--from", first, "--to", last, "-o", f"{folder}/year.html"),
    ):
        yield f"`{name}`", f"it took {(await run('controller', name, *words, *sets))[1]:.0f} MB"


async def main(seconds="10", only=None):
    writes_s = []

    async def watch(emulator):
        count = 0
        while True:
            if count != (count := emulator.writes):
                writes_s.append(time.monotonic())
            await asyncio.sleep(0.005)

    with tempfile.TemporaryDirectory(dir=os.environ.get("TMPDIR", "/var/tmp")) as name:
        fill_store(folder := Path(name), time.time())
        (folder / "token").write_text(TOKEN)
        async with Emulator(Plant(PlantSpec(), time.time()), time.time, modbus_port=0) as emulator:
            listen, watching = f"127.0.0.1:{free_port()}", asyncio.create_task(watch(emulator))
            keys = {"state_dir": folder, "device.url": emulator.url("modbus"), "http.listen": listen}
            keys |= {"http.token_file": folder / "token", "prices.source": "synthetic", "log.level": "error"}
            sets = [f"--set={key}={value}" for key, value in (keys | {"market.awards": "accept"}).items()]
            process = await asyncio.create_subprocess_exec(sys.executable, "-m", "controller", "run", *sets)
            try:
                await until(lambda: len(writes_s) > 20)
                daemon, rows = psutil.Process(process.pid), []

                def memory_mb():
                    return sum(one.memory_info().rss for one in (daemon, *daemon.children())) / 1e6

                if only == "idle":
                    before = daemon.io_counters().write_bytes
                    await asyncio.sleep(float(seconds))
                    daily_mb = (daemon.io_counters().write_bytes - before) / 1e6 * DAY_S / float(seconds)
                    print(f"{daily_mb:.0f} MB a day are written; daemon and solver take {memory_mb():.0f} MB")
                    return daily_mb <= 100
                rows.append(["None", 0, "", f"{memory_mb():.0f} MB"])
                del writes_s[:-1]
                async for load, result in loads(f"http://{listen}/", sets, folder, seconds):
                    gap_s = max(later - at_s for at_s, later in pairwise([*writes_s, time.monotonic()]))
                    rows.append([load, round(gap_s, 2), result, f"{memory_mb():.0f} MB"])
                    print(*rows[-1], sep="; ", file=sys.stderr)
                    del writes_s[:-1]
            finally:
                watching.cancel()
                process.terminate()
                await process.wait()
    table(["Load", "Longest gap, s", "Result", "Daemon and solver"], rows)
    return max(row[1] for row in rows) <= MOST_GAP_S


if __name__ == "__main__":
    if sys.argv[1:2] == ["load"]:
        asyncio.run({"read": read, "idle": idle, "send": send}[sys.argv[2]](*sys.argv[3:]))
    else:
        sys.exit(not asyncio.run(main(*sys.argv[1:])))
