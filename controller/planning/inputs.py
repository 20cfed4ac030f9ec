"""Turn a problem into the model's inputs, in such a way that a plan always exists.

The guarantee rests on one path, the retreat: from the present SOC to the middle at full power. Imbalance and
a shortfall of reserve can always pay for it, and no limit or margin is imposed where the retreat would break it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.arrays import Floats
from controller.availability.needs import free_mw, reserved_mw, restoring_mw
from controller.config.reserves import Product, Reserve
from controller.config.site import Site
from controller.planning.cycles import allowance_mwh
from controller.planning.problem import (
    HIGH,
    LOW,
    SIDES,
    MarginPath,
    Mask,
    Problem,
    VisitRule,
    Visits,
)

TOWARD = np.array([[HIGH], [LOW]])
"""The sign of each row of an array that has a row for each side."""


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """A field for each name in model.INPUTS, and what the search needs beside them."""

    # One value a step
    price: Floats
    energy_min: Floats
    energy_max: Floats
    sale_max: Floats
    bought: Mask
    """The steps for which a purchase is fixed, where imbalance in the plan stands for restoration and so is common."""
    soc_drift: Floats
    growth: Floats
    residual: Floats
    margin_floor: Floats
    uncertainty_cost: Floats
    allowance: Floats
    # A row for each reserve
    reserve_price: Floats
    sold: Floats
    bid_min: Floats
    bid_max: Floats
    new_block: Mask
    in_lots: Mask
    """The bids of a day for which a reserve gate is due. Those of its later gates count too, so that this bid can
    take the room that their lots will leave."""
    # A row for each side
    power_limit: Floats
    connection_limit: Floats
    """The same, with the power that is kept for restoration."""
    extra: Floats
    exposed: Mask
    """Steps with no margin and so no reserve: it is out of reach, or there is nothing to decide or protect."""
    visit_min: Mask
    visit_max: Mask
    everyday_limit: Floats
    utmost_limit: Floats
    """The SOC that not even a visit may pass."""
    # Others
    visit_slack: Floats
    initial_soc: float
    initial_uncertainty: float
    empty_shift: float
    """How far above the rule's low target the battery is already empty."""
    locked_out: bool

    # Not given to the model
    reserves: tuple[Reserve, ...]
    path: MarginPath
    block_edges: np.ndarray
    """Where every reserve bid may change, so that a trip may begin or end. With no bids, the blocks still serve."""
    energy_closed: Mask
    unsold: Mask
    """For each side, the steps in which no reserve that leans on it is sold."""
    hold_steps: int
    approach_steps: int
    """The steps that it takes from inside the margin to a visit's target."""

    @classmethod
    def of(cls, site: Site, rule: VisitRule | None, problem: Problem) -> Self:
        battery, energy, path = site.battery, problem.energy, problem.margin
        reserves = tuple(site.reserves[product] for product in problem.reserves)
        markets = problem.reserves.values()
        extra, limits_mw = problem.extra(site), problem.available_mw
        unsold = reserved_mw(site, problem.sold_mw) == 0
        # Day-ahead bids leave restoration its power, as far as any is free.
        spare_mw = (free_mw(site, problem.sold_mw, limits_mw) - np.abs(energy.committed_mw)).clip(0)
        power_limit = limits_mw - np.minimum(restoring_mw(site, problem.sold_mw), spare_mw) * energy.open

        speed = site.soc_changes(-power_limit.min(axis=0))
        drift = np.clip(problem.soc_drift, -speed / 2, speed / 2)
        travel = np.concatenate([[0.0], np.cumsum(speed - np.abs(drift))])
        limits = np.array([[battery.soc_max], [problem.lowest_soc(site)]])
        middle = np.clip(site.middle_soc + (extra[1].max() - extra[0].max()) / 2, limits[1], limits[0])
        retreat = problem.soc + np.clip(middle - problem.soc, -travel, travel)
        clearance = np.array([battery.soc_max - retreat, retreat - battery.soc_min])
        out_of_reach = np.minimum(clearance[:, :-1], clearance[:, 1:]) < path.widest + extra

        targets = _targets(rule, problem)
        guarded_soc = np.array([[battery.soc_max], [battery.soc_min]]) - TOWARD * (path.widest + extra)
        # How far each target lies inside the margin. There is no distance to a side that has no target.
        depth = float(np.nan_to_num(TOWARD * (targets - guarded_soc)).max())
        utmost = np.fmax(TOWARD * limits, TOWARD * targets)

        energy_max = np.where(energy.open, np.maximum(limits_mw[1], energy.committed_mw), energy.committed_mw)
        energy_min = np.where(
            energy.open, np.minimum(-limits_mw[0], energy.committed_mw), energy.committed_mw
        )
        # Our bids never undo a trade that the trader has made.
        energy_max = np.where(energy.committed_mw < 0, energy.committed_mw, energy_max)
        energy_min = np.where(energy.committed_mw > 0, energy.committed_mw, energy_min)
        is_open, sold_mw = np.array([m.open for m in markets]), np.array([m.committed_mw for m in markets])
        most_mw = np.array([site.most_mw(reserve, problem.battery_mw) for reserve in reserves])
        reserve_price = np.array([market.price for market in markets])
        # A pay-as-bid product cannot be offered while nothing is known of its prices.
        priced = (reserve_price > 0) | np.array([[not reserve.pay_as_bid] for reserve in reserves])
        new_block = np.array([market.new_block for market in markets])
        may_change = new_block | ~is_open | ~np.roll(is_open, 1, axis=1)
        kept, allowed, slack = _visit_limits(site, rule, problem, unsold)
        return cls(
            # Restoration only moves what has to be moved. At this price neither a purchase nor a sale pays.
            price=energy.price if site.trades else np.full(problem.steps, battery.wear_eur_mwh / 2),
            energy_min=energy_min,
            energy_max=energy_max,
            sale_max=np.maximum(energy_max, 0),
            bought=(energy_max < 0) & site.restores,
            soc_drift=drift,
            growth=path.growth,
            margin_floor=path.floor,
            uncertainty_cost=path.cost_eur,
            allowance=allowance_mwh(site, problem),
            reserve_price=reserve_price,
            sold=sold_mw,
            bid_min=np.zeros_like(sold_mw),
            bid_max=is_open * priced * (most_mw - sold_mw).clip(0),
            new_block=may_change,
            in_lots=is_open & np.any([market.due for market in markets], axis=0),
            power_limit=power_limit,
            connection_limit=limits_mw,
            extra=extra,
            exposed=_shared(reserves, out_of_reach | problem.settled(site)),
            visit_min=kept,
            visit_max=allowed,
            everyday_limit=TOWARD * np.maximum(TOWARD * limits, TOWARD * retreat),
            utmost_limit=TOWARD * np.maximum(utmost, TOWARD * retreat),
            visit_slack=np.append(slack, 0),
            initial_soc=problem.soc,
            initial_uncertainty=path.initial,
            residual=path.residuals(rule.factor if rule else 1.0),
            empty_shift=max(0.0, problem.empty_soc - (rule.low_soc or 0)) if rule else 0.0,
            locked_out=rule is not None and (rule.exclusive or depth > 0),
            reserves=reserves,
            path=path,
            block_edges=np.flatnonzero((may_change if is_open.any() else new_block).all(axis=0)),
            energy_closed=~energy.open,
            unsold=unsold,
            hold_steps=rule.hold_steps if rule else 0,
            approach_steps=int(np.clip(np.ceil(depth / max(speed.max(), 1e-9)), 1, site.travel_steps)),
        )

    @property
    def kept(self) -> Visits:
        """The visits that must be made."""
        return np.asarray((TOWARD * self.visit_min).sum(axis=0), np.int8)

    @property
    def free(self) -> Mask:
        """For each side, the points at which the search may put a visit or leave it out."""
        return self.visit_max & ~self.visit_min

    def by_product(self, rows: Floats) -> dict[Product, Floats]:
        return {reserve.product: row for reserve, row in zip(self.reserves, rows, strict=True)}

    def permitted(self, visits: Visits, otherwise: Visits) -> Visits:
        """One or several patterns of visits, with `otherwise` at the points where they are not allowed."""
        high, low = self.free
        return np.where(
            np.where(visits == HIGH, high, np.where(visits == LOW, low, high | low)), visits, otherwise
        )

    def unguarded(self, visits: Visits) -> Mask:
        """For each side, the steps in which the margin is waived."""
        if not self.locked_out or not visits.any():
            return self.exposed
        beside = near(visits, before=self.hold_steps + self.approach_steps, after=self.approach_steps - 1)
        return self.exposed | (_shared(self.reserves, beside) & self.unsold)


def near(visits: Visits, before: int, after: int) -> Mask:
    """For each side, the indices that lie at most so far before or after a visit to it."""
    window = np.ones(before + 1 + after)
    return np.array([np.convolve(visits == side, window)[before:][: len(visits)] > 0 for side in SIDES])


def one_way(reserves: tuple[Reserve, ...]) -> bool:
    """Whether any of them leans on one side only. If none does, a margin is of use only together with the other."""
    return any(reserve.up != reserve.down for reserve in reserves)


def _shared(reserves: tuple[Reserve, ...], waived: Mask) -> Mask:
    return waived if one_way(reserves) else waived | waived[::-1]


def _targets(rule: VisitRule | None, problem: Problem) -> Floats:
    """A row for each side, with NaN where it has no target."""
    high_soc, low_soc = (rule.high_soc, rule.low_soc) if rule else (None, None)
    return np.array([[high_soc], [None if low_soc is None else max(low_soc, problem.empty_soc)]], float)


def _visit_limits(
    site: Site, rule: VisitRule | None, problem: Problem, unsold: Mask
) -> tuple[Mask, Mask, Floats]:
    """For each side the visits that must be made and those that may be, and how far short each may fall."""
    never = np.zeros_like(unsold)
    if rule is None:
        return never, never, np.zeros(problem.steps)
    traded = np.append(True, ~problem.energy.open[:-1])
    possible = ~never & np.isin(TOWARD, rule.sides)
    if rule.exclusive:
        possible &= [np.convolve(~row, np.ones(rule.hold_steps + 2))[: problem.steps] == 0 for row in unsold]
    new = possible & np.isin(TOWARD, problem.visit_sides)
    if not (rule.exclusive or site.restores):
        return never, new, traded * rule.depth
    # Here restoration or the tick steers to a visit once it is traded, so the plan takes it as given.
    kept = traded & possible & (problem.last_visits == TOWARD)
    return kept, kept | (new & ~traded), kept.any(axis=0) * 1.0
