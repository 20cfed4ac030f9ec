"""Bring the bids that are due to whole lots, and re-plan the rest around them."""

import math
from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.config.reserves import Reserve
from controller.config.site import Site, at_points
from controller.planning.inputs import Inputs, near
from controller.planning.linear import Linear, Solution
from controller.planning.problem import SIDES, Mask, Problem, leans_on

NUDGE = 1e-6
"""Keeps 2.9999999 lots from being rounded down."""


def round_bids(site: Site, linear: Linear, problem: Problem, solution: Solution) -> Solution | None:
    rounded: Solution | None = solution
    inputs, markets = linear.inputs, problem.reserves.values()
    # A reserve whose gate comes later is rounded too, so that this bid can take the room that its lots will leave.
    lumpy = np.array([market.open for market in markets]) & np.any([market.due for market in markets], axis=0)
    lumpy &= [[bool(reserve.step_mw or reserve.min_mw)] for reserve in inputs.reserves]
    # The lots that hold the most energy go first, and the smaller ones fill the gaps.
    for sustain_h in sorted({reserve.sustain_h for reserve in inputs.reserves}, reverse=True):
        now = lumpy & [[reserve.sustain_h == sustain_h] for reserve in inputs.reserves]
        if rounded and now.any():
            rounded = _round_reserves(linear, now, rounded)
    if rounded and problem.energy.due.any() and site.config.market.day_ahead.step_mw:
        rounded = _round_energy(site, linear, problem, rounded)
    return rounded


def resolve(linear: Linear, inputs: Inputs, like: Solution, to_beat_eur: float = -np.inf) -> Solution | None:
    """Solve other inputs with the same visits."""
    linear.load(inputs)
    return linear.solve(like.visits, to_beat_eur, unguarded=like.unguarded)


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


def _round_reserves(linear: Linear, due: Mask, solution: Solution) -> Solution | None:
    """Round every block down, which is always feasible, and then try each one up."""
    inputs, wanted_mw = linear.inputs, solution.values["reserve_bid_mw"]
    down_mw, up_mw = np.stack(list(map(_neighbours_mw, inputs.reserves, wanted_mw)), axis=1)
    best, bids_mw = resolve(linear, pinned(inputs, due, down_mw), solution), down_mw
    for block in blocks(inputs, due & (wanted_mw > down_mw + NUDGE)):
        trial_mw = np.where(block, up_mw, bids_mw)
        if best and (trial_mw <= inputs.bid_max + NUDGE)[due].all():
            better = resolve(linear, pinned(inputs, due, trial_mw), solution, best.objective_eur)
            if (
                better
                and (better.values["reserve_mw"] >= inputs.sold + trial_mw - NUDGE)[
                    due & (trial_mw > 0)
                ].all()
            ):
                best, bids_mw = better, trial_mw
    linear.load(pinned(inputs, due, bids_mw))
    return best


def _neighbours_mw(reserve: Reserve, wanted_mw: Floats) -> Floats:
    """The valid bids next below and next above."""
    lot_mw = reserve.step_mw
    down_mw = np.floor(wanted_mw / lot_mw + NUDGE) * lot_mw if lot_mw else wanted_mw
    smallest_mw = math.ceil(reserve.min_mw / lot_mw - NUDGE) * lot_mw if lot_mw else reserve.min_mw
    down_mw = np.where(down_mw < smallest_mw - NUDGE, 0, down_mw)
    return np.array([down_mw, np.maximum(down_mw + lot_mw, smallest_mw)])


def _round_energy(site: Site, linear: Linear, problem: Problem, solution: Solution) -> Solution | None:
    """Follow the plan's SOC lot by lot, so that rounding errors cancel and never cross a limit."""
    inputs, battery, hours = linear.inputs, site.battery, site.step_h
    lot_mw, due, traded_mw = (
        site.config.market.day_ahead.step_mw,
        problem.energy.due,
        problem.energy.committed_mw,
    )
    soc, planned_mw = solution.values["soc"], solution.values["energy_bid_mw"]
    charge_mw, discharge_mw = _free_mw(inputs, solution)
    # Our bid comes on top of what the trader has traded, and it is ours that has to be whole.
    fewest = np.ceil((np.maximum(-charge_mw, inputs.energy_min) - traded_mw) / lot_mw - NUDGE).clip(max=0)
    most = np.floor((np.minimum(discharge_mw, inputs.energy_max) - traded_mw) / lot_mw + NUDGE).clip(min=0)
    least_mw, most_mw = traded_mw + fewest * lot_mw, traded_mw + most * lot_mw
    floor, ceiling = _soc_limits(site, inputs, solution)
    losses = [reserve.activation_loss_per_mw for reserve in inputs.reserves]
    drift = inputs.soc_drift - np.dot(losses, solution.values["reserve_mw"])
    steps = np.flatnonzero(due)
    for t in steps[::-1]:
        floor[t] = max(floor[t], floor[t + 1] - battery.soc_change_at(least_mw[t], hours) - drift[t])
        ceiling[t] = min(ceiling[t], ceiling[t + 1] - battery.soc_change_at(most_mw[t], hours) - drift[t])

    bids_mw = np.zeros(len(due))
    reached = soc[steps[0]]
    for t in steps:
        reached += drift[t]
        lots = (battery.power_for(soc[t + 1] - reached, hours) - traded_mw[t]) / lot_mw
        idle = [0] if abs(planned_mw[t] - traded_mw[t]) < NUDGE and abs(lots) < 1.5 else []
        options = []
        for rank, count in enumerate([*idle, round(lots), math.floor(lots), math.ceil(lots)]):
            power_mw = max(least_mw[t], min(most_mw[t], traded_mw[t] + count * lot_mw))
            after = reached + battery.soc_change_at(power_mw, hours)
            options.append(
                (round(max(0, floor[t + 1] - after, after - ceiling[t + 1]), 9), rank, power_mw, after)
            )
        _, _, bids_mw[t], reached = min(options)

    rounded = replace(
        inputs,
        energy_min=np.where(due, bids_mw, inputs.energy_min),
        energy_max=np.where(due, bids_mw, inputs.energy_max),
        sale_max=np.where(due, bids_mw.clip(0), inputs.sale_max),
        visit_slack=inputs.visit_slack + np.append(False, due) * _rounding_slack(site),
        allowance=inputs.allowance + np.cumsum(due * (bids_mw.clip(0) - planned_mw.clip(0)).clip(0)) * hours,
    )
    return resolve(linear, rounded, solution)


def _rounding_slack(site: Site) -> float:
    """How far whole lots may leave a visit short of its target."""
    return -2 * site.battery.soc_change_at(site.config.market.day_ahead.step_mw, site.step_h)


def _free_mw(inputs: Inputs, solution: Solution) -> Floats:
    """The power that the solution's reserves leave toward each side."""
    held = [[leans_on(reserve, side) for reserve in inputs.reserves] for side in SIDES]
    restoring = np.array(held[::-1]) * [reserve.restoration_share for reserve in inputs.reserves]
    taken_mw = np.dot(held, solution.values["reserve_mw"]) + restoring @ solution.values["reserve_bid_mw"]
    return np.asarray((inputs.power_limit - taken_mw).clip(0))


def _soc_limits(site: Site, inputs: Inputs, solution: Solution) -> tuple[Floats, Floats]:
    """The range that each point must stay in, for the solution's reserves and visits."""
    held_mw = inputs.by_product(solution.values["reserve_mw"])
    stack, (swing_below, swing_above) = site.stack(held_mw), site.swings(held_mw)
    above, below = np.where(solution.unguarded, -np.inf, solution.margin + inputs.extra)
    lowest, highest = at_points(
        site.battery.soc_min + stack.supply_soc + below + swing_below,
        site.battery.soc_max - stack.absorb_soc - above - swing_above,
    )
    reach = site.travel_steps - 1
    visiting = near(np.append(solution.visits, 0), before=inputs.hold_steps + reach, after=reach)
    ceiling, floor = np.where(visiting, inputs.utmost_limit, inputs.everyday_limit)
    return np.maximum(lowest, floor), np.minimum(highest, ceiling)
