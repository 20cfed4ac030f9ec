"""Kill the daemon at random moments while a trader works with it: python -m tests.bench.kills [KILLS] [SEED]

The daemon is a process of its own, with its solver, on a clock that gains 5 minutes a tick. The emulator and the
trader live here. A third of the kills are aimed to within milliseconds of a bid or an award being stored.
"""

import asyncio
import contextlib
import csv
import json
import mmap
import random
import sqlite3
import sys
import tempfile
from collections import Counter
from pathlib import Path

import aiohttp
import psutil

from controller.backtest.plant import build_plant
from controller.daemon.assembly import open_daemon
from controller.prices.load import load_prices
from sim.emulator import Emulator
from tests.support import at, make_config

START_S, TICK_S = at("2024-06-01T05:00+02:00"), 300
TOKEN = "a-token-for-the-benchmark"
TERMS = "market", "start", "end", "side", "size_mw", "limit_price"


def config_of(folder, **keys):
    timing = {
        "control__tick_seconds": TICK_S,
        "device__revert_seconds": 3 * TICK_S,
        "device__timeout_seconds": 20,
    }
    own = {"state_dir": folder / "state", "http__listen": "127.0.0.1:0", "store__retention_days": 3660}
    return make_config(market__awards="external", control__fcr="device", **timing, **own, **keys)


def shared_clock(folder):
    """One number that both processes see, and that outlives a kill."""
    with (folder / "clock").open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 8)).cast("q")


async def be_the_daemon(folder, url):
    config, clock = config_of(folder, device__url=url), shared_clock(folder)
    prices = load_prices(config, clock[0], clock[0] + 5 * 86400)
    async with open_daemon(config, prices, lambda: clock[0], token=TOKEN) as daemon:
        save = daemon.writer.store.save

        def announced_save(changes):
            if changes.placed or changes.awarded:
                print("storing", flush=True)
            return save(changes)

        daemon.writer.store.save = announced_save
        print(daemon.url, flush=True)
        while True:
            await daemon.tick()
            await daemon.planning.job.finished()
            print("tick", flush=True)
            await asyncio.sleep(0.02)
            clock[0] += TICK_S
            if clock[0] % 3600 == 0:
                daemon.core.planning.request("hourly")


class Trader:
    def __init__(self, state, rng):
        self.state, self.rng = state, rng
        self.bids, self.answers, self.acknowledged, self.dropped_off = {}, {}, {}, {}
        self.batches, self.inodes = {}, {}
        self.found = Counter()

    def see(self, bid):
        terms = [str(bid[name]) for name in TERMS]
        self.found["ids seen with other terms"] += self.bids.setdefault(bid["id"], terms) != terms

    def read_outbox(self):
        for file in (self.state / "outbox").glob("[!.]*"):
            inode = file.stat().st_ino
            self.found["files written twice"] += self.inodes.get(file.name, inode) != inode
            if self.inodes.get(file.name) != inode:
                self.inodes[file.name], text = inode, file.read_text()
                rows = (
                    json.loads(text)["bids"]
                    if file.suffix == ".json"
                    else list(csv.DictReader(text.splitlines()))
                )
                ids = [row["id"] for row in rows]
                self.found["auctions bid twice"] += self.batches.setdefault(file.stem, ids) != ids
                for row in rows:
                    self.see(row)

    def read_inbox(self):
        for name in [name for name in self.dropped_off if (self.state / "inbox/taken" / name).exists()]:
            self.acknowledged |= self.dropped_off.pop(name)

    async def work(self, url):
        async with aiohttp.ClientSession(url, headers={"Authorization": f"Bearer {TOKEN}"}) as http:
            while True:
                async with http.get("/api/bids") as response:
                    bids = (await response.json())["bids"]
                for bid in bids:
                    self.see(bid)
                self.read_outbox()
                self.read_inbox()
                # An acknowledged award is never sent again, so one that is lost stays lost.
                sent = {*self.acknowledged, *(key for awards in self.dropped_off.values() for key in awards)}
                if unanswered := [bid for bid in bids if bid["id"] not in sent]:
                    await self.answer(http, unanswered[: self.rng.randint(1, 8)])
                await asyncio.sleep(0.01)

    async def answer(self, http, bids):
        shares = 1, 1, 1, 1, 0.5, 0
        awards = {
            b["id"]: self.answers.setdefault(b["id"], b["size_mw"] * self.rng.choice(shares)) for b in bids
        }
        message = json.dumps([{"id": key, "awarded_mw": mw} for key, mw in awards.items()])
        if self.rng.random() < 0.3:
            name = f"{bids[0]['id']}.json"
            (self.state / "inbox/draft").write_text(message)
            (self.state / "inbox/draft").rename(self.state / "inbox" / name)
            self.dropped_off[name] = awards
            return
        async with http.post("/api/awards", data=message) as response:
            self.found["awards refused"] += response.status != 200
            self.acknowledged |= awards if response.status == 200 else {}


async def one_life(folder, url, trader, rng, moment):
    command = sys.executable, "-m", "tests.bench.kills", "daemon", folder, url
    process = await asyncio.create_subprocess_exec(
        *command, stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.DEVNULL
    )

    async def said(word):
        while not (line := await process.stdout.readline()).startswith(word):
            assert line, "the daemon ended by itself"
        return line.decode().strip()

    work = None
    try:
        if moment == "starting":
            await asyncio.sleep(rng.uniform(0, 3))
        else:
            work = asyncio.create_task(trader.work(await said(b"http")))
            await said(b"tick")
            if moment == "storing":
                for _ in range(rng.randint(1, 4)):
                    await said(b"storing")
            await asyncio.sleep(rng.uniform(0, 0.015 if moment == "storing" else 2))
        solvers = psutil.Process(process.pid).children()
    finally:
        process.kill()
    await process.wait()
    if work:
        work.cancel()
        with contextlib.suppress(asyncio.CancelledError, aiohttp.ClientError):
            await work
    trader.found["kills inside a transaction"] += (folder / "state/truesoc.db-journal").exists()
    for _ in range(200):
        if not (solvers := [solver for solver in solvers if is_alive(solver)]):
            break
        await asyncio.sleep(0.05)
    trader.found["solvers left behind"] += len(solvers)


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


async def main(kills=100, seed=0):
    rng = random.Random(seed)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "clock").write_bytes(START_S.to_bytes(8, sys.byteorder))
        clock, trader = shared_clock(folder), Trader(folder / "state", rng)
        async with Emulator(
            build_plant(config_of(folder), START_S), lambda: clock[0], modbus_port=0
        ) as emulator:
            for _ in range(kills):
                moment = rng.choices(["starting", "storing", "running"], [1, 3, 6])[0]
                await one_life(folder, emulator.url("modbus"), trader, rng, moment)
        # One clean start and stop, which has to finish any files that the last kill cut short.
        config = config_of(folder, device__url=emulator.url("modbus"))
        async with open_daemon(
            config, await asyncio.to_thread(load_prices, config, clock[0], clock[0]), lambda: clock[0]
        ):
            pass
        trader.read_outbox()
        trader.read_inbox()
        with contextlib.closing(sqlite3.connect(folder / "state/truesoc.db")) as database:
            stored = {key: json.loads(text) for key, text in database.execute("SELECT id, json FROM bids")}
        awarded = {
            key: abs(bid["awarded_mw"]) for key, bid in stored.items() if bid["awarded_mw"] is not None
        }
        found, inside = dict(trader.found), trader.found["kills inside a transaction"]
        del found["kills inside a transaction"]
        found |= {
            "acknowledged awards lost": sum(
                awarded.get(key) != mw for key, mw in trader.acknowledged.items()
            ),
            "published bids lost": len(trader.bids.keys() - stored.keys()),
            "stored bids with no file": len(
                stored.keys() - {key for ids in trader.batches.values() for key in ids}
            ),
            "award files refused": len(list(folder.glob("state/inbox/refused/*.json"))),
            "damaged stores": len(list(folder.glob("state/damaged-*"))),
        }
    print(
        f"{kills} kills, {inside} of them inside a transaction, over {(clock[0] - START_S) / 86400:.1f} simulated days"
    )
    print(
        f"{len(trader.bids)} bids in {len(trader.batches)} batches, {len(trader.acknowledged)} acknowledged awards"
    )
    print("\n".join(f"{name}: {count}" for name, count in found.items()))
    return any(found.values()) or not trader.acknowledged


if __name__ == "__main__":
    if sys.argv[1:2] == ["daemon"]:
        asyncio.run(be_the_daemon(Path(sys.argv[2]), sys.argv[3]))
    sys.exit(asyncio.run(main(*map(int, sys.argv[1:]))))
