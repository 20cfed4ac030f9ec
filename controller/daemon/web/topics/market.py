"""Prices, bids and revenue."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict

from controller.core.core import Core
from controller.daemon.tick import Daemon
from controller.daemon.web.topics.metric import JOULES, Json, Metric
from controller.market.calendar import Product
from controller.times import iso


def status(daemon: Daemon) -> Json:
    core, config = daemon.core, daemon.config
    return {
        "prices": {
            "source": config.prices.source,
            "stale": core.trading.prices.stale(core.now_s),
            "day_ahead_eur_mwh": core.trading.prices.cleared(Product.DAY_AHEAD, core.now_s),
            "fcr_eur_mw_h": core.trading.prices.cleared(Product.FCR, core.now_s),
        },
        "revenue": asdict(core.trading.accounts.revenue) | {"net_eur": core.trading.accounts.revenue.net_eur},
        "next_gate": _next_gate(core),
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
}
# fmt: on
