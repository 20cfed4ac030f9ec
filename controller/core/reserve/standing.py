"""How a reserve that is sold stands in one tick, and the totals of that."""

from dataclasses import dataclass, field
from enum import StrEnum

from controller.config.reserves import Product
from controller.times import HOUR_S


class State(StrEnum):
    HELD = "held"
    """Energy and power are there, and too little is called to prove anything."""
    DELIVERED = "delivered"
    NOT_DELIVERED = "not_delivered"
    NOT_HELD = "not_held"
    UNKNOWN = "unknown"


@dataclass(frozen=True, slots=True)
class Standing:
    state: State
    sold_mw: float
    held_mw: float
    """The power that the command kept free for it."""
    called_mw: float | None
    """Positive is discharge."""
    paid_share: float


Standings = dict[Product, Standing]


@dataclass
class Shortfall:
    seconds: float = 0.0
    energy_mwh: float = 0.0
    """Each hour adds the mean energy that it lacked, as in the paper."""

    def add(self, seconds: float, missing_mwh: float) -> None:
        self.seconds += seconds
        self.energy_mwh += missing_mwh * seconds / HOUR_S


@dataclass
class Totals:
    """Of one product. A stored format."""

    committed_seconds: float = 0.0
    """Time with the product sold. All other times are parts of it."""
    excused_seconds: float = 0.0
    """In alert state or its recovery."""
    reported: Shortfall = field(default_factory=Shortfall)
    worst_case: Shortfall = field(default_factory=Shortfall)
    held_seconds: float = 0.0
    delivered_seconds: float = 0.0
    not_delivered_seconds: float = 0.0
    not_held_seconds: float = 0.0
    unknown_seconds: float = 0.0
    sold_mwh: float = 0.0
    """MW sold times hours."""
    paid_mwh: float = 0.0

    @property
    def seconds(self) -> dict[State, float]:
        return {state: getattr(self, _COUNTERS[state]) for state in State}

    def add(self, seconds: float, standing: Standing) -> None:
        counter, sold_mwh = _COUNTERS[standing.state], standing.sold_mw * seconds / HOUR_S
        setattr(self, counter, getattr(self, counter) + seconds)
        self.committed_seconds += seconds
        self.sold_mwh += sold_mwh
        self.paid_mwh += standing.paid_share * sold_mwh


_COUNTERS = {state: f"{state}_seconds" for state in State}


@dataclass
class ComplianceTotals(Totals):
    """FCR's totals stand at the top level, where the first store format has them."""

    afrr_up: Totals = field(default_factory=Totals)
    afrr_down: Totals = field(default_factory=Totals)

    def of(self, product: Product) -> Totals:
        totals: Totals = vars(self).get(product, self)
        return totals
