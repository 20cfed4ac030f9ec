"""Pack whole lots of the reserves into the battery's power and energy, once the visits are chosen.

A lot of one reserve displaces lots of the others, so each block is a small branch and bound on warm LPs. Blocks
meet only in the SOC at their edge, so they are taken in turn, while the later ones are still continuous.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.config.reserves import Reserve
from controller.planning.inputs import Inputs
from controller.planning.linear import Linear, Solution
from controller.planning.problem import Mask

NUDGE = 1e-6
"""Keeps 2.9999999 lots from being rounded down."""
BUDGET = 30
"""LPs for one branch and bound. Past them, the best lots so far are taken."""
CLASH_EUR_PER_MW = 3.0
"""If whole lots cost a block more than this, per MW of rating, those of the block before may be in their way."""
GAP_EUR_PER_MW = 0.1
"""Gains smaller than this are not looked for."""


@dataclass(frozen=True)
class _Node:
    inputs: Inputs
    solution: Solution

    @property
    def objective_eur(self) -> float:
        return self.solution.objective_eur


def pack_reserves(linear: Linear, solution: Solution) -> Solution | None:
    """The solution in whole lots, which stay fixed in the LP's inputs. None if the time is up."""
    inputs = linear.inputs
    lumpy = inputs.in_lots & [[bool(reserve.step_mw or reserve.min_mw)] for reserve in inputs.reserves]
    numbers = np.searchsorted(inputs.block_edges, np.arange(lumpy.shape[1]), side="right")
    rated_mw = float(inputs.power_limit.max())
    node = _Node(inputs, solution)
    for number in np.unique(numbers[lumpy.any(axis=0)]):
        packed = _branch_and_bound(linear, node, lumpy & (numbers == number), None)
        if packed is None:
            return None
        before = lumpy & (numbers == number - 1)
        if before.any() and node.objective_eur - packed.objective_eur > CLASH_EUR_PER_MW * rated_mw:
            reopened = pinned(inputs, lumpy & (numbers < number - 1), node.inputs.bid_min)
            if relaxed := linear.resolve(reopened, solution):
                both = before | (lumpy & (numbers == number))
                packed = _branch_and_bound(linear, _Node(reopened, relaxed), both, packed) or packed
        node = packed
    linear.load(node.inputs)
    return node.solution


def pinned(inputs: Inputs, where: Mask, bids_mw: Floats) -> Inputs:
    """The inputs with some reserve bids fixed."""
    return replace(
        inputs,
        bid_min=np.where(where, bids_mw, inputs.bid_min),
        bid_max=np.where(where, bids_mw, inputs.bid_max),
    )


def blocks(inputs: Inputs, where: Mask) -> list[Mask]:
    """Each block of each reserve that has a step in `where`."""
    numbers = np.cumsum(inputs.new_block | (np.arange(where.shape[1]) == 0)).reshape(where.shape)
    return [numbers == number for number in np.unique(numbers[where])]


def _branch_and_bound(linear: Linear, root: _Node, where: Mask, best: _Node | None) -> _Node | None:
    """Depth first, so that there is an answer early. Rounding down is always feasible."""
    last_solve, reserves = linear.solves + BUDGET, root.inputs.reserves
    gap_eur = GAP_EUR_PER_MW * float(root.inputs.power_limit.max())

    def branch(node: _Node) -> None:
        nonlocal best
        inputs, wanted_mw = node.inputs, node.solution.values["reserve_bid_mw"]
        down_mw, up_mw = np.stack(list(map(_neighbours_mw, reserves, wanted_mw)), axis=1)
        odd = blocks(inputs, where & (wanted_mw > down_mw + 10 * NUDGE))
        if not odd:
            best = _Node(pinned(root.inputs, where, down_mw), node.solution)
            return
        # The lots that hold the most energy go first, and the smaller ones fill the gaps.
        block = max(
            odd,
            key=lambda block: (reserves[block.any(axis=1).argmax()].sustain_h, block.any(axis=0).argmax()),
        )
        fewer = replace(inputs, bid_max=np.where(block, down_mw, inputs.bid_max))
        more = replace(inputs, bid_min=np.where(block, up_mw, inputs.bid_min))
        for choice in (more, fewer) if (2 * wanted_mw > down_mw + up_mw)[block].all() else (fewer, more):
            to_beat_eur = best.objective_eur + gap_eur if best else -np.inf
            if node.objective_eur <= to_beat_eur or (best and linear.solves >= last_solve):
                return
            child = linear.resolve(choice, node.solution, to_beat_eur)
            if child and (choice is fewer or _holds_its_bids(choice, child)):
                branch(_Node(choice, child))

    branch(root)
    return best


def _holds_its_bids(inputs: Inputs, solution: Solution) -> bool:
    """A lot that cannot be held is never bid, even at a price that would pay the penalty."""
    short_mw = inputs.sold + inputs.bid_min - solution.values["reserve_mw"]
    return bool((short_mw[inputs.bid_min > 0] < 10 * NUDGE).all())


def _neighbours_mw(reserve: Reserve, wanted_mw: Floats) -> Floats:
    """The valid bids next below and next above."""
    lot_mw = reserve.step_mw
    down_mw = np.floor(wanted_mw / lot_mw + NUDGE) * lot_mw if lot_mw else wanted_mw
    smallest_mw = math.ceil(reserve.min_mw / lot_mw - NUDGE) * lot_mw if lot_mw else reserve.min_mw
    down_mw = np.where(down_mw < smallest_mw - NUDGE, 0, down_mw)
    return np.array([down_mw, np.maximum(down_mw + lot_mw, smallest_mw)])
