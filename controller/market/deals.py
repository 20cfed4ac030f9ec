"""What the site can owe: a bid of its own, or a position that the trader made elsewhere. Both are deals."""

from dataclasses import dataclass
from functools import cached_property

from controller.config.reserves import AFRR, Product
from controller.times import HOUR_S, iso

QUARTER_S = 900


@dataclass(frozen=True, kw_only=True)
class Version:
    """What the trader said about a deal at one time. A stored format."""

    product: Product
    start_s: int
    end_s: int
    power_mw: float
    """Positive sells. A reserve is always sold."""
    price: float | None = None
    """In the product's `price_unit`."""
    correction: bool = False
    received_s: float = 0.0
    sender: str = ""

    @property
    def terms(self) -> tuple[object, ...]:
        return self.product, self.start_s, self.end_s, self.power_mw, self.price


@dataclass(frozen=True, kw_only=True)
class Bid:
    """A stored format. Until its result is in, a bid counts as awarded in full."""

    product: Product
    start_s: int
    end_s: int
    power_mw: float
    """Positive sells. A reserve is always sold."""
    limit_price: float
    """In the product's `price_unit`."""
    gate_s: int
    results_s: int
    awarded_mw: float | None = None
    """With the sign of the bid. None until the result is in."""
    price: float | None = None
    """The price that the trader reported, if any."""
    versions: tuple[Version, ...] = ()
    """The award and each of its corrections, the oldest first."""
    shadow: bool = False
    """It was made in shadow mode, so nobody has traded on it."""

    @cached_property
    def id(self) -> str:
        """The same delivery always has the same id, so a bid cannot be sent twice."""
        return bid_id(self.product, self.start_s)

    @property
    def key(self) -> str:
        return self.id

    @property
    def position_mw(self) -> float:
        return self.power_mw if self.awarded_mw is None else self.awarded_mw

    @property
    def status(self) -> str:
        if self.awarded_mw is None:
            return "pending"
        return "awarded" if self.awarded_mw == self.power_mw else "partial" if self.awarded_mw else "rejected"


@dataclass(frozen=True)
class Position:
    """A stored format. Its terms are those of its last version."""

    id: str
    versions: tuple[Version, ...]

    @property
    def key(self) -> str:
        return position_key(self.id)

    @property
    def product(self) -> Product:
        return self.versions[-1].product

    @property
    def start_s(self) -> int:
        return self.versions[-1].start_s

    @property
    def end_s(self) -> int:
        return self.versions[-1].end_s

    @property
    def position_mw(self) -> float:
        return self.versions[-1].power_mw

    @property
    def price(self) -> float | None:
        return self.versions[-1].price


Deal = Bid | Position


def bid_id(market: str, start_s: int) -> str:
    return f"{market}-{iso(start_s)[:16].replace('-', '').replace(':', '')}Z"


def position_key(position_id: str) -> str:
    """The trader chooses these ids, so they are kept apart from those of our bids."""
    return f"position:{position_id}"


def quarters_of(deal: Deal | Version) -> range:
    return range(deal.start_s, deal.end_s, QUARTER_S)


def is_shadow(deal: Deal) -> bool:
    return isinstance(deal, Bid) and deal.shadow


def price_unit(product: Product) -> str:
    """FCR is priced for its whole block."""
    return "EUR/MW" if product is Product.FCR else "EUR/MW/h" if product in AFRR else "EUR/MWh"


def hourly_price(deal: Deal) -> float | None:
    """What was agreed for one MW and one hour. None leaves it to the published price."""
    if deal.price is None:
        return deal.limit_price if isinstance(deal, Bid) and deal.product in AFRR else None
    return deal.price * HOUR_S / (deal.end_s - deal.start_s) if deal.product is Product.FCR else deal.price
