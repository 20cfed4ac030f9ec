"""Re-check a plan with plain arithmetic. Nothing here knows the model or trusts the solver."""

from collections.abc import Iterator

import numpy as np

from controller.arrays import Floats
from controller.config.site import Site
from controller.planning.problem import Mask, Plan, Problem

TOLERANCE = 1e-5


def check_plan(site: Site, problem: Problem, plan: Plan) -> list[str]:
    """What is wrong with the plan. An empty list means that it may be used."""
    arrays = plan.power_mw, plan.energy_mw, plan.fcr_mw, plan.fcr_shortfall_mw, plan.margin, plan.soc[1:]
    if plan.start_s != problem.start_s or any(len(array) != problem.steps for array in arrays):
        return ["the plan is for another horizon"]
    if not np.isfinite([*arrays, plan.soc[:-1]]).all():
        return ["the plan holds a value that is not a number"]
    rules = [*_physics(site, problem, plan), *_bids(site, problem, plan), *_reserve(site, problem, plan)]
    return [f"step {broken.argmax()}: {fault}" for fault, broken in rules if broken.any()]


def _physics(site: Site, problem: Problem, plan: Plan) -> Iterator[tuple[str, Mask]]:
    battery, before, after = site.battery, plan.soc[:-1], plan.soc[1:]
    yield "it starts from another SOC", np.abs(before[:1] - problem.soc) > TOLERANCE
    # From net power alone, so a step that charges and discharges at once does not add up.
    efficiency = np.where(plan.power_mw > 0, 1 / battery.discharge_efficiency, battery.charge_efficiency)
    unexplained = after - before + plan.power_mw * efficiency * site.step_h / battery.energy_mwh
    unexplained += site.activation_loss_per_mw * (plan.fcr_mw - plan.fcr_shortfall_mw)
    yield "the SOC does not follow from the power", _outside(unexplained, 0, problem.soc_drift)
    lowest, highest = min(battery.soc_min, problem.soc), max(battery.soc_max, problem.soc)
    yield "the SOC leaves its limits", _outside(after, lowest, highest)


def _bids(site: Site, problem: Problem, plan: Plan) -> Iterator[tuple[str, Mask]]:
    rules = site.config.market
    for name, market, bids_mw, lot_mw, least_mw, most_mw in (
        (
            "energy",
            problem.energy,
            plan.energy_mw,
            rules.day_ahead.step_mw,
            -problem.available_mw,
            problem.available_mw,
        ),
        ("FCR", problem.fcr, plan.fcr_mw, rules.fcr.step_mw, 0.0, site.max_fcr_mw),
    ):
        yield (
            f"it changes {name} that is sold",
            ~market.open & (np.abs(bids_mw - market.committed_mw) > TOLERANCE),
        )
        yield f"the {name} bid is out of range", market.open & _outside(bids_mw, least_mw, most_mw)
        if lot_mw:
            odd_mw = np.abs(bids_mw - np.round(bids_mw / lot_mw) * lot_mw)
            yield f"the {name} bid is not in whole lots", market.due & (odd_mw > TOLERANCE)
    too_small = (plan.fcr_mw > TOLERANCE) & (plan.fcr_mw < rules.fcr.min_mw - TOLERANCE)
    yield "the FCR bid is below the minimum", problem.fcr.due & too_small
    same_block = ~problem.new_block & problem.fcr.open & np.append(False, problem.fcr.open[:-1])
    yield (
        "the FCR bid changes inside a block",
        same_block & (np.abs(np.diff(plan.fcr_mw, prepend=0)) > TOLERANCE),
    )


def _reserve(site: Site, problem: Problem, plan: Plan) -> Iterator[tuple[str, Mask]]:
    battery, held_mw = site.battery, plan.fcr_mw - plan.fcr_shortfall_mw
    sustain_h = site.config.market.fcr.sustain_minutes / 60
    yield "the shortfall is out of range", _outside(plan.fcr_shortfall_mw, 0, plan.fcr_mw)
    yield "it bids FCR that it cannot hold", problem.fcr.due & (plan.fcr_shortfall_mw > 100 * TOLERANCE)
    yield (
        "power and reserve exceed the rating",
        np.abs(plan.power_mw) + held_mw > problem.available_mw + TOLERANCE,
    )

    visited = np.cumsum(plan.visits != 0) - (plan.visits != 0) > 0
    needed = np.where(visited, problem.tube.floor, problem.tube.widest)
    yield "the margin is narrower than the tube", plan.margin < needed - TOLERANCE
    floor = (
        battery.soc_min
        + plan.margin
        + held_mw * sustain_h / battery.discharge_efficiency / battery.energy_mwh
    )
    ceiling = (
        battery.soc_max - plan.margin - held_mw * sustain_h * battery.charge_efficiency / battery.energy_mwh
    )
    for soc in (plan.soc[:-1], plan.soc[1:]):
        outside = (soc < floor - TOLERANCE) | (soc > ceiling + TOLERANCE)
        yield "the SOC is outside the FCR window", (held_mw > TOLERANCE) & outside

    # A visit whose trades are fixed is steered there later, so only the others have to show in the plan.
    in_a_knee = np.where(plan.visits > 0, plan.soc[:-1] - battery.knee_high, battery.knee_low - plan.soc[:-1])
    promised = (plan.visits != 0) & np.append(False, problem.energy.open[:-1] & ~problem.energy.due[:-1])
    yield "it counts a visit that reaches no knee", promised & (in_a_knee < -TOLERANCE)


def _outside(values: Floats, one_end: Floats | float, other_end: Floats | float) -> Mask:
    low, high = np.minimum(one_end, other_end), np.maximum(one_end, other_end)
    return np.asarray((values < low - TOLERANCE) | (values > high + TOLERANCE))
