"""The one formulation: the bidding problem of Brändle and Hug, with the margin as a decision.

All that changes between two solves is a fixed variable, listed in INPUTS, so the model is built once. A side is
HIGH = 1 or LOW = -1, so `side * soc` grows toward that side. docs/method.md maps the paper's symbols to these names.
"""

from typing import Any

import pyomo.environ as pyo

from controller.availability.direction import Direction
from controller.availability.needs import long_call_soc
from controller.config.reserves import Reserve
from controller.config.site import Site
from controller.planning.inputs import one_way
from controller.planning.problem import HIGH, LOW, SIDES, VisitRule, leans_on

Model = Any  # Pyomo has no type annotations.

INPUTS_BY_INDEX = {
    ("steps",): (
        *("price", "energy_min", "energy_max", "sale_max", "bought", "soc_drift"),
        *("growth", "residual", "margin_floor", "uncertainty_cost", "allowance"),
    ),
    ("reserves", "steps"): ("reserve_price", "sold", "bid_min", "bid_max", "new_block", "in_lots"),
    ("sides", "steps"): ("power_limit", "connection_limit", "extra", "exposed", "visit_min", "visit_max"),
    ("sides", "points"): ("everyday_limit", "utmost_limit"),
    ("points",): ("visit_slack",),
    (): ("initial_soc", "initial_uncertainty", "empty_shift", "locked_out"),
}
INPUTS = tuple(name for names in INPUTS_BY_INDEX.values() for name in names)

VISIT_DECISIONS = ("visit", "unguarded", "uncertainty", "margin")
"""Once the visits are chosen all of these are known, and the rest is an LP."""


def build_model(site: Site, rule: VisitRule | None, reserves: tuple[Reserve, ...]) -> Model:
    model = pyo.ConcreteModel()
    model.steps = pyo.RangeSet(0, site.steps - 1)
    model.later_steps = pyo.RangeSet(1, site.steps - 1)
    model.points = pyo.RangeSet(0, site.steps)
    model.ends = pyo.Set(initialize=[0, 1])
    model.sides = pyo.Set(initialize=list(SIDES))
    model.reserves = pyo.RangeSet(0, len(reserves) - 1)
    for index, names in INPUTS_BY_INDEX.items():
        for name in names:
            model.add_component(name, pyo.Var(*map(model.component, index)))
    _add_battery(model, site, reserves)
    _add_markets(model, site, reserves)
    _add_margin(model, site, rule, reserves)
    if rule:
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
    model.charging = pyo.Var(model.steps, domain=pyo.Binary)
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

    @model.Constraint(model.steps)
    def charges_only(m: Model, t: int) -> Any:
        return m.charge_mw[t] <= battery.power_mw * m.charging[t]

    @model.Constraint(model.steps)
    def discharges_only(m: Model, t: int) -> Any:
        return m.discharge_mw[t] <= battery.power_mw * (1 - m.charging[t])


def _add_markets(model: Model, site: Site, reserves: tuple[Reserve, ...]) -> None:
    model.surplus_mw = pyo.Var(model.steps, domain=pyo.NonNegativeReals)
    model.deficit_mw = pyo.Var(model.steps, domain=pyo.NonNegativeReals)
    model.energy_bid_mw = pyo.Var(model.steps)
    model.reserve_bid_mw = pyo.Var(model.reserves, model.steps)
    model.lots = pyo.Var(model.reserves, model.steps, domain=pyo.NonNegativeIntegers)

    @model.Expression(model.reserves, model.steps)
    def owed_mw(m: Model, r: int, t: int) -> Any:
        return m.sold[r, t] + m.reserve_bid_mw[r, t]

    @model.Constraint(model.steps)
    def power_is_bid_plus_imbalance(m: Model, t: int) -> Any:
        """Eq. 5 and 6."""
        return m.discharge_mw[t] - m.charge_mw[t] == m.energy_bid_mw[t] + m.surplus_mw[t] - m.deficit_mw[t]

    @model.Constraint(model.steps, model.ends)
    def energy_bid_in_range(m: Model, t: int, upper: int) -> Any:
        """After its gate, the range is the award."""
        return m.energy_bid_mw[t] <= m.energy_max[t] if upper else m.energy_bid_mw[t] >= m.energy_min[t]

    @model.Constraint(model.reserves, model.steps, model.ends)
    def reserve_bid_in_range(m: Model, r: int, t: int, upper: int) -> Any:
        bid_mw = m.reserve_bid_mw[r, t]
        return bid_mw <= m.bid_max[r, t] if upper else bid_mw >= m.bid_min[r, t]

    @model.Constraint(model.reserves, model.later_steps, model.ends)
    def reserve_bid_holds_for_a_block(m: Model, r: int, t: int, upper: int) -> Any:
        change = m.reserve_bid_mw[r, t] - m.reserve_bid_mw[r, t - 1]
        return (change if upper else -change) <= 2 * site.battery.power_mw * m.new_block[r, t]

    @model.Constraint([r for r, reserve in enumerate(reserves) if reserve.step_mw], model.steps, model.ends)
    def reserve_bid_is_whole_lots(m: Model, r: int, t: int, upper: int) -> Any:
        odd_mw = m.reserve_bid_mw[r, t] - reserves[r].step_mw * m.lots[r, t]
        return (odd_mw if upper else -odd_mw) <= site.battery.power_mw * (1 - m.in_lots[r, t])

    @model.Constraint(model.reserves, model.steps)
    def holds_at_most_what_is_owed(m: Model, r: int, t: int) -> Any:
        return m.reserve_mw[r, t] <= m.owed_mw[r, t]

    @model.Constraint(model.steps)
    def no_burning(m: Model, t: int) -> Any:
        """Implied by `charging`. Without that binary, it stops the LP from wasting energy to dodge imbalance."""
        return m.discharge_mw[t] <= m.sale_max[t] + m.surplus_mw[t]


def _add_margin(model: Model, site: Site, rule: VisitRule | None, reserves: tuple[Reserve, ...]) -> None:
    model.visit = pyo.Var(model.sides, model.steps, domain=pyo.Binary)
    model.visited = pyo.Expression(model.steps, rule=lambda m, t: m.visit[HIGH, t] + m.visit[LOW, t])
    model.unguarded = pyo.Var(model.sides, model.steps, domain=pyo.Binary)
    model.uncertainty = pyo.Var(model.steps, bounds=(0, None))
    model.margin = pyo.Var(model.steps)
    model.uncertainty_starts_as_known = pyo.Constraint(expr=model.uncertainty[0] == model.initial_uncertainty)

    @model.Constraint(model.sides, model.steps, model.ends)
    def visit_in_range(m: Model, side: int, t: int, upper: int) -> Any:
        visit = m.visit[side, t]
        return visit <= m.visit_max[side, t] if upper else visit >= m.visit_min[side, t]

    @model.Constraint(model.later_steps)
    def uncertainty_grows(m: Model, t: int) -> Any:
        """Eq. 18 between the knees. The big M is the most that one visit can take off."""
        big_m = (1 - rule.factor) * rule.widest if rule else 0
        return m.uncertainty[t] >= m.uncertainty[t - 1] + m.growth[t - 1] - big_m * m.visited[t - 1]

    @model.Constraint(model.steps, model.ends)
    def margin_covers_uncertainty_and_floor(m: Model, t: int, floor: int) -> Any:
        return m.margin[t] >= (m.margin_floor[t] if floor else m.uncertainty[t])

    @model.Constraint(model.sides, model.steps)
    def exposed_is_unguarded(m: Model, side: int, t: int) -> Any:
        return m.unguarded[side, t] >= m.exposed[side, t]

    @model.Constraint(model.sides, model.steps)
    def unguarded_only_when_locked_out(m: Model, side: int, t: int) -> Any:
        """A margin that bars a knee could never shrink, so it is waived on the way there."""
        return m.unguarded[side, t] <= m.exposed[side, t] + m.locked_out

    @model.Constraint(model.sides, model.steps)
    def unguarded_only_at_a_visit(m: Model, side: int, t: int) -> Any:
        reach = range(t - site.travel_steps + 1, t + site.travel_steps + 1 + (rule.hold_steps if rule else 0))
        sides = [side] if one_way(reserves) else SIDES
        visits = sum(m.visit[to, k] for to in sides for k in reach if 0 <= k < site.steps)
        return m.unguarded[side, t] <= m.exposed[side, t] + visits


def _add_visits(model: Model, site: Site, rule: VisitRule) -> None:
    model.hold = pyo.RangeSet(0, rule.hold_steps)
    limits = {HIGH: site.battery.soc_max, LOW: site.battery.soc_min}
    past_a_limit = [side for side in rule.sides if side * (rule.target(side) or 0) > side * limits[side]]

    @model.Constraint(model.steps)
    def one_visit_at_a_time(m: Model, t: int) -> Any:
        return m.visited[t] <= 1

    @model.Constraint(model.steps, model.hold)
    def reaches_high_knee(m: Model, t: int, before: int) -> Any:
        return m.soc[max(t - before, 0)] >= (rule.high_soc or 0) * m.visit[HIGH, t] - m.visit_slack[t]

    @model.Constraint(model.steps, model.hold)
    def reaches_low_knee(m: Model, t: int, before: int) -> Any:
        target = 1 - (1 - (rule.low_soc or 0)) * m.visit[LOW, t] + m.empty_shift
        return m.soc[max(t - before, 0)] <= target + m.visit_slack[t]

    @model.Constraint(past_a_limit, model.points)
    def leaves_the_everyday_limit_only_at_a_visit(m: Model, side: int, t: int) -> Any:
        reach = range(t - site.travel_steps + 1, t + site.travel_steps + rule.hold_steps)
        visits = sum(m.visit[side, k] for k in reach if 0 <= k < site.steps)
        return side * m.soc[t] <= side * m.everyday_limit[side, t] + visits

    @model.Constraint(model.later_steps)
    def uncertainty_shrinks(m: Model, t: int) -> Any:
        """Eq. 18 in a knee."""
        big_m = rule.widest if rule.exclusive else 0  # Only a visit to an end leaves a residual.
        shrunk = rule.factor * m.uncertainty[t - 1] + m.residual[t - 1]
        return m.uncertainty[t] >= shrunk - big_m * (1 - m.visited[t - 1])


def _add_reserve(model: Model, site: Site, reserves: tuple[Reserve, ...]) -> None:
    battery, rated_mw = site.battery, site.battery.power_mw
    leaning = {side: [r for r, reserve in enumerate(reserves) if leans_on(reserve, side)] for side in SIDES}
    alike = not one_way(reserves) and len({min(rated_mw, grid_mw) for grid_mw in site.grid_mw}) == 1
    big_m = 2 + sum(reserve.swing_per_mw for reserve in reserves) * rated_mw
    outlasts = site.outlasts_calls and one_way(reserves)

    @model.Expression(model.sides, model.steps)
    def swing(m: Model, side: int, t: int) -> Any:
        earlier = max(t - site.swing_steps, 0)
        return sum(
            reserves[r].swing_per_mw * (m.reserve_mw[r, t] + m.reserve_mw[r, earlier]) for r in leaning[side]
        )

    if outlasts:
        _add_long_calls(model, site, reserves)

    @model.Expression(model.sides, model.steps)
    def guard(m: Model, side: int, t: int) -> Any:
        """The SOC kept free at a limit: the margin, and room for activation that is not yet restored."""
        room = m.swing[side, t] + (m.long_call_room[side, t] if outlasts else 0)
        return m.margin[t] + m.extra[side, t] + room - big_m * m.unguarded[side, t]

    @model.Constraint(model.steps, model.sides)
    def power_for_the_reserve(m: Model, t: int, side: int) -> Any:
        """Eq. 7 and 8, with power to restore the SOC. Where both sides are alike, the two are one row."""
        power_mw = {HIGH: m.charge_mw[t], LOW: m.discharge_mw[t]}
        scheduled_mw = sum(power_mw.values()) if alike else power_mw[side]
        held_mw = sum(m.reserve_mw[r, t] for r in leaning[side])
        restoring_mw = sum(reserves[r].restoration_share * m.reserve_bid_mw[r, t] for r in leaning[-side])
        return scheduled_mw + held_mw + restoring_mw <= m.power_limit[side, t]

    @model.Constraint(model.steps, model.ends)
    def room_to_absorb(m: Model, t: int, end: int) -> Any:
        """Eq. 9, tightened: a full downward activation must fit at both ends of the step."""
        absorbed = sum(reserves[r].absorb_per_mw * m.reserve_mw[r, t] for r in leaning[HIGH])
        return m.soc[t + end] + absorbed <= battery.soc_max - m.guard[HIGH, t]

    @model.Constraint(model.steps, model.ends)
    def energy_to_supply(m: Model, t: int, end: int) -> Any:
        """Eq. 10, tightened."""
        supplied = sum(reserves[r].supply_per_mw * m.reserve_mw[r, t] for r in leaning[LOW])
        return m.soc[t + end] - supplied >= battery.soc_min + m.guard[LOW, t]

    @model.Constraint([(side, r) for side in SIDES for r in leaning[side]], model.steps)
    def no_reserve_without_margin(m: Model, side: int, r: int, t: int) -> Any:
        return m.reserve_mw[r, t] <= rated_mw * (1 - m.unguarded[side, t])


def _add_long_calls(model: Model, site: Site, reserves: tuple[Reserve, ...]) -> None:
    model.long_call_room = pyo.Var(model.sides, model.steps, domain=pyo.NonNegativeReals)

    @model.Constraint(model.sides, model.steps)
    def outlasts_a_long_call(m: Model, side: int, t: int) -> Any:
        held_mw = {reserve.product: m.reserve_mw[r, t] for r, reserve in enumerate(reserves)}
        needed = long_call_soc(site, held_mw, Direction.of(-side), m.connection_limit[-side, t])
        return m.swing[side, t] + m.long_call_room[side, t] >= needed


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
        reserves_eur_h = sum(
            m.reserve_price[r, t] * m.owed_mw[r, t]
            - wear_eur_mwh * reserve.mean_activation * m.reserve_mw[r, t]
            - planner.shortfall_penalty_eur_mw_h * (m.owed_mw[r, t] - m.reserve_mw[r, t])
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
