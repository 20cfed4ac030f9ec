"""The controller's whole state, and the events that move it. The daemon and the backtest both drive this.

Each tick:       observe(reading), restore(), command()
Each plan:       problem(), then the planner, then adopt(plan) or plan_failed()
From outside:    set_prices(), take_awards(), and the operator's pause() and declare_outage()

Nothing here waits, and nothing reads a clock: time comes in with each reading.
"""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace

from controller.config import Config
from controller.config.site import Site
from controller.core import modes
from controller.core.compliance import View, view_of
from controller.core.dispatch import Dispatcher, scheduled_mw
from controller.core.memory import Memory, Outage
from controller.core.sensing.alert import AlertState
from controller.core.sensing.derating import Derating
from controller.core.sensing.evidence import FAST_TICK_S, delivered_mwh, observation
from controller.core.sensing.validation import Doubt, Snapshot, Validator
from controller.core.trading.problems import build_problem
from controller.core.trading.restoration import next_delivery_s, restoration_mw
from controller.core.visits import EndDetector, Visitor
from controller.margins.adaptive import AdaptiveState
from controller.margins.choose import choose_policy
from controller.margins.estimator import Estimator, Recalibration
from controller.margins.policy import Observation
from controller.market.accounts import Accounts
from controller.market.auctions import Auctions
from controller.market.calendar import Product
from controller.market.forecast import PriceView
from controller.market.ledger import Bid
from controller.market.series import Prices
from controller.planning.problem import Plan, Problem
from controller.times import HOUR_S
from drivers.contract import Command, Reading

RETRY_S = 60
"""Between two attempts to plan, after a failure."""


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
        self.prices = PriceView(config, prices)
        self.auctions = Auctions(config, self.memory.first_start_s, bids, self.memory.auctions_done)
        self.accounts = Accounts(config, self.memory.revenue)
        self.estimator = Estimator(self.site, self.memory.estimator)
        self.policy = choose_policy(self.site, self.memory.adaptive, self.estimator)
        self.alert = AlertState(config.market.fcr)
        self.validator = Validator(config)
        self.plan = plan if plan and plan.step_s == self.site.step_s else None
        self.plan_error: str | None = None
        self.bidding_held: str | None = None
        """Set by the shell, with the reason, while bids could not be stored safely."""

        self.now_s = now_s
        self.snapshot = Snapshot(now_s=now_s, doubt=Doubt.NO_READING, detail="not read yet")
        self.last_command: Command | None = None
        self._dispatcher = Dispatcher(self.site)
        self._derating = Derating(config.battery.power_mw)
        self._ends = EndDetector(self.site)
        self._visitor = Visitor(self.site, self.policy.rule)
        self._doubted_s = -math.inf
        self._replan: str | None = "start"
        self._overtaken = False
        self._failed_s = -math.inf
        self._restored_s = 0

    # Each tick

    def observe(self, now_s: float, reading: Reading | None) -> Recalibration | None:
        """Take this tick's reading, or None if there is none. Returns a recalibration that has just ended."""
        before, seconds, self.now_s = self.snapshot, now_s - self.now_s, now_s
        sent = None if self.config.control.shadow else self.last_command
        if not 0 <= seconds <= 2 * self.config.control.tick_seconds + RETRY_S:
            # The clock has stepped or the process has slept, so nobody knows how much time has passed.
            self._replan, seconds = "clock", 0.0
            self.validator.forget()
        self.snapshot = snapshot = self.validator.check(now_s, reading, sent)
        if snapshot.doubt:
            self._doubted_s = now_s
        if snapshot.frequency_hz is not None and seconds <= FAST_TICK_S:
            self.alert.add(snapshot.frequency_hz, seconds)
        stalled = self._ends.reached(snapshot, sent.power_mw if sent else 0.0)
        seen = observation(self.site, snapshot, sent, stalled, self.estimator.state.last_s)
        found = self._learn(seen) if seen else None
        if seconds:
            self._book(seconds, snapshot.flows_mwh if before.soc is not None else None)
        visit = self._visitor.ended(now_s, stalled, self.estimator.state.learned_s)
        if visit and sent:
            self.estimator.visit_ended(now_s, visit.confirmed)
        return found

    def restore(self) -> list[Bid]:
        """Place the next intraday order, if its time has come. Returns it, to be stored and published."""
        site, soc = self.site, self.estimated_soc
        delivery_s = next_delivery_s(site, self.now_s)
        if not site.restores or delivery_s is None or delivery_s == self._restored_s:
            return []
        if soc is None or not self._may_bid:
            return []
        self._restored_s = delivery_s
        if self.auctions.ledger.at(Product.INTRADAY, delivery_s) or self._in_outage(delivery_s):
            return []
        power_mw = restoration_mw(
            site,
            self.auctions.ledger,
            self.now_s,
            delivery_s,
            soc=soc,
            margin=self.policy.margin,
            available_mw=self._derating.available_mw,
            plan=self.plan,
            rule=self.policy.rule,
        )
        if not power_mw:
            return []
        price_eur_mwh = float(self.prices.expected(Product.DAY_AHEAD, self.now_s, delivery_s, 1)[0])
        return self.auctions.order(delivery_s, power_mw, price_eur_mwh)

    def command(self) -> Command | None:
        """What to send, or None if the device is not ours to command. Shadow mode is the shell's to honour."""
        now_s, soc, sold_mw, margin = self.now_s, self.estimated_soc, self.committed_mw, self.policy.margin
        wanted_mw = 0.0
        if soc is not None:
            traded_mw = self.auctions.ledger.energy_mw(now_s)
            wanted_mw = scheduled_mw(self.site, now_s, self.valid_plan, traded_mw, sold_mw, soc, margin)
            if not sold_mw and self.mode.schedule:
                wanted_mw = self._visitor.power_mw(now_s, self.valid_plan, wanted_mw, soc, margin)
        self.last_command = self._dispatcher.command(self.mode, self.snapshot, wanted_mw, sold_mw)
        return self.last_command

    def _learn(self, seen: Observation) -> Recalibration | None:
        found = self.estimator.observe(seen, self.policy.centre, self.policy.margin)
        self.policy.observe(seen)
        if self.snapshot.soc_stepped:
            self._replan = "soc_step"
        if self._derating.note(self.snapshot, seen.soc):
            self._overtake("limits")
        return found

    def _book(self, seconds: float, flows_mwh: tuple[float, float] | None) -> None:
        """Count the time since the last tick toward revenue and compliance."""
        start_s, ledger = self.now_s - seconds, self.auctions.ledger
        fcr_mw = ledger.position_mw(Product.FCR, self.now_s - seconds / 2)
        if fcr_mw:
            self.memory.compliance.add(seconds, self.views(fcr_mw), self.alert.excused)
        if flows_mwh is None:
            self.accounts.skip(seconds)
            return
        charged_mwh, discharged_mwh = flows_mwh
        net_mwh = delivered_mwh(
            self.site,
            discharged_mwh - charged_mwh,
            seconds,
            fcr_mw,
            self.snapshot.frequency_hz,
            self._dispatcher.scheduled_mw,
        )
        self.accounts.add(start_s, self.now_s, ledger, self.prices, net_mwh, discharged_mwh)

    # Each plan

    def request_plan(self, reason: str) -> None:
        self._replan = self._replan or reason

    @property
    def plan_wanted(self) -> str | None:
        """Why a plan should be made now, if it should and can. The hourly plan comes by `request_plan`."""
        if self.snapshot.soc is None or 0 <= self.now_s - self._failed_s < RETRY_S:
            return None
        return self._replan or ("gate" if self._may_bid and self.auctions.due(self.now_s) else None)

    def problem(self) -> Problem:
        """Call only while `plan_wanted`."""
        assert self.snapshot.soc is not None
        self._replan, self._overtaken = None, False
        return build_problem(
            self.site,
            self.now_s,
            reported_soc=self.snapshot.soc,
            auctions=self.auctions,
            prices=self.prices,
            policy=self.policy,
            last_plan=self.plan,
            available_mw=self._derating.available_mw,
            outages=self.memory.outages,
            may_bid=self._may_bid,
        )

    def adopt(self, problem: Problem, plan: Plan) -> list[Bid]:
        """Start to use a checked plan. Returns its new bids, to be stored and only then published."""
        self.plan, self.plan_error = plan, None
        # An award or an outage during the solve has changed the question, so its answer makes no bids.
        if self._overtaken or not self._may_bid:
            return []
        bids = []
        for auction in self.auctions.due(self.now_s):
            is_fcr = auction.product is Product.FCR
            step = plan.step_at(max(auction.start_s, plan.start_s))
            if step is not None and (problem.fcr if is_fcr else problem.energy).due[step]:
                bids += self.auctions.bid(
                    auction, plan.start_s, plan.fcr_mw if is_fcr else plan.energy_mw, plan.price_eur_mwh
                )
        return bids

    def plan_failed(self, cause: str) -> None:
        self.plan_error, self._failed_s = cause, self.now_s
        self.request_plan("retry")

    # From outside

    def set_prices(self, prices: Prices) -> None:
        self.prices = PriceView(self.config, prices)

    def take_awards(self, awarded: list[Bid]) -> None:
        """Record what `auctions.ledger.review` returned, once it is stored."""
        self.auctions.ledger.record(awarded)
        for bid in awarded:
            if bid.product is not Product.INTRADAY or bid.status != "awarded":
                self._overtake("award")

    def pause(self, paused: bool = True) -> None:
        self.memory.paused = paused
        self._overtake("operator")

    def declare_outage(self, outage: Outage | None) -> None:
        """Add a span in which the battery is out. None ends them all."""
        coming = [known for known in self.memory.outages if known.end_s > self.now_s and known != outage]
        self.memory.outages = [*coming, outage] if outage else []
        self._overtake("operator")

    def _overtake(self, reason: str) -> None:
        self._replan, self._overtaken = reason, True

    # What is known

    def remember(self) -> Memory:
        """A copy of the state to store."""
        return copy.deepcopy(
            replace(self.memory, revenue=self.accounts.revenue, auctions_done=self.auctions.done)
        )

    @property
    def estimated_soc(self) -> float | None:
        """The middle of the tube."""
        return (
            None if self.snapshot.soc is None else min(1.0, max(0.0, self.snapshot.soc + self.policy.centre))
        )

    @property
    def committed_mw(self) -> float:
        return self.auctions.ledger.position_mw(Product.FCR, self.now_s)

    @property
    def valid_plan(self) -> Plan | None:
        max_age_s = self.config.planner.max_age_hours * HOUR_S
        return self.plan if self.plan and 0 <= self.now_s - self.plan.start_s < max_age_s else None

    @property
    def mode(self) -> modes.Mode:
        return modes.mode_of(
            modes.Situation(
                snapshot=self.snapshot,
                settled=not 0 <= self.now_s - self._doubted_s < modes.SETTLE_S,
                outage=self._in_outage(self.now_s),
                paused=self.memory.paused,
                has_plan=self.valid_plan is not None,
            )
        )

    def views(self, fcr_mw: float) -> tuple[View, View] | None:
        """Compliance on the reported SOC and in the worst case, or None while the SOC is unknown."""
        snapshot, soc, margin = self.snapshot, self.estimated_soc, self.policy.margin
        if snapshot.soc is None or soc is None:
            return None
        deaf = self.config.control.fcr == "controller" and snapshot.frequency_hz is None
        unable = deaf or snapshot.ready is False or snapshot.remote is False or self._in_outage(self.now_s)
        power_mw = 0.0 if unable else min(self._dispatcher.limits_mw(snapshot))
        return (
            view_of(self.site, snapshot.soc, snapshot.soc, fcr_mw, power_mw),
            view_of(self.site, soc - margin, soc + margin, fcr_mw, power_mw),
        )

    @property
    def _may_bid(self) -> bool:
        allowed = self.mode.bids and not self.memory.paused and self.bidding_held is None
        return allowed and self._derating.fit_to_bid

    def _in_outage(self, instant_s: float) -> bool:
        return any(outage.start_s <= instant_s < outage.end_s for outage in self.memory.outages)
