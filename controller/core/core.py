"""The controller, wired from parts that each have one job. The daemon, the backtest and the audit all drive this.

Each tick:       observe(reading), restore(), command()
Each plan:       problem(), then the planner, then adopt(plan) or planning.failed()
From outside:    take_awards(), and the operator's pause() and declare_outage()

Nothing here waits, and nothing reads a clock: time comes in with each reading.
"""

import copy
from collections.abc import Iterable
from dataclasses import replace

from controller.config import Config
from controller.config.site import Site
from controller.core import modes
from controller.core.dispatch import Dispatcher, scheduled_mw
from controller.core.learning.learning import Learning
from controller.core.memory import Memory, Outage
from controller.core.orders import Orders
from controller.core.reserve.compliance import Compliance, View
from controller.core.sensing.sensing import Sensing
from controller.core.sensing.validation import Snapshot
from controller.core.trading.planning import Planning
from controller.core.trading.problems import build_problem
from controller.core.trading.trading import Trading
from controller.margins.adaptive import AdaptiveState
from controller.margins.estimator import Recalibration
from controller.market.calendar import Product
from controller.market.ledger import Bid
from controller.market.series import Prices
from controller.planning.problem import Plan, Problem
from drivers.contract import Command, Reading


class Core:
    def __init__(
        self,
        config: Config,
        prices: Prices,
        now_s: float,
        *,
        memory: Memory | None = None,
        bids: Iterable[Bid] = (),
        plan: Plan | None = None,
    ) -> None:
        self.config, self.site = config, Site.of(config)
        self.memory = memory or Memory(first_start_s=now_s, adaptive=AdaptiveState(config.margin.initial))
        self.sensing = Sensing(self.site, now_s)
        self.learning = Learning(self.site, self.memory)
        self.compliance = Compliance(self.site, self.memory.compliance)
        self.orders = Orders(self.memory)
        self.trading = Trading(self.site, self.memory, self.orders, prices, bids)
        self.planning = Planning(self.site, plan)
        self.dispatcher = Dispatcher(self.site)
        self.last_command: Command | None = None

    # Each tick

    def observe(self, now_s: float, reading: Reading | None) -> Recalibration | None:
        """Take this tick's reading, or None if there is none. Returns a recalibration that has just ended."""
        sent = None if self.config.control.shadow else self.last_command
        tick = self.sensing.observe(now_s, reading, sent)
        found = self.learning.observe(tick)
        if tick.replan:
            self.planning.request(tick.replan, urgent=True)
        if tick.limits_changed:
            self.planning.overtake("limits")
        fcr_mw = self.trading.ledger.position_mw(Product.FCR, now_s - tick.seconds / 2)
        self.compliance.add(tick, self.learning.estimate, fcr_mw, out=self.orders.in_outage(now_s))
        self.trading.settle(tick, fcr_mw, self.dispatcher.scheduled_mw)
        return found

    def restore(self) -> list[Bid]:
        """Place the next intraday order, if its time has come. Returns it, to be stored and published."""
        if (estimate := self.learning.estimate) is None or not self._may_bid:
            return []
        available_mw, rule = self.sensing.derating.available_mw, self.learning.policy.rule
        return self.trading.restore(self.now_s, estimate, available_mw, self.planning.plan, rule)

    def command(self) -> Command | None:
        """What to send, or None if the device is not ours to command. Shadow mode is the shell's to honour."""
        now_s, sold_mw, mode, plan = self.now_s, self.committed_mw, self.mode, self.valid_plan
        wanted_mw = 0.0
        if estimate := self.learning.estimate:
            traded_mw = self.trading.ledger.energy_mw(now_s)
            wanted_mw = scheduled_mw(self.site, now_s, plan, traded_mw, sold_mw, estimate)
            if not sold_mw and mode.schedule:
                wanted_mw = self.learning.visitor.power_mw(now_s, plan, wanted_mw, estimate)
        self.last_command = self.dispatcher.command(mode, self.snapshot, wanted_mw, sold_mw)
        return self.last_command

    # Each plan

    @property
    def plan_wanted(self) -> str | None:
        """Why a plan should be made now, if it should and can. The hourly plan comes by `planning.request`."""
        if self.snapshot.soc is None or self.planning.backing_off(self.now_s):
            return None
        if self.planning.reason:
            return self.planning.reason
        return "gate" if self._may_bid and self.trading.auctions.due(self.now_s) else None

    def problem(self) -> Problem:
        """Call only while `plan_wanted`."""
        assert self.snapshot.soc is not None
        self.planning.begin()
        return build_problem(
            self.site,
            self.now_s,
            reported_soc=self.snapshot.soc,
            auctions=self.trading.auctions,
            prices=self.trading.prices,
            policy=self.learning.policy,
            last_plan=self.planning.plan,
            available_mw=self.sensing.derating.available_mw,
            outages=self.memory.outages,
            may_bid=self._may_bid,
        )

    def adopt(self, problem: Problem, plan: Plan) -> list[Bid]:
        """Start to use a checked plan. Returns its new bids, to be stored and only then published."""
        self.planning.adopt(plan)
        if self.planning.overtaken or not self._may_bid:
            return []
        return self.trading.bid(self.now_s, problem, plan)

    # From outside

    def take_awards(self, awarded: list[Bid]) -> None:
        """Record what `trading.ledger.review` returned, once it is stored."""
        self.trading.ledger.record(awarded)
        if any(bid.product is not Product.INTRADAY or bid.status != "awarded" for bid in awarded):
            self.planning.overtake("award")

    def pause(self, paused: bool = True) -> None:
        self.orders.pause(paused)
        self.planning.overtake("operator")

    def declare_outage(self, outage: Outage | None) -> None:
        """Add a span in which the battery is out. None ends them all."""
        self.orders.declare_outage(self.now_s, outage)
        self.planning.overtake("operator")

    # What is known

    def remember(self) -> Memory:
        """A copy of the state to store."""
        revenue, done = self.trading.accounts.revenue, self.trading.auctions.done
        return copy.deepcopy(replace(self.memory, revenue=revenue, auctions_done=done))

    @property
    def snapshot(self) -> Snapshot:
        return self.sensing.snapshot

    @property
    def now_s(self) -> float:
        return self.sensing.snapshot.now_s

    @property
    def estimated_soc(self) -> float | None:
        return soc_range.estimated if (soc_range := self.learning.soc_range) else None

    @property
    def committed_mw(self) -> float:
        return self.trading.ledger.position_mw(Product.FCR, self.now_s)

    @property
    def valid_plan(self) -> Plan | None:
        return self.planning.valid_plan(self.now_s)

    @property
    def mode(self) -> modes.Mode:
        return modes.mode_of(
            modes.Situation(
                snapshot=self.snapshot,
                settled=self.sensing.settled,
                outage=self.orders.in_outage(self.now_s),
                paused=self.orders.paused,
                has_plan=self.valid_plan is not None,
            )
        )

    def views(self, fcr_mw: float) -> tuple[View, View] | None:
        """Compliance on the reported SOC and in the worst case, or None while the SOC is unknown."""
        out = self.orders.in_outage(self.now_s)
        return self.compliance.views(self.snapshot, self.learning.estimate, fcr_mw, out=out)

    @property
    def _may_bid(self) -> bool:
        allowed = self.mode.bids and not self.orders.paused and self.trading.held is None
        return allowed and self.sensing.derating.fit_to_bid
