"""What the planner is asked.

A horizon has N steps and N + 1 points. Step t runs from point t to point t + 1. An array that tells the two
ends of the SOC range apart has a row for each, in the order of SIDES, which is that of the directions. Charging and
downward reserve lean on the high side; discharging and upward reserve lean on the low side.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Floats, Mask
from controller.availability.direction import SIDES
from controller.availability.needs import reserved_mw
from controller.config.reserves import Product
from controller.config.site import Site
from controller.times import HOUR_S

REVIEW_S = 3 * HOUR_S
"""Tuned: this often outside the gates, a plan looks for a visit in the blocks that have come into its horizon."""
Visits = NDArray[np.int8]
"""For the point at the start of each step: HIGH, LOW or 0."""


@dataclass(frozen=True, kw_only=True)
class VisitRule:
    """What the plan has to do for the margin to shrink. A policy's rule never changes."""

    targets: dict[int, float]
    """The SOC to reach at each side that may be visited. It may lie past the everyday limits."""
    factor: float = 1.0
    """What is left of the uncertainty one step after a visit."""
    widest: float = 1.0
    """No margin gets wider than this within a horizon."""
    slack_soc: float = 1.0
    """How far short of its target the trades that are made may leave a visit. Any way, where something steers it."""
    dwell_steps: int = 0
    """The SOC has to be at the target this many steps before the visit counts."""


CLEARED = 1e-3  # Numerical: the least factor, as the closed form of the uncertainty divides by it.
NO_VISITS = VisitRule(targets={})


@dataclass(frozen=True, kw_only=True)
class MarginPath:
    """How the margin evolves over the horizon. It covers the uncertainty of the SOC, which a visit clears."""

    initial: float
    growth: Floats
    """Added by each step that does not begin with a visit."""
    residual: float = 0.0
    """Added by each step that does."""
    floor: Floats
    """The margin stays at least this wide, so that a bid need not count on a visit."""
    cost_eur: Floats
    """Charged per unit of uncertainty, for what it will cost outside this plan."""
    extra: Floats
    """A row for each side: SOC kept free on top of the margin. No visit clears it, and it is waived with the margin."""

    def uncertainty(self, visits: Visits, factor: float) -> Floats:
        """At the start of each step. `visits` may hold several patterns, one a row."""
        visited = visits[..., :-1] != 0
        widths = np.full(visits.shape, self.initial, dtype=float)
        # Past a few dozen visits nothing is left to shrink, and the bound keeps the division finite.
        left = np.maximum(np.cumprod(np.where(visited, factor, 1.0), axis=-1), 1e-200)
        added = np.where(visited, self.residuals(factor)[:-1], self.growth[:-1])
        widths[..., 1:] = left * (self.initial + np.cumsum(added / left, axis=-1))
        return widths

    def residuals(self, factor: float) -> Floats:
        """What a visit adds in each step. It never leaves more uncertainty than there would be without it."""
        return np.minimum(self.residual, (1 - factor) * self.unvisited + self.growth)

    @property
    def unvisited(self) -> Floats:
        return self.initial + np.cumsum(self.growth) - self.growth

    @property
    def widest(self) -> Floats:
        """The margin if there is no visit. No pattern of visits makes it wider."""
        return np.maximum(self.floor, self.unvisited)


@dataclass(frozen=True, kw_only=True)
class Market:
    """One product over the horizon."""

    price: Floats
    """EUR/MWh for energy, EUR/MW/h for a reserve. Where bids can lose, it is the pay to expect per MW offered."""
    open: Mask
    """Steps whose gate is still to come. The others stay at `committed_mw`."""
    committed_mw: Floats
    """Already sold, by us or by the trader. A new bid comes on top of it."""
    due: Mask
    """Open steps that are bid from this very plan, and so have to be in whole lots."""
    new_block: Mask
    """Steps at which the bid may change."""
    odds: Floats | None = None
    """For a pay-as-bid product, in each step: the prices that win with each of `pricing.CHANCES`."""


@dataclass(frozen=True, kw_only=True)
class Problem:
    start_s: int
    soc: float
    energy: Market
    reserves: dict[Product, Market]
    """FCR, and after it both directions of aFRR if the site offers or owes any."""
    available_mw: Floats
    """A row for each side: what is there for schedule and reserves together."""
    battery_mw: Floats
    """The battery's own power in its weaker direction, against which a reserve's power ratio is measured."""
    soc_drift: Floats
    """SOC change per step that power does not explain, such as an auxiliary load."""
    margin: MarginPath
    last_visits: Visits
    """Those of the previous plan, where the search starts."""
    empty_soc: float = 0.0
    """The battery is really empty here. No step goes lower, and a visit to the low end goes no further."""
    visit_sides: tuple[int, ...] = tuple(SIDES)
    """The sides that new visits may go to. A visit whose trades are made is kept."""
    discharge_left_mwh: Floats | None = None
    """What the cycle budget leaves to discharge in the rolling period that ends with each step. None: no budget."""
    review_visits: bool = False
    """Choose the visits as at a gate. A site that makes no bids has no gates."""

    @property
    def steps(self) -> int:
        return len(self.battery_mw)

    @property
    def markets(self) -> dict[Product, Market]:
        """The products that this problem decides on, or has to deliver. Day-ahead stands for all energy."""
        return {Product.DAY_AHEAD: self.energy, **self.reserves}

    @property
    def sold_mw(self) -> dict[Product, Floats]:
        return {product: market.committed_mw for product, market in self.reserves.items()}

    @property
    def at_a_gate(self) -> bool:
        return any(market.due.any() for market in self.markets.values())

    def lowest_soc(self, site: Site) -> float:
        """The everyday limit, or empty if that comes first."""
        return min(max(site.battery.soc_min, self.empty_soc), site.battery.soc_max)

    def extra(self, site: Site) -> Floats:
        """What each side keeps free beyond the shared margin. No reserve may count on energy below empty."""
        extra = np.maximum(self.margin.extra, [[0.0], [self.lowest_soc(site) - site.battery.soc_min]])
        return np.asarray(np.minimum(extra, site.battery.soc_max - site.battery.soc_min))

    def nothing_at_stake(self, site: Site) -> Mask:
        """For each side, the steps in which there is nothing left to decide and no reserve to protect."""
        closed = ~np.any([market.open for market in self.markets.values()], axis=0)
        return np.asarray(closed & (reserved_mw(site, self.sold_mw) == 0))
