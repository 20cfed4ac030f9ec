"""Carry out a planned recalibration visit: a charge to full, or a discharge to empty."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller.availability.direction import HIGH, LOW, SIDES, Direction
from controller.availability.needs import need
from controller.config.reserves import Product
from controller.config.site import Site
from controller.margins.estimation.estimator import Estimator
from controller.margins.policy import Estimate
from controller.planning.plan import Plan
from controller.planning.problem import VisitRule
from controller.times import HOUR_S

LEAST_PUSH = 0.3
"""Of rated power: enough to tell a refusal from a trickle, and to see where the taper begins."""
MOST_UNTRADED_SOC = 0.15
"""Beyond the margin, a visit may move this much that was not traded. If it needs more, it is given up."""
RETURN_HOURS = 2
LIFT_HOURS = 0.2
"""A battery that has been empty is brought up again in this time."""


@dataclass
class Visit:
    side: int
    start_s: int
    end_s: int
    to_the_end: bool
    """If not, it is a stay at the operator's limit, which is only judged on the way back."""
    confirmed: bool = False


class Visitor:
    """The plan only knows where the SOC should be at the end of a step. This goes the last, unknown bit."""

    def __init__(self, site: Site, rule: VisitRule, estimator: Estimator) -> None:
        self._site, self._rule, self._estimator = site, rule, estimator
        self._tick_h = max(site.config.control.tick_seconds, 10) / HOUR_S
        self._visit: Visit | None = None
        self._staying = 0
        """The end that the last visit reached, for as long as the SOC is still there."""
        self.past_limits = False
        """Whether this tick's power may take the SOC past the operator's everyday limits."""

    @property
    def _reached(self) -> int:
        """The end that the battery has reached and is still near."""
        excursion = self._estimator.state.excursion
        return excursion.side if excursion and excursion.cleared else 0

    def ended(self, now_s: float) -> Visit | None:
        """Call once a tick, after the estimator. Returns each visit once, when it is over."""
        visit, learned_s = self._visit, self._estimator.state.learned_s
        self.past_limits = False
        self._staying *= self._staying == self._reached
        if visit is None:
            return None
        if visit.to_the_end:
            visit.confirmed |= self._reached == visit.side
        else:
            excursion = self._estimator.state.excursion
            visit.confirmed = (learned_s or 0) >= visit.start_s or bool(
                excursion and excursion.by_voltage is not None
            )
        patience_s = 0 if visit.to_the_end or visit.confirmed else RETURN_HOURS * HOUR_S
        if visit.start_s <= now_s < visit.end_s + patience_s:
            return None
        self._visit, self._staying = None, visit.side * visit.confirmed
        return visit if now_s >= visit.end_s else None

    def power_mw(
        self,
        now_s: float,
        plan: Plan | None,
        scheduled_mw: float,
        estimate: Estimate,
        sold_mw: Mapping[Product, float],
    ) -> float:
        """The power to ask for: the schedule, unless a visit is under way. None goes toward a reserve that is sold."""
        site, battery = self._site, self._site.battery
        barred = {side: need(site, sold_mw, Direction.toward(side)).power_mw > 0 for side in SIDES}
        if not self._rule.targets or all(barred.values()):
            return scheduled_mw
        self._visit = visit = self._visit or self._begin(now_s, plan, self._rule)
        if self._keeps_off_empty(visit):
            spare = estimate.soc - estimate.empty_soc - self._estimator.priors.lift
            scheduled_mw = min(
                scheduled_mw, battery.power_for(-spare, LIFT_HOURS if spare < 0 else self._tick_h)
            )
            if visit and visit.side == LOW:
                return scheduled_mw
        if visit and barred[visit.side]:
            # A reserve that was sold after the plan was made goes first, and the device has failed at nothing.
            self._visit = visit = None
        if visit is None or not visit.to_the_end:
            return scheduled_mw
        # A full battery is kept on charge, since many a BMS resets and balances only after a while.
        distance = max(1 - estimate.soc if visit.side == HIGH else estimate.soc - estimate.empty_soc, 0)
        margin = self._estimator.margin(visit.side)
        traded = visit.side * battery.soc_change_at(scheduled_mw, (visit.end_s - now_s) / HOUR_S)
        if distance > traded + margin + MOST_UNTRADED_SOC:
            return scheduled_mw
        # Aim to be there by half time, to leave the rest for the taper and the confirmation.
        hours = max((visit.start_s + visit.end_s) / 2 - now_s, 300) / HOUR_S
        needed_mw = abs(battery.power_for(visit.side * (distance + margin), hours))
        self.past_limits = True
        return -visit.side * max(needed_mw, LEAST_PUSH * battery.power_mw)

    def _keeps_off_empty(self, visit: Visit | None) -> bool:
        """Once it is known where empty lies, only a visit goes there."""
        known = self._estimator.state.capacity.measured_s is not None and not (visit and visit.side == LOW)
        return self._estimator.priors.lift > 0 and (known or self._reached == LOW)

    def _begin(self, now_s: float, plan: Plan | None, rule: VisitRule) -> Visit | None:
        if plan is None or (step := plan.step_at(now_s)) is None:
            return None
        lead = max(1, rule.dwell_steps)
        for point, side in enumerate(plan.visits[step + 1 : step + 1 + lead].tolist(), step + 1):
            # A long stay is many points in the plan, but one visit to the device.
            if side and side != self._staying:
                end_s = plan.start_s + point * plan.step_s
                return Visit(side, end_s - lead * plan.step_s, end_s, rule.targets.get(side) in (0.0, 1.0))
        return None
