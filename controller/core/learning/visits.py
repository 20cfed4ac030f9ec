"""Carry out a planned visit to full or empty, and tell when the device confirms one."""

import math
from dataclasses import dataclass

from controller.config.site import Site
from controller.core.sensing.validation import Snapshot
from controller.margins.policy import Estimate
from controller.planning.problem import HIGH, LOW, Plan, VisitRule
from controller.times import HOUR_S

STALL_SOC = 0.02
"""A stall counts only if the BMS agrees to within this, so that a derating does not pass for an end."""
LEAST_PUSH = 0.1
"""Of rated power."""
MOST_UNTRADED_SOC = 0.15
"""Beyond the margin, a visit may move this much that was not traded. If it needs more, it is given up."""
RETURN_HOURS = 2


class EndDetector:
    """Tells when the device takes no more power at full or empty. One sample could be a lag or a glitch."""

    def __init__(self, site: Site) -> None:
        control = site.config.control
        self._trickle_mw = 0.01 * site.battery.power_mw
        self._lasting_s = control.doubt_seconds if control.tick_seconds < control.doubt_seconds else 0
        self._first_s = self._last_s = -math.inf

    def reached(self, snapshot: Snapshot, sent_mw: float) -> int:
        """HIGH, LOW or 0."""
        soc, power_mw, now_s = snapshot.soc, snapshot.power_mw, snapshot.now_s
        side = HIGH if soc is not None and soc > 0.5 else LOW
        unable = snapshot.ready is False or snapshot.remote is False
        if (
            soc is None
            or power_mw is None
            or unable
            or STALL_SOC < soc < 1 - STALL_SOC
            or -side * power_mw > self._trickle_mw
        ):
            self._last_s = -math.inf
            return 0
        toward_mw, away_mw = (snapshot.charge_limit_mw, snapshot.discharge_limit_mw)[::side]
        blocked = toward_mw is not None and toward_mw <= self._trickle_mw
        refused = -side * sent_mw >= 4 * self._trickle_mw and abs(power_mw) <= self._trickle_mw
        # Both limits at zero is a BMS that has tripped, and not one that is full.
        tripped = away_mw is not None and away_mw <= self._trickle_mw
        if tripped or not (blocked or refused):
            return 0
        if not 0 <= now_s - self._last_s < self._lasting_s:
            self._first_s = now_s
        self._last_s = now_s
        return side if now_s - self._first_s >= self._lasting_s else 0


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

    def __init__(self, site: Site, rule: VisitRule | None) -> None:
        self._site = site
        self._rule = rule if rule and rule.exclusive else None
        self._visit: Visit | None = None
        self._staying = 0
        """The end that the last visit reached, for as long as the SOC is still there."""

    def ended(self, now_s: float, stalled: int, learned_s: float | None) -> Visit | None:
        """Take this tick's evidence. Returns each visit once, when it is over."""
        visit = self._visit
        if visit is None:
            return None
        if visit.to_the_end:
            visit.confirmed |= stalled == visit.side
        else:
            visit.confirmed = learned_s is not None and learned_s >= visit.start_s
        patience_s = 0 if visit.to_the_end or visit.confirmed else RETURN_HOURS * HOUR_S
        if visit.start_s <= now_s < visit.end_s + patience_s:
            return None
        self._visit, self._staying = None, visit.side * visit.confirmed
        return visit if now_s >= visit.end_s else None

    def power_mw(self, now_s: float, plan: Plan | None, scheduled_mw: float, estimate: Estimate) -> float:
        """The power to ask for while no FCR is sold: the schedule, unless a visit is under way."""
        soc, margin = estimate.soc, estimate.charge_margin
        if STALL_SOC < soc < 1 - STALL_SOC:
            self._staying = 0
        self._visit = visit = self._visit or self._begin(now_s, plan)
        if visit is None or not visit.to_the_end:
            return scheduled_mw
        if visit.confirmed:
            return 0.0
        battery = self._site.battery
        distance = 1 - soc if visit.side == HIGH else soc
        traded = visit.side * battery.soc_change_at(scheduled_mw, (visit.end_s - now_s) / HOUR_S)
        if distance > traded + margin + MOST_UNTRADED_SOC:
            return scheduled_mw
        # Aim to be there by half time, to leave the rest for the taper and the confirmation.
        hours = max((visit.start_s + visit.end_s) / 2 - now_s, 300) / HOUR_S
        needed_mw = abs(battery.power_for(visit.side * (distance + margin), hours))
        return -visit.side * max(needed_mw, LEAST_PUSH * battery.power_mw)

    def _begin(self, now_s: float, plan: Plan | None) -> Visit | None:
        if self._rule is None or plan is None or (step := plan.step_at(now_s)) is None:
            return None
        lead = max(1, self._rule.hold_steps)
        for point, side in enumerate(plan.visits[step + 1 : step + 1 + lead].tolist(), step + 1):
            # A long stay is many points in the plan, but one visit to the device.
            if side and side != self._staying:
                end_s = plan.start_s + point * plan.step_s
                return Visit(side, end_s - lead * plan.step_s, end_s, self._rule.target(side) in (0.0, 1.0))
        return None
