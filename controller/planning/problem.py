"""What the planner is asked, and what it answers.

A horizon has N steps and N + 1 points. Step t runs from point t to point t + 1. An array that tells the two
ends of the SOC range apart has a row for each, in the order of SIDES, which is that of the directions. Charging and
downward reserve lean on the high side; discharging and upward reserve lean on the low side.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Floats
from controller.availability.needs import reserved_mw
from controller.config.reserves import AFRR, Product, Reserve
from controller.config.site import Site

Mask = NDArray[np.bool_]
Visits = NDArray[np.int8]
"""For the point at the start of each step: HIGH, LOW or 0."""
HIGH, LOW = 1, -1
SIDES = {HIGH: "high", LOW: "low"}


def leans_on(reserve: Reserve, side: int) -> bool:
    """Whether activation of this reserve moves the SOC toward this side."""
    return reserve.down if side == HIGH else reserve.up


class PlanError(Exception):
    """There is no plan that may be used."""


@dataclass(frozen=True)
class VisitRule:
    """What the plan has to do for the margin to shrink. A policy's rule never changes."""

    low_soc: float | None
    """The SOC to reach at each end, or None where that end is ruled out. It may lie past the everyday limits."""
    high_soc: float | None
    factor: float
    """What is left of the margin one step after a visit."""
    widest: float
    """No margin gets wider than this within a horizon."""
    depth: float = 0.0
    """How far short of its target a visit may fall, once its trades are fixed."""
    hold_steps: int = 0
    """The SOC has to be at the target this many steps before the visit counts."""
    exclusive: bool = False
    """A visit rules out reserve toward its end beside it, and the margin does not hold it back."""

    def target(self, side: int) -> float | None:
        return self.high_soc if side == HIGH else self.low_soc

    @property
    def sides(self) -> list[int]:
        return [side for side in (HIGH, LOW) if self.target(side) is not None]

    def within(self, problem: "Problem") -> Self:
        """The rule for one plan's new visits: only to the sides that it may use, and no lower than empty."""
        low_soc = None if self.low_soc is None else max(self.low_soc, problem.empty_soc)
        return replace(
            self,
            low_soc=low_soc if LOW in problem.visit_sides else None,
            high_soc=self.high_soc if HIGH in problem.visit_sides else None,
        )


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
    discharge_extra: Floats | float = 0.0
    """SOC kept free at the low limit on top of the margin. No visit clears it. It is waived where the margin is."""
    charge_extra: Floats | float = 0.0
    """The same at the high limit."""

    def widths(self, visits: Visits, factor: float) -> Floats:
        """The uncertainty at the start of each step. `visits` may hold several patterns, one a row."""
        visited = visits[..., :-1] != 0
        widths = np.full(visits.shape, self.initial, dtype=float)
        # Past a few dozen visits nothing is left to shrink, and the bound keeps the division finite.
        kept = np.maximum(np.cumprod(np.where(visited, factor, 1.0), axis=-1), 1e-200)
        added = np.where(visited, self.residuals(factor)[:-1], self.growth[:-1])
        widths[..., 1:] = kept * (self.initial + np.cumsum(added / kept, axis=-1))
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
    """Search as thoroughly as at a gate. A site that makes no bids has no gates."""

    @property
    def steps(self) -> int:
        return len(self.battery_mw)

    @property
    def fcr(self) -> Market:
        return self.reserves[Product.FCR]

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
        missing = self.lowest_soc(site) - site.battery.soc_min
        extra = np.zeros((len(SIDES), self.steps))
        extra[0], extra[1] = self.margin.charge_extra, np.maximum(self.margin.discharge_extra, missing)
        return extra.clip(max=site.battery.soc_max - site.battery.soc_min)

    def settled(self, site: Site) -> Mask:
        """For each side, the steps in which there is nothing left to decide and no reserve to protect."""
        closed = ~np.any([market.open for market in self.markets.values()], axis=0)
        return np.asarray(closed & (reserved_mw(site, self.sold_mw) == 0))


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Plans are stored, so each field that is added needs a default."""

    start_s: int
    step_s: int
    soc: Floats
    """At each point. All other arrays have one value a step."""
    power_mw: Floats
    energy_mw: Floats
    """Bid or sold. Where `power_mw` differs, the plan expects imbalance or restoration."""
    fcr_mw: Floats
    fcr_shortfall_mw: Floats
    margin: Floats
    """The part that both sides share."""
    visits: Visits
    price_eur_mwh: Floats
    fcr_price_eur_mw_h: Floats
    objective_eur: float
    complete: bool = True
    """False if the deadline cut the search short."""
    discharge_extra: Floats | float = 0.0
    charge_extra: Floats | float = 0.0
    empty_soc: float = 0.0
    afrr_mw: Floats = field(default_factory=lambda: np.zeros(0))
    """A row for each direction, in the order of AFRR. No rows if the plan had no aFRR to think of."""
    afrr_shortfall_mw: Floats = field(default_factory=lambda: np.zeros(0))
    afrr_price_eur_mw_h: Floats = field(default_factory=lambda: np.zeros(0))
    """The price to ask where a bid is due, and the pay to expect elsewhere."""

    @property
    def discharge_margin(self) -> Floats:
        return self.margin + self.discharge_extra

    @property
    def charge_margin(self) -> Floats:
        return self.margin + self.charge_extra

    @property
    def reserves_mw(self) -> dict[Product, Floats]:
        """Each reserve that is bid or sold."""
        return {Product.FCR: self.fcr_mw, **dict(zip(AFRR, self.afrr_mw, strict=False))}

    @property
    def shortfalls_mw(self) -> dict[Product, Floats]:
        """The part of each that cannot be held."""
        return {Product.FCR: self.fcr_shortfall_mw, **dict(zip(AFRR, self.afrr_shortfall_mw, strict=False))}

    @property
    def end_s(self) -> int:
        return self.start_s + self.step_s * len(self.power_mw)

    def bid_mw(self, product: Product) -> Floats:
        """The position planned for each step, with what was already sold. Day-ahead stands for all energy."""
        sizes_mw = {Product.DAY_AHEAD: self.energy_mw, **self.reserves_mw}
        return sizes_mw.get(product, np.zeros(len(self.power_mw)))

    def bid_price(self, product: Product) -> Floats:
        """In each step: the price to ask for a pay-as-bid reserve, and the expected price of any other product."""
        prices = {Product.DAY_AHEAD: self.price_eur_mwh, Product.FCR: self.fcr_price_eur_mw_h}
        prices |= zip(AFRR, self.afrr_price_eur_mw_h, strict=False)
        return prices.get(product, np.zeros(len(self.power_mw)))

    def step_at(self, instant_s: float) -> int | None:
        return (
            int(instant_s - self.start_s) // self.step_s if self.start_s <= instant_s < self.end_s else None
        )

    def next_visit(self, now_s: float) -> tuple[int, int] | None:
        """Its instant and its side."""
        visits = (
            (self.start_s + point * self.step_s, side) for point, side in enumerate(self.visits.tolist())
        )
        return next(((at_s, side) for at_s, side in visits if side and at_s >= now_s), None)

    def visits_from(self, start_s: int, steps: int) -> Visits:
        """The visits, moved onto a later horizon."""
        index = (start_s - self.start_s) // self.step_s + np.arange(steps)
        inside = (index >= 0) & (index < len(self.visits))
        return np.where(inside, self.visits[np.where(inside, index, 0)], 0).astype(np.int8)
