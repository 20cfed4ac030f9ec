"""Turn a problem into the model's inputs, in such a way that a plan always exists.

The guarantee rests on one path, the retreat: from the present SOC to the middle at full power. Imbalance and
FCR shortfall can always pay for it, and no limit or margin is imposed where the retreat would break it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.arrays import Floats
from controller.config.site import Site
from controller.planning.problem import HIGH, Mask, Problem, VisitRule, Visits


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """One field for each name in model.INPUTS."""

    price: Floats
    fcr_price: Floats
    energy_min: Floats
    energy_max: Floats
    sale_max: Floats
    fcr_min: Floats
    fcr_max: Floats
    new_block: Mask
    available: Floats
    energy_closed: Mask
    soc_drift: Floats
    exposed: Mask
    """Steps with no margin and so no FCR: it is out of reach, or there is nothing left to decide or protect."""
    growth: Floats
    margin_floor: Floats
    tube_cost: Floats
    visit_min: Mask
    visit_max: Mask
    soc_floor: Floats
    soc_ceiling: Floats
    visit_slack: Floats
    initial_soc: float
    initial_tube: float
    residual: float
    locked_out: bool

    @classmethod
    def of(cls, site: Site, rule: VisitRule | None, problem: Problem) -> Self:
        battery, energy, fcr, tube = site.battery, problem.energy, problem.fcr, problem.tube
        speed = site.soc_changes(-problem.available_mw)
        drift = np.clip(problem.soc_drift, -speed / 2, speed / 2)
        travel = np.concatenate([[0.0], np.cumsum(speed - np.abs(drift))])
        retreat = problem.soc + np.clip(site.middle_soc - problem.soc, -travel, travel)
        clearance = np.minimum(retreat - battery.soc_min, battery.soc_max - retreat)
        out_of_reach = np.minimum(clearance[:-1], clearance[1:]) < tube.widest
        settled = ~energy.open & ~fcr.open & (fcr.committed_mw == 0)
        energy_max = np.where(energy.open, problem.available_mw, energy.committed_mw)
        kept, allowed, slack = _visit_limits(site, rule, problem)
        return cls(
            price=energy.price,
            fcr_price=fcr.price,
            energy_min=np.where(energy.open, -problem.available_mw, energy.committed_mw),
            energy_max=energy_max,
            sale_max=np.maximum(energy_max, 0),
            fcr_min=np.where(fcr.open, 0, fcr.committed_mw),
            fcr_max=np.where(
                fcr.open, problem.available_mw / battery.power_mw * site.max_fcr_mw, fcr.committed_mw
            ),
            new_block=problem.new_block | ~fcr.open | ~np.roll(fcr.open, 1),
            available=problem.available_mw,
            energy_closed=~energy.open,
            soc_drift=drift,
            exposed=out_of_reach | settled,
            growth=tube.growth,
            margin_floor=tube.floor,
            tube_cost=tube.cost_eur,
            visit_min=kept,
            visit_max=allowed,
            soc_floor=np.minimum(battery.soc_min, retreat),
            soc_ceiling=np.maximum(battery.soc_max, retreat),
            visit_slack=np.append(slack, 0),
            initial_soc=problem.soc,
            initial_tube=tube.initial,
            residual=tube.residual,
            locked_out=rule is not None and _locked_out(site, rule, tube.widest.max()),
        )


def beside(visits: Visits | Mask, rule: VisitRule) -> Mask:
    """The steps that touch a visit or its hold."""
    touching = np.convolve(visits != 0, np.ones(rule.hold_steps + 2))
    return touching[rule.hold_steps + 1 :] > 0


def _locked_out(site: Site, rule: VisitRule, margin: float) -> bool:
    limits = {side: site.battery.soc_max if side == HIGH else site.battery.soc_min for side in rule.sides}
    return rule.exclusive or any(
        abs(limit - (rule.target(side) or 0)) < margin for side, limit in limits.items()
    )


def _visit_limits(site: Site, rule: VisitRule | None, problem: Problem) -> tuple[Mask, Mask, Floats]:
    """The visits that must be made, those that may be, and how far short of its target each may fall."""
    never = np.zeros(problem.steps, bool)
    if rule is None:
        return never, never, np.zeros(problem.steps)
    traded = np.append(True, ~problem.energy.open[:-1])
    allowed = ~never
    if rule.exclusive:
        sold = ~problem.fcr.open & (problem.fcr.committed_mw > 0)
        allowed = np.convolve(sold, np.ones(rule.hold_steps + 2))[: problem.steps] == 0
    if not (rule.exclusive or site.restores):
        return never, allowed, traded * rule.depth
    # Here restoration or the tick steers to a visit once it is traded, so the plan takes it as given.
    kept = traded & allowed & np.isin(problem.last_visits, rule.sides)
    return kept, kept | (allowed & ~traded), kept * 1.0
