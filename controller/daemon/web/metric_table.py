"""Every metric, as one table. Each name gets the prefix `truesoc_`, and a value of None is left out.

A value is a number or a Histogram. With labels, it is a dict from the label's value, or a tuple of them.
"""

import os
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from controller.core.modes import MODES
from controller.core.reserve.compliance import Shortfall, View
from controller.daemon.alarms import ALARMS
from controller.daemon.solver.process import Outcome
from controller.daemon.tick import Daemon
from controller.daemon.web.status import VERSION, next_visit
from controller.market.calendar import Product
from controller.times import HOUR_S

PREFIX = "truesoc_"
WATTS = 1e6
"""In a MW."""
JOULES = 3.6e9
"""In a MWh."""
PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")


@dataclass(frozen=True)
class Metric:
    name: str
    help: str
    value: Callable[[Daemon], Any]
    labels: tuple[str, ...] = ()
    scale: float = 1.0
    live: bool = False
    """It rests on this tick's reading or command, and disappears if the tick stops."""

    @property
    def kind(self) -> Literal["counter", "gauge", "histogram"]:
        if self.name.endswith("_total"):
            return "counter"
        return "histogram" if self.name.endswith(("_duration_seconds", "_lateness_seconds")) else "gauge"


def _of(thing: object, name: str) -> Any:
    return None if thing is None else getattr(thing, name)


def _compliance(prefix: str, basis: str, index: int) -> list[Metric]:
    def view(d: Daemon) -> View | None:
        views = d.core.views(d.core.committed_mw)
        return views[index] if views else None

    def total(d: Daemon) -> Shortfall:
        return (d.core.memory.compliance.reported, d.core.memory.compliance.worst_case)[index]

    # fmt: off
    return [
        Metric(f"{prefix}_deliverable_watts", f"The largest reserve that energy and power allow, {basis}.",
               lambda d: _of(view(d), "deliverable_mw"), scale=WATTS, live=True),
        Metric(f"{prefix}_distance_ratio", f"SOC to the nearer edge of the FCR window, {basis}. Negative outside.",
               lambda d: _of(view(d), "distance_soc"), live=True),
        Metric(f"{prefix}_missing_joules", f"Energy, or room for it, that the reserve lacks now, {basis}.",
               lambda d: _of(view(d), "shortfall_mwh"), scale=JOULES, live=True),
        Metric(f"{prefix}_shortfall_seconds_total", f"Time in which the reserve was short, {basis}.",
               lambda d: total(d).seconds),
        Metric(f"{prefix}_shortfall_joules_total", f"The missing energy, {basis}. Each hour adds its mean.",
               lambda d: total(d).energy_mwh, scale=JOULES),
    ]
    # fmt: on


def _info(d: Daemon) -> Mapping[tuple[str, ...], int]:
    can = d.device.driver.capabilities
    return {(VERSION, d.config.preset, d.config.margin.policy, can.protocol, can.profile): 1}


def _drift(d: Daemon) -> Mapping[str, float]:
    belief = d.core.learning.estimator.belief
    return {"throughput": belief.drift(1, 0), "time": belief.drift(0, 1)}


def _revenue(d: Daemon) -> Mapping[str, float]:
    markets = "fcr", "day_ahead", "restoration", "imbalance"
    return {market: getattr(d.core.trading.accounts.revenue, f"{market}_eur") for market in markets}


def _next_gates(d: Daemon) -> Mapping[Product, int]:
    coming = d.core.trading.auctions.coming(d.core.now_s)
    return {auction.product: auction.gate_s for auction in reversed(coming)}


def _bids(d: Daemon) -> Mapping[tuple[str, str], int]:
    counts = Counter((bid.product, bid.status) for bid in d.writer.published if bid.end_s > d.core.now_s)
    statuses = "pending", "awarded", "partial", "rejected"
    return {(market, status): counts[market, status] for market in Product for status in statuses}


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
        Metric("rated_power_watts", "The configured power.", lambda d: d.config.battery.power_mw, scale=WATTS),
        Metric("rated_energy_joules", "The configured energy.", lambda d: d.config.battery.energy_mwh, scale=JOULES),
    ],
    "Reserve": [
        Metric("fcr_committed_watts", "FCR sold for now. A bid with no result yet counts.",
               lambda d: d.core.committed_mw, scale=WATTS, live=True),
        Metric("fcr_headroom_watts", "The FCR headroom that the device last took.",
               lambda d: _of(d.device.in_force, "fcr_mw"), scale=WATTS, live=True),
        Metric("fcr_window_low_ratio", "The lowest true SOC that sustains the reserve sold.",
               lambda d: d.core.site.window(d.core.committed_mw)[0], live=True),
        Metric("fcr_window_high_ratio", "The highest true SOC that sustains the reserve sold.",
               lambda d: d.core.site.window(d.core.committed_mw)[1], live=True),
        *_compliance("fcr_reported", "taking the BMS at its word", 0),
        *_compliance("fcr_worst_case", "at the worst SOC within the margin", 1),
        Metric("fcr_committed_seconds_total", "Time with FCR sold.",
               lambda d: d.core.memory.compliance.committed_seconds),
        Metric("fcr_unknown_seconds_total", "The part of it with no trusted SOC.",
               lambda d: d.core.memory.compliance.unknown_seconds),
        Metric("fcr_excused_seconds_total", "The part of it in alert state or its recovery.",
               lambda d: d.core.memory.compliance.excused_seconds),
        Metric("fcr_alert_state", "1 while the grid is in alert state.",
               lambda d: d.core.compliance.alert.active, live=True),
        Metric("fcr_excused", "1 in alert state and its recovery, when the FCR window may be left.",
               lambda d: d.core.compliance.alert.excused, live=True),
    ],
    "SOC": [
        Metric("soc_reported_ratio", "The SOC that the BMS reports.", lambda d: d.core.snapshot.soc, live=True),
        Metric("soc_estimated_ratio", "The middle of the tube: the reported SOC plus the centre.",
               lambda d: d.core.estimated_soc, live=True),
        Metric("soc_centre_ratio", "How far the policy moves the tube from the reported SOC.",
               lambda d: d.core.learning.policy.centre),
        Metric("soc_margin_ratio", "Half the width of the tube.", lambda d: d.core.learning.policy.margin),
        Metric("soc_estimated_error_ratio", "The estimate of true minus reported SOC, under every policy.",
               lambda d: d.core.learning.estimator.error),
        Metric("soc_estimated_drift_ratio_per_second",
               "How fast that error grows: with `throughput` at rated power, and with `time` alone.",
               _drift, ("cause",), scale=1 / HOUR_S),
        Metric("soc_ignored_samples_total", "Single SOC samples that power could not explain.",
               lambda d: d.core.sensing.validator.ignored_samples),
    ],
    "Recalibration": [
        Metric("recalibrations_total", "Recalibrations, by whether the margin had covered the error they revealed.",
               lambda d: {"covered": d.core.learning.estimator.state.covered,
                          "exceeded": d.core.learning.estimator.state.exceeded},
               ("result",)),
        Metric("recalibration_error_ratio", "True minus reported SOC, as the last recalibration revealed it.",
               lambda d: _of(d.core.learning.estimator.state.last_recalibration, "error")),
        Metric("recalibration_centre_ratio", "The centre just before it.",
               lambda d: _of(d.core.learning.estimator.state.last_recalibration, "centre")),
        Metric("recalibration_margin_ratio", "The margin just before it.",
               lambda d: _of(d.core.learning.estimator.state.last_recalibration, "margin")),
        Metric("recalibration_covered", "1 if that error lay inside the tube.",
               lambda d: _of(d.core.learning.estimator.state.last_recalibration, "covered")),
        Metric("recalibration_last_timestamp_seconds", "When the last recalibration ended.",
               lambda d: _of(d.core.learning.estimator.state.last_recalibration, "at_s")),
        Metric("recalibration_next_timestamp_seconds", "When the plan foresees the next, if it does.",
               lambda d: (next_visit(d.core) or [None])[0]),
        Metric("recalibration_failed_visits", "Planned visits in a row that the device did not confirm.",
               lambda d: d.core.learning.estimator.state.failed_visits),
    ],
    "Power": [
        Metric("power_watts", "Measured AC power. Positive is discharge.",
               lambda d: d.core.snapshot.power_mw, scale=WATTS, live=True),
        Metric("setpoint_watts", "The setpoint that the device last took. In shadow mode, the one it would get.",
               lambda d: _of(d.device.in_force, "power_mw"), scale=WATTS, live=True),
        Metric("traded_watts", "Power traded for now. Positive is sold.",
               lambda d: {market: d.core.trading.ledger.position_mw(market, d.core.now_s)
                          for market in (Product.DAY_AHEAD, Product.INTRADAY)},
               ("market",), scale=WATTS, live=True),
        Metric("power_limit_watts", "What the BMS allows now.",
               lambda d: {"charge": d.core.snapshot.charge_limit_mw, "discharge": d.core.snapshot.discharge_limit_mw},
               ("direction",), scale=WATTS, live=True),
        Metric("grid_frequency_hertz", "As the device measures it.", lambda d: d.core.snapshot.frequency_hz, live=True),
    ],
    "Market": [
        Metric("revenue_euros", "Revenue since the first start. It can fall.", _revenue, ("market",)),
        Metric("degradation_euros", "The cost of wear.", lambda d: d.core.trading.accounts.revenue.degradation_eur),
        Metric("net_revenue_euros", "All revenue, less wear.", lambda d: d.core.trading.accounts.revenue.net_eur),
        Metric("revenue_unsettled_seconds_total", "Time left out of them for want of a price, an award or a reading.",
               lambda d: d.core.trading.accounts.revenue.unsettled_seconds),
        Metric("price_euros_per_joule", "The price now. Times 3.6e9 it is EUR/MWh, or for FCR EUR/MW/h.",
               lambda d: {market: d.core.trading.prices.cleared(market, d.core.now_s)
                          for market in (Product.DAY_AHEAD, Product.FCR)},
               ("market",), scale=1 / JOULES, live=True),
        Metric("prices_stale", "1 while the forecast stands in for prices that should be out.",
               lambda d: d.core.trading.prices.stale(d.core.now_s)),
        Metric("price_source_failures_total", "Failed attempts to get prices.", lambda d: d.price_failures),
        Metric("next_gate_timestamp_seconds", "When the next gate closes.", _next_gates, ("market",)),
        Metric("bids", "Bids whose delivery is not over.", _bids, ("market", "status")),
        Metric("awards_refused_total", "Messages and files from the trader that were refused.",
               lambda d: d.writer.awards_refused),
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
    "Link": [
        Metric("device_up", "1 if the device answered the last read.", lambda d: d.device.up and d.ticking),
        Metric("device_last_read_timestamp_seconds", "When it last answered.", lambda d: d.read_s),
        Metric("device_errors_total", "Reads and writes that failed.",
               lambda d: {"read": d.device.reads.failures, "write": d.device.writes.failures}, ("operation",)),
        Metric("device_request_duration_seconds", "Reads and writes, failed ones included.",
               lambda d: {"read": d.device.reads.durations, "write": d.device.writes.durations}, ("operation",)),
        Metric("device_connections_total", "Connections made.",
               lambda d: sum(link.connections for link in d.device.driver.links.all)),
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
