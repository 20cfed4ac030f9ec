"""Pack whole lots of the reserves into the battery's power and energy, once the visits are chosen.

A lot of one reserve displaces lots of the others, so each block is a small branch and bound on warm LPs. Blocks
meet only in the SOC at their edge, so they are taken in turn, while the later ones are still continuous.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from controller.arrays import Floats, Mask
from controller.config.reserves import Reserve
from controller.planning.inputs import Inputs
from controller.planning.linear import TOLERANCE, Linear, Solution

BUDGET = 30
"""Tuned: LPs for one block. Past them, the best lots so far are taken."""
GAP_EUR_PER_MW = 2.0
"""Tuned: gains smaller than this, per MW of rating, are not looked for."""


def pack_reserves(linear: Linear, solution: Solution) -> Solution | None:
    """The solution in whole lots, which stay fixed in its inputs. None if the time is up."""
    inputs = solution.inputs
    lumpy = inputs.in_lots & [[bool(reserve.step_mw or reserve.min_mw)] for reserve in inputs.reserves]
    numbers = inputs.may_change.all(axis=0).cumsum()
    packed: Solution | None = solution
    for number in np.unique(numbers[lumpy.any(axis=0)]):
        packed = packed and _branch_and_bound(linear, packed, lumpy & (numbers == number))
    return packed


def pinned(inputs: Inputs, where: Mask, bids_mw: Floats) -> dict[str, Any]:
    """The changes to the inputs that fix some reserve bids."""
    return {name: np.where(where, bids_mw, getattr(inputs, name)) for name in ("bid_min", "bid_max")}


def blocks(inputs: Inputs, where: Mask) -> list[Mask]:
    """Each block of each reserve that has a step in `where`."""
    numbers = np.cumsum(inputs.may_change | (np.arange(where.shape[1]) == 0)).reshape(where.shape)
    return [numbers == number for number in np.unique(numbers[where])]


def _branch_and_bound(linear: Linear, root: Solution, where: Mask) -> Solution | None:
    """Depth first, so that there is an answer early. Rounding down is always feasible."""
    last_solve, reserves = linear.solves + BUDGET, root.inputs.reserves
    gap_eur = GAP_EUR_PER_MW * linear.site.battery.power_mw
    best: Solution | None = None

    def branch(node: Solution) -> None:
        nonlocal best
        inputs, wanted_mw = node.inputs, node.values["reserve_bid_mw"]
        down_mw, up_mw = np.stack(list(map(_neighbours_mw, reserves, wanted_mw)), axis=1)
        odd = blocks(inputs, where & (wanted_mw > down_mw + 10 * TOLERANCE))
        if not odd:
            best = replace(node, inputs=replace(inputs, **pinned(inputs, where, down_mw)))
            return
        # The lots that hold the most energy go first, and the smaller ones fill the gaps.
        block = max(odd, key=lambda block: reserves[block.any(axis=1).argmax()].sustain_h)
        fewer: dict[str, Any] = {"bid_max": np.where(block, down_mw, inputs.bid_max)}
        more = {"bid_min": np.where(block, up_mw, inputs.bid_min)}
        for choice in (more, fewer) if (2 * wanted_mw > down_mw + up_mw)[block].all() else (fewer, more):
            to_beat_eur = best.objective_eur + gap_eur if best else -np.inf
            if node.objective_eur <= to_beat_eur or (best and linear.solves >= last_solve):
                return
            child = linear.resolve(node, to_beat_eur, **choice)
            # A lot that cannot be held is never bid, even at a price that would pay the penalty.
            if child and (choice is fewer or (child.shortfall_mw < node.shortfall_mw + 10 * TOLERANCE).all()):
                branch(child)

    branch(root)
    return best


def _neighbours_mw(reserve: Reserve, wanted_mw: Floats) -> Floats:
    """The valid bids next below and next above."""
    lot_mw = reserve.step_mw
    down_mw = np.floor(wanted_mw / lot_mw + TOLERANCE) * lot_mw if lot_mw else wanted_mw
    smallest_mw = math.ceil(reserve.min_mw / lot_mw - TOLERANCE) * lot_mw if lot_mw else reserve.min_mw
    down_mw = np.where(down_mw < smallest_mw - TOLERANCE, 0, down_mw)
    return np.array([down_mw, np.maximum(down_mw + lot_mw, smallest_mw)])
