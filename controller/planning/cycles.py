"""The warranty's cycle budget: how much a plan may discharge.

The budget limits what is still ours to decide. What is sold is delivered even when the budget is spent.
"""

from collections.abc import Callable, Mapping

import numpy as np

from controller.arrays import Floats
from controller.availability.direction import DISCHARGE
from controller.availability.needs import room_soc, window
from controller.config.reserves import Product
from controller.config.site import Site
from controller.planning.problem import Problem
from controller.times import DAY_S, HOUR_S

BUDGET_KEPT_BACK = 0.02
"""Tuned: of the cycle budget, as activation and restoration discharge by chance."""
LEAST_PACE = 0.5
"""Tuned: the share of its daily cycles that a plan leaves for every day beyond its horizon."""

BudgetLeft = Callable[[Floats], Floats]
"""For each instant to come: the cycle budget in MWh, less what has been discharged so far in the period before it."""


def paced_budget_mwh(site: Site, start_s: int, left_mwh: BudgetLeft) -> Floats:
    """A plan sees three days of a budget that may be for a year, so it gets no more than its share of it."""
    battery = site.battery
    per_step_mwh = (battery.cycles_per_day or 0) * battery.energy_mwh * site.step_s / DAY_S
    # Beyond the horizon, a look at each hour is enough.
    beyond = np.arange(0, max(site.cycle_steps - site.steps, 0) + 1, HOUR_S // site.step_s)
    ends = np.append(1 + np.arange(site.steps), site.steps + beyond)
    left = left_mwh(start_s + float(site.step_s) * ends) - BUDGET_KEPT_BACK * per_step_mwh * min(
        site.cycle_steps, site.steps
    )
    affordable_mwh = (left[site.steps :] - LEAST_PACE * per_step_mwh * beyond).min()
    return np.asarray(np.minimum(left[: site.steps], min(affordable_mwh, per_step_mwh * site.steps)))


def discharged_mwh(site: Site, power_mw: Floats, reserves_mw: Mapping[Product, Floats]) -> Floats:
    """What a schedule and the activation of its reserves discharge, in the period that ends with each step."""
    activation_mw = sum(site.reserves[product].discharge_share * mw for product, mw in reserves_mw.items())
    total_mwh = np.cumsum(power_mw.clip(0) + activation_mw) * site.step_h
    total_mwh[site.cycle_steps :] -= total_mwh[: -site.cycle_steps].copy()
    return np.asarray(total_mwh)


def allowance_mwh(site: Site, problem: Problem) -> Floats:
    """The most that `discharged_mwh` may come to: what is left, or what is owed if that is more."""
    if problem.discharge_left_mwh is None:
        # More than any plan can use, as the solver is given no infinite numbers.
        return np.full(problem.steps, 4 * site.battery.power_mw * site.step_h * problem.steps)
    owed_mwh = discharged_mwh(site, problem.energy.committed_mw, problem.sold_mw)
    return np.maximum(problem.discharge_left_mwh, owed_mwh + _overflow_mwh(site, problem))


def _overflow_mwh(site: Site, problem: Problem) -> float:
    """What has to be discharged beyond the trades that are made, to leave room for the margin and the reserves."""
    battery, margins = (
        site.battery,
        (problem.margin.widest + problem.extra(site)) * ~problem.nothing_at_stake(site),
    )
    floor, ceiling = window(
        site, problem.sold_mw, margins + room_soc(site, problem.sold_mw, problem.available_mw)
    )
    floor, ceiling = np.maximum(floor, problem.lowest_soc(site)), np.maximum(ceiling, battery.soc_min)
    flowing_mw = np.minimum(problem.energy.committed_mw, problem.available_mw[DISCHARGE])
    after = problem.soc + np.cumsum(site.soc_changes(flowing_mw) + problem.soc_drift.clip(0))
    ends = np.array([np.append(problem.soc, after[:-1]), after])
    # Where the SOC would fall too low it is bought back, and stays that much higher from then on.
    highest = ends.max(axis=0) + np.maximum.accumulate(
        (np.minimum(floor, ceiling) - ends.min(axis=0)).clip(0)
    )
    return max(0.0, float((highest - ceiling).max())) * battery.energy_mwh
