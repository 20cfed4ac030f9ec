"""Alarms about plans, prices, bids and awards."""

from collections.abc import Iterator
from enum import StrEnum

from controller.core.core import Core
from controller.market.deals import is_shadow
from controller.times import HOUR_S

PLAN_STALE_S = 2 * HOUR_S + 300


class MarketAlarm(StrEnum):
    PLAN_STALE = "plan_stale"
    PRICES_STALE = "prices_stale"
    PRICES_SYNTHETIC = "prices_synthetic"
    GATE_MISSED = "gate_missed"
    AWARD_MISSING = "award_missing"
    BIDDING_HELD = "bidding_held"
    BID_CUT = "bid_cut"
    ORDERS_UNFILLED = "orders_unfilled"
    UNDELIVERABLE = "undeliverable"
    CYCLE_BUDGET_SPENT = "cycle_budget_spent"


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
    if core.trading.suspended:
        yield MarketAlarm.BIDDING_HELD, core.trading.suspended
    yield from _of_deliveries(core)


def _of_deliveries(core: Core) -> Iterator[tuple[MarketAlarm, str]]:
    now_s, trading = core.now_s, core.trading
    if cuts := [cut for cut in core.memory.cuts if now_s < cut.delivery_s]:
        bid_on = ", ".join(f"{cut.auction_id} on {cut.available_mw:g} MW" for cut in cuts)
        yield MarketAlarm.BID_CUT, f"the battery was derated at the gate, so less was bid: {bid_on}"
    if orders := trading.restoration.unfilled(now_s):
        protects = trading.protects(now_s)
        mend = "imbalance now protects the reserve" if protects else "nothing restores the SOC"
        yield MarketAlarm.ORDERS_UNFILLED, f"{len(orders)} intraday orders in a row were not filled; {mend}"
    # The battery does not follow the bids of a shadow run, and nobody is waiting for them.
    if troubles := [trouble for trouble in core.troubles if not all(map(is_shadow, trouble.deals))]:
        more = f"; and {len(troubles) - 1} more time(s)" if len(troubles) > 1 else ""
        yield MarketAlarm.UNDELIVERABLE, f"{troubles[0]}{more}"
    if (left := trading.cycles.left(now_s)) is not None and left <= 0:
        used, days = trading.cycles.used(now_s), core.config.battery.cycle_days
        yield (
            MarketAlarm.CYCLE_BUDGET_SPENT,
            f"{used:.2f} cycles in the last {days} day(s), and the warranty allows {used + left:.2f} so far; "
            "what is sold is still delivered",
        )
