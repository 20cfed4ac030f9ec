"""A string of LFP cells, as three of them: the fullest, an average one and the emptiest.

Charge is in shares of the nameplate. Current is per unit: 1 carries the rated power at the mean voltage, and
positive is discharge. An end is named by the sign of the current that leads there: 1 is empty and -1 is full.
"""

import math
from bisect import bisect
from dataclasses import dataclass

import numpy as np

POINTS = 1000
_SOC = np.linspace(0, 1, POINTS + 1)
# Graphite's two changes of stage on the flat iron phosphate plateau, and a steep knee at each end.
_OCV = (
    3.205
    + 0.010 * _SOC
    + 0.090 / (1 + np.exp((0.24 - _SOC) / 0.06))
    + 0.035 / (1 + np.exp((0.75 - _SOC) / 0.03))
    - 0.5 * np.exp(-_SOC / 0.035)
    + 0.2 * np.exp((_SOC - 1) / 0.005)
)
_VOLTS: list[float] = _OCV.tolist()
EMPTY_V, FULL_V, MEAN_V = _VOLTS[0], _VOLTS[-1], float(_OCV.mean())

HYSTERESIS_V = 0.012
HYSTERESIS_CHARGE = 0.05
"""So much charge takes the voltage most of the way from one branch of the curve to the other."""
RELAXATION_H = 1 / 40
BALANCING_ROOM = 0.01
"""Balancers can tell the cells apart only while the fullest is this close to full."""
HIGHEST_CURRENT = 1.5
SLOWEST_DESIGN_C = 0.5
"""A faster battery gets cells that are built for its rate. A slower one gets these, and loads them less."""
_CURRENTS: list[float] = np.linspace(0, HIGHEST_CURRENT, 16).tolist()


def ocv_v(soc: float) -> float:
    """The open-circuit voltage, midway between its two branches."""
    if not 0 < soc < 1:
        return EMPTY_V if soc <= 0 else FULL_V
    index = int(place := soc * POINTS)
    return _VOLTS[index] + (place - index) * (_VOLTS[index + 1] - _VOLTS[index])


@dataclass(frozen=True, slots=True, kw_only=True)
class CellSpec:
    health: float = 1.0
    """Each cell's capacity over its nameplate."""
    imbalance: float = 0.002
    """The charge by which the emptiest cell trails the fullest."""
    imbalance_per_day: float = 0.0
    """From unequal self-discharge."""
    balancing_per_hour: float = 5e-4
    fade_per_day: float = 3e-5
    fade_per_cycle: float = 3e-5
    resistance_v: float = 0.07
    """The voltage that a new cell loses at the rated current."""
    diffusion: float = 0.04
    """The SOC by which the electrodes' surface runs ahead at the rated current. It sets the taper's width."""


class Cells:
    def __init__(self, spec: CellSpec, c_rate: float, soc: float) -> None:
        self.spec, self.c_rate = spec, c_rate
        self.health, self.imbalance = spec.health, spec.imbalance
        self.drawn = (1 - soc) * self.usable
        """The charge that the fullest cell lacks."""
        self.current = 0.0
        self._settled_current = self._branch = 0.0

        stress = min(1.0, c_rate / SLOWEST_DESIGN_C)
        self._resistance_v = spec.resistance_v * stress * (1 + 2 * (1 - spec.health))
        self.diffusion = spec.diffusion * stress
        # The room that is left when each current takes the leading cell to its voltage limit.
        currents = np.array(_CURRENTS)
        drop_v, ahead = self._resistance_v * currents, self.diffusion * currents
        self._rooms: dict[int, list[float]] = {
            1: (np.interp(EMPTY_V + drop_v, _OCV, _SOC) + ahead).tolist(),
            -1: (1 - np.interp(FULL_V - drop_v, _OCV, _SOC) + ahead).tolist(),
        }
        self.taper_room = max(rooms[-1] for rooms in self._rooms.values())
        """With more room than this, the voltage limits no current."""

    @property
    def usable(self) -> float:
        """The charge between the first cell that is full and the first that is empty."""
        return self.health - self.imbalance

    def room(self, sign: int) -> float:
        """The charge that can still flow toward one end."""
        return self.drawn if sign < 0 else self.health - self.imbalance - self.drawn

    def most_current(self, sign: int, room: float) -> float:
        """The magnitude that holds the leading cell at its voltage limit: the constant-voltage taper."""
        rooms = self._rooms[sign]
        if room >= rooms[-1]:
            return HIGHEST_CURRENT
        if room <= 0:
            return 0.0
        index = bisect(rooms, room) - 1
        return _CURRENTS[1] * (index + (room - rooms[index]) / (rooms[index + 1] - rooms[index]))

    def current_for(self, power: float, moved: float = 0.0) -> float:
        """The current that carries this DC power, once `moved` more charge has been drawn."""
        rest_v = self._rest_v(moved)
        root = math.sqrt(max(0.0, rest_v * rest_v - 4 * self._resistance_v * power * MEAN_V))
        return 2 * power * MEAN_V / (rest_v + root)

    def power_at(self, current: float) -> float:
        return current * (self._rest_v(0.0) - current * self._resistance_v) / MEAN_V

    def voltages_v(self) -> tuple[float, float]:
        """Of the fullest and the emptiest cell, under the present load."""
        fullest = 1 - (self.drawn + self.diffusion * self._settled_current) / self.health
        shift_v = HYSTERESIS_V * self._branch - self._resistance_v * self.current
        high_v, low_v = ocv_v(fullest) + shift_v, ocv_v(fullest - self.imbalance / self.health) + shift_v
        return max(EMPTY_V, min(FULL_V, high_v)), max(EMPTY_V, min(FULL_V, low_v))

    def flow(self, current: float, hours: float) -> float:
        """Pass a current, and age. Returns the charge drawn."""
        spec, moved = self.spec, current * self.c_rate * hours
        self.current = current
        self._settled_current += (current - self._settled_current) * -math.expm1(-hours / RELAXATION_H)
        self._branch += ((moved < 0) * 2 - 1 - self._branch) * -math.expm1(-abs(moved) / HYSTERESIS_CHARGE)
        if self.health - self.imbalance > 0.2:  # Decades of neglect must still leave a battery.
            self.health -= spec.fade_per_day * hours / 24 + spec.fade_per_cycle * abs(moved) / 2
            self.imbalance += spec.imbalance_per_day * hours / 24
        self.drawn += moved
        if self.drawn < BALANCING_ROOM:
            bled = min(self.imbalance, spec.balancing_per_hour * hours)
            self.imbalance -= bled
            self.drawn = max(0.0, self.drawn + bled)
        return moved

    def _rest_v(self, moved: float) -> float:
        average = 1 - (self.drawn + moved + self.imbalance / 2) / self.health
        return ocv_v(average) + HYSTERESIS_V * self._branch
