"""Carry out a planned visit to full or empty, and tell when the device confirms one."""

from dataclasses import dataclass

import numpy as np

from controller.core.readings import Snapshot
from controller.planning.problem import HIGH, LOW, Plan, VisitRule
from controller.planning.site import Site
from controller.times import HOUR_S

END_SOC = 0.02
"""A stall counts only if the BMS agrees to within this, so that a derating does not pass for an end."""
LEAST_PUSH = 0.1
"""Of rated power."""
MOST_UNTRADED_SOC = 0.15
"""Beyond the margin, a visit may move this much that was not traded. If it needs more, it is given up."""
RETURN_HOURS = 2


def stalled_end(site: Site, snapshot: Snapshot, sent_mw: float) -> int:
    """HIGH or LOW if the device takes no more power at that end, else 0."""
    if snapshot.soc is None or snapshot.power_mw is None or END_SOC < snapshot.soc < 1 - END_SOC:
        return 0
    if snapshot.ready is False or snapshot.remote is False:
        return 0
    side = HIGH if snapshot.soc > 0.5 else LOW
    toward_mw, away_mw = (snapshot.charge_limit_mw, snapshot.discharge_limit_mw)[::side]
    trickle_mw = 0.01 * site.battery.power_mw
    if toward_mw is not None and toward_mw <= trickle_mw:
        # Both limits at zero is a BMS that has tripped, and not one that is full.
        return side if away_mw is None or away_mw > trickle_mw else 0
    pushed = -side * sent_mw >= 4 * trickle_mw
    return side if toward_mw is None and pushed and abs(snapshot.power_mw) <= trickle_mw else 0


@dataclass(frozen=True)
class Visit:
    side: int
    start_s: int
    end_s: int


class Visitor:
    """The plan only knows where the SOC should be at the end of a step. This goes the last, unknown bit."""

    def __init__(self, site: Site, rule: VisitRule | None) -> None:
        self._site = site
        self._rule = rule if rule and rule.exclusive else None
        self._current: Visit | None = None

    def follow(self, now_s: float, plan: Plan | None, learned_s: float | None) -> bool:
        """Keep up with the plan. Returns True once for each visit that has ended unconfirmed."""
        if self._rule is None:
            return False
        visit = self._current
        if visit and now_s >= visit.start_s:
            if now_s < visit.end_s:
                return False
            # A stay at the operator's limit is only judged on the way back.
            confirmed = learned_s is not None and learned_s >= visit.start_s
            if confirmed or self._to_an_end(visit) or now_s >= visit.end_s + RETURN_HOURS * HOUR_S:
                self._current = None
                return not confirmed
            return False
        self._current = None
        step = plan.step_at(now_s) if plan else None
        if plan and step is not None:
            lead = max(1, self._rule.hold_steps)
            for ahead in np.flatnonzero(plan.visits[step + 1 : step + 1 + lead])[:1]:
                end_s = plan.start_s + (step + 1 + int(ahead)) * plan.step_s
                self._current = Visit(int(plan.visits[step + 1 + ahead]), end_s - lead * plan.step_s, end_s)
        return False

    def _to_an_end(self, visit: Visit) -> bool:
        return self._rule is not None and self._rule.target(visit.side) in (0.0, 1.0)

    def power_mw(
        self, now_s: float, scheduled_mw: float, soc: float, margin: float, learned_s: float | None
    ) -> float:
        """The power to ask for while no FCR is sold: the schedule, unless a visit is under way."""
        visit, battery = self._current, self._site.battery
        if visit is None or not visit.start_s <= now_s < visit.end_s or not self._to_an_end(visit):
            return scheduled_mw
        if learned_s is not None and learned_s >= visit.start_s:
            return 0.0
        distance = max(0.0, 1 - soc if visit.side == HIGH else soc)
        traded = visit.side * battery.soc_change_at(scheduled_mw, (visit.end_s - now_s) / HOUR_S)
        if distance > traded + margin + MOST_UNTRADED_SOC:
            return scheduled_mw
        # Aim to be there by half time, to leave the rest for the taper and the confirmation.
        hours = max((visit.start_s + visit.end_s) / 2 - now_s, 300) / HOUR_S
        needed_mw = abs(battery.power_for(visit.side * (distance + margin), hours))
        return -visit.side * max(needed_mw, LEAST_PUSH * battery.power_mw)
