"""What the planner is asked, and what it answers.

A horizon has N steps and N + 1 points. Step t runs from point t to point t + 1.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Floats
from controller.config.reserves import Product

Mask = NDArray[np.bool_]
Visits = NDArray[np.int8]
"""For the point at the start of each step: HIGH, LOW or 0."""
HIGH, LOW = 1, -1
SIDES = {HIGH: "high", LOW: "low"}


class PlanError(Exception):
    """There is no plan that may be used."""


@dataclass(frozen=True)
class VisitRule:
    """What the plan has to do for the tube to shrink. A policy's rule never changes."""

    low_soc: float | None
    """The SOC to reach at each end, or None where the operator's limits rule that end out."""
    high_soc: float | None
    factor: float
    """What is left of the tube one step after a visit."""
    widest: float
    """No tube gets wider than this within a horizon."""
    depth: float = 0.0
    """How far short of its target a visit may fall, once its trades are fixed."""
    hold_steps: int = 0
    """The SOC has to be at the target this many steps before the visit counts."""
    exclusive: bool = False
    """A visit rules out FCR beside it, and the margin does not hold it back."""

    def target(self, side: int) -> float | None:
        return self.high_soc if side == HIGH else self.low_soc

    @property
    def sides(self) -> list[int]:
        return [side for side in (HIGH, LOW) if self.target(side) is not None]


@dataclass(frozen=True, kw_only=True)
class Tube:
    """How the margin evolves over the horizon."""

    initial: float
    growth: Floats
    """Added by each step that does not begin with a visit."""
    residual: float = 0.0
    """Added by each step that does."""
    floor: Floats
    """The margin stays at least this wide, so that a bid need not count on a visit."""
    cost_eur: Floats
    """Charged per unit of tube, for what it will cost outside this plan."""

    def widths(self, visits: Visits, factor: float) -> Floats:
        """The tube at the start of each step. `visits` may hold several patterns, one a row."""
        visited = visits[..., :-1] != 0
        widths = np.full(visits.shape, self.initial, dtype=float)
        # Past a few dozen visits nothing is left to shrink, and the bound keeps the division finite.
        kept = np.maximum(np.cumprod(np.where(visited, factor, 1.0), axis=-1), 1e-200)
        added = np.where(visited, self.residual, self.growth[:-1])
        widths[..., 1:] = kept * (self.initial + np.cumsum(added / kept, axis=-1))
        return widths

    @property
    def widest(self) -> Floats:
        """The margin if there is no visit."""
        return np.maximum(self.floor, self.initial + np.cumsum(self.growth) - self.growth)


@dataclass(frozen=True, kw_only=True)
class Market:
    """One product over the horizon."""

    price: Floats
    """EUR/MWh for energy, EUR/MW/h for FCR."""
    open: Mask
    """Steps whose gate is still to come. The others are fixed at `committed_mw`."""
    committed_mw: Floats
    due: Mask
    """Open steps that are bid from this very plan, and so have to be in whole lots."""


@dataclass(frozen=True, kw_only=True)
class Problem:
    start_s: int
    soc: float
    energy: Market
    fcr: Market
    new_block: Mask
    available_mw: Floats
    soc_drift: Floats
    """SOC change per step that power does not explain, such as an auxiliary load."""
    tube: Tube
    last_visits: Visits
    """Those of the previous plan, where the search starts."""

    @property
    def steps(self) -> int:
        return len(self.new_block)

    @property
    def markets(self) -> dict[Product, Market]:
        """The products that this problem decides on, or has to deliver."""
        return {Product.DAY_AHEAD: self.energy, Product.FCR: self.fcr}


@dataclass(frozen=True, kw_only=True)
class Plan:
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
    visits: Visits
    price_eur_mwh: Floats
    fcr_price_eur_mw_h: Floats
    objective_eur: float
    complete: bool = True
    """False if the deadline cut the search short."""

    @property
    def end_s(self) -> int:
        return self.start_s + self.step_s * len(self.power_mw)

    def bid_mw(self, product: Product) -> Floats:
        """What is bid or sold in each step. Day-ahead stands for all energy."""
        sizes_mw = {Product.DAY_AHEAD: self.energy_mw, Product.FCR: self.fcr_mw}
        return sizes_mw.get(product, np.zeros(len(self.power_mw)))

    def bid_price(self, product: Product) -> Floats:
        """In each step: the price to ask for a pay-as-bid reserve, and the expected price of any other product."""
        prices = {Product.DAY_AHEAD: self.price_eur_mwh, Product.FCR: self.fcr_price_eur_mw_h}
        return prices.get(product, np.zeros(len(self.power_mw)))

    def step_at(self, instant_s: float) -> int | None:
        return (
            int(instant_s - self.start_s) // self.step_s if self.start_s <= instant_s < self.end_s else None
        )

    def visits_from(self, start_s: int, steps: int) -> Visits:
        """The visits, moved onto a later horizon."""
        index = (start_s - self.start_s) // self.step_s + np.arange(steps)
        inside = (index >= 0) & (index < len(self.visits))
        return np.where(inside, self.visits[np.where(inside, index, 0)], 0).astype(np.int8)
