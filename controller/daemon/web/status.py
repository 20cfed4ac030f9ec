"""The answer of /api/status. Times are ISO 8601 in UTC, and unknown is null."""

from dataclasses import asdict
from importlib import metadata
from typing import Any

from controller.core.core import Core
from controller.core.reserve.compliance import Shortfall, View
from controller.daemon.tick import Daemon
from controller.margins.estimator import Recalibration
from controller.market.calendar import Product
from controller.planning.problem import SIDES
from controller.times import iso

Json = dict[str, Any]
VERSION = metadata.version("truesoc")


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
        "outages": outages(core),
        "device": _device(daemon),
        "soc": _soc(core),
        "power": _power(daemon),
        "fcr": _fcr(daemon),
        "prices": {
            "source": config.prices.source,
            "stale": core.trading.prices.stale(core.now_s),
            "day_ahead_eur_mwh": core.trading.prices.cleared(Product.DAY_AHEAD, core.now_s),
            "fcr_eur_mw_h": core.trading.prices.cleared(Product.FCR, core.now_s),
        },
        "revenue": asdict(core.trading.accounts.revenue) | {"net_eur": core.trading.accounts.revenue.net_eur},
        "next_gate": _next_gate(core),
        "recalibration": _recalibrations(core),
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


def recalibration(found: Recalibration) -> Json:
    return {
        "time": iso(found.at_s),
        "side": SIDES[found.side],
        "complete": found.complete,
        "error": found.error,
        "centre": found.centre,
        "margin": found.margin,
        "covered": bool(found.covered),
    }


def next_visit(core: Core) -> tuple[int, int] | None:
    """The instant and the side of the next recalibration that the plan foresees."""
    if (plan := core.valid_plan) is None:
        return None
    visits = ((plan.start_s + point * plan.step_s, side) for point, side in enumerate(plan.visits.tolist()))
    return next(((at_s, side) for at_s, side in visits if side and at_s >= core.now_s), None)


def _device(daemon: Daemon) -> Json:
    device = daemon.device
    return {
        "up": device.up,
        "protocol": device.driver.capabilities.protocol,
        "profile": device.driver.capabilities.profile,
        "last_read": None if daemon.read_s is None else iso(daemon.read_s),
        "error": device.reads.error or device.writes.error,
    }


def _soc(core: Core) -> Json:
    return {
        "reported": core.snapshot.soc,
        "estimated": core.estimated_soc,
        "centre": core.learning.policy.centre,
        "margin": core.learning.policy.margin,
        "estimated_error": core.learning.estimator.error,
    }


def _power(daemon: Daemon) -> Json:
    core, command = daemon.core, daemon.device.in_force
    return {
        "measured_mw": core.snapshot.power_mw,
        "setpoint_mw": command and command.power_mw,
        "day_ahead_mw": core.trading.ledger.position_mw(Product.DAY_AHEAD, core.now_s),
        "intraday_mw": core.trading.ledger.position_mw(Product.INTRADAY, core.now_s),
        "charge_limit_mw": core.snapshot.charge_limit_mw,
        "discharge_limit_mw": core.snapshot.discharge_limit_mw,
        "frequency_hz": core.snapshot.frequency_hz,
    }


def _fcr(daemon: Daemon) -> Json:
    core, command, totals = daemon.core, daemon.device.in_force, daemon.core.memory.compliance
    reported, worst_case = core.views(core.committed_mw) or (None, None)
    window_low, window_high = core.site.window(core.committed_mw)
    return {
        "committed_mw": core.committed_mw,
        "headroom_mw": command and command.fcr_mw,
        "window_low": window_low,
        "window_high": window_high,
        "alert_state": core.compliance.alert.active,
        "excused": core.compliance.alert.excused,
        "committed_seconds": totals.committed_seconds,
        "unknown_seconds": totals.unknown_seconds,
        "excused_seconds": totals.excused_seconds,
        "reported": _compliance(reported, totals.reported),
        "worst_case": _compliance(worst_case, totals.worst_case),
    }


def _compliance(view: View | None, total: Shortfall) -> Json:
    return {
        "deliverable_mw": view and view.deliverable_mw,
        "distance_soc": view and view.distance_soc,
        "short": view and bool(view.short),
        "shortfall_seconds": total.seconds,
        "shortfall_mwh": total.energy_mwh,
    }


def _next_gate(core: Core) -> Json | None:
    if (auction := core.trading.auctions.next_auction(core.now_s)) is None:
        return None
    return {
        "market": auction.product.value,
        "day": auction.day.isoformat(),
        "bids_due": iso(auction.due_s),
        "gate": iso(auction.gate_s),
        "bid": auction.id in core.trading.auctions.done,
    }


def _recalibrations(core: Core) -> Json:
    state, visit = core.learning.estimator.state, next_visit(core)
    return {
        "last": state.last_recalibration and recalibration(state.last_recalibration),
        "next": visit and {"time": iso(visit[0]), "side": SIDES[visit[1]]},
        "covered": int(state.covered),
        "exceeded": int(state.exceeded),
    }
