"""The daemon itself: its mode, its alarms, its planner and its host."""

import os
from collections.abc import Mapping
from importlib import metadata

from controller.core.core import Core
from controller.core.modes import MODES
from controller.daemon.alarms import ALARMS
from controller.daemon.solver.process import Outcome
from controller.daemon.tick import Daemon
from controller.daemon.web.topics.metric import JOULES, WATTS, Json, Metric
from controller.times import iso

VERSION = metadata.version("truesoc")
PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")


def status(daemon: Daemon) -> Json:
    core, config, made_s = daemon.core, daemon.config, daemon.planning.made_s
    return {
        "version": VERSION,
        "time": iso(core.now_s),
        "ticking": daemon.ticking,
        "mode": core.mode.name,
        "mode_reason": core.mode.when,
        "shadow": config.control.shadow,
        "synthetic_prices": core.trading.prices.prices.synthetic,
        "preset": config.preset,
        "policy": config.margin.policy,
        "timezone": config.market.timezone,
        "battery": {"power_mw": config.battery.power_mw, "energy_mwh": config.battery.energy_mwh},
        "alarms": [
            {"name": name, "text": raised.text, "since": iso(raised.since_s)}
            for name, raised in daemon.alarms.items()
        ],
        "paused": core.memory.paused,
        "standing_by": core.instructions.standing_by,
        "resume": None if core.memory.resume_s is None else iso(core.memory.resume_s),
        "outages": outages(core),
        "plan": {
            "made": None if made_s is None else iso(made_s),
            "valid": core.valid_plan is not None,
            "seconds": daemon.planning.durations.last_s,
            "error": core.planning.error,
        },
    }


def outages(core: Core) -> list[Json]:
    coming = [outage for outage in core.memory.outages if outage.end_s > core.now_s]
    return [{"start": iso(outage.start_s), "end": iso(outage.end_s)} for outage in coming]


def _info(d: Daemon) -> Mapping[tuple[str, ...], int]:
    can = d.device.driver.capabilities
    return {(VERSION, d.config.preset, d.config.margin.policy, can.protocol, can.profile): 1}


def resident_bytes(pid: int | None) -> int | None:
    try:
        with open(f"/proc/{pid}/statm") as stream:  # noqa: PTH123
            return int(stream.read().split()[1]) * PAGE_BYTES
    except OSError:  # It has just ended, or this is not Linux.
        return None


# fmt: off
METRICS: dict[str, list[Metric]] = {
    "State": [
        Metric("info", "Always 1.", _info, ("version", "preset", "policy", "protocol", "profile")),
        Metric("mode", "1 for the operating mode in force.",
               lambda d: {mode.name: mode is d.core.mode for mode in MODES}, ("mode",)),
        Metric("alarm", "1 while the alarm is active.",
               lambda d: {name: name in d.alarms for name in ALARMS}, ("alarm",)),
        Metric("shadow", "1 in shadow mode, when nothing is written.", lambda d: d.config.control.shadow),
        Metric("standing_by", "1 while it is paused before the handover, when nothing is written.",
               lambda d: d.core.instructions.standing_by),
        Metric("rated_power_watts", "The configured power.", lambda d: d.config.battery.power_mw, scale=WATTS),
        Metric("rated_energy_joules", "The configured energy.", lambda d: d.config.battery.energy_mwh, scale=JOULES),
    ],
    "Planner": [
        Metric("plan_age_seconds", "Time since the plan in use was made.",
               lambda d: None if d.planning.made_s is None else d.clock() - d.planning.made_s),
        Metric("plans_total", "Planning steps, by how they ended.",
               lambda d: {outcome: d.planning.outcomes[outcome] for outcome in Outcome}, ("outcome",)),
        Metric("plan_duration_seconds", "The whole planning step.", lambda d: d.planning.durations),
        Metric("plan_last_seconds", "How long the last one took.", lambda d: d.planning.durations.last_s),
        Metric("solver_starts_total", "Solver processes started. More than one means a hang or a crash.",
               lambda d: d.planning.solver.starts),
    ],
    "Host": [
        Metric("tick_timestamp_seconds", "The time of the last tick.", lambda d: d.core.now_s),
        Metric("tick_lateness_seconds", "How long after its time a tick began.", lambda d: d.lateness),
        Metric("ticks_skipped_total", "Ticks left out because the one before ran over.", lambda d: d.skipped_ticks),
        Metric("store_size_bytes", "The size of the store's file.", lambda d: d.writer.store.size_bytes),
        Metric("store_failures_total", "Transactions that failed.", lambda d: d.writer.store_failures),
        Metric("resident_memory_bytes", "Memory in use.",
               lambda d: {"daemon": resident_bytes(os.getpid()), "solver": resident_bytes(d.planning.solver.pid)},
               ("process",)),
    ],
}
# fmt: on
