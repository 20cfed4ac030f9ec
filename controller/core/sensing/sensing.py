"""Turn each reading into the one frozen view of the tick that every other part works from."""

import math
from dataclasses import dataclass

from controller.availability.direction import DIRECTIONS, Both, both
from controller.config.site import Site
from controller.core.device.device import Device
from controller.core.memory import Verdicts
from controller.core.sensing.validation import Doubt, Snapshot, Validator
from drivers.contract import Command, Reading

SETTLE_S = 3.0
CLOCK_STEP_S = 60
"""After a gap that is so much longer than two ticks, the next reading is not compared with the last."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Tick:
    snapshot: Snapshot
    sent: Command | None
    """The command that was sent at the last tick, if the device was ours."""
    seconds: float
    """Since the last tick. Zero if there was none, or if nobody has watched the time since."""
    unwatched_s: float
    """By the clock, if the process has slept or the clock has stepped."""
    flows_mwh: Both[float] | None
    """In `seconds`, if known."""
    replan: str | None
    """Why the plan no longer starts from the right place."""
    shares: tuple[float, float]
    """The least and the most FCR activation that the true frequency may call for."""
    frequency_lost: bool
    short_s: Both[float]
    """For how long the device has given less than it was told to."""


class Sensing:
    def __init__(self, site: Site, now_s: float, verdicts: Verdicts | None = None) -> None:
        config, verdicts = site.config, verdicts or Verdicts()
        self.device = Device(site, verdicts.device)
        self.validator = Validator(config, self.device.follower, verdicts.balance)
        self.snapshot = Snapshot(now_s=now_s, doubt=Doubt.NO_READING, detail="not read yet")
        self._ticks_s, self._waits_s = 2 * config.control.tick_seconds, 2 * config.device.timeout_seconds + 1
        self._doubted_s, self._started = -math.inf, False

    @property
    def settled(self) -> bool:
        return not 0 <= self.snapshot.now_s - self._doubted_s < SETTLE_S

    def observe(
        self,
        now_s: float,
        reading: Reading | None,
        sent: Command | None,
        taken: bool = True,
        out: bool = False,
    ) -> Tick:
        """With `out`, the battery is being worked on, so its limits say nothing about the time after."""
        before, device, replan = self.snapshot, self.device, None
        passed_s, self._started = (now_s - before.now_s) * self._started, True
        seconds = passed_s if 0 <= passed_s <= self._ticks_s + self._waits_s else 0.0
        if not 0 <= passed_s <= self._ticks_s + max(CLOCK_STEP_S, self._waits_s):
            replan = "clock"
            self.validator.forget()
        device.commands.note(now_s, seconds, sent, taken, reading.settings_kept if reading else None)
        self.snapshot = snapshot = self.validator.check(now_s, seconds, reading, sent)
        if snapshot.doubt:
            self._doubted_s = now_s
        if snapshot.soc is not None and not (snapshot.soc_carried or out):
            flows_mwh = snapshot.flows_mwh or (0.0, 0.0)
            for way in DIRECTIONS:
                device.powers[way].note(now_s, snapshot.soc, snapshot.limits_mw[way], flows_mwh[way] > 0)
        return Tick(
            snapshot=snapshot,
            sent=sent,
            seconds=seconds,
            unwatched_s=passed_s - seconds,
            flows_mwh=snapshot.flows_mwh if before.soc is not None and seconds else None,
            replan="soc_step" if snapshot.soc_stepped else replan,
            shares=self.validator.frequency.shares,
            frequency_lost=bool(self.validator.frequency.fault),
            short_s=both(device.follower.short_s),
        )
