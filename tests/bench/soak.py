"""Simulated weeks with random faults: python -m tests.bench.soak [DAYS] [SEED] [modbus|opcua]

Each command is judged where it arrives, in the emulator. That shares the daemon's process, so the daemon's memory
is overstated by the emulator's. Ticks are five minutes apart, but five seconds in the first minutes of a fault, so
that the checks which need a quick tick see it too.
"""

import asyncio
import io
import logging
import os
import random
import signal
import sys
import tempfile
from collections import Counter
from typing import get_args

import psutil

from controller.backtest.scenario import Scenario
from controller.cli.demo_site import open_site
from controller.daemon.store.folder import StateFolder
from controller.record.export import write_csv
from controller.record.folder import RecordFolder
from sim.faults import NO_VALUE, Kind
from tests.support import make_config

TICK_S, RETENTION_DAYS, MOST_MB = 300, 7, 300
FAULTS_A_DAY = 12
QUICK_TICK_S, QUICK_FOR_S = 5, 120
SLACK_MW = 0.002
"""What a register's resolution may add."""
FIELDS = (
    "soc",
    "power_mw",
    "frequency_hz",
    "charge_limit_mw",
    "discharge_limit_mw",
    "charged_mwh",
    "heartbeat",
)
FORMS = {
    "stuck": (
        {"field": "frequency_hz"},
        {"field": "soc"},
        {"field": "soc", "value": 0},
        {"field": "soc", "value": 1},
        {"field": "discharge_limit_mw", "value": 655},
    ),
    "coarse": ({"field": "frequency_hz", "value": 0.1}, {"field": "soc", "value": 0.01}),
    "setpoint_lapse": ({}, {"for_seconds": 5, "every_seconds": 15}),
    "trickle": ({}, {"value": 0.2, "for_seconds": 2, "every_seconds": 8}),
}
"""The forms in which a kind shows in the field. One that repeats is cleared at the next full hour."""


def inject(site, rng):
    kind = rng.choice([*get_args(Kind), "solver_killed"])
    if kind == "solver_killed":
        if pid := site.daemon.planning.solver.pid:
            os.kill(pid, signal.SIGKILL)
        return kind
    details = {"after_seconds": rng.uniform(0, 30), "for_seconds": rng.uniform(10, 4 * TICK_S)}
    if kind in NO_VALUE:
        details["field"] = rng.choice(FIELDS)
    elif kind in FORMS:
        details |= rng.choice(FORMS[kind])
    values = {"slow": 0.5, "derated": rng.uniform(0, 0.9), "soc_step": rng.uniform(-0.05, 0.05)}
    site.emulator.inject(kind, **details, **{"value": values[kind]} if kind in values else {})
    return kind


def outside_limits(site):
    """Whether the command that the device has just taken asks for more than it shows that it can do."""
    inverter, rated_mw = site.emulator.inverter, site.emulator.plant.spec.power_mw
    shown, power_mw, reserve_mw = inverter.measure(), inverter.setpoint_mw, inverter.reserve_mw
    limit_mw = shown.discharge_limit_mw if power_mw > 0 else shown.charge_limit_mw
    doubted = site.daemon.core.snapshot.doubt is not None
    return (
        abs(power_mw) + reserve_mw > (min(limit_mw, rated_mw) if power_mw else rated_mw) + SLACK_MW
        or not 0 <= reserve_mw <= site.daemon.core.sold_mw.get("fcr", 0) + SLACK_MW
        or (doubted and power_mw != 0)
    )


async def soak(scenario, protocol, rng):
    faults, commands, outside, most_mb = Counter(), 0, 0, 0
    alarms, before, ticks = Counter(), set(), 0
    async with open_site(scenario, protocol, timeout_seconds=0.25, connect_seconds=2) as site:
        daemon, process = site.daemon, psutil.Process()
        quick = False
        for now_s in range(scenario.start_s, scenario.end_s, TICK_S):
            if now_s % 3600 == 0:
                site.emulator.clear("setpoint_lapse")
                site.emulator.clear("trickle")
            for tick_s in range(now_s, now_s + (QUICK_FOR_S if quick else 1), QUICK_TICK_S):
                await site.tick(tick_s)
                ticks += 1
                alarms.update(daemon.alarms.keys() - before)
                before = set(daemon.alarms)
                if daemon.device.in_force and not site.emulator.inverter.fault("ignored_writes"):
                    commands += 1
                    outside += outside_limits(site)
                if quick and tick_s == now_s:
                    faults[inject(site, rng)] += 1
            days, seconds = divmod(now_s + TICK_S - scenario.start_s, 86400)
            if seconds % 3600 == TICK_S or not seconds:
                sizes_mb = [part.memory_info().rss / 1e6 for part in (process, *process.children())]
                most_mb = max(most_mb, sum(sizes_mb))
            if not seconds and (days % 5 == 0 or days == 1):
                files = len(list((scenario.config.state_dir / "outbox").iterdir()))
                print(
                    f"day {days}: daemon {sizes_mb[0]:.0f} MB, solver {sum(sizes_mb[1:]):.0f} MB, store "
                    f"{daemon.writer.store.size_bytes / 1e6:.2f} MB, {files} bid files, "
                    f"{process.num_fds()} descriptors",
                    flush=True,
                )
            quick = rng.random() < FAULTS_A_DAY * TICK_S / 86400
        run = await site.finish(scenario.end_s)
    print(
        f"{faults.total()} faults of {len(faults)} kinds; {commands} commands, {outside} outside the limits"
    )
    print("alarms:", ", ".join(f"{name} {count}" for name, count in alarms.most_common()))
    folder = RecordFolder(StateFolder(scenario.config.state_dir).record)
    recorded = write_csv(folder, scenario.start_s, scenario.end_s, io.StringIO()).rows
    print(f"{recorded} of {ticks} ticks are in the record")
    print(f"most memory {most_mb:.0f} MB; {run.plans} plans, {run.plan_failures} failed; policy {run.policy}")
    print(
        f"reserve short in {run.shortfall_share:.2%} of the time; margin coverage {run.margin_coverage:.1%}"
    )
    return outside == 0 and recorded == ticks and most_mb < MOST_MB


def main(days="30", seed="0", protocol="modbus"):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        keys = {
            "emulator__tick_seconds": TICK_S,
            "store__retention_days": RETENTION_DAYS,
            "control__fcr": "device",
        }
        config = make_config(state_dir=folder, seed=int(seed), http__listen="127.0.0.1:0", **keys)
        return asyncio.run(
            soak(Scenario.of(config, None, 24 * int(days)), protocol, random.Random(int(seed)))
        )


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
