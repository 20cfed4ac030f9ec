"""The answers of /api/plan, /api/bids, /api/positions and /api/history. A series comes as columns beside `time`."""

from collections.abc import Iterable
from dataclasses import fields

from controller.daemon.store.history import SAMPLE_S, Sample
from controller.daemon.tick import Daemon
from controller.daemon.trader.bulletins import both_days, energy_bids
from controller.daemon.trader.rows import deal_row
from controller.daemon.web.topics.battery import recalibration
from controller.daemon.web.topics.metric import Json
from controller.market.deals import Position
from controller.times import HOUR_S, iso

STATUSES = ("pending", "awarded", "partial", "rejected", "shadow")
DIGITS = 6


def plan(daemon: Daemon) -> Json:
    core, made_s = daemon.core, daemon.planning.made_s
    if (planned := core.planning.plan) is None or made_s is None:
        return heading(daemon) | {"plan": None}
    state = {"made": iso(made_s), "valid": core.valid_plan is not None}
    return heading(daemon) | {"plan": state | planned.as_json(core.site)}


def bids(daemon: Daemon, hours: float, status: str | None) -> Json:
    """Those whose delivery ended less than `hours` ago or is to come, and those whose result is overdue."""
    core = daemon.core
    overdue = {bid.id for bid in core.trading.auctions.overdue(core.now_s)}
    since_s = core.now_s - hours * HOUR_S
    current = [bid for bid in daemon.writer.published if bid.end_s > since_s or bid.id in overdue]
    rows = [deal_row(bid) for bid in sorted(current, key=lambda bid: (bid.start_s, bid.product))]
    obliged = [row for day in both_days(core) for row in energy_bids(core, day) if row["end"] > iso(since_s)]
    return heading(daemon) | {
        "bids": [row for row in rows if status in (None, row["status"])],
        "energy_bids": obliged,
    }


def current(positions: Iterable[Position], since_s: float) -> list[Position]:
    """There may be thousands. A position never changes, so this can run in a thread."""
    return sorted(
        (deal for deal in positions if deal.end_s > since_s), key=lambda deal: (deal.start_s, deal.id)
    )


def history(daemon: Daemon, hours: float) -> Json:
    past, now_s = daemon.writer.history, daemon.core.now_s
    since_s = now_s - hours * HOUR_S
    samples = past.between(since_s, now_s)
    columns: Json = {"time": [iso(sample.at_s) for sample in samples]}
    for name in (item.name for item in fields(Sample) if item.name != "at_s"):
        values = (getattr(sample, name) for sample in samples)
        columns[name] = [None if value is None else round(value, DIGITS) for value in values]
    return heading(daemon) | {
        "step_seconds": SAMPLE_S,
        "samples": columns,
        "recalibrations": [recalibration(found) for found in past.recalibrations if found.at_s >= since_s],
    }


def heading(daemon: Daemon) -> Json:
    return {
        "time": iso(daemon.core.now_s),
        "shadow": daemon.config.control.shadow,
        "synthetic_prices": daemon.core.trading.prices.prices.synthetic,
    }
