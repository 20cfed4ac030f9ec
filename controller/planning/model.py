"""The one formulation: the bidding problem of Brändle and Hug, with the margin as a decision.

This file has its linear part, which takes the visits and the margin that follows from them as given. `choices.py`
adds the rules for choosing those, which make it a MILP. All that changes between two solves is a fixed variable,
one for each of INPUTS, so the model is built once. A side is HIGH = 1 or LOW = -1, so `side * soc` grows toward that
side. docs/method.md maps the paper's symbols to these names.
"""

from typing import Any

import pyomo.core as pyo

from controller.availability.direction import HIGH, LOW, SIDES, Direction
from controller.availability.needs import long_call_soc
from controller.config.reserves import Reserve
from controller.config.site import Site
from controller.planning.inputs import INPUTS, symmetric
from controller.planning.problem import VisitRule

Model = Any  # Pyomo has no type annotations.


def build_model(site: Site, rule: VisitRule, reserves: tuple[Reserve, ...]) -> Model:
    model = pyo.ConcreteModel()
    model.steps = pyo.RangeSet(0, site.steps - 1)
    model.later_steps = pyo.RangeSet(1, site.steps - 1)
    model.points = pyo.RangeSet(0, site.steps)
    model.pair = pyo.Set(initialize=[0, 1])
    model.sides = pyo.Set(initialize=list(SIDES))
    model.reserves = pyo.RangeSet(0, len(reserves) - 1)
    for name, sets in INPUTS.items():
        model.add_component(name, pyo.Var(*map(model.component, sets)))
    _add_battery(model, site, reserves)
    _add_markets(model, site)
    _add_visits(model, site, rule)
    _add_reserve(model, site, reserves)
    if site.battery.cycles_per_day:
        _add_cycle_budget(model, site, reserves)
    _add_objective(model, site, reserves)
    return model


def _add_battery(model: Model, site: Site, reserves: tuple[Reserve, ...]) -> None:
    battery = site.battery
    model.charge_mw = pyo.Var(model.steps, bounds=(0, battery.power_mw))
    model.discharge_mw = pyo.Var(model.steps, bounds=(0, battery.power_mw))
    model.reserve_mw = pyo.Var(model.reserves, model.steps, domain=pyo.NonNegativeReals)
    model.soc = pyo.Var(model.points, bounds=(0, 1))
    model.starts_as_read = pyo.Constraint(expr=model.soc[0] == model.initial_soc)

    @model.Constraint(model.steps)
    def soc_follows_power(m: Model, t: int) -> Any:
        """Eq. 3, less what activation loses."""
        change = battery.soc_change(m.charge_mw[t] * site.step_h, m.discharge_mw[t] * site.step_h)
        lost = sum(reserve.activation_loss_per_mw * m.reserve_mw[r, t] for r, reserve in enumerate(reserves))
        return m.soc[t + 1] == m.soc[t] + change + m.soc_drift[t] - lost

    @model.Constraint(model.sides, model.points)
    def within_the_utmost_limit(m: Model, side: int, t: int) -> Any:
        return side * m.soc[t] <= side * m.utmost_limit[side, t]


def _add_markets(model: Model, site: Site) -> None:
    model.surplus_mw = pyo.Var(model.steps, domain=pyo.NonNegativeReals)
    model.deficit_mw = pyo.Var(model.steps, domain=pyo.NonNegativeReals)
    model.energy_bid_mw = pyo.Var(model.steps)
    model.reserve_bid_mw = pyo.Var(model.reserves, model.steps)

    @model.Constraint(model.steps)
    def power_is_bid_plus_imbalance(m: Model, t: int) -> Any:
        """Eq. 5 and 6."""
        return m.discharge_mw[t] - m.charge_mw[t] == m.energy_bid_mw[t] + m.surplus_mw[t] - m.deficit_mw[t]

    @model.Constraint(model.pair, model.steps)
    def energy_bid_in_range(m: Model, upper: int, t: int) -> Any:
        """After its gate, the range is the award."""
        return m.energy_bid_mw[t] <= m.energy_max[t] if upper else m.energy_bid_mw[t] >= m.energy_min[t]

    @model.Constraint(model.reserves, model.pair, model.steps)
    def reserve_bid_in_range(m: Model, r: int, upper: int, t: int) -> Any:
        bid_mw = m.reserve_bid_mw[r, t]
        return bid_mw <= m.bid_max[r, t] if upper else bid_mw >= m.bid_min[r, t]

    @model.Constraint(model.reserves, model.pair, model.later_steps)
    def reserve_bid_holds_for_a_block(m: Model, r: int, upper: int, t: int) -> Any:
        change = m.reserve_bid_mw[r, t] - m.reserve_bid_mw[r, t - 1]
        return (change if upper else -change) <= 2 * site.battery.power_mw * m.may_change[r, t]

    @model.Constraint(model.reserves, model.steps)
    def holds_at_most_what_is_owed(m: Model, r: int, t: int) -> Any:
        return m.reserve_mw[r, t] <= m.sold[r, t] + m.reserve_bid_mw[r, t]

    @model.Constraint(model.steps)
    def no_burning(m: Model, t: int) -> Any:
        """Stops the LP from charging and discharging at once, to waste energy and so dodge imbalance."""
        return m.discharge_mw[t] <= m.sale_max[t] + m.surplus_mw[t]


def _add_visits(model: Model, site: Site, rule: VisitRule) -> None:
    model.visit = pyo.Var(model.sides, model.steps, domain=pyo.Binary)
    model.waived = pyo.Var(model.sides, model.steps, domain=pyo.Binary)
    model.uncertainty = pyo.Var(model.steps, bounds=(0, None))
    model.margin = pyo.Var(model.steps)
    limits = {HIGH: site.battery.soc_max, LOW: site.battery.soc_min}
    past_a_limit = [side for side, soc in rule.targets.items() if side * soc > side * limits[side]]

    @model.Constraint(list(rule.targets), range(rule.dwell_steps + 1), model.steps)
    def reaches_the_target(m: Model, side: int, before: int, t: int) -> Any:
        short_by = side * (m.target[side, t] - m.soc[max(t - before, 0)])
        return short_by <= m.visit_slack[t] + 1 - m.visit[side, t]

    @model.Constraint(past_a_limit, model.points)
    def leaves_the_everyday_limit_only_at_a_visit(m: Model, side: int, t: int) -> Any:
        reach = range(t - site.travel_steps + 1, t + site.travel_steps + rule.dwell_steps)
        visits = sum(m.visit[side, k] for k in reach if 0 <= k < site.steps)
        return side * m.soc[t] <= side * m.everyday_limit[side, t] + visits


def _add_reserve(model: Model, site: Site, reserves: tuple[Reserve, ...]) -> None:
    battery, rated_mw = site.battery, site.battery.power_mw
    leaning = {
        side: [r for r, reserve in enumerate(reserves) if Direction.toward(side).calls(reserve)]
        for side in SIDES
    }
    alike = symmetric(reserves) and len({min(rated_mw, grid_mw) for grid_mw in site.grid_mw}) == 1
    big_m = 2 + sum(reserve.swing_per_mw for reserve in reserves) * rated_mw
    long_calls = site.outlasts_calls and not symmetric(reserves)

    @model.Expression(model.sides, model.steps)
    def swing(m: Model, side: int, t: int) -> Any:
        earlier = max(t - site.swing_steps, 0)
        return sum(
            reserves[r].swing_per_mw * (m.reserve_mw[r, t] + m.reserve_mw[r, earlier]) for r in leaning[side]
        )

    if long_calls:
        model.long_call_room = pyo.Var(model.sides, model.steps, domain=pyo.NonNegativeReals)

        @model.Constraint(model.sides, model.steps)
        def outlasts_a_long_call(m: Model, side: int, t: int) -> Any:
            held_mw = {reserve.product: m.reserve_mw[r, t] for r, reserve in enumerate(reserves)}
            needed = long_call_soc(site, held_mw, Direction.toward(side), m.available_mw[-side, t])
            return m.swing[side, t] + m.long_call_room[side, t] >= needed

    @model.Expression(model.sides, model.steps)
    def guard(m: Model, side: int, t: int) -> Any:
        """The SOC kept free at a limit: the margin, and room for activation that is not yet restored."""
        room = m.swing[side, t] + (m.long_call_room[side, t] if long_calls else 0)
        return m.margin[t] + m.extra[side, t] + room - big_m * m.waived[side, t]

    @model.Constraint(model.sides, model.steps)
    def power_for_the_reserve(m: Model, side: int, t: int) -> Any:
        """Eq. 7 and 8, with power to restore the SOC. Where both sides are alike, the two are one row."""
        power_mw = {HIGH: m.charge_mw[t], LOW: m.discharge_mw[t]}
        scheduled_mw = sum(power_mw.values()) if alike else power_mw[side]
        held_mw = sum(m.reserve_mw[r, t] for r in leaning[side])
        restoring_mw = sum(reserves[r].restoration_share * m.reserve_bid_mw[r, t] for r in leaning[-side])
        return scheduled_mw + held_mw + restoring_mw <= m.power_limit[side, t]

    @model.Constraint(model.pair, model.steps)
    def room_to_absorb(m: Model, end: int, t: int) -> Any:
        """Eq. 9, tightened: a full downward activation must fit at both ends of the step."""
        absorbed = sum(reserves[r].absorb_per_mw * m.reserve_mw[r, t] for r in leaning[HIGH])
        return m.soc[t + end] + absorbed <= battery.soc_max - m.guard[HIGH, t]

    @model.Constraint(model.pair, model.steps)
    def energy_to_supply(m: Model, end: int, t: int) -> Any:
        """Eq. 10, tightened."""
        supplied = sum(reserves[r].supply_per_mw * m.reserve_mw[r, t] for r in leaning[LOW])
        return m.soc[t + end] - supplied >= battery.soc_min + m.guard[LOW, t]

    @model.Constraint([(side, r) for side in SIDES for r in leaning[side]], model.steps)
    def no_reserve_without_margin(m: Model, side: int, r: int, t: int) -> Any:
        return m.reserve_mw[r, t] <= rated_mw * (1 - m.waived[side, t])


def _add_cycle_budget(model: Model, site: Site, reserves: tuple[Reserve, ...]) -> None:
    model.discharged_mwh = pyo.Var(model.points, bounds=lambda _, t: (0, None if t else 0))

    @model.Constraint(model.steps)
    def discharge_adds_up(m: Model, t: int) -> Any:
        called_mw = sum(reserve.discharge_share * m.reserve_mw[r, t] for r, reserve in enumerate(reserves))
        return m.discharged_mwh[t + 1] == m.discharged_mwh[t] + (m.discharge_mw[t] + called_mw) * site.step_h

    @model.Constraint(model.steps)
    def within_the_cycle_budget(m: Model, t: int) -> Any:
        before_mwh = m.discharged_mwh[t + 1 - site.cycle_steps] if t >= site.cycle_steps else 0
        return m.discharged_mwh[t + 1] - before_mwh <= m.allowance[t]


def _add_objective(model: Model, site: Site, reserves: tuple[Reserve, ...]) -> None:
    planner, wear_eur_mwh = site.config.planner, site.battery.wear_eur_mwh
    # Discharging lowers the SOC more than charging less does. At one penalty for both, the LP would do the two at once.
    against_a_purchase = 1 / (site.battery.charge_efficiency * site.battery.discharge_efficiency) - 1

    @model.Expression(model.steps)
    def profit_eur_h(m: Model, t: int) -> Any:
        """Eq. 11."""
        owed_mw = [m.sold[r, t] + m.reserve_bid_mw[r, t] for r in m.reserves]
        reserves_eur_h = sum(
            m.reserve_price[r, t] * owed_mw[r]
            - reserve.wear_eur_mw_h * m.reserve_mw[r, t]
            - planner.shortfall_penalty_eur_mw_h * (owed_mw[r] - m.reserve_mw[r, t])
            for r, reserve in enumerate(reserves)
        )
        imbalance_eur_h = planner.imbalance_penalty_eur_mwh * (
            m.surplus_mw[t] + m.deficit_mw[t] + against_a_purchase * m.bought[t] * m.discharge_mw[t]
        )
        return (
            m.price[t] * m.energy_bid_mw[t]
            - wear_eur_mwh * m.discharge_mw[t]
            - imbalance_eur_h
            + reserves_eur_h
        )

    total = sum(
        site.step_h * model.profit_eur_h[t] - model.uncertainty_cost[t] * model.uncertainty[t]
        for t in model.steps
    )
    model.profit_eur = pyo.Objective(expr=total, sense=pyo.maximize)
