"""Keep the SOC on course with one intraday order a step, and protect the reserve while orders are not filled."""

import math

import numpy as np

from controller.arrays import Floats
from controller.availability.availability import Availability
from controller.availability.direction import CHARGE, HIGH, LOW, Direction
from controller.availability.needs import AFRR_OF
from controller.availability.power import Cause
from controller.config.reserves import Product
from controller.config.site import Site
from controller.core.trading.course import Course
from controller.core.trading.steering import LOOK_AHEAD_HOURS, far_mw, near_mw, undoable_mw
from controller.margins.policy import Estimate
from controller.market.auctions import Auctions
from controller.market.cycles import Cycles
from controller.market.deals import Bid
from controller.market.forecast import PriceView
from controller.planning.plan import Plan
from controller.planning.problem import VisitRule
from controller.times import HOUR_S

GRACE_S = 120
FAR_HOURS = 38
"""From a day-ahead result to the end of its day, and a little more."""
CALL_MEMORY_S = 300
"""An aFRR call is averaged over this time, and then taken to go on until an order can answer it."""
UNFILLED_LASTS_S = 2 * HOUR_S
"""The market is taken to be closed to us for this long after the last order that it did not fill."""
PROTECT_S = 60
PROTECTED_ROOM = 0.5
"""Imbalance defends only this share of the room for activation, so that orders are tried first."""


class Restoration:
    def __init__(self, site: Site, auctions: Auctions, cycles: Cycles) -> None:
        self._site, self._rules = site, site.config.market.intraday
        self._auctions, self._ledger, self._cycles = auctions, auctions.ledger, cycles
        self._ordered_s = 0
        self._call_mw = 0.0
        self._unfilled: tuple[int, list[Bid]] = -1, []
        self._protection: tuple[tuple[float, int], float] | None = None

    def note(self, seconds: float, call_mw: float) -> None:
        """Call once a tick."""
        self._call_mw += (call_mw - self._call_mw) * min(seconds / CALL_MEMORY_S, 1)

    def delivery_s(self, now_s: float) -> int | None:
        """The step whose lead time has just begun, if it has no order yet. One that is missed is left to the next."""
        site, lead_s = self._site, 60 * self._rules.lead_minutes
        delivery_s = int(now_s + lead_s) // site.step_s * site.step_s
        in_time = now_s + lead_s - delivery_s < max(GRACE_S, site.config.control.tick_seconds)
        if not site.restores or not in_time or delivery_s == self._ordered_s:
            return None
        return None if any(map(_is_order, self._ledger.deals_at(delivery_s))) else delivery_s

    def order(
        self,
        delivery_s: int,
        available: Availability,
        estimate: Estimate,
        prices: PriceView,
        plan: Plan | None,
        rule: VisitRule,
    ) -> list[Bid]:
        site, now_s, self._ordered_s = self._site, available.now_s, delivery_s
        course = Course.of(site, self._ledger, available, estimate, self._horizon_s(available, delivery_s))
        step, left = course.step_at(delivery_s), self._cycles.left(now_s)
        spent = left is not None and left <= 0
        floor, ceiling = course.steering_corridor()
        if plan:
            floor, ceiling = _with_visits(course, floor, ceiling, plan, rule, may_discharge=not spent)
        path = self._path(course, step)
        price = prices.expected(Product.DAY_AHEAD, now_s, course.start_s, course.steps)

        wanted_mw = near_mw(course, step, path, floor, ceiling)
        if self._call_mw:
            wanted_mw = undoable_mw(course, step, wanted_mw, floor, ceiling)
        soon = slice(step + 2 + math.ceil(LOOK_AHEAD_HOURS / site.step_h))
        if spent and not course.reserved[CHARGE, soon].any():
            # With no reserve at stake, a sale may only undo a purchase.
            wanted_mw = min(wanted_mw, max(-float(course.power_mw[step]), 0))
        path[step + 1 :] += site.battery.soc_change_at(_within_range(course, step, wanted_mw), site.step_h)
        ahead_mw = far_mw(course, step, path, floor, ceiling, price)
        if ahead_mw * wanted_mw >= 0 and not (spent and ahead_mw > 0):
            wanted_mw = max(wanted_mw, ahead_mw, key=abs)
        if not (power_mw := self._in_lots(course, step, wanted_mw)):
            return []
        return self._auctions.order(delivery_s, power_mw, float(price[step]))

    def unfilled(self, now_s: float) -> list[Bid]:
        """The latest orders, if so many in a row were less than half filled that the market cannot be relied on."""
        if self._unfilled[0] != self._ledger.revision:
            self._unfilled = self._ledger.revision, []
            for bid in reversed(self._ledger.bids.values()):
                if _is_order(bid) and bid.awarded_mw is not None:
                    if abs(bid.awarded_mw) >= abs(bid.power_mw) / 2:
                        break
                    self._unfilled[1].append(bid)
        orders = self._unfilled[1]
        lasting = len(orders) >= self._rules.unfilled_orders and now_s < orders[0].end_s + UNFILLED_LASTS_S
        return orders if lasting else []

    def protection_mw(self, available: Availability, estimate: Estimate) -> float:
        """What to add to the traded power now, as imbalance, so that the reserve stays whole."""
        moment = available.now_s // PROTECT_S, self._ledger.revision
        if self._protection is None or self._protection[0] != moment:
            until_s = available.now_s + FAR_HOURS * HOUR_S
            course = Course.of(self._site, self._ledger, available, estimate, until_s)
            floor, ceiling = course.corridor(PROTECTED_ROOM, long_calls=False)
            # Only a reserve is worth imbalance.
            down, up = course.reserved_at_points
            floor, ceiling = np.where(up, floor, -np.inf), np.where(down, ceiling, np.inf)
            wanted_mw = near_mw(course, 0, self._path(course, 0), floor, ceiling)
            # The end of a step must not make the pace.
            self._protection = moment, _within_range(course, 0, wanted_mw * float(course.shares[0]))
        return self._protection[1]

    def _horizon_s(self, available: Availability, delivery_s: int) -> float:
        """A day whose day-ahead auction is still open is for the plan to mend."""
        now_s, outages = available.now_s, (limit for limit in available.ahead if limit.cause is Cause.OUTAGE)
        near_s = delivery_s + self._site.step_s + LOOK_AHEAD_HOURS * HOUR_S
        for outage in sorted(outages, key=lambda outage: outage.start_s):
            if outage.start_s < near_s and outage.end_s > delivery_s:
                near_s += outage.end_s - max(outage.start_s, delivery_s)
        open_s = [a.start_s for a in self._auctions.open(now_s) if a.product is Product.DAY_AHEAD]
        return max(near_s, min([now_s + FAR_HOURS * HOUR_S, *open_s]))

    def _path(self, course: Course, step: int) -> Floats:
        """With the aFRR call of now going on to the end of this step."""
        power_mw = course.power_mw.copy()
        direction = Direction.of(self._call_mw)
        if (sold_mw := course.sold_mw.get(AFRR_OF[direction])) is not None:
            power_mw[: step + 1] += direction.sign * np.minimum(abs(self._call_mw), sold_mw[: step + 1])
        return course.path(power_mw)

    def _in_lots(self, course: Course, step: int, wanted_mw: float) -> float:
        rated_mw = self._site.battery.power_mw
        # What is traded beyond the battery's limits has to be undone before an order moves anything.
        beyond_mw = max(
            math.copysign(1, wanted_mw) * float(course.power_mw[step] - course.traded_mw[step]), 0
        )
        most_mw = min(
            abs(_within_range(course, step, math.copysign(math.inf, wanted_mw))) + beyond_mw, rated_mw
        )
        size_mw = min(abs(wanted_mw) + beyond_mw, most_mw) if wanted_mw else 0.0
        if lot_mw := self._rules.step_mw:
            size_mw = min(round(size_mw / lot_mw), math.floor(most_mw / lot_mw + 1e-6)) * lot_mw
        return math.copysign(size_mw, wanted_mw) if size_mw > 1e-4 * rated_mw else 0.0


def _is_order(deal: object) -> bool:
    return isinstance(deal, Bid) and deal.product is Product.INTRADAY


def _within_range(course: Course, step: int, more_mw: float) -> float:
    """As much of it as the battery and the grid allow beside the trades and the reserves."""
    lowest_mw, highest_mw = (float(limit_mw[step] - course.power_mw[step]) for limit_mw in course.range_mw)
    return min(max(more_mw, lowest_mw), highest_mw)


def _with_visits(
    course: Course, floor: Floats, ceiling: Floats, plan: Plan, rule: VisitRule, *, may_discharge: bool
) -> tuple[Floats, Floats]:
    """Narrow the corridor to each planned visit. A visit may lie past the everyday limits, but not past a reserve."""
    visits = plan.visits_from(course.start_s, course.steps + 1)
    if not visits.any():
        return floor, ceiling
    down, up = course.reserved_at_points
    way = np.ones(2 * (rule.dwell_steps + 2 * course.site.travel_steps) + 1)
    for side, target in rule.targets.items():
        at_visit = visits == side
        on_the_way = np.convolve(at_visit, way)[len(way) // 2 :][: len(visits)] > 0
        if side == HIGH:
            ceiling = np.where(on_the_way & ~down, np.maximum(ceiling, target), ceiling)
            floor = np.where(at_visit, np.maximum(floor, np.minimum(target, ceiling)), floor)
        elif side == LOW and may_discharge:
            target = max(target, course.estimate.empty_soc)
            floor = np.where(on_the_way & ~up, np.minimum(floor, target), floor)
            ceiling = np.where(at_visit, np.minimum(ceiling, np.maximum(target, floor)), ceiling)
    return floor, ceiling
