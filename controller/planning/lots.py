"""Bring the bids that are due to whole lots, and re-plan the rest around them."""

import math
from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.config.site import Site
from controller.planning.inputs import Inputs
from controller.planning.linear import Linear, Solution
from controller.planning.problem import Mask, Problem

NUDGE = 1e-6
"""Keeps 2.9999999 lots from being rounded down."""


def round_bids(site: Site, linear: Linear, problem: Problem, solution: Solution) -> Solution | None:
    rules = site.config.market
    rounded: Solution | None = solution
    if problem.fcr.due.any() and (rules.fcr.step_mw or rules.fcr.min_mw):
        rounded = _round_fcr(site, linear, problem.fcr.due, solution)
    if rounded and problem.energy.due.any() and rules.day_ahead.step_mw:
        rounded = _round_energy(site, linear, problem.energy.due, rounded)
    return rounded


def _resolve(linear: Linear, inputs: Inputs, like: Solution, to_beat_eur: float = -np.inf) -> Solution | None:
    linear.load(inputs, linear.tube, linear.seconds_left)
    return linear.solve(like.visits, to_beat_eur, unguarded=like.unguarded)


def _round_fcr(site: Site, linear: Linear, due: Mask, solution: Solution) -> Solution | None:
    """Round every block down, which is always feasible, and then try each one up."""
    rules, inputs = site.config.market.fcr, linear.inputs
    wanted_mw = solution.values["fcr_bid_mw"]
    down_mw = np.floor(wanted_mw / rules.step_mw + NUDGE) * rules.step_mw if rules.step_mw else wanted_mw
    smallest_mw = (
        math.ceil(rules.min_mw / rules.step_mw - NUDGE) * rules.step_mw if rules.step_mw else rules.min_mw
    )
    down_mw = np.where(down_mw < smallest_mw - NUDGE, 0, down_mw)
    up_mw = np.maximum(down_mw + rules.step_mw, smallest_mw)

    def pinned(bids_mw: Floats) -> Inputs:
        return replace(
            inputs,
            fcr_min=np.where(due, bids_mw, inputs.fcr_min),
            fcr_max=np.where(due, bids_mw, inputs.fcr_max),
        )

    best, bids_mw = _resolve(linear, pinned(down_mw), solution), down_mw
    blocks = np.cumsum(inputs.new_block)
    for block in np.unique(blocks[due & (wanted_mw > down_mw + NUDGE)]):
        trial_mw = np.where(blocks == block, up_mw, bids_mw)
        if best and (trial_mw <= inputs.fcr_max + NUDGE)[due].all():
            better = _resolve(linear, pinned(trial_mw), solution, best.objective_eur)
            if better and (better.values["fcr_mw"] >= trial_mw - NUDGE)[due].all():
                best, bids_mw = better, trial_mw
    linear.load(pinned(bids_mw), linear.tube, linear.seconds_left)
    return best


def _round_energy(site: Site, linear: Linear, due: Mask, solution: Solution) -> Solution | None:
    """Follow the plan's SOC lot by lot, so that rounding errors cancel and never cross a limit."""
    inputs, battery, hours = linear.inputs, site.battery, site.step_h
    lot_mw = site.config.market.day_ahead.step_mw
    soc, fcr_mw = solution.values["soc"], solution.values["fcr_mw"]
    most_mw = np.floor((inputs.available - fcr_mw).clip(0) / lot_mw + NUDGE) * lot_mw
    floor, ceiling = _soc_limits(site, inputs, solution)
    drift = inputs.soc_drift - site.activation_loss_per_mw * fcr_mw
    steps = np.flatnonzero(due)
    for t in steps[::-1]:
        floor[t] = max(floor[t], floor[t + 1] - battery.soc_change_at(-most_mw[t], hours) - drift[t])
        ceiling[t] = min(ceiling[t], ceiling[t + 1] - battery.soc_change_at(most_mw[t], hours) - drift[t])

    bids_mw = np.zeros(len(due))
    reached = soc[steps[0]]
    for t in steps:
        reached += drift[t]
        lots = battery.power_for(soc[t + 1] - reached, hours) / lot_mw
        idle = [0] if abs(solution.values["energy_bid_mw"][t]) < NUDGE and abs(lots) < 1.5 else []
        options = []
        for rank, count in enumerate([*idle, round(lots), math.floor(lots), math.ceil(lots)]):
            power_mw = max(-most_mw[t], min(most_mw[t], count * lot_mw))
            after = reached + battery.soc_change_at(power_mw, hours)
            options.append(
                (round(max(0, floor[t + 1] - after, after - ceiling[t + 1]), 9), rank, power_mw, after)
            )
        _, _, bids_mw[t], reached = min(options)

    pinned = replace(
        inputs,
        energy_min=np.where(due, bids_mw, inputs.energy_min),
        energy_max=np.where(due, bids_mw, inputs.energy_max),
        sale_max=np.where(due, bids_mw.clip(0), inputs.sale_max),
        energy_closed=inputs.energy_closed | due,
        visit_slack=inputs.visit_slack + np.append(False, due) * _rounding_slack(site),
    )
    return _resolve(linear, pinned, solution)


def _rounding_slack(site: Site) -> float:
    """How far whole lots may leave a visit short of its target."""
    return -2 * site.battery.soc_change_at(site.config.market.day_ahead.step_mw, site.step_h)


def _soc_limits(site: Site, inputs: Inputs, solution: Solution) -> tuple[Floats, Floats]:
    """The range that each point must stay in, for the solution's reserve."""
    fcr_mw = solution.values["fcr_mw"]
    guard = np.where(solution.unguarded, -np.inf, solution.margin + site.swing(fcr_mw))
    lowest, highest = site.windows(fcr_mw, guard, guard)
    return np.maximum(lowest, inputs.soc_floor), np.minimum(highest, inputs.soc_ceiling)
