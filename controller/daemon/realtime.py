"""The daemon in real time: the tick's cadence, the hourly job, the prices and systemd."""

import asyncio
import contextlib
import gc
import logging
import operator
import signal
import sys
import time
from datetime import UTC

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.cron import CronTrigger

from controller.config import Config
from controller.daemon.assembly import open_daemon
from controller.daemon.background import Job
from controller.daemon.clock import Clock, steady_s
from controller.daemon.systemd import Notifier
from controller.daemon.tick import Daemon
from controller.daemon.web.routes import read_token
from controller.daemon.web.topics.system import VERSION
from controller.errors import InputError
from controller.market.series import Prices, PriceSeries
from controller.prices.feed import PriceFeed

log = logging.getLogger(__name__)

HOURLY = CronTrigger(minute=0, timezone=UTC)
CLOCK_STEP_S = 2
SWITCH_S = 0.0002
FIRST_TICK_WAITS_S = 2
FIRST_PLAN_WAITS_S = 120
"""For the first prices. A file or the cache answers at once; a server may not."""


async def serve(config: Config, clock: Clock = time.time) -> None:
    """Run until SIGTERM or SIGINT."""
    stop, notifier = asyncio.Event(), Notifier()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    token, feed = read_token(config.http), PriceFeed(config)
    no_prices = Prices(PriceSeries.of(), PriceSeries.of())
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(feed.close)
        daemon = await stack.enter_async_context(
            open_daemon(config, no_prices, clock, token=token, steady=steady_s)
        )
        if notifier.watchdog_s and notifier.watchdog_s <= daemon.longest_tick_s:
            raise InputError(
                f"a tick may take {daemon.longest_tick_s:g} s, so systemd's WatchdogSec must be longer than that"
            )
        shadow = " in shadow mode" if config.control.shadow else ""
        log.info("truesoc %s is running%s; status page at %s", VERSION, shadow, daemon.url)
        # What exists by now stays for good, and a full collection of it would delay a tick.
        gc.freeze()
        # After each system call the tick has to wait this long for a thread that is computing.
        sys.setswitchinterval(SWITCH_S)
        await Service(daemon, feed, notifier).run(stop)
    log.info("stopped")


class Service:
    def __init__(self, daemon: Daemon, feed: PriceFeed, notifier: Notifier) -> None:
        self._daemon, self._feed, self._notifier = daemon, feed, notifier
        self._tick_s = daemon.config.control.tick_seconds
        self._prices = Job(self._refresh_prices)
        self._prices_due = 0.0
        self.scheduler = AsyncIOScheduler(timezone=UTC)
        self.scheduler.add_job(self._hourly, HOURLY, id="hourly", misfire_grace_time=None, coalesce=True)

    async def run(self, stop: asyncio.Event) -> None:
        planning = self._daemon.planning
        planning.enabled = False
        impatience = asyncio.get_running_loop().call_later(
            FIRST_PLAN_WAITS_S, setattr, planning, "enabled", True
        )
        self.scheduler.start()
        self._notifier.send("READY=1")
        try:
            self._refresh_if_due()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._prices.finished(), FIRST_TICK_WAITS_S)
            await self._keep_ticking(stop)
        finally:
            self._notifier.send("STOPPING=1")
            impatience.cancel()
            self.scheduler.shutdown(wait=False)
            await self._prices.cancel()

    async def _keep_ticking(self, stop: asyncio.Event) -> None:
        """The cadence is on the monotonic clock. The wall clock only sets its phase."""
        daemon, due, on_the_beat = self._daemon, time.monotonic(), False
        offsets_s = self._offsets_s()
        while not stop.is_set():
            daemon.lateness.add(max(time.monotonic() - due, 0))
            await daemon.tick()
            self._notifier.send("WATCHDOG=1", f"STATUS={self._summary()}")

            wall_s, now = daemon.clock(), time.monotonic()
            before_s, offsets_s = offsets_s, self._offsets_s()
            step_s = max(map(operator.sub, offsets_s, before_s), key=abs)
            if abs(step_s) > CLOCK_STEP_S:
                self._after_clock_step(step_s)
                on_the_beat = False
            if on_the_beat:
                skipped = int(max(now - due, 0) // self._tick_s)
                daemon.skipped_ticks += skipped
                due += (skipped + 1) * self._tick_s
            else:
                # On a whole tick of wall time, so that a new quarter hour is acted on at once.
                due, on_the_beat = now + self._tick_s - wall_s % self._tick_s, True
            self._refresh_if_due()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(due):
                    await stop.wait()

    def _offsets_s(self) -> list[float]:
        """The scheduler goes by the system's clock, even while the daemon does not."""
        return [clock() - time.monotonic() for clock in (self._daemon.clock, self._daemon.checked_clock.wall)]

    def _after_clock_step(self, step_s: float) -> None:
        log.warning("the system clock has stepped by %+.0f s", step_s)
        # The scheduler would wait for a time that is now too far off, or wake too late for it.
        self.scheduler.reschedule_job("hourly", trigger=HOURLY)
        self._prices_due = 0.0
        self._daemon.core.planning.request("clock")

    async def _hourly(self) -> None:
        self._daemon.core.planning.request("hourly")

    def _refresh_if_due(self) -> None:
        if time.monotonic() >= self._prices_due:
            self._prices_due = time.monotonic() + 60 * self._daemon.config.prices.refresh_minutes
            self._prices.start()

    async def _refresh_prices(self) -> None:
        daemon = self._daemon
        was_stale = daemon.core.trading.prices.stale(daemon.clock())
        daemon.core.trading.set_prices(await self._feed.refresh(daemon.clock()))
        daemon.price_error, daemon.price_failures = self._feed.error, self._feed.failures
        daemon.planning.enabled = True
        if was_stale and not daemon.core.trading.prices.stale(daemon.clock()):
            daemon.core.planning.request("prices")

    def _summary(self) -> str:
        daemon = self._daemon
        alarms = f"; alarms: {', '.join(daemon.alarms)}" if daemon.alarms else ""
        return f"{daemon.core.mode.name}{' (shadow)' if daemon.config.control.shadow else ''}{alarms}"
