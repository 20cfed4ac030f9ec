"""Whether the reported SOC agrees with the energy that the meter saw.

The two may disagree in three ways: the SOC steps, it stands still, or it moves against the flow. A healthy BMS does
the first two as well, so each has an allowance, which is widest toward an end.
"""

import math
from dataclasses import dataclass

from controller.config import Config
from controller.config.thresholds import DENSE_S, METER_OFFSET, NEAR_END_SOC, TAPER_HIGH_SOC, TAPER_LOW_SOC
from controller.times import HOUR_S

SCALE_ERROR = 0.7
"""The SOC may move this much more than the energy explains: a capacity that is 40 % less than configured."""
USUAL_STEP_SOC, USUAL_STEP_S = 0.16, 2.0
"""A BMS corrects itself by this much, and such a step is taken once it has lasted so long."""
LARGEST_STEP_SOC, LARGE_STEP_S = 0.26, 75.0
"""Beyond this no error of a BMS explains a step. A large one has to outlast a restart of the BMS."""

MOVED_SOC = 0.002
"""Less than this is only the flicker of a last digit."""
STILL_SOC = 0.03
"""The SOC has to move before this much energy has flowed."""
STILL_LEAVING_SOC = 0.07
"""From an end it may take longer, since many a BMS hides its last few points."""
HOLDING_SOC, STILL_HOLDING_SOC = 0.15, 0.25
"""This close to an end, a BMS may hold its SOC while so much more flows toward that end."""

STRETCH_SOC = 0.015
"""Directions are compared each time that this much has flowed. A register in whole percent moves meanwhile."""
CONTRARY_SOC, CONTRARY_NEAR_END_SOC = 0.04, 0.058
"""So much may flow while the SOC mirrors it. Near an end a BMS that is correcting itself can look like that."""

PROBE_S, PROBE_SOC = 3600, 0.01
"""A doubt stops the power that could dispel it. So after this long, a little more may flow to find out."""
LEAK_PER_HOUR = 0.01
NO_LOAD = 0.01
"""Of rated power. With the last and the next, this is what may flow and never reach the cells."""
LOW_LOAD_LOSS = 0.1


@dataclass
class BalanceState:
    """A stored format."""

    rest_soc: float = 0.0
    unmoved_soc: float = 0.0
    """What has flowed since the register last moved, to `rest_soc`."""
    hidden_soc: float = 0.0
    """The same with no allowance for losses, once the register has been found stuck."""
    contrary_soc: float = 0.0
    doubted_s: float = 0.0


class Balance:
    def __init__(self, config: Config, state: BalanceState) -> None:
        self._battery, self._control, self._state = config.battery, config.control, state
        self._odd: tuple[float, bool] | None = None
        self._heading = 0
        self._taken_soc = 0.0
        self._stretch_start_soc = self._stretch_soc = 0.0

        self.soc: float | None = None
        """The reported SOC, or while that is odd, the last good one carried on by the meter."""
        self.resolution: float | None = None
        self.carried = self.stepped = self.contrary = False

    @property
    def counted_soc(self) -> float | None:
        return None if self.soc is None else self.soc + self._state.hidden_soc

    def probe_now(self) -> bool:
        """Returns whether there is a doubt to probe."""
        self._state.doubted_s = PROBE_S * bool(self._state.doubted_s)
        return bool(self._state.doubted_s)

    def forget(self) -> None:
        self.soc = self._odd = None

    def check(
        self,
        now_s: float,
        seconds: float,
        reported: float,
        flows_mwh: tuple[float, float] | None,
        offset_mw: float | None,
    ) -> str:
        """Take a reading that comes `seconds` after the last. Returns why its SOC is in doubt, if it is."""
        battery = self._battery
        change = battery.soc_change(*flows_mwh) if flows_mwh else 0.0
        soc_per_mw = seconds / HOUR_S / battery.energy_mwh
        if abs(change) > NO_LOAD * battery.power_mw * soc_per_mw:
            self._heading = 1 if change > 0 else -1
        comparable = self.soc is not None and flows_mwh is not None
        if fault := self._track(
            now_s, seconds, reported, change, 0.0 if flows_mwh else battery.power_mw * soc_per_mw
        ):
            return fault
        if self.carried or self.stepped or not comparable:
            self._stretch_start_soc, self._stretch_soc = reported, 0.0
            change = 0.0

        idle_mw = METER_OFFSET * battery.power_mw if offset_mw is None else abs(offset_mw)
        leak = (idle_mw + NO_LOAD * battery.power_mw) * soc_per_mw + LEAK_PER_HOUR * seconds / HOUR_S
        leak += LOW_LOAD_LOSS * abs(change)
        self._add_unmoved(reported, change, leak)
        self._compare_directions(reported, _shrink(self._stretch_soc + change, leak))
        return self._verdict(seconds, reported)

    def _track(self, now_s: float, seconds: float, reported: float, change: float, unmetered: float) -> str:
        """Carry the SOC over a step until that has lasted. `unmetered` is the most that may have flowed unseen."""
        expected = reported if self.soc is None else min(1.0, max(0.0, self.soc + change))
        size = abs(reported - expected) - SCALE_ERROR * abs(change)
        self.stepped, self.carried = size > self._control.soc_step, False
        if self.stepped:
            rises, size = reported > expected, size - unmetered
            if self._odd is None or self._odd[1] != rises or now_s < self._odd[0]:
                self._odd = now_s, rises
            lasted_s = now_s - self._odd[0]
            if lasted_s < self._proof_s(seconds, reported, size):
                self.soc, self.stepped, self.carried = expected, False, True
                leaps = size > LARGEST_STEP_SOC and lasted_s >= USUAL_STEP_S
                return f"the SOC has leapt from {expected:.0%} to {reported:.0%}" if leaps else ""
        if self.soc is not None and not self.stepped and (moved := abs(reported - self._taken_soc)):
            self.resolution = min(moved, self.resolution or 1.0)
        self.soc, self._taken_soc, self._odd = reported, reported, None
        return ""

    def _proof_s(self, seconds: float, reported: float, size: float) -> float:
        """How long a step has to last."""
        # A BMS that restarts shows an end. A real end comes after power has led there.
        end = (reported > 1 - MOVED_SOC) - (reported < MOVED_SOC)
        if size > LARGEST_STEP_SOC or (end and end != self._heading and size > NEAR_END_SOC):
            return LARGE_STEP_S
        if self._control.tick_seconds > DENSE_S or seconds >= LARGE_STEP_S:
            return 0.0
        return USUAL_STEP_S if size <= USUAL_STEP_SOC else LARGE_STEP_S

    def _add_unmoved(self, reported: float, change: float, leak: float) -> None:
        state = self._state
        ahead = self._ahead(reported)
        state.hidden_soc += change if state.hidden_soc else 0.0
        if abs(reported - state.rest_soc) >= MOVED_SOC:
            # A BMS that steps down to the SOC at which it holds hides the difference, which comes out first.
            hidden = state.rest_soc - reported if reported >= 1 - HOLDING_SOC else 0.0
            state.rest_soc, state.unmoved_soc = reported, hidden if hidden > self._control.soc_step else 0.0
            state.hidden_soc = 0.0
        elif state.doubted_s:
            return
        elif ahead > HOLDING_SOC:
            state.unmoved_soc = _shrink(state.unmoved_soc + change, leak)
        else:
            # What went in while the SOC was held may have to come out before it moves, however much later.
            state.unmoved_soc += _shrink(change, leak)
            if ahead <= NEAR_END_SOC:
                state.unmoved_soc = max(-HOLDING_SOC, min(HOLDING_SOC, state.unmoved_soc))

    def _compare_directions(self, reported: float, flowed_soc: float) -> None:
        state = self._state
        if flowed_soc * self._stretch_soc <= 0 and abs(flowed_soc) < STRETCH_SOC / 3:
            # The leak has eaten the flow so far, so what that did to the SOC must not count either.
            self._stretch_start_soc = reported
        self._stretch_soc = flowed_soc
        if abs(flowed_soc) >= STRETCH_SOC:
            mirrored = 0.4 < (self._stretch_start_soc - reported) / flowed_soc < 3
            state.contrary_soc = (state.contrary_soc + min(abs(flowed_soc), 2 * STRETCH_SOC)) * mirrored
            self._stretch_start_soc, self._stretch_soc = reported, 0.0

    def _verdict(self, seconds: float, soc: float) -> str:
        state = self._state
        most_contrary = CONTRARY_SOC if TAPER_LOW_SOC < soc < TAPER_HIGH_SOC else CONTRARY_NEAR_END_SOC
        self.contrary = state.contrary_soc > most_contrary
        stuck = abs(state.unmoved_soc) > STILL_SOC and abs(state.unmoved_soc) > self._most_unmoved(soc)
        if not (stuck or self.contrary):
            state.doubted_s = 0.0
            return ""
        state.doubted_s += seconds
        state.hidden_soc = state.hidden_soc or state.unmoved_soc * stuck
        if state.doubted_s >= PROBE_S:
            state.doubted_s = 0.0
            state.contrary_soc = min(state.contrary_soc, most_contrary - PROBE_SOC)
            if stuck:
                state.unmoved_soc = math.copysign(self._most_unmoved(soc) - PROBE_SOC, state.unmoved_soc)
        if self.contrary:
            return "the SOC moves against the metered energy; the signs of setpoint and power may be inverted"
        return "the SOC does not move although power flows"

    def _most_unmoved(self, soc: float) -> float:
        ahead = self._ahead(soc)
        if ahead <= HOLDING_SOC:
            return STILL_HOLDING_SOC
        return STILL_LEAVING_SOC if ahead >= 1 - HOLDING_SOC else STILL_SOC

    def _ahead(self, soc: float) -> float:
        """The way to the end that the unexplained energy has flowed toward."""
        return round(1 - soc, 6) if self._state.unmoved_soc > 0 else soc


def _shrink(value: float, by: float) -> float:
    return value - by if value > by else value + by if value < -by else 0.0
