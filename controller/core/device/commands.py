"""Which of our commands the device is known to hold."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from controller.config import Config
from controller.config.reserves import Product
from drivers.contract import Command

RIVAL_TIMES, RIVAL_WINDOW_S, RIVAL_GONE_S = 3, 600, 120
"""Settings that change so often in this window have another author, until they have stayed for the last."""
RENEWED = 2 / 3
"""A driver renews the droop's timer before it has fallen below this share."""


Sizes = Mapping[Product, float]


@dataclass(frozen=True, slots=True)
class Dispatch:
    """The parts of a command. A product that is not held has no entry."""

    scheduled_mw: float
    sold_mw: Sizes
    held_mw: Sizes
    called_mw: Sizes
    """Positive is discharge. A product whose call is unknown has no entry."""
    on_trial: bool
    """The schedule asks for more than the device has lately given, which may leave the reserves nothing."""


class Commands:
    def __init__(self, config: Config, overwritten_s: list[float]) -> None:
        self._grace_s, self._droop_s = (
            config.control.doubt_seconds,
            RENEWED * config.device.droop_revert_seconds,
        )
        self._overwritten_s = overwritten_s
        self._taken, self._taken_s, self._failing_s = Command(power_mw=0), -math.inf, 0.0
        self._lost = False
        self.written = True
        self.rival = ""
        self.fault = ""
        """Why the last command is not known to be in force."""
        self.droop_mw = 0.0
        """With a fault: the device's own droop that is known to run all the same."""

    @property
    def in_force(self) -> bool:
        return bool(self.droop_mw or not self.fault)

    def note(
        self, now_s: float, seconds: float, sent: Command | None, written: bool, kept: bool | None
    ) -> None:
        """`written` says whether the device took `sent`, and `kept` whether it still had the settings before that."""
        times_s = self._overwritten_s
        # After a write that failed, the change may be our own.
        overwritten = kept is False and self.written
        self._lost = overwritten or (self._lost and not written)
        if times_s or overwritten:
            times_s[:] = [at_s for at_s in times_s if 0 <= now_s - at_s < RIVAL_WINDOW_S] + [
                now_s
            ] * overwritten
            del times_s[:-RIVAL_TIMES]
        has_rival = len(times_s) == RIVAL_TIMES and now_s - times_s[-1] < RIVAL_GONE_S
        self.rival = "the device's settings keep changing, so another client is writing to it" * has_rival
        self.written, self._failing_s = written, 0.0 if written else self._failing_s + seconds
        if sent and written:
            self._taken, self._taken_s = sent, now_s - seconds
        failing = self._failing_s > self._grace_s
        self.fault = self.rival or "the device has lost its settings" * self._lost
        runs = kept and not self.fault and 0 <= now_s - self._taken_s < self._droop_s
        self.droop_mw = self._taken.fcr_mw if runs else 0.0
        self.fault = self.fault or "the device takes no commands" * failing
