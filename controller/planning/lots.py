"""Bring the day-ahead bid to whole lots, and plan the rest around it."""

import math

import numpy as np

from controller.arrays import Floats
from controller.availability.needs import at_points, free_mw, restoring_mw, room_soc, window
from controller.config.site import Site
from controller.planning.inputs import Inputs, near
from controller.planning.linear import TOLERANCE, Linear, Solution

IDLE_LOTS = 1.5  # Tuned: an idle step stays so while the SOC is off its plan by fewer lots than this.


def round_energy(linear: Linear, solution: Solution) -> Solution | None:
    """Follow the plan's SOC lot by lot, so that rounding errors cancel and never cross a limit."""
    site, inputs, battery, hours = linear.site, solution.inputs, linear.site.battery, linear.site.step_h
    due, traded_mw = inputs.problem.energy.due, inputs.problem.energy.committed_mw
    lot_mw = site.config.market.day_ahead.step_mw
    if not (lot_mw and due.any()):
        return solution
    soc, planned_mw = solution.values["soc"], solution.values["energy_bid_mw"]
    held_mw, bid_mw = (inputs.by_product(solution.values[name]) for name in ("reserve_mw", "reserve_bid_mw"))
    charge_mw, discharge_mw = free_mw(site, held_mw, inputs.power_limit - restoring_mw(site, bid_mw))
    # Our bid comes on top of what the trader has traded, and it is ours that has to be whole.
    fewest = np.ceil((np.maximum(-charge_mw, inputs.energy_min) - traded_mw) / lot_mw - TOLERANCE).clip(max=0)
    most = np.floor((np.minimum(discharge_mw, inputs.energy_max) - traded_mw) / lot_mw + TOLERANCE).clip(
        min=0
    )
    least_mw, most_mw = traded_mw + fewest * lot_mw, traded_mw + most * lot_mw
    lowest_soc, highest_soc = _soc_limits(site, inputs, solution)
    losses = [reserve.activation_loss_per_mw for reserve in inputs.reserves]
    drift = inputs.soc_drift - np.dot(losses, solution.values["reserve_mw"])
    steps = np.flatnonzero(due)
    for t in steps[::-1]:
        lowest_soc[t] = max(
            lowest_soc[t], lowest_soc[t + 1] - battery.soc_change_at(least_mw[t], hours) - drift[t]
        )
        highest_soc[t] = min(
            highest_soc[t], highest_soc[t + 1] - battery.soc_change_at(most_mw[t], hours) - drift[t]
        )

    bids_mw = np.zeros(len(due))
    reached = soc[steps[0]]
    for t in steps:
        reached += drift[t]
        lots = (battery.power_for(soc[t + 1] - reached, hours) - traded_mw[t]) / lot_mw
        idle = [0] if abs(planned_mw[t] - traded_mw[t]) < TOLERANCE and abs(lots) < IDLE_LOTS else []
        # The least overstep of a limit wins, then a step that stays idle, then the nearest count.
        options = []
        for rank, count in enumerate([*idle, round(lots), math.floor(lots), math.ceil(lots)]):
            power_mw = max(least_mw[t], min(most_mw[t], traded_mw[t] + count * lot_mw))
            after = reached + battery.soc_change_at(power_mw, hours)
            options.append(
                (
                    round(max(0, lowest_soc[t + 1] - after, after - highest_soc[t + 1]), 9),
                    rank,
                    power_mw,
                    after,
                )
            )
        _, _, bids_mw[t], reached = min(options)

    # Whole lots may leave a visit short of its target by two of them.
    slack_soc = -2 * battery.soc_change_at(lot_mw, hours)
    return linear.resolve(
        solution,
        energy_min=np.where(due, bids_mw, inputs.energy_min),
        energy_max=np.where(due, bids_mw, inputs.energy_max),
        sale_max=np.where(due, bids_mw.clip(0), inputs.sale_max),
        visit_slack=inputs.visit_slack + np.append(False, due[:-1]) * slack_soc,
        allowance=inputs.allowance + np.cumsum(due * (bids_mw.clip(0) - planned_mw.clip(0)).clip(0)) * hours,
    )


def _soc_limits(site: Site, inputs: Inputs, solution: Solution) -> tuple[Floats, Floats]:
    """The range that each point must stay in, for the solution's visits and the reserves that are fixed."""
    # Bids that are still to be made will adapt to the SOC.
    held_mw = inputs.by_product(np.minimum(solution.values["reserve_mw"], inputs.sold + inputs.bid_min))
    margins = np.where(solution.values["waived"], -np.inf, solution.values["margin"] + inputs.extra)
    lowest, highest = at_points(
        *window(site, held_mw, margins + room_soc(site, held_mw, inputs.available_mw))
    )
    reach = site.travel_steps - 1
    visiting = near(np.append(solution.visits, 0), before=inputs.rule.dwell_steps + reach, after=reach)
    highest_soc, lowest_soc = np.where(visiting, inputs.utmost_limit, inputs.everyday_limit)
    return np.maximum(lowest, lowest_soc), np.minimum(highest, highest_soc)
