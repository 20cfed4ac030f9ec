"""What one quarter hour has earned.

A `Quarter` holds all that its money depends on: the deals, the published prices and what was measured. So a
correction, a late price or a late meter reading changes one fact, and `settle_step` works the money out again.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple, Self

from controller.config.market import MarketConfig
from controller.config.reserves import AFRR, RESERVES, Product
from controller.market.deals import Bid, Deal, hourly_price
from controller.times import HOUR_S

MARKETS = ("fcr", "afrr_up", "afrr_down", "afrr_energy", "day_ahead", "intraday", "restoration", "imbalance")
"""The lines of income. `intraday` is the trader's own trades, and `restoration` is our intraday orders."""


@dataclass
class Revenue:
    """Income is positive, except for `degradation_eur`, which is a cost. A stored format."""

    fcr_eur: float = 0.0
    afrr_up_eur: float = 0.0
    afrr_down_eur: float = 0.0
    afrr_energy_eur: float = 0.0
    day_ahead_eur: float = 0.0
    intraday_eur: float = 0.0
    restoration_eur: float = 0.0
    imbalance_eur: float = 0.0
    degradation_eur: float = 0.0
    forfeited_eur: float = 0.0
    """Pay that is left out of the lines above, for reserve that was not held, not delivered or unknown."""
    restoration_mwh: float = 0.0
    discharged_mwh: float = 0.0
    unsettled_seconds: float = 0.0
    """Time whose money is incomplete, for want of a price, an award or a reading."""

    @property
    def by_market(self) -> dict[str, float]:
        return {market: getattr(self, f"{market}_eur") for market in MARKETS}

    @property
    def net_eur(self) -> float:
        return sum(self.by_market.values()) - self.degradation_eur

    def add(self, more: "Revenue", less: "Revenue | None" = None) -> None:
        own, added, taken = vars(self), vars(more), vars(less or _NO_REVENUE)
        for name in _REVENUE_FIELDS:
            own[name] += added[name] - taken[name]


_NO_REVENUE = Revenue()
_REVENUE_FIELDS = [item.name for item in fields(Revenue)]


class Terms(NamedTuple):
    """All that settlement needs to know of a deal."""

    product: Product
    power_mw: float
    price: float | None
    """Per MW and hour. None leaves it to the published price."""
    ours: bool
    pending: bool

    @classmethod
    def of(cls, deal: Deal) -> Self:
        pending = isinstance(deal, Bid) and deal.awarded_mw is None
        return cls(deal.product, deal.position_mw, hourly_price(deal), isinstance(deal, Bid), pending)


@dataclass
class Service:
    """How one reserve was provided. A stored format."""

    seconds: dict[str, float] = field(default_factory=dict)
    """In each state that compliance tells apart."""
    paid_mwh: float = 0.0
    """The MW that earned pay, times the hours."""
    paid_seconds: float = 0.0


@dataclass
class Quarter:
    """A stored format."""

    start_s: int
    shadow: bool = False
    seconds: float = 0.0
    """The part of it that is booked."""
    down_s: float = 0.0
    """The part of that in which truesoc was not running."""
    unmetered_s: float = 0.0
    """The part whose energy is not known. It counts as not delivered until a meter says otherwise."""
    net_mwh: float = 0.0
    """Fed in, without what the reserves were called for."""
    discharged_mwh: float = 0.0
    wear_eur: float = 0.0
    called_mwh: dict[Product, float] = field(default_factory=dict)
    """By aFRR. Positive is discharge."""
    deals: dict[str, Terms] = field(default_factory=dict)
    prices: dict[Product, float] = field(default_factory=dict)
    """As published, per MW and hour."""
    services: dict[Product, Service] = field(default_factory=dict)
    revenue: Revenue = field(default_factory=Revenue)
    """As it stands in the totals."""

    @property
    def energy_mw(self) -> float:
        return sum(terms.power_mw for terms in self.deals.values() if terms.product not in RESERVES)

    @property
    def imbalance_mwh(self) -> float:
        return self.net_mwh - self.energy_mw * self.seconds / HOUR_S

    def copy(self) -> "Quarter":
        """One that later ticks leave alone. `revenue` is only ever replaced."""
        services = {
            product: replace(one, seconds=dict(one.seconds)) for product, one in self.services.items()
        }
        return replace(
            self,
            called_mwh=dict(self.called_mwh),
            deals=dict(self.deals),
            prices=dict(self.prices),
            services=services,
        )

    def sold_mw(self, product: Product) -> float:
        return sum(terms.power_mw for terms in self.deals.values() if terms.product is product)


UNKNOWN = "unknown"
"""The state of a reserve that nobody watched."""


def settle_step(quarters: Iterable[Quarter], market: MarketConfig) -> Iterator[tuple[Quarter, Revenue]]:
    """The quarter hours of one market step, in order. Imbalance nets out within the step, and only then is priced."""
    earlier_mwh = 0.0
    for quarter in quarters:
        yield quarter, _settle(quarter, market, earlier_mwh)
        earlier_mwh += quarter.imbalance_mwh


def _settle(quarter: Quarter, market: MarketConfig, earlier_mwh: float) -> Revenue:
    revenue = Revenue(degradation_eur=quarter.wear_eur, discharged_mwh=quarter.discharged_mwh)
    lines, hours, spot = vars(revenue), quarter.seconds / HOUR_S, quarter.prices.get(Product.DAY_AHEAD)
    complete = spot is not None
    for terms in quarter.deals.values():
        if (due_eur := deal_eur(terms, quarter, market)) is None:
            complete = False
        elif terms.product is Product.INTRADAY and terms.ours:
            revenue.restoration_eur += due_eur
            revenue.restoration_mwh += abs(terms.power_mw) * hours
        elif due_eur:
            paid_eur = due_eur * paid_share(quarter, terms.product)
            lines[f"{terms.product}_eur"] += paid_eur
            revenue.forfeited_eur += due_eur - paid_eur
    if spot is not None:
        imbalance_mwh = quarter.imbalance_mwh
        worse_mwh = abs(earlier_mwh + imbalance_mwh) - abs(earlier_mwh)
        revenue.imbalance_eur = spot * imbalance_mwh - market.imbalance_markup * abs(spot) * worse_mwh
        for called_mwh in quarter.called_mwh.values():
            revenue.afrr_energy_eur += spot * called_mwh + market.afrr.energy_premium_eur_mwh * abs(
                called_mwh
            )
    unknown_s = [service.seconds.get(UNKNOWN, 0.0) for service in quarter.services.values()]
    revenue.unsettled_seconds = max([quarter.unmetered_s, *unknown_s]) if complete else quarter.seconds
    return revenue


def deal_eur(terms: Terms, quarter: Quarter, market: MarketConfig) -> float | None:
    """What a deal is worth in this quarter hour, before any pay is forfeited. None without an award or a price."""
    if not terms.power_mw:
        return 0.0
    price = None if terms.pending else _price(terms, quarter, market)
    return None if price is None else price * terms.power_mw * quarter.seconds / HOUR_S


def _price(terms: Terms, quarter: Quarter, market: MarketConfig) -> float | None:
    """The trader's own figure goes before the published one. aFRR pays as bid, so it has no published one."""
    if terms.price is not None or terms.product in AFRR:
        return terms.price
    if terms.product is not Product.INTRADAY:
        return quarter.prices.get(terms.product)
    if (spot := quarter.prices.get(Product.DAY_AHEAD)) is None:
        return None
    spread = market.intraday.spread_eur_mwh
    return spot - spread if terms.power_mw > 0 else spot + spread


def paid_share(quarter: Quarter, product: Product) -> float:
    """Reserve that a correction adds afterwards was not held, so it earns nothing."""
    if product not in RESERVES:
        return 1.0
    sold_mwh = quarter.sold_mw(product) * quarter.seconds / HOUR_S
    if (service := quarter.services.get(product)) is None or not sold_mwh:
        return 0.0
    share = min(service.paid_mwh / sold_mwh, service.paid_seconds / quarter.seconds)
    return 1.0 if share > 1 - 1e-9 else share
