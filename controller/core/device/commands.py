"""Which of our commands the device is known to hold."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller.config import Config
from controller.config.reserves import Product
from drivers.contract import Command

RIVAL_TIMES, RIVAL_WINDOW_S, RIVAL_GONE_S = 3, 600, 120
"""Settings that change so often in this window have another author, until they have stayed for the last."""
RENEWED = 2 / 3
"""A driver renews the droop's timer before it has fallen below this share."""
RIVAL = "the device's settings keep changing, so another client is writing to it"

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
        self._config, self._overwritten_s = config, overwritten_s
        self._armed_mw, self._armed_until_s, self._failing_s, self._lost = 0.0, 0.0, 0.0, False
        self.written = True
        self.rival = self.fault = ""
        """Why the last command is not known to be in force."""
        self.droop_mw = 0.0
        """The device's own droop that is known to run, even with a fault."""

    def note(
        self, now_s: float, seconds: float, sent: Command | None, taken: bool, kept: bool | None
    ) -> None:
        """Whether the device has `taken` what was sent, and had `kept` its settings until then."""
        times_s, doubt_s = self._overwritten_s, self._config.control.doubt_seconds
        # After a write that failed, the change may be our own.
        if overwritten := kept is False and self.written:
            times_s[:] = [*times_s[1 - RIVAL_TIMES :], now_s]
        recent = len(times_s) == RIVAL_TIMES and times_s[-1] - times_s[0] < RIVAL_WINDOW_S
        self.rival = RIVAL * (recent and 0 <= now_s - times_s[-1] < RIVAL_GONE_S)
        self._lost = overwritten or (self._lost and not taken)
        self.written, self._failing_s = taken, 0.0 if taken else self._failing_s + seconds
        if sent and taken:
            self._armed_mw = sent.fcr_mw
            self._armed_until_s = now_s - seconds + RENEWED * self._config.device.droop_revert_seconds
        upset = self.rival or "the device has lost its settings" * self._lost
        self.droop_mw = self._armed_mw if kept and not upset and now_s < self._armed_until_s else 0.0
        self.fault = upset or "the device takes no commands" * (self._failing_s > doubt_s)
