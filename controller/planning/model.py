"""The one formulation: the bidding problem of Brändle and Hug, with the tube as a decision.

All that changes between two solves is a fixed variable, listed in INPUTS, so the model is built once.
docs/method.md maps the paper's symbols to these names.
"""

from typing import Any

import pyomo.environ as pyo

from controller.config.site import Site
from controller.planning.problem import VisitRule

Model = Any  # Pyomo has no type annotations.

STEP_INPUTS = (
    *("price", "fcr_price", "energy_min", "energy_max", "sale_max", "fcr_min", "fcr_max", "new_block"),
    *("available", "energy_closed", "soc_drift", "exposed"),
    *("growth", "margin_floor", "tube_cost", "visit_min", "visit_max"),
)
POINT_INPUTS = ("soc_floor", "soc_ceiling", "visit_slack")
SCALAR_INPUTS = ("initial_soc", "initial_tube", "residual", "locked_out")
INPUTS = STEP_INPUTS + POINT_INPUTS + SCALAR_INPUTS

TUBE_DECISIONS = ("visit_high", "visit_low", "unguarded", "tube", "margin")
"""Once the visits are chosen all of these are known, and the rest is an LP."""


def build_model(site: Site, rule: VisitRule | None) -> Model:
    model = pyo.ConcreteModel()
    model.steps = pyo.RangeSet(0, site.steps - 1)
    model.later_steps = pyo.RangeSet(1, site.steps - 1)
    model.points = pyo.RangeSet(0, site.steps)
    model.ends = pyo.Set(initialize=[0, 1])
    for names, index in ((STEP_INPUTS, [model.steps]), (POINT_INPUTS, [model.points]), (SCALAR_INPUTS, [])):
        for name in names:
            model.add_component(name, pyo.Var(*index))
    _add_battery(model, site)
    _add_markets(model, site)
    _add_tube(model, rule)
    if rule:
        _add_visits(model, rule)
    _add_reserve(model, site)
    _add_objective(model, site)
    return model


def _add_battery(model: Model, site: Site) -> None:
    battery = site.battery
    model.charge_mw = pyo.Var(model.steps, bounds=(0, battery.power_mw))
    model.discharge_mw = pyo.Var(model.steps, bounds=(0, battery.power_mw))
    model.fcr_mw = pyo.Var(model.steps, domain=pyo.NonNegativeReals)
    model.charging = pyo.Var(model.steps, domain=pyo.Binary)
    model.soc = pyo.Var(model.points, bounds=(0, 1))
    model.starts_as_read = pyo.Constraint(expr=model.soc[0] == model.initial_soc)

    @model.Constraint(model.steps)
    def soc_follows_power(m: Model, t: int) -> Any:
        """Eq. 3, less what activation loses."""
        change = battery.soc_change(m.charge_mw[t] * site.step_h, m.discharge_mw[t] * site.step_h)
        return m.soc[t + 1] == m.soc[t] + change + m.soc_drift[t] - site.activation_loss_per_mw * m.fcr_mw[t]

    @model.Constraint(model.points)
    def above_floor(m: Model, t: int) -> Any:
        return m.soc[t] >= m.soc_floor[t]

    @model.Constraint(model.points)
    def below_ceiling(m: Model, t: int) -> Any:
        return m.soc[t] <= m.soc_ceiling[t]

    @model.Constraint(model.steps)
    def charges_only(m: Model, t: int) -> Any:
        return m.charge_mw[t] <= battery.power_mw * m.charging[t]

    @model.Constraint(model.steps)
    def discharges_only(m: Model, t: int) -> Any:
        return m.discharge_mw[t] <= battery.power_mw * (1 - m.charging[t])


def _add_markets(model: Model, site: Site) -> None:
    model.surplus_mw = pyo.Var(model.steps, domain=pyo.NonNegativeReals)
    model.deficit_mw = pyo.Var(model.steps, domain=pyo.NonNegativeReals)
    model.energy_bid_mw = pyo.Var(model.steps)
    model.fcr_bid_mw = pyo.Var(model.steps)

    @model.Constraint(model.steps)
    def power_is_bid_plus_imbalance(m: Model, t: int) -> Any:
        """Eq. 5 and 6."""
        return m.discharge_mw[t] - m.charge_mw[t] == m.energy_bid_mw[t] + m.surplus_mw[t] - m.deficit_mw[t]

    @model.Constraint(model.steps, model.ends)
    def energy_bid_in_range(m: Model, t: int, upper: int) -> Any:
        """After its gate, the range is the award."""
        return m.energy_bid_mw[t] <= m.energy_max[t] if upper else m.energy_bid_mw[t] >= m.energy_min[t]

    @model.Constraint(model.steps, model.ends)
    def fcr_bid_in_range(m: Model, t: int, upper: int) -> Any:
        return m.fcr_bid_mw[t] <= m.fcr_max[t] if upper else m.fcr_bid_mw[t] >= m.fcr_min[t]

    @model.Constraint(model.later_steps, model.ends)
    def fcr_bid_holds_for_a_block(m: Model, t: int, upper: int) -> Any:
        change = m.fcr_bid_mw[t] - m.fcr_bid_mw[t - 1]
        return (change if upper else -change) <= 2 * site.battery.power_mw * m.new_block[t]

    @model.Constraint(model.steps)
    def delivers_at_most_the_bid(m: Model, t: int) -> Any:
        return m.fcr_mw[t] <= m.fcr_bid_mw[t]

    @model.Constraint(model.steps)
    def no_burning(m: Model, t: int) -> Any:
        """Implied by `charging`. Without that binary, it stops the LP from wasting energy to dodge imbalance."""
        return m.discharge_mw[t] <= m.sale_max[t] + m.surplus_mw[t]


def _add_tube(model: Model, rule: VisitRule | None) -> None:
    sides = {"visit_high": rule and rule.high_soc, "visit_low": rule and rule.low_soc}
    for name, target in sides.items():
        model.add_component(
            name, pyo.Var(model.steps, domain=pyo.Binary, bounds=(0, int(target is not None)))
        )
    model.visit = pyo.Expression(model.steps, rule=lambda m, t: m.visit_high[t] + m.visit_low[t])
    model.unguarded = pyo.Var(model.steps, domain=pyo.Binary)
    model.tube = pyo.Var(model.steps, bounds=(0, None))
    model.margin = pyo.Var(model.steps)
    model.tube_starts_as_known = pyo.Constraint(expr=model.tube[0] == model.initial_tube)

    @model.Constraint(model.later_steps)
    def tube_grows(m: Model, t: int) -> Any:
        """Eq. 18 between the knees. The big M is the most that one visit can take off."""
        big_m = (1 - rule.factor) * rule.widest if rule else 0
        return m.tube[t] >= m.tube[t - 1] + m.growth[t - 1] - big_m * m.visit[t - 1]

    @model.Constraint(model.steps, model.ends)
    def margin_covers_tube_and_floor(m: Model, t: int, floor: int) -> Any:
        return m.margin[t] >= (m.margin_floor[t] if floor else m.tube[t])

    @model.Constraint(model.steps)
    def exposed_is_unguarded(m: Model, t: int) -> Any:
        return m.unguarded[t] >= m.exposed[t]

    @model.Constraint(model.steps)
    def unguarded_only_when_locked_out(m: Model, t: int) -> Any:
        """A margin that bars a knee could never shrink, so it is waived on the way there."""
        return m.unguarded[t] <= m.exposed[t] + m.locked_out

    @model.Constraint(model.steps)
    def unguarded_only_at_a_visit(m: Model, t: int) -> Any:
        reach = range(t, t + 2 + (rule.hold_steps if rule else 0))
        return m.unguarded[t] <= m.exposed[t] + sum(m.visit[k] for k in reach if k in m.steps)


def _add_visits(model: Model, rule: VisitRule) -> None:
    model.hold = pyo.RangeSet(0, rule.hold_steps)

    @model.Constraint(model.steps, model.ends)
    def visit_in_range(m: Model, t: int, upper: int) -> Any:
        return m.visit[t] <= m.visit_max[t] if upper else m.visit[t] >= m.visit_min[t]

    @model.Constraint(model.steps, model.hold)
    def reaches_high_knee(m: Model, t: int, before: int) -> Any:
        return m.soc[max(t - before, 0)] >= (rule.high_soc or 0) * m.visit_high[t] - m.visit_slack[t]

    @model.Constraint(model.steps, model.hold)
    def reaches_low_knee(m: Model, t: int, before: int) -> Any:
        return m.soc[max(t - before, 0)] <= 1 - (1 - (rule.low_soc or 0)) * m.visit_low[t] + m.visit_slack[t]

    @model.Constraint(model.later_steps)
    def tube_shrinks(m: Model, t: int) -> Any:
        """Eq. 18 in a knee."""
        big_m = rule.widest if rule.exclusive else 0  # Only a visit to an end leaves a residual.
        return m.tube[t] >= rule.factor * m.tube[t - 1] + m.residual - big_m * (1 - m.visit[t - 1])


def _add_reserve(model: Model, site: Site) -> None:
    rated_mw = site.battery.power_mw

    @model.Expression(model.steps)
    def guard(m: Model, t: int) -> Any:
        """The SOC kept free at each limit: the margin, and room for activation that is not yet restored."""
        swing = site.swing_per_mw * (m.fcr_mw[t] + m.fcr_mw[max(t - site.swing_steps, 0)])
        return m.margin[t] + swing - (1 + site.swing_per_mw * rated_mw) * m.unguarded[t]

    @model.Constraint(model.steps)
    def power_for_the_reserve(m: Model, t: int) -> Any:
        """Eq. 7 and 8 in one, as only one of the two powers is above zero."""
        return m.charge_mw[t] + m.discharge_mw[t] + m.fcr_mw[t] <= m.available[t]

    @model.Constraint(model.steps if site.restoration_share else [])
    def power_for_restoration(m: Model, t: int) -> Any:
        held_mw = (1 + site.restoration_share) * m.fcr_mw[t] - rated_mw * m.energy_closed[t]
        return m.charge_mw[t] + m.discharge_mw[t] + held_mw <= m.available[t]

    @model.Constraint(model.steps, model.ends)
    def room_to_absorb(m: Model, t: int, end: int) -> Any:
        """Eq. 9, tightened: a full downward activation must fit at both ends of the step."""
        return m.soc[t + end] + site.absorb_per_mw * m.fcr_mw[t] <= site.battery.soc_max - m.guard[t]

    @model.Constraint(model.steps, model.ends)
    def energy_to_supply(m: Model, t: int, end: int) -> Any:
        """Eq. 10, tightened."""
        return m.soc[t + end] - site.supply_per_mw * m.fcr_mw[t] >= site.battery.soc_min + m.guard[t]

    @model.Constraint(model.steps)
    def no_reserve_without_margin(m: Model, t: int) -> Any:
        return m.fcr_mw[t] <= rated_mw * (1 - m.unguarded[t])


def _add_objective(model: Model, site: Site) -> None:
    planner, zeta = site.config.planner, site.config.market.fcr.mean_activation

    @model.Expression(model.steps)
    def profit_eur_h(m: Model, t: int) -> Any:
        """Eq. 11."""
        return (
            m.price[t] * m.energy_bid_mw[t]
            + m.fcr_price[t] * m.fcr_bid_mw[t]
            - site.battery.wear_eur_mwh * (m.discharge_mw[t] + zeta * m.fcr_mw[t])
            - planner.imbalance_penalty_eur_mwh * (m.surplus_mw[t] + m.deficit_mw[t])
            - planner.shortfall_penalty_eur_mw_h * (m.fcr_bid_mw[t] - m.fcr_mw[t])
        )

    total = sum(site.step_h * model.profit_eur_h[t] - model.tube_cost[t] * model.tube[t] for t in model.steps)
    model.profit_eur = pyo.Objective(expr=total, sense=pyo.maximize)
