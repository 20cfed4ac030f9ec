"""One site on a virtual clock: the daemon's own tick, store, intake and orders, against the emulator."""

import asyncio
import contextlib
import logging
import math
import tempfile
import traceback
from dataclasses import dataclass
from pathlib import Path

from controller.backtest.plant import build_plant, call_what_is_sold, rules_of
from controller.daemon.assembly import assemble
from controller.daemon.device import Device
from controller.daemon.operator.protocol import Instruction
from controller.daemon.operator.server import obey
from controller.prices.load import load_prices
from controller.times import iso
from sim.activation import SyntheticSignal, Telecontrol
from sim.direct import DirectDevice
from sim.faults import Fault
from sim.judge.judge import Judge
from tests.simulation import books
from tests.simulation.faults import TROUBLES
from tests.simulation.promises import CLEARING_S, Broken, Promises
from tests.simulation.script import DAY_S, HOUR_S, draw
from tests.simulation.stand_ins import Disk, Disturbed, Link, LocalSolver
from tests.simulation.trader import Trader
from tests.support import make_config

IN_MEMORY = Path("/dev/shm")
"""The store syncs every write, which a real disk would make the slowest part."""
SLOW_TICK_S, TEST_TICK_S = 300, 10
CALM_S = 2 * HOUR_S + 900


@dataclass
class Outcome:
    seed: int
    summary: str
    broken: list
    """The first breach of each promise, with the length of the timeline then."""
    timeline: list
    days: float
    paid_s: float
    beyond_s: float


def simulate(seed):
    script = draw(seed)
    logging.disable()
    try:
        with tempfile.TemporaryDirectory(dir=IN_MEMORY if IN_MEMORY.is_dir() else None) as folder:
            return asyncio.run(World(script, Path(folder)).run())
    finally:
        logging.disable(logging.NOTSET)


class World:
    def __init__(self, script, folder):
        self.script, self._folder = script, folder
        self.first_s = self.now_s = script.start_s - script.shadow_days * DAY_S
        self.clock_error_s = self.skew_s = 0.0
        """How wrong the gateway's clock is, and how wrong the time that the daemon went by in its last tick."""
        self._configure()
        self.prices = load_prices(self.config, self.first_s, script.start_s + 3 * DAY_S)
        self.plant = plant = build_plant(self.config, self.now_s, model=script.plant)
        plant.frequency = Disturbed(plant.frequency, 3)
        self.afrr_signal = Disturbed(SyntheticSignal(script.seed, "ordinary"), 3)
        plant.telecontrol = Telecontrol(self.afrr_signal, 10)
        plant.telecontrol.sold_mw = lambda _: (0, 0)
        self.shows_no_limits = plant.measure().discharge_limit_mw is None
        self.device = DirectDevice(plant, [Fault(**habit) for habit in script.habits])
        self.judge = Judge(plant, rules_of(self.config))
        self.disk, self.daemon, self.link, self.ledger = Disk(), None, None, None
        self.active, self.timeline, self._broken = [], [], {}
        self.live_from_s, self.last_tick_s = math.inf, self.now_s
        self.paused, self.outages = False, []
        """As the daemon has acknowledged them."""
        self.trader, self.promises = Trader(self), Promises(self)
        self._solver = LocalSolver(self.config, self.trader.chat)
        self._running = contextlib.AsyncExitStack()

    async def run(self):
        try:
            async with self._running:
                await self._shadow()
                await self._storm()
                await self._calm()
                self.check(self.trader.read_outbox)
                revenue = self.daemon.core.trading.accounts.revenue
            books.check(self, revenue)
        except Broken as error:
            self._blame(error)
        except Exception:  # noqa: BLE001 - A crash is a finding too, and the other seeds still have to run.
            self._blame(Broken("no crash", traceback.format_exc(limit=-4)))
        script, pay, days = self.script, self.promises.pay, (self.now_s - self.first_s) / DAY_S
        return Outcome(
            script.seed,
            str(script),
            list(self._broken.values()),
            self.timeline,
            days,
            pay.paid_s,
            pay.beyond_s,
        )

    def check(self, promise, *args):
        """The run goes on, so that one broken promise does not hide the others."""
        try:
            promise(*args)
        except Broken as error:
            self._blame(error)

    def _blame(self, error):
        if error.promise not in self._broken:
            self.note(f"BROKEN: {error.promise}")
            self._broken[error.promise] = str(error), len(self.timeline)

    def note(self, text):
        self.timeline.append(f"{iso(self.now_s)[5:19]}  SOC {self.plant.true_soc:4.0%}  {text}")

    def during(self, *names):
        return any(event.name in names for event in self.active)

    # The three acts

    async def _shadow(self):
        """Another controller cycles the battery, inside the warranty's budget."""
        if self.script.shadow_days:
            await self._start(control__shadow=True, control__tick_seconds=900, control__fcr="device")
        while self.now_s < self.script.start_s:
            wanted_soc = 0.3 if self.now_s % (DAY_S / 2) < DAY_S / 4 else 0.65
            wanted_soc = (
                self.config.emulator.soc if self.script.start_s - self.now_s < 3 * HOUR_S else wanted_soc
            )
            self.device.inverter.setpoint_mw = (
                self.plant.true_soc - wanted_soc
            ) * self.config.battery.energy_mwh
            self.device.inverter.drive()
            await self._pass(900)
        self.device.inverter.setpoint_mw = 0.0
        self.device.inverter.drive()

    async def _storm(self):
        script = self.script
        await self._start()
        if self.config.market.awards == "external" or not self.config.market.bidding:
            self.trader.sell_what_fits(math.ceil(script.storm_s / HOUR_S) + 1)
        changes = [(event.start_s, True, event) for event in script.events if event.start_s < event.end_s]
        changes += [(event.end_s, False, event) for _, _, event in changes]
        changes.sort(key=lambda change: change[:2])
        for event in script.events:
            self._schedule(event)
        while self.now_s <= script.start_s + script.storm_s:
            while changes and script.start_s + changes[0][0] <= self.now_s:
                await self._change(*changes.pop(0)[1:])
            await self._pass(script.tick_s)
        self.device.clear()
        self.trader.make_amends()
        await self._order("resume")
        await self._order("end_outages")

    async def _calm(self):
        self.note("all troubles have ended")
        await self._pass(max(CLEARING_S, 3 * self.script.tick_s))
        self.check(self.promises.recovery.soon_after)
        live = {"control__shadow": False}
        if self.daemon.core.device.delivery.failing:
            await self._start(control__tick_seconds=TEST_TICK_S, **live)
            await self._test_calls()
        await self._start(control__tick_seconds=SLOW_TICK_S, control__fcr="device", **live)
        await self._pass(-self.now_s % SLOW_TICK_S, -self.now_s % SLOW_TICK_S)
        calendar, since_s = self.daemon.core.trading.auctions.calendar, self.now_s
        gate = self.daemon.core.trading.auctions.next_auction(self.now_s + CALM_S)
        sees_a_gate = gate and (self.script.sees_a_gate or self.script.shadow_days)
        await self._pass(gate.gate_s + SLOW_TICK_S - self.now_s if sees_a_gate else CALM_S)
        if sees_a_gate and self.config.market.afrr.enabled and not self.trader.bids_after(since_s):
            await self._pass(HOUR_S)  # A plan may keep all its power for aFRR, whose gate is an hour later.
        self.check(
            self.promises.recovery.at_the_end, since_s, calendar.day_of(gate.start_s) if sees_a_gate else None
        )

    async def _test_calls(self):
        """As a TSO would, before it believes a reserve again."""
        for sign in (1, -1):
            self.plant.frequency.spans.append((self.now_s, self.now_s + 120, -sign * 0.12))
            self.afrr_signal.spans.append((self.now_s + 120, self.now_s + 540, sign * 99))
            await self._pass(900, testing=True)

    # Time

    async def _pass(self, seconds, tick_s=None, testing=False):
        """Each tick is followed by its time."""
        tick_s, until_s = tick_s or self.config.control.tick_seconds, self.now_s + seconds
        while self.now_s < until_s:
            if self.daemon and not self.during("freeze"):
                await self.trader.work()
                if self.now_s % HOUR_S < tick_s:
                    self.daemon.core.planning.request("hourly")
                await self.daemon.tick(lock_step=True)
                self.last_tick_s, self.skew_s = self.now_s, round(self.daemon.clock() - self.now_s, 3)
                self.promises.after_a_tick(testing)
            self.now_s += tick_s
            self.device.advance(self.now_s)
            self.promises.after_time(tick_s)

    # The daemon

    def _configure(self, **changes):
        keys = (
            {"planner__horizon_hours": 48, "device__profile": "generic-modbus"} | self.script.keys | changes
        )
        revert_s = max(30, int(3 * keys["control__tick_seconds"]))
        self.config = make_config(
            state_dir=self._folder, seed=self.script.seed, device__revert_seconds=revert_s, **keys
        )

    async def _start(self, **changes):
        await self._stop()
        self._configure(**changes)
        self.device.settings, self.judge.rules = self.config.device, rules_of(self.config)
        if not self.config.control.shadow:
            self.live_from_s = min(self.live_from_s, self.now_s)
        device = Device(self.config)
        self.link = device.driver = Link(self.device, device.driver.capabilities)
        daemon = assemble(
            device,
            self.prices,
            lambda: self.now_s + self.clock_error_s,
            lambda: self.now_s,
            self._solver,
            contextlib.nullcontext,
            lambda _: self.disk,
        )
        self.daemon = await self._running.enter_async_context(daemon)
        self.ledger = self.daemon.core.trading.ledger
        call_what_is_sold(self.plant, self.ledger)
        self.note(f"the daemon starts {changes or ''}")
        self.promises.after_a_start()

    async def _stop(self):
        self.daemon = None
        await self._running.aclose()

    async def _kill(self, mid_write):
        """Nothing reaches the disk or the device any more. The last write may have, without its answer."""
        self.disk.writes_left = int(mid_write)
        if mid_write:
            await self.trader.work()
        self.link.alive, self.disk.writes_left = False, 0
        await self._stop()
        self.disk.writes_left = math.inf

    async def _order(self, action, **terms):
        answer = await obey(self.daemon, Instruction(action=action, **terms))
        self.note(f"{action}: {answer.text[:100]}")
        # One that is in force and not stored may or may not outlive a kill.
        known = answer.outcome == "done" or None
        if action in ("pause", "resume"):
            self.paused = known and action == "pause"
        elif action == "end_outages":
            self.outages = []
        elif known:
            self.outages.append((terms["start_s"], terms["end_s"]))

    # Events

    def _schedule(self, event):
        """What lies outside the daemon happens between its ticks too."""
        span_s, details = (
            (self.script.start_s + event.start_s, self.script.start_s + event.end_s),
            event.details,
        )
        if event.name in TROUBLES and event.start_s < event.end_s:
            lasting = {"for_seconds": event.end_s - event.start_s} | details
            self.device.inject(TROUBLES[event.name].kind, after_seconds=event.start_s, **lasting)
        elif "hz" in details:
            self.plant.frequency.spans.append((*span_s, details["hz"]))
        elif "mw" in details:
            self.afrr_signal.spans.append((*span_s, details["mw"]))

    async def _change(self, begins, event):
        (self.active.append if begins else self.active.remove)(event)
        self.note(f"{event.name} {f'begins {event.details or str()}' if begins else 'ends'}")
        if "every_seconds" in event.details and not begins:
            self.device.clear(TROUBLES[event.name].kind)
        self.trader.careless, self.trader.fills_nothing = map(
            self.during, ("careless trader", "unfilled orders")
        )
        self.disk.failing = self.during("disk")
        self.disk.writes_land = any(event.details.get("writes_land") for event in self.active)
        self.clock_error_s = sum(
            event.details["seconds"] for event in self.active if event.name == "clock step"
        )
        if event.name == "kill" and begins and self.daemon:
            await self._kill(event.details["mid_write"])
        elif event.name == "kill" and not self.during("kill"):
            await self._start()
        elif event.name == "operator" and self.daemon and not self.during("freeze"):
            await self._operate(begins, event)

    async def _operate(self, begins, event):
        if event.details["order"] == "pause":
            await self._order("pause" if begins else "resume")
        elif begins:
            start_s = self.now_s + HOUR_S / 2 * (event.details["order"] == "outage ahead")
            await self._order("outage", start_s=start_s, end_s=start_s + event.end_s - event.start_s)
