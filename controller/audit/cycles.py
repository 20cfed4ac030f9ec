"""Count the full charges, and meter the energy between the ends. That is a check on the estimator."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.config.battery import BatteryConfig
from controller.planning.problem import HIGH
from controller.times import HOUR_S

FULL_SOC, LEFT_FULL_SOC = 0.98, 0.8
"""A full charge is the first SOC this high, or end that the device confirms, after an SOC this low."""
DEEP_SOC = 0.25
"""A discharge from full shows the BMS's scale once it is this deep."""
TURNED_SOC = 0.05
"""It is over when the SOC has risen again by this much."""
IDLE_LOAD = 0.015
"""Of rated power. At an end, so little feeds the converter and the auxiliaries, and not the cells."""
END_SD, FLOW_SD = 0.005, 0.01
"""How well an end repeats, and how well the losses of a capacity's worth of flow are known, in capacities."""
LOSS_SD, IDLE_SD = 0.03, 0.01
"""How far the losses may be from the configured ones: per energy moved, and as a share of rated power."""


class Point(NamedTuple):
    at_s: float
    soc: float
    charged_mwh: float
    discharged_mwh: float


@dataclass(frozen=True)
class Leg:
    start: Point
    end: Point
    rise: float
    """The share of the range by which the battery has become fuller: 1 from empty to full, and 0 from full to full."""

    @property
    def lower_soc(self) -> float:
        return min(self.start.soc, self.end.soc)

    @property
    def terms(self) -> tuple[float, float, float]:
        """The net energy taken in, the energy moved either way, and the hours."""
        at_s, _, charged_mwh, discharged_mwh = (b - a for a, b in zip(self.start, self.end, strict=True))
        return charged_mwh - discharged_mwh, charged_mwh + discharged_mwh, at_s / HOUR_S


@dataclass(frozen=True)
class Losses:
    """Between the meter and the cells. One meter cannot tell which way loses more, so both lose alike."""

    share: float
    idle_mw: float

    def capacity_mwh(self, leg: Leg) -> float:
        net_mwh, moved_mwh, hours = leg.terms
        return (net_mwh - self.share * moved_mwh - self.idle_mw * hours) / leg.rise


class _Stay:
    """At one end. It begins where the last of the energy has flowed, and is over when energy flows back."""

    def __init__(self, side: int, point: Point, idle_mw: float) -> None:
        self.side, self._idle_mw = side, idle_mw
        self.first = self.last = self.seen = point
        self._short_mwh = 0.0

    def extend(self, point: Point) -> None:
        net_mwh, _, hours = Leg(self.seen, point, 0).terms
        flows = abs(net_mwh) > self._idle_mw * hours
        self._short_mwh -= self.side * net_mwh * flows
        if self._short_mwh <= 0:
            self.first, self.last, self._short_mwh = point if flows else self.first, point, 0.0
        self.seen = point


class Cycles:
    def __init__(self, battery: BatteryConfig) -> None:
        self._battery = battery
        self.full_charges = 0
        self.lowest_soc, self.highest_soc = 1.0, 0.0
        self.between_ends: list[Leg] = []
        self.discharges: list[Leg] = []
        """From full, with the rise that the BMS reports."""
        self._was_low = self._is_full = False
        self._full_soc = FULL_SOC
        self._stay: _Stay | None = None
        self._left: _Stay | None = None
        self._start: Point | None = None
        self._lowest: Point | None = None

    @property
    def crossings(self) -> list[Leg]:
        """The legs from one end to the other."""
        return [leg for leg in self.between_ends if leg.rise]

    def observe(self, point: Point, end: int) -> None:
        """`end` is HIGH or LOW while the device is at that end, and else 0."""
        soc, was_full = point.soc, self._is_full
        self.lowest_soc, self.highest_soc = min(self.lowest_soc, soc), max(self.highest_soc, soc)
        self._follow_ends(point, end)
        if end == HIGH:
            self._full_soc = min(soc, FULL_SOC)
        self._is_full = soc >= (self._full_soc if was_full or end == HIGH else FULL_SOC)
        if self._is_full:
            self._end_discharge()
            self.full_charges += self._was_low
            self._was_low = False
        elif was_full:
            self._start = point
        elif self._lowest is None or soc < self._lowest.soc:
            self._lowest = point
        elif soc >= self._lowest.soc + TURNED_SOC:
            self._end_discharge()
        self._was_low |= soc <= LEFT_FULL_SOC

    def interrupt(self) -> None:
        """The log has a gap here, or is over."""
        self._end_discharge()
        self._end_stay()
        self._left, self._is_full = None, False

    def _follow_ends(self, point: Point, end: int) -> None:
        if stay := self._stay:
            if end == -stay.side or (not end and stay.side * (stay.last.soc - point.soc) > TURNED_SOC):
                self._end_stay()
            else:
                stay.extend(point)
        if end and not self._stay:
            self._stay = _Stay(end, point, IDLE_LOAD * self._battery.power_mw)

    def _end_stay(self) -> None:
        left, stay = self._left, self._stay
        if left and stay:
            self.between_ends.append(Leg(left.last, stay.first, (stay.side - left.side) / 2))
        self._left, self._stay = stay or left, None

    def _end_discharge(self) -> None:
        start, lowest = self._start, self._lowest
        if start and lowest and start.soc - lowest.soc >= DEEP_SOC:
            self.discharges.append(Leg(start, lowest, lowest.soc - start.soc))
        self._start = self._lowest = None

    def losses(self, likely_idle_mw: float) -> Losses:
        """Those under which all legs between two ends add up best. With few legs, near the likely ones."""
        battery = self._battery
        usual = 1 - (battery.charge_efficiency * battery.discharge_efficiency) ** 0.5
        prior = np.diag([1 / LOSS_SD, 1 / (IDLE_SD * battery.power_mw), 1 / battery.energy_mwh])
        known = prior @ [usual, likely_idle_mw, battery.energy_mwh]
        legs = np.array([(*leg.terms, leg.rise) for leg in self.between_ends]).reshape(-1, 4)
        net_mwh, terms = legs[:, 0], legs[:, 1:]
        sd_mwh = np.hypot(END_SD * battery.energy_mwh, FLOW_SD * terms[:, 0])
        weights = 1 / sd_mwh
        for _ in range(10):  # A leg with a false end or a faulty meter loses its weight.
            rows, values = np.vstack([terms * weights[:, None], prior]), np.append(net_mwh * weights, known)
            fit = np.linalg.lstsq(rows, values)[0]
            weights = 1 / np.hypot(sd_mwh, (net_mwh - terms @ fit) / 2)
        return Losses(float(fit[0]), float(fit[1]))
