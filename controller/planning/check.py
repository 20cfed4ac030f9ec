"""Re-check a plan with plain arithmetic. Nothing here knows the model or trusts the solver."""

from collections.abc import Iterator

import numpy as np

from controller.arrays import Floats, Mask
from controller.availability.direction import CHARGE, DISCHARGE, HIGH, LOW
from controller.config.reserves import Product
from controller.config.site import Site
from controller.planning.cycles import allowance_mwh, discharged_mwh
from controller.planning.plan import Plan
from controller.planning.problem import NO_VISITS, Market, Problem, VisitRule

TOLERANCE = 1e-5  # Numerical
Faults = Iterator[tuple[str, Mask]]
"""Each rule's complaint, and the steps that break it."""


def check_plan(site: Site, problem: Problem, plan: Plan, rule: VisitRule = NO_VISITS) -> list[str]:
    """What is wrong with the plan. An empty list means that it may be used."""
    if list(plan.reserves_mw) != list(problem.reserves) or list(plan.shortfalls_mw) != list(problem.reserves):
        return ["the plan is for other products"]
    arrays: list[np.ndarray] = [plan.power_mw, plan.energy_mw, plan.margin, plan.visits, plan.soc[1:]]
    for product in problem.reserves:
        arrays += [plan.reserves_mw[product], plan.shortfalls_mw[product], plan.prices[product]]
    if plan.start_s != problem.start_s or any(len(array) != problem.steps for array in arrays):
        return ["the plan is for another horizon"]
    if not np.isfinite([*arrays, plan.soc[:-1]]).all():
        return ["the plan holds a value that is not a number"]
    held_mw = {
        product: plan.reserves_mw[product] - plan.shortfalls_mw[product] for product in problem.reserves
    }
    rules = [
        *_physics(site, problem, plan, held_mw),
        *_limits(site, problem, plan, rule),
        *_energy_bids(site, problem, plan),
        *_reserve_bids(site, problem, plan),
        *_reserve_held(site, problem, plan, held_mw),
        *_visits(site, problem, plan, rule),
    ]
    return [f"step {broken.argmax()}: {fault}" for fault, broken in rules if broken.any()]


def _physics(site: Site, problem: Problem, plan: Plan, held_mw: dict[Product, Floats]) -> Faults:
    battery, before, after = site.battery, plan.soc[:-1], plan.soc[1:]
    yield "it starts from another SOC", np.abs(before[:1] - problem.soc) > TOLERANCE
    # From net power alone, so a step that charges and discharges at once does not add up.
    efficiency = np.where(plan.power_mw > 0, 1 / battery.discharge_efficiency, battery.charge_efficiency)
    unexplained = after - before + plan.power_mw * efficiency * site.step_h / battery.energy_mwh
    unexplained += sum(site.reserves[product].activation_loss_per_mw * mw for product, mw in held_mw.items())
    yield "the SOC does not follow from the power", _outside(unexplained, 0, problem.soc_drift)
    if problem.discharge_left_mwh is not None:
        selling = problem.energy.due & (plan.energy_mw > 0)
        rounding_mwh = np.cumsum(selling) * 2 * site.config.market.day_ahead.step_mw * site.step_h
        most_mwh = allowance_mwh(site, problem) + rounding_mwh + 100 * TOLERANCE
        yield "it spends more than the cycle budget", discharged_mwh(site, plan.power_mw, held_mw) > most_mwh


def _limits(site: Site, problem: Problem, plan: Plan, rule: VisitRule) -> Faults:
    lowest, highest = (
        np.full(problem.steps + 1, soc) for soc in (site.battery.soc_min, site.battery.soc_max)
    )
    for point in np.flatnonzero(plan.visits):
        if (target := rule.targets.get(plan.visits[point])) is not None:
            trip = slice(max(point - rule.dwell_steps - site.travel_steps + 1, 0), point + site.travel_steps)
            lowest[trip], highest[trip] = np.minimum(lowest[trip], target), np.maximum(highest[trip], target)
    lowest, highest = np.minimum(lowest, problem.soc), np.maximum(highest, problem.soc)
    yield "the SOC leaves its limits", _outside(plan.soc, lowest, highest)[1:]
    empty_soc = min(problem.empty_soc, problem.soc, site.battery.soc_max)
    yield "the SOC falls below empty", plan.soc[1:] < empty_soc - TOLERANCE


def _bids(name: str, market: Market, added_mw: Floats, lot_mw: float) -> Faults:
    yield f"it changes {name} that is sold", ~market.open & (np.abs(added_mw) > TOLERANCE)
    if lot_mw:
        odd_mw = np.abs(added_mw - np.round(added_mw / lot_mw) * lot_mw)
        yield f"the {name} bid is not in whole lots", market.due & (odd_mw > TOLERANCE)
    same_block = ~market.new_block & market.open & np.append(False, market.open[:-1])
    yield (
        f"the {name} bid changes inside a block",
        same_block & (np.abs(np.diff(added_mw, prepend=0)) > TOLERANCE),
    )


def _energy_bids(site: Site, problem: Problem, plan: Plan) -> Faults:
    added_mw = plan.energy_mw - problem.energy.committed_mw
    yield from _bids("energy", problem.energy, added_mw, site.config.market.day_ahead.step_mw)
    import_mw, export_mw = problem.available_mw
    bids = np.abs(added_mw) > TOLERANCE
    yield "the energy bid is out of range", bids & _outside(plan.energy_mw, -import_mw, export_mw)
    yield "it undoes a trade that is made", bids & (added_mw * problem.energy.committed_mw < 0)


def _reserve_bids(site: Site, problem: Problem, plan: Plan) -> Faults:
    for product, market in problem.reserves.items():
        reserve, owed_mw, short_mw = (
            site.reserves[product],
            plan.reserves_mw[product],
            plan.shortfalls_mw[product],
        )
        name, added_mw = reserve.name, owed_mw - market.committed_mw
        yield from _bids(name, market, added_mw, reserve.step_mw)
        most_mw = (reserve.max_mw - market.committed_mw).clip(0)
        yield f"the {name} bid is out of range", market.open & _outside(added_mw, 0, most_mw)
        bids = market.due & (added_mw > TOLERANCE)
        yield f"the {name} bid is below the minimum", bids & (added_mw < reserve.min_mw - TOLERANCE)
        yield f"the {name} shortfall is out of range", _outside(short_mw, 0, owed_mw)
        if reserve.pay_as_bid:
            too_cheap = plan.prices[product] < reserve.wear_eur_mw_h - TOLERANCE
            yield f"the {name} bid asks less than its wear", bids & too_cheap
        yield f"it bids {name} that it cannot hold", bids & (short_mw > 100 * TOLERANCE)


def _reserve_held(site: Site, problem: Problem, plan: Plan, held_mw: dict[Product, Floats]) -> Faults:
    battery, path = site.battery, problem.margin
    up_mw, down_mw, supply_mwh, absorb_mwh = np.zeros((4, problem.steps))
    for product, size_mw in held_mw.items():
        reserve = site.reserves[product]
        up_mw += reserve.up * size_mw
        down_mw += reserve.down * size_mw
        supply_mwh += reserve.up * size_mw * reserve.sustain_h / battery.discharge_efficiency
        absorb_mwh += reserve.down * size_mw * reserve.sustain_h * battery.charge_efficiency
    flows_mw = (-plan.power_mw).clip(0) + down_mw, plan.power_mw.clip(0) + up_mw
    for name, flow_mw, there_mw, grid_mw in zip(
        ("charge", "discharge"), flows_mw, problem.available_mw, site.grid_mw, strict=True
    ):
        yield f"{name} and reserve exceed the power that is available", flow_mw > there_mw + TOLERANCE
        yield f"{name} and reserve exceed the limit of the grid", flow_mw > grid_mw + TOLERANCE

    bottom = np.maximum(battery.soc_min + path.extra[DISCHARGE], min(problem.empty_soc, battery.soc_max))
    floor = bottom + plan.margin + supply_mwh / battery.energy_mwh
    ceiling = battery.soc_max - path.extra[CHARGE] - plan.margin - absorb_mwh / battery.energy_mwh
    lowest, highest = np.minimum(plan.soc[:-1], plan.soc[1:]), np.maximum(plan.soc[:-1], plan.soc[1:])
    yield "the SOC is too low for the reserve", (up_mw > TOLERANCE) & (lowest < floor - TOLERANCE)
    yield "the SOC is too high for the reserve", (down_mw > TOLERANCE) & (highest > ceiling + TOLERANCE)
    if Product.AFRR_UP in held_mw and site.restores:
        market, (import_mw, export_mw) = site.config.market, problem.available_mw
        call_h = market.afrr.call_hours
        restoring_h = max(call_h - market.intraday.lead_minutes / 60 - site.step_h, 0)
        further_h = max(call_h - market.afrr.sustain_minutes / 60, 0)
        drawn_mwh = further_h * held_mw[Product.AFRR_UP] - restoring_h * (import_mw - down_mw)
        fed_mwh = further_h * held_mw[Product.AFRR_DOWN] - restoring_h * (export_mw - up_mw)
        floor = floor + drawn_mwh / battery.discharge_efficiency / battery.energy_mwh
        ceiling = ceiling - fed_mwh * battery.charge_efficiency / battery.energy_mwh
        yield "a long upward call would empty it", (up_mw > TOLERANCE) & (lowest < floor - TOLERANCE)
        yield "a long downward call would fill it", (down_mw > TOLERANCE) & (highest > ceiling + TOLERANCE)


def _visits(site: Site, problem: Problem, plan: Plan, rule: VisitRule) -> Faults:
    energy, soc, path = problem.energy, plan.soc[:-1], problem.margin
    needed = np.maximum(path.uncertainty(plan.visits, rule.factor), path.floor)
    yield "the margin is narrower than the uncertainty", plan.margin < needed - TOLERANCE
    new = (plan.visits != 0) & np.append(False, energy.open[:-1])
    yield "it plans a visit to a side that is ruled out", new & ~np.isin(plan.visits, problem.visit_sides)
    # A visit whose trades are fixed is steered there later, so only the others have to show in the plan.
    promised = new & np.append(False, ~energy.due[:-1])
    short_of_high = (plan.visits == HIGH) & (soc < site.battery.knee_high - TOLERANCE)
    short_of_low = (plan.visits == LOW) & (soc > max(site.battery.knee_low, problem.empty_soc) + TOLERANCE)
    yield "it counts a visit that reaches no knee", promised & (short_of_high | short_of_low)


def _outside(values: Floats, one_end: Floats | float, other_end: Floats | float) -> Mask:
    low, high = np.minimum(one_end, other_end), np.maximum(one_end, other_end)
    return np.asarray((values < low - TOLERANCE) | (values > high + TOLERANCE))
