"""The controller, wired from parts that each have one job. The daemon, the backtest and the audit all drive this.

Each tick:       observe(reading), restore(), command()
Each plan:       problem(), then the planner, then adopt(plan) or planning.failed()
From outside:    take(), and the operator's pause() and declare_outage()

Nothing here waits, and nothing reads a clock: time comes in with each reading.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from controller.availability.availability import Availability
from controller.config import Config
from controller.config.site import Site
from controller.core import modes
from controller.core.availability import availability_of
from controller.core.dispatch import Dispatcher, afrr_call_mw, scheduled_mw
from controller.core.instructions import Instructions
from controller.core.learning.learning import Learning
from controller.core.memory import Memory, Outage
from controller.core.reserve.compliance import Compliance
from controller.core.sensing.sensing import Sensing, Tick
from controller.core.sensing.validation import Snapshot
from controller.core.time_doubt import NEW_TIME_S, TimeDoubt
from controller.core.trading.feasibility import Trouble
from controller.core.trading.headroom import Headroom
from controller.core.trading.planning import Planning
from controller.core.trading.problems import build_problem
from controller.core.trading.trading import Trading
from controller.margins.estimation.excursion import Recalibration
from controller.margins.paper import AdaptiveState
from controller.market.calendar import Product
from controller.market.deals import Bid, Deal
from controller.market.review import Change
from controller.market.series import Prices
from controller.market.settlement import Quarter
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from drivers.contract import Command, Reading


class Core:
    def __init__(
        self,
        config: Config,
        prices: Prices,
        now_s: float,
        *,
        memory: Memory | None = None,
        bids: Iterable[Deal] = (),
        quarters: Iterable[Quarter] = (),
        plan: Plan | None = None,
    ) -> None:
        self.config, self.site = config, Site.of(config)
        self.memory = memory or Memory(first_start_s=now_s, adaptive=AdaptiveState(config.margin.initial))
        self.sensing = Sensing(self.site, now_s, self.memory.verdicts)
        self.device = self.sensing.device
        self.learning = Learning(self.site, self.memory)
        self.compliance = Compliance(self.site, self.device, self.memory)
        self.instructions = Instructions(self.memory, config.control.shadow)
        self.trading = Trading(self.site, self.memory, self.device.powers, prices, bids, quarters)
        self.planning = Planning(self.site, plan)
        self.dispatcher = Dispatcher(self.site, self.device.powers)
        self.last_command: Command | None = None
        self.time_doubt: TimeDoubt | None = None
        self.tick_seconds = self.unwatched_s = 0.0
        """The time before the last tick: watched, and not."""
        self.available = self._availability(now_s)

    # Each tick

    def clock_stepped(self, now_s: float, step_s: float) -> None:
        """Call before `observe`. No time has passed in the step, unless the time before it was behind."""
        self.trading.bidding.patient_until_s = now_s + NEW_TIME_S
        self.learning.skip(now_s, step_s)

    def observe(self, now_s: float, reading: Reading | None, *, written: bool = True) -> Recalibration | None:
        """Take a reading, if any, and whether the device took the last command. Returns a finished recalibration."""
        sent, out = (
            None if self.config.control.shadow else self.last_command,
            self.instructions.in_outage(now_s),
        )
        tick = self.sensing.observe(now_s, reading, sent, written, out)
        found = self.learning.observe(tick)
        self.tick_seconds, self.unwatched_s = tick.seconds, tick.unwatched_s
        self.available = self._availability(now_s)
        if tick.replan:
            self.planning.request(tick.replan, urgent=True)
        if self.trading.bidding.note(tick.snapshot, self.available, out):
            self.planning.overtake("limits")
        if self.instructions.awaits_handover:
            self.trading.begin_at(now_s)
        if self.instructions.resume_if_due(now_s):
            self.planning.overtake("operator")
        if decided := self.trading.stand_in(now_s):
            self.take(decided)
        if self.instructions.keeps_accounts and self.knows_the_time:
            self._account(tick, reading)
        return found

    def _availability(self, at_s: float) -> Availability:
        estimate, outages = self.learning.estimate, self.memory.outages
        return availability_of(self.site, at_s, self.snapshot, self.device, estimate, outages)

    def _account(self, tick: Tick, reading: Reading | None) -> None:
        trading, dispatch, middle_s = self.trading, self.dispatcher.last, self.now_s - tick.seconds / 2
        absent = self.instructions.absence(middle_s, trading.ledger) is not None
        # An outage that begins now takes nothing from the time before.
        there = self._availability(middle_s) if self.memory.outages else self.available
        self.compliance.add(tick, there, trading.ledger.sold_mw(middle_s), dispatch, absent)
        trading.restoration.note(tick.seconds, afrr_call_mw(tick.snapshot, self.sold_mw))
        trading.bookkeeper.add(tick, reading, trading.prices, self.compliance.standings, dispatch)

    def restore(self) -> list[Bid]:
        """Place the next intraday order, if its time has come. Returns it, to be stored and published."""
        trading, estimate, rule = self.trading, self.learning.estimate, self.learning.policy.rule
        if not ((delivery_s := trading.restoration.delivery_s(self.now_s)) and estimate and self._may_trade):
            return []
        plan = self.planning.plan
        return trading.restoration.order(delivery_s, self.available, estimate, trading.prices, plan, rule)

    def command(self) -> Command | None:
        """What to send, or None if the device is not ours to command. Shadow mode is the shell's to honour."""
        now_s, sold_mw, mode, plan = self.now_s, self.sold_mw, self.mode, self.valid_plan
        wanted_mw, visitor = 0.0, self.learning.visitor
        if estimate := self.learning.estimate:
            traded_mw = self.trading.ledger.energy_mw(now_s)
            wanted_mw = scheduled_mw(self.site, now_s, plan, traded_mw, sold_mw, estimate)
            if self.trading.protects(now_s):
                wanted_mw += self.trading.restoration.protection_mw(self.available, estimate)
            # A visit gives way to a call, which its own power would hide.
            if mode.schedule and not afrr_call_mw(self.snapshot, sold_mw):
                wanted_mw = visitor.power_mw(now_s, plan, wanted_mw, estimate, sold_mw)
        there, past_limits = self.available, visitor.past_limits
        command = self.dispatcher.command(mode, self.snapshot, there, wanted_mw, sold_mw, past_limits)
        self.last_command = self.instructions.allow(command)
        return self.last_command

    # Each plan

    @property
    def plan_wanted(self) -> str | None:
        """Why a plan should be made now, if it should and can. The hourly plan comes by `planning.request`."""
        if self.trading.bidding.soc is None or self.planning.backing_off(self.now_s):
            return None
        if self.planning.reason:
            return self.planning.reason
        return "gate" if self.trading.bidding.due(self.now_s) and self._may_bid else None

    def problem(self) -> Problem:
        """Call only while `plan_wanted`."""
        bidding, cycles = self.trading.bidding, self.trading.cycles
        assert bidding.soc is not None
        self.planning.begin()
        return build_problem(
            self.site,
            self.now_s,
            reported_soc=bidding.soc,
            auctions=self.trading.auctions,
            prices=self.trading.prices,
            policy=self.learning.policy,
            last_plan=self.planning.plan,
            limits=bidding.limits(self.available),
            may_bid=self._may_bid and bool(bidding.due(self.now_s)),
            discharge_left_mwh=None if cycles.budget is None else partial(cycles.left_mwh, self.now_s),
        )

    def adopt(self, problem: Problem, plan: Plan) -> list[Bid]:
        """Start to use a checked plan. Returns its new bids, to be stored and only then published."""
        self.planning.adopt(problem, plan)
        void = self.planning.void
        return self.trading.bidding.bid(self.now_s, problem, plan, void) if self._may_bid else []

    # From outside

    def take(self, changes: Sequence[Change], stored: Iterable[Quarter] = ()) -> None:
        """Act on what `market.review` made of a message from the trader, once it is stored."""
        self.trading.take(changes, stored)
        self.planning.overtake("award", [span for change in changes for span in change.moved_s(self.now_s)])

    def pause(self, paused: bool = True, until_s: float | None = None) -> None:
        self.instructions.pause(paused, until_s)
        self.planning.overtake("operator")

    def declare_outage(self, outage: Outage | None) -> None:
        """Add a span in which the battery is out. None ends them all."""
        self.instructions.declare_outage(self.now_s, outage)
        self.available = self._availability(self.now_s)
        self.planning.overtake("operator")

    # What is known

    def remember(self) -> Memory:
        """A copy of the state to store."""
        memory, trading = self.memory.copy(), self.trading
        memory.revenue, memory.auctions_done = trading.accounts.revenue, list(trading.auctions.done)
        memory.counted_since_s = trading.cycles.since_s
        return memory

    @property
    def snapshot(self) -> Snapshot:
        return self.sensing.snapshot

    @property
    def now_s(self) -> float:
        return self.sensing.snapshot.now_s

    @property
    def knows_the_time(self) -> bool:
        return not (self.time_doubt and self.time_doubt.guessed)

    @property
    def sold_mw(self) -> Mapping[Product, float]:
        return self.trading.ledger.sold_mw(self.now_s)

    @property
    def absence(self) -> str | None:
        """Why reserve that is sold is not ours to hold now."""
        return self.instructions.absence(self.now_s, self.trading.ledger)

    def obstacle(self, product: Product) -> str | None:
        """Why this reserve is not there now, whatever power and energy there are."""
        obstacles = self.compliance.obstacles(self.snapshot, product, self.sold_mw.get(product, 1e-9))
        return self.absence or next((why for _, why in obstacles), None)

    @property
    def valid_plan(self) -> Plan | None:
        return self.planning.valid_plan(self.now_s)

    @property
    def next_visit(self) -> tuple[int, int] | None:
        """The instant and the side of the next recalibration visit that the plan foresees."""
        return plan.next_visit(self.now_s) if (plan := self.valid_plan) else None

    @property
    def troubles(self) -> list[Trouble]:
        """What is owed and cannot be delivered."""
        return self.trading.feasibility.troubles(self.available, self.learning.estimate)

    @property
    def headroom(self) -> Headroom | None:
        """What is safe to sell. None while the SOC is unknown."""
        estimate, growth = self.learning.estimate, self.planning.margin_growth
        paused = self.instructions.paused or self.time_doubt is not None
        return self.trading.headroom(self.available, estimate, growth, paused) if estimate else None

    @property
    def mode(self) -> modes.Mode:
        return modes.mode_of(
            modes.Situation(
                snapshot=self.snapshot,
                settled=self.sensing.settled,
                outage=self.instructions.in_outage(self.now_s),
                paused=self.instructions.paused,
                has_plan=self.valid_plan is not None,
            )
        )

    @property
    def _may_trade(self) -> bool:
        return self.mode.bids and not (self.instructions.paused or self.trading.suspended or self.time_doubt)

    @property
    def _may_bid(self) -> bool:
        return self._may_trade and self.trading.bidding.fit
