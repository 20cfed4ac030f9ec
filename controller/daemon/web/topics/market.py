"""Prices, deals, revenue and cycles."""

from collections import Counter
from collections.abc import Mapping
from datetime import date, timedelta

from controller.config.reserves import RESERVES
from controller.core.core import Core
from controller.daemon.summaries import revenue_row, summary_row
from controller.daemon.tick import Daemon
from controller.daemon.web.topics.metric import JOULES, Json, Metric
from controller.market.accounts import Summary
from controller.market.calendar import Product
from controller.times import iso


def status(daemon: Daemon) -> Json:
    core, config = daemon.core, daemon.config
    today, cycles = core.trading.auctions.calendar.day_of(core.now_s), core.trading.cycles
    return {
        "prices": {
            "source": config.prices.source,
            "stale": core.trading.prices.stale(core.now_s),
            "day_ahead_eur_mwh": core.trading.prices.cleared(Product.DAY_AHEAD, core.now_s),
            "fcr_eur_mw_h": core.trading.prices.cleared(Product.FCR, core.now_s),
        },
        "revenue": revenue_row(core.trading.accounts.revenue),
        "today": _since(core, today),
        "month": _since(core, today.replace(day=1)),
        "cycles": {
            "total": core.trading.accounts.revenue.discharged_mwh / config.battery.energy_mwh,
            "period_days": config.battery.cycle_days,
            "in_period": cycles.used(core.now_s),
            "budget": cycles.budget,
            "left": cycles.left(core.now_s),
        },
        "bidding": config.market.bidding,
        "next_gate": _next_gate(core),
    }


def _since(core: Core, first: date) -> Json:
    """From the start of this day in the site's time zone until now."""
    calendar, total = core.trading.auctions.calendar, Summary()
    for day in calendar.days(calendar.instant_s(first), core.now_s + 1):
        total.add(
            core.trading.accounts.summary(calendar.instant_s(day), calendar.instant_s(day + timedelta(1)))
        )
    return {"from": first.isoformat()} | summary_row(total, core.config.battery.energy_mwh)


def _positions(d: Daemon) -> Mapping[Product, int]:
    coming = [deal for deal in d.core.trading.ledger.positions.values() if deal.end_s > d.core.now_s]
    counts = Counter(position.product for position in coming if position.position_mw)
    return {market: counts[market] for market in Product}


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


def _revenue(d: Daemon) -> Mapping[str, float]:
    return d.core.trading.accounts.revenue.by_market


def _next_gates(d: Daemon) -> Mapping[Product, int]:
    coming = d.core.trading.auctions.coming(d.core.now_s)
    return {auction.product: auction.gate_s for auction in reversed(coming)}


def _bids(d: Daemon) -> Mapping[tuple[str, str], int]:
    counts = Counter((bid.product, bid.status) for bid in d.writer.published if bid.end_s > d.core.now_s)
    statuses = "pending", "awarded", "partial", "rejected"
    return {(market, status): counts[market, status] for market in Product for status in statuses}


# fmt: off
METRICS: dict[str, list[Metric]] = {
    "Market": [
        Metric("revenue_euros", "Revenue since the first start. It can fall.", _revenue, ("market",)),
        Metric("degradation_euros", "The cost of wear.", lambda d: d.core.trading.accounts.revenue.degradation_eur),
        Metric("net_revenue_euros", "All revenue, less wear.", lambda d: d.core.trading.accounts.revenue.net_eur),
        Metric("revenue_unsettled_seconds_total", "Time left out of them for want of a price, an award or a reading.",
               lambda d: d.core.trading.accounts.revenue.unsettled_seconds),
        Metric("price_euros_per_joule", "The price now. Times 3.6e9 it is EUR/MWh, or for a reserve EUR/MW/h.",
               lambda d: {market: d.core.trading.prices.cleared(market, d.core.now_s)
                          for market in (Product.DAY_AHEAD, *RESERVES)},
               ("market",), scale=1 / JOULES, live=True),
        Metric("prices_stale", "1 while the forecast stands in for prices that should be out.",
               lambda d: d.core.trading.prices.stale(d.core.now_s)),
        Metric("price_source_failures_total", "Failed attempts to get prices.", lambda d: d.price_failures),
        Metric("next_gate_timestamp_seconds", "When the next gate closes.", _next_gates, ("market",)),
        Metric("bids", "Bids whose delivery is not over.", _bids, ("market", "status")),
        Metric("awards_refused_total", "Messages and files from the trader that were refused.",
               lambda d: d.intake.refusals),
        Metric("positions", "The trader's own positions whose delivery is not over.", _positions, ("market",)),
        Metric("forfeited_euros", "Pay that is left out, for reserve that was not held, not delivered or unknown.",
               lambda d: d.core.trading.accounts.revenue.forfeited_eur),
    ],
    "Cycles": [
        Metric("cycles_total", "Energy discharged since the first start, over the configured energy.",
               lambda d: d.core.trading.accounts.revenue.discharged_mwh / d.config.battery.energy_mwh),
        Metric("period_cycles", "The cycles in the warranty's rolling period.",
               lambda d: d.core.trading.cycles.used(d.core.now_s)),
        Metric("period_cycles_budget", "What the warranty allows in that period.",
               lambda d: d.core.trading.cycles.budget),
    ],
}
# fmt: on
