"""Turn each reading into the one frozen view of the tick that every other part works from."""

import math
from dataclasses import dataclass

from controller.config.site import Site
from controller.core.sensing.derating import Derating
from controller.core.sensing.validation import Doubt, Snapshot, Validator
from drivers.contract import Command, Reading

SETTLE_S = 3.0
LATE_TICK_S = 60
"""A tick that is later than this, beyond twice its length, is taken for a step of the clock."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Tick:
    snapshot: Snapshot
    sent: Command | None
    """The command that was in force since the last tick, if it was ours."""
    seconds: float
    """Since the last tick. Zero if nobody knows."""
    flows_mwh: tuple[float, float] | None
    """Charged and discharged in those seconds, if known."""
    replan: str | None
    """Why the plan no longer starts from the right place."""
    limits_changed: bool
    shares: tuple[float, float]
    """The least and the most FCR activation that the true frequency may call for."""
    frequency_lost: bool
    on_its_way: bool
    """The device is still moving toward its setpoint."""
    offset_mw: float | None
    """What the meter shows with no power asked for, if that is known."""
    taken_mw: tuple[float, float]
    """The most charge and discharge that a device near an end has turned out to take, whatever its limits say."""


class Sensing:
    def __init__(self, site: Site, now_s: float) -> None:
        self.validator = Validator(site.config)
        self.derating = Derating(site.battery.power_mw)
        self.snapshot = Snapshot(now_s=now_s, doubt=Doubt.NO_READING, detail="not read yet")
        self._longest_tick_s = 2 * site.config.control.tick_seconds + LATE_TICK_S
        self._doubted_s = -math.inf

    @property
    def settled(self) -> bool:
        return not 0 <= self.snapshot.now_s - self._doubted_s < SETTLE_S

    def observe(self, now_s: float, reading: Reading | None, sent: Command | None) -> Tick:
        before, replan = self.snapshot, None
        seconds = now_s - before.now_s
        if not 0 <= seconds <= self._longest_tick_s:
            # The clock has stepped or the process has slept, so nobody knows how much time has passed.
            replan, seconds = "clock", 0.0
            self.validator.forget()
        self.snapshot = snapshot = self.validator.check(now_s, seconds, reading, sent)
        if snapshot.doubt:
            self._doubted_s = now_s
        soc, frequency, follower = snapshot.soc, self.validator.frequency, self.validator.follower
        return Tick(
            snapshot=snapshot,
            sent=sent,
            seconds=seconds,
            flows_mwh=snapshot.flows_mwh if before.soc is not None else None,
            replan="soc_step" if snapshot.soc_stepped else replan,
            limits_changed=soc is not None and not snapshot.soc_carried and self.derating.note(snapshot, soc),
            shares=frequency.shares,
            frequency_lost=bool(frequency.fault),
            on_its_way=follower.on_its_way,
            offset_mw=follower.offset_mw,
            taken_mw=follower.taken_mw,
        )
