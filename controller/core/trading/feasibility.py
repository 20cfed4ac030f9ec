"""What is owed and cannot be delivered, whatever is still traded."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Mask
from controller.availability.availability import Availability
from controller.availability.direction import DIRECTIONS, Direction
from controller.availability.needs import need, window
from controller.availability.power import Cause, Limit, power_in, power_over
from controller.config.site import Site
from controller.core.trading.course import Course
from controller.margins.policy import Estimate
from controller.market.auctions import Auctions
from controller.market.calendar import Product
from controller.market.deals import QUARTER_S, Deal, Position
from controller.market.ledger import Ledger
from controller.times import HOUR_S, iso

REFRESH_S = 300
TOLERANCE_SOC = 0.01
TOLERANCE = 1.02
"""Times the power that there is, since a live limit wavers."""
Span = tuple[float, float]


@dataclass(frozen=True)
class Trouble:
    start_s: int
    end_s: int
    cause: str
    deals: tuple[Deal, ...]

    def __str__(self) -> str:
        names = ", ".join(repr(deal.id) for deal in self.deals[:3]) + ", and more" * (len(self.deals) > 3)
        span = f"from {iso(self.start_s)} to {iso(self.end_s)}"
        return f"{names} cannot be delivered in full {span}: {self.cause}"


class Feasibility:
    """Keeps its answer until a deal, an order or a limit changes, or some time has passed."""

    def __init__(self, site: Site, auctions: Auctions) -> None:
        self._site, self._auctions, self._ledger = site, auctions, auctions.ledger
        self._near: tuple[object, list[Trouble]] = None, []
        self._far: tuple[object, list[Trouble]] = None, []

    def troubles(self, available: Availability, estimate: Estimate | None) -> list[Trouble]:
        site, ledger, now_s, limits = self._site, self._ledger, available.now_s, available.ahead
        lasting = [(limit.start_s, limit.end_s, float(f"{min(limit.most_mw):.2g}")) for limit in limits]
        question = now_s // REFRESH_S, ledger.revision, lasting, estimate is None
        if question == self._near[0]:
            return self._near[1]
        # A month of positions takes a while, so what lies beyond the horizon is looked at only once in an hour.
        horizon_s = now_s // HOUR_S * HOUR_S + site.steps * site.step_s
        certain = [limit for limit in limits if limit.cause not in (Cause.BMS, Cause.SEEN)]
        if (far_question := (horizon_s, ledger.positions_revision, certain)) != self._far[0]:
            far = horizon_s, math.inf
            self._far = (
                far_question,
                _power_troubles(site, ledger, far, certain) + _capacity_troubles(site, ledger, far),
            )
        found = _power_troubles(site, ledger, (now_s, horizon_s), limits)
        if estimate:
            found += _energy_troubles(Course.of(site, ledger, available, estimate), self._auctions)
        else:
            found += _capacity_troubles(site, ledger, (now_s, horizon_s))
        self._near = question, sorted(found + self._far[1], key=lambda trouble: trouble.start_s)
        return self._near[1]


def _power_troubles(site: Site, ledger: Ledger, span_s: Span, limits: Sequence[Limit]) -> list[Trouble]:
    """Of any deal, whoever made it."""
    starts_s, energy_mw, sold_mw = ledger.owed_between(*span_s)
    there_mw, causes = power_over(limits, starts_s, QUARTER_S), {}
    for product, size_mw in sold_mw.items():
        name, most_mw = site.reserves[product].name, site.reserves[product].max_mw
        for index in np.flatnonzero(size_mw > TOLERANCE * most_mw):
            causes[index] = f"{size_mw[index]:g} MW of {name} is sold, and the site may hold {most_mw:g} MW"
    for way in DIRECTIONS:
        needed_mw = need(site, sold_mw, way).power_mw + np.maximum(way.sign * energy_mw, 0)
        for index in np.flatnonzero(needed_mw > TOLERANCE * there_mw[way] + 1e-6):
            most_mw, cause = power_in(limits, way, starts_s[index], starts_s[index] + QUARTER_S)
            lack = f"it takes {needed_mw[index]:g} MW of {way.name.lower()}, and {cause.words} allows {most_mw:.3g} MW"
            causes[index] = "an outage is declared" if cause is Cause.OUTAGE else lack
    return _joined(ledger, [(int(starts_s[index]), causes[index]) for index in sorted(causes)], QUARTER_S)


def _capacity_troubles(site: Site, ledger: Ledger, span_s: Span) -> list[Trouble]:
    """Where the SOC cannot be known: runs of positions that no battery of this size could deliver, from any SOC."""
    battery, found, last_s = site.battery, [], 0
    low, high = battery.soc_min, battery.soc_max
    starts_s, firm_mw, sold_mw = ledger.positions_between(*span_s)
    columns = starts_s, site.soc_changes(firm_mw) * QUARTER_S / site.step_s, *window(site, sold_mw)
    for start_s, change, floor, ceiling in zip(*(column.tolist() for column in columns), strict=True):
        if start_s != last_s + QUARTER_S or not change:
            low, high = floor, ceiling
        low, high, last_s = max(low + change, floor), min(high + change, ceiling), start_s
        if low > high + TOLERANCE_SOC:
            found.append((start_s, "the battery is too small for it"))
            low = high = floor if change < 0 else ceiling
    return _joined(ledger, found, QUARTER_S)


def _energy_troubles(course: Course, auctions: Auctions) -> list[Trouble]:
    """Our own energy trades can be traded back. The trader's positions and all reserves have to be delivered."""
    site, ledger, can_trade = course.site, auctions.ledger, tradable(course, auctions)
    starts_s = range(course.start_s, course.start_s + course.steps * site.step_s, site.step_s)
    firm_mw = np.zeros(course.steps)
    quarters_s, quarters_mw, _ = ledger.positions_between(course.now_s, starts_s.stop)
    np.add.at(firm_mw, (quarters_s - course.start_s) // site.step_s, quarters_mw * QUARTER_S / site.step_s)
    misses = course.misses(*course.choices_mw(can_trade, firm_mw), *course.corridor(room=0))
    first, found = course.step_at(course.now_s + 60 * site.config.market.intraday.lead_minutes), []
    for step, (start_s, miss) in enumerate(zip(starts_s, misses, strict=True)):
        if abs(miss) < TOLERANCE_SOC:
            continue
        cause = "there is not enough " + ("energy in the battery" if miss < 0 else "room in the battery")
        reserved = course.reserved[Direction.of(-miss)]
        # A reserve that is short now has an alarm of its own.
        if firm_mw[step] * miss < 0 or (reserved[step] and step > first):
            found.append((start_s, cause))
        elif step >= first and reserved[step + 1 : step + 2].any():
            found.append((start_s + site.step_s, cause))
    return _joined(ledger, found, site.step_s)


def tradable(course: Course, auctions: Auctions) -> Mask:
    """The steps whose power can still be changed."""
    site, market = course.site, course.site.config.market
    starts_s = course.start_s + site.step_s * np.arange(course.steps)
    steps = site.restores & (starts_s >= course.now_s + 60 * market.intraday.lead_minutes)
    for auction in auctions.open(course.now_s, course.steps * site.step_s):
        if auction.product is Product.DAY_AHEAD:
            steps |= (starts_s >= auction.start_s) & (starts_s < auction.end_s)
    return np.asarray(steps | market.planned_imbalance)


def _joined(ledger: Ledger, found: Iterable[tuple[int, str]], step_s: int) -> list[Trouble]:
    """One trouble for each run of steps with the same cause."""
    runs: list[tuple[int, int, str]] = []
    for start_s, cause in found:
        if runs and runs[-1][1] >= start_s and runs[-1][2] == cause:
            runs[-1] = runs[-1][0], start_s + step_s, cause
        else:
            runs.append((start_s, start_s + step_s, cause))
    troubles = []
    for start_s, end_s, cause in runs:
        deals = {
            d.key: d
            for at_s in range(start_s, end_s, QUARTER_S)
            for d in ledger.deals_at(at_s)
            if d.position_mw
        }
        positions_first = sorted(deals.values(), key=lambda deal: not isinstance(deal, Position))
        troubles.append(Trouble(start_s, end_s, cause, tuple(positions_first)))
    return troubles
