"""A deal as the trader reads it, in the bid files, the API and the statement."""

from typing import Any

from controller.market.deals import Bid, Deal, Version, price_unit
from controller.times import iso


def offer(bid: Bid) -> dict[str, Any]:
    """The part of a bid that never changes."""
    return {
        "id": bid.id,
        **_delivery(bid),
        "limit_price": bid.limit_price,
        "price_unit": price_unit(bid.product),
        "gate": iso(bid.gate_s),
        "results": iso(bid.results_s),
    }


def deal_row(deal: Deal) -> dict[str, Any]:
    versions = [_version_row(version) for version in deal.versions]
    if not isinstance(deal, Bid):
        terms = {"price": deal.price, "price_unit": price_unit(deal.product), "versions": versions}
        return {"id": deal.id} | _delivery(deal.versions[-1]) | terms
    return offer(deal) | {
        # A trader who sends on whatever is pending must never get a shadow bid.
        "status": "shadow" if deal.shadow else deal.status,
        "shadow": deal.shadow,
        "awarded_mw": None if deal.awarded_mw is None else abs(deal.awarded_mw),
        "price": deal.price,
        "versions": [row | {"side": _side(deal.power_mw)} for row in versions],
    }


def _version_row(version: Version) -> dict[str, Any]:
    received = iso(version.received_s) if version.received_s else None
    origin = {"received": received, "sender": version.sender or None, "correction": version.correction}
    return origin | _delivery(version) | {"price": version.price}


def _delivery(deal: Bid | Version) -> dict[str, Any]:
    return {
        "market": deal.product.value,
        "start": iso(deal.start_s),
        "end": iso(deal.end_s),
        "side": _side(deal.power_mw),
        "size_mw": abs(deal.power_mw),
    }


def _side(power_mw: float) -> str:
    return "buy" if power_mw < 0 else "sell"
