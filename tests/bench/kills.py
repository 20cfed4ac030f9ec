"""Kill the daemon at random moments while a trader works with it: python -m tests.bench.kills [KILLS] [SEED]

The daemon is a process of its own, on a clock that gains 5 minutes a tick. The emulator and the trader live here. The
trader sends awards, positions and corrections, and repeats a message only until it is acknowledged. Half of the kills
are aimed to within milliseconds of a transaction that holds one of these, or a bid.

Each daemon is forked from a process that has its imports, and only each tenth starts a solver process of its own.
"""

import asyncio
import contextlib
import csv
import json
import mmap
import os
import random
import signal
import sys
import tempfile
from collections import Counter
from pathlib import Path

import aiohttp
import psutil

from controller.backtest.plant import build_plant
from controller.daemon.assembly import open_daemon
from controller.daemon.store.reader import Reader, copy_of
from controller.market.deals import Bid
from controller.prices.load import load_prices
from controller.times import iso
from sim.emulator import Emulator
from tests.bench.trader import SolverInProcess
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
    quick = {"margin__policy": "fixed", "planner__horizon_hours": 48}
    return make_config(market__awards="external", control__fcr="device", **timing, **own, **quick, **keys)


def shared_clock(folder):
    """One number that all processes see, and that outlives a kill."""
    with (folder / "clock").open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 8)).cast("q")


def fork_daemons(folder, url):
    """One for each line on stdin."""
    config = config_of(folder, device__url=url)
    prices, solver = load_prices(config, START_S, START_S + 90 * 86400), SolverInProcess(config)
    for line in sys.stdin:
        if not (pid := os.fork()):
            print(f"pid {os.getpid()}", flush=True)
            asyncio.run(
                be_the_daemon(config, prices, shared_clock(folder), None if "child" in line else solver)
            )
        os.waitpid(pid, 0)
        print("\nended", flush=True)


async def be_the_daemon(config, prices, clock, solver):
    async with open_daemon(config, prices, lambda: clock[0], token=TOKEN, solver=solver) as daemon:
        save = daemon.writer.store.save

        def announced_save(changes):
            if changes.placed or changes.amended:
                print("storing", flush=True)
            return save(changes)

        daemon.writer.store.save = announced_save
        print(daemon.url, flush=True)
        while True:
            # Plans are slow and not what is tested, so they are made only while a gate waits for one.
            daemon.planning.enabled = solver is None or bool(daemon.core.trading.auctions.due(clock[0]))
            await daemon.tick()
            await daemon.planning.job.finished()
            print("tick", flush=True)
            await asyncio.sleep(0.03)
            clock[0] += TICK_S


class Trader:
    def __init__(self, state, rng, clock):
        self.state, self.rng, self.clock = state, rng, clock
        self.bids, self.batches, self.inodes = {}, {}, {}
        self.said = {}
        """For each id, every version that was sent."""
        self.unsent, self.dropped_off = [], {}
        """The messages that are not yet acknowledged, to be sent over HTTP or lying in the inbox."""
        self.found, self.messages = Counter(), 0

    def see(self, bid):
        terms = [str(bid[name]) for name in TERMS]
        self.found["ids seen with other terms"] += self.bids.setdefault(bid["id"], terms) != terms

    def read_outbox(self):
        for file in (self.state / "outbox").glob("[!.]*"):
            inode = file.stat().st_ino
            self.found["files written twice"] += self.inodes.get(file.name, inode) != inode
            if self.inodes.get(file.name) != inode:
                self.inodes[file.name], text = inode, file.read_text()
                is_json = file.suffix == ".json"
                rows = json.loads(text)["bids"] if is_json else list(csv.DictReader(text.splitlines()))
                ids = [row["id"] for row in rows]
                self.found["auctions bid twice"] += self.batches.setdefault(file.stem, ids) != ids
                for row in rows:
                    self.see(row)

    def read_inbox(self):
        for name in [name for name in self.dropped_off if (self.state / "inbox/taken" / name).exists()]:
            del self.dropped_off[name]

    async def work(self, url, *, finishing=False):
        async with aiohttp.ClientSession(url, headers={"Authorization": f"Bearer {TOKEN}"}) as http:
            while not finishing or self.unsent or self.dropped_off:
                async with http.get("/api/bids?status=pending") as response:
                    for bid in (await response.json())["bids"]:
                        self.see(bid)
                self.read_outbox()
                self.read_inbox()
                if not (finishing or self.unsent):
                    self.write()
                if self.unsent:
                    kind, rows = self.unsent[0]
                    async with http.post(f"/api/{kind}", json={kind: rows}) as response:
                        self.found["messages refused"] += response.status != 200
                    self.unsent.pop(0)
                await asyncio.sleep(0.02)

    def write(self):
        rng = self.rng
        waiting = {row["id"] for rows in self.dropped_off.values() for row in rows}
        unanswered = [key for key in self.bids if key not in self.said]
        settled = [key for key in list(self.said)[-300:] if key not in waiting]
        if unanswered and rng.random() < 0.7:
            rows = [self.version({"id": key}) for key in unanswered[: rng.randint(1, 8)]]
        elif settled and rng.random() < 0.6:
            rows = [self.version(self.said[rng.choice(settled)][-1] | {"correction": True})]
        else:
            start_s = self.clock[0] // 900 * 900 + 900 * rng.randint(-4, 20)
            span = {"start": iso(start_s), "end": iso(start_s + 900 * rng.randint(1, 4))}
            side = rng.choice(["sell", "buy"])
            rows = [self.version({"id": f"T{len(self.said)}", "market": "intraday", "side": side} | span)]
        kind, self.messages = "positions" if "market" in rows[0] else "awards", self.messages + 1
        if rng.random() < 0.3:
            (self.state / "inbox/draft").write_text(json.dumps({kind: rows}))
            (self.state / "inbox/draft").rename(self.state / f"inbox/{self.messages}.json")
            self.dropped_off[f"{self.messages}.json"] = rows
        else:
            self.unsent.append((kind, rows))

    def version(self, row):
        """Its price tells it from every other version."""
        versions, share = self.said.setdefault(row["id"], []), self.rng.choice([1, 1, 1, 0.5, 0])
        size = (
            {"size_mw": share / 4}
            if "market" in row
            else {"awarded_mw": float(self.bids[row["id"]][4]) * share}
        )
        versions.append(row | size | {"price": 50.0 + len(versions)})
        return versions[-1]


async def one_life(forker, folder, trader, rng, moment):
    async def said(word):
        while not (line := await forker.stdout.readline()).startswith(word):
            assert line not in (b"", b"ended\n"), "the daemon ended by itself"
        return line.decode().strip()

    forker.stdin.write(b"child\n" if rng.random() < 0.1 else b"\n")
    pid, work = int((await said(b"pid")).split()[1]), None
    try:
        if moment == "starting":
            await asyncio.sleep(rng.uniform(0, 0.5))
        else:
            url = await said(b"http")
            await said(b"tick")
            work = asyncio.create_task(trader.work(url, finishing=moment == "last"))
            for _ in range(rng.randint(1, 10) if moment == "storing" else 0):
                await said(b"storing")
            await (
                work
                if moment == "last"
                else asyncio.sleep(rng.uniform(0, 0.015 if moment == "storing" else 0.6))
            )
        solvers = psutil.Process(pid).children()
    finally:
        os.kill(pid, signal.SIGKILL)
    await said(b"ended")
    if work:
        work.cancel()
        with contextlib.suppress(asyncio.CancelledError, aiohttp.ClientError):
            await work
    for _ in range(200):
        if not (solvers := [solver for solver in solvers if is_alive(solver)]):
            break
        await asyncio.sleep(0.05)
    trader.found["solvers left behind"] += len(solvers)
    return (folder / "state/truesoc.db-journal").exists()


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def faults(state, trader):
    with copy_of(state / "truesoc.db") as copy:
        store = Reader(copy)
        deals, quarters, memory = list(store.deals(0, 4e9)), list(store.quarters(0, 4e9)), store.memory
    kept = {deal.id: [(abs(version.power_mw), version.price) for version in deal.versions] for deal in deals}
    said = {
        key: [(row.get("awarded_mw", row.get("size_mw")), row["price"]) for row in rows]
        for key, rows in trader.said.items()
    }
    bids = {deal.id for deal in deals if isinstance(deal, Bid)}
    booked = {
        (quarter.start_s, key): terms.power_mw for quarter in quarters for key, terms in quarter.deals.items()
    }
    starts_s = {quarter.start_s for quarter in quarters}
    owed = {
        (start_s, deal.key): deal.position_mw
        for deal in deals
        for start_s in starts_s.intersection(range(deal.start_s, deal.end_s, 900))
    }
    return {
        **trader.found,
        "versions lost": sum(
            (Counter(rows) - Counter(kept.get(key, []))).total() for key, rows in said.items()
        ),
        "versions doubled": sum(
            (Counter(rows) - Counter(said.get(key, []))).total() for key, rows in kept.items()
        ),
        "quarter hours booked with other terms": len(booked.items() ^ owed.items()),
        "cents between the totals and the quarter hours": round(
            100 * abs(memory.revenue.net_eur - sum(quarter.revenue.net_eur for quarter in quarters))
        ),
        "published bids lost": len(trader.bids.keys() - bids),
        "stored bids with no file": len(bids - {key for ids in trader.batches.values() for key in ids}),
        "files refused": len(list(state.glob("inbox/refused/*.json"))),
        "damaged stores": len(list(state.glob("*damaged*"))),
    }


async def main(kills=300, seed=0):
    rng, inside = random.Random(seed), 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "clock").write_bytes(START_S.to_bytes(8, sys.byteorder))
        clock = shared_clock(folder)
        trader, plant = Trader(folder / "state", rng, clock), build_plant(config_of(folder), START_S)
        async with Emulator(plant, lambda: clock[0], modbus_port=0) as emulator:
            command = sys.executable, "-m", "tests.bench.kills", "daemon", folder, emulator.url("modbus")
            pipe = asyncio.subprocess.PIPE
            forker = await asyncio.create_subprocess_exec(
                *command, stdin=pipe, stdout=pipe, stderr=asyncio.subprocess.DEVNULL
            )
            try:
                for moment in [
                    *rng.choices(["starting", "storing", "running"], [1, 5, 4], k=kills - 1),
                    "last",
                ]:
                    inside += await one_life(forker, folder, trader, rng, moment)
            finally:
                forker.stdin.close()
                await forker.wait()
        # One clean start and stop, which has to finish any files that the last kill cut short.
        config = config_of(folder, device__url=emulator.url("modbus"))
        prices = await asyncio.to_thread(load_prices, config, clock[0], clock[0])
        async with open_daemon(config, prices, lambda: clock[0]):
            pass
        trader.read_outbox()
        found = faults(folder / "state", trader)
    positions, versions = len(trader.said.keys() - trader.bids), sum(map(len, trader.said.values()))
    days = (clock[0] - START_S) / 86400
    print(f"{kills} kills, {inside} of them inside a transaction, over {days:.1f} simulated days")
    print(
        f"{len(trader.bids)} bids, {len(trader.said) - positions} awards, {positions} positions and "
        f"{versions - len(trader.said)} corrections, all acknowledged"
    )
    print("\n".join(f"{name}: {count}" for name, count in found.items()))
    return any(found.values()) or not trader.said


if __name__ == "__main__":
    if sys.argv[1:2] == ["daemon"]:
        sys.exit(fork_daemons(Path(sys.argv[2]), sys.argv[3]))
    sys.exit(asyncio.run(main(*map(int, sys.argv[1:]))))
