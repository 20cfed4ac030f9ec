"""Guess, without solving, which new visit would pay.

A trip leaves the plan's SOC path, stays at a target and comes back. It gains a narrower margin, at the LP's own price
of margin. It loses the reserve that leans on its side in each block that it touches, and it trades half a cycle.
"""

import numpy as np

from controller.arrays import Floats, Mask
from controller.availability.direction import SIDES, Direction
from controller.config.site import Site
from controller.planning.linear import Solution
from controller.planning.problem import Visits
from controller.times import HOUR_S

NEARLY = 0.98  # Numerical: the losses of charging must not cost a trip a whole further step.


def margin_gain_eur(base: Solution, patterns: Visits) -> Floats:
    """What each pattern's margin is worth over that of `base`, to first order."""
    inputs = base.inputs
    uncertainty = inputs.problem.margin.uncertainty(patterns, inputs.rule.factor)
    narrower = base.values["margin"] - np.maximum(uncertainty, inputs.margin_floor)
    surer = base.values["uncertainty"] - uncertainty
    return np.asarray(narrower @ base.margin_price_eur + surer @ inputs.uncertainty_cost)


def rank_trips(
    site: Site, base: Solution, where: Mask, lengths: tuple[int, ...] = (1,)
) -> list[tuple[float, Visits]]:
    """The best trip of each block, as its estimated gain and the visits of `base` with its own added. Best first.

    A trip arrives on the hour, at a point in `where`, and has one of `lengths` visits in a row.
    """
    inputs, points = base.inputs, np.arange(site.steps)
    on_the_hour = (inputs.problem.start_s + site.step_s * points) % HOUR_S == 0
    best: dict[tuple[int, int], tuple[float, Visits]] = {}
    for side, free in zip(SIDES, inputs.free & (inputs.speed > 0), strict=True):
        first = np.repeat(points[free & on_the_hour & where], len(lengths))
        if not len(first):
            continue
        last = np.minimum(first + np.resize(lengths, len(first)), site.steps) - 1
        patterns = np.where(free & (first[:, None] <= points) & (points <= last[:, None]), side, base.visits)
        gains_eur = margin_gain_eur(base, patterns) + _trip_eur(site, base, side, first, last)
        blocks = np.searchsorted(inputs.block_edges, first)
        for row in np.argsort(-gains_eur, kind="stable"):
            block = int(blocks[row])
            best.setdefault((side, block), (float(gains_eur[row]), patterns[row].astype(np.int8)))
    return sorted((trip for trip in best.values() if trip[0] > -np.inf), key=lambda trip: -trip[0])


def _trip_eur(site: Site, base: Solution, side: int, first: np.ndarray, last: np.ndarray) -> Floats:
    """What each trip changes in the pay for reserve and energy. It is minus infinity for one that is out of reach."""
    inputs, values, battery, direction = base.inputs, base.values, site.battery, Direction.toward(side)
    arrival = (first - inputs.rule.dwell_steps).clip(0)
    away = (side * (inputs.target[direction, 0] - values["soc"])).clip(0)
    travelled = np.append(0, np.cumsum(inputs.speed * inputs.problem.energy.open))
    sets_out = np.searchsorted(travelled, travelled[arrival] - NEARLY * away[arrival], side="right") - 1
    is_back = np.searchsorted(travelled, travelled[last] + NEARLY * away[last])
    edges = inputs.block_edges
    begin = edges[np.searchsorted(edges, np.minimum(sets_out, arrival - 1).clip(0), side="right") - 1]
    end = edges[np.searchsorted(edges, np.maximum(is_back, last + 1).clip(max=site.steps))]

    def in_its_blocks(eur_h: Floats) -> Floats:
        total_eur = np.append(0, np.cumsum(eur_h)) * site.step_h
        return np.asarray(total_eur[end] - total_eur[begin])

    def best_price(since: np.ndarray, until: np.ndarray, sign: int) -> Floats:
        """The highest in these steps, or with a sign of -1 the lowest."""
        steps = np.arange(site.steps)
        inside = (np.minimum(since, until - 1)[:, None] <= steps) & (steps < until.clip(1)[:, None])
        return np.asarray(sign * np.where(inside, sign * inputs.price, -np.inf).max(axis=1))

    reserve_eur_h = np.zeros(site.steps)
    for reserve, price, held_mw in zip(
        inputs.reserves, inputs.reserve_price, values["reserve_mw"], strict=True
    ):
        if direction.calls(reserve):
            reserve_eur_h += (price - reserve.wear_eur_mw_h) * held_mw
    # Either half a cycle takes the place of the plan's trades in these blocks, or those trades go a little further.
    traded_eur = in_its_blocks(
        inputs.price * values["energy_bid_mw"] - battery.wear_eur_mwh * values["discharge_mw"]
    )
    out_mwh, back_mwh = away[begin] * battery.energy_mwh, away[end] * battery.energy_mwh
    cycle_eur = side * (back_mwh * best_price(last, end, side) - out_mwh * best_price(begin, arrival, -side))
    cycle_eur -= battery.wear_eur_mwh * (back_mwh if side > 0 else out_mwh)
    further_eur = -battery.wear_eur_mwh * battery.energy_mwh * np.maximum(away[arrival], away[last])
    trip_eur = np.maximum(cycle_eur - traded_eur, further_eur) - in_its_blocks(reserve_eur_h)
    return np.where(sets_out < 0, -np.inf, trip_eur)
