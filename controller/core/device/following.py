"""Whether the device does as it is told.

A healthy device shows one of its recent setpoints, plus anything from none to all of its own droop, as far as its
meter can tell. Outside that band it is on its way there, or it lacks the power, or it does not obey. Whether the
reserves are really delivered is a stricter question, which `delivery` asks.
"""

import math
from collections import deque
from dataclasses import dataclass

from controller.availability.direction import CHARGE, DIRECTIONS, DISCHARGE, Both, Direction
from controller.config import Config
from controller.config.thresholds import METER_GAIN, METER_OFFSET, OVER_DELIVERY
from controller.core.device.channel import Channel
from controller.core.device.commands import Commands
from controller.core.device.power import Power
from drivers.contract import Command

PROGRESS = 0.01
"""Of rated power. A device that gains this much on its setpoint is on its way."""
PATIENCE_UNDER_WAY = 3
"""Times `doubt_seconds`, for the next such gain once the device has shown that it moves."""
RETRY_DOUBTS, RETRY_TICKS = 6, 2
"""A device that did not follow is tried again after this many times `doubt_seconds`, and this many ticks."""
LAPSE_WINDOW_DOUBTS = 12
"""Lapses add up over this many times `doubt_seconds`."""
IDLE = 0.01
"""Of rated power. While no more is asked for, the meter shows its offset."""
OFFSET_S = 10


@dataclass
class Distrust:
    """A stored format."""

    at_s: float = 0.0
    why: str = ""
    """It stands until the device is seen to follow a setpoint."""


class Follower:
    def __init__(self, config: Config, commands: Commands, powers: Both[Power], distrust: Distrust) -> None:
        control = config.control
        self._rated_mw, self._doubt_s = config.battery.power_mw, control.doubt_seconds
        self._commands, self._powers, self.distrust = commands, powers, distrust
        self._retry_s = max(RETRY_DOUBTS * control.doubt_seconds, RETRY_TICKS * control.tick_seconds)
        self._setpoints = Channel(control.doubt_seconds)
        self._droops = Channel(config.market.fcr.response_seconds)
        self._sent: Command | None = None
        # How far the device has come toward its setpoints. To fall back from there is a lapse.
        self._floor_mw, self._ceiling_mw = -math.inf, math.inf
        self._sign = 0
        self._mark_mw = self._due_s = self._outside_s = 0.0
        self._lapses: deque[tuple[float, float]] = deque()
        self._busy_s = self._lapsing_at_s = -math.inf

        self.on_its_way = False
        self.lapsing = False
        """The device follows, but has kept dropping its setpoint."""
        self.offset_mw: float | None = None
        """What the meter shows while nothing is asked for. None until that has been seen."""

    def short_s(self, direction: Direction) -> float:
        """For how long the device has given less in this direction than it was told to."""
        told = self._sent and self._sign * self._sent.power_mw > 0 and self._commands.written
        return self._outside_s if told and self._sign == direction.sign else 0.0

    def expect(self, now_s: float, sent: Command | None, shares: tuple[float, float], quiet: bool) -> None:
        """Call on every tick, with or without a reading. `shares` and `quiet` are those of the frequency."""
        self._sent = sent
        if sent:
            droop_mw = sent.fcr_mw if sent.device_droop else 0.0
            self._setpoints.add(now_s, sent.power_mw, sent.power_mw)
            if abs(sent.power_mw) > IDLE * self._rated_mw or (droop_mw and not quiet):
                self._busy_s = now_s
            more = OVER_DELIVERY * (shares[0] + shares[1]) / 2
            self._droops.add(
                now_s, droop_mw * min(shares[0] + more, 0.0), droop_mw * max(shares[1] + more, 0.0)
            )
            self._floor_mw = min(self._floor_mw, self._setpoints.low)
            self._ceiling_mw = max(self._ceiling_mw, self._setpoints.high)
        self.lapsing = 0 <= now_s - self._lapsing_at_s < LAPSE_WINDOW_DOUBTS * self._doubt_s

    def forget(self) -> None:
        """The device was not ours to command, or not seen, so it may start from any power."""
        self._floor_mw, self._ceiling_mw, self._sign, self.on_its_way = -math.inf, math.inf, 0, False

    def judge(self, now_s: float, seconds: float, soc: float, power_mw: float, limits_mw: Both[float]) -> str:
        """Why the device is not to be trusted, if it is not."""
        if self.distrust.why and 0 <= now_s - self.distrust.at_s < self._retry_s:
            return self.distrust.why
        if (sent := self._sent) is None:
            self._setpoints.add(now_s, power_mw, power_mw)
            if self.offset_mw is None and abs(power_mw) <= METER_OFFSET * self._rated_mw:
                self.offset_mw = power_mw
            return ""
        droops = self._droops
        low_mw = min(self._setpoints.low, limits_mw[DISCHARGE] - droops.high)
        high_mw = max(self._setpoints.high, -limits_mw[CHARGE] - droops.low)
        # The part of the power that answers the setpoint lies between these two.
        least_mw, most_mw = power_mw - droops.high, power_mw - droops.low
        tolerance_mw = METER_OFFSET * self._rated_mw + METER_GAIN * max(-low_mw, high_mw, abs(power_mw))

        floor_mw, ceiling_mw = min(self._floor_mw, low_mw), max(self._ceiling_mw, high_mw)
        lapsed = most_mw < floor_mw - tolerance_mw or least_mw > ceiling_mw + tolerance_mw
        self._floor_mw = min(low_mw, max(floor_mw, least_mw))
        self._ceiling_mw = max(high_mw, min(ceiling_mw, most_mw))
        for direction in DIRECTIONS:
            self._powers[direction].review(now_s, soc, direction.sign * power_mw - tolerance_mw)

        sign = int(most_mw < low_mw - tolerance_mw) - int(least_mw > high_mw + tolerance_mw)
        self._outside_s = seconds + self._outside_s * (sign == self._sign)
        if not sign:
            self._sign, self.on_its_way = 0, False
            if min(low_mw, least_mw) > tolerance_mw or max(high_mw, most_mw) < -tolerance_mw:
                self.distrust.why = ""
            if now_s - self._busy_s > self._doubt_s:
                self._learn_offset(seconds, power_mw - sent.power_mw)
            return ""
        least_given_mw, most_given_mw = sorted((sign * least_mw, sign * most_mw))
        stalled = self._stalled(now_s, sign, most_given_mw)
        lapsing = lapsed and self._add_lapse(now_s, seconds)
        self.on_its_way = not (stalled or lapsed)
        if not (stalled or lapsing):
            return ""
        # Toward an end a healthy device may take any power down to none, whatever limits it shows.
        power = self._powers[Direction.of(sign)]
        refuses = power.near_the_end(soc) and most_given_mw > -tolerance_mw
        if self._commands.written and (refuses or (stalled and least_given_mw > tolerance_mw)):
            power.fell_short(now_s, soc, sign * power_mw)
        elif not stalled:
            self._lapsing_at_s, self.lapsing = now_s, True
        else:
            self.forget()
            self._lapses.clear()
            self._lapsing_at_s, self.distrust.at_s = -math.inf, now_s
            self.distrust.why = f"told {sent.power_mw:.2f} MW, the device shows {power_mw:.2f} MW"
            return self.distrust.why
        return ""

    def _stalled(self, now_s: float, sign: int, reached_mw: float) -> bool:
        """`sign` is the direction in which the power has to move, and `reached_mw` grows as it does."""
        if sign != self._sign:
            self._due_s = self._due_s if self._sign else now_s + self._doubt_s
            self._sign, self._mark_mw = sign, reached_mw
        elif reached_mw > self._mark_mw + PROGRESS * self._rated_mw:
            self._mark_mw, self._due_s = reached_mw, now_s + PATIENCE_UNDER_WAY * self._doubt_s
        return now_s >= self._due_s

    def _add_lapse(self, now_s: float, seconds: float) -> bool:
        """Whether the lapses now add up to more than `doubt_seconds`. One sample never does."""
        lapses = self._lapses
        while lapses and not 0 <= now_s - lapses[0][0] < LAPSE_WINDOW_DOUBTS * self._doubt_s:
            lapses.popleft()
        lapses.append((now_s, min(seconds, self._doubt_s / 2)))
        return sum(lapse_s for _, lapse_s in lapses) > self._doubt_s

    def _learn_offset(self, seconds: float, shown_mw: float) -> None:
        if abs(shown_mw) > METER_OFFSET * self._rated_mw:
            return
        if self.offset_mw is None:
            self.offset_mw = shown_mw
        self.offset_mw += (shown_mw - self.offset_mw) * min(seconds / OFFSET_S, 0.5)
