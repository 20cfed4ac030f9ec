"""Turn a problem into the model's inputs, in such a way that a plan always exists.

The guarantee rests on one path, the retreat: from the present SOC to the middle at full power. Imbalance and
a shortfall of reserve can always pay for it, and no limit or margin is imposed where the retreat would break it.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Self, get_type_hints

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Floats, Mask
from controller.availability.direction import CHARGE, DISCHARGE, HIGH, LOW, SIDES
from controller.availability.needs import free_mw, reserved_mw, restoring_mw, window
from controller.config.reserves import Product, Reserve
from controller.config.site import Site
from controller.planning.cycles import allowance_mwh
from controller.planning.problem import Problem, VisitRule, Visits

TOWARD = np.array([[side] for side in SIDES])
"""The sign of each row of an array that has a row for each side."""

MOST_DRIFT = 0.5  # Numerical: of what full power moves, so that the retreat always gains ground.

PerStep = Annotated[NDArray[Any], ("steps",)]
PerReserve = Annotated[NDArray[Any], ("reserves", "steps")]
PerSide = Annotated[NDArray[Any], ("sides", "steps")]
PerSideAndPoint = Annotated[NDArray[Any], ("sides", "points")]


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """A field whose type names the model's sets is an input of the model. The others serve the search."""

    initial_soc: Annotated[float, ()]
    soc_drift: PerStep
    power_limit: PerSide
    available_mw: PerSide
    """The same, before any is kept for restoration."""
    everyday_limit: PerSideAndPoint
    utmost_limit: PerSideAndPoint
    """The SOC that not even a visit may pass."""
    allowance: PerStep

    price: PerStep
    energy_min: PerStep
    energy_max: PerStep
    sale_max: PerStep
    bought: PerStep
    """The steps for which a purchase is fixed, where imbalance in the plan stands for restoration and so is common."""
    reserve_price: PerReserve
    sold: PerReserve
    bid_min: PerReserve
    bid_max: PerReserve
    may_change: PerReserve
    """The steps at which a bid may differ from that of the step before."""
    in_lots: PerReserve
    """The bids of a day for which a reserve gate is due. Those of its later gates count too, so that this bid can
    take the room that their lots will leave."""

    initial_uncertainty: Annotated[float, ()]
    growth: PerStep
    residual: PerStep
    margin_floor: PerStep
    uncertainty_cost: PerStep
    extra: PerSide
    always_waived: PerSide
    """Steps with no margin and so no reserve: it is out of reach, or there is nothing to decide or protect."""
    margin_bars_visits: Annotated[bool, ()]
    """Such a margin could never shrink, so it is waived on the way to a visit."""
    block_begins: PerStep
    target: PerSide
    visit_slack: PerStep
    """How far short of its target a visit may be planned. A slack of 1 asks for nothing."""
    kept: PerSide
    """The visits whose trades are made."""
    free: PerSide
    """The points at which the plan may put a visit or leave it out."""

    problem: Problem
    rule: VisitRule
    reserves: tuple[Reserve, ...]
    unsold: Mask
    """For each side, the steps in which no reserve that leans on it is sold."""
    speed: Floats
    """The SOC that full power moves in each step."""
    approach_steps: int
    """The steps that it takes from inside the margin to a visit's target."""

    @classmethod
    def of(cls, site: Site, rule: VisitRule, problem: Problem) -> Self:
        battery, energy, path = site.battery, problem.energy, problem.margin
        reserves = tuple(site.reserves[product] for product in problem.reserves)
        extra, limits_mw, unsold = (
            problem.extra(site),
            problem.available_mw,
            reserved_mw(site, problem.sold_mw) == 0,
        )
        # Day-ahead bids leave restoration its power, as far as any is free.
        spare_mw = (free_mw(site, problem.sold_mw, limits_mw) - np.abs(energy.committed_mw)).clip(0)
        power_limit = limits_mw - np.minimum(restoring_mw(site, problem.sold_mw), spare_mw) * energy.open
        speed = site.soc_changes(-power_limit.min(axis=0))
        drift = np.clip(problem.soc_drift, -MOST_DRIFT * speed, MOST_DRIFT * speed)

        # Each of these is an SOC times TOWARD, so that on both sides more is further out.
        limit = TOWARD * [[battery.soc_max], [problem.lowest_soc(site)]]
        margin_edge = TOWARD * [[battery.soc_max], [battery.soc_min]] - path.widest - extra
        retreat = TOWARD * _retreat(site, problem, extra, speed - np.abs(drift))
        # A side without visits gets a target that asks for nothing.
        target = TOWARD * [
            [rule.targets.get(HIGH, 0.0)],
            [max(rule.targets.get(LOW, 1.0), problem.empty_soc)],
        ]
        into_margin = float((target - margin_edge).max())

        out_of_reach = np.maximum(retreat[:, :-1], retreat[:, 1:]) > margin_edge
        waived = _paired(reserves, out_of_reach | problem.nothing_at_stake(site))
        utmost = np.maximum(np.maximum(limit, target), retreat)
        # A reserve that cannot be held with its margin is still owed, so no bid may take the SOC further out.
        owed = waived & ~unsold & energy.open
        utmost[:, 1:][owed] = np.minimum(utmost[:, 1:], np.maximum(retreat[:, 1:], margin_edge))[owed]
        kept, free = _visit_points(site, rule, problem, target, drift)
        return cls(
            **_bids(site, problem, reserves),
            initial_soc=problem.soc,
            soc_drift=drift,
            power_limit=power_limit,
            available_mw=limits_mw,
            everyday_limit=TOWARD * np.maximum(limit, retreat),
            utmost_limit=TOWARD * utmost,
            allowance=allowance_mwh(site, problem),
            initial_uncertainty=path.initial,
            growth=path.growth,
            residual=path.residuals(rule.factor),
            margin_floor=path.floor,
            uncertainty_cost=path.cost_eur,
            extra=extra,
            always_waived=waived,
            margin_bars_visits=into_margin > 0,
            target=np.broadcast_to(TOWARD * target, extra.shape),
            visit_slack=np.where(kept.any(axis=0), 1.0, 0.0),
            kept=kept,
            free=free,
            problem=problem,
            rule=rule,
            reserves=reserves,
            unsold=unsold,
            speed=speed,
            approach_steps=int(np.clip(np.ceil(into_margin / max(speed.max(), 1e-9)), 1, site.travel_steps)),
        )

    @property
    def block_edges(self) -> NDArray[np.intp]:
        """The steps at which a block begins, with the two ends of the horizon."""
        return np.array([0, *np.flatnonzero(self.block_begins), len(self.block_begins)])

    def by_product(self, rows: Floats) -> dict[Product, Floats]:
        return {reserve.product: row for reserve, row in zip(self.reserves, rows, strict=True)}

    def allowed(self, visits: Visits | int) -> Visits:
        """The kept visits, and those of these that lie on free points."""
        return np.asarray((TOWARD * (self.kept | (self.free & (visits == TOWARD)))).sum(axis=0), np.int8)

    def waived(self, visits: Visits) -> Mask:
        """For each side, the steps in which the margin is waived."""
        if not self.margin_bars_visits or not visits.any():
            return self.always_waived
        way = near(visits, before=self.rule.dwell_steps + self.approach_steps, after=self.approach_steps - 1)
        if not symmetric(self.reserves):
            # The reserves on the other side go on, and may use this side's margin for as long as its own are out.
            block = self.block_begins.cumsum()
            way = np.array([np.bincount(block, steps)[block] > 0 for steps in way])
        return np.asarray(self.always_waived | (_paired(self.reserves, way) & self.unsold))


INPUTS: dict[str, tuple[str, ...]] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Inputs, include_extras=True).items()
    if hasattr(hint, "__metadata__")
}
"""Each input of the model, and the sets that index it."""


def near(visits: Visits, before: int, after: int) -> Mask:
    """For each side, the indices that lie at most so far before or after a visit to it."""
    span = np.ones(before + 1 + after)
    return np.array([np.convolve(visits == side, span)[before:][: len(visits)] > 0 for side in SIDES])


def symmetric(reserves: tuple[Reserve, ...]) -> bool:
    """Whether each of them leans on both sides, so that the margin of one side is of no use without the other."""
    return all(reserve.up == reserve.down for reserve in reserves)


def _paired(reserves: tuple[Reserve, ...], waived: Mask) -> Mask:
    return waived | waived[::-1] if symmetric(reserves) else waived


def _bids(site: Site, problem: Problem, reserves: tuple[Reserve, ...]) -> dict[str, Any]:
    """The inputs that describe the markets."""
    energy, traded_mw = problem.energy, problem.energy.committed_mw
    charge_mw, discharge_mw = problem.available_mw
    # Our bids come on top of a trade that the trader has made, and never undo it.
    most_mw = np.where(energy.open & (traded_mw >= 0), np.maximum(discharge_mw, traded_mw), traded_mw)
    is_open, due, sold_mw, reserve_price, new_block = (
        np.array([getattr(market, name) for market in problem.reserves.values()])
        for name in ("open", "due", "committed_mw", "price", "new_block")
    )
    largest_mw = np.array([site.most_mw(reserve, problem.battery_mw) for reserve in reserves])
    # A pay-as-bid product cannot be offered while nothing is known of its prices.
    priced = (reserve_price > 0) | [[not reserve.pay_as_bid] for reserve in reserves]
    may_change = new_block | ~is_open | ~np.roll(is_open, 1, axis=1)
    return {
        # Restoration only moves what has to be moved. At this price neither a purchase nor a sale pays.
        "price": energy.price if site.trades else np.full(problem.steps, site.battery.wear_eur_mwh / 2),
        "energy_min": np.where(energy.open & (traded_mw <= 0), np.minimum(-charge_mw, traded_mw), traded_mw),
        "energy_max": most_mw,
        "sale_max": np.maximum(most_mw, 0),
        "bought": (most_mw < 0) & site.restores,
        "reserve_price": reserve_price,
        "sold": sold_mw,
        "bid_min": np.zeros_like(sold_mw),
        "bid_max": is_open * priced * (largest_mw - sold_mw).clip(0),
        "may_change": may_change,
        "in_lots": is_open & due.any(axis=0),
        "block_begins": new_block.any(axis=0),
    }


def _retreat(site: Site, problem: Problem, extra: Floats, speed: Floats) -> Floats:
    middle = site.middle_soc + (extra[DISCHARGE].max() - extra[CHARGE].max()) / 2
    middle = min(max(middle, problem.lowest_soc(site)), site.battery.soc_max)
    travel = np.append(0.0, np.cumsum(speed))
    return np.asarray(problem.soc + np.clip(middle - problem.soc, -travel, travel))


def _visit_points(
    site: Site, rule: VisitRule, problem: Problem, target: Floats, drift: Floats
) -> tuple[Mask, Mask]:
    """For each side, the points of the visits that are kept, and the points that are free for one."""
    lowest, highest = window(site, problem.sold_mw)
    in_the_way = (reserved_mw(site, problem.sold_mw) > 0) & (target > TOWARD * [highest, lowest])
    stay = np.ones(rule.dwell_steps + 2)
    possible = np.array([np.convolve(row, stay)[: problem.steps] == 0 for row in in_the_way])
    possible &= [[side in rule.targets] for side in SIDES]
    traded = np.append(True, ~problem.energy.open[:-1])
    changes = site.soc_changes(problem.energy.committed_mw) + drift
    scheduled = (problem.soc + np.cumsum(changes) - changes).clip(0, 1)
    kept = (
        possible & traded & (problem.last_visits == TOWARD) & (target - TOWARD * scheduled <= rule.slack_soc)
    )
    free = possible & ~traded & [[side in problem.visit_sides] for side in SIDES]
    # At the very end a visit would look cheap, as the way back and the rest of its block are not paid for.
    free[:, problem.steps - site.travel_steps :] = False
    return kept, free
