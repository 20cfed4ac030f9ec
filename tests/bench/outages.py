"""Link outages leave nothing behind: python -m tests.bench.outages [OUTAGES]

Daemon and emulator share this process, so the counts hold both ends of each connection.
"""

import asyncio
import gc
import logging
import random
import sys
import tempfile
import threading
from pathlib import Path

import psutil
from asyncua import Client

from tests.daemon.rig import open_site, sold

KINDS = "dropped", "silent", "slow", "short_reply", "exception_reply", "reboot"


async def census(site):
    await asyncio.sleep(1)  # Requests that were held back run out.
    gc.collect()
    process = psutil.Process()
    return {
        "sockets": len(process.net_connections("all")),
        "descriptors": process.num_fds(),
        "tasks": len(asyncio.all_tasks()),
        "device connections": site.emulator.connections,
        "OPC UA clients": sum(isinstance(thing, Client) for thing in gc.get_objects()),
    }, f"{threading.active_count()} threads, {process.memory_info().rss / 1e6:.0f} MB"


async def measure(protocol, outages):
    rng, counts = random.Random(0), []
    with tempfile.TemporaryDirectory() as folder:
        device = {"timeout_seconds": 0.1, "connect_seconds": 0.5}
        async with open_site(Path(folder), protocol, bids=sold()[:1], device=device) as site:
            for outage in range(outages + 1):
                await site.until(lambda: site.core.mode.name == "running" and site.daemon.device.in_force)
                assert site.plant.reserve_mw == 4
                if outage % (outages // 5) == 0:
                    count, note = await census(site)
                    counts.append(count)
                    print(
                        f"{protocol}, after {outage}: {', '.join(f'{n} {name}' for name, n in count.items())}; {note}"
                    )
                kind = rng.choice(KINDS)
                site.emulator.inject(kind, for_seconds=10, **{"value": 0.2} if kind == "slow" else {})
                for _ in range(rng.randint(1, 2)):
                    await site.tick()
                    assert not site.daemon.device.up
                site.emulator.clear()
    return all(count[name] <= counts[0][name] for count in counts for name in count)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    flat = [asyncio.run(measure(protocol, int([*sys.argv, 500][1]))) for protocol in ("modbus", "opcua")]
    sys.exit(not all(flat))
