"""The tick: read, decide, write. Whatever could take long is only started here, and never waited for."""

import logging
import time

from controller.core.alarms import alarms_of
from controller.core.alarms.device import DeviceAlarm
from controller.core.alarms.reserve import ReserveAlarm
from controller.core.core import Core
from controller.core.modes import RUNNING
from controller.daemon import alarms
from controller.daemon.alarms import Raised, ShellAlarm
from controller.daemon.clock import CheckedClock, Clock
from controller.daemon.device import Device
from controller.daemon.histogram import Histogram
from controller.daemon.recorder import Recorder
from controller.daemon.solver.planning import Replanning
from controller.daemon.store.journal import Kind
from controller.daemon.store.writer import DAMAGED, StoreWriter
from controller.daemon.trader.bulletins import Bulletins
from controller.daemon.trader.inbox import Inbox
from controller.daemon.trader.intake import Intake
from controller.margins.estimation.excursion import Recalibration

log = logging.getLogger(__name__)

RIDE_THROUGH_S = 3
"""A tick with no reading goes on by the last one, if that is no older than this."""
KEEPS_TRYING = "truesoc keeps trying. Check the device, the network and device.url"


class Daemon:
    """`assembly.open_daemon` makes one. Whoever owns the clock calls `tick`."""

    def __init__(
        self,
        core: Core,
        clock: CheckedClock,
        device: Device,
        writer: StoreWriter,
        planning: Replanning,
        intake: Intake,
        inbox: Inbox,
        bulletins: Bulletins,
        recorder: Recorder,
    ) -> None:
        self.config, self.core, self.checked_clock = core.config, core, clock
        self.clock: Clock = clock
        self.device, self.writer, self.planning, self.recorder = device, writer, planning, recorder
        self.intake, self.inbox, self.bulletins = intake, inbox, bulletins
        self.url = ""
        """Of the status page."""
        self.alarms: dict[str, Raised] = {}
        self.price_error: str | None = None
        self.control_error: str | None = None
        self.price_failures = 0
        self.lateness = Histogram(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1)
        self.skipped_ticks = 0
        self.read_s: float | None = None
        self._ticked_at = time.monotonic()
        self._mode = ""

    async def tick(self, *, lock_step: bool = False) -> None:
        """`lock_step` is for a virtual clock, which stands still meanwhile: the tick waits for all that it starts."""
        core = self.core
        if not await self.observe():
            await self.device.write(core.command())
            return
        self.planning.start_if_wanted()
        if lock_step:
            await self.planning.job.finished()
        self.writer.place(core.restore())
        # After a failed read this is the command with no scheduled power. The inverter may still hear it.
        await self.device.write(core.command())

        if core.knows_the_time:
            self.recorder.add(self.device.in_force)
            self.writer.history.record(core)
        self.writer.save_if_due()
        self.inbox.poll_if_due(core.now_s)
        self.bulletins.write_if_due()
        if lock_step:
            await self.inbox.job.finished()
            await self.writer.saving.finished()
            await self.bulletins.job.finished()
            await self.recorder.settle()
        self._report()
        self._ticked_at = time.monotonic()

    async def observe(self) -> bool:
        """False if a missed reading is ridden through. The core then sees a longer tick, and no old value as new."""
        reading = await self.device.read()
        if reading is None and self.read_s is not None and 0 <= self.clock() - self.read_s <= RIDE_THROUGH_S:
            return False
        now_s = self.clock()
        self.core.time_doubt = self.checked_clock.doubt
        while self.checked_clock.steps_s:
            self.core.clock_stepped(now_s, self.checked_clock.steps_s.pop(0))
        found = self.core.observe(now_s, reading, written=self.device.writes.error is None)
        if (gap_s := self.core.unwatched_s) > 0:
            log.warning("no tick has run for %.0f s, so that time is unknown and earns no pay", gap_s)
        if reading:
            self.read_s = self.core.now_s
        if found:
            log.info("recalibrated: %s", describe(found))
            self.writer.history.recalibrated(found)
            self.writer.saving.start()
        return True

    @property
    def longest_tick_s(self) -> float:
        """By the deadline that the driver really has, which a profile may have raised."""
        return self.config.control.tick_seconds + 2 * self.config.device.timeout_seconds

    @property
    def ticking(self) -> bool:
        """False once the last tick is so long ago that its readings are stale."""
        return time.monotonic() - self._ticked_at < 2 * self.longest_tick_s + 5

    def _report(self) -> None:
        if (mode := self.core.mode).name != self._mode:
            self._mode = mode.name
            log.info("mode %s", mode.name, extra={"mode": mode.name})
        self.alarms = alarms.update(self.alarms, self._causes(), self.core.now_s)
        active: dict[tuple[Kind, str], str] = {("alarm", name): up.text for name, up in self.alarms.items()}
        if mode is not RUNNING:
            active["mode", mode.name] = mode.when
        self.writer.journal.note(self.core.now_s, self.core.tick_seconds, active)

    def _causes(self) -> dict[str, str | None]:
        core, writer, device = self.core, self.writer, self.device
        causes = alarms_of(core)
        if (lost := ReserveAlarm.AFRR_SETPOINT_LOST) in causes and device.driver.afrr_problem:
            causes[lost] += f": {device.driver.afrr_problem}"
        if (doubtful := DeviceAlarm.READINGS_DOUBTFUL) in causes and device.problems:
            causes[doubtful] += f" ({'; '.join(device.problems)})"
        return {
            **causes,
            DeviceAlarm.DEVICE_DOWN: device.reads.error and f"{device.reads.error}; {KEEPS_TRYING}",
            ShellAlarm.DEVICE_WRITE_FAILING: device.writes.error if device.up else None,
            ShellAlarm.STORE_FAILING: "; ".join(filter(None, (writer.store_error, self.control_error))),
            ShellAlarm.STORE_DAMAGED: DAMAGED if writer.damaged else None,
            ShellAlarm.RECORD_FAILING: self.recorder.error,
            ShellAlarm.OUTBOX_FAILING: writer.outbox_error or self.bulletins.error,
            ShellAlarm.INBOX_FAILING: self.inbox.error,
            ShellAlarm.AWARD_REFUSED: self.intake.refusal,
            ShellAlarm.PRICE_SOURCE_FAILING: self.price_error,
        }


def describe(found: Recalibration) -> str:
    off = f"{'at least ' * (not found.complete)}{abs(found.error):.1%} too {'low' if found.error > 0 else 'high'}"
    expected = f"{abs(found.centre):.1%} too {'low' if found.centre > 0 else 'high'}, give or take {found.margin:.1%}"
    return f"the BMS had counted {off}, {'as' if found.covered else 'NOT as'} expected ({expected})"
