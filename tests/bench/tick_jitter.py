"""How late the tick starts while a solve runs: python -m tests.bench.tick_jitter [SECONDS] [exact|usual]

`truesoc run` is a process of its own. It writes its record and is kept solving the exact MILP, and its routes are
read each second. Ticks are due on whole multiples of the tick, so the emulator can time each tick's first request
from outside. That figure includes the way there; the daemon's own histogram is shown beside it. Memory is judged
only with the `usual` planner.
"""

import asyncio
import contextlib
import io
import math
import os
import sys
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np
import psutil

from controller.daemon.operator.protocol import Instruction, send
from controller.daemon.store.folder import StateFolder
from controller.record.export import write_csv
from controller.record.folder import RecordFolder
from sim.emulator import Emulator
from sim.plant import Plant, PlantSpec
from tests.daemon.rig import parse_metrics, until
from tests.support import free_port

TICK_S = 0.25
MOST_LATE_MS, MOST_MB = 20, 250


async def main(seconds="180", planner="exact"):
    lateness_s = {}

    def clock():
        """The emulator looks at its clock when a request arrives."""
        tick, late_s = divmod(now_s := time.time(), TICK_S)
        lateness_s.setdefault(int(tick), late_s)
        return now_s

    with tempfile.TemporaryDirectory() as folder:
        async with Emulator(Plant(PlantSpec(), time.time()), clock, modbus_port=0) as emulator:
            keys = {
                "state_dir": folder,
                "device.url": emulator.url("modbus"),
                "http.listen": f"127.0.0.1:{free_port()}",
                "prices.source": "synthetic",
                "market.awards": "accept",
                "control.tick_seconds": TICK_S,
                "planner.exact": str(planner == "exact").lower(),
                "log.level": "error",
            }
            sets = (f"--set={key}={value}" for key, value in keys.items())
            process = await asyncio.create_subprocess_exec(sys.executable, "-m", "controller", "run", *sets)
            try:
                await until(lambda: emulator.writes > 50)
                (solver,) = psutil.Process(process.pid).children()
                first, busy_s, loads = math.ceil(time.time() / TICK_S), solver.cpu_times().user, []
                async with aiohttp.ClientSession(f"http://{keys['http.listen']}") as http:
                    for second in range(int(seconds)):
                        if second % 5 == 0:  # Asks for the next plan.
                            await asyncio.to_thread(
                                send, StateFolder(Path(folder)), Instruction(action="resume")
                            )
                        for path in ("/api/status", "/api/plan", "/api/bids", "/api/history", "/metrics"):
                            async with http.get(path) as response:
                                text = await response.text()
                        loads.append(os.getloadavg()[0])
                        await asyncio.sleep(1)
                ticks = range(first, int(time.time() / TICK_S))
                busy = (solver.cpu_times().user - busy_s) / (len(ticks) * TICK_S)
            finally:
                with contextlib.suppress(ProcessLookupError):
                    process.terminate()
                await process.wait()
        record = RecordFolder(StateFolder(Path(folder)).record)
        recorded = write_csv(record, first * TICK_S, ticks.stop * TICK_S, io.StringIO()).rows

    # A tick that never came counts as a whole tick late.
    late_ms = 1000 * np.array([lateness_s.get(tick, TICK_S) for tick in ticks])
    median, p99, worst = np.percentile(late_ms, [50, 99, 100])
    metrics = parse_metrics(text)
    within = metrics["tick_lateness_seconds_bucket{0.05}"] / metrics["tick_lateness_seconds_count"]
    print(
        f"{len(ticks)} ticks, seen at the device: median {median:.1f} ms, p99 {p99:.1f} ms, worst {worst:.1f} ms"
    )
    print(
        f"by the daemon's own count {within:.2%} began within 50 ms; {metrics['ticks_skipped_total']:.0f} skipped"
    )
    print(
        f"the solver used {busy:.0%} of a core; load average {np.mean(loads):.1f} on {os.cpu_count()} cores"
    )
    memory_mb = [metrics[f"resident_memory_bytes{{{name}}}"] / 1e6 for name in ("daemon", "solver")]
    print("memory: daemon {:.0f} MB, solver {:.0f} MB".format(*memory_mb))
    print(f"{recorded} of these ticks are in the record")
    small = planner == "exact" or sum(memory_mb) <= MOST_MB
    return p99 <= MOST_LATE_MS and small and recorded >= 0.99 * len(ticks)


if __name__ == "__main__":
    sys.exit(not asyncio.run(main(*sys.argv[1:])))
