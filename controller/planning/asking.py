"""The price of each pay-as-bid offer: what winning would cost us, set against the odds of winning."""

import numpy as np

from controller.arrays import Floats
from controller.market.pricing import ask_eur_mw_h
from controller.planning.linear import TOLERANCE, Linear, Solution
from controller.planning.packing import blocks, pinned


def bid_prices(linear: Linear, solution: Solution) -> Floats:
    """A row for each reserve: the price to ask where a pay-as-bid offer is due, and the expected price elsewhere.

    The cost of an offer is what the plan would earn more without it, its pay aside: the wear that it saves, and what
    the markets that close later would pay for the same power and energy.
    """
    site, inputs, problem = linear.site, solution.inputs, solution.inputs.problem
    bids_mw = solution.values["reserve_bid_mw"]
    prices, due = inputs.reserve_price.copy(), np.array([market.due for market in problem.reserves.values()])
    for row, (reserve, market) in enumerate(zip(inputs.reserves, problem.reserves.values(), strict=True)):
        if market.odds is None:
            continue
        offered = due & (bids_mw > TOLERANCE) & (np.arange(len(due)) == row)[:, None]
        for block in blocks(inputs, offered):
            pay_eur_mw_h = float(inputs.reserve_price[block].mean())
            without = linear.resolve(solution, **pinned(inputs, due, np.where(block, 0, bids_mw)))
            # With no time left to find out, the offer may cost nearly all that it is expected to earn.
            gain_eur = solution.objective_eur - without.objective_eur if without else 0.0
            cost_eur_mw_h = pay_eur_mw_h - gain_eur / (bids_mw[block].sum() * site.step_h)
            prices[block] = ask_eur_mw_h(
                market.odds[block[row]][0], max(cost_eur_mw_h, reserve.wear_eur_mw_h)
            )
    return prices
