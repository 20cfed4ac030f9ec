"""When an auction is bid, and on what it is bid while the battery is not its usual self.

An auction is bid only once. So while the battery is derated or out of reach, its bids wait for the last call
before the gate, in case it recovers.
"""

from dataclasses import replace

from controller.config.site import Site
from controller.core.memory import Cut, LastSeen, Memory, Outage
from controller.core.sensing.derating import NOTABLE, Derating
from controller.core.sensing.validation import Snapshot
from controller.market.auctions import Auctions
from controller.market.calendar import Auction
from controller.market.deals import Bid
from controller.planning.problem import Plan, Problem
from controller.times import DAY_S, HOUR_S

LAST_CALL_S = 900
"""Before a gate. The trader needs this long to send the bids on."""
LASTING_S = DAY_S
"""A derating that is this old is not waited for."""
COMEBACK_S = 3 * HOUR_S
"""After an outage that we cannot watch, nothing is bid for this long: it may overrun, and may leave any SOC."""


class Bidding:
    def __init__(self, site: Site, memory: Memory, auctions: Auctions, derating: Derating) -> None:
        self._memory, self._auctions, self._derating = memory, auctions, derating
        self._full_mw = (1 - NOTABLE) * min(site.battery.power_mw, max(site.import_mw, site.export_mw))
        self._soc: float | None = None
        self._in_outage = False

    def note(self, snapshot: Snapshot, in_outage: bool) -> None:
        """Call once a tick."""
        self._soc, self._in_outage, seen = snapshot.soc, in_outage, self._memory.last_seen
        if snapshot.soc is None or (in_outage and seen is None):
            return
        seen = self._memory.last_seen = seen or LastSeen(snapshot.soc, 0.0, snapshot.now_s)
        seen.soc = snapshot.soc
        # The limits of a battery that is being worked on say nothing about the time after.
        if not in_outage:
            seen.available_mw = self._derating.available_mw
            if seen.available_mw >= self._full_mw:
                seen.full_power_s = snapshot.now_s

    @property
    def soc(self) -> float | None:
        """The reported SOC to plan from. In a declared outage the last one will do."""
        seen = self._memory.last_seen
        return seen.soc if self._soc is None and self._in_outage and seen else self._soc

    @property
    def available_mw(self) -> float:
        seen = self._memory.last_seen
        return seen.available_mw if self._in_outage and seen else self._derating.available_mw

    @property
    def each_way_mw(self) -> tuple[float, float]:
        """To charge and to discharge."""
        return (self.available_mw,) * 2 if self._in_outage else self._derating.each_way_mw

    @property
    def fit(self) -> bool:
        return self.available_mw > 0 if self._in_outage else self._derating.fit_to_bid

    @property
    def outages(self) -> list[Outage]:
        """The times to leave out of a plan."""
        if self._soc is not None:
            return self._memory.outages
        return [replace(outage, end_s=outage.end_s + COMEBACK_S) for outage in self._memory.outages]

    def due(self, now_s: float) -> list[Auction]:
        due, seen = self._auctions.due(now_s), self._memory.last_seen
        derated = self.available_mw < self._full_mw and seen and now_s - seen.full_power_s < LASTING_S
        if derated or self._soc is None:
            return [auction for auction in due if now_s >= auction.gate_s - LAST_CALL_S]
        return due

    def bid(self, now_s: float, problem: Problem, plan: Plan) -> list[Bid]:
        """Enter the auctions that were due when the problem was posed."""
        bids, memory = [], self._memory
        for auction in self.due(now_s):
            market = problem.markets.get(auction.product)
            step = plan.step_at(max(auction.start_s, plan.start_s))
            # The step under way may be too far gone to be bid, so the next one counts too.
            if step is None or (market and not market.due[step : step + 2].any()):
                continue
            bids += self._auctions.bid(
                auction,
                plan.start_s,
                plan.bid_mw(auction.product) - (market.committed_mw if market else 0.0),
                plan.bid_price(auction.product),
            )
            if self.available_mw < self._full_mw:
                coming = [
                    cut for cut in memory.cuts if cut.delivery_s > now_s and cut.auction_id != auction.id
                ]
                memory.cuts = [*coming, Cut(auction.id, self.available_mw, auction.start_s)]
        return bids
