"""When an auction is bid, and on what it is bid while the battery is not its usual self.

An auction is bid only once. So while the battery is derated or out of reach, or the clock has just been set,
its bids wait for the last call before the gate, in case it recovers.
"""

import math

from controller.availability.availability import Availability
from controller.availability.direction import Both
from controller.availability.power import Cause, Limit
from controller.config.site import Site
from controller.core.device.power import NOTABLE, Power
from controller.core.memory import Cut, LastSeen, Memory
from controller.core.sensing.validation import Snapshot
from controller.core.trading.planning import Spans
from controller.market.auctions import Auctions
from controller.market.calendar import Auction
from controller.market.deals import Bid
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.times import DAY_S, HOUR_S

LAST_CALL_S = 900
"""Before a gate. The trader needs this long to send the bids on."""
LASTING_S = DAY_S
"""A derating that is this old is not waited for."""
COMEBACK_S = 3 * HOUR_S
"""After an outage that we cannot watch, nothing is bid for this long: it may overrun, and may leave any SOC."""


class Bidding:
    def __init__(self, site: Site, memory: Memory, auctions: Auctions, powers: Both[Power]) -> None:
        self._memory, self._auctions, self._powers = memory, auctions, powers
        self._notable_mw = NOTABLE * site.battery.power_mw
        self._full_mw = (1 - NOTABLE) * min(site.battery.power_mw, max(site.grid_mw))
        self._soc: float | None = None
        self._in_outage = False
        self.patient_until_s = -math.inf
        """Until then the time is too new to bid on."""
        self.battery_mw = self._planned_mw = site.battery.power_mw
        """What lasts of the battery's own power, in its weaker direction."""

    def note(self, snapshot: Snapshot, available: Availability, in_outage: bool) -> bool:
        """Call once a tick. Returns whether the power has changed by enough to plan again."""
        self._soc, self._in_outage, seen = snapshot.soc, in_outage, self._memory.last_seen
        own_limits = (limit for limit in available.ahead if limit.cause not in (Cause.GRID, Cause.OUTAGE))
        self.battery_mw = min(min(limit.most_mw) for limit in own_limits)
        if snapshot.soc is not None and (seen or not in_outage):
            seen = self._memory.last_seen = seen or LastSeen(snapshot.soc, snapshot.now_s)
            seen.soc = snapshot.soc
            if self.battery_mw >= self._full_mw:
                seen.full_power_s = snapshot.now_s
        if changed := abs(self.battery_mw - self._planned_mw) > self._notable_mw:
            self._planned_mw = self.battery_mw
        return changed

    @property
    def soc(self) -> float | None:
        """The reported SOC to plan from. In a declared outage the last one will do."""
        seen = self._memory.last_seen
        return seen.soc if self._soc is None and self._in_outage and seen else self._soc

    @property
    def fit(self) -> bool:
        """Bids wait while the power is changing, or there is none at all."""
        steady = self._in_outage or all(power.steady for power in self._powers)
        return steady and self.battery_mw >= self._notable_mw

    def limits(self, available: Availability) -> list[Limit]:
        """Those to plan for."""
        unwatched_s = COMEBACK_S * (self._soc is None)
        return [limit._replace(end_s=limit.end_s + unwatched_s) for limit in available.ahead]

    def due(self, now_s: float) -> list[Auction]:
        due, seen = self._auctions.due(now_s), self._memory.last_seen
        derated = self.battery_mw < self._full_mw and seen and now_s - seen.full_power_s < LASTING_S
        if derated or self._soc is None or now_s < self.patient_until_s:
            return [auction for auction in due if now_s >= auction.gate_s - LAST_CALL_S]
        return due

    def bid(self, now_s: float, problem: Problem, plan: Plan, void: Spans) -> list[Bid]:
        """Enter the auctions that were due when the problem was posed, unless they touch a span in `void`."""
        bids, memory = [], self._memory
        for auction in self.due(now_s):
            if any(start_s < auction.end_s and auction.start_s < end_s for start_s, end_s in void):
                continue
            market = problem.markets.get(auction.product)
            step = plan.step_at(max(auction.start_s, plan.start_s))
            # The step under way may be too far gone to be bid, so the next one counts too.
            if step is None or (market and not market.due[step : step + 2].any()):
                continue
            bids += self._auctions.bid(
                auction,
                plan.start_s,
                plan.position_mw(auction.product) - (market.committed_mw if market else 0.0),
                plan.prices[auction.product],
            )
            if self.battery_mw < self._full_mw:
                coming = [
                    cut for cut in memory.cuts if cut.delivery_s > now_s and cut.auction_id != auction.id
                ]
                memory.cuts = [*coming, Cut(auction.id, self.battery_mw, auction.start_s)]
        return bids
