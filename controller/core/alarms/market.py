"""Alarms about plans, prices, bids and awards."""

from collections.abc import Iterator
from enum import StrEnum

from controller.core.core import Core
from controller.times import HOUR_S

PLAN_STALE_S = 2 * HOUR_S + 300


class MarketAlarm(StrEnum):
    PLAN_STALE = "plan_stale"
    PRICES_STALE = "prices_stale"
    PRICES_SYNTHETIC = "prices_synthetic"
    GATE_MISSED = "gate_missed"
    AWARD_MISSING = "award_missing"
    BIDDING_HELD = "bidding_held"


def active(core: Core) -> Iterator[tuple[MarketAlarm, str]]:
    now_s = core.now_s
    if (core.planning.plan is None and core.planning.error) or (
        core.planning.plan and not 0 <= now_s - core.planning.plan.start_s < PLAN_STALE_S
    ):
        yield MarketAlarm.PLAN_STALE, core.planning.error or "no plan has been made for over two hours"
    if core.trading.prices.stale(now_s):
        yield MarketAlarm.PRICES_STALE, "published prices are missing, so the forecast stands in"
    if core.trading.prices.prices.synthetic:
        yield MarketAlarm.PRICES_SYNTHETIC, "prices are synthetic: do not trade on them"
    if missed := core.trading.auctions.missed(now_s):
        yield MarketAlarm.GATE_MISSED, f"no bid was made for {', '.join(auction.id for auction in missed)}"
    if overdue := core.trading.auctions.overdue(now_s):
        yield MarketAlarm.AWARD_MISSING, f"{len(overdue)} bid(s) have no result, the first {overdue[0].id}"
    if core.trading.held:
        yield MarketAlarm.BIDDING_HELD, core.trading.held
