"""How an imperfect inverter turns its commands into power: late, slowly, or with a droop that does not add.

The plant itself follows at once and adds the droop. While one of `KINDS` is active, the inverter works the
power out here instead, a second at a time, and hands the plant a bare setpoint.
"""

import math
from collections import deque
from collections.abc import Mapping

from sim.faults import Fault
from sim.plant import Plant

KINDS = frozenset(["ramp", "delay", "weak_droop", "droop_holds", "early_full"])


def charge_cap_mw(plant: Plant, faults: Mapping[str, Fault]) -> float:
    """The most that the faults let the battery take."""
    if "early_full" in faults and plant.reported_soc >= faults["early_full"].size:
        return 0.0
    return faults["cold"].size * plant.spec.power_mw if "cold" in faults else math.inf


class Response:
    def __init__(self, plant: Plant, faults: Mapping[str, Fault]) -> None:
        self._plant = plant
        self._faults = faults
        self._setpoint_mw = plant.setpoint_mw
        self._droop_mw = 0.0
        self._held_mw = plant.setpoint_mw
        self._output_mw = self._target_mw = plant.power_mw
        self._on_the_way: deque[tuple[float, float]] = deque()
        """Targets that a delay holds back, each with the instant at which it arrives."""

    def follow(self, setpoint_mw: float, droop_mw: float) -> None:
        """`droop_mw` is the reserve that the device is to deliver by itself."""
        self._setpoint_mw, self._droop_mw = setpoint_mw, droop_mw
        self._move(0.0)

    def advance(self, until_s: float) -> None:
        plant = self._plant
        while (start_s := plant.now_s) < until_s:
            arrives_s = self._on_the_way[0][0] if self._on_the_way else math.inf
            next_s = math.inf if self._is_steady() else math.floor(start_s) + 1
            plant.advance(min(until_s, arrives_s, next_s))
            self._move(plant.now_s - start_s)

    def _is_steady(self) -> bool:
        nearing_full = "early_full" in self._faults and self._output_mw < 0
        return self._output_mw == self._target_mw and not self._droop_mw and not nearing_full

    def _move(self, seconds: float) -> None:
        plant, faults = self._plant, self._faults
        if "ramp" in faults:
            step_mw = faults["ramp"].size * plant.spec.power_mw * seconds
            self._output_mw = max(self._output_mw - step_mw, min(self._output_mw + step_mw, self._target_mw))

        wanted_mw = self._wanted_mw()
        if wanted_mw != (self._on_the_way[-1][1] if self._on_the_way else self._target_mw):
            delay_s = faults["delay"].size if "delay" in faults else 0.0
            self._on_the_way.append((plant.now_s + delay_s, wanted_mw))
        while self._on_the_way and self._on_the_way[0][0] <= plant.now_s:
            _, self._target_mw = self._on_the_way.popleft()
        if "ramp" not in faults:
            self._output_mw = self._target_mw
        plant.setpoint_mw, plant.droop_on = max(self._output_mw, -charge_cap_mw(plant, faults)), False

    def _wanted_mw(self) -> float:
        faults, droop = self._faults, self._plant.spec.droop
        frequency_hz = self._plant.frequency_hz if self._droop_mw else droop.nominal_hz
        share = droop.share(frequency_hz)
        if not (share and "droop_holds" in faults):
            self._held_mw = self._setpoint_mw
        else:
            # IEEE 1547: the line starts at the deadband's edge, from the power before, and has no cap.
            past_hz = abs(frequency_hz - droop.nominal_hz) - droop.deadband_hz
            share = math.copysign(past_hz / (droop.full_hz - droop.deadband_hz), share)
        gain = faults["weak_droop"].size if "weak_droop" in faults else 1.0
        return self._held_mw + gain * self._droop_mw * share
