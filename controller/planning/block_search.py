"""Choose visits to an end. They are rare, and each takes a block of its own, so the choice is one of blocks.

Only a gate can free a block. There the promising blocks are tried with one warm LP each, and the best is taken.
"""

import numpy as np

from controller.planning.inputs import Inputs
from controller.planning.linear import BETTER_EUR, TOLERANCE, Linear, Solution
from controller.planning.problem import REVIEW_S
from controller.planning.trips import rank_trips

MOST_VISITS, BLOCKS_TRIED = 4, 2
"""Tuned: the visits that a gate may add, and the blocks that it tries for each."""
DOUBT_EUR_PER_MW = 8.0
"""Tuned: by so much, per MW of rating, the estimate of a trip may be too low."""


def search_blocks(linear: Linear, inputs: Inputs) -> Solution | None:
    problem, kept = inputs.problem, inputs.allowed(0)
    decides = problem.at_a_gate or problem.review_visits
    reviews = bool(problem.start_s % REVIEW_S == 0 and inputs.bid_max.any())
    inherited = linear.solve(inputs, inputs.allowed(problem.last_visits), priced=decides or reviews)
    if inherited and not (decides or _displaces_reserve(inherited)):
        return _with_another_visit(linear, inherited, tries=1, doubt_eur=0.0) if reviews else inherited

    best = inherited if inherited and (inherited.visits == kept).all() else linear.solve(inputs, kept)
    doubt_eur = DOUBT_EUR_PER_MW * linear.site.battery.power_mw
    for _ in range(MOST_VISITS):
        if best is None or (better := _with_another_visit(linear, best, BLOCKS_TRIED, doubt_eur)) is best:
            break
        best = better
    return max(filter(None, (inherited, best)), key=lambda solution: solution.objective_eur, default=None)


def _displaces_reserve(solution: Solution) -> bool:
    """A visit that fitted between the bids may no longer do so once they are sold."""
    inputs = solution.inputs
    short = (solution.shortfall_mw > TOLERANCE) & inputs.problem.energy.open
    return bool(short.any() and np.any(solution.visits != inputs.allowed(0)))


def _with_another_visit(linear: Linear, base: Solution, tries: int, doubt_eur: float) -> Solution:
    """The best of the most promising trips, or `base` if none of them pays."""
    best, block = base, base.inputs.block_begins.cumsum()
    untaken = ~np.isin(block, block[base.visits != 0])
    for gain_eur, visits in rank_trips(linear.site, base, untaken)[:tries]:
        if base.objective_eur + gain_eur + doubt_eur > best.objective_eur:
            best = linear.solve(base.inputs, visits, best.objective_eur + BETTER_EUR) or best
    return best
