"""The model's whole-number choices, as rules for the MILP. The default planner makes them by search instead."""

import pyomo.core as pyo

from controller.availability.direction import HIGH, LOW, SIDES
from controller.config.reserves import Reserve
from controller.config.site import Site
from controller.planning.inputs import symmetric
from controller.planning.model import Model
from controller.planning.problem import VisitRule


def add_choices(m: Model, site: Site, rule: VisitRule, reserves: tuple[Reserve, ...]) -> Model:
    rated_mw = site.battery.power_mw
    m.charging = pyo.Var(m.steps, domain=pyo.Binary)
    m.spread = pyo.Var(m.sides, [1, -1], m.steps, bounds=(0, 1))
    m.lots = pyo.Var(m.reserves, m.steps, domain=pyo.NonNegativeIntegers)
    m.one_direction, m.whole_lots, m.visits_where_allowed = (pyo.ConstraintList() for _ in range(3))
    m.uncertainty_grows, m.uncertainty_shrinks, m.margin_covers, m.waivers = (
        pyo.ConstraintList() for _ in range(4)
    )
    m.uncertainty_grows.add(m.uncertainty[0] == m.initial_uncertainty)
    for t in m.steps:
        m.one_direction.add(m.charge_mw[t] <= rated_mw * m.charging[t])
        m.one_direction.add(m.discharge_mw[t] <= rated_mw * (1 - m.charging[t]))
        for r, reserve in enumerate(reserves):
            odd_mw = m.reserve_bid_mw[r, t] - reserve.step_mw * m.lots[r, t]
            for sign in (1, -1) if reserve.step_mw else ():
                m.whole_lots.add(sign * odd_mw <= rated_mw * (1 - m.in_lots[r, t]))

        visited = m.visit[HIGH, t] + m.visit[LOW, t]
        m.visits_where_allowed.add(visited <= 1)
        m.margin_covers.add(m.margin[t] >= m.uncertainty[t])
        m.margin_covers.add(m.margin[t] >= m.margin_floor[t])
        if t + 1 in m.steps:
            # Eq. 18. A visit lifts the first rule by the most that it can take off, and the last holds only at one.
            now, then = m.uncertainty[t], m.uncertainty[t + 1]
            m.uncertainty_grows.add(then >= now + m.growth[t] - (1 - rule.factor) * rule.widest * visited)
            m.uncertainty_shrinks.add(then >= rule.factor * now)
            m.uncertainty_shrinks.add(then >= rule.factor * now + m.residual[t] - rule.widest * (1 - visited))

        way = range(
            max(t - site.travel_steps + 1, 0), min(t + site.travel_steps + 1 + rule.dwell_steps, site.steps)
        )
        for side in SIDES:
            m.visits_where_allowed.add(m.visit[side, t] >= m.kept[side, t])
            m.visits_where_allowed.add(m.visit[side, t] <= m.kept[side, t] + m.free[side, t])
            visits = sum(m.visit[to, k] for to in (SIDES if symmetric(reserves) else [side]) for k in way)
            m.waivers.add(m.waived[side, t] >= m.always_waived[side, t])
            m.waivers.add(m.waived[side, t] <= m.always_waived[side, t] + m.margin_bars_visits)
            # A waiver spreads forward and backward: to a step from its neighbour, unless a block begins between them.
            for to, edge in ((1, t), (-1, t + 1)):
                joins = t - to in m.steps and not symmetric(reserves)
                for most in (m.spread[side, to, t - to], 1 - m.block_begins[edge]) if joins else (0,):
                    m.waivers.add(m.spread[side, to, t] <= visits + most)
            spread = m.spread[side, 1, t] + m.spread[side, -1, t]
            m.waivers.add(m.waived[side, t] <= m.always_waived[side, t] + spread)
    return m
